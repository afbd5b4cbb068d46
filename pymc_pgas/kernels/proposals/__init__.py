"""Proposals for a path and its parameters, and their tuning."""

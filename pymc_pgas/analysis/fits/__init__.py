"""Reads a fit: its draws, its parameters, and whether it belongs to a model."""

"""Draws of the days after the data."""

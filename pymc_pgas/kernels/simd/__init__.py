"""Arithmetic and random numbers on eight doubles at once."""

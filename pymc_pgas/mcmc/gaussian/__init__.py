"""Blocks of variables that are jointly Gaussian given the rest of a model."""

"""Reads a PyMC model into state-space models, and compiles their densities."""

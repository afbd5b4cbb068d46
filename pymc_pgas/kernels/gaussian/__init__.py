"""Gaussian blocks: their precision, their draws, and moves with them integrated out."""

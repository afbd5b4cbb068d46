"""Gaussian blocks: which are drawn whole, and how what scales them moves without them."""

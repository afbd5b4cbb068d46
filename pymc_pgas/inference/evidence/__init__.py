"""Unbiased estimates of the density of the data, with every constant."""

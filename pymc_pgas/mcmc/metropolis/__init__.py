"""Adaptive Metropolis moves of a few parameters, which every model family uses."""

"""The numerical core: particle filter, Gaussian guide, Metropolis moves, adaptation."""

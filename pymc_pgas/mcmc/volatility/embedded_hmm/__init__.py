"""Moves with the path summed out, by an embedded hidden Markov model (Neal 2003)."""

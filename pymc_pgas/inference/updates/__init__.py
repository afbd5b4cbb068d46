"""The moves of a chain: one file for each kind."""

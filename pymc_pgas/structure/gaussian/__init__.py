"""The parts of a model that are Gaussian given the rest."""

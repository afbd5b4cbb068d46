"""Restates a model in the coordinates where each of its paths is a variable, with time last."""

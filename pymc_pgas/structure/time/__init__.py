"""A model's time axis, and the part of its graph that belongs to one day."""

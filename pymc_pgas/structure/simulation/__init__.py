"""Drawing from a model: a day at a time, and in its gaps."""

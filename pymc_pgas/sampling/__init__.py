"""The step methods, their tuning, and their assignment by `pm.sample`."""

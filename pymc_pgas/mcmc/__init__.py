"""The sampler: a Gibbs cycle of updates, each of which keeps the model's one density.

`core/` says what an update is. Each family of models has a folder with its updates, their kernels,
and a rule that finds where they apply. `plan.py` runs the rules in order, `checks.py` refuses a
cycle that would not keep the posterior, and `schedule.py` runs it.
"""

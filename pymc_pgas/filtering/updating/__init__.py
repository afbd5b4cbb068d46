"""Carries a posterior's draws over new days, parameters included (Chopin 2002).

Each draw's states are continued by their laws, and the draw is weighed by the new day's density.
A day that would leave uneven weights is brought in by degrees. All of it is done on the terms of
the model's own density, so no kind of model needs code of its own here.
"""

"""Discrete paths. Given everything else, regimes are a hidden Markov model.

`kernel.py` filters forward and samples backward (Chib 1996), on the density that `density.py`
compiles. `updates.py` uses that to draw the regimes, and to move parameters with them summed out.
A regime and a volatility can explain the same days, and would hold each other still. So they are
drawn together, from a `pool.py` of the volatility's values.
"""

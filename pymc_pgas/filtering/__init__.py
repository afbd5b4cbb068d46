"""Every filter, and the smoother.

`filter.Filter` walks a model's days. `coupling` splits its paths into groups that share no term,
and each group has a filter: `factor_filter` for a factor model, `hamilton` for regimes alone, and
`bootstrap` for any other. That has `kalman` for its Gaussian states, and `tempering` for a day far
in the tail.
"""

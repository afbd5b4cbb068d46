"""One day of a model, for many draws at once.

`model.StateSpace` is the way in: `initial`, `transition` and `observe`. Each kind of path states
its next state once, in `laws`. Beneath those, the declared model is evaluated in two ways. `terms`
compiles its density on the days that it holds, whatever form each has. `day` and `dynamics` cut an
ordinary day out of its graph, which serves later days too, and many draws of the parameters.
"""

"""Gong and Stoffer's joint particle Gibbs, for one path x and its parameters θ.

| In the paper                                   | Here                                        |
|------------------------------------------------|---------------------------------------------|
| The conditional particle filter with ancestor  | `particle_filter.py` is the kernel, and     |
| sampling, which draws x given θ                | `cpfas.py` the update                       |
| The joint adaptive step for (φ, σ) given x     | `metropolis/conditional.py`, beside this    |
|                                                | folder, with `metropolis/adaptation.py`     |
| The normal draw of μ given x                   | `level.py`                                  |
| The Gibbs cycle of the three                   | `rule.py`, with ``method="paper"``          |

The default method adds two things. Particles are proposed from a `guide/`, which knows the data.
And θ takes x along as it moves, in `joint.py`: by the guide, or by an `embedded_hmm/`.
"""

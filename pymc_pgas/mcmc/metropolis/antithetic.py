"""An antithetic choice among weighted proposals: it favours the far side of the posterior.

Successive draws are then negatively correlated, and their mean is better than independent ones'.
Only directions count, so the distance from the centre, and with it the tails, mix no worse.

The move from lane i to lane j has the chance flow_ij / w_i. The flows are symmetric, and do not
depend on which lane is the current one, so the move is reversible for the weights w.
"""

import numpy as np

from pymc_pgas.numerics.jit import Matrix, Stream, formula, routine
from pymc_pgas.numerics.lanes import (
    Lanes,
    at_least,
    exp,
    first_lane,
    get,
    put,
    repeat,
    sqrt,
    total,
)
from pymc_pgas.numerics.random import uniform
from pymc_pgas.numerics.vector import WIDTH
from pymc_pgas.numerics.weights import accumulate, exponentiate, search

#: `work` has a row of affinities for each lane, and then these.
_SCALES, _LOADS, _GAPS = range(WIDTH, ROWS := WIDTH + 3)
#: Two lanes' affinity is exp(-_PULL × the cosine of the angle between them).
_PULL, _ROUNDS, _TINY = 4.0, 8, 1e-30


@routine
def _affinities(points: Matrix, weights: Lanes, work: Matrix) -> None:
    squares = repeat(_TINY)
    work[:WIDTH] = 0.0
    for k in range(len(points)):
        gaps = get(points, k) - total(weights * get(points, k))
        squares += gaps * gaps
        put(work, _GAPS, gaps)
        for i in range(WIDTH):
            put(work, i, get(work, i) + work[_GAPS, i] * gaps)
    put(work, _GAPS, 1 / sqrt(squares))
    for i in range(WIDTH):
        put(work, i, exp(-_PULL * work[_GAPS, i] * get(work, _GAPS) * get(work, i)))
        work[i, i] = 0.0


@formula
def _loads(weights: Lanes, work: Matrix) -> Lanes:
    """Each lane's chance to be left, if flow_ij = w_i w_j scale_i scale_j affinity_ij."""
    put(work, _GAPS, weights * get(work, _SCALES))
    sums = repeat(0.0)
    for i in range(WIDTH):
        sums += work[_GAPS, i] * get(work, i)
    return at_least(sums * get(work, _SCALES), _TINY)


@routine
def choose_antithetic(
    log_weights: Matrix, points: Matrix, work: Matrix, stream: Stream
) -> tuple[int, float]:
    """Move from the first lane. Returns the new one, and the chance that there was of leaving.

    `points` is (coordinate, lane), in standard units. `log_weights` is overwritten.
    """
    whole = exponentiate(log_weights, log_weights)[1]
    if not 0 < whole < np.inf:
        return 0, 0.0
    weights = get(log_weights, 0) / whole
    _affinities(points, weights, work)
    # Sinkhorn's iteration brings each chance near 1, and the division below caps it there.
    put(work, _SCALES, 1.0)
    for _ in range(_ROUNDS):
        put(work, _SCALES, get(work, _SCALES) / sqrt(_loads(weights, work)))
    put(work, _LOADS, _loads(weights, work))
    chances = work[_SCALES, 0] * get(work, _GAPS) * get(work, 0)
    put(log_weights, 0, chances / at_least(get(work, _LOADS), work[_LOADS, 0]))
    leaving = accumulate(log_weights)
    chance = first_lane(uniform(stream))
    return (search(log_weights, chance / leaving) if chance < leaving else 0), leaving

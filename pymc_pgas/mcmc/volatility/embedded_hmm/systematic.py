"""Systematic draws, one after another, from one set of weighted proposals.

The lanes lie round a circle, each on an arc as long as its weight. Opposed ones face each other, so
the order is alike from every lane. A point of the circle is uniform if its lane is drawn by weight,
and stays so when it is turned by a fixed angle. With one turn, or an even number, they divide the
circle evenly. So they seldom come twice to one lane, and they end far from where they began.
"""

import numpy as np

from pymc_pgas.numerics.jit import Indices, Matrix, Stream, routine
from pymc_pgas.numerics.lanes import first_lane
from pymc_pgas.numerics.random import uniform
from pymc_pgas.numerics.weights import accumulate, exponentiate, search


@routine
def draw_systematically(log_weights: Matrix, stream: Stream, lanes: Indices) -> float:
    """Fill in the `lanes` that follow the first, and return the chance of leaving that at once.

    `log_weights` is overwritten.
    """
    arcs, possible = log_weights, log_weights[0, 0] > -np.inf
    if not (possible and 0 < exponentiate(log_weights, arcs)[1] < np.inf):
        lanes[:] = 0
        return 0.0
    own, parts = arcs[0, 0] / accumulate(arcs), len(lanes) + 1
    start, angle = own * first_lane(uniform(stream)), (parts // 2) / parts
    for k in range(len(lanes)):
        lanes[k] = search(arcs, (start + (k + 1) * angle) % 1)
    return min(angle, 1 - own) / own if own > angle else 1.0

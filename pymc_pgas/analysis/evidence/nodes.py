"""Sums a path's density over every way through some nodes for each time.

If each time's nodes are a stratified sample, the sum is unbiased, and errs far less than a filter.
It asks nothing of the transitions' shape, so it serves where a Gaussian guide would miss leaps.
"""

import numpy as np

from pymc_pgas.numerics.density import Density, log_likelihood, prepare, set_theta
from pymc_pgas.numerics.jit import Floats, Stack, late_kernel
from pymc_pgas.numerics.lanes import address, at_least, exp, get, put, repeat, total
from pymc_pgas.numerics.vector import WIDTH

OLD, NEW, SPARE = range(3)


@late_kernel
def sum_over_nodes(
    density: Density, values: Floats, nodes: Stack, widths: Stack, work: Stack
) -> float:
    """log Σ Π width × exp(ℓ_t). Nodes are (time, group, lane), with two groups at least."""
    set_theta(density, values)
    prepare(density, values)
    groups, result = nodes.shape[1], 0.0
    previous, term = address(work, (SPARE, 0)), address(work, (SPARE, 1))
    for t in range(density.length):
        mass = 0.0
        for group in range(groups):
            reached = repeat(0.0)
            for i in range(groups * WIDTH if t else 1):
                put(work, (SPARE, 0), nodes[max(t - 1, 0), i // WIDTH, i % WIDTH])
                log_likelihood(
                    density, values, previous, address(nodes, (t, group)), term, t, t + 1
                )
                chance = work[OLD, i // WIDTH, i % WIDTH] if t else 1.0
                reached += chance * exp(at_least(get(work, (SPARE, 1)), -np.inf))
            reached *= get(widths, (t, group))
            put(work, (NEW, group), reached)
            mass += total(reached)
        if not 0 < mass < np.inf:
            return -np.inf
        for group in range(groups):
            put(work, (OLD, group), get(work, (NEW, group)) / mass)
        result += np.log(mass)
    return result

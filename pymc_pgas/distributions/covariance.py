"""PyMC's LKJ prior on a covariance's Cholesky factor, with a start that follows its scale.

PyMC starts the factor at the identity. For returns in basis points that is so far off that the path
takes up the level, with phi near 1, and a chain can stay there. An `initval` would cure that, but
PyMC cannot copy, condition or intervene on a model that has one.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.tensor import TensorVariable

from pymc_pgas.compat import LKJCholeskyCovRV, support_points


class _ScaledLKJRV(LKJCholeskyCovRV):
    """The same distribution: only its start differs."""


@support_points.register(_ScaledLKJRV)
def _uncorrelated_at_the_median(
    op: _ScaledLKJRV, rv: TensorVariable, rng: Any, n: Any, eta: Any, sd_dist: TensorVariable
) -> TensorVariable:
    try:
        sds = pm.icdf(sd_dist, 0.5)
    except NotImplementedError:
        sds = support_point(sd_dist)
    diagonal = pt.cumsum(pt.arange(1, n + 1)) - 1
    # Not `zeros_like(rv)`, for which PyMC would compile a draw of the factor.
    return pt.set_subtensor(pt.zeros(n * (n + 1) // 2)[diagonal], sds)


def lkj_cholesky(name: str, n: int, eta: float, sd_dist: TensorVariable) -> TensorVariable:
    """Declare the packed factor, as `pm.LKJCholeskyCov` does, and return it as a matrix."""
    node = pm.LKJCholeskyCov.dist(n=n, eta=eta, sd_dist=sd_dist, compute_corr=False).owner
    op = _ScaledLKJRV(inputs=node.op.inner_inputs, outputs=node.op.inner_outputs)
    packed = pm.modelcontext(None).register_rv(op(*node.inputs), name)
    return pm.math.expand_packed_triangular(n, packed)

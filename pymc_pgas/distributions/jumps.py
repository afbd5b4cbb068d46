"""A normal variable that now and then has a normal jump added to it.

`pm.NormalMixture` has the same density. But PyMC can split only a plain random variable into
observed and missing days that stand alone, and a mixture is not one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters, normal_lcdf
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_pgas.compat import numba_core_rv_funcify, numba_njit


class NormalWithJumpsRV(RandomVariable):
    """The operation behind `NormalWithJumps`."""

    name = "normal_with_jumps"
    signature = "(),(),(),(),()->()"
    dtype = "floatX"
    _print_name = ("NormalWithJumps", "\\operatorname{NormalWithJumps}")

    @classmethod
    def rng_fn(
        cls, rng: Any, mu: Any, sigma: Any, rate: Any, jump_mean: Any, jump_sd: Any, size: Any
    ) -> np.ndarray:
        if size is None:
            size = np.broadcast(mu, sigma, rate, jump_mean, jump_sd).shape
        jumps = (rng.random(size) < rate) * rng.normal(jump_mean, jump_sd, size)
        return rng.normal(mu, sigma, size) + jumps


@numba_core_rv_funcify.register(NormalWithJumpsRV)
def _numba_normal_with_jumps(op: NormalWithJumpsRV, node: Any) -> Callable:
    @numba_njit
    def draw(
        rng: Any, mu: float, sigma: float, rate: float, jump_mean: float, jump_sd: float
    ) -> float:
        jump = rng.normal(jump_mean, jump_sd) if rng.random() < rate else 0.0
        return rng.normal(mu, sigma) + jump

    return draw


class NormalWithJumps(Continuous):
    """N(mu, sigma²) plus, with probability `rate`, a jump from N(jump_mean, jump_sd²)."""

    rv_op = NormalWithJumpsRV()

    @classmethod
    def dist(
        cls, mu: Any, sigma: Any, rate: Any, jump_mean: Any, jump_sd: Any, **kwargs: Any
    ) -> Any:
        parameters = (mu, sigma, rate, jump_mean, jump_sd)
        return super().dist([pt.as_tensor(p).astype("floatX") for p in parameters], **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, *others: Any) -> Any:
        return pt.full_like(rv, mu)

    def logp(value: Any, mu: Any, sigma: Any, rate: Any, jump_mean: Any, jump_sd: Any) -> Any:
        calm, jump = _joint_densities(value, mu, sigma, rate, jump_mean, jump_sd)
        return checked(log_add(calm, jump), sigma, rate, jump_sd)

    def logcdf(value: Any, mu: Any, sigma: Any, rate: Any, jump_mean: Any, jump_sd: Any) -> Any:
        calm = pt.log1p(-rate) + normal_lcdf(mu, sigma, value)
        jump = pt.log(rate) + normal_lcdf(mu + jump_mean, pt.sqrt(sigma**2 + jump_sd**2), value)
        return checked(log_add(calm, jump), sigma, rate, jump_sd)


def jump_probability(
    value: Any, mu: Any, sigma: Any, rate: Any, jump_mean: Any, jump_sd: Any
) -> TensorVariable:
    """Return the probability that `value` holds a jump."""
    # By the odds, with no logs: PyMC works this out for every day of every draw.
    variance = sigma**2 + jump_sd**2
    squares = (value - mu - jump_mean) ** 2 / variance - ((value - mu) / sigma) ** 2
    return rate / (rate + (1 - rate) * pt.sqrt(variance) / sigma * pt.exp(squares / 2))


def _joint_densities(
    value: Any, mu: Any, sigma: Any, rate: Any, jump_mean: Any, jump_sd: Any
) -> tuple[TensorVariable, TensorVariable]:
    """Return log p(value, no jump) and log p(value, jump)."""
    variance = sigma**2 + jump_sd**2
    calm = pt.log1p(-rate) - pt.log(sigma) - 0.5 * ((value - mu) / sigma) ** 2
    jump = pt.log(rate) - 0.5 * (pt.log(variance) + (value - mu - jump_mean) ** 2 / variance)
    constant = 0.5 * np.log(2 * np.pi)
    return calm - constant, jump - constant


def log_add(first: TensorVariable, second: TensorVariable) -> TensorVariable:
    # pt.logaddexp underflows unless the graph is rewritten, and a sampler may read it before.
    return pt.maximum(first, second) + pt.log1p(pt.exp(-pt.abs(first - second)))


def checked(density: TensorVariable, sigma: Any, rate: Any, jump_sd: Any) -> TensorVariable:
    conditions = (sigma > 0, rate >= 0, rate <= 1, jump_sd >= 0)
    return check_parameters(density, *conditions, msg="sigma > 0, 0 <= rate <= 1, jump_sd >= 0")

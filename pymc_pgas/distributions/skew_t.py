"""Hansen's (1994) skewed Student-t, alone and with jumps.

The two halves of a t are stretched by 1 - skew and 1 + skew, and the whole is shifted so that its
mean is `mu`. Unlike Hansen's it is not scaled to unit variance, so with no skew it is PyMC's t.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba.extending import register_jitable
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from pymc_pgas.compat import numba_core_rv_funcify, numba_njit
from pymc_pgas.distributions.jumps import checked, log_add


class SkewTRV(RandomVariable):
    """The operation behind `SkewT`."""

    name, signature, dtype = "skew_t", "(),(),(),()->()", "floatX"
    _print_name = ("SkewT", "\\operatorname{SkewT}")

    @classmethod
    def rng_fn(cls, rng: Any, mu: Any, sigma: Any, nu: Any, skew: Any, size: Any) -> np.ndarray:
        size = np.broadcast(mu, sigma, nu, skew).shape if size is None else size
        stretch = skew + np.where(rng.random(size) < (1 + skew) / 2, 1, -1)
        with np.errstate(all="ignore"):
            shift = np.where(nu > 1, 4 * skew * nu**0.5 / (nu - 1) / special.beta(nu / 2, 0.5), 0)
        return mu + sigma * (stretch * np.abs(rng.standard_t(nu, size)) - shift)


class SkewTWithJumpsRV(RandomVariable):
    """The operation behind `SkewTWithJumps`."""

    name, signature, dtype = "skew_t_with_jumps", "(),(),(),(),(),(),()->()", "floatX"
    _print_name = ("SkewTWithJumps", "\\operatorname{SkewTWithJumps}")

    @classmethod
    def rng_fn(cls, rng: Any, *arguments: Any) -> np.ndarray:
        mu, sigma, nu, skew, rate, mean, sd, size = arguments
        size = np.broadcast(*arguments[:-1]).shape if size is None else size
        jump = rng.random(size) < rate
        return SkewTRV.rng_fn(rng, mu + jump * mean, np.hypot(sigma, jump * sd), nu, skew, size)


@register_jitable
def draw_one(rng: Any, mu: float, sigma: float, nu: float, skew: float) -> float:
    """The same as `rng_fn`, for numba."""
    if nu > 1:
        ratio = math.exp(math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2))
        mu -= sigma * 4 * skew * math.sqrt(nu / math.pi) * ratio / (nu - 1)
    stretch = skew + (1 if rng.random() < (1 + skew) / 2 else -1)
    return mu + sigma * stretch * abs(rng.standard_t(nu))


@register_jitable
def draw_one_with_jumps(
    rng: Any, mu: float, sigma: float, nu: float, skew: float, rate: float, mean: float, sd: float
) -> float:
    jump = rng.random() < rate
    return draw_one(rng, mu + jump * mean, math.hypot(sigma, jump * sd), nu, skew)


@numba_core_rv_funcify.register(SkewTRV)
@numba_core_rv_funcify.register(SkewTWithJumpsRV)
def _numba_skew_t(op: Any, node: Any) -> Callable:
    return numba_njit(draw_one if isinstance(op, SkewTRV) else draw_one_with_jumps)


class Positional(Continuous):
    """A distribution whose parameters are given in order, and not by name."""

    @classmethod
    def dist(cls, *parameters: Any, **kwargs: Any) -> Any:
        return super().dist([pt.as_tensor(p).astype("floatX") for p in parameters], **kwargs)


def at_the_location(rv: Any, size: Any, mu: Any, *others: Any) -> Any:
    """Where one starts whose first parameter is its location."""
    return pt.full_like(rv, mu)


class SkewT(Positional):
    """With mean `mu`, scale `sigma` and `nu` degrees of freedom. A `skew` below 0 favours falls."""

    rv_op, support_point = SkewTRV(), at_the_location

    def logp(value: Any, mu: Any, sigma: Any, nu: Any, skew: Any) -> Any:
        return checked_shape(log_density(value, mu, sigma, nu, skew), sigma, nu, skew)

    def logcdf(value: Any, mu: Any, sigma: Any, nu: Any, skew: Any) -> Any:
        return checked_shape(_log_cdf(value, mu, sigma, nu, skew), sigma, nu, skew)


class SkewTWithJumps(Positional):
    """`SkewT`; but with probability `rate` it moves by jump_mean, and jump_sd² adds to sigma².

    With no skew, that is a normal with jumps whose two parts share the t's mixing variable.
    """

    rv_op, support_point = SkewTWithJumpsRV(), at_the_location

    def logp(value: Any, *parameters: Any) -> Any:
        return with_jumps(log_density, value, *parameters)

    def logcdf(value: Any, *parameters: Any) -> Any:
        return with_jumps(_log_cdf, value, *parameters)


def _calm_and_jump(function: Callable, value: Any, *parameters: Any) -> tuple[Any, Any]:
    """A log density's or probability's two parts. Parameters past the jump's are passed on."""
    mu, sigma, nu, skew, rate, mean, sd, *rest = parameters
    calm = function(value, mu, sigma, nu, skew, *rest)
    jump = function(value, mu + mean, pt.sqrt(sigma**2 + sd**2), nu, skew, *rest)
    return pt.log1p(-rate) + calm, pt.log(rate) + jump


def with_jumps(function: Callable, value: Any, *parameters: Any) -> TensorVariable:
    _, sigma, nu, skew, rate, _, sd, *_ = parameters
    total = log_add(*_calm_and_jump(function, value, *parameters))
    return checked_shape(checked(total, sigma, rate, sd), sigma, nu, skew)


def jump_probability(function: Callable, value: Any, *parameters: Any) -> TensorVariable:
    """Return the probability that `value` holds a jump, from the log density of a day."""
    calm, jump = _calm_and_jump(function, value, *parameters)
    return pt.sigmoid(jump - calm)


def shift(nu: Any, skew: Any) -> TensorVariable:
    """How far the mean lies above the mode, in scales. With no mean, the mode takes its place."""
    safe = pt.switch(nu > 1, nu, 2)
    return pt.switch(nu > 1, 4 * skew * nu * pt.exp(_log_peak(nu)) / (safe - 1), 0)


def log_density(value: Any, mu: Any, sigma: Any, nu: Any, skew: Any) -> TensorVariable:
    z = (value - mu) / sigma + shift(nu, skew)
    weight = pt.switch(z < 0, 1 / (nu * (1 - skew) ** 2), 1 / (nu * (1 + skew) ** 2))
    return _log_peak(nu) - pt.log(sigma) - (nu + 1) / 2 * pt.log1p(weight * z**2)


def checked_shape(density: TensorVariable, sigma: Any, nu: Any, skew: Any) -> TensorVariable:
    conditions = (sigma > 0, nu > 0, skew > -1, skew < 1)
    return check_parameters(density, *conditions, msg="sigma > 0, nu > 0, -1 < skew < 1")


def _log_cdf(value: Any, mu: Any, sigma: Any, nu: Any, skew: Any) -> TensorVariable:
    z = (value - mu) / sigma + shift(nu, skew)
    stretch = pt.switch(z < 0, 1 - skew, 1 + skew)
    tail = stretch / 2 * pt.betainc(nu / 2, 0.5, nu / (nu + (z / stretch) ** 2))
    return pt.switch(z < 0, pt.log(tail), pt.log1p(-tail))


def _log_peak(nu: Any) -> TensorVariable:
    return pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - 0.5 * pt.log(np.pi * nu)

"""Returns that were rounded to a tick, and so are known only to lie within half of one.

Each is scored by its mean density over that interval. That is never above 1 / tick, whereas the
density at an exact zero grows without bound as the variance falls. It is also the density of the
return plus a uniform error, which is how these variables are drawn.

The mean is found by Gauss-Legendre quadrature. A difference of distribution functions would lose
its digits in the tails, and would not compile to vector instructions.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import convert_dims
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_pgas.compat import numba_core_rv_funcify, numba_njit
from pymc_pgas.distributions import skew_t
from pymc_pgas.distributions.jumps import NormalWithJumps, checked, log_add
from pymc_pgas.distributions.skew_t import Positional, at_the_location

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
#: An integral stops where the log density has fallen by this much, so that the nodes cover it.
_FALL = 13.0
_TICK = "_rounding_tick"


class RoundedRV(RandomVariable):
    """The parameters are those of the distribution `exact`, and then the tick."""

    dtype = "floatX"
    exact: Any

    @classmethod
    def rng_fn(cls, rng: Any, *arguments: Any) -> np.ndarray:
        *parameters, tick, size = arguments
        size = np.broadcast(*parameters, tick).shape if size is None else size
        return cls.exact.rv_op.rng_fn(rng, *parameters, size) + tick * rng.uniform(-0.5, 0.5, size)


class RoundedNormalRV(RoundedRV):
    name, signature, exact = "rounded_normal", "(),(),()->()", pm.Normal
    _print_name = ("RoundedNormal", "\\operatorname{RoundedNormal}")

    @staticmethod
    def draw_one(rng: Any, mu: float, sigma: float, tick: float) -> float:
        return rng.normal(mu, sigma) + tick * (rng.random() - 0.5)


class RoundedStudentTRV(RoundedRV):
    name, signature, exact = "rounded_t", "(),(),(),()->()", pm.StudentT
    _print_name = ("RoundedStudentT", "\\operatorname{RoundedStudentT}")

    @staticmethod
    def draw_one(rng: Any, nu: float, mu: float, sigma: float, tick: float) -> float:
        return mu + sigma * rng.standard_t(nu) + tick * (rng.random() - 0.5)


class RoundedWithJumpsRV(RoundedRV):
    name, signature, exact = "rounded_jumps", "(),(),(),(),(),()->()", NormalWithJumps
    _print_name = ("RoundedWithJumps", "\\operatorname{RoundedWithJumps}")

    @staticmethod
    def draw_one(
        rng: Any, mu: float, sigma: float, rate: float, mean: float, sd: float, tick: float
    ) -> float:
        jump = rng.normal(mean, sd) if rng.random() < rate else 0.0
        return rng.normal(mu, sigma) + jump + tick * (rng.random() - 0.5)


class RoundedSkewTRV(RoundedRV):
    name, signature, exact = "rounded_skew_t", "(),(),(),(),()->()", skew_t.SkewT
    _print_name = ("RoundedSkewT", "\\operatorname{RoundedSkewT}")

    @staticmethod
    def draw_one(rng: Any, mu: float, sigma: float, nu: float, skew: float, tick: float) -> float:
        return skew_t.draw_one(rng, mu, sigma, nu, skew) + tick * (rng.random() - 0.5)


class RoundedSkewTWithJumpsRV(RoundedRV):
    name, signature = "rounded_skew_t_jumps", "(),(),(),(),(),(),(),()->()"
    exact = skew_t.SkewTWithJumps
    _print_name = ("RoundedSkewTWithJumps", "\\operatorname{RoundedSkewTWithJumps}")

    @staticmethod
    def draw_one(rng: Any, *parameters: float) -> float:
        return skew_t.draw_one_with_jumps(rng, *parameters[:7]) + parameters[7] * (
            rng.random() - 0.5
        )


@numba_core_rv_funcify.register(RoundedRV)
def _numba_rounded(op: Any, node: Any) -> Callable:
    return numba_njit(op.draw_one)


class RoundedNormal(Positional):
    """``pm.Normal(mu, sigma)``, known to within half a `tick`."""

    rv_op, support_point = RoundedNormalRV(), at_the_location

    def logp(value: Any, mu: Any, sigma: Any, tick: Any) -> Any:
        return check_parameters(_normal(value - mu, sigma, tick), sigma > 0, msg="sigma > 0")


class RoundedStudentT(Positional):
    """``pm.StudentT(nu, mu, sigma)``, known to within half a `tick`."""

    rv_op = RoundedStudentTRV()

    def support_point(rv: Any, size: Any, nu: Any, mu: Any, sigma: Any, tick: Any) -> Any:
        return pt.full_like(rv, mu)

    def logp(value: Any, nu: Any, mu: Any, sigma: Any, tick: Any) -> Any:
        density = _student(value - mu, nu, sigma, tick)
        return check_parameters(density, sigma > 0, nu > 0, msg="sigma > 0, nu > 0")


class RoundedWithJumps(Positional):
    """`NormalWithJumps`, known to within half a `tick`."""

    rv_op, support_point = RoundedWithJumpsRV(), at_the_location

    def logp(value: Any, mu: Any, sigma: Any, rate: Any, mean: Any, sd: Any, tick: Any) -> Any:
        calm, jump = _joint_densities(value, mu, sigma, rate, mean, sd, tick)
        return checked(log_add(calm, jump), sigma, rate, sd)


class RoundedSkewT(Positional):
    """`SkewT`, known to within half a `tick`."""

    rv_op, support_point = RoundedSkewTRV(), at_the_location

    def logp(value: Any, *parameters: Any) -> Any:
        return skew_t.checked_shape(rounded_skew_t(value, *parameters), *parameters[1:4])


class RoundedSkewTWithJumps(Positional):
    """`SkewTWithJumps`, known to within half a `tick`."""

    rv_op, support_point = RoundedSkewTWithJumpsRV(), at_the_location

    def logp(value: Any, *parameters: Any) -> Any:
        return skew_t.with_jumps(rounded_skew_t, value, *parameters)


def rounded_skew_t(value: Any, mu: Any, sigma: Any, nu: Any, skew: Any, tick: Any) -> Any:
    error = value - mu + sigma * skew_t.shift(nu, skew)
    return _student(error, nu, sigma, tick, pt.switch(error < 0, -skew, skew))


def rounded_jump_probability(value: Any, *parameters: Any) -> TensorVariable:
    """Return the probability that a value of `RoundedWithJumps` holds a jump."""
    calm, jump = _joint_densities(value, *parameters)
    return pt.sigmoid(jump - calm)


def unrounded(rv: TensorVariable) -> tuple[TensorVariable, TensorVariable | None]:
    """Return a variable as it was before any rounding, and its tick if it has one."""
    op = rv.owner.op
    if not isinstance(op, RoundedRV):
        return rv, None
    *parameters, tick = op.dist_params(rv.owner)
    rng, size = op.rng_param(rv.owner), op.size_param(rv.owner)
    return op.exact.rv_op.make_node(rng, size, *parameters).default_output(), tick


def declare_tick(name: str, tick: Any, dims: Any) -> TensorVariable:
    """Return the tick of the variable `name`, as a `pm.Data` that a backtest can hold still."""
    tick = np.asarray(tick, float)
    if not np.all((tick > 0) & (tick < np.inf)):
        raise ValueError(f"The tick of {name!r} must be a positive number, or one for each return.")
    tick = tick.flat[0] if (tick == tick.flat[0]).all() else tick
    own = convert_dims(dims)[-tick.ndim :] if dims and tick.ndim else None
    return pm.Data(name + _TICK, tick, dims=own)


def is_tick(name: str | None) -> bool:
    """Say whether data of this name are a tick, which a forecast holds at its last value."""
    return name is not None and name.endswith(_TICK)


def _joint_densities(
    value: Any, mu: Any, sigma: Any, rate: Any, mean: Any, sd: Any, tick: Any
) -> tuple[TensorVariable, TensorVariable]:
    calm = pt.log1p(-rate) + _normal(value - mu, sigma, tick)
    return calm, pt.log(rate) + _normal(value - mu - mean, pt.sqrt(sigma**2 + sd**2), tick)


def _folded(error: Any, scale: Any, tick: Any) -> tuple[TensorVariable, list[TensorVariable]]:
    """The interval in units of the scale: its distance from zero, and its length on each side."""
    size, half = pt.abs(error), tick / 2
    lengths = pt.minimum(size, half) + half, pt.maximum(half - size, 0)
    return pt.maximum(size - half, 0) / scale, [length / scale for length in lengths]


def _integral(function: Callable, end: TensorVariable) -> TensorVariable:
    """From zero to the end."""
    shape = (-1, *[1] * end.ndim)
    nodes, weights = (_NODES.reshape(shape) + 1) / 2, _WEIGHTS.reshape(shape) / 2
    return end * (weights * function(end * nodes)).sum(axis=0)


def _normal(error: Any, scale: Any, tick: Any) -> TensorVariable:
    near, lengths = _folded(error, scale, tick)
    reach = 2 * _FALL / (near + pt.sqrt(near**2 + 2 * _FALL))
    lengths = [pt.minimum(length, reach) for length in lengths]
    area = sum(_integral(lambda z: pt.exp(z * (-0.5 * z - near)), end) for end in lengths)
    return pt.log(area / tick) - 0.5 * near**2 - 0.5 * np.log(2 * np.pi)


def _student(error: Any, nu: Any, scale: Any, tick: Any, skew: Any = 0) -> TensorVariable:
    """With z = sqrt(nu) sinh(u) the density is cosh(u) ** -nu, whose tails are short.

    The error's own side is stretched by 1 + skew, and the other by 1 - skew.
    """
    sinh, lengths = _folded(error, scale * pt.sqrt(nu), tick)
    sinh = sinh / (1 + skew)
    cosh = pt.sqrt(1 + sinh**2)

    def distance(length: TensorVariable) -> TensorVariable:
        # asinh(sinh + length) - asinh(sinh), without the subtraction.
        slope = (2 * sinh + length) / (cosh + pt.sqrt(1 + (sinh + length) ** 2))
        return pt.log1p(length * (1 + slope) / (sinh + cosh))

    def density(u: TensorVariable) -> TensorVariable:
        growth, tanh = pt.exp(u), sinh / cosh
        return pt.exp(-nu * pt.log(((1 + tanh) * growth + (1 - tanh) / growth) / 2))

    reach = pt.sqrt(cosh**2 * pt.exp(2 * _FALL / nu) - 1) - sinh
    area = sum(
        stretch * _integral(density, distance(pt.minimum(length / stretch, reach)))
        for length, stretch in zip(lengths, (1 + skew, 1 - skew), strict=True)
    )
    constant = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - 0.5 * np.log(np.pi)
    return pt.log(area / tick) - nu * pt.log(cosh) + constant

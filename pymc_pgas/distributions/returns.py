"""Returns given their log-variance, with heavy tails or leverage where asked for."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_pgas.data.series import declared_data
from pymc_pgas.distributions.ar1 import AR1RV, VaryingAR1RV, innovations
from pymc_pgas.distributions.inspection import fixed_value, present_shape
from pymc_pgas.distributions.rounding import (
    RoundedNormal,
    RoundedSkewT,
    RoundedStudentT,
    declare_tick,
)
from pymc_pgas.distributions.skew_t import SkewT


def Returns(
    name: str,
    x: TensorVariable,
    *,
    mean: Any = 0,
    nu: Any = None,
    skew: Any = None,
    rho: Any = None,
    tick: Any = None,
    observed: Any = None,
    dims: Any = None,
) -> TensorVariable:
    r"""Declare returns whose log-variance is `x`.

    .. math::

        y_t = m_t + e^{x_t / 2} \left(\rho\, w_{t+1} + \sqrt{1 - \rho^2}\, \epsilon_t\right)

    Here :math:`\epsilon_t` is standard normal or Student-t, and :math:`w_{t+1}` is the
    standardised innovation that takes the path from day t to the next. The last day has no next
    state, so rho is 0 there. Without `skew` and `tick`, the result is a ``pm.Normal`` or
    ``pm.StudentT``.

    Parameters
    ----------
    name : str
        The variable's name.
    x : tensor_like of float
        The log-variance. With `rho`, it is an `AR1` path, perhaps with a level added.
    mean : tensor_like of float, default 0
        The mean, which may vary over time.
    nu : tensor_like of float, optional
        The degrees of freedom of Student-t errors. As in ``pm.StudentT``, ``exp(x / 2)`` is then
        the scale and not the standard deviation.
    skew : tensor_like of float, optional
        With `nu`, it stretches the t's left half by ``1 - skew`` and its right by ``1 + skew``, as
        in Hansen (1994). The errors keep a mean of zero. It needs ``abs(skew) < 1``.
    rho : tensor_like of float, optional
        The leverage, with ``abs(rho) < 1``: a scalar, or one value for each path.
    tick : float or array_like, optional
        The step to which the returns were rounded: one number, or one for each return. Each is
        then scored by its mean density within half a tick, so that exact zeros do no harm.
    observed : array_like, optional
        The returns, with NaN on missing days.
    dims : str or tuple of str, optional
        By default, those of `x`.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_pgas as pgas
    >>> with pm.Model(coords={"time": range(3)}) as model:
    ...     x = pgas.AR1("x", mu=0, phi=0.95, sigma=0.2, dims="time")
    ...     rho = pm.Uniform("rho", -1, 1)
    ...     y = pgas.Returns("y", x, nu=8, rho=rho, observed=[0.4, -2.1, 1.3])
    >>> model.named_vars_to_dims["y"]
    ('time',)
    """
    mean, tick = declared_data(observed, mean, "means"), declared_data(observed, tick, "ticks")
    x, mean = pt.as_tensor(x), pt.as_tensor(mean).astype("floatX")
    if observed is not None:
        observed = _checked_observations(name, observed, x, mean)
    if dims is None:
        dims = _dims_of(x, ndim=max(x.ndim, mean.ndim, getattr(observed, "ndim", 0)))
    location, scale = location_and_scale(x, mean, rho)
    options = {"observed": observed, "dims": dims}
    tick = None if tick is None else declare_tick(name, tick, dims)
    if nu is None:
        if skew is not None:
            raise ValueError("`skew` is that of Student-t errors, so it needs `nu` too.")
        if tick is None:
            return pm.Normal(name, location, scale, **options)
        return RoundedNormal(name, location, scale, tick, **options)
    nu = checked_nu(nu)
    if skew is not None:
        parameters = (location, scale, nu, checked_skew(skew))
        if tick is None:
            return SkewT(name, *parameters, **options)
        return RoundedSkewT(name, *parameters, tick, **options)
    if tick is None:
        return pm.StudentT(name, nu=nu, mu=location, sigma=scale, **options)
    return RoundedStudentT(name, nu, location, scale, tick, **options)


def checked_nu(nu: Any) -> TensorVariable:
    nu = pt.as_tensor(nu).astype("floatX")
    if (value := fixed_value(nu)) is not None and not np.all((value > 0) & (value < np.inf)):
        raise ValueError(f"Student-t errors need a finite nu > 0, but nu is fixed at {value}.")
    return nu


def checked_skew(skew: Any) -> TensorVariable:
    skew = pt.as_tensor(skew).astype("floatX")
    if (value := fixed_value(skew)) is not None and not np.all(np.abs(value) < 1):
        raise ValueError(f"Skewed errors need abs(skew) < 1, but skew is fixed at {value}.")
    return skew


def location_and_scale(x: TensorVariable, mean: Any, rho: Any) -> tuple[Any, TensorVariable]:
    """Return the location and the scale of each day's return, given the whole path."""
    volatility = pt.exp(x / 2)
    if rho is None:
        return mean, volatility
    paths = _paths_under(x)
    if len(paths) != 1:
        raise ValueError(
            "Leverage ties a return to the next innovation of one pgas.AR1 path, but the "
            f"log-variance {x} is built from {len(paths)} such paths, day for day. Pass the AR1 "
            "variable itself, or that plus a level; do not slice or reshape it."
        )
    rho = pt.as_tensor(rho).astype("floatX")
    if (value := fixed_value(rho)) is not None and not np.all(np.abs(value) < 1):
        raise ValueError(f"Leverage needs abs(rho) < 1, but rho is fixed at {value}.")
    [path] = paths
    if 0 < rho.ndim < path.ndim:
        rho = rho[..., None]
    steps, last_day = innovations(path), pt.zeros_like(path[..., :1])
    next_innovation = pt.concatenate([steps, last_day], axis=-1)
    has_next = pt.concatenate([pt.ones_like(steps), last_day], axis=-1)
    return mean + rho * volatility * next_innovation, volatility * pt.sqrt(1 - has_next * rho**2)


def _paths_under(x: TensorVariable) -> set[TensorVariable]:
    """Return the AR1 paths that `x` is an elementwise function of."""
    if x.owner is None:
        return set()
    if isinstance(x.owner.op, AR1RV | VaryingAR1RV):
        return {x}
    if isinstance(x.owner.op, Elemwise | ViewOp):
        return set().union(*map(_paths_under, x.owner.inputs))
    return set()


def _dims_of(x: TensorVariable, ndim: int) -> tuple[str, ...] | None:
    named_dims = pm.modelcontext(None).named_vars_to_dims
    for variable in (x, *sorted(_paths_under(x), key=str)):
        dims = named_dims.get(variable.name)
        if dims is not None and len(dims) == ndim and None not in dims:
            return tuple(dims)
    return None


def _checked_observations(name: str, observed: Any, x: TensorVariable, mean: TensorVariable) -> Any:
    """Return the observations, once sure that they line up with the path and the mean."""
    if not isinstance(observed, Variable | np.ma.MaskedArray):
        # PyMC looks for NaN in arrays and pandas objects only.
        observed = np.asarray(observed, dtype=float)
    shape = present_shape(observed) if isinstance(observed, Variable) else observed.shape
    for label, tensor in (("log-variance", x), ("mean", mean)):
        own = present_shape(tensor)
        if len(own) > len(shape) or any(
            length not in (1, None) and wanted not in (length, None)
            for length, wanted in zip(reversed(own), reversed(shape), strict=False)
        ):
            raise ValueError(
                f"The observations of {name!r} have shape {shape}, but its {label} has shape "
                f"{own}. They need the same length. For a single column of shape (T, 1), pass "
                "observed.squeeze(); for a panel on one path, pass x[:, None]."
            )
    return observed

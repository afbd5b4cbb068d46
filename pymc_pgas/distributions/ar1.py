"""The stationary Gaussian autoregression of order one."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import convert_dims, convert_shape
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy.linalg.blas import dtbsv

from pymc_pgas.compat import numba_core_rv_funcify, numba_njit
from pymc_pgas.data.labels import declared_axis
from pymc_pgas.distributions.inspection import fixed_value, present_shape

_NOT_STATIONARY = "AR1 needs abs(phi) < 1 and sigma > 0: give them priors that keep to that range."


class AR1RV(RandomVariable):
    """The operation behind `AR1`. Its parameters are mu, phi, sigma and the number of states."""

    name = "ar1"
    signature = "(),(),(),()->(t)"
    dtype = "floatX"
    _print_name = ("AR1", "\\operatorname{AR1}")

    def _supp_shape_from_params(
        self, dist_params: Sequence[TensorVariable], param_shapes: Any = None
    ) -> tuple[TensorVariable]:
        steps = dist_params[3]
        # Like every parameter, the length has one axis for each of the batch's.
        return (steps[(0,) * steps.ndim] if steps.ndim else steps,)

    @classmethod
    def rng_fn(
        cls,
        rng: np.random.Generator,
        mu: np.ndarray,
        phi: np.ndarray,
        sigma: np.ndarray,
        steps: np.ndarray,
        size: tuple[int, ...] | None,
    ) -> np.ndarray:
        if not (np.all(np.abs(phi) < 1) and np.all(sigma > 0)):
            raise ValueError(_NOT_STATIONARY)
        batch = np.broadcast(mu, phi, sigma, steps).shape if size is None else tuple(size)
        mu, phi, sigma = (np.broadcast_to(value, batch) for value in (mu, phi, sigma))
        paths = rng.standard_normal((*batch, int(np.ravel(steps)[0])))
        paths[..., 0] /= np.sqrt(1 - phi**2)
        for index in np.ndindex(batch):
            # The recursion, as a bidiagonal solve: importing scipy.signal would take a second.
            band = np.full((2, paths.shape[-1]), -phi[index], order="F")
            deviations = dtbsv(1, band, paths[index], lower=True, diag=True)
            paths[index] = mu[index] + sigma[index] * deviations
        return paths


@numba_core_rv_funcify.register(AR1RV)
def _numba_ar1(op: AR1RV, node: Any) -> Callable:
    @numba_njit
    def draw(rng: np.random.Generator, mu: float, phi: float, sigma: float, steps: int) -> Any:
        if not (abs(phi) < 1 and sigma > 0):
            raise ValueError(_NOT_STATIONARY)
        path = sigma * rng.standard_normal(steps)
        path[0] /= np.sqrt(1 - phi**2)
        for t in range(1, steps):
            path[t] += phi * path[t - 1]
        return mu + path

    return draw


class VaryingAR1RV(RandomVariable):
    """The same where a parameter varies. Each has a last axis, of the path's length or of one."""

    name = "varying_ar1"
    signature = "(a),(b),(c),()->(t)"
    dtype = "floatX"
    _print_name = AR1RV._print_name
    _supp_shape_from_params = AR1RV._supp_shape_from_params  # type: ignore[assignment]

    @classmethod
    def rng_fn(cls, rng: Any, mu: Any, phi: Any, sigma: Any, steps: Any, size: Any) -> np.ndarray:
        batch = np.broadcast_shapes(*(x.shape[:-1] for x in (mu, phi, sigma)), np.shape(steps))
        paths = np.empty((*(batch if size is None else size), int(np.ravel(steps)[0])))
        parameters = [np.broadcast_to(x, paths.shape) for x in (mu, phi, sigma)]
        for index in np.ndindex(paths.shape[:-1]):
            mean, persistence, scale = (x[index] for x in parameters)
            paths[index] = _draw_varying(rng, mean, persistence, scale, paths.shape[-1])
        return paths


def _draw_varying(
    rng: np.random.Generator, mu: np.ndarray, phi: np.ndarray, sigma: np.ndarray, steps: int
) -> np.ndarray:
    if not (np.all(np.abs(phi) < 1) and np.all(sigma > 0)):
        raise ValueError(_NOT_STATIONARY)
    path = sigma * rng.standard_normal(steps)
    path[0] /= np.sqrt(1 - phi[0] ** 2)
    for t in range(1, steps):
        path[t] += phi[t % len(phi)] * path[t - 1]
    return mu + path


@numba_core_rv_funcify.register(VaryingAR1RV)
def _numba_varying_ar1(op: VaryingAR1RV, node: Any) -> Callable:
    return numba_njit(_draw_varying)


class _VaryingAR1(Continuous):
    rv_op = VaryingAR1RV()

    def support_point(rv: Any, size: Any, mu: Any, phi: Any, sigma: Any, steps: Any) -> Any:
        return pt.full_like(rv, mu)

    def logp(value: Any, mu: Any, phi: Any, sigma: Any, steps: Any) -> Any:
        first_sd = sigma[..., 0] / pt.sqrt((1 - phi[..., 0]) * (1 + phi[..., 0]))
        first = -0.5 * ((value[..., 0] - mu[..., 0]) / first_sd) ** 2 - pt.log(first_sd)
        later = -0.5 * _standardised(value, mu, phi, sigma) ** 2 - pt.log(_later(sigma))
        constant = 0.5 * np.log(2 * np.pi)
        density = (first - constant) + pt.sum(later - constant, axis=-1)
        return check_parameters(density, pt.abs(phi) < 1, sigma > 0, msg="abs(phi) < 1, sigma > 0")


def innovations(path: TensorVariable) -> TensorVariable:
    """The w of each state of an `AR1` but the first."""
    parameters = path.owner.op.dist_params(path.owner)[:3]
    varies = isinstance(path.owner.op, VaryingAR1RV)
    return _standardised(path, *(x if varies else x[..., None] for x in parameters))


def _standardised(x: Any, mu: Any, phi: Any, sigma: Any) -> TensorVariable:
    earlier = mu if mu.broadcastable[-1] else mu[..., :-1]
    return (x[..., 1:] - _later(mu) - _later(phi) * (x[..., :-1] - earlier)) / _later(sigma)


def _later(parameter: TensorVariable) -> TensorVariable:
    return parameter if parameter.broadcastable[-1] else parameter[..., 1:]


class AR1(Continuous):
    r"""Stationary Gaussian AR(1) path with mean `mu`.

    .. math::

        x_t = \mu + \phi (x_{t-1} - \mu) + \sigma w_t, \qquad w_t \sim N(0, 1)

    The first state has the stationary law, :math:`N(\mu, \sigma^2 / (1 - \phi^2))`. Time is the
    last axis, with one state for each observation. Other axes hold independent paths.

    Parameters
    ----------
    name : str
        The variable's name.
    mu : tensor_like of float
        The mean of the path (not the intercept).
    phi : tensor_like of float
        The persistence, with ``abs(phi) < 1``.
    sigma : tensor_like of float
        The standard deviation of the innovations, with ``sigma > 0``.
    shape, dims : optional
        One of them is needed, and its last entry gives the length. A parameter is a scalar, or
        has one value for each path, or has as many axes as the path and varies over time.

    Notes
    -----
    Where parameters vary, ``x[t] = mu[t] + phi[t] (x[t-1] - mu[t-1]) + sigma[t] w[t]``, and the
    first state is stationary under their first values.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_pgas as pgas
    >>> with pm.Model(coords={"asset": ["a", "b"], "time": range(250)}):
    ...     x = pgas.AR1("x", mu=0, phi=[0.9, 0.98], sigma=0.2, dims=("asset", "time"))
    >>> pm.draw(x, random_seed=1).shape
    (2, 250)
    """

    rv_op = AR1RV()

    def __new__(cls, name: str, *args: Any, dims: Any = None, **kwargs: Any) -> Any:
        check_time_labels(dims)
        return super().__new__(cls, name, *args, dims=dims, **kwargs)

    @classmethod
    def dist(cls, mu: Any, phi: Any, sigma: Any, *, shape: Any = None, **kwargs: Any) -> Any:
        """Return a path that belongs to no model. The last entry of `shape` is its length."""
        shape = convert_shape(shape)
        if shape is None or len(shape := tuple(shape)) == 0:
            raise ValueError(
                "AR1 needs its length: pass `shape` or `dims`, with time last, "
                'as in dims="time" or shape=len(returns).'
            )
        lengths = [fixed_value(pt.as_tensor(length)) for length in shape]
        if lengths[-1] is not None and lengths[-1] < 1:
            raise ValueError(f"AR1 needs at least one state, but its length is {lengths[-1]}.")
        given = {"mu": mu, "phi": phi, "sigma": sigma}
        parameters = [_parameter(name, value, lengths) for name, value in given.items()]
        _check_fixed_values(*parameters)
        steps = pt.as_tensor(shape[-1]).astype("int64")
        if all(each.ndim < len(shape) for each in parameters):
            return super().dist([*parameters, steps], shape=shape, **kwargs)
        parameters = [each if each.ndim == len(shape) else each[..., None] for each in parameters]
        return _VaryingAR1.dist([*parameters, steps], shape=shape, **kwargs)

    def support_point(rv: Any, size: Any, mu: Any, phi: Any, sigma: Any, steps: Any) -> Any:
        return pt.full_like(rv, mu[..., None])

    def logp(value: Any, mu: Any, phi: Any, sigma: Any, steps: Any) -> Any:
        deviations = value - mu[..., None]
        innovations = deviations[..., 1:] - phi[..., None] * deviations[..., :-1]
        first_precision = (1 - phi) * (1 + phi)
        squares = first_precision * deviations[..., 0] ** 2 + pt.sum(innovations**2, axis=-1)
        density = (
            0.5 * pt.log(first_precision)
            - value.shape[-1] * (pt.log(sigma) + 0.5 * np.log(2 * np.pi))
            - 0.5 * squares / sigma**2
        )
        return check_parameters(density, pt.abs(phi) < 1, sigma > 0, msg="abs(phi) < 1, sigma > 0")


def check_time_labels(dims: Any) -> None:
    """Refuse labels that are out of order, on the last of a path's dimensions."""
    model = pm.Model.get_context(error_if_none=False)
    for time in (convert_dims(dims) or ())[-1:] if model else ():
        if (labels := model.coords.get(time)) is not None:
            declared_axis(labels, f"coordinate {time!r}")


def _parameter(name: str, value: Any, lengths: list[np.ndarray | None]) -> TensorVariable:
    """Return a parameter, with a time axis only if it varies, or raise if it does not fit."""
    # PyTensor would keep a Python 0.5 in single precision, and take its logarithm there.
    parameter = pt.as_tensor(value).astype("floatX")
    if parameter.ndim == 0:
        return parameter
    given = shape = present_shape(parameter)
    if len(shape) == len(lengths) and shape[-1] == 1:
        parameter, shape = parameter[..., 0], shape[:-1]
    batch = lengths if len(shape) == len(lengths) else lengths[:-1]
    if len(shape) > len(batch) or any(
        own not in (1, None) and wanted is not None and own != wanted
        for own, wanted in zip(reversed(shape), reversed(batch), strict=False)
    ):
        path_shape = tuple(None if length is None else int(length) for length in lengths)
        raise ValueError(
            f"AR1's {name} has shape {given}, but the path has shape {path_shape}, with time "
            f"last. {name} must be a scalar, or have one value for each path, or have as many axes "
            "as the path and a value for each time."
        )
    return parameter


def _check_fixed_values(mu: TensorVariable, phi: TensorVariable, sigma: TensorVariable) -> None:
    if (value := fixed_value(mu)) is not None and not np.all(np.isfinite(value)):
        raise ValueError(f"AR1 needs a finite mu, but mu is fixed at {value}.")
    if (value := fixed_value(phi)) is not None and not np.all(np.abs(value) < 1):
        raise ValueError(
            f"AR1 is stationary and needs abs(phi) < 1, but phi is fixed at {value}. For a random "
            "walk, use pm.GaussianRandomWalk and pm.sample(step=pgas.steps())."
        )
    if (value := fixed_value(sigma)) is not None and not np.all((value > 0) & (value < np.inf)):
        raise ValueError(f"AR1 needs a finite sigma > 0, but sigma is fixed at {value}.")

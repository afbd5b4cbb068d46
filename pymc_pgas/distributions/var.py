"""A vector autoregression, stated outright: its lags, coefficients, impact and volatilities."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.exceptions import ImputationWarning
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_pgas.compat import numba_core_rv_funcify, numba_njit
from pymc_pgas.data.alignment import match
from pymc_pgas.data.series import declared_data
from pymc_pgas.distributions.inspection import fixed_value, present_shape


class Equations(NamedTuple):
    """impact[t] @ (y[t] - intercept[t] - Σ coefficients[t, l] @ y[t - 1 - l]) = exp(x[t] / 2) ε[t].

    Time is first, and has the length one in whatever stays the same.
    """

    initial: TensorVariable  # (lag, series): the rows before the first day, oldest first
    coefficients: TensorVariable  # (time, lag, series, lagged)
    intercept: TensorVariable  # (time, series)
    impact: TensorVariable  # (time, shock, series)
    x: TensorVariable  # (time, shock)
    nu: TensorVariable  # (shock,), and infinite for normal errors

    def lags(self, y: Any) -> TensorVariable:
        """Each day's regressors, as (time, lag × series)."""
        table, order = pt.concatenate([self.initial, y]), self.initial.type.shape[0]
        return pt.concatenate([table[order - k : -k] for k in range(1, order + 1)], axis=1)

    def means(self, lags: TensorVariable, dot: bool = True) -> TensorVariable:
        """Given the earlier days. If it compiles a `dot`, PyTensor may warn that it has no BLAS."""
        order, count = self.initial.type.shape
        if dot and self.coefficients.broadcastable[0]:
            stacked = self.coefficients[0].transpose(0, 2, 1).reshape((order * count, count))
            return self.intercept + lags @ stacked
        past = lags.reshape((-1, order, 1, count))
        return self.intercept + (self.coefficients * past).sum(axis=-1).sum(axis=1)

    def log_densities(self, errors: TensorVariable) -> list[TensorVariable]:
        """That of each day's shocks, as (time, shock); and the log of each day's Jacobian."""
        shocks, scale = (self.impact * errors[:, None, :]).sum(axis=-1), pt.exp(self.x / 2)
        if (nu := fixed_value(self.nu)) is not None and np.isinf(nu).all():
            terms = -0.5 * (shocks / scale) ** 2 - 0.5 * (self.x + np.log(2 * np.pi))
        else:
            terms = pm.StudentT.logp(shocks, self.nu, pt.zeros(()), scale)
        return [terms, pt.broadcast_to(pt.log(abs(pt.linalg.det(self.impact))), self.x.shape[:1])]


class VARRV(RandomVariable):
    """The operation behind `VAR`. Its parameters are the fields of `Equations`."""

    name = "var"
    signature = "(p,m),(a,p,m,m),(b,m),(c,m,m),(t,m),(m)->(t,m)"
    dtype = "floatX"
    _print_name = ("VAR", "\\operatorname{VAR}")

    @classmethod
    def rng_fn(cls, rng: Any, *parameters: Any) -> np.ndarray:
        return _draw(rng, *parameters[:-1])


def _draw(
    rng: Any, initial: Any, coefficients: Any, intercept: Any, impact: Any, x: Any, nu: Any
) -> np.ndarray:
    order, (length, count) = len(initial), x.shape
    y = np.zeros((order + length, count))
    y[:order] = initial
    for t in range(length):
        shocks = np.exp(x[t] / 2) * rng.standard_normal(count)
        for k in range(count):
            shocks[k] *= np.sqrt(nu[k] / rng.chisquare(nu[k])) if nu[k] < np.inf else 1.0
        errors = (np.linalg.inv(impact[t % len(impact)]) * shocks).sum(axis=1)
        y[order + t] = intercept[t % len(intercept)] + errors
        for k in range(order):
            effects = coefficients[t % len(coefficients), k] * y[order + t - 1 - k]
            y[order + t] += effects.sum(axis=1)
    return y[order:]


@numba_core_rv_funcify.register(VARRV)
def _numba_var(op: VARRV, node: Any) -> Callable:
    return numba_njit(_draw)


class _VAR(Continuous):
    rv_op = VARRV()

    @classmethod
    def dist(cls, *parameters: TensorVariable, **kwargs: Any) -> Any:
        return super().dist(list(parameters), **kwargs)

    def support_point(rv: Any, size: Any, initial: Any, *others: Any) -> Any:
        return pt.full_like(rv, initial[-1])

    def logp(value: Any, *parameters: Any) -> Any:
        equations = Equations(*parameters)
        terms, jacobians = equations.log_densities(
            value - equations.means(equations.lags(value), dot=False)
        )
        return terms.sum() + jacobians.sum()


def equations_of(rv: TensorVariable) -> Equations | None:
    """Those of a `VAR`, and None for any other random variable."""
    op = rv.owner.op
    return Equations(*op.dist_params(rv.owner)) if isinstance(op, VARRV) else None


def VAR(
    name: str,
    coefficients: Any,
    x: Any,
    *,
    initial: Any,
    intercept: Any = 0,
    impact: Any = None,
    nu: Any = None,
    observed: Any = None,
    dims: Any = None,
) -> TensorVariable:
    r"""Declare a vector autoregression whose shocks have the log-variances `x`.

    .. math::

        A \Big(y_t - c - \sum_{l=1}^p B_l\, y_{t-l}\Big) = e^{x_t / 2} \odot \epsilon_t

    The variable has a row for each day and a column for each series. Each of `coefficients`,
    `intercept` and `impact` may have a further, last axis of time, and then changes from day to
    day. Draws from it, as in ``pm.sample_posterior_predictive``, are whole new histories that
    start from `initial`.

    Parameters
    ----------
    name : str
        The variable's name.
    coefficients : tensor_like of float
        The :math:`B_l`, as (lag, series, lagged): the effect of ``lagged`` on ``series``.
    x : tensor_like of float
        The shocks' log-variances, as (shock, time), or one path for them all.
    initial : array_like
        The `p` rows before the first day, oldest first.
    intercept : tensor_like of float, default 0
        One number, or one for each series. Add the effect of any regressors here, as
        (series, time).
    impact : tensor_like of float, optional
        The matrix :math:`A`, as (shock, series), which turns a day's errors into independent
        shocks. By default the errors are independent.
    nu : tensor_like of float, optional
        The degrees of freedom of Student-t shocks, for all or for each.
    observed : array_like, optional
        The rows after `initial`, with NaN where a value is missing.
    dims : tuple of str, optional
        Those of time and of the series.

    See Also
    --------
    var_model

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_pgas as pgas
    >>> data = pgas.datasets.us_macro()
    >>> with pm.Model() as model:
    ...     x = pgas.AR1("x", mu=0, phi=0.95, sigma=0.3, shape=(4, 200))
    ...     B = pm.Normal("B", 0, 0.5, shape=(2, 4, 4))
    ...     y = pgas.VAR("y", B, x, initial=data[:2], observed=data[2:])
    >>> pm.draw(y, random_seed=1).shape
    (200, 4)
    """
    declared_data(observed, None, "")
    if isinstance(initial, pd.DataFrame) and isinstance(observed, pd.DataFrame):
        initial = initial.iloc[:, match(observed.columns, initial.columns, "columns of `initial`")]
    initial, x = _tensor("initial", initial), _tensor("x", x)
    if initial.ndim != 2 or not all(sizes := present_shape(initial)):
        raise ValueError("`initial` must have a row for each lag, and a column for each series.")
    (order, count), length = sizes, present_shape(x)[-1] if x.ndim else 1
    if observed is not None:
        observed = _checked_observations(name, observed, count)
        length = len(observed)
    square = np.eye(count or 0)
    equations = Equations(
        pt.specify_shape(initial, sizes),
        _timed("coefficients", coefficients, (order, count, count), length),
        _timed("intercept", intercept, (count,), length),
        _timed("impact", square if impact is None else impact, (count, count), length),
        pt.broadcast_to(_timed("x", pt.atleast_2d(x), (count,), length), (length, count)),
        pt.broadcast_to(_tensor("nu", np.inf if nu is None else nu), (count,)),
    )
    if (value := fixed_value(equations.nu)) is not None and not np.all(value > 0):
        raise ValueError(f"Student-t shocks need nu > 0, but nu is fixed at {value}.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        return _VAR(name, *equations, observed=observed, dims=dims)


def _tensor(name: str, value: Any) -> TensorVariable:
    if not isinstance(value, Variable | list | tuple):
        value = np.array(value, dtype=float)
        if np.isnan(value).any():
            raise ValueError(
                f"`{name}` has a missing value. Put a variable in its place, with a prior; or use "
                "var_model, which does so for the first rows of the data."
            )
    return pt.as_tensor(value).astype("floatX")


def _timed(name: str, value: Any, shape: tuple[Any, ...], length: Any) -> TensorVariable:
    """Return a parameter with time first, or raise if it does not fit."""
    parameter = _tensor(name, value)
    if parameter.ndim == 0 and len(shape) == 1:
        parameter = parameter[None]
    given = present_shape(parameter)
    own = given + (1,) * (parameter.ndim == len(shape))
    shared = own[:-1] == (1,) == (len(shape),)
    if not (own[:-1] == shape or shared) or own[-1] not in (1, length):
        raise ValueError(
            f"`{name}` has the shape {given}. For these lags and series it must have {shape}, or "
            f"{(*shape, length)} if it changes with time."
        )
    parameter = pt.moveaxis(parameter, -1, 0) if given == own else parameter[None]
    parameter = pt.specify_shape(parameter, (own[-1], *own[:-1]))
    return pt.broadcast_to(parameter, (own[-1], *shape)) if shared else parameter


def _checked_observations(name: str, observed: Any, count: int | None) -> np.ndarray:
    if isinstance(observed, Variable):
        raise TypeError(
            f"Pass the observations of {name!r} as an array or a frame, and not as pm.Data. For "
            "other data, declare the model again."
        )
    values: np.ndarray = np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
    if values.shape[1:] != (count,):
        raise ValueError(
            f"The observations of {name!r} have the shape {values.shape}, but need a row for each "
            f"day and, like `initial`, {count} columns."
        )
    return values

"""The ready model for several series that drive each other: a Bayesian VAR."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_pgas.data import inputs
from pymc_pgas.data.alignment import match
from pymc_pgas.data.macro import read_averages, read_levels, residual_variances
from pymc_pgas.distributions import VAR
from pymc_pgas.distributions.sharing import share_data
from pymc_pgas.models.priors import checked_overrides, declare
from pymc_pgas.models.var_priors import (
    declare_coefficients,
    declare_impact,
    declare_intercept,
    declare_log_variances,
    default_priors,
    intercept_scales,
)

_CHOICES = {
    "prior": ("minnesota", "horseshoe"),
    "volatility": ("cholesky", "common", "constant", "order_invariant"),
    "errors": ("normal", "t", "outliers"),
}
#: How closely, in residual standard deviations, an average is held (Chan, Poon and Zhu 2023).
_SLACK = 1e-4


def var_model(
    data: Any,
    *,
    lags: int = 4,
    prior: Literal["minnesota", "horseshoe"] = "minnesota",
    persistence: Any = 0,
    volatility: Literal["cholesky", "common", "constant", "order_invariant"] = "cholesky",
    errors: Literal["normal", "t", "outliers"] = "normal",
    drifting: bool = False,
    regressors: Any = None,
    averaged: Any = None,
    priors: Mapping[str, Any] | None = None,
) -> pm.Model:
    r"""Build a Bayesian vector autoregression with stochastic volatility.

    .. math::

        A \Big(y_t - c - \sum_{l=1}^p B_l\, y_{t-l}\Big) = e^{x_t / 2} \odot \epsilon_t

    Each shock's log-variance :math:`x` is an `AR1`. The priors follow the data's units.

    Parameters
    ----------
    data : array_like
        A row for each day, oldest first, and a column for each series, with NaN where a value is
        missing. The first `lags` rows serve only as lags, and the others label ``time``.
    lags : int, default 4
    prior : {"minnesota", "horseshoe"}, default "minnesota"
        The Minnesota prior shrinks the coefficients of a series' own lags by ``kappa_own``, and
        those of other series by ``kappa_other``. Both are estimated. The horseshoe also gives each
        coefficient a half-Cauchy ``local_scale``, which lets a few of them be large.
    persistence : float or array_like, default 0
        The prior mean of a series' own first lag, for all or for each: 0 suits growth rates, and 1
        suits levels.
    volatility : {"cholesky", "common", "constant", "order_invariant"}, default "cholesky"
        With "cholesky", ``impact`` is lower triangular, and each shock has its own volatility.
        With "common", one path ``x`` is added to each shock's ``mu``. With "constant", ``x`` stays
        at ``mu``. With "order_invariant", ``impact`` is a full matrix, so that the order of the
        series does not matter, and the volatilities identify the shocks.
    errors : {"normal", "t", "outliers"}, default "normal"
        With "t", each shock is Student-t with its own ``nu``, and scale ``exp(x / 2)``. With
        "outliers", a day's shocks are multiplied by ``1 + outlier``, which is 1 or, on a share
        ``outlier_rate`` of days, between 2 and 20.
    drifting : bool, default False
        Make ``coefficients`` and ``intercept`` random walks, with time last. Under "cholesky", so
        is ``impact``, as in Primiceri's model.
    regressors : array_like, optional
        A row for each day and a column for each regressor, with no column of ones. They add
        ``regressors @ beta`` to the mean.
    averaged : list, optional
        The series of a lower frequency whose values are means, such as a quarter's of its three
        months. Each value stands in the last row of its period. In any other series, a value is
        that of its own row alone.
    priors : dict, optional
        Priors by parameter name, as in `sv_model`.

    Returns
    -------
    pm.Model
        With ``coefficients`` by (lag, series, lagged), the effect of ``lagged`` on ``series``;
        ``intercept``; ``impact``, which is :math:`A`; ``mu``, ``phi``, ``sigma``, ``x`` and ``y``;
        and the variables of the options.

    See Also
    --------
    VAR, forecast

    Examples
    --------
    >>> import pymc_pgas as pgas
    >>> model = pgas.var_model(pgas.datasets.us_macro(), lags=2)
    >>> model.named_vars_to_dims["coefficients"]
    ('lag', 'series', 'lagged')
    """
    _check_options(lags, drifting, prior=prior, volatility=volatility, errors=errors)
    frame = read_levels(data, lags)
    variances, own = residual_variances(frame), _persistence(persistence, frame.columns)
    design = None if regressors is None else _read_regressors(regressors, frame, lags)
    defaults = default_priors(frame, variances, design, prior, volatility, errors, drifting)
    whole = [] if drifting else ["coefficients", "impact"]
    priors = {**defaults, **checked_overrides(priors, [*defaults, *whole])}

    table, periods = frame.to_numpy()[lags:], read_averages(frame, averaged, lags)
    names = inputs.coordinate(frame.columns)
    coords = {"time": inputs.coordinate(frame.index[lags:]), "lag": range(1, lags + 1)}
    coords |= dict.fromkeys(("series", "lagged", "shock"), names)
    with pm.Model(coords=coords, model=None) as model:
        x, initial = declare_log_variances(priors, volatility), _initial(frame, lags)
        units = variances
        if drifting:
            # These now shape paths. As data, a backtest can hold them at its last fit's values.
            units = pm.Data("residual_variance", variances, dims="series")
            if priors["intercept"] is defaults["intercept"]:
                sds = pm.Data("intercept_scale", intercept_scales(frame, variances), dims="series")
                priors["intercept"] = pm.Normal.dist(0, sds)
        coefficients = declare_coefficients(priors, lags, own, units)
        intercept = declare_intercept(priors, units)
        if design is not None:
            intercept = _regression(design, priors["beta"]) + pt.atleast_2d(intercept, left=False)
        y = VAR(
            "y",
            coefficients,
            x,
            initial=initial,
            intercept=intercept,
            impact=declare_impact(priors, units, full=volatility == "order_invariant"),
            nu=declare("nu", priors["nu"], "series") if errors == "t" else None,
            observed=np.where(np.isin(range(len(names)), list(periods)), np.nan, table),
            dims=("time", "series"),
        )
        for k, rows in periods.items():
            noise, values = _SLACK * np.sqrt(variances[k]), table[rows[:, 0], k]
            pm.Normal(f"average_{k}", y[rows, k].mean(axis=1), noise, observed=values)
    share_data(model)
    return model


def _check_options(lags: Any, drifting: Any, **chosen: Any) -> None:
    if isinstance(lags, bool) or not isinstance(lags, int | np.integer) or lags < 1:
        raise ValueError(f"`lags` must be a whole number, 1 or more, but it is {lags!r}.")
    if not isinstance(drifting, bool | np.bool_):
        raise TypeError(f"`drifting` must be True or False, not {drifting!r}.")
    for name, value in chosen.items():
        if not isinstance(value, str) or value not in _CHOICES[name]:
            raise ValueError(f"`{name}` must be one of {_CHOICES[name]}, not {value!r}.")


def _persistence(given: Any, names: pd.Index) -> np.ndarray:
    if isinstance(given, Mapping | pd.Series):
        given = pd.Series(given)
        given = given.iloc[match(names, given.index, "values of `persistence`")]
    try:
        values = np.broadcast_to(np.asarray(given, dtype=float), len(names))
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise ValueError(
            f"`persistence` must be one number, or one for each of the {len(names)} series, "
            f"not {given!r}."
        )
    return values


def _read_regressors(regressors: Any, frame: pd.DataFrame, lags: int) -> pd.DataFrame:
    """Every day needs them, gaps or not; but the first rows, which are only lags, do not."""
    days = pd.DataFrame(np.where(np.arange(len(frame)) < lags, np.nan, 0), frame.index)
    days.attrs = frame.attrs
    design = inputs.on_the_days_of(days, regressors, "regressors", of="data").iloc[lags:]
    for name in design.columns[design.nunique() == 1]:
        raise ValueError(
            f"The regressor {name!r} is constant on the days that are fitted. Drop it: the model "
            "has an intercept."
        )
    return design


def _initial(frame: pd.DataFrame, lags: int) -> TensorVariable:
    """No equation gives the first rows a density, so a gap there gets the series' own spread."""
    rows = frame.to_numpy()[:lags]
    cells, initial = np.isnan(rows).nonzero(), pt.as_tensor(np.nan_to_num(rows))
    if not len(cells[0]):
        return initial
    nearest, spreads = frame.bfill().to_numpy()[cells], frame.std().to_numpy()[cells[1]]
    return initial[cells].set(pm.Normal("initial_unobserved", nearest, spreads))


def _regression(design: pd.DataFrame, prior: Any) -> TensorVariable:
    pm.modelcontext(None).add_coord("regressor", inputs.coordinate(design.columns))
    regressors = pm.Data("regressors", design.to_numpy(), dims=("time", "regressor"))
    return (regressors[..., None] * declare("beta", prior, ("regressor", "series"))).sum(axis=1).T

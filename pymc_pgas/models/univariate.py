"""The ready model for one series."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
from pymc.exceptions import ImputationWarning
from pytensor.tensor import TensorVariable

from pymc_pgas.data import inputs, zeros
from pymc_pgas.data.levels import check_realized, check_returns
from pymc_pgas.distributions import AR1, Returns, rounding, skew_t
from pymc_pgas.distributions.inspection import fixed_value
from pymc_pgas.distributions.jumps import NormalWithJumps, jump_probability
from pymc_pgas.distributions.returns import checked_nu, checked_skew, location_and_scale
from pymc_pgas.distributions.rounding import declare_tick
from pymc_pgas.distributions.sharing import share_data
from pymc_pgas.models.priors import (
    JointPrior,
    checked_overrides,
    declare,
    declare_phi_sigma,
    replaces_sigma,
)
from pymc_pgas.models.regimes import check_regimes, declare_level, regime_priors
from pymc_pgas.models.regression import coefficient_sizes, leave_missing, linear_mean

# Gong and Stoffer's prior for their three-parameter model.
_PHI_SIGMA = JointPrior(mean=(0.9, 0.3), sd=(0.1, 0.25), corr=-0.6)
#: By whether the errors are t's and whether they are rounded: the returns' distribution, and the
#: probability that one holds a jump.
_WITH_JUMPS: dict[tuple[bool, bool], tuple[Any, Any]] = {
    (False, False): (NormalWithJumps, jump_probability),
    (False, True): (rounding.RoundedWithJumps, rounding.rounded_jump_probability),
    (True, False): (skew_t.SkewTWithJumps, partial(skew_t.jump_probability, skew_t.log_density)),
    (True, True): (
        rounding.RoundedSkewTWithJumps,
        partial(skew_t.jump_probability, rounding.rounded_skew_t),
    ),
}


def sv_model(
    returns: Any,
    *,
    errors: Literal["normal", "t", "skew_t"] = "normal",
    leverage: bool = False,
    jumps: bool = False,
    regimes: int = 1,
    regressors: Any = None,
    realized: Any = None,
    tick: Any = None,
    priors: Mapping[str, Any] | None = None,
) -> pm.Model:
    r"""Build the stochastic volatility model of one series of returns.

    .. math::

        x_t = \mu + \phi (x_{t-1} - \mu) + \sigma w_t, \qquad y_t = e^{x_t / 2} \epsilon_t

    Parameters
    ----------
    returns : array_like
        A list, array, series or one-column frame, oldest first and in any unit, with NaN on
        missing days. Its index or its column of dates labels the dimension ``time``.
    errors : {"normal", "t", "skew_t"}, default "normal"
        With "t", the errors are Student-t with ``nu`` degrees of freedom and scale ``exp(x / 2)``.
        With "skew_t" they also have a ``skew``, as in `Returns`, which is negative if large falls
        are commoner than large rises.
    leverage : bool, default False
        Let each day's error have correlation ``rho`` with the next day's innovation in ``x``.
    jumps : bool, default False
        Add, on a share ``jump_rate`` of days, a normal jump with ``jump_mean`` and ``jump_sd``.
        The posterior mean of ``jump_probability`` is each day's probability of a jump.
        Under t errors the jump has the same tails as they.
    regimes : int, default 1
        The number of levels that ``x`` switches between, by a `MarkovChain` ``s`` with the matrix
        ``transition``. The levels ``mu`` rise with the regime, so 0 is the calmest. One prior for
        ``"mu"`` is then that of their mean, and ``"gap"`` is that of each step between them.
    regressors : array_like, optional
        A row for each day and a column for each regressor. The mean of the returns is then
        ``regressors @ beta``. Include a column of ones for an intercept.
    realized : array_like, optional
        Each day's realized variance, with NaN where there is none. Its log is ``x`` plus
        ``realized_bias``, plus a normal error with ``realized_sd``.
    tick : float or array_like, optional
        The step to which the returns were rounded, in their unit: one number, or one for each day.
        Each return is then scored by its mean density within half a tick. By default the tick is
        found from the data, if they have more than a few exact zeros.
    priors : dict, optional
        Priors by parameter name, in place of the defaults. Each is a ``.dist()`` or a formula of
        one, a number that fixes the parameter, or a function that declares the variable given its
        name. ``"theta"`` takes a function that declares phi and sigma together.

    Returns
    -------
    pm.Model
        With the variables ``mu``, ``phi``, ``sigma``, ``x`` and ``y``, and those of the options.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_pgas as pgas
    >>> priors = {"mu": 0, "phi": 2 * pm.Beta.dist(5, 1.5) - 1, "sigma": pm.HalfNormal.dist(1)}
    >>> model = pgas.sv_model(pgas.datasets.sp500(), errors="t", priors=priors)
    >>> model.free_RVs
    [phi_raw, sigma, x, nu]
    """
    _check_options(errors, leverage, jumps)
    check_regimes(regimes)
    series = inputs.read_series(returns)
    design = None if regressors is None else inputs.read_regressors(regressors, series)
    unexplained = inputs.residuals(series, design)
    check_returns(series, unexplained)

    [unit] = inputs.root_mean_square(unexplained)
    defaults = _default_priors(unit, errors, leverage, jumps) | regime_priors(regimes)
    if design is not None:
        defaults["beta"] = pm.Normal.dist(0, coefficient_sizes(series, design)[0])
    measure = None if realized is None else inputs.read_realized(realized, series)
    if measure is not None:
        check_realized(measure, unexplained)
        defaults |= _realized_priors(measure, unit)
    priors = {**defaults, **checked_overrides(priors, [*defaults, "phi", "sigma", "theta"])}
    if np.ndim(tick):
        tick = inputs.on_the_days_of(series, tick, "ticks").iloc[:, 0].ffill().bfill()
    elif tick is None:
        found = zeros.ticks(series, design, wide_prior=replaces_sigma(priors))
        tick = None if found is None else found[:, 0]

    observed = series.to_numpy()[:, 0]
    with pm.Model(coords={"time": inputs.coordinate(series.index)}, model=None) as model:
        level = declare_level(regimes, priors)
        x = AR1("x", level, *declare_phi_sigma(priors, _PHI_SIGMA), dims="time")
        mean = 0 if design is None else linear_mean(design, priors["beta"])
        nu, skew, rho = (
            declare(n, priors[n]) if n in priors else None for n in ("nu", "skew", "rho")
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ImputationWarning)
            if jumps:
                parameters = (*location_and_scale(x, mean, rho), *_shape(nu, skew))
                _returns_with_jumps(parameters, tick, observed, priors)
            else:
                Returns("y", x, mean=mean, nu=nu, skew=skew, rho=rho, tick=tick, observed=observed)
            if measure is not None:
                _realized(x, measure.to_numpy()[:, 0], priors)
        if design is not None:
            leave_missing(design)
    if isinstance(name := series.columns[0], str):
        model["y"].tag.long_name = name
    share_data(model)
    return model


def _check_options(errors: str, leverage: bool, jumps: bool) -> None:
    if errors not in ("normal", "t", "skew_t"):
        raise ValueError(f'`errors` must be "normal", "t" or "skew_t", not {errors!r}.')
    for name, value in (("leverage", leverage), ("jumps", jumps)):
        if not isinstance(value, bool | np.bool_):
            raise TypeError(
                f"`{name}` must be True or False, not {value!r}. To fix a parameter, use `priors`."
            )


def _default_priors(unit: float, errors: str, leverage: bool, jumps: bool) -> dict[str, Any]:
    """Return priors that move with the size of the returns, so that their unit does not matter."""
    priors = {"mu": pm.Normal.dist(2 * np.log(unit), 100)}
    if errors != "normal":
        priors["nu"] = pm.Gamma.dist(2, 0.1)
    if errors == "skew_t":
        priors["skew"] = 2 * pm.Beta.dist(4, 4) - 1
    if leverage:
        priors["rho"] = 2 * pm.Beta.dist(4, 4) - 1
    if jumps:
        # Rare and large: small, frequent jumps could not be told from ordinary days.
        priors["jump_rate"] = pm.Beta.dist(2, 100)
        priors["jump_mean"] = pm.Normal.dist(0, 2 * unit)
        priors["jump_sd"] = pm.LogNormal.dist(np.log(3 * unit), 0.5)
    return priors


def _realized_priors(realized: pd.DataFrame, unit: float) -> dict[str, Any]:
    """The bias takes up any difference of unit, as that of a variance at an annual rate."""
    centre = np.log(np.nanmean(realized.to_numpy())) - 2 * np.log(unit)
    return {"realized_bias": pm.Normal.dist(centre, 2), "realized_sd": pm.LogNormal.dist(-0.7, 1)}


def _realized(x: TensorVariable, observed: np.ndarray, priors: Mapping[str, Any]) -> None:
    """The measurement equation of Takahashi, Omori and Watanabe (2009)."""
    bias, spread = (declare(name, priors[name]) for name in ("realized_bias", "realized_sd"))
    if (value := fixed_value(spread)) is not None and value <= 0:
        raise ValueError(f"realized_sd must be positive, but it is fixed at {value}.")
    pm.LogNormal("realized", bias + x, spread, observed=observed, dims="time")


def _shape(nu: Any, skew: Any) -> tuple[TensorVariable, ...]:
    return () if nu is None else (checked_nu(nu), checked_skew(0 if skew is None else skew))


def _returns_with_jumps(
    parameters: tuple[Any, ...], tick: Any, observed: np.ndarray, priors: Mapping[str, Any]
) -> None:
    """The `parameters` are the location and the scale, and then any t's `_shape`."""
    rate, size, spread = (declare(n, priors[n]) for n in ("jump_rate", "jump_mean", "jump_sd"))
    if (value := fixed_value(rate)) is not None and not 0 < value < 1:
        raise ValueError(f"jump_rate must lie between 0 and 1, but it is fixed at {value}.")
    if (value := fixed_value(spread)) is not None and value < 0:
        raise ValueError(f"jump_sd cannot be negative, but it is fixed at {value}.")
    distribution, probability = _WITH_JUMPS[len(parameters) > 2, tick is not None]
    ticks = [] if tick is None else [declare_tick("y", tick, "time")]
    parameters = (*parameters, rate, size, spread, *ticks)
    y = distribution("y", *parameters, observed=observed, dims="time")
    pm.Deterministic("jump_probability", probability(y, *parameters), dims="time")

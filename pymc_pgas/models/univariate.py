"""The ready model for one series."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
from pymc.exceptions import ImputationWarning
from pytensor.tensor import TensorVariable

from pymc_pgas.data import inputs
from pymc_pgas.distributions import AR1, Returns
from pymc_pgas.distributions.inspection import fixed_value
from pymc_pgas.distributions.jumps import NormalWithJumps, jump_probability
from pymc_pgas.distributions.returns import location_and_scale
from pymc_pgas.models.priors import JointPrior, checked_overrides, declare, declare_phi_sigma

# Gong and Stoffer's prior for their three-parameter model.
_PHI_SIGMA = JointPrior(mean=(0.9, 0.3), sd=(0.1, 0.25), corr=-0.6)


def sv_model(
    returns: Any,
    *,
    errors: Literal["normal", "t"] = "normal",
    leverage: bool = False,
    jumps: bool = False,
    regressors: Any = None,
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
    errors : {"normal", "t"}, default "normal"
        With "t", the errors are Student-t with ``nu`` degrees of freedom and scale ``exp(x / 2)``.
    leverage : bool, default False
        Let each day's error have correlation ``rho`` with the next day's innovation in ``x``.
    jumps : bool, default False
        Add, on a share ``jump_rate`` of days, a normal jump with ``jump_mean`` and ``jump_sd``.
        The posterior mean of ``jump_probability`` is each day's probability of a jump. It needs
        normal errors.
    regressors : array_like, optional
        A row for each day and a column for each regressor. The mean of the returns is then
        ``regressors @ beta``. Include a column of ones for an intercept.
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
    series = inputs.read_series(returns)
    design = None if regressors is None else inputs.read_regressors(regressors, series)
    unexplained = inputs.residuals(series, design)
    for doubt in inputs.doubts(series, unexplained):
        warnings.warn(doubt, UserWarning, stacklevel=2)

    [unit] = inputs.root_mean_square(unexplained)
    defaults = _default_priors(unit, errors, leverage, jumps)
    if design is not None:
        sizes = inputs.root_mean_square(series) / inputs.root_mean_square(design)
        defaults["beta"] = pm.Normal.dist(0, 100 * sizes)
    priors = {**defaults, **checked_overrides(priors, [*defaults, "phi", "sigma", "theta"])}

    observed = series.to_numpy()[:, 0]
    with pm.Model(coords={"time": inputs.coordinate(series.index)}, model=None) as model:
        x = AR1(
            "x", declare("mu", priors["mu"]), *declare_phi_sigma(priors, _PHI_SIGMA), dims="time"
        )
        mean = 0 if design is None else _regression(design, priors["beta"])
        nu = declare("nu", priors["nu"]) if errors == "t" else None
        rho = declare("rho", priors["rho"]) if leverage else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ImputationWarning)
            if jumps:
                _returns_with_jumps(x, mean, rho, observed, priors)
            else:
                Returns("y", x, mean=mean, nu=nu, rho=rho, observed=observed)
    return model


def _check_options(errors: str, leverage: bool, jumps: bool) -> None:
    if errors not in ("normal", "t"):
        raise ValueError(f'`errors` must be "normal" or "t", not {errors!r}.')
    for name, value in (("leverage", leverage), ("jumps", jumps)):
        if not isinstance(value, bool | np.bool_):
            raise TypeError(
                f"`{name}` must be True or False, not {value!r}. To fix a parameter, use `priors`."
            )
    if jumps and errors == "t":
        raise ValueError(
            'jumps=True needs errors="normal": a Student-t error plus a normal jump has no '
            "closed-form density. Both explain the same outliers, so choose one."
        )


def _default_priors(unit: float, errors: str, leverage: bool, jumps: bool) -> dict[str, Any]:
    """Return priors that move with the size of the returns, so that their unit does not matter."""
    priors = {"mu": pm.Normal.dist(2 * np.log(unit), 100)}
    if errors == "t":
        priors["nu"] = pm.Gamma.dist(2, 0.1)
    if leverage:
        priors["rho"] = 2 * pm.Beta.dist(4, 4) - 1
    if jumps:
        # Rare and large: small, frequent jumps could not be told from ordinary days.
        priors["jump_rate"] = pm.Beta.dist(2, 100)
        priors["jump_mean"] = pm.Normal.dist(0, 2 * unit)
        priors["jump_sd"] = pm.LogNormal.dist(np.log(3 * unit), 0.5)
    return priors


def _regression(design: pd.DataFrame, prior: Any) -> TensorVariable:
    pm.modelcontext(None).add_coord("regressor", inputs.coordinate(design.columns))
    regressors = pm.Data("regressors", design.to_numpy(), dims=("time", "regressor"))
    beta = declare("beta", prior, dims="regressor")
    return (regressors * beta).sum(axis=-1)


def _returns_with_jumps(
    x: TensorVariable, mean: Any, rho: Any, observed: np.ndarray, priors: Mapping[str, Any]
) -> None:
    rate, size, spread = (declare(n, priors[n]) for n in ("jump_rate", "jump_mean", "jump_sd"))
    if (value := fixed_value(rate)) is not None and not 0 < value < 1:
        raise ValueError(f"jump_rate must lie between 0 and 1, but it is fixed at {value}.")
    if (value := fixed_value(spread)) is not None and value < 0:
        raise ValueError(f"jump_sd cannot be negative, but it is fixed at {value}.")
    parameters = (*location_and_scale(x, mean, rho), rate, size, spread)
    y = NormalWithJumps("y", *parameters, observed=observed, dims="time")
    pm.Deterministic("jump_probability", jump_probability(y, *parameters), dims="time")

"""The priors of the ready VAR. An option is on if `priors` has its parameter.

`variances` are the series' residual variances, which carry their units into each prior.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from pymc_pgas.distributions import AR1
from pymc_pgas.models.priors import declare, is_distribution

_LAGS, _IMPACT = ("lag", "series", "lagged"), ("shock", "series")
#: The spread of a log-variance that is constant. As a path, it serves filters and forecasts.
_STILL = 1e-6
#: An outlier multiplies a day's shocks by a whole number, from 2 to this.
_LARGEST_OUTLIER = 20


def default_priors(
    frame: pd.DataFrame,
    variances: np.ndarray,
    design: pd.DataFrame | None,
    prior: str,
    volatility: str,
    errors: str,
    drifting: bool,
) -> dict[str, Any]:
    """Chan's (2023), but that the intercepts and the volatilities' levels follow the data."""
    several = len(variances) > 1
    priors = {
        "kappa_own": pm.Exponential.dist(25),
        "intercept": pm.Normal.dist(0, intercept_scales(frame, variances)),
        "mu": pm.Normal.dist(np.log(variances), 3),
    }
    if several:
        priors |= {"kappa_other": pm.Exponential.dist(25), "kappa_impact": pm.Exponential.dist(1)}
    if prior == "horseshoe":
        priors["local_scale"] = pm.HalfCauchy.dist(1)
    if volatility != "constant":
        priors["phi"] = pm.TruncatedNormal.dist(0.98, 0.05, lower=-1, upper=1)
        priors["sigma"] = pt.sqrt(pm.InverseGamma.dist(3, 0.2))
    if errors == "t":
        priors["nu"] = 2 + pm.Gamma.dist(2, 0.1)
    if errors == "outliers":
        priors["outlier_rate"] = pm.Beta.dist(2.5, 37.5)
    if drifting:
        priors["drift"] = pm.Gamma.dist(2, 2 / 0.001)
        priors["intercept_drift"] = pm.Gamma.dist(2, 2 / 0.01)
    if drifting and several and volatility == "cholesky":
        priors["impact_drift"] = pm.Gamma.dist(2, 2 / 0.01)
    if design is not None:
        ratios = variances / design.var().to_numpy()[:, None]
        priors["beta"] = pm.Normal.dist(0, 10 * np.sqrt(ratios))
    return priors


def intercept_scales(frame: pd.DataFrame, variances: np.ndarray) -> np.ndarray:
    return np.sqrt(100 * variances + frame.mean().to_numpy() ** 2)


def declare_coefficients(
    priors: Mapping[str, Any], lags: int, own: np.ndarray, variances: Any
) -> TensorVariable:
    """The Minnesota prior. A horseshoe gives each coefficient a further scale (Chan 2021)."""
    if "coefficients" in priors:
        return declare("coefficients", priors["coefficients"], _LAGS)
    kappa = declare("kappa_own", priors["kappa_own"])
    if len(own) > 1:
        kappa = pt.where(np.eye(len(own)), kappa, declare("kappa_other", priors["kappa_other"]))
    decay = np.arange(1, lags + 1)[:, None, None]
    means, units = np.diag(own) * (decay == 1), (variances[:, None] / variances) ** 0.5 / decay
    sds = pt.sqrt(kappa) * units
    if "local_scale" in priors:
        sds *= declare("local_scale", priors["local_scale"], _LAGS)
    if "drift" not in priors:
        return pm.Normal("coefficients", means, sds, dims=_LAGS)
    steps = declare("drift", priors["drift"], "series")[:, None] * units
    return _walk("coefficients", pm.Normal.dist(means, sds), steps, dims=(*_LAGS, "time"))


def declare_intercept(priors: Mapping[str, Any], variances: Any) -> TensorVariable:
    if "intercept_drift" not in priors:
        return declare("intercept", priors["intercept"], "series")
    if not is_distribution(first := priors["intercept"]):
        raise TypeError(
            "With drifting=True, the prior of 'intercept' is that of its first day, and must be a "
            "distribution such as pm.Normal.dist(0, 10)."
        )
    steps = declare("intercept_drift", priors["intercept_drift"], "series") * variances**0.5
    return _walk("intercept", first, steps, dims=("series", "time"))


def declare_impact(priors: Mapping[str, Any], variances: Any, full: bool) -> TensorVariable:
    """A `.dist()` of the user's is that of each free entry, and anything else the whole matrix."""
    prior, model = priors.get("impact"), pm.modelcontext(None)
    identity = np.eye(len(model.coords["series"]))
    if prior is not None and not (is_distribution(prior) and prior.ndim == 0):
        return declare("impact", prior, _IMPACT)
    cells = np.nonzero(identity == 0) if full else np.tril_indices(len(identity), -1)
    if not (count := len(cells[0])):
        return pm.Data("impact", identity, dims=_IMPACT)
    units = (variances[cells[0]] / variances[cells[1]]) ** 0.5
    if prior is None:
        prior = pm.Normal.dist(0, pt.sqrt(declare("kappa_impact", priors["kappa_impact"])) * units)
    if "impact_drift" not in priors:
        free = model.register_rv(change_dist_size(prior, count), "impact_entries")
        return pm.Deterministic("impact", pt.as_tensor(identity)[cells].set(free), dims=_IMPACT)
    model.add_coord("impact_entry", range(count))
    steps = declare("impact_drift", priors["impact_drift"]) * units
    free = _walk("impact_entries", prior, steps, dims=("impact_entry", "time"))
    # Stacked, and not written in by an index, so that a single day can be cut out of it.
    table = [[pt.full_like(free[0], number) for number in row] for row in identity]
    for k, (shock, series) in enumerate(zip(*cells, strict=True)):
        table[shock][series] = free[k]
    return pm.Deterministic("impact", pt.stacklists(table), dims=(*_IMPACT, "time"))


def declare_log_variances(priors: Mapping[str, Any], volatility: str) -> TensorVariable:
    """As (shock, time). Outliers are those of Carriero, Clark, Marcellino and Mertens (2024)."""
    mu = declare("mu", priors["mu"], "series")
    if volatility == "constant":
        x = AR1("x", mu, 0, _STILL, dims=("series", "time"))
    elif volatility == "common":
        phi, sigma = (declare(name, priors[name]) for name in ("phi", "sigma"))
        x = mu[:, None] + AR1("x", 0, phi, sigma, dims="time")
    else:
        phi, sigma = (declare(name, priors[name], "series") for name in ("phi", "sigma"))
        x = AR1("x", mu, phi, sigma, dims=("series", "time"))
    if "outlier_rate" not in priors:
        return x
    rate, sizes = declare("outlier_rate", priors["outlier_rate"]), _LARGEST_OUTLIER - 1
    chances = pt.where(np.arange(_LARGEST_OUTLIER) == 0, 1 - rate, rate / sizes)
    return x + 2 * pt.log(1.0 + pm.Categorical("outlier", chances, dims="time"))


def _walk(name: str, first: TensorVariable, steps: TensorVariable, dims: Any) -> TensorVariable:
    return pm.GaussianRandomWalk(name, 0, steps, init_dist=first, dims=dims)

"""The models and series that are timed, and which samplers can fit each."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_pgas as pgas
from tests.exact import macro, paths, reference, regimes
from tests.exact.grid import simulate_path


class Case(NamedTuple):
    """``forms`` maps a form's name to a plain PyMC path for NUTS, given to ``declare`` as ``path``.

    ``stochvol`` names the R function for the same model and priors. ``samplers`` are those that a
    default run times, and ``exact`` holds the exact posterior where it is known.
    """

    title: str
    returns: Callable
    declare: Callable
    samplers: tuple[str, ...] = ("guided",)
    forms: dict | None = None
    stochvol: str | None = None
    exact: dict | None = None
    states: tuple[str, ...] = ("x",)
    factors: int = 0


def centred_ar1(name, mu, phi, sigma, shape):
    first = pm.Normal.dist(mu, sigma / pt.sqrt(1 - phi**2))
    coefficients = pt.stack([mu * (1 - phi), phi])
    return pm.AR(name, coefficients, sigma, constant=True, init_dist=first, ar_order=1, shape=shape)


def noncentred_ar1(name, mu, phi, sigma, shape):
    shocks = pm.Normal(f"{name}_shocks", shape=shape)
    path = pt.concatenate([shocks[:1] / pt.sqrt(1 - phi**2), shocks[1:]])
    # The recursion by doubling lags: a dozen vector operations, where a scan would loop over time.
    lag = 1
    while lag < shape:
        path = pt.inc_subtensor(path[lag:], phi**lag * path[:-lag])
        lag *= 2
    return pm.Deterministic(name, mu + sigma * path)


def noncentred_walk(name, sigma, init_dist, shape):
    first = pm.modelcontext(None).register_rv(init_dist, f"{name}_first")
    steps = sigma * pm.Normal(f"{name}_shocks", shape=shape - 1)
    return pm.Deterministic(name, pt.cumsum(pt.concatenate([first[None], steps])))


def unit_variance_t(returns, path=pgas.AR1):
    """stochvol's Student-t model: errors of unit variance, and nu - 2 exponential."""
    with pm.Model() as model:
        x = path("x", *reference.standard_priors(), shape=len(returns))
        nu = pm.Deterministic("nu", 2 + pm.Exponential("excess_nu", 0.1))
        pm.StudentT("y", nu=nu, sigma=pt.exp(x / 2) * pt.sqrt(1 - 2 / nu), observed=returns)
    return model


def several_paths(returns):
    """A path for each asset, with its own parameters."""
    length, assets = returns.shape
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 100, shape=assets)
        phi = pm.Deterministic("phi", 2 * pm.Beta("phi_unit", 5, 1.5, shape=assets) - 1)
        sigma = pm.HalfNormal("sigma", 1, shape=assets)
        x = pgas.AR1("x", mu, phi, sigma, shape=(assets, length))
        pm.Normal("y", 0, pt.exp(x / 2), observed=returns.T)
    return model


def moving_trend(returns):
    """Two paths in one likelihood: a random walk for the mean, and the volatility round it."""
    with pm.Model() as model:
        x = pgas.AR1("x", *reference.standard_priors(), shape=len(returns))
        step, first = pm.HalfNormal("trend_sigma", 0.1), pm.Normal.dist(0, 10)
        trend = pm.GaussianRandomWalk("trend", 0, step, init_dist=first, shape=len(returns))
        pm.Normal("y", trend, pt.exp(x / 2), observed=returns)
    return model


def one_factor(returns):
    """A common path, and one for each asset. The factor has no level, and positive loadings."""
    length, assets = returns.shape
    with pm.Model() as model:
        phi, sigma = pgas.PhiSigma("theta", mean=(0.9, 0.25), sd=(0.075, 0.1), corr=-0.25)
        x = pgas.AR1("x", 0.0, phi, sigma, shape=length)
        own_mu, own_phi = (
            pm.Normal("own_mu", 0, 2, shape=assets),
            pm.Beta("own_phi", 20, 1.5, shape=assets),
        )
        own_sigma = pm.HalfNormal("own_sigma", 1, shape=assets)
        own = pgas.AR1("own", own_mu, own_phi, own_sigma, shape=(assets, length))
        loadings = pm.HalfNormal("loadings", 2, shape=assets)
        common = pt.exp(x)[:, None, None] * pt.outer(loadings, loadings)
        covariance = common + pt.exp(own.T)[:, :, None] * np.eye(assets)
        pm.MvNormal("y", np.zeros(assets), cov=covariance, observed=returns)
    return model


def pooled(returns):
    """A path for each asset, with one φ and one σ between them."""
    with pm.Model() as model:
        mu, phi = pm.Normal("mu", 0, 2, shape=returns.shape[1]), pm.Beta("phi", 20, 1.5)
        x = pgas.AR1("x", mu, phi, pm.HalfNormal("sigma", 0.5), shape=returns.T.shape)
        pm.Normal("y", 0, pt.exp(x / 2), observed=returns.T)
    return model


def factors(count, returns):
    """factorstochvol's priors, with normal loadings and no restriction."""
    priors = {"mu": pm.Normal.dist(0, 10), "loadings": pm.Normal.dist(0, 1)}
    for prefix in ("", "factor_"):
        priors[f"{prefix}phi"] = 2 * pm.Beta.dist(10, 3) - 1
        priors[f"{prefix}sigma"] = pm.HalfNormal.dist(1)
    with pgas.fsv_model(returns, factors=count, identify=False, priors=priors) as model:
        loadings, own, common = model["loadings"], model["x"][:, -1], model["factor_x"][:, -1]
        shared = ((loadings * pt.exp(common))[:, None] * loadings).sum(axis=-1)
        pm.Deterministic("last", (shared + pt.diag(pt.exp(own)))[np.tril_indices(returns.shape[1])])
    return model


def _lagged(data, lags):
    """The rows that are explained, and their lags as (time, lag, series)."""
    return data[lags:], np.stack([data[lags - k : -k] for k in range(1, lags + 1)], axis=1)


def minnesota(data, lags=4):
    """Chan's (2023) VAR with Cholesky volatility and estimated shrinkage, written by hand."""
    (y, past), size = _lagged(data, lags), data.shape[1]
    own = [np.insert(past[..., k], 0, 1, axis=1) for k in range(size)]
    squares = np.concatenate([np.linalg.lstsq(x, y[:, k])[1] for k, x in enumerate(own)])
    ratios, cells = squares / squares[:, None], np.tril_indices(size, -1)
    with pm.Model() as model:
        kappas = (pm.Exponential(f"kappa_{name}", 25) for name in ("own", "other"))
        sds = pt.sqrt(pt.where(np.eye(size), *kappas) * ratios)
        slopes = pm.Normal("B", 0, sds / np.arange(1, lags + 1)[:, None, None])
        means = past.reshape(len(y), -1) @ slopes.reshape((lags * size, size))
        errors = y - means - pm.Normal("c", 0, 10, shape=size)
        free = pm.Normal("a", 0, pt.sqrt(pm.Exponential("kappa_impact", 1) * ratios.T[cells]))
        mu = pm.Normal("mu", 0, 10, shape=size)
        phi = pm.TruncatedNormal("phi", 0.98, 0.05, lower=-1, upper=1, shape=size)
        sigma = pt.sqrt(pm.InverseGamma("variance", 3, 0.2, shape=size))
        law = pm.Normal.dist(0, pt.exp(pgas.AR1("x", mu, phi, sigma, shape=y.T.shape).T / 2))
        pm.Potential("y", pm.logp(law, errors @ pt.eye(size)[cells].set(free).T))
    return model


def primiceri(data):
    """Three series and two lags. The coefficients, the impact matrix and the volatilities drift."""

    def walks(name, scale, size, first, count):
        steps, start = pm.HalfNormal(scale, size, shape=count), pm.Normal.dist(0, first)
        return pm.GaussianRandomWalk(name, 0, steps, init_dist=start, shape=(count, len(y)))

    y, past = _lagged(data, 2)
    design = np.insert(past.reshape(len(y), -1), 0, 1, axis=1)
    with pm.Model() as model:
        slopes = walks("B", "drift", 0.01, 1, 21).T.reshape((len(y), 3, 7))
        a, x = walks("a", "impact_drift", 0.05, 1, 3), walks("x", "sigma", 0.3, 2, 3)
        errors = y - (slopes * design[:, None]).sum(axis=-1)
        first, second, third = (errors[:, k] for k in range(3))
        shocks = [first, second + a[0] * first, third + a[1] * first + a[2] * second]
        pm.Potential("y", pm.logp(pm.Normal.dist(0, pt.exp(x.T / 2)), pt.stack(shocks).T))
    return model


def two_speeds(length=2_000):
    rng = np.random.default_rng(1)
    x = simulate_path(rng, 0, 0.99, 0.08, length) + simulate_path(rng, 0, 0.7, 0.45, length)
    return np.exp(x / 2) * rng.standard_normal(length)


def ready_var(data, **options):
    """Looked up late, since an earlier commit must be able to import this file."""
    return pgas.var_model(data, **options)


def stocks(assets=20, length=1_000):
    """A market factor and one other."""
    rng = np.random.default_rng(0)
    loadings = rng.normal([0.8, 0], [0.3, 0.6], (assets, 2))
    phi, sigma = rng.uniform(0.85, 0.97, assets), rng.uniform(0.15, 0.4, assets)
    own = simulate_path(rng, rng.uniform(-2, 0, assets), phi, sigma, length)
    common = simulate_path(rng, np.zeros(2), 0.98, 0.2, length)
    shocks = [np.exp(x / 2) * rng.standard_normal(x.shape) for x in (common, own)]
    return (loadings @ shocks[0] + shocks[1]).T


AR1_FORMS = {"centred": centred_ar1, "noncentred": noncentred_ar1}
WALK_FORMS = {"centred": pm.GaussianRandomWalk, "noncentred": noncentred_walk}
OTHER_PATHS = {
    "irregular": "uneven days",
    "diffusion": "a diffusion",
    "heavy": "Student-t steps",
    "ar2": "an AR(2)",
}
READY = {
    "plain": {},
    "t": {"errors": "t"},
    "rho": {"leverage": True},
    "jumps": {"jumps": True},
    "t-rho": {"errors": "t", "leverage": True},
    "jumps-rho": {"jumps": True, "leverage": True},
}
VARS = {
    "cholesky": {},
    "order-invariant": {"volatility": "order_invariant"},
    "drift": {"lags": 2, "drifting": True},
}
OURS = ("guided", "paper", "individual")
PEERS = ("guided", "factorstochvol")
NUTS = ("nuts-centred", "nuts-noncentred", "nutpie-centred", "nutpie-noncentred")
#: These have their own priors, so their answers are not compared with ours.
VAR_PEERS = ("bvarsv", "bsvars", "impulso")
SAMPLERS = (*OURS, "stochvol", "factorstochvol", *VAR_PEERS, *NUTS)

sp500 = partial(reference.returns_of, "sp500")
banks = partial(reference.returns_of, "banks")


def known(case, title, samplers, forms=AR1_FORMS, stochvol=None):
    returns = partial(reference.returns_of, case)
    return Case(
        title, returns, reference.MODELS[case], samplers, forms, stochvol, reference.EXACT[case]
    )


def of_length(length):
    """A series like the S&P 500's, of any length."""
    returns = partial(reference.simulate_returns, 0.0, 0.98, 0.2, length, seed=1)
    samplers = ("guided", "stochvol") if length <= 10_000 else ("guided",)
    return Case(
        f"{length:,} days", returns, reference.three_parameter, samplers, AR1_FORMS, "svsample"
    )


CASES = {
    "normal": known(
        "sp500_three_parameter", "S&P 500, normal", (*OURS, "stochvol", *NUTS), stochvol="svsample"
    ),
    "student": known("sp500_student_t", "S&P 500, Student-t", OURS),
    "unit-student": Case(
        "S&P 500, stochvol's t",
        sp500,
        unit_variance_t,
        ("guided", "stochvol"),
        AR1_FORMS,
        "svtsample",
    ),
    "model-i": Case(
        "Model I",
        partial(reference.simulate_returns, **reference.MODEL_I, length=1000, seed=1),
        reference.three_parameter,
        (*OURS, "stochvol"),
        AR1_FORMS,
        "svsample",
    ),
    "banks": known("banks", "Banks", OURS),
    "example": known("sp500_random_walk", "PyMC's example", (*OURS, *NUTS), WALK_FORMS),
    "leverage": known(
        "sp500_leverage", "S&P 500, leverage", ("guided", "stochvol"), None, "svlsample"
    ),
    **{
        name: Case(f"sv_model, {name}", sp500, partial(pgas.sv_model, **options))
        for name, options in READY.items()
    },
    "correlated": Case(
        "Banks, correlated", banks, lambda returns: pgas.msv_model(returns, correlated=True)
    ),
    "correlated-20": Case(
        "20 stocks, correlated", stocks, partial(pgas.msv_model, correlated=True)
    ),
    "several-paths": Case("Banks, a path each", banks, several_paths),
    "trend": Case("S&P 500, moving mean", sp500, moving_trend),
    **{
        name: Case(
            f"S&P 500, {title}",
            paths.returns,
            paths.MODELS[name],
            ("guided", "nutpie-centred"),
            {"centred": None},
            exact=paths.EXACT[name],
        )
        for name, title in OTHER_PATHS.items()
    },
    "noncentred": Case(
        "PyMC's example, non-centred",
        sp500,
        partial(reference.random_walk, path=noncentred_walk),
        exact=reference.EXACT["sp500_random_walk"],
    ),
    "regression": Case("50 coefficients, 500 days", macro.simulated, macro.regression),
    "inflation": Case(
        "US inflation, a trend",
        macro.inflation,
        macro.trend,
        ("guided", "nutpie-noncentred"),
        WALK_FORMS,
        exact=macro.EXACT["trend"],
        states=("h", "g", "z"),
    ),
    "drifting": Case(
        "US inflation, drifting coefficients",
        macro.economy,
        macro.phillips_curve,
        ("guided", "nutpie-centred"),
        {"centred": pm.GaussianRandomWalk},
        exact=macro.EXACT["phillips_curve"],
        states=("x", "beta"),
    ),
    "var": Case(
        "US economy, a VAR",
        macro.economy,
        macro.var,
        ("guided", "nutpie-centred"),
        {"centred": pgas.AR1},
        exact=macro.EXACT["var"],
    ),
    **{
        name: Case(f"var_model, {name}", pgas.datasets.us_macro, partial(ready_var, **options))
        for name, options in VARS.items()
    },
    "minnesota": Case(
        "US economy, a Minnesota VAR", macro.economy, minnesota, ("guided", "bsvars", "impulso")
    ),
    "primiceri": Case(
        "US economy, Primiceri's VAR",
        lambda: macro.economy()[:, 1:],
        primiceri,
        ("guided", "bvarsv"),
    ),
    "components": Case(
        "A slow and a fast component",
        two_speeds,
        paths.components,
        ("guided", "nutpie-noncentred"),
        AR1_FORMS,
        states=("x", "fast"),
    ),
    "hamilton": Case(
        "US growth, a mean that switches",
        regimes.growth,
        regimes.switching_mean,
        exact=regimes.GROWTH,
        states=("s",),
    ),
    "switching": Case(
        "S&P 500, 1,000 days, a level that switches",
        lambda: sp500()[-1000:],
        regimes.switching_level,
    ),
    "factor": Case("Banks, one factor, 1,000 days", lambda: banks()[-1000:], one_factor),
    "pooled": Case("20 stocks, one φ and σ", stocks, pooled),
    "stocks": Case(
        "20 stocks, 2 factors",
        stocks,
        partial(factors, 2),
        PEERS,
        states=("x", "factor_x"),
        factors=2,
    ),
    "currencies": Case(
        "25 currencies, 4 factors", pgas.datasets.euro_rates, partial(factors, 4), PEERS, factors=4
    ),
}
LENGTHS = (100, 1_000, 10_000, 100_000)


def can_fit(case, sampler):
    if sampler == "factorstochvol":
        return case.factors > 0
    if sampler in VAR_PEERS:
        return sampler in case.samplers
    if sampler == "stochvol":
        return case.stochvol is not None
    return sampler in OURS or sampler.partition("-")[2] in (case.forms or {})


def parameter_draws(posterior, length):
    """Each scalar that is not part of a path, as (chain, draw), by names such as "beta[0]"."""
    found = {}
    for name, variable in posterior.data_vars.items():
        values = variable.to_numpy()
        if max(values.shape[2:], default=0) >= length - 4 or name.endswith("_first"):
            continue
        # Unrestricted loadings can turn, and are judged by the covariance that they give.
        if name == "loadings" and "last" in posterior:
            continue
        for index in np.ndindex(values.shape[2:]):
            draws = values[(..., *index)]
            # The fixed entries of a correlation matrix or of its factor are not parameters.
            if np.ptp(draws) > 1e-12 or not index:
                found[f"{name}{list(index)}" if index else name] = draws
    return found

"""A grammar of small models. To add a kind of model, write its statement and list it in `FAMILIES`.

A statement takes an interpreter, ``m``, makes its choices by ``m.choose``, and ends with the
likelihood of ``y``, which has time first.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_pgas as pgas
from pymc_pgas.distributions.skew_t import SkewT, SkewTWithJumps
from tests.generated.autoregressions import autoregression
from tests.generated.interpreters import Blurred, Correlated, CorrelatedT, Independent, TwoPiece
from tests.generated.paths import ar1_parameters, ar1_rows, by_hand, path
from tests.generated.priors import level, lkj_factor, lower, persistence, scale
from tests.generated.regimes import switching


def regressors(m, days, count):
    return m.constant(np.cos(np.outer(np.arange(days) + 0.5, np.arange(count))))


def coefficients(m, shape):
    size = 0.8 / np.sqrt(shape[0])
    spread = scale(m, "tau", size, m.choose("tau's shape", [(), (), shape]))
    options = {
        "normal": lambda: m.draw("b", "Normal", shape, sigma=spread),
        "student": lambda: m.draw("b", "StudentT", shape, nu=6, sigma=spread),
        "non-centred": lambda: spread * m.draw("b", "Normal", shape),
    }
    return m.choose("b", options)()


def regression(m, days, x):
    count = m.choose("regressors", [2, 10, 10])
    design, b = regressors(m, days, count), coefficients(m, (count,))
    return (
        m.dot(design, b) if m.choose("product", ["@", "sum"]) == "@" else (design * b).sum(axis=1)
    )


def trend(m, days, x):
    """A sum of steps, whose scale may follow the data's volatility, or have one of its own."""
    volatilities = {
        "constant": lambda: m.constant(np.zeros(days)),
        "shared": lambda: x,
        "own": lambda: ar1_rows(m, "g", 0.0, 0.8, scale(m, "g_sigma", 0.4), days),
    }
    sigma = scale(m, "drift", 0.25) * m.math.exp(m.choose("trend's steps", volatilities)() / 2)
    if m.choose("trend's spelling", ["sum", "potential"]) == "sum":
        return (sigma * m.draw("z", "Normal", (days,))).cumsum(0)
    declare = by_hand(
        "trend", lambda: pm.Normal.dist(0, sigma[0]), lambda t: pm.Normal.dist(t[:-1], sigma[1:])
    )
    return m.variable(
        "trend", lambda: declare(shape=days), lambda: (sigma * m.noise(shape=(days,))).cumsum(0)
    )


def smooth_trend(m, days, x):
    slope = (scale(m, "bend", 0.03) * m.draw("z", "Normal", (days,))).cumsum(0)
    return level(m, "start") + slope.cumsum(0)


def drifting(m, days, x):
    sigma = scale(m, "drift", 0.15, (2,))

    def declare():
        first = pm.Normal.dist(0, 0.4)
        return pm.GaussianRandomWalk("b", 0, sigma, init_dist=first, shape=(2, days))

    def simulate():
        steps = sigma[:, None] * m.noise(shape=(2, days - 1))
        return np.concatenate([0.4 * m.noise(shape=(2, 1)), steps], axis=1).cumsum(1)

    return (regressors(m, days, 2) * m.variable("b", declare, simulate).swapaxes(0, 1)).sum(axis=1)


#: Each takes the log-variance, and gives the data's mean on each day.
MEANS = {
    "zero": lambda m, days, x: m.constant(np.zeros(days)),
    "premium": lambda m, days, x: level(m, "premium") * m.math.exp(x / 2),
    "path": lambda m, days, x: path(m, "state", days),
    **{each.__name__: each for each in [regression, trend, smooth_trend, drifting]},
}


def with_a_discrete_variable(m, days, x, mean):
    def on():
        return m.draw("on", "Bernoulli", p=0.5)

    def after_a_break():
        day = m.draw("day", "DiscreteUniform", lower=2, upper=days - 2)
        return m.constant(np.arange(days)) >= day

    options = {
        None: lambda: (x, mean),
        "switches the volatility": lambda: (on() * x, mean),
        "switches the mean": lambda: (x, on() * mean),
        "break": lambda: (x + after_a_break(), mean),
        "outliers": lambda: (x + 2 * m.draw("outlier", "Bernoulli", (days,), p=0.15), mean),
    }
    return options[m.choose("discrete", [None] * 11 + list(options))]()


def jumps(m, shape, mean, sd):
    chance, size = m.draw("chance", "Beta", alpha=2, beta=10), scale(m, "size", 2.5)
    wide = m.math.sqrt(sd**2 + size**2)

    def declare(**data):
        weights, sigma = pt.stack([1 - chance, chance]), pt.stack([sd, wide], axis=-1)
        return pm.NormalMixture("y", weights, pt.as_tensor(mean)[..., None], sigma, **data)

    m.likelihood(
        shape, declare, lambda: Independent(stats.norm(mean, sd), stats.norm(mean, wide), chance)
    )


def skew_t(m, shape, mean, sd):
    nu, skew = 2 + scale(m, "nu", 5.0), m.draw("skew", "Uniform", lower=-0.7, upper=0.3)
    if not m.choose("skewed errors have jumps", [False, True]):
        return m.likelihood(
            shape,
            lambda **data: SkewT("y", mean, sd, nu, skew, **data),
            lambda: Independent(TwoPiece(nu, skew, mean, sd)),
        )
    chance, size = m.draw("chance", "Beta", alpha=2, beta=10), scale(m, "size", 2.5)
    return m.likelihood(
        shape,
        lambda **data: SkewTWithJumps("y", mean, sd, nu, skew, chance, -1, size, **data),
        lambda: Independent(
            TwoPiece(nu, skew, mean, sd), TwoPiece(nu, skew, mean - 1, np.hypot(sd, size)), chance
        ),
    )


def with_a_realized_variance(m, days, x):
    """Each day has a return, and the log of its realized variance."""
    both = m.math.stack([0 * x, level(m, "bias") + x], axis=1)
    sd = m.math.stack([m.math.exp(x / 2), scale(m, "noise", 1.5) + 0 * x], axis=1)
    normal(m, (days, 2), both, sd)


def rounded(m, shape, x):
    nu, sd = m.choose("rounded errors' nu", [None, 5]), m.math.exp(x / 2)
    m.likelihood(
        shape,
        lambda observed=None, shape=None: pgas.Returns("y", x, nu=nu, tick=0.5, observed=observed),
        lambda: Independent(Blurred(stats.t(nu, 0, sd) if nu else stats.norm(0, sd), 0.5)),
    )


def student(m, shape, mean, sd):
    m.observe("StudentT", shape, nu=2 + scale(m, "nu", 5.0), mu=mean, sigma=sd)


def normal(m, shape, mean, sd):
    m.observe("Normal", shape, mu=mean, sigma=sd)


def errors(m, shape, mean, sd):
    m.choose("errors", {"normal": normal, "student": student})(m, shape, mean, sd)


def one_series(m):
    """Any path as the log-variance, and any likelihood."""
    days = m.choose("days", range(10, 21))
    x, mean = with_a_discrete_variable(m, days, path(m, "x", days), m.constant(np.zeros(days)))
    if m.choose("components", [1] * 5 + [2]) == 2:
        x = x + ar1_rows(m, "fast", 0.0, 0.4, scale(m, "fast_sigma", 0.4), days)
    sd, shape = m.math.exp(x / 2), (days,)
    likelihoods = {
        "normal or t": lambda: errors(m, shape, mean, sd),
        "rounded": lambda: rounded(m, shape, x),
        "jumps": lambda: jumps(m, shape, mean, sd),
        "laplace": lambda: m.observe("Laplace", shape, mu=level(m, "mean"), b=sd),
        "skewed": lambda: m.observe("SkewNormal", shape, alpha=level(m, "skew"), mu=0, sigma=sd),
        "skew t": lambda: skew_t(m, shape, mean, sd),
        "realized too": lambda: with_a_realized_variance(m, days, x),
        "counts": lambda: m.observe("Poisson", shape, mu=scale(m, "rate", 1.5) * sd),
        "realised": lambda: m.observe("Gamma", shape, alpha=2, beta=2 / sd),
        "noise": lambda: errors(m, shape, x, scale(m, "noise", 0.9)),
    }
    m.choose("likelihood", likelihoods)()


def moving_mean(m):
    """A Gaussian block, a trend or a second path, with stochastic volatility round it."""
    days = m.choose("days", range(10, 15))
    x = path(m, "x", days)
    mean = m.watch("mean", m.choose("mean", MEANS)(m, days, x))
    x, mean = with_a_discrete_variable(m, days, x, mean)
    errors(m, (days,), mean, 1.3 * m.math.exp(x / 2))


def leverage(m):
    days = m.choose("days", range(10, 17))
    mu, phi, sigma = ar1_parameters(m, "x")
    x = ar1_rows(m, "x", mu, phi, sigma, days)
    rho = m.draw("rho", "Uniform", lower=-0.8, upper=0.2)
    mean = MEANS[m.choose("mean", ["zero", "zero", "regression", "trend"])](m, days, x)

    def distribution():
        following = np.roll(x - mu, -1, axis=0) / sigma - phi * (x - mu) / sigma
        share, sd = rho * m.constant(np.arange(days) < days - 1), np.exp(x / 2)
        return Independent(stats.norm(mean + share * sd * following, sd * np.sqrt(1 - share**2)))

    def declare(observed=None, shape=None):
        return pgas.Returns("y", x, mean=mean, rho=rho, observed=observed)

    m.likelihood((days,), declare, distribution)


def own_paths(m, name, assets, days):
    """A path for each asset, as (time, asset). Their parameters are apart, shared or pooled."""
    rows, sharing = (assets,), m.choose(f"{name} parameters", ["apart", "shared", "pooled"])
    shape = () if sharing == "shared" else rows
    if sharing == "pooled":
        centre = m.draw(f"{name}_centre", "Normal", mu=-1, sigma=0.2)
        spread = scale(m, f"{name}_spread", 0.25)
        sigma = m.math.exp(m.draw(f"{name}_sigma", "Normal", rows, mu=centre, sigma=spread))
    else:
        sigma = scale(m, f"{name}_sigma", 0.35, shape)
    mu, phi = level(m, f"{name}_mu", rows), persistence(m, f"{name}_phi", shape)
    return ar1_rows(m, name, mu, phi, sigma, days, rows).swapaxes(0, 1)


def panel(m):
    days, assets = 10, m.choose("assets", [2, 3, 4])
    errors(m, (days, assets), 0.0, m.math.exp(own_paths(m, "x", assets, days) / 2))


def common_path(m):
    days, assets = 10, m.choose("assets", [2, 7])
    beta = m.draw("beta", "LogNormal", (assets,), mu=0, sigma=0.2)
    errors(m, (days, assets), 0.0, beta * m.math.exp(path(m, "x", days)[:, None] / 3))


def correlated_rows(m, shape, mean, factor):
    """`factor` is a root of each day's covariance."""

    def covariance():
        return np.einsum("tikn,tjkn->tijn", factor, factor)

    if m.choose("rows", ["normal", "normal", "student"]) == "normal":
        return m.likelihood(
            shape,
            lambda **data: pm.MvNormal("y", mean, chol=factor, **data),
            lambda: Correlated(mean, covariance()),
        )
    nu = 2 + scale(m, "nu", 5.0)
    return m.likelihood(
        shape,
        lambda **data: pm.MvStudentT("y", nu, mu=mean, chol=factor, **data),
        lambda: CorrelatedT(nu, mean, covariance()),
    )


def covariance(m):
    """Where the thresholds are lowered, three assets are too many to move with the path."""
    days, assets = 10, m.choose("assets", [2, 3])
    x = ar1_rows(m, "x", 0.0, persistence(m, "x_phi"), scale(m, "x_sigma", 0.3), days)
    mean = MEANS[m.choose("mean", ["zero", "trend"])](m, days, x)
    factor = m.math.exp(x / 2)[:, None, None] * lkj_factor(m, "factor", assets)
    correlated_rows(m, (days, assets), mean[:, None] * m.constant(np.full(assets, 0.4)), factor)


def equations(m):
    """Two regressions, as in a VAR. The second has `a` times the first one's error."""
    days, one = 10, m.constant(np.ones(1))
    sd = m.math.exp(own_paths(m, "x", 2, days) / 2)
    mean = m.dot(regressors(m, days, 5) / 2, coefficients(m, (5, 2)))
    a = m.draw("a", "Normal", (1,), mu=0.3, sigma=0.3)
    factor = lower(m, m.math.concatenate([one, a, one]), 2) * sd[:, None]
    correlated_rows(m, (days, 2), mean, factor)


def factors(m):
    days, assets, count = 10, 3, m.choose("factors", [1, 1, 2])
    variances = m.math.exp(own_paths(m, "x", assets, days))
    sigma = scale(m, "g_sigma", 0.35, (count,))
    g = ar1_rows(m, "g", 0.0, persistence(m, "g_phi", (count,)), sigma, days, (count,))
    shape, size = (assets, count), 0.5 / count
    priors = {
        "positive": lambda: m.draw("loadings", "Gamma", shape, alpha=4, beta=4 / size),
        "normal": lambda: m.draw("loadings", "Normal", shape, mu=size, sigma=0.3),
        "of either sign": lambda: m.draw("loadings", "Normal", shape, sigma=size),
    }
    loadings = m.choose("loadings", priors)()
    if m.choose("factors are declared", [True, True, False]):
        f = m.draw("f", "Normal", (count, days), sigma=m.math.exp(g / 2))
        mean = (loadings[:, :, None] * f).sum(axis=1).swapaxes(0, 1)
        if m.choose("observed factors", [False, True]):
            beta = m.draw("beta", "Normal", (assets, 2), mu=0.1, sigma=0.3)
            mean = mean + (regressors(m, days, 2)[:, None] * beta).sum(axis=2)
        return errors(m, (days, assets), m.watch("mean", mean), m.math.sqrt(variances))
    exposures = loadings * m.math.exp(g / 2).swapaxes(0, 1)[:, None]
    cov = (exposures[:, :, None] * exposures[:, None]).sum(axis=3)
    cov = cov + variances[:, :, None] * m.constant(np.eye(assets))
    return m.likelihood(
        (days, assets),
        lambda **data: pm.MvNormal("y", np.zeros(assets), cov=cov, **data),
        lambda: Correlated(0.0, cov),
    )


FAMILIES = {
    each.__name__: each
    for each in [
        one_series,
        moving_mean,
        leverage,
        panel,
        common_path,
        covariance,
        equations,
        factors,
        switching,
        autoregression,
    ]
}


def statement(m):
    FAMILIES[m.choose("family", ["one_series"] * 3 + ["moving_mean"] * 3 + list(FAMILIES))](m)


def with_gaps(recipe, y, rng):
    y, gaps = y.astype(float), recipe.choose("gaps", [None] * 3 + ["scattered", "ends"])
    if gaps == "scattered":
        y.flat[rng.choice(y.size, y.size // 5, replace=False)] = np.nan
    elif gaps == "ends":
        y[[0, -2, -1]] = np.nan
    return y

"""The reader against PyMC's own log density, on the forms that users write."""

import warnings

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pytensor.tensor.elemwise import Elemwise
from scipy import stats

import pymc_pgas as pgas
from pymc_pgas.distributions.jumps import NormalWithJumps
from pymc_pgas.distributions.returns import location_and_scale
from pymc_pgas.mcmc.plan import plan_for
from pymc_pgas.structure.density import scalars
from tests.compiler.compare import assert_read_exactly, rough_error

T = 80
rng = np.random.default_rng(1)
Y, PANEL = rng.standard_normal(T), rng.standard_normal((T, 3))
COUNTS, WHEN = rng.poisson(2, T), rng.integers(0, T, 200)


class Cube(type(ps.sin)):
    """An op with no compiled form."""

    nfunc_spec = None

    def __init__(self):
        vars(self).update(vars(ps.sin), name="cube")

    def impl(self, x):
        return x**3


def scale(x):
    return pt.exp(x / 2)


def positive(name, **kwargs):
    return pm.LogNormal(name, 0, 0.5, **kwargs)


def cholesky(n=3):
    return pm.LKJCholeskyCov("L", n=n, eta=2, sd_dist=pm.LogNormal.dist())[0]


def normal_logp(x):
    return pm.logp(pm.Normal.dist(0, scale(x)), Y)


LIKELIHOODS = {
    "precision": lambda x: pm.Normal("y", 0, tau=pt.exp(-x), observed=Y),
    "root": lambda x: pm.Normal("y", 0, pm.Deterministic("v", pt.sqrt(pt.exp(x))), observed=Y),
    "student_t": lambda x: pm.StudentT("y", nu=positive("nu"), lam=pt.exp(-2 * x), observed=Y),
    "laplace": lambda x: pm.Laplace("y", 0, scale(x), observed=Y),
    "skew": lambda x: pm.SkewNormal("y", alpha=pm.Normal("a"), sigma=scale(x), observed=Y),
    "poisson": lambda x: pm.Poisson("y", pt.exp(x), observed=COUNTS),
    "negative_binomial": lambda x: pm.NegativeBinomial(
        "y", pt.exp(x), positive("a"), observed=COUNTS
    ),
    "bernoulli": lambda x: pm.Bernoulli("y", logit_p=x, observed=Y > 0),
    "probit": lambda x: pm.Binomial("y", 9, pm.math.invprobit(x), observed=COUNTS),
    "gamma": lambda x: pm.Gamma("y", positive("a"), pt.exp(-x), observed=Y**2),
    "weibull": lambda x: pm.Weibull("y", positive("a"), scale(x), observed=np.abs(Y)),
    "ordered": lambda x: pm.OrderedLogistic("y", x, [-1.0, 1.0], observed=COUNTS % 3),
    "categorical": lambda x: pm.Categorical(
        "y", logit_p=x[:, None] * [0, 1, 2], observed=COUNTS % 3
    ),
    "mixture": lambda x: pm.NormalMixture(
        "y", pm.Dirichlet("w", [2, 2]), 0, scale(x)[:, None] * [1, 3], observed=Y
    ),
    "mixed_families": lambda x: pm.Mixture(
        "y", [0.7, 0.3], [pm.Normal.dist(0, scale(x)), pm.Laplace.dist(0, 2)], observed=Y
    ),
    "zero_inflated": lambda x: pm.ZeroInflatedPoisson(
        "y", pm.Beta("p", 2, 2), pt.exp(x), observed=COUNTS
    ),
    "censored": lambda x: pm.Censored(
        "y", pm.Normal.dist(0, scale(x)), -1, 1, observed=Y.clip(-1, 1)
    ),
    "censored_t": lambda x: pm.Censored(
        "y", pm.StudentT.dist(4, sigma=scale(x)), -1, 1, observed=Y.clip(-1, 1)
    ),
    "truncated": lambda x: pm.TruncatedNormal("y", 0, scale(x), lower=-5, upper=4, observed=Y),
    "custom_logp": lambda x: pm.CustomDist(
        "y", x, logp=lambda y, x: -x - pt.cosh(y * pt.exp(-x)), observed=Y
    ),
    "custom_dist": lambda x: pm.CustomDist(
        "y", x, dist=lambda x, size: pt.exp(pm.Normal.dist(x, 1, size=size)), observed=Y**2
    ),
    "potential": lambda x: pm.Potential("y", normal_logp(x)),
    "summed_potential": lambda x: pm.Potential("y", 0.5 * normal_logp(x).sum() - (x**2).sum()),
    "in_mean": lambda x: pm.Normal("y", pm.Normal("k") * pt.exp(x), scale(x), observed=Y),
    "regression": lambda x: pm.Normal("y", PANEL @ pm.Normal("b", shape=3), scale(x), observed=Y),
    "lagged_mean": lambda x: pm.Normal("y", pm.Normal("a") * Y[:-1], scale(x[1:]), observed=Y[1:]),
    "lagged_path": lambda x: pm.Normal("y", 0, scale(x[:-1]), observed=Y[1:]),
    "reversed": lambda x: pm.Normal("y", 0, scale(x[::-1]), observed=Y),
    "weekdays": lambda x: pm.Normal(
        "y", 0, scale(x) * positive("d", shape=5)[np.arange(T) % 5], observed=Y
    ),
    "realised": lambda x: (
        pm.Normal("y", 0, scale(x), observed=Y),
        pm.LogNormal("rv", x, positive("s"), observed=Y**2),
    ),
    "panel": lambda x: pm.Normal(
        "y", 0, positive("b", shape=3) * scale(x)[:, None], observed=PANEL
    ),
    "panel_by_row": lambda x: pm.Normal(
        "y", 0, positive("b", shape=(3, 1)) * scale(x), observed=PANEL.T
    ),
    "long_format": lambda x: pm.Normal("y", 0, scale(x[WHEN]), observed=PANEL.ravel()[:200]),
    "one_time": lambda x: (
        pm.Normal("y", 0, scale(x), observed=Y),
        pm.Potential("end", -(x[-1] ** 2)),
    ),
    "increments": lambda x: pm.Normal("y", pt.diff(x), 1, observed=Y[1:]),
    "leverage": lambda x: pgas.Returns(
        "y", x, nu=positive("nu"), rho=pm.Uniform("rho", -1, 1), observed=Y
    ),
    "jumps": lambda x: NormalWithJumps(
        "y", *location_and_scale(x, 0, pm.Uniform("rho", -1, 1)), 0.1, -1, positive("s"), observed=Y
    ),
    "correlated": lambda x: pm.MvNormal(
        "y", np.zeros(3), chol=scale(x)[:, None, None] * cholesky(), observed=PANEL
    ),
    "factor": lambda x: pm.MvNormal(
        "y",
        np.zeros(3),
        cov=pt.exp(x)[:, None, None] * np.ones((3, 3)) + pt.diag(positive("d", shape=3)),
        observed=PANEL,
    ),
    "multivariate_t": lambda x: pm.MvStudentT(
        "y", nu=5, mu=np.zeros(3), chol=scale(x)[:, None, None] * cholesky(), observed=PANEL
    ),
    "two_paths": lambda x: pm.Normal(
        "y", pgas.AR1("trend", 0, 0.9, positive("s"), shape=T), scale(x), observed=Y
    ),
    "one_path_each": lambda x: pm.Normal(
        "y",
        0,
        scale(x + pgas.AR1("h", 0, pm.Uniform("p", 0, 1, shape=3), positive("s"), shape=(3, T))),
        observed=PANEL.T,
    ),
    "latent_scales": lambda x: pm.Normal("y", 0, scale(x) * positive("each", shape=T), observed=Y),
    "python_op": lambda x: pm.Normal("y", Elemwise(Cube())(x), 1, observed=Y),
}

# A state goes into a function that takes one lane at a time, so these have no rough form.
BY_LANE = {"skew", "probit", "censored", "censored_t", "truncated", "custom_logp", "python_op"}

REFUSED = {
    "cumulative": lambda x: pm.Normal("y", pt.cumsum(pt.exp(x)), 1, observed=Y),
    "demeaned": lambda x: pm.Normal("y", 0, scale(x - x.mean()), observed=Y),
    "mirror": lambda x: pm.Normal("y", x[::-1], scale(x), observed=Y),
    "two_lags": lambda x: pm.Normal("y", x[2:] - x[:-2], 1, observed=Y[2:]),
    "anchored": lambda x: pm.Normal("y", x - x[0], 1, observed=Y),
    "smoothed": lambda x: pm.Normal("y", np.ones((T, T)) @ x, 1, observed=Y),
    "sorted": lambda x: pm.Normal("y", pt.sort(x), 1, observed=Y),
    "squared_sum": lambda x: pm.Potential("y", -(normal_logp(x).sum() ** 2)),
}


def declare(likelihood):
    with pm.Model() as model:
        phi, sigma = pgas.PhiSigma("theta", mean=(0.9, 0.3), sd=(0.1, 0.25), corr=-0.6)
        likelihood(pgas.AR1("x", pm.Normal("mu"), phi, sigma, shape=T))
    return model


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_likelihood_is_read_exactly(name):
    model = declare(LIKELIHOODS[name])
    plan = assert_read_exactly(model)
    assert not plan.reading.opaque
    assert bool(plan.spaces[0].program.slow_ops) == (name == "python_op")
    left = {rv.name for rv in model.free_RVs} - {*plan.paths, *plan.parameters}
    assert left == ({"each"} if name == "latent_scales" else set())
    if name in BY_LANE:
        with pytest.raises(NotImplementedError):
            rough_error(plan)
    # PyMC 5 wants its chances to sum to 1 within five digits, so a lattice fails its trial there.
    elif name != "categorical":
        assert rough_error(plan) < 0.01


@pytest.mark.parametrize("name", REFUSED)
def test_likelihood_that_ties_times_is_refused_by_name(name):
    with pytest.raises(pgas.UnsupportedModelError, match=r"'y' depends on (the path )?'x'"):
        pgas.steps(declare(REFUSED[name]))


PRIORS = {
    "beta": lambda: (2 * pm.Beta("b", 5, 1.5) - 1, pm.HalfNormal("s")),
    "truncated": lambda: (
        pm.TruncatedNormal("p", 0.5, 1, lower=-1, upper=1),
        pt.sqrt(pm.InverseGamma("v", 3, 1)),
    ),
    "shape_one": lambda: (pm.Uniform("p", -1, 1, shape=1), pm.Gamma("tau", 3, 1, shape=1) ** -0.5),
    "untransformed": lambda: (
        pm.Normal("p", 0, 0.2) / 3,
        pm.HalfNormal("s", 3, default_transform=None),
    ),
    "dependent": lambda: (p := pm.Beta("p", 3, 2), pm.Uniform("s", 0, 2 - p)),
    "hierarchical": lambda: (0.5, pm.HalfCauchy("s", positive("hyper"))),
    "bivariate": lambda: (
        pt.tanh((v := pm.MvNormal("v", [1, -1], [[1, 0.3], [0.3, 1]]))[0]),
        pt.exp(v[1]),
    ),
    "interpolated": lambda: (
        0.5,
        pm.Interpolated("s", np.linspace(0.1, 2, 9), np.linspace(2, 1, 9)),
    ),
    "flat": lambda: (0.5, pm.HalfFlat("s")),
}


@pytest.mark.parametrize("name", PRIORS)
def test_prior_is_read_exactly(name):
    with pm.Model("outer") as model:
        x = pgas.AR1("x", 0, *PRIORS[name](), shape=T)
        pm.Normal("y", 0, scale(x), observed=Y)
    plan = assert_read_exactly(model)
    assert {*plan.parameters, "outer::x"} == {rv.name for rv in model.free_RVs}


def first(**kwargs):
    return pm.Normal.dist(pm.Normal("m"), positive("d"), **kwargs)


PATHS = {
    "ar": lambda: pm.AR("x", pm.Uniform("p", -1, 1), positive("s"), init_dist=first(), shape=T),
    "ar_constant": lambda: pm.AR(
        "x",
        pm.Normal("r", shape=2),
        tau=positive("s"),
        constant=True,
        init_dist=first(),
        steps=T - 1,
    ),
    "ar_batch": lambda: pm.AR(
        "x",
        pm.Normal("r", shape=(3, 2)),
        positive("s", shape=3),
        constant=True,
        init_dist=first(),
        shape=(3, T),
    ),
    "walk": lambda: pm.GaussianRandomWalk(
        "x", pm.Normal("drift"), positive("s"), init_dist=first(), shape=T
    ),
    "walk_batch": lambda: pm.GaussianRandomWalk(
        "x", 0, positive("s", shape=3), init_dist=first(), shape=(3, T)
    ),
}


@pytest.mark.parametrize("name", PATHS)
def test_pymc_time_series_are_read_exactly(name):
    with pm.Model() as model:
        x = PATHS[name]()
        pm.Normal("y", 0, scale(x), observed=Y if x.ndim == 1 else PANEL.T)
    assert len(assert_read_exactly(model).spaces) == (1 if x.ndim == 1 else 3)


@pytest.mark.parametrize(
    "path",
    [
        lambda: pm.AR("x", 0.5, 1, init_dist=pm.Laplace.dist(0, 1), shape=T),
        lambda: pm.RandomWalk(
            "x", init_dist=pm.Normal.dist(), innovation_dist=pm.Logistic.dist(), shape=T
        ),
        lambda: pgas.AR1("x", 0, pm.Uniform("phi", -1, 1) ** (1 + np.arange(T) % 3), 1, shape=T),
    ],
)
def test_other_time_series_are_read_exactly(path):
    with pm.Model() as model:
        pm.Normal("y", 0, scale(path()), observed=Y)
    assert_read_exactly(model)


@pytest.mark.parametrize("gaps", ["few", "whole_rows", "many_patterns"])
def test_gaps_in_multivariate_rows_are_integrated_out(gaps):
    rng = np.random.default_rng(2)
    data = rng.standard_normal((T, 5))
    holes = {
        "few": (slice(20), 1),
        "whole_rows": slice(5),
        "many_patterns": rng.random((T, 5)) < 0.3,
    }
    data[holes[gaps]] = np.nan
    cov = 0.5 + np.eye(5)
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", pm.exceptions.ImputationWarning)
        x = pgas.AR1("x", 0, 0.0, 1, shape=T)
        pm.MvNormal("y", np.ones(5), cov=pt.exp(x)[:, None, None] * cov, observed=data)

    def logp(point):
        rows = zip(point["x"], data, ~np.isnan(data), strict=True)
        return stats.norm.logpdf(point["x"]).sum() + sum(
            stats.multivariate_normal.logpdf(y[seen] - 1, cov=np.exp(x) * cov[seen][:, seen])
            for x, y, seen in rows
            if seen.any()
        )

    assert assert_read_exactly(model, logp).missing == ["y_unobserved"]


def test_a_wrong_reading_is_caught(monkeypatch):
    monkeypatch.setitem(scalars._DIRECT, "Abs", "sqrt")
    with pytest.raises(pgas.UnsupportedModelError, match="differs from PyMC's own"):
        plan_for(declare(lambda x: pm.Normal("y", pt.abs(x + 9), 1, observed=Y)))

"""Models that are Gaussian given their volatilities, against an answer without MCMC.

That answer draws the volatilities and scales from their prior, and weighs each draw by the data's
dense normal density, with the coefficients integrated out.
"""

from functools import cache
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_pgas as pgas
from pymc_pgas.mcmc.gaussian import choice
from pymc_pgas.mcmc.gaussian.block import GaussianUpdate
from pymc_pgas.mcmc.gaussian.columns import Columns
from pymc_pgas.mcmc.gaussian.equations import ColumnUpdate
from pymc_pgas.mcmc.plan import plan_for
from pymc_pgas.structure.centring.reparameterisation import for_sampling
from pymc_pgas.structure.reading import products
from tests.analysis.fits import declaring
from tests.exact import grid
from tests.exact.kalman import kalman_smoother
from tests.exact.monte_carlo import assert_mean
from tests.posteriors.fitting import assert_smoothed, fit

pytestmark = pytest.mark.long

T, TRIES, RNG = 8, 50_000, np.random.default_rng(1)
X, PANEL = RNG.normal(size=(T, 10)), RNG.normal(size=(T, 2)) @ [[1.5, 1], [0, 1]]
Y = np.where(np.arange(T) == 3, np.nan, 2 * PANEL[:, 0])


def volatility(rows=1):
    return pt.exp(pgas.AR1("x", 0, 0.8, pm.Gamma("sigma", 6, 12), shape=(rows, T)) / 2)


def draw_volatility(rng, rows=1):
    sigma, x = rng.gamma(6, 1 / 12, TRIES), rng.standard_normal((TRIES, rows, T))
    x[..., 0] /= 0.6
    for t in range(1, T):
        x[..., t] += 0.8 * x[..., t - 1]
    return {"sigma": sigma, "x": sigma[:, None, None] * x}


class Regression:
    """`draw` gives the other variables, and then A, S and v: y = A S z + noise of variance v."""

    y, nu = Y, None

    def declare(self):
        mean = X @ pm.Normal("b", 0, pm.LogNormal("tau", -0.5, 0.6), shape=10)
        if self.nu:
            pm.StudentT("y", nu=self.nu, mu=mean, sigma=volatility()[0], observed=Y)
        else:
            pm.Normal("y", mean, volatility()[0], observed=Y)

    def draw(self, rng):
        values = draw_volatility(rng) | {"tau": rng.lognormal(-0.5, 0.6, TRIES)}
        mixing = self.nu / rng.chisquare(self.nu, (TRIES, T)) if self.nu else 1
        root = values["tau"][:, None, None] * np.eye(10)
        return values, Y, X, root, np.exp(values["x"][:, 0]) * mixing

    def standardised(self, draws):
        return draws["b"] / draws["tau"][:, None]


class NonCentred(Regression):
    def declare(self):
        coefficients = pm.LogNormal("tau", -0.5, 0.6) * pm.Normal("b", shape=10)
        pm.Normal("y", X @ coefficients, volatility()[0], observed=Y)

    def standardised(self, draws):
        return draws["b"]


class HeavyTails(Regression):
    nu = 3


class Drifting:
    def declare(self):
        drift, first = pm.LogNormal("drift", -1, 0.7, shape=2), pm.Normal.dist(0, 1)
        b = pm.GaussianRandomWalk("b", 0, drift, init_dist=first, shape=(2, T))
        pm.Normal("y", (X[:, :2] * b.T).sum(axis=1), volatility()[0], observed=Y)

    def draw(self, rng):
        values = draw_volatility(rng) | {"drift": rng.lognormal(-1, 0.7, (TRIES, 2))}
        steps = np.where(np.arange(T) > 0, values["drift"][..., None], 1).reshape(TRIES, 1, -1)
        design = np.hstack([np.diag(X[:, 0]), np.diag(X[:, 1])])
        return values, Y, design, np.kron(np.eye(2), np.tri(T)) * steps, np.exp(values["x"][:, 0])

    def standardised(self, draws):
        steps = np.diff(draws["b"]) / draws["drift"][..., None]
        return np.concatenate([draws["b"][..., :1], steps], axis=-1).reshape(len(steps), -1)


class Triangular:
    """Two equations, where the second takes a times the first one's error."""

    def declare(self):
        errors = PANEL - X[:, :5] @ pm.Normal("b", 0, 0.5, shape=(2, 5)).T
        lower = pt.eye(2)[1, 0].set(pm.Normal("a", -1, 0.5))
        pm.Potential("y", pm.logp(pm.Normal.dist(0, volatility(2).T), errors @ lower.T))

    def draw(self, rng):
        values = draw_volatility(rng, 2) | {"a": rng.normal(-1, 0.5, TRIES)}
        lower = np.eye(2 * T) + values["a"][:, None, None] * np.eye(2 * T, k=-T)
        design, noise = lower @ np.kron(np.eye(2), X[:, :5]), np.exp(values["x"]).reshape(TRIES, -1)
        return values, lower @ PANEL.T.ravel(), design, 0.5 * np.eye(10), noise

    def standardised(self, draws):
        return draws["b"].reshape(-1, 10) / 0.5


class Trend:
    """A sum of steps that have a volatility of their own, as the noise has."""

    def declare(self):
        scales = volatility(2)
        pm.Normal("y", pt.cumsum(scales[1] * pm.Normal("b", shape=T)), scales[0], observed=Y)

    def draw(self, rng):
        values = draw_volatility(rng, 2)
        return (
            values,
            Y,
            np.tri(T),
            np.eye(T) * np.exp(values["x"][:, 1:] / 2),
            np.exp(values["x"][:, 0]),
        )

    def standardised(self, draws):
        return draws["b"]


class SmoothTrend:
    """The sum of a random walk."""

    def declare(self):
        drift, first = pm.LogNormal("drift", -1, 0.7), pm.Normal.dist(0, 1)
        slope = pm.GaussianRandomWalk("b", 0, drift, init_dist=first, shape=T)
        pm.Normal("y", slope.cumsum(), volatility()[0], observed=Y)

    def draw(self, rng):
        values = draw_volatility(rng) | {"drift": rng.lognormal(-1, 0.7, TRIES)}
        steps = np.where(np.arange(T) > 0, values["drift"][:, None, None], 1)
        return values, Y, np.tri(T), np.tri(T) * steps, np.exp(values["x"][:, 0])

    def standardised(self, draws):
        return np.column_stack([draws["b"][:, 0], np.diff(draws["b"]) / draws["drift"][:, None]])


KINDS = Regression, NonCentred, HeavyTails, Drifting, Triangular, Trend, SmoothTrend
CASES = {kind.__name__: kind() for kind in KINDS}


@pytest.fixture(autouse=True)
def eight_days_make_a_block(monkeypatch):
    monkeypatch.setattr(choice, "LEAST_ENTRIES", T)


@pytest.fixture
def long_products(request, monkeypatch):
    """Products are read as those of large models are."""
    monkeypatch.setattr(products, "LONGEST", 4)
    monkeypatch.setattr(products, "WIDEST", 4)
    if request.param == "by columns":
        monkeypatch.setattr(choice, "MOST_SUMMED", 0)
    return request.param


@cache
def exact_answer(name):
    """The other variables' names; the means of them, of z and of z²; and those means' errors."""
    values, y, design, root, noise = CASES[name].draw(np.random.default_rng(2))
    seen = ~np.isnan(np.atleast_2d(y)[0])
    y, loads, noise = y[..., seen], (design @ root)[:, seen], noise[:, seen]
    covariance = loads @ loads.swapaxes(1, 2) + noise[..., None] * np.eye(seen.sum())
    inverse = np.linalg.inv(covariance)
    solved = np.einsum("nij,nj->ni", inverse, np.broadcast_to(y, noise.shape))
    log_weights = -0.5 * (np.linalg.slogdet(covariance)[1] + (y * solved).sum(axis=1))
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    z = np.einsum("nij,ni->nj", loads, solved)
    squares = z**2 + 1 - np.einsum("nij,nij->nj", loads, inverse @ loads)
    found = np.column_stack([*(each.reshape(TRIES, -1) for each in values.values()), z, squares])
    mean = weights @ found
    return list(values), mean, np.sqrt(weights**2 @ (found - mean) ** 2)


def assert_exact(name, **options):
    with declaring() as model:
        CASES[name].declare()
    form = for_sampling(model)[0]
    assert "b" in form.declared_names(plan_for(form.model).blocks[0].names)
    # By columns, each draw is several rounds of the updates.
    count = 3_000 if choice.MOST_SUMMED else 1_200
    draws, (names, mean, error) = fit(model, count, tune=300, **options), exact_answer(name)
    z = CASES[name].standardised(draws)
    others = [draws[each].reshape(len(z), -1) for each in names]
    assert_mean(np.column_stack([*others, z, z**2]), mean, error, name)
    return plan_for(form.model)


@pytest.mark.parametrize("name", [name for name in CASES if name != "NonCentred"])
def test_the_posterior_is_exact(name):
    assert_exact(name)


@pytest.mark.parametrize(
    ("name", "long_products"),
    [("NonCentred", "whole"), *product(["HeavyTails", "Triangular"], ["whole", "by columns"])],
    indirect=["long_products"],
)
def test_it_is_exact_for_long_products(name, long_products):
    plan = assert_exact(name)
    assert plan.blocks[0].products
    assert bool(plan.gaussian.columns) == (long_products == "by columns")


@pytest.mark.parametrize("long_products", ["by columns"], indirect=True)
def test_leaving_the_later_equations_out_would_be_caught(monkeypatch, long_products):
    """The error that Carriero, Chan, Clark and Marcellino (2022) correct."""
    slopes = Columns.slopes

    def own_equation_only(columns, cells):
        daily, prior = slopes(columns, cells)
        daily[0] *= daily[1] == 0
        return daily, prior

    monkeypatch.setattr(Columns, "slopes", own_equation_only)
    monkeypatch.setattr(ColumnUpdate, "_directions", lambda *_: np.eye(2))
    with pytest.raises(AssertionError, match="Triangular: z ="):
        assert_exact("Triangular")


def test_drawing_the_block_before_its_scales_move_would_be_caught(monkeypatch):
    """The error of order that Del Negro and Primiceri (2015) correct."""
    step = GaussianUpdate.step

    def block_first(update, values, *arguments, **options):
        step(update, values, *arguments, **options)
        drawn = values[update.marginal.layout.entries]
        acceptance = step(update, values, *arguments, **options)
        values[update.marginal.layout.entries] = drawn
        return acceptance

    monkeypatch.setattr(GaussianUpdate, "step", block_first)
    with pytest.raises(AssertionError, match="Regression: z ="):
        assert_exact("Regression")


def test_a_trend_matches_kalman_when_its_volatility_is_fixed():
    y = np.random.default_rng(3).normal(size=60).cumsum()
    with declaring() as model:
        pgas.AR1("unrelated", 0, 0.5, 1, shape=5)
        trend = pm.Flat("trend", shape=60)
        pm.Potential("first", pm.logp(pm.Normal.dist(0, 2), trend[0]))
        pm.Potential("steps", pm.logp(pm.Normal.dist(0, 0.5), pt.diff(trend)))
        pm.Normal("y", trend, 1.5, observed=y)
    exact = kalman_smoother(grid.random_walk(0.5, 0, 2, 0.0), y, 1.5)
    assert_smoothed(fit(model, 2_000, tune=0)["trend"], exact)

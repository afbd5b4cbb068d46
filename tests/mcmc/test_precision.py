"""A block's mean and precision are those of PyMC's own gradient, however it is written."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile import Mode

import pymc_pgas as pgas
from pymc_pgas.analysis.evidence.weights import parameters
from pymc_pgas.mcmc.gaussian.filter_steps import no_filter
from pymc_pgas.mcmc.gaussian.kernels import collapsed, hamiltonian
from pymc_pgas.mcmc.gaussian.layout import Layout
from pymc_pgas.mcmc.gaussian.marginal import Scales
from pymc_pgas.mcmc.plan import plan_for
from pymc_pgas.numerics.random import new_stream
from tests.analysis.fits import assert_independent_mean, assert_moments, declaring

T, RNG = 40, np.random.default_rng(1)
X, Y, PANEL = RNG.normal(size=(T, 12)), RNG.normal(size=T), RNG.normal(size=(T, 3))
GAPPY = np.where(np.arange(T) % 7 == 0, np.nan, Y)
PENALTY = np.eye(12) + 0.3 * np.eye(12, k=1) + 0.3 * np.eye(12, k=-1)


def path(name="x", shape=T):
    return pgas.AR1(name, 0, 0.9, pm.HalfNormal(f"sigma_{name}"), shape=shape)


def vol(name="x"):
    return pt.exp(path(name) / 2)


def walk(name, shape):
    drift = pm.HalfNormal(f"drift_{name}", shape=shape[:-1] or None)
    return pm.GaussianRandomWalk(name, 0, drift, init_dist=pm.Normal.dist(0, 2), shape=shape)


def regression():
    pm.Normal("y", pm.Normal("c") + X @ pm.Normal("b", 1, 2, shape=12), vol(), observed=GAPPY)


def with_leverage():
    mean = X @ pm.Normal("b", shape=12)
    pgas.Returns("y", path(), mean=mean, rho=pm.Uniform("rho", -1, 1), observed=Y)


def non_centred():
    b = pm.HalfNormal("tau") * pm.Normal("b", shape=12)
    pm.Normal("y", (X * b).sum(axis=1), tau=pt.exp(-path()), observed=Y)


def by_potentials():
    b = pm.Flat("b", shape=12)
    pm.Potential("prior", -0.5 * b @ PENALTY @ b + b.sum())
    pm.Potential("y", (-(x := path()) / 2 - 0.5 * (Y - X @ b) ** 2 * pt.exp(-x)).sum())


def group_effects():
    pm.Normal("y", pm.Normal("b", shape=10)[np.arange(T) % 10], vol(), observed=Y)


def triangular():
    lower = pt.eye(3)[np.tril_indices(3, -1)].set(pm.Normal("a", shape=3))
    errors = (PANEL - X[:, :4] @ pm.Normal("b", shape=(4, 3))) @ lower.T
    pm.Potential("y", pm.logp(pm.Normal.dist(0, pt.exp(path(shape=(3, T)).T / 2)), errors))


def common_volatility():
    cov = pt.exp(path())[:, None, None] * (0.5 + 0.5 * np.eye(3))
    pm.MvNormal("y", X[:, :4] @ pm.Normal("b", shape=(4, 3)), cov, observed=PANEL)


def trend():
    b = pm.Flat("b", shape=T)
    pm.Potential("slope", pm.logp(pm.Normal.dist(0, vol("g")[2:]), pt.diff(b, n=2)))
    pm.Normal("y", b, vol(), observed=Y)


def drifting():
    pm.Normal("y", (X[:, :3] * walk("b", (3, T)).T).sum(axis=1), vol(), observed=Y)


def trend_and_cycle():
    cycle = pgas.AR1("c", 0, pm.Beta("phi", 2, 2), 0.5, shape=T)
    pm.Normal("y", walk("b", (T,)) + cycle, vol(), observed=Y)


def correlated_drifts():
    first = pm.MvNormal.dist(np.zeros(2), np.eye(2))
    cov = pm.HalfNormal("drift") * np.array([[1, 0.5], [0.5, 2]])
    b = pm.MvGaussianRandomWalk("b", mu=np.zeros(2), cov=cov, init_dist=first, shape=(T, 2))
    pm.Normal("y", (X[:, :2] * b).sum(axis=1), vol(), observed=Y)


def by_lags():
    b, lags = pm.Normal("b", shape=(2, 23, 3)), RNG.normal(size=(2, T, 23))
    mean = pm.Normal("c", shape=3) + lags[0] @ b[0] + (b[1].T @ lags[1].T).T
    pm.Normal("y", mean, pt.exp(path(shape=(3, T)).T / 2), observed=PANEL)


# The blocks that each must have, and the most diagonals in the first one's factor.
FORMS = {
    regression: (["bc"], 13),
    with_leverage: (["b"], 12),
    non_centred: (["b"], 12),
    by_potentials: (["b"], 12),
    group_effects: (["b"], 1),
    triangular: (["b", "a"], 12),
    common_volatility: (["b"], 12),
    trend: (["b"], 3),
    drifting: (["b"], 5),
    trend_and_cycle: (["bc"], 4),
    correlated_drifts: (["b"], 4),
    by_lags: (["bc"], 47),
}


def declare(form):
    with declaring() as model:
        form()
    return model


@pytest.mark.parametrize("form", FORMS)
def test_a_block_has_the_mean_and_precision_of_pymcs_density(form):
    model, (names, width) = declare(form), FORMS[form]
    plan = plan_for(model)
    reading = plan.reading
    assert ["".join(sorted(block.names)) for block in plan.blocks] == names
    first = Layout(plan.blocks[0].written_out()).first
    assert (np.arange(len(first)) - first).max() < width
    assert {*plan.paths, *plan.parameters, *plan.missing} == set(reading.variables)

    scored = [v for v in model.basic_RVs + model.potentials if v.name not in plan.missing]
    slopes = pt.grad(model.logp(scored), model.value_vars, disconnected_inputs="ignore")
    function = model.compile_fn(
        slopes, inputs=model.value_vars, mode=Mode("py", None), on_unused_input="ignore"
    )

    def gradient(values):
        return np.concatenate(function(reading.unflatten(values, reading.variables)), axis=None)

    rng = np.random.default_rng(2)
    values = reading.flatten(reading.near_the_start(rng, 0.3))
    for block in plan.blocks:
        density, motion, _ = plan.gaussian.marginal(block, plan.gaussian.scales[block]).arrays()
        hamiltonian.measure(density := unfiltered(density), motion, values)
        entries, mean = density.entries, values.copy()
        mean[entries] += density.vectors[collapsed.SHIFT, : len(entries)]
        np.testing.assert_allclose(gradient(mean)[entries], 0, atol=1e-8)
        moved, step = mean.copy(), rng.standard_normal(len(entries))
        moved[entries] += step
        np.testing.assert_allclose(-gradient(moved)[entries], precision(density.envelope) @ step)


def unfiltered(density):
    return density._replace(kalman=no_filter(), filtered=np.zeros(1, int))


def precision(envelope):
    factor = np.zeros((len(envelope.first),) * 2)
    for i, (first, base) in enumerate(zip(envelope.first, envelope.base, strict=True)):
        factor[i, first : i + 1] = envelope.factor[base + first : base + i + 1]
    lower = np.tril(factor, -1) + np.eye(len(factor))
    return lower * np.diag(factor) @ lower.T


def drifting_impact():
    errors = (PANEL[:, :2] - X[:, :6] @ pm.Normal("b", shape=(6, 2))).T
    shocks = pt.stack([errors[0], errors[1] + walk("a", (T,)) * errors[0]])
    pm.Potential("y", pm.logp(pm.Normal.dist(0, pt.exp(path(shape=(2, T)) / 2)), shocks))


@pytest.mark.parametrize(
    "form",
    [
        *(non_centred, trend, drifting, trend_and_cycle, correlated_drifts),
        *(triangular, drifting_impact, by_lags),
    ],
)
def test_the_force_is_the_slope_of_the_density_with_the_block_integrated_out(form):
    plan, rng = plan_for(declare(form)), np.random.default_rng(3)
    block = next(block for block in plan.blocks if "b" in block.names)
    series = [each for each in plan.series if each.name not in block.names]
    scales = Scales(parameters(plan, block), series)
    density, motion, _ = plan.gaussian.marginal(block, scales).arrays()
    motion.paths.sites[:] = rng.random(motion.paths.sites.shape)
    motion.theta.skew[:] = rng.standard_normal(len(scales.coordinates))
    values = plan.reading.flatten(plan.reading.near_the_start(rng, 0.3))
    step = np.zeros(len(values))
    step[scales.entries] = 1e-5 * rng.standard_normal(len(scales.entries))

    def visit(point):
        height = hamiltonian.measure(density, motion, point)
        return height, *motion.vectors[[hamiltonian.POSITION, hamiltonian.FORCE]]

    (low, start, _), (_, middle, force), (high, end, _) = (
        visit(values + k * step) for k in (-1, 0, 1)
    )
    np.testing.assert_allclose(high - low, (force - middle) @ (end - start), rtol=1e-4)


def many_drifting():
    """Two observations a day, with gaps; walks, stationary paths and fixed coefficients."""
    c = pgas.AR1("c", 0.3, 0.7, pm.HalfNormal("step"), shape=T)
    mean = (X[:, :9] * walk("b", (9, T)).T).sum(axis=1) + X[:, 9:] @ pm.Normal("d", shape=3)
    pm.Normal("y", mean + c, vol(), observed=GAPPY)
    pm.Normal("z", 0.5 * mean, pm.HalfNormal("noise"), observed=PANEL[:, 0])


def test_the_kalman_filter_gives_what_the_precisions_factorisation_does():
    plan, rng = plan_for(declare(many_drifting)), np.random.default_rng(3)
    block, scales = max(plan.gaussian.scales.items(), key=lambda pair: len(pair[0].entries))
    assert sorted(block.names) == ["b", "c", "d"]
    values = plan.reading.flatten(plan.reading.near_the_start(rng, 0.3))
    density, motion, _ = plan.gaussian.marginal(block, scales).arrays()
    found, forces = [], []
    for each in density, unfiltered(density):
        height, size = hamiltonian.measure(each, motion, values), len(each.entries)
        mean = values[each.entries] + each.vectors[collapsed.SHIFT, :size]
        found.append([height, *mean])
        forces.append(motion.vectors[hamiltonian.FORCE].copy())
    assert density.filtered[0]
    np.testing.assert_allclose(*found, atol=1e-8)
    # The force only steers, and loses digits where the filter is undone back to a wide prior.
    np.testing.assert_allclose(*forces, atol=1e-5)

    root, stream, draws = np.linalg.cholesky(precision(each.envelope)), new_stream(rng), []
    for _ in range(2000):
        hamiltonian.move_and_draw(
            density, motion, point := values.copy(), stream, np.zeros((0, 2)), 0.0
        )
        draws.append((point[density.entries] - mean) @ root)
    assert_moments(np.array(draws), 0, 1)
    assert_independent_mean(np.array(draws) * np.roll(draws, 1, axis=1), 0)


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda b: pm.Laplace("y", X @ b, vol(), observed=Y),
        lambda b: pm.Normal("y", 0, pt.exp(X @ b) * vol(), observed=Y),
        lambda b: pm.Normal("y", X @ b**2, vol(), observed=Y),
        lambda b: pm.Normal("y", pt.maximum(X @ b, 0), vol(), observed=Y),
        lambda b: pm.Censored("y", pm.Normal.dist(X @ b, vol()), -1, 1, observed=Y.clip(-1, 1)),
        lambda b: pm.Potential("y", pt.log1p((Y - X @ b) ** 2 / vol())),
    ],
)
def test_what_is_not_gaussian_is_no_block(likelihood):
    assert plan_for(declare(lambda: likelihood(pm.Normal("b", shape=12)))).blocks == []


def test_an_improper_block_is_named():
    twice = np.column_stack([X, X[:, 0]])
    model = declare(lambda: pm.Normal("y", twice @ pm.Flat("b", shape=13), vol(), observed=Y))
    with pytest.raises(ValueError, match="'b' is improper or singular"):
        pm.sample(20, tune=20, chains=1, model=model, progressbar=False, random_seed=1)

"""A factor model's densities, against dense normals and PyMC's own."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_pgas as pgas
from benchmarks.cases import stocks
from pymc_pgas.mcmc.factor import heywood
from pymc_pgas.mcmc.factor.equations import EquationTable
from pymc_pgas.mcmc.factor.heywood import HeywoodUpdate
from pymc_pgas.mcmc.gaussian.kernels import hamiltonian
from pymc_pgas.mcmc.metropolis.conditional import ConditionalDensity
from pymc_pgas.mcmc.plan import plan_for
from tests.mcmc.parts import factor_rule

# More paths than lanes, and days that fill no whole number of them.
RETURNS = stocks(9, 43)
RETURNS[:11, 2] = RETURNS[20, :5] = np.nan


@pytest.fixture(scope="module")
def plan():
    return plan_for(pgas.fsv_model(RETURNS, factors=2, identify=False))


@pytest.fixture
def values(plan):
    return plan.reading.flatten(plan.reading.near_the_start(np.random.default_rng(0), 0.5))


def loadings_of(plan):
    return factor_rule(plan)._factors(plan.reading.entries(plan.parameters)).loadings


def measurer(plan, values):
    """A function of the point that gives the density, the position and the force."""
    marginal = factor_rule(plan).marginal(plan.reading.entries(plan.parameters))
    density, motion, _ = marginal.arrays()
    table = EquationTable(plan.factor_block, factor_rule(plan).links, values)
    table.read(values, None)
    sites = motion.paths.sites.reshape(2, len(motion.paths.starts), -1)[..., : len(RETURNS)]
    sites[:] = np.random.default_rng(1).random(sites.shape)

    def measure(point, equations=True):
        height = hamiltonian.measure(
            density, motion._replace(memoryless=table.equations) if equations else motion, point
        )
        return height, *motion.vectors[[hamiltonian.POSITION, hamiltonian.FORCE]]

    return measure, marginal.scales.entries


def dense(plan, values):
    point, total = plan.reading.unflatten(values, ["x", "factor_x", "loadings"]), 0.0
    for y, x, g in zip(RETURNS, point["x"].T, point["factor_x"].T, strict=True):
        seen, loadings = ~np.isnan(y), point["loadings"]
        covariance = loadings * np.exp(g) @ loadings.T + np.diag(np.exp(x))
        total += stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(y[seen])
    return total


# An asset may be a factor to within rounding, and then no other equation may be lost beside it.
@pytest.mark.parametrize(("depth", "tolerance"), [(0, 1e-9), (60, 0.05)])
def test_the_equations_density_is_that_of_a_dense_normal(plan, values, depth, tolerance):
    (measure, entries), moved = measurer(plan, values), values.copy()
    moved[entries] += 0.3 * np.random.default_rng(2).standard_normal(len(entries))
    moved[plan.reading.entries(["x"])[:43]] -= depth
    gaps = [measure(x)[0] - measure(x, False)[0] - dense(plan, x) for x in (values, moved)]
    assert abs(gaps[0] - gaps[1]) < tolerance


def test_a_row_of_loadings_has_that_density_with_the_factors_integrated_out(plan, values):
    (rows := HeywoodUpdate(None, loadings_of(plan))).start(values, None)
    (table := EquationTable(plan.factor_block, factor_rule(plan).links, values)).read(values, None)
    work, gaps = np.append(values, np.zeros(8)), []
    for k, precisions in heywood._without(table.equations, work, rows._entries):
        for factor in 1.0, -1.7:
            work[rows._entries[k]] *= factor
            table.equations.loadings[0, k] *= factor
            height = rows._height(work, table.equations, k, precisions) - rows.loadings.prior(work)
            gaps.append(height - dense(plan, work[:-8]))
    np.testing.assert_allclose(gaps[::2], gaps[1::2], rtol=0, atol=1e-8)


def test_the_force_is_the_slope_of_that_density(plan, values):
    (measure, entries), step = measurer(plan, values), np.zeros(len(values))
    step[entries] = 1e-6 * np.random.default_rng(3).standard_normal(len(entries))
    (low, start, _), (_, middle, force), (high, end, _) = (
        measure(values + k * step) for k in (-1, 0, 1)
    )
    np.testing.assert_allclose(high - low, (force - middle) @ (end - start), rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"shrinkage": True, "errors": "t"}, {"priors": {"loadings": pm.Laplace.dist(0, 1)}}],
)
def test_a_columns_scale_has_pymcs_density_times_its_jacobian(options):
    plan, rng = (
        plan_for(pgas.fsv_model(stocks(6, 120), factors=2, **options)),
        np.random.default_rng(4),
    )
    reading = plan.reading
    values = reading.flatten(reading.near_the_start(rng, 0.5))
    for column, scaling in enumerate(loadings_of(plan).scalings):
        assert reading.owners(scaling.coordinates[1:]) == ["factor_phi_raw", "factor_sigma"]
        work, expected = np.append(values, 0.0), []
        thetas = work[scaling.coordinates] + rng.normal(0, 0.3, (4, 3))
        for c, *theta in thetas:
            moved = values.copy()
            moved[scaling.coordinates[1:]] = theta
            scaling.apply(moved, c)
            terms = np.concatenate(list(reading.log_densities(moved).values()))
            # One loading is held as its log, and the second column has a zero as well.
            expected.append(terms.sum() + c * (5 - column - 120))
        gaps = ConditionalDensity(scaling.program)(work, thetas) - expected
        assert np.ptp(gaps) < 1e-8

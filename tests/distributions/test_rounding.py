"""The density of a rounded return is its mean over the tick, and its draws have that density."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.shape_utils import change_dist_size
from scipy import stats

import pymc_pgas as pgas
from pymc_pgas.distributions import rounding
from pymc_pgas.structure.observations import value_of
from tests.exact.rounded import log_mean_density

VALUES = np.array([0, 0.2, -0.5, 0.51, 1, -3, 12])[:, None]
SCALES = np.geomspace(0.02, 1e3, 40)


@pytest.mark.parametrize("nu", [None, 2.1, 5.0, 60.0])
def test_the_density_is_a_difference_of_distribution_functions(nu):
    rv = (
        rounding.RoundedNormal.dist(0.1, SCALES, 1.0)
        if nu is None
        else rounding.RoundedStudentT.dist(nu, 0.1, SCALES, 1.0)
    )
    found = value_of(pm.logp(rv, VALUES + 0.1))
    exact = log_mean_density(VALUES, SCALES, 1.0, nu)
    np.testing.assert_allclose(found, exact, rtol=0, atol=2e-4)


@pytest.mark.parametrize("nu", [None, 4.0])
def test_the_density_is_bounded_and_tends_to_the_exact_one(nu):
    with pm.Model():
        x = pt.as_tensor([-600.0, -40, 0, 60, 600])
        coarse, fine = (pgas.Returns(str(t), x, nu=nu, tick=t) for t in (0.5, 1e-7))
    np.testing.assert_allclose(value_of(pm.logp(coarse, 0.0))[:2], np.log(2), atol=2e-3)
    exact = value_of(pm.logp(rounding.unrounded(fine)[0], 0.7))
    np.testing.assert_allclose(value_of(pm.logp(fine, 0.7))[2:], exact[2:], atol=1e-8)


@pytest.mark.parametrize(
    "rv",
    [
        rounding.RoundedNormal.dist(0.3, 0.5, 2.0),
        rounding.RoundedStudentT.dist(5, 0.3, 0.5, 2.0),
        rounding.RoundedWithJumps.dist(0.3, 0.5, 0.2, -2.0, 1.5, 2.0),
    ],
    ids=["normal", "t", "jumps"],
)
@pytest.mark.parametrize("mode", ["FAST_COMPILE", pytest.param("NUMBA", marks=pytest.mark.long)])
def test_draws_follow_the_density(rv, mode):
    points = np.linspace(-40, 40, 16_001)
    below = np.exp(value_of(pm.logp(rv, points))).cumsum() * 0.005
    assert below[-1] == pytest.approx(1, abs=1e-4)
    draws = pm.draw(change_dist_size(rv, 20_000), random_seed=1, mode=mode)
    assert stats.kstest(draws, lambda y: np.interp(y, points + 0.0025, below)).pvalue > 0.001


@pytest.mark.parametrize("tick", [0, -1, np.nan, [0.1, np.inf]])
def test_a_tick_is_positive(tick):
    with pm.Model(), pytest.raises(ValueError, match="tick of 'y' must be a positive number"):
        pgas.Returns("y", pt.zeros(2), tick=tick)

import numpy as np
import pymc as pm
import pytest
from pymc.distributions.shape_utils import change_dist_size
from scipy import stats

import pymc_pgas as pgas
from pymc_pgas.distributions.phi_sigma import AtanhLog, PhiSigmaPair
from tests.distributions.evaluate import PYTHON, deterministic, evaluate, logp_of, value_of

PRIOR = {"mean": (0.9, 0.3), "sd": (0.1, 0.25), "corr": -0.6}
UNCUT = stats.multivariate_normal([0.9, 0.3], [[0.01, -0.015], [-0.015, 0.0625]])


@pytest.fixture(scope="module")
def grid():
    """The midpoints of a fine grid over the support, and the area of a cell."""
    phi, sigma = np.arange(0.0005, 1, 0.001), np.arange(0.001, 2.5, 0.002)
    return np.stack(np.meshgrid(phi, sigma), axis=-1).reshape(-1, 2), 0.001 * 0.002


def test_logp_is_the_normal_cut_and_normalised(grid):
    points, area = grid
    inside = points[::997]
    logp = value_of(pm.logp(PhiSigmaPair.dist(**PRIOR), inside))
    mass = UNCUT.pdf(points).sum() * area
    np.testing.assert_allclose(logp, UNCUT.logpdf(inside) - np.log(mass), atol=1e-5)
    outside = np.array([[1.0, 0.3], [-1.1, 0.3], [0.9, 0.0], [0.9, -0.1]])
    assert np.all(value_of(pm.logp(PhiSigmaPair.dist(**PRIOR), outside)) == -np.inf)


@pytest.mark.parametrize("mode", [PYTHON, "NUMBA"], ids=["numpy", "numba"])
def test_draws_have_the_moments_of_the_density(grid, mode):
    points, _ = grid
    draws = pm.draw(change_dist_size(PhiSigmaPair.dist(**PRIOR), 20_000), random_seed=1, mode=mode)
    assert np.all((np.abs(draws[:, 0]) < 1) & (draws[:, 1] > 0))
    for powers in [(1, 0), (0, 1), (2, 0), (0, 2), (1, 1)]:
        exact = np.average(np.prod(points**powers, axis=1), weights=UNCUT.pdf(points))
        terms = np.prod(draws**powers, axis=1)
        assert abs(terms.mean() - exact) < 4 * stats.sem(terms)


def test_the_jacobian_is_that_of_the_transform():
    with pm.Model() as model:
        pgas.PhiSigma("theta", **PRIOR)
    point = {"theta_atanhlog__": [1.2, -1.0]}
    pair = [np.tanh(1.2), np.exp(-1.0)]
    assert [deterministic(model, name, **point) for name in ("phi", "sigma")] == pytest.approx(pair)
    jacobian = evaluate(model, model.logp(), **point) - logp_of(model, "theta", **point)
    assert jacobian == pytest.approx(np.log((1 - pair[0] ** 2) * pair[1]))
    np.testing.assert_allclose(value_of(AtanhLog().forward(np.array(pair))), [1.2, -1.0])


@pytest.mark.parametrize("mean, start", [((0.9, 0.3), (0.9, 0.3)), ((1.0, -0.1), (0.99, 0.025))])
def test_the_start_is_inside_the_support(mean, start):
    pair = PhiSigmaPair.dist(mean, (0.1, 0.25), 0)
    np.testing.assert_allclose(value_of(pm.distributions.distribution.support_point(pair)), start)


def test_names_in_a_nested_model():
    with pm.Model() as model, pm.Model("index"):
        pgas.PhiSigma("pair", **PRIOR, names=("a", "b"))
    assert list(model.named_vars) == ["index::pair", "index::a", "index::b"]


@pytest.mark.parametrize("copy", [False, True])
def test_do_fixes_phi_in_the_path(copy):
    with pm.Model() as model:
        pgas.AR1("x", 0, *pgas.PhiSigma("theta", **PRIOR), shape=3)
    fixed = pm.do(model.copy() if copy else model, {"phi": 0.0})
    logp = logp_of(fixed, "x", theta_atanhlog__=[2.0, np.log(0.5)], x=[1, 2, 3])
    assert logp == pytest.approx(stats.norm(0, 0.5).logpdf([1, 2, 3]).sum())


def test_the_pair_takes_a_start_value():
    with pm.Model() as model:
        pgas.PhiSigma("theta", **PRIOR)
    start = pm.initial_point.make_initial_point_fn(
        model=model, overrides={"theta": [0.5, 2.0]}, return_transformed=False
    )
    np.testing.assert_allclose(start(1)["theta"], [0.5, 2.0])


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"corr": 1}, r"abs\(corr\) < 1"),
        ({"corr": -1.2}, r"abs\(corr\) < 1"),
        ({"corr": np.nan}, "corr must be one finite number"),
        ({"sd": (0.1, 0)}, "sd to be positive"),
        ({"mean": 0.9}, "mean must be two finite numbers"),
        ({"mean": (9, 0.3)}, "almost no mass"),
        ({"names": ("phi", "phi")}, "two names that differ"),
    ],
)
def test_bad_arguments_are_refused_and_leave_the_model_alone(arguments, message):
    with pm.Model() as model, pytest.raises(ValueError, match=message):
        pgas.PhiSigma("theta", **{**PRIOR, **arguments})
    assert not model.named_vars

import numpy as np
import pymc as pm
import pytest
from pymc.distributions.shape_utils import change_dist_size
from scipy import stats

import pymc_pgas as pgas
from tests.distributions.evaluate import PYTHON, logp_of, value_of
from tests.exact.monte_carlo import assert_standard_normal


def covariance(phi, sigma, length):
    lags = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    return sigma**2 / (1 - phi**2) * phi**lags


def dense_logp(path, mu, phi, sigma):
    length = len(path)
    return stats.multivariate_normal(np.full(length, mu), covariance(phi, sigma, length)).logpdf(
        path
    )


@pytest.mark.parametrize("length", [1, 2, 30])
@pytest.mark.parametrize(
    "mu, phi, sigma", [(0.3, 0.9, 0.5), (-9, -0.7, 2), (0, 0, 1), (1, 0.999, 0.1)]
)
def test_logp_is_that_of_a_dense_normal(length, mu, phi, sigma):
    path = np.random.default_rng(length).normal(mu, 1, length)
    logp = value_of(pm.logp(pgas.AR1.dist(mu, phi, sigma, shape=length), path))
    assert logp == pytest.approx(dense_logp(path, mu, phi, sigma), rel=1e-10)


@pytest.mark.parametrize("column", [False, True])
def test_each_path_of_a_batch_has_its_own_parameters(column):
    mu, phi = np.array([0.0, 1.0, -2.0]), np.array([0.5, 0.9, -0.3])
    paths = np.random.default_rng(1).normal(size=(3, 3))
    given = mu[:, None] if column else mu
    logp = value_of(pm.logp(pgas.AR1.dist(given, phi, 0.4, shape=(3, 3)), paths))
    np.testing.assert_allclose(
        logp, [dense_logp(*row, 0.4) for row in zip(paths, mu, phi, strict=True)]
    )


@pytest.mark.parametrize("mode", [PYTHON, "NUMBA"], ids=["numpy", "numba"])
def test_draws_have_the_dense_mean_and_covariance(mode):
    count, mu, phi, sigma = 20_000, [1.0, -3.0], [0.8, -0.5], [0.5, 2.0]
    paths = pm.draw(pgas.AR1.dist(mu, phi, sigma, shape=(count, 2, 4)), random_seed=1, mode=mode)
    for i in range(2):
        factor = np.linalg.cholesky(covariance(phi[i], sigma[i], 4))
        white = np.linalg.solve(factor, (paths[:, i] - mu[i]).T)
        assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(count)
        assert np.abs(np.cov(white) - np.eye(4)).max() < 4 * np.sqrt(2 / count)


def test_a_million_states_are_drawn():
    path = pm.draw(pgas.AR1.dist(2, 0.9, 1, shape=1_000_000), random_seed=1, mode=PYTHON)
    assert np.corrcoef(path[1:], path[:-1])[0, 1] == pytest.approx(0.9, abs=4 * np.sqrt(0.19e-6))


def test_resizing_keeps_the_length():
    path = pgas.AR1.dist(0, [0.5, 0.6], 1, shape=(2, 7))
    assert path.type.shape == (2, 7)
    assert value_of(change_dist_size(path, (3,), expand=True)).shape == (3, 2, 7)
    assert value_of(change_dist_size(path, (5, 2))).shape == (5, 2, 7)


def test_parameters_of_shape_one_give_one_path_that_starts_flat():
    with pm.Model() as model:
        mu = pm.Normal("mu", 3, 1, shape=1)
        x = pgas.AR1("x", mu, pm.Data("phi", [0.5]), [1.0], shape=4)
    assert x.type.shape == (4,)
    np.testing.assert_array_equal(model.initial_point()["x"], np.full(4, 3.0))
    path = np.arange(4.0)
    assert logp_of(model, "x", mu=[2], x=path) == pytest.approx(dense_logp(path, 2, 0.5, 1))


@pytest.mark.parametrize("by_dims", [True, False])
def test_the_length_follows_the_data(by_dims):
    with pm.Model(coords={"time": range(3)}) as model:
        data = pm.Data("data", np.zeros(3), dims="time")
        x = pgas.AR1("x", 0, 0.5, 1, **({"dims": "time"} if by_dims else {"shape": data.shape}))
        pm.set_data({"data": np.zeros(5)}, coords={"time": range(5)})
    assert value_of(x).shape == (5,)
    assert logp_of(model, "x", x=np.ones(5)) == pytest.approx(dense_logp(np.ones(5), 0, 0.5, 1))


@pytest.mark.parametrize("phi, sigma", [(1.0, 1.0), (-1.2, 1.0), (0.5, -1.0)])
def test_random_parameters_out_of_range_have_no_density_and_no_draws(phi, sigma):
    with pm.Model() as model:
        x = pgas.AR1(
            "x", 0, pm.Normal("phi", phi, 1e-300), pm.Normal("sigma", sigma, 1e-300), shape=3
        )
    with np.errstate(all="ignore"):
        logp = model.compile_logp([x], mode="FAST_COMPILE")
        assert logp({"phi": np.array(phi), "sigma": np.array(sigma), "x": np.zeros(3)}) == -np.inf
    with pytest.raises(ValueError, match=r"abs\(phi\) < 1 and sigma > 0"):
        value_of(x)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"phi": 1}, "phi is fixed at 1"),
        ({"phi": -1.5}, "GaussianRandomWalk"),
        ({"phi": [0.5, 1.0], "shape": (2, 5)}, "phi is fixed"),
        ({"phi": pm.math.constant([0.5, 1.0])[1]}, "phi is fixed at 1"),
        ({"sigma": 0}, "sigma is fixed at 0"),
        ({"mu": np.nan}, "finite mu"),
        ({"mu": np.zeros(4)}, "mu .* a value for each time"),
        ({"sigma": np.ones(5), "shape": (2, 5)}, "sigma .* as many axes as the path"),
        ({"phi": np.zeros((3, 5)), "shape": (2, 5)}, "phi .* one value for each path"),
        ({"shape": None}, "needs its length"),
        ({"shape": 0}, "at least one state"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pgas.AR1.dist(**{"mu": 0, "phi": 0.5, "sigma": 1, "shape": 5, **arguments})


@pytest.mark.usefixtures("compiled")
@pytest.mark.long
def test_nuts_finds_the_exact_posterior():
    y = np.array([0.5, 2.0, -1.0])
    with pm.Model():
        pm.Normal("y", pgas.AR1("x", 0, 0.7, 1, shape=3), 1, observed=y)
        options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
        draws = pm.sample(1000, tune=300, chains=1, step=pm.NUTS(), **options).posterior["x"]
    posterior = np.linalg.inv(np.linalg.inv(covariance(0.7, 1, 3)) + np.eye(3))
    error = pm.stats.mcse(draws.to_dataset())["x"].to_numpy()
    assert np.all(np.abs(draws.mean(("chain", "draw")).to_numpy() - posterior @ y) < 4 * error)


VARYING = np.array([[0.0, 1, 1, -1], [0.9, 0.2, -0.5, 0.7], [1.0, 0.5, 2, 1]])


def varying_covariance():
    _, phi, sigma = VARYING
    steps = np.eye(4) - np.diag(phi[1:], -1)
    root = np.linalg.inv(steps) * sigma * [1 / np.sqrt(1 - phi[0] ** 2), 1, 1, 1]
    return root @ root.T


def test_parameters_that_vary_give_the_density_of_their_recursion():
    values = np.random.default_rng(0).normal(size=(3, 4))
    exact = stats.multivariate_normal(VARYING[0], varying_covariance()).logpdf(values)
    one, several = pgas.AR1.dist(*VARYING, shape=4), pgas.AR1.dist(*VARYING[:, None], shape=(3, 4))
    np.testing.assert_allclose(pm.logp(one, values[0]).eval(), exact[0])
    np.testing.assert_allclose(pm.logp(several, values).eval(), exact)


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_parameters_that_vary_give_draws_of_their_recursion(mode):
    draws = pm.draw(pgas.AR1.dist(*VARYING[:, None], shape=(4000, 4)), random_seed=1, mode=mode)
    white = np.linalg.solve(np.linalg.cholesky(varying_covariance()), (draws - VARYING[0]).T)
    gaps = (white @ white.T / 4000 - np.eye(4)) / np.sqrt(1 + np.eye(4))
    assert_standard_normal(np.append(gaps, white.mean(axis=1)) * np.sqrt(4000))

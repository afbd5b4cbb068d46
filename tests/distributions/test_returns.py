import numpy as np
import pymc as pm
import pytest
from pymc.exceptions import ImputationWarning
from scipy import stats

import pymc_pgas as pgas
from tests.distributions.evaluate import PYTHON, logp_of

MU, PHI, SIGMA, RHO = -0.4, 0.9, 0.3, -0.7
PATH = np.array([0.2, -0.5, 0.1, 0.8, 0.4])
Y = np.array([0.5, -1.5, 0.0, 3.0, -0.2])


def declared(observed=Y, level=None, **options):
    with pm.Model(coords={"time": range(len(observed))}) as model:
        x = pgas.AR1("x", MU, PHI, SIGMA, dims="time")
        pgas.Returns("y", x if level is None else level + x, observed=observed, **options)
    return model


def leverage_by_conditioning(path, y, phi=PHI, rho=RHO):
    """log p(y | x), from the bivariate normal law of each day's error and the next innovation."""
    errors, innovations = y * np.exp(-path / 2), (path[1:] - MU - phi * (path[:-1] - MU)) / SIGMA
    joint = stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]])
    paired = joint.logpdf(np.c_[errors[:-1], innovations]) - stats.norm.logpdf(innovations)
    return np.append(paired, stats.norm.logpdf(errors[-1])) - path / 2


def test_plain_returns_are_normal_and_take_the_dims_of_the_path():
    model = declared(mean=0.1)
    assert isinstance(model["y"].owner.op, pm.Normal)
    assert model.named_vars_to_dims["y"] == ("time",)
    expected = stats.norm(0.1, np.exp(PATH / 2)).logpdf(Y)
    np.testing.assert_allclose(logp_of(model, "y", x=PATH), expected)


def test_nu_gives_a_student_t_with_that_scale():
    expected = stats.t(5, 0, np.exp(PATH / 2)).logpdf(Y)
    np.testing.assert_allclose(logp_of(declared(nu=5), "y", x=PATH), expected)


def test_leverage_is_a_correlation_with_the_next_innovation():
    logp = logp_of(declared(rho=RHO), "y", x=PATH)
    np.testing.assert_allclose(logp, leverage_by_conditioning(PATH, Y))


def test_leverage_with_the_level_outside_the_path():
    model = declared(Y * 10, level=np.log(100), rho=RHO)
    assert model.named_vars_to_dims["y"] == ("time",)
    expected = leverage_by_conditioning(PATH, Y) - np.log(10)
    np.testing.assert_allclose(logp_of(model, "y", x=PATH), expected)


def test_leverage_with_t_errors():
    innovations = np.append((PATH[1:] - MU - PHI * (PATH[:-1] - MU)) / SIGMA, 0)
    rho, volatility = np.array([RHO] * 4 + [0]), np.exp(PATH / 2)
    law = stats.t(6, 0.1 + rho * volatility * innovations, volatility * np.sqrt(1 - rho**2))
    logp = logp_of(declared(mean=0.1, nu=6, rho=RHO), "y", x=PATH)
    np.testing.assert_allclose(logp, law.logpdf(Y))


def test_leverage_for_each_path_of_a_batch():
    paths, y = np.stack([PATH, -PATH]), np.stack([Y, Y[::-1]])
    with pm.Model() as model:
        x = pgas.AR1("x", MU, [0.9, 0.5], SIGMA, shape=(2, 5))
        pgas.Returns("y", x, rho=[-0.7, 0.2], observed=y)
    rows = zip(paths, y, [0.9, 0.5], [-0.7, 0.2], strict=True)
    expected = [leverage_by_conditioning(*row) for row in rows]
    np.testing.assert_allclose(logp_of(model, "y", x=paths), expected)


def test_leverage_follows_data_of_a_new_length():
    with pm.Model(coords={"time": range(3)}) as model:
        data = pm.Data("data", Y[:3], dims="time")
        pgas.Returns("y", pgas.AR1("x", MU, PHI, SIGMA, dims="time"), rho=RHO, observed=data)
        pm.set_data({"data": Y}, coords={"time": range(5)})
    np.testing.assert_allclose(logp_of(model, "y", x=PATH), leverage_by_conditioning(PATH, Y))


def test_draws_have_the_leverage_and_unit_errors():
    with pm.Model():
        x = pgas.AR1("x", MU, PHI, SIGMA, shape=50_000)
        path, y = pm.draw([x, pgas.Returns("y", x, rho=RHO)], random_seed=1, mode=PYTHON)
    errors, innovations = y * np.exp(-path / 2), (path[1:] - MU - PHI * (path[:-1] - MU)) / SIGMA
    for terms, mean in [
        (errors[:-1] * innovations, RHO),
        (errors[1:] * innovations, 0),
        (errors**2, 1),
    ]:
        assert abs(terms.mean() - mean) < 4 * stats.sem(terms)


def test_nan_in_a_list_is_a_missing_day():
    with pytest.warns(ImputationWarning):
        model = declared([0.5, np.nan, 0.0, 3.0, -0.2], rho=RHO)
    expected = np.delete(leverage_by_conditioning(PATH, Y), 1)
    np.testing.assert_allclose(logp_of(model, "y_observed", x=PATH), expected)


def test_a_panel_on_one_path():
    panel = np.c_[Y, 2 * Y]
    with pm.Model() as model:
        pgas.Returns("y", pgas.AR1("x", MU, PHI, SIGMA, shape=5)[:, None], observed=panel)
    expected = stats.norm(0, np.exp(PATH / 2)[:, None]).logpdf(panel)
    np.testing.assert_allclose(logp_of(model, "y", x=PATH), expected)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"observed": Y[:, None]}, r"shape \(5, 1\).*squeeze"),
        ({"observed": Y[:4]}, r"shape \(4,\).*shape \(5,\)"),
        ({"mean": Y[:, None]}, r"its mean has shape \(5, 1\)"),
        ({"rho": -1}, r"abs\(rho\) < 1"),
        ({"nu": 0}, "nu > 0"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pm.Model(coords={"time": range(5)}), pytest.raises(ValueError, match=message):
        pgas.Returns("y", pgas.AR1("x", MU, PHI, SIGMA, dims="time"), **{"observed": Y, **options})


@pytest.mark.parametrize(
    "path",
    [
        lambda: pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), shape=5),
        lambda: pgas.AR1("x", MU, PHI, SIGMA, shape=5)[::-1],
        lambda: pgas.AR1("a", MU, PHI, SIGMA, shape=5) + pgas.AR1("b", MU, PHI, SIGMA, shape=5),
    ],
)
def test_leverage_needs_one_ar1_path(path):
    with pm.Model(), pytest.raises(ValueError, match=r"one pgas\.AR1 path"):
        pgas.Returns("y", path(), rho=RHO, observed=Y)

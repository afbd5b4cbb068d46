import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pymc.distributions.distribution import support_point
from scipy import stats

import pymc_pgas as pgas
from tests.distributions.evaluate import deterministic, evaluate, logp_of, value_of

RNG = np.random.default_rng(1)
PANEL = pd.DataFrame(RNG.normal(size=(8, 3)) * [1, 2, 3], columns=["a", "b", "c"])
PATH, BETA, PACKED = RNG.normal(size=8), np.array([1.5, 2.0, 2.5]), RNG.normal(0, 0.5, 6)
THETA = {"theta_atanhlog__": [np.arctanh(0.9), np.log(0.4)]}
FACTOR = {"cholesky_cholesky-cov-packed__": PACKED}


def test_the_default_is_the_papers_model():
    with pm.Model() as by_hand:
        phi, sigma = pgas.PhiSigma("theta", mean=(0.9, 0.25), sd=(0.075, 0.1), corr=-0.25)
        x = pgas.AR1("x", 0, phi, sigma, shape=8)
        squared = pm.InverseGamma("beta_squared", 0.001, 0.001 * (PANEL**2).mean().to_numpy())
        pm.Normal("y", 0, squared**0.5 * pm.math.exp(x[:, None] / 2), observed=PANEL)
    model, point = (
        pgas.msv_model(PANEL),
        {"x": PATH, "beta_squared_log__": np.log(BETA**2), **THETA},
    )
    expected = evaluate(by_hand, by_hand.logp(), **point)
    assert evaluate(model, model.logp(), **point) == pytest.approx(expected, rel=1e-9)
    np.testing.assert_allclose(deterministic(model, "beta", **point), BETA)
    assert model.coords["asset"] == ("a", "b", "c")
    assert model.named_vars_to_dims["y"] == ("time", "asset")


@pytest.mark.parametrize("correlated", [False, True])
def test_each_assets_unit_moves_its_beta_and_nothing_else(correlated):
    def posterior(units):
        model = pgas.msv_model(PANEL * units, correlated=correlated)
        rows, columns = np.tril_indices(3)
        # The factor's diagonal is on the log scale; the rest of each row scales with its asset.
        packed = np.where(rows == columns, PACKED + np.log(units[rows]), PACKED * units[rows])
        point = {"x": PATH, "beta_squared_log__": np.log((BETA * units) ** 2), **THETA}
        point |= dict.fromkeys(FACTOR, packed)
        jacobian = np.log(units) @ (len(PANEL) + correlated * np.arange(3))
        logp = evaluate(model, model.logp(), **point) + jacobian
        return [logp, *deterministic(model, "beta", **point) / units]

    assert posterior(np.array([0.01, 100, 0.01])) == pytest.approx(posterior(np.ones(3)))


def test_other_columns_count_on_a_partly_missing_day():
    ragged = PANEL.copy()
    ragged.iloc[:3, 1] = np.nan
    model = pgas.msv_model(ragged, priors={"beta": BETA})
    terms = stats.norm(0, BETA * np.exp(PATH / 2)[:, None]).logpdf(PANEL)
    np.testing.assert_allclose(logp_of(model, "y_observed", x=PATH), terms[ragged.notna()])


@pytest.mark.parametrize("priors", [None, {"beta": pm.HalfNormal.dist(3), "eta": 1}])
def test_correlated_errors_have_the_covariance_that_beta_and_corr_report(priors):
    model, point = pgas.msv_model(PANEL, correlated=True, priors=priors), {"x": PATH, **FACTOR}
    beta, corr = deterministic(model, "beta", **point), deterministic(model, "corr", **point)
    np.testing.assert_allclose(np.diag(corr), 1)
    laws = [stats.multivariate_normal(cov=np.exp(x) * corr * np.outer(beta, beta)) for x in PATH]
    expected = [law.logpdf(row) for law, row in zip(laws, PANEL.to_numpy(), strict=True)]
    np.testing.assert_allclose(logp_of(model, "y", **point), expected)
    assert [model.coords[dim] for dim in model.named_vars_to_dims["corr"]] == [("a", "b", "c")] * 2


def test_the_covariance_has_pymcs_lkj_prior_and_starts_at_the_size_of_the_data():
    sizes = np.sqrt(((100 * PANEL) ** 2).mean().to_numpy())
    with pm.Model() as by_hand:
        pm.LKJCholeskyCov("cholesky", n=3, eta=2, sd_dist=pm.LogNormal.dist(np.log(sizes), 2))
    model = pgas.msv_model(100 * PANEL, correlated=True).copy()
    expected = logp_of(by_hand, "cholesky", **FACTOR)
    assert logp_of(model, "cholesky", **FACTOR) == pytest.approx(expected)
    start = value_of(support_point(model["cholesky"]))
    np.testing.assert_allclose(start, np.diag(sizes)[np.tril_indices(3)])


def test_a_formula_of_a_distribution_serves_every_asset():
    model = pgas.msv_model(PANEL, priors={"beta": pm.InverseGamma.dist(2, 1) ** 0.5})
    assert list(model.coords) == ["time", "asset"]
    point = {"beta_raw_log__": np.log(BETA**2)}
    np.testing.assert_allclose(deterministic(model, "beta", **point), BETA)
    np.testing.assert_allclose(
        logp_of(model, "beta_raw", **point), stats.invgamma(2).logpdf(BETA**2)
    )


@pytest.mark.parametrize(
    "data, options, error, message",
    [
        (PANEL["a"], {"correlated": True}, ValueError, "at least two columns"),
        (PANEL, {"correlated": "yes"}, TypeError, "True or False"),
        (PANEL, {"priors": {"mu": 0}}, ValueError, "'mu', which is not a parameter"),
        (PANEL, {"priors": {"beta": [1, 2]}}, TypeError, "one for each asset"),
        (PANEL, {"priors": {"beta": pm.HalfNormal.dist() * BETA}}, ValueError, r"shape \(3,\)"),
        (PANEL, {"priors": {"beta": 0}}, ValueError, "beta must be positive"),
        (PANEL, {"correlated": True, "priors": {"beta": 1}}, TypeError, "plain distribution"),
        (PANEL, {"correlated": True, "priors": {"eta": 0}}, ValueError, "positive number"),
    ],
)
def test_bad_options_are_refused(data, options, error, message):
    with pytest.raises(error, match=message):
        pgas.msv_model(data, **options)


def test_many_correlated_assets_with_t_errors_are_taken_in_a_small_unit():
    returns = 0.01 * np.random.default_rng(0).standard_t(8, (60, 8))
    roles = pgas.explain(pgas.msv_model(returns, correlated=True, errors="t"))["role"]
    assert "refused" not in set(roles)

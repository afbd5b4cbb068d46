import tracemalloc

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytensor.graph.traversal import ancestors
from scipy import special, stats

import pymc_pgas as pgas
from tests.distributions.evaluate import deterministic, evaluate, logp_of

RNG = np.random.default_rng(1)
Y, PATH = RNG.normal(size=12), RNG.normal(size=12)
DESIGN = pd.DataFrame({"constant": 1.0, "signal": RNG.normal(size=12)})
THETA = {"theta_atanhlog__": [np.arctanh(0.9), np.log(0.4)]}
JUMPS = {"jump_rate_logodds__": special.logit(0.1), "jump_mean": -1.0, "jump_sd_log__": np.log(3)}


def free_names(model):
    return [variable.name for variable in model.free_RVs]


def test_the_default_is_the_papers_three_parameter_model():
    unit = np.sqrt(np.mean(Y**2))
    with pm.Model() as by_hand:
        mu = pm.Normal("mu", 2 * np.log(unit), 100)
        phi, sigma = pgas.PhiSigma("theta", mean=(0.9, 0.3), sd=(0.1, 0.25), corr=-0.6)
        pm.Normal("y", 0, pm.math.exp(pgas.AR1("x", mu, phi, sigma, shape=12) / 2), observed=Y)
    model, point = pgas.sv_model(Y), {"mu": 30, "x": PATH, **THETA}
    assert set(model.named_vars) == {"mu", "theta", "phi", "sigma", "x", "y"}
    assert model.named_vars_to_dims == {"x": ("time",), "y": ("time",)}
    expected = evaluate(by_hand, by_hand.logp(), **point)
    assert evaluate(model, model.logp(), **point) == pytest.approx(expected, rel=1e-12)


def test_t_errors_leverage_and_regressors_together():
    model = pgas.sv_model(Y, errors="t", leverage=True, regressors=DESIGN)
    point = {"mu": 0.2, "x": PATH, "beta": [0.1, -0.3], **THETA}
    point |= {"nu_log__": np.log(7), "rho_raw_logodds__": special.logit(0.25)}
    innovations = np.append((PATH[1:] - 0.2 - 0.9 * (PATH[:-1] - 0.2)) / 0.4, 0)
    rho, volatility = np.append(np.full(11, -0.5), 0), np.exp(PATH / 2)
    location = DESIGN @ [0.1, -0.3] + rho * volatility * innovations
    expected = stats.t(7, location, volatility * np.sqrt(1 - rho**2)).logpdf(Y)
    np.testing.assert_allclose(logp_of(model, "y", **point), expected)
    assert logp_of(model, "nu", **point) == pytest.approx(stats.gamma(2, scale=10).logpdf(7))
    # PyMC 5 computes the Beta's normalising constant in single precision.
    expected = pytest.approx(stats.beta(4, 4).logpdf(0.25), abs=1e-6)
    assert logp_of(model, "rho_raw", **point) == expected
    assert list(model.coords) == ["time", "regressor"]
    assert "regressor (2)" in pm.model_to_mermaid(model)
    assert model.coords["regressor"] == ("constant", "signal")
    assert model.named_vars_to_dims["regressors"] == ("time", "regressor")


@pytest.mark.parametrize("unit", [0.01, 100])
def test_the_unit_moves_the_posterior_and_does_not_reshape_it(unit):
    def log_posterior(unit, seed):
        model = pgas.sv_model(unit * Y, leverage=True, jumps=True, regressors=DESIGN)
        rng, shift = np.random.default_rng(seed), np.log(unit)
        point = {
            "mu": rng.normal(0, 5) + 2 * shift,
            "x": rng.normal(size=12) + 2 * shift,
            "beta": unit * rng.normal(size=2),
            "jump_mean": unit * rng.normal(),
            "jump_sd_log__": rng.normal() + shift,
            "jump_rate_logodds__": rng.normal(-3),
            "rho_raw_logodds__": rng.normal(),
            "theta_atanhlog__": rng.normal(size=2),
        }
        return evaluate(model, model.logp(), **point)

    # The change of variables: twelve returns, two coefficients and the mean jump.
    assert log_posterior(unit, 1) + 15 * np.log(unit) == pytest.approx(
        log_posterior(1, 1), rel=1e-9
    )


def test_jumps_with_missing_days():
    missing = np.isin(np.arange(12), [0, 5, 11])
    model = pgas.sv_model(np.where(missing, np.nan, Y), jumps=True)
    point = {"x": PATH, "y_unobserved": Y[missing], **JUMPS}
    calm = 0.9 * stats.norm(0, np.exp(PATH / 2)).pdf(Y)
    jump = 0.1 * stats.norm(-1, np.sqrt(np.exp(PATH) + 9)).pdf(Y)
    for name, days in [("y_observed", ~missing), ("y_unobserved", missing)]:
        np.testing.assert_allclose(logp_of(model, name, **point), np.log(calm + jump)[days])
    probability = deterministic(model, "jump_probability", **point)
    np.testing.assert_allclose(probability, jump / (calm + jump))
    # The missing days are a leaf: no other term reads them, so they can be integrated out.
    imputed = model.rvs_to_values[model["y_unobserved"]]
    assert imputed not in set(ancestors(model.logp([model["y_observed"]], sum=False)))


def test_the_standard_priors_can_be_written_and_used_twice():
    priors = {
        "mu": pm.Normal.dist(0, 100),
        "phi": 2 * pm.Beta.dist(5, 1.5) - 1,
        "sigma": lambda name: pm.HalfNormal(name, 1),
    }
    point = {"mu": 3, "phi_raw_logodds__": special.logit(0.95), "sigma_log__": np.log(0.2)}
    for model in (pgas.sv_model(Y, priors=priors), pgas.sv_model(2 * Y, priors=priors)):
        assert free_names(model) == ["mu", "phi_raw", "sigma", "x"]
        assert deterministic(model, "phi", **point) == pytest.approx(0.9)
        logp = [logp_of(model, name, **point) for name in ("mu", "phi_raw", "sigma")]
        expected = [
            stats.norm(0, 100).logpdf(3),
            stats.beta(5, 1.5).logpdf(0.95),
            stats.halfnorm.logpdf(0.2),
        ]
        assert logp == pytest.approx(expected)


def test_one_distribution_for_two_names_gives_two_variables():
    prior = pm.Uniform.dist(0, 1)
    model = pgas.sv_model(Y, priors={"phi": prior, "sigma": prior})
    phi, sigma = pm.draw([model["phi"], model["sigma"]], random_seed=1, mode="FAST_COMPILE")
    assert phi != sigma
    assert prior.name is None


@pytest.mark.parametrize(
    "priors, free",
    [
        ({"mu": 0, "phi": 0.9, "sigma": 0.3}, ["x"]),
        ({"phi": 0.9}, ["mu", "sigma", "x"]),
        (
            {"sigma": lambda name: pm.InverseGamma("variance", 2, 1) ** 0.5},
            ["mu", "phi", "variance", "x"],
        ),
        ({"sigma": lambda name: pm.HalfNormal.dist(1)}, ["mu", "phi", "sigma", "x"]),
        (
            {"mu": 0, "theta": lambda name: pgas.PhiSigma(name, (0.9, 0.35), (0.1, 0.2), 0)},
            ["theta", "x"],
        ),
    ],
)
def test_overrides_keep_the_names(priors, free):
    model = pgas.sv_model(Y, priors=priors)
    assert free_names(model) == free
    assert {"mu", "phi", "sigma"} <= set(model.named_vars)


def test_a_scalar_prior_serves_every_coefficient():
    model = pgas.sv_model(Y, regressors=DESIGN, priors={"beta": pm.Laplace.dist(0, 2)})
    np.testing.assert_allclose(
        logp_of(model, "beta", beta=[1, -3]), stats.laplace(0, 2).logpdf([1, -3])
    )


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"errors": "student"}, ValueError, '"normal", "t" or "skew_t"'),
        ({"errors": "skew_t", "priors": {"skew": -1}}, ValueError, r"abs\(skew\) < 1"),
        ({"realized": np.log(Y**2)}, ValueError, "variances, and not their logs"),
        ({"realized": np.column_stack([Y**2, Y**4])}, ValueError, "one series"),
        ({"leverage": -0.5}, TypeError, "True or False"),
        ({"priors": [1]}, TypeError, "must be a dict"),
        ({"priors": {"nu": 5}}, ValueError, "'nu', which is not a parameter"),
        ({"priors": {"phi": 1}}, ValueError, "phi is fixed at 1"),
        ({"priors": {"mu": (0, 100)}}, TypeError, "must be a distribution"),
        ({"priors": {"mu": pm.Normal}}, TypeError, r"pm.Normal.dist\("),
        ({"priors": {"mu": pm.Normal.dist(shape=3)}}, ValueError, r"shape \(3,\)"),
        ({"priors": {"mu": pm.Normal.dist() + pm.Normal.dist()}}, ValueError, "exactly one"),
        ({"priors": {"theta": (0.9, 0.3)}}, TypeError, "PhiSigma"),
        ({"priors": {"theta": print, "phi": 0.9}}, ValueError, "either it or them"),
        ({"jumps": True, "priors": {"jump_rate": 2}}, ValueError, "between 0 and 1"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        pgas.sv_model(Y, **options)


def test_a_ready_model_stands_alone_and_can_be_copied():
    with pm.Model("outer") as outer:
        model = pgas.sv_model(Y, leverage=True, jumps=True)
    assert not outer.named_vars
    for twin in (model.copy(), cloudpickle.loads(cloudpickle.dumps(model))):
        assert set(twin.named_vars) == set(model.named_vars)


def test_a_million_dated_returns_take_little_memory():
    minutes = pd.date_range("2020-01-01", periods=1_000_000, freq="min")
    returns = pd.Series(np.random.default_rng(1).normal(size=len(minutes)), minutes)
    returns.iloc[0] = np.nan
    tracemalloc.start()
    try:
        model = pgas.sv_model(returns)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert len(model.coords["time"]) == len(minutes)
    assert peak < 150e6

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_pgas as pgas
from tests.analysis import test_covariances as factors
from tests.analysis import test_vars as by_hand
from tests.analysis.fits import TRUTH, assert_moments, declaring, flat, point_mass
from tests.exact.monte_carlo import assert_standard_normal

NAN = np.nan


@pytest.mark.parametrize("form", by_hand.FORMS)
@pytest.mark.long
def test_all_the_conditions_hold_at_once_as_in_a_normal_vector(form):
    given = np.array([[NAN, NAN, 2], [NAN] * 3, [-2, 1, NAN], [NAN] * 3])
    b, responses = by_hand.B, np.zeros((6, 3, 13))
    responses[:2, :, 0] = by_hand.DATA[-2:]
    for t in range(4):
        responses[t + 2] = b[1:4].T @ responses[t + 1] + b[4:].T @ responses[t]
        responses[t + 2, :, 0] += b[0]
        responses[t + 2, :, 1 + 3 * t : 4 + 3 * t] += by_hand.ROOT
    mean, root = responses[2:, :, 0].ravel(), responses[2:, :, 1:].reshape(12, 12)
    held, covariance = ~np.isnan(given.ravel()), root @ root.T
    gain = covariance[:, held] @ np.linalg.inv(covariance[held][:, held])
    mean, covariance = (
        mean + gain @ (given.ravel() - mean)[held],
        covariance - gain @ covariance[held],
    )
    model = by_hand.declare(form)
    future = pgas.forecast(by_hand.fitted(2), model, 4, draws=4000, given=given, random_seed=1)
    y = by_hand.table(future).reshape(-1, 12)
    assert (y[:, held] == given.ravel()[held]).all()
    z = np.linalg.solve(np.linalg.cholesky(covariance[~held][:, ~held]), (y - mean)[:, ~held].T).T
    assert_moments(np.column_stack([z, z.sum(axis=1) / 3]), 0, 1)


QUARTERS = pd.period_range("2000Q1", periods=34, freq="Q")
DATA = pd.DataFrame(np.random.default_rng(1).normal(size=(30, 2)), QUARTERS[:30], ["a", "b"])


def uncertain(nu=None, drifting=False):
    """A VAR, and a fit in which the coefficients and the volatilities are far from known."""
    coords, rng = {"time": QUARTERS[1:30], "series": ["a", "b"]}, np.random.default_rng(2)
    with declaring(**coords) as model:
        x = pgas.AR1("x", 0, 0.8, 0.6, dims=("series", "time"))
        slope = pm.Normal("slope")
        slope = slope + pgas.AR1("drift", 0, 0.9, 0.2, dims="time") if drifting else slope
        shape = np.array([[[0.5, 0.5], [0, 1]]])
        coefficients = shape[..., None] * slope if drifting else shape * slope
        y, impact = DATA.to_numpy(), np.array([[1, 0], [0.7, 1]])
        pgas.VAR(
            "y",
            coefficients,
            x,
            initial=y[:1],
            impact=impact,
            nu=nu,
            observed=y[1:],
            dims=("time", "series"),
        )
    fit = point_mass(2000, x_last=[0, 0], **{"drift_last": 0} if drifting else {})
    return fit.assign(slope=(("chain", "draw"), rng.normal(0.5, 0.4, (2, 1000)))), model


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"nu": 4}, {"drifting": True}], ids=str)
def test_it_matches_the_free_futures_that_meet_the_conditions(options):
    fit, model = uncertain(**options)
    given = pd.DataFrame({"b": [1.5, 3.0]}, QUARTERS[[30, 32]])
    free = pgas.forecast(fit, model, 4, draws=500_000, random_seed=1)
    near = (abs(flat(free["y"])[:, [0, 2], 1] - [1.5, 3]) < [0.15, 0.25]).all(axis=1)
    found = pgas.forecast(fit, model, 4, draws=4000, given=given, random_seed=2)

    def summary(future):
        y = flat(future["y"]).reshape(-1, 8)[:, [0, 2, 3, 4, 6, 7]]
        values = np.tanh(np.column_stack([y / 3, flat(future["x"]).reshape(-1, 8)]))
        return np.column_stack([values, values**2])

    everything, conditioned = summary(free), summary(found)
    # At least 2,000 effective candidates stand behind the 4,000 draws.
    errors = conditioned.std(axis=0) * np.sqrt(1 / near.sum() + 1 / 2000 + 1 / 4000)
    assert_standard_normal((conditioned.mean(axis=0) - everything[near].mean(axis=0)) / errors)
    assert (abs(conditioned.mean(axis=0) - everything.mean(axis=0)) / errors).max() > 10
    assert 30 < found.attrs["effective_draws"] < 2000


def test_the_draws_are_weighed_by_the_density_of_the_conditions():
    # One chain has the slope 0 and the other 1, and the last value is 1.
    y = np.append(DATA["a"], 1)
    with declaring() as model:
        x = pgas.AR1("x", 0, 0, 1e-7, shape=30)
        pm.Normal("y", pm.Normal("slope") * y[:-1], pt.exp(x / 2), observed=y[1:])
    fit = point_mass(2, x_last=0).assign(slope=(("chain", "draw"), [[0.0], [1.0]]))
    first = flat(pgas.forecast(fit, model, 2, draws=2000, given=[NAN, 2], random_seed=1)["y"])[:, 0]
    share = 1 / (1 + stats.norm.pdf(2) / stats.norm.pdf(2, 1, np.sqrt(2)))
    assert_moments(first, 1.5 * share, 1 - share / 2 + 1.5**2 * share * (1 - share))


@pytest.mark.long
def test_a_multivariate_t_has_one_scale_for_all_its_series():
    with declaring() as model:
        scale = pt.exp(pgas.AR1("x", 0, 0, 1e-7, shape=30))[:, None, None] * np.eye(2)
        pm.MvStudentT("y", 8, mu=np.zeros(2), scale=scale, observed=DATA.to_numpy())
    fit = point_mass(2, x_last=0)
    y = flat(pgas.forecast(fit, model, draws=1000, given={0: 2.0}, random_seed=1)["y"])[:, 0, 1]
    assert_moments(stats.t.cdf(y, 9, scale=np.sqrt(12 / 9)), 1 / 2, 1 / 12)


@pytest.mark.long
def test_one_asset_of_a_factor_model_moves_the_others():
    options = {"draws": 2000, "covariance": True, "random_seed": 1}
    future = pgas.forecast(factors.fitted(), factors.ready(), given={"a": -3}, **options)
    y, covariance = flat(future["y"])[:, 0], flat(future["covariance"])[:, 0]
    slopes = covariance[:, 1:, 0] / covariance[:, :1, 0]
    variances = np.einsum("dii->di", covariance)[:, 1:] - slopes * covariance[:, 1:, 0]
    assert_moments((y[:, 1:] + 3 * slopes) / np.sqrt(variances), 0, 1)


@pytest.mark.long
def test_a_given_fall_raises_the_volatility_by_leverage():
    model = pgas.sv_model(DATA["a"], leverage=True)
    fit = point_mass(2, **TRUTH, rho=-0.7, x_last=0)
    x = flat(pgas.forecast(fit, model, 2, draws=400, given={"a": [-2]}, random_seed=1)["x"])
    shocks = (x[:, 1] + 0.3 - 0.9 * (x[:, 0] + 0.3)) / 0.4
    assert_moments(shocks - 1.4 * np.exp(-x[:, 0] / 2), 0, 0.51)


@pytest.fixture(scope="module")
def run():
    fit, model = uncertain()
    return lambda given: pgas.forecast(fit, model, 2, draws=10, given=given, random_seed=1)


@pytest.mark.parametrize(
    "given",
    [
        {"b": [NAN, 1]},
        pd.Series([1.0], QUARTERS[31:32], name="b"),
        pd.DataFrame({"date": ["2007-07-01", "2007-10-01"], "b": [NAN, 1], "a": NAN}),
        [[NAN, NAN], [NAN, 1], [NAN, NAN]],
    ],
)
def test_values_reach_their_series_and_their_day(run, given):
    fixed = (run(given)["y"] == 1).all(("chain", "draw"))
    assert fixed.to_numpy().tolist() == [[False, False], [False, True]]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"c": [1]}, "the model's series are"),
        (np.ones(2), "a column for every series"),
        ({"b": [1, 1, 1]}, "`horizon` must be at least"),
        (pd.DataFrame({"b": 1.0}, QUARTERS[29:31]), "among the forecast's dates"),
        (pd.DataFrame({"b": [1.0]}, [1]), "numbered from 0"),
        ({"b": [np.inf]}, "infinit"),
        ({"b": [500, -500]}, "too far from what the model expects"),
    ],
)
def test_bad_conditions_are_refused(run, given, message):
    with pytest.raises(ValueError, match=message):
        run(given)


def test_no_condition_gives_the_free_forecast(run):
    assert run({"b": [NAN, NAN]}).identical(run(None))


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda lag, sd: (pm.Normal, pt.tanh(lag), sd), "not linear"),
        (lambda lag, sd: (pm.Normal, 0, sd * (1 + abs(lag))), "variance depends"),
        (lambda lag, sd: (pm.Laplace, lag, sd), "laplace"),
    ],
)
def test_other_models_are_refused_with_the_cause(declare, message):
    y = DATA["a"].to_numpy()
    with declaring() as model:
        sd = pt.exp(pgas.AR1("x", 0, 0.8, 0.6, shape=29) / 2)
        kind, *parameters = declare(pm.Data("lag", y[:-1]), sd)
        kind("y", *parameters, observed=y[1:])
    with pytest.raises(pgas.UnsupportedModelError, match=message):
        pgas.forecast(point_mass(2, x_last=0), model, 2, given={"y": [NAN, 1]})

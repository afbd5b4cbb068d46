"""What the functions after a fit make of regimes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression

import pymc_pgas as pgas
from tests.exact import regimes
from tests.exact.monte_carlo import assert_mean, assert_standard_normal

GNP = regimes.hamiltons_gnp()
QUIET = {"chains": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}


class TestHamiltonsModel:
    """At his estimates (1989), on his data."""

    STAY, MEANS, VARIANCE = [0.754673, 0.904085], [-0.358811, 1.163516], 0.591368
    LAGS = (0.013486, -0.057521, -0.246983, -0.212923)

    def model(self, days=135, data=GNP):
        y = data[:days]
        with pm.Model() as model:
            mean = pt.as_tensor(np.array(self.MEANS))[regimes.two_regimes(self.STAY, days)]
            past = sum(a * (y - mean)[3 - k : -k - 1] for k, a in enumerate(self.LAGS))
            pm.Normal("y", mean[4:] + past, self.VARIANCE**0.5, observed=y[4:])
        return model

    @pytest.fixture(scope="class")
    @classmethod
    def peer(cls):
        values = [cls.STAY[0], 1 - cls.STAY[1], *cls.MEANS, cls.VARIANCE, *cls.LAGS]
        return MarkovAutoregression(GNP, 2, order=4, switching_ar=False).smooth(values)

    def test_the_filter(self, peer):
        found = pgas.particle_filter(self.model(), {})
        assert found["log_likelihood"].sum() == pytest.approx(-181.26339, abs=1e-5)
        np.testing.assert_allclose(found["probability"][4:], peer.filtered_marginal_probabilities)
        resumed = pgas.particle_filter(
            self.model(), {}, start=pgas.particle_filter(self.model(99), {})
        )
        np.testing.assert_allclose(resumed["probability"], found["probability"])

    def test_the_smoother_and_the_forecast(self, peer):
        fit = pm.sample(1_500, tune=0, model=(model := self.model()), **QUIET)
        exact, found = peer.smoothed_marginal_probabilities, pgas.path_summary(fit, model)
        errors = np.sqrt(exact * (1 - exact) / 1_500) + 1 / 1_500
        assert_standard_normal((found["probability"].to_numpy()[4:] - exact) / errors)
        ahead = pgas.forecast(fit, model, draws=1_500, random_seed=1).isel(chain=0, horizon=0)
        chance = exact[-1] @ [1 - self.STAY[0], self.STAY[1]]
        assert_mean(ahead["s"], chance)
        gaps = (GNP[-4:] - exact[-4:] @ self.MEANS)[::-1]
        assert_mean(ahead["y"], np.dot([1 - chance, chance], self.MEANS) + gaps @ self.LAGS)

    def test_an_update_and_a_backtest(self, peer):
        fit = pm.sample(1_000, tune=0, model=self.model(132), **QUIET)
        updated = pgas.update(fit, self.model(), random_seed=1).posterior["s"][0, :, -4:]
        exact = peer.smoothed_marginal_probabilities[-4:, 1]
        # Three independent errors: of the fit, of the new days, and of resampling.
        errors = np.sqrt(exact * (1 - exact) * 3 / 1_000) + 1 / 1_000
        assert_standard_normal((updated.mean("draw").to_numpy() - exact) / errors)
        options = {"train": 132, "draws": 1_000, "tune": 0, "cores": 1} | QUIET
        found = pgas.backtest(GNP, lambda y: self.model(len(y), np.ravel(y)), **options)
        errors = found["log_likelihood"] - peer.llf_obs[-3:]
        assert_standard_normal((errors / found["log_score_error"]).to_numpy())


def test_the_marginal_likelihood_of_a_switching_mean():
    model = regimes.switching_mean(regimes.growth())
    fit = pm.sample(
        500, tune=300, model=model, var_names=["stay", "low", "gap", "rho", "sigma"], **QUIET
    )
    found, (exact, error) = (
        pgas.marginal_likelihood(fit, model, random_seed=1),
        regimes.GROWTH_EVIDENCE,
    )
    assert_standard_normal(
        (found["log_marginal_likelihood"] - exact) / np.hypot(error, found["standard_error"])
    )


def test_regimes_that_can_trade_labels_have_no_marginal_likelihood():
    y = np.random.default_rng(0).normal(np.repeat([-2, 2, -2], 20))
    with pm.Model() as model:
        s = pgas.MarkovChain("s", pm.Dirichlet("transition", [[9, 1], [1, 9]]), shape=60)
        pm.Normal("y", pm.Normal("mean", 0, 3, shape=2)[s], observed=y)
    fit = pm.sample(100, tune=100, model=model, **QUIET)
    with pytest.raises(pgas.UnsupportedModelError, match="0 and 1 of 's' can trade labels"):
        pgas.marginal_likelihood(fit, model, random_seed=1)


def test_the_autocorrelation_of_squares_falls_as_the_chain_forgets():
    with pm.Model() as model:
        s = regimes.two_regimes(pm.Beta("stay", 9, 1, shape=2), 500)
        pm.Normal("y", 0, 1 + s, observed=np.resize(GNP, 500))
    ax = pgas.plot_squared_acf({"stay": [0.9, 0.9]}, model, lags=10, random_seed=1)
    # The variance is 1 or 4. Its own variance is 2.25, and that of a square 3 × 8.5 - 2.5².
    exact = 2.25 / 19.25 * 0.8 ** np.arange(1, 11)
    # Bartlett's error for 300,000 days, doubled since the squares' variance switches too.
    assert_standard_normal((ax.lines[0].get_ydata() - exact) / (2 / np.sqrt(300_000)))
    pytest.importorskip("matplotlib.pyplot").close(ax.figure)


class TestWithAVolatility:
    TRANSITION, MU, RHO = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([-0.7, 0.9]), -0.6
    Y = np.append(np.random.default_rng(2).normal(size=29), -2.5)

    @pytest.fixture(scope="class")
    @classmethod
    def run(cls):
        with pm.Model(coords={"time": range(30), "regime": ["calm", "crisis"]}) as model:
            level = pt.as_tensor(cls.MU)[pgas.MarkovChain("s", cls.TRANSITION, dims="time")]
            x = pgas.AR1("x", level, 0.9, 0.3, dims="time")
            pgas.Returns("y", x, rho=cls.RHO, observed=cls.Y)
        exact = regimes.volatility(
            np.append(cls.Y, np.nan), cls.TRANSITION, cls.MU, 0.9, 0.3, cls.RHO
        )
        return model, pm.sample(1_500, tune=100, model=model, **QUIET), exact

    def test_the_filter(self, run):
        model, _, (scores, filtered, *_) = run
        runs = [pgas.particle_filter(model, {}, particles=2_000, random_seed=k) for k in range(8)]
        for name, exact in ("log_likelihood", scores), ("probability", filtered.sum(axis=2)):
            errors = np.array([each[name] for each in runs]) - exact[:-1]
            # The days' errors are alike in size, so they are pooled.
            spread = np.sqrt(errors.var(axis=0, ddof=1).max() / len(runs))
            assert_standard_normal(errors.mean(axis=0) / spread, name)

    def test_the_forecast_carries_leverage(self, run):
        model, fit, (*_, smoothed, points) = run
        ahead = pgas.forecast(fit, model, draws=1_500, volatility=True, random_seed=1)
        ahead = ahead.isel(chain=0, horizon=0)
        assert_mean(ahead["s"], smoothed[-1, 1].sum())
        assert_mean(ahead["x"], (smoothed[-1] * points).sum())
        np.testing.assert_allclose(ahead["volatility"], np.exp(ahead["x"] / 2), rtol=1e-6)

    def test_the_marginal_likelihood(self, run):
        model, fit, _ = run
        arguments = self.TRANSITION, self.MU, 0.9, 0.3, self.RHO
        exact = regimes.volatility(self.Y, *arguments)[0][:-1].sum()
        # The model gives the last day no leverage.
        *_, smoothed, points = regimes.volatility(np.append(self.Y[:-1], np.nan), *arguments)
        exact += special.logsumexp(
            stats.norm.logpdf(self.Y[-1], 0, np.exp(points / 2)), b=smoothed[-1]
        )
        found = pgas.marginal_likelihood(fit, model, random_seed=1)
        assert_standard_normal((found["log_marginal_likelihood"] - exact) / found["standard_error"])

    def test_the_figure_shows_each_probability(self, run):
        model, fit, _ = run
        _, bottom = pgas.plot_regimes(fit, model)
        assert [text.get_text() for text in bottom.get_legend().get_texts()] == ["calm", "crisis"]
        corners = bottom.collections[1].get_paths()[0].vertices
        heights = [corners[corners[:, 0] == day, 1].max() for day in range(30)]
        np.testing.assert_allclose(heights, fit.posterior["s"].mean(("chain", "draw")))
        pytest.importorskip("matplotlib.pyplot").close(bottom.figure)

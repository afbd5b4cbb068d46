"""The public names, arguments and defaults. They are a promise: add to them, and change none."""

import inspect
from operator import attrgetter

import pytest

import pymc_pgas as pgas

STEP = "model=None, rng=None, initial_point=None, compile_kwargs=None, blocked=True"
MANY = "executor=None, cores=None, random_seed=None, progressbar=True, **sample_kwargs"
RISK = "forecast, *, level=0.99, weights=None, cumulative=False, var_name=None"
SIGNATURES = {
    "AR1.dist": "mu, phi, sigma, *, shape=None, **kwargs",
    "PhiSigma": "name, mean, sd, corr, *, names=('phi', 'sigma')",
    "Returns": "name, x, *, mean=0, nu=None, rho=None, observed=None, dims=None",
    "sv_model": "returns, *, errors='normal', leverage=False, jumps=False, regressors=None, "
    "priors=None",
    "msv_model": "returns, *, correlated=False, priors=None",
    "steps": "model=None, *, method='guided', particles=None, adapt=True",
    "CPFAS.__init__": f"self, vars=None, *, method='guided', particles=None, {STEP}",
    "JointMetropolis.__init__": f"self, vars=None, *, method='guided', adapt=True, {STEP}",
    "inefficiency": "idata, var_names=None",
    "path_summary": "idata, model=None, *, var_name=None, volatility=False, prob=0.95, "
    "draws=None, random_seed=None",
    "residuals": "idata, model=None, *, kind='standardised', random_seed=None",
    "forecast": "idata, model=None, horizon=1, *, data=None, covariance=False, random_seed=None",
    "value_at_risk": RISK,
    "expected_shortfall": RISK,
    "particle_filter": "model, parameters, *, particles=None, start=None, random_seed=None",
    "compare_scores": "results",
    "backtest": "data, model=sv_model, *, train, refit_every=20, window='expanding', "
    f"level=(0.95, 0.99), weights=None, var_name=None, particles=20000, {MANY}",
    "coverage_tests": "violations, *, level=0.99",
    "fit_many": f"data, model=sv_model, *, keep=None, {MANY}",
    "plot_volatility": "idata, model=None, *, var_name=None, prob=0.95, lowess=False, "
    "coords=None, unit=None, axes=None, random_seed=None",
    "plot_chains": "idata, var_names=None, *, lags=50, axes=None",
    "plot_joint": "idata, model=None, *, var_names=('phi', 'sigma'), ax=None, random_seed=None",
    "plot_states": "idata, var_name='x', *, coords=None, axes=None",
    "plot_squared_acf": "idata, model=None, *, lags=100, var_name=None, coords=None, ax=None, "
    "random_seed=None",
    "plot_forecast": "forecast, history=None, *, var_name=None, probs=(0.5, 0.8, 0.95), "
    "coords=None, unit=None, ax=None",
    "plot_backtest": "backtest, *, level=None, coords=None, unit=None, ax=None",
    "datasets.sp500": "",
    "datasets.sp500_prices": "",
    "datasets.banks": "",
    "datasets.euro_rates": "",
    "fsv_model": "returns, *, factors=1, identify=True, errors='normal', shrinkage=False, "
    "priors=None",
    "covariance": "idata, model=None, *, prob=0.95, coords=None, var_name=None, draws=None, "
    "summarise=True, random_seed=None",
    "plot_correlation": "idata, model=None, *, coords=None, prob=0.95, var_name=None, ax=None, "
    "random_seed=None",
    "plot_loadings": "idata, *, var_name='loadings', prob=0.95, coords=None, axes=None",
    "datasets.us_macro": "",
    "marginal_likelihood": "idata, model=None, *, random_seed=None",
    "bayes_factors": "results",
}


def test_public_names():
    assert set(pgas.__all__) == {name.split(".")[0] for name in SIGNATURES} | {
        "UnsupportedModelError"
    }
    assert issubclass(pgas.UnsupportedModelError, ValueError)
    assert (pgas.CPFAS.name, pgas.JointMetropolis.name) == ("cpfas", "joint_metropolis")


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_and_defaults(name):
    parameters = inspect.signature(attrgetter(name)(pgas)).parameters.values()
    plain = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    assert str(plain).replace(repr(pgas.sv_model), "sv_model") == f"({SIGNATURES[name]})"

"""Fast, exact stochastic volatility models in PyMC, by joint particle Gibbs."""

import sys
import warnings

# `python -m pymc_pgas` imports this file, and so PyMC, before it runs a line of the demonstration.
if sys.argv[:1] == ["-m"] and sys.orig_argv[-len(sys.argv) :][0] in (__name__, f"-m{__name__}"):
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS", UserWarning)

from pymc_pgas import datasets
from pymc_pgas.analysis.covariances import covariance
from pymc_pgas.analysis.filtering import particle_filter
from pymc_pgas.analysis.forecasts.forecast import forecast
from pymc_pgas.analysis.marginal import bayes_factors, marginal_likelihood
from pymc_pgas.analysis.mixing import inefficiency
from pymc_pgas.analysis.residuals import residuals
from pymc_pgas.analysis.risk import expected_shortfall, value_at_risk
from pymc_pgas.analysis.scores import compare_scores
from pymc_pgas.analysis.smoothing import path_summary
from pymc_pgas.analysis.structural.shocks import (
    historical_decomposition,
    impulse_responses,
    variance_decomposition,
)
from pymc_pgas.analysis.validation import coverage_tests, risk_tests
from pymc_pgas.batch.backtesting import backtest
from pymc_pgas.batch.many import fit_many
from pymc_pgas.batch.updating import update
from pymc_pgas.distributions import AR1, VAR, MarkovChain, PhiSigma, Returns
from pymc_pgas.models import fsv_model, msv_model, sv_model, var_model
from pymc_pgas.plots import (
    plot_backtest,
    plot_chains,
    plot_correlation,
    plot_decomposition,
    plot_forecast,
    plot_joint,
    plot_loadings,
    plot_pit,
    plot_regimes,
    plot_responses,
    plot_scores,
    plot_squared_acf,
    plot_states,
    plot_volatility,
)
from pymc_pgas.sampling.cpfas import CPFAS
from pymc_pgas.sampling.explain import explain
from pymc_pgas.sampling.joint import JointMetropolis
from pymc_pgas.sampling.steps import steps
from pymc_pgas.structure.errors import UnsupportedModelError

__all__ = [
    "AR1",
    "CPFAS",
    "VAR",
    "JointMetropolis",
    "MarkovChain",
    "PhiSigma",
    "Returns",
    "UnsupportedModelError",
    "backtest",
    "bayes_factors",
    "compare_scores",
    "covariance",
    "coverage_tests",
    "datasets",
    "expected_shortfall",
    "explain",
    "fit_many",
    "forecast",
    "fsv_model",
    "historical_decomposition",
    "impulse_responses",
    "inefficiency",
    "marginal_likelihood",
    "msv_model",
    "particle_filter",
    "path_summary",
    "plot_backtest",
    "plot_chains",
    "plot_correlation",
    "plot_decomposition",
    "plot_forecast",
    "plot_joint",
    "plot_loadings",
    "plot_pit",
    "plot_regimes",
    "plot_responses",
    "plot_scores",
    "plot_squared_acf",
    "plot_states",
    "plot_volatility",
    "residuals",
    "risk_tests",
    "steps",
    "sv_model",
    "update",
    "value_at_risk",
    "var_model",
    "variance_decomposition",
]

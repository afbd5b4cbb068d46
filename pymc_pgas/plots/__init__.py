"""Figures. Matplotlib is imported only when one is drawn."""

from pymc_pgas.plots.backtests import plot_backtest, plot_pit, plot_scores
from pymc_pgas.plots.draws import plot_chains, plot_joint, plot_states
from pymc_pgas.plots.panels import plot_correlation, plot_loadings
from pymc_pgas.plots.regimes import plot_regimes
from pymc_pgas.plots.risk import plot_forecast
from pymc_pgas.plots.series import plot_squared_acf, plot_volatility
from pymc_pgas.plots.structural import plot_decomposition, plot_responses

__all__ = [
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
]

"""Figures. Matplotlib is imported only when one is drawn."""

from pymc_pgas.plots.draws import plot_chains, plot_joint, plot_states
from pymc_pgas.plots.panels import plot_correlation, plot_loadings
from pymc_pgas.plots.risk import plot_backtest, plot_forecast
from pymc_pgas.plots.series import plot_squared_acf, plot_volatility

__all__ = [
    "plot_backtest",
    "plot_chains",
    "plot_correlation",
    "plot_forecast",
    "plot_joint",
    "plot_loadings",
    "plot_squared_acf",
    "plot_states",
    "plot_volatility",
]

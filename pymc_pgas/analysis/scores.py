"""Compares models by how well they predict each day from the days before."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_pgas.data.series import shared_days
from pymc_pgas.data.tables import is_labelled


def compare_scores(results: Mapping[str, Any]) -> pd.DataFrame:
    """Rank models by their one-step predictive log score.

    Parameters
    ----------
    results : dict
        For each model's name, the result of `particle_filter` or `backtest`, or a Series of
        one-step log densities from elsewhere. All must be densities of the same data in the same
        unit. Only the days that all have scored are compared.

    Returns
    -------
    pandas.DataFrame
        Best first: the ``log_score``, its ``difference`` from the best, the ``standard_error`` of
        that difference (Newey and West's, so their ratio is Diebold and Mariano's statistic), and
        the number of ``days``.

    Notes
    -----
    A filter whose parameters were fitted to the same days flatters the model with more parameters.
    A backtest does not.

    Examples
    --------
    >>> import pymc_pgas as pgas
    >>> model = pgas.sv_model(pgas.datasets.sp500()[-250:])
    >>> filters = {
    ...     "persistent": pgas.particle_filter(model, dict(mu=0.1, phi=0.98, sigma=0.2)),
    ...     "memoryless": pgas.particle_filter(model, dict(mu=0.1, phi=0.0, sigma=1.0)),
    ... }
    >>> pgas.compare_scores(filters).index[0]
    'persistent'
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError("`results` must be a dict of filters or backtests, by the models' names.")
    columns = {name: _daily_scores(name, result) for name, result in results.items()}
    table = shared_days(columns, "scores")
    if table.empty:
        raise ValueError("The results have no day in common. Do they label their days alike?")
    totals = table.sum().sort_values(ascending=False)
    gaps = table.sub(table[totals.index[0]], axis=0)
    return pd.DataFrame(
        {
            "log_score": totals,
            "difference": totals - totals.iloc[0],
            "standard_error": [_error_of_sum(gaps[name].to_numpy()) for name in totals.index],
            "days": len(table),
        }
    )


def _daily_scores(name: str, result: Any) -> Any:
    if isinstance(result, xr.Dataset) and "log_likelihood" in result:
        # A day with no observation scores zero, to within rounding.
        result = result["log_likelihood"].where(abs(result["log_likelihood"]) > 1e-9)
    if isinstance(result, xr.Dataset) or not (is_labelled(result) or np.ndim(result) == 1):
        raise TypeError(
            f"{name!r} must be the result of particle_filter or backtest, or a Series of log "
            f"densities, but it is a {type(result).__name__}."
        )
    return result


def _error_of_sum(terms: np.ndarray) -> float:
    if not np.isfinite(terms).all():
        return np.nan
    centred = terms - terms.mean()
    reach = int(4 * (len(terms) / 100) ** (2 / 9))
    variance = centred @ centred
    for lag in range(1, reach + 1):
        variance += 2 * (1 - lag / (reach + 1)) * centred[lag:] @ centred[:-lag]
    return float(np.sqrt(variance))

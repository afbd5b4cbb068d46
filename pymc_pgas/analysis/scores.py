"""Compares models by how well they predict each day from the days before."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_pgas.analysis.records import (
    check_losses,
    is_table,
    read_records,
    stated,
    stated_horizon,
    variable,
)
from pymc_pgas.analysis.risk import check_levels
from pymc_pgas.data.series import one_series, shared_days
from pymc_pgas.data.tables import is_labelled

_DATES = "A model with one more lag starts a day later: give each its dates, or the same days."
_NO_SERIES = {"time", "level", "horizon", "quantile", "refit", "error", "warning"}
SCORES = {
    "log": "log score",
    "crps": "CRPS",
    "squared": "squared error",
    "tick": "tick loss",
    "fz": "Fissler-Ziegel loss",
}


def compare_scores(
    results: Mapping[str, Any],
    *,
    score: str = "log",
    level: float | None = None,
    horizon: int | None = None,
    coords: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Rank models by how well they forecast the same days.

    Parameters
    ----------
    results : dict
        For each model's name, the result of `backtest`, or for the log score of `particle_filter`.
        Another package's forecasts are a DataFrame with the columns that the score needs, named as
        a backtest's variables; or a Series of each day's score. Results that are known to be of
        different data are refused. Only the days that all have scored are compared.
    score : {"log", "crps", "squared", "tick", "fz"}, default "log"
        The log density; the continuous ranked probability score; the squared error of the
        ``mean``; the tick loss of the ``value_at_risk``; or Fissler and Ziegel's loss of that and
        the ``expected_shortfall``. The last three need the ``returns`` too.
    level : float, optional
        For "tick" and "fz". The default is the highest that the backtests share.
    horizon : int, optional
        Which of the backtests' horizons; or how many days ahead other forecasts were made.
    coords : dict, optional
        Which series or days, such as ``{"asset": "JPM"}``. Otherwise the log score is that of all
        series jointly, and their losses are added up.

    Returns
    -------
    pandas.DataFrame
        Best first: the ``log_score``, which is a sum over the days, or the mean loss under the name
        of the `score`; its ``difference`` from the best; the ``standard_error`` of that, so that
        their ratio is Diebold and Mariano's statistic; and the number of ``days``. The error allows
        for autocorrelation, and for horizons that overlap.

    See Also
    --------
    plot_scores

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
    table, horizon = daily_scores(results, score, level, horizon, coords)
    table = table if score == "log" else table / len(table)
    totals = table.sum().sort_values(ascending=score != "log")
    gaps = table.sub(table[totals.index[0]], axis=0)
    return pd.DataFrame(
        {
            "log_score" if score == "log" else score: totals,
            "difference": totals - totals.iloc[0],
            "standard_error": [_error_of_sum(gaps[name], horizon) for name in totals.index],
            "days": len(table),
        }
    )


class Scored(NamedTuple):
    """One model's days."""

    scores: Any
    data: xr.DataArray | None = None  # a number that tells what was scored, if that is known


def daily_scores(
    results: Mapping[str, Any],
    score: str,
    level: float | None,
    horizon: int | None,
    coords: Mapping[str, Any] | None,
) -> tuple[pd.DataFrame, int]:
    """Each model's score on the days that all share, as `shared_days` has them; and the horizon."""
    if not isinstance(results, Mapping) or not results:
        raise TypeError("`results` must be a dict of filters or backtests, by the models' names.")
    if score not in SCORES:
        raise ValueError(f"`score` must be one of {list(SCORES)}, but it is {score!r}.")
    horizon = stated_horizon(horizon, *results.values())
    if score in ("tick", "fz"):
        level = stated("level", level, *results.values())
    tables = {name: result for name, result in results.items() if is_table(result)}
    records = read_records(tables, level, horizon, coords)
    _check_same_target(records, horizon)
    for name, record in records.items() if score == "log" else ():
        dims = {*(coords or {})} & {*getattr(tables[name], "dims", ())} - _NO_SERIES
        if dims and ("log_density" not in record or record["log_density"].ndim > 1):
            raise ValueError(
                f"The log score of {name!r} is that of all its series at once. Only a backtest has "
                "one for a single series too, which `coords` must name by a label and not a list."
            )
    # Another package's table is of one series, and so is a backtest from which one was chosen.
    alone = any(map(_is_of_one_series, tables.values(), records.values()))
    found = {
        name: _scored(name, records[name], score, level, alone)
        if name in records
        else _as_given(name, result, score)
        for name, result in results.items()
    }
    table = shared_days({name: each.scores for name, each in found.items()}, "scores")
    _check_same_data(results, found)
    if table.empty:
        raise ValueError("The results have no day in common. Do they label their days alike?")
    return table, horizon


def _is_of_one_series(result: Any, record: xr.Dataset) -> bool:
    chosen = {name for name, labels in record.coords.items() if not labels.ndim}
    return not isinstance(result, xr.Dataset) or bool(chosen - _NO_SERIES)


def _scored(name: str, record: xr.Dataset, score: str, level: float | None, alone: bool) -> Scored:
    returns, data = record.get("returns"), None
    if score != "log":
        scores = _losses(name, record, score, level)
    elif alone and "log_density" in record and record["log_density"].ndim == 1:
        scores = record["log_density"]
    else:
        scores = variable(name, record, "log_likelihood")
        # A day with no observation scores zero, to within rounding.
        scores = scores.where(abs(scores) > 1e-9)
        if "data_checksum" in record:
            returns, data = None, record["data_checksum"]
    others = [dim for dim in scores.dims if dim != "time"]
    if returns is not None:
        seen = returns.notnull()
        scores = scores.where(seen, 0).sum(others, skipna=False).where(seen.any(others))
        data = (np.pi * abs(returns) + returns).sum(others)  # as in `daily_checksums`
    return Scored(scores, None if data is None else data.where(scores.notnull()))


def _losses(name: str, record: xr.Dataset, score: str, level: float | None) -> xr.DataArray:
    if score == "crps":
        return variable(name, record, "crps")
    returns = variable(name, record, "returns")
    if score == "squared":
        return (returns - variable(name, record, "mean")) ** 2
    if level is None:
        raise ValueError(f"score={score!r} needs the `level` of the value at risk, such as 0.99.")
    rate, limit = 1 - check_levels(level).item(), variable(name, record, "value_at_risk")
    check_losses(repr(name), returns, limit, record.get("expected_shortfall", np.nan))
    excess = (-returns - limit).clip(min=0)
    if score == "tick":
        return excess + rate * (returns + limit)
    shortfall = variable(name, record, "expected_shortfall")
    if (shortfall <= 0).any():
        raise ValueError(
            'score="fz" needs expected shortfalls above zero, as those of returns are, and '
            f'{name!r} has others. Use score="tick".'
        )
    # The form whose differences do not depend on the unit (Patton, Ziegel and Chen 2019).
    return (excess / rate + limit) / shortfall + np.log(shortfall) - 1


def _as_given(name: str, result: Any, score: str) -> Scored:
    if not (is_labelled(result) or np.ndim(result) == 1):
        raise TypeError(
            f"{name!r} must be the result of particle_filter or backtest, a DataFrame of forecasts "
            f"or a Series of scores, but it is a {type(result).__name__}."
        )
    own = getattr(result, "name", None)
    if own in ("mean", "value_at_risk", "expected_shortfall") or (
        score in ("crps", "squared", "tick") and (one_series(result, "scores")[0] < 0).any()
    ):
        raise ValueError(
            f"A Series must hold each day's {SCORES[score]}, and {name!r} does not. Pass forecasts "
            'as a DataFrame, with columns such as "returns", "mean" and "value_at_risk".'
        )
    return Scored(result)


def _check_same_target(records: Mapping[str, xr.Dataset], horizon: int) -> None:
    ours = {name: record for name, record in records.items() if "data_checksum" in record}
    kinds = {n: (int(r.get("horizon", 1)), r.attrs.get("cumulative", 0)) for n, r in ours.items()}
    if horizon > 1 and (
        len(set(kinds.values())) > 1 or any(h != horizon for h, _ in kinds.values())
    ):
        found = {
            n: f"the sum of {h} days" if sums else f"day {h}" for n, (h, sums) in kinds.items()
        }
        raise ValueError(
            f"All must forecast one thing at horizon {horizon}, but they have {found}."
        )


def _check_same_data(results: Mapping[str, Any], found: Mapping[str, Scored]) -> None:
    """Tables and our own results say what they scored. Of others only the lengths can tell."""
    sums = {n: x.data for n, x in found.items() if x.data is not None and x.data.notnull().any()}
    for pair in itertools.combinations(results, 2):
        both, scores = " and ".join(map(repr, pair)), [found[name].scores for name in pair]
        if set(pair) <= set(sums):
            table = shared_days({name: sums[name] for name in pair}, "scores")
            first, second = table.to_numpy().T
            if len(days := table.index[~np.isclose(first, second, rtol=1e-5, atol=1e-12)]):
                names = (getattr(results[n], "attrs", {}).get("observed", "returns") for n in pair)
                raise ValueError(
                    f"{both} score different data on {len(days)} of their {len(table)} days, so "
                    "they cannot be ranked. Their observed variables are "
                    f"{' and '.join(map(repr, names))}. They need the same series in the same "
                    f"unit, with the same label on the same day. {_DATES}"
                )
        elif len(scores[0]) != len(scores[1]) and all(map(_is_unlabelled, scores)):
            raise ValueError(
                f"{both} differ in length and have no labels, so their days cannot be lined up. "
                + _DATES
            )


def _is_unlabelled(scores: Any) -> bool:
    index = (
        scores.to_series().index if isinstance(scores, xr.DataArray) else pd.Series(scores).index
    )
    return index.equals(pd.RangeIndex(len(index)))


def _error_of_sum(terms: pd.Series, horizon: int) -> float:
    """Newey and West's, but lags at which forecasts overlap count in full (Diebold and Mariano).

    The index holds the days' positions.
    """
    count, overlap = len(terms), horizon - 1
    if not np.isfinite(terms).all() or (terms.any() and count <= 2 * overlap):
        return np.nan
    centred = np.bincount(terms.index - terms.index[0], terms - terms.mean())
    reach = int(4 * (count / 100) ** (2 / 9))
    lags = np.arange(1, overlap + reach + 1)
    products = np.array([centred[lag:] @ centred[:-lag] for lag in lags])
    tapers = 1 - (lags - overlap).clip(0) / (reach + 1), 1 - lags / (overlap + reach + 1)
    # The first can be too low, even negative. The second, Bartlett's, cannot be negative.
    variance = float(centred @ centred + 2 * np.max(np.array(tapers) @ products))
    # Harvey, Leybourne and Newbold's (1997) correction for the estimated mean.
    left = 1 - overlap * (2 - horizon / count) / max(count - 1, 1)
    return float(np.sqrt(max(variance, 0) / left)) if variance else 0.0

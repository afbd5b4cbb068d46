"""Tells returns from prices and other levels, which a model with a mean of zero cannot fit."""

import numpy as np
import pandas as pd

from pymc_pgas.data.labels import warn
from pymc_pgas.data.values import place

#: The crash of 1987 is some 25 standard deviations, and the Swiss franc's leap of 2015 some 40.
_FAR = 100


def check_returns(returns: pd.DataFrame, unexplained: pd.DataFrame) -> None:
    """Refuse prices, and advise on what is odd. `unexplained` is what any regressors leave."""
    advice = []
    for name in returns:
        values, left = (table[name].dropna().to_numpy() for table in (returns, unexplained))
        if (values > 0).mean() > 0.98:  # A file may write a missing price as 0 or -1.
            values = values[values > 0]
        where, slow = place(returns, name), _roughness(left) < 0.25
        if (slow or unexplained is returns) and _are_prices(values, _is_daily(returns)):
            raise ValueError(f"The values{where} {_how_to_make_returns(returns, values)}")
        if slow and len(left) >= 50:
            advice.append(
                f"The values{where} stay on one side of the model's mean for long stretches, which "
                "it will read as volatility. Fit their changes, or give sv_model a constant and "
                "their own lag as `regressors`."
            )
        elif (row := _far_out(unexplained[name].to_numpy())) is not None:
            advice.append(
                f"The return of {returns[name].iloc[row]:g}{place(returns, name, row)} is over "
                f"{_FAR} standard deviations from the rest. It is fitted as real, as when a peg "
                "breaks. If it comes from a row of codes or a misplaced point, set it to NaN."
            )
    if advice:
        warn(advice[0])


def check_realized(realized: pd.DataFrame, unexplained: pd.DataFrame) -> None:
    """Advise on realized variances that look like their roots."""
    logs = np.log(np.column_stack([realized, unexplained.where(unexplained != 0) ** 2]))
    logs = logs[np.isfinite(logs).all(axis=1)]
    if len(logs) >= 50 and np.ptp(logs[:, 0]) > 0:
        (slope, _), errors = np.polyfit(logs[:, 0], logs[:, 1], 1, cov=True)
        if slope - 3 * np.sqrt(errors[0, 0]) > 1.2:
            warn(
                f"The squared returns rise as the power {slope:.1f} of `realized`, and the model "
                "takes that power to be 1. If these are standard deviations, pass their squares."
            )


def _are_prices(values: np.ndarray, daily: bool) -> bool:
    """Prices move by a small share of themselves. Inflation and interest rates move by more."""
    if len(values) < 5:
        return False
    if values.min() <= 0:  # log prices, or cumulative returns
        return daily and len(values) >= 50 and _roughness(values) < 0.05
    move = np.median(np.abs(np.diff(np.log(values))))
    # A rate in percent is seldom above 30, and is seldom daily.
    usual = 0.1 if np.median(values) > 30 else 0.04 if daily else 0
    return bool(0 < move < 0.015 or _are_gross(values) or (move < usual and _roughness(values) < 1))


def _are_gross(values: np.ndarray) -> bool:
    return abs(values.mean() - 1) < 0.03 and values.std() < 0.1 and _roughness(values) > 1


def _roughness(values: np.ndarray) -> float:
    """Twice one less the autocorrelation: 2 for returns, and near 0 for a random walk."""
    return float(np.var(np.diff(values)) / np.var(values)) if len(values) > 2 else 2.0


def _is_daily(returns: pd.DataFrame) -> bool:
    """Undated rows are taken for days if they are too many for quarters."""
    axis = returns.attrs["axis"]
    if not axis.dated:
        return len(returns) > 300
    return bool((axis.times[1:] - axis.times[:-1]).median().days < 28)


def _how_to_make_returns(returns: pd.DataFrame, values: np.ndarray) -> str:
    if _are_gross(values):
        return "look like gross returns, or ratios of prices. Pass 100 * np.log(values)."
    # Without dropna, an empty row for a weekend would cost Monday its return.
    changes = (
        "prices.dropna().diff()" if values.min() <= 0 else "100 * np.log(prices.dropna()).diff()"
    )
    if returns.shape[1] > 1:
        changes = f"table.apply(lambda prices: {changes})"
    return (
        f"look like prices or other levels, not returns. With the dates as the index, pass "
        f"{changes}{', less np.log if they are logs already' * bool(values.min() > 0)}. To model "
        "the level itself, give sv_model its own lag among the `regressors`, or declare the model."
    )


def _far_out(values: np.ndarray) -> int | None:
    """Return the row of the largest value, if it dwarfs all but the largest hundredth."""
    sizes = np.sort(np.abs(values[~np.isnan(values)]))
    rest = sizes[: -1 - len(sizes) // 100]
    far = len(rest) >= 10 and sizes[-1] > _FAR * np.sqrt(np.mean(rest**2))
    return int(np.nanargmax(np.abs(values))) if far else None

"""The one way in for users' data: what a ready model accepts, refuses and warns of."""

import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_pgas.data.alignment import rows_on
from pymc_pgas.data.dates import holds_dates
from pymc_pgas.data.labels import describe
from pymc_pgas.data.tables import as_frame, place, tidy

# Liquid shares are unchanged on one or two days in a hundred.
_MANY_ZEROS_SHARE = 0.05
_MANY_ZEROS_COUNT = 5
_LONG_RUN_OF_ZEROS = 10
# The Hong Kong dollar, which floats in a narrow band, is twenty times this far from the US one.
_PEG = 1e-4


def read_series(returns: Any) -> pd.DataFrame:
    """Return one series of returns as a checked frame of one column."""
    frame = _read_returns(returns)
    if frame.shape[1] > 1:
        names = ", ".join(map(repr, frame.columns[:5].tolist())) + ", ..." * (frame.shape[1] > 5)
        raise ValueError(
            f"sv_model takes one series, but the returns have {frame.shape[1]} columns ({names}). "
            "Pick one column; or use msv_model for one volatility that they share, or fit_many "
            "for a fit of each."
        )
    _check_columns(frame)
    return frame


def read_panel(returns: Any) -> pd.DataFrame:
    """Return the returns of several assets as a checked frame, with a column for each."""
    frame = _read_returns(returns)
    _check_columns(frame)
    return frame


def check_distinct(panel: pd.DataFrame) -> None:
    """Refuse assets of which one is the same as another, or as a sum of others."""
    standard = panel / root_mean_square(panel)
    correlations = standard.corr(min_periods=10).abs().to_numpy()
    pairs = np.argwhere(np.triu(correlations > 1 - _PEG, 1))
    names = panel.columns[pairs[0]].tolist() if len(pairs) else []
    if not names and len(complete := standard.dropna()) > 2 * panel.shape[1]:
        sizes, axes = np.linalg.eigh(complete.T @ complete / len(complete))
        names = panel.columns[np.abs(axes[:, 0]) > 0.01].tolist() if sizes[0] < _PEG / 100 else []
    if len(names) > 1:
        raise ValueError(
            f"The returns of {' and '.join(map(repr, names))} repeat each other, as those of a "
            "duplicated or pegged asset do. That leaves one no noise of its own: drop its column."
        )


def read_regressors(regressors: Any, returns: pd.DataFrame) -> pd.DataFrame:
    """Return the regressors as a checked frame, with a row for each day of the returns."""
    frame = on_the_days_of(returns, tidy(regressors, "regressors", trends=True), "regressors")
    observed = returns.iloc[:, 0].notna().to_numpy()
    for name in frame:
        values = frame[name].to_numpy()
        if (needed := np.isnan(values) & observed).any():
            raise ValueError(
                f"The regressors have no value{place(frame, name, int(np.argmax(needed)))}, where "
                "the return is observed. Fill it in, or drop that day, or set its return to NaN."
            )
        if not values[observed].any():
            raise ValueError(
                f"The regressors{place(frame, name)} are zero on every observed day, so the data "
                "say nothing of that coefficient. Drop the column."
            )
    # What is left falls on days that carry no information.
    return frame.fillna(0.0)


def on_the_days_of(returns: pd.DataFrame, frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """Return a tidy frame's rows for the days of the returns, with NaN where it has none."""
    rows = rows_on(returns.attrs["axis"], frame.attrs["axis"], what, "returns")
    if (rows < 0).all():
        raise ValueError(
            f"The rows of the {what} start at {describe(frame.index[0])} and those of the returns "
            f"at {describe(returns.index[0])}, and no label is in both. Give them the same index "
            '(.to_period("M") does so for months), or pass .to_numpy() to match them by position.'
        )
    return frame.reset_index(drop=True).reindex(rows).set_axis(returns.index)


def residuals(returns: pd.DataFrame, regressors: pd.DataFrame | None) -> pd.DataFrame:
    """Return what least squares leaves of the returns: the part that the volatility explains."""
    if regressors is None:
        return returns
    values, design = returns.to_numpy()[:, 0], regressors.to_numpy()
    observed = ~np.isnan(values)
    design = design / root_mean_square(regressors[observed])
    fitted = design @ np.linalg.lstsq(design[observed], values[observed], rcond=None)[0]
    left = returns - fitted[:, None]
    if root_mean_square(left)[0] < 1e-10 * root_mean_square(returns)[0]:
        raise ValueError(
            "The regressors fit the returns exactly, which leaves no volatility to estimate. "
            "Check that the returns are not among them, and that there are more days than columns."
        )
    return left


def root_mean_square(frame: pd.DataFrame) -> np.ndarray:
    """Return the size of each column, which carries the data's unit into default priors."""
    return np.sqrt(np.nanmean(frame.to_numpy() ** 2, axis=0))


def coordinate(labels: pd.Index) -> Any:
    """Return labels in the form that takes least memory in a model, which keeps one object each."""
    return labels.to_numpy() if labels.dtype.kind in "mM" else labels.tolist()


def doubts(
    returns: pd.DataFrame, unexplained: pd.DataFrame, zero_share: float = _MANY_ZEROS_SHARE
) -> list[str]:
    """Return a warning for each sign that the data, though usable, are not what was meant."""
    found: dict[str, str] = {}
    for name in returns:
        where = place(returns, name)
        if isinstance(name, str) and re.fullmatch(r"\s*-?\d*\.\d{3,}(e-?\d+)?\s*", name):
            found.setdefault(
                "header",
                f"A column of the returns is named {name!r}, which looks like a value. If the "
                "file has no header, pass header=None to read_csv, or the first day is lost.",
            )
        if _looks_like_prices(unexplained[name].dropna().to_numpy()):
            found.setdefault(
                "prices",
                f"The values{where} look like prices or other levels, not returns. Make returns "
                "with 100 * np.log(prices).diff().",
            )
        if zeros := _many_zeros(returns[name].dropna(), zero_share):
            found.setdefault(
                "zeros",
                f"The returns{where} have {zeros}. The likelihood is unbounded at zero, so sigma "
                "can run away. Mark days without trading as missing, with "
                "returns.mask(returns == 0), or use returns over longer intervals.",
            )
    return list(found.values())


def check_upright(frame: pd.DataFrame, *, counting: bool) -> None:
    """Refuse a table with dates along the top; or, if `counting`, more columns than rows."""
    rows, columns = frame.shape
    dated_rows = holds_dates(frame.index) or (columns and holds_dates(pd.Index(frame.iloc[:, 0])))
    # A square table of three days and three assets shows no sign of being on its side.
    sideways = (counting and columns > max(rows, 2)) or (columns > 2 and holds_dates(frame.columns))
    if rows and sideways and not dated_rows:
        raise ValueError(
            f"The returns have {rows} rows and {columns} columns, and seem to lie on their side. "
            "Time must run down the rows: pass the transpose, returns.T. If there really are more "
            "assets than days, label the rows with dates."
        )


def _read_returns(returns: Any) -> pd.DataFrame:
    frame = as_frame(returns, "returns")
    check_upright(frame, counting=True)
    for name, dtype in frame.dtypes.items():
        if pd.api.types.is_bool_dtype(dtype):
            raise TypeError(f"The returns{place(frame, name)} are True and False, not numbers.")
    return tidy(returns, "returns", trends=False)


def _check_columns(frame: pd.DataFrame) -> None:
    advice = "Drop that column." if frame.shape[1] > 1 else "Check how the series was made."
    for name in frame:
        values = frame[name].dropna().to_numpy()
        if len(values) == 0:
            problem = "are all missing"
        elif len(values) == 1:
            problem = "have only one observation, and need at least two"
        elif np.ptp(values) <= 1e-12 * np.abs(values).max():
            problem = f"are constant at {values[0]:g}, so they have no volatility to fit"
        else:
            continue
        raise ValueError(f"The returns{place(frame, name)} {problem}. {advice}")


def _looks_like_prices(values: np.ndarray) -> bool:
    if len(values) >= 5 and values.min() > 0:
        return len(values) >= 20 or bool(values.mean() > 10 * values.std())
    # Log prices and cumulative returns can change sign, but move little from day to day.
    return len(values) >= 50 and bool(np.var(np.diff(values)) < 0.2 * np.var(values))


def _many_zeros(values: pd.Series, share: float) -> str | None:
    """Describe the exact zeros, if there are enough of them to matter."""
    zero = values.to_numpy() == 0
    if zero.sum() >= _MANY_ZEROS_COUNT and zero.mean() > share:
        return f"{zero.sum()} exact zeros in {len(zero)} values"
    starts, ends = np.flatnonzero(np.diff(zero, prepend=False, append=False)).reshape(-1, 2).T
    if len(starts) and (lengths := ends - starts).max() >= _LONG_RUN_OF_ZEROS:
        first = describe(values.index[starts[lengths.argmax()]])
        return f"{lengths.max()} exact zeros in a row, from {first}"
    return None

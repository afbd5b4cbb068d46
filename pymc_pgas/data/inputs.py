"""The one way in for users' data: what a ready model accepts and refuses."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

from pymc_pgas.data.alignment import rows_on
from pymc_pgas.data.dates import holds_dates
from pymc_pgas.data.labels import describe
from pymc_pgas.data.tables import as_frame, tidy
from pymc_pgas.data.time_columns import as_labels
from pymc_pgas.data.values import place

_LATE_COLUMNS = ContextVar("late_columns", default=False)


@contextmanager
def late_columns_allowed() -> Iterator[None]:
    """For some first rows of a table, in which an asset or a dummy may have yet to appear."""
    token = _LATE_COLUMNS.set(True)
    try:
        yield
    finally:
        _LATE_COLUMNS.reset(token)


def read_series(returns: Any) -> pd.DataFrame:
    """Return one series of returns as a checked frame of one column."""
    frame = read_panel(returns)
    if frame.shape[1] > 1:
        names = ", ".join(map(repr, frame.columns[:5].tolist())) + ", ..." * (frame.shape[1] > 5)
        raise ValueError(
            f"sv_model takes one series, but the returns have {frame.shape[1]} columns ({names}). "
            "Pick one column; or use msv_model for one volatility that they share, or fit_many "
            "for a fit of each."
        )
    return frame


def read_panel(returns: Any) -> pd.DataFrame:
    """Return the returns of several assets as a checked frame, with a column for each."""
    frame = as_frame(returns, "returns")
    check_upright(frame, counting=True)
    for name, dtype in frame.dtypes.items():
        if pd.api.types.is_bool_dtype(dtype):
            raise TypeError(f"The returns{place(frame, name)} are True and False, not numbers.")
    frame = tidy(returns, "returns", trends=False)
    _check_columns(frame)
    return frame


def read_regressors(regressors: Any, returns: pd.DataFrame) -> pd.DataFrame:
    """Return the regressors as a checked frame, with a row for each day of the returns."""
    frame = on_the_days_of(returns, regressors, "regressors")
    for name, values in frame[returns.notna().any(axis=1).to_numpy()].items():
        if not (values.any() or _LATE_COLUMNS.get()):
            raise ValueError(
                f"The regressors{place(frame, name)} are zero on every observed day, so the data "
                "say nothing of that coefficient. Drop the column."
            )
    return frame


def read_realized(realized: Any, returns: pd.DataFrame) -> pd.DataFrame:
    """Return realized variances as a checked column, with a row for each day of the returns."""
    frame = on_the_days_of(returns, realized, "realized variances", gaps=True)
    if frame.shape[1] != 1:
        raise ValueError(f"`realized` must be one series, but it has {frame.shape[1]} columns.")
    values = frame.to_numpy()[:, 0]
    for row in np.flatnonzero(values <= 0)[:1].tolist():
        raise ValueError(
            f"The realized variances must be positive, but one is {values[row]:g}"
            f"{place(frame, frame.columns[0], row)}. Pass variances, and not their logs. Set a day "
            "that has none to NaN."
        )
    _check_columns(frame, "realized variances")
    return frame


def on_the_days_of(
    returns: pd.DataFrame, data: Any, what: str, of: str = "returns", gaps: bool = False
) -> pd.DataFrame:
    """Return a table's rows for the returns' days. Without `gaps`, each return needs its row."""
    frame = tidy(data, what, trends=True)
    rows = rows_on(returns.attrs["axis"], frame.attrs["axis"], what, of)
    if (rows < 0).all():
        raise ValueError(
            f"The rows of the {what} start at {describe(frame.index[0])} and those of the {of} "
            f"at {describe(returns.index[0])}, and no label is in both. Give them the same index "
            '(.to_period("M") does so for months), or pass .to_numpy() to match them by position.'
        )
    frame = frame.reset_index(drop=True).reindex(rows).set_axis(returns.index)
    observed = returns.notna().any(axis=1).to_numpy() & (not gaps)
    for row, column in np.argwhere(frame.isna().to_numpy() & observed[:, None])[:1].tolist():
        raise ValueError(
            f"The {what} have no value{place(frame, frame.columns[column], row)}, where the "
            + (
                "return is observed. Fill it in, or drop that day, or set its return to NaN."
                if of == "returns"
                else f"{of} have a row. Fill it in."
            )
        )
    return frame


def residuals(returns: pd.DataFrame, regressors: pd.DataFrame | None) -> pd.DataFrame:
    """Return what least squares leaves of the returns: the part that the volatility explains."""
    if regressors is None:
        return returns
    left = returns.copy()
    for name, values in returns.items():
        observed = values.notna().to_numpy()
        sizes = root_mean_square(regressors[observed])
        design = regressors.to_numpy() / np.where(sizes > 0, sizes, 1)
        left[name] -= design @ np.linalg.lstsq(design[observed], values[observed], rcond=None)[0]
    for name in returns.columns[root_mean_square(left) < 1e-10 * root_mean_square(returns)][:1]:
        raise ValueError(
            f"The regressors fit the returns{place(returns, name)} exactly, which leaves no "
            "volatility to estimate. Check that the returns are not among them, and that there are "
            "more days than columns."
        )
    return left


def root_mean_square(frame: pd.DataFrame) -> np.ndarray:
    """Return the size of each column, which carries the data's unit into default priors.

    A column that has yet to appear is taken to be like the others, or to be a dummy.
    """
    squares = frame.to_numpy() ** 2
    if not _LATE_COLUMNS.get():
        return np.sqrt(np.nanmean(squares, axis=0))
    sizes = np.sqrt(pd.DataFrame(squares).mean())
    return sizes.fillna(sizes.median()).replace(0, 1).to_numpy()


def coordinate(labels: pd.Index) -> Any:
    """Return labels in the form that takes least memory in a model, which keeps one object each."""
    return labels.to_numpy() if labels.dtype.kind in "mM" else labels.tolist()


def check_upright(frame: pd.DataFrame, *, counting: bool, what: str = "returns") -> None:
    """Refuse a table with dates along the top; or, if `counting`, more columns than rows."""
    rows, columns = frame.shape
    dated_rows = holds_dates(frame.index) or (columns and holds_dates(as_labels(frame.iloc[:, 0])))
    # A square table of three days and three assets shows no sign of being on its side.
    sideways = (counting and columns > max(rows, 2)) or (columns > 2 and holds_dates(frame.columns))
    if rows and sideways and not dated_rows:
        raise ValueError(
            f"The {what} have {rows} rows and {columns} columns, and seem to lie on their side. "
            f"Time must run down the rows: pass the transpose, {what}.T. If there really are more "
            "assets than days, label the rows with dates."
        )


def _check_columns(frame: pd.DataFrame, what: str = "returns") -> None:
    advice = "Drop that column." if frame.shape[1] > 1 else "Check how the series was made."
    for name in frame:
        values = frame[name].dropna().to_numpy()
        if len(values) < 2 and _LATE_COLUMNS.get() and frame.count().max() > 1:
            continue
        if len(values) == 0:
            problem = "are all missing"
        elif len(values) == 1:
            problem = "have only one observation, and need at least two"
        elif np.ptp(values) <= 1e-12 * np.abs(values).max():
            problem = f"are constant at {values[0]:g}, so they have no volatility to fit"
        else:
            continue
        raise ValueError(f"The {what}{place(frame, name)} {problem}. {advice}")

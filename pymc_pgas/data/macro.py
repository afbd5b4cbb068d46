"""The series of a VAR: what is accepted and refused, and the scales that its priors take."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_pgas.data.inputs import check_upright
from pymc_pgas.data.labels import describe
from pymc_pgas.data.tables import as_frame, tidy
from pymc_pgas.data.values import place

#: So many equal values in a row are no chance of rounding.
_LONGEST_HOLD = 10
_OWN_LAGS = 4


def read_levels(data: Any, lags: int) -> pd.DataFrame:
    """Return a VAR's series as a checked frame, with a column for each."""
    check_upright(as_frame(data, "data"), counting=True, what="data")
    frame = tidy(data, "data", trends=False)
    if len(frame) < (least := 2 * lags + 10):
        raise ValueError(
            f"The data have {len(frame)} rows, which is too few: lags={lags} needs {least}. Use "
            "fewer lags, or a longer sample."
        )
    for name in frame:
        _check_series(frame, name)
    _check_distinct(frame)
    return frame


def read_averages(frame: pd.DataFrame, names: Any, lags: int) -> dict[int, np.ndarray]:
    """Return, by the number of each named column, the rows that each of its values is the mean of.

    They are counted after the first `lags`, and a mean that begins earlier is left out.
    """
    found = {}
    for name in [names] if isinstance(names, str) else [] if names is None else names:
        if name not in frame.columns:
            raise ValueError(f"`averaged` has {name!r}, but the series are {list(frame.columns)}.")
        ends = np.flatnonzero(frame[name].notna())
        span, months = np.diff(ends).min(), getattr(frame.index[ends], "month", None)
        early = span == 3 and months is not None and (months % 3 == 1).all()
        if span == 1 or (np.diff(ends) % span).any() or early:
            raise ValueError(
                f"The averaged series {name!r} must have each value in the last row of its period, "
                "such as a quarter's third month, and NaN in the other rows. If it is dated by the "
                f"first month, use data[{name!r}] = data[{name!r}].shift(2)."
            )
        rows = ends[:, None] - lags - np.arange(span)
        found[frame.columns.get_loc(name)] = rows[rows[:, -1] >= 0]
    return found


def residual_variances(frame: pd.DataFrame) -> np.ndarray:
    """Return each series' variance about an AR(4) of the values that it has (Litterman 1986)."""
    found = []
    for name in frame:
        values = frame[name].dropna().to_numpy()
        order, centred = min(_OWN_LAGS, len(values) // 4), (values - values.mean()) / values.std()
        table = np.lib.stride_tricks.sliding_window_view(centred, order + 1)
        design = np.column_stack([np.ones(len(table)), table[:, :-1]])
        errors = table[:, -1] - design @ np.linalg.lstsq(design, table[:, -1], rcond=None)[0]
        if errors.std() < 1e-6:
            raise ValueError(
                f"The data{place(frame, name)} follow exactly from their own past, as a trend or a "
                "seasonal dummy does. Pass that column among the `regressors`."
            )
        found.append(np.mean(errors**2) * values.var())
    return np.array(found)


def _check_series(frame: pd.DataFrame, name: Any) -> None:
    series, where = frame[name].dropna(), place(frame, name)
    values = series.to_numpy()
    if len(values) < 8:
        raise ValueError(
            f"The data{where} have {len(values)} values that are not missing, and need at least 8. "
            "Drop that column."
        )
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        raise ValueError(
            f"The data{where} are constant at {values[0]:g}. Drop that column: the model has an "
            "intercept."
        )
    starts = np.flatnonzero(np.diff(values, prepend=np.nan, append=np.nan) != 0)
    first, length = starts[np.diff(starts).argmax()], np.diff(starts).max()
    if length >= _LONGEST_HOLD or len(starts) < len(values) / 2:
        begin, end = (describe(series.index[k]) for k in (first, first + length - 1))
        raise ValueError(
            f"The data{where} repeat their last value in {len(values) + 1 - len(starts)} rows, and "
            f"stay at {values[first]:g} for the {length} from {begin} to {end}, as a rate on hold "
            "does. A VAR can fit those exactly, so their variance has no lower limit. Use a series "
            "that moves, such as a market or shadow rate; or set the repeats to NaN, with "
            f"data[{name!r}] = data[{name!r}].mask(data[{name!r}].diff() == 0)."
        )


def _check_distinct(frame: pd.DataFrame) -> None:
    """Refuse series of which some weighted sum is constant: pairs, and then any number."""
    pairs = np.argwhere(np.triu(frame.corr(min_periods=8).abs().to_numpy() > 1 - 1e-10, 1))
    names, complete = frame.columns[pairs[:1].ravel()].tolist(), frame.dropna()
    if not names and len(complete) > 2 * frame.shape[1] and (complete.std() > 0).all():
        sizes, axes = np.linalg.eigh(complete.corr().to_numpy())
        names = frame.columns[np.abs(axes[:, 0]) > 1e-3].tolist() if sizes[0] < 1e-10 else []
    if names:
        raise ValueError(
            f"The series {' and '.join(map(repr, names))} repeat each other: one is a copy of the "
            f"rest, or a weighted sum of them. Use data.drop(columns={names[-1:]})."
        )

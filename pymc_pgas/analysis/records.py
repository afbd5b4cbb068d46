"""Reads a record of past forecasts: a backtest, a filter's result, or another package's table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_pgas.analysis.fits.results import check_count
from pymc_pgas.data.tables import as_frame, split_time
from pymc_pgas.data.values import numbers

#: The columns of a table that are read. They are named as a backtest's variables.
COLUMNS = "returns", "mean", "crps", "log_likelihood", "pit", "value_at_risk", "expected_shortfall"


def stated(name: str, given: Any, *records: Any) -> Any:
    """The `level` or `horizon` that was given, or else the one that the records are labelled by."""
    held = [np.atleast_1d(r[name]).tolist() for r in records if name in getattr(r, "coords", ())]
    shared = [value for value in held[0] if all(value in own for own in held)] if held else []
    if given is None and name == "horizon" and len(shared) > 1:
        raise ValueError(f"The forecasts have the horizons {shared}. Choose one with `horizon`.")
    if held and (not shared or (given is not None and given not in shared)):
        asked = "none in common" if given is None else f"not `{name}`={given}"
        raise ValueError(
            f"The forecasts are at the {name}s {' and '.join(map(str, held))}, {asked}."
        )
    return max(shared, default=None) if given is None else given


def stated_horizon(given: int | None, *records: Any) -> int:
    found = stated("horizon", given, *records)
    return 1 if found is None else check_count("horizon", found)


def read_record(
    name: Any, result: Any, chosen: Mapping[str, Any], coords: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """At the `chosen` level and horizon and within `coords`, with time as the dimension "time"."""
    if not isinstance(result, xr.Dataset):
        what = f"forecasts of {name!r}"
        frame, axis = split_time(as_frame(result, what), what, trends=True)
        frame = frame.set_axis(axis.labels)[[column for column in COLUMNS if column in frame]]
        frame = numbers(frame, what, finite=False) if frame.size else frame
        columns = {column: ("time", values.to_numpy()) for column, values in frame.items()}
        result = xr.Dataset(columns, {"time": axis.labels.rename("time")})
    elif "time" not in result.dims and "log_likelihood" in result:
        result = result.rename(dict.fromkeys(result["log_likelihood"].dims[:1], "time"))
    result = result.sel({d: v for d, v in chosen.items() if d in result.dims and v is not None})
    return result.sel({d: v for d, v in (coords or {}).items() if d in result.dims})


def read_records(
    results: Mapping[Any, Any], level: float | None, horizon: int, coords: Mapping[str, Any] | None
) -> dict[Any, xr.Dataset]:
    chosen = {"level": level, "horizon": horizon}
    dims = {"time"}.union(*(getattr(result, "dims", ()) for result in results.values()))
    if unknown := [dim for dim in coords or {} if dim not in dims]:
        raise KeyError(f"`coords` has {unknown}, but the dimensions are {sorted(dims)}.")
    return {name: read_record(name, result, chosen, coords) for name, result in results.items()}


def is_table(result: Any) -> bool:
    """Whether it holds forecasts under a backtest's names, and is not one series of values."""
    if isinstance(result, xr.Dataset):
        return True
    if isinstance(result, pd.Series | xr.DataArray):
        return False
    names = result if isinstance(result, Mapping) else getattr(result, "columns", ())
    return any(name in COLUMNS for name in names)


def variable(name: Any, record: xr.Dataset, wanted: str) -> xr.DataArray:
    if wanted not in record:
        raise KeyError(
            f"The forecasts of {name!r} lack {wanted!r}. Pass the result of backtest, or a "
            "DataFrame with a row for each day and a column of that name."
        )
    return record[wanted]


def check_losses(name: Any, returns: Any, limit: Any, shortfall: Any = np.nan) -> None:
    """Other packages give a value at risk as a quantile of the returns, with the other sign."""
    seen = np.count_nonzero(~np.isnan(returns + limit))
    negative = not np.any(limit > 0) and np.count_nonzero(-returns > limit) > max(seen / 2, 10)
    if negative or np.any(shortfall < limit - 1e-6 * abs(limit)):
        raise ValueError(
            f"The value at risk and expected shortfall of {name} must be losses, with the second "
            "no less than the first. If they are quantiles and means of returns, change their sign."
        )

"""The values that a model's time-varying data take on the days of a forecast."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_pgas.analysis.fits.consistency import by_label
from pymc_pgas.data.alignment import rows_after
from pymc_pgas.data.labels import Axis, declared_axis, time_axis
from pymc_pgas.data.series import future_rows
from pymc_pgas.data.tables import as_frame, is_labelled
from pymc_pgas.structure.dimensions import coordinates, dimensions
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.simulation.day import Daily, Day
from pymc_pgas.structure.simulation.day_graph import DailyData

_LONGEST_LAG = 31
# Values for each day; an observed variable and its lag; or one of those for each column.
Source = np.ndarray | tuple[Daily, int] | list


class FutureData:
    """Future values of each series: given by the user, unchanging, or earlier observations."""

    def __init__(self, day: Day, data: Mapping[str, Any], horizon: int) -> None:
        self.day, self.horizon = day, horizon
        self.days = _fitted_days(day)
        lengths = {len(observed.values) for observed in day.observed}
        if len(lengths) > 1:
            names = [observed.name for observed in day.observed]
            raise UnsupportedModelError(f"The observed variables {names} differ in length.")
        self.start = lengths.pop() if lengths else 0
        names = sorted({series.name for series in day.series if series.name})
        if not isinstance(data, Mapping):
            raise TypeError(f"`data` must be a dict of future values by name, for {names}.")
        if unknown := [name for name in data if name not in names]:
            raise KeyError(
                f"`data` has {unknown}, but the model's data that change with time are {names}."
            )
        self.sources = [self._source(series, data) for series in day.series]

    def on(self, ahead: int, drawn: Mapping[str, list[np.ndarray]]) -> list[np.ndarray]:
        """The series `ahead` days after the first of the forecast, given the draws so far."""
        return [_on(source, ahead, drawn) for source in self.sources]

    def _source(self, series: DailyData, data: Mapping[str, Any]) -> Source:
        wanted = self.start + series.offset + np.arange(self.horizon)
        if series.name is not None and series.name in data:
            return np.concatenate([series.values, self._given(series, data[series.name])]).take(
                wanted, axis=0
            )
        if series.usual is not None:
            return series.usual[None].repeat(self.horizon, axis=0)
        if (series.values == series.values[0]).all():
            return series.values[:1].repeat(self.horizon, axis=0)
        if wanted[-1] < len(series.values):
            return series.values[wanted]
        if lagged := self._lagged_observation(series):
            return lagged
        if series.values.ndim == 2 and series.values.shape[1] <= _LONGEST_LAG:
            return [self._source(series._replace(values=each), {}) for each in series.values.T]
        if series.name is None:
            raise UnsupportedModelError(
                "The model uses an array that changes with time, and its future is unknown. "
                'Declare it as pm.Data("name", values), and pass data={"name": future_values}.'
            )
        raise ValueError(
            f"The model's data {series.name!r} change with time, so a forecast needs their next "
            f"{self.horizon} values: pass data={{{series.name!r}: future_values}}."
        )

    def _lagged_observation(self, series: DailyData) -> tuple[Daily, int] | None:
        """The variable and the lag, if the series repeats one, as in an autoregressive mean."""
        values = series.values.take(np.arange(self.start) + series.offset, axis=0, mode="clip")
        for observed in self.day.observed:
            for lag in range(1, min(_LONGEST_LAG, self.start // 2) + 1):
                now, then = values[lag:], observed.values[:-lag]
                if now.shape != then.shape or np.isnan(observed.values[-lag:]).any():
                    continue
                # What stands in for a missing value is the user's own choice.
                seen = ~np.isnan(then + observed.values[lag:])
                if seen.sum() > seen.size / 2 and np.array_equal(now[seen], then[seen]):
                    return observed, lag
        return None

    def _given(self, series: DailyData, given: Any) -> np.ndarray:
        """The user's values for one series, checked, with time first."""
        name = str(series.name)
        if is_labelled(given):
            given = self._by_label(series, given)
        try:
            values = np.asarray(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"The future values of {name!r} must be numbers: {error}") from None
        shape = list(series.values.shape[1:])
        shape.insert(series.axis, self.horizon)
        if values.squeeze().shape != tuple(n for n in shape if n != 1):
            raise ValueError(
                f"For a horizon of {self.horizon}, the future values of {name!r} must have the "
                f"shape {tuple(shape)}, but they have {values.shape}."
            )
        if not np.isfinite(values).all():
            raise ValueError(f"The future values of {name!r} hold NaN or infinity.")
        return np.moveaxis(values.reshape(shape), series.axis, 0)

    def _by_label(self, series: DailyData, given: Any) -> Any:
        """Labelled values on the days of the forecast, laid out as the model's are."""
        model, what = self.day.model, f"future values of {series.name!r}"
        others = list(dimensions(model, str(series.name)))
        time = others.pop(series.axis)
        # The data's own days, where it has them, may run past the observations'.
        own = coordinates(model, [time]).get(time)
        days = self.days if own is None else declared_axis(own, f"coordinate {time!r}")
        named = isinstance(given, xr.DataArray) and bool({time, *others} & set(given.dims))
        if named:
            given = by_label(given, model, others)
        if len(others) > 1 or getattr(given, "ndim", 1) > 2:
            if named and given.dims[0] in given.indexes:
                axis = time_axis(given.get_index(given.dims[0]), what)
                given = given[rows_after(days, axis, self.horizon, what)]
            return np.moveaxis(np.asarray(given), 0, series.axis) if named else given
        frame = as_frame(given, what)
        if series.axis == 1 and not named and not isinstance(given, pd.Series):
            frame = frame.T
        names = next(iter(coordinates(model, others).values()), None)
        values = future_rows(frame, days, names, (self.horizon, series.values[0].size), what)
        return values.T if series.axis else values


def _fitted_days(day: Day) -> Axis:
    """The model's own days, once sure that the last of them is the latest."""
    times = [observed.dims[observed.axis] for observed in day.observed]
    [time] = times[:1] or dimensions(day.model, day.paths[0].name)[-1:]
    labels = coordinates(day.model, [time]).get(time, pd.RangeIndex(0))
    return declared_axis(labels, f"coordinate {time!r}")


def _on(source: Source, ahead: int, drawn: Mapping[str, list[np.ndarray]]) -> np.ndarray:
    if isinstance(source, np.ndarray):
        return source[None, ahead : ahead + 1]
    if isinstance(source, list):
        return np.stack(np.broadcast_arrays(*(_on(each, ahead, drawn) for each in source)), -1)
    observed, lag = source
    if ahead < lag:
        return observed.values[None, None, ahead - lag]
    return drawn[observed.name][ahead - lag]

"""The values that a model's time-varying data take on the days of a forecast."""

from collections.abc import Mapping
from typing import Any, NamedTuple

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
from pymc_pgas.structure.simulation.day import Day
from pymc_pgas.structure.simulation.day_graph import DailyData
from pymc_pgas.structure.simulation.lags import LONGEST_LAG, Lag, with_lags


class Source(NamedTuple):
    """A series' values on each day of the forecast, and the entries that observations fill in."""

    values: np.ndarray
    lags: dict[int, Lag]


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
        laws = [series for each in day.dynamics.values() for series in each.series]
        names = sorted({series.name for series in (*day.series, *laws) if series.name})
        if not isinstance(data, Mapping):
            raise TypeError(f"`data` must be a dict of future values by name, for {names}.")
        if unknown := [name for name in data if name not in names]:
            raise KeyError(
                f"`data` has {unknown}, but the model's data that change with time are {names}."
            )
        pairs = zip(day.series, day.simultaneous, strict=True)
        self.sources = [self._source(series, self.start, data, today) for series, today in pairs]
        self._of_paths = {
            name: [
                self._source(series, day.shapes[name][-1], data).values for series in each.series
            ]
            for name, each in day.dynamics.items()
        }

    def of_path(self, name: str, ahead: int) -> list[np.ndarray]:
        """The series in a path's law, so many states after its first new one. The last go on."""
        ahead = min(ahead, self.horizon - 1)
        return [values[None, None, ahead] for values in self._of_paths.get(name, [])]

    def on(self, ahead: int, drawn: Mapping[str, list[np.ndarray]]) -> list[np.ndarray]:
        """The series `ahead` days after the first of the forecast, given the draws so far."""
        past = {observed.name: observed.values for observed in self.day.observed}

        def earlier(lag: Lag) -> np.ndarray:
            time = ahead - lag.days
            return past[lag.name][None, None, time] if time < 0 else drawn[lag.name][time]

        return [
            with_lags(values[None, None, ahead], lags, {k: earlier(lag) for k, lag in lags.items()})
            for values, lags in self.sources
        ]

    def _source(
        self,
        series: DailyData,
        start: int,
        data: Mapping[str, Any],
        today: dict[int, Lag] | None = None,
    ) -> Source:
        """Observations fill in entries only if given `today`, those that repeat the day's own."""
        wanted = start + series.offset + np.arange(self.horizon)
        if series.usual is not None:
            return Source(series.usual[None].repeat(self.horizon, axis=0), {})
        if given := series.name is not None and series.name in data:
            future = self._given(series, data[str(series.name)])
        else:
            unchanging = (series.values == series.values[0]).all(axis=0)
            future = np.where(unchanging, series.values[:1], np.nan)
        values = np.concatenate([series.values, future]).take(wanted, axis=0, mode="clip")
        unknown = set(np.flatnonzero(np.isnan(values).any(axis=0)).tolist()).difference(today or ())
        lags = (
            self.day.lags(series, range(1, LONGEST_LAG + 1))
            if unknown and today is not None
            else {}
        )
        lags = {entry: lag for entry, lag in lags.items() if entry in unknown and self._has(lag)}
        if unknown == set(lags):
            return Source(values, lags)
        if given:
            raise ValueError(
                f"The future values of {series.name!r} hold NaN or infinity. Only a column that is "
                "a lag of the observations may be left as NaN."
            )
        if series.name is None:
            raise UnsupportedModelError(
                "The model uses an array that changes with time, and its future is unknown. "
                'Declare it as pm.Data("name", values), and pass data={"name": future_values}.'
            )
        raise ValueError(
            f"The model's data {series.name!r} change with time, so a forecast needs their next "
            f"{self.horizon} values: pass data={{{series.name!r}: future_values}}."
        )

    def _has(self, lag: Lag) -> bool:
        """Whether the last observations, which the first days' lags are, are all there."""
        values = self.day.choose(lag.name).values
        return not np.isnan(values.reshape(len(values), -1)[-lag.days :, lag.entry]).any()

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
        if np.isinf(values).any():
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
    [time] = times[:1] or dimensions(day.model, day.paths[0])[-1:]
    labels = coordinates(day.model, [time]).get(time, pd.RangeIndex(0))
    return declared_axis(labels, f"coordinate {time!r}")

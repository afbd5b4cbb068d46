"""The values that a model's time-varying data take on the days of a forecast."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_pgas.analysis.fits.consistency import by_label
from pymc_pgas.analysis.fits.days import filled
from pymc_pgas.data.alignment import rows_after
from pymc_pgas.data.labels import Axis, declared_axis, time_axis
from pymc_pgas.data.series import future_rows
from pymc_pgas.data.tables import as_frame, is_labelled
from pymc_pgas.distributions.rounding import is_tick
from pymc_pgas.statespace.day import Day
from pymc_pgas.statespace.lags import Combination, Lag
from pymc_pgas.structure.dimensions import coordinates, dimensions
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.time.day_graph import DailyData


class Source(NamedTuple):
    """A series, with time first, and the entries of it that observations fill in."""

    values: np.ndarray  # The last go on.
    offset: int
    lags: dict[int, Combination]


class DataAhead:
    """What the days from `start` on read, with each future's own observations as its lags."""

    def __init__(self, day: Day, draws: xr.Dataset, start: int, sources: list[Source]) -> None:
        self.day, self._draws, self.start, self.sources = day, draws, start, sources

    def on(self, ahead: int, drawn: Mapping[str, np.ndarray], rows: np.ndarray) -> list[np.ndarray]:
        """The series so many days after the first, given what is `drawn` as (future, day, ...).

        The futures continue these `rows` of the draws, whose values stand in the data's gaps.
        """

        def earlier(lag: Lag, ahead: int) -> np.ndarray:
            if (time := ahead - lag.days) >= 0:
                return drawn[lag.name][:, time].reshape(len(drawn[lag.name]), -1)[:, lag.entry]
            observed, time = self.day.choose(lag.name), self.start + time
            if np.isnan(value := observed.values[time].flat[lag.entry]):
                return filled(observed, self._draws, rows, time).reshape(len(rows), -1)[
                    :, lag.entry
                ]
            return value

        found = []
        for values, offset, lags in self.sources:
            last, table = values.take(self.start + offset + np.array([-1, ahead]), 0, mode="clip")
            columns = list(table.reshape(-1, 1))
            for entry, (constant, weights, carry) in lags.items():
                if ahead < min(lag.days for lag in weights) and not np.isnan(columns[entry]):
                    continue
                columns[entry] = last.flat[entry] if carry else 0
                for day in range(0 if carry else ahead, ahead + 1):
                    new = sum(weight * earlier(lag, day) for lag, weight in weights.items())
                    columns[entry] = constant + new + carry * columns[entry]
            table = np.stack(np.broadcast_arrays(*columns), axis=-1) if lags else table
            found.append(table.reshape(-1, 1, *values.shape[1:]))
        return found


class FutureData(DataAhead):
    """After the model's last day, a series is given by the user, unchanging, or made of lags."""

    def __init__(self, day: Day, draws: xr.Dataset, data: Mapping[str, Any], horizon: int) -> None:
        lengths = {len(observed.values) for observed in day.observed}
        if len(lengths) > 1:
            names = [observed.name for observed in day.observed]
            raise UnsupportedModelError(f"The observed variables {names} differ in length.")
        super().__init__(day, draws, max(lengths, default=0), [])
        self.horizon, self.days = horizon, _fitted_days(day)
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
            name: [self._source(series, day.shapes[name][-1], data) for series in each.series]
            for name, each in day.dynamics.items()
        }

    def of_path(self, name: str, time: int) -> list[np.ndarray]:
        """The series in a path's law, at a time of the first path. The last values go on."""
        shapes, sources = self.day.shapes, self._of_paths[name]
        own = shapes[name][-1] + min(time - shapes[self.day.paths[0]][-1], self.horizon - 1)
        return [x.values.take([own + x.offset], 0, mode="clip")[None] for x in sources]

    def _source(
        self,
        series: DailyData,
        start: int,
        data: Mapping[str, Any],
        today: dict[int, Lag] | None = None,
    ) -> Source:
        """Observations fill in entries only if given `today`, those that repeat the day's own."""
        wanted = start + series.offset + np.arange(self.horizon)
        # An array that changes on its last day may mark an outlier, or the start of a break.
        if series.usual is not None and (series.values[-1] == series.usual).all():
            return Source(series.usual[None], 0, {})
        if given := series.name is not None and series.name in data:
            future = self._given(series, data[str(series.name)])
        elif is_tick(series.name):
            future = series.values[-1:]
        else:
            unchanging = (series.values == series.values[0]).all(axis=0)
            future = np.where(unchanging, series.values[:1], np.nan)
        values = np.concatenate([series.values, future])
        gaps = np.isnan(values.take(wanted, axis=0, mode="clip")).any(axis=0)
        unknown = set(np.flatnonzero(gaps).tolist()).difference(today or ())
        lags = self.day.combinations(series, unknown) if unknown and today is not None else {}
        if unknown == set(lags):
            return Source(values, series.offset, lags)
        which = self._columns(series, sorted(unknown.difference(lags)))
        if given:
            raise ValueError(
                f"The future values of {series.name!r} hold NaN or infinity{which}. Only a column "
                "that is a lag of the observations, or a weighted sum of lags, may be left as NaN."
            )
        if series.name is None:
            raise UnsupportedModelError(
                f"The model uses an array that changes with time{which}, and its future is "
                'unknown. Declare it as pm.Data("name", values), and pass '
                'data={"name": future_values}.'
            )
        raise ValueError(
            f"The model's data {series.name!r} change with time{which}, so a forecast needs their "
            f"next {self.horizon} values: pass data={{{series.name!r}: future_values}}."
        )

    def _columns(self, series: DailyData, entries: list[int]) -> str:
        """Some columns of a table, by their labels if they have any."""
        if series.values.ndim != 2:
            return ""
        dims = dimensions(self.day.model, series.name)[1 - series.axis :][:1] if series.name else ()
        labels = next(iter(coordinates(self.day.model, dims).values()), None)
        return f" in the columns {entries if labels is None else labels[entries].tolist()}"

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

"""The values that a model's time-varying data take on the days of a forecast."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_pgas.analysis.fits.consistency import by_label
from pymc_pgas.structure.dimensions import coordinates, dimensions
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.simulation.day import Daily, Day
from pymc_pgas.structure.simulation.day_graph import Series

_LONGEST_LAG = 31
# Values for each day; an observed variable and its lag; or one of those for each column.
Source = np.ndarray | tuple[Daily, int] | list


class FutureData:
    """Future values of each series: given by the user, unchanging, or earlier observations."""

    def __init__(self, day: Day, data: Mapping[str, Any], horizon: int) -> None:
        self.day, self.horizon = day, horizon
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

    def _source(self, series: Series, data: Mapping[str, Any]) -> Source:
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

    def _lagged_observation(self, series: Series) -> tuple[Daily, int] | None:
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

    def _given(self, series: Series, given: Any) -> np.ndarray:
        """The user's values for one series, checked, with time first."""
        name, model = str(series.name), self.day.model
        if isinstance(given, pd.DataFrame) and series.axis == 0:
            for labels in coordinates(model, dimensions(model, name)[1:2]).values():
                given = _in_order(given, labels, name)
        else:
            others = [dim for k, dim in enumerate(dimensions(model, name)) if k != series.axis]
            given = by_label(given, model, others if series.axis == 0 else [])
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


def _on(source: Source, ahead: int, drawn: Mapping[str, list[np.ndarray]]) -> np.ndarray:
    if isinstance(source, np.ndarray):
        return source[None, ahead : ahead + 1]
    if isinstance(source, list):
        return np.stack(np.broadcast_arrays(*(_on(each, ahead, drawn) for each in source)), -1)
    observed, lag = source
    if ahead < lag:
        return observed.values[None, None, ahead - lag]
    return drawn[observed.name][ahead - lag]


def _in_order(frame: pd.DataFrame, labels: pd.Index, name: str) -> pd.DataFrame:
    wanted = list(map(str, labels))
    frame = frame.rename(columns=str)
    if set(wanted) <= set(frame.columns):
        return frame[wanted]
    if set(wanted) & set(frame.columns):
        raise ValueError(
            f"The future values of {name!r} need the columns {wanted}, but have {list(frame)}."
        )
    return frame

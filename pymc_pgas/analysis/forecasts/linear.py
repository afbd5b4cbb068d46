"""The next days' observations as a linear system, given their states.

On each day y = intercept + Σ slopes[l] @ (y of l + 1 days before) + root @ z, where z is standard
normal. A Student-t error is a normal one with a random scale, which counts among the states. The
parts are read off the model's own graph of a day, so any spelling of a VAR will do.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_pgas.analysis.forecasts.data import DataAhead
from pymc_pgas.statespace.batched import Arrays, Inputs, States
from pymc_pgas.statespace.lags import with_lags
from pymc_pgas.statespace.moments import is_elliptical

_TOLERANCE = 1e-4  # in standard deviations of the data, with room for single precision


class Equation(NamedTuple):
    """One day, with the futures first. The observations are measured from their `centre`."""

    intercept: np.ndarray  # (future, series, 1)
    slopes: list[np.ndarray]  # each (future, series, series)
    root: np.ndarray  # (future, series, error), before any random scales
    nu: np.ndarray  # (future, error), and infinite for a normal error


def moving_average(
    equations: Sequence[Equation], weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some sums of the observations are mean + loadings @ z, where z holds every day's errors.

    The `weights` are (day, sum, series).
    """
    # How each day's own surprise moves the sums, from the last day backwards.
    effects, mean, loadings = list(weights), np.zeros(()), []
    for day, (intercept, slopes, root, _) in reversed(list(enumerate(equations))):
        for lag, slope in enumerate(slopes, 1):
            effects[day - lag] = effects[day - lag] + effects[day] @ slope
        mean = mean + effects[day] @ intercept
        loadings.append(effects[day] @ root)
    return mean, np.concatenate(loadings[::-1], axis=-1)


class LinearSystem:
    """The first `length` days. The series are the entries of all the observed variables.

    Futures come as the `rows` of the `parameters` that they continue, and each day's states.
    Where the model is no such system, `NotImplementedError` says why.
    """

    def __init__(self, data: DataAhead, parameters: Arrays, length: int) -> None:
        self.day, self.length, self._data, self._parameters = data.day, length, data, parameters
        tables = [o.values.reshape(len(o.values), -1) for o in self.day.observed]
        ends = np.cumsum([0, *(x.shape[1] for x in tables)])
        self.spans = {o.name: slice(*ends[k : k + 2]) for k, o in enumerate(self.day.observed)}
        rvs = {name: each.observation.rv for name, each in self.day.timeline.timings.items()}
        self._elliptical = [span for name, span in self.spans.items() if is_elliptical(rvs[name])]
        seen = np.ma.masked_invalid(np.hstack([x[: data.start] for x in tables]))
        self.centre, spread = seen.mean(axis=0).filled(0), seen.std(axis=0).filled(0)
        self._spread = np.where(spread > 0, spread, 1)
        #: The last day whose data the first day's observations reach.
        self._order = self._longest_lag()
        self._first = int(not any(self.day.simultaneous))
        #: Each posterior draw's slopes, for as long as they prove the same on every day.
        size = self._order + 1 - self._first, len(next(iter(parameters.values()), [0]))
        self._fixed: np.ndarray | None = np.zeros((*size, len(self.centre), len(self.centre)))

    def equation(self, ahead: int, rows: np.ndarray, states: States) -> Equation:
        at = functools.partial(self._inputs, ahead, rows, self._chosen(rows), states)
        mean, root, nu = self._errors(at(np.zeros((1, *self._shape))))
        parts = [(mean - self.centre)[..., None], root]
        if lags := range(self._first, min(self._order, ahead) + 1):
            trial = 2 * self._spread * self.day.rng.standard_normal((len(rows), *self._shape))
            other, other_root, other_nu = self._errors(at(trial))
            past = trial[:, [ahead - lag for lag in lags]]
            for slopes in self._guesses(ahead, rows, states):
                if self._explains(slopes := slopes[: len(lags)], past, other - mean):
                    break
            else:
                raise NotImplementedError("their mean is not linear in their own earlier values")
            if abs(other_root - root).max() > 1e-6 * abs(root).max() or (nu != other_nu).any():
                raise NotImplementedError("their variance depends on their own earlier values")
            parts.extend(slopes)
        if not self._first:  # Equations that read the same day's values are solved for them.
            inverse = np.linalg.inv(np.eye(len(self.centre)) - parts.pop(2))
            parts = [inverse @ part for part in parts]
        return Equation(parts[0], parts[2:], parts[1], nu)

    def shared_scales(self, errors: int) -> np.ndarray:
        """For each of a day's errors, the first that has the same random scale."""
        found = np.arange(errors)
        for span in self._elliptical:
            found[span] = span.start
        return found

    @property
    def _shape(self) -> tuple[int, int]:
        return self.length, len(self.centre)

    def _chosen(self, rows: np.ndarray) -> Arrays:
        return {name: values[rows] for name, values in self._parameters.items()}

    def _series(self, ahead: int, y: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        """The data that a day reads, if the observations lie `y` from the centre."""
        y = self.centre + y[:, : ahead + 1]
        drawn = {name: y[..., span] for name, span in self.spans.items()}
        pairs = zip(self._data.on(ahead, drawn, rows), self.day.simultaneous, strict=True)
        return [
            with_lags(x, lags, {k: drawn[lag.name][:, None, ahead] for k, lag in lags.items()})
            for x, lags in pairs
        ]

    def _inputs(
        self, ahead: int, rows: np.ndarray, parameters: Arrays, states: States, y: np.ndarray
    ) -> Inputs:
        return Inputs(parameters, states, self._series(ahead, y, rows))

    def _longest_lag(self) -> int:
        y, rows = np.zeros((2, *self._shape)), np.zeros(2, int)
        y[1, 0] = self._spread * (1 + self.day.rng.random(len(self.centre)))
        days = (self._series(ahead, y, rows) for ahead in range(self.length))
        moved = [k for k, series in enumerate(days) if any((x[0] != x[-1]).any() for x in series)]
        return max(moved, default=0)

    def _guesses(self, ahead: int, rows: np.ndarray, states: States) -> Iterator[np.ndarray]:
        """At the slopes, from the cheapest: those known, each draw's own, and each future's."""
        if self._fixed is not None:
            yield self._fixed[:, own := rows % self._fixed.shape[1]]
            draws, firsts = np.unique(own, return_index=True)
            some = {key: x[firsts] for key, x in states.items()}
            self._fixed[:, draws] = self._slopes(self._order, rows[firsts], some)
            yield self._fixed[:, own]
        self._fixed = None
        yield self._slopes(ahead, rows, states)

    def _slopes(self, ahead: int, rows: np.ndarray, states: States) -> np.ndarray:
        """As (lag, future, series, lagged), from the means at a step in each earlier value."""
        y, parameters = np.zeros((1, *self._shape)), self._chosen(rows)

        def mean() -> np.ndarray:
            means = self.day.means(self._inputs(ahead, rows, parameters, states, y))
            return np.hstack([x.reshape(len(rows), -1) for x in means.values()])

        base, lags = mean(), range(self._first, min(self._order, ahead) + 1)
        slopes = np.empty((len(lags), *base.shape, base.shape[1]))
        for k, entry in np.ndindex(len(lags), base.shape[1]):
            y[0, ahead - lags[k], entry] = self._spread[entry]
            slopes[k, ..., entry], y[:] = (mean() - base) / self._spread[entry], 0
        return slopes

    def _explains(self, slopes: np.ndarray, past: np.ndarray, change: np.ndarray) -> bool:
        misfit = change - np.einsum("lfij,flj->fi", slopes, past)
        return not (abs(misfit) > _TOLERANCE * (self._spread + abs(change))).any()

    def _errors(self, inputs: Inputs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean, the root before any scales, and each error's degrees of freedom."""
        found = self.day.scale_mixtures(inputs).values()
        count, size = len(next(iter(found)).mean), len(self.centre)
        mean = np.hstack([x.mean.reshape(count, -1) for x in found])
        errors = size + len(next(iter(found)).loadings)  # the factors come last
        root, nu = np.zeros((count, size, errors)), np.full((count, errors), np.inf)
        for span, each in zip(self.spans.values(), found, strict=True):
            own = each.own.reshape(count, span.stop - span.start, -1)
            nu[:, span], own = own[..., -1], own[..., :-1]
            own = np.linalg.cholesky(own) if span in self._elliptical else own
            root[:, span, span] = own * np.eye(own.shape[1]) if own.shape[2] == 1 else own
            for k, loadings in enumerate(each.loadings, size):
                root[:, span, k] = loadings.reshape(count, -1)
        return mean, root, nu

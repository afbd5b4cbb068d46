"""The next days' observations as a linear system, given their states.

On each day y = intercept + Σ slopes[l] @ (y of l + 1 days before) + root @ z, where z is standard
normal. A Student-t error is a normal one with a random scale, which counts among the states. The
parts are read off the model's own graph of a day, so any spelling of a VAR will do.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pymc_pgas.analysis.forecasts.simulation import Origin
from pymc_pgas.statespace.batched import Arrays, Inputs, States
from pymc_pgas.statespace.lags import with_lags
from pymc_pgas.statespace.moments import is_elliptical
from pymc_pgas.structure.errors import UnsupportedModelError

_TOLERANCE = 1e-4  # in standard deviations of the data, with room for single precision


class Futures(NamedTuple):
    """All that is drawn of some futures before their observations."""

    rows: np.ndarray  # the posterior draws that they continue
    states: list[States]  # for each day
    paths: Arrays  # as the result has them
    scales: dict[int, np.ndarray]  # of the errors, by day, once they are drawn

    def take(self, picks: np.ndarray) -> "Futures":
        *states, paths, scales = ({k: x[picks] for k, x in each.items()} for each in self._tables)
        return Futures(self.rows[picks], states, paths, scales)

    def replaced(self, slots: np.ndarray, others: "Futures") -> "Futures":
        """In place."""
        self.rows[slots] = others.rows
        for own, new in zip(self._tables, others._tables, strict=True):
            for key, values in own.items():
                values[slots] = new[key]
        return self

    @property
    def _tables(self) -> list[dict]:
        return [*self.states, self.paths, self.scales]


class Equation(NamedTuple):
    """One day, with the futures first. The observations are measured from their `centre`."""

    intercept: np.ndarray  # (future, series, 1)
    slopes: list[np.ndarray]  # each (future, series, series)
    root: np.ndarray  # (future, series, error)


class LinearSystem:
    """The first `length` days. The series are the entries of all the observed variables."""

    def __init__(self, origin: Origin, length: int) -> None:
        self.origin, self.day, self.length = origin, origin.day, length
        tables = [o.values.reshape(len(o.values), -1) for o in self.day.observed]
        ends, data = np.cumsum([0, *(x.shape[1] for x in tables)]), np.hstack(tables)
        self.spans = {o.name: slice(*ends[k : k + 2]) for k, o in enumerate(self.day.observed)}
        rvs = {name: each.observation.rv for name, each in self.day.timeline.timings.items()}
        self._elliptical = [span for name, span in self.spans.items() if is_elliptical(rvs[name])]
        seen = np.ma.masked_invalid(data)
        self.centre, spread = seen.mean(axis=0).filled(0), seen.std(axis=0).filled(0)
        self._spread = np.where(spread > 0, spread, 1)
        self._order, self._first = self._longest_lag(), int(not any(self.day.simultaneous))
        #: Each posterior draw's slopes, for as long as they prove the same on every day.
        self._fixed: np.ndarray | None = None

    def try_fixed_slopes(self, futures: Iterable[Futures]) -> None:
        """`futures` are blocks that hold one for each posterior draw."""
        found = [self._slopes(self._order, x, self._parameters(x)) for x in futures]
        self._fixed = np.concatenate(found, axis=1)

    def equations(self, futures: Futures) -> list[Equation]:
        parameters, count = self._parameters(futures), len(futures.rows)
        fixed = None if self._fixed is None else self._fixed[:, futures.rows]
        trial = 2 * self._spread * self.day.rng.standard_normal((count, *self._shape))
        found = []
        for ahead in range(self.length):
            at = functools.partial(self._inputs, ahead, futures, parameters)
            mean, root, nu = self._errors(at(np.zeros((1, *self._shape))))
            other, other_root, other_nu = self._errors(at(trial))
            lags = range(self._first, min(self._order, ahead) + 1)
            past = trial[:, [ahead - lag for lag in lags]]
            slopes = None if fixed is None else fixed[: len(lags)]
            if slopes is None or not self._explains(slopes, past, other - mean):
                slopes, self._fixed = self._slopes(ahead, futures, parameters), None
            if not self._explains(slopes, past, other - mean):
                raise refusal("their mean is not linear in their own earlier values")
            if abs(other_root - root).max() > 1e-6 * abs(root).max() or (nu != other_nu).any():
                raise refusal("their variance depends on their own earlier values")
            if ahead not in futures.scales:
                futures.scales[ahead] = self._scales(nu)
            parts = [
                (mean - self.centre)[..., None],
                root * futures.scales[ahead][:, None],
                *slopes,
            ]
            if not self._first:  # Equations that read the same day's values are solved for them.
                inverse = np.linalg.inv(np.eye(len(self.centre)) - parts.pop(2))
                parts = [inverse @ part for part in parts]
            found.append(Equation(parts[0], parts[2:], parts[1]))
        return found

    @property
    def _shape(self) -> tuple[int, int]:
        return self.length, len(self.centre)

    def _parameters(self, futures: Futures) -> Arrays:
        return self.origin.space(futures.rows).parameters

    def _series(self, ahead: int, y: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
        """The data that a day reads, if the observations lie `y` from the centre."""
        y = self.centre + y[:, : ahead + 1]
        drawn = {name: y[..., span] for name, span in self.spans.items()}
        pairs = zip(self.origin.future.on(ahead, drawn, rows), self.day.simultaneous, strict=True)
        return [
            with_lags(x, lags, {k: drawn[lag.name][:, None, ahead] for k, lag in lags.items()})
            for x, lags in pairs
        ]

    def _inputs(self, ahead: int, futures: Futures, parameters: Arrays, y: np.ndarray) -> Inputs:
        return Inputs(parameters, futures.states[ahead], self._series(ahead, y, futures.rows))

    def _longest_lag(self) -> int:
        """The last day whose data the first day's observations reach."""
        y, rows = np.zeros((2, *self._shape)), np.zeros(2, int)
        y[1, 0] = self._spread * (1 + self.day.rng.random(len(self.centre)))
        days = (self._series(ahead, y, rows) for ahead in range(self.length))
        moved = [k for k, series in enumerate(days) if any((x[0] != x[-1]).any() for x in series)]
        return max(moved, default=0)

    def _slopes(self, ahead: int, futures: Futures, parameters: Arrays) -> np.ndarray:
        """As (lag, future, series, lagged), from the means at a step in each earlier value."""
        y, count = np.zeros((1, *self._shape)), len(futures.rows)

        def mean() -> np.ndarray:
            means = self.day.means(self._inputs(ahead, futures, parameters, y))
            return np.hstack([x.reshape(count, -1) for x in means.values()])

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

    def _scales(self, nu: np.ndarray) -> np.ndarray:
        scales, heavy = np.ones(nu.shape), np.isfinite(nu)
        scales[heavy] = np.sqrt(nu[heavy] / self.day.rng.chisquare(nu[heavy]))
        for span in self._elliptical:
            scales[:, span] = scales[:, span.start, None]
        return scales


def refusal(reason: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        "`given` needs observations that are linear in their own lags, with normal or Student-t "
        f"errors. Here {reason}. To condition this model, keep the futures of an ordinary forecast "
        "that come near the values."
    )

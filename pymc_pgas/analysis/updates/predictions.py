"""Forecasts of a model's own days from a sample that has not yet seen them, and their scores."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_pgas.analysis.updates.earlier import EarlierFit
from pymc_pgas.distributions.rounding import is_tick
from pymc_pgas.filtering.particles import systematic_picks
from pymc_pgas.filtering.updating.sample import Sample
from pymc_pgas.statespace.batched import Arrays, Inputs
from pymc_pgas.statespace.day import Day
from pymc_pgas.statespace.lags import Combination, Lag
from pymc_pgas.statespace.moments import is_normal
from pymc_pgas.statespace.observed import Spread
from pymc_pgas.structure.density.expressions import entries_of
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.time.day_graph import DailyData


class Future(NamedTuple):
    """One day of many futures. Arrays are (future, series)."""

    sample: Sample
    inputs: Inputs
    drawn: np.ndarray


class Marginals(NamedTuple):
    """Given each particle's states: the chances below a value and up to it, and its log density."""

    below: np.ndarray
    up_to: np.ndarray
    logs: np.ndarray


class Predictions:
    """Those of one observed variable. Days are counted as it counts them."""

    def __init__(self, fit: EarlierFit, name: str, known_ahead: bool) -> None:
        self._known_ahead = known_ahead
        self._fit, self._day, self.observed = fit, fit.day, fit.day.choose(name)
        day, self.lag = fit.day, fit.timeline.timings[name].lag
        names = [day.parameter_names, *(each.parameter_names for each in day.dynamics.values())]
        self._parameters = fit.pooled(name for each in names for name in each)
        self._normal = is_normal(fit.timeline.timings[name].observation.rv)

    def futures(
        self, sample: Sample, first: int, horizon: int, count: int, rng: np.random.Generator
    ) -> Iterator[Future]:
        """About `count` of them, for each day from the first. Each draw has the same number."""
        days, day, drawn = self._fit.days, self._day, list[Arrays]()
        times = range(first + self.lag, first + self.lag + horizon)
        terms = [rows.term.expression for time in times for rows in days.rows(time)]
        wanted = [entries_of(terms), *(self._places(first + k).ravel() for k in (0, horizon - 1))]
        picks = systematic_picks(sample.weights, rng, min(len(sample), count))
        copies = -(-count // len(picks))
        future = sample.part(np.unique(np.concatenate(wanted)), picks.repeat(copies))
        day.reseed(int(rng.integers(2**63)))
        before: list[np.ndarray] = []
        for today in range(first, first + horizon):
            days.simulate(future, today + self.lag, rng)
            inputs = self.inputs(future, today, copies, rng)
            if drawn:
                tables = zip(inputs.series, before, self._lags, strict=True)
                inputs = inputs._replace(series=[self._fed_back(today, drawn, *x) for x in tables])
            before = inputs.series
            drawn.append(day.draw(inputs))
            yield Future(future, inputs, drawn[-1][self.observed.name].reshape(len(future), -1))

    def inputs(self, sample: Sample, today: int, copies: int, rng: np.random.Generator) -> Inputs:
        """What a day's graphs read. Each parent's `copies` lie side by side."""
        day, states = self._day, {}
        parents = sample.parents[::copies]
        parameters = {name: values[parents] for name, values in self._parameters.items()}
        for name, offset in day.offsets:
            component, time = day.components[name], today + offset
            if time < day.shapes[name][-1] or (name, offset) not in day.leads():
                places = component.places.take(time, -1, mode="clip")
                values = component.declared(sample[places.ravel()])
                states[name, offset] = values.reshape(len(parents), copies, *places.shape)
                continue
            # The model lacks the state after its last day.
            past = {(other, k - offset): x for (other, k), x in states.items()}
            noise = rng.standard_normal(past[name, -1].shape)
            before = Inputs(parameters, past, [], np.array([time]))
            states[name, offset] = day.next_state(name, before, noise)  # type: ignore[arg-type]
        return Inputs(parameters, states, day.series_before(today))

    def _places(self, today: int) -> np.ndarray:
        components, offsets = self._day.components, self._day.offsets
        found = [components[name].places.take(today + k, -1, mode="clip") for name, k in offsets]
        return np.concatenate([np.zeros(0, int), *found], axis=None)

    @functools.cached_property
    def _lags(self) -> list[dict[int, Combination]]:
        return own_lags(self._day, self._known_ahead)

    def _fed_back(
        self,
        today: int,
        drawn: list[Arrays],
        values: np.ndarray,
        before: np.ndarray,
        lags: dict[int, Combination],
    ) -> np.ndarray:
        """One day of a series, with the draws in the place of the lags that were not yet known."""

        def earlier(lag: Lag) -> Any:
            if lag.days > len(drawn):
                return self._day.choose(lag.name).values[today - lag.days].flat[lag.entry]
            return drawn[-lag.days][lag.name].reshape(*size, -1)[..., lag.entry]

        if not lags:
            return values
        size = drawn[0][self.observed.name].shape[:2]
        table = np.tile(values.reshape(1, 1, -1), (*size, 1))
        for entry, (constant, weights, carry) in lags.items():
            if carry or min(lag.days for lag in weights) <= len(drawn):
                kept = carry and carry * before.reshape(*before.shape[:2], -1)[..., entry]
                table[..., entry] = (
                    constant + kept + sum(w * earlier(x) for x, w in weights.items())
                )
        return table.reshape(*size, *values.shape[2:])

    def marginals(
        self, inputs: Inputs, values: np.ndarray, weights: np.ndarray | None
    ) -> Marginals:
        """Of each series, or of their weighted sum. What is not known in closed form is NaN.

        The `values` are (future, series), or one row for all futures.
        """
        with contextlib.suppress(NotImplementedError), np.errstate(all="ignore"):
            mean, loadings, own = self._spread(inputs, together=weights is not None)
            if weights is not None:
                own = (own @ weights**2 if own.ndim == 2 else own @ weights @ weights)[:, None]
                mean, loadings = mean @ weights[:, None], [x @ weights[:, None] for x in loadings]
            sd = np.sqrt(sum((each**2 for each in loadings), own))
            chance = special.ndtr(z := (values - mean) / sd)
            return Marginals(chance, chance, -(z**2) / 2 - np.log(np.sqrt(2 * np.pi) * sd))
        if weights is None:
            return self._of_entries(inputs, values)
        if len(held := np.flatnonzero(weights)) != 1:
            return Marginals(*np.full((3, _count(inputs), 1), np.nan))
        each, size = values.repeat(len(weights), axis=1), weights[held]
        below, up_to, logs = (x[:, held] for x in self._of_entries(inputs, each / size))
        below, up_to = (below, up_to) if size > 0 else (1 - up_to, 1 - below)
        return Marginals(below, up_to, logs - np.log(np.abs(size)))

    def _of_entries(self, inputs: Inputs, values: np.ndarray) -> Marginals:
        day, name, shape = self._day, self.observed.name, self.observed.values.shape[1:]
        found = np.full((3, _count(inputs), values.shape[1]), np.nan)
        with contextlib.suppress(NotImplementedError):
            if len(values) == 1:
                found[:2] = np.reshape(
                    day.tails(name, inputs, values.reshape(shape)), found[:2].shape
                )
        with contextlib.suppress(NotImplementedError):
            each = np.broadcast_to(values, found[2].shape).reshape(*_size(inputs), *shape)
            found[2] = day.log_marginals(name, inputs, each).reshape(found[2].shape)
        return Marginals(*found)

    def joint(self, inputs: Inputs, values: np.ndarray) -> np.ndarray:
        """The log density of all the series at once, by future; or NaN if it is not known."""
        seen, day = ~np.isnan(values[0]), self._day
        with contextlib.suppress(NotImplementedError):
            mean, loadings, own = self._spread(inputs, together=True)
            own = own[..., None] * np.eye(len(seen)) if own.ndim == 2 else own
            covariance = sum((x[:, None] * x[..., None] for x in loadings), own)[:, seen][..., seen]
            gaps = (values - mean)[:, seen, None]
            squares = (gaps * np.linalg.solve(covariance, gaps)).sum(axis=(1, 2))
            return -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
        with contextlib.suppress(NotImplementedError):
            if len(values) == 1 and not any(day.simultaneous):
                given = {o.name: np.full(o.values.shape[1:], np.nan) for o in day.observed}
                given[self.observed.name] = values.reshape(self.observed.values.shape[1:])
                return day.log_density(inputs, given).ravel()
        return np.full(_count(inputs), np.nan)

    def _spread(self, inputs: Inputs, together: bool) -> Spread:
        """That of a normal variable, with its futures on one axis and its series on another."""
        day, name, count = self._day, self.observed.name, _count(inputs)
        if not self._normal or len(self.observed.other_dims) > 1:
            raise NotImplementedError
        if any(day.simultaneous):
            mean, loadings, own = day.reduced_form(inputs)[name]
        elif together:
            mean, loadings, own = day.spreads(inputs)[name]
        else:
            (mean, own), loadings = day.moments(inputs)[name], []
        shape = (count, *(mean.shape[2:] or (1,)) * (1 + own.ndim - mean.ndim))
        return Spread(
            mean.reshape(count, -1), [x.reshape(count, -1) for x in loadings], own.reshape(shape)
        )


def _size(inputs: Inputs) -> tuple[int, ...]:
    return np.broadcast_shapes(*(states.shape[:2] for states in inputs.states.values()))


def _count(inputs: Inputs) -> int:
    return int(np.prod(_size(inputs)))


def own_lags(day: Day, known_ahead: bool) -> list[dict[int, Combination]]:
    """For each of a day's series, the entries that a forecast of several days makes for itself.

    Any others that change would be read before they were known, and so are refused.
    """

    def changing(series: DailyData) -> set[int]:
        table = series.values.reshape(len(series.values), -1)
        entries = np.flatnonzero((table != table[0]).any(axis=0)).tolist()
        return set() if is_tick(series.name) else set(entries)

    open_entries = [changing(s) - set(x) for s, x in zip(day.series, day.simultaneous, strict=True)]
    found = list(map(day.combinations, day.series, open_entries))
    unknown = [s for each in day.dynamics.values() for s in each.series if changing(s)]
    unknown += [
        s for s, x, lags in zip(day.series, open_entries, found, strict=True) if x - set(lags)
    ]
    for series in () if known_ahead else unknown:
        what = f"the data {series.name!r}, which change" if series.name else "an array that changes"
        raise UnsupportedModelError(
            f"The model reads {what} with time. A forecast of several days would use their values "
            "from after its origin. If those were known in advance, as a calendar's are, pass "
            "known_ahead=True. Otherwise keep to horizon=1, or model them too, as with var_model."
        )
    return found

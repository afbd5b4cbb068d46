"""Forecasts of a model's own days from a sample that has not yet seen them, and their scores."""

import contextlib
import copy
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_pgas.analysis.fits.results import BLOCK
from pymc_pgas.analysis.forecasts.data import DataAhead, Source
from pymc_pgas.analysis.forecasts.linear import LinearSystem
from pymc_pgas.analysis.updates.densities import Outcome, ScaleMixture, Terms
from pymc_pgas.analysis.updates.earlier import EarlierFit
from pymc_pgas.distributions.rounding import is_tick
from pymc_pgas.filtering.particles import effective_size, systematic_picks
from pymc_pgas.filtering.updating.sample import Sample
from pymc_pgas.statespace.batched import Arrays, Inputs, States
from pymc_pgas.statespace.day import Day
from pymc_pgas.statespace.lags import Combination
from pymc_pgas.structure.density.expressions import entries_of, union
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.time.day_graph import DailyData

#: A mean over the particles is annealed if it rests on under this share of them.
_FEW = 0.03


class Score(NamedTuple):
    log_density: float
    log_tail: float  # the lower one
    shares: np.ndarray  # of each of the fit's draws in the density


class Predictions:
    """Those of one observed variable, from the day `data.start` on, as it counts the days."""

    def __init__(self, fit: EarlierFit, name: str, start: int, horizon: int) -> None:
        self._fit, self._day, self.observed = fit, fit.day, fit.day.choose(name)
        day, self.lag = fit.day, fit.timeline.timings[name].lag
        # On the first day the model has its own lags, unless they are a VAR's gaps.
        gaps = any(np.isnan(series.values).any() for series in day.series)
        lags = _own_lags(day) if horizon > 1 or gaps else [{} for _ in day.series]
        sources = []
        for series, own, today in zip(day.series, lags, day.simultaneous, strict=True):
            sources.append(Source(values := series.values.astype(float, "C"), series.offset, own))
            values.reshape(len(values), -1)[:, list(today)] = np.nan
        self.data, self._fed_back = DataAhead(day, fit.draws, start, sources), any(lags)
        self._system: LinearSystem | None = LinearSystem(self.data, fit.parameters, horizon)

    def continued(
        self,
        sample: Sample,
        count: int,
        horizon: int,
        rng: np.random.Generator,
        whole: bool = False,
    ) -> Sample:
        """So many particles of equal weight, with the states of the next days.

        Unless they are `whole`, they hold only what those days read.
        """
        days, times = self._fit.days, self._times(horizon)
        wanted = [entries_of([rows.term.expression for time in times for rows in days.laws(time)])]
        for name, offset in self._day.offsets:
            own = self.data.start + offset + np.arange(horizon)
            wanted.append(self._day.components[name].places.take(own, -1, mode="clip"))
        picks = systematic_picks(sample.weights, rng, count)
        future = sample.part(sample.entries if whole else union(wanted), picks)
        for time in times:
            days.simulate(future, time, rng)
        return future

    def draws(self, future: Sample, horizon: int, copies: int) -> np.ndarray:
        """As (future, day, series), with so many futures for each particle."""
        states = [self._states(future, ahead) for ahead in range(horizon)]
        return self._simulate(future.parents, states, copies)[0]

    def scores(
        self,
        sample: Sample,
        future: Sample,
        days: range,
        outcomes: Sequence[Outcome],
        rng: np.random.Generator,
    ) -> list[Score]:
        """Those of sums over some days, by the mean over a `future` of the sample.

        Few futures come near a crash. Then the states are brought to it by degrees instead.
        """
        scores, times = [], self._times(days.stop)
        table = self._logs(future, days, outcomes) if outcomes else ()
        for outcome, logs in zip(outcomes, table, strict=True):
            known, weighed = ~np.isnan(logs).all(axis=1), copy.copy(future)
            means = special.logsumexp(np.fmax(logs, -np.inf), axis=1) - np.log(len(future))
            if np.isfinite(means[0]):
                weighed.weigh(logs[0])
            if effective_size(weighed.weights) < _FEW * len(future):
                # Many series may all be far out on one day, so they share the work.
                count = len(future) // min(int((~outcome.weights.any(axis=0)).sum()) + 1, 8)
                weighed = self.continued(sample, count, days.stop, rng, whole=True)
                find = functools.partial(self._logs_of, days, outcome)
                means = self._fit.days.tilt(weighed, times, find, rng)
            density, tail = np.where(known, means, np.nan)
            scores.append(Score(density, tail, weighed.shares(self._fit.count)))
        return scores

    def _logs_of(self, days: range, outcome: Outcome, future: Sample) -> np.ndarray:
        return self._logs(future, days, [outcome])[0]

    def _logs(self, future: Sample, days: range, outcomes: Sequence[Outcome]) -> np.ndarray:
        """The log density and lower tail of the sums over some days, as (outcome, 2, particle)."""
        # Earlier days matter only through their lags.
        needed = range(0 if self._fed_back else days.start, days.stop)
        states = [self._states(future, ahead) for ahead in needed]
        with np.errstate(all="ignore"):
            if self._system:
                with contextlib.suppress(NotImplementedError):
                    laws = self._mixtures(self._system, future.parents, states, needed, len(days))
                    return np.concatenate([[law.logs(x) for x in outcomes] for law in laws], -1)
            self._system = None
            drawn, inputs = self._simulate(future.parents, states, 1, needed.start)
            inputs = inputs if self._day.independent and not self._fed_back else inputs[-1:]
            terms = Terms(self._day, self.observed, inputs, drawn[:, -len(days) :])
            return np.array([terms.logs(outcome) for outcome in outcomes])

    def _times(self, horizon: int) -> range:
        return range(first := self.data.start + self.lag, first + horizon)

    def _states(self, future: Sample, ahead: int) -> States:
        day, states = self._day, States()
        for name, offset in day.offsets:
            component, time = day.components[name], self.data.start + ahead + offset
            if time < day.shapes[name][-1] or (name, offset) not in day.leads():
                places = component.places.take(time, -1, mode="clip")
                values = component.declared(future[places.ravel()])
                states[name, offset] = values.reshape(len(future), 1, *places.shape)
                continue
            # The model lacks the state after its last day.
            past = {(other, k - offset): x for (other, k), x in states.items()}
            noise = day.rng.standard_normal(past[name, -1].shape)
            before = Inputs(self._parameters(future.parents), past, [], np.array([time]))
            states[name, offset] = day.next_state(name, before, noise)  # type: ignore[arg-type]
        return states

    def _parameters(self, rows: np.ndarray) -> Arrays:
        return {name: values[rows] for name, values in self._fit.parameters.items()}

    def _simulate(
        self, rows: np.ndarray, states: Sequence[States], copies: int, first: int = 0
    ) -> tuple[np.ndarray, list[Inputs]]:
        """The draws, and what each day read. A particle's copies lie along the second axis."""
        day, size, parameters, inputs = self._day, (len(rows), copies), self._parameters(rows), []
        shape = len(rows) * copies, len(states)
        drawn = {each.name: np.empty((*shape, each.values[0].size)) for each in day.observed}
        for k, own in enumerate(states):
            series = self.data.on(first + k, drawn, rows.repeat(copies))
            series = [x.reshape(*size, *x.shape[2:]) if len(x) > 1 else x for x in series]
            own = {key: np.broadcast_to(x, size + x.shape[2:]) for key, x in own.items()}
            inputs.append(Inputs(parameters, own, series))
            for name, values in day.draw(inputs[-1]).items():
                drawn[name][:, k] = values.reshape(shape[0], -1)
        return drawn[self.observed.name], inputs

    def _mixtures(
        self, system: LinearSystem, rows: np.ndarray, states: list[States], days: range, summed: int
    ) -> Iterator[ScaleMixture]:
        """For a block of particles at a time."""
        step = 1 + BLOCK // (len(days) * len(system.centre) ** 2)
        for part in (slice(start, start + step) for start in range(0, len(rows), step)):
            equations = [
                system.equation(ahead, rows[part], {key: x[part] for key, x in own.items()})
                for ahead, own in zip(days, states, strict=True)
            ]
            yield ScaleMixture(system, self.observed.name, equations, summed)


def _changing(series: DailyData) -> set[int]:
    table = series.values.reshape(len(series.values), -1)
    entries = np.flatnonzero((table != table[0]).any(axis=0)).tolist()
    return set() if is_tick(series.name) else set(entries)


def _own_lags(day: Day) -> list[dict[int, Combination]]:
    """For each of a day's series, the entries that a forecast of several days makes for itself."""
    pairs = zip(day.series, day.simultaneous, strict=True)
    return [day.combinations(series, _changing(series) - set(today)) for series, today in pairs]


def check_no_regressors(day: Day) -> None:
    """A forecast of several days would read any other data that change before they were known."""
    made = zip(day.series, day.simultaneous, _own_lags(day), strict=True)
    unknown = [s for each in day.dynamics.values() for s in each.series if _changing(s)]
    for series in unknown + [s for s, today, lags in made if _changing(s) - {*today, *lags}]:
        what = f"the data {series.name!r}, which change" if series.name else "an array that changes"
        raise UnsupportedModelError(
            f"The model reads {what} with time. A forecast of several days would use their values "
            "from after its origin. If those were known in advance, as a calendar's are, pass "
            "known_ahead=True. Otherwise keep to horizon=1, or model them too, as with var_model."
        )

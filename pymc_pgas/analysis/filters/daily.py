"""Walks the particle filter through a model's days, and says what was known on each."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_pgas.analysis.fits.parameters import Points
from pymc_pgas.inference.coupling import followed, likelihood_terms
from pymc_pgas.inference.filters.groups import Group, GroupFilter, KalmanFilter, systematic_picks
from pymc_pgas.inference.filters.single import SingleFilter
from pymc_pgas.inference.gaussian.kalman import Belief, noise
from pymc_pgas.inference.gaussian.states import GaussianStates
from pymc_pgas.structure.density.expressions import only_rows
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.gaussian.blocks import Block
from pymc_pgas.structure.gaussian.timed import Known
from pymc_pgas.structure.simulation.batched import Arrays, Inputs
from pymc_pgas.structure.simulation.day import Day, NoOrdinaryDayError
from pymc_pgas.structure.timeline import timeline_for

DEFAULT_PARTICLES = 20_000
#: A path that is filtered singly has a smaller error with this many than others have with 50,000.
SINGLE_PARTICLES = 2048


class Cloud(NamedTuple):
    """Weighted particles. Paths that share a likelihood form a group, and share their weights."""

    states: np.ndarray  # (path, particle)
    log_weights: np.ndarray  # (group, particle); a group's mean weight is its likelihood
    belief: Belief | None = None  # of the Gaussian states, which go with the first group
    effective: float | None = None  # the number of particles, if the weights do not tell
    past: np.ndarray | None = None  # (lag, path, particle): the states before these

    def normalised(self) -> tuple[np.ndarray, float]:
        """The weights, and the log-likelihood of all the groups."""
        top = self.log_weights.max(axis=1, keepdims=True)
        weights = np.exp(self.log_weights - top)
        total = weights.sum(axis=1, keepdims=True)
        return weights / total, float((top + np.log(total / weights.shape[1])).sum())

    def effective_size(self, weights: np.ndarray | None = None) -> float:
        """The least, over the groups, given any weights that are already normalised."""
        weights = self.normalised()[0] if weights is None else weights
        return self.effective or float(1 / np.einsum("ij,ij->i", weights, weights).max())


class Step(NamedTuple):
    """The filter at one time, t."""

    time: int
    before: Cloud  # x[t-1] given the days up to t-1
    after: Cloud  # x[t] given every term that needs no later state
    predicted: Callable[
        [], Cloud
    ]  # x[t] given the days up to t-1; to be called before the next step


class Predictor:
    """The filter for each group of a model's paths, at one value of the parameters.

    Without `kalman`, particles follow even the paths that are Gaussian given the others.
    """

    def __init__(
        self,
        model: pm.Model,
        parameters: Arrays,
        particles: int,
        rng: np.random.Generator,
        kalman: bool = True,
        thinned: bool = False,
    ) -> None:
        self.model, self.particles, self.rng = model, particles, rng
        self.plan, self.series, self.groups, block = found = followed(model, kalman)
        self.length, self._draws = self.series[0].length, particles
        if thinned and found.singly:
            self.particles = min(particles, max(SINGLE_PARTICLES, particles // 10))
        points = Points(model, self.plan, parameters, block)
        self.timeline = timeline = timeline_for(model)
        for name in timeline.daily:
            if model[name] in points.needed:
                raise UnsupportedModelError(
                    f"{name!r} has a value for each day, and the filter cannot integrate it "
                    "out. Write the likelihood without it, as a mixture or a Student-t."
                )
        self._values = points.flat(parameters)
        self.parameters = {name: value[None] for name, value in points.natural().items()}
        #: Whether some day's term can be weighed only at the next time; and whether all are so.
        self.late, self.only_late = bool(timeline.leading), timeline.all_lead()
        self._prepare(block)

    def _prepare(self, block: Block | None) -> None:
        timeline, values = self.timeline, self._values
        self.gaussian = block and GaussianStates(self.plan.reading, timeline, block, values)
        self._rows = [np.flatnonzero(self.groups == k) for k in range(self.groups.max() + 1)]
        self._filters = [self._filter(group) for group in range(len(self._rows))]

    def _filter(self, number: int) -> GroupFilter:
        series, terms = (
            [self.series[row] for row in self._rows[number]],
            likelihood_terms(self.plan),
        )
        late = [only_rows(term, rows) for term, rows in self.timeline.leading.items()]
        group = Group(self.plan.reading, series, terms, late, self._values)
        if self.gaussian and number == 0:
            return KalmanFilter(self.gaussian, group, self.particles, self.rng)
        kind = SingleFilter if len(series) == series[0].order == 1 else GroupFilter
        return kind(group, self.particles, self.rng)

    @cached_property
    def day(self) -> Day:
        """For simulating. The filter itself needs none, so it scores models that have none."""
        return Day(self.model, self.parameters, self.rng)

    def today(self, step: Step, name: str) -> int:
        """Which of an observed variable's days counts at this step."""
        return step.time - self.timeline.timings[name].lag

    def steps(self, start: int = 0, cloud: Cloud | None = None) -> Iterator[Step]:
        """Filter from time `start`, given the cloud that the time before left."""
        kalman = self._filters[0] if isinstance(self._filters[0], KalmanFilter) else None
        if cloud is not None:
            if kalman and cloud.belief:
                kalman.after = cloud.belief
            for one, rows, weights in zip(
                self._filters, self._rows, cloud.log_weights, strict=True
            ):
                one.current, one.log_weights = cloud.states[rows], weights
                one.past = one.past if cloud.past is None else cloud.past[: len(one.past), rows]
        for time in range(start, self.length):
            for one in self._filters:
                one.advance(time)
            old, cloud = (
                cloud,
                self._cloud([(one.current, one.log_weights) for one in self._filters]),
            )
            if not np.isfinite(cloud.log_weights.max(axis=1)).all():
                raise ValueError(
                    f"No particle can explain the data at position {time} of the series. Check "
                    "the data there, and that the parameters suit their unit."
                )
            cloud = cloud._replace(belief=kalman.after if kalman else None)
            predicted = functools.partial(self._predicted, time, kalman)
            before = old or Cloud(cloud.states, np.zeros_like(cloud.log_weights))
            if self.late:
                # The day before is complete only now.
                ahead = predicted()
                assert ahead.past is not None
                before = Cloud(ahead.past[0], ahead.log_weights) if old else before
                if time == self.length - 1 and not self._likelihood_is_potential():
                    # Where no formula holds for every day, the last one keeps its declared form.
                    with contextlib.suppress(NoOrdinaryDayError):
                        cloud = cloud._replace(
                            log_weights=ahead.log_weights + self._last_terms(time, ahead)
                        )
            yield Step(time, before, cloud, predicted)

    def _likelihood_is_potential(self) -> bool:
        laws = self.plan.reading.law_sources
        return any(potential.name not in laws for potential in self.model.potentials)

    def _cloud(self, parts: list[tuple[np.ndarray, np.ndarray]]) -> Cloud:
        """From each group's states and log weights."""
        if len(parts) == 1:
            return Cloud(parts[0][0], parts[0][1][None], past=self._filters[0].past)
        depth = max(len(one.past) for one in self._filters)
        states = np.zeros((1 + depth, len(self.series), self.particles))
        for one, rows, (current, _) in zip(self._filters, self._rows, parts, strict=True):
            states[0, rows], states[1 : 1 + len(one.past), rows] = current, one.past
        return Cloud(states[0], np.array([weights for _, weights in parts]), past=states[1:])

    def _predicted(self, time: int, kalman: KalmanFilter | None) -> Cloud:
        cloud = self._cloud([one.predicted(time) for one in self._filters])
        return cloud._replace(belief=kalman.expected if kalman else None)

    def _last_terms(self, time: int, cloud: Cloud) -> np.ndarray:
        """The model has no state after its last day, so one is drawn: that day is as any other."""
        states = self._around(time, cloud, np.arange(self.particles)[None], ahead=True)
        terms = np.zeros((len(self._filters), self.particles))
        for lag, names in self._by_lag().items():
            values = {
                o.name: o.values[time - lag]
                if o.name in names and 0 <= time - lag < len(o.values)
                else np.full(o.values.shape[1:], np.nan)
                for o in self.day.observed
            }
            for group in range(len(terms)):
                # The groups share no term, so holding the others still changes only a constant.
                varied = [np.where((self.groups == group)[:, None], x, x[:, :1]) for x in states]
                terms[group] += self.day.log_density(self._inputs(time, lag, varied), values)[0]
        return terms - terms[0, 0] * (1 - 1 / len(terms))

    def draws(self, step: Step) -> Arrays:
        """Draws of a day's observations given the earlier days, with the draws first."""
        cloud = step.predicted()
        picks = np.array(
            [systematic_picks(w, self.rng, self._draws) for w in cloud.normalised()[0]]
        )
        picks = (self.rng.permuted(picks, axis=1) if len(picks) > 1 else picks)[self.groups]
        states = self._around(step.time, cloud, picks, bool(self.day.leads() or self.late))
        found: Arrays = {}
        known = self.sampled(cloud.belief.take(picks[self._rows[0][0]])) if cloud.belief else {}
        for lag, names in self._by_lag().items():
            inputs = self._inputs(step.time, lag, states, known)
            drawn = self.day.draw(inputs._replace(series=self.day.series_before(step.time - lag)))
            found |= {name: drawn[name][0] for name in names}
        return found

    def declared(self, states: np.ndarray) -> np.ndarray:
        """States as (path, n), with any transforms undone."""
        if not self.plan.reading.untransformed:
            return states
        tracks = [self.timeline.tracks[series.name] for series in self.series]
        return np.array([track.declared(row) for track, row in zip(tracks, states, strict=True)])

    def sampled(self, belief: Belief, signs: tuple[int, ...] = (1,)) -> dict[int, np.ndarray]:
        """A draw of each entry for each particle, with the same noise again for each sign."""
        normals = self.rng.standard_normal((len(belief.entries), self.particles))
        deviations = noise(belief.covariance, normals)
        draws = np.hstack([belief.mean + sign * deviations for sign in signs])
        return dict(zip(belief.entries.tolist(), draws, strict=True))

    def views(self, time: int, cloud: Cloud) -> Arrays:
        """Antithetic draws of the day's views: one for each particle, and then another."""
        if not (cloud.belief and any(t.centring for t in self.timeline.tracks.values())):
            return {}
        if not (self.model.deterministics and self.day.views):
            return {}
        lag, known = next(iter(self._by_lag())), self.sampled(cloud.belief, (1, -1))
        inputs = self._inputs(time, lag, [np.tile(self.declared(cloud.states), 2)] * 2, known)
        return {name: draws[0] for name, draws in self.day.view(inputs).items()}

    def _around(self, time: int, cloud: Cloud, picks: np.ndarray, ahead: bool) -> list[np.ndarray]:
        """Some particles' states before a time and at it; and if asked, a draw of the next."""
        assert cloud.past is not None
        recent = [
            self.declared(np.take_along_axis(x, picks, 1)) for x in (cloud.states, *cloud.past)
        ]
        if not ahead:
            return recent[1::-1]
        states = {
            (name, -1 - lag): x[None]
            for lag, rows in enumerate(recent)
            for name, x in self.by_path(rows).items()
        }
        for name in (name for name in self.day.order if (name, -1) in states):
            law = self.day.next_state(
                name, Inputs(self.parameters, states, [], np.array([time + 1]))
            )
            states[name, 0] = law(self.rng.standard_normal(states[name, -1].shape))
        names = dict.fromkeys(series.name for series in self.series)
        following = np.vstack([states[name, 0].reshape(picks.shape[1], -1).T for name in names])
        return [*recent[1::-1], following]

    def _by_lag(self) -> dict[int, list[str]]:
        names: dict[int, list[str]] = {}
        for name, timing in self.timeline.timings.items():
            names.setdefault(timing.lag, []).append(name)
        return names

    def by_path(self, rows: np.ndarray) -> Arrays:
        """Split an array with the axes (row, n) into one for each path, with (n, ...)."""
        return {
            name: rows[own].T.reshape(-1, *shape) for name, (own, shape) in self._layout.items()
        }

    @cached_property
    def _layout(self) -> dict[str, tuple[np.ndarray, tuple[int, ...]]]:
        names, shapes = np.array([series.name for series in self.series]), self.plan.reading.shapes
        return {name: (names == name, shapes[name][:-1]) for name in names.tolist()}

    def _inputs(
        self, time: int, lag: int, states: list[np.ndarray], known: Known | None = None
    ) -> Inputs:
        """The day that counts at a time, from the states before it, at it and perhaps after it."""
        paths, chosen = [self.by_path(rows) for rows in states], {}
        for name, offset in self.day.offsets:
            if name in paths[0]:
                # A state that lies further off is read only by a variable with another lag.
                state = paths[np.clip(offset - lag + 1, 0, len(paths) - 1)][name]
            else:
                state = self._gaussian_state(name, time - lag + offset, known or {})
            chosen[name, offset] = state[None]
        return Inputs(self.parameters, chosen, self.day.series_on(np.array([time - lag])))

    def _gaussian_state(self, name: str, time: int, known: Known) -> np.ndarray:
        track = self.timeline.tracks[name]
        places, fixed = (
            x.take(time, -1, mode="clip") for x in (track.places, track.read(self._values))
        )
        columns = [known.get(k, [x]) for k, x in zip(places.flat, fixed.flat, strict=True)]
        return np.transpose(np.broadcast_arrays(*columns)).reshape(-1, *places.shape)


def integral_transform(
    draws: np.ndarray, value: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The share of draws below a value, randomised so that it is uniform for a further draw."""
    below, equal = (draws < value).sum(axis=0), (draws == value).sum(axis=0)
    share = (below + rng.random(np.shape(value)) * (equal + 1)) / (len(draws) + 1)
    return np.where(np.isnan(value), np.nan, share)

"""Walks the particle filter through a model's days, and says what was known on each."""

import contextlib
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_pgas.analysis.fits.parameters import Points
from pymc_pgas.inference.coupling import followed, likelihood_terms
from pymc_pgas.inference.filters import (
    CoupledFilter,
    ForwardFilter,
    KalmanFilter,
    Weigher,
    systematic_picks,
)
from pymc_pgas.inference.gaussian.kalman import Belief, noise
from pymc_pgas.inference.gaussian.states import GaussianStates
from pymc_pgas.structure.density.expressions import only_rows
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.gaussian.blocks import Block
from pymc_pgas.structure.gaussian.timed import Known
from pymc_pgas.structure.simulation.day import Arrays, Day, Inputs, NoOrdinaryDayError
from pymc_pgas.structure.timeline import timeline_for

DEFAULT_PARTICLES = 20_000


class Cloud(NamedTuple):
    """Weighted particles. Paths that share a likelihood form a group, and share their weights."""

    states: np.ndarray  # (path, particle)
    log_weights: np.ndarray  # (group, particle); a group's mean weight is its likelihood
    belief: Belief | None = None  # of the Gaussian states, which go with the first group
    effective: float | None = None  # the number of particles, if the weights do not tell

    def normalised(self) -> tuple[np.ndarray, float]:
        """The weights, and the log-likelihood of all the groups."""
        top = self.log_weights.max(axis=1, keepdims=True)
        weights = np.exp(self.log_weights - top)
        total = weights.sum(axis=1, keepdims=True)
        return weights / total, float((top + np.log(total / weights.shape[1])).sum())

    def effective_size(self) -> float:
        """The least, over the groups."""
        weights = self.normalised()[0]
        return self.effective or float(1 / np.einsum("ij,ij->i", weights, weights).max())


class Step(NamedTuple):
    """The filter at one time, t."""

    time: int
    before: Cloud  # x[t-1] given the days up to t-1
    predicted: Cloud  # x[t] given the same
    after: Cloud  # x[t] given every term that needs no later state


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
    ) -> None:
        self.model, self.particles, self.rng = model, particles, rng
        self.plan, self.spaces, self.groups, block = followed(model, kalman)
        self.length = self.spaces[0].series.length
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
        late = [only_rows(term, rows) for term, rows in timeline.leading.items()]
        self._late_terms = [
            Weigher(late, [self.spaces[row] for row in rows], values, self.particles)
            for rows in (self._rows if late else [])
        ]

    def _filter(self, group: int) -> ForwardFilter | CoupledFilter:
        spaces, terms = [self.spaces[row] for row in self._rows[group]], likelihood_terms(self.plan)
        rest = self._values, self.particles, self.rng
        if self.gaussian and group == 0:
            return KalmanFilter(self.gaussian, terms, spaces, *rest)
        return (
            CoupledFilter(terms, spaces, *rest) if spaces[1:] else ForwardFilter(spaces[0], *rest)
        )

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
                one.current[:], one.log_weights[:] = cloud.states[rows], weights
        for time in range(start, self.length):
            previous, current = np.empty((2, len(self.spaces), self.particles))
            for one, rows in zip(self._filters, self._rows, strict=True):
                one.advance(time)
                previous[rows], current[rows] = one.previous, one.current
            log_weights = np.array([one.log_weights for one in self._filters])
            if not np.isfinite(log_weights.max(axis=1)).all():
                raise ValueError(
                    f"No particle can explain the data at position {time} of the series. Check "
                    "the data there, and that the parameters suit their unit."
                )
            known = self._known_weights(time, cloud, previous, Cloud(current, log_weights))
            if time == self.length - 1 and self.late and not self.model.potentials:
                # Where no formula holds for every day, the last one keeps its declared form.
                with contextlib.suppress(NoOrdinaryDayError):
                    log_weights = known + self._last_terms(time, previous, current)
            beliefs = (kalman.before, kalman.predicted, kalman.after) if kalman else (None,) * 3
            cloud = Cloud(current, log_weights, beliefs[2])
            before, predicted = (
                Cloud(previous, known, beliefs[0]),
                Cloud(current, known, beliefs[1]),
            )
            yield Step(time, before, predicted, cloud)

    def _known_weights(
        self, time: int, old: Cloud | None, previous: np.ndarray, new: Cloud
    ) -> np.ndarray:
        """The weights that the particles at this time have from the days before it."""
        if old is None:
            return np.zeros_like(new.log_weights)
        if self.only_late and time < self.length - 1:
            return new.log_weights
        weights = old.log_weights.copy()
        for group in np.unique(self.groups[(previous != old.states).any(axis=1)]):
            # Resampling has made them equal.
            weights[group] = Cloud(previous, weights[[group]]).normalised()[1]
        for group, late in enumerate(self._late_terms):
            rows = self._rows[group]
            late.previous[:], late.current[:] = previous[rows], new.states[rows]
            weights[group] += late.at(time)
        return weights

    def _last_terms(self, time: int, previous: np.ndarray, current: np.ndarray) -> np.ndarray:
        """The model has no state after its last day, so one is drawn: that day is as any other."""
        states = [previous, current, self._next_states(current)]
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
        """Draws of a day's observations given the earlier days, with the particles first."""
        weights = step.predicted.normalised()[0]
        picks = np.array([systematic_picks(w, self.rng, self.particles) for w in weights])
        picks = (self.rng.permuted(picks, axis=1) if len(picks) > 1 else picks)[self.groups]
        states = [np.take_along_axis(c.states, picks, 1) for c in (step.before, step.predicted)]
        states += [self._next_states(states[-1])] if self.day.leads() or self.late else []
        found: Arrays = {}
        belief = step.predicted.belief
        known = self.sampled(belief.take(picks[self._rows[0][0]])) if belief else {}
        for lag, names in self._by_lag().items():
            inputs = self._inputs(step.time, lag, states, known)
            drawn = self.day.draw(inputs._replace(series=self.day.series_before(step.time - lag)))
            found |= {name: drawn[name][0] for name in names}
        return found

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
        inputs = self._inputs(time, lag, [np.tile(cloud.states, 2)] * 2, known)
        return {name: draws[0] for name, draws in self.day.view(inputs).items()}

    def _next_states(self, states: np.ndarray) -> np.ndarray:
        transitions, following = self.day.transitions(self.parameters), []
        for name, rows in self.by_path(states).items():
            drawn = transitions[name].advance(rows[None], self.rng.standard_normal(rows.shape))
            following.append(drawn.reshape(self.particles, -1).T)
        return np.vstack(following)

    def _by_lag(self) -> dict[int, list[str]]:
        names: dict[int, list[str]] = {}
        for name, timing in self.timeline.timings.items():
            names.setdefault(timing.lag, []).append(name)
        return names

    def by_path(self, rows: np.ndarray) -> Arrays:
        """Split an array with the axes (row, n) into one for each path, with (n, ...)."""
        names = np.array([space.series.name for space in self.spaces])
        shapes = self.plan.reading.shapes
        return {
            p: rows[names == p].T.reshape(-1, *shapes[p][:-1])
            for p in dict.fromkeys(names.tolist())
        }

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

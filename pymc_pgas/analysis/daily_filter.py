"""Walks the particle filter through a model's days, and says what was known on each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_pgas.analysis.fits.parameters import Points
from pymc_pgas.inference.coupling import path_groups
from pymc_pgas.inference.filters import CoupledFilter, ForwardFilter, systematic_picks
from pymc_pgas.inference.plan import Plan, plan_for
from pymc_pgas.structure.dimensions import dimensions
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.simulation.day import Arrays, Day, Inputs, States

DEFAULT_PARTICLES = 20_000


class Cloud(NamedTuple):
    """Weighted particles. Paths that share a likelihood form a group, and share their weights."""

    states: np.ndarray  # (path, particle)
    log_weights: np.ndarray  # (group, particle); a group's mean weight is its likelihood

    def normalised(self) -> tuple[np.ndarray, float]:
        """The weights, and the log-likelihood of all the groups."""
        top = self.log_weights.max(axis=1, keepdims=True)
        weights = np.exp(self.log_weights - top)
        total = weights.sum(axis=1, keepdims=True)
        return weights / total, float((top + np.log(total / weights.shape[1])).sum())

    def effective_size(self) -> float:
        """The least, over the groups."""
        weights = self.normalised()[0]
        return float(1 / np.einsum("ij,ij->i", weights, weights).max())


class Step(NamedTuple):
    """The filter at one time, t."""

    time: int
    before: Cloud  # x[t-1] given the days up to t-1
    predicted: Cloud  # x[t] given the same
    after: Cloud  # x[t] given every term that needs no later state


class Predictor:
    """The filter for each group of a model's paths, at one value of the parameters."""

    def __init__(
        self, model: pm.Model, parameters: Arrays, particles: int, rng: np.random.Generator
    ) -> None:
        self.model, self.plan, self.particles = model, filterable_plan(model), particles
        self.spaces, self.length = self.plan.spaces, self.plan.spaces[0].series.length
        points = Points(model, self.plan, parameters)
        self.time_dim = dimensions(model, self.plan.paths[0])[-1]
        for rv in points.needed:
            if self.time_dim in dimensions(model, rv.name) or _is_long(self.plan, rv.name):
                raise UnsupportedModelError(
                    f"{rv.name!r} has a value for each day, and the filter cannot integrate it "
                    "out. Write the likelihood without it, as a mixture or a Student-t."
                )
        values = points.flat(parameters)
        self.parameters = {name: value[None] for name, value in points.natural().items()}
        #: Each path's group.
        self.groups = path_groups(self.plan)
        self._rows = [np.flatnonzero(self.groups == k) for k in range(self.groups.max() + 1)]
        self._filters: list[ForwardFilter | CoupledFilter] = [
            CoupledFilter(self.plan, [self.spaces[row] for row in rows], values, particles, rng)
            if len(rows) > 1
            else ForwardFilter(self.spaces[rows[0]], values, particles, rng)
            for rows in self._rows
        ]
        self.rng = rng
        self.day: Day | None = None
        try:
            self.day = Day(model, self.parameters, rng)
        except UnsupportedModelError as error:
            self._refusal = error  # The filter itself needs no single day.
        #: The observed variables whose term for day t the filter can weigh only at time t + 1.
        self.late = (
            [o.name for o in self.day.observed if self.day.reads_ahead(o)] if self.day else []
        )
        self.only_late = 0 < len(self.late) == len(model.observed_RVs) and not model.potentials

    def single_day(self) -> Day:
        if self.day is None:
            raise self._refusal
        return self.day

    def steps(self, start: int = 0, cloud: Cloud | None = None) -> Iterator[Step]:
        """Filter from time `start`, given the cloud that the time before left."""
        if cloud is not None:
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
                log_weights = known + self._last_terms(time, current)
            cloud = Cloud(current, log_weights)
            yield Step(time, Cloud(previous, known), Cloud(current, known), cloud)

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
        return weights + self._terms(time - 1, previous, new.states, self.late)

    def _last_terms(self, time: int, states: np.ndarray) -> np.ndarray:
        """The model has no state after its last day, so one is drawn: that day is as any other."""
        day, following = self.single_day(), []
        transitions = day.transitions(self.parameters)
        for name, rows in self.by_path(states).items():
            drawn = transitions[name].advance(rows[None], self.rng.standard_normal(rows.shape))
            following.append(drawn.reshape(self.particles, -1).T)
        return self._terms(time, states, np.vstack(following), [o.name for o in day.observed])

    def _terms(
        self, time: int, states: np.ndarray, following: np.ndarray, names: list[str]
    ) -> np.ndarray:
        """These variables' log densities on the day of a time, given its states and the next."""
        if not names or (today := time - self.lag) < 0:
            return np.zeros(1)
        day = self.single_day()
        values = {
            o.name: o.values[today]
            if o.name in names and today < len(o.values)
            else np.full(o.values.shape[1:], np.nan)
            for o in day.observed
        }
        terms = np.empty((len(self._filters), self.particles))
        for group in range(len(terms)):
            # The groups share no term, so holding the others still changes only a constant.
            varied = (self.groups == group)[:, None]
            pair = [np.where(varied, x, x[:, :1]) for x in (states, following)]
            inputs = self._inputs(today, dict(enumerate(pair, start=self.lag)))
            terms[group] = day.log_density(inputs, values)[0]
        return terms - terms[0, 0] * (1 - 1 / len(terms))

    @property
    def lag(self) -> int:
        """The path's time on the observations' first day."""
        return max(offset for _, offset in self.single_day().offsets) - bool(self.late)

    def draws(self, step: Step) -> Arrays:
        """Draws of a day's observations given the earlier days, with the particles first."""
        day, today = self.single_day(), step.time - self.lag
        picks = np.array([systematic_picks(w, self.rng) for w in step.predicted.normalised()[0]])
        picks = (self.rng.permuted(picks, axis=1) if len(picks) > 1 else picks)[self.groups]
        before, now = (
            np.take_along_axis(c.states, picks, 1) for c in (step.before, step.predicted)
        )
        inputs = self._inputs(today, {self.lag - 1: before, self.lag: now})
        transitions = day.transitions(self.parameters) if self.late else {}
        for name, offset in day.leads():
            state = inputs.states[name, offset - 1]
            noise = self.rng.standard_normal(state.shape)
            inputs.states[name, offset] = transitions[name].advance(state, noise)
        return {name: values[0] for name, values in day.draw(inputs).items()}

    def by_path(self, rows: np.ndarray) -> Arrays:
        """Split an array with the axes (row, n) into one for each path, with (n, ...)."""
        names = np.array([space.series.name for space in self.spaces])
        shapes = self.plan.reading.shapes
        return {p: rows[names == p].T.reshape(-1, *shapes[p][:-1]) for p in self.plan.paths}

    def _inputs(self, today: int, rows: dict[int, np.ndarray]) -> Inputs:
        states: States = {
            (name, offset): values[None]
            for offset, array in rows.items()
            for name, values in self.by_path(array).items()
        }
        return Inputs(self.parameters, states, self.single_day().series_on(np.array([today])))


def _is_long(plan: Plan, name: str) -> bool:
    # In a very short series, a length can be the path's by chance.
    length = plan.spaces[0].series.length
    return length > 20 and length in plan.reading.shapes[name]


def filterable_plan(model: pm.Model) -> Plan:
    """The model's plan, once it is sure that the filter can follow its paths."""
    plan = plan_for(model)
    for refusal in plan.refusals.values():
        raise refusal
    if len({space.series.length for space in plan.spaces}) > 1:
        raise UnsupportedModelError(f"The filter needs the paths {plan.paths} to be equally long.")
    path_groups(plan)
    return plan


def integral_transform(
    draws: np.ndarray, value: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The share of draws below a value, randomised so that it is uniform for a further draw."""
    below, equal = (draws < value).sum(axis=0), (draws == value).sum(axis=0)
    share = (below + rng.random(np.shape(value)) * (equal + 1)) / (len(draws) + 1)
    return np.where(np.isnan(value), np.nan, share)

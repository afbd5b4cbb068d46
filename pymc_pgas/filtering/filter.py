"""Walks a model's days with a filter for each group of its paths, at given parameters."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_pgas.filtering.bootstrap import BootstrapFilter, SortedFilter
from pymc_pgas.filtering.constants import pathless_terms
from pymc_pgas.filtering.coupling import Followed
from pymc_pgas.filtering.factor_filter import FactorFilter
from pymc_pgas.filtering.gaussian_states import GaussianStates
from pymc_pgas.filtering.hamilton import HamiltonFilter, can_enumerate
from pymc_pgas.filtering.particles import (
    CollapseError,
    Outcome,
    Particles,
    Weighted,
    defensive_weights,
    systematic_picks,
)
from pymc_pgas.statespace.batched import Arrays
from pymc_pgas.statespace.day import Day
from pymc_pgas.statespace.model import StateSpace
from pymc_pgas.statespace.terms import HeldDays
from pymc_pgas.structure.dimensions import coordinates
from pymc_pgas.structure.reading import reading_for
from pymc_pgas.structure.time.timeline import timeline_for

#: The most numbers that all the groups keep of their last days, unless those would be very few.
_ROOM = 2e7
#: Several groups' predictive draws are paired this many times, or this many for each group.
_PAIRINGS, _PAIRINGS_A_GROUP = 8192, 400


class Step(NamedTuple):
    """The filter once its states have reached a time. With leverage, that is a day ahead."""

    time: int
    day: int
    clouds: list[Any]  # each group's state, from which the filter can go on
    outcomes: list[Outcome]
    log_likelihood: float  # of the day


class Filter:
    """`point` is a flat point with these `parameters`, which have an axis of one draw."""

    def __init__(
        self,
        model: pm.Model,
        followed: Followed,
        parameters: Arrays,
        point: np.ndarray,
        particles: int,
        rng: np.random.Generator,
    ) -> None:
        reading, timeline = reading_for(model), timeline_for(model)
        self.particles, self.rng, block = particles, rng, followed.block
        self.gaussian = gaussian = (
            GaussianStates(reading, timeline, block, point) if block else None
        )
        day = functools.cache(lambda: Day(model, parameters, rng))
        counted = {*reading.paths, *(gaussian.prior_names if gaussian else ())}
        squares = (
            block.squares if block else followed.factors.block.squares if followed.factors else {}
        )
        terms = [t for t in reading.terms if t.name not in counted and t not in squares]

        def space_of(rows: Any) -> StateSpace:
            series = [followed.series[row] for row in rows]
            held = HeldDays(reading, timeline, series, terms, point)
            return StateSpace(model, day, parameters, held)

        #: That of all the paths which particles follow; and each group's rows among them.
        self.space, self.rows = space_of(range(len(followed.series))), followed.groups
        self._constants = pathless_terms(self.space, terms, point)
        self.groups: list[BootstrapFilter | FactorFilter] = []
        for rows in self.rows:
            space, own = space_of(rows), None if self.groups else gaussian
            if followed.factors:
                self.groups.append(FactorFilter(space, followed.factors, particles, rng))
                continue
            if not own and can_enumerate(space.series):
                self.groups.append(HamiltonFilter(space, rng))
                continue
            alone = not own and len(rows) == space.series[0].order == 1
            kind = SortedFilter if alone else BootstrapFilter
            self.groups.append(kind(space, own, particles, _ROOM / len(self.rows), rng))

    def steps(self, time: int = 0, clouds: Sequence[Any] | None = None) -> Iterator[Step]:
        """Filter from a time on, given the clouds that the time before it left."""
        space, clouds = self.space, clouds or [None] * len(self.groups)
        for now in range(time, space.length + space.lead):
            day = now - space.lead
            try:
                found = [f.advance(now, c) for f, c in zip(self.groups, clouds, strict=True)]
            except CollapseError as error:
                raise CollapseError(self._collapse(day, str(error))) from None
            clouds, outcomes = [cloud for cloud, _ in found], [outcome for _, outcome in found]
            score = sum(outcome.log_likelihood for outcome in outcomes) + self._constants[day]
            if now == space.length and space.ends_as_any_day:
                score -= self._counted_twice(now)
            yield Step(now, day, clouds, outcomes, score)

    def _counted_twice(self, time: int) -> float:
        """A group that is scored by a whole day's graph counts the others' data at their starts."""
        scored = sum(bool(f.space.held and f.space.held.has_data(time)) for f in self.groups)
        if scored < 2:
            return 0.0
        return (scored - 1) * self.space.observe(time, self.space.starts(time, 1)).log_density()[0]

    def _collapse(self, day: int, reason: str) -> str:
        dim = self.space.timeline.dim
        labels = coordinates(self.space.model, [dim]).get(dim)
        where = f"position {day}" if labels is None else labels[max(day, 0)]
        return (
            f"The filter cannot follow the data at {where}: {reason}. Check the data there, and "
            "that the parameters suit their unit. If both are right, give the model heavy-tailed "
            f"errors, or raise `particles` from {self.particles:,}."
        )

    def predicted(self, step: Step) -> Weighted:
        """All the paths' states on a day, given the earlier days alone."""
        parts, rng = [outcome.predicted() for outcome in step.outcomes], self.rng
        if len(parts) == 1:
            return parts[0]
        count = max(_PAIRINGS, _PAIRINGS_A_GROUP * len(parts))
        spread_out = np.where(np.arange(count) % 2, rng.integers(len(parts), size=count), -1)
        states = np.zeros((self.space.depth, len(self.space.series), count))
        ratios, beliefs = [], []
        for k, (rows, (particles, weights)) in enumerate(zip(self.rows, parts, strict=True)):
            picks = rng.permutation(systematic_picks(weights, rng, count))
            picks = np.where(spread_out == k, rng.integers(len(weights), size=count), picks)
            own, belief = particles.take(picks)
            states[: len(own), rows] = own
            ratios.append(1 / (len(weights) * np.maximum(weights[picks], 1e-300)))
            beliefs.append(belief)
        return Weighted(Particles(states, beliefs[0]), defensive_weights(np.array(ratios)))

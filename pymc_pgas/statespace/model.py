"""A model as a state space: `initial`, `transition` and `observe`.

Filters, forecasts and PIT values are loops over these three, as in Chopin and Papaspiliopoulos
(2020). Nothing here is random but `Observation.draw`: states are functions of standard normal
noise, which the caller may stratify, keep or revise.

States have the axes (lag, path, particle), with the newest first. Parameters have a first axis of
draws, and the particles are shared out evenly among those, in order. So a filter has one draw and
many particles, and a forecast many draws with a particle each.
"""

import functools
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_pgas.statespace.batched import Arrays, Inputs, States
from pymc_pgas.statespace.day import Day, NoOrdinaryDayError
from pymc_pgas.statespace.laws import AR1Law, DensityLaw, Law, RegimeLaw, StepDensity
from pymc_pgas.statespace.terms import HeldDays
from pymc_pgas.structure.reading import reading_for
from pymc_pgas.structure.time.timeline import timeline_for

#: The values of a state that is no path of the particles, such as a trend: by name and own time.
Others = Callable[[str, int], np.ndarray]
#: The data in a path's law, by its name and the time, where they are not the model's own.
PathData = Callable[[str, int], list[np.ndarray]]


class StateSpace:
    """The paths' dynamics and the observations' distribution, at some draws of the parameters.

    Without `held`, every day has the form of an ordinary one. With it there is one draw, the
    model's own days have their declared forms, and only its paths are followed. Then `day` is
    called only if needed, so a model without an ordinary day can still be scored.
    """

    def __init__(
        self,
        model: pm.Model,
        day: Callable[[], Day],
        parameters: Arrays,
        held: HeldDays | None = None,
        draws: int = 1,
        path_data: PathData | None = None,
    ) -> None:
        self.model, self._day, self.parameters, self.held = model, day, parameters, held
        self.reading, self.timeline = reading_for(model), timeline_for(model)
        self.series = held.series if held else self.reading.series
        #: Time is counted as the first path counts it. Other paths end when it does.
        self.length, self._path_data = self.series[0].length, path_data
        self.draws = draws
        self.rows: dict[str, list[int]] = {}
        for row, series in enumerate(self.series):
            self.rows.setdefault(series.name, []).append(row)

    @property
    def day(self) -> Day:
        return self._day()

    @cached_property
    def lead(self) -> int:
        """How far the states have run ahead of a day when it can be observed."""
        if self.held:
            return self.held.lead
        ends = [offset - self.excess(name) for name, offset in self.day.offsets]
        return max([*ends, *(self.length - len(o.values) for o in self.day.observed)], default=0)

    @cached_property
    def depth(self) -> int:
        """The number of lags in the states."""
        if self.held:
            return 1 + self.lead + max(series.order for series in self.series)
        lags = [self.lead + self.excess(name) - offset for name, offset in self.day.offsets]
        lags += [-offset for each in self.day.dynamics.values() for _, offset in each.offsets]
        return 1 + max([1, *lags])

    def initial(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states at the first time, which only a model's held days have."""
        return self.transition(0, self.starts(0, noise.shape[-1]), noise)

    def transition(
        self, time: int, states: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The states at a time, from those before it and noise as (path, particle).

        The second result is their log weights. Those are zero but on held days, where a law that is
        not normal gives importance draws.
        """
        states, gain = np.concatenate([states[:1], states[:-1]]), np.zeros(states.shape[-1])
        for law in self.laws if self._is_held(time) or self.has_day else []:
            following, normals = law.next_state(time, states), noise[law.rows].T
            x, weight = following.proposed(normals) if self.held else (following.drawn(normals), 0)
            states[0, law.rows], gain = x.T, gain + weight
        if self.held and not np.isfinite(states[0].sum() + gain.sum()):
            # They came from states that the model rules out.
            lost = ~np.isfinite(states[0].sum(axis=0) + gain)
            states[0][:, lost], gain[lost] = states[1][:, lost], -np.inf
        return states, gain

    def observe(self, time: int, states: np.ndarray, others: Others | None = None) -> "Observation":
        """The distribution of the data of the day that is `lead` before this time."""
        return Observation(self, time, states, others)

    @cached_property
    def laws(self) -> list[Law]:
        """In an order in which each reads only the paths that have stepped."""
        names = [name for name in self.reading.in_order() if name in self.rows]
        return [law for name in names for law in self._laws_of(name)]

    def _laws_of(self, name: str) -> list[Law]:
        rows, held = self.rows[name], self.held
        if held and self.series[rows[0]].is_linear:
            return [AR1Law(rows, *held.coefficients(rows))]
        if not held and name not in self.day.dynamics:
            table = np.array(self._transitions[name])
            return [AR1Law(rows, table.reshape(3, -1, len(rows)))]
        parts = [[row] for row in rows] if held and not self.reading.paths[name].coupled else [rows]
        if count := self.reading.regimes.get(name):
            return [RegimeLaw(name, part, _Steps(self, name, part), count) for part in parts]
        likelihood = held.pointwise if held else None
        return [DensityLaw(name, part, _Steps(self, name, part), likelihood) for part in parts]

    @cached_property
    def _transitions(self) -> Mapping:
        return self.day.transitions(self.parameters)

    def _is_held(self, time: int) -> bool:
        return self.held is not None and time < self.length

    @cached_property
    def has_day(self) -> bool:
        try:
            return bool(self.day)
        except NoOrdinaryDayError:
            return False

    @cached_property
    def ends_as_any_day(self) -> bool:
        """Whether the last held day is given the next state that the model lacks for leverage."""
        potentials = {each.name for each in self.model.potentials} - self.reading.law_sources
        return bool(self.lead) and not potentials and self.has_day

    def excess(self, name: str) -> int:
        """How many more states it has than the first path."""
        return self.day.shapes[name][-1] - self.length

    def starts(self, time: int, count: int) -> np.ndarray:
        """States at a time with every path at its start point, which is some valid value."""
        assert self.held
        firsts = self.held.point[[series.start for series in self.series]]
        states = np.tile(firsts[:, None], (self.depth, 1, count))
        for name, rows in self.rows.items() if time >= self.length else ():
            states[0, rows] = self.declared(name, 0, states[0])
        return states

    def declared(self, name: str, time: int, states: np.ndarray) -> np.ndarray:
        """A path's rows at one time, with the transform undone that held days have."""
        own = states[self.rows[name]]
        return self.timeline.components[name].declared(own) if self._is_held(time) else own

    def by_draw(self, name: str, time: int, states: np.ndarray, draws: int) -> np.ndarray:
        """The same as a day's graphs take it: (draw, particle, ...), with every row."""
        own, component = self.declared(name, time, states), self.timeline.components[name]
        shape = component.places.shape[:-1]
        if self.held and len(own) < np.prod(shape):
            # The other rows share no term with these, so any fixed values will do.
            whole = component.read(self.held.point)[..., 0].reshape(-1, 1).repeat(own.shape[1], 1)
            whole[[self.series[row].row or 0 for row in self.rows[name]]] = own
            own = whole
        return own.T.reshape(draws, -1, *shape)


class _Steps:
    """The log density of a path's steps: by its terms on held days, and else by its graph."""

    def __init__(self, space: StateSpace, name: str, rows: list[int]) -> None:
        self._space, self._name, self._rows, law = space, name, rows, space.reading.paths[name]
        self.order, self.coupled, self.potential = law.order, law.coupled, len(law.sources) > 1
        self._terms = space.held and space.held.law(rows)

    def is_cut_off(self, time: int) -> bool:
        return self._space._is_held(time) and self._name in self._space.reading.untransformed

    def step(self, time: int, first_draw: bool = False) -> StepDensity | None:
        if not (self._space._is_held(time) and (terms := self._terms)):
            return functools.partial(self._ordinary, time, 1 if first_draw else self._space.draws)
        shape = (-1,) if self.coupled else (-1, 1)
        return (lambda x: terms.at(time, x).reshape(shape)) if terms.present[time] else None

    def _ordinary(self, time: int, draws: int, states: np.ndarray) -> np.ndarray:
        space, name = self._space, self._name
        dynamics, own_time = space.day.dynamics[name], time + space.excess(name)
        given = {
            (path, k): space.by_draw(path, time + k, states[-k], draws)
            for path, k in (*dynamics.offsets, (name, 0))
        }
        data = space._path_data
        series = data(name, time) if data else dynamics.series_on(np.array([own_time]))
        parameters = {key: values[:draws] for key, values in space.parameters.items()}
        found = dynamics.log_density(Inputs(parameters, given, series))
        found = found.reshape(-1, *found.shape[2:])
        return found if self.coupled else found[:, [space.series[k].row or 0 for k in self._rows]]


class Observation(NamedTuple):
    """One day's data, given each particle's states."""

    space: StateSpace
    time: int
    states: np.ndarray
    others: Others | None

    @property
    def days(self) -> dict[int, list[str]]:
        """The observed variables that count now, by which of their own days it is."""
        space, found = self.space, dict[int, list[str]]()
        for name, timing in space.timeline.timings.items():
            day = self.time - space.lead - (timing.lag if space.held else 0)
            if day >= 0 and (day < len(timing.values) or not space.held):
                found.setdefault(day, []).append(name)
        return found

    def inputs(self, day: int, series: list[np.ndarray] | None = None) -> Inputs:
        """What a day's graphs read. The data that they use are by default the model's own."""
        space, states = self.space, States()
        for name, offset in space.day.offsets:
            if name in space.rows:
                # A state that lies further off is read only by a variable with another lag.
                lag = np.clip(self.time + space.excess(name) - day - offset, 0, space.depth - 1)
                found = space.by_draw(name, self.time - lag, self.states[lag], space.draws)
            elif self.others:
                found = self.others(name, day + offset)
            else:
                assert space.held
                found = space.timeline.components[name].read(space.held.point)[None, None, ..., 0]
            states[name, offset] = found
        series = space.day.series_on(np.array([day])) if series is None else series
        return Inputs(space.parameters, states, series)

    def log_density(self) -> np.ndarray:
        """Of the model's own data, for each particle."""
        space = self.space
        if space.held and (self.time < space.length or not space.ends_as_any_day):
            return space.held.log_likelihood(self.time, self.states)
        total = np.zeros(self.states.shape[-1])
        for day, names in self.days.items():
            values = {
                o.name: o.values[day] if o.name in names else np.full(o.values.shape[1:], np.nan)
                for o in space.day.observed
            }
            total += space.day.log_density(self.inputs(day), values).ravel()
        return np.where(np.isnan(total), -np.inf, total)

    def draw(self) -> Arrays:
        """A draw of each observed variable for each particle, as (particle, ...)."""
        found, day = Arrays(), self.space.day
        for today, names in self.days.items():
            drawn = day.draw(self.inputs(today, day.series_before(today)))
            found |= {name: drawn[name].reshape(-1, *drawn[name].shape[2:]) for name in names}
        return found

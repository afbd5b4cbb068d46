"""One day of a declared model, evaluated for many draws at once."""

import contextlib
import itertools
from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_pgas.statespace import conditionals
from pymc_pgas.statespace.batched import Arrays, Inputs, vectorised, with_axes
from pymc_pgas.statespace.dynamics import Dynamics
from pymc_pgas.statespace.observed import Daily, Observed, by_name
from pymc_pgas.structure.dimensions import dimensions
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.paths import find_paths
from pymc_pgas.structure.reading import reading_for
from pymc_pgas.structure.time.day_graph import Cutter, DailyData
from pymc_pgas.structure.time.operations import NotDailyError
from pymc_pgas.structure.time.timeline import Timing, timeline_for


class NoOrdinaryDayError(UnsupportedModelError):
    """An observed variable can be scored, but no one formula gives its distribution on any day."""

    def __str__(self) -> str:
        return "Cannot tell the distribution of {!r} on a single day: {}.".format(*self.args)


class Transition(NamedTuple):
    """x[t] = intercept + phi x[t-1] + sigma w[t], for one path."""

    intercept: np.ndarray
    phi: np.ndarray
    sigma: np.ndarray

    def advance(self, state: np.ndarray, innovation: np.ndarray | float) -> np.ndarray:
        return self.intercept + self.phi * state + self.sigma * innovation


class Day(Observed):
    """The paths' transitions, and the distribution of a day's observations given its states.

    `available` names the variables whose values the caller has. Unless it is to be `whole`, it
    leaves out data of another frequency, such as quarterly means beside a monthly series.
    """

    def __init__(
        self,
        model: pm.Model,
        available: Collection[str],
        rng: np.random.Generator,
        whole: bool = True,
    ) -> None:
        self.model, self.timeline, self.rng = model, timeline_for(model), rng
        self.paths, self.components = self.timeline.paths, self.timeline.components
        self.regimes = reading_for(model).regimes
        #: Those of the components, with time last.
        self.shapes = {name: component.places.shape for name, component in self.components.items()}
        for name, reason in self.timeline.dayless.items():
            if whole or not self.timeline.timings:
                raise NoOrdinaryDayError(name, reason)
        self._cut = cut = Cutter(
            model, self.timeline.component_of, self.timeline.observations, available
        )
        timings = self.timeline.timings.values()
        longest = max((len(timing.values) for timing in timings), default=0)
        rare = (t for t in timings if len(t.values) < longest and np.isnan(t.values).mean() > 0.5)
        left_out = [] if whole else [timing.observation.name for timing in rare]
        self.observed = [self._daily(t) for t in timings if t.observation.name not in left_out]
        #: The deterministics of a cumulative sum, such as a trend, with time in the sum's place.
        self.views = list(self._views(available))
        self._recognised = {rv.name: path for rv, path in find_paths(model).items()}
        self._transitions = [
            cut.whole(value) for path in self._recognised.values() for value in path.parameters[:3]
        ]
        self._check_values()
        self.offsets = sorted(cut.states)
        self.series = [
            s._replace(values=np.broadcast_to(s.usual, s.values.shape))
            if s.usual is not None and self.leads() and _ends_leverage(s)
            else s
            for s in cut.series
        ]

    def _daily(self, timing: Timing) -> Daily:
        observed = timing.observation
        try:
            graph = self._cut.day(observed.rv, timing.axis)
        except NotDailyError as error:
            raise NoOrdinaryDayError(observed.name, str(error)) from None
        return Daily(observed.name, timing.values, observed.dims, timing.axis, graph)

    def _views(self, available: Collection[str]) -> Iterator[Daily]:
        sums = {
            var: component
            for var, component in self.timeline.component_of.items()
            if component.name not in self.paths
        }
        for var in self.model.deterministics if self.observed else []:
            component = next((sums[v] for v in self._cut.sources(var) if v in sums), None)
            if component is None or var.name in self.components or var.ndim == 0:
                continue
            shape, axis = self._cut.shape(var), self.timeline.time_axis(self.model, var)
            if axis is None:
                continue
            offset = shape[axis] - len(self.observed[0].values)
            trial = Cutter(
                self.model, self.timeline.component_of, self.timeline.observations, available
            )
            with contextlib.suppress(NotDailyError):
                trial.day(var, axis, offset)
                known = set(trial.parameters) <= set(available)
                today = all(self.shapes[n][-1] - k == shape[axis] - offset for n, k in trial.states)
                if known and today and not (trial.series or trial.randoms):
                    dims, graph = dimensions(self.model, var.name), self._cut.day(var, axis, offset)
                    yield Daily(var.name, np.zeros(0), dims, axis, graph)

    @property
    def parameter_names(self) -> list[str]:
        """Those that the observations need, which with leverage includes the paths' own."""
        others = [each.parameter_names for each in self.dynamics.values()] if self.leads() else []
        return list(dict.fromkeys(itertools.chain(self._cut.parameters, *others)))

    @cached_property
    def dynamics(self) -> dict[str, Dynamics]:
        """Of the paths that have no `transitions`."""
        names = [name for name in self.paths if name not in self._recognised]
        return {name: Dynamics(self.model, name, self._cut.available, self.rng) for name in names}

    def next_state(self, name: str, inputs: Inputs, noise: float) -> np.ndarray:
        """A path's state at one quantile, on the `days` that are its times.

        The states of the inputs are counted from the one to be found.
        """
        before = inputs.states[name, -1]
        if name not in self.dynamics:
            return self.transitions(inputs.parameters)[name].advance(before, noise)
        dynamics = self.dynamics[name]
        dynamics.check_reads(inputs.states)
        assert inputs.days is not None
        series, start = dynamics.series_on(inputs.days), before.reshape(*before.shape[:2], -1)

        def log_density(x: np.ndarray) -> np.ndarray:
            if x.ndim > start.ndim:
                return np.stack([log_density(each) for each in x])
            states = inputs.states | {(name, 0): x.reshape(before.shape)}
            return dynamics.log_density(Inputs(inputs.parameters, states, series))

        coupled = reading_for(self.model).paths[name].coupled
        law = conditionals.next_state(log_density, start, name, coupled)
        return law.drawn(np.full(start.shape, noise)).reshape(before.shape)

    @property
    def width(self) -> int:
        """About how many numbers the largest array holds for one draw and one day."""
        parts = [value for random in self._cut.randoms for value in random.parameters]
        shapes = [[n or 1 for n in value.type.shape] for value in parts]
        return int(max(map(np.prod, shapes + [shape[:-1] for shape in self.shapes.values()])))

    def leads(self, observed: Daily | None = None) -> list[tuple[str, int]]:
        """One variable's, or any's, states just after the day's own, as leverage's x[t + 1]."""
        timings = [
            self.timeline.timings[o.name] for o in ([observed] if observed else self.observed)
        ]
        after = {(path, own + 1) for timing in timings for path, own in timing.own.items()}
        ahead = [key for key in self.offsets if key in after]
        return [(path, k) for path, k in ahead if (path, k - 1) in self.offsets]

    def at_an_edge(self, days: np.ndarray) -> np.ndarray:
        """Whether each day's lags lie before the data, so that the model gives it its own form."""
        offsets = [s.offset for s in self.series if not s.partial] + [k for _, k in self.offsets]
        return days + min([0, *offsets]) < 0

    def transitions(self, parameters: Arrays) -> dict[str, Transition]:
        """Those of the paths that are declared as a Gaussian AR(1)."""
        values = iter(self._transition_function(*self._parameter_arguments(parameters)))
        found = {}
        for name in self._recognised:
            full = (len(next(iter(parameters.values()), [0])), 1, *self.shapes[name][:-1])
            found[name] = Transition(*(np.broadcast_to(next(values), full) for _ in range(3)))
        return found

    def view(self, inputs: Inputs) -> Arrays:
        """The value of each of the views."""
        return (
            by_name(self.views, self._view_function(*self._arguments(inputs))) if self.views else {}
        )

    @cached_property
    def _transition_function(self) -> Callable:
        batched = {p: with_axes(p, (None, 1)) for p in self._cut.parameters.values()}
        ndims = [
            len(self.shapes[name]) - 1 for name in self._recognised for _ in Transition._fields
        ]
        padded = [pt.atleast_Nd(v, n=n) for v, n in zip(self._transitions, ndims, strict=True)]
        return self._function(list(batched.values()), vectorised(padded, batched))

    @cached_property
    def _view_function(self) -> Callable:
        inputs, batched = self._batched({})
        return self._function(inputs, vectorised([view.graph for view in self.views], batched))


def _ends_leverage(series: DailyData) -> bool:
    """Whether an array only switches leverage off on the last day, for want of a next state.

    A factor of rho then falls to 0, and one of the scale, √(1 - rho²), rises to 1.
    """
    if series.usual is None or series.partial:
        return False
    last, usual = series.values[-1], series.usual
    return bool(((last == usual) | (last == 0) | ((last == 1) & (usual > 0) & (usual < 1))).all())

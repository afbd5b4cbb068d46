"""One day of a declared model, evaluated for many draws at once."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import reseed_rngs
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_pgas.structure.dimensions import dimensions
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.paths import find_paths
from pymc_pgas.structure.reading import reading_for
from pymc_pgas.structure.simulation.batched import Arrays, Batched, Inputs, vectorised, with_axes
from pymc_pgas.structure.simulation.day_graph import Cutter, DailyData, Random
from pymc_pgas.structure.simulation.dynamics import Dynamics, NextState
from pymc_pgas.structure.simulation.lags import Lag, find_lags, with_lags
from pymc_pgas.structure.simulation.moments import covariance, moments
from pymc_pgas.structure.simulation.operations import NotDailyError
from pymc_pgas.structure.timeline import Timing, timeline_for
from pymc_pgas.structure.tracks import nearest_axis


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


class Daily(NamedTuple):
    """An observed variable with a time axis, and its graph for one day."""

    name: str
    values: np.ndarray  # with time first
    dims: tuple[str, ...]  # as declared
    axis: int
    graph: TensorVariable

    @property
    def other_dims(self) -> tuple[str, ...]:
        return self.dims[: self.axis] + self.dims[self.axis + 1 :]


class Spread(NamedTuple):
    """An observed variable is its mean + Σ loadings × standard normal factors + its own noise."""

    mean: np.ndarray
    loadings: list[np.ndarray]
    own: np.ndarray  # the noise's variances, or its covariance matrix


class Day(Batched):
    """The paths' transitions, and the distribution of a day's observations given its states.

    `available` names the variables whose values the caller has.
    """

    def __init__(self, model: pm.Model, available: Collection[str], rng: np.random.Generator):
        self.model, self.timeline, self.rng = model, timeline_for(model), rng
        self.paths, self.tracks = self.timeline.paths, self.timeline.tracks
        #: Those of the tracks, with time last.
        self.shapes = {name: track.places.shape for name, track in self.tracks.items()}
        for name, reason in self.timeline.dayless.items():
            raise NoOrdinaryDayError(name, reason)
        self._cut = cut = Cutter(
            model, self.timeline.carriers, self.timeline.observations, available
        )
        self.observed = [self._daily(timing) for timing in self.timeline.timings.values()]
        #: The deterministics of a cumulative sum, such as a trend, with time in the sum's place.
        self.views = list(self._views(available))
        self._recognised = {rv.name: path for rv, path in find_paths(model).items()}
        self._transitions = [
            cut.whole(value) for path in self._recognised.values() for value in path.parameters[:3]
        ]
        self._check_values()
        self.offsets = sorted(cut.states)
        # Under leverage, an array that singles out the last day is there for want of a next state.
        self.series = [
            s._replace(values=np.broadcast_to(s.usual, s.values.shape))
            if s.usual is not None and not s.partial and self.leads()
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
        sums = {var: track for var, track in self.timeline.carriers.items() if track.centring}
        for var in self.model.deterministics if self.observed else []:
            track = next((sums[v] for v in self._cut.sources(var) if v in sums), None)
            if track is None or var.name in self.tracks or var.ndim == 0:
                continue
            axis = nearest_axis(shape := self._cut.shape(var), track.places.shape[-1])
            offset = shape[axis] - len(self.observed[0].values)
            trial = Cutter(
                self.model, self.timeline.carriers, self.timeline.observations, available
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

    @cached_property
    def order(self) -> list[str]:
        """The paths, each after any that its dynamics read."""
        ordered = reading_for(self.model).in_order()
        return [name for name in self.paths if name not in ordered] + ordered

    def next_state(self, name: str, inputs: Inputs) -> NextState:
        """The states are counted from the one to be drawn. Without series, `days` are its times."""
        if name not in self.dynamics:
            transition = self.transitions(inputs.parameters)[name]
            return functools.partial(transition.advance, inputs.states[name, -1])
        dynamics = self.dynamics[name]
        for other, offset in set(dynamics.offsets).difference(inputs.states):
            raise UnsupportedModelError(
                f"The next state of {name!r} depends on {other!r} at a distance of {offset}, which "
                "is not at hand here. Keep the path in pm.sample's var_names."
            )
        series = inputs.series if inputs.days is None else dynamics.series_on(inputs.days)
        states = {key: inputs.states[key] for key in (*dynamics.offsets, (name, -1))}
        return dynamics.next_state(Inputs(inputs.parameters, states, series))

    @property
    def width(self) -> int:
        """About how many numbers the largest array holds for one draw and one day."""
        parts = [value for random in self._cut.randoms for value in random.parameters]
        shapes = [[n or 1 for n in value.type.shape] for value in parts]
        return int(max(map(np.prod, shapes + [shape[:-1] for shape in self.shapes.values()])))

    def choose(self, var_name: str | None) -> Daily:
        """The observed variable of that name; by default, the first."""
        for observed in self.observed:
            if var_name in (None, observed.name):
                return observed
        names = [observed.name for observed in self.observed]
        raise KeyError(
            f"The observed variables that depend on a path are {names}"
            + (f", and not {var_name!r}." if var_name else ": there must be one.")
        )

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

    def series_before(self, day: int) -> list[np.ndarray]:
        """The same for one day whose observations are still to come."""
        found = [values.astype(float) for values in self.series_on(np.array([day]))]
        for values, lags in zip(found, self.simultaneous, strict=True):
            values.flat[list(lags)] = np.nan
        return found

    def transitions(self, parameters: Arrays) -> dict[str, Transition]:
        """Those of the paths that are declared as a Gaussian AR(1)."""
        values = iter(self._transition_function(*self._parameter_arguments(parameters)))
        found = {}
        for name in self._recognised:
            full = (len(next(iter(parameters.values()), [0])), 1, *self.shapes[name][:-1])
            found[name] = Transition(*(np.broadcast_to(next(values), full) for _ in range(3)))
        return found

    def lags(self, series: DailyData, days: range) -> dict[int, Lag]:
        """The entries of a series that repeat an observation from so many days before."""
        observed = [(each.name, each.values) for each in self.observed]
        own = np.arange(max((len(values) for _, values in observed), default=1)) + series.offset
        return find_lags(series.values.take(own, axis=0, mode="clip"), observed, days)

    @cached_property
    def simultaneous(self) -> list[dict[int, Lag]]:
        """For each series, the entries that are that day's data, as in a recursive VAR."""
        return [self.lags(series, range(1)) for series in self.series]

    def draw(self, inputs: Inputs) -> Arrays:
        """A draw of each observed variable. It fills the `simultaneous` entries that are NaN."""
        open_lags = [
            {k: lag for k, lag in self.simultaneous[i].items() if np.isnan(values[0, 0].flat[k])}
            if np.isnan(values).any()
            else {}
            for i, values in enumerate(inputs.series)
        ]
        if not any(open_lags):
            return self._draw(inputs)
        # With the same errors each time, every pass settles one more equation.
        seed, series = int(self.rng.integers(2**63)), list(map(np.nan_to_num, inputs.series))
        for _ in range(sum(observed.values[0].size for observed in self.observed) + 1):
            self._restart(seed)
            drawn, before = self._draw(inputs._replace(series=series)), series
            series = [
                with_lags(values, lags, {k: drawn[lag.name] for k, lag in lags.items()})
                for values, lags in zip(series, open_lags, strict=True)
            ]
            if all(map(np.array_equal, before, series)):
                return drawn
        raise UnsupportedModelError(
            f"Cannot draw {[observed.name for observed in self.observed]}: on one day they depend "
            "on each other's values in a circle."
        )

    def _draw(self, inputs: Inputs) -> Arrays:
        return _by_name(self.observed, self._draw_function(*self._arguments(inputs)))

    def view(self, inputs: Inputs) -> Arrays:
        """The value of each of the views."""
        return (
            _by_name(self.views, self._view_function(*self._arguments(inputs)))
            if self.views
            else {}
        )

    def _restart(self, seed: int) -> None:
        shared = self._draw_function.get_shared()
        reseed_rngs([v for v in shared if isinstance(v.type, RandomType)], seed)

    def reseed(self, seed: int) -> None:
        """Restart the generators, so that later draws depend on the seed alone."""
        self._restart(seed)
        self.rng = np.random.default_rng(seed)

    def log_density(self, inputs: Inputs, values: Arrays) -> np.ndarray:
        """The log density of one value of each observed variable. NaN terms are left out."""
        given = [np.expand_dims(values[o.name], o.axis) for o in self.observed]
        with np.errstate(all="ignore"):
            terms = self._density_function(*self._arguments(inputs), *given)
        total = np.zeros(terms[0].shape[:2])
        for term, value in zip(terms, given, strict=True):
            missing = np.isnan(value).reshape(*term.shape[2:], -1).any(axis=-1)
            total += np.where(missing, 0.0, term).reshape(*total.shape, -1).sum(axis=-1)
        return total

    def moments(self, inputs: Inputs) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each observed variable's mean and variance."""
        spreads = self._spreads(self._moment_function, inputs).items()
        return {name: (s.mean, sum((x**2 for x in s.loadings), s.own)) for name, s in spreads}

    def spreads(self, inputs: Inputs) -> dict[str, Spread]:
        """The same in parts, and with a Student-t's variance in place of its squared scale."""
        return self._spreads(self._covariance_function, inputs)

    def _spreads(self, function: Callable, inputs: Inputs) -> dict[str, Spread]:
        arguments, shapes = (
            self._arguments(inputs),
            [r.placeholder.type.shape for r in self._factors],
        )
        ends = np.cumsum([0, *map(math.prod, shapes)])

        def at(z: np.ndarray) -> list[np.ndarray]:
            parts = (z[a:b].reshape(s) for a, b, s in zip(ends, ends[1:], shapes, strict=False))
            return function(*arguments, *parts)

        centre, trial = at(np.zeros(ends[-1])), np.cos(np.arange(ends[-1]) + 2)
        steps = [at(unit) for unit in np.eye(ends[-1])]
        elsewhere, found = at(trial) if steps else centre, {}
        for k, observed in enumerate(self.observed):
            mean, own = centre[2 * k : 2 * k + 2]
            loadings = [step[2 * k] - mean for step in steps]
            expected = sum((z * each for z, each in zip(trial, loadings, strict=True)), mean)
            linear = not steps or np.allclose(
                elsewhere[2 * k], expected, 1e-4, 1e-4 * expected.std()
            )
            if not (linear and (not steps or np.allclose(elsewhere[2 * k + 1], own, atol=0))):
                raise self._daily_parent(self._factors[0])
            shape = (*arguments[0], *observed.graph.type.shape)
            mean, own, *loadings = (
                np.broadcast_to(x, shape + x.shape[len(shape) :]).squeeze(2 + observed.axis)
                for x in (mean, own, *loadings)
            )
            found[observed.name] = Spread(mean, loadings, own)
        return found

    def _distributions(self, given: Mapping[Any, Callable]) -> tuple[list, list]:
        inputs, batched = self._batched(given)
        return inputs, vectorised([observed.graph for observed in self.observed], batched)

    def _daily_parents(self, among: Collection[TensorVariable]) -> list[Random]:
        used = set(ancestors([p for random in self._cut.randoms for p in random.parameters]))
        return [r for r in self._cut.randoms if r.placeholder in used and r.source in among]

    def _daily_parent(self, random: Random) -> NotImplementedError:
        return NotImplementedError(
            f"the observations depend on {random.source.name!r}, which is drawn afresh each day"
        )

    @cached_property
    def _factors(self) -> list[Random]:
        """The normal variables that are drawn each day on the way to the observations."""
        factors = self._daily_parents(
            [*self.model.basic_RVs, *(o.rv for o in self.timeline.observations)]
        )
        for random in factors:
            if not (
                random.source in self.model.free_RVs
                and isinstance(random.source.owner.op, pm.Normal)
            ):
                raise self._daily_parent(random)
        return factors

    @cached_property
    def _transition_function(self) -> Callable:
        batched = {p: with_axes(p, (None, 1)) for p in self._cut.parameters.values()}
        ndims = [
            len(self.shapes[name]) - 1 for name in self._recognised for _ in Transition._fields
        ]
        padded = [pt.atleast_Nd(v, n=n) for v, n in zip(self._transitions, ndims, strict=True)]
        return self._function(list(batched.values()), vectorised(padded, batched))

    @cached_property
    def _draw_function(self) -> Any:
        return self._function(*self._distributions({}))

    @cached_property
    def _view_function(self) -> Callable:
        inputs, batched = self._batched({})
        return self._function(inputs, vectorised([view.graph for view in self.views], batched))

    @cached_property
    def _density_function(self) -> Callable:
        for random in self._daily_parents(self.model.free_RVs):
            raise self._daily_parent(random)
        values = {
            o.graph: pt.tensor(dtype="float64", shape=o.graph.type.shape) for o in self.observed
        }
        inputs, rvs = self._distributions(
            {o: lambda _, x=x: x[None, None] for o, x in values.items()}
        )
        terms = [
            pm.logp(rv, value[None, None].astype(rv.dtype), warn_rvs=False)
            for rv, value in zip(rvs, values.values(), strict=True)
        ]
        return self._function([*inputs, *values.values()], terms)

    @cached_property
    def _moment_function(self) -> Callable:
        return self._of_factors(lambda rv: moments(rv)[1])

    @cached_property
    def _covariance_function(self) -> Callable:
        return self._of_factors(covariance)

    def _of_factors(self, spread: Callable) -> Callable:
        """The observations' means and spreads, given the factors in standard units."""
        units = {
            r.placeholder: pt.tensor(shape=r.placeholder.type.shape, dtype="float64")
            for r in self._factors
        }
        given = {key: functools.partial(_in_units, z) for key, z in units.items()}
        inputs, rvs = self._distributions(given)
        outputs = [part for rv in rvs for part in (moments(rv)[0], spread(rv))]
        return self._function([*inputs, *units.values()], outputs)


def _in_units(z: TensorVariable, rv: TensorVariable) -> TensorVariable:
    mean, sd = rv.owner.op.dist_params(rv.owner)
    return (mean + sd * z[None, None]).astype(rv.dtype)


def _by_name(variables: list[Daily], arrays: list[np.ndarray]) -> Arrays:
    return {v.name: each.squeeze(2 + v.axis) for v, each in zip(variables, arrays, strict=True)}

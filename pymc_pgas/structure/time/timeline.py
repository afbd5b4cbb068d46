"""The time axis of a model: on which day each term counts, and which states it reads from there.

Element t of an observed variable reads the states x[t + offset]. One of them is the day's *own*,
and its offset is the variable's *lag*. A later one is a *lead*, as leverage's x[t + 1] is. A term
with a lead belongs to day t, though a filter can weigh it only a step later.

Where a day reads two neighbouring states, the density is the same whichever is called its own. The
rules for the choice are in `Timeline._own_offset`, and nowhere else.
"""

import contextlib
import weakref
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_pgas.structure.density.expressions import Expression, Term, walk
from pymc_pgas.structure.dimensions import dimensions
from pymc_pgas.structure.errors import no_path
from pymc_pgas.structure.observations import Observation, find_observations
from pymc_pgas.structure.reading import Reading, reading_for
from pymc_pgas.structure.reading.laws import States
from pymc_pgas.structure.time.components import find_components
from pymc_pgas.structure.time.day_graph import Cutter
from pymc_pgas.structure.time.operations import NotDailyError
from pymc_pgas.structure.time.potentials import PotentialReader

EARLIER, LATER = 0, 1
# Through these, a state that stands alone in an argument stands alone in the log density.
_ADDING = {"add", "subtract", "where", "maximum", "minimum", "log", "log1p", "exp"}


class Timing(NamedTuple):
    """An observed variable that has a time axis."""

    observation: Observation
    axis: int
    own: dict[str, int]  # for each path that it reads, the offset of the day's own state

    @property
    def values(self) -> np.ndarray:
        """With time first."""
        return np.moveaxis(self.observation.values, self.axis, 0)

    @property
    def dim(self) -> str:
        return self.observation.dims[self.axis]

    @property
    def lag(self) -> int:
        """The paths' time on its first day."""
        return max(self.own.values())


class Reach(NamedTuple):
    """The rows of a term that read a path, and the first and last time that each reads."""

    term: Term
    path: str
    rows: np.ndarray
    first: np.ndarray
    last: np.ndarray


class Timeline:
    """Which observations have days, which terms have a lead, and which variables are daily."""

    def __init__(self, model: pm.Model, reading: Reading) -> None:
        self.shapes = {series.name: reading.shapes[series.name] for series in reading.series}
        if not self.shapes:
            raise no_path(reading.variables)
        self.paths = list(self.shapes)
        self.dim = dimensions(model, self.paths[0])[-1]
        self._states = {n: States(n, reading.spans[n], shape) for n, shape in self.shapes.items()}
        self._reaches = [
            reach
            for term in reading.terms
            if term.name not in self.shapes and not term.check
            for reach in self._reaches_of(term)
        ]
        #: The free variables, other than paths, that gain a value with each day.
        self.daily = self._daily_variables(model, reading)
        #: The paths, and then all else that has a memory: by tensor, and by name.
        self.component_of = find_components(model, reading, self.daily)
        self.components = {component.name: component for component in self.component_of.values()}
        #: Every observed variable, whether it reads a path or not.
        self.observations = find_observations(model)
        #: Those that read a path, by name: the timing of each, or the reason that it has no days.
        self.timings: dict[str, Timing] = {}
        self.dayless: dict[str, str] = {}
        for observed in self.observations:
            if not self.component_of.keys().isdisjoint(ancestors([observed.rv])):
                try:
                    self.timings[observed.name] = self._timing(model, observed)
                except NotDailyError as error:
                    self.dayless[observed.name] = str(error)
        self._share_days(model)
        #: For each term with a lead, which of its rows have one.
        self.leading = self._leading_rows()
        laws = reading.law_sources
        for potential in (each for each in model.potentials if each.name not in laws):
            with contextlib.suppress(NotDailyError):
                self._add_potential(model, reading, potential)

    @property
    def seen(self) -> set[str]:
        """The names of the terms that are densities of data."""
        return {observed.source for observed in self.observations} | set(self.timings)

    def times_of(self, term: Term) -> np.ndarray:
        """The paths' time on the day of each row of an observed variable's term; or else -1."""
        for timing in self.timings.values():
            if timing.observation.source == term.name and term.elements is not None:
                return timing.observation.along(term.elements, timing.axis) + timing.lag
        return np.full(term.rows, -1)

    def time_axis(self, model: pm.Model, tensor: TensorVariable) -> int | None:
        """The axis of any of the model's tensors that keeps step with the states, if one does."""
        for axis in range(tensor.ndim):
            cut = Cutter(model, self.component_of, self.observations, ())
            with contextlib.suppress(NotDailyError):
                cut.day(tensor, axis)
                if cut.states:
                    return axis
        return None

    def _reaches_of(self, term: Term) -> Iterator[Reach]:
        for path, states in self._states.items():
            first, last = states.reach(term, -1)
            if len(rows := np.flatnonzero(last >= 0)):
                yield Reach(term, path, rows, first[rows], last[rows])

    def _named(self, name: str, path: str | None = None) -> list[Reach]:
        return [r for r in self._reaches if r.term.name == name and path in (None, r.path)]

    def _add_potential(self, model: pm.Model, reading: Reading, potential: Any) -> None:
        """One that is the density of some data, given one day's states, counts as observed."""
        if self.component_of.keys().isdisjoint(ancestors([potential])):
            return
        observed = PotentialReader(
            model, reading, self.paths[0], partial(self.time_axis, model)
        ).observation(potential)
        _, offsets = self._axis_by_graph(model, observed)
        if all(len(each) == 1 for each in offsets.values()):
            self.timings[observed.name] = self._timing(model, observed)

    def _timing(self, model: pm.Model, observed: Observation) -> Timing:
        axis, offsets = self._axis_by_terms(observed) or self._axis_by_graph(model, observed)
        days = observed.values.shape[axis]
        read = [path for path in offsets if path in self.shapes]
        own = {path: self._own_offset(observed.source, path, offsets[path], days) for path in read}
        # What reads no path itself, but only such as a trend, ends with the paths.
        first, shape = next(iter(self.shapes.items()))
        return Timing(observed, axis, own or {first: max(shape[-1] - days, 0)})

    def _axis_by_terms(self, observed: Observation) -> tuple[int, dict[str, set[int]]] | None:
        """The axis along which the states keep step with the elements, and each path's offsets."""
        reaches = self._named(observed.source)
        if not reaches or any(reach.term.elements is None for reach in reaches):
            return None
        found = []
        for axis, length in enumerate(observed.batch_shape):
            offsets: dict[str, set[int]] = {}
            for term, path, rows, first, last in reaches:
                days = observed.along(term.elements[rows], axis)  # type: ignore[index]
                # A first or a last day may have a form of its own.
                inner = (days > 0) & (days < length - 1) if length > 3 else slice(None)
                steps = np.unique([(first - days)[inner], (last - days)[inner]])
                offsets.setdefault(path, set()).update(steps.tolist())
            if all(steps and max(steps) - min(steps) <= 1 for steps in offsets.values()):
                found.append((axis, offsets))
        # In a series of a day or two, another axis can keep step by chance.
        return found[0] if len(found) == 1 else None

    def _axis_by_graph(
        self, model: pm.Model, observed: Observation
    ) -> tuple[int, dict[str, set[int]]]:
        """The same where the terms do not tell: they are all gaps, opaque, or far apart."""
        reasons, lengths = [], observed.batch_shape
        for axis in sorted(range(len(lengths)), key=lambda k: -lengths[k]):
            cut = Cutter(model, self.component_of, self.observations, ())
            try:
                cut.day(observed.rv, axis)
            except NotDailyError as error:
                reasons.append(str(error))
                continue
            if cut.states:
                return axis, {p: {k for q, k in cut.states if q == p} for p, _ in cut.states}
        raise NotDailyError(next(iter(reasons), "none of its axes runs along a path"))

    def _own_offset(self, name: str, path: str, offsets: set[int], days: int) -> int:
        """The latest, unless the days would outrun the path, or the one before sets the scale."""
        latest = max(offsets)
        if latest - 1 in offsets and (
            latest + days > self.shapes[path][-1]
            or (latest - 1 >= 0 and self._alone(self._named(name, path)) == {EARLIER})
        ):
            return latest - 1
        return latest

    def _alone(self, reaches: Sequence[Reach]) -> set[int]:
        """Which of two neighbouring states has a part of the log density to itself.

        A scale has, in the normalising constant. A state that only shifts the mean has not.
        """
        found: set[int] = set()
        for term, path, rows, first, last in reaches:
            if len(pairs := np.flatnonzero(last - first == 1)):
                row, start = rows[pairs[0]], first[pairs[0]]
                reads: dict[Expression, set[int]] = {}
                for node in walk([term.expression]):
                    index = node.payload if node.op == "value" else -1
                    time = self._states[path].along(np.broadcast_to(index, term.rows)[row], -1)
                    own = {int(time - start)} if time >= 0 else set()
                    reads[node] = own.union(*(reads[arg] for arg in node.args))
                found.update(_standing_alone(term.expression, reads))
        return found

    def _share_days(self, model: pm.Model) -> None:
        """Variables on the same days agree on the day's own state: it is the earliest of theirs."""
        declared = {dim for dims in model.named_vars_to_dims.values() for dim in dims}
        for one in self.timings.values():
            for other in self.timings.values():
                apart = one.dim != other.dim and {one.dim, other.dim} <= declared
                if len(one.values) == len(other.values) and not apart:
                    one.own.update({p: k for p, k in other.own.items() if one.own.get(p) == k + 1})

    def _leading_rows(self) -> dict[Term, np.ndarray]:
        timings = {timing.observation.source: timing for timing in self.timings.values()}
        leading: dict[Term, np.ndarray] = {}
        for term, path, rows, first, last in self._reaches:
            if term.name in timings and term.elements is not None:
                timing = timings[term.name]
                days = timing.observation.along(term.elements[rows], timing.axis)
                ahead = last > days + timing.lag
            else:
                ahead = (last > first) & self._counts_early(term.name, path)
            if ahead.any():
                leading.setdefault(term, np.zeros(term.rows, bool))[rows[ahead]] = True
        return leading

    def _counts_early(self, name: str, path: str) -> bool:
        """Whether terms with no axis of days, as a potential's, belong to their earlier state."""
        reaches = self._named(name, path)
        pairs = {time for r in reaches for time in r.first[r.last > r.first].tolist()}
        if not pairs:
            return False
        if len(votes := self._alone(reaches)) != 1:
            # A sum may have been split, with the scale's part or an odd day as a term of its own.
            singles = [set(r.last[r.last == r.first].tolist()) for r in reaches]
            early = [pairs, {max(pairs) + 1}]
            late = [{time + 1 for time in pairs}, {min(pairs)}]
            votes = {EARLIER for s in singles if s in early} | {LATER for s in singles if s in late}
        return votes == {EARLIER}

    def _daily_variables(self, model: pm.Model, reading: Reading) -> list[str]:
        never = np.iinfo(int).max
        size = max([reading.size, *(i.max() + 1 for r in self._reaches for i in r.term.indices)])
        first_read, times = np.full(size, never), set()
        for term, _, rows, _, last in self._reaches:
            times.update(np.unique(last).tolist())
            for index in term.indices:
                np.minimum.at(first_read, np.broadcast_to(index, term.rows)[rows], last)

        def grows(entries: np.ndarray) -> bool:
            # One time may lack a new entry, for a lag or a lead.
            return len(np.unique(entries[entries < never])) >= max(len(times) - 1, 3)

        found = {name for name in reading.variables if grows(first_read[reading.spans[name]])}
        found.update(name for name in reading.variables if self.dim in dimensions(model, name))
        # What lies behind an opaque tensor cannot be followed by entry, only by its shape.
        lengths = {shape[-1] for shape in self.shapes.values()}
        found.update(
            name for name in reading.hidden if not lengths.isdisjoint(reading.shapes[name])
        )
        # Nor can a series that meets no path in any term, such as the slope of a trend.
        found.update(
            name
            for name, law in reading.laws.items()
            if any(abs(reading.shapes[name][law.axis] - n) <= law.order + 1 for n in lengths)
        )
        return [name for name in reading.variables if name in found and name not in self.shapes]


def _standing_alone(root: Expression, reads: dict[Expression, set[int]]) -> Iterator[int]:
    waiting, seen = [root], set()
    while waiting:
        node = waiting.pop()
        if len(reads[node]) == 1:
            yield from reads[node]
        elif node not in seen:
            seen.add(node)
            parts = [arg for arg in node.args if reads[arg]]
            if node.op in _ADDING or (node.op in ("multiply", "divide") and len(parts) == 1):
                waiting += parts


_TIMELINES: weakref.WeakKeyDictionary[Reading, Timeline] = weakref.WeakKeyDictionary()


def timeline_for(model: pm.Model) -> Timeline:
    """The timeline of the model's present reading."""
    if (reading := reading_for(model)) not in _TIMELINES:
        _TIMELINES[reading] = Timeline(model, reading)
    return _TIMELINES[reading]

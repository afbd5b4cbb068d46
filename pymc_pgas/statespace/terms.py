"""The model's own terms on the days that it holds, compiled, at one value of the parameters."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_pgas.compiler.arrange import arrange, as_ar1
from pymc_pgas.compiler.program import Program
from pymc_pgas.numerics import density as table
from pymc_pgas.numerics.lanes import allocate
from pymc_pgas.numerics.vector import WIDTH
from pymc_pgas.statespace.kernels import weigh, weigh_alone
from pymc_pgas.structure.density.expressions import Expression, Term, apply, walk
from pymc_pgas.structure.density.rows import take_rows
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.reading import Reading
from pymc_pgas.structure.reading.series import Series
from pymc_pgas.structure.time.timeline import Timeline


class HeldDays:
    """Some paths' densities. `point` is flat, and gives the parameters and where paths start."""

    def __init__(
        self,
        reading: Reading,
        timeline: Timeline,
        series: Sequence[Series],
        likelihood: Sequence[Term],
        point: np.ndarray,
    ) -> None:
        self.reading, self.series, self.point = reading, series, point
        self._leading, self._terms = timeline.leading, likelihood
        #: How much later than its own day's state a term's last state may be: one, with leverage.
        self.lead = int(bool(timeline.leading))

    @cached_property
    def _likelihood(self) -> list["Weigher"]:
        """The terms by the lag of their last state: those with a lead first, if there are any."""
        parts: list[list[Term]] = [[] for _ in range(1 + self.lead)]
        for term in self._terms:
            leads = self._leading.get(term, np.zeros(term.rows, bool))
            for part, rows in zip(parts[::-1], (~leads, leads), strict=False):
                if rows.any():
                    part.append(term if rows.all() else take_rows(term, np.flatnonzero(rows)))
        return [Weigher(terms, self.series, self.point) for terms in parts]

    def has_data(self, time: int) -> bool:
        return any(each.present[time - lag] for lag, each in enumerate(self._likelihood))

    def log_likelihood(self, time: int, states: np.ndarray) -> np.ndarray:
        """Of the day that is complete once the states have reached this time."""
        total = np.zeros(states.shape[-1])
        for lag, each in enumerate(self._likelihood):
            if each.present[time - lag]:
                total += each.at(time - lag, states[lag:])
        return total

    def pointwise(self, time: int, states: np.ndarray) -> np.ndarray:
        """Only the terms without a lead, at the latest state."""
        return self._likelihood[-1].at(time, states)

    def law(self, rows: list[int]) -> "Weigher":
        own = [self.series[row] for row in rows]
        found = self.reading.rows_reading(np.concatenate([each.entries for each in own])).values()
        terms = [term for term in found if term.name == own[0].name]
        if any((latest_times(t, self.series) > latest_times(t, own)).any() for t in terms):
            raise UnsupportedModelError(
                f"The filter cannot follow {own[0].name!r}, whose dynamics read a later state of "
                "a path."
            )
        return Weigher(terms, self.series, self.point)

    def coefficients(self, rows: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """An AR(1)'s intercept, φ and σ as (3, 1, row): of the later states, and of the first."""
        found = np.stack([self._table(self.series[row]) for row in rows], axis=-1)
        first = found[[table.FIRST_MEAN, table.PHI, table.FIRST_SD]] * [[[1]], [[0]], [[1]]]
        return found[[table.INTERCEPT, table.PHI, table.SIGMA]], first

    def _table(self, series: Series) -> np.ndarray:
        """Compiled, since a parameter may pass through an op that NumPy does not have."""
        none, clock = np.zeros(0, int), series._replace(name="", law=as_ar1(series))
        density = Program(arrange([], none, clock), none, clock).density()
        table.conditional_density(density, self.point, allocate(1))
        return density.table[: table.THETA, :1].copy()


def latest_times(term: Term, series: Sequence[Series]) -> np.ndarray:
    return np.max([each.latest(term) for each in series], axis=0)


class Weigher:
    """Scores some terms at one time, for many particles of these paths."""

    def __init__(self, terms: Sequence[Term], series: Sequence[Series], values: np.ndarray) -> None:
        self._count = (1 + max(each.order for each in series)) * len(series)
        # With no name and no stand-in, a path's own terms count as any others do.
        clock = series[0]._replace(name="", law=as_ar1(series[0]))
        terms = [term for term in terms if latest_times(term, series).max() >= 0]
        #: Whether any term counts at each time; and, last, at the times just outside the path.
        self.present = np.zeros(clock.length + 1, bool)
        for term in terms:
            times = latest_times(term, series)
            self.present[times[times >= 0]] |= not term.check
        coordinates, self._kernel = np.zeros(0, int), weigh_alone
        if self._count > 2:
            coordinates, self._kernel = len(values) + np.arange(self._count), weigh
            terms = [_of_states(term, series, len(values), self._count) for term in terms]
        program = Program(arrange(terms, coordinates, clock), coordinates, clock)
        self._density, self._values = program.density(), np.pad(values, (0, self._count + 1))
        self._room: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def at(self, t: int, given: np.ndarray) -> np.ndarray:
        """The terms whose latest state is x_t, for states as (lag, path, particle)."""
        _, paths, count = given.shape
        if count not in self._room:
            groups = -(-count // WIDTH)
            self._room[count] = allocate(self._count, groups), allocate(groups)
        states, terms = self._room[count]
        rows = states.reshape(-1, paths, terms.size)[..., :count]
        rows[:] = given[: len(rows)]
        self._kernel.unchecked(self._density, self._values, states, t, terms)
        return terms.reshape(-1)[:count].copy()


def _of_states(term: Term, series: Sequence[Series], size: int, count: int) -> Term:
    """The term in so many states, which lie after a flat point of this size, and stand as θ."""
    latest = latest_times(term, series)
    new: dict[Expression, Expression] = {}
    for node in walk([term.expression]):
        payload = node.payload
        for k, each in enumerate(series if node.op == "value" else []):
            if (times := each.times(term, node.payload)).max() >= 0:
                payload = np.where(times < 0, payload, size + k + len(series) * (latest - times))
        new[node] = Expression(node.op, tuple(new[arg] for arg in node.args), payload)
    # A branch that is never taken reads the first path, and so tells `arrange` each row's time.
    clock = np.where(latest < 0, size + count, series[0].start + latest)
    timed = apply("where", 1.0, new[term.expression], Expression("value", (), clock))
    return replace(term, expression=timed)

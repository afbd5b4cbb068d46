"""Scores some of a model's terms at one time, for many particles."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_pgas.compiler.arrange import arrange
from pymc_pgas.compiler.program import Program
from pymc_pgas.kernels.particles.filter import weigh, weigh_alone
from pymc_pgas.kernels.simd.lanes import allocate
from pymc_pgas.kernels.simd.vector import WIDTH
from pymc_pgas.structure.density.expressions import Expression, Term, apply, walk
from pymc_pgas.structure.series import Series


def latest_times(term: Term, series: Sequence[Series]) -> np.ndarray:
    return np.max([each.latest(term) for each in series], axis=0)


class Weigher:
    """Particles hold each of these paths' states at one time, and at some times before it."""

    def __init__(self, terms: Sequence[Term], series: Sequence[Series], values: np.ndarray) -> None:
        self._count = (1 + max(each.order for each in series)) * len(series)
        # With no name and no stand-in, a path's own terms count as any others do.
        clock = series[0]._replace(name="", known=0)
        terms = [term for term in terms if latest_times(term, series).max() >= 0]
        #: Whether any term counts at each time.
        self.present = np.zeros(clock.length + 1, bool)
        for term in terms:
            self.present[latest_times(term, series)] |= not term.check
        coordinates, self._kernel = np.zeros(0, int), weigh_alone
        if self._count > 2:
            coordinates, self._kernel = len(values) + np.arange(self._count), weigh
            terms = [_of_states(term, series, len(values), self._count) for term in terms]
        self._program = Program(arrange(terms, coordinates, clock), coordinates, clock)
        self._density, self._values = self._program.density(), np.pad(values, (0, self._count + 1))
        self._room: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def at(self, t: int, current: np.ndarray, past: np.ndarray) -> np.ndarray:
        """The terms whose latest state is x_t, for states as (path, n) and (lag, path, n)."""
        paths, count = current.shape
        if count not in self._room:
            groups = -(-count // WIDTH)
            self._room[count] = allocate(self._count, groups), allocate(groups)
        states, terms = self._room[count]
        rows = states.reshape(-1, paths, terms.size)[..., :count]
        rows[0], rows[1:] = current, past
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

"""Finds any other path than the commonest, by one rule: its density is terms in nearby states.

Those terms are its *law*. They may come from its own distribution, or from potentials.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_pgas.structure.density.algebra import Algebra
from pymc_pgas.structure.density.expressions import Expression, Term, apply, combine
from pymc_pgas.structure.density.rows import take_rows
from pymc_pgas.structure.density.squares import NotQuadraticError, Squarer
from pymc_pgas.structure.reading.series import GaussianAR1, GaussianSteps, MarkovLaw, Series

#: The most states before it that a state may depend on.
MOST_ORDER = 24


class Law(NamedTuple):
    sources: tuple[str, ...]  # the names of the variable, and of any potentials
    axis: int  # of time
    order: int
    coupled: bool  # whether one term reads several of the variable's rows


class States(NamedTuple):
    """A variable's place in the flat point."""

    name: str
    span: slice
    shape: tuple[int, ...]

    @property
    def entries(self) -> np.ndarray:
        return np.arange(self.span.start, self.span.stop)

    def along(self, index: np.ndarray, axis: int) -> np.ndarray:
        """Where some entries of the flat point lie along an axis, or -1 if they are not its own."""
        stride = math.prod(self.shape[axis % len(self.shape) + 1 :])
        inside = (index >= self.span.start) & (index < self.span.stop)
        return np.where(inside, (index - self.span.start) // stride % self.shape[axis], -1)

    def reach(self, term: Term, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest position along an axis that each row reads, or -1."""
        first, last = np.full(term.rows, self.shape[axis]), np.full(term.rows, -1)
        for index in term.indices:
            if index.max() >= self.span.start and index.min() < self.span.stop:
                at = self.along(index, axis)
                first, last = np.where(at < 0, first, np.minimum(first, at)), np.maximum(last, at)
        return np.minimum(first, last), last

    def spread(self, terms: Sequence[Term], axis: int) -> int:
        return max((int((b - a).max()) for a, b in (self.reach(t, axis) for t in terms)), default=0)

    def terms_in(self, terms: Sequence[Term]) -> list[Term]:
        start, stop = self.span.start, self.span.stop
        return [t for t in terms if any(((i >= start) & (i < stop)).any() for i in t.indices)]


def find_law(
    states: States, terms: Sequence[Term], potentials: Collection[str], axis: int | None
) -> Law | None:
    """`terms` are those that read the variable. Without an `axis`, most states must have a past."""
    name, shape = states.name, states.shape
    candidates = [term for term in terms if term.name == name or term.name in potentials]
    for each in [axis] if axis is not None else sorted(range(len(shape)), key=lambda k: -shape[k]):
        reaches = [(term.name, *states.reach(term, each)) for term in candidates]
        later = np.concatenate([[], *(last[last > first] for _, first, last in reaches)])
        if axis is None and len(np.unique(later)) < max(shape[each] / 2, 2):
            continue
        sources = {name, *(source for source, first, last in reaches if (last > first).any())}
        order = max(states.spread([t for t in candidates if t.name in sources], each), 1)
        sources |= set(potentials).intersection(source for source, _, _ in reaches) - {
            source for source, _, last in reaches if last.max() >= order
        }
        own = [term for term in candidates if term.name in sources]
        coupled = any(states.spread(own, k) for k in range(len(shape)) if k != each)
        return Law((name, *sorted(sources - {name})), each, order, coupled)
    return None


class _Normal(NamedTuple):
    """A term that is N(x[t]; intercept + phi x[t-1], sigma²) × exp(excess)."""

    term: Term
    newest: np.ndarray  # the place of x[t], for each row
    parameters: list[Expression]
    excess: Expression


def read_series(
    states: States, law: Law, own: Sequence[Term], size: int, regimes: int = 0
) -> tuple[list[Series], list[Term]]:
    """A series for each row of a path with time last, and its law's terms under the path's name.

    However it is written, an AR(1) with constant parameters is known as one, and its terms are
    normalised.
    """
    own = [replace(term, name=states.name, elements=None) for term in own]
    *batch, length = states.shape
    starts = range(states.span.start, states.span.stop, length)
    firsts = [term for term in own if states.reach(term, -1)[1].max() == 0]
    steps = [term for term in own if term not in firsts]
    later = (
        None
        if law.order > 1 or law.coupled or regimes
        else _normals(states, steps, starts, size, 1)
    )
    first = _normals(states, firsts, starts, size, 0) if later else None
    series = []
    for row, start in enumerate(starts):
        kind: GaussianAR1 | GaussianSteps | MarkovLaw = MarkovLaw()
        if later and first:
            kind = GaussianAR1._make([*later[1][row], *first[1][row][::2]])
        elif later:
            kind = GaussianSteps(*later[1][row])
        place = (row if batch else None, start, length)
        series.append(Series(states.name, *place, kind, law.order, regimes))
    terms = [*(later[0] if later else steps), *(first[0] if first else firsts)]
    return series, terms


def _normals(
    states: States, terms: Sequence[Term], starts: range, size: int, lags: int
) -> tuple[list[Term], list[list[Expression]]] | None:
    """The normalised terms, and each row's parameters, of the first states or of all the later."""
    try:
        normals = [_normal(states, term, size, lags) for term in terms]
    except NotQuadraticError:
        return None
    times = np.arange(1, states.shape[-1]) if lags else np.zeros(1, int)
    covered = np.sort(np.concatenate([[], *(each.newest for each in normals)]))
    if not (len(times) and np.array_equal(covered, np.add.outer(starts, times).ravel())):
        return None
    found, algebra = [], Algebra()
    for start in starts:
        forms = set(_parameters(normals, start, states.shape[-1], algebra))
        if len(forms) > 1 or any(part.varies for part in next(iter(forms))):
            return None
        found.append(list(forms.pop()))
    normalised = [replace(n.term, expression=n.term.expression - n.excess) for n in normals]
    return normalised + [replace(n.term, expression=n.excess) for n in normals], found


def _parameters(
    normals: Sequence[_Normal], start: int, length: int, algebra: Algebra
) -> Iterator[tuple[Expression, ...]]:
    for term, newest, parameters, _ in normals:
        if len(rows := np.flatnonzero((newest >= start) & (newest < start + length))):
            cut = (take_rows(replace(term, expression=part), rows) for part in parameters)
            yield tuple(algebra.copy(part.expression) for part in cut)


def _normal(states: States, term: Term, size: int, lags: int) -> _Normal:
    squares, rest = Squarer(np.isin(np.arange(size), states.entries)).split(term)
    if len(squares) != 1 or squares[0].power or not squares[0].slots:
        raise NotQuadraticError
    weight, offset, slots, _ = squares[0]
    newest = np.max([np.broadcast_to(slot.entries, term.rows) for slot in slots], axis=0)
    by_lag: list[list[Expression]] = [[], []]
    for slot in slots:
        if len(lag := np.unique(newest - slot.entries)) > 1 or lag[0] > lags:
            raise NotQuadraticError
        by_lag[lag[0]].append(slot.factor * Expression("data", (), np.asarray(slot.data, float)))
    now, before = (combine("add", parts or [apply("add", 0, 0)]) for parts in by_lag)
    sigma = apply("power", weight * now * now * -2, -0.5)
    parameters = [offset / now * -1, before / now * -1, sigma]
    return _Normal(term, newest, parameters, rest + apply("log", sigma))

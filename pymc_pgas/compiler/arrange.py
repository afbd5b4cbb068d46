"""Sorts a model's terms into a prior and a likelihood for each time, for one choice of x and θ."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_pgas.structure.density.algebra import Algebra
from pymc_pgas.structure.density.expressions import Expression, Term, walk
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.reading.series import GaussianAR1, Series

#: The most terms that one time may have: each is written out in the compiled likelihood.
MOST_TERMS = 1024
#: The sd of the stand-in for a path's law. The likelihood takes its density off again.
FLAT_SD = 1e5
_STAND_IN = [Expression("data", (), np.asarray(x)) for x in (0.0, 0.0, FLAT_SD, 0.0, FLAT_SD)]


class Arrangement(NamedTuple):
    prior: Expression  # every term that has θ in it and not the path
    transition: list[Expression]
    likelihood: Expression  # a row for each time


class Copy(NamedTuple):
    """A leaf of an arrangement that holds some rows of a leaf of the terms."""

    source: Expression
    rows: np.ndarray
    leaf: Expression


class Origins(NamedTuple):
    """Where an arrangement's leaves came from."""

    copies: list[Copy]
    consulted: set[Expression]  # those that could not hold other values


def as_ar1(series: Series) -> GaussianAR1:
    """The kernels know only this law. Where a path has another, they get a nearly flat stand-in."""
    return GaussianAR1._make([*series.law, *_STAND_IN[len(series.law) :]])


def arrange(terms: Sequence[Term], coordinates: np.ndarray, series: Series | None) -> Arrangement:
    return arrange_traced(terms, coordinates, series)[0]


def arrange_traced(
    terms: Sequence[Term], coordinates: np.ndarray, series: Series | None
) -> tuple[Arrangement, Origins | None]:
    """It has no origins if it depends on where θ lies in the flat point."""
    algebra, prior, likelihood = Algebra(), [], []
    writer = _Writer(algebra, coordinates, series)
    for term in terms:
        latest = series.latest(term) if series else np.full(term.rows, -1)
        varied = np.zeros(term.rows, bool)
        for index in term.indices:
            varied |= writer.numbers(index) >= 0
        if len(rows := np.flatnonzero(varied & (latest < 0))):
            each = writer.rewrite(term.expression, rows, None)
            total = algebra("sum", each, payload=len(rows)) if each.varies else None
            prior.append(total or algebra("multiply", len(rows), each))
        if series and term.name == series.name:
            # The kernels know the path's own density from its transition.
            latest = np.where(latest < series.given_by_terms, latest, -1)
        if series and latest.max() >= 0:
            for rows in _layers(term, latest, series, coordinates):
                likelihood.append(writer.by_time(term.expression, rows, latest[rows]))
    if series and series.given_by_terms:
        times = np.arange(series.given_by_terms)
        states = algebra.leaf("value", series.start + times)
        likelihood.append(writer.by_time(states * states * (0.5 / FLAT_SD**2), times, times))
    first = np.zeros(1, int)
    transition = [writer.rewrite(e, first, None) for e in as_ar1(series)] if series else []
    arrangement = Arrangement(algebra.total(prior), transition, algebra.total(likelihood))
    return arrangement, None if writer.placed else Origins(writer.copies, algebra.consulted)


def _layers(
    term: Term, latest: np.ndarray, series: Series, coordinates: np.ndarray
) -> Iterator[np.ndarray]:
    """Groups of rows that read the path in the same way, with at most one row at any time."""
    rows = np.flatnonzero(latest >= 0)
    crowded = np.bincount(latest[rows]).max() > 1
    kinds = np.zeros(len(rows), np.int64)
    for index in filter(np.ndim, term.indices):
        times = series.times(term, index)[rows]
        kind = np.where(times < 0, 2, latest[rows] - times)
        if crowded:
            # A panel is best cut by asset: each layer then has one parameter, and not a choice.
            kind = np.where(np.isin(index[rows], coordinates), 3 + index[rows], kind)
        if kind.min() != kind.max():
            kinds = np.unique(kinds * (kind.max() + 1) + kind, return_inverse=True)[1]
    for index in term.indices:
        if index.ndim == 0 and series.times(term, index)[0] >= 0:
            kinds = kinds * 2 + (latest[rows] - (index - series.start))

    slot = kinds * series.length + latest[rows]
    order = np.argsort(slot, kind="stable")
    rank = np.arange(len(rows)) - np.searchsorted(slot[order], slot[order])
    layer = kinds[order] * (rank.max() + 1) + rank
    labels = np.unique(layer)
    if len(labels) > MOST_TERMS:
        raise UnsupportedModelError(
            f"{term.name!r} has {len(labels):,} terms for one state of {series.name!r}, and at "
            f"most {MOST_TERMS:,} are supported."
        )
    for label in labels:
        yield rows[order[layer == label]]


class _Writer:
    """Rewrites an expression for some of its rows, in terms of θ and the path."""

    def __init__(self, algebra: Algebra, coordinates: np.ndarray, series: Series | None) -> None:
        self.algebra, self.coordinates = algebra, coordinates
        self._numbers = np.full(coordinates.max(initial=0) + 2, -1, np.int16)
        self._numbers[coordinates] = np.arange(len(coordinates))
        self.start, self.length = (series.start, series.length) if series else (0, 0)
        self.copies: list[Copy] = []
        self.placed = False  # whether it has written a position of θ into an expression

    def numbers(self, index: np.ndarray) -> np.ndarray:
        """Which θ each entry is, or -1."""
        return self._numbers.take(index, mode="clip")

    def by_time(self, expression: Expression, rows: np.ndarray, times: np.ndarray) -> Expression:
        """The expression with a row for each time; zero at the times that these rows lack."""
        present, spread = np.zeros(self.length), np.full(self.length, rows[0])
        present[times], spread[times] = 1, rows
        result = self.rewrite(expression, spread, (rows[0], times[0]))
        leaves = [node for node in walk([result]) if node.varies and not node.args]
        if len(leaves) == 1 and leaves[0].op == "data":
            # A check of the scale may be left with no state, and one value for all days but one.
            self.algebra.consulted.add(leaves[0])
            data = leaves[0].payload[times]
            if len(kinds := np.unique(data)) == 2 and np.isfinite(kinds).all():
                parts = (self.by_time(expression, rows[data == k], times[data == k]) for k in kinds)
                return self.algebra("add", *parts)
        mask = self.algebra.leaf("data", present)
        rare = len(rows) < self.length / 4 and result.number != 0
        return (
            self.algebra("rarely", mask, result) if rare else self.algebra("where", mask, result, 0)
        )

    def rewrite(
        self, expression: Expression, rows: np.ndarray, example: tuple[Any, Any] | None
    ) -> Expression:
        """`example` is one row and its time, if the rows read the path."""
        new: dict[Expression, Expression] = {}
        for node in walk([expression]):
            if node.args:
                new[node] = self.algebra(
                    node.op, *(new[a] for a in node.args), payload=node.payload
                )
                continue
            payload = node.payload[rows] if node.varies else node.payload
            if node.op == "data":
                new[node] = self.algebra.blank("data", payload)
                self.copies.append(Copy(node, rows, new[node]))
                continue
            if example:
                time = (node.payload[example[0]] if node.varies else payload) - self.start
                if 0 <= time < self.length:
                    new[node] = self.algebra.leaf("state", example[1] - time)
                    continue
            new[node] = self._entry(payload)
            if new[node].op == "value":
                self.copies.append(Copy(node, rows, new[node]))
        return new[expression]

    def _entry(self, index: np.ndarray) -> Expression:
        algebra, numbers = self.algebra, np.bincount(self.numbers(index).ravel() + 1).nonzero()[0]
        result = None if numbers[0] else algebra.blank("value", index)
        for k in numbers[numbers > 0] - 1:
            theta = algebra.leaf("theta", k)
            if result is not None:
                self.placed = True
                here = algebra("equal", algebra.leaf("data", index), float(self.coordinates[k]))
                theta = algebra("where", here, theta, result)
            result = theta
        assert result is not None
        return result

"""Cuts terms down to the rows that read some entries, in time that grows with those rows alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_pgas.structure.density.expressions import Arrays, Expression, Term, union, walk


def take_rows(term: Term, rows: np.ndarray) -> Term:
    if len(rows) == term.rows and (np.diff(rows) > 0).all():
        return term
    arrays = Arrays()
    new: dict[Expression, Expression] = {}
    for node in (node for node in term.nodes if node.varies):
        payload = node.payload if node.args else arrays(node.payload[rows])
        new[node] = Expression(node.op, tuple(map(new.get, node.args, node.args)), payload)
    elements = None if term.elements is None else term.elements[rows]
    expression = new.get(term.expression, term.expression)
    return replace(term, expression=expression, rows=len(rows), elements=elements)


def stack_rows(expressions: Sequence[Expression]) -> list[tuple[list[int], Expression]]:
    """For each form among some expressions of one row, their numbers, and one with a row each."""
    forms: dict[tuple[Any, ...], dict[int, list[Expression]]] = {}
    for number, expression in enumerate(expressions):
        places = {node: k for k, node in enumerate(walk([expression]))}
        form = tuple(
            (n.op, n.payload, *map(places.get, n.args)) if n.args else n.op for n in places
        )
        forms.setdefault(form, {})[number] = list(places)
    found, arrays = [], Arrays()
    for members in forms.values():
        new: dict[Expression, Expression] = {}
        for node, *others in zip(*members.values(), strict=True):
            payload = node.payload if node.args else arrays([n.payload for n in (node, *others)])
            new[node] = Expression(node.op, tuple(new[arg] for arg in node.args), payload)
        found.append((list(members), new[node]))
    return found


def rows_without(term: Term, entries: np.ndarray) -> Term | None:
    """The rows that read none of these entries, if there are any."""
    reads = np.zeros(term.rows, bool)
    for index in term.indices:
        reads |= np.isin(index, entries)
    return None if reads.all() else take_rows(term, np.flatnonzero(~reads))


class RowFinder:
    def __init__(self, terms: Sequence[Term]) -> None:
        self._indices = {term: [_Sorted(index) for index in term.indices] for term in terms}

    def __call__(self, entries: np.ndarray, without: str = "") -> dict[Term, Term]:
        """Each term that reads any of these entries, with those rows of it. `without` is a name."""
        found, entries = {}, union([entries])
        ends = (int(entries[0]), int(entries[-1])) if len(entries) else (0, -1)
        for term, indices in self._indices.items():
            near = [each for each in indices if each.least <= ends[1] and each.most >= ends[0]]
            parts = [each.rows(entries, term.rows) for each in near if term.name != without]
            if any(map(len, parts)):
                found[term] = take_rows(term, union(parts))
        return found


class _Sorted:
    def __init__(self, index: np.ndarray) -> None:
        self._index, self.least, self.most = index, int(index.min()), int(index.max())
        self._order = np.argsort(index, axis=None, kind="stable")

    def rows(self, entries: np.ndarray, count: int) -> np.ndarray:
        if self._index.ndim == 0:
            return np.arange(count if self.least in entries else 0)
        if entries[-1] - entries[0] < len(entries):
            # A run of entries, such as a path, needs only its ends looked up.
            start, stop = np.searchsorted(
                self._index, [entries[0], entries[-1] + 1], sorter=self._order
            )
            return self._order[start:stop]
        starts, stops = (
            np.searchsorted(self._index, entries, s, self._order) for s in ("left", "right")
        )
        sizes = stops - starts
        return self._order[np.arange(sizes.sum()) + (stops - sizes.cumsum()).repeat(sizes)]

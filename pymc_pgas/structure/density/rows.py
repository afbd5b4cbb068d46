"""Cuts terms down to the rows that read some entries, in time that grows with those rows alone."""

import bisect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_pgas.structure.density.expressions import Arrays, Expression, Term, apply, union, walk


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


def with_entries_changed(
    term: Term, changes: Sequence[tuple[np.ndarray, str, Expression]]
) -> Iterator[Term]:
    """A term in which each change, (entries, operation, operand), is applied to what it reads."""

    def which(index: np.ndarray) -> np.ndarray:
        return np.select([np.isin(index, c[0]) for c in changes], range(len(changes)), -1)

    # Rows that meet different changes no longer share a formula.
    labels = [np.zeros(term.rows), *(np.broadcast_to(which(i), term.rows) for i in term.indices)]
    kinds = np.unique(labels, axis=1, return_inverse=True)[1].ravel()
    for part in (take_rows(term, np.flatnonzero(kinds == kind)) for kind in np.unique(kinds)):
        new: dict[Expression, Expression] = {}
        for node in part.nodes:
            new[node] = Expression(node.op, tuple(new[arg] for arg in node.args), node.payload)
            if node.op == "value" and (k := which(node.payload).max()) >= 0:
                new[node] = apply(changes[k][1], node, changes[k][2])
        yield replace(part, expression=new[part.expression])


class RowFinder:
    def __init__(self, terms: Sequence[Term]) -> None:
        self._indices = {term: [_Sorted(index) for index in term.indices] for term in terms}

    def __call__(self, entries: np.ndarray, without: str = "") -> dict[Term, Term]:
        """Each term that reads any of these entries, with those rows of it. `without` is a name."""
        return {term: take_rows(term, rows) for term, rows in self.rows(entries, without).items()}

    def rows(self, entries: np.ndarray, without: str = "") -> dict[Term, np.ndarray]:
        """The same, with the rows' numbers."""
        found: dict[Term, np.ndarray] = {}
        if not len(entries := union([entries])):
            return found
        # A run of entries, such as a path, needs only its ends looked up.
        breaks = (entries[1:] - entries[:-1] > 1).nonzero()[0]
        edges = np.empty(2 * len(breaks) + 2, int)
        edges[0], edges[-1] = entries[0], entries[-1] + 1
        edges[1:-1:2], edges[2:-1:2] = entries[breaks] + 1, entries[breaks + 1]
        listed = edges.tolist()
        for term, indices in self._indices.items():
            near = [each for each in indices if term.name != without and each.meets(listed)]
            parts = [part for each in near if len(part := each.rows(edges, term.rows))]
            if parts:
                found[term] = parts[0] if len(parts) == len(parts[0]) == 1 else union(parts)
        return found


class _Sorted:
    """One leaf's entries. It is asked about runs of entries, by their starts and stops in turn."""

    def __init__(self, index: np.ndarray) -> None:
        self._index, self._least, self._most = index, int(index.min()), int(index.max())
        self._order = np.argsort(index, axis=None, kind="stable")

    def meets(self, edges: list[int]) -> bool:
        """Whether any run lies partly between its least entry and its greatest."""
        k = bisect.bisect(edges, self._least)
        return k % 2 == 1 or (k < len(edges) and edges[k] <= self._most)

    def rows(self, edges: np.ndarray, count: int) -> np.ndarray:
        """Those that read the runs, which it `meets`."""
        if self._index.ndim == 0:
            return np.arange(count)
        places = self._index.searchsorted(edges, sorter=self._order)
        starts, stops = places[::2], places[1::2]
        sizes = stops - starts
        if len(hit := sizes.nonzero()[0]) == 1:
            return self._order[starts[hit[0]] : stops[hit[0]]]
        return self._order[np.arange(sizes.sum()) + (stops - sizes.cumsum()).repeat(sizes)]

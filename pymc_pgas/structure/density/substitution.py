"""Puts expressions in the place of some entries of the flat point."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_pgas.structure.density.expressions import Arrays, Expression, Term, walk


class Definition(NamedTuple):
    """Row k of the expression stands for the entry at entries[k]."""

    entries: np.ndarray
    expression: Expression


class Substitution:
    def __init__(self, definitions: Sequence[Definition], arrays: Arrays) -> None:
        self._expressions, self._arrays = [each.expression for each in definitions], arrays
        columns = [
            (each.entries, np.full(len(each.entries), k), np.arange(len(each.entries)))
            for k, each in enumerate(definitions)
        ]
        table = np.concatenate(columns, axis=1)
        self._entries, self._which, self._row = table[:, np.argsort(table[0])]

    def __call__(self, terms: Iterable[Term]) -> list[Term]:
        return [part for term in terms for part in self._split(term)]

    def _split(self, term: Term) -> Iterator[Term]:
        """Rows that meet different definitions no longer share a formula."""
        labels = [np.broadcast_to(self._find(index)[0], term.rows) for index in term.indices]
        if np.max(labels, initial=-1) < 0:
            yield term
            return
        kinds = np.unique(labels, axis=1, return_inverse=True)[1].ravel()
        for rows in (np.flatnonzero(kinds == kind) for kind in np.unique(kinds)):
            elements = None if term.elements is None else term.elements[rows]
            expression = self._take(term.expression, rows, swap=True)
            yield replace(term, expression=expression, rows=len(rows), elements=elements)

    def _find(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each entry, its definition or -1, and its row there."""
        at = np.minimum(np.searchsorted(self._entries, index), len(self._entries) - 1)
        return np.where(self._entries[at] == index, self._which[at], -1), self._row[at]

    def _take(self, expression: Expression, rows: np.ndarray, swap: bool) -> Expression:
        new: dict[Expression, Expression] = {}
        for node in walk([expression]):
            payload = node.payload
            if node.varies and not node.args:
                payload = self._arrays(payload[rows])
            new[node] = Expression(node.op, tuple(new[arg] for arg in node.args), payload)
            if swap and node.op == "value":
                which, row = self._find(payload)
                if which.max() >= 0:
                    new[node] = self._take(self._expressions[which.max()], row, swap=False)
        return new[expression]

"""Coordinates in which a non-centred variable is centred.

    trend = cumsum(offset + scale × z)        or        B = offset + scale × z

The flat point holds the left side, where z would be. Each term then reads only a state or two of
the trend, and z is (the trend's step - offset) / scale, at the cost of a Jacobian.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_pgas.structure.density.expressions import (
    Arrays,
    Expression,
    Term,
    apply,
    combine,
    entries_of,
)
from pymc_pgas.structure.density.numeric import Evaluator, simplest
from pymc_pgas.structure.density.substitution import Definition, Substitution
from pymc_pgas.structure.gaussian.squares import NotQuadraticError, Squarer


class Piece(NamedTuple):
    """Some elements of the right side, as offset + scale × values[entries]."""

    elements: np.ndarray
    entries: np.ndarray  # all -1 if they have no variable of their own, as a fixed first state
    offset: Expression
    scale: Expression


def solve_for(term: Term, preference: np.ndarray) -> Piece:
    """Find the variable in which a term is linear, and that has an entry for each of its rows.

    Of several, the one with the highest `preference` is taken, and none where that is negative.
    """
    assert term.elements is not None
    candidates = [i for i in term.indices if len(np.unique(i)) == term.rows]
    for index in sorted(candidates, key=lambda index: -preference[index].min()):
        inside = np.zeros(len(preference), bool)
        inside[index] = True
        try:
            _, offset, slots = Squarer(inside).linear(term.expression)
        except NotQuadraticError:
            continue
        alone = slots and all(np.array_equal(slot.entries, index) for slot in slots)
        if alone and preference[index].min() >= 0:
            parts = [s.factor * Expression("data", (), np.asarray(s.data, float)) for s in slots]
            return Piece(term.elements, index.reshape(-1), offset, combine("add", parts))
    return Piece(term.elements, np.full(term.rows, -1), term.expression, apply("add", 0, 1))


class Centring:
    """One such change. `order` holds the elements' numbers, with a sum's time on its last axis."""

    def __init__(self, pieces: Sequence[Piece], order: np.ndarray) -> None:
        self._pieces, self._order = pieces, order
        self._inputs = [part for piece in pieces for part in (piece.offset, piece.scale)]
        self._evaluate = Evaluator(self._inputs)
        #: Where the flat point holds each element, or -1.
        self.places = np.empty(order.size, int)
        for piece in pieces:
            self.places[piece.elements] = piece.entries
        self._where = [simplest(np.argsort(order.ravel())[piece.elements]) for piece in pieces]
        #: The same, with time last.
        self.layout = self.places[order]
        self._held = self.layout >= 0
        #: Those places, in the order of time.
        self.entries = self.layout[self._held]

    def is_one_to_one(self, values: np.ndarray) -> bool:
        """Whether each element has an entry to itself, and a scale at these declared values."""
        if not (self.entries.size and self._held[..., 1:].all()):
            return False
        shared = len(np.unique(self.entries)) < self.entries.size
        if shared or np.isin(entries_of(self._inputs), self.entries).any():
            return False
        return bool(np.isfinite(self._parts(values)).all() and self._parts(values)[1].all())

    def centre(self, values: np.ndarray) -> None:
        offset, scale = self._parts(values)
        steps = offset + scale * np.where(self._held, values[self.layout], 0)
        values[self.entries] = steps.cumsum(axis=-1)[self._held]

    def states(self, values: np.ndarray) -> np.ndarray:
        """The left side, with time last."""
        return np.where(self._held, values[self.layout], self._parts(values)[0])

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Put the declared values back, and return the scales."""
        offset, scale = self._parts(values)
        states = np.where(self._held, values[self.layout], offset)
        offset[..., 1:] += states[..., :-1]
        values[self.entries] = ((states - offset) / scale)[self._held]
        return scale[self._held]

    def _parts(self, values: np.ndarray) -> np.ndarray:
        found, parts = self._evaluate(values), np.empty((2, self._order.size))
        for k, where in enumerate(self._where):
            parts[0, where], parts[1, where] = found[2 * k], found[2 * k + 1]
        return parts.reshape(2, *self._order.shape)

    def rewriter(self, start: int, arrays: Arrays) -> Callable[[list[Term]], list[Term]]:
        """Takes terms that read the elements from `start` on, and z, to the new coordinates."""
        before = np.full(self._order.size, -1)
        before[self._order[..., 1:]] = self._order[..., :-1]

        def read(index: np.ndarray) -> Expression:
            return Expression("value", (), arrays(index))

        solved, moved = [], []
        for elements, entries, offset, scale in self._pieces:
            moved.append(Definition(start + elements, offset if entries[0] < 0 else read(entries)))
            if entries[0] >= 0:
                step = read(start + elements) - offset
                if before[elements].max() >= 0:
                    step -= read(start + before[elements])
                solved.append(Definition(entries, step / scale))
        # A first state follows an element that is not there.
        moved.append(Definition(np.array([start - 1]), Expression("data", (), 0.0)))
        first, second = Substitution(solved, arrays), Substitution(moved, arrays)
        return lambda terms: second(first(terms))

    def jacobian(self, name: str) -> list[Term]:
        """The log of |dz / d trend|."""
        return [
            Term(name, apply("log", apply("absolute", piece.scale)) * -1, len(piece.entries))
            for piece in self._pieces
            if piece.entries[0] >= 0 and entries_of([piece.scale]).size
        ]

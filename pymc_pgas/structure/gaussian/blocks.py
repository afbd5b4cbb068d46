"""Finds the blocks of variables that are jointly Gaussian given the rest of a model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_pgas.structure.density.expressions import Expression, Term, entries_of
from pymc_pgas.structure.gaussian.squares import NotQuadraticError, Square, Squarer, expressions_of
from pymc_pgas.structure.reading import Reading


@dataclass(frozen=True, eq=False)
class Block:
    """Some variables, and every term that reads them, as squares.

    A Student-t's term counts, since it is normal given a scale for each row.
    """

    names: list[str]
    entries: np.ndarray  # in the flat point
    squares: dict[Term, list[Square]]
    rests: dict[Term, Expression]  # what each term has besides

    def factor_inputs(self) -> np.ndarray:
        """The entries that multiply the block's own."""
        squares = [square for squares in self.squares.values() for square in squares]
        return entries_of([slot.factor for square in squares for slot in square.slots])

    def inputs(self, terms: Iterable[Term] | None = None) -> np.ndarray:
        """The entries that the block's distribution depends on, through these terms or any."""
        chosen = self.squares if terms is None else terms
        return entries_of(expressions_of([s for term in chosen for s in self.squares[term]]))


class BlockFinder:
    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        starts = np.array([span.start for span in reading.spans.values()] + [reading.size])
        names = [*reading.spans, None]
        #: For each variable, the terms that read it.
        self._terms: dict[str | None, dict[Term, None]] = {name: {} for name in names}
        for term in reading.terms:
            for index in term.indices:
                first, last = np.searchsorted(starts, [index.min(), index.max()], "right") - 1
                for name in names[first : last + 1]:
                    self._terms[name][term] = None

    def block(self, names: list[str]) -> Block | None:
        """These variables as a block, if they are one."""
        entries, inside = self._reading.entries(names), np.zeros(self._reading.length, bool)
        inside[entries] = True
        squarer = Squarer(inside)
        terms = dict.fromkeys(term for name in names for term in self._terms[name])
        try:
            sums = {term: squarer.split(term) for term in terms}
        except NotQuadraticError:
            return None
        squares = {term: each.squares for term, each in sums.items()}
        return Block(names, entries, squares, {term: each.rest for term, each in sums.items()})

    def meet(self, block: Block, name: str) -> bool:
        """Whether some term reads both the block and the variable."""
        return any(term in block.squares for term in self._terms[name])

    def grown(self, seeds: Sequence[str], others: Sequence[str]) -> list[Block]:
        """A block for each seed that has one, and for the others that meet those.

        Variables share a block where they can. Two that multiply each other cannot.
        """
        blocks: list[Block] = []
        waiting = [*seeds, *others]
        while name := next(
            (n for n in waiting if n in seeds or any(self.meet(b, n) for b in blocks)), None
        ):
            waiting.remove(name)
            if alone := self.block([name]):
                near = [block for block in blocks if self.meet(block, name)]
                for block in near:
                    if joined := self.block([*block.names, *alone.names]):
                        blocks.remove(block)
                        alone = joined
                blocks.append(alone)
        return blocks

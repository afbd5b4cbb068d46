"""Finds the blocks of variables that are jointly Gaussian given the rest of a model."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_pgas.structure.density.expressions import Expression, Term, entries_of
from pymc_pgas.structure.density.squares import (
    NotQuadraticError,
    Slot,
    Square,
    Squarer,
    expressions_of,
)
from pymc_pgas.structure.reading import Reading
from pymc_pgas.structure.reading.products import Product


@dataclass(frozen=True, eq=False)
class Block:
    """Some variables, and every term that reads them, as squares.

    A Student-t's term counts, since it is normal given a scale for each row.
    """

    names: list[str]
    entries: np.ndarray  # in the flat point
    squares: dict[Term, list[Square]]
    rests: dict[Term, Expression]  # what each term has besides
    products: list[Product]  # of its entries

    def written_out(self) -> "Block":
        """The same, where a slot that read a product's result is one for each of its regressors."""
        squares = {
            term: [s._replace(slots=tuple(self._written(s.slots))) for s in each]
            for term, each in self.squares.items()
        }
        return replace(self, squares=squares)

    def _written(self, slots: Iterable[Slot]) -> Iterator[Slot]:
        for slot in slots:
            if (product := self._product_of(slot)) is None:
                yield slot
                continue
            places = np.argsort(product.results, axis=None)[slot.entries - product.results.min()]
            days, columns = np.unravel_index(places, product.results.shape)
            regressors = product.matrix[days].T, product.gaps[days].T
            for entries, known, gaps in zip(product.entries, *regressors, strict=True):
                if gaps.max() < 0:
                    yield Slot(entries[columns], slot.data * known, slot.factor)
                else:
                    yield Slot(entries[columns], slot.data, slot.factor * _filled(known, gaps))

    def _product_of(self, slot: Slot) -> Product | None:
        inside = (
            p for p in self.products if p.results.min() <= slot.entries.max() <= p.results.max()
        )
        return next(inside, None)

    def work(self) -> float:
        """The multiplications that sum its precision, once it is written out."""
        total = 0.0
        for term, squares in self.squares.items():
            for square in squares:
                products = map(self._product_of, square.slots)
                total += term.rows * sum(len(p.entries) if p else 1 for p in products) ** 2 / 2
        return total

    def factor_inputs(self) -> np.ndarray:
        """The entries that multiply the block's own."""
        squares = [square for squares in self.squares.values() for square in squares]
        return entries_of([slot.factor for square in squares for slot in square.slots])

    def inputs(self, terms: Iterable[Term] | None = None) -> np.ndarray:
        """The entries that the block's distribution depends on, through these terms or any."""
        chosen = self.squares if terms is None else terms
        return entries_of(expressions_of([s for term in chosen for s in self.squares[term]]))


def _filled(known: np.ndarray, gaps: np.ndarray) -> Expression:
    """A regressor with entries in its gaps."""
    missing, numbers = (Expression("data", (), x * 1.0) for x in (gaps >= 0, known))
    return numbers + missing * Expression("value", (), np.where(gaps < 0, gaps.max(), gaps))


NO_BLOCK = Block([], np.zeros(0, int), {}, {}, [])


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
        self._products = [(p, reading.owners(p.entries.ravel())) for p in reading.products.values()]
        for product, owners in self._products:
            for term in self._terms[None]:
                if any(np.isin(index, product.results).any() for index in term.indices):
                    for name in owners:
                        self._terms[name][term] = None

    def block(self, names: list[str]) -> Block | None:
        """These variables as a block, if they are one. All those of one product go together."""
        products = [p for p, owners in self._products if not set(names).isdisjoint(owners)]
        whole = [*names, *(n for p in products for n in self._reading.owners(p.entries.ravel()))]
        if (whole := list(dict.fromkeys(whole))) != names:
            return self.block(whole)
        if any(np.isin(p.gaps, self._reading.entries(names)).any() for p, _ in self._products):
            return None  # The squares would leave out what they do through the product.
        terms = dict.fromkeys(term for name in names for term in self._terms[name])
        return self.squared(names, self._reading.entries(names), terms, products)

    def part(self, entries: np.ndarray) -> Block | None:
        """Any entries, even a product's gaps, as a block of only the rows that read them."""
        products = [p for p, _ in self._products if np.isin(p.gaps, entries).any()]
        moved = (p.results[np.isin(p.gaps, entries).any(axis=1)] for p in products)
        terms = self._reading.rows_reading(np.concatenate([entries, *moved], axis=None)).values()
        return self.squared(self._reading.owners(entries), entries, terms, products)

    def squared(
        self, names: list[str], entries: np.ndarray, terms: Iterable[Term], products: list[Product]
    ) -> Block | None:
        """Some entries as a block of just these terms, if they are squares."""
        inside = np.zeros(self._reading.length, bool)
        inside[np.concatenate([entries, *(p.results for p in products)], axis=None)] = True
        squarer = Squarer(inside)
        try:
            sums = {term: squarer.split(term) for term in terms}
        except NotQuadraticError:
            return None
        squares = {term: each.squares for term, each in sums.items()}
        rests = {term: each.rest for term, each in sums.items()}
        return Block(names, entries, squares, rests, products)

    def meet(self, block: Block, name: str) -> bool:
        """Whether some term reads both the block and the variable."""
        return any(term in block.squares for term in self._terms[name])

    def grown(
        self, seeds: Sequence[str], others: Sequence[str], suits: Callable[[Block], bool]
    ) -> list[Block]:
        """A block for each seed that has one, and for the others that meet those.

        Variables share a block if it `suits`. Two that multiply each other cannot.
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
                    joined = self.block([*block.names, *alone.names])
                    if joined and (joined.names == block.names or suits(joined)):
                        blocks.remove(block)
                        alone = joined
                blocks.append(alone)
        return blocks

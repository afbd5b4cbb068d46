"""Moves the spreads in the prior of a block that is too large to integrate out.

Given such a block its spreads can hardly move, as σ cannot given a path. So one that many entries
share takes them along, and the many that belong to one entry each move all at once.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.core.warmup import StepSize
from pymc_pgas.mcmc.gaussian.table import SquareTable
from pymc_pgas.structure.density.expressions import Term, entries_of
from pymc_pgas.structure.density.numeric import Evaluator, Total
from pymc_pgas.structure.gaussian.blocks import Block
from pymc_pgas.structure.reading import Reading

_TRIES = 6  # of a random walk, in each draw


@dataclass(eq=False)
class Interweaving(Update):
    """A spread moves with its rows of the prior held in standard units (Yu and Meng 2011).

    Their errors are multiplied by exp(rate × the step). Any rate is exact, and the likelihood's
    errors are linear in that factor.
    """

    block: Block
    #: For each spread's entry, the rate of each row of the prior, and all terms that read it.
    spreads: dict[int, tuple[np.ndarray, list[Term]]]
    #: Any part of the log density that reads the block and is no square.
    rest: Callable[[np.ndarray], float] | None = None

    name = "Interweaving of a prior's spread"

    @property
    def moves(self) -> np.ndarray:
        return np.append(self.block.entries, list(self.spreads))

    @property
    def draws(self) -> np.ndarray:
        return np.concatenate([self.owns, *(p.results for p in self.block.products)], axis=None)

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self._prior, self._likelihood = (SquareTable(self.block, prior) for prior in (True, False))
        slopes = self._prior.slopes(self._prior(values).cells, len(values))
        self._solve = splu(slopes[:, self.block.entries].tocsc()).solve
        self._totals = {entry: Total(terms) for entry, (_, terms) in self.spreads.items()}
        self._sizes = {entry: StepSize(0.3, target=0.44, largest=3) for entry in self.spreads}

    @np.errstate(all="ignore")
    def step(self, values: np.ndarray, chain: Chain) -> None:
        block, table, squares = self.block, self._likelihood, self._likelihood(values)
        for entry, (rates, _) in self.spreads.items():
            change = np.zeros(len(values))
            change[block.entries] = self._solve(self._prior(values).residuals * (rates != 0))
            for product in block.products:
                change[product.results] = product.filled(values) @ change[product.entries]
            slopes = np.bincount(table.rows, squares.cells * change[table.reads])
            moved, size, start = np.flatnonzero(change), self._sizes[entry], values.copy()
            moved = moved[moved <= block.entries.max()]  # The prior reads no product.
            rate, here, height = rates[rates != 0][0], 0.0, -np.inf
            # The first try is the present point.
            for step in (0.0, *size.value * chain.rng.standard_normal(_TRIES)):
                gain = math.expm1(rate * (here + step))
                values[entry] = start[entry] + here + step
                values[moved] = start[moved] + gain * change[moved]
                trial = squares._replace(residuals=squares.residuals + gain * slopes)
                found = trial.log_density() + self._totals[entry](values)
                found += rates.sum() * (here + step) + (self.rest(values) if self.rest else 0)
                if accepted := found - height > -chain.rng.standard_exponential():
                    here, height = here + step, found
                if step and chain.tuning:
                    size.learn(accepted)
            gain = math.expm1(rate * here)
            values[:] = start + gain * change
            values[entry] += here
            squares = squares._replace(residuals=squares.residuals + gain * slopes)


def interweaving(
    reading: Reading, block: Block, free: np.ndarray, values: np.ndarray
) -> Iterator[Interweaving]:
    """For the `free` entries that scale some rows of the prior, and that the likelihood lacks."""
    own = [term for term in block.squares if term.name in block.names]
    slots = [slot for term in own for square in block.squares[term] for slot in square.slots]
    if not slots or len(own) == len(block.squares):
        return
    prior, spreads = SquareTable(block, prior=True), {}
    fixed = (
        not len(entries_of([s.factor for s in slots])) and np.isin(prior.reads, block.entries).all()
    )
    slopes = prior.slopes(prior(values).cells, len(values))[:, block.entries]
    if not (fixed and slopes.shape[0] == sparse.csgraph.structural_rank(slopes) == slopes.shape[1]):
        return
    others = entries_of([term.expression for term in block.squares if term not in own])
    for entry in np.setdiff1d(np.intersect1d(block.inputs(own), free), others).tolist():
        (shifted := values.copy())[entry] += 0.1
        before, after = prior(values), prior(shifted)
        rates = 5 * np.log(before.weights / after.weights)
        # One factor serves all its rows. The entry must not move their means.
        rates = np.where(rates != 0, rates.sum() / max(np.count_nonzero(rates), 1), 0)
        if np.count_nonzero(rates) > 1 and np.array_equal(before.residuals, after.residuals):
            spreads[entry] = rates, list(reading.rows_reading(np.array([entry])).values())
    if spreads:
        yield Interweaving(block, spreads)


@dataclass(eq=False)
class LocalSpreads(Update):
    """Entries of which no row reads two, as a horseshoe's, each take their own random walk."""

    terms: list[Term]
    readers: np.ndarray  # for each of their rows, which of the entries it reads

    name = "Random-walk Metropolis, entry by entry"

    @classmethod
    def of(cls, reading: Reading, entries: np.ndarray) -> "LocalSpreads | None":
        terms, readers = list(reading.rows_reading(entries).values()), []
        for term in terms:
            reads = np.array([np.broadcast_to(index, term.rows) for index in term.indices])
            reads = np.ma.masked_array(reads, ~np.isin(reads, entries))
            if reads.ptp(axis=0).any():
                return None
            readers.append(np.searchsorted(entries, reads.max(axis=0).data))
        return cls(terms, np.concatenate(readers), owns=entries)

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self._evaluate = Evaluator([term.expression for term in self.terms])
        self._sizes, self._clock = np.ones(len(self.owns)), 4

    @np.errstate(all="ignore")
    def step(self, values: np.ndarray, chain: Chain) -> None:
        heights, count = self._log_densities(values), len(self.owns)
        for _ in range(_TRIES):
            old = values[self.owns]
            values[self.owns] += self._sizes * chain.rng.standard_normal(count)
            found = self._log_densities(values)
            accepted = found - heights > -chain.rng.standard_exponential(count)
            values[self.owns[~accepted]] = old[~accepted]
            heights[accepted] = found[accepted]
            if chain.tuning:
                self._clock += 1
                self._sizes *= np.exp(self._clock**-0.6 * (accepted - 0.44))

    def _log_densities(self, values: np.ndarray) -> np.ndarray:
        pairs = zip(self._evaluate(values), self.terms, strict=True)
        rows = np.concatenate([np.broadcast_to(found, term.rows) for found, term in pairs])
        return np.bincount(self.readers, rows)

"""A column of loadings times e^c, its factor times e^-c, and the factor's path shifted to match.

That keeps their product (Kastner, Frühwirth-Schnatter and Lopes 2017). The path's level can stray
only while φ is near 1, and φ stays there while it does, so the path's parameters move with c.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from pymc_pgas.compiler.arrange import arrange
from pymc_pgas.compiler.program import Program
from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.metropolis.adaptation import AdaptiveProposal
from pymc_pgas.mcmc.metropolis.kernel import conditional_move
from pymc_pgas.numerics.vector import WIDTH
from pymc_pgas.structure.density.expressions import (
    Expression,
    Term,
    among,
    apply,
    entries_of,
    without,
)
from pymc_pgas.structure.density.numeric import Evaluator, Total
from pymc_pgas.structure.density.rows import with_entries_changed
from pymc_pgas.structure.gaussian.factors import Equation, FactorBlock
from pymc_pgas.structure.reading import Reading

_STEPS = 12  # of the random walk, in each draw


class PriorScale(NamedTuple):
    """The entry, if there is one, that does no more than scale the prior of one column."""

    entries: np.ndarray
    rate: float  # its rise with the log of the column's size: 1 for a log sd, 2 for a log variance

    def size(self, values: np.ndarray) -> float:
        return np.exp(values[self.entries].sum() / self.rate)


def find_prior_scale(
    prior: list[Term], linear: np.ndarray, logged: np.ndarray, free: np.ndarray, values: np.ndarray
) -> PriorScale:
    """One of `free` with which the column's `prior` is that of the same column in another unit."""
    total = Total(prior)
    candidates = among(free, entries_of([term.expression for term in prior]))
    # An entry that only one loading's prior reads, as in a horseshoe, is not the column's.
    reads = [np.broadcast_to(index, term.rows) for term in prior for index in term.indices]
    counts = np.bincount(np.concatenate([free[:0], *reads]))[candidates]
    for entry, rate in product(candidates[counts >= len(linear) + len(logged)], (1, 2, -1, -2)):
        moved = values.copy()
        moved[linear] *= np.e
        moved[logged] += 1
        moved[entry] += rate
        with np.errstate(all="ignore"):
            if np.isclose(total(values) - total(moved), len(linear), 0, 1e-8):
                return PriorScale(np.array([entry]), rate)
    return PriorScale(free[:0], 1)


class Scaling:
    """`held` has the factor's own equation, and then those whose loading on it is fixed.

    The other loadings are multiples of the `linear` entries, or of the `logged` ones' exponentials.
    Their prior's `scale` keeps up with them. Of the path's parameters, the `free` ones move.
    `values` is a point with no special values.
    """

    def __init__(
        self,
        reading: Reading,
        factor_block: FactorBlock,
        held: list[Equation],
        linear: np.ndarray,
        logged: np.ndarray,
        scale: PriorScale,
        free: np.ndarray,
        values: np.ndarray,
    ) -> None:
        (own, *fixed), self._scale, free = held, scale, without(free, scale.entries)
        self._linear, self._logged, self._factor = (
            linear,
            logged,
            factor_block.places[own.columns[0]],
        )
        number = factor_block.equations.index(own)
        series = next(
            (s for s in reading.series if factor_block.equation_of(s.entries) == number), None
        )
        self._path = series.entries if series else linear[:0]
        theta = np.intersect1d(entries_of(series.law if series else []), free)
        #: Where c lies, just past the flat point's end; and then the path's parameters.
        self.coordinates = np.append(reading.length, without(theta, factor_block.block.inputs()))

        weight, raised = Evaluator([own.square.weight]), values.copy()
        raised[self._path] += 1
        with np.errstate(all="ignore"):
            rate = np.log(np.sum(weight(raised)) / np.sum(weight(values)))
        #: How far the path rises with c.
        self.shift = 2 / rate if 0.1 < abs(rate) < 10 else 0.0

        moved = np.concatenate([linear, logged, scale.entries, self._path, self.coordinates[1:]])
        self._terms = [
            *(equation.term for equation in fixed),
            *terms_outside(reading, factor_block, moved),
        ]
        #: All that it moves.
        self.entries = np.append(moved, self._factor)
        self._growth = len(linear)  # of the log Jacobian, with c
        self.apply(raised := values.copy(), 1.0)
        # A normal that is scaled with its volatility gains just what the factor's Jacobian loses.
        gain = Total([own.term])(raised) - Total([own.term])(values)
        if not np.isclose(gain, len(self._factor), 1e-10, 0):
            self._terms.append(own.term)
            self._growth -= len(self._factor)

    def apply(self, values: np.ndarray, c: float) -> None:
        values[self._linear] *= np.exp(c)
        values[self._logged] += c
        values[self._scale.entries] += self._scale.rate * c
        values[self._factor] *= np.exp(-c)
        values[self._path] += self.shift * c

    @cached_property
    def program(self) -> Program:
        """The log density of the `coordinates`, at a point to which c is yet to be applied."""
        c = Expression("value", (), np.array(self.coordinates[0]))
        changes = [
            (self._linear, "multiply", apply("exp", c)),
            (self._logged, "add", c),
            (self._scale.entries, "add", c * self._scale.rate),
            (self._factor, "multiply", apply("exp", c * -1)),
            (self._path, "add", c * self.shift),
        ]
        terms = [part for term in self._terms for part in with_entries_changed(term, changes)]
        terms.append(Term("", c * self._growth, 1))
        return Program(arrange(terms, self.coordinates, None), self.coordinates, None)


@dataclass(eq=False)
class Interweaving(Update):
    """A random walk in c. It looks the same from every c, and so can always start at zero."""

    scaling: Scaling

    name = "Interweaving"

    @property
    def moves(self) -> np.ndarray:
        return self.scaling.entries

    def load(self) -> None:
        self._program = self.scaling.program

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self._density, unit = self.scaling.program.density(), np.eye(len(self.scaling.coordinates))
        self._adaptive = AdaptiveProposal(unit, unit, 0 * unit[0], 0.1 * unit, WIDTH - 1)

    def step(self, values: np.ndarray, chain: Chain) -> None:
        coordinates, adaptive = self.scaling.coordinates, self._adaptive
        work = np.append(values, 0.0)
        start, given = work[coordinates], (self._density, adaptive.proposal, work, chain.stream)
        rates = [conditional_move.unchecked(*given, adaptive.scale.value) for _ in range(_STEPS)]
        values[coordinates[1:]] = work[coordinates[1:]]
        self.scaling.apply(values, work[-1])
        if chain.tuning:
            adaptive.scale.learn(sum(rates) / _STEPS)
            adaptive.learn_shape((work[coordinates] - start) / np.sqrt(2))


def terms_outside(reading: Reading, factor_block: FactorBlock, entries: np.ndarray) -> list[Term]:
    """The rows that read these entries, less those of the observation equations."""
    found = reading.rows_reading(entries).items()
    return [part for term, part in found if term not in factor_block.block.squares]

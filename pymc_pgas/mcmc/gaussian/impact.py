"""A matrix whose density is Gaussian but for a power of its determinant, as in a structural VAR.

The determinant is linear in each row. So given the other rows, a row is normal in all directions
but one, and has an exact draw (Waggoner and Zha 2003; Chan, Koop and Yu 2024).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from scipy import linalg, special

from pymc_pgas.mcmc.core.roles import Roles
from pymc_pgas.mcmc.core.rule import Draft, Rule
from pymc_pgas.mcmc.core.starts import trial_point
from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.gaussian.block import improper
from pymc_pgas.mcmc.gaussian.choice import can_draw
from pymc_pgas.mcmc.gaussian.spreads import interweaving
from pymc_pgas.mcmc.gaussian.table import SquareTable
from pymc_pgas.structure.density.numeric import Total
from pymc_pgas.structure.density.squares import is_quadratic
from pymc_pgas.structure.density.translator import Translator, op_name
from pymc_pgas.structure.gaussian.blocks import Block, BlockFinder
from pymc_pgas.structure.reading import Reading
from pymc_pgas.structure.reading.products import cells_of

#: Rows hold each other at right angles. So a draw has sweeps enough for about this many of them.
_ROWS = 20


@dataclass(eq=False)
class RowUpdate(Update):
    block: Block  # without the determinant
    numbers: np.ndarray  # the matrix's fixed cells
    entries: np.ndarray  # and its others, or -1
    power: float

    name = "Waggoner and Zha's draw of each row"

    def log_jacobian(self, values: np.ndarray) -> float:
        matrix = np.where(self.entries < 0, self.numbers, values[self.entries])
        return self.power * np.linalg.slogdet(matrix)[1]

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self._table, self._start = SquareTable(self.block), values[self.entries[self.entries >= 0]]
        self.step(values, chain)

    def step(self, values: np.ndarray, chain: Chain) -> None:
        free, squares, rng = self.entries >= 0, self._table(values), chain.rng
        roots, own = np.sqrt(squares.precisions(rng)), self.entries[free]
        design = self._table.slopes(squares.cells * roots[self._table.rows], len(values))[:, own]
        precision, pull = (design.T @ design).toarray(), design.T @ (-roots * squares.residuals)
        if chain.tuning and not chain.settled:
            # Until the volatilities tell the shocks apart, rows could drift into another order.
            pull -= precision.diagonal() * (values[own] - self._start)
            precision += np.diag(precision.diagonal())
        matrix, rows = np.where(free, values[self.entries], self.numbers), []
        for row in np.flatnonzero(free.any(axis=1)):
            part = slice(free[:row].sum(), free[: row + 1].sum())
            try:
                rows.append((row, part, np.linalg.inv(linalg.cholesky(precision[part, part]))))
            except linalg.LinAlgError:
                raise improper(self.block.names) from None
        for row, part, root in rows * math.ceil(_ROWS / len(rows)):
            # A step of root @ z multiplies the determinant by 1 + slope @ z.
            slope = np.linalg.inv(matrix)[free[row], row] @ root
            z = (mean := pull[part] @ root) + rng.standard_normal(len(slope))
            if size := math.sqrt(slope @ slope):
                ratio = size * tilted_normal((1 + slope @ mean) / size, self.power, rng)
                z += slope * (ratio - 1 - slope @ z) / size**2
            matrix[row, free[row]] += root @ z
            pull -= precision[:, part] @ (root @ z)
        values[own] = matrix[free]


def tilted_normal(mean: float, power: float, rng: np.random.Generator) -> float:
    """A draw from |z|^power N(z; mean, 1), by rejection from a unit normal at each mode."""
    far = (mean + math.copysign(math.sqrt(mean**2 + 4 * power), mean)) / 2
    near = -power / far
    odds = power * math.log(-far / near) + ((near - mean) ** 2 - (far - mean) ** 2) / 2
    while True:
        mode = far if rng.random() < special.expit(odds) else near
        step = rng.standard_normal() / mode
        if step > -1 and power * (step - math.log1p(step)) < rng.standard_exponential():
            return mode * (1 + step)


class ImpactRule(Rule):
    def __init__(self, roles: Roles, model: pm.Model) -> None:
        super().__init__(roles, model)
        nodes = toposort([part for factor in roles.reading.factors for part in factor.parts])
        self._updates = []
        for matrix in [node.inputs[0] for node in nodes if op_name(node) == "Det"]:
            if update := _row_update(roles, matrix):
                self._updates.append(update)
                roles.take(update.block.names, "impact matrix")

    def for_parameters(self, draft: Draft) -> Iterator[Update]:
        for update in self._updates:
            if set(update.block.names) <= set(draft.task.names):
                draft.watch(update.owns)
                yield replace(update)
                reading, free = self.roles.reading, draft.unclaimed(self.roles.free)
                for each in interweaving(reading, update.block, free, trial_point(reading)):
                    yield replace(each, rest=update.log_jacobian)


def _row_update(roles: Roles, matrix: TensorVariable) -> RowUpdate | None:
    """If the matrix is made of numbers and of whole variables, each entry once."""
    reading = roles.reading
    names = reading.inputs_of([matrix])
    own, example = reading.entries(names), reading.variables.values()
    if not (names and np.isin(own, roles.free).all()):
        return None
    translator = Translator([matrix], {value: reading.example[value.name] for value in example})
    numbers, entries = (x.reshape(-1, x.shape[-1]) for x in cells_of(translator, matrix))
    if len(numbers) != numbers.shape[1] or not np.array_equal(np.sort(entries[entries != -1]), own):
        return None
    terms = reading.rows_reading(own).values()
    squares = [term for term in terms if is_quadratic([term], own)]
    if not 0 < len(squares) < len(terms):
        return None
    power = _power(reading, Total([t for t in terms if t not in squares]), numbers, entries)
    block = BlockFinder(reading).squared(names, own, squares, [])
    if not (power > 0 and block and can_draw(reading, block)):
        return None
    return RowUpdate(block, numbers, entries, power, owns=own)


@np.errstate(all="ignore")
def _power(reading: Reading, rest: Total, numbers: np.ndarray, entries: np.ndarray) -> float:
    """The c for which the rest is c log |det| and a constant; or else NaN."""
    rng, found = np.random.default_rng(0), []
    for spread in (0.01, 0.1, 0.3, 1, 1, 1, 1, 1, 3, 3):
        values = trial_point(reading) + spread * rng.standard_normal(reading.length)
        matrix = np.where(entries < 0, numbers, values[entries])
        found.append((np.linalg.slogdet(matrix)[1], rest(values)))
    sizes, totals = np.diff(found, axis=0).T
    power = sizes @ totals / (sizes @ sizes)
    return power if np.allclose(totals, power * sizes, 1e-7, 1e-7) else np.nan

"""Chooses which Gaussian blocks are drawn whole, and which of their scales move without them."""

from collections.abc import Collection, Sequence

import numpy as np

from pymc_pgas.inference.precision import Precision
from pymc_pgas.structure.density.expressions import entries_of
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.gaussian.blocks import Block, BlockFinder
from pymc_pgas.structure.gaussian.linear import LEAST_ENTRIES
from pymc_pgas.structure.reading import Reading

#: The most multiplications in one factorisation.
MOST_WORK = 2e9


def choose_blocks(reading: Reading, paths: Collection[str], others: Sequence[str]) -> list[Block]:
    """The blocks round each large variable among `others`, and round paths that share terms."""
    finder = BlockFinder(reading)
    levels = reading.owners(entries_of([e for s in reading.series for e in s.transition]))
    others = [name for name in others if name not in levels]
    seeds = [name for name in others if len(reading.entries([name])) >= LEAST_ENTRIES]
    # One path alone has a guide, which is exact where the path is Gaussian.
    if len(reading.series) > 1:
        seeds += [name for name in paths if _shares_a_term(reading, finder, name)]
    blocks = finder.grown(seeds, [name for name in (*others, *paths) if name not in seeds])
    drawn = {name for block in blocks for name in block.names}
    return [b for b in blocks if _is_worthwhile(reading, b, drawn) and _follows(reading, b)]


def _is_worthwhile(reading: Reading, block: Block, drawn: Collection[str]) -> bool:
    rows = [series.name for series in reading.series]
    if len(block.names) == 1 and rows.count(block.names[0]) == 1:
        return False
    # The data pin down a product, so two factors that move in turn can do worse than under NUTS.
    partners = set(reading.owners(block.factor_inputs())).difference(drawn, rows)
    if any(len(reading.entries([name])) >= LEAST_ENTRIES for name in partners):
        return False
    return bool((block.inputs() < reading.size).all())


def _shares_a_term(reading: Reading, finder: BlockFinder, name: str) -> bool:
    """Whether a path is Gaussian, and some square holds a state of it and one of another path."""
    if not (block := finder.block([name])):
        return False
    return any(
        (np.sum([series.latest(term) >= 0 for series in reading.series], axis=0) > 1).any()
        for term in block.squares
        if term.name != name
    )


def scale_entries(reading: Reading, block: Block, free: np.ndarray, most: int) -> np.ndarray:
    """Those of the `free` entries that set the block's prior, or that multiply it.

    The smallest variables come first, for as long as there is room. A Student-t's terms are given
    their mixing draws, so what they read must stay still.
    """
    volatilities = reading.entries({series.name for series in reading.series})
    heavy = [term for term, squares in block.squares.items() if any(s.power for s in squares)]
    priors = [
        term
        for term in block.squares
        if term.name in block.names or not np.isin(block.inputs([term]), volatilities).any()
    ]
    wanted = np.intersect1d(np.union1d(block.inputs(priors), block.factor_inputs()), free)
    wanted = np.setdiff1d(wanted, entries_of([term.expression for term in heavy]))
    chosen = wanted[:0]
    for entries in sorted((reading.entries([name]) for name in reading.owners(wanted)), key=len):
        if np.isin(entries, wanted).all() and len(chosen) + len(entries) <= most:
            chosen = np.append(chosen, entries)
    return chosen


def _follows(reading: Reading, block: Block) -> bool:
    """Whether the block can be drawn. Refuses squares that do not follow PyMC's own density."""
    precision, rng = Precision(block), np.random.default_rng(0)
    if precision.cost > MOST_WORK:
        return False
    values, gaps, magnitude = reading.flatten(reading.example), [], 1.0
    # At PyMC's start many coefficients are zero, and would hide what they multiply.
    inputs = block.inputs()
    for name in reading.owners(inputs):
        if reading.variables[name].dtype.startswith("float"):
            values[reading.spans[name]] += 0.01 * rng.standard_normal(len(reading.entries([name])))
    values = reading.flatten(reading.unflatten(values, reading.variables))
    for _ in range(3):
        values[block.entries] += rng.standard_normal(len(block.entries))
        terms = np.concatenate(list(reading.log_densities(values).values()))
        with np.errstate(all="ignore"):
            precision.read(values)
            gaps.append(precision.log_density() - terms.sum())
        if not (np.isfinite(terms).all() and precision.is_proper()):
            return False
        magnitude = max(magnitude, np.abs(terms).sum())
    single = any(value.dtype == "float32" for value in reading.variables.values())
    if not np.ptp(gaps) <= (1e-4 if single else 1e-9) * magnitude:
        raise UnsupportedModelError(
            f"The density of {', '.join(map(repr, block.names))}, as read from the model, differs "
            f"from PyMC's own by {np.ptp(gaps):.3g}, so it cannot be sampled exactly."
        )
    return True

"""Chooses which Gaussian blocks are drawn whole, and which of their scales move without them."""

import weakref
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from pymc_pgas.inference.gaussian.columns import Columns
from pymc_pgas.inference.gaussian.layout import Layout
from pymc_pgas.inference.gaussian.marginal import Scales
from pymc_pgas.structure.density.expressions import entries_of, ordered, without
from pymc_pgas.structure.density.numeric import Evaluator
from pymc_pgas.structure.gaussian.blocks import Block, BlockFinder
from pymc_pgas.structure.gaussian.linear import LEAST_ENTRIES
from pymc_pgas.structure.gaussian.panel import Growth, Panel, find_panel
from pymc_pgas.structure.reading import Reading
from pymc_pgas.structure.series import Series

#: The most multiplications in one factorisation, and in summing a product's precision whole.
MOST_WORK, MOST_SUMMED = 2e9, 5e7
#: The most entries of one variable that move with a block integrated out.
MOST_SCALES = 256


def choose_panel(reading: Reading, others: Sequence[str]) -> Panel | None:
    """The model's factors, if it has any."""
    if reading.auxiliary:
        return find_panel(reading, list(reading.auxiliary), least_lines=1)
    panel = find_panel(reading, others, least_lines=3)
    return panel if panel and can_draw(reading, panel.block) else None


def choose_blocks(
    reading: Reading, paths: Collection[str], others: Sequence[str], panel: Panel | None
) -> list[Block]:
    """The blocks round each large variable among `others`, and round paths that share terms."""
    finder, factors = BlockFinder(reading), panel.block.names if panel else []
    levels = reading.owners(entries_of([e for s in reading.series for e in s.transition]))
    loadings = reading.owners(panel.block.factor_inputs()) if panel else []
    others = [name for name in others if name not in levels + factors]
    seeds = [n for n in others if n in loadings or len(reading.entries([n])) >= LEAST_ENTRIES]
    # One path alone has a guide, which is exact where the path is Gaussian.
    if len(reading.series) > 1:
        seeds += [name for name in paths if _shares_a_term(reading, finder, name)]
    blocks = finder.grown(seeds, [n for n in (*others, *paths) if n not in seeds], _fits)
    blocks = [b for b in blocks if {*others, *paths}.issuperset(b.names) and _fits(b)]
    drawn = {*factors, *(name for block in blocks for name in block.names)}
    return [b for b in blocks if _is_worthwhile(reading, b, drawn) and can_draw(reading, b)]


def _is_worthwhile(reading: Reading, block: Block, drawn: Collection[str]) -> bool:
    rows = [series.name for series in reading.series]
    if len(block.names) == 1 and rows.count(block.names[0]) == 1:
        return False
    # The data pin down a product, so two factors that move in turn can do worse than under NUTS.
    partners = set(reading.owners(block.factor_inputs())).difference(drawn, rows)
    return all(len(reading.entries([name])) <= MOST_SCALES for name in partners)


def by_columns(block: Block) -> bool:
    """Whether it is drawn in parts, and so is never integrated out."""
    return bool(block.products) and block.work() > MOST_SUMMED


def _fits(block: Block) -> bool:
    if not by_columns(block):
        return Layout(block.written_out()).cost <= MOST_WORK
    try:
        return len(Columns(block).entries) ** 3 / 3 <= MOST_WORK
    except NotImplementedError:
        return False


def _shares_a_term(reading: Reading, finder: BlockFinder, name: str) -> bool:
    """Whether a path is Gaussian, and some square holds a state of it and one of another path."""
    if not (block := finder.block([name])):
        return False
    return any(
        (np.sum([series.latest(term) >= 0 for series in reading.series], axis=0) > 1).any()
        for term in block.squares
        if term.name != name
    )


def choose_scales(
    reading: Reading, block: Block, free: np.ndarray, paths: Collection[str]
) -> Scales:
    """Those of the `paths` and the `free` entries that move with the block integrated out.

    A block with an entry for most days pins its volatilities down, and a smaller one does not. A
    Student-t's rows are given their mixing draws, so its degrees of freedom must stay still.
    """
    if by_columns(block):
        return Scales(free[:0], [])
    still = entries_of([s.power for each in block.squares.values() for s in each if s.power])
    states = reading.entries({series.name for series in reading.series})
    rigid = np.concatenate([still, states, block.entries])
    read, moved = set(reading.owners(block.inputs())), []
    for name in (name for name in paths if name in read):
        rows = [series for series in reading.series if series.name == name]
        own = entries_of([part for series in rows for part in series.transition])
        plain = not (np.isin(own, rigid).any() or np.isin(reading.entries([name]), still).any())
        plain = plain and all(series.is_linear for series in rows)
        moved += rows if plain and 2 * len(block.entries) >= len(reading.entries([name])) else []

    given = without(states, reading.entries({series.name for series in moved}))
    terms = [
        term
        for term in block.squares
        if term.name in block.names or not np.isin(block.inputs([term]), given).any()
    ]
    transitions = entries_of([part for series in moved for part in series.transition])
    wanted = np.concatenate([block.inputs(terms), block.factor_inputs(), transitions])
    wanted = np.setdiff1d(np.intersect1d(wanted, free), still)
    names = [n for n in reading.owners(wanted) if len(reading.entries([n])) <= MOST_SCALES]
    return Scales(np.intersect1d(reading.entries(names), wanted), moved)


def choose_growths(reading: Reading, panel: Panel, paths: Collection[str]) -> dict[int, Growth]:
    """The lines whose paths can all move at once with the factors integrated out."""
    values = trial_point(reading)
    growths: dict[int, Growth] = {}
    rigid = np.append(reading.entries({each.name for each in reading.series}), panel.places)
    for name in paths:
        rows = [series for series in reading.series if series.name == name]
        own = entries_of([part for series in rows for part in series.transition])
        if all(series.is_linear for series in rows) and not np.isin(own, rigid).any():
            found = [each for series in rows if (each := panel.growth(series, values))]
            growths.update(found if len(found) == len(rows) else [])
    return growths


def choose_pooled(
    reading: Reading, free: np.ndarray, series: Sequence[Series], parents: Mapping[str, set[str]]
) -> tuple[np.ndarray, Scales]:
    """The `free` entries that tie some of these paths' dynamics together, and all that they set.

    Several paths' transitions may read one entry, or their parameters may have a common parent.
    """
    reads, paths, movable = [], {each.name for each in reading.series}, set(free.tolist())
    for each in series:
        names = reading.owners(direct := entries_of(each.transition))
        above = reading.entries({n for name in names for n in parents.get(name, ())})
        plain = each.is_linear and paths.isdisjoint(names)
        reads.append(movable.intersection(direct.tolist() + above.tolist()) if plain else set())
    shared = {k for k, count in Counter(k for read in reads for k in read).items() if count > 1}
    pooled = {s.name for s, read in zip(series, reads, strict=True) if read & shared}
    tied = [(s, read) for s, read in zip(series, reads, strict=True) if s.name in pooled]
    coordinates = ordered(shared.union(*(read for _, read in tied)))
    return ordered(shared), Scales(coordinates, [each for each, _ in tied])


def trial_point(reading: Reading) -> np.ndarray:
    """One near PyMC's start, if that has a density."""
    return _trial(reading)[0]


_SPREADS: weakref.WeakKeyDictionary[Reading, float | None] = weakref.WeakKeyDictionary()


def _trial(reading: Reading) -> tuple[np.ndarray, bool]:
    """The point, and whether it has a density. PyMC is asked that only once."""

    def point(spread: float) -> np.ndarray:
        return reading.flatten(reading.near_the_start(np.random.default_rng(0), spread))

    if reading not in _SPREADS:
        usable = (spread for spread in (0.01, 0) if _has_density(reading, point(spread)))
        _SPREADS[reading] = next(usable, None)
    return point(_SPREADS[reading] or 0), _SPREADS[reading] is not None


def _has_density(reading: Reading, values: np.ndarray) -> bool:
    return all(np.isfinite(terms).all() for terms in reading.log_densities(values).values())


def can_draw(reading: Reading, block: Block) -> bool:
    """Whether each log1p is a Student-t's, and so a mixture of normals."""
    values, has_density = _trial(reading)
    if not has_density:
        return False
    heavy = [(s.power, s.weight * -1) for each in block.squares.values() for s in each if s.power]
    with np.errstate(all="ignore"):
        return not any(np.any(x > 0) for pair in heavy for x in Evaluator(pair)(values))

"""Chooses which Gaussian blocks are drawn whole, and which of their scales move without them."""

import functools
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_pgas.mcmc.core.roles import MOST_ENTRIES
from pymc_pgas.mcmc.core.starts import trial_point, trial_spread
from pymc_pgas.mcmc.gaussian.banded_path import BandedPath
from pymc_pgas.mcmc.gaussian.columns import Columns
from pymc_pgas.mcmc.gaussian.layout import Layout
from pymc_pgas.mcmc.gaussian.marginal import Scales
from pymc_pgas.structure.density.expressions import entries_of, ordered, without
from pymc_pgas.structure.density.numeric import Evaluator
from pymc_pgas.structure.density.squares import NotQuadraticError
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.gaussian.blocks import Block, BlockFinder
from pymc_pgas.structure.gaussian.factors import FactorBlock, find_factor_block
from pymc_pgas.structure.reading import Reading
from pymc_pgas.structure.reading.series import Series

#: A smaller variable does better in the joint move, where the path moves with it.
LEAST_ENTRIES = 10
#: The most multiplications in one factorisation, and in summing a product's precision whole.
MOST_WORK, MOST_SUMMED = 2e9, 5e7
#: From this many paths on, a block is drawn equation by equation.
MOST_PATHS = 33


def choose_factor_block(reading: Reading, others: Sequence[str]) -> FactorBlock | None:
    """The model's factors, if it has any."""
    if reading.auxiliary:
        return find_factor_block(reading, list(reading.auxiliary), least_equations=1)
    factor_block = find_factor_block(reading, others, least_equations=3)
    return factor_block if factor_block and can_draw(reading, factor_block.block) else None


def choose_banded(reading: Reading, name: str) -> BandedPath | None:
    """A guide does poorly on leaps, on rows that move together, or where a path scales one."""
    law = reading.paths[name]
    if all(series.has_gaussian_steps for series in reading.series if series.name == name):
        return None
    try:
        path = BandedPath(reading, name)
        heavy = {t.name for t, each in path.block.squares.items() if any(s.power for s in each)}
        tied = law.coupled or reading.drivers(name) or _rows_share_parameters(reading, name)
        wanted = name in heavy or law.order > 1 or tied
        return path if wanted and (not heavy or can_draw(reading, path.block)) else None
    except (NotQuadraticError, NotImplementedError) as error:
        if law.order > 1:
            raise UnsupportedModelError(
                f"The likelihood of {name!r}, a path of order {law.order}, cannot be "
                f"differentiated: {error}."
            ) from None
    return None


def _rows_share_parameters(reading: Reading, name: str) -> bool:
    """Whether the laws of a path's first two rows read any entry in common."""
    own = [series for series in reading.series if series.name == name][:2]
    rows = [reading.rows_reading(series.entries).values() for series in own]
    reads = [entries_of([t.expression for t in terms if t.name == name]) for terms in rows]
    return len(reads) > 1 and len(np.intersect1d(reads[0], reads[1])) > 0


def choose_blocks(
    reading: Reading,
    paths: Collection[str],
    others: Sequence[str],
    factor_block: FactorBlock | None,
    taken: Collection[str],
    stated: Collection[str],
) -> list[Block]:
    """The blocks round each of `others` that is large or `stated`, and round paths that meet."""
    finder, factors = BlockFinder(reading), factor_block.block.names if factor_block else []
    levels = reading.owners(entries_of([e for s in reading.series for e in s.law]))
    loadings = reading.owners(factor_block.block.factor_inputs()) if factor_block else []
    others = [name for name in others if name not in (*levels, *factors, *taken)]
    needed = [*loadings, *stated]
    needed += [n for p in reading.products.values() for n in reading.owners(p.entries)]
    seeds = [n for n in others if n in needed or len(reading.entries([n])) >= LEAST_ENTRIES]
    # One path alone has a guide, which is exact where the path is Gaussian.
    if len(reading.series) > 1:
        seeds += [name for name in paths if _shares_a_term(reading, finder, name)]
    fits = functools.partial(_fits, reading)
    blocks = finder.grown(seeds, [n for n in (*others, *paths) if n not in seeds], fits)
    blocks = [b for b in blocks if {*others, *paths}.issuperset(b.names) and fits(b)]
    drawn = {*taken, *factors, *(name for block in blocks for name in block.names)}
    return [b for b in blocks if _is_worthwhile(reading, b, drawn) and can_draw(reading, b)]


def _is_worthwhile(reading: Reading, block: Block, drawn: Collection[str]) -> bool:
    rows = [series.name for series in reading.series]
    if len(block.names) == 1 and rows.count(block.names[0]) == 1:
        return False
    # The data pin down a product, so two factors that move in turn can do worse than under NUTS.
    partners = set(reading.owners(block.factor_inputs())).difference(drawn, rows)
    return all(len(reading.entries([name])) <= MOST_ENTRIES for name in partners)


def by_columns(block: Block) -> bool:
    """Whether it is drawn in parts, and so is never integrated out."""
    return bool(block.products) and block.work() > MOST_SUMMED


def by_equations(reading: Reading, block: Block) -> list[np.ndarray]:
    """The entries of each equation, if a block has so many paths that it is drawn in those parts.

    The work grows with the cube of their number. One equation's paths are in the same squares, and
    are multiplied there by the same parameters.
    """
    paths = [each.entries for each in reading.series if each.name in block.names]
    if len(paths) < MOST_PATHS or block.products:
        return []
    members = sorted([*paths, *without(block.entries, np.concatenate(paths))[:, None]], key=min)
    gaps = reading.entries(reading.lagged_gaps)
    starts, places = [each[0] for each in members], [set[Any]() for _ in members]
    for term in (term for term in block.squares if term.name not in block.names):
        for k, square in enumerate(block.squares[term]):
            for slot in square.slots:
                place = term, k, without(entries_of([slot.factor]), gaps).tobytes()
                for member in np.unique(np.searchsorted(starts, slot.entries, "right") - 1):
                    places[member].add(place)
    groups: dict[frozenset, list[np.ndarray]] = {}
    for entries, own in zip(members, places, strict=True):
        groups.setdefault(frozenset(own), []).append(entries)
    return [np.concatenate(g) for g in groups.values()] if 1 < len(groups) < len(paths) else []


def _fits(reading: Reading, block: Block) -> bool:
    if parts := by_equations(reading, block):
        return max(map(len, parts)) ** 3 / reading.series[0].length ** 2 <= MOST_WORK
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

    A block pins a volatility down if it has an entry for most of the values that it scales. A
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
        own = entries_of([part for series in rows for part in series.law])
        plain = not (np.isin(own, rigid).any() or np.isin(reading.entries([name]), still).any())
        plain = plain and all(series.is_linear for series in rows)
        scaled = (t for t in block.squares if name in reading.owners(block.inputs([t])))
        squares = sum(term.rows * len(block.squares[term]) for term in scaled)
        pins = 2 * len(block.entries) >= max(squares, len(reading.entries([name])))
        moved += rows if plain and pins else []

    given = without(states, reading.entries({series.name for series in moved}))
    terms = [
        term
        for term in block.squares
        if term.name in block.names or not np.isin(block.inputs([term]), given).any()
    ]
    transitions = entries_of([part for series in moved for part in series.law])
    wanted = np.concatenate([block.inputs(terms), block.factor_inputs(), transitions])
    wanted = np.setdiff1d(np.intersect1d(wanted, free), still)
    names = [n for n in reading.owners(wanted) if len(reading.entries([n])) <= MOST_ENTRIES]
    return Scales(np.intersect1d(reading.entries(names), wanted), moved)


def choose_pooled(
    reading: Reading,
    free: np.ndarray,
    series: Sequence[Series],
    parents: Mapping[str, set[str]],
    coupled: Collection[str],
) -> tuple[np.ndarray, Scales]:
    """The `free` entries that tie some of these paths' dynamics together, and all that they set.

    Several paths' transitions may read one entry, or their parameters may have a common parent.
    The `coupled` ones move together in any case.
    """
    reads, paths, movable = {}, {each.name for each in reading.series}, set(free.tolist())
    for k, each in enumerate(series):
        names = reading.owners(direct := entries_of(each.law))
        above = reading.entries({n for name in names for n in parents.get(name, ())})
        if each.is_linear and paths.isdisjoint(names):
            reads[k] = movable.intersection(direct.tolist() + above.tolist())
    counts = Counter(entry for read in reads.values() for entry in read)
    shared = {entry for entry, count in counts.items() if count > 1}
    pooled = {series[k].name for k, read in reads.items() if read & shared}.union(coupled)
    tied = [k for k in reads if series[k].name in pooled]
    coordinates = ordered(shared.union(*(reads[k] for k in tied)))
    return ordered(shared), Scales(coordinates, [series[k] for k in tied])


def choose_coupled(reading: Reading, series: Sequence[Series], blocks: Sequence[Block]) -> set[str]:
    """Log-variances that meet in one term, as a slow and a fast one do, or in one block.

    A VAR's are such. To move one alone, its guide would have to be fitted anew in each draw.
    """
    finder, found = BlockFinder(reading), set[str]()
    rows = [each.name for each in series if each.is_linear]
    names = {name for name in set(rows) if len(rows) > 1 and not finder.block([name])}
    for term in (term for term in reading.terms if term.name not in reading.paths):
        met = names.intersection(reading.owners(entries_of([term.expression])))
        found |= met if len(met) > 1 else set()
    for block in blocks:
        met = names.intersection(reading.owners(block.inputs()))
        found |= met if sum(map(rows.count, met)) > 1 else set()
    return found


def can_draw(reading: Reading, block: Block) -> bool:
    """Whether each log1p is a Student-t's, and so a mixture of normals."""
    if trial_spread(reading) is None:
        return False
    values = trial_point(reading)
    heavy = [(s.power, s.weight * -1) for each in block.squares.values() for s in each if s.power]
    with np.errstate(all="ignore"):
        return not any(np.any(x > 0) for pair in heavy for x in Evaluator(pair)(values))

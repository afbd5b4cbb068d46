"""Finds the Gaussian blocks, the paths with banded precisions, and paths that share parameters."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_pgas.mcmc.core.combinators import Every
from pymc_pgas.mcmc.core.roles import MOST_ENTRIES, MOST_JOINT, Roles
from pymc_pgas.mcmc.core.rule import Draft, Rule
from pymc_pgas.mcmc.core.starts import trial_point
from pymc_pgas.mcmc.core.update import NOTHING, Update
from pymc_pgas.mcmc.core.warmup import thinned
from pymc_pgas.mcmc.gaussian.banded import BandedUpdate
from pymc_pgas.mcmc.gaussian.banded_path import BandedPath
from pymc_pgas.mcmc.gaussian.block import GaussianUpdate
from pymc_pgas.mcmc.gaussian.choice import (
    LEAST_ENTRIES,
    by_columns,
    by_equations,
    choose_banded,
    choose_blocks,
    choose_coupled,
    choose_pooled,
    choose_scales,
)
from pymc_pgas.mcmc.gaussian.columns import Columns
from pymc_pgas.mcmc.gaussian.equations import ColumnUpdate
from pymc_pgas.mcmc.gaussian.marginal import Marginal, Scales
from pymc_pgas.mcmc.gaussian.spreads import LocalSpreads, interweaving
from pymc_pgas.structure.density.expressions import entries_of
from pymc_pgas.structure.density.rows import rows_without
from pymc_pgas.structure.gaussian.blocks import NO_BLOCK, Block, BlockFinder
from pymc_pgas.structure.observations import find_observations

#: The draws between sweeps of a path that moves with a block integrated out.
_SWEEP_PERIOD = 8
#: The same for a banded path, whose sweep is a cheap move that its states need.
_BANDED_PERIOD = 3
#: The same for an equation's paths, which the other step draws exactly as it moves their scales.
_SPARE_PERIOD = 20


class GaussianRule(Rule):
    def __init__(self, roles: Roles, model: pm.Model) -> None:
        super().__init__(roles, model)
        reading = roles.reading
        found = (choose_banded(reading, name) for name in roles.chains)
        #: The paths that are no chain of single states, by their blocks.
        self.banded: dict[Block, BandedPath] = {path.block: path for path in found if path}
        roles.chains = [n for n in roles.chains if all(n != p.name for p in self.banded.values())]
        roles.blocks = choose_blocks(
            reading, roles.chains, roles.readable, roles.factor_block, roles.taken, _of_vars(model)
        )
        roles.take((name for block in roles.blocks for name in block.names), "Gaussian block")

        #: The blocks that are too large to draw whole: a matrix's layout, or each equation's paths.
        self.columns = {block: Columns(block) for block in filter(by_columns, roles.blocks)}
        self.equations = {b: parts for b in roles.blocks if (parts := by_equations(reading, b))}
        roles.chains = [n for n in roles.chains if all(n not in b.names for b in self.equations)]
        self._local = [update for block in roles.blocks for update in self._local_spreads(block)]

        free, whole = roles.free, [block for block in roles.blocks if block not in self.equations]
        #: For each block, or each of its equations, what moves with it integrated out.
        self.scales = {
            block: choose_scales(reading, block, free, roles.chains)
            for block in [*whole, *self.banded]
        }
        self._parts = dict(pair for block in self.equations for pair in self._split(block))
        self.scales |= self._parts
        for block, scales in self.scales.items():
            prior = block.inputs(term for term in block.squares if term.name in block.names)
            roles.want(np.union1d(scales.coordinates, np.intersect1d(prior, free)), MOST_ENTRIES)
        for path in self.banded.values():
            roles.want(np.intersect1d(path.inputs, free), MOST_JOINT)
        self._pooled = self._pool()

        for block, scales in self.scales.items():
            if block in self.columns:
                self.columns[block].verify(reading, trial_point(reading))
            else:
                self.marginal(block, scales)

    def _local_spreads(self, block: Block) -> Iterator[LocalSpreads]:
        """Those in its prior that are too many to move with it integrated out."""
        roles, reading = self.roles, self.roles.reading
        prior = block.inputs(term for term in block.squares if term.name in block.names)
        for name in reading.owners(np.intersect1d(prior, roles.free)):
            many = roles.size(name) > (LEAST_ENTRIES if block in self.columns else MOST_ENTRIES)
            if many and (update := LocalSpreads.of(reading, reading.entries([name]))):
                roles.take([name], "local scales")
                yield update

    def _split(self, block: Block) -> Iterator[tuple[Block, Scales]]:
        """Each equation, with the parameters that are in its prior alone."""
        finder = BlockFinder(self.roles.reading)
        parts = [part for part in map(finder.part, self.equations[block]) if part]
        inputs = [part.inputs(t for t in part.squares if t.name in part.names) for part in parts]
        counts = np.bincount(np.concatenate(inputs), minlength=self.roles.reading.length)
        for part, own in zip(parts, inputs, strict=True):
            yield part, Scales(np.intersect1d(own[counts[own] == 1], self.roles.free), [])

    def _pool(self) -> Scales:
        """The paths that share parameters or a term, and so all move at once."""
        roles, reading = self.roles, self.roles.reading
        moved = {name for block, scales in self.scales.items() for name in _moved(block, scales)}
        series = [series for series in roles.series if not (series.name in moved or series.regimes)]
        small = [name for name in reading.owners(roles.free) if roles.size(name) <= MOST_ENTRIES]
        coupled = set() if roles.factor_block else choose_coupled(reading, series, roles.blocks)
        roles.shared, scales = choose_pooled(
            reading, reading.entries(small), series, roles.hyperparameters, coupled
        )
        roles.pooled = {each.name for each in scales.series}
        roles.want(scales.coordinates)
        return scales

    def for_parameters(self, draft: Draft) -> Iterator[Update]:
        for block, (coordinates, series) in self.scales.items():
            if not set(block.names) <= {*draft.task.names, *self.roles.paths}:
                continue
            if block in self.columns:
                yield ColumnUpdate(self.columns[block], owns=block.entries)
                continue
            scales = Scales(
                np.intersect1d(coordinates, draft.entries), series if draft.guided else []
            )
            if draft.guided and block not in self._parts:
                period = _BANDED_PERIOD if block in self.banded else _SWEEP_PERIOD
                draft.sweep_periods |= dict.fromkeys(_moved(block, scales), period)
            if draft.guided and block in self.banded:
                # The sites fit less well as the parameters move, so those can be slow.
                draft.watch(
                    np.intersect1d(draft.entries, [*coordinates, *self.banded[block].inputs])
                )
            yield self.update(block, scales, self._settled_by(block, scales))

        yield from self._round_large_blocks(draft)
        yield from (replace(each) for each in self._local if len(draft.unclaimed(each.owns)))

        shared = np.intersect1d(self._pooled.coordinates, draft.entries)
        if draft.guided and self._pooled.series and len(shared):
            # A hierarchy is a funnel, in which trajectories alone are slow.
            if np.isin(shared, entries_of([x for s in self._pooled.series for x in s.law])).all():
                draft.sweep_periods |= dict.fromkeys(self.roles.pooled, _SWEEP_PERIOD)
                draft.carried = shared
            yield self.update(NO_BLOCK, Scales(shared, self._pooled.series))

    def _round_large_blocks(self, draft: Draft) -> Iterator[Update]:
        roles, reading = self.roles, self.roles.reading
        for block in roles.blocks:
            if not set(block.names) <= {*draft.task.names, *roles.paths}:
                continue
            in_parts = block in self.columns or block in self.equations
            if in_parts or (block.products and draft.guided):
                # Coefficients that can fit some days nearly exactly hold the volatilities back.
                others = np.union1d(draft.entries, reading.entries(roles.chains))
                draft.watch(thinned(np.setdiff1d(others, block.entries), 4000))
            if in_parts:
                free = draft.unclaimed(roles.free)
                yield from interweaving(reading, block, free, trial_point(reading))

    def for_paths(self, draft: Draft) -> Iterator[Update]:
        for block, path in self.banded.items():
            if path.name in draft.task.names:
                yield self.update(block, Scales(NOTHING, []), block.entries)
        for block in self._parts:
            if not set(block.names).isdisjoint(draft.task.names):
                update = self.update(block, Scales(NOTHING, []), draft.unclaimed(block.entries))
                yield Every([update], _SPARE_PERIOD if self.roles.parameters else 1)

    def update(self, block: Block, scales: Scales, owns: np.ndarray = NOTHING) -> GaussianUpdate:
        """That of a block, or of a banded path, which moves these scales too."""
        if block in self.banded:
            return BandedUpdate(self.marginal(block, scales), self.banded[block], owns=owns)
        return GaussianUpdate(self.marginal(block, scales), owns=owns)

    def marginal(self, block: Block, scales: Scales) -> Marginal:
        """The density of some scales given everything else, with a block integrated out."""

        def make() -> Marginal:
            reading, values = self.roles.reading, trial_point(self.roles.reading)
            if path := self.banded.get(block):
                path.verify(reading, marginal := path.marginal(scales), values)
            else:
                terms = reading.terms
                if block in self._parts:
                    rest = (rows_without(term, block.entries) for term in terms)
                    terms = [*block.squares, *filter(None, rest)]
                marginal = Marginal(terms, reading.length, block, scales)
                marginal.verify(reading, values)
            return marginal

        return self.roles.once((block, scales.entries.tobytes()), make)

    def _settled_by(self, block: Block, scales: Scales) -> np.ndarray:
        """The entries that need no other move. One tied to a path that is held still does."""
        # Beside the draws of whole equations, a volatility's own moves cost next to nothing.
        enough = set(block.names) if self.equations else _moved(block, scales)
        still = [s for s in self.roles.spaces if s.series.name not in enough]
        tied = [entries for space in still for entries in (space.inputs, space.joint)]
        moved = np.append(block.entries, scales.coordinates)
        return np.setdiff1d(moved, np.concatenate([NOTHING, *tied]))


def _of_vars(model: pm.Model) -> list[str]:
    """The coefficients of stated VARs. However few they are, several paths would share them."""
    stated = (each.equations for each in find_observations(model) if each.equations)
    parts = [part for each in stated for part in (each.coefficients, each.intercept, each.impact)]
    return [var.name for var in ancestors(parts, model.free_RVs) if var in model.free_RVs]


def _moved(block: Block, scales: Scales) -> set[str]:
    """The variables of a block, and the paths among its scales."""
    return {*block.names, *(series.name for series in scales.series)}

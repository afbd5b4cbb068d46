"""Finds a model's factors, and lists the moves that are made round them."""

import contextlib
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import pymc as pm

from pymc_pgas.mcmc.core.combinators import Collapsed, Every
from pymc_pgas.mcmc.core.roles import MOST_ENTRIES, Roles, StateSpace
from pymc_pgas.mcmc.core.rule import Draft, Rule
from pymc_pgas.mcmc.core.starts import trial_point
from pymc_pgas.mcmc.core.update import NOTHING, Update
from pymc_pgas.mcmc.core.warmup import thinned
from pymc_pgas.mcmc.factor.factors import Factors
from pymc_pgas.mcmc.factor.heywood import HeywoodUpdate
from pymc_pgas.mcmc.factor.in_turn import PERIOD, InTurn, without_factors
from pymc_pgas.mcmc.factor.interweaving import Interweaving
from pymc_pgas.mcmc.factor.label_swaps import LabelSwaps, find_pairs
from pymc_pgas.mcmc.factor.loadings import Loadings
from pymc_pgas.mcmc.factor.rotation import Rotation
from pymc_pgas.mcmc.factor.trajectories import Trajectories
from pymc_pgas.mcmc.factor.translation import Translation, find_regression
from pymc_pgas.mcmc.factor.weak_factors import WeakFactorUpdate
from pymc_pgas.mcmc.gaussian.choice import choose_factor_block
from pymc_pgas.mcmc.gaussian.marginal import Marginal, Scales
from pymc_pgas.mcmc.volatility.joint import JointUpdate
from pymc_pgas.mcmc.volatility.level import level_updates
from pymc_pgas.mcmc.volatility.rule import sweep_of
from pymc_pgas.structure.density.expressions import among, entries_of, without
from pymc_pgas.structure.gaussian.blocks import NO_BLOCK
from pymc_pgas.structure.gaussian.factors import FactorBlock, VarianceLink

_SWAP_EVERY = 8
#: Trajectories are shorter than elsewhere, since the loadings must follow before they can go on.
_TURN = 1.0


class FactorRule(Rule):
    """The draw of the loadings given the factors is that of any Gaussian block, and is not here."""

    def __init__(self, roles: Roles, model: pm.Model) -> None:
        super().__init__(roles, model)
        names = [name for name in roles.readable if name in roles.static]
        roles.factor_block = found = choose_factor_block(roles.reading, names)
        if found:
            roles.take(found.block.names, "factors")
            roles.want(found.block.inputs(), MOST_ENTRIES)

    def for_paths(self, draft: Draft) -> Iterator[Update]:
        if self.roles.factor_block:
            wanted = [space for space in draft.spaces if space.series.name in draft.task.names]
            sweeps = {k: sweep_of(space, draft) for k, space in self._take(draft, wanted).items()}
            factors = self._factors(NOTHING)
            yield Collapsed([InTurn(factors, sweeps)], factors)

    def for_parameters(self, draft: Draft) -> Iterator[Update]:
        if not self.roles.factor_block:
            return
        factors = self._factors(draft.entries)
        wanted = [s for s in draft.spaces if len(draft.unclaimed(s.program.coordinates))]
        spaces = self._take(draft, wanted)
        marginal = self.marginal(draft.entries) if draft.guided and self.links else None
        together = marginal.scales.coordinates if marginal else NOTHING
        carried = {
            k for k, s in spaces.items() if k in self.links and np.isin(s.joint, together).all()
        }
        joints = {
            k: JointUpdate(space, restarts=k not in carried, owns=draft.unclaimed(space.joint))
            for k, space in spaces.items()
        }

        collapsed: list[Update] = [InTurn(factors, joints, carried)]
        if marginal:
            collapsed.append(Trajectories(marginal, factors, turn=_TURN))
            draft.sweep_periods |= {link.series.name: PERIOD for link in self.links.values()}
            find = partial(find_pairs, self.roles.reading, self._block, self.links)
            if pairs := self.roles.once(find_pairs, find):
                collapsed.append(Every([LabelSwaps(factors, pairs)], _SWAP_EVERY))
        loadings = factors.loadings if factors.loadings and factors.loadings.free.any() else None
        if loadings:
            collapsed.append(HeywoodUpdate(factors, loadings))
        yield Collapsed(collapsed, factors)

        if loadings:
            yield from (WeakFactorUpdate(factors, column) for column in loadings.columns)
            yield Rotation(factors, loadings)
            yield from map(Interweaving, loadings.scalings)
        yield from self._translations(factors, draft.entries)
        yield from level_updates(self.roles, list(joints.values()))
        if draft.guided:
            # The loadings and the paths hold each other back, more so beside a pegged asset.
            draft.watch(thinned(np.setdiff1d(draft.entries, factors.draws), 4000))

    def _translations(self, factors: Factors, owned: np.ndarray) -> Iterator[Update]:
        if loadings := factors.loadings:
            reading = self.roles.reading
            find = partial(find_regression, reading, self._block, loadings, owned)
            if found := self.roles.once((Translation, owned.tobytes()), find):
                yield Translation(factors, loadings, found)

    @property
    def _block(self) -> FactorBlock:
        assert self.roles.factor_block
        return self.roles.factor_block

    def _take(self, draft: Draft, wanted: list[StateSpace]) -> dict[int, StateSpace]:
        """By equation, the paths that can move without the factors. No later rule gets them."""
        found = {}
        for space in wanted if draft.guided else ():
            number = self._block.equation_of(space.series.entries)
            if number is not None and number not in found:
                make = partial(without_factors, self.roles, self._block, number, space)
                found[number] = self.roles.once(space, make)
                draft.spaces.remove(space)
        return found

    def _factors(self, owned: np.ndarray) -> Factors:
        def find_loadings() -> Loadings | None:
            with contextlib.suppress(NotImplementedError):
                return Loadings(reading, self._block, owned, trial_point(reading))
            return None

        reading = self.roles.reading
        loadings = self.roles.once((Loadings, owned.tobytes()), find_loadings)
        return Factors(self._block, self.links, loadings, owns=self._block.places.ravel())

    @cached_property
    def links(self) -> dict[int, VarianceLink]:
        """The equations whose paths can all move at once with the factors integrated out."""
        reading, links = self.roles.reading, dict[int, VarianceLink]()
        values = trial_point(reading)
        rigid = np.append(reading.entries({s.name for s in reading.series}), self._block.places)
        for name in self.roles.chains:
            rows = [series for series in reading.series if series.name == name]
            own = entries_of([part for series in rows for part in series.law])
            if all(series.is_linear for series in rows) and not np.isin(own, rigid).any():
                found = [each for series in rows if (each := self._block.link(series, values))]
                links.update(found if len(found) == len(rows) else [])
        return links

    def marginal(self, owned: np.ndarray) -> Marginal:
        """The density of the paths in `links` and of their parameters, less the equations."""
        reading, block = self.roles.reading, self._block.block
        series = [link.series for link in self.links.values()]
        own = entries_of([part for each in series for part in each.law])
        scales = Scales(without(among(own, owned), block.inputs()), series)

        def make() -> Marginal:
            terms = [term for term in reading.terms if term not in block.squares]
            marginal = Marginal(terms, reading.length, NO_BLOCK, scales)
            marginal.verify(reading, trial_point(reading), left_out=list(block.squares))
            return marginal

        return self.roles.once((Trajectories, scales.coordinates.tobytes()), make)

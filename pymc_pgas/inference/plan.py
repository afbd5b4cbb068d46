"""The plan: which updates each step makes on a model, and in what order."""

import contextlib
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pymc as pm

from pymc_pgas.inference.gaussian.choice import trial_point
from pymc_pgas.inference.gaussian.loadings import Loadings
from pymc_pgas.inference.gaussian.marginal import Scales
from pymc_pgas.inference.gaussian.twins import find_twins
from pymc_pgas.inference.opening import Opening
from pymc_pgas.inference.roles import Roles, StateSpace
from pymc_pgas.inference.schedule import Schedule
from pymc_pgas.inference.updates.banded import BandedUpdate
from pymc_pgas.inference.updates.base import Statistic, Update
from pymc_pgas.inference.updates.centred import CentredUpdate
from pymc_pgas.inference.updates.columns import ColumnUpdate
from pymc_pgas.inference.updates.covariance import CovarianceUpdate
from pymc_pgas.inference.updates.gaussian import GaussianUpdate
from pymc_pgas.inference.updates.panel import PERIOD, PanelUpdate
from pymc_pgas.inference.updates.parameters import ConditionalUpdate, LevelUpdate
from pymc_pgas.inference.updates.path import PathUpdate
from pymc_pgas.inference.updates.repeats import RepeatsUpdate
from pymc_pgas.inference.updates.rounds import RoundsUpdate
from pymc_pgas.inference.updates.spread import spread_updates
from pymc_pgas.inference.updates.whitened import WhitenedUpdate
from pymc_pgas.kernels.simd.vector import WIDTH
from pymc_pgas.structure.density.expressions import union
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.gaussian.blocks import NO_BLOCK, Block
from pymc_pgas.structure.reading import reading_for

__all__ = ["Plan", "StateSpace", "plan_for"]

Move = TypeVar("Move", PathUpdate, WhitenedUpdate)


def _mean(rates: list[float]) -> float:
    return sum(rates) / (len(rates) or 1)


def _first(scales: list[float]) -> float:
    return scales[0] if scales else np.nan


def _share(counts: list[tuple[int, int]]) -> float:
    moved = states = 0
    for part, whole in counts:
        moved, states = moved + part, states + whole
    return moved / (states or 1)


_OF_PARAMETERS = {
    "accept_rate": Statistic(float, _mean),
    "proposal_scale": Statistic(float, _first),
}
_OF_PATHS = {"update_rate": Statistic(float, _share), "resamplings": Statistic(int, sum)}


class Plan(Roles):
    """The variables' roles, and the updates that follow from them. Each call makes new updates."""

    def sweep_period(self, method: str) -> int:
        """Where the joint step moves every state, a sweep only frees one that sticks."""
        in_panel = {growth.series.name for growth in self.growths.values()}
        if method != "guided" or not in_panel.union(self.carried).issuperset(self.paths):
            return 1
        return PERIOD if in_panel else 3

    def path_schedule(self, names: list[str], method: str, particles: int) -> Schedule:
        spaces = [space for space in self.spaces if space.series.name in names]
        updates = self._round_the_panel(
            spaces,
            lambda space: PathUpdate(
                space, particles, method == "guided" or not space.series.is_linear
            ),
            method,
            np.zeros(0, int),
        )[1]
        still = Scales(np.zeros(0, int), [])
        updates += [self.gaussian(b, still) for b, p in self.banded.items() if p.name in names]
        return Schedule(updates, _OF_PATHS)

    def parameter_schedule(self, model: pm.Model, names: list[str], method: str) -> Schedule:
        large = [name for name in self.covariances if name in names]
        owned = mine = self.reading.entries(name for name in names if name not in large)
        gaussians = self._gaussians(names, owned, method == "guided")
        for gaussian in gaussians:
            owned = np.setdiff1d(owned, self._settled_by(gaussian))
        wide = [each for each in self.columns.values() if set(each.names) <= set(names)]
        owned = np.setdiff1d(owned, self.reading.entries(n for each in wide for n in each.names))
        owned = np.setdiff1d(owned, self.panel.places if self.panel else [])
        draws = [*map(ColumnUpdate, wide), *gaussians]

        left = set(owned.tolist())
        spaces = [s for s in self.spaces if not left.isdisjoint(s.program.coordinates.tolist())]
        in_parts = any(s.program.last_given >= 0 or len(s.wide) for s in spaces)
        joints, moves = self._round_the_panel(
            spaces,
            lambda space: WhitenedUpdate(space, owned, in_parts),
            method,
            mine,
        )
        panel, searches = moves[: bool(self.panel)], moves[bool(self.panel) :]
        if method == "guided":
            updates = moves + self._guided(joints, owned, in_parts) + self._pooled(owned)
            updates += spread_updates(self, searches, owned)
            updates += self._rounds(joints, mine)
        else:
            updates = panel + self._given_paths(
                spaces if method == "paper" else [], owned, in_parts
            )
        updates += draws
        self.verify_conditionals(program for update in updates for program in update.programs)
        if (sweeps := max((each.sweeps for each in wide), default=1)) > 1:
            paths = self.path_schedule(self.paths, method, WIDTH).updates
            updates += [*paths, *updates] * (sweeps - 1)
        if self.panel and method == "guided":
            updates.append(RepeatsUpdate(updates.copy(), np.setdiff1d(mine, self.panel.places)))
        # It comes last, since it leaves the opaque tensors in the flat point out of date.
        if large:
            updates.append(CovarianceUpdate(model, self, large))
        opening = Opening(model, self, names, searches, [*panel, *draws])
        return Schedule(updates, _OF_PARAMETERS, opening)

    def _round_the_panel(
        self,
        spaces: list[StateSpace],
        make: Callable[[StateSpace], Move],
        method: str,
        owned: np.ndarray,
    ) -> tuple[list[Move], list[Any]]:
        """An update for each path; and the same in order, with some inside the panel's update.

        That comes first, since the others may read the factors.
        """
        found = [self.without_factors(space) if method == "guided" else None for space in spaces]
        moves = [
            make(each[1] if each else space) for space, each in zip(spaces, found, strict=True)
        ]
        inner = [(each[0], move) for move, each in zip(moves, found, strict=True) if each]
        outer: list[Any] = [move for move, each in zip(moves, found, strict=True) if not each]
        if not self.panel:
            return moves, outer
        # The loadings' moves shift the factors' paths, whether or not this step moves those.
        programs = [space.program for space in self.spaces]
        marginal = self.panel_marginal(owned) if method == "guided" and len(owned) else None
        together = GaussianUpdate(marginal, programs, journeys=1) if marginal else None
        twins = find_twins(self.reading, self.panel, self.growths) if together else []
        panel = PanelUpdate(
            self.panel, self.growths, inner, programs, self._loadings(owned), together, twins
        )
        return moves, [panel, *outer]

    def _loadings(self, owned: np.ndarray) -> Loadings | None:
        with contextlib.suppress(NotImplementedError):
            if self.panel:
                return Loadings(self.reading, self.panel, owned, trial_point(self.reading))
        return None

    def _rounds(self, joints: list[WhitenedUpdate], owned: np.ndarray) -> list[Update]:
        """With one path, and nothing else to move, only its own two moves can be slow."""
        if self.panel or not len(self.series) == len(joints) == 1:
            return []
        space = joints[0].space
        alone = np.isin(owned, space.joint).all()
        return [RoundsUpdate(joints[0])] if alone and space.program.varies else []

    def _pooled(self, owned: np.ndarray) -> list[Update]:
        """The paths and their parameters all move together, as round a Gaussian block."""
        if not self.pooled or not np.isin(self.pooled.coordinates, owned).any():
            return []
        scales = Scales(np.intersect1d(self.pooled.coordinates, owned), self.pooled.series)
        return [self.gaussian(NO_BLOCK, scales)]

    def gaussian(self, block: Block, scales: Scales) -> GaussianUpdate:
        """The update of a block, or of a banded path, that moves these scales too."""
        moved = {*block.names, *(series.name for series in scales.series)}
        paths = [space.program for space in self.spaces if space.series.name in moved]
        if block in self.banded:
            return BandedUpdate(self.marginal(block, scales), paths, self.banded[block])
        return GaussianUpdate(self.marginal(block, scales), paths)

    def _gaussians(self, names: list[str], owned: np.ndarray, guided: bool) -> list[GaussianUpdate]:
        """An update for each block that lies within these variables and the paths."""
        updates = []
        for block, (coordinates, series) in self.scales.items():
            if block not in self.columns and set(block.names) <= {*names, *self.paths}:
                scales = Scales(np.intersect1d(coordinates, owned), series if guided else [])
                updates.append(self.gaussian(block, scales))
        return updates

    def _settled_by(self, gaussian: GaussianUpdate) -> np.ndarray:
        """The entries that need no other move. One tied to a path that is held still does."""
        marginal = gaussian.marginal
        moved = np.append(marginal.layout.entries, marginal.scales.coordinates)
        still = [space for space in self.spaces if space.program not in gaussian.paths]
        tied = [each for space in still for each in (space.inputs, space.joint)]
        return np.setdiff1d(moved, np.concatenate([moved[:0], *tied]))

    def _guided(
        self, joints: list[WhitenedUpdate], owned: np.ndarray, in_parts: bool
    ) -> list[Update]:
        """The parameters that do not move with a path move singly."""
        left = np.setdiff1d(owned, union([joint.space.joint for joint in joints]))
        updates: list[Update] = []
        for block in self._singles(left):
            program = self.conditional(block)
            updates.append(
                ConditionalUpdate(program, WIDTH - 1, in_parts, reports=not (joints or updates))
            )
        levels = {k: joint for joint in joints for k in joint.space.level if k in owned}
        for k, joint in levels.items():
            updates.append(LevelUpdate(self.conditional(np.array([k])), 1, in_parts, joint=joint))
        return [*updates, CentredUpdate(self, joints, in_parts)]

    def _given_paths(
        self, spaces: list[StateSpace], left: np.ndarray, in_parts: bool
    ) -> list[Update]:
        """The φ and σ of each of these paths move together, and the rest singly."""
        blocks = []
        for space in spaces:
            if len(block := np.intersect1d(space.persistence, left)):
                blocks.append(block)
                left = np.setdiff1d(left, block)
        return [
            ConditionalUpdate(self.conditional(block), 1, in_parts, reports=index == 0)
            for index, block in enumerate([*blocks, *self._singles(left)])
        ]

    def _singles(self, entries: np.ndarray) -> list[np.ndarray]:
        """A block for each entry. A group comes before its own mean and scale."""
        depths = {name: len(above) for name, above in self.hyperparameters.items()}
        return sorted(entries[:, None], key=lambda k: -depths[self.reading.owners(k)[0]])


_PLANS: weakref.WeakKeyDictionary[pm.Model, Plan] = weakref.WeakKeyDictionary()


def plan_for(model: pm.Model) -> Plan:
    """The model's plan, made anew only if the model or its data has changed."""
    if model not in _PLANS or _PLANS[model].reading is not reading_for(model):
        try:
            _PLANS[model] = Plan(model)
        except NotImplementedError as error:
            raise UnsupportedModelError(f"The model's density cannot be read: {error}") from error
    return _PLANS[model]

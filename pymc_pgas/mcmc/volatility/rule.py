"""Gives each path its parameters, and the two halves of particle Gibbs."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pymc as pm

from pymc_pgas.mcmc.core.combinators import Every
from pymc_pgas.mcmc.core.roles import Roles, StateSpace
from pymc_pgas.mcmc.core.rule import Draft, Rule
from pymc_pgas.mcmc.core.update import Update
from pymc_pgas.mcmc.core.warmup import thinned
from pymc_pgas.mcmc.metropolis.conditional import ConditionalUpdate
from pymc_pgas.mcmc.volatility.cpfas import PathUpdate
from pymc_pgas.mcmc.volatility.hierarchy import spread_updates
from pymc_pgas.mcmc.volatility.initialisation import Initialised
from pymc_pgas.mcmc.volatility.joint import JointUpdate
from pymc_pgas.mcmc.volatility.level import level_updates
from pymc_pgas.mcmc.volatility.spaces import SpaceFinder
from pymc_pgas.mcmc.volatility.stretch import stretch_updates


class VolatilityRule(Rule):
    def __init__(self, roles: Roles, model: pm.Model) -> None:
        super().__init__(roles, model)
        finder = SpaceFinder(roles)
        for series in roles.series:
            if series.name in roles.chains:
                roles.add_space(finder.space(series))

    def for_paths(self, draft: Draft) -> Iterator[Update]:
        for space in draft.spaces:
            if space.series.name in draft.task.names:
                yield sweep_of(space, draft)

    def for_parameters(self, draft: Draft) -> Iterator[Update]:
        spaces = [s for s in draft.spaces if len(draft.unclaimed(s.program.coordinates))]
        joints = [self._joint(space, draft) for space in spaces]
        if draft.guided:
            own = Initialised(joints, self.roles, joints)
            period = min((_period(each, draft) for each in joints), default=1)
            yield own if period == 1 else Every([own], period)
            yield from level_updates(self.roles, joints)
            yield from stretch_updates(self.roles, joints)
            yield from spread_updates(self.roles, joints, draft.entries)
            return
        # The paper moves (φ, σ) together given the path. Its other parameters move singly.
        yield Initialised([], self.roles, joints)
        for space in spaces if draft.task.method == "paper" else ():
            if len(pair := draft.unclaimed(space.persistence)):
                yield ConditionalUpdate(self.roles.conditional(pair), owns=pair)

    def _joint(self, space: StateSpace, draft: Draft) -> JointUpdate:
        owns, program = draft.unclaimed(space.joint), space.program
        # Where this is all that moves, and is slow, it can only be for the likelihood's shape.
        alone = len(self.roles.series) == 1 and len(owns) == len(draft.entries) and program.varies
        if alone and draft.guided:
            draft.watch(np.append(owns, thinned(space.series.entries, 1000)))
        return JointUpdate(
            space,
            restarts=program.last_given >= 0 or len(space.wide) > 0,
            given_path=partial(self.roles.conditional, np.sort(owns)) if len(owns) else None,
            summable=alone,
            owns=owns,
        )


def _period(joint: JointUpdate, draft: Draft) -> int:
    """If an earlier update moves all that it does, it is made only as often as the path's sweep."""
    carried = np.isin(joint.space.program.coordinates, draft.carried).all()
    return draft.sweep_periods.get(joint.space.series.name, 1) if carried else 1


def sweep_of(space: StateSpace, draft: Draft) -> PathUpdate:
    """The bootstrap filter needs a law to propose from, so any other than an AR(1) is guided."""
    guided = draft.guided or not space.series.is_linear
    return PathUpdate(space, draft.task.particles, guided, owns=space.series.entries)

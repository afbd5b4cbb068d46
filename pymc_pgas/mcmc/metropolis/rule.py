"""Each parameter that no other rule has claimed moves by itself, given everything else."""

from collections.abc import Iterator

import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_pgas.mcmc.core.roles import MOST_JOINT, Roles
from pymc_pgas.mcmc.core.rule import Draft, Rule
from pymc_pgas.mcmc.core.update import Update
from pymc_pgas.mcmc.metropolis.conditional import ConditionalUpdate
from pymc_pgas.numerics.vector import WIDTH


class MetropolisRule(Rule):
    def __init__(self, roles: Roles, model: pm.Model) -> None:
        """Hyperparameters, and the parameters of missing data alone, are not worth a NUTS step."""
        super().__init__(roles, model)
        children, movable = roles.missing + roles.parameters, roles.movable
        for child in children:
            most = MOST_JOINT if child in roles.missing else 2
            for parent in ancestors(model[child].owner.inputs, blockers=model.basic_RVs):
                new = parent in model.free_RVs and parent.name not in children
                if new and parent.name in movable and roles.size(parent.name) <= most:
                    children.append(parent.name)
                    roles.want(roles.reading.entries([parent.name]))

    def for_parameters(self, draft: Draft) -> Iterator[Update]:
        roles, tries = self.roles, WIDTH - 1 if draft.guided else 1
        names = [n for n in roles.reading.owners(draft.unclaimed()) if n in roles.readable]
        # A group comes before its own mean and scale.
        for name in sorted(names, key=lambda name: -len(roles.hyperparameters[name])):
            for entry in draft.unclaimed(roles.reading.entries([name]))[:, None]:
                yield ConditionalUpdate(roles.conditional(entry), tries, owns=entry)

"""The planner: it runs each family's rule on a model, and makes one schedule of their updates."""

import weakref
from collections.abc import Callable, Iterator

import pymc as pm

from pymc_pgas.mcmc.checks import Dependencies
from pymc_pgas.mcmc.core.combinators import Collapsed, Cycle, Every, Repeat
from pymc_pgas.mcmc.core.roles import Roles
from pymc_pgas.mcmc.core.rule import Draft, Rule, Task
from pymc_pgas.mcmc.core.update import Update
from pymc_pgas.mcmc.covariance import CovarianceRule
from pymc_pgas.mcmc.factor.rule import FactorRule
from pymc_pgas.mcmc.gaps import Gaps
from pymc_pgas.mcmc.gaussian.impact import ImpactRule
from pymc_pgas.mcmc.gaussian.lagged_gaps import LaggedGapsRule
from pymc_pgas.mcmc.gaussian.rule import GaussianRule
from pymc_pgas.mcmc.metropolis.rule import MetropolisRule
from pymc_pgas.mcmc.reflection import ReflectionRule
from pymc_pgas.mcmc.regimes.rule import RegimeRule
from pymc_pgas.mcmc.schedule import Schedule
from pymc_pgas.mcmc.volatility.rule import VolatilityRule
from pymc_pgas.numerics.jit import load_kernels
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.reading import reading_for

#: In this order they claim entries, and their updates start and move.
RULES: list[type[Rule]] = [
    FactorRule,
    LaggedGapsRule,
    ImpactRule,
    GaussianRule,
    VolatilityRule,
    RegimeRule,
    CovarianceRule,
    MetropolisRule,
    ReflectionRule,
]


class Plan(Roles):
    """The variables' roles, once every rule has looked at the model."""

    def __init__(self, model: pm.Model) -> None:
        super().__init__(model)
        load_kernels()
        self._rules = [rule(self, model) for rule in RULES]
        #: The smoother and the marginal likelihood use these rules' densities too.
        self.gaussian = next(rule for rule in self._rules if isinstance(rule, GaussianRule))
        self.regimes = next(rule for rule in self._rules if isinstance(rule, RegimeRule))
        self._dependencies = Dependencies(self.reading)
        self.verify()

    def schedule(
        self, model: pm.Model, parameters: Task | None = None, paths: Task | None = None
    ) -> Schedule:
        """New updates for `JointMetropolis`, for `CPFAS`, or for both as partners."""
        first, second = (Draft(model, self, task or Task(())) for task in (parameters, paths))
        moves = self._updates(first, lambda rule: rule.for_parameters(first)) if parameters else []
        sweeps = self._updates(second, lambda rule: rule.for_paths(second)) if paths else []
        periods = [first.sweep_periods.get(n, 1) for n in second.task.names if n in self.paths]
        later = [Every(sweeps, 1 if 1 in periods else max(periods, default=1))] if paths else []
        halves: list[list[Update]] = [moves, [*later]]
        if len(first.watched):
            halves[bool(paths)].append(Repeat([*moves, *later], first.watched))

        cycles = [self._round_the_gaps(model, updates) for updates in halves]
        for cycle, draft in zip(cycles, (first, second), strict=True):
            draft.claim(cycle)
            self._dependencies.check(cycle, draft)
        self.verify()
        return Schedule(
            model,
            self,
            cycles[0] if parameters else None,
            cycles[1] if paths else None,
            first.task.names,
            any(map(self._dependencies.reads_cached, cycles)),
        )

    def _updates(self, draft: Draft, offer: Callable[[Rule], Iterator[Update]]) -> list[Update]:
        updates = []
        for rule in self._rules:
            for update in offer(rule):
                draft.claim(update)
                updates.append(update)
        return updates

    def _round_the_gaps(self, model: pm.Model, updates: list[Update]) -> Cycle:
        if not self.missing:
            return Cycle(updates)
        return Collapsed(updates, Gaps(model, self, owns=self.reading.entries(self.missing)))


_PLANS: weakref.WeakKeyDictionary[pm.Model, Plan] = weakref.WeakKeyDictionary()


def plan_for(model: pm.Model) -> Plan:
    """The model's plan, made anew only if the model or its data has changed."""
    if model not in _PLANS or _PLANS[model].reading is not reading_for(model):
        try:
            _PLANS[model] = Plan(model)
        except NotImplementedError as error:
            raise UnsupportedModelError(f"The model's density cannot be read: {error}") from error
    return _PLANS[model]

"""What the two step methods share: their place in a chain's life, and the flat point."""

import weakref
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from pytensor.graph.traversal import ancestors
from rich.progress import TextColumn
from rich.table import Column

from pymc_pgas.mcmc.core.rule import Task
from pymc_pgas.mcmc.core.update import Chain, Statistic
from pymc_pgas.mcmc.plan import Plan, plan_for
from pymc_pgas.mcmc.schedule import Schedule
from pymc_pgas.numerics.jit import load_kernels
from pymc_pgas.sampling.assignment import (
    automatic_plan,
    check_model,
    check_roles,
    drop_nuts_options,
)
from pymc_pgas.sampling.caller import SampleCall, current_call
from pymc_pgas.sampling.memory import check_trace
from pymc_pgas.sampling.notices import give_notices
from pymc_pgas.sampling.records import PathRecord
from pymc_pgas.structure.centring.reparameterisation import centred, for_sampling
from pymc_pgas.structure.density.imputation import Point
from pymc_pgas.structure.reading import reading_for
from pymc_pgas.structure.reading.signature import signature
from pymc_pgas.structure.time.record import RECORD, packed_record

METHODS = ("guided", "paper", "individual")


def check_method(method: str) -> None:
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, and not {method!r}.")


@dataclass_state
class State(StepMethodState):
    """Guides and proposals are not part of it: each chain fits its own from the start."""

    tune: bool


class ParticleGibbsStep(BlockedStep):
    """It runs one half of a schedule. Its partner, if it has one, runs the other."""

    _state_class = State
    _half: str  # "parameters" or "paths", as a schedule has them
    _shown: tuple[str, str]  # the statistic in the progress bar, and its heading
    _statistics: ClassVar[Mapping[str, Statistic]]  # those that it has whatever its updates are
    task: Task  # its names are those of the centred model
    adapt = True

    def __init__(self, model: pm.Model | None, method: str, rng: Any) -> None:
        check_method(method)
        self.model, self.method = pm.modelcontext(model), method
        self._read_model()
        self.schedule: Schedule | None = None
        self._team: Sequence[ParticleGibbsStep] = [self]
        #: The run's lengths, where they are known; and whether the user gave `initvals`.
        self._tune: int | None = None
        self._draws: int | None = None
        self._initialised = False
        self.set_rng(get_random_generator(rng))

    @staticmethod
    @abstractmethod
    def _claims(plan: Plan) -> list[str]:
        """The variables that a bare `pm.sample()` should give to the step."""

    # What PyMC asks of the class

    @classmethod
    def competence(cls, var: Any, has_grad: bool = False) -> Competence:
        found = automatic_plan(var, ParticleGibbsStep)
        ours = found is not None and var.name in found[0].declared_names(cls._claims(found[1]))
        return Competence.IDEAL if ours else Competence.INCOMPATIBLE

    @classmethod
    def _progressbar_config(cls, n_chains: int = 1) -> tuple[list[Any], dict[str, Any]]:
        name, heading = cls._shown
        column = TextColumn(f"{{task.fields[{name}]:0.2f}}", table_column=Column(heading, ratio=1))
        return [column], {name: [0.0] * n_chains}

    @classmethod
    def _make_progressbar_update_functions(cls) -> tuple[Any, ...]:
        name, _ = cls._shown
        return (lambda statistics: {name: statistics[name]},)

    # Before sampling

    def _read_model(self) -> None:
        self._centred, self._translation = for_sampling(self.model)
        self.plan, self._declared = plan_for(self._centred.model), reading_for(self.model)
        self._signature = signature(self.model)._asdict()

    def _take(self, task: Task, initial_point: Point | None) -> None:
        """The end of a constructor."""
        self.task = task
        schedule = self.team_up([self])
        if initial_point is not None:
            schedule.check_start(schedule.flatten(self._inward(initial_point)))
        self._meet_caller()

    def team_up(self, team: Sequence["ParticleGibbsStep"]) -> Schedule:
        """Give these steps one schedule, for the model as it now is: it may have new data."""
        for step in team:
            step._follow_model()
        if not (
            self.schedule and all(s.schedule is self.schedule and s._team == team for s in team)
        ):
            tasks = {step._half: step.task for step in team}
            schedule = self.plan.schedule(self._centred.model, **tasks)
            schedule.load()
            for step in team:
                step.schedule, step._team = schedule, team
                step._declare_statistics()
        assert self.schedule
        return self.schedule

    def _follow_model(self) -> None:
        if not self._declared.describes(self.model):
            self.schedule = None
            check_roles(self.task.names, self.plan, plan_for(for_sampling(self.model)[0].model))
            self._read_model()

    def _declare_statistics(self, kept: Sequence[str] = (), whole: bool = False) -> None:
        """With `whole`, it also records what `update` needs to know of the model."""
        self._update, self._record = getattr(self.schedule, self._half), PathRecord(self.plan, kept)
        self._combined = dict(self._statistics)
        # A schedule's further rounds are not reported.
        for update in self._update.walk() if self._half == "parameters" else ():
            self._combined.update(update.statistics)
        kinds = {name: each.dtype for name, each in self._combined.items()} | self._record.dtypes
        record = packed_record(centred(self.model)) if whole else None
        self._constants = self._signature | ({} if record is None else {RECORD: record})
        kinds |= dict.fromkeys(self._signature, float)
        kinds |= {} if record is None else {RECORD: np.dtype((float, record.shape))}
        self.stats_dtypes = [kinds]
        self.stats_dtypes_shapes = {
            n: (k, None if n == "warning" else ()) for n, k in kinds.items()
        }

    @property
    def vars(self) -> list[Any]:
        # `pm.sample` asks a step for nothing else before it allocates the trace and forks.
        self._meet_caller()
        names = self._centred.declared_names(list(self.task.names))
        return [self._declared.variables[name] for name in names]

    def _meet_caller(self) -> None:
        if not (call := current_call()):
            return
        # The notes outlive the call, and must not keep its model alive.
        met = call.notes.setdefault("steps", weakref.WeakKeyDictionary())
        if self in met:
            return
        first = not met
        for step in [*(each for each in call.steps if isinstance(each, ParticleGibbsStep)), self]:
            check_model(step.model, call)
            step._tune, step._draws, step._initialised = (
                call.tune,
                call.draws,
                bool(call.initialised),
            )
            met[step] = None
        _pair(list(met), call)
        if first:
            drop_nuts_options(call, ParticleGibbsStep)
            check_trace(self.plan, self._declared, call)
            give_notices(self._centred.model, self.plan, call)

    # A chain

    def set_rng(self, rng: np.random.Generator) -> None:
        """PyMC 5 calls this at the start of each chain."""
        self.rng, self.tune, self._kept = get_random_generator(rng, copy=False), True, 0
        if self.schedule:
            self.schedule.running = False

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """PyMC 6 calls this at the start of each chain."""
        self._tune, self._draws = tune, draws
        self.set_rng(rng)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        if not ((schedule := self.schedule) and schedule.running):
            schedule = self.team_up(self._team)
        values = schedule.flatten(point := self._inward(point))
        if not schedule.running:
            load_kernels()
            schedule.start(values, Chain(self.rng, self.tune), self._tune, self._initialised)
        run, reading = schedule.runs[self._update], self.plan.reading
        run.step(values, self.tune, self.adapt)
        self._add_reports(values, run.chain)
        statistics = {n: each.combine(run.chain.reports[n]) for n, each in self._combined.items()}
        point = point | reading.unflatten(values, reading.variables)
        point, paths = self._translation.outward(point) if self._translation else (point, {})
        statistics |= self._record(values, paths, self._kept) | self._constants
        self._kept += not self.tune
        return point, [statistics]

    def _add_reports(self, values: np.ndarray, chain: Chain) -> None:
        """Report what the step itself has to say of a draw."""

    def _inward(self, point: Point) -> Point:
        return self._translation.inward(point) if self._translation else point

    def _named(self, variables: Any) -> list[str]:
        """The free variables that these are, or are computed from, as `phi` is from its prior."""
        model = self.model
        names: set[str] = set()
        for var in variables if isinstance(variables, list | tuple) else [variables]:
            var = model[var] if isinstance(var, str) else model.values_to_rvs.get(var, var)
            found = set(ancestors([var], blockers=model.basic_RVs)).intersection(model.free_RVs)
            if not found:
                raise ValueError(f"{var} is not a free variable of the model.")
            names.update(rv.name for rv in found)
        names = set(self._centred.names(list(names)))
        return [name for name in self.plan.reading.variables if name in names]


def _pair(steps: list[ParticleGibbsStep], call: SampleCall) -> None:
    """The first step of each kind are partners, and any others run alone."""
    firsts = {step._half: step for step in reversed(steps)}
    team = [firsts[half] for half in sorted(firsts)]
    for each in [team, *([step] for step in steps if step not in team)]:
        each[0].team_up(each)
    # Several paths cannot be drawn again exactly, so the last step records some of their days.
    plan, form, traced = steps[-1].plan, steps[-1]._centred, call.var_names
    left_out = []
    if len(plan.series) > 1 and call.in_memory and traced is not None:
        left_out = [n for n in plan.paths if n not in traced]
        left_out = [n for n in left_out if not set(form.declared_names([n])) <= set(traced)]
    for step in steps:
        last = step is steps[-1]
        step._declare_statistics(left_out if last else (), whole=last and call.in_memory)

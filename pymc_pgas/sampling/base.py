"""What the two step methods share: their place in a chain's life, and the flat point."""

import weakref
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from pytensor.graph.traversal import ancestors
from rich.progress import TextColumn
from rich.table import Column

from pymc_pgas.compiler.program import Program
from pymc_pgas.compiler.verification import check_start, log_density, verify
from pymc_pgas.inference.kept_days import KeptDays
from pymc_pgas.inference.plan import Plan, plan_for
from pymc_pgas.inference.starts import undo_collapse
from pymc_pgas.inference.updates.base import Update
from pymc_pgas.kernels.jit import load_kernels
from pymc_pgas.kernels.simd.random import new_stream
from pymc_pgas.sampling.assignment import (
    automatic_plan,
    check_model,
    check_roles,
    drop_nuts_options,
)
from pymc_pgas.sampling.caller import SampleCall, current_call
from pymc_pgas.sampling.memory import check_trace
from pymc_pgas.sampling.notices import give_notices
from pymc_pgas.structure.centring.twin import sampled_twin
from pymc_pgas.structure.reading import reading_for
from pymc_pgas.structure.series import Series
from pymc_pgas.structure.simulation.imputation import Imputer, Point

METHODS = ("guided", "paper", "individual")


@dataclass_state
class State(StepMethodState):
    """Guides and proposals are not part of it: each chain fits its own from the start."""

    tune: bool


class ParticleGibbsStep(BlockedStep):
    _state_class = State
    _rested = False  # whether the last update left the point as it was
    _partners: "Sequence[ParticleGibbsStep] | None" = None  # our others in the same `pm.sample`
    updates: Sequence[Update]  # those of the latest chain
    _shown: tuple[str, str]  # the statistic in the progress bar, and its heading
    _statistics: Mapping[str, tuple[type, Any]]  # each one's dtype and shape

    def __init__(self, model: pm.Model | None, method: str, rng: Any) -> None:
        if method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, and not {method!r}.")
        self.model, self.method = pm.modelcontext(model), method
        self._read_model()
        self.names: list[str] = []  # of the variables that the step owns
        self._keeps: list[str] = []  # the paths of which it records some days
        self._draws: int | None = None
        self._initialised = False  # whether the user gave `initvals`
        self.set_rng(get_random_generator(rng))

    # What each step method supplies

    @abstractmethod
    def _prepare(self) -> list[Program]:
        """Work out from `self.plan` what the step will do, and return the densities for it."""

    @abstractmethod
    def _start(self, values: np.ndarray) -> None:
        """Set up the updates for a new chain."""

    @abstractmethod
    def _update(self, values: np.ndarray) -> dict[str, Any]:
        """Change the flat point in place, and return the statistics."""

    @staticmethod
    @abstractmethod
    def _claims(plan: Plan) -> list[str]:
        """The variables that a bare `pm.sample()` should give to the step."""

    # What PyMC asks of the class

    @classmethod
    def competence(cls, var: Any, has_grad: bool = False) -> Competence:
        found = automatic_plan(var)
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

    # The life of a step

    def _read_model(self) -> None:
        """The plan is that of the model's centred twin, and `names` are the twin's too."""
        twin, translation = sampled_twin(self.model)
        self.plan = plan_for(twin.model)
        self._declared, self._twin, self._translation = reading_for(self.model), twin, translation

    def _adopt(self, initial_point: Point | None = None) -> None:
        plan, reading = self.plan, self.plan.reading
        self._prepared = False  # and so it stays if this is interrupted, or fails
        self._programs = self._prepare()
        given = any(program.last_given >= reading.size for program in self._programs)
        self._needs_opaque = given or bool(plan.scales or plan.panel or plan.pooled)
        self._imputer = Imputer(self._twin.model, reading.missing) if reading.missing else None
        moved = [k for p in self._programs for k in (*p.coordinates, *[p.start] * bool(p.length))]
        factors = set(plan.panel.block.names if plan.panel else []).difference(reading.auxiliary)
        banded = [path.name for path in plan.banded.values()]
        self._written = list(
            {*reading.owners(np.array(moved)), *self.names, *reading.walks, *factors, *banded}
        )
        # Forecasts start from these when the path is left out of the trace.
        self._ends = {_last_name(series): series for series in plan.series}
        self._declare_statistics()
        self._prepared = True
        if initial_point is not None:
            self._check_start(reading.flatten(self._inward(initial_point), self._needs_opaque))

    def _inward(self, point: Point) -> Point:
        return self._translation.inward(point) if self._translation else point

    def _follow_model(self) -> None:
        """The model may have new data, of any length, or new variables since it was read."""
        if not (self._prepared and self._declared.describes(self.model)):
            before, self._prepared = self.plan, False
            self._read_model()
            try:
                check_roles(self.names, before, self.plan)
            except ValueError:
                self.plan = before
                raise
            self._adopt()

    def _meet_caller(self) -> None:
        if call := current_call():
            check_model(self.model, call)
            self._follow_model()
            self._keep_days(call)
            for step in call.notes["steps"]:
                step._partners = [other for other in call.notes["steps"] if other is not step]
            self._draws, self._initialised = call.draws, bool(call.initialised)
            if "told" not in call.notes:
                call.notes["told"] = True
                drop_nuts_options(call, ParticleGibbsStep)
                check_trace(self.plan, self._declared, call)
                give_notices(self.plan, call)

    def _keep_days(self, call: SampleCall) -> None:
        """Several paths cannot be drawn again exactly, so the last step records some days."""
        # The notes outlive the call, and must not keep its model alive.
        steps = call.notes.setdefault("steps", weakref.WeakSet())
        if self in steps:
            return
        steps.add(self)
        several = len(self.plan.series) > 1 and call.in_memory and call.var_names is not None
        left_out = [
            name
            for name in self.plan.paths
            if several and name not in (call.var_names or [])
            if not set(self._twin.declared_names([name])) <= set(call.var_names or [])
        ]
        for step in steps:
            step._keeps = left_out if step is self else []
            step._declare_statistics()

    def _declare_statistics(self) -> None:
        self._kept_days = KeptDays(
            {name: self.plan.reading.shapes[name] for name in self.plan.paths}
        )
        kinds = dict.fromkeys(self._ends, float) | self._kept_days.dtypes(self._keeps)
        self.stats_dtypes_shapes = {**self._statistics, **{n: (k, ()) for n, k in kinds.items()}}
        self.stats_dtypes = [{name: kind for name, (kind, _) in self.stats_dtypes_shapes.items()}]

    @property
    def vars(self) -> list[Any]:
        # `pm.sample` asks a step for nothing else before it allocates the trace and forks.
        self._meet_caller()
        return [self._declared.variables[name] for name in self._twin.declared_names(self.names)]

    def set_rng(self, rng: np.random.Generator) -> None:
        """PyMC 5 calls this at the start of each chain."""
        self.rng, self.tune = get_random_generator(rng, copy=False), True
        self._running = False

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        """PyMC 6 calls this at the start of each chain."""
        self.set_rng(rng)

    @property
    def _midway(self) -> bool:
        return self._running and any(update.midway for update in self.updates)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        if self._running:
            point, written = self._inward(point), self._written
            values = self.plan.reading.flatten(point, self._needs_opaque)
        else:
            load_kernels()
            self._follow_model()
            # A start may also change paths and parameters that the step does not own.
            point, written = self._inward(point), list(self.plan.reading.variables)
            values = self._begin_chain(point)
        statistics = self._update(values)
        point = point | ({} if self._rested else self.plan.reading.unflatten(values, written))
        # The missing values were integrated out, so they are drawn before any other step sees them.
        if self._imputer:
            self._imputer.fill(point, self.rng)
        point, paths = self._translation.outward(point) if self._translation else (point, {})
        self._record(values, paths, statistics)
        return point, [statistics]

    def _record(self, values: np.ndarray, paths: Point, statistics: dict[str, Any]) -> None:
        """`paths` has those that the flat point holds in other coordinates than results do."""
        reading = self.plan.reading
        paths = paths | {n: f(values[reading.spans[n]]) for n, f in reading.untransformed.items()}
        for name, (path, row, start, length, *_) in self._ends.items():
            held, first = (paths[path], (row or 0) * length) if path in paths else (values, start)
            statistics[name] = held.item(first + length - 1)
        if self._keeps:
            kept = {name: paths.get(name, values[reading.spans[name]]) for name in self._keeps}
            statistics |= self._kept_days.pack(kept, self._recorded)
            self._recorded += not self.tune

    def _begin_chain(self, point: Point) -> np.ndarray:
        values = self.plan.reading.flatten(point, self._needs_opaque)
        undo_collapse(self.plan, values, self.names, chosen=self._initialised or not self.tune)
        self._check_start(values)
        if self._imputer:
            self._imputer.seed(self.rng)
        self._start(values)
        self._stream, self._running, self._recorded = new_stream(self.rng), True, 0
        return values

    def _check_start(self, values: np.ndarray) -> None:
        reading = self.plan.reading
        if not self.plan.verified:
            check_start(reading, values)
            if self._programs:
                verify(reading, self._programs, values)
        elif not all(np.isfinite(log_density(program, values)) for program in self._programs):
            check_start(reading, values)

    def __getstate__(self) -> dict[str, Any]:
        # A chain's updates hold addresses that mean nothing in another process.
        return vars(self) | {"updates": [], "_running": False}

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
        names = set(self._twin.names(list(names)))
        return [name for name in self.plan.reading.variables if name in names]


def _last_name(series: Series) -> str:
    return f"{series.name}_last" + ("" if series.row is None else f"_{series.row}")

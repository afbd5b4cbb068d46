"""The path step."""

import numbers
from typing import Any

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.plan import Plan
from pymc_pgas.inference.starts import SETTLING
from pymc_pgas.kernels.simd.vector import WIDTH
from pymc_pgas.sampling.base import ParticleGibbsStep
from pymc_pgas.sampling.memory import check_particles
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.simulation.imputation import Point


class CPFAS(ParticleGibbsStep):
    """Updates latent paths by the conditional particle filter with ancestor sampling.

    Missing observations are integrated out, and then drawn. Several paths are updated in turn,
    each given the others. If `JointMetropolis` moves them all at once, as with a trend or factors,
    or sums a path out, this step sweeps only in some draws, and repeats its statistics in between.

    Parameters
    ----------
    vars : list of variables, optional
        The paths. By default, all that the model has.
    method : {"guided", "paper", "individual"}
        "guided" proposes from a Gaussian approximation to the posterior, and resamples only when
        it must. The other two use the paper's bootstrap filter, and resample at every time.
    particles : int, optional
        At least 2. By default 8 for "guided", and the paper's 20 otherwise. Multiples of 8 make
        the best use of the processor.
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.
    rng, initial_point, compile_kwargs, blocked
        As for PyMC's own step methods.

    Notes
    -----
    Its statistics are ``update_rate``, the share of states that moved, ``resamplings``, and each
    path's last state, such as ``x_last``. If a model has several paths, and one is left out of the
    trace, the later step records some of its days as ``x_kept``, from the day ``kept_from`` on.
    """

    name = "cpfas"
    _shown = ("update_rate", "States moved")
    particles: int

    def __init__(
        self,
        vars: Any = None,
        *,
        method: str = "guided",
        particles: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        if particles is None:
            particles = WIDTH if method == "guided" else 20
        if not isinstance(particles, numbers.Integral) or particles < 2:
            raise ValueError(f"particles must be an integer of at least 2, and not {particles!r}.")
        super().__init__(model, method, rng)
        self.particles, plan = int(particles), self.plan
        paths = (
            plan.paths if vars is None else [n for n in self._named(vars) if n not in plan.missing]
        )
        for name in set(paths) - set(plan.paths):
            raise plan.refusals.get(name) or UnsupportedModelError(
                f"{name!r} is not a latent path: CPFAS takes a series whose log density is a sum "
                f"of terms in nearby states, and the model's are {plan.paths}."
            )
        self.names = paths + plan.missing
        self._adopt(initial_point)
        self._meet_caller()

    def _prepare(self) -> list[Program]:
        check_particles(self.plan, self.particles)
        self._schedule = self.plan.path_schedule(self.names, self.method, self.particles)
        shapes = {name: (each.dtype, ()) for name, each in self._schedule.statistics.items()}
        self._statistics = {**shapes, "warning": (SamplerWarning, None)}
        return self._schedule.programs

    def _start(self, values: np.ndarray) -> None:
        self._schedule.start(values, self.rng, self.tune)
        self.updates, self._kept, self._tuned = self._schedule.updates, 0, 0
        self._period = 1 if self._partners == [] else self.plan.sweep_period(self.method)

    def _update(self, values: np.ndarray) -> dict[str, Any]:
        due = (self._tuned + self._kept) % self._period == 0 or self._tuned < SETTLING
        self._rested = not due or any(step._midway for step in self._partners or [])
        self._tuned += self.tune
        if not self._rested:
            self._latest = self._schedule.step(values, self._stream, self.tune)
        statistics = dict(self._latest)
        self._kept += not self.tune
        last = self._kept == (self._draws or 1000)
        statistics["warning"] = self._review(values) if last else None
        return statistics

    def _review(self, values: np.ndarray) -> SamplerWarning | None:
        """PyMC logs this statistic in the user's own process, with the chain's last draw."""
        complaints = self._schedule.complaints(values)
        return SamplerWarning(WarningType.CONVERGENCE, complaints, "warn") if complaints else None

    @staticmethod
    def _claims(plan: Plan) -> list[str]:
        return plan.paths + plan.missing

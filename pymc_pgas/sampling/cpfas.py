"""The path step."""

import numbers
from typing import Any

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.plan import Plan
from pymc_pgas.inference.updates.path import PathUpdate
from pymc_pgas.kernels.simd.vector import WIDTH
from pymc_pgas.sampling.base import ParticleGibbsStep
from pymc_pgas.sampling.memory import check_particles
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.simulation.imputation import Point


class CPFAS(ParticleGibbsStep):
    """Updates latent paths by the conditional particle filter with ancestor sampling.

    Missing observations are integrated out, and then drawn. Several paths are updated in turn,
    each given the others.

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
    path's last state, such as ``x_last``.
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
                f"{name!r} is not a latent path: CPFAS takes a variable declared with pgas.AR1, "
                "pm.AR or pm.GaussianRandomWalk."
            )
        self.names = paths + plan.missing
        self._adopt(plan, initial_point)
        self._meet_caller()

    def _prepare(self) -> list[Program]:
        check_particles(self.plan, self.particles)
        self._statistics = {
            "update_rate": (float, ()),
            "resamplings": (int, ()),
            "warning": (SamplerWarning, None),
        }
        self._spaces = [space for space in self.plan.spaces if space.series.name in self.names]
        return [space.program for space in self._spaces]

    def _start(self, values: np.ndarray) -> None:
        self.updates = [
            PathUpdate(s, self.particles, self.method == "guided") for s in self._spaces
        ]
        for update in self.updates:
            update.start(values, self.rng)
        self._states, self._kept = max(sum(space.series.length for space in self._spaces), 1), 0

    def _update(self, values: np.ndarray) -> dict[str, Any]:
        moved = resamplings = 0
        for update in self.updates:
            if not self.tune and self._kept == 0:
                update.forget_updates()
            counts = update.step(values, self._stream, self.tune)
            moved, resamplings = moved + counts[0], resamplings + counts[1]
        self._kept += not self.tune
        warning = self._review(values) if self._kept == (self._draws or 1000) else None
        return {"update_rate": moved / self._states, "resamplings": resamplings, "warning": warning}

    def _review(self, values: np.ndarray) -> SamplerWarning | None:
        """PyMC logs this statistic in the user's own process, with the chain's last draw."""
        complaints = "\n".join(filter(None, (update.complaint(values) for update in self.updates)))
        return SamplerWarning(WarningType.CONVERGENCE, complaints, "warn") if complaints else None

    @staticmethod
    def _claims(plan: Plan) -> list[str]:
        return plan.paths + plan.missing

"""The path step."""

import numbers
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_pgas.mcmc.core.rule import Task
from pymc_pgas.mcmc.core.update import Chain, Statistic
from pymc_pgas.mcmc.plan import Plan
from pymc_pgas.numerics.vector import WIDTH
from pymc_pgas.sampling.base import ParticleGibbsStep
from pymc_pgas.sampling.memory import check_particles
from pymc_pgas.structure.density.imputation import Point
from pymc_pgas.structure.errors import UnsupportedModelError


def particle_count(particles: int | None, method: str) -> int:
    if particles is None:
        return WIDTH if method == "guided" else 20
    if not isinstance(particles, numbers.Integral) or particles < 2:
        raise ValueError(f"particles must be an integer of at least 2, and not {particles!r}.")
    return int(particles)


def _as_warning(advice: list[str]) -> SamplerWarning | None:
    if not advice:
        return None
    return SamplerWarning(WarningType.CONVERGENCE, "\n".join(dict.fromkeys(advice)), "warn")


class CPFAS(ParticleGibbsStep):
    """Updates latent paths by the conditional particle filter with ancestor sampling.

    Missing observations are integrated out, and then drawn. Several paths are updated in turn,
    each given the others. If `JointMetropolis` moves them all at once, as with a trend or factors,
    or sums a path out, this step sweeps only in some draws.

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
    Its statistics are ``update_rate``, the share of states that differ from the last draw's;
    ``resamplings``, the count in this draw's sweeps; and each path's last state, such as
    ``x_last``. If a model has several paths, and one is left out of the trace, the later step
    records some of its days as ``x_kept``, from the day ``kept_from`` on.
    """

    name = "cpfas"
    _shown = ("update_rate", "States moved")
    _half = "paths"
    _statistics: ClassVar = {
        "update_rate": Statistic(float, sum),
        "resamplings": Statistic(int, sum),
        "warning": Statistic(SamplerWarning, _as_warning),
    }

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
        self.particles = particle_count(particles, method)
        super().__init__(model, method, rng)
        plan = self.plan
        paths = (
            plan.paths if vars is None else [n for n in self._named(vars) if n not in plan.missing]
        )
        for name in set(paths) - set(plan.paths):
            raise plan.refusals.get(name) or UnsupportedModelError(
                f"{name!r} is not a latent path: CPFAS takes a series whose log density is a sum "
                f"of terms in nearby states, and the model's are {plan.paths}."
            )
        self._take(Task((*paths, *plan.missing), method, self.particles), initial_point)

    def _follow_model(self) -> None:
        super()._follow_model()
        check_particles(self.plan, self.particles)

    def set_rng(self, rng: np.random.Generator) -> None:
        super().set_rng(rng)
        self._states: np.ndarray | None = None

    def _add_reports(self, values: np.ndarray, chain: Chain) -> None:
        assert self.schedule
        # In single precision, so that rounding in a change of coordinates counts as no move.
        spans = (self.plan.reading.spans[name] for name in self.plan.paths)
        states = np.concatenate([values[span] for span in spans], dtype=np.float32)
        moved = len(states) if self._states is None else np.count_nonzero(states != self._states)
        chain.reports["update_rate"].append(moved / len(states))
        self._states = states
        # PyMC logs this statistic in the user's own process, with the chain's last draw.
        if not self.tune and self._kept + 1 == (self._draws or 1000):
            chain.reports["warning"] = self.schedule.review(values, chain)

    @staticmethod
    def _claims(plan: Plan) -> list[str]:
        return plan.paths + plan.missing

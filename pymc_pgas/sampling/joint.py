"""The parameter step."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from pymc_pgas.mcmc.core.rule import Task
from pymc_pgas.mcmc.core.update import Statistic
from pymc_pgas.mcmc.plan import Plan
from pymc_pgas.sampling.base import ParticleGibbsStep
from pymc_pgas.structure.density.imputation import Point
from pymc_pgas.structure.errors import UnsupportedModelError


class JointMetropolis(ParticleGibbsStep):
    """Updates the parameters of latent paths, and of their likelihoods, by adaptive Metropolis.

    Parameters
    ----------
    vars : list of variables, optional
        By default, the paths' parameters, and those of the likelihood that are few or independent
        of each other given the path. The step draws a Gaussian block, such as many regression
        coefficients, exactly, and updates a large covariance matrix by NUTS.
    method : {"guided", "paper", "individual"}
        "guided" proposes them together and moves the path with them. "paper" moves (φ, σ) together
        given the path, and the rest singly. "individual" moves each singly. A single parameter gets
        a conjugate draw if its prior allows one.
    adapt : bool
        Whether the proposals learn during tuning. If not, they keep the shape of the posterior at
        its mode.
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.
    rng, initial_point, compile_kwargs, blocked
        As for PyMC's own step methods.

    Notes
    -----
    Its statistics are ``accept_rate``, the mean over the draw's Metropolis moves, or 1 if every
    move is an exact draw; ``proposal_scale``, the length of the random walk's steps in standard
    deviations; and each path's last state, such as ``x_last``.
    """

    name = "joint_metropolis"
    _shown = ("accept_rate", "Accept Rate")
    _half = "parameters"
    _statistics: ClassVar = {
        # An exact draw reports nothing, and is always accepted.
        "accept_rate": Statistic(float, lambda rates: sum(rates) / len(rates) if rates else 1.0),
        "proposal_scale": Statistic(float, lambda scales: scales[0] if scales else np.nan),
    }

    def __init__(
        self,
        vars: Any = None,
        *,
        method: str = "guided",
        adapt: bool = True,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        super().__init__(model, method, rng)
        self.adapt, plan = adapt, self.plan
        names = plan.parameters if vars is None else self._named(vars)
        if not names:
            raise ValueError("The model's paths have no free parameters for JointMetropolis.")
        for name in set(names).difference(plan.movable):
            raise UnsupportedModelError(
                f"JointMetropolis cannot move {name!r}: it is discrete, a path, a missing "
                "observation, or the input of an operation that cannot be compiled."
            )
        self._take(Task(tuple(names), method), initial_point)

    @staticmethod
    def _claims(plan: Plan) -> list[str]:
        return plan.parameters

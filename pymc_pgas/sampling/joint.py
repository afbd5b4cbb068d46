"""The parameter step."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.plan import Plan
from pymc_pgas.sampling.base import ParticleGibbsStep
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.simulation.imputation import Point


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
    Its statistics are ``accept_rate``, ``proposal_scale``, the length of the random walk's steps
    in standard deviations, and each path's last state, such as ``x_last``.
    """

    name = "joint_metropolis"
    _shown = ("accept_rate", "Accept Rate")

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
        self.names = plan.parameters if vars is None else self._named(vars)
        if not self.names:
            raise ValueError("The model's paths have no free parameters for JointMetropolis.")
        for name in set(self.names) - {*plan.movable, *plan.covariances}:
            raise UnsupportedModelError(
                f"JointMetropolis cannot move {name!r}: it is discrete, a path, a missing "
                "observation, or the input of an operation that cannot be compiled."
            )
        self._adopt(initial_point)
        self._meet_caller()

    def _prepare(self) -> list[Program]:
        self._schedule = self.plan.parameter_schedule(self._twin.model, self.names, self.method)
        self._statistics = {n: (each.dtype, ()) for n, each in self._schedule.statistics.items()}
        return self._schedule.programs

    def _start(self, values: np.ndarray) -> None:
        self._schedule.start(values, self.rng, self.tune)
        self.updates = self._schedule.updates

    def _update(self, values: np.ndarray) -> dict[str, Any]:
        return self._schedule.step(values, self._stream, self.tune, self.adapt)

    @staticmethod
    def _claims(plan: Plan) -> list[str]:
        return plan.parameters

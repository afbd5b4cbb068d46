"""The parameter step."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.plan import Plan
from pymc_pgas.inference.starts import draw_tied_paths, spread_groups
from pymc_pgas.inference.updates.covariance import CovarianceUpdate
from pymc_pgas.inference.updates.parameters import ConditionalUpdate, LevelUpdate
from pymc_pgas.inference.updates.path import is_checkpoint
from pymc_pgas.inference.updates.whitened import WhitenedUpdate
from pymc_pgas.kernels.simd.vector import WIDTH
from pymc_pgas.sampling.base import ParticleGibbsStep
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.simulation.imputation import Point

#: When parts of a model are updated given each other, one search for the mode is not enough.
RESTARTS = (2, 6, 16, 48)
_STATISTICS = {"accept_rate": (float, ()), "proposal_scale": (float, ())}


class JointMetropolis(ParticleGibbsStep):
    """Updates the parameters of latent paths, and of their likelihoods, by adaptive Metropolis.

    Parameters
    ----------
    vars : list of variables, optional
        By default, the paths' parameters, and those of the likelihood that are few or independent
        of each other given the path. The step updates a large covariance matrix by NUTS.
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
        self._adopt(plan, initial_point)
        self._meet_caller()

    def _prepare(self) -> list[Program]:
        plan, guided = self.plan, self.method == "guided"
        large = [name for name in plan.covariances if name in self.names]
        self._covariance = CovarianceUpdate(self.model, plan, large) if large else None
        self._owned = left = plan.reading.entries(name for name in self.names if name not in large)
        self._spaces = [s for s in plan.spaces if np.isin(s.program.coordinates, self._owned).any()]
        blocks = []
        levels: dict[int, int] = {}  # the path that each mean belongs to
        for index, space in enumerate(self._spaces):
            if guided:
                levels |= {k: index for k in space.level if k in self._owned}
                left = np.setdiff1d(left, space.joint)
            elif self.method == "paper" and len(block := np.intersect1d(space.persistence, left)):
                blocks.append(block)
                left = np.setdiff1d(left, block)
        # A group comes before its own mean and scale.
        depths = {name: len(above) for name, above in plan.hyperparameters.items()}
        singles = sorted(left[:, None], key=lambda k: -depths[plan.reading.owners(k)[0]])
        self._conditionals = [plan.conditional(block) for block in [*blocks, *singles]]
        self._levels = {plan.conditional(np.array([k])): index for k, index in levels.items()}
        self._statistics = _STATISTICS | ({"diverging": (bool, ())} if large else {})
        moved = plan.spaces if large else self._spaces
        return [space.program for space in moved] + [*self._conditionals, *self._levels]

    def _start(self, values: np.ndarray) -> None:
        guided = self.method == "guided"
        whitened = [WhitenedUpdate(space, self._owned) for space in self._spaces]
        conditionals = [
            ConditionalUpdate(p, WIDTH - 1 if guided else 1) for p in self._conditionals
        ]
        levels = [LevelUpdate(program, whitened[index]) for program, index in self._levels.items()]
        # Every method starts in the same way, so that none is judged by its way in from afar.
        spread_groups(self.model, self.plan, values, self._late_groups())
        given = values.copy()
        draw_tied_paths(self.plan, values, self.rng)
        for joint in whitened:
            values[joint.fitted.path] = given[joint.fitted.path]
            joint.start(values, self.rng, relocate=self.tune)
        for update in conditionals + levels:
            update.start(values, self.rng, relocate=self.tune)
        self.updates = (whitened if guided else []) + conditionals + levels
        self._reported = len(whitened) if guided and whitened else 1
        self._iteration, self._unaided = 0, list(whitened) if guided else []
        self._add_centred_moves(values)
        if self._covariance:
            self._covariance.start(values, self.rng)
        self._in_parts = any(s.program.last_given >= 0 or len(s.wide) for s in self._spaces)

    def _late_groups(self) -> list[str]:
        """The variables that would not move before a parameter of their own prior does."""
        joint = {name for s in self._spaces for name in self.plan.reading.owners(s.joint)}
        early = self.names if self.tune else []
        return [
            name
            for name, above in self.plan.hyperparameters.items()
            if above & (joint if name in early else set(self.names))
        ]

    def _add_centred_moves(self, values: np.ndarray) -> None:
        """Where the guide is poor, the paper's move given the path may do better: make both."""
        for joint in [update for update in self._unaided if update.poor]:
            if len(block := np.intersect1d(joint.space.joint, self._owned)):
                self.updates.append(ConditionalUpdate(self.plan.conditional(block), WIDTH - 1))
                self.updates[-1].start(values, self.rng, relocate=False)
            self._unaided.remove(joint)

    def _update(self, values: np.ndarray) -> dict[str, Any]:
        tune, self._iteration = self.tune and self.adapt, self._iteration + 1
        if tune and self._in_parts and self._iteration in RESTARTS:
            for update in self.updates:
                update.start(values, self.rng, relocate=True)
        if tune and is_checkpoint(self._iteration):
            self._add_centred_moves(values)
        acceptances = [update.step(values, self._stream, tune) for update in self.updates]
        statistics = {
            "accept_rate": sum(acceptances[: self._reported]) / self._reported,
            "proposal_scale": self.updates[0].proposal.scale if self.updates else np.nan,
        }
        # It comes last, since it leaves the opaque tensors in `values` out of date.
        if self._covariance:
            statistics["diverging"] = self._covariance.step(values, self.tune)
        return statistics

    @staticmethod
    def _claims(plan: Plan) -> list[str]:
        return plan.parameters

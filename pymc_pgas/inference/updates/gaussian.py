"""One chain's exact draws of a Gaussian block, and moves of its scales with it integrated out."""

from dataclasses import dataclass

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.precision import Gaussian, Precision
from pymc_pgas.inference.updates.base import Report, Update
from pymc_pgas.inference.updates.parameters import ConditionalDensity
from pymc_pgas.structure.gaussian.blocks import Block

#: Below this share, an entry's precision is rounding error.
_SINGULAR = 1e-12
#: How many draws in a row may fail: at the start, where factors at zero leave flat loadings free;
#: and later, where a scale may pass very near zero.
_FIRST_FAILURES, _LATER_FAILURES = 5, 100
_DEGREES = 4  # of the independent proposals, for the long tail of a scale that may be near zero


@dataclass(eq=False)
class GaussianUpdate(Update):
    """A block pins down its own scales far more tightly than the data do, as a path does σ.

    So the scales θ move on p(θ | rest) = p(θ, b | rest) / p(b | θ, rest), which holds at any value
    b of the block, such as the present one. `scales` is the numerator. The block is then drawn at
    once, before anything can condition on its old value.
    """

    block: Block
    scales: Program | None
    paths: list[Program]  # of the paths in the block

    @property
    def programs(self) -> list[Program]:
        return [*self.paths, *filter(None, [self.scales])]

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        self._rng, self._precision = rng, Precision(self.block)
        self._numerator = ConditionalDensity(self.scales) if self.scales else None
        self._proposal = ScaleProposal(len(self.scales.coordinates) if self.scales else 0)
        self._failures, self._begun = 0, False
        self._draw(values, tuning=False)

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report:
        return self._draw(values, tuning)

    def _draw(self, values: np.ndarray, tuning: bool) -> Report:
        precision, report = self._precision, {}
        with np.errstate(all="ignore"):
            precision.read(values)
            precision.draw_mixing(self._rng)
            gaussian = precision.gaussian()
            if gaussian is None or not (self._begun or gaussian.firmness > _SINGULAR):
                self._fail()
                return {}
            if self._numerator:
                gaussian, rate = self._move_scales(self._numerator, values, gaussian, tuning)
                report["accept_rate"] = rate
        values[precision.entries] += gaussian.shift(self._rng.standard_normal(len(gaussian.pull)))
        self._failures, self._begun = 0, True
        return report

    def _fail(self) -> None:
        self._failures += 1
        if self._failures > (_LATER_FAILURES if self._begun else _FIRST_FAILURES):
            raise ValueError(
                f"The posterior of {' and '.join(map(repr, self.block.names))} is improper or "
                "singular: the data and the priors leave some combination of the entries free, as "
                "flat priors on collinear regressors do. Give them proper priors of a plausible "
                "size, or drop the regressor that repeats others."
            )

    def _move_scales(
        self, scales: ConditionalDensity, values: np.ndarray, gaussian: Gaussian, tune: bool
    ) -> tuple[Gaussian, float]:
        entries, proposal, total = scales.coordinates, self._proposal, 0.0
        theta = values[entries]
        current = scales(values, theta[None])[0] - gaussian.log_density()
        for independent in (moves := proposal.moves()):
            trial, correction = proposal.draw(theta, independent, self._rng)
            values[entries], acceptance = trial, 0.0
            self._precision.read(values)
            if found := self._precision.gaussian():
                proposed = scales(values, trial[None])[0] - found.log_density()
                if np.isfinite(proposed):
                    acceptance = np.exp(min(proposed - current + correction, 0))
                if self._rng.random() < acceptance:
                    theta, current, gaussian = trial, proposed, found
            if tune:
                proposal.learn(theta, None if independent else acceptance)
            total += acceptance
        values[entries] = theta
        return gaussian, total / len(moves)


class ScaleProposal:
    """A random walk, and a Student-t that is fitted to the later half of the tuning so far."""

    def __init__(self, size: int) -> None:
        self._size, self._step, self._walks = size, 2.4 / np.sqrt(max(size, 1)), 0
        self._root: np.ndarray = 0.2 * np.eye(size)
        self._inverse: np.ndarray = 5 * np.eye(size)
        self._centre: np.ndarray | None = None
        self._history: list[np.ndarray] = []
        self._next_fit = 40 * (size + 1)

    def moves(self) -> list[bool]:
        """For each move of an iteration, whether it is independent of the present value."""
        return [self._centre is not None] * min(self._size, 3) + [False]

    def draw(
        self, theta: np.ndarray, independent: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """A proposal, and the log of q(theta | proposal) / q(proposal | theta)."""
        noise = rng.standard_normal(self._size)
        if not independent or self._centre is None:
            return theta + self._step * self._root @ noise, 0.0
        noise *= np.sqrt(_DEGREES / rng.chisquare(_DEGREES))
        now = self._inverse @ (theta - self._centre)
        ratio = (_DEGREES + noise @ noise) / (_DEGREES + now @ now)
        return self._centre + self._root @ noise, (_DEGREES + self._size) / 2 * np.log(ratio)

    def learn(self, theta: np.ndarray, walk_acceptance: float | None) -> None:
        if walk_acceptance is not None:
            self._walks += 1
            self._step *= np.exp(self._walks**-0.6 * (walk_acceptance - 0.3))
        self._history.append(theta)
        if len(self._history) >= self._next_fit:
            later = np.array(self._history[len(self._history) // 2 :])
            # The old shape keeps a share, in case an entry has hardly moved.
            old = self._root @ self._root.T
            self._root = np.linalg.cholesky(np.cov(later.T) + old * self._size / len(later))
            self._inverse, self._centre = np.linalg.inv(self._root), later.mean(axis=0)
            self._next_fit, self._walks = len(self._history) * 3 // 2, min(self._walks, 20)

"""Exact draws of a Gaussian block, and moves of its scales with it integrated out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.core.warmup import Window
from pymc_pgas.mcmc.gaussian.kernels.collapsed import read_point
from pymc_pgas.mcmc.gaussian.kernels.hamiltonian import MOMENTUM, anneal, move_and_draw
from pymc_pgas.mcmc.gaussian.marginal import Marginal
from pymc_pgas.mcmc.gaussian.tuning import Tuner, straightened
from pymc_pgas.numerics.jit import load_kernels

#: How many draws in a row may fail: at the start, where factors at zero leave flat loadings free;
#: and later, where a scale may pass very near zero.
_FIRST_FAILURES, _LATER_FAILURES = 5, 100
#: The trajectories in a draw, of which one in seven is turned back; and the share of the momentum
#: that each keeps, so that a path's slow modes go on their way.
_WITH_PATHS = 2, 0.6
_NO_MOVE = np.zeros((0, 2))


@dataclass(eq=False)
class GaussianUpdate(Update):
    """A block pins down its own scales far more tightly than the data do, as a path does σ.

    So they move on their density with the block integrated out, by Hamiltonian Monte Carlo. The
    block is then drawn at once, from its sparse precision (Rue 2001; Chan and Jeliazkov 2009).
    """

    marginal: Marginal
    #: The least angle of a trajectory, roughly. At a right angle a normal is drawn afresh.
    turn: float = field(default=math.pi / 2, kw_only=True)

    @property
    def name(self) -> str:
        if not len(self.marginal.scales.entries):
            return "Precision sampler"
        if not self.marginal.names:
            return "Hamiltonian Monte Carlo, non-centred"
        return "Collapsed Hamiltonian Monte Carlo, then the precision sampler"

    @property
    def moves(self) -> np.ndarray:
        return np.append(self.marginal.layout.entries, self.marginal.scales.entries)

    @property
    def draws(self) -> np.ndarray:
        results = (product.results for product in self.marginal.products)
        return np.concatenate([self.marginal.layout.entries, *results], axis=None)

    def start(self, values: np.ndarray, chain: Chain) -> None:
        load_kernels(gaussian=True)
        self._density, self._motion, powers = self.marginal.arrays()
        both = zip((self._density.still, self._density.moving), powers, strict=True)
        self._heavy = [(s, np.flatnonzero(p >= 0), p[p >= 0]) for s, p in both if (p >= 0).any()]
        self._failures, self._begun = 0, False
        chain.redrawn.update(self.marginal.names, (s.name for s in self.marginal.scales.series))
        self._tuner: Tuner | None = None
        self._trajectories, self._kept = _WITH_PATHS if self.marginal.scales.series else (1, 0.0)
        chain.rng.standard_normal(out=self._motion.vectors[MOMENTUM])
        self._draw_mixing(values, chain.rng)
        self._move(values, chain, _NO_MOVE)

    def step(self, values: np.ndarray, chain: Chain) -> None:
        self._draw_mixing(values, chain.rng)
        # With the block out of the way, scales that hold no path need only one move in a draw.
        rests = chain.repeating and not self.marginal.scales.series
        if len(self._motion.moved) and not rests:
            chain.reports["accept_rate"].append(self._move_scales(values, chain))
        else:
            self._move(values, chain, _NO_MOVE)

    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        if self._tuner:
            self._tuner.fit()

    def straightened(self, draws: np.ndarray) -> np.ndarray:
        """Fit the centre and the skew of θ to some draws, and return those without them."""
        return straightened(self._motion.theta, draws, least=1e-300)

    def annealer(
        self, values: np.ndarray, chain: Chain, root: np.ndarray
    ) -> tuple[Callable[[np.ndarray], float], float]:
        """Once tuned: `anneal`, and a stage's cost in terms.

        It starts from a normal with this `root` for the `straightened` θ. Each call conditions on
        what `values` then holds.
        """
        assert self._tuner
        # In the units of a wider normal the posterior is narrower, and needs shorter steps.
        # But most of a step's error is the paths', whose units are as before.
        theta = self._motion.theta
        widening = np.max(np.diag(root) / np.diag(theta.root), initial=1)
        theta.root[:] = root
        steps = math.ceil(1.2 * math.sqrt(widening) / self._tuner.step_size.value)
        given = self._density, self._motion, values, chain.stream, 1.2 / steps, steps
        work = steps * (12 * len(self._motion.moved) + 3 * self.marginal.layout.cost)
        return partial(anneal.unchecked, *given), work

    def _move_scales(self, values: np.ndarray, chain: Chain) -> float:
        # It is made only now, since other updates take the scales to their mode as they start.
        if not self._tuner:
            families = self.marginal.scales.families()
            self._tuner = Tuner(self._density, self._motion, families, values, chain.rng)
        trajectories = self._tuner.trajectories(self._trajectories, self.turn)
        acceptance = self._move(values, chain, trajectories)
        if chain.tuning and not self._failures:
            self._tuner.learn(values, acceptance)
        return acceptance

    def _move(self, values: np.ndarray, chain: Chain, trajectories: np.ndarray) -> float:
        given = self._density, self._motion, values, chain.stream
        acceptance = move_and_draw.unchecked(*given, trajectories, self._kept)
        if not math.isnan(acceptance):
            for product in self.marginal.products:
                product.multiply(values)
            self._failures, self._begun = 0, True
            return acceptance
        self._failures += 1
        if self._failures > (_LATER_FAILURES if self._begun else _FIRST_FAILURES):
            raise improper(self.marginal.names)
        return 0.0

    def _draw_mixing(self, values: np.ndarray, rng: np.random.Generator) -> None:
        if not self._heavy:
            return
        read_point.unchecked(self._density, values, True)
        work = self._density.work[0]
        for squares, rows, powers in self._heavy:
            sizes = work[squares.weight_places[rows]] * squares.residuals[rows] ** 2
            squares.mixing[rows] = mixing_draws(work[powers], sizes, rng)


def mixing_draws(powers: np.ndarray, sizes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The multipliers that turn a Student-t's terms, power × log1p(size), into a normal's.

    (1 + q)^-c is the integral of u^(c-1) exp(-u (1 + q)), so u given q is a gamma.
    """
    return -rng.standard_gamma(0 - powers) / (1 + sizes)


def improper(names: list[str]) -> ValueError:
    return ValueError(
        f"The posterior of {' and '.join(map(repr, names))} is improper or singular: the data and "
        "the priors leave some combination of the entries free, as flat priors on collinear "
        "regressors do. Give them proper priors of a plausible size, or drop the regressor that "
        "repeats others."
    )

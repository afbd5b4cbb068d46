"""Independent weights whose mean is the marginal likelihood, and how many of them to take."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from pymc_pgas.analysis.evidence.errors import refusal
from pymc_pgas.analysis.evidence.likelihoods import (
    LOG_ROOT_TAU,
    Banded,
    Likelihood,
    Separate,
    whole_density,
)
from pymc_pgas.analysis.evidence.regimes import Indicators, Switching
from pymc_pgas.analysis.evidence.symmetries import Symmetries
from pymc_pgas.compat import pareto_k
from pymc_pgas.mcmc.core.update import warm_up
from pymc_pgas.mcmc.gaussian.block import GaussianUpdate
from pymc_pgas.mcmc.gaussian.marginal import Scales
from pymc_pgas.mcmc.plan import Plan
from pymc_pgas.structure.density.expressions import entries_of
from pymc_pgas.structure.gaussian.blocks import NO_BLOCK, Block

#: The standard error that is aimed at; and the most terms to evaluate for it, some seconds' worth.
AIM, BUDGET = 0.025, 3e9
#: The most parameters to draw from a fitted distribution; and the most if they hold a block.
MOST_PARAMETERS, MOST_BESIDE_A_BLOCK = 300, 30
#: In standard deviations. Beyond it a posterior has next to no mass, and rounding may make some.
FURTHEST = 10
_ATTEMPTS, _MOST_STAGES = 3, 128


class Evenness(NamedTuple):
    """Of some importance weights."""

    error: float  # of their mean, relative to it
    pareto_k: float  # the shape of their tail

    @classmethod
    def of(cls, logs: np.ndarray) -> "Evenness":
        weights = np.exp(logs - logs.max())
        error = weights.std(ddof=1) / weights.mean() / np.sqrt(len(weights))
        # Weights that hardly differ have a tail that says nothing.
        return cls(error, pareto_k(logs) if weights.max() > 3 * weights.mean() else 0.0)

    @property
    def suffices(self) -> bool:
        """Whether the error can be trusted. A larger one rests on under 16 effective weights."""
        return self.pareto_k <= 0.7 and self.error <= 0.25


def integrated_block(plan: Plan) -> Block | None:
    """The Gaussian block that annealing integrates out, or None if the paths are filtered apart."""
    reading = plan.reading
    if plan.factor_block:
        raise refusal("it is a factor model, whose posterior has many separate modes")
    theta = parameters(plan, NO_BLOCK)
    series = [each for each in plan.series if not each.regimes]
    daily = not any(map(reading.remembers, reading.regimes))
    if reading.regimes and not (daily and (plan.blocks or len(series) > 1)):
        if len(theta) > MOST_PARAMETERS:
            raise refusal(f"it has {len(theta):,} parameters beside its regimes")
        return None
    heavy = [
        b
        for b in (*plan.blocks, *plan.gaussian.banded)
        if any(s.power for x in b.squares.values() for s in x)
    ]
    blocks = [
        block for block in plan.blocks if block not in heavy and block not in plan.gaussian.columns
    ]
    linear = all(each.is_linear for each in series) and not reading.hidden
    few = len(theta) <= (MOST_BESIDE_A_BLOCK if blocks and linear else MOST_PARAMETERS)
    if few and not reading.regimes and (_apart(plan) or _banded_alone(plan, heavy)):
        return None
    block = max(blocks, key=lambda each: len(each.entries), default=NO_BLOCK)
    theta, states = parameters(plan, block), reading.entries(plan.paths)
    if len(theta) > MOST_PARAMETERS:
        largest = max(reading.owners(theta), key=lambda name: len(reading.entries([name])))
        raise refusal(f"{largest!r} has too many entries, and cannot be integrated out")
    driven = np.isin(entries_of([x for s in series for x in s.law]), states).any()
    multiplied = any(np.isin(p.entries, theta).any() for p in reading.products.values())
    if not linear or driven or multiplied:
        raise refusal(f"its paths, {plan.paths}, can be integrated out neither apart nor together")
    return block


def parameters(plan: Plan, block: Block) -> np.ndarray:
    """The entries of the flat point that are neither integrated out nor missing data."""
    names = {*plan.paths, *plan.missing, *block.names}
    return plan.reading.entries(name for name in plan.reading.variables if name not in names)


def _apart(plan: Plan) -> bool:
    if any(series.order > 1 for series in plan.series):
        return False
    return len(plan.series) == 1 or not any(
        (np.sum([series.latest(term) >= 0 for series in plan.series], axis=0) > 1).any()
        for term in plan.reading.terms
    )


def _banded_alone(plan: Plan, heavy: list[Block]) -> bool:
    alone = len(plan.paths) == len(plan.gaussian.banded) == 1 and not plan.reading.opaque
    return alone and next(iter(plan.gaussian.banded)) not in heavy


def log_weights(
    plan: Plan, block: Block | None, points: Sequence[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """`points` are flat, and have their θ and any daily indicators from the posterior."""
    theta = parameters(plan, block or NO_BLOCK)
    with np.errstate(all="ignore"):
        symmetries = Symmetries(plan.reading, plan.mirrored, theta, points, rng)
        # Annealing cannot be kept to one side of a change of sign.
        symmetries.refuse_unvisited(symmetries.swaps + (symmetries.flips if block else []))
        if block:
            return _annealed(plan, block, theta, points, rng)
        points = [symmetries.fold(point) for point in points]
        likelihood: Likelihood
        if plan.reading.regimes:
            likelihood = Switching(plan, theta, points, rng)
        elif _apart(plan):
            likelihood = Separate(plan, points, rng)
        else:
            likelihood = Banded(plan, theta, points[0], rng)
        return _sampled(plan, likelihood, symmetries, theta, points, rng)


def _enough(
    weigh: Callable[[int], np.ndarray], pilot: int, least: int, most: float, aim: float = AIM
) -> np.ndarray:
    """A pilot run says how many are needed. It is then dropped, so that it biases nothing."""
    logs = weigh(pilot)
    weights = np.exp(logs - logs.max())
    needed = np.nan_to_num(weights.var() / (aim * weights.mean()) ** 2, nan=most)
    # A pilot tends to miss the largest weights, so a fair share of the budget is spent anyway.
    return weigh(int(max(min(needed, most), most / 5, least)))


def _sampled(
    plan: Plan,
    likelihood: Likelihood,
    symmetries: Symmetries,
    theta: np.ndarray,
    points: Sequence[np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Importance sampling of θ, with an unbiased estimate of each likelihood (Tran and others)."""
    reading, values, draws = plan.reading, points[0].copy(), np.array([x[theta] for x in points])
    effort = 1

    def at(point: np.ndarray) -> float:
        values[theta] = point
        whole = reading.renewed(values)
        return float(np.fmax(likelihood(whole, effort) + symmetries.log_gain(whole), -np.inf))

    def work() -> float:
        return likelihood.work * effort**likelihood.growth

    trials = draws[:: max(len(draws) // 6, 1)]
    while (
        work() * 1000 < BUDGET
        and not np.mean([np.var([at(x) for _ in range(4)], ddof=1) for x in trials]) < 0.25
    ):
        effort *= 2

    most = min(BUDGET / work(), 20_000)
    for _ in range(_ATTEMPTS):
        proposal = _Proposal(at, draws, rng)
        logs = _enough(proposal.weigh, 200, 500, most)
        far = special.softmax(logs) @ (proposal.distances > 0.7 * FURTHEST) > 0.05
        if not np.isfinite(logs.max()) or (Evenness.of(logs).suffices and not far):
            break
        # The fit was a poor guide, and the weights say where else to look (Cappé and others 2004).
        draws = np.vstack([draws, rng.choice(proposal.points, len(draws), p=special.softmax(logs))])
    if far:
        raise refusal(
            "the posterior has mass far from the fit's draws",
            "Check that the fit has converged, and sample more draws.",
        )
    return logs


class _Proposal:
    """Two Student-t's round some draws. It keeps the points that it last weighed."""

    def __init__(
        self, density: Callable[[np.ndarray], float], draws: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._density, self._rng = density, rng
        self._mean, self._root = _ellipse(draws)

    def weigh(self, count: int) -> np.ndarray:
        steps, logs = self._steps(count)
        self.points = self._mean + steps @ self._root.T
        self.distances = np.abs(steps).max(axis=1, initial=0)
        pairs = zip(self.points, self.distances, strict=True)
        found = [self._density(x) if distance < FURTHEST else -np.inf for x, distance in pairs]
        return found - logs + np.log(np.diag(self._root)).sum()

    def _steps(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """In standard units, with their log densities."""
        if not (size := len(self._mean)):
            return np.zeros((count, 0)), np.zeros(count)
        near = scipy.stats.multivariate_t(shape=np.eye(size), df=6 + size)
        # The wide one covers such tails as μ has where φ is near 1.
        wide = scipy.stats.multivariate_t(shape=2 * np.eye(size), df=2)
        both = [part.rvs(count, self._rng).reshape(count, size) for part in (near, wide)]
        steps = np.where(self._rng.random((count, 1)) < 0.75, *both)
        return steps, np.logaddexp(
            np.log(0.75) + near.logpdf(steps), np.log(0.25) + wide.logpdf(steps)
        )


def _ellipse(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and a root of the covariance, whose correlations shrink if the draws are few."""
    count, size = draws.shape
    covariance, share = np.cov(draws.T).reshape(size, size), size / (size + count)
    try:
        root = np.linalg.cholesky((1 - share) * covariance + share * np.diag(np.diag(covariance)))
    except np.linalg.LinAlgError:
        raise ValueError(
            "Some parameter never moves in the fit. Draw more, and check R-hat."
        ) from None
    return draws.mean(axis=0), root


def _annealed(
    plan: Plan,
    block: Block,
    theta: np.ndarray,
    points: Sequence[np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Annealed importance sampling, in coordinates where the posterior is nearly normal."""
    scales = Scales(theta, [s for s in plan.series if not (s.name in block.names or s.regimes)])
    update, values = GaussianUpdate(plan.gaussian.marginal(block, scales)), points[0].copy()
    chain = warm_up(update, values, rng, 500).chain
    root = _ellipse(update.straightened(np.array([point[theta] for point in points])))[1]
    # Tails that the normal missed would give a few vast weights. The widening costs about one nat.
    root = root * (1 + max(len(theta), 4) ** -0.5)
    anneal, work = update.annealer(values, chain, root)
    indicators, compiled = Indicators(plan.reading, points), update.marginal.log_density()
    constant = (len(block.entries) + len(scales.entries)) * LOG_ROOT_TAU
    constant += np.log(np.diag(root)).sum()

    def dropped() -> float:
        return whole_density(plan.reading, values) - compiled(values)

    def weigh(count: int, redraw: bool = True) -> np.ndarray:
        shares, logs, rest = np.linspace(0, 1, stages + 1) ** 2, [], dropped()
        for _ in range(count):
            if redraw and plan.reading.regimes:
                rest = -indicators.draw(values, rng) + dropped()
            logs.append(rest + anneal(shares))
        return constant + np.array(logs)

    # Weights would be cheapest with a variance of their logs near 1, but their tail then heavy.
    stages = int(np.clip(BUDGET / (1000 * work), 16, 96))
    # More stages cannot lessen the indicators' part of that variance, so the pilot holds them.
    while stages < _MOST_STAGES or 200 * stages * work < BUDGET:
        # Past the budget, the weights need only be even enough to trust.
        relative = 16 * special.softmax(weigh(16, redraw=False))
        if np.var(relative, ddof=1) < (0.1 if 200 * stages * work < BUDGET else 0.8):
            break
        stages *= 2
    # So short a pilot sees none of that tail, which can double the error. And one weight in it can
    # spoil a hundred, so the budget may be overrun.
    budgeted = min(BUDGET / (stages * work), 1000)
    logs = _enough(weigh, 30, max(100, int(budgeted / 2)), min(3 * budgeted, 1000), AIM / 2)
    while len(logs) < 400 and np.isfinite(logs.max()) and not Evenness.of(logs).suffices:
        logs = np.append(logs, weigh(len(logs)))
    return logs

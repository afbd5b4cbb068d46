"""Independent weights whose mean is the marginal likelihood, and how many of them to take."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import scipy
from scipy import special

from pymc_pgas.inference.evidence.likelihoods import (
    LOG_ROOT_TAU,
    Banded,
    Likelihood,
    Separate,
    whole_density,
)
from pymc_pgas.inference.gaussian.marginal import Scales
from pymc_pgas.inference.plan import Plan
from pymc_pgas.inference.updates.gaussian import GaussianUpdate
from pymc_pgas.structure.density.expressions import entries_of
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.gaussian.blocks import NO_BLOCK, Block

#: The standard error that is aimed at; and the most terms to evaluate for it, some seconds' worth.
AIM, BUDGET = 0.025, 3e9
#: The most parameters to draw from a fitted distribution; and the most if they hold a block.
MOST_PARAMETERS, MOST_BESIDE_A_BLOCK = 300, 30
#: In standard deviations. Beyond it a posterior has next to no mass, and rounding may make some.
FURTHEST = 10


def integrated_block(plan: Plan) -> Block | None:
    """The Gaussian block that annealing integrates out, or None if the paths are filtered apart."""
    reading = plan.reading
    if plan.panel:
        raise refusal("it is a factor model, whose posterior has many separate modes")
    theta = parameters(plan, NO_BLOCK)
    heavy = [
        b
        for b in (*plan.blocks, *plan.banded)
        if any(s.power for x in b.squares.values() for s in x)
    ]
    blocks = [block for block in plan.blocks if block not in heavy and block not in plan.columns]
    linear = all(series.is_linear for series in plan.series) and not reading.hidden
    if (_apart(plan) or _banded_alone(plan, heavy)) and (
        len(theta) <= (MOST_BESIDE_A_BLOCK if blocks and linear else MOST_PARAMETERS)
    ):
        return None
    block = max(blocks, key=lambda each: len(each.entries), default=NO_BLOCK)
    theta, states = parameters(plan, block), reading.entries(plan.paths)
    if len(theta) > MOST_PARAMETERS:
        largest = max(reading.owners(theta), key=lambda name: len(reading.entries([name])))
        raise refusal(f"{largest!r} has too many entries, and cannot be integrated out")
    driven = np.isin(entries_of([x for s in plan.series for x in s.transition]), states).any()
    multiplied = any(np.isin(p.entries, theta).any() for p in reading.products.values())
    if not linear or driven or multiplied:
        raise refusal(f"its paths, {plan.paths}, can be integrated out neither apart nor together")
    return block


def refusal(reason: str) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The model's marginal likelihood could not be given an honest error, since {reason}. "
        "Compare predictive scores instead, with particle_filter or backtest and compare_scores."
    )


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
    alone = len(plan.paths) == len(plan.banded) == 1 and not plan.reading.opaque
    return alone and next(iter(plan.banded)) not in heavy


def log_weights(
    plan: Plan, block: Block | None, points: Sequence[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """`points` are flat, and have their θ from the posterior."""
    theta = parameters(plan, block or NO_BLOCK)
    with np.errstate(all="ignore"):
        if block:
            return _annealed(plan, block, theta, points, rng)
        if _apart(plan):
            return _sampled(plan, Separate(plan, points, rng), theta, points, rng)
        return _sampled(plan, Banded(plan, theta, points[0], rng), theta, points, rng)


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
    theta: np.ndarray,
    points: Sequence[np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Importance sampling of θ, from two Student-t's round the draws (Tran and others)."""
    reading, values, draws = plan.reading, points[0].copy(), np.array([x[theta] for x in points])
    mean, root = _ellipse(draws)
    size, effort = len(theta), 1

    def at(point: np.ndarray) -> float:
        values[theta] = point
        whole = (
            reading.flatten(reading.unflatten(values, reading.variables))
            if reading.opaque
            else values
        )
        return float(np.fmax(likelihood(whole, effort), -np.inf))

    def work() -> float:
        return likelihood.work * effort**likelihood.growth

    trials = draws[:: max(len(draws) // 6, 1)]
    while (
        work() * 1000 < BUDGET
        and not np.mean([np.var([at(x) for _ in range(4)], ddof=1) for x in trials]) < 0.25
    ):
        effort *= 2

    def weigh(count: int) -> np.ndarray:
        if not size:
            return np.array([at(mean) for _ in range(count)])
        # The wide one covers such tails as μ has where φ is near 1.
        parts = [
            scipy.stats.multivariate_t(shape=np.eye(size) * k, df=df)
            for k, df in ((1, 6 + size), (2, 2))
        ]
        near, wide = (part.rvs(count, rng).reshape(count, size) for part in parts)
        steps = np.where(rng.random((count, 1)) < 0.75, near, wide)
        proposal = np.logaddexp(
            *(np.log(p) + x.logpdf(steps) for p, x in zip((0.75, 0.25), parts, strict=True))
        )
        usable = np.abs(steps).max(axis=1) < FURTHEST
        logs = np.full(count, -np.inf)
        logs[usable] = [at(point) for point in mean + steps[usable] @ root.T]
        outer[:] = np.abs(steps).max(axis=1) > 0.7 * FURTHEST
        return logs - proposal + np.log(np.diag(root)).sum()

    outer: list[bool] = []
    logs = _enough(weigh, 200, 500, min(BUDGET / work(), 20_000))
    if outer and special.softmax(logs) @ outer > 0.05:
        warnings.warn(
            "The posterior has mass far from the fit's draws, so the marginal likelihood may be "
            "too low, by more than its standard error. Check that the fit has converged.",
            UserWarning,
            stacklevel=4,
        )
    return logs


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
    scales = Scales(theta, [series for series in plan.series if series.name not in block.names])
    update, values = GaussianUpdate(plan.marginal(block, scales), []), points[0].copy()
    update.settle_in(values, rng, 500)
    mean, root = _ellipse(np.array([point[theta] for point in points]))
    anneal, work = update.annealer(values, mean, 1.1 * root)
    constant = whole_density(plan.reading, values) - update.marginal.log_density()(values)
    constant += (len(block.entries) + len(scales.entries)) * LOG_ROOT_TAU
    constant += np.log(1.1 * np.diag(root)).sum()

    def weigh(count: int) -> np.ndarray:
        shares = np.linspace(0, 1, stages + 1) ** 2
        return constant + np.array([anneal(shares) for _ in range(count)])

    # Weights would be cheapest with a variance of their logs near 1, but their tail then heavy.
    stages = int(np.clip(BUDGET / (1000 * work), 16, 96))
    while 100 * 2 * stages * work < BUDGET and not np.var(weigh(16), ddof=1) < 0.1:
        stages *= 2
    # So short a pilot sees none of that tail, which can double the error. And one weight in it can
    # spoil a hundred, so the budget may be overrun.
    budgeted = min(BUDGET / (stages * work), 1000)
    return _enough(weigh, 30, max(100, int(budgeted / 2)), min(3 * budgeted, 1000), AIM / 2)

"""Gaussian approximations to a density of θ, from its values alone.

They give a chain its start and its first proposals, in whatever unit the parameters have.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from pymc_pgas.numerics.vector import WIDTH

#: The log density at each of a few steps from the current point: (n, size) -> (n,).
Target = Callable[[np.ndarray], np.ndarray]


def _evaluate(target: Target, steps: np.ndarray) -> np.ndarray:
    parts = [target(steps[k : k + WIDTH - 1]) for k in range(0, len(steps), WIDTH - 1)]
    return np.nan_to_num(np.concatenate(parts), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)


def find_mode(log_densities: Target, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mode near θ of a density that takes whole values of θ, and a root of the covariance."""
    theta = theta.copy()

    def target(steps: np.ndarray) -> np.ndarray:
        return log_densities(theta + steps)

    root = np.diag(probe_scales(target, len(theta)))
    for _ in range(20):
        step, root, gain = newton(target, root)
        theta += step
        if gain < 0.2:
            break
    return theta, root


def probe_scales(target: Target, size: int) -> np.ndarray:
    """Rough standard deviations: along each axis, the longest step with little curvature."""
    ladder, scales = 4.0 ** np.arange(-13, 7), []
    for axis in np.eye(size):
        logs = _evaluate(target, np.outer([0, *ladder, *-ladder], axis))
        with np.errstate(invalid="ignore"):
            gentle = np.abs(logs[1:].reshape(2, -1).sum(axis=0) - 2 * logs[0]) < 3
        scales.append(ladder[max(np.cumprod(gentle).sum() - 1, 0)] if gentle.any() else 0.1)
    return np.array(scales)


def newton(target: Target, root: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """One step towards the mode, with a line search.

    `root` is a square root of the covariance so far, and sets the finite differences. Returns the
    step, a better root, and the gain in log density.
    """
    size, axes = len(root), 0.5 * np.eye(len(root))
    pairs = list(combinations(range(size), 2))
    stencil = np.vstack([axes, *(axes[i] + axes[j] for i, j in pairs)])
    logs = _evaluate(target, np.vstack([np.zeros(size), stencil, -stencil]) @ root.T)
    if not np.isfinite(logs).all():
        return np.zeros(size), root / 2, np.inf
    up, down = np.split(logs[1:] - logs[0], 2)
    bend = -4 * (up + down)
    precision = np.diag(bend[:size])
    for (i, j), both in zip(pairs, bend[size:], strict=True):
        precision[i, j] = precision[j, i] = (both - bend[i] - bend[j]) / 2
    # Where the density is flat or convex, widen by a bounded factor.
    curvatures, directions = np.linalg.eigh(precision)
    whitening = directions / np.sqrt(np.maximum(np.abs(curvatures), 1 / 4))
    full = root @ whitening @ whitening.T @ (up - down)[:size]
    steps = np.outer([0, 3, 1, 0.3, 0.1, 0.01, 0.001], full)
    gains = _evaluate(target, steps) - logs[0]
    best = np.argmax(gains)
    return (
        steps[best],
        root @ whitening,
        gains[best] + np.abs(np.log(np.abs(curvatures) + 1e-3)).max() / 10,
    )

"""Finds where a next state lies, and draws it, from nothing but its log density.

Each function works on many at once: on every element of an array, or every vector on its last axis.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_pgas.structure.errors import UnsupportedModelError

#: It takes states with any further axis in front.
LogDensity = Callable[[np.ndarray], np.ndarray]
#: In widths from the mode: close near it, and far enough out for a Cauchy's tails.
GRID = 0.5 * np.sinh(np.linspace(-9, 9, 361))
_AROUND = np.array([-1.0, 0.0, 1.0])


class Univariate(NamedTuple):
    """Independent next states: normal, or else of another log density with such a peak."""

    mode: np.ndarray
    width: np.ndarray
    other: LogDensity | None = None
    positive: bool = False  # whether the path cannot go on from below zero

    def drawn(self, noise: np.ndarray) -> np.ndarray:
        """Exact draws. Each rises with its own standard normal."""
        mode, width, other, positive = self
        if other:
            return _quantiles(other, mode, width, positive, noise)
        if positive:
            return mode - width * special.ndtri(special.ndtr(-noise) * special.ndtr(mode / width))
        return mode + width * noise

    def proposed(self, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Quicker draws, and the log of their importance weights."""
        if not self.other:
            return self.mode + self.width * noise, 0.0
        # Student's t on two degrees of freedom has tails for any law, and a plain quantile.
        tail = special.ndtr(-np.abs(noise))
        unit = np.sign(noise) * (1 - 2 * tail) / np.sqrt(2 * tail * (1 - tail))
        x = self.mode + self.width * unit
        return x, (self.other(x) + np.log(self.width) + 1.5 * np.log(2 + unit**2)).sum(axis=-1)


class JointNormal(NamedTuple):
    """Next states that move together, along the last axis."""

    mean: np.ndarray
    root: np.ndarray  # of the covariance

    def drawn(self, noise: np.ndarray) -> np.ndarray:
        return self.mean + np.einsum("...ij,...j", self.root, noise)

    def proposed(self, noise: np.ndarray) -> tuple[np.ndarray, float]:
        return self.drawn(noise), 0.0


class Categorical(NamedTuple):
    """Independent next regimes."""

    chances: np.ndarray  # with the regimes first

    def drawn(self, noise: np.ndarray) -> np.ndarray:
        sums = self.chances.cumsum(axis=0)
        chance = special.ndtr(noise).clip(1e-300) * sums[-1]
        return sum((below < chance for below in sums[:-1]), 0.0 * sums[-1])

    def proposed(self, noise: np.ndarray) -> tuple[np.ndarray, float]:
        return self.drawn(noise), 0.0


NextState = Univariate | JointNormal | Categorical


def next_state(log_density: LogDensity, start: np.ndarray, name: str, coupled: bool) -> NextState:
    """Where the states lie, by a search from some that are near."""
    if coupled:
        return joint_normal(log_density, start, name)
    mode, width = locate(log_density, start, first_width(start))
    return Univariate(mode, width, None if is_normal(log_density, mode, width) else log_density)


def first_width(start: np.ndarray) -> np.ndarray:
    return np.where(start == 0, 0.1, 0.1 * np.abs(start).clip(1e-3))


def _at(log_density: LogDensity, mode: np.ndarray, width: Any, steps: np.ndarray) -> np.ndarray:
    return log_density(mode + width * steps.reshape(-1, *[1] * mode.ndim))


def locate(
    log_density: LogDensity, mode: np.ndarray, width: Any, tolerance: float = 0.3
) -> tuple[np.ndarray, np.ndarray]:
    """The mode and the width, by parabolas through three points. A normal's are exact."""
    settled = np.zeros(mode.shape, bool)
    with np.errstate(all="ignore"):
        for _ in range(40):
            below, here, above = _at(log_density, mode, width, _AROUND)
            bend, rise = 2 * here - below - above, above - below
            step, change = 0.5 * rise / bend, bend**-0.5
            close = (np.abs(step) < 3 * tolerance) & (np.abs(change - 1) < tolerance)
            if tolerance == np.inf or (close.all() and not settled.any()):
                return mode + width * step, width * change
            # Where the density is convex go uphill, and where it ends draw in.
            fits = (bend > 0) & (bend < np.inf)
            step = np.where(fits, step.clip(-8, 8), 0.5 * (rise > 0) - 0.5 * (rise < 0))
            change = np.where(fits, change.clip(1 / 4, 4), np.where(bend <= 0, 2, 0.5))
            # Each stops by itself, so that no particle's result depends on the others.
            settled |= np.isnan(rise) & ~np.isfinite(here)
            mode, width = mode + width * step * ~settled, width * np.where(settled, 1, change)
            if (settled := settled | close).all():
                break
    return mode, width


def is_normal(log_density: LogDensity, mode: np.ndarray, width: np.ndarray) -> bool:
    below, here, above = _at(log_density, mode, width, 3 * _AROUND)
    with np.errstate(invalid="ignore"):
        misfit = np.abs(below - here + 4.5) + np.abs(above - here + 4.5)
    return bool(np.isfinite(here).any() and (misfit[np.isfinite(here)] < 1e-4).all())


def _cells(log_density: LogDensity, mode: np.ndarray, width: np.ndarray) -> tuple[Any, Any]:
    """The mass below each later point of the grid, over the greatest height; and that one's log."""
    with np.errstate(all="ignore"):
        logs = np.fmax(_at(log_density, mode, width, GRID), -np.inf)
        heights = np.exp(logs - (top := logs.max(axis=0)))
        areas = (heights[1:] + heights[:-1]).T * np.diff(GRID) / 2
        return areas.T.cumsum(axis=0) * width, top


def log_masses(log_density: LogDensity, mode: np.ndarray, width: np.ndarray) -> np.ndarray:
    below, top = _cells(log_density, mode, width)
    return top + np.log(below[-1])


def common_mass(masses: np.ndarray, name: str) -> float:
    """A potential may lack its constant. It is a transition if that is the same from any past."""
    masses = masses[np.isfinite(masses)]
    if not (len(masses) and np.ptp(masses) < 0.02):
        raise UnsupportedModelError(
            f"The potential on {name!r} is not the density of each state given the earlier ones: "
            "its integral depends on them. Write it as such, with pm.logp, and make the path "
            "pm.Flat."
        )
    return float(np.median(masses))


def _quantiles(
    log_density: LogDensity, mode: np.ndarray, width: np.ndarray, positive: bool, noise: np.ndarray
) -> np.ndarray:
    least = 0 if positive else -np.inf
    below = _cells(lambda x: np.where(x > least, log_density(x), -np.inf), mode, width)[0]
    shares = np.concatenate([0 * below[:1], below / below[-1]])
    chance = special.ndtr(noise).clip(1e-12, 1 - 1e-12)
    cell = np.maximum(sum(row < chance for row in shares), 1)
    shares = shares.reshape(len(GRID), *[1] * (cell.ndim - mode.ndim), *mode.shape)
    low, high = (np.take_along_axis(shares, cell[None] + k, 0)[0] for k in (-1, 0))
    unit = GRID[cell - 1] + np.diff(GRID)[cell - 1] * (chance - low) / (high - low)
    return np.abs(mode + width * unit) if positive else mode + width * unit


def joint_normal(log_density: LogDensity, start: np.ndarray, name: str) -> JointNormal:
    """By differences, which are exact for a normal."""
    size, here = start.shape[-1], log_density(start)
    units = np.eye(size) * 0.1 * (start.std() or 1.0)
    up, down = (np.stack([log_density(start + s * u) - here for u in units], -1) for s in (1, -1))
    precision = -(up + down)[..., None] * np.eye(size)
    for i, j in itertools.combinations(range(size), 2):
        both = log_density(start + units[i] + units[j]) - here
        precision[..., i, j] = precision[..., j, i] = up[..., i] + up[..., j] - both
    first = precision[(0,) * (precision.ndim - 2)]
    shared = np.abs(precision - first).max() < 1e-6 * np.abs(first).max()
    try:
        root = np.linalg.cholesky(np.linalg.inv(first if shared else precision))
    except np.linalg.LinAlgError:
        root = precision * np.nan
    mean = start + np.einsum("...ij,...j", root @ root.swapaxes(-1, -2), up - down) / 2 @ units
    root = root * units[0, 0]
    fall = log_density(mean) - log_density(mean + 2 * root.sum(axis=-1))
    if not np.allclose(fall, 2 * size, rtol=1e-3):
        raise UnsupportedModelError(
            f"Cannot draw the next states of {name!r}: some of them move together, and their "
            "density is not normal."
        )
    return JointNormal(mean, np.broadcast_to(root, precision.shape))

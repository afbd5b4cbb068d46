"""Moves the loadings of assets that pin the factors down, with the factors integrated out.

A pegged currency has so little noise that the factors bend to fit it, whatever its loadings are.
Given the factors, those loadings can then hardly change.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from pymc_pgas.kernels.gaussian.daily import Lines, add_line, add_lines, remove_line

#: A line is pinned if the factors multiply what the data say of one of its loadings by this much.
_PINNED = 4.0
_MOST_LINES = 6


class PinnedRows:
    """`entries` has, by line and factor, the entry of which the loading is a multiple, or -1."""

    def __init__(
        self, entries: Mapping[int, np.ndarray], prior: Callable[[np.ndarray], float]
    ) -> None:
        self._entries, self._prior = entries, prior
        #: For each line that is pinned, the size of its entries' steps.
        self.scales: dict[int, np.ndarray] = {}

    def choose(self, work: np.ndarray, factors: np.ndarray, lines: Lines) -> None:
        """Find the pinned lines, and their entries' deviations given all but the factors."""
        found, days = [], factors.shape[1]
        for k, precisions in _without(lines, work, self._entries):
            entries, variances = self._entries[k], _moments(lines, k)[1]
            both = np.reshape([precisions, precisions / (1 + precisions * variances)], (2, -1))
            given, alone = both[:, :days] @ factors.T**2 + 1e-300
            if (ratio := (given / alone)[entries >= 0].max(initial=0)) > _PINNED:
                units = np.abs(work[entries]) / (np.abs(lines.loadings[0, k, :, 0]) + 1e-300)
                found.append((-ratio, k, np.where(entries >= 0, units, 0) / np.sqrt(alone)))
        self.scales = {k: scales for _, k, scales in sorted(found)[:_MOST_LINES]}

    def move(self, work: np.ndarray, lines: Lines, rng: np.random.Generator) -> None:
        """A Metropolis step for each loading. `work` has room for whole lanes after the paths."""
        for k, precisions in _without(lines, work, self.scales):
            entries, height = self._entries[k], self._height(work, lines, k, precisions)
            for j in np.flatnonzero(entries >= 0):
                old, loading = work[entries[j]], lines.loadings[0, k, j, 0]
                # Steps of about one size waste no tries on going nowhere.
                step = rng.normal(1.8, 0.6) * (1 if rng.random() < 0.5 else -1)
                work[entries[j]] += step * self.scales[k][j]
                lines.loadings[0, k, j] = loading * work[entries[j]] / old
                trial = self._height(work, lines, k, precisions)
                if trial - height > -rng.standard_exponential():
                    height = trial
                else:
                    work[entries[j]], lines.loadings[0, k, j] = old, loading

    def _height(self, work: np.ndarray, lines: Lines, k: int, precisions: np.ndarray) -> float:
        means, variances = _moments(lines, k)
        gains = 1 + precisions * variances
        return self._prior(work) - 0.5 * np.sum(np.log(gains) + precisions * means**2 / gains)


def _without(
    lines: Lines, work: np.ndarray, numbers: Mapping[int, np.ndarray]
) -> Iterator[tuple[int, np.ndarray]]:
    """Take each of these lines out of the factors' precision in turn, and give its own."""
    add_lines.unchecked(lines, work)
    for k in numbers:
        _moments(lines, k)
        precisions, lines.precisions[:, k] = lines.precisions[:, k].copy(), 0
        yield k, precisions
        add_line.unchecked(lines, k, work)


def _moments(lines: Lines, k: int) -> np.ndarray:
    moments = np.empty((2, *lines.beyond.shape))
    remove_line.unchecked(lines, k, *moments)
    return moments

"""Candidate values of a path for each day, as in an embedded hidden Markov model (Neal 2003).

Each day has a logistic distribution, which is cut into strata of equal mass. Its nodes lie at the
same uniform place in every stratum. A sum over them, weighted by the strata's widths, is an
unbiased estimate of an integral. If the current state is one of them, a draw among them is exact.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

#: The logistic's scale, in posterior standard deviations. Its own deviation is 1.8 times that.
_SCALE = 0.8
#: In scales. Beyond it a state's place in its stratum is lost in rounding.
_FURTHEST = 25


class Pool(NamedTuple):
    centres: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, means: np.ndarray, variances: np.ndarray) -> "Pool":
        """From each day's posterior mean and variance, of which a few draws will do."""
        smooth = scipy.ndimage.uniform_filter1d(variances, 5)
        return cls(means, _SCALE * np.sqrt(np.maximum(smooth, 1e-24)))

    def nodes(self, count: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes at each day's place within the strata, and their log widths: (time, node)."""
        below = np.arange(count) + places.clip(1e-14, 1 - 1e-14)[:, None]
        lower, upper = np.log(below), np.log(count - below)
        nodes = self.centres[:, None] + self.scales[:, None] * (lower - upper)
        return nodes, np.log(count * self.scales)[:, None] - lower - upper

    def through(self, count: int, path: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Those that include a path; or None, if it lies too far out."""
        distances = (path - self.centres) / self.scales
        if np.abs(distances).max() > _FURTHEST:
            return None
        strata, places = np.divmod(count * special.expit(distances), 1)
        nodes, log_widths = self.nodes(count, places)
        nodes[np.arange(len(path)), strata.astype(int)] = path
        return nodes, log_widths

"""When a chain adapts, and how it sets a step size.

Tuning falls into windows, each twice as long as the last, as in Stan. An update may learn a little
from every draw, but fits its proposals only where a window ends.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

#: The tuning draws that a chain takes to leave its start, and an untuned move to be trusted.
SETTLING = 40
#: The fewest draws from which an inefficiency factor is estimated, and the lags that it takes.
FEWEST_DRAWS, _LAGS = 40, 8


class Window(NamedTuple):
    end: int  # in tuning draws
    initial: bool  # whether the chain may still jump to the mode
    last: bool


def windows(tune: int | None) -> Iterator[Window]:
    """The last tenth of tuning is left to the step sizes, if its length is known."""
    if tune is None:
        return (Window(2**k, 2**k <= SETTLING, False) for k in itertools.count(2))
    last = 9 * tune // 10
    ends = (last >> k for k in reversed(range(last.bit_length())))
    return (Window(end, end <= min(SETTLING, tune / 4), end == last) for end in ends if end >= 3)


class StepSize:
    """Robbins and Monro's search for the size at which moves are accepted at the `target` rate."""

    def __init__(self, value: float, target: float, largest: float = math.inf) -> None:
        self.value, self._target, self._largest = value, target, largest
        self._clock = self._moves = 0

    def learn(self, acceptance: float) -> None:
        self._clock, self._moves = self._clock + 1, self._moves + 1
        gain = (self._clock + 4) ** -0.6 * (acceptance - self._target)
        self.value = min(self.value * math.exp(gain), self._largest)

    def restart(self) -> None:
        """Learn quickly again, as the proposal has changed."""
        self._clock = self._moves // 10


def inefficiencies(draws: np.ndarray) -> np.ndarray:
    """Each column's inefficiency factor, as far as its first few autocorrelations show it."""
    gaps = draws - draws.mean(axis=0)
    products = sum(np.einsum("ij,ij->j", gaps[k:], gaps[:-k]) for k in range(1, _LAGS + 1))
    return 1 + 2 * products / ((gaps**2).sum(axis=0) + 1e-300)


def thinned(entries: np.ndarray, most: int) -> np.ndarray:
    """Evenly spaced ones, for a record of draws that must stay small."""
    return entries[:: 1 + len(entries) // most]

"""Lets two assets that nearly repeat each other trade their volatilities, on any set of days.

When they part for a day, the data hardly say which of them moved. Each answer is a mode, and no
continuous move crosses between them. Whether each day's two states are swapped is a Markov chain of
two states, so all the days are drawn at once, by filtering forwards and sampling backwards.
"""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from pymc_pgas.inference.gaussian.choice import trial_point
from pymc_pgas.inference.gaussian.factors import LineTable
from pymc_pgas.inference.gaussian.scaling import terms_outside
from pymc_pgas.kernels.gaussian.daily import Lines, add_lines, remove_line
from pymc_pgas.structure.density.expressions import entries_of
from pymc_pgas.structure.density.numeric import Evaluator, Total
from pymc_pgas.structure.gaussian.panel import Growth, Panel
from pymc_pgas.structure.reading import Reading

_LEAST_CORRELATION, _MOST_PAIRS = 0.95, 6


class Twins:
    """Two lines, by their numbers. A swap adds `shift` to the first one's states, for its unit."""

    def __init__(
        self, reading: Reading, panel: Panel, pair: Mapping[int, Growth], shift: float
    ) -> None:
        self._numbers, self._shifts = list(pair), np.array([[shift], [-shift]])
        self._entries = np.array([growth.series.entries for growth in pair.values()])
        self._laws = Evaluator([part for each in pair.values() for part in each.series.transition])
        self._others = Total(terms_outside(reading, panel, self._entries.ravel()))

    def move(self, work: np.ndarray, lines: Lines, rng: np.random.Generator) -> None:
        """The paths' laws propose, and any other term that reads them may turn the move back."""
        states, before = work[self._entries], self._others(work)
        choices, days = np.array([states, states[::-1] + self._shifts]), np.arange(states.shape[1])
        fits = np.empty((2, len(days)))
        for k, choice in enumerate(choices):
            work[self._entries] = choice
            fits[k] = self._fits(work, lines)[: len(days)]
        logs = self._steps(work, choices) + fits
        logs = np.maximum(logs - logs.max(axis=(0, 1)), -300)
        swapped = _draw_chain(np.exp(logs), rng)
        work[self._entries] = choices[swapped, :, days].T
        gain = self._others(work) - before + np.sum(fits[swapped, days] - fits[0])
        gain -= np.sum(logs[np.roll(swapped, 1), swapped, days] - logs[0, 0])
        if not gain > -rng.standard_exponential():
            work[self._entries] = states

    def _fits(self, work: np.ndarray, lines: Lines) -> np.ndarray:
        """The two lines' log density on each day, given all the others."""
        add_lines.unchecked(lines, work)
        means, variances, logs = np.zeros((3, *lines.beyond.shape))
        for k in self._numbers:
            remove_line.unchecked(lines, k, means, variances)
            present = lines.precisions[:, k] > 0
            totals = variances[present] + 1 / lines.precisions[:, k][present]
            logs[present] -= 0.5 * (np.log(totals) + means[present] ** 2 / totals)
        return logs.ravel()

    def _steps(self, work: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """The paths' log density, by the day before's choice, the day's own, and the day."""
        laws = np.reshape(self._laws(work), (2, 5)).T[..., None]
        intercept, phi, sigma, first_mean, first_sd = laws
        z = (choices - intercept - phi * np.roll(choices, 1, axis=-1)[:, None]) / sigma
        z[..., :1] = (choices[..., :1] - first_mean) / first_sd
        return -0.5 * (z**2).sum(axis=2)


def find_twins(reading: Reading, panel: Panel, growths: Mapping[int, Growth]) -> list[Twins]:
    """The pairs whose data are the most alike."""
    lines = LineTable(panel, growths, trial_point(reading)).lines
    data = {k: lines.offsets[:, k].ravel() for k, each in growths.items() if each.series.is_linear}
    sizes = {k: size for k, each in data.items() if (size := each @ each)}
    likeness = {
        (i, j): abs(data[i] @ data[j]) / np.sqrt(sizes[i] * sizes[j])
        for i, j in combinations(sizes, 2)
    }
    found = []
    for i, j in sorted(likeness, key=likeness.__getitem__, reverse=True)[:_MOST_PAIRS]:
        (first, rate), (second, other_rate) = growths[i], growths[j]
        read = entries_of([*first.transition, *second.transition])
        plain = not np.isin(read, [first.entries, second.entries]).any()
        if likeness[i, j] > _LEAST_CORRELATION and np.isclose(rate, other_rate) and plain:
            scales = [sizes[k] * lines.bases[:, k].mean() for k in (i, j)]
            shift = np.log(scales[1] / scales[0]) / rate
            found.append(Twins(reading, panel, {i: growths[i], j: growths[j]}, shift))
    return found


def _draw_chain(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Zeros and ones, with a chance in proportion to the product of weights[last, next, day]."""
    zero, one, chances = 0.5, 0.5, []
    for stay, enter, leave, remain in weights.reshape(4, -1).T.tolist():
        to_zero, to_one = zero * stay + one * leave, zero * enter + one * remain
        chances.append((one * leave / to_zero, one * remain / to_one))
        zero, one = to_zero / (to_zero + to_one), to_one / (to_zero + to_one)
    drawn = [int(rng.random() < one)]
    for given, uniform in zip(chances[:0:-1], rng.random(len(chances) - 1).tolist(), strict=True):
        drawn.append(int(uniform < given[drawn[-1]]))
    return np.array(drawn[::-1])

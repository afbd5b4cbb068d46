"""Lets two assets that nearly repeat each other trade their volatilities, on any set of days.

When they part for a day, the data hardly say which of them moved. Each answer is a mode, and no
continuous move crosses between them. Whether each day's two states are swapped is a Markov chain of
two states, so all the days are drawn at once, by filtering forwards and sampling backwards.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pymc_pgas.mcmc.core.starts import trial_point
from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.factor.equations import EquationTable
from pymc_pgas.mcmc.factor.factors import Factors
from pymc_pgas.mcmc.factor.interweaving import terms_outside
from pymc_pgas.mcmc.gaussian.kernels.daily import Equations, add_equations, remove_equation
from pymc_pgas.structure.density.expressions import entries_of
from pymc_pgas.structure.density.numeric import Evaluator, Total
from pymc_pgas.structure.gaussian.factors import FactorBlock, VarianceLink
from pymc_pgas.structure.reading import Reading

_LEAST_CORRELATION, _MOST_PAIRS = 0.95, 6


class Pair:
    """Two equations, by their numbers. A swap adds `shift` to the first's states, for its unit."""

    def __init__(
        self,
        reading: Reading,
        factor_block: FactorBlock,
        pair: Mapping[int, VarianceLink],
        shift: float,
    ) -> None:
        self._numbers, self._shifts = list(pair), np.array([[shift], [-shift]])
        self.entries = np.array([link.series.entries for link in pair.values()])
        self._laws = Evaluator([part for each in pair.values() for part in each.series.law])
        self._others = Total(terms_outside(reading, factor_block, self.entries.ravel()))

    def swap(self, work: np.ndarray, equations: Equations, rng: np.random.Generator) -> None:
        """The paths' laws propose, and any other term that reads them may turn the move back."""
        states, before = work[self.entries], self._others(work)
        choices, days = np.array([states, states[::-1] + self._shifts]), np.arange(states.shape[1])
        fits = np.empty((2, len(days)))
        for k, choice in enumerate(choices):
            work[self.entries] = choice
            fits[k] = self._fits(work, equations)[: len(days)]
        logs = self._steps(work, choices) + fits
        logs = np.maximum(logs - logs.max(axis=(0, 1)), -300)
        swapped = _draw_chain(np.exp(logs), rng)
        work[self.entries] = choices[swapped, :, days].T
        gain = self._others(work) - before + np.sum(fits[swapped, days] - fits[0])
        gain -= np.sum(logs[np.roll(swapped, 1), swapped, days] - logs[0, 0])
        if not gain > -rng.standard_exponential():
            work[self.entries] = states

    def _fits(self, work: np.ndarray, equations: Equations) -> np.ndarray:
        """The two equations' log density on each day, given all the others."""
        add_equations.unchecked(equations, work)
        means, variances, logs = np.zeros((3, *equations.beyond.shape))
        for k in self._numbers:
            remove_equation.unchecked(equations, k, means, variances)
            present = equations.precisions[:, k] > 0
            totals = variances[present] + 1 / equations.precisions[:, k][present]
            logs[present] -= 0.5 * (np.log(totals) + means[present] ** 2 / totals)
        return logs.ravel()

    def _steps(self, work: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """The paths' log density, by the day before's choice, the day's own, and the day."""
        laws = np.reshape(self._laws(work), (2, 5)).T[..., None]
        intercept, phi, sigma, first_mean, first_sd = laws
        z = (choices - intercept - phi * np.roll(choices, 1, axis=-1)[:, None]) / sigma
        z[..., :1] = (choices[..., :1] - first_mean) / first_sd
        return -0.5 * (z**2).sum(axis=2)


@dataclass(eq=False)
class LabelSwaps(Update):
    factors: Factors
    pairs: Sequence[Pair]

    name = "Label swaps, by forward filtering and backward sampling"

    @property
    def moves(self) -> np.ndarray:
        return np.concatenate([pair.entries for pair in self.pairs], axis=None)

    @property
    def integrates(self) -> np.ndarray:
        return self.factors.draws

    def step(self, values: np.ndarray, chain: Chain) -> None:
        with self.factors.padded(values) as work:
            for pair in self.pairs:
                pair.swap(work, self.factors.equations, chain.rng)


def find_pairs(
    reading: Reading, factor_block: FactorBlock, links: Mapping[int, VarianceLink]
) -> list[Pair]:
    """The pairs whose data are the most alike."""
    equations = EquationTable(factor_block, links, trial_point(reading)).equations
    data = {
        k: equations.offsets[:, k].ravel() for k, each in links.items() if each.series.is_linear
    }
    sizes = {k: size for k, each in data.items() if (size := each @ each)}
    likeness = {
        (i, j): abs(data[i] @ data[j]) / np.sqrt(sizes[i] * sizes[j])
        for i, j in combinations(sizes, 2)
    }
    found = []
    for i, j in sorted(likeness, key=likeness.__getitem__, reverse=True)[:_MOST_PAIRS]:
        (first, rate), (second, other_rate) = links[i], links[j]
        read = entries_of([*first.law, *second.law])
        plain = not np.isin(read, [first.entries, second.entries]).any()
        if likeness[i, j] > _LEAST_CORRELATION and np.isclose(rate, other_rate) and plain:
            scales = [sizes[k] * equations.bases[:, k].mean() for k in (i, j)]
            shift = np.log(scales[1] / scales[0]) / rate
            found.append(Pair(reading, factor_block, {i: links[i], j: links[j]}, shift))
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

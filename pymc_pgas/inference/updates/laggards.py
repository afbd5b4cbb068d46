"""More Hamiltonian moves for those few of a factor model's paths that tuning finds slow."""

from collections.abc import Mapping

import numpy as np

from pymc_pgas.inference.gaussian.marginal import Marginal
from pymc_pgas.inference.updates.gaussian import GaussianUpdate
from pymc_pgas.kernels.gaussian.daily import Lines, add_lines, fold, new_lines
from pymc_pgas.kernels.simd.vector import WIDTH
from pymc_pgas.structure.gaussian.panel import Growth

#: The tuning draws over which the parameters are watched, and how many of them form a batch.
WATCHED, _BATCH = range(241, 441), 10
#: The inefficiency factor that it lets be, the one that is near all that batches can show, and the
#: most journeys in a draw.
_LET_BE, _VERY_SLOW, _MOST_JOURNEYS = 3.0, 7.0, 6


class Laggards:
    """An asset that nearly is a factor, or repeats another, can mix fifty times worse than most.

    Eight paths fill the lanes. While the others stand still, their lines fold into as many as
    there are factors, so a journey of these eight costs the same in a panel of any size.
    """

    def __init__(
        self, marginal: Marginal, growths: Mapping[int, Growth], slow: np.ndarray, journeys: int
    ) -> None:
        numbers = {growth.series.start: k for k, growth in growths.items()}
        self._slow = [numbers[marginal.scales.series[k].start] for k in slow]
        self.update = GaussianUpdate(marginal.only(slow), [], journeys=journeys)

    def start(self, values: np.ndarray, lines: Lines, rng: np.random.Generator) -> None:
        weeks, _, count, _ = lines.sums.shape
        self.lines = new_lines(count + WIDTH, count, weeks * WIDTH, steady=False)
        self.lines.bases[:, :count], self.lines.beyond[:] = 1, lines.beyond
        self.update.start(values, rng, relocate=False)
        self.update.add_lines(self.lines)

    def read(self, values: np.ndarray, lines: Lines) -> None:
        """Take in the panel's lines. `values` must have room for whole lanes after the paths."""
        few, slow = self.lines, self._slow
        for name in ("loadings", "offsets", "bases"):
            getattr(few, name)[:, -WIDTH:] = getattr(lines, name)[:, slow]
        for name in ("rates", "tops", "starts"):
            getattr(few, name)[-WIDTH:] = getattr(lines, name)[slow]
        lines.bases[:, slow] = 0
        add_lines.unchecked(lines, values)
        fold.unchecked(lines, few)
        lines.bases[:, slow] = few.bases[:, -WIDTH:]


def find_slow(marginal: Marginal, thetas: np.ndarray) -> tuple[np.ndarray, int]:
    """The numbers of the slowest paths, and their journeys: none unless the rest do far better.

    `thetas` has a row for each draw. The journeys cost about as much as one or two of all paths.
    """
    means = thetas.reshape(-1, _BATCH, thetas.shape[1]).mean(axis=1)
    factors = _BATCH * means.var(axis=0) / (thetas.var(axis=0) + 1e-300)
    worst = np.array([factors[family].max(initial=0) for family in marginal.scales.families()])
    order = np.argsort(-worst, kind="stable")
    if len(order) <= WIDTH or worst.max() <= max(_LET_BE, 1.5 * worst[order[WIDTH]]):
        return order[:0], 0
    journeys = (len(order) - 1) // WIDTH * (2 if worst.max() > _VERY_SLOW else 1)
    return np.sort(order[:WIDTH]), min(journeys, _MOST_JOURNEYS)

"""Hamiltonian journeys of a factor model's paths, with the factors integrated out."""

from collections.abc import Mapping

import numpy as np

from pymc_pgas.inference.gaussian.loadings import Loadings
from pymc_pgas.inference.updates.base import Report
from pymc_pgas.inference.updates.gaussian import GaussianUpdate
from pymc_pgas.inference.updates.laggards import WATCHED, Laggards, find_slow
from pymc_pgas.kernels.gaussian.daily import Lines
from pymc_pgas.structure.gaussian.panel import Growth


class Journeys:
    """One chain's: of all paths `together`, once started, and then of those that are slow.

    `work` is a spare point, with room for whole lanes after the paths.
    """

    def __init__(
        self,
        together: GaussianUpdate,
        growths: Mapping[int, Growth],
        loadings: Loadings | None,
        lines: Lines,
        work: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.together, self._growths, self._loadings = together, growths, loadings
        self._lines, self._work, self._rng, self._tuned = lines, work, rng, 0
        self._laggards: Laggards | None = None
        self._thetas: list[np.ndarray] = []
        together.add_lines(lines)
        sizes = np.square(lines.offsets).sum(axis=(0, 2))
        self._weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)

    def step(
        self, values: np.ndarray, stream: np.ndarray, tuning: bool, faint: list[int]
    ) -> Report:
        """The paths of the `faint` factors' lines have their priors as their guides."""
        self._tuned += tuning
        report = self._journey(self.together, values, stream, tuning, faint)
        if self._laggards:
            self._work[: len(values)] = values
            self._laggards.read(self._work, self._lines)
            self._journey(self._laggards.update, values, stream, tuning, faint)
        elif tuning and self._tuned in WATCHED:
            self._watch(values)
        return report

    def _journey(
        self,
        update: GaussianUpdate,
        values: np.ndarray,
        stream: np.ndarray,
        tuning: bool,
        faint: list[int],
    ) -> Report:
        lines, loadings = self._lines, self._loadings
        if loadings:
            update.set_levels(lines.starts[loadings.own], loadings.levels(lines, self._weights))
            update.clear_sites(lines.starts[faint])
        report = update.step(values, stream, tuning)
        if tuning:
            update.tune(values)
        return report

    def _watch(self, values: np.ndarray) -> None:
        marginal = self.together.marginal
        self._thetas.append(values[marginal.scales.coordinates])
        if self._tuned < WATCHED[-1]:
            return
        slow, journeys = find_slow(marginal, np.array(self._thetas))
        if journeys:
            self._laggards = Laggards(marginal, self._growths, slow, journeys)
            self._laggards.start(values, self._lines, self._rng)
            self.together.shorten()

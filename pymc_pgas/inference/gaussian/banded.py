"""A path whose law is Gaussian but is no chain of single states, with a site for each state.

An AR(p) is such, as are rows with correlated innovations. The law and the sites make a Gaussian
block. The *remainder* is the likelihood over the sites, and corrects whatever is drawn from that.
"""

import numpy as np

from pymc_pgas.compiler.verification import verify_block
from pymc_pgas.inference.gaussian.marginal import Marginal, Scales
from pymc_pgas.structure.density.derivatives import gradient
from pymc_pgas.structure.density.expressions import Expression, Term, entries_of
from pymc_pgas.structure.density.numeric import Evaluator, Total
from pymc_pgas.structure.gaussian.blocks import Block
from pymc_pgas.structure.gaussian.squares import Squarer
from pymc_pgas.structure.reading import Reading


class BandedPath:
    """The sites' curvatures, and then their centres, follow the flat point."""

    def __init__(self, reading: Reading, name: str) -> None:
        self.name, self.span, entries = name, reading.spans[name], reading.entries([name])
        self.start, size = reading.length, len(entries)
        inside = np.isin(np.arange(self.start + 2 * size), entries)
        places = entries, self.start + np.arange(size), self.start + size + np.arange(size)
        x, curvature, centre = (Expression("value", (), index) for index in places)
        site = Term(name, (gap := x - centre) * gap * curvature * -0.5, size)

        near = reading.rows_reading(entries)
        likelihood = [term for term in near if term.name != name]
        self._terms = [*(term for term in reading.terms if term not in likelihood), site]
        sums = {t: Squarer(inside).split(t) for t in [*near, site] if t not in likelihood}
        squares, rests = ({t: each[k] for t, each in sums.items()} for k in range(2))
        self.block = Block([name], entries, squares, rests, [])  # type: ignore[arg-type]
        #: What the likelihood reads.
        self.inputs = entries_of([term.expression for term in likelihood])
        self._likelihood = Total(likelihood)
        slopes = [
            (np.broadcast_to(leaf.payload, term.rows), slope)
            for term in likelihood
            for leaf, slope in gradient(term.expression, inside).items()
        ]
        self._places, self._slopes = [p for p, _ in slopes], Evaluator([s for _, s in slopes])

    def marginal(self, scales: Scales) -> Marginal:
        return Marginal(self._terms, self.start + 2 * len(self.block.entries), self.block, scales)

    def extended(self, values: np.ndarray) -> np.ndarray:
        """A flat point with room for the sites."""
        return np.append(values[: self.start], np.zeros(2 * len(self.block.entries)))

    def set_sites(self, work: np.ndarray, measures: np.ndarray) -> None:
        """From the likelihood's curvatures and slopes, and the states at which they were found."""
        curvatures, slopes, states = np.nan_to_num(measures, posinf=0, neginf=0)
        least = 1e-3 * np.median(curvatures[curvatures > 0]) if curvatures.max() > 0 else 1e-8
        curvatures = np.maximum(curvatures, least)
        work[self.start :] = np.append(curvatures, states + slopes / curvatures)

    def measures(self, work: np.ndarray) -> np.ndarray:
        slopes, shifted = self._likelihood_slopes(work)[self.span], work.copy()
        shifted[self.span] += (step := 1e-4 * (work[self.span].std() or 1.0))
        fall = slopes - self._likelihood_slopes(shifted)[self.span]
        return np.array([fall / step, slopes, work[self.span]])

    def remainder(self, work: np.ndarray) -> float:
        curvatures, centres = work[self.start :].reshape(2, -1)
        result = self._likelihood(work) + 0.5 * curvatures @ (work[self.span] - centres) ** 2
        return result if np.isfinite(result) else -np.inf

    def remainder_slopes(self, work: np.ndarray) -> np.ndarray:
        slopes, (curvatures, centres) = (
            self._likelihood_slopes(work),
            work[self.start :].reshape(2, -1),
        )
        slopes[self.span] += curvatures * (work[self.span] - centres)
        return slopes

    def _likelihood_slopes(self, work: np.ndarray) -> np.ndarray:
        total = np.zeros(self.start)
        for places, slope in zip(self._places, self._slopes(work), strict=True):
            np.add.at(total, places, slope)
        return total

    def verify(self, reading: Reading, marginal: Marginal, values: np.ndarray) -> None:
        log_density = marginal.log_density()

        def whole(values: np.ndarray) -> float:
            (work := self.extended(values))[self.start :] = 1
            return log_density(work) + self.remainder(work)

        with np.errstate(all="ignore"):
            verify_block(reading, [self.name], whole, values, marginal.scales.entries)

"""A path whose law is Gaussian but is no chain of single states, with a site for each state.

An AR(p) is such, as are rows with correlated innovations. The law, the sites and any terms of the
likelihood that are Gaussian already make a Gaussian block. The *remainder* is the rest of the
likelihood over the sites, and corrects whatever is drawn from that block.
"""

import numpy as np

from pymc_pgas.compiler.verification import verify_block
from pymc_pgas.mcmc.gaussian.marginal import Marginal, Scales
from pymc_pgas.structure.density.derivatives import gradient
from pymc_pgas.structure.density.expressions import Expression, Term, entries_of
from pymc_pgas.structure.density.numeric import Evaluator, Total
from pymc_pgas.structure.density.squares import Squarer, is_quadratic
from pymc_pgas.structure.gaussian.blocks import Block
from pymc_pgas.structure.reading import Reading
from pymc_pgas.structure.reading.laws import States


def _read(index: np.ndarray) -> Expression:
    return Expression("value", (), index)


class BandedPath:
    """The sites' curvatures, and then their centres, follow the flat point.

    Where the likelihood reads two neighbouring states, each step has a site too.
    """

    def __init__(self, reading: Reading, name: str) -> None:
        self.name, self.span, entries = name, reading.spans[name], reading.entries([name])
        near = reading.rows_reading(entries)
        #: What the likelihood reads.
        self.inputs = entries_of([term.expression for term in near if term.name != name])
        likelihood = [t for t in near if t.name != name and not is_quadratic([t], entries)]
        self._times = np.arange(len(entries)) % reading.shapes[name][-1]
        paired = States(name, self.span, reading.shapes[name]).spread(likelihood, -1) > 0
        self._later = np.flatnonzero((self._times > 0) & paired)
        self.start, self._count = reading.length, len(entries) + len(self._later)

        sites = [self._site(_read(entries), np.arange(len(entries)))]
        if paired:
            step = _read(entries[self._later]) - _read(entries[self._later - 1])
            sites.append(self._site(step, np.arange(len(entries), self._count)))
        self._terms = [*(term for term in reading.terms if term not in likelihood), *sites]
        inside = np.isin(np.arange(self.start + 2 * self._count), entries)
        sums = {t: Squarer(inside).split(t) for t in [*near, *sites] if t not in likelihood}
        squares, rests = ({t: each[k] for t, each in sums.items()} for k in range(2))
        self.block = Block([name], entries, squares, rests, [])  # type: ignore[arg-type]
        self._likelihood = Total(likelihood)
        slopes = [
            (np.broadcast_to(leaf.payload, term.rows), slope)
            for term in likelihood
            for leaf, slope in gradient(term.expression, inside).items()
        ]
        self._places, self._slopes = [p for p, _ in slopes], Evaluator([s for _, s in slopes])

    def _site(self, x: Expression, numbers: np.ndarray) -> Term:
        curvature, centre = _read(self.start + numbers), _read(self.start + self._count + numbers)
        return Term(self.name, (gap := x - centre) * gap * curvature * -0.5, len(numbers))

    def _features(self, work: np.ndarray) -> np.ndarray:
        """What the sites are on: the states, and then any steps."""
        states = work[self.span]
        return np.append(states, states[self._later] - states[self._later - 1])

    def marginal(self, scales: Scales) -> Marginal:
        return Marginal(self._terms, self.start + 2 * self._count, self.block, scales)

    def extended(self, values: np.ndarray) -> np.ndarray:
        """A flat point with room for the sites."""
        return np.append(values[: self.start], np.zeros(2 * self._count))

    def set_sites(self, work: np.ndarray, measures: np.ndarray) -> None:
        """From the likelihood's curvatures and slopes, and the states at which they were found."""
        curvatures, slopes, states = np.nan_to_num(measures, posinf=0, neginf=0)
        least = 1e-3 * np.median(curvatures[curvatures > 0]) if curvatures.max() > 0 else 1e-8
        curvatures = np.maximum(curvatures, least)
        work[self.start :] = np.append(curvatures, states + slopes / curvatures)

    def measures(self, work: np.ndarray) -> np.ndarray:
        """A state's curvature is its row's sum in the Hessian, and a step's is off the diagonal."""
        slopes, step = self._likelihood_slopes(work)[self.span], 1e-4 * (work[self.span].std() or 1)

        def fall(moved: np.ndarray | bool) -> np.ndarray:
            shifted = work.copy()
            shifted[self.span] += step * moved
            return (slopes - self._likelihood_slopes(shifted)[self.span]) / step

        later, ties = self._later, np.zeros(0)
        if len(later):
            thirds = np.array([fall(self._times % 3 == k) for k in range(3)])
            ties = -thirds[self._times[later - 1] % 3, later]
        curvatures = np.append(fall(True), ties)
        return np.array([curvatures, np.append(slopes, np.zeros(len(later))), self._features(work)])

    def remainder(self, work: np.ndarray) -> float:
        curvatures, centres = work[self.start :].reshape(2, -1)
        result = self._likelihood(work) + 0.5 * curvatures @ (self._features(work) - centres) ** 2
        return result if np.isfinite(result) else -np.inf

    def remainder_slopes(self, work: np.ndarray) -> np.ndarray:
        curvatures, centres = work[self.start :].reshape(2, -1)
        slopes, pulls = self._likelihood_slopes(work), curvatures * (self._features(work) - centres)
        own, size = slopes[self.span], len(self._times)
        own += pulls[:size]
        own[self._later] += pulls[size:]
        own[self._later - 1] -= pulls[size:]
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

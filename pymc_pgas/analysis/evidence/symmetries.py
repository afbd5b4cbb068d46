"""Modes that mirror each other, of which a chain may visit only one.

A likelihood may stay the same when a scale changes sign along with its path, or when two components
trade labels. The marginal likelihood counts every such mode (Frühwirth-Schnatter 2004).
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_pgas.analysis.evidence.errors import refusal
from pymc_pgas.structure.density.expressions import Term, entries_of
from pymc_pgas.structure.density.numeric import Total
from pymc_pgas.structure.reading import Reading
from pymc_pgas.structure.reading.series import Series

_NONE = np.zeros(0, int)
# The most components whose labels are tried in each other's places.
_MOST_LABELS = 6
Pair = tuple[np.ndarray, np.ndarray]


class Mirror(NamedTuple):
    """A map of the flat point: some entries change sign, and some trade places in pairs."""

    flipped: np.ndarray
    left: np.ndarray = _NONE
    right: np.ndarray = _NONE

    def __call__(self, values: np.ndarray) -> np.ndarray:
        image = values.copy()
        image[self.left], image[self.right] = values[self.right], values[self.left]
        image[self.flipped] *= -1
        return image


class Symmetries:
    """The mirrors that leave all but the priors of θ as it is.

    `signs` are the entries of each change of sign that the sampler proposes. `points` are flat, and
    have their θ from the posterior.
    """

    def __init__(
        self,
        reading: Reading,
        signs: Iterable[np.ndarray],
        theta: np.ndarray,
        points: Sequence[np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        self._reading, self._theta, self._points = reading, theta, points
        names = reading.owners(theta)
        self._prior = Total([term for term in reading.terms if term.name in names])
        self._rest = Total([term for term in reading.terms if term.name not in names])
        # A symmetry holds for any paths, so any will do to test it.
        self._trial = points[0] + 0.3 * rng.standard_normal(len(points[0]))
        self._trial[theta] = points[0][theta]
        for series in (each for each in reading.series if each.regimes):
            self._trial[series.entries] = rng.integers(series.regimes, size=series.length)
        self.swaps = [swap for swap in self._swaps() if self._keeps(self._rest, swap)]
        self.flips = [Mirror(entries) for entries in signs if self._can_fold(Mirror(entries))]
        own = [np.intersect1d(flip.flipped, theta) for flip in self.flips]
        if len(np.unique(taken := np.concatenate([_NONE, *own]))) < len(taken):
            raise self._refusal(Mirror(taken))
        # A flip's two sides are told apart by the sign of its entry that is furthest from zero.
        sizes = [np.abs([point[entries] for point in points]) for entries in own]
        self._pivots = [k[np.argmax(x.mean(0) / x.std(0))] for k, x in zip(own, sizes, strict=True)]
        self._sides = [np.sign(np.median([point[k] for point in points])) for k in self._pivots]

    def fold(self, values: np.ndarray) -> np.ndarray:
        """A point's image on the side of each flip where most draws are."""
        for flip, pivot, side in zip(self.flips, self._pivots, self._sides, strict=True):
            values = values if side * values[pivot] >= 0 else flip(values)
        return values

    def log_gain(self, values: np.ndarray) -> float:
        """The mass of a point with all its images, over its own; or none on the other side."""
        if self.fold(values) is not values:
            return -np.inf
        return float(np.logaddexp(0, [self._log_ratio(flip, values) for flip in self.flips]).sum())

    def refuse_unvisited(self, mirrors: list[Mirror]) -> None:
        """Refuse if mirror images of the draws have mass that the estimate would not reach."""
        points = self._points[:200]
        draws = np.array([point[self._theta] for point in self._points])
        low, high = draws.min(0) - draws.std(0) / 2, draws.max(0) + draws.std(0) / 2
        paths = self._reading.entries({series.name for series in self._reading.series})
        for mirror in mirrors:
            images = np.array([mirror(point)[self._theta] for point in points])
            outside = ((images < low) | (images > high)).any(axis=1)
            # A path's proposal suits one mode, even if the draws of θ have been in both.
            outside |= all(np.isin(np.concatenate(mirror), x).any() for x in (paths, self._theta))
            ratios = [self._log_ratio(mirror, x) for x in itertools.compress(points, outside)]
            if np.exp(ratios).sum() > 0.02 * len(points):
                raise self._refusal(mirror)

    def _log_ratio(self, mirror: Mirror, values: np.ndarray) -> float:
        """Of the posterior's density at a point's image to that at the point."""
        return self._prior(self._reading.renewed(mirror(values))) - self._prior(
            self._reading.renewed(values)
        )

    def _refusal(self, mirror: Mirror) -> Exception:
        names = self._reading.owners(np.concatenate(mirror))
        if len(mirror.left):
            return refusal(
                f"components of {names} can trade labels, and some such mode would be left out",
                "Put them in order, as with transform=pm.distributions.transforms.ordered.",
            )
        return refusal(
            f"{names} can change sign, and the mode with the other sign would be left out",
            "Fix the sign with a positive prior, such as pm.HalfNormal in the place of pm.Normal.",
        )

    def _keeps(self, total: Total, mirror: Mirror) -> bool:
        points = (self._reading.renewed(x) for x in (self._trial, mirror(self._trial)))
        before, after = map(total.rows, points)
        # A large term that stays as it is must not hide a change in the others.
        change, size = (after - before).sum(), np.abs(before[before != after]).sum()
        return bool(np.isfinite(before).all() and abs(change) <= 1e-10 * size)

    def _read(self, terms: Iterable[Term]) -> np.ndarray:
        return np.intersect1d(entries_of([term.expression for term in terms]), self._theta)

    def _can_fold(self, flip: Mirror) -> bool:
        """Whether it is a symmetry that shows in θ. Any other that matters is refused."""
        exact, shows = self._keeps(self._rest, flip), np.isin(flip.flipped, self._theta).any()
        laws = {*self._reading.spans, *self._reading.law_sources}
        data = Total([t for t in self._reading.rows_reading(flip.flipped) if t.name not in laws])
        shuffle = Mirror(_NONE, flip.flipped[:-1:2], flip.flipped[1::2])
        if exact != shows and (shows or not self._keeps(data, shuffle)):
            raise self._refusal(flip)
        return exact and bool(shows)

    def _swaps(self) -> Iterator[Mirror]:
        """Those that leave a day in the middle as it is, which rules most out cheaply."""
        reading = self._reading
        for series in reading.series:
            terms = reading.rows_reading(series.entries[series.length // 2 :][:2]).values()
            data = [term for term in terms if term.name != series.name]
            met = np.setdiff1d(entries_of([term.expression for term in data]), self._theta)
            local = Total(list(reading.rows_reading(met[met < reading.size]).values()))
            near = self._theta if reading.opaque else self._read(data)
            others = [
                s
                for s in reading.series
                if s.start > series.start and np.isin(met, s.entries).any()
            ]
            pairs = [*self._path_pairs(series, others), *self._label_pairs(near)]
            # A weight w becomes 1 - w, which on its log-odds scale is a change of sign.
            for pair, weight in itertools.product(pairs, [_NONE, *near[:12, None]]):
                if self._keeps(local, swap := Mirror(weight, *pair)):
                    yield swap

    def _path_pairs(self, series: Series, others: list[Series]) -> Iterator[Pair]:
        """Two paths, each with the parameters that are its alone."""
        for other in others:
            ours, theirs = (
                self._read(self._reading.rows_reading(s.entries).values()) for s in (series, other)
            )
            left, right = np.setdiff1d(ours, theirs), np.setdiff1d(theirs, ours)
            if len(left) == len(right) and series.length == other.length:
                yield np.append(left, series.entries), np.append(right, other.entries)

    def _label_pairs(self, near: np.ndarray) -> Iterator[Pair]:
        """Two labels on the last axis of these entries' variables; or two of the entries."""
        reading = self._reading
        tables = [reading.entries([n]).reshape(reading.shapes[n]) for n in reading.owners(near)]
        for size in {x.shape[-1] for x in tables if x.ndim and x.shape[-1] <= _MOST_LABELS}:
            for i, j in itertools.combinations(range(size), 2):
                # A simplex of weights is held with one entry fewer.
                alike = [x for x in tables if x.ndim and j < x.shape[-1] in (size, size - 1)]
                for some in ([x for x in alike if x.shape[-1] == size], alike):
                    left, right = (np.concatenate([x[..., k] for x in some], None) for k in (i, j))
                    yield left, right
        yield from itertools.combinations(near[:_MOST_LABELS, None], 2)

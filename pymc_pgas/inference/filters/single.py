"""The filter for one path alone, which needs far fewer particles than the bootstrap's.

Sorted states, resampled and moved by the points of one shifted lattice, err by about 1/N and not
1/√N (Gerber and Chopin 2015). Resampling favours the tails, where a crash will want particles.
And each proposal sees the day's own return.
"""

import numpy as np
from scipy import special

from pymc_pgas.inference.filters.groups import Group, GroupFilter, systematic_picks
from pymc_pgas.inference.filters.laws import Expectation
from pymc_pgas.structure.simulation.conditionals import locate

_KNOTS, _GOLDEN = 8, (np.sqrt(5) - 1) / 2
#: An ancestor's chance rises with this power of how little lies beyond it, down to that share.
_TILT, _FURTHEST = 0.65, 1e-10


class SingleFilter(GroupFilter):
    def __init__(self, group: Group, particles: int, rng: np.random.Generator) -> None:
        super().__init__(group, particles, rng)
        self._lattice = np.arange(particles) * _GOLDEN % 1
        self._knots = np.unique(np.linspace(0, particles - 1, _KNOTS).astype(int))
        self._thrice = np.tile(self._knots, 3)
        # A term that belongs to this day must not move the estimates of the day before.
        self._seen = self._late or self._likelihood

    def _resample(self) -> None:
        order = np.argsort(self.current[0])
        states, top = self.current[0, order], self.log_weights.max()
        weights = np.exp(self.log_weights[order] - top)
        # The weight beyond each particle, on its nearer side.
        beyond = np.minimum(weights.cumsum(), weights[::-1].cumsum()[::-1]) - weights / 2
        tilts = -_TILT * np.log(beyond + _FURTHEST * weights.sum())
        picks = systematic_picks(weights * (favours := np.exp(tilts)), self._rng, len(weights))
        self.past = states[picks][None, None]
        # Their mean stays what it was, so that a day with no data scores exactly zero.
        self.log_weights = top + np.log(weights.sum() / (1 / favours[picks]).sum()) - tilts[picks]

    def _propose(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        shifted = self._lattice + self._rng.random()
        self._normals = special.ndtri(shifted - (shifted >= 1))
        self._expected = self._steppers[0].expected(t, self.past[0], self.past)
        self._near, self._resampled = self._adapted(t), self.log_weights
        x, gain = self._expected.drawn(self._normals, self._near)
        return x[None], gain

    def predicted(self, t: int) -> tuple[np.ndarray, np.ndarray]:
        if self._late or not self._near:
            return super().predicted(t)
        x, gain = self._expected.drawn(self._normals)
        return x[None], np.fmax(self._resampled + gain, -np.inf)

    def _adapted(self, t: int) -> Expectation | None:
        """Where the day's data move the peak, found for a few particles; None if they hardly do."""
        knots, (mode, width, _) = self._knots, self._expected
        centres, spreads = mode[knots], width[knots] if width.ndim else width
        past = self.past[..., self._thrice]

        def log_density(x: np.ndarray) -> np.ndarray:
            terms = self._seen.at(t, x.reshape(1, -1), past).reshape(x.shape)
            return terms - 0.5 * ((x - centres) / spreads) ** 2

        peaks, widths = locate(log_density, centres, spreads)
        # It stays wider than the peak, whose tails may be as heavy as the transition's.
        with np.errstate(all="ignore"):
            shifts, ratios = (peaks - centres) / spreads, np.minimum(1.5 * widths / spreads, 1)
        ordinary = abs(shifts).max() < 0.5 and ratios.min() > 0.7
        if ordinary or not np.isfinite(shifts + ratios).all():
            return None
        everyone = np.arange(len(mode))
        shifts, ratios = (np.interp(everyone, knots, each) for each in (shifts, ratios))
        return Expectation(mode + width * shifts, width * ratios)

"""The Gaussian states of a model as a linear state space, given its volatilities.

It is read from the density, so a trend may be written in any way. An entry is *new* at its time.
The prior's rows of that time say how it follows from the *live* entries before it.
"""

import functools
from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import special

from pymc_pgas.filtering.kalman import Belief, Transition, noise
from pymc_pgas.structure.density.expressions import Term
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.gaussian.blocks import Block
from pymc_pgas.structure.gaussian.timed import Known, TimedSquares
from pymc_pgas.structure.reading import Reading
from pymc_pgas.structure.time.timeline import Timeline

#: The most entries that one particle's Kalman filter holds.
MOST_LIVE = 40
_NORMALS = np.linspace(-14, 10, 2401)


class _Mixings:
    """Stands for a generator, and makes its gamma draws from given standard normals, row by row."""

    def __init__(self, normals: np.ndarray) -> None:
        self._rows = iter(normals)

    def standard_gamma(self, shapes: np.ndarray, size: tuple[int, int]) -> np.ndarray:
        found = []
        for shape in shapes:
            normals = next(self._rows)
            if np.ptp(shape) == 0:
                found.append(np.exp(np.interp(normals, _NORMALS, _log_gammas(float(shape[0])))))
            else:
                found.append(special.gammaincinv(shape, special.ndtr(normals)))
        return np.array(found)


@functools.lru_cache(256)
def _log_gammas(shape: float) -> np.ndarray:
    """A table, since the quantile function is slow."""
    lower = special.gammaincinv(shape, special.ndtr(_NORMALS))
    upper = special.gammainccinv(shape, special.ndtr(-_NORMALS))
    return np.log(np.where(_NORMALS < 0, lower, upper).clip(1e-300))


class GaussianStates:
    """`values` is a flat point, for the parameters. With `ahead`, all components end together."""

    def __init__(
        self,
        reading: Reading,
        timeline: Timeline,
        block: Block,
        values: np.ndarray,
        ahead: bool = False,
    ) -> None:
        self._reading, self._timeline, self.block = reading, timeline, block
        self._values = values
        self.label = " and ".join(map(repr, block.names))
        self.length = next(iter(timeline.shapes.values()))[-1]
        seen = timeline.seen
        observed = [] if ahead else [term for term in block.squares if term.name in seen]
        prior = [term for term in block.squares if term.name not in seen]
        #: The variables and potentials whose density the transitions stand for.
        self.prior_names = {term.name for term in prior}
        self._times = np.full(reading.length, -1)
        self._set_times(observed, prior, ahead)
        rows = {term: self._row_times(term) for term in (*observed, *prior)}
        self._prior = TimedSquares(block, {term: rows[term] for term in prior}, values)
        self._observed = TimedSquares(block, {term: rows[term] for term in observed}, values)

        self._days_seen = {int(time) for term in observed for time in rows[term]}
        #: The most Student-t terms at a time. Each is normal given a mixing variable.
        self.mixings = sum(
            int(np.bincount(when + 1).max()) * sum(bool(s.power) for s in block.squares[term])
            for term, when in rows.items()
        )

        ages = np.zeros(reading.length, int)
        for term, when in rows.items():
            for index in term.indices:
                np.maximum.at(ages, np.broadcast_to(index, term.rows), when - self._times[index])
        #: The paths' states that it depends on.
        self._given = np.setdiff1d(np.flatnonzero(self._times >= 0), block.entries)
        self._refuse_if(ages[self._given].max(initial=0) > 1, "reads a path over a day back")
        spans = [reading.entries([name]) for name in block.names]
        self._last_live = self._times.copy()
        for span in spans:
            self._last_live[span] += max(ages[span].max() - 1, 0)
        self._entries = np.sort(block.entries)
        #: The most entries that are live at a time.
        self.widest = widest = max(
            len(self.window(t)) for t in (0, self.length // 2, self.length - 1)
        )
        self._refuse_if(widest > MOST_LIVE, f"needs over {MOST_LIVE} states at a time")
        data = np.concatenate([[1.0], *(t.values for t in timeline.timings.values())], axis=None)
        self.vague = 1e6 * np.nanvar(data) + 1e3 * np.nanmean(data) ** 2
        self.has_flat_prior = False
        self._verify()

    def new(self, time: int) -> np.ndarray:
        return self._entries[self._times[self._entries] == time]

    def live(self, time: int) -> np.ndarray:
        """The entries that are kept once this time is done."""
        entries = self._entries
        return entries[(self._times[entries] <= time) & (time <= self._last_live[entries])]

    def window(self, time: int) -> np.ndarray:
        return np.union1d(self.live(time - 1), self.new(time))

    def transition(self, time: int, known: Known, rng: Any, count: int) -> Transition:
        """From the entries that were live to the new ones."""
        rows = self._prior.at(time, window := self.window(time), known, rng, count)
        return Transition.of(rows, self._times[window] == time, self.vague)

    def step(
        self, time: int, belief: Belief, known: Known, normals: np.ndarray
    ) -> tuple[Belief, Belief, np.ndarray]:
        """The belief with this time's states; that given its data too; and their log density."""
        mixings: Any = _Mixings(normals)
        count = normals.shape[-1]
        transition = self.transition(time, known, mixings, count)
        before = belief.only(self.live(time - 1)).extended(self.new(time), transition)
        rows = self._observed.at(time, self.window(time), known, mixings, count)
        after, terms = before.given(rows)
        # A flat prior has the density one, where the vague normal that stands for it has less.
        return before, after, terms + transition.flat * np.log(2 * np.pi * self.vague) / 2

    def has_data(self, time: int) -> bool:
        return time in self._days_seen

    def by_component(
        self, time: int, entries: np.ndarray, table: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Each component's columns at this time, from a table of some rising entries."""
        found = {}
        for name, component in self._timeline.components.items():
            if component.places.max() in self.block.entries:
                steps = component.places.reshape(-1, component.places.shape[-1])[0]
                now = np.flatnonzero(self._times[steps] == time)
                places = component.places[..., now.max(initial=0)]
                held = np.isin(places, entries) & (len(now) > 0)
                padded = np.pad(table, [(0, 0), (0, 1)], constant_values=np.nan)
                found[name] = padded[:, np.where(held, np.searchsorted(entries, places), -1)]
        return found

    def _set_times(self, observed: list[Term], prior: list[Term], ahead: bool) -> None:
        """A component keeps step with the data that read it, or else ends with the paths."""
        times, timeline = self._times, self._timeline
        for name, component in timeline.components.items():
            steps = np.arange(component.places.shape[-1])
            shift = self.length - len(steps)
            if not ahead:
                shift = (
                    0 if name in timeline.shapes else self._shift(component.places, observed, shift)
                )
            times[component.places] = (steps + shift).clip(0)
        # An entry with no memory, such as a factor, is new when it is first read.
        loose = self.block.entries[times[self.block.entries] < 0]
        first = np.full(len(times), never := np.iinfo(int).max)
        for term in (*observed, *prior):
            when = self._row_times(term)
            for index in term.indices:
                np.minimum.at(
                    first, np.broadcast_to(index, term.rows), np.where(when < 0, never, when)
                )
        times[loose] = np.where(first[loose] < never, first[loose], loose % self.length)

    def _shift(self, places: np.ndarray, observed: Collection[Term], otherwise: int) -> int:
        steps = np.full(len(self._times), -1)
        steps[places] = np.arange(places.shape[-1])
        shifts: list[int] = []
        for term in observed:
            days = self._row_times(term)
            for index in term.indices:
                reads = np.broadcast_to(steps[index], term.rows)
                shifts += (days - reads)[(days >= 0) & (reads >= 0)].tolist()
        return min(shifts, default=otherwise)

    def _row_times(self, term: Term) -> np.ndarray:
        when = self._timeline.times_of(term)
        for index in term.indices:
            when = np.maximum(when, self._times[index])
        return when

    def _verify(self) -> None:
        """The prior must be nothing but the transitions, each with its own normalising constant."""
        reading, totals = self._reading, []
        for seed in range(2):
            values, total = self._values.copy(), 0.0
            rng, same = np.random.default_rng(seed), np.random.default_rng(2)
            values[self._given] += 0.1 * rng.standard_normal(len(self._given))
            known = dict(zip(self._given.tolist(), values[self._given, None], strict=True))
            for time in range(self._times.max() + 1):
                step = self.transition(time, known, same, 1)
                self.has_flat_prior |= bool(step.flat)
                z = rng.choice([-1.0, 1.0], (len(step.intercept), 1)) * (not step.flat)
                drawn = step.mean(values[self.live(time - 1), None]) + noise(step.covariance, z)
                values[self.new(time)] = drawn[:, 0]
                total += 0.0 if step.flat else 0.5 * np.linalg.slogdet(step.covariance[..., 0])[1]
            densities = reading.log_densities(values)
            terms = np.concatenate([[total], *(densities[name] for name in self.prior_names)])
            totals.append(terms.sum())
        self._refuse_if(
            not np.ptp(totals)
            <= (1e-3 if reading.has_float32 else 1e-6) * max(np.abs(terms).sum(), 1),
            "is not just a normalised density of each state given the earlier ones",
        )

    def stays_the_same(self) -> bool:
        """Whether the later half of the times has one transition, which can then go on."""
        components, last, found = self._timeline.components.values(), self.length - 1, []
        carried = np.concatenate([component.places for component in components], axis=None)
        for time in range(last, min(last // 2, last - 2), -1):
            known: dict[int, np.ndarray] = {}
            for component in components:
                recent = component.places[..., : component.places.shape[-1] - (last - time)][
                    ..., -2:
                ]
                numbers = np.random.default_rng(0).normal(size=(recent.size, 1))
                known |= dict(zip(recent.ravel().tolist(), numbers, strict=True))
            step = self.transition(time, known, np.random.default_rng(0), 1)
            new, old = (np.isin(e, carried) for e in (self.new(time), self.live(time - 1)))
            parts = step.intercept[new], step.slopes[new][:, old], step.covariance[new][:, new]
            found.append(np.concatenate(parts, axis=None))
            if step.flat or len(found[-1]) != len(found[0]) or not np.allclose(found[-1], found[0]):
                return False
        return True

    def _refuse_if(self, fault: bool, reason: str) -> None:
        if fault:
            raise UnsupportedModelError(
                f"Cannot follow {self.label} from day to day, since the prior {reason}."
            )

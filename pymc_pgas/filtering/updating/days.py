"""Takes a sample through a model's days, one at a time."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_pgas.filtering.particles import effective_size
from pymc_pgas.filtering.updating.annealing import Annealing, Guide, Tilting
from pymc_pgas.filtering.updating.proposals import (
    Conditional,
    Discrete,
    Proposal,
    is_exact,
    proposed,
)
from pymc_pgas.filtering.updating.sample import CannotWeighError, Sample
from pymc_pgas.statespace.conditionals import Univariate, locate
from pymc_pgas.structure.density.expressions import Term, entries_of
from pymc_pgas.structure.reading import reading_for
from pymc_pgas.structure.time.dated import Rows, dated_terms

#: A new day may revise the states of this many earlier ones.
WINDOW = 96
#: A day is annealed if it would leave under this share of the particles effective.
_EVEN = 0.5
#: The particles are resampled when their effective number is below this share.
_RESAMPLE = 0.6


class Drawn(NamedTuple):
    """One variable's entries on a new day."""

    name: str
    entries: np.ndarray
    law: list[Term]
    log_mass: np.ndarray  # of its law, over the proposal's density


class Days:
    """Those of a centred model from `first` on. A sample must hold the `entries`."""

    def __init__(self, model: pm.Model, first: int) -> None:
        self.reading, self.dated, self.first = reading_for(model), dated_terms(model), first
        self._recent = self.dated.between(max(first - WINDOW, -1), self.dated.length)
        terms = [*(rows.term for rows in self._recent), *self.dated.priors]
        self.entries = entries_of([term.expression for term in terms])
        self._unguided: set[str] = set()
        self._widths: dict[tuple, np.ndarray] = {}
        self._today: dict[int, list[Rows]] = {}

    def rows(self, day: int) -> list[Rows]:
        if day not in self._today:
            self._today[day] = [x for rows in self._recent for x in rows.where(rows.days == day)]
        return self._today[day]

    def laws(self, day: int) -> list[Rows]:
        """Those of the day's states."""
        return [rows for rows in self.rows(day) if rows.law_of in self.dated.timeline.components]

    def advance(
        self,
        sample: Sample,
        day: int,
        rng: np.random.Generator,
        divisor: np.ndarray | None = None,
        least: float = 0,
    ) -> float:
        """Take in a day, and return the log density of its data given the earlier days.

        A day that the draws have seen in another form comes with that form's log density, as the
        `divisor`. With fewer than `least` effective draws left it may raise a `CollapseError`.
        """
        if divisor is None and effective_size(sample.weights) < _RESAMPLE * len(sample):
            sample.resample(rng)
        drawn = list(self._extend(sample, day, rng))
        sample.weigh(sum((each.log_mass for each in drawn), np.zeros(len(sample))))
        data = [rows for rows in self.rows(day) if rows.law_of is None]
        seen, divisor = divisor is not None, np.zeros(len(sample)) if divisor is None else divisor
        if not (data or seen):
            return 0.0

        tempered, offset, guide = data, divisor, None
        if drawn and (guide := self._guide(sample, last := drawn[-1], data, rng)):
            tempered = data + [rows for rows in self.rows(day) if rows.law_of == last.name]
            offset = divisor + last.log_mass
        logs = Annealing(sample, [], tempered, offset, guide, rng).log_factors()
        if _share_left(logs, sample.weights) >= _EVEN:
            return sample.weigh(logs)

        if guide and self.dated.is_state[guide.entries].any():
            # A next state must move with the earlier ones, which its guide would hinder.
            law = self._proposal(sample, last.name, Conditional(sample, last.entries, last.law))
            sample[last.entries] = law.drawn(rng.standard_normal(sample[last.entries].shape))
            tempered, offset, guide = data, divisor, None
        settled = self._before(day)
        settled += [rows for rows in self.rows(day) if not any(rows is x for x in tempered)]
        stretches = self._stretches(sample, day, settled, new_only=seen)
        free = [each for each in drawn if not (guide and each is last)]
        stretches += [np.array([k]) for each in free for k in self._plain(each)]
        annealing = Annealing(sample, settled, tempered, offset, guide, rng)
        return annealing.run(stretches, 1 + self.dated.lead, least)

    def simulate(self, sample: Sample, day: int, rng: np.random.Generator) -> None:
        """Draw a day's states from their laws, with no weights and no regard to its data."""
        for name, conditional, _ in self._in_order(sample, day, self.laws(day)):
            noise = rng.standard_normal((len(conditional.entries), len(sample))).T
            sample[conditional.entries] = self._proposal(sample, name, conditional).drawn(noise)

    def tilt(
        self,
        sample: Sample,
        days: range,
        log_factors: Callable[[Sample], np.ndarray],
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Weigh some simulated days by the first of some factors, and return their log means."""
        settled = self._before(days[0]) + [rows for day in days for rows in self.laws(day)]
        stretches = self._stretches(sample, days[-1], settled, new_only=False)
        tilting = Tilting(sample, settled, log_factors, rng)
        return tilting.log_means(stretches, len(days) + self.dated.lead)

    def _before(self, day: int) -> list[Rows]:
        return [x for rows in self._recent for x in rows.where(rows.days < day)]

    def _extend(self, sample: Sample, day: int, rng: np.random.Generator) -> Iterator[Drawn]:
        for name, conditional, law in self._in_order(sample, day, self.rows(day)):
            noise = rng.standard_normal((len(conditional.entries), len(sample))).T
            values, logs = proposed(self._proposal(sample, name, conditional), noise)
            sample[conditional.entries] = values
            with np.errstate(invalid="ignore"):
                yield Drawn(name, conditional.entries, law, conditional.total(values) - logs)

    def _in_order(
        self, sample: Sample, day: int, rows: Sequence[Rows]
    ) -> Iterator[tuple[str, Conditional, list[Term]]]:
        """The variables with new entries, each after those that its law reads."""
        reading = self.reading
        while len(new := _unknown(sample, [each.term for each in rows])):
            if new.max() >= reading.size:
                raise CannotWeighError(
                    f"The model's density is not written out in {reading.hidden}, so a new day "
                    "cannot be weighed by itself."
                )
            for name in reading.owners(new):
                law = [each.term for each in rows if each.law_of == name]
                own = np.intersect1d(new, reading.entries([name]))
                if (
                    np.array_equal(_unknown(sample, law), own)
                    and (self.dated.days[own] == day).all()
                ):
                    yield name, Conditional(sample, own, law), law
                    break
            else:
                raise CannotWeighError(
                    f"A new day needs values of {reading.owners(new)} that the fit lacks, and that "
                    "have no law of their own given the earlier days."
                )

    def _proposal(self, sample: Sample, name: str, conditional: Conditional) -> Proposal:
        if not self._is_continuous(name):
            return conditional.discrete(name)
        start = np.zeros((len(conditional.entries), len(sample))).T
        if component := self.dated.timeline.components.get(name):
            places = component.places.reshape(-1, component.places.shape[-1])
            time = np.flatnonzero(places[0] == conditional.entries[0])
            if len(time) and time[0] and sample.known[before := places[:, time[0] - 1]].all():
                start = sample[before] if len(before) == len(conditional.entries) else start
        # Once a density is known to be normal, one parabola finds it.
        if (key := (name, conditional.form)) in self._widths:
            return Univariate(*locate(conditional, start, self._widths[key], np.inf))
        found = conditional.continuous(start, name)
        if isinstance(found, Univariate) and not found.other:
            self._widths[key] = np.nanmedian(found.width, axis=0)
        return found

    def _is_continuous(self, name: str) -> bool:
        return (self.reading.variables | self.reading.auxiliary)[name].dtype.startswith("float")

    def _guide(
        self, sample: Sample, last: Drawn, data: Sequence[Rows], rng: np.random.Generator
    ) -> Guide | None:
        """Draw the last variable again given the day's data too, if that leaves it normal."""
        terms = [rows.term for rows in data]
        read = np.isin(last.entries, entries_of([term.expression for term in terms])).any()
        if last.name in self._unguided or not (read and np.ptp(last.log_mass) < 1e-6):
            return None
        try:
            proposal = self._proposal(
                sample, last.name, Conditional(sample, last.entries, last.law + terms)
            )
        except CannotWeighError:
            proposal = None
        if proposal is None or isinstance(proposal, Discrete) or not is_exact(proposal):
            self._unguided.add(last.name)
            return None
        noise = rng.standard_normal((len(last.entries), len(sample))).T
        sample[last.entries] = proposal.drawn(noise)
        return Guide(last.entries, proposal, noise)

    def _plain(self, drawn: Drawn) -> np.ndarray:
        """Its entries, if they are continuous and are no states."""
        return drawn.entries[self._is_continuous(drawn.name) & ~self.dated.is_state[drawn.entries]]

    def _stretches(
        self, sample: Sample, day: int, settled: Sequence[Rows], new_only: bool
    ) -> list[np.ndarray]:
        """The last states of each series, as far back as the rows that read them are at hand."""
        days = self.dated.days
        first = day if new_only else max(day - WINDOW, self.first - WINDOW)
        movable = sample.known & (days >= first) & (days <= day)
        for rows in settled:
            lacking = rows.reading(~sample.known)
            for index in rows.term.indices:
                movable[np.broadcast_to(index, rows.term.rows)[lacking]] = False
        found = [
            places[movable[places]]
            for name, component in self.dated.timeline.components.items()
            if self._is_continuous(name)
            for places in component.places.reshape(-1, component.places.shape[-1])
        ]
        return [stretch for stretch in found if len(stretch)]


def _unknown(sample: Sample, terms: Sequence[Term]) -> np.ndarray:
    entries = np.concatenate([np.zeros(0, int), *(i for t in terms for i in t.indices)], axis=None)
    return np.unique(entries[~sample.known[entries]])


def _share_left(logs: np.ndarray, weights: np.ndarray) -> float:
    """The conditional effective sample size of Zhou, Johansen and Aston (2016), as a share."""
    with np.errstate(invalid="ignore"):
        factors = np.exp(np.where(weights > 0, logs - logs[weights > 0].max(), -np.inf))
    return float((weights @ factors) ** 2 / (weights @ factors**2))

"""A model's log density, day by day: the day of each row of each term, and of each entry.

A day's rows are the densities of its data, and the laws of what is drawn for it. With leverage that
includes the next day's states, which its data read. Rows with no day are the priors.
"""

import weakref
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_pgas.structure.density.expressions import Term
from pymc_pgas.structure.density.rows import take_rows
from pymc_pgas.structure.paths import law_name
from pymc_pgas.structure.reading import Reading, reading_for
from pymc_pgas.structure.time.timeline import timeline_for

#: The day of a prior's rows; and that of an entry which no dated row reads.
UNDATED, NEVER = -2, np.iinfo(int).max


class Rows(NamedTuple):
    """Some rows of a term."""

    term: Term
    days: np.ndarray
    law_of: str | None  # the variable whose law they are; None for data and potentials

    def where(self, chosen: np.ndarray) -> Iterator["Rows"]:
        if len(rows := np.flatnonzero(chosen)):
            yield Rows(take_rows(self.term, rows), self.days[rows], self.law_of)

    def reading(self, marked: np.ndarray) -> np.ndarray:
        """Whether each row reads an entry that is marked."""
        found = np.zeros(self.term.rows, bool)
        for index in self.term.indices:
            found |= marked[index]
        return found


class DatedTerms:
    """Those of a centred model. Days are counted as its first path counts them."""

    def __init__(self, model: pm.Model) -> None:
        self.timeline = timeline = timeline_for(model)
        reading = reading_for(model)
        self.length, self.lead = timeline.shapes[timeline.paths[0]][-1], int(bool(timeline.leading))
        ends = [len(timing.values) + timing.lag for timing in timeline.timings.values()]
        #: How many of the last days a longer model has other rows for: for want of a next state
        #: here, or of data.
        self.open = max(self.lead, self.length - max(ends, default=self.length))
        self._laws = {n: n for n in reading.spans} | {law_name(n): n for n in reading.spans}
        self._laws |= {source: n for n, law in reading.laws.items() for source in law.sources}
        #: The day on which each state is drawn, and on which each other entry is first read.
        self.days = np.full(reading.length, UNDATED)
        for component in timeline.components.values():
            times = np.arange(self.length - component.places.shape[-1], self.length)
            self.days[component.places] = times.clip(0) - self.lead
        self.is_state = self.days > UNDATED
        self.rows = [self._dated(term) for term in reading.terms]
        self._date_other_entries()
        self._date_other_rows(reading)

    def between(self, first: int, stop: int) -> list[Rows]:
        return [x for r in self.rows for x in r.where((r.days >= first) & (r.days < stop))]

    @property
    def priors(self) -> list[Term]:
        found = [rows.term for rows in self.between(UNDATED, UNDATED + 1)]
        return [term for term in found if term.indices and not term.check]

    @property
    def closing(self) -> list[Term]:
        """The last day's rows, if they lack the next state that other days' read."""
        found = self.between(self.length - self.open, self.length)
        return [term for term, _, law_of in found if not (term.check or law_of)]

    def _dated(self, term: Term) -> Rows:
        timeline, latest = self.timeline, _latest(term, self.days)
        law_of = None if term.name in timeline.seen else self._laws.get(term.name)
        if law_of in timeline.components:
            return Rows(term, latest, law_of)
        own = np.where(
            latest > UNDATED, latest + self.lead - timeline.leading.get(term, 0), UNDATED
        )
        times = timeline.times_of(term)
        return Rows(term, np.maximum(latest, np.where(times < 0, own, times)), law_of)

    def _date_other_entries(self) -> None:
        first = np.full(len(self.days), NEVER)
        for term, days, _ in self.rows:
            days = np.where(days > UNDATED, days, NEVER)
            for index in term.indices:
                if not index.ndim:
                    first[index] = min(first[index], days.min())
                elif not self.is_state[index].all():
                    np.minimum.at(first, index, days)
        self.days = np.where(self.is_state, self.days, first)

    def _date_other_rows(self, reading: Reading) -> None:
        """Those that read no state: a daily variable's law, or a part of the likelihood."""
        daily = np.full(len(self.days), UNDATED)
        entries = reading.entries([*self.timeline.daily, *reading.auxiliary])
        daily[entries] = self.days[entries].clip(max=self.length - 1)
        found = []
        for rows in self.rows:
            term, days, law_of = rows
            if law_of is not None or term.check or days.max() > UNDATED:
                found.append(
                    rows._replace(days=np.where(days > UNDATED, days, _latest(term, daily)))
                )
            else:
                found += self._shared_out(rows)
        self.rows = found

    def _shared_out(self, rows: Rows) -> list[Rows]:
        """A Jacobian counts evenly on its term's days, and a pathless series on its own."""
        term, timeline = rows.term, self.timeline
        others = [r.days[r.days > UNDATED] for r in self.rows if r.term.name == term.name]
        days = np.unique(np.concatenate(others))
        if len(days) == term.rows:
            return [rows._replace(days=days)]
        if len(days) and (term.rows < len(days) or not term.expression.varies):
            parts = [take_rows(term, np.array([k])).expression for k in range(term.rows)]
            parts = parts if term.expression.varies else [parts[0] * term.rows]
            shares = [replace(term, expression=x / len(days), rows=len(days)) for x in parts]
            return [Rows(replace(share, elements=None), days, None) for share in shares]
        for observed in (o for o in timeline.observations if o.source == term.name):
            for timing in timeline.timings.values() if term.elements is not None else ():
                axes = [k for k, n in enumerate(observed.batch_shape) if n == len(timing.values)]
                if len(axes) == 1:
                    return [rows._replace(days=observed.along(term.elements, axes[0]) + timing.lag)]  # type: ignore[arg-type]
        return [rows]


def _latest(term: Term, days: np.ndarray) -> np.ndarray:
    latest = np.full(term.rows, UNDATED)
    for index in term.indices:
        latest = np.maximum(latest, days[index])
    return latest


_DATED: weakref.WeakKeyDictionary[Reading, DatedTerms] = weakref.WeakKeyDictionary()


def dated_terms(model: pm.Model) -> DatedTerms:
    if (reading := reading_for(model)) not in _DATED:
        _DATED[reading] = DatedTerms(model)
    return _DATED[reading]

"""Refuses a schedule that leaves an entry unmoved, or that conditions on a stale one.

An entry is stale once it has been integrated out, until it is drawn again (van Dyk and Park 2008).
A cached tensor is stale once any of its inputs has moved. Both are followed here by whole tensors.
"""

import numpy as np

from pymc_pgas.mcmc.core.rule import Draft
from pymc_pgas.mcmc.core.update import Update
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.reading import Reading


class Dependencies:
    """The flat point's tensors, by name: which meet in a term, and which are made from which."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        cached = {start: f"{var.owner.op} at {start}" for start, var in reading.opaque.items()}
        starts = {span.start: name for name, span in reading.spans.items()} | cached
        self._starts = np.array(sorted(starts))
        self._names = [starts[start] for start in self._starts.tolist()]
        self._inputs = {cached[k]: set(reading.inputs_of([v])) for k, v in reading.opaque.items()}
        self._terms = {frozenset().union(*map(self.names, term.indices)) for term in reading.terms}

    def names(self, entries: np.ndarray) -> set[str]:
        numbers = self._starts.searchsorted(np.ravel(entries), "right") - 1
        return {self._names[k] for k in np.flatnonzero(np.bincount(numbers))}

    def reads(self, update: Update) -> set[str]:
        """All that shares a term with what an update moves, or with a tensor made from that."""
        moved = self.names(update.moves)
        moved |= self._made_from(moved)
        return {name for term in self._terms if not moved.isdisjoint(term) for name in term}

    def reads_cached(self, update: Update) -> bool:
        return any(not self.reads(each).isdisjoint(self._inputs) for each in update.walk())

    def check(self, update: Update, draft: Draft) -> None:
        """`update` is all that one step does. PyMC's own samplers may come before it and after."""
        reading = self._reading
        if unmoved := reading.owners(draft.unclaimed()):
            raise UnsupportedModelError(f"No update would move all of {_listed(unmoved)}.")
        # The gaps are integrated out of every term, and implicit factors are not in PyMC's point.
        stale = {*reading.auxiliary, *(item.rv.name for item in reading.missing)}
        if left := self._follow(update, stale, set()).intersection(reading.variables):
            raise UnsupportedModelError(
                f"{_listed(left)} would be integrated out and not drawn again, so PyMC would read "
                "stale values."
            )

    def _follow(self, update: Update, stale: set[str], left_out: set[str]) -> set[str]:
        """What is stale after an update. Those round it have integrated out what is `left_out`."""
        integrated, drawn = self.names(update.integrates), self.names(update.draws)
        if read := (self.reads(update) & stale) - left_out - integrated - drawn:
            raise UnsupportedModelError(
                f"{update.name} would condition on stale values of {_listed(read)}."
            )
        after = (stale | integrated | self._made_from(self.names(update.moves))) - drawn
        for part in update.parts:
            after = self._follow(part, after, left_out | integrated)
        return after | stale if update.optional else after

    def _made_from(self, names: set[str]) -> set[str]:
        return {name for name, inputs in self._inputs.items() if not inputs.isdisjoint(names)}


def _listed(names: list[str] | set[str]) -> str:
    return " and ".join(map(repr, sorted(names)))

"""Decides which parameters move with each path, and compiles their density."""

import numpy as np

from pymc_pgas.mcmc.core.roles import MOST_ENTRIES, MOST_JOINT, Roles, StateSpace
from pymc_pgas.mcmc.core.update import NOTHING
from pymc_pgas.structure.density.expressions import Expression, Term, entries_of, ordered, walk
from pymc_pgas.structure.density.rows import take_rows
from pymc_pgas.structure.reading.series import Series

#: A parameter of many paths' likelihoods joins only this many: each must evaluate all the others.
MOST_SHARING = 3


class SpaceFinder:
    def __init__(self, roles: Roles) -> None:
        self._roles, self._reading, free = roles, roles.reading, roles.free
        self._joinable = np.setdiff1d(free, roles.shared)
        self._is_free = np.zeros(roles.reading.length, bool)
        self._is_free[free] = True
        self._shares = np.zeros(roles.reading.size, int)

    def space(self, series: Series) -> StateSpace:
        finder, law = self._reading.rows_reading, tuple(series.law)
        mean, dynamics = self._free_in(law[:1]), self._free_in(law[1:3])
        of_law = ordered(self._free_in(law))
        self._roles.want(of_law)

        may_join = self._may_join(series)
        joint, wide = of_law[may_join[of_law]], NOTHING
        may_join[of_law] = False
        found = finder.rows(series.entries, without=series.name if series.is_linear else "")
        indices = (i[rows] if i.ndim else i for term, rows in found.items() for i in term.indices)
        if any(may_join[index].any() for index in indices):
            terms = [take_rows(term, rows) for term, rows in found.items()]
            joint, wide = self._sort_parameters(series, terms, joint, np.flatnonzero(may_join))
        coordinates = np.concatenate([joint, wide])
        self._shares[coordinates] += 1

        if not series.has_gaussian_steps:
            own = [take_rows(t, k).expression for t, k in found.items() if t.name == series.name]
            dynamics = set(np.intersect1d(entries_of(own), joint).tolist())
        found = finder.rows(np.concatenate([series.entries, coordinates]))
        program = self._roles.forms.program(found, coordinates, series)
        return StateSpace(series, program, joint, wide, ordered(dynamics), ordered(mean - dynamics))

    def _free_in(self, parameters: tuple[Expression, ...]) -> set[int]:
        read = (int(node.payload) for node in walk(parameters) if node.op == "value")
        return {entry for entry in read if self._is_free[entry]}

    def _may_join(self, series: Series) -> np.ndarray:
        """For each entry, whether it may move with this path."""
        free = self._joinable[self._shares[self._joinable] < MOST_SHARING]
        block = self._roles.factor_block
        if block and (equation := block.equation_of(series.entries)) is not None:
            free = block.may_move(free, equation)
        found = np.zeros(self._reading.length, bool)
        found[free] = True
        return found

    def _sort_parameters(
        self, series: Series, terms: list[Term], joint: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Class the likelihood's parameters as joint or wide, the smallest variable first."""
        reading = self._reading
        reads = [np.broadcast_to(index, term.rows) for term in terms for index in term.indices]
        entries, counts = np.unique(np.concatenate([NOTHING, *reads]), return_counts=True)
        used, wide = np.intersect1d(entries, free), NOTHING
        groups = [np.intersect1d(reading.entries([n]), used) for n in reading.owners(used)]
        for group in sorted(groups, key=len):
            # If no term has two of them, moving them singly loses nothing.
            apart = all(sum(np.isin(i, group).any() for i in t.indices) <= 1 for t in terms)
            # A variable with an entry for each day, or each month, is left to PyMC altogether.
            lasting = counts[np.isin(entries, group)].mean() > max(series.length / 8, 4)
            if len(group) <= min(MOST_JOINT - len(joint), MOST_JOINT // (2 if apart else 1)):
                joint = np.append(joint, group)
                self._roles.want(group)
            elif len(group) <= MOST_ENTRIES and lasting:
                wide = np.append(wide, group)
                self._roles.want(group if apart else NOTHING)
        return joint, wide

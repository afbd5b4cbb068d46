"""Crosses between modes that are mirror images, as where a scale's sign is free.

The data may not tell a scale and its path, or a factor and its loadings, from their negatives. No
continuous move gets from one to the other, so the sampler proposes the change of sign itself
(Frühwirth-Schnatter and Wagner 2010).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_pgas.mcmc.core.roles import Roles
from pymc_pgas.mcmc.core.rule import Draft, Rule
from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.structure.density.expressions import Term
from pymc_pgas.structure.density.numeric import Total
from pymc_pgas.structure.density.parity import equations_of, solutions

#: The most entries of a variable that may change sign apart. A larger one changes as a whole.
_MOST_APART = 2000


class Mirror(NamedTuple):
    entries: np.ndarray
    density: Total  # of all the terms that are not proved to stay as they are


@dataclass(eq=False)
class Reflection(Update):
    """It waits for tuning to end, so that the other moves are fitted to one mode."""

    mirrors: Sequence[Mirror]

    name = "Random sign switch"

    @property
    def moves(self) -> np.ndarray:
        return np.concatenate([mirror.entries for mirror in self.mirrors])

    def step(self, values: np.ndarray, chain: Chain) -> None:
        for entries, density in () if chain.tuning else self.mirrors:
            with np.errstate(all="ignore"):
                before = density(values)
                values[entries] *= -1
                # By Barker's rule, so that two equal modes are not visited strictly in turn.
                if not density(values) - before > chain.rng.logistic():
                    values[entries] *= -1


class ReflectionRule(Rule):
    def __init__(self, roles: Roles, model: pm.Model) -> None:
        super().__init__(roles, model)
        reading, groups = roles.reading, _groups(roles)
        probe = np.random.default_rng(0).standard_normal(reading.length)
        of_laws = {*roles.paths, *reading.law_sources}
        priors = set(reading.spans) - of_laws
        terms = [term for term in reading.terms if term.name not in priors]
        equations = {term: equations_of(term, groups, probe) for term in terms}
        # A path's level changes sign with it. One that cannot may still leave both modes some mass.
        likelihood = [term for term in terms if term.name not in of_laws]
        found: set[int] = set()
        for some in (terms, likelihood):
            system = {equation for term in some for equation in equations[term]}
            found.update(solutions(system, _read(some, groups)))
        self._mirrors = [self._mirror(solution, groups) for solution in sorted(found)]
        roles.mirrored = [mirror.entries for mirror in self._mirrors]

    def _mirror(self, solution: int, groups: np.ndarray) -> Mirror:
        flipped = [group for group in range(solution.bit_length()) if solution >> group & 1]
        entries = np.flatnonzero(np.isin(groups, flipped))
        terms = self.roles.reading.rows_reading(entries).values()
        changed = [
            term
            for term in terms
            if any((each & solution).bit_count() % 2 for each in equations_of(term, groups))
        ]
        return Mirror(entries, Total(changed, interpret=True))

    def for_parameters(self, draft: Draft) -> Iterator[Update]:
        if self._mirrors:
            yield Reflection(self._mirrors)

    def for_paths(self, draft: Draft) -> Iterator[Update]:
        if self._mirrors and not self.roles.parameters:
            yield Reflection(self._mirrors)


def _groups(roles: Roles) -> np.ndarray:
    """For each entry, a number that it shares with those that change sign with it; or 0."""
    reading, groups = roles.reading, np.zeros(roles.reading.length, int)
    cached = reading.inputs_of(list(reading.opaque.values()))
    for name in set(roles.readable).difference(cached):
        entries = reading.entries([name])
        groups[entries] = 1 + (entries if len(entries) <= _MOST_APART else entries[0])
    factors = list(roles.factor_block.places) if roles.factor_block else []
    for entries in [*factors, *(series.entries for series in roles.series if not series.regimes)]:
        groups[entries] = 1 + entries[0]
    return np.unique(np.append(0, groups), return_inverse=True)[1][1:]


def _read(terms: list[Term], groups: np.ndarray) -> list[int]:
    is_read = np.zeros(groups.max() + 1, bool)
    for index in (index for term in terms for index in term.indices):
        is_read[groups[index]] = True
    return (1 + np.flatnonzero(is_read[1:])).tolist()

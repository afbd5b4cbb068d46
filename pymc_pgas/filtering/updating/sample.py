"""Weighted draws of the few entries of a model's point that its last days read."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_pgas.filtering.particles import normalised, systematic_picks
from pymc_pgas.structure.density.expressions import Term
from pymc_pgas.structure.density.numeric import Evaluator
from pymc_pgas.structure.errors import UnsupportedModelError


class CannotWeighError(UnsupportedModelError):
    """Only a new fit can take in the new days."""


class Sample:
    """Each particle is a draw of the fit, its `parent`, and what has since been drawn for it."""

    def __init__(self, entries: np.ndarray, size: int, parents: np.ndarray) -> None:
        self.entries, self.parents = entries, parents
        self._rows = np.full(size, -1)
        self._rows[entries] = np.arange(len(entries))
        self._table = np.zeros((len(entries), len(parents)))
        #: For each entry of the model's point, whether it has values here.
        self.known = np.zeros(size, bool)
        self.weights = np.full(len(parents), 1 / len(parents))

    def __len__(self) -> int:
        return len(self.parents)

    def __getitem__(self, entries: np.ndarray) -> np.ndarray:
        """As (particle, entry), which is how expressions read it."""
        return self._table[self._rows[np.atleast_1d(entries)]].T

    def __setitem__(self, entries: np.ndarray, values: np.ndarray) -> None:
        self._table[self._rows[entries]], self.known[entries] = values.T, True

    def shares(self, draws: int = 0) -> np.ndarray:
        """The weight that descends from each of the fit's draws."""
        return np.bincount(self.parents, self.weights, draws)

    def weigh(self, logs: np.ndarray) -> float:
        """Multiply the weights by some factors, and return the log of those factors' mean."""
        with np.errstate(divide="ignore", invalid="ignore"):
            self.weights, mean = normalised(np.fmax(np.log(self.weights) + logs, -np.inf))
        return mean

    def resample(self, rng: np.random.Generator) -> np.ndarray:
        """In order, so that copies lie side by side, as in a chain that stood still."""
        picks = systematic_picks(self.weights, rng, len(self))
        rows = np.flatnonzero(self.known[self.entries])
        self._table[rows] = self._table[rows].take(picks, axis=1)
        self.parents, self.weights = self.parents[picks], np.full(len(self), 1 / len(self))
        return picks

    def part(self, entries: np.ndarray, picks: np.ndarray) -> "Sample":
        """A copy of some entries of some particles, of equal weight."""
        found, known = Sample(entries, len(self.known), self.parents[picks]), self.known[entries]
        found[entries[known]] = self[entries[known]].T.take(picks, axis=1).T
        return found

    def shifted(self, entries: np.ndarray, sources: np.ndarray) -> "Sample":
        """A view in which some entries stand for others."""
        view = copy.copy(self)
        view._rows, view.known = self._rows.copy(), self.known.copy()
        view._rows[entries], view.known[entries] = self._rows[sources], self.known[sources]
        return view


class Trial(NamedTuple):
    """A sample with other values, (..., particle, entry), for some entries, which are in order."""

    sample: Sample
    entries: np.ndarray
    values: np.ndarray

    def __getitem__(self, index: Any) -> np.ndarray:  # type: ignore[override]
        index = np.atleast_1d(index)
        places = self.entries.searchsorted(index).clip(max=len(self.entries) - 1)
        if (own := self.entries[places] == index).all():
            return self.values[..., places]
        held = self.sample[index]
        return np.where(own, self.values[..., places], held) if own.any() else held


class LogDensity:
    """That of some terms, for every particle."""

    def __init__(self, terms: Iterable[Term]) -> None:
        self.terms: Sequence[Term] = list(terms)
        self._evaluators = [Evaluator([t.expression], interpret=True) for t in self.terms]

    def rows(self, sample: Sample | Trial) -> list[np.ndarray]:
        """Each term's, as (..., particle, row)."""
        with np.errstate(all="ignore"):
            found = [np.atleast_2d(evaluate(sample)[0]) for evaluate in self._evaluators]
        pairs = zip(found, self.terms, strict=True)
        return [np.broadcast_to(x, (*x.shape[:-1], term.rows)) for x, term in pairs]

    def __call__(self, sample: Sample | Trial) -> np.ndarray:
        shape = sample.values.shape[:-1] if isinstance(sample, Trial) else len(sample)
        with np.errstate(all="ignore"):
            return np.fmax(
                sum((x.sum(axis=-1) for x in self.rows(sample)), np.zeros(shape)), -np.inf
            )

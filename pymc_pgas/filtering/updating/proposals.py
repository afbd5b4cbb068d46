"""Draws of one variable's entries on a new day, from nothing but some terms of the density."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from pymc_pgas.filtering.updating.sample import CannotWeighError, LogDensity, Sample, Trial
from pymc_pgas.statespace import conditionals
from pymc_pgas.statespace.conditionals import Categorical, JointNormal, Univariate
from pymc_pgas.structure.density.expressions import Term
from pymc_pgas.structure.errors import UnsupportedModelError

_MOST_VALUES = 64
Continuous = Univariate | JointNormal


class Conditional:
    """The density that some terms give to some entries, given the rest of each particle."""

    def __init__(self, sample: Sample, entries: np.ndarray, terms: Sequence[Term]) -> None:
        self._sample, self.entries = sample, entries
        self._owners, self.coupled, own = [], False, []
        for term in terms:
            reads = np.array([np.broadcast_to(index, term.rows) for index in term.indices], int)
            reads = reads.reshape(-1, term.rows)
            owners = np.where(mine := np.isin(reads, entries), reads, -1).max(axis=0, initial=-1)
            if mine.any():
                self.coupled |= bool((mine & (reads != owners)).any())
                self._owners.append(owners[:, None] == entries)
                own.append(term)
        self._density = LogDensity(own)
        #: The same from one ordinary day to the next.
        self.form = len(entries), *((term.name, term.rows, len(term.nodes)) for term in own)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """By (..., particle, entry); or by particle alone, if the entries are coupled."""
        trial = Trial(self._sample, self.entries, values)
        if self.coupled:
            return self._density(trial)
        total = np.zeros(values.shape)
        with np.errstate(invalid="ignore"):
            for logs, owners in zip(self._density.rows(trial), self._owners, strict=True):
                for row, entry in zip(*owners.nonzero(), strict=True):
                    total[..., entry] += logs[..., row]
        return total

    def total(self, values: np.ndarray) -> np.ndarray:
        return self(values) if self.coupled else self(values).sum(axis=-1)

    def continuous(self, start: np.ndarray, name: str) -> Continuous:
        try:
            return cast(Continuous, conditionals.next_state(self, start, name, self.coupled))
        except UnsupportedModelError as error:
            raise CannotWeighError(*error.args) from None

    def discrete(self, name: str) -> "Discrete":
        logs: list[np.ndarray] = []
        shape = len(self._sample), len(self.entries)
        while not self.coupled and len(logs) < _MOST_VALUES:
            logs.append(np.fmax(self(np.full(shape, float(len(logs)))), -np.inf))
            # Two impossible values in a row end the range, which starts at or above zero.
            if len(logs) > 2 and np.isfinite(logs).any() and not np.isfinite(logs[-2:]).any():
                return Discrete(np.array(logs) - special.logsumexp(logs, axis=0))
        raise CannotWeighError(f"Cannot list the values that {name!r} may take on a new day.")


class Discrete(NamedTuple):
    logs: np.ndarray  # of the chances, as (value, particle, entry)

    def drawn(self, noise: np.ndarray) -> np.ndarray:
        return Categorical(np.exp(self.logs)).drawn(noise)


Proposal = Continuous | Discrete


def is_exact(proposal: Proposal) -> bool:
    """Whether `proposed` draws from the very density that it was made from."""
    return not (isinstance(proposal, Univariate) and proposal.other)


def proposed(proposal: Proposal, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Draws, and the log of their density."""
    if isinstance(proposal, Discrete):
        values = proposal.drawn(noise)
        logs = np.take_along_axis(proposal.logs, values[None].astype(int), 0)[0]
        return values, logs.sum(axis=-1)
    with np.errstate(all="ignore"):
        values, gain = proposal.proposed(noise)
        if isinstance(proposal, Univariate) and proposal.other:
            return values, proposal.other(values).sum(axis=-1) - gain
        if isinstance(proposal, JointNormal):
            widths = np.einsum("...ii->...i", proposal.root)
        else:
            widths = proposal.width
        return values, -(noise**2 / 2 + np.log(np.sqrt(2 * np.pi) * widths)).sum(axis=-1)


def taken(proposal: Continuous, picks: np.ndarray) -> Continuous:
    """A normal one, for resampled particles."""
    return type(proposal)(proposal[0][picks], proposal[1][picks])

"""Where one latent path lies in the flat point, and which of its states a term reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_pgas.structure.density.expressions import Expression, Term


class Series(NamedTuple):
    """One path, or one row of a variable that holds several."""

    name: str
    row: int | None  # counted over the variable's leading axes, if it has any
    start: int  # in the flat point
    length: int
    transition: Sequence[Expression]  # as `Path.parameters`

    @property
    def entries(self) -> np.ndarray:
        return np.arange(self.start, self.start + self.length)

    def times(self, term: Term, index: np.ndarray) -> np.ndarray:
        """The time of the state that each row reads through this index, or -1."""
        time = np.broadcast_to(index - self.start, term.rows)
        return np.where((time >= 0) & (time < self.length), time, -1)

    def latest(self, term: Term) -> np.ndarray:
        """The time of the last state that each row reads, or -1."""
        latest = np.full(term.rows, -1)
        for index in term.indices:
            if index.max() >= self.start and index.min() < self.start + self.length:
                latest = np.maximum(latest, self.times(term, index))
        return latest

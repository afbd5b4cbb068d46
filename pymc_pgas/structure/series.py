"""Where one latent path lies in the flat point, and which of its states a term reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_pgas.structure.density.expressions import Expression, Term

#: The scale of the flat prior that the kernels take in the place of any other law than an AR(1).
FLAT_SD = 1e5
STAND_IN = [Expression("data", (), np.asarray(x)) for x in (0.0, 0.0, FLAT_SD, 0.0, FLAT_SD)]


class Series(NamedTuple):
    """One path, or one row of a variable that holds several."""

    name: str
    row: int | None  # counted over the variable's leading axes, if it has any
    start: int  # in the flat point
    length: int
    transition: Sequence[Expression]  # as `Path.parameters`
    known: int = 0  # the time from which that is the path's law; before it, it is the stand-in
    order: int = 1

    @property
    def is_linear(self) -> bool:
        """Whether it is a Gaussian AR(1) with constant parameters and a normal first state."""
        return self.known == 0

    @property
    def label(self) -> str:
        """Such as "x", or "x[2]"."""
        return self.name if self.row is None else f"{self.name}[{self.row}]"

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

"""Where one latent path lies in the flat point, and which of its states a term reads."""

from typing import NamedTuple

import numpy as np

from pymc_pgas.structure.density.expressions import Expression, Term


class GaussianAR1(NamedTuple):
    """x_t = intercept + phi x_{t-1} + sigma w_t, where w_t and the first state are normal."""

    intercept: Expression
    phi: Expression
    sigma: Expression
    first_mean: Expression
    first_sd: Expression


class GaussianSteps(NamedTuple):
    """The same steps from a first state with any density, which is among the model's terms."""

    intercept: Expression
    phi: Expression
    sigma: Expression


class MarkovLaw(NamedTuple):
    """Any other law. Its density is the terms with the path's name, and it has no parameters."""


class Series(NamedTuple):
    """One path, or one row of a variable that holds several."""

    name: str
    row: int | None  # counted over the variable's leading axes, if it has any
    start: int  # in the flat point
    length: int
    law: GaussianAR1 | GaussianSteps | MarkovLaw
    order: int = 1  # how far back any term reads
    regimes: int = 0  # how many values its states may take, if they are discrete

    @property
    def is_linear(self) -> bool:
        """Whether it is a Gaussian AR(1) with constant parameters and a normal first state."""
        return isinstance(self.law, GaussianAR1)

    @property
    def has_gaussian_steps(self) -> bool:
        """Whether it is such an AR(1) from its second state on, at least."""
        return not isinstance(self.law, MarkovLaw)

    @property
    def given_by_terms(self) -> int:
        """How many of the first states have a density that only the model's terms state."""
        return 0 if self.is_linear else 1 if self.has_gaussian_steps else self.length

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

"""The kinds of path. Each says where a next state lies, for filters and forecasts alike.

States have the axes (lag, path, particle). Lag 0 is the time that is being drawn: the paths that
have stepped hold their new states there, and the others their last.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from pymc_pgas.statespace import conditionals
from pymc_pgas.statespace.conditionals import (
    Categorical,
    JointNormal,
    LogDensity,
    NextState,
    Univariate,
)
from pymc_pgas.structure.errors import UnsupportedModelError

#: The log density of the states at lag 0: by (particle, row), or by particle if rows are coupled.
StepDensity = Callable[[np.ndarray], np.ndarray]


class Law(Protocol):
    """The dynamics of some `rows` of the states."""

    rows: list[int]

    def next_state(self, time: int, states: np.ndarray) -> NextState: ...

    def is_flat(self, time: int) -> bool:
        """Whether the state at that time has an improper prior."""


class AR1Law:
    """x[t] = intercept + phi x[t-1] + sigma w[t]. The coefficients are (3, draw, row)."""

    def __init__(self, rows: list[int], later: np.ndarray, first: np.ndarray | None = None) -> None:
        self.rows, self._later, self._first = rows, later, later if first is None else first

    def is_flat(self, time: int) -> bool:
        return False

    def next_state(self, time: int, states: np.ndarray) -> NextState:
        table = self._later if time else self._first
        if table.shape[1] > 1:
            table = table.repeat(states.shape[-1] // table.shape[1], axis=1)
        intercept, phi, sigma = table
        return Univariate(intercept + phi * states[1, self.rows].T, sigma)


class Densities(Protocol):
    """What `DensityLaw` asks of a model."""

    order: int
    coupled: bool  # whether one term reads several rows
    potential: bool  # whether it may lack its constant

    def step(self, time: int, first_draw: bool = False) -> StepDensity | None:
        """None if no term of the law ends at that time."""

    def is_cut_off(self, time: int) -> bool:
        """Whether a transform leaves out some of a step's mass."""


class DensityLaw:
    """Any law, from nothing but the log density of a step.

    A flat prior has the density one, and only the day's `likelihood` says where its state is.
    """

    def __init__(
        self,
        name: str,
        rows: list[int],
        densities: Densities,
        likelihood: Callable[[int, np.ndarray], np.ndarray] | None,
    ) -> None:
        self.name, self.rows, self._densities, self._likelihood = name, rows, densities, likelihood
        self._most_mass = -np.inf

    def next_state(self, time: int, states: np.ndarray) -> NextState:
        densities, start = self._densities, states[0, self.rows].T
        step, width = densities.step(time), conditionals.first_width(start)
        if self._starts_jointly(time):
            return self._from_a_joint_start(time, states)
        if step is None:
            likelihood = self._likelihood
            assert likelihood
            data = _of_rows(self.rows, lambda trial: likelihood(time, trial)[:, None], states)
            mode, width = conditionals.locate(data, start, width)
            return Univariate(mode, 2 * width, np.zeros_like)
        law = _of_rows(self.rows, step, states)
        if densities.coupled:
            return conditionals.joint_normal(law, start, self.name)
        normal, usual, log_mass, positive = self._probe(time, states, width)
        if normal:
            return Univariate(*conditionals.locate(law, start, usual, np.inf), positive=positive)
        mode, width = conditionals.locate(law, start, width)
        return Univariate(mode, width, lambda x: law(x) - log_mass, positive)

    def is_flat(self, time: int) -> bool:
        return self._densities.step(time) is None and not self._starts_jointly(time)

    def _starts_jointly(self, time: int) -> bool:
        """Whether one term is the density of all the first states, of which this is one."""
        densities = self._densities
        if time >= densities.order or densities.coupled:
            return False
        *earlier, last = map(densities.step, range(densities.order))
        return bool(last) and not all(earlier)

    def _probe(
        self, time: int, states: np.ndarray, width: np.ndarray
    ) -> tuple[bool, np.ndarray, np.ndarray | float, bool]:
        """What a few particles show of the law.

        That is whether it is normal, its usual width, the constant that a potential lacks, and
        whether the path could not go on from below zero.
        """
        few, step = slice(None, None, max(len(width) // 4, 1)), self._densities.step(time, True)
        assert step
        some = states[..., few].copy()
        law, start = _of_rows(self.rows, step, some), some[0, self.rows].T
        mode, width = conditionals.locate(law, start, width[few])
        normal, usual = conditionals.is_normal(law, mode, width), np.median(width, axis=0)
        log_mass: np.ndarray | float = 0.0
        if self._densities.potential:
            higher = some.copy()
            higher[1:, self.rows] += 3 * usual[:, None]
            other = _of_rows(self.rows, step, higher)
            masses = [
                conditionals.log_masses(law, mode, width),
                conditionals.log_masses(other, *conditionals.locate(other, mode, width)),
            ]
            log_mass = self._log_mass(time, np.array(masses))
        below = some.copy()
        below[1, self.rows] *= -1
        positive = (start > 0).all() and not np.isfinite(step(below)).any()
        return normal, usual, log_mass, bool(time and positive)

    def _log_mass(self, time: int, masses: np.ndarray) -> np.ndarray:
        """`masses` is (past, particle, row)."""
        if not self._densities.is_cut_off(time):
            return np.array([conditionals.common_mass(row, self.name) for row in masses.T])
        # The model is left without the mass that is cut off, so only the most is the constant.
        # A median, since the grid can misjudge a particle at the very edge.
        self._most_mass = np.fmax(self._most_mass, np.fmax(*np.median(masses, axis=1)))
        return np.asarray(self._most_mass)

    def _from_a_joint_start(self, time: int, states: np.ndarray) -> NextState:
        """Where the first states have one normal density between them, each given the earlier."""
        [row], order = self.rows, self._densities.order

        def log_density(firsts: np.ndarray) -> np.ndarray:
            total, trial = np.zeros(1), np.zeros((*states.shape[:2], 1))
            for earlier, x in enumerate(firsts[0]):
                trial = np.roll(trial, 1, axis=0)
                trial[0, row] = x
                total += step(trial)[0] if (step := self._densities.step(earlier)) else 0
            return total

        joint: JointNormal = conditionals.joint_normal(log_density, np.zeros((1, order)), self.name)
        [mean], [root] = joint
        gaps = states[time:0:-1, row] - mean[:time, None]
        mode = mean[time] + root[time, :time] @ np.linalg.solve(root[:time, :time], gaps)
        return Univariate(mode[:, None], np.array(root[time, time]))


class RegimeLaw:
    """A path that takes `count` values. The chance of each is found from the density of a step."""

    def __init__(self, name: str, rows: list[int], densities: Densities, count: int) -> None:
        self.name, self.rows, self._densities, self._count = name, rows, densities, count

    def is_flat(self, time: int) -> bool:
        return False

    def next_state(self, time: int, states: np.ndarray) -> Categorical:
        densities = self._densities
        if densities.coupled or (step := densities.step(time)) is None:
            raise UnsupportedModelError(
                f"Cannot step {self.name!r} a day ahead, since its density does not give each "
                "regime a chance by itself, given the earlier ones."
            )
        with np.errstate(all="ignore"):
            if densities.potential:
                self._check_masses(time, states)
            logs = self._logs(step, states)
            chances = np.exp(logs - logs.max(axis=0))
            return Categorical(chances / chances.sum(axis=0))

    def _logs(self, step: StepDensity, states: np.ndarray) -> np.ndarray:
        regimes = np.arange(self._count)[:, None, None] + np.zeros(states[0, self.rows].T.shape)
        return np.fmax(_of_rows(self.rows, step, states)(regimes), -np.inf)

    def _check_masses(self, time: int, states: np.ndarray) -> None:
        """A potential may lack its constant, which must then be the same from any past."""
        order, step = self._densities.order, self._densities.step(time, True)
        assert step
        pasts = np.indices([self._count] * order).reshape(order, 1, -1)
        states = states[..., :1].repeat(pasts.shape[-1], axis=-1)
        states[1 : order + 1, self.rows] = pasts
        masses = np.logaddexp.reduce(self._logs(step, states))
        if any(np.ptp(row[row > -np.inf]) > 1e-5 for row in masses.T if row.max() > -np.inf):
            raise UnsupportedModelError(
                f"The potential on {self.name!r} is not the chance of each regime given the "
                "earlier ones: its sum depends on them. Declare the regimes with pgas.MarkovChain."
            )


def _of_rows(rows: list[int], step: StepDensity, states: np.ndarray) -> LogDensity:
    """As a function of these rows' next states, which are (..., particle, row)."""

    def log_density(x: np.ndarray) -> np.ndarray:
        trials = x.reshape(-1, *x.shape[-2:])
        repeated = states.repeat(len(trials), axis=-1)
        repeated[0, rows] = trials.T.reshape(len(rows), -1)
        found = step(repeated)
        found = found.reshape(-1, len(trials), *found.shape[1:]).swapaxes(0, 1)
        return found.reshape(*x.shape[:-2], *found.shape[1:])

    return log_density

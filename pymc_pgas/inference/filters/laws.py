"""What each particle expects of its next states, before it sees the day's data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_pgas.compiler.arrange import arrange
from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.filters.weigher import Weigher, latest_times
from pymc_pgas.kernels.particles.density import FIRST_MEAN, FIRST_SD, INTERCEPT, PHI, SIGMA, THETA
from pymc_pgas.kernels.proposals.metropolis import conditional_density
from pymc_pgas.kernels.simd.lanes import allocate
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.reading import Reading
from pymc_pgas.structure.series import Series
from pymc_pgas.structure.simulation import conditionals
from pymc_pgas.structure.simulation.conditionals import LogDensity


class Expectation(NamedTuple):
    """One path's next state: normal, or else of another log density with such a peak."""

    mode: np.ndarray
    width: np.ndarray
    other: LogDensity | None = None

    def log_density(self, x: np.ndarray) -> np.ndarray:
        if self.other:
            return self.other(x)
        return -0.5 * ((x - self.mode) / self.width) ** 2 - np.log(self.width * np.sqrt(2 * np.pi))

    def drawn(
        self, normals: np.ndarray, near: "Expectation | None" = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """States from standard normals, round its own peak or another, and their log weights."""
        mode, width, _ = near or self
        if not self.other:
            x = mode + width * normals
            return x, self.log_density(x) - near.log_density(x) if near else np.zeros(len(x))
        # Student's t on two degrees of freedom has tails for any law, and a plain quantile.
        tail = special.ndtr(-np.abs(normals))
        unit = np.sign(normals) * (1 - 2 * tail) / np.sqrt(2 * tail * (1 - tail))
        x = mode + width * unit
        return x, self.other(x) + np.log(width) + 1.5 * np.log(2 + unit**2)


def _table(series: Series, values: np.ndarray) -> np.ndarray:
    """Compiled, since a parameter may pass through an op that NumPy does not have."""
    none, clock = np.zeros(0, int), series._replace(name="", known=0)
    density = Program(arrange([], none, clock), none, clock).density()
    conditional_density(density, values, allocate(1))
    return density.table[:THETA, :1]


def transition_tables(series: Sequence[Series], values: np.ndarray) -> list[np.ndarray]:
    """The intercepts, φ's and σ's as (3, path, 1): of the first states, and of the later ones."""
    table = np.stack([_table(each, values) for each in series], axis=1)
    return [table[[FIRST_MEAN, PHI, FIRST_SD]], table[[INTERCEPT, PHI, SIGMA]]]


class Stepper:
    """Draws the next states of some `rows` of a group: one, or all that a law couples."""

    def __init__(
        self,
        reading: Reading,
        group: Sequence[Series],
        rows: list[int],
        likelihood: Weigher,
        values: np.ndarray,
    ) -> None:
        self.rows, self._series, self._likelihood = rows, group[rows[0]], likelihood
        name, own = self._series.name, [group[row] for row in rows]
        self._tables = [table[:, 0, 0].tolist() for table in transition_tables(own, values)]
        if self._series.is_linear:
            return
        found = reading.rows_reading(np.concatenate([each.entries for each in own])).values()
        terms = [term for term in found if term.name == name]
        if any((latest_times(t, group) > latest_times(t, own)).any() for t in terms):
            raise UnsupportedModelError(
                f"The filter cannot follow {name!r}, whose dynamics read a later state of a path."
            )
        self._law = Weigher(terms, group, values)
        self._potential = len(reading.paths[name].sources) > 1
        self._transformed, self._level = name in reading.untransformed, -np.inf
        self._start = np.array([values[each.start] for each in own])
        self._width = 0.1 * (np.abs(self._start).max() or 1.0)

    def step(
        self, t: int, current: np.ndarray, past: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        """Fill in the rows of `current` from standard normals, and return the log weights."""
        if len(self.rows) == 1:
            current[self.rows[0]], gain = self.expected(t, current, past).drawn(normals[0])
            return gain

        def log_density(x: np.ndarray) -> np.ndarray:
            current[self.rows] = x.T
            return self._law.at(t, current, past)

        start = past[0, self.rows].T if t else np.tile(self._start, (current.shape[1], 1))
        mean, root = conditionals.joint_normal(log_density, start, self._series.name)
        current[self.rows] = mean.T + np.einsum("nij,jn->in", root, normals)
        return np.zeros(current.shape[1])

    def expected(self, t: int, current: np.ndarray, past: np.ndarray) -> Expectation:
        row = self.rows[0]
        if t >= self._series.known:
            intercept, phi, sd = self._tables[t > 0]
            return Expectation(intercept + phi * past[0, row], np.array(sd))

        order, present = self._series.order, self._law.present
        if t < order and present[order - 1] and not present[: order - 1].all():
            return self._from_a_joint_start(t, current, past)

        def of(weigher: Weigher, among: slice = slice(None)) -> LogDensity:
            def log_density(x: np.ndarray) -> np.ndarray:
                states, earlier = current[:, among], past[..., among]
                times = x.size // states.shape[1]
                states = np.tile(states, times)
                earlier = np.tile(earlier, times) if times > 1 else earlier
                states[row] = x.ravel()
                return weigher.at(t, states, earlier).reshape(x.shape)

            return log_density

        start = past[0, row] if t else np.full(current.shape[1], self._start[0])
        if not present[t]:
            # A flat prior has the density one, and only the day's data say where the state is.
            mode, width = conditionals.locate(of(self._likelihood), start, self._width)
            return Expectation(mode, 2 * width, np.zeros_like)
        # A few particles show whether the law is normal, and what constant a potential lacks.
        few = slice(None, None, max(len(start) // 4, 1))
        some, law = of(self._law, few), of(self._law)
        mode, width = conditionals.locate(some, start[few], self._width)
        self._width = float(np.median(width))
        if self._potential:
            masses = conditionals.log_masses(some, mode, width)
            # A transform cuts some mass off, and the model is left without it.
            self._level = (
                np.fmax.reduce([*masses, self._level])
                if self._transformed
                else conditionals.common_mass(masses, self._series.name)
            )
        if conditionals.is_normal(some, mode, width):
            return Expectation(*conditionals.locate(law, start, self._width, tolerance=np.inf))
        level = self._level if self._potential else 0.0
        return Expectation(*conditionals.locate(law, start, self._width), lambda x: law(x) - level)

    def _from_a_joint_start(self, t: int, current: np.ndarray, past: np.ndarray) -> Expectation:
        """Where the first states have one normal density between them, each given the earlier."""
        row, order = self.rows[0], self._series.order

        def log_density(firsts: np.ndarray) -> np.ndarray:
            total, states = np.zeros(1), np.zeros((1 + len(past), len(current), 1))
            for time, x in enumerate(firsts[0]):
                states = np.roll(states, 1, axis=0)
                states[0, row] = x
                total += self._law.at(time, states[0], states[1:])
            return total

        [mean], [root] = conditionals.joint_normal(
            log_density, np.zeros((1, order)), self._series.name
        )
        noise = np.linalg.solve(root[:t, :t], past[:t, row][::-1] - mean[:t, None])
        return Expectation(mean[t] + root[t, :t] @ noise, np.array(root[t, t]))


def steppers(
    reading: Reading, group: Sequence[Series], likelihood: Weigher, values: np.ndarray
) -> list[Stepper]:
    """In an order in which each path's law reads only those that have stepped."""
    found = []
    for name in reading.in_order():
        rows = [k for k, series in enumerate(group) if series.name == name]
        parts = [rows] if rows and reading.paths[name].coupled else [[k] for k in rows]
        found += [Stepper(reading, group, part, likelihood, values) for part in parts]
    return found

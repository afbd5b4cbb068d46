"""Moves the loadings of a factor that the data hardly show, with that factor integrated out.

Such a factor is mostly noise from its prior. Yet given all its days, the loadings are pinned as
tightly as any regression's, so draws of one given the other creep: in the column's size, in its
direction and in its sign. A shrinkage prior's scale then creeps with them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_pgas.inference.gaussian.scaling import PriorScale
from pymc_pgas.kernels.gaussian.daily import Lines

#: A factor is faint if on most days the assets say less of it than this share of its prior.
_FAINT = 1.0
_CHECK_EVERY, _ROUNDS, _LEAPS, _ACCEPTANCE = 32, 4, 3, 0.8
_WIDTH = 5.0  # of a slice, in the log of the column's size


class Column(NamedTuple):
    """One factor, and those of its loadings that are free."""

    number: int
    own: int  # the factor's own line
    lines: np.ndarray
    entries: np.ndarray
    logs: np.ndarray  # whether each is a multiple of its entry's exponential, and not of the entry
    scale: PriorScale
    prior: Callable[[np.ndarray], float]  # all that reads the entries or the scale, but the lines


class Evidence:
    """The likelihood of a column's free loadings, given the other factors."""

    def __init__(self, column: Column, lines: Lines, factors: np.ndarray) -> None:
        table, days = lines.loadings[0, :, :, 0].copy(), factors.shape[1]
        held, table[:, column.number] = table[:, column.number].copy(), 0
        held[column.lines] = 0
        precisions, offsets = (
            each.swapaxes(0, 1).reshape(len(table), -1)[:, :days]
            for each in (lines.precisions, lines.offsets)
        )
        pulls = precisions * (offsets + table @ factors)
        self._precisions, self._pulls = precisions[column.lines], pulls[column.lines]
        self._precision, self._pull = held**2 @ precisions, held @ pulls

    def factor(self, loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its mean and precision on each day."""
        precision = self._precision + loadings**2 @ self._precisions
        return -(self._pull + loadings @ self._pulls) / precision, precision

    def __call__(self, loadings: np.ndarray) -> float:
        mean, precision = self.factor(loadings)
        return 0.5 * (mean**2 @ precision - np.log(precision).sum())

    def slope(self, loadings: np.ndarray) -> np.ndarray:
        mean, precision = self.factor(loadings)
        return -self._pulls @ mean - loadings * (self._precisions @ (mean**2 + 1 / precision))

    def curvature(self) -> np.ndarray:
        """Roughly, near zero: that of the chance correlations among the residuals."""
        return np.sqrt(len(self._precisions) * self._precisions**2 @ self._precision**-2.0)


class FaintColumn:
    """One chain's moves of a column. They are made only if tuning finds its factor faint."""

    def __init__(self, column: Column, places: np.ndarray) -> None:
        self._column, self._places, self.line = column, places, column.own
        self._tuned, self._votes, self._learnt, self._step = 0, 0, 0, 0.5
        #: A normal's, that is like the loadings' prior where its scale is 1. It only steers.
        self._precisions = np.zeros(len(column.entries))

    @property
    def is_faint(self) -> bool:
        """Whether it looked so at most of tuning's checks."""
        return self._votes > 0

    def move(
        self, values: np.ndarray, lines: Lines, rng: np.random.Generator, tuning: bool
    ) -> None:
        """The `lines` must be those of this point, and are kept so."""
        column, self._tuned = self._column, self._tuned + tuning
        checking = tuning and self._tuned % _CHECK_EVERY == 0
        if checking:
            self._votes += 1 if self._looks_faint(lines) else -1
        if not self.is_faint:
            return
        self._values, self._rng = values, rng
        self._evidence = Evidence(column, lines, values[self._places])
        self._loadings = lines.loadings[0, column.lines, column.number, 0]
        entries = values[column.entries]
        with np.errstate(all="ignore"):
            self._units = self._loadings / np.where(column.logs, np.exp(entries), entries)
            if not np.isfinite(self._units).all():
                return
            if checking:
                self._fit_prior()
            self._height, self._curvature = self._visit(self._loadings), self._evidence.curvature()
            for _ in range(_ROUNDS):
                self._stretch()
                self._travel(tuning)
            self._reflect()
            self._put(self._loadings)
        lines.loadings[0, column.lines, column.number] = self._loadings[:, None]
        mean, precision = self._evidence.factor(self._loadings)
        noise = rng.standard_normal(len(mean))
        values[self._places[column.number]] = mean + noise / np.sqrt(precision)

    def _looks_faint(self, lines: Lines) -> bool:
        column, days = self._column, self._places.shape[1]
        shares = lines.loadings[0, :, column.number, :1] ** 2 * lines.precisions
        own, total = shares[:, column.own].ravel()[:days], shares.sum(axis=1).ravel()[:days]
        return bool(np.mean(total - own < _FAINT * own) > 0.5)

    def _put(self, loadings: np.ndarray) -> None:
        column, entries = self._column, loadings / self._units
        self._values[column.entries] = np.where(column.logs, np.log(entries), entries)

    def _prior(self, loadings: np.ndarray) -> float:
        """The density of the loadings themselves, and not of their logs."""
        self._put(loadings)
        column = self._column
        return column.prior(self._values) - self._values[column.entries[column.logs]].sum()

    def _visit(self, loadings: np.ndarray) -> float:
        return self._prior(loadings) + self._evidence(loadings)

    def _fit_prior(self) -> None:
        """From the fall in each loading's prior between a usual size and twice that."""
        size = np.sqrt(np.mean(self._loadings**2))
        near = size * np.sign(self._units)
        height = self._prior(near)
        falls = [height - self._prior(near * (1 + each)) for each in np.eye(len(near))]
        found = np.nan_to_num(falls, nan=0, posinf=0).clip(0) / (1.5 * size**2)
        self._precisions = found * self._column.scale.size(self._values) ** 2

    def _stretch(self) -> None:
        """A slice through the column's size. Its prior's scale keeps up, so there is no funnel."""
        rng, values, scale = self._rng, self._values, self._column.scale
        floor, start = self._height - rng.standard_exponential(), values[scale.entries]
        ends = _WIDTH * (np.array([0.0, 1.0]) - rng.random())
        for _ in range(50):
            c = rng.uniform(*ends)
            values[scale.entries] = start + scale.rate * c
            height = self._visit(trial := self._loadings * np.exp(c))
            if height + c * len(trial) > floor:
                self._loadings, self._height = trial, height
                return
            ends[int(c > 0)] = c
        values[scale.entries] = start

    def _travel(self, tuning: bool) -> None:
        """A Hamiltonian journey, on which a loading of one sign bounces off zero."""
        rng, evidence, logs = self._rng, self._evidence, self._column.logs
        precisions = self._precisions / self._column.scale.size(self._values) ** 2
        masses, step = precisions + self._curvature, self._step * rng.uniform(0.5, 1.5)
        trial, momenta = self._loadings, np.sqrt(masses) * rng.standard_normal(len(masses))
        energy = momenta**2 @ (0.5 / masses) - self._height
        momenta += step / 2 * (evidence.slope(trial) - precisions * trial)
        for share in [1.0] * (_LEAPS - 1) + [0.5]:
            trial = trial + step * momenta / masses
            signs = np.where(logs & (trial * self._units < 0), -1, 1)
            trial, momenta = signs * trial, signs * momenta
            momenta += share * step * (evidence.slope(trial) - precisions * trial)
        height = self._visit(trial)
        gain = energy - (momenta**2 @ (0.5 / masses) - height)
        chance = np.exp(min(gain, 0)) if np.isfinite(gain) else 0.0
        if rng.random() < chance:
            self._loadings, self._height = trial, height
        if tuning:
            self._learnt += 1
            self._step *= np.exp((chance - _ACCEPTANCE) / np.sqrt(self._learnt + 10))

    def _reflect(self) -> None:
        """A leading loading near zero does not fix the others' signs, so both must be visited."""
        if self._column.logs.any():
            height = self._visit(trial := np.where(self._column.logs, 1, -1) * self._loadings)
            if height - self._height > self._rng.logistic():
                self._loadings, self._height = trial, height

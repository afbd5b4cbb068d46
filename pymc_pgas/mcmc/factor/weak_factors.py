"""Moves the loadings of a factor that the data hardly show, with that factor integrated out.

Such a factor is mostly noise from its prior. Yet given all its days, the loadings are pinned as
tightly as any regression's, so draws of one given the other creep: in the column's size, in its
direction and in its sign. A shrinkage prior's scale then creeps with them.
"""

from dataclasses import dataclass

import numpy as np

from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.core.warmup import StepSize, Window
from pymc_pgas.mcmc.factor.factors import Factors
from pymc_pgas.mcmc.factor.loadings import Column
from pymc_pgas.mcmc.gaussian.kernels.daily import Equations

_ROUNDS, _LEAPS, _ACCEPTANCE = 4, 3, 0.8
_WIDTH = 5.0  # of a slice, in the log of the column's size


class Evidence:
    """The likelihood of a column's free loadings, given the other factors."""

    def __init__(self, column: Column, equations: Equations, factors: np.ndarray) -> None:
        table, days = equations.loadings[0, :, :, 0].copy(), factors.shape[1]
        held, table[:, column.number] = table[:, column.number].copy(), 0
        held[column.equations] = 0
        precisions, offsets = (
            each.swapaxes(0, 1).reshape(len(table), -1)[:, :days]
            for each in (equations.precisions, equations.offsets)
        )
        pulls = precisions * (offsets + table @ factors)
        self._precisions, self._pulls = precisions[column.equations], pulls[column.equations]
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


@dataclass(eq=False)
class WeakFactorUpdate(Update):
    """It moves only if tuning finds its factor weak. It keeps the factors' table true."""

    factors: Factors
    column: Column

    name = "Collapsed slice and Hamiltonian moves, if the factor is weak"

    @property
    def moves(self) -> np.ndarray:
        column, places = self.column, self.factors.factor_block.places
        return np.concatenate([column.entries, column.scale.entries, places[column.number]])

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self._step_size = StepSize(0.5, _ACCEPTANCE)
        #: A normal's, that is like the loadings' prior where its scale is 1. It only steers.
        self._precisions = np.zeros(len(self.column.entries))
        self._fitted = False

    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        self._fitted = False

    def step(self, values: np.ndarray, chain: Chain) -> None:
        column, equations, rng = self.column, self.factors.equations, chain.rng
        if column.own not in self.factors.weak:
            return
        self._values, self._rng, places = values, rng, self.factors.factor_block.places
        self._evidence = Evidence(column, equations, values[places])
        self._loadings = equations.loadings[0, column.equations, column.number, 0]
        entries = values[column.entries]
        with np.errstate(all="ignore"):
            self._units = self._loadings / np.where(column.logs, np.exp(entries), entries)
            if not np.isfinite(self._units).all():
                return
            if not self._fitted:
                self._fit_prior()
            self._height, self._curvature = self._visit(self._loadings), self._evidence.curvature()
            for _ in range(_ROUNDS):
                self._stretch()
                self._travel(chain.tuning)
            self._reflect()
            self._put(self._loadings)
        equations.loadings[0, column.equations, column.number] = self._loadings[:, None]
        mean, precision = self._evidence.factor(self._loadings)
        noise = rng.standard_normal(len(mean))
        values[places[column.number]] = mean + noise / np.sqrt(precision)

    def _put(self, loadings: np.ndarray) -> None:
        column, entries = self.column, loadings / self._units
        self._values[column.entries] = np.where(column.logs, np.log(entries), entries)

    def _prior(self, loadings: np.ndarray) -> float:
        """The density of the loadings themselves, and not of their logs."""
        self._put(loadings)
        column = self.column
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
        self._precisions = found * self.column.scale.size(self._values) ** 2
        self._fitted = True

    def _stretch(self) -> None:
        """A slice through the column's size. Its prior's scale keeps up, so there is no funnel."""
        rng, values, scale = self._rng, self._values, self.column.scale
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
        """A Hamiltonian trajectory, on which a loading of one sign bounces off zero."""
        rng, evidence, logs = self._rng, self._evidence, self.column.logs
        precisions = self._precisions / self.column.scale.size(self._values) ** 2
        masses, step = precisions + self._curvature, self._step_size.value * rng.uniform(0.5, 1.5)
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
            self._step_size.learn(chance)

    def _reflect(self) -> None:
        """A leading loading near zero does not fix the others' signs, so both must be visited."""
        if self.column.logs.any():
            height = self._visit(trial := np.where(self.column.logs, 1, -1) * self._loadings)
            if height - self._height > self._rng.logistic():
                self._loadings, self._height = trial, height

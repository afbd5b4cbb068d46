"""Moves the scale of a path's steps, and stretches the path with it (Yu and Meng 2011).

The guide follows that scale only if each step is normal. Under Laplace steps it does not, and a
small scale and a smooth path then hold each other in a funnel.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_pgas.mcmc.core.roles import Roles, StateSpace
from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.core.warmup import FEWEST_DRAWS, StepSize, Window
from pymc_pgas.mcmc.volatility.guide.fitting import FittedGuide
from pymc_pgas.mcmc.volatility.joint import JointUpdate
from pymc_pgas.structure.density.squares import is_quadratic

#: An entry is a scale if, in tuning, it has this correlation with the size of the steps.
_TIED = 0.5
_TRIES = 3


@dataclass(eq=False)
class StretchUpdate(Update):
    """The entry rises by c, and the path spreads round its mean by exp(rate × c).

    Any rate is exact. Tuning finds it by regression.
    """

    space: StateSpace
    entry: int

    name = "Interweaving of the steps' scale"

    @property
    def moves(self) -> np.ndarray:
        return np.append(self.space.series.entries, self.entry)

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self._fitted, self._size = FittedGuide(self.space.program), StepSize(0.5, 0.44)
        self._rate = 0.0
        self._draws: list[tuple[float, float]] = []

    def step(self, values: np.ndarray, chain: Chain) -> None:
        if chain.adapting and (roughness := np.diff(values[self._fitted.path]).std()):
            self._draws.append((values[self.entry], np.log(roughness)))
        if self._rate and not chain.midway:
            height = self._fitted.log_density(values)
            for _ in range(_TRIES):
                height = self._move(values, chain, height)

    def _move(self, values: np.ndarray, chain: Chain, height: float) -> float:
        trial, change = values.copy(), self._size.value * chain.rng.standard_normal()
        path = trial[self._fitted.path]
        path += np.expm1(self._rate * change) * (path - path.mean())
        trial[self.entry] += change
        proposed = self._fitted.log_density(trial)
        gain = proposed - height + self._rate * change * (len(path) - 1)
        accepted = gain > -chain.rng.standard_exponential()
        if chain.adapting:
            self._size.learn(float(accepted))
        if accepted:
            values[:] = trial
        return proposed if accepted else height

    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        if len(self._draws) < FEWEST_DRAWS:
            return
        (own, both), (_, other) = np.cov(np.transpose(self._draws))
        self._draws.clear()
        if both**2 > _TIED**2 * own * other:
            self._rate = both / own


def stretch_updates(roles: Roles, joints: Sequence[JointUpdate]) -> Iterator[Update]:
    """One for each parameter of a law whose steps are not normal."""
    for joint in (each for each in joints if not each.space.series.has_gaussian_steps):
        series = joint.space.series
        terms = roles.reading.rows_reading(last := series.entries[-1:]).values()
        if not is_quadratic([term for term in terms if term.name == series.name], last):
            for entry in np.intersect1d(joint.space.persistence, joint.owns):
                yield StretchUpdate(joint.space, int(entry))

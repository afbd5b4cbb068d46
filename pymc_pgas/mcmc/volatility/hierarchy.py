"""Moves a hierarchy's spread with its members and their paths in tow (Yu and Meng 2011)."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_pgas.mcmc.core.roles import Roles, StateSpace
from pymc_pgas.mcmc.core.starts import trial_point
from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.core.warmup import Window
from pymc_pgas.mcmc.volatility.guide.chain import OFFSET
from pymc_pgas.mcmc.volatility.guide.fitting import FittedGuide
from pymc_pgas.mcmc.volatility.joint import JointUpdate
from pymc_pgas.numerics.density import LOG_PRIOR
from pymc_pgas.numerics.vector import WIDTH
from pymc_pgas.structure.density.numeric import Total
from pymc_pgas.structure.density.rows import rows_without

_STEPS = 1.2, 0.4, 1.2, 0.6  # in the log of the spread


@dataclass(eq=False)
class SpreadUpdate(Update):
    """A small spread holds its members together, and they hold it down: a funnel.

    So the spread rises by c, the members move apart by exp(rate × c), and each one's path keeps its
    guide's innovations. Any rate is exact.
    """

    spread: int
    rate: float
    members: np.ndarray
    spaces: list[StateSpace]  # for each member
    prior: Callable[[np.ndarray], float]  # all that reads the spread or the members, and no path

    name = "Interweaving of a hierarchy's spread"

    @property
    def moves(self) -> np.ndarray:
        states = (space.series.entries for space in self.spaces)
        return np.concatenate([np.append(self.members, self.spread), *states])

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self._guides = [FittedGuide(space.program) for space in self.spaces]
        self._total, self._count = values.copy(), 1
        self._fit_guides()

    def step(self, values: np.ndarray, chain: Chain) -> None:
        for step in _STEPS:
            self._move(values, chain.rng, step)
        if chain.tuning:
            self._total, self._count = self._total + values, self._count + 1

    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        self._fit_guides()
        self._total, self._count = values.copy(), 1

    def _fit_guides(self) -> None:
        for fitted in self._guides:
            fitted.fit(self._total / self._count)

    def _move(self, values: np.ndarray, rng: np.random.Generator, step: float) -> None:
        # All the tries, the present one too, are scattered round one unseen point.
        changes = step * rng.standard_normal(WIDTH - 1)
        changes, centre = changes - changes[0], values[self.members].mean()
        tries = centre + np.outer(np.exp(self.rate * changes), values[self.members] - centre)
        logs, spreads = self.rate * changes * (len(self.members) - 1), values[self.spread] + changes
        for member, fitted, column in zip(self.members, self._guides, tries.T, strict=True):
            coordinates = fitted.density.coordinates
            thetas = np.where(coordinates == member, column[:, None], values[coordinates])
            with np.errstate(invalid="ignore"):
                logs += fitted.log_densities(values, thetas) - fitted.density.table[LOG_PRIOR, 1:]
        with np.errstate(all="ignore"):
            for k in range(len(logs)):
                values[self.spread], values[self.members] = spreads[k], tries[k]
                logs[k] += self.prior(values)
        chosen = np.argmax(np.where(np.isnan(logs), -np.inf, logs) + rng.gumbel(size=len(logs)))
        values[self.spread], values[self.members] = spreads[chosen], tries[chosen]
        for fitted in self._guides if chosen else ():
            values[fitted.path] = fitted.guide.chain[:, OFFSET, 1 + chosen]


def spread_updates(
    roles: Roles, joints: Sequence[JointUpdate], owned: np.ndarray
) -> Iterator[SpreadUpdate]:
    """One for each scale in the prior of a variable whose entries each belong to one path."""
    reading = roles.reading
    joint_of = {k: joint for joint in joints for k in joint.owns}
    for name, parents in roles.hyperparameters.items() if roles.pooled else ():
        members = reading.entries([name])
        own = list(dict.fromkeys(joint_of[k] for k in members if k in joint_of))
        spreads = np.intersect1d(reading.entries(parents), owned)
        if not (1 < len(members) == len(own) and len(spreads)):
            continue
        states = np.concatenate([joint.space.series.entries for joint in own])
        moved = np.concatenate([members, spreads, states])
        for member, series in zip(members, (joint.space.series for joint in own), strict=True):
            terms = reading.rows_reading(series.entries).values()
            read = np.concatenate([index for term in terms for index in term.indices], axis=None)
            if np.isin(np.setdiff1d(read, [member, *series.entries]), moved).any():
                break
        else:
            rows = reading.rows_reading(np.append(members, spreads)).values()
            apart = [part for term in rows if (part := rows_without(term, states))]
            with contextlib.suppress(NotImplementedError):
                prior = Total(apart)
                for spread in spreads:
                    if rate := _rate(prior, trial_point(reading), spread, members[0]):
                        yield SpreadUpdate(spread, rate, members, [j.space for j in own], prior)


def _rate(prior: Total, values: np.ndarray, spread: int, member: int) -> float:
    """How fast the log of a member's prior sd grows with an entry; or zero if it hardly does."""
    curvatures = []
    with np.errstate(all="ignore"):
        for change in (0, 0.1):
            points = np.tile(values, (3, 1))
            points[:, spread] += change
            points[:, member] += [-0.01, 0, 0.01]
            curvatures.append(np.diff([prior(point) for point in points], 2).item())
        rate = -5 * np.log(np.divide(*curvatures[::-1]))
    return float(rate) if 0.2 < abs(rate) < 3 else 0.0

"""Filters a factor model's many paths, with particles for the factors alone.

Given the factors' history the paths are independent, and each is a chain of single states that a
grid filters exactly (Kitagawa 1987). So a particle is one history of the factors, and holds every
path's distribution on a grid. This is Rao-Blackwellisation, as in Doucet, Godsill and Andrieu
(2000): the error does not grow with the number of paths as a bootstrap filter's does.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from pymc_pgas.filtering.particles import (
    CollapseError,
    Outcome,
    Particles,
    Weighted,
    defensive_weights,
    effective_size,
    normalised,
    systematic_picks,
)
from pymc_pgas.statespace.model import StateSpace
from pymc_pgas.structure.density.expressions import walk
from pymc_pgas.structure.density.numeric import Evaluator
from pymc_pgas.structure.gaussian.factors import FactorBlock
from pymc_pgas.structure.gaussian.timed import evaluate_rows

#: In standard deviations. A broken peg takes a log-variance some nine of them away.
NODES = np.linspace(-12, 12, 64)
_DEGREES = 6  # of the Student-t from which factors are drawn
#: A day draws factors until it has this share of effective particles, or for this many rounds.
_ENOUGH, _MOST_ROUNDS, _FEWEST = 0.25, 64, 10
_PREDICTIVE_DRAWS = 4096


class Grids(NamedTuple):
    """The filter's state. Its particles have equal weights."""

    nodes: np.ndarray  # (path, node)
    chances: np.ndarray  # (path, particle, node)


class Equations(NamedTuple):
    """One day's log densities, as functions of e = offset + loadings @ factors.

    Each is rest + weight e², or for a Student-t, rest + power log1p(weight e²).
    """

    rest: np.ndarray  # (equation, node)
    weight: np.ndarray
    power: np.ndarray
    offsets: np.ndarray  # (equation,)
    loadings: np.ndarray  # (equation, factor)

    def weigh(self, factors: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's log density; and the nodes' chances given it, as (equation, draw, node)."""
        squares, heavy = (self.offsets[:, None] + self.loadings @ factors) ** 2, self.power.any(1)
        terms = squares[..., None] * self.weight[:, None]
        terms[heavy] = self.power[heavy, None] * np.log1p(terms[heavy])
        terms += self.rest[:, None]
        terms -= (top := terms.max(axis=2, keepdims=True))
        # Numbers that underflow are very slow.
        shares = np.exp(np.maximum(terms, -200, out=terms), out=terms)
        shares *= chances
        shares /= (totals := shares.sum(axis=2, keepdims=True))
        return (top + np.log(totals)).sum(axis=0)[:, 0], shares

    def mode(self, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That of the factors, and their spread there, by a few rounds of EM."""
        shares, errors, weight = chances, np.zeros((len(chances), 1)), self.weight
        for _ in range(6):
            heavy = self.power * weight / (1 + np.abs(weight) * errors**2)
            stiffness = np.where(self.power != 0, heavy, weight)
            weighted = self.loadings.T * (-2 * (shares[:, 0] * stiffness).sum(axis=1))
            spread = np.linalg.inv(weighted @ self.loadings)
            mean = -spread @ (weighted @ self.offsets)
            shares = self.weigh(mean[:, None], chances)[1]
            errors = (self.offsets + self.loadings @ mean)[:, None]
        return mean, spread


class FactorFilter:
    def __init__(
        self, space: StateSpace, factors: FactorBlock, count: int, rng: np.random.Generator
    ):
        assert space.held
        self.space, self._factors, self._count, self._rng = space, factors, count, rng
        self._point, series = space.held.point, space.series
        self._later, self._first = (
            x.swapaxes(1, 2) for x in space.held.coefficients(range(len(series)))
        )
        self._of_paths = np.array([factors.equation_of(each.entries) for each in series])
        self._parts = [
            [x for x in (equation.rest, equation.square.weight, equation.square.power) if x]
            for equation in factors.equations
        ]
        self._nodes = [list(walk(parts)) for parts in self._parts]
        # The offset and the loadings of each equation. All is zero on the days that it lacks.
        self._linear = np.zeros((len(factors.equations), 1 + len(factors.places), space.length))
        for table, equation in zip(self._linear, factors.equations, strict=True):
            found = Evaluator([equation.square.offset, *equation.coefficients])(self._point)
            for column, values in zip([-1, *equation.columns], found, strict=True):
                table[1 + column, equation.days] += np.nan_to_num(values)

    def advance(self, time: int, cloud: Grids | None) -> tuple[Grids, Outcome]:
        grids, count = self._predicted(cloud), self._count
        equations = self._equations(time, grids.nodes)
        chances = np.full((len(equations.rest), count, len(NODES)), 1 / len(NODES))
        chances[self._of_paths] = grids.chances
        proposal = self._adapted(equations, chances.mean(axis=1, keepdims=True))
        draws, logs = [], []
        for _ in range(_MOST_ROUNDS):
            factors, density = self._propose(*proposal, count)
            found, shares = equations.weigh(factors, chances)
            draws.append(factors)
            logs.append(found - density)
            weights, total = normalised(np.concatenate(logs))
            if effective_size(weights) >= _ENOUGH * count:
                break
        picks = systematic_picks(weights, self._rng, count)
        if len(draws) > 1:
            shares = equations.weigh(np.hstack(draws)[:, picks], chances[:, picks % count])[1]
        after = Grids(
            grids.nodes,
            shares[np.ix_(self._of_paths, picks)] if len(draws) == 1 else shares[self._of_paths],
        )
        effective = effective_size(weights.reshape(-1, count).sum(axis=0))
        if effective < min(_FEWEST, count / 10):
            raise CollapseError(f"they leave it {effective:.1f} effective particles")
        if after.chances[..., [0, -1]].mean(axis=1).max() > 1e-3:
            raise CollapseError(f"they move a path by over {NODES[-1]:.0f} standard deviations")
        score = total - np.log(len(weights)) if equations.offsets.any() else 0.0
        return after, Outcome(score, effective, lambda: self._draws(grids))

    def _predicted(self, grids: Grids | None) -> Grids:
        """The next states, or the first."""
        intercept, phi, sd = self._later if grids else self._first
        nodes, chances = grids or (0 * sd, np.ones((len(sd), self._count, 1)))
        centres = intercept + phi * nodes
        mean, spread = _moments(centres, chances)
        spread = np.hypot(spread, sd)
        nodes = mean + spread * NODES
        # A step that is finer than the grid is widened, and the moments are then put right.
        width = np.maximum(sd, 0.6 * spread * (NODES[1] - NODES[0]))[..., None]
        steps = np.exp(-0.5 * np.minimum(((nodes[:, None] - centres[..., None]) / width) ** 2, 500))
        chances = chances @ (steps / steps.sum(axis=2, keepdims=True))
        found = _moments(nodes, chances)
        return Grids(mean + (nodes - found[0]) * spread / found[1], np.maximum(chances, 1e-60))

    def _equations(self, time: int, nodes: np.ndarray) -> Equations:
        known = {each.start + time: x for each, x in zip(self.space.series, nodes, strict=True)}
        table = np.zeros((3, len(self._parts), nodes.shape[1]))
        for k, equation in enumerate(self._factors.equations):
            row = np.searchsorted(equation.days, [time])
            if time in equation.days[row[0] : row[0] + 1]:
                found = evaluate_rows(self._nodes[k], row, known, self._point)
                for kind, part in enumerate(self._parts[k]):
                    table[kind, k] = found[part]
        rest, weight, power = table
        return Equations(rest, weight, power, self._linear[:, 0, time], self._linear[:, 1:, time])

    def _adapted(self, equations: Equations, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factors' mean and covariance, from pilot draws round their mode."""
        mean, spread = equations.mode(chances)
        for _ in range(8):
            factors, density = self._propose(mean, spread, count := 128)
            weights = normalised(equations.weigh(factors, chances)[0] - density)[0]
            gaps, effective = factors - mean[:, None], effective_size(weights)
            trust = effective / (effective + 10)
            mean = mean + trust * gaps @ weights
            spread = trust * (gaps * weights) @ gaps.T + (1 - trust) * spread
            if effective > count / 3:
                break
        return mean, spread

    def _propose(
        self, mean: np.ndarray, spread: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draws from a Student-t, and their log densities."""
        proposal = scipy.stats.multivariate_t(mean, spread, df=_DEGREES, seed=self._rng)
        factors = proposal.rvs(count).reshape(count, -1)
        return factors.T, proposal.logpdf(factors)

    def _draws(self, grids: Grids) -> Weighted:
        rng, count, paths = self._rng, _PREDICTIVE_DRAWS, np.arange(len(grids.nodes))[:, None]
        owners = np.arange(count) * self._count // count
        below = grids.chances.cumsum(axis=2)[:, owners, :-1]
        picks = (below < rng.random((len(paths), count, 1))).sum(axis=2)
        half = count // 2
        picks[rng.integers(len(paths), size=half), np.arange(0, count, 2)] = rng.integers(
            len(NODES), size=half
        )
        weights = defensive_weights(1 / (len(NODES) * grids.chances[paths, owners, picks]))
        return Weighted(Particles(np.stack([grids.nodes[paths, picks]] * 2)), weights)

    def moments(self, time: int, cloud: Grids) -> np.ndarray:
        return np.array(_moments(*cloud))[..., 0]

    def saved(self, cloud: Grids) -> dict[str, np.ndarray]:
        return {"nodes": cloud.nodes[..., None], "chances": cloud.chances.swapaxes(1, 2)}

    def restored(self, time: int, saved: Mapping[str, np.ndarray]) -> Grids:
        return Grids(saved["nodes"][..., 0], saved["chances"].swapaxes(1, 2))

    def shapes(self, time: int) -> dict[str, tuple[int, ...]]:
        return dict.fromkeys(["nodes", "chances"], (len(self._of_paths), len(NODES)))


def _moments(nodes: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of each path, over all the particles, as columns."""
    chances = chances.mean(axis=1)
    mean = (nodes * chances).sum(axis=1, keepdims=True)
    return mean, np.sqrt(((nodes - mean) ** 2 * chances).sum(axis=1, keepdims=True))

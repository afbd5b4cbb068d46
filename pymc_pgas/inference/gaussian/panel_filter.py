"""Filters a factor model's many paths, each on a grid of its own.

Given a day's factors the paths are independent, so the day's likelihood is an integral over the
factors alone, however many paths there are. Each path then keeps only its own marginal. Forgetting
how the paths' errors are related is the filter's one approximation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from pymc_pgas.inference.filters.laws import transition_tables
from pymc_pgas.inference.gaussian.factors import LineReader
from pymc_pgas.structure.density.expressions import walk
from pymc_pgas.structure.gaussian.panel import Panel
from pymc_pgas.structure.gaussian.timed import evaluate_rows
from pymc_pgas.structure.series import Series

_NODES, _DEGREES = np.linspace(-6.5, 6.5, 40), 6


class Grids(NamedTuple):
    """Each path's distribution, as (path, node)."""

    nodes: np.ndarray
    chances: np.ndarray


class PanelFilter:
    """`count` is the number of draws of each day's factors."""

    def __init__(
        self,
        panel: Panel,
        series: Sequence[Series],
        values: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._panel, self._values, self._count, self._rng = panel, values, count, rng
        self._first, self._later = transition_tables(series, values)
        self._starts = [each.start for each in series]
        self._lines = np.array([panel.line_of(each.entries) for each in series])
        self._residuals = [LineReader(line, panel).residuals(values) for line in panel.lines]
        self._parts = [
            [x for x in (line.rest, line.square.weight, line.square.power) if x]
            for line in panel.lines
        ]
        self._nodes = [list(walk(parts)) for parts in self._parts]

    def predicted(self, grids: Grids | None) -> Grids:
        """The next states, or the first."""
        intercept, phi, sd = self._later if grids else self._first
        nodes, chances = grids or (0 * sd, np.ones_like(sd))
        centres = intercept + phi * nodes
        mean, spread = _moments(centres, chances)
        spread = np.hypot(spread, sd)
        nodes = mean + spread * _NODES
        # A step that is finer than the grid is widened, and the moments are then put right.
        width = np.maximum(sd, 0.6 * spread * (_NODES[1] - _NODES[0]))[..., None]
        steps = np.exp(-0.5 * ((nodes[:, None] - centres[..., None]) / width) ** 2)
        chances = np.einsum("pi,pij->pj", chances, steps)
        chances /= chances.sum(axis=1, keepdims=True)
        found = _moments(nodes, chances)
        return Grids(mean + (nodes - found[0]) * spread / found[1], chances)

    def given(self, time: int, grids: Grids) -> tuple[Grids, float, float]:
        """The grids after a day; its log density; and the factors' effective draws."""
        rest, weight, power = self._terms(time, grids.nodes)
        with np.errstate(divide="ignore"):
            prior = np.full(rest.shape, 1 / rest.shape[1])
            prior[self._lines] = grids.chances
            rest += np.log(prior)
        loadings = np.array(
            [r.loadings[:, min(time, r.loadings.shape[1] - 1)] for r in self._residuals]
        )
        offsets, heavy = np.array([r.offset[time] for r in self._residuals]), power.any(axis=1)

        def weigh(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Each line's log density, (line, draw); and its nodes' chances given each draw."""
            terms = weight[..., None] * ((offsets[:, None] + loadings @ factors) ** 2)[:, None]
            terms[heavy] = power[heavy, :, None] * np.log1p(terms[heavy])
            terms += rest[..., None]
            top = terms.max(axis=1, keepdims=True)
            shares = np.exp(terms - top, out=terms)
            totals = shares.sum(axis=1, keepdims=True)
            return (top + np.log(totals))[:, 0], np.divide(shares, totals, out=shares)

        # A few rounds of EM find the factors' mode, and a pilot draw their spread.
        chances, errors = prior, np.zeros((len(prior), 1))
        for _ in range(6):
            stiffness = np.where(heavy[:, None], power * weight / (1 + weight * errors**2), weight)
            weighted = loadings.T * (-2 * (chances * stiffness).sum(axis=1))
            spread = np.linalg.inv(weighted @ loadings)
            mean = -spread @ (weighted @ offsets)
            chances, errors = weigh(mean[:, None])[1][..., 0], (offsets + loadings @ mean)[:, None]
        for count in (self._count // 4, self._count):
            factors, proposal = self._propose(mean, 1.2 * spread, count)
            logs, shares = weigh(factors)
            total = special.logsumexp(logs := logs.sum(axis=0) - proposal)
            weights = np.exp(logs - total)
            gaps, effective = factors - mean[:, None], 1 / (weights @ weights)
            trust = effective / (effective + 10)
            mean = mean + trust * gaps @ weights
            spread = trust * (gaps * weights) @ gaps.T + (1 - trust) * spread
        return Grids(grids.nodes, (shares @ weights)[self._lines]), total - np.log(count), effective

    def _terms(self, time: int, nodes: np.ndarray) -> np.ndarray:
        """The rest, the weight and the power, as (3, line, node)."""
        known = dict(zip(np.add(self._starts, time).tolist(), nodes, strict=True))
        table = np.zeros((3, len(self._parts), nodes.shape[1]))
        for k, line in enumerate(self._panel.lines):
            row = np.searchsorted(line.days, [time])
            if time in line.days[row[0] : row[0] + 1]:
                found = evaluate_rows(self._nodes[k], row, known, self._values)
                for kind, part in enumerate(self._parts[k]):
                    table[kind, k] = found[part]
        return table

    def _propose(
        self, mean: np.ndarray, spread: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draws from a Student-t, in antithetic pairs, and their log densities."""
        z = self._rng.standard_normal((len(mean), -(-count // 2)))
        z = (
            np.linalg.cholesky(spread)
            @ z
            * np.sqrt(_DEGREES / self._rng.chisquare(_DEGREES, z.shape[1]))
        )
        z = np.hstack([z, -z])[:, :count]
        return mean[:, None] + z, scipy.stats.multivariate_t.logpdf(z.T, shape=spread, df=_DEGREES)


def _moments(nodes: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = (nodes * chances).sum(axis=1, keepdims=True)
    return mean, np.sqrt(((nodes - mean) ** 2 * chances).sum(axis=1, keepdims=True))

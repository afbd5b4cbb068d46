"""Places the guide's nodes where the posterior of the path is.

The nodes are those of a Gaussian Markov chain. Sites fitted at them give a new chain, and the nodes
move towards it for as long as the evidence lower bound rises. Undamped, this iteration can diverge.
"""

import functools
from typing import NamedTuple

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.mcmc.volatility.guide.chain import (
    B_PREVIOUS,
    CENTRE,
    LEAN,
    OFFSET,
    PREVIOUS_SPREAD,
    SD,
    SLOPE,
    SPREAD,
    B,
    Guide,
    Surface,
    build_chain,
    fit_sites,
    recur,
)
from pymc_pgas.mcmc.volatility.guide.whitened import whitened_density
from pymc_pgas.numerics.density import BLOCK, FIRST_SD, INTERCEPT, SIGMA, THETA
from pymc_pgas.numerics.lanes import allocate
from pymc_pgas.numerics.vector import WIDTH

#: The new draws of θ that it takes for a guide to be fitted again.
FEWEST_FOR_A_FIT = 6


class GaussianChain(NamedTuple):
    """x_t - mean_t = slope_t (x_{t-1} - mean_{t-1}) + sd_t z_t."""

    mean: np.ndarray
    slope: np.ndarray
    sd: np.ndarray

    def variance(self) -> np.ndarray:
        return _recur(self.sd**2, self.slope**2)

    def towards(self, other: "GaussianChain", share: float) -> "GaussianChain":
        return GaussianChain(
            self.mean + share * (other.mean - self.mean),
            self.slope + share * (other.slope - self.slope),
            self.sd * (other.sd / self.sd) ** share,
        )


def _recur(offset: np.ndarray, slope: np.ndarray) -> np.ndarray:
    out = np.empty(len(offset))
    recur(np.ascontiguousarray(offset), np.ascontiguousarray(slope), out)
    return out


@functools.cache
def _rule(paired: bool, varies: bool) -> np.ndarray:
    """A quadrature rule for the standard normal; a short one if it is used at every iteration."""
    if paired:
        angles = np.arange(6) * np.pi / 3
        hexagon = np.column_stack([2 * np.cos(angles), 2 * np.sin(angles), np.full(6, 1 / 12)])
        return np.vstack([hexagon, [0, 0, 0.5]])
    points, weights = np.polynomial.hermite_e.hermegauss(3 if varies else 5)
    return np.column_stack([np.zeros_like(points), points, weights / weights.sum()])


class FittedGuide:
    """A guide for one density. Until it is fitted, and if the fit fails, `works` is false.

    If the density's prior is only a stand-in for the path's law, a poor guide is better than none.
    """

    def __init__(self, program: Program) -> None:
        density, varies = program.density(), program.varies
        length, size = density.length, len(density.coordinates)
        columns = 5 if density.paired else 2
        self.density, self.inputs, self.works = density, program.inputs, False
        self.stand_in = program.stand_in
        self.theta_lanes = density.table[THETA : THETA + size]
        self.guide = Guide(
            nodes=np.zeros((length, 4)),
            rule=_rule(density.paired, varies),
            reference=np.zeros(size),
            level=np.zeros(size),
            refits=varies,
            passes=0,
            sites=allocate(length, columns) if varies else np.zeros((length, columns, 1)),
            surface=Surface(np.full((1, 2), -1, np.int32), np.zeros(size), allocate(1)),
            chain=allocate(length, 3),
            buffers=allocate(9, BLOCK + 1),
        )
        self.path = slice(density.path_start, density.path_start + length)
        self._nodes: GaussianChain | None = None
        self._out = allocate(1)

    @property
    def sharpness(self) -> float:
        return float(self.works or self.stand_in)

    def variance(self) -> np.ndarray:
        """Each state's variance, as the nodes have it."""
        assert self._nodes is not None
        return self._nodes.variance()

    def log_densities(
        self, values: np.ndarray, thetas: np.ndarray, guide: Guide | None = None
    ) -> np.ndarray:
        """The whitened density at up to seven θ, with the z of the path in `values`."""
        self.set_lanes(values, thetas)
        whitened_density(self.density, guide or self.guide, values, self.sharpness, self._out)
        return self._out[0, 1 : len(thetas) + 1].copy()

    def log_density(self, values: np.ndarray) -> float:
        """The model's log density, up to terms that involve neither θ nor the path."""
        self.set_lanes(values)
        whitened_density(self.density, self.guide, values, 0.0, self._out)
        first, later = self.density.table[[FIRST_SD, SIGMA], 0]
        with np.errstate(all="ignore"):
            return self._out[0, 0] - np.log(first) - (self.density.length - 1) * np.log(later)

    def draw(self, values: np.ndarray, z: np.ndarray) -> None:
        """Write the guide's path for these innovations into `values`, if it has a density."""
        self.set_lanes(values)
        build_chain(self.density, self.guide, values, self.sharpness)
        chain, before = self.guide.chain[..., 0], values[self.path].copy()
        paths = [_recur(chain[:, OFFSET] + chain[:, SD] * z, chain[:, SLOPE])]
        for path in paths + ([self._nodes.mean] if self._nodes else []):
            values[self.path] = path
            if np.isfinite(self.log_density(values)):
                return
        values[self.path] = before

    def fit_and_draw(self, values: np.ndarray, rng: np.random.Generator) -> None:
        self.fit(values)
        self.draw(values, rng.standard_normal(self.density.length))

    def fit(self, values: np.ndarray, tolerance: float = 0.05) -> None:
        """Fit the nodes at the θ in `values`, from the last fit or else from the path."""
        guide, theta = self.guide, values[self.density.coordinates]
        self.set_lanes(values)
        with np.errstate(all="ignore"):
            if self._nodes and self.works:
                shift = guide.level @ (theta - guide.reference)
                nodes = self._nodes._replace(mean=self._nodes.mean + shift)
            else:
                build_chain(self.density, guide, values, 0.0)
                path = values[self.path].copy()
                unit = min(self.density.table[SIGMA, 0], np.abs(path).mean() or 1.0)
                nodes = GaussianChain(path, 0 * path, np.full(len(path), 0.01 * unit))
            guide.reference[:], guide.level[:] = theta, 0
            self._nodes, distance = self._climb(values, nodes, tolerance)
            self.works = bool(distance < 1)
            if self.works and guide.refits and len(theta):
                guide.level[:] = self._level(values)

    def _climb(
        self, values: np.ndarray, nodes: GaussianChain, tolerance: float
    ) -> tuple[GaussianChain, float]:
        """The best nodes found, and how far they are from their own guide, in its deviations."""
        bound, share, failures = self._lower_bound(values, nodes), 1.0, 0
        goal, distance = self._goal(values, nodes)
        for _ in range(200):
            if not distance > tolerance or (failures > 1 and distance < 0.5) or share < 1e-12:
                break
            trial = nodes.towards(goal, share)
            if (higher := self._lower_bound(values, trial)) > bound:
                nodes, bound, share = trial, higher, min(1.0, 2 * share)
                goal, distance = self._goal(values, nodes)
            else:
                share, failures = share / (2 if distance < 2 else 8), failures + (distance < 0.5)
        self._lower_bound(values, nodes)
        return nodes, distance

    def _goal(self, values: np.ndarray, nodes: GaussianChain) -> tuple[GaussianChain, float]:
        build_chain(self.density, self.guide, values, 1.0)
        offset, slope, sd = self.guide.chain[:, :3, 0].T.copy()
        goal = GaussianChain(_recur(offset, slope), slope, sd)
        gaps = (goal.mean - nodes.mean) ** 2 / goal.variance() + np.log(goal.sd / nodes.sd) ** 2
        return goal, np.sqrt(gaps.mean())

    def _lower_bound(self, values: np.ndarray, nodes: GaussianChain) -> tuple[int, float]:
        """Set the nodes and fit the sites. Fewer flat sites are better than any higher bound."""
        variance, columns = nodes.variance(), self.guide.nodes
        columns[:, CENTRE] = nodes.mean
        columns[:, SPREAD] = nodes.sd if self.density.paired else np.sqrt(variance)
        if self.density.paired:
            columns[1:, PREVIOUS_SPREAD], columns[:, LEAN] = np.sqrt(variance[:-1]), nodes.slope
        flat, expected = fit_sites(self.density, self.guide, values)
        intercept, phi, sigma, first_mean, first_sd = self.density.table[INTERCEPT:THETA, 0]
        squares = (nodes.mean[1:] - intercept - phi * nodes.mean[:-1]) ** 2 + nodes.sd[1:] ** 2
        squares += (nodes.slope[1:] - phi) ** 2 * variance[:-1]
        first = ((nodes.mean[0] - first_mean) ** 2 + variance[0]) / first_sd**2
        return -flat, expected - 0.5 * (first + squares.sum() / sigma**2) + np.log(nodes.sd).sum()

    def site_derivatives(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How each site's slope changes with each θ, and with the level of the path."""
        theta, sites, centre = values[self.density.coordinates], self.guide.sites, self.guide.nodes
        level, self.guide.level[:] = self.guide.level.copy(), 0
        columns = [B, B_PREVIOUS] if self.density.paired else [B]

        def slopes(thetas: np.ndarray, shift: float = 0.0) -> np.ndarray:
            self.set_lanes(values, thetas)
            centre[:, CENTRE] += shift
            fit_sites(self.density, self.guide, values)
            centre[:, CENTRE] -= shift
            return sites[:, columns, : len(thetas) + 1].sum(axis=1)

        def changes(steps: np.ndarray) -> np.ndarray:
            batches = np.split(theta + np.diag(steps), range(WIDTH - 1, len(theta), WIDTH - 1))
            return np.hstack([part[:, 1:] - part[:, :1] for part in map(slopes, batches)])

        steps, here = np.full(len(theta), 1e-4), np.empty((0, len(theta)))
        by_level = (slopes(here, 1e-4) - slopes(here))[:, 0] / 1e-4
        # A step is too long for its parameter's unit if it does more than a level of 0.01 does.
        for _ in range(6):
            change = changes(steps)
            by_theta = change / steps
            long = np.abs(change).sum(axis=0) > (0.01 * np.abs(by_level).sum() or np.inf)
            if not long.any():
                break
            steps[long] *= 1e-3
        self.guide.level[:] = level
        return by_theta, by_level

    def _level(self, values: np.ndarray) -> np.ndarray:
        """How far the path's level follows each θ: the likelihood pulls, and the prior resists."""
        by_theta, by_level = self.site_derivatives(values)
        _, phi, sigma, _, first_sd = self.density.table[INTERCEPT:THETA, 0]
        prior = (self.density.length - 1) * ((1 - phi) / sigma) ** 2 + 1 / first_sd**2
        return np.nan_to_num(
            by_theta.sum(axis=0) / (prior + max(-by_level.sum(), 0)), posinf=0, neginf=0
        )

    def set_lanes(self, values: np.ndarray, thetas: np.ndarray | None = None) -> None:
        self.theta_lanes[:] = values[self.density.coordinates, None]
        if thetas is not None:
            self.theta_lanes[:, 1 : len(thetas) + 1] = thetas.T

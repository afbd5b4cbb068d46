"""Exact filtering and smoothing of one Gaussian Markov path, by summing over a grid.

The rectangle rule converges faster than any power of the spacing for these smooth integrands, so
a spacing just under the innovation's standard deviation is exact to about eight digits. Nothing
here uses the package under test.
"""

from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
from scipy import special


class Chain(NamedTuple):
    """x[t] = intercept + phi x[t-1] + sigma w[t], from a normal first state."""

    intercept: float
    phi: float
    sigma: float
    first_mean: float
    first_sd: float


def stationary(mu, phi, sigma):
    return Chain(mu * (1 - phi), phi, sigma, mu, sigma / np.sqrt(1 - phi**2))


def random_walk(sigma, first_mean, first_sd, drift=0.0):
    return Chain(drift, 1.0, sigma, first_mean, first_sd)


class StateSpace(NamedTuple):
    """A chain and the log-likelihood of each time, which is ``pointwise`` plus ``pair``.

    ``pointwise(x)`` maps K grid points to a (time, K) array, with zeros on missing days.
    ``pair(t, x, x_next)`` maps a column and a row to a (K, K) array, for all times but the last.
    The grid spans nine prior standard deviations, cut to ``bounds``. ``spacing`` caps the step: it
    must be under about 0.7 of the narrowest width in x of any one time's likelihood.
    """

    chain: Chain
    pointwise: Callable
    pair: Callable | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)
    spacing: float = 0.4


class Marginals(NamedTuple):
    """Each state's distribution on the grid, and log p(y[t] | y[:t])."""

    grid: np.ndarray
    probabilities: np.ndarray
    log_predictive: np.ndarray

    @property
    def log_likelihood(self):
        return self.log_predictive.sum()

    @property
    def mean(self):
        return self.probabilities @ self.grid

    @property
    def variance(self):
        return self.probabilities @ self.grid**2 - self.mean**2

    @property
    def edge_mass(self):
        """The most probability at an end of the grid: not small means the bounds are too tight."""
        return self.probabilities[:, [0, -1]].max()


def grid_filter(model):
    """The distribution of x[t] given y[:t + 1]."""
    grid, first, transition, likelihood, offset = _discretise(model)
    if model.pair is None:
        filtered, totals = _forward(first, transition, likelihood)
    else:
        filtered, totals, _ = _forward_pairs(model, grid, first, transition, likelihood)
    return Marginals(grid, filtered, np.log(totals) + offset)


def grid_smoother(model):
    """The distribution of x[t] given all the data."""
    grid, first, transition, likelihood, offset = _discretise(model)
    if model.pair is None:
        smoothed, totals = _forward(first, transition, likelihood)
        _backward(smoothed, transition, likelihood, totals)
    else:
        smoothed, totals, predicted = _forward_pairs(model, grid, first, transition, likelihood)
        future = likelihood[-1] / totals[-1]
        for t in reversed(range(len(totals) - 1)):
            future = likelihood[t] * (_edge(model, t, grid, transition) @ future) / totals[t]
            smoothed[t] = predicted[t] * future
    return Marginals(grid, smoothed, np.log(totals) + offset)


def _discretise(model):
    chain = model.chain
    grid = _grid(model)
    step = grid[1] - grid[0]
    first = step * np.exp(log_normal(grid, chain.first_mean, chain.first_sd))
    centre = chain.intercept + chain.phi * grid[:, None]
    transition = step * _exp(log_normal(grid, centre, chain.sigma))
    log_likelihood = model.pointwise(grid)
    offset = log_likelihood.max(axis=1)
    return grid, first, transition, _exp(log_likelihood - offset[:, None]), offset


def _grid(model, most=1500):
    chain = model.chain
    low, high = model.bounds
    if abs(chain.phi) < 1:
        level = chain.intercept / (1 - chain.phi)
        reach = 9 * max(chain.first_sd, chain.sigma / np.sqrt(1 - chain.phi**2))
        reached = min(level, chain.first_mean) - reach, max(level, chain.first_mean) + reach
        if reached[0] < high and low < reached[1]:
            low, high = max(low, reached[0]), min(high, reached[1])
    count = (high - low) / min(0.8 * min(chain.sigma, chain.first_sd), model.spacing)
    if not count < most:
        raise GridTooFine(f"{chain} needs {count:.0f} grid points: give tighter bounds")
    return np.linspace(low, high, int(count) + 2)


class GridTooFine(ValueError):
    """The path ranges over too many innovations for a grid."""


def _exp(values):
    # Subnormal numbers would slow the products a hundredfold.
    return np.exp(np.maximum(values, -230.0))


@numba.njit(error_model="numpy")
def _forward(first, transition, likelihood):
    filtered, totals = np.empty_like(likelihood), np.empty(len(likelihood))
    predicted = first
    for t in range(len(likelihood)):
        joint = predicted * likelihood[t]
        totals[t] = joint.sum()
        for k in range(len(joint)):
            filtered[t, k] = joint[k] / totals[t] if joint[k] > 1e-200 else 0.0
        predicted = filtered[t] @ transition
    return filtered, totals


@numba.njit(error_model="numpy")
def _backward(filtered, transition, likelihood, totals):
    future = np.ones(len(transition))
    for t in range(len(totals) - 1, 0, -1):
        future = transition @ (future * likelihood[t] / totals[t])
        for k in range(len(future)):
            filtered[t - 1, k] *= future[k]


def _edge(model, t, grid, transition):
    return transition * _exp(model.pair(t, grid[:, None], grid[None, :]))


def _forward_pairs(model, grid, first, transition, likelihood):
    filtered, predicted = np.empty_like(likelihood), np.empty_like(likelihood)
    totals = np.empty(len(likelihood))
    predicted[0] = first
    for t in range(len(totals)):
        joint = predicted[t] * likelihood[t]
        if t + 1 < len(totals):
            both = joint[:, None] * _edge(model, t, grid, transition)
            joint = both.sum(axis=1)
            predicted[t + 1] = both.sum(axis=0) / joint.sum()
        totals[t] = joint.sum()
        filtered[t] = joint / totals[t]
    return filtered, totals, predicted


def log_normal(y, mean, sd):
    return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd) - 0.5 * np.log(2 * np.pi)


def log_student(y, nu, mean, scale):
    """Student's t density, which is the normal one where ``nu`` is None."""
    if nu is None:
        return log_normal(y, mean, scale)
    constant = special.gammaln((nu + 1) / 2) - special.gammaln(nu / 2) - np.log(nu * np.pi) / 2
    return constant - np.log(scale) - (nu + 1) / 2 * np.log1p(((y - mean) / scale) ** 2 / nu)


def skip_missing(y, log_density):
    """``pointwise`` from ``log_density(y, x)``, for y of (time,) or (time, asset) with NaN gaps."""
    columns = np.asarray(y, dtype=float).reshape(len(y), 1, -1)
    seen, filled = ~np.isnan(columns), np.nan_to_num(columns)
    return lambda x: np.where(seen, log_density(filled, x[:, None]), 0.0).sum(axis=-1)


def volatility(y, mu, phi, sigma, *, beta=1.0, mean=0.0, nu=None, rho=None, **grid_options):
    """The SV model, with scale beta exp(x / 2), optional t errors and optional leverage."""
    y = np.asarray(y, dtype=float) - mean
    chain = stationary(mu, phi, sigma)

    def log_density(y, x):
        return log_student(y, nu, 0.0, beta * np.exp(x / 2))

    if rho is None:
        return StateSpace(chain, skip_missing(y, log_density), **grid_options)

    def pair(t, x, x_next):
        if np.isnan(y[t]):
            return np.zeros((x.size, x_next.size))
        shock = (x_next - chain.intercept - phi * x) / sigma
        scale = beta * np.exp(x / 2)
        return log_student(y[t], nu, rho * scale * shock, scale * np.sqrt(1 - rho**2))

    last_day = np.append(np.full(len(y) - 1, np.nan), y[-1])
    options = {"spacing": min(0.3, 0.7 * sigma * np.sqrt(1 - rho**2))} | grid_options
    return StateSpace(chain, skip_missing(last_day, log_density), pair, **options)


def simulate_path(rng, mu, phi, sigma, length):
    """Stationary AR(1) paths, with time last and the parameters' shape in front."""
    mu, phi, sigma = np.broadcast_arrays(mu, phi, sigma)
    path = sigma[..., None] * rng.standard_normal((*mu.shape, length))
    path[..., 0] /= np.sqrt(1 - phi**2)
    for t in range(1, length):
        path[..., t] += phi * path[..., t - 1]
    return mu[..., None] + path

"""Exact posteriors without MCMC: the grid integrates the path, importance sampling the rest.

The parameters' points are scrambled Sobol' points under a fitted Student-t proposal. Independent
scramblings give the standard errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from tests.exact.grid import GridTooFine, grid_filter, grid_smoother
from tests.exact.monte_carlo import Marginal

SCRAMBLINGS = 16
TAIL = 5


class Prior(NamedTuple):
    """A density, up to a constant, for the parameters whose (low, high) are in ``supports``."""

    supports: dict[str, tuple[float, float]]
    log_density: Callable


def independent(**distributions):
    """Priors from frozen SciPy distributions, one for each name."""
    return [
        Prior({name: each.support()}, lambda value, each=each: each.logpdf(value))
        for name, each in distributions.items()
    ]


def phi_sigma(mean, sd, corr):
    """The bivariate normal prior, cut to the stationary and positive region."""
    normal = stats.multivariate_normal(mean, np.outer(sd, sd) * [[1, corr], [corr, 1]])
    supports = {"phi": (-1, 1), "sigma": (0, np.inf)}
    return [Prior(supports, lambda phi, sigma: normal.logpdf(np.stack([phi, sigma], axis=-1)))]


class Estimate(NamedTuple):
    value: np.ndarray
    error: np.ndarray


class Posterior(NamedTuple):
    """``expectations`` holds the posterior mean of what ``summarise`` returned, if it was given."""

    marginals: dict[str, Marginal]
    expectations: Estimate | None


def path_moments(smoothed, **parameters):
    """A ``summarise`` that gives the mean of x and of its square at each time."""
    return np.stack([smoothed.mean, smoothed.probabilities @ smoothed.grid**2])


def exact_posterior(state_space, priors, *, start, summarise=None, points=1024, seed=0):
    """The posterior of the parameters of ``state_space(**parameters)``, which is a StateSpace.

    ``priors`` is a list of Prior, and ``start`` a rough guess at each parameter by name.
    ``summarise(smoothed, **parameters)`` may give an array to average over the posterior.
    """
    target = _Target(state_space, priors)
    rng = np.random.default_rng(seed)
    centre, covariance = target.laplace(start)
    for _ in range(2):
        free, log_proposal = _propose(rng, centre, covariance, max(128, points // 8))
        weights = special.softmax(target.log_density(free) - log_proposal)
        # A pilot with few effective points is trusted little.
        trust = 1 / (1 + 3 * len(centre) * np.sum(weights**2))
        centre = (1 - trust) * centre + trust * weights @ free
        scatter = (weights * (free - centre).T) @ (free - centre)
        covariance = (1 - trust) * covariance + trust * scatter

    batches = [_propose(rng, centre, covariance, points // SCRAMBLINGS) for _ in range(SCRAMBLINGS)]
    free, log_proposal = (np.concatenate(part) for part in zip(*batches, strict=True))
    values, log_prior = target.constrain(free)
    runs = [target.run(dict(zip(values, row, strict=True)), summarise) for row in _rows(values)]
    log_likelihood, edge_mass, summaries = zip(*runs, strict=True)
    weights = special.softmax(log_prior + log_likelihood - log_proposal)
    assert weights @ np.array(edge_mass) < 1e-5, "the grid's bounds are too tight"
    assert 1 / np.sum(weights**2) > points / 20, "the importance sampler failed"
    skipped = np.array([np.isneginf(each) for each in log_likelihood])
    assert skipped.mean() < 0.05, "too many points were beyond the grid"

    marginals = {name: _marginal(draws, weights) for name, draws in values.items()}
    if summarise is None:
        return Posterior(marginals, None)
    nothing = np.zeros_like(summaries[np.argmax(weights)])
    summaries = np.array([nothing if each is None else each for each in summaries])
    return Posterior(marginals, _estimate(summaries, weights))


class _Target:
    """The posterior with the path integrated out, on an unbounded scale."""

    def __init__(self, state_space, priors):
        self.state_space, self.priors = state_space, priors
        self.supports = {name: ends for each in priors for name, ends in each.supports.items()}

    def constrain(self, free):
        values, log_prior = {}, np.zeros(len(free))
        for (name, (low, high)), column in zip(self.supports.items(), free.T, strict=True):
            if np.isfinite(high):
                values[name] = low + (high - low) * special.expit(column.clip(-30, 30))
                log_prior += special.log_expit(column) + special.log_expit(-column)
            elif np.isfinite(low):
                values[name] = low + np.exp(column.clip(-30, 30))
                log_prior += column
            else:
                values[name] = column
        for prior in self.priors:
            log_prior += prior.log_density(*(values[name] for name in prior.supports))
        return values, log_prior

    def run(self, parameters, summarise=None):
        """The log-likelihood, edge mass and summary. Far tails that no grid holds weigh nothing."""
        method = grid_smoother if summarise else grid_filter
        try:
            with np.errstate(all="ignore"):
                result = method(self.state_space(**parameters))
                summary = summarise(result, **parameters) if summarise else None
        except GridTooFine:
            return -np.inf, 0.0, None
        if not np.isfinite(result.log_likelihood + result.edge_mass):
            return -np.inf, 0.0, None
        return result.log_likelihood, result.edge_mass, summary

    def log_density(self, free):
        values, log_prior = self.constrain(free)
        runs = [self.run(dict(zip(values, row, strict=True))) for row in _rows(values)]
        return log_prior + [run[0] for run in runs]

    def laplace(self, start):
        def loss(free):
            return -max(self.log_density(free[None])[0], -1e12)

        guess = [_unconstrain(start[name], *ends) for name, ends in self.supports.items()]
        mode = optimize.minimize(loss, guess, options={"gtol": 0.05, "eps": 1e-4}).x
        hessian = optimize.approx_fprime(
            mode, lambda at: optimize.approx_fprime(at, loss, 0.01), 0.01
        )
        hessian = np.atleast_2d(hessian)
        return mode, np.linalg.inv((hessian + hessian.T) / 2)


def _rows(values):
    return zip(*values.values(), strict=True)


def _unconstrain(value, low, high):
    if np.isfinite(high):
        return special.logit((value - low) / (high - low))
    return np.log(value - low) if np.isfinite(low) else value


def _propose(rng, centre, covariance, count):
    uniform = stats.qmc.Sobol(len(centre), seed=rng).random(count).clip(1e-9, 1 - 1e-9)
    shocks = stats.t.ppf(uniform, TAIL)
    free = centre + shocks @ np.linalg.cholesky(covariance).T
    return free, stats.t.logpdf(shocks, TAIL).sum(axis=1)


def _estimate(values, weights):
    mean = np.tensordot(weights, values, axes=1)
    residuals = np.einsum("i,i...->i...", weights, values - mean)
    by_scrambling = residuals.reshape(SCRAMBLINGS, -1, *mean.shape).sum(axis=1)
    return Estimate(mean, np.sqrt(SCRAMBLINGS) * by_scrambling.std(axis=0, ddof=1))


def _marginal(draws, weights):
    mean, error = _estimate(draws, weights)
    order = np.argsort(draws)
    levels = np.array([0.05, 0.5, 0.95])
    quantiles = np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, draws[order])
    share_errors = _estimate(draws[:, None] < quantiles, weights).error
    size = np.min(levels * (1 - levels) / share_errors**2)
    return Marginal(mean, np.sqrt(weights @ (draws - mean) ** 2), *quantiles, error, size)

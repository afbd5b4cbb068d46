"""Polynomials in θ that stand in for sites which would be fitted again at every θ.

A fit evaluates the likelihood at every node, and is most of an iteration's work. But over the
posterior's narrow range the sites are nearly linear in θ, or at worst quadratic.
"""

from itertools import combinations_with_replacement

import numpy as np

from pymc_pgas.mcmc.volatility.guide.chain import CENTRE, Guide, Surface, build_chain, fit_sites
from pymc_pgas.mcmc.volatility.guide.fitting import FittedGuide
from pymc_pgas.numerics.lanes import allocate
from pymc_pgas.numerics.vector import WIDTH

#: A limit on the memory that a polynomial takes.
MOST_TERMS = 36
#: The draws of θ that are kept back to try a polynomial on.
TRIALS = 2 * WIDTH


def quickest_guide(
    fitted: FittedGuide, values: np.ndarray, thetas: np.ndarray, tolerance: float
) -> Guide:
    """The guide with the least work for each effective draw, at these draws of θ.

    A polynomial's error is the Kullback-Leibler divergence of its chain from the fitted one. An
    error of `tolerance` is taken to halve the effective draws.
    """
    if not fitted.works or fitted.inputs is None or len(thetas) < 2 * TRIALS:
        return fitted.guide
    kept_back = np.linspace(0, len(thetas) - 1, TRIALS).astype(int)
    trials, thetas = thetas[kept_back], np.delete(thetas, kept_back, axis=0)
    goal = _transitions(fitted, fitted.guide, values, trials)
    # Work is counted in moves with constant sites; the two rates are surrogate, from timings.
    best, least = fitted.guide, 1 + 0.5 * len(fitted.guide.rule)
    for degree in range(3):
        terms = len(_monomials(fitted.inputs, degree))
        work = 1 + 0.012 * terms * fitted.guide.sites.shape[1]
        if work >= least or terms > min(MOST_TERMS, len(thetas) / 2):
            break
        guide = polynomial_guide(fitted, values, thetas, degree)
        errors = fitted.density.length * _divergence(
            goal, _transitions(fitted, guide, values, trials)
        )
        # One trial in a far tail can lose no more than its own share of the draws.
        if (cost := work / np.mean(1 / (1 + errors / tolerance))) < least:
            best, least = guide, cost
    return best


def polynomial_guide(
    fitted: FittedGuide, values: np.ndarray, thetas: np.ndarray, degree: int
) -> Guide:
    """Regress the sites on θ, at some of these draws."""
    assert fitted.inputs is not None
    guide, monomials = fitted.guide, _monomials(fitted.inputs, degree)
    spread = thetas.std(axis=0)
    batches = 1 + 3 * len(monomials) // WIDTH
    thetas = thetas[np.linspace(0, len(thetas) - 1, batches * WIDTH).astype(int)]

    # The last factor is the constant, which the monomials know as -1.
    factors = np.column_stack([thetas - guide.reference, np.ones(len(thetas))])
    design = factors[:, monomials].prod(axis=-1)
    sizes = np.linalg.norm(design, axis=0) + 1e-300
    weights = np.linalg.pinv(design / sizes, rcond=1e-6).T / sizes
    coefficients = np.zeros((*guide.sites.shape[:2], len(monomials)))
    for batch, part in zip(np.split(thetas, batches), np.split(weights, batches), strict=True):
        fitted.theta_lanes[:] = batch.T
        fit_sites(fitted.density, guide, values)
        coefficients += (guide.sites.reshape(-1, WIDTH) @ part).reshape(coefficients.shape)
    surface = Surface(monomials, 4 * spread, allocate(len(monomials)))
    return guide._replace(refits=False, sites=coefficients, surface=surface)


def _monomials(inputs: np.ndarray, degree: int) -> np.ndarray:
    products = combinations_with_replacement([-1, *inputs], degree)
    return np.array([(*factors, -1, -1)[:2] for factors in products], np.int32)


def _transitions(
    fitted: FittedGuide, guide: Guide, values: np.ndarray, thetas: np.ndarray
) -> np.ndarray:
    """The chain's mean and deviation for x_t, with x_{t-1} a deviation below and above its centre.

    The shape is (2, side, time, θ). A long series gives only a few thousand of its times.
    """
    times = np.arange(1, fitted.density.length, 1 + fitted.density.length // 4096)
    sides = np.outer([-1, 1], np.sqrt(fitted.variance()[times - 1]))
    parts = []
    for batch in np.split(thetas, len(thetas) // WIDTH):
        fitted.theta_lanes[:] = batch.T
        build_chain(fitted.density, guide, values, 1.0)
        offset, slope, sd = guide.chain[times, :3].transpose(1, 0, 2)
        before = (guide.nodes[times - 1, CENTRE] + sides)[..., None]
        before = before + (batch - guide.reference) @ guide.level
        parts.append(np.broadcast_arrays(offset + slope * before, sd))
    return np.concatenate(parts, axis=-1)


def _divergence(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each θ, the mean divergence of two nearly equal sets of normal distributions."""
    (mean, sd), (other_mean, other_sd) = first, second
    with np.errstate(all="ignore"):
        terms = 0.5 * ((mean - other_mean) / sd) ** 2 + np.log(sd / other_sd) ** 2
        return terms.sum(axis=(0, 1)) / terms[..., 0].size

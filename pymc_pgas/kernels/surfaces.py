"""Polynomials in θ that stand in for sites which would be fitted again at every θ.

A fit evaluates the likelihood at every node, and is most of an iteration's work. But over the
posterior's narrow range the sites are nearly linear in θ, or at worst quadratic.
"""

from itertools import combinations_with_replacement

import numpy as np

from pymc_pgas.kernels.fitting import FittedGuide
from pymc_pgas.kernels.guide import Guide, Surface, fit_sites
from pymc_pgas.kernels.lanes import allocate
from pymc_pgas.kernels.vector import WIDTH

#: With more terms than this, a polynomial saves little.
MOST_TERMS = 21
#: A polynomial is poor far out in the tails, so one iteration in this many does without it.
REFIT = 23
#: The draws of θ that are kept back to try a polynomial on.
TRIALS = 2 * (WIDTH - 1)


def quickest_guide(
    fitted: FittedGuide, values: np.ndarray, thetas: np.ndarray, tolerance: float
) -> Guide:
    """A polynomial guide that is near enough to `fitted` at these draws of θ, or else that one.

    Near enough is a standard deviation below `tolerance` in the log density of a whitened move.
    """
    if not fitted.works or fitted.inputs is None or len(thetas) < TRIALS + 2 * WIDTH:
        return fitted.guide
    kept_back = np.linspace(0, len(thetas) - 1, TRIALS).astype(int)
    trials, thetas = np.split(thetas[kept_back], 2), np.delete(thetas, kept_back, axis=0)

    def log_densities(guide: Guide) -> np.ndarray:
        return np.concatenate([fitted.log_densities(values, part, guide) for part in trials])

    goal, best, least = log_densities(fitted.guide), fitted.guide, tolerance
    for degree in range(3):
        terms = len(_monomials(fitted.inputs, degree))
        # A few more terms cost little, so a higher degree is tried unless the error is tiny.
        if terms > min(MOST_TERMS, len(thetas) / 2) or least < tolerance / 8:
            break
        guide = polynomial_guide(fitted, values, thetas, degree)
        with np.errstate(invalid="ignore"):
            if (error := np.std(log_densities(guide) - goal)) < least:
                best, least = guide, error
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

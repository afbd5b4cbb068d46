"""Decides whether a guide must be relinearised: fitted again, at each θ, round its own means.

Sites describe the likelihood only near their nodes. A parameter may carry a stretch of the path far
from them, as a regression's coefficient does where it fits a few days closely. The guide is then
wrong in that parameter's tail, z pins θ down, and a chain that gets there is slow to leave. One
more step of Newton's method (Durbin and Koopman 1997) cures that, for twice the work.
"""

import numpy as np

from pymc_pgas.mcmc.volatility.guide.chain import Guide
from pymc_pgas.mcmc.volatility.guide.fitting import FittedGuide
from pymc_pgas.numerics.vector import WIDTH

#: Where the guides are compared, in standard deviations. A skewed tail may reach the furthest.
DISTANCES = (-6, -4, -2.5, 2.5, 4, 6)
#: A chain seldom goes where the log density is this far below the centre's: a normal's at 4.
DEEPEST = 8.0
#: The fall in the guide's Kullback-Leibler divergence from the posterior that repays the work.
LEAST_GAIN = 2.0


def relinearised_guide(
    fitted: FittedGuide,
    values: np.ndarray,
    directions: np.ndarray,
    rng: np.random.Generator,
    in_use: bool,
) -> Guide | None:
    """A guide whose nodes follow θ, if it is much the better somewhere that a chain may go.

    The nodes were fitted at `values`. Each of the `directions` is a standard deviation long. The
    gain is noisy, so it must show twice; but half suffices for a guide that is already `in_use`.
    """
    if not (fitted.works and fitted.guide.refits and len(directions)):
        return None
    following, least = fitted.guide._replace(passes=1), LEAST_GAIN / (2 if in_use else 1)
    gains = (_gains(fitted, following, values, directions, rng) for _ in range(2 - in_use))
    return following if all((each > least).any() for each in gains) else None


def _gains(
    fitted: FittedGuide,
    following: Guide,
    values: np.ndarray,
    directions: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    work, theta = values.copy(), values[fitted.density.coordinates]
    # The mean over z of the whitened density is θ's own, less the divergence.
    logs = np.zeros((2, len(directions), WIDTH - 1))
    noise = rng.standard_normal((2, fitted.density.length))
    with np.errstate(invalid="ignore"):
        for z in *noise, *-noise:
            fitted.draw(work, z)
            for k, direction in enumerate(directions):
                thetas = theta + np.outer([0, *DISTANCES], direction)
                logs[:, k] += [fitted.log_densities(work, thetas, g) for g in (None, following)]
        fixed, followed = (logs - logs[..., :1]) / (2 * len(noise))
        return (followed - fixed)[followed > -DEEPEST]

"""The measure: the least bulk ESS among the parameters, over the seconds of tuning and sampling."""

import arviz as az
import numpy as np
import xarray as xr

from tests.exact.monte_carlo import inefficiency

# Past this many values, the search for the worst state takes longer than the fit.
LARGEST_PATH = 120_000_000


def ess(draws, method="bulk"):
    """ArviZ's ESS of (chain, draw) values, for every sampler alike. A stuck chain has one draw."""
    if np.ptp(draws) == 0:
        return 1.0
    dataset = xr.Dataset({"value": (("chain", "draw"), draws)})
    return float(az.ess(dataset, method=method)["value"])


def worst_state_ess(path, candidates=20):
    """The least bulk ESS among the states that a quicker estimate ranks worst."""
    if path.size > LARGEST_PATH:
        return None
    blocks = np.array_split(path[0], max(1, path.shape[-1] // 200), axis=-1)
    factors = np.concatenate([inefficiency(block) for block in blocks])
    return min(ess(path[..., state]) for state in np.argsort(factors)[-candidates:])


def measure(run):
    """What is recorded of one run."""
    sizes = {name: ess(draws) for name, draws in run.parameters.items()}
    slowest = min(sizes, key=sizes.get)
    worst_state = worst_state_ess(run.path)
    return {
        "seconds": run.seconds,
        "slowest": slowest,
        "ess": sizes,
        "speed": sizes[slowest] / run.seconds,
        "path_speed": worst_state and worst_state / run.seconds,
        "divergences": run.divergences,
        "means": {
            name: [draws.mean(), draws.std() / np.sqrt(ess(draws, "mean"))]
            for name, draws in run.parameters.items()
        },
    }


def pooled_means(rows):
    """Each parameter's mean over several runs, with its standard error."""
    pooled = {}
    for name in rows[0]["means"]:
        means, errors = np.array([row["means"][name] for row in rows]).T
        pooled[name] = means.mean(), np.sqrt(np.sum(errors**2)) / len(rows)
    return pooled


def disagreement(means, standard):
    """The parameter whose mean is most standard errors from the standard's, and by how many."""
    scores = {
        name: abs(means[name][0] - mean) / np.hypot(means[name][1], error)
        for name, (mean, error) in standard.items()
        if name in means and not name.startswith("factor_")  # the factors' order is arbitrary
    }
    worst = max(scores, key=scores.get)
    return worst, scores[worst]

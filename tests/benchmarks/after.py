"""What follows a fit: the filter, the guided likelihood, the marginal likelihood and a backtest."""

import time

import numpy as np
import pymc as pm

import pymc_pgas as pgas
from pymc_pgas.analysis.fits.parameters import Points
from pymc_pgas.inference.evidence.likelihoods import Separate
from pymc_pgas.inference.plan import plan_for
from tests.benchmarks.samplers import QUIET
from tests.exact import grid

PARAMETERS = {"mu": 0.1, "phi": 0.98, "sigma": 0.2}


def after(options):
    returns = pgas.datasets.sp500()
    model = pgas.sv_model(returns)
    exact = grid.grid_filter(grid.volatility(returns.to_numpy(), **PARAMETERS)).log_likelihood

    def total(seed):
        return pgas.particle_filter(model, PARAMETERS, random_seed=seed)["log_likelihood"].sum()

    seconds, totals = timed(total, 8)
    yield "particle_filter", {"seconds": seconds, "error": np.sqrt(np.mean((totals - exact) ** 2))}

    plan, given = plan_for(model), {name: np.array(x) for name, x in PARAMETERS.items()}
    values = Points(model, plan, given).flat(given)
    likelihood = Separate(plan, [values], np.random.default_rng(0))
    seconds, totals = timed(lambda seed: likelihood(values, effort=64), 40)
    yield "the guided total", {"seconds": seconds, "error": totals.std(ddof=1)}

    idata = pm.sample(model=model, chains=1, random_seed=1, **QUIET)
    seconds, errors = timed(
        lambda seed: pgas.marginal_likelihood(idata, model, random_seed=seed)["standard_error"], 2
    )
    yield "marginal_likelihood", {"seconds": seconds, "error": errors.mean()}

    start = time.perf_counter()
    pgas.backtest(returns, train=len(returns) - 500, cores=1, random_seed=1, progressbar=False)
    yield "backtest", {"seconds": time.perf_counter() - start}


def timed(function, count):
    """The seconds of one call, after one to warm up, and the result for each seed."""
    function(count)
    start = time.perf_counter()
    results = np.array([function(seed) for seed in range(count)], float)
    return (time.perf_counter() - start) / count, results

"""What follows a fit: the filter, the marginal likelihood, a backtest and updates."""

import time

import numpy as np
import pymc as pm

import pymc_pgas as pgas
from benchmarks.cases import stocks
from benchmarks.samplers import QUIET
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

    idata = pm.sample(model=model, chains=1, random_seed=1, **QUIET)
    seconds, errors = timed(
        lambda seed: pgas.marginal_likelihood(idata, model, random_seed=seed)["standard_error"], 2
    )
    yield "marginal_likelihood", {"seconds": seconds, "error": errors.mean()}

    start = time.perf_counter()
    pgas.backtest(returns, train=len(returns) - 500, cores=1, random_seed=1, progressbar=False)
    yield "backtest", {"seconds": time.perf_counter() - start}


def updates(options, **sizes):
    """Each time includes reading the new model. `sizes` may shorten the fits."""
    returns = pgas.datasets.sp500()
    for name, data, build in [
        ("S&P 500", returns, pgas.sv_model),
        ("S&P 500, leverage", returns, lambda rows: pgas.sv_model(rows, leverage=True)),
        ("20 stocks, 2 factors", stocks(), lambda rows: pgas.fsv_model(rows, factors=2)),
    ]:
        run = {"chains": 4, "random_seed": 1, **QUIET, "cores": 1, **sizes}
        pm.sample(model=build(data[:100]), **run | {"draws": 100, "tune": 10, "chains": 1})
        yesterday, today, start = build(data[:-1]), build(data), time.perf_counter()
        idata = pm.sample(model=yesterday, **run)
        middle = time.perf_counter()
        effective = pgas.update(idata, today, random_seed=1).posterior.attrs["effective_draws"]
        seconds = time.perf_counter() - middle
        yield name, {"update": seconds, "refit": middle - start, "effective": effective}


def timed(function, count):
    """The seconds of one call, after one to warm up, and the result for each seed."""
    function(count)
    start = time.perf_counter()
    results = np.array([function(seed) for seed in range(count)], float)
    return (time.perf_counter() - start) / count, results

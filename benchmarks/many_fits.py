"""Time `fit_many` on simulated series, against bare `pm.sample` on a few of the same series.

Run it on a machine that is doing nothing else. A bare fit builds the model and samples it with the
same settings, in this process, and keeps nothing. The overhead is what `fit_many` adds to that for
each series, in seconds of one core: summaries, transfers, idle workers and contention for memory.
"""

import argparse
import logging
import os
import resource
import sys
import time

# One core means one thread, and the libraries read these when they are imported.
for variable in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
import pymc as pm  # noqa: E402

import pymc_pgas as pgas  # noqa: E402
from tests.exact.grid import simulate_path  # noqa: E402


def parse(arguments):
    parser = argparse.ArgumentParser("python -m benchmarks.many_fits", description=__doc__)
    parser.add_argument("--series", type=int, default=500)
    parser.add_argument("--days", type=int, default=2500)
    parser.add_argument("--bare", type=int, default=10, help="how many bare fits to time")
    parser.add_argument("--cores", type=int, default=os.cpu_count())
    parser.add_argument("--chains", type=int, default=1)
    parser.add_argument("--tune", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=1000)
    return parser.parse_args(arguments)


def simulate(series, days):
    rng = np.random.default_rng(1)
    mu, phi, sigma = rng.uniform([-1, 0.93, 0.1], [2, 0.99, 0.3], (series, 3)).T
    returns = np.exp(simulate_path(rng, mu, phi, sigma, days) / 2) * rng.normal(size=(series, days))
    return pd.DataFrame(returns.T, pd.bdate_range("2010-01-01", periods=days))


def bare_seconds(returns, settings):
    """The time of a whole bare fit, and the part of it that was tuning and sampling."""
    start = time.perf_counter()
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    idata = pm.sample(model=pgas.sv_model(returns), cores=1, **quiet, **settings)
    return time.perf_counter() - start, idata.posterior.attrs["sampling_time"]


def peak_megabytes(who):
    return resource.getrusage(who).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main(arguments=None):
    options = parse(arguments)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    panel = simulate(options.series, options.days)
    settings = {name: getattr(options, name) for name in ("chains", "tune", "draws")}
    settings["random_seed"] = 1
    bare_seconds(panel[0], settings)  # compiles
    columns = panel.columns[::-1][: options.bare]
    bare, sampling = np.mean([bare_seconds(panel[name], settings) for name in columns], axis=0)

    start = time.perf_counter()
    fits = pgas.fit_many(panel, cores=options.cores, progressbar=False, **settings)
    total = time.perf_counter() - start
    each = total * min(options.cores, options.series) / options.series
    rows = {
        "Series × days": f"{options.series} × {options.days}",
        "Chains × (tuning + draws)": f"{options.chains} × ({options.tune} + {options.draws})",
        "Series that failed": int((fits["error"] != "").sum()),
        f"Total, cores={options.cores}": f"{total:.1f} s",
        "For each series, on one core": f"{each:.2f} s",
        "Bare fit": f"{bare:.2f} s, of which {sampling:.2f} s is tuning and sampling",
        "Overhead over a bare fit": f"{each - bare:.2f} s ({each / bare - 1:.0%})",
        "Result": f"{fits.nbytes / 1e6:.0f} MB",
        "Peak memory, this process": f"{peak_megabytes(resource.RUSAGE_SELF):.0f} MB",
        "Peak memory, a worker": f"{peak_megabytes(resource.RUSAGE_CHILDREN):.0f} MB",
    }
    print("| Measure | Value |\n|---|---|")
    for name, value in rows.items():
        print(f"| {name} | {value} |")


if __name__ == "__main__":
    main()

"""The parts of the benchmark. Each yields (key, row) pairs as it measures them."""

import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pymc as pm

from benchmarks import cases, samplers
from benchmarks.after import after, updates
from benchmarks.commits import ROOT, STANDARD, commits
from benchmarks.measure import ess, measure
from tests.exact import reference

# Tuning draws, kept draws and seeds: the cuts that a default run makes.
SHORTENED = {
    "paper": (500, 5_000, 2),
    "individual": (500, 5_000, 2),
    "bvarsv": (500, 3_000, 1),
    "bsvars": (1_000, 5_000, 1),
    "impulso": (200, 200, 1),
    "nuts-centred": (300, 700, 1),
    "nutpie-centred": (300, 700, 1),
    "nuts-noncentred": (300, 700, 3),
    "nutpie-noncentred": (300, 700, 3),
}
# Where the time that a draw takes, or a peer's slow mixing, calls for another length.
BY_CASE = {
    ("normal", "guided"): (5_000, 50_000, 3),
    ("normal", "stochvol"): (5_000, 50_000, 3),
    ("correlated-20", "guided"): (1_000, 1_000, 1),
    **{(name, "guided"): (500, 2_000, 1) for name in cases.VARS},
    ("minnesota", "guided"): (1_000, 2_000, 3),
    ("primiceri", "guided"): (500, 1_500, 1),
    ("components", "guided"): (1_000, 4_000, 3),
    ("components", "nutpie-noncentred"): (300, 700, 1),
    ("pooled", "guided"): (300, 1_000, 1),
    ("stocks", "guided"): (1_000, 3_000, 1),
    ("stocks", "factorstochvol"): (1_000, 6_000, 1),
    ("currencies", "guided"): (1_000, 2_000, 1),
    ("currencies", "factorstochvol"): (1_000, 15_000, 1),
}
# A stored path of 100,000 states takes 0.8 MB a draw, so every length gets a shorter run.
BY_LENGTH = 500, 2_000, 3


def speed(options):
    names = options.cases or cases.CASES
    # The ready models are compared with each other, and so make one group.
    ready = [name for name in names if name in cases.READY]
    for group in ready, *([name] for name in names if name not in ready):
        yield from _in_turn([r for name in group for r in _runs(name, cases.CASES[name], options)])


def lengths(options):
    for length in options.lengths or cases.LENGTHS:
        yield from _in_turn(_runs(str(length), cases.of_length(length), options, BY_LENGTH))


def _runs(name, case, options, fixed_plan=None):
    default = cases.SAMPLERS if options.full and not fixed_plan else case.samplers
    rows = []
    for sampler in options.samplers or default:
        if not cases.can_fit(case, sampler):
            continue
        if not samplers.is_installed(sampler):
            print(f"{sampler} is not installed, and is left out")
            continue
        plan = BY_CASE.get((name, sampler), SHORTENED.get(sampler, STANDARD))
        plan = fixed_plan or (max(plan, STANDARD) if options.full else plan)
        tune, draws, seeds = _override(plan, options)
        run = samplers.prepare(sampler, case, tune)
        row = {"case": name, "sampler": sampler, "tune": tune, "draws": draws}
        rows += [(run, row | {"seed": seed}) for seed in seeds]
    return rows


def _in_turn(rows):
    """Seed by seed, so that a drift in the machine's pace meets them alike."""
    for run, row in sorted(rows, key=lambda each: each[1]["seed"]):
        result = run(row["tune"], row["draws"], row["seed"])
        yield f"{row['case']} {row['sampler']} {row['seed']}", row | measure(result)


def _override(plan, options):
    tune, draws, seeds = plan
    return options.tune or tune, options.draws or draws, options.seeds or range(1, seeds + 1)


def cores(options):
    """Two chains on two cores against one chain, all with the path stored.

    Two calls of `pm.sample` in separate processes show what the machine allows, without the pipe
    through which PyMC passes each draw of a parallel chain.
    """
    for case, plan in (cases.CASES["normal"], STANDARD), (cases.of_length(10_000), BY_LENGTH):
        tune, draws, seeds = _override(plan, options)
        run = samplers.prepare("guided", case, tune)
        ways = {
            "one chain": run,
            "two chains, cores=2": partial(run, chains=2),
            "two processes": partial(_side_by_side, run),
        }
        for seed, (way, sample) in product(seeds, ways.items()):
            result = sample(tune, draws, seed)
            least = min(ess(each) for each in result.parameters.values())
            row = {"case": case.title, "way": way, "speed": least / result.seconds}
            yield f"{case.title} {way} {seed}", row | {"seconds": result.seconds}


def _side_by_side(run, tune, draws, seed):
    context = multiprocessing.get_context("fork")
    results = context.SimpleQueue()

    def work(own_seed):
        results.put(run(tune, draws, own_seed)._replace(path=None))

    workers = [context.Process(target=work, args=(2 * seed + k,)) for k in (0, 1)]
    for worker in workers:
        worker.start()
    first, second = results.get(), results.get()
    for worker in workers:
        worker.join()
    both = {k: np.vstack([draws, second.parameters[k]]) for k, draws in first.parameters.items()}
    return samplers.Run(both, None, max(first.seconds, second.seconds))


def startup(options):
    """From a new process to the first draw: with empty caches, then with what that run left."""
    returns = cases.sp500()
    for sampler in "guided", "nuts":
        with tempfile.TemporaryDirectory() as caches:
            flags = f"base_compiledir={caches}/pytensor"
            environment = {
                "NUMBA_CACHE_DIR": caches,
                "XDG_CACHE_HOME": caches,
                "PYTENSOR_FLAGS": flags,
            }
            seconds = []
            for _ in range(3):
                start = time.time()
                seconds.append(
                    _fresh("first_draw", returns, sampler, **environment)["clock"] - start
                )
        yield sampler, {"cold": seconds[0], "warm": min(seconds[1:])}


def fit(options):
    """Where a default four-chain fit's time goes, after a first short one has filled the caches."""
    returns = cases.sp500()
    _fresh("default_fit", returns, 10)
    yield "seconds", _fresh("default_fit", returns, options.draws or 1_000)


def million(options):
    length = options.lengths[0] if options.lengths else 1_000_000
    returns = reference.simulate_returns(0.0, 0.98, 0.2, length, seed=1)
    yield "fit", _fresh("long_series", returns, options.draws or 200)


def planning(options):
    """`pgas.steps` for one path and for a hundred: as a process's first model, and later on."""
    for paths in 1, 100:
        runs = [_fresh("planning", cases.stocks(paths), 5) for _ in range(3)]
        yield str(paths), {name: min(run[name] for run in runs) for name in runs[0]}


def scale(options):
    """A tuned draw of a factor model, and one with ten times the assets or the days."""
    tune, draws = options.tune or 300, options.draws or 200
    for assets, days in (10, 250), (100, 250), (10, 2_500):
        clocks = []
        pm.sample(
            draws,
            tune=tune,
            chains=1,
            cores=1,
            model=cases.factors(2, cases.stocks(assets, days)),
            var_names=["mu"],
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
            callback=lambda trace, draw, clocks=clocks: clocks.append(time.perf_counter()),
        )
        milliseconds = 1e3 * (clocks[-1] - clocks[-draws - 1]) / draws
        yield f"{assets} {days}", {"assets": assets, "days": days, "milliseconds": milliseconds}


def _fresh(task, returns, argument, **environment):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "returns.npy"
        np.save(file, returns)
        command = [sys.executable, "-m", "benchmarks.fresh", task, file, str(argument)]
        done = subprocess.run(
            command, cwd=ROOT, env=os.environ | environment, capture_output=True, text=True
        )
    if done.returncode:
        raise RuntimeError(f"{task} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


PARTS = {
    each.__name__: each
    for each in (
        speed,
        commits,
        lengths,
        cores,
        startup,
        planning,
        scale,
        fit,
        million,
        after,
        updates,
    )
}

"""The present code beside an earlier commit's, each in a process of its own, taking turns.

The package is imported only in those processes, each of which must find its own copy first.
"""

import logging
import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[1]
PRESENT = "present"
# Tuning draws, kept draws and seeds.
STANDARD = 1_000, 10_000, 3
PLANS = dict.fromkeys(["plain", "t-rho", "inflation"], STANDARD) | {
    "components": (1_000, 4_000, 3),
    "minnesota": (1_000, 2_000, 3),
    "primiceri": (500, 1_000, 2),
    "stocks": (1_000, 1_000, 5),
}


def commits(options):
    # It stays where it is, so that its kernels are compiled only once.
    commit = _git("rev-parse", options.against).decode().strip()
    (earlier := options.output.resolve() / commit).mkdir(exist_ok=True)
    subprocess.run(["tar", "-xC", earlier], input=_git("archive", commit, "pymc_pgas"), check=True)
    with ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        workers = [
            (code, stack.enter_context(ProcessPoolExecutor(1, spawn, _use_package, (folder,))))
            for code, folder in [(PRESENT, ROOT), (options.against, earlier)]
        ]
        for name in options.cases or PLANS:
            tune, draws, seeds = PLANS.get(name, STANDARD)
            sizes = {"tune": options.tune or tune, "draws": options.draws or draws}
            for seed in options.seeds or range(1, seeds + 1):
                # Neither is always first, so that a drift in the machine's pace meets them alike.
                workers.reverse()
                for code, worker in workers:
                    row = worker.submit(_measure, name, seed=seed, **sizes).result()
                    yield f"{name} {code} {seed}", {"case": name, "sampler": code} | sizes | row


def _git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=ROOT)


def _use_package(folder):
    sys.path.insert(0, str(folder))
    import pymc_pgas

    if Path(pymc_pgas.__file__).parents[1] != Path(folder):
        raise ImportError(f"The package came from {pymc_pgas.__file__}, and not from {folder}.")
    logging.getLogger("pymc").setLevel(logging.ERROR)


@cache
def _prepared(name, tune):
    from benchmarks import cases, samplers

    return samplers.prepare("guided", cases.CASES[name], tune)


def _measure(name, tune, draws, seed):
    from benchmarks.measure import measure

    return measure(_prepared(name, tune)(tune, draws, seed))

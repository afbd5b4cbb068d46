"""Simulation-based calibration through ``pm.sample``, tuning included (Talts and others, 2018).

Draw parameters and a path from the prior, and data given them. Among the draws from a right
posterior, the rank of the truth is uniform, for any function of parameters, path and data.

    python -m tests.calibration.sbc
"""

import argparse
import gc
import logging
from pathlib import Path

import numpy as np
import pymc as pm
from matplotlib.figure import Figure
from scipy import stats

from tests.calibration.scenarios import SCENARIOS, statistics
from tests.exact.monte_carlo import z_limit

KEPT, BINS, BATCH = 99, 10, 50
MODELS = [name for name in SCENARIOS if name != "conjugate"]


def errors(scenario, count, *, length=100, tune=400, thin=6, seed=0):
    """The posterior draws less the truth, as (data set, draw), by statistic."""
    rng = np.random.default_rng(seed)
    truths = scenario.draw_prior(rng, length, count)
    data = scenario.draw_data(rng, truths)
    true_statistics = statistics(scenario, truths, data)
    found = {name: np.empty((count, KEPT)) for name in true_statistics}
    model = scenario.declare(length, data[0], replaceable=True)
    for start in range(0, count, BATCH):
        posterior = _fit_each(model, data[start : start + BATCH], tune, KEPT * thin, rng)
        for chain, index in enumerate(range(start, min(start + BATCH, count))):
            draws = {name: posterior[name].to_numpy()[chain, thin - 1 :: thin] for name in truths}
            for name, values in statistics(scenario, draws, data[index]).items():
                found[name][index] = values - true_statistics[name][index]
    return found


def ranks(errors):
    """The truth's rank in each data set, from 0 to KEPT."""
    return np.sum(errors < 0, axis=-1)


def _fit_each(model, data, tune, draws, rng):
    """One bare ``pm.sample``, with a chain for each data set.

    PyMC takes far longer to set up than a chain takes to run. The steps read ``pm.Data`` again when
    a chain starts, so the data can change between chains.
    """

    def move_on(trace, draw):
        if draw.draw_idx == tune + draws - 1 and draw.chain + 1 < len(data):
            pm.set_data({"returns": data[draw.chain + 1]}, model=model)

    pm.set_data({"returns": data[0]}, model=model)
    return pm.sample(
        draws,
        tune=tune,
        chains=len(data),
        cores=1,
        callback=move_on,
        model=model,
        random_seed=rng,
        progressbar=False,
        compute_convergence_checks=False,
    ).posterior


def scores(ranks):
    """z-scores of the ranks' centre and spread, which show a shifted or scaled posterior."""
    normal = stats.norm.ppf((np.arange(KEPT + 1) + 0.5) / (KEPT + 1))
    values, count = normal[ranks] / normal.std(), len(ranks)
    # Squares are skewed: with a normal tail, a posterior that is too wide would be hard to see.
    # This is Wilson and Hilferty's cube root of a chi-square.
    spread = (np.cbrt(np.mean(values**2)) - 1 + 2 / (9 * count)) * np.sqrt(9 * count / 2)
    return np.array([values.mean() * np.sqrt(count), spread])


def histogram(ranks):
    return np.bincount(ranks * BINS // (KEPT + 1), minlength=BINS)


def plot(name, found, file):
    count, columns = len(found["log-likelihood"]), 4
    rows = -(-len(found) // columns)
    figure = Figure(figsize=(9, 0.7 + 1.35 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, sharex=True, sharey=True).ravel()
    band = stats.binom.interval(0.99, count, 1 / BINS)
    for ax, (statistic, each) in zip(axes, found.items(), strict=False):
        ax.axhspan(*band, color="0.85")
        ax.stairs(histogram(each), np.linspace(0, KEPT + 1, BINS + 1), color="C0", linewidth=1.5)
        ax.set_title(statistic.replace("theta[0]", "phi").replace("theta[1]", "sigma"), size=9)
    for ax in axes[len(found) :]:
        ax.set_visible(False)
    figure.suptitle(f"Ranks in {count} data sets: {name} (grey: 99% of uniform bins)")
    figure.supxlabel(f"Rank of the truth among {KEPT} posterior draws", size=10)
    figure.supylabel("Data sets", size=10)
    figure.savefig(file, dpi=90)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.calibration.sbc", description=__doc__)
    parser.add_argument("--models", nargs="+", choices=SCENARIOS, default=MODELS)
    parser.add_argument("--data-sets", type=int, default=500)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--output", type=Path, default=Path("build/calibration"))
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    gc.freeze()
    options.output.mkdir(parents=True, exist_ok=True)
    print("| Model | Data sets | Statistics | Largest abs(z) | Limit | Least chi-square p |")
    print("| --- | --- | --- | --- | --- | --- |")
    passed = True
    for name in options.models:
        found = errors(SCENARIOS[name], options.data_sets, seed=options.seed)
        found = {key: ranks(each) for key, each in found.items()}
        plot(name, found, options.output / f"ranks-{name}.png")
        largest, worst = max((np.abs(scores(each)).max(), key) for key, each in found.items())
        least = min(stats.chisquare(histogram(each)).pvalue for each in found.values())
        limit = z_limit(2 * len(found))
        passed &= largest < limit
        sizes = f"{name} | {options.data_sets} | {len(found)}"
        print(f"| {sizes} | {largest:.1f} ({worst}) | {limit:.1f} | {least:.3f} |", flush=True)
    raise SystemExit(not passed)


if __name__ == "__main__":
    main()

"""Two checks of a generated model, neither of which needs an answer that someone worked out.

Each gives z-scores. A small run screens the model, and one that looks suspect gets a larger,
independent run, which alone can fail it. So most models are cheap, and false alarms are rare.
"""

from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
from scipy import special, stats

import pymc_pgas as pgas
from tests.calibration import kernels
from tests.conftest import DEFAULTS
from tests.exact.monte_carlo import LEAST_EFFECTIVE_DRAWS, inefficiency, z_limit
from tests.generated.grammar import statement, with_gaps
from tests.generated.interpreters import Declaration, Simulation
from tests.generated.reach import thresholds

SUSPECT, LARGER = 0.05, 6  # the chance that a right sampler gets the larger run, and its size
TUNE, DRAWS, CHAINS, ITERATIONS = 200, 600, 150, 5
PRIOR_DRAWS, MOST_BATCHES, BINS = 5_000, 24, 100
QUIET = {"progressbar": False, "compute_convergence_checks": False}


class Outcome(NamedTuple):
    """The verdict is "passed", "refused", "wrong", "stuck", "crashed" or "not tried"."""

    verdict: str
    detail: str


class Inconclusive(Exception):
    """A run was too small to judge by. Its arguments are the outcome if the larger one is too."""


class Impossible(Exception):
    """The sampler went where the model has no density."""


def check(scores_of, recipe):
    """`scores_of` is `importance_sampling` or `geweke`."""
    try:
        for effort in 1, LARGER:
            try:
                with thresholds(recipe):
                    scores = scores_of(recipe, np.random.default_rng([recipe.seed, effort]), effort)
            except Inconclusive as reason:
                outcome = Outcome(*reason.args)
                continue
            worst, count = max(scores, key=lambda name: abs(scores[name])), len(scores)
            limit = z_limit(count) if effort == LARGER else stats.norm.isf(SUSPECT / 2 / count)
            detail = f"z = {scores[worst]:.1f} for {worst}, of {count}; the limit is {limit:.1f}"
            if abs(scores[worst]) < limit:
                return Outcome("passed", detail)
            outcome = Outcome("wrong", detail)
    except pgas.UnsupportedModelError as error:
        return Outcome("refused", str(error))
    except Impossible as error:
        return Outcome("wrong", str(error))
    return outcome


def statistics(simulation):
    """What is watched, by name. Beside single entries are sums, in which small faults add up."""
    found = {"log-likelihood": simulation.log_likelihood}
    for name, array in simulation.watched.items():
        entries = np.reshape(array, (-1, simulation.count)).astype(float)
        if len(entries) <= 3:
            found |= {f"{name}[{k}]": entry for k, entry in enumerate(entries)}
        else:
            found |= {f"{name}[{k}]": entries[k] for k in (0, len(entries) // 2, -1)}
            found[f"mean of {name}"] = entries.mean(axis=0)
            found[f"roughness of {name}"] = np.square(np.diff(entries, axis=0)).sum(axis=0)
    return found


def compared(population, weights, sample):
    """Functions of each statistic, in the population and the sample, that should have mean 0.

    One sees a shift, and one a change of spread. Both are of ranks, so heavy tails do no harm.
    Their variance is about 1, unless the statistic is discrete.
    """
    typical = np.searchsorted(np.cumsum(weights), (np.arange(BINS) + 0.5) / BINS)
    for name, values in sample.items():
        # Single precision keeps ties, which a round trip through a transform would break.
        cuts = np.sort(np.float32(population[name][typical]))
        exact, found = (
            sum(np.searchsorted(cuts, np.float32(each), side) for side in ("left", "right")) / BINS
            - 1
            for each in (population[name], values)
        )
        for label, power, size in (name, 1, np.sqrt(3)), (f"spread of {name}", 2, np.sqrt(45 / 4)):
            centre = weights @ exact**power
            if weights @ (centred := size * (exact**power - centre)) ** 2 > 0.1:
                yield label, centred, size * (found**power - centre)


def replay(recipe, rng, values, y):
    """The model at the sampler's draws, which have the batch first."""
    count = len(next(iter(values.values())))
    given = {name: np.moveaxis(each, 0, -1) for name, each in values.items()}
    simulation = Simulation(statement, recipe, rng, count, given, y)
    for name, each in (given | {"the density": simulation.log_likelihood}).items():
        if not np.isfinite(each).all():
            raise Impossible(f"{name} is not finite in some draws")
    assert simulation.values.keys() == given.keys()
    return simulation


@contextmanager
def steps_of(model, recipe):
    """PyTensor compiles only for NUTS, which is else far too slow."""
    method = recipe.choose("method", ["guided"] * 8 + ["paper", "individual"])
    particles = recipe.choose("particles", [None, None, None, 3])
    nuts = pgas.explain(model, method=method)["update"].str.contains("NUTS").any()
    with pytensor.config.change_flags(**DEFAULTS if nuts else {}):
        yield pgas.steps(model, method=method, particles=particles)


def data(recipe):
    """One data set from the prior."""
    rng = np.random.default_rng(recipe.seed)
    prior = Simulation(statement, recipe, rng, 500)
    return with_gaps(recipe, prior.y[..., np.argmax(prior.possible)], rng)


def weighted_prior(recipe, rng, y, wanted):
    """Statistics of draws from the prior, with their weights, until `wanted` are effective."""
    batches, logs, most = [], np.empty(0), MOST_BATCHES * np.sqrt(wanted / DRAWS)
    while len(batches) < most:
        prior = Simulation(statement, recipe, rng, PRIOR_DRAWS, y=y[..., None])
        # Most draws weigh little. A few of them stand for the rest (Liu, Chen and Wong 1998).
        least = special.logsumexp(prior.log_likelihood) - np.log(PRIOR_DRAWS)
        kept = prior.log_likelihood > least - rng.standard_exponential(PRIOR_DRAWS)
        batches.append({name: each[kept] for name, each in statistics(prior).items()})
        logs = np.append(logs, np.maximum(prior.log_likelihood[kept], least))
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        effective = 1 / (weights @ weights)
        if effective > wanted or effective * most / len(batches) < LEAST_EFFECTIVE_DRAWS:
            break
    if effective < 2 * LEAST_EFFECTIVE_DRAWS:
        raise Inconclusive("not tried", f"the prior gave {effective:.0f} effective draws")
    # Such weights may have missed a part of the posterior, and must not be what fails a model.
    if wanted > DRAWS and weights.max() > 1 / LEAST_EFFECTIVE_DRAWS:
        raise Inconclusive("not tried", f"one draw has {weights.max():.0%} of the weight")
    return {name: np.concatenate([each[name] for each in batches]) for name in batches[0]}, weights


def importance_sampling(recipe, rng, effort):
    """A run of `pm.sample`, tuning and gaps included, against weighted draws from the prior."""
    y = data(recipe)
    model = Declaration(statement, recipe, y).model
    names = [rv.name for rv in model.free_RVs if rv.name != "y_unobserved"]
    with steps_of(model, recipe) as steps:
        left = set(model.continuous_value_vars).difference(*(step.vars for step in steps))
        if left:
            raise Inconclusive("not tried", f"{sorted(map(str, left))} would be left to NUTS")
        population, weights = weighted_prior(recipe, rng, y, DRAWS * effort)
        sizes = {"draws": DRAWS * effort, "tune": TUNE if effort == 1 else 1_000, "chains": 1}
        run = pm.sample(step=steps, model=model, var_names=names, random_seed=rng, **sizes, **QUIET)
    posterior = run.posterior
    draws = replay(recipe, rng, {name: posterior[name].values[0] for name in names}, y[..., None])
    scores = {}
    for name, exact, found in compared(population, weights, statistics(draws)):
        # Past the estimate's own noise, no draw is taken to be worth more than an independent one.
        effective = len(found) / max(inefficiency(found), 1)
        if effective < (LEAST_EFFECTIVE_DRAWS if effort == LARGER else 15):
            # The other methods are baselines, and are meant to be slow.
            raise Inconclusive(
                "stuck" if recipe.made["method"] == "guided" else "not tried",
                f"{name} has {effective:.0f} effective draws of {len(found)}",
            )
        variance = weights @ exact**2 / effective + weights**2 @ exact**2
        scores[name] = found.mean() / np.sqrt(variance)
    return scores


def geweke(recipe, rng, effort):
    """Geweke's (2004) test: our steps given the data, then fresh data, keep the joint law.

    Many short chains each start from an exact draw, so the errors hold however slowly they mix.
    What the steps leave to PyMC stays where it starts, which keeps the joint law too.
    """
    prior, chains = (
        Simulation(statement, recipe, rng, PRIOR_DRAWS * effort),
        CHAINS * effort,
    )
    population = {name: each[prior.possible] for name, each in statistics(prior).items()}
    model = Declaration(statement, recipe).model
    starts = {
        name: np.moveaxis(each, -1, 0)[prior.possible][:chains]
        for name, each in (prior.values | {"y": prior.y}).items()
    }
    with kernels.data_held(), steps_of(model, recipe) as steps:
        history = run_chains(recipe, rng, model, steps, starts)
    size, scores = len(population["log-likelihood"]), {}
    for name, exact, found in compared(population, np.full(size, 1 / size), history):
        # Regression takes out the luck of the chains' starts.
        first, means = exact[: found.shape[1]], found.mean(axis=0)
        means = means - np.polyfit(first, means, 1)[0] * first
        scores[name] = means.mean() / np.sqrt(means.var() / len(means) + exact.var() / size)
    return scores


def run_chains(recipe, rng, model, steps, starts):
    """The statistics after the steps, with the data that the steps saw, as (iteration, chain)."""
    points, history, y = kernels.to_points(model, starts), [], starts["y"]
    for step in steps:
        step.set_rng(rng.spawn(1)[0])
    for point in points[:CHAINS]:
        kernels.apply(steps, point)
    for step in steps:
        step.stop_tuning()
    for _ in range(ITERATIONS):
        points = [kernels.apply(steps, point) for point in points]
        values = kernels.to_values(model, points)
        np.testing.assert_allclose(values.pop("y"), y, err_msg="The steps moved the data.")
        simulation = replay(recipe, rng, values, np.moveaxis(y, 0, -1))
        history.append(statistics(simulation))
        y = np.moveaxis(simulation.fresh_data(), -1, 0)
        fresh = kernels.to_points(model, {"y": y})
        points = [point | new for point, new in zip(points, fresh, strict=True)]
    return {name: np.array([each[name] for each in history]) for name in history[0]}

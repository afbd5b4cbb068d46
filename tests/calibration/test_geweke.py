"""Geweke's (2004) test: steps given the data, then fresh data, must keep the joint distribution.

Small faults add up along such a chain. One long chain seldom reaches phi near 1, and so understates
its own error. Here many chains each start from an exact joint draw, and the error comes from the
spread between them. The guides are frozen while the data change, so they are never good.
"""

from functools import cache

import numpy as np
import pytest

from tests.calibration import kernels
from tests.calibration.scenarios import SCENARIOS, statistics
from tests.exact.monte_carlo import assert_standard_normal

LENGTH, CHAINS, ITERATIONS, PRIOR_DRAWS = 18, 400, 30, 50_000


@cache
def joint_draws(name):
    """The model with free data, the chains' start points, and the statistics under the prior."""
    scenario, rng = SCENARIOS[name], np.random.default_rng(3)
    values = scenario.draw_prior(rng, LENGTH, PRIOR_DRAWS)
    y = scenario.draw_data(rng, values)
    model = scenario.declare(LENGTH)
    starts = {name: each[:CHAINS] for name, each in (values | {"y": y}).items()}
    return model, kernels.to_points(model, starts), statistics(scenario, values, y)


def run_chains(scenario, model, steps, points, rng):
    """The statistics after the steps, with the data that the steps saw, as (iteration, chain)."""
    history = []
    for _ in range(ITERATIONS):
        points = [kernels.apply(steps, point) for point in points]
        values = kernels.to_values(model, points)
        y = values.pop("y")
        history.append(statistics(scenario, values, y))
        fresh = scenario.draw_data(rng, values)
        points = [point | {"y": y} for point, y in zip(points, fresh, strict=True)]
    return {name: np.array([each[name] for each in history]) for name in history[0]}


def score(chains, starts):
    """The z-score of a statistic whose mean should be 0, less the luck of the chains' starts."""
    means = chains.mean(axis=0)
    slope, _ = np.polyfit(starts, means, 1)
    means = means - slope * starts
    return means.mean() / np.sqrt(means.var() / CHAINS + starts.var() / PRIOR_DRAWS)


@pytest.mark.parametrize("setting", kernels.SETTINGS, ids=str)
def test_the_steps_keep_the_joint_distribution(setting):
    scenario, rng = SCENARIOS[setting.scenario], np.random.default_rng(4)
    model, starts, prior = joint_draws(setting.scenario)
    steps = kernels.frozen_steps(model, setting, starts[::-1], rng).values()
    assert not any("y" in step.task.names for step in steps)

    history, scores = run_chains(scenario, model, steps, starts, rng), {}
    for name, chains in history.items():
        later = kernels.normal_scores(chains, prior[name])
        first = kernels.normal_scores(prior[name][:CHAINS], prior[name])
        scores[name] = score(later, first)
        scores[f"spread of {name}"] = score(later**2 - 1, first**2 - 1)
    assert_standard_normal(scores, str(setting))
    for name, chains in history.items():
        assert np.mean(chains[-1] != chains[0]) > 0.1, f"{name} hardly moves"

"""Start a kernel from thousands of exact posterior draws: what comes out must be exact too.

The pairs are independent, so the standard errors hold however slowly the kernel mixes.
"""

from functools import cache

import numpy as np
import pytest

from tests.calibration import kernels
from tests.calibration.scenarios import SCENARIOS, draw_posterior, six_days, statistics
from tests.exact.monte_carlo import assert_standard_normal

DRAWS, REPEATS = 4_000, 3
# Rejection sampling cannot guess each day's declared factors.
SETTINGS = [setting for setting in kernels.SETTINGS if setting.scenario != "factors"]


@cache
def exact_draws(name):
    scenario, rng = SCENARIOS[name], np.random.default_rng(1)
    y = six_days(scenario)
    values = draw_posterior(scenario, rng, y, DRAWS)
    model = scenario.declare(len(y), y)
    return model, y, values, kernels.to_points(model, values)


@pytest.mark.parametrize("kernel", ["cpfas", "joint_metropolis"])
@pytest.mark.parametrize("setting", SETTINGS, ids=str)
def test_a_kernel_keeps_the_posterior(setting, kernel):
    scenario = SCENARIOS[setting.scenario]
    model, y, values, points = exact_draws(setting.scenario)
    step = kernels.frozen_steps(model, setting, points, np.random.default_rng(2))[kernel]
    moved = [kernels.apply([step] * REPEATS, point) for point in points]

    # Both sides take the same route back, so that a value which did not move is equal.
    before, after = (kernels.to_values(model, each) for each in (points, moved))
    scores = kernels.paired_scores(statistics(scenario, before, y), statistics(scenario, after, y))
    assert_standard_normal(scores, f"{setting} {kernel}")
    paths = scenario.processes(values)
    for name in paths if kernel == "cpfas" else set(values) - set(paths):
        assert np.mean(before[name] != after[name], axis=0).min() > 0.05, f"{name} hardly moves"

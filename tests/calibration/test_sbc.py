"""A quick simulation-based calibration, and the faults that it is large enough to see."""

import numpy as np
import pytest

from tests.calibration import sbc
from tests.calibration.scenarios import SCENARIOS
from tests.exact.monte_carlo import assert_standard_normal, z_limit


@pytest.fixture(
    scope="module", params=["leverage", pytest.param("moving-trend", marks=pytest.mark.long)]
)
def errors(request):
    found = sbc.errors(SCENARIOS[request.param], 150, length=30, tune=100, thin=2)
    return np.array(list(found.values()))


def scores(errors):
    return np.array([sbc.scores(each) for each in sbc.ranks(errors)])


def test_ranks_are_uniform(errors):
    assert_standard_normal(scores(errors))


@pytest.mark.parametrize(("shift", "scale"), [(0.75, 1), (-0.75, 1), (0, 0.5), (0, 2), (0, 100)])
def test_a_biased_narrow_or_wide_posterior_of_any_one_statistic_would_fail(errors, shift, scale):
    centre, sd = np.median(errors, axis=-1, keepdims=True), errors.std(axis=-1, keepdims=True)
    wrong = scores(centre + shift * sd + scale * (errors - centre))
    assert np.abs(wrong).max(axis=1).min() > z_limit(wrong.size)

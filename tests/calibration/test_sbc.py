"""A quick simulation-based calibration. It sees gross faults; the full one sees small ones."""

import numpy as np
import pytest

from tests.calibration import sbc
from tests.calibration.scenarios import SCENARIOS
from tests.exact.monte_carlo import assert_standard_normal

# These are slow, and are left to the full run.
SLOW = ("factor", "factors", "pooled", "equations")


@pytest.mark.parametrize("name", [name for name in sbc.MODELS if name not in SLOW])
def test_ranks_are_uniform(name):
    found = sbc.ranks(SCENARIOS[name], 16, tune=150, thin=3)
    assert_standard_normal([sbc.scores(each) for each in found.values()], name)


@pytest.mark.parametrize(("shift", "scale"), [(0.3, 1), (0, 0.8), (0, 1.25)])
def test_a_shifted_or_scaled_posterior_is_seen(shift, scale):
    rng = np.random.default_rng(0)
    draws = rng.normal(shift, scale, (sbc.KEPT, 500))
    with pytest.raises(AssertionError):
        assert_standard_normal(sbc.scores(np.sum(draws < rng.standard_normal(500), axis=0)))

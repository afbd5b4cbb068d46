import numpy as np
import pytest
import xarray as xr

import pymc_pgas as pgas
from tests.analysis.fits import assert_independent_mean, dates
from tests.exact.grid import simulate_path


def as_fit(chains, **coords):
    return xr.Dataset({"x": (("chain", "draw", *coords), chains)}, coords)


@pytest.mark.parametrize("phi", [-0.3, 0.0, 0.5, 0.9])
def test_an_autoregression_has_its_known_factor(phi):
    chains = simulate_path(np.random.default_rng(1), 3.0, np.full((4, 20), phi), 1.0, 20_000)
    factors = pgas.inefficiency(as_fit(chains.swapaxes(1, 2), copy=range(20)))["x"].to_numpy()
    assert_independent_mean(factors, (1 + phi) / (1 - phi))


def test_labels_are_kept_and_a_stuck_state_is_infinite():
    chains = np.random.default_rng(2).normal(size=(2, 500, 3))
    chains[..., 1] = 0.1
    chains[1, :, 2] += 10
    factors = pgas.inefficiency(as_fit(chains, time=dates(3)), "x")["x"]
    assert factors.indexes["time"].equals(dates(3))
    assert factors[0] < 1.5
    assert factors[1] == np.inf
    assert factors[2] > 100  # the chains disagree


def test_bad_arguments_are_named():
    with pytest.raises(KeyError, match=r"no 'phi' among the variables \['x'\]"):
        pgas.inefficiency(as_fit(np.zeros((1, 10))), ["phi"])
    with pytest.raises(ValueError, match="at least 4 draws"):
        pgas.inefficiency(as_fit(np.zeros((1, 3))))
    with pytest.raises(TypeError, match=r"result of pm\.sample"):
        pgas.inefficiency(np.zeros((1, 10)))

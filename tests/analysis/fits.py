"""Stand-ins for fits, whose posteriors are known exactly."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.exceptions import ImputationWarning

from tests.exact.grid import simulate_path
from tests.exact.monte_carlo import assert_standard_normal

TRUTH = {"mu": -0.3, "phi": 0.9, "sigma": 0.4}
QUIET = {"progressbar": False, "compute_convergence_checks": False, "cores": 1}


def dates(length):
    return pd.bdate_range("2020-01-01", periods=length)


def simulated_returns(length, seed=1, **parameters):
    rng = np.random.default_rng(seed)
    path = simulate_path(rng, **(TRUTH | parameters), length=length)
    return pd.Series(np.exp(path / 2) * rng.standard_normal(length), dates(length))


def point_mass(draws, **values):
    """A posterior of two chains in which every draw has the same values."""
    variables = {}
    for name, value in values.items():
        dims = ("chain", "draw", *(f"{name}_dim_{axis}" for axis in range(np.ndim(value))))
        variables[name] = dims, np.broadcast_to(value, (2, draws // 2, *np.shape(value)))
    return xr.Dataset(variables, {"chain": [0, 1], "draw": np.arange(draws // 2)})


@contextmanager
def declaring(**coords):
    with pm.Model(coords=coords) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        # PyMC casts missing counts to integers before it masks them.
        warnings.filterwarnings("ignore", "invalid value encountered in cast")
        yield model


def flat(values):
    return values.to_numpy().reshape(-1, *values.shape[2:])


def assert_independent_mean(draws, expected):
    """Independent draws, on the first axis, have the expected mean."""
    error = draws.std(axis=0) / np.sqrt(len(draws))
    assert_standard_normal((draws.mean(axis=0) - expected) / error)


def assert_moments(draws, mean, variance):
    assert_independent_mean(draws, mean)
    assert_independent_mean((draws - mean) ** 2, variance)

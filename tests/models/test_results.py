"""What PyMC makes of the ready models: draws, and results that can be saved."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_pgas as pgas

DATES = pd.bdate_range("2024-01-02", periods=6)
PANEL = np.random.default_rng(1).normal(size=(6, 2))


@pytest.mark.parametrize(
    "index, columns",
    [
        (DATES, ["a", "b"]),
        (DATES.to_period("D"), [7203, "b"]),
        (DATES.tz_localize("America/New_York"), pd.MultiIndex.from_tuples([("a", 1), ("b", 2)])),
        (DATES.date, pd.CategoricalIndex(["a", "b"])),
        (pd.Index(list("uvwxyz"), dtype="string[pyarrow]"), [0, 1]),
        (pd.Index(range(6), dtype="Int64"), ["é", "ß"]),
        (pd.timedelta_range(0, periods=6, freq="min"), [0.5, 2.0]),
        ([*DATES[:2], 0, 1, 2, 3], ["a", "b"]),
    ],
    ids=["dates", "periods", "zone", "objects", "text", "nullable", "durations", "mixed"],
)
def test_results_survive_netcdf_under_any_labels(index, columns, tmp_path):
    model = pgas.msv_model(pd.DataFrame(PANEL, index, columns), priors={"beta": [1, 2]})
    result = pm.sample_prior_predictive(
        2, model=model, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    result.to_netcdf(str(tmp_path / "result.nc"))
    loaded = az.from_netcdf(str(tmp_path / "result.nc"))
    assert loaded.prior_predictive["y"].equals(result.prior_predictive["y"])
    np.testing.assert_array_equal(loaded.observed_data["y"], PANEL)

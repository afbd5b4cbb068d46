import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import pymc_pgas as pgas
from tests.analysis.fits import TRUTH, simulated_returns


def test_the_true_model_wins_on_the_days_that_all_share():
    returns = simulated_returns(400)
    model = pgas.sv_model(returns)
    true, false = (
        pgas.particle_filter(model, TRUTH | {"phi": phi}, particles=1000, random_seed=1)
        for phi in (0.9, -0.9)
    )
    table = pgas.compare_scores({"false": false["log_likelihood"].to_series()[100:], "true": true})
    assert list(table.index) == ["true", "false"]
    assert list(table["days"]) == [300, 300]
    gaps = (false - true)["log_likelihood"][100:].to_numpy()
    assert list(table["difference"]) == pytest.approx([0, gaps.sum()])
    newey_west = sm.OLS(gaps, np.ones(300)).fit(cov_type="HAC", cov_kwds={"maxlags": 5})
    assert list(table["standard_error"]) == pytest.approx([0, 300 * newey_west.bse[0]])


def test_results_for_different_days_are_refused():
    with pytest.raises(ValueError, match="no day in common"):
        pgas.compare_scores({"a": pd.Series([1.0], [0]), "b": pd.Series([1.0], [1])})

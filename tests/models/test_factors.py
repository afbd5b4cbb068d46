"""The ready factor model: what it refuses, and what its defaults do not depend on."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_pgas as pgas
from benchmarks.cases import stocks
from tests.analysis.fits import QUIET

PANEL = pd.DataFrame(stocks(8, 300), columns=list("abcdefgh"))


def zeros(model):
    pattern = pm.draw(model["loadings"], mode="FAST_COMPILE") == 0
    return pd.DataFrame(pattern, model.coords["asset"]).sort_index()


def test_the_leaders_depend_on_neither_the_order_nor_the_units_of_the_columns():
    shuffled = (PANEL * np.geomspace(1e-3, 10, 8))[list("ehcagbdf")]
    first, second = (zeros(pgas.fsv_model(panel, factors=3)) for panel in (PANEL, shuffled))
    pd.testing.assert_frame_equal(first, second)
    assert first.sum().tolist() == [0, 1, 2]


def test_the_default_priors_follow_the_unit():
    totals = []
    for unit in (1, 1e-3):
        model = pgas.fsv_model(PANEL * unit, factors=2)
        point = model.initial_point() | {"f": np.ones((300, 2))}
        point["other_loadings"] = np.full(13, 0.3 * unit)
        density = model.compile_logp(mode="FAST_COMPILE")(point)
        totals.append(density + (PANEL.size + 13) * np.log(unit))
    np.testing.assert_allclose(*totals)


@pytest.mark.parametrize(
    ("panel", "options", "message"),
    [
        (PANEL.assign(h=2 * PANEL["c"]), {}, "'c' and 'h' repeat each other"),
        (PANEL.assign(h=PANEL["c"] + 1e-3 * PANEL["h"]), {}, "'c' and 'h' repeat each other"),
        (PANEL.assign(h=PANEL["a"] - PANEL["b"]), {}, "'a' and 'b' and 'h' repeat each other"),
        (PANEL.assign(h=0.0), {}, "'h' are constant"),
        (PANEL, {"factors": 5}, "more than 8 assets can identify. Use factors=4 or fewer"),
        (PANEL[["a", "b"]], {}, "Use sv_model or msv_model"),
        (PANEL, {"factors": 0}, "whole number"),
        (PANEL, {"errors": "laplace"}, "must be"),
        (PANEL, {"priors": {"beta": 1}}, "not a parameter"),
    ],
)
def test_what_cannot_be_fitted_is_named(panel, options, message):
    with pytest.raises(ValueError, match=message):
        pgas.fsv_model(panel, **options)


def test_a_currency_that_seldom_moves_is_named():
    with pytest.raises(ValueError, match=r"'h' have .* exact zeros"):
        pgas.fsv_model(PANEL.assign(h=PANEL["h"].where(PANEL.index % 3 == 0, 0)))


@pytest.mark.long
def test_shrinkage_switches_off_a_factor_too_many():
    model = pgas.fsv_model(stocks(12, 400), factors=3, shrinkage=True)
    draws = pm.sample(300, tune=300, chains=1, model=model, random_seed=1, **QUIET).posterior
    shares = (draws["loadings"] ** 2).mean("asset") * (draws["f"] ** 2).mean("time")
    spare, *needed = np.sort(shares.median(("chain", "draw")))
    assert spare < min(needed) / 5

"""What `var_model` declares, and the data and options that it refuses."""

import numpy as np
import pandas as pd
import pytest

import pymc_pgas as pgas

RNG = np.random.default_rng(0)
MONTHS = pd.date_range("2001-01-01", periods=36, freq="MS")
DATA = pd.DataFrame(RNG.normal(size=(36, 3)).cumsum(axis=0), MONTHS, ["a", "b", "c"])


def log_density(model, **values):
    point = model.initial_point() | values
    return model.compile_logp()(point)


def test_a_change_of_units_changes_the_density_by_its_jacobian_alone():
    units = np.array([1, 100, 0.01 / 3])
    ratios, below = units[:, None] / units, np.tril_indices(3, -1)
    b, c, a = RNG.normal(0, 0.1, (2, 3, 3)), RNG.normal(size=3), RNG.normal(size=3)
    mu, x = RNG.normal(size=3), RNG.normal(size=(3, 34))
    old = {"coefficients": b, "intercept": c, "impact_entries": a, "mu": mu, "x": x}
    new = {"coefficients": b * ratios, "intercept": c * units, "impact_entries": a * ratios[below]}
    new |= {"mu": mu + 2 * np.log(units), "x": x + 2 * np.log(units)[:, None]}
    before = log_density(pgas.var_model(DATA, lags=2, persistence=1), **old)
    after = log_density(pgas.var_model(DATA * units, lags=2, persistence=1), **new)
    assert before - after == pytest.approx(35 * np.log(units).sum() + np.log(ratios[below]).sum())


def test_the_order_invariant_density_is_the_same_in_any_order():
    b, a, x = RNG.normal(0, 0.1, (1, 3, 3)), RNG.normal(0, 0.3, (3, 3)), RNG.normal(size=(3, 35))
    found = []
    for order in [0, 1, 2], [2, 0, 1]:
        options = {"volatility": "order_invariant", "persistence": {"a": 1, "b": 0, "c": 0.5}}
        model = pgas.var_model(DATA.iloc[:, order], lags=1, **options)
        entries = a[order][:, order][~np.eye(3, dtype=bool)]
        values = {"coefficients": b[:, order][..., order], "impact_entries": entries, "x": x[order]}
        found.append(log_density(model, **values))
    assert found[0] == pytest.approx(found[1])


@pytest.mark.parametrize("columns", [["a"], ["a", "b"]])
def test_not_even_the_smallest_is_left_to_nuts(columns):
    roles = pgas.explain(pgas.var_model(DATA[columns], lags=2))
    assert roles["role"]["coefficients"] == "Gaussian block"
    assert not roles["update"].str.contains("NUTS").any()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA[:15], {}, "15 rows, which is too few: lags=4 needs 18"),
        (DATA.assign(d=2.0), {}, "'d' are constant"),
        (DATA.assign(d=np.nan), {}, "'d' have 0 values"),
        (DATA.assign(d=2 * DATA.a + 1), {}, "'a' and 'd' repeat each other"),
        (DATA.assign(d=DATA.a - DATA.b), {}, "'a' and 'b' and 'd' repeat each other"),
        (DATA.assign(d=np.arange(36) * 0.3), {}, "'d' follow exactly from their own past"),
        (DATA.assign(c=DATA.c.mask(MONTHS.year == 2002, 0.25)), {}, "0.25 for the 12 from 2002-01"),
        (DATA, {"lags": 0}, "`lags` must be a whole number"),
        (DATA, {"volatility": "garch"}, "`volatility` must be one of"),
        (DATA, {"persistence": [1, 0]}, "one for each of the 3 series"),
        (DATA, {"priors": {"nu": 5}}, "'nu', which is not a parameter"),
        (DATA, {"regressors": np.ones((36, 1))}, "the model has an intercept"),
        (DATA, {"averaged": ["d"]}, "`averaged` has 'd'"),
        (DATA.assign(c=DATA.c[::3]), {"averaged": ["c"]}, r"shift\(2\)"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        pgas.var_model(data, **options)

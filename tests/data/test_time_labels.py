"""Every function that takes labelled data, against every way to write time."""

import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_pgas as pgas
from pymc_pgas.analysis.forecasts.data import FutureData
from pymc_pgas.batch import backtesting, many
from pymc_pgas.batch.workers import Outcome
from pymc_pgas.data.alignment import match
from pymc_pgas.data.inputs import read_regressors, read_series
from pymc_pgas.data.labels import read_axis
from pymc_pgas.plots import canvas
from pymc_pgas.statespace.day import Day
from tests.analysis.fits import TRUTH, point_mass
from tests.data.spellings import COUNT, DAYS, SPELLINGS, labelled

FIT = COUNT - 5
Y, Z = np.random.default_rng(1).normal(size=(2, COUNT))
DRAWS = point_mass(10, **TRUTH, beta=[2.0], x_last=0.0)


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


class Reached(Exception):
    """Carries out the data that reached a model's function, to spare the fit."""


def observed(model):
    return model.rvs_to_values[model["y"]].data.ravel()


def by_fit_many(data, times):
    names, series = many.named_series(pd.DataFrame(data))
    assert list(names) == ["value"]
    return read_series(series[0]).to_numpy()[:, 0]


def by_backtest(data, times):
    def declared(rows):
        raise Reached(pd.DataFrame(rows)["value"].to_numpy())

    with pytest.raises(Reached) as caught:
        backtesting.backtest(data, declared, train=FIT)
    return caught.value.args[0]


def by_regressors(data, times):
    return read_regressors(data, read_series(pd.Series(Z, times))).to_numpy()[:, 0]


def by_scores(data, times):
    table = pgas.compare_scores({"clean": pd.Series(Z, times)[3:], "other": data})
    return table.sort_index().to_numpy()


class Lines:
    """Stands for axes, which take longer to make than all else here."""

    def __init__(self):
        self.drawn = []

    def plot(self, *xy, **style):
        self.drawn.append(xy)

    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __call__(self, *args, **kwargs):
        return self


def history_of(data, origin):
    draws = xr.Dataset({"y": (("chain", "draw", "horizon"), [[[0.0]]])}, {"origin": origin})
    return np.array(pgas.plot_forecast(draws, data, probs=[], ax=Lines()).drawn[0])


FUNCTIONS = {
    "sv_model": lambda data, times: observed(pgas.sv_model(data)),
    "msv_model": lambda data, times: observed(pgas.msv_model(data)),
    "regressors": by_regressors,
    "fit_many": by_fit_many,
    "backtest": by_backtest,
    "plot_forecast": lambda data, times: history_of(data, times[FIT - 1]),
    "compare_scores": by_scores,
    "coverage_tests": lambda data, times: pgas.coverage_tests(violations(data)).to_numpy(),
}


def violations(data):
    return data > 1 if data.ndim == 1 else data.assign(value=data["value"] > 1)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_is_read_as_its_days(spelling):
    labels, times = SPELLINGS[spelling]
    for column in (None, "stamp"):
        data = labelled(Y, labels, column)
        series = read_series(data)
        np.testing.assert_array_equal(series["value"], Y)
        # What is kept as the coordinate must read in the same way, a part at a time.
        for part in (slice(None), slice(-1, None), slice(7, 9)):
            assert read_axis(series.index[part]).times.tolist() == times[part].tolist()
        with pytest.raises(ValueError, match=r"The dates of the .* run newest first"):
            read_series(data[::-1])


# One of each way in which labels are read.
SOME = ["zoned", "offsets", "months", "YYYYMMDD", "%d/%m/%Y from 2023", "%Y:%q from 1995"]


@pytest.mark.parametrize("spelling", SOME)
@pytest.mark.parametrize("function", FUNCTIONS)
def test_every_function_gives_the_clean_result_and_its_order_is_checked(function, spelling):
    (labels, times), run = SPELLINGS[spelling], FUNCTIONS[function]
    clean = run(labelled(Y, times), times)
    for column in (None, "stamp"):
        data = labelled(Y, labels, column)
        before = data.copy()
        np.testing.assert_array_equal(run(data, times), clean)
        assert data.equals(before)
        with pytest.raises(ValueError, match=r"The dates of the .* run newest first"):
            run(data[::-1], times)


@pytest.fixture(scope="module")
def future_of():
    model = pgas.sv_model(Y[:FIT], regressors=Z[:FIT])
    day = Day(model, set(DRAWS), np.random.default_rng(0))

    def read(fitted_labels, data):
        model.set_dim("time", FIT, list(fitted_labels[:FIT]))
        return FutureData(day, None, {"regressors": data}, 5).sources[0].values[-5:].ravel()

    return read


@pytest.mark.parametrize("spelling", [*SOME[:4], "dates", "epoch seconds", "Q%q %Y from 1995"])
def test_future_values_follow_the_fit(future_of, spelling):
    labels, times = SPELLINGS[spelling]
    for fitted, column in ((times, None), (labels, "stamp")):
        data = labelled(Z, labels, column)
        np.testing.assert_array_equal(future_of(fitted, data.iloc[FIT:]), Z[FIT:])
        np.testing.assert_array_equal(future_of(fitted, data), Z[FIT:])
        with pytest.raises(ValueError, match="newest first"):
            future_of(fitted, data.iloc[FIT:][::-1])
        with pytest.raises(ValueError, match="5 days after the fit's last"):
            future_of(fitted, data.iloc[FIT - 1 : -1])


@pytest.mark.parametrize(
    "later",
    [
        pd.date_range("2001-06", periods=5, freq="MS"),
        pd.date_range("2001-05", periods=5, freq="2MS"),
        pd.date_range("2001-05", periods=5, freq="D"),
        pd.date_range("2000-01", periods=30, freq="ME"),
    ],
    ids=["a month late", "every other month", "days", "ends of months"],
)
def test_future_values_of_other_days_are_refused(future_of, later):
    with pytest.raises(ValueError, match="5 days after the fit's last, 2001-04-01"):
        future_of(SPELLINGS["months"][1], pd.Series(1.0, later))


def test_future_values_may_follow_a_long_weekend(future_of):
    later = pd.bdate_range(DAYS[FIT + 1], periods=5)
    np.testing.assert_array_equal(future_of(DAYS, pd.Series(Z[:5], later)), Z[:5])


def test_names_are_matched_or_refused():
    names = pd.Index(["oil", "rate"])
    assert match(names, pd.Index(["gold", "rate", "oil"]), "columns").tolist() == [2, 1]
    assert match(names, pd.RangeIndex(2), "columns").tolist() == [0, 1]
    assert match(pd.RangeIndex(2), pd.Index([1, 0]), "columns").tolist() == [1, 0]
    with pytest.raises(ValueError, match=r"labels \['Rate', 'oil'\], and lack \['rate'\]"):
        match(names, pd.Index(["Rate", "oil"]), "columns")
    with pytest.raises(ValueError, match="repeat the label 'oil'"):
        match(names, pd.Index(["oil", "rate", "oil"]), "columns")
    with pytest.raises(ValueError, match=r"lack \[0\]"):
        match(pd.RangeIndex(2), pd.Index([1, 2]), "columns")


@pytest.mark.parametrize("rows", [range(COUNT), range(COUNT + 9, 9, -1)])
def test_future_values_are_matched_by_row_number(future_of, rows):
    data = pd.Series(Z, rows)
    for given in (data, data.iloc[FIT:], data.iloc[FIT:][::-1], pd.Series(Z[FIT:]), Z[FIT:]):
        np.testing.assert_array_equal(future_of(rows, given), Z[FIT:])
    with pytest.raises(ValueError, match="5 days after the fit's last"):
        future_of(rows, data.iloc[20:25])


@pytest.mark.parametrize("spelling", SOME)
def test_plots_and_joined_fits_run_forward(spelling):
    labels, times = SPELLINGS[spelling]
    series = read_series(labelled(Y, labels))["value"].rename_axis("time")
    assert canvas.time_axis(Lines(), series.to_xarray(), "time").equals(times)
    for early in (series[:30], pd.Series(Y, times.rename("time"))[:30]):
        fits = [Outcome(xr.Dataset({"y": part}), "", "") for part in (series[20:], early)]
        result, _ = many._gather(pd.RangeIndex(2), fits)
        np.testing.assert_array_equal(result["y"].mean("series"), Y)


def test_row_numbers_in_any_order_are_drawn_left_to_right():
    for rows in (np.arange(COUNT)[::-1], np.random.default_rng(1).permutation(COUNT)):
        model = pgas.sv_model(pd.Series(Y, rows))
        fit = point_mass(10, **TRUTH, x=Z).rename(x_dim_0="time").assign_coords(time=rows)
        top, bottom = pgas.plot_volatility(fit, model)
        np.testing.assert_array_equal(top.lines[0].get_xydata(), np.c_[np.arange(COUNT), Y])
        np.testing.assert_array_equal(bottom.lines[0].get_xdata(), np.arange(COUNT))


@pytest.mark.parametrize("seed", range(2))
def test_no_order_or_spelling_gives_another_result_in_silence(seed):
    rng, outcomes = np.random.default_rng(seed), set()
    every = np.arange(COUNT)

    def disguised(values, times):
        labels = [labels for labels, own in SPELLINGS.values() if own.equals(times)]
        data = labelled(values, labels[rng.integers(len(labels))], rng.choice([None, "Date", "t"]))
        as_text = np.argsort(pd.DataFrame(data).reset_index().iloc[:, -2].astype(str).to_numpy())
        orders = [
            every,
            every,
            every,
            every[::-1],
            rng.permutation(COUNT),
            np.roll(every, 7),
            as_text,
        ]
        data = data.iloc[orders[rng.integers(len(orders))]]
        return data.reset_index(drop=True) if data.ndim == 2 and rng.random() < 0.5 else data

    for _ in range(40):
        times = SPELLINGS[rng.choice(list(SPELLINGS))][1]
        name = rng.choice([*FUNCTIONS, "both", "both"])
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            try:
                if name == "both":
                    returns = read_series(disguised(Y, times))
                    found = np.c_[returns, read_regressors(disguised(Z, times), returns)]
                else:
                    found = FUNCTIONS[name](disguised(Y, times), times)
            except (ValueError, UserWarning) as error:
                outcomes.add("told" if "Sort them oldest first" in str(error) else str(error))
                continue
        clean = np.c_[Y, Z] if name == "both" else FUNCTIONS[name](labelled(Y, times), times)
        np.testing.assert_array_equal(found, clean)
        outcomes.add("same")
    assert outcomes == {"same", "told"}


NEWEST_FIRST = pd.DataFrame({"Date": DAYS, "y": Y, "z": Z})[::-1].reset_index(drop=True)


def design(returns, regressors):
    return read_regressors(regressors, read_series(returns)).to_numpy()[:, 0]


@pytest.mark.parametrize("columns", ["y", ["Date", "y"]])
def test_regressors_are_matched_by_row_label(columns):
    table = NEWEST_FIRST.sort_values("Date")
    np.testing.assert_array_equal(design(table[columns], table[["z"]]), Z)
    np.testing.assert_array_equal(design(table[columns], Z), Z)
    np.testing.assert_array_equal(design(table[columns].iloc[1:], NEWEST_FIRST[["z"]]), Z[1:])
    with pytest.raises(ValueError, match=r"numbered afresh.*reindex"):
        design(table[columns], NEWEST_FIRST[["z"]])
    np.testing.assert_array_equal(design(table[columns], NEWEST_FIRST["z"].reindex(table.index)), Z)


def test_row_labels_that_cannot_match_are_refused():
    with pytest.raises(ValueError, match=r"labelled \[0, 1, .*returns \[1, 2, .*to_numpy"):
        design(pd.Series(Y)[1:], pd.Series(Z[1:]))
    with pytest.raises(ValueError, match="no value at row 1,"):
        design(pd.Series(Y)[1:-1], pd.Series(Z)[2:])


SPANISH = DAYS.strftime("%d %b %Y").str.replace("Dec", "DIC").str.replace("Jan", "ENE")
SECONDS = SPELLINGS["epoch seconds"][0]


@pytest.mark.parametrize(
    "labels, message",
    [
        ([f"01/{n:02}/2024" for n in range(1, 13)], "may be 02 January 2024 or 01 February 2024"),
        (["2020:1", "2020:2", "2020:3"], "a month or a quarter"),
        (SPANISH, "'04 DIC 2023' in row 0 is not a date with an English month"),
        (SECONDS[:30].append(1000 * SECONDS[30:]), "unit of the epoch times changes.*row 30"),
    ],
)
@pytest.mark.parametrize("column", [None, "stamp"])
def test_dates_that_cannot_be_told_are_refused(labels, message, column):
    with pytest.raises(ValueError, match=message):
        read_series(labelled(Y[: len(labels)], labels, column))


@pytest.mark.parametrize("form", ["%b %d", "%d-%b", "%b-%d"])
def test_days_with_no_year_stay_text(form):
    labels = DAYS.strftime(form)
    assert read_series(labelled(Y, labels, "day")).index.tolist() == labels.tolist()


@pytest.mark.parametrize("write", [str, lambda day: (day - pd.Timestamp("1899-12-30")).days])
def test_each_assets_own_dates_must_agree(write):
    table = pd.DataFrame({"Date": DAYS.map(write), "a": Y, "Date.1": DAYS.map(write), "b": Z})
    assert pgas.msv_model(table).coords["asset"] == ("a", "b")
    table.loc[9:, "Date.1"] = DAYS.shift(1)[9:].map(write)
    for form in (table, table.set_index("Date")):
        with pytest.raises(ValueError, match=r"which differ: row 9.*pd.concat"):
            pgas.msv_model(form)


def test_offsets_in_text_are_matched_by_the_instant():
    hours = pd.date_range("2024-01-01", periods=COUNT, freq="h", tz="UTC")
    returns = labelled(Y, hours.tz_convert("America/New_York").astype(str), "Datetime")
    np.testing.assert_array_equal(design(returns[9:], pd.Series(Z, hours)), Z[9:])


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"Jahr": range(1970, 1970 + COUNT)}),
        pd.DataFrame({"year": 1990 + np.arange(COUNT) // 4, "quarter": np.arange(COUNT) % 4 + 1}),
        pd.DataFrame({"serial": (DAYS - pd.Timestamp("1899-12-30")).days}),
        pd.DataFrame({"q": [10 * (1990 + n // 4) + n % 4 + 1 for n in range(COUNT)]}),
        pd.DataFrame({"d": DAYS.strftime("%y%m%d").astype(int)}),
        pd.DataFrame({"año": range(1900, 1900 + 2 * COUNT, 2)}),
        pd.DataFrame({"t": (SPELLINGS["months"][1] - pd.Timestamp("1899-12-30")).days}),
        pd.DataFrame({"Date": 1871 + np.arange(COUNT) / 12}),
        pd.DataFrame({"period": [f"{year} Frühjahr" for year in range(1970, 1970 + COUNT)]}),
    ],
    ids=lambda table: table.columns[0],
)
def test_other_columns_of_time_are_no_assets(table):
    table = table.assign(a=Y, b=Z)
    assert pgas.msv_model(table).coords["asset"] == ("a", "b")
    with pytest.raises(ValueError, match="newest first"):
        pgas.msv_model(table[::-1])


@pytest.mark.parametrize("labels", [range(1970, 1970 + COUNT), DAYS[:20].strftime("%y%m%d")])
def test_labels_that_may_be_times_are_refused_when_they_fall(labels):
    with pytest.raises(ValueError, match=r"newest first.*If these labels are not times"):
        pgas.sv_model(labelled(Y[: len(labels)], labels)[::-1])


def test_large_regressors_are_not_taken_for_dates():
    sizes = {
        "volume": 10**9 + 10**4 * (1000 * Z).astype(int),
        "people": 3 * 10**8 + np.arange(COUNT),
    }
    assert list(read_regressors(pd.DataFrame(sizes), read_series(Y))) == list(sizes)


def test_a_second_table_under_the_first_is_named():
    monthly = labelled(Y, SPELLINGS["YYYYMM"][0])
    with pytest.raises(ValueError, match=r"'1998' in row 45 is not a date.*nrows"):
        pgas.sv_model(pd.concat([monthly, pd.Series(Z[:3], [1998, 1999, 2000])]))


@pytest.mark.parametrize("function", sorted(set(FUNCTIONS) - {"coverage_tests"}))
def test_every_function_refuses_a_code_for_a_missing_value(function):
    with pytest.raises(ValueError, match=r"-99.99 .* at 2023-12-06.*na_values=\[-99.99\]"):
        FUNCTIONS[function](labelled(np.where(np.arange(COUNT) == 2, -99.99, Y), DAYS), DAYS)


@pytest.mark.parametrize(
    "codes, unit", [([-999], 100), ([-0.9999], 0.01), ([9999], 1), ([-66, -99], 0.01), ([-8800], 1)]
)
def test_each_code_is_named(codes, unit):
    with pytest.raises(ValueError, match=re.escape(f"na_values={codes}")):
        read_series(np.r_[codes, unit * Y])


def test_nines_among_their_like_are_no_code():
    for values in (np.r_[100 * Y, -99], np.r_[4 * Y, -9.99], np.r_[Y, 0.9999]):
        np.testing.assert_array_equal(observed(pgas.sv_model(values)), values)


def test_history_is_placed_by_its_labels():
    steps = np.arange(COUNT) - (FIT - 1)
    np.testing.assert_array_equal(history_of(labelled(Y, DAYS), DAYS[FIT - 1]), [steps, Y])
    np.testing.assert_array_equal(history_of(pd.Series(Y)[9:], FIT - 1), [steps[9:], Y[9:]])
    np.testing.assert_array_equal(history_of(Y, DAYS[FIT - 1]), [steps - 5, Y])
    with pytest.raises(ValueError, match="lack the forecast's origin, 2024-02-02"):
        history_of(labelled(Y, DAYS)[:20], DAYS[-1])


@pytest.mark.parametrize("days", [DAYS.tz_localize("Asia/Tokyo"), DAYS.to_period("D")])
def test_history_meets_the_origin_of_a_declared_model(days):
    with pm.Model(coords={"time": days[:FIT]}) as model:
        pgas.Returns("y", pgas.AR1("x", 0, 0.9, 0.2, dims="time"), observed=Y[:FIT])
    origin = pgas.forecast(DRAWS[["x_last"]], model)["origin"].variable
    assert history_of(labelled(Y, days), origin)[0, FIT - 1] == 0


def test_declared_models_are_checked_and_matched():
    with pm.Model(coords={"time": DAYS, "back": DAYS[::-1]}) as model:
        with pytest.raises(ValueError, match="coordinate 'back' run newest first"):
            pgas.AR1("back_x", 0, 0.9, 0.2, dims="back")
        x = pgas.AR1("x", 0, 0.9, 0.2, dims="time")
        with pytest.raises(ValueError, match="returns run newest first"):
            pgas.Returns("back_y", x, observed=labelled(Y, DAYS)[::-1])
        y = pgas.Returns(
            "y",
            x,
            mean=pd.Series(Z, range(1, COUNT + 1))[::-1],
            observed=pd.Series(Y, range(1, COUNT + 1)),
        )
    np.testing.assert_array_equal(y.owner.op.dist_params(y.owner)[0].data, Z)
    assert list(model.named_vars) == ["x", "y"]


def test_no_forecast_starts_from_the_oldest_day():
    with pm.Model(coords={"time": DAYS[::-1]}) as model:
        x = pm.GaussianRandomWalk("x", 0, 0.1, init_dist=pm.Normal.dist(), dims="time")
        pm.Normal("y", 0, np.exp(x / 2), observed=Y, dims="time")
    with pytest.raises(ValueError, match="coordinate 'time' run newest first"):
        pgas.forecast(point_mass(10, x=Z), model)


@pytest.mark.long
def test_a_spreadsheet_with_two_header_rows_serves_every_batch(tmp_path):
    table = pd.concat({"Close": pd.DataFrame({"a": Y, "b": Z}, DAYS.astype(str))}, axis=1)
    table = table.reset_index(names="Date").reindex(range(COUNT + 2))
    options = {
        "draws": 100,
        "tune": 50,
        "chains": 1,
        "cores": 1,
        "random_seed": 1,
        "progressbar": False,
    }
    fits = pgas.fit_many(table, **options)
    fits.to_netcdf(tmp_path / "fits.nc")
    assert fits.equals(pgas.fit_many(pd.DataFrame({"a": Y, "b": Z}, DAYS), **options))
    weights = {("Close", "b"): 1.0}
    result = pgas.backtest(
        table, pgas.msv_model, train=FIT, particles=200, weights=weights, **options
    )
    assert result["returns"].to_series().to_dict() == dict(zip(DAYS[FIT:], Z[FIT:], strict=True))
    assert result["value_at_risk"].notnull().all()

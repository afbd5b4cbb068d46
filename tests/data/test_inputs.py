"""Every ordinary form of data gives the clean numbers, or a message that names the cause."""

import copy
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import pymc_pgas as pgas
from pymc_pgas.data.inputs import read_panel, read_regressors, read_series
from tests.sampling.models import sample

DATES = pd.bdate_range("2024-01-02", periods=40)
# Eighths are exact in single precision and in text.
VALUES = (np.random.default_rng(1).integers(1, 20, 40) * np.tile([1, -1, -1, 1], 10)) / 8
GAPPED = np.where(np.isin(np.arange(40), [0, 7, 8, 39]), np.nan, VALUES)
SERIES = pd.Series(VALUES, DATES, name="ret")
TABLE = pd.DataFrame({"date": DATES, "ret": VALUES})
PANEL = pd.DataFrame({"a": VALUES, "b": GAPPED[::-1], "c": 2 * VALUES}, DATES)


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def with_none(values):
    return [None if np.isnan(value) else value for value in values]


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


CONTAINERS = {
    "list": list,
    "list with None": with_none,
    "tuple": tuple,
    "float32": lambda v: v.astype("float32"),
    "float16": lambda v: v.astype("float16"),
    "strided": lambda v: np.repeat(v, 2)[::2],
    "read-only": read_only,
    "masked": lambda v: np.ma.masked_array(np.nan_to_num(v, nan=99), np.isnan(v)),
    "column": lambda v: v[:, None],
    "series": pd.Series,
    "frame": pd.DataFrame,
    "nullable": lambda v: pd.Series(with_none(v), dtype="Float64"),
    "arrow": lambda v: pd.Series(with_none(v), dtype="float64[pyarrow]"),
    "objects": lambda v: pd.Series(with_none(v), dtype=object),
    "numbers as text": lambda v: pd.Series([" " if np.isnan(x) else f" {x}" for x in v]),
    "xarray": xr.DataArray,
    "xarray dataset": lambda v: xr.Dataset({"ret": ("day", v)}),
    "polars": lambda v: pl.Series("ret", with_none(v)),
    "polars frame": lambda v: pl.DataFrame({"date": DATES.date.tolist(), "ret": with_none(v)}),
    "arrow table": lambda v: pa.table({"ret": v}),
    "dict": lambda v: {"date": DATES, "ret": v},
}


@pytest.mark.parametrize("values", [VALUES, GAPPED], ids=["whole", "gaps"])
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers_give_the_same_numbers(container, values):
    read = read_series(CONTAINERS[container](values)).to_numpy()
    np.testing.assert_array_equal(read, values[:, None], strict=True)


@pytest.mark.parametrize("make", [np.array, lambda v: pd.Series(v, dtype="Int64"), np.ma.array])
def test_integers(make):
    read = read_series(make((8 * VALUES).astype(int))).to_numpy()
    np.testing.assert_array_equal(read[:, 0], 8 * VALUES, strict=True)


def test_the_users_data_are_neither_changed_nor_shared():
    table = TABLE.assign(date=DATES.strftime("%d/%m/%Y"), ret=GAPPED)
    before, values = copy.deepcopy(table), VALUES.copy()
    pgas.sv_model(table)
    pd.testing.assert_frame_equal(table, before)
    model = pgas.sv_model(values)
    values[:] = 0
    np.testing.assert_array_equal(model.rvs_to_values[model["y"]].data, VALUES)


DATED = {
    "index": SERIES,
    "periods": SERIES.to_period("D"),
    "time zone": SERIES.tz_localize("Asia/Tokyo"),
    "date objects": SERIES.set_axis(DATES.date),
    "arrow dates": SERIES.set_axis(pd.Index(DATES.date, dtype="date32[pyarrow]")),
    "one group": pd.concat({"spx": SERIES}),
    "xarray": SERIES.to_xarray(),
    "column": TABLE,
    "last column": TABLE[["ret", "date"]],
    "column of periods": TABLE.assign(date=DATES.to_period("D")),
    "polars": pl.from_pandas(TABLE),
    "file with a row counter": csv(TABLE.to_csv()),
    "file with an unnamed date column": csv(SERIES.to_csv()),
    "file with UTC offsets": csv(SERIES.tz_localize("Asia/Tokyo").to_csv()),
    "file with empty rows": csv(TABLE.to_csv(index=False) + ",\n , \n"),
    "file with an empty column": csv(TABLE.to_csv(index=False, lineterminator=",\n")),
    **{
        f"file with {form}": csv(TABLE.to_csv(index=False, date_format=form))
        for form in ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%d-%b-%y", "%B %d, %Y"]
    },
}


@pytest.mark.parametrize("form", DATED)
def test_dates_become_the_time_coordinate(form):
    read = read_series(DATED[form])
    assert read.index.tolist() == DATES.tolist()
    np.testing.assert_array_equal(read.to_numpy()[:, 0], VALUES)


@pytest.mark.parametrize(
    "labels",
    [
        [f"day {n}" for n in range(40)],
        list(range(100, 140)),
        list(range(40, 0, -1)),
        DATES.strftime("%Y-%m-%d").tolist(),
        DATES.strftime("%Y%m%d").astype(int).tolist(),
    ],
    ids=["text", "integers", "row numbers after a reversal", "dates as text", "compact dates"],
)
def test_other_labels_are_kept(labels):
    assert list(pgas.sv_model(SERIES.set_axis(labels)).coords["time"]) == labels


def test_hours_across_the_end_of_summer_time_are_given_in_utc():
    hours = pd.date_range("2024-10-26 12:00", periods=40, freq="h", tz="UTC")
    local = SERIES.set_axis(hours.tz_convert("Europe/Paris"))
    for form in (local, csv(local.to_csv())):
        assert read_series(form).index.tolist() == hours.tz_localize(None).tolist()


@pytest.mark.parametrize(
    "panel",
    [
        PANEL,
        PANEL.convert_dtypes(),
        csv(PANEL.rename_axis("Date").reset_index().to_csv()),
        pl.from_pandas(PANEL.reset_index()),
        pd.concat({"Close": PANEL}, axis=1),
        xr.DataArray(PANEL.T, dims=("asset", "time")),
    ],
    ids=["frame", "nullable", "file", "polars", "two header rows", "xarray with time last"],
)
def test_panels_keep_their_numbers_and_labels(panel):
    read = read_panel(panel)
    assert (read.index.tolist(), read.columns.tolist()) == (DATES.tolist(), ["a", "b", "c"])
    np.testing.assert_array_equal(read.to_numpy(), PANEL.to_numpy())


def test_numbered_days_are_no_asset_but_an_index_of_shares_is():
    table = pd.DataFrame({"day": range(1, 41), "index": VALUES, "b": -VALUES})
    read = read_panel(table)
    assert (read.index[0], read.columns.tolist()) == (1, ["index", "b"])


def changed(value, row=5):
    series = SERIES.astype(object) if isinstance(value, str) else SERIES.copy()
    series.iloc[row] = value
    return series


SWAPPED = SERIES.iloc[[0, 1, 3, 2, *range(4, 40)]]
REFUSED = {
    "newest first": (SERIES[::-1], "newest first, from 2024-02-26"),
    "newest first as text": (csv(SERIES[::-1].to_csv(), index_col=0), "newest first"),
    "newest first in a column": (csv(TABLE[::-1].to_csv(date_format="%d/%m/%Y")), "newest first"),
    "newest first as numbers": (csv(TABLE[::-1].to_csv(date_format="%Y%m%d")), "newest first"),
    "newest first as periods": (SERIES.to_period("D")[::-1], "newest first"),
    "out of order": (SWAPPED, "2024-01-04 in row 3 follows 2024-01-05"),
    "repeated": (SERIES.iloc[[0, 1, 1, 2]], "2024-01-03 is repeated"),
    "no date": (TABLE.assign(date=DATES.where(DATES[3] != DATES)), "Row 3.*after 2024-01-04"),
    "a total": (csv(TABLE.to_csv(index=False) + "Total,3.5\n"), "'Total' in row 40 is not a date"),
    "constant": (np.full(30, 0.5), "constant at 0.5"),
    "all zero": (np.zeros(30), "constant at 0"),
    "empty": ([], "empty"),
    "empty frame": (TABLE[:0], "empty"),
    "only dates": (TABLE[["date"]], "empty"),
    "one value": ([np.nan, 1.0], "only one observation"),
    "all missing": (np.full(30, np.nan), "all missing"),
    "infinity": (changed(-np.inf), "infinite value in column 'ret' at 2024-01-09"),
    "decimal comma": (changed("1,23"), "'1,23' in column 'ret' at 2024-01-09.*decimal="),
    "percent sign": (changed("0.5%"), "'0.5%'.*percent signs"),
    "both at once": (changed("0,5%"), r'replace\(",", "."\)'),
    "brackets": (changed("(0.5)"), "hyphen in front, not in brackets"),
    "a mark for missing": (changed("."), r"na_values=\['.'\]"),
    "a spreadsheet's error": (changed("#DIV/0!"), "na_values"),
    "semicolons and index_col": (csv(TABLE.to_csv(sep=";"), index_col=0), "check `sep`"),
    "a currency": (changed("$1.50"), "Remove any symbols"),
    "semicolons": (csv(TABLE.to_csv(sep=";", decimal=",", index=False)), "sep=';'"),
    "tabs": (csv(TABLE.to_csv(sep="\t", index=False)), r"sep='\\t'"),
    "bare decimal commas": (csv("ret\n0,53\n-1,21\n0,07\n"), "decimal="),
    "no header": (csv("0.34\n-0.61\n0.2\n"), "'0.34'.*header=None"),
    "no header over dates": (csv("2024-01-02,1\n2024-01-03,-2\n2024-01-04,1\n"), "header=None"),
    "no header over an index": (csv(SERIES.to_csv(header=False), index_col=0), "header=None"),
    "a title": (csv("My returns\n" + TABLE.to_csv(index=False)), "'date' in row 0 is not a date"),
    "several columns": (PANEL, "3 columns.*msv_model.*fit_many"),
    "a row": (VALUES[None, :], "transpose"),
    "a stacked panel": (PANEL.stack(), "unstack"),
    "three axes": (np.ones((4, 3, 2)), r"shape \(4, 3, 2\)"),
    "ragged rows": ([[1.0, 2.0], [3.0]], "same length"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_sv_model_names_the_cause(case):
    data, message = REFUSED[case]
    with pytest.raises(ValueError, match=message):
        pgas.sv_model(data)


@pytest.mark.parametrize(
    "data, message",
    [
        ("returns.csv", "read_csv"),
        (None, "NoneType"),
        (VALUES > 0, "True and False"),
        (VALUES * 1j, "real"),
    ],
)
def test_what_is_not_numbers_is_refused(data, message):
    with pytest.raises(TypeError, match=message):
        pgas.sv_model(data)


@pytest.mark.parametrize(
    "data, message",
    [
        (PANEL.T, "transpose"),
        (PANEL.to_numpy().T, "transpose"),
        (PANEL[:3].T, "transpose"),
        (PANEL.assign(b=np.nan), "column 'b' are all missing"),
        (PANEL.assign(b=1.0), "column 'b' are constant"),
        (PANEL.assign(b="NYSE"), "'NYSE' in column 'b'"),
        (PANEL.set_axis(["a", "b", "a"], axis=1), "more than one column named 'a'"),
        (PANEL[::-1], "newest first"),
    ],
)
def test_msv_model_names_the_cause(data, message):
    with pytest.raises(ValueError, match=message):
        pgas.msv_model(data)


def test_more_assets_than_days_are_taken_where_rows_are_dated():
    wide = pd.DataFrame(VALUES.reshape(4, 10), DATES[:4])
    assert read_panel(wide).shape == (4, 10)


@pytest.mark.parametrize("names", [["7203", "10107", "0005"], ["0.25", "0.5", "10"]])
def test_tickers_and_maturities_are_no_lost_header(names):
    table = csv(PANEL.set_axis(names, axis=1).rename_axis("Date").to_csv())
    assert read_panel(table).columns.tolist() == names


def test_a_crash_and_a_few_zeros_pass_unchanged_and_in_silence():
    returns = np.random.default_rng(1).normal(size=200)
    returns[[3, 50, 51, 120]] = 0, 0, 0, -20
    model = pgas.sv_model(returns)
    np.testing.assert_array_equal(model.rvs_to_values[model["y"]].data, returns)


@pytest.mark.parametrize("values", [[0.5, 0.2], [0.0, 1.0], [0.3, 0.1, 0.9]])
def test_very_short_series_pass_in_silence(values):
    assert len(pgas.sv_model(values).coords["time"]) == len(values)


LONGER = pd.Series(np.arange(1.0, 43), pd.bdate_range("2023-12-29", periods=42), name="time")


@pytest.mark.parametrize(
    "regressors",
    [
        np.arange(3, 43),
        LONGER,
        LONGER.reset_index(),
        LONGER.set_axis(LONGER.index.strftime("%Y-%m-%d")),
        pd.DataFrame({"time": np.arange(3, 43)}),
    ],
    ids=["by position", "by date", "dates in a column", "dates as text", "a trend named time"],
)
def test_regressors_are_matched_to_the_days(regressors):
    read = read_regressors(regressors, read_series(SERIES))
    np.testing.assert_array_equal(read.to_numpy(), np.arange(3.0, 43)[:, None])


def test_regressors_may_be_missing_where_the_return_is():
    read = read_regressors(GAPPED[:, None] ** 2, read_series(GAPPED))
    np.testing.assert_array_equal(read.to_numpy()[:, 0], GAPPED**2)


def test_no_return_is_drawn_for_a_day_whose_regressor_is_unknown():
    regressor = np.where(np.arange(40) == 7, np.nan, 5 + VALUES**2)
    model = pgas.sv_model(GAPPED, regressors=regressor)
    idata = sample(model, 5, tune=0)
    assert np.flatnonzero(idata.posterior["y"].isnull().any(["chain", "draw"])).tolist() == [7]
    assert pgas.forecast(idata, model, data={"regressors": [6.0]})["y"].notnull().all()


@pytest.mark.parametrize(
    "regressors, message",
    [
        (np.ones(39), "39 rows, but the returns have 40"),
        (SERIES.shift(1), "no value in column 'ret' at 2024-01-02"),
        (LONGER[:-1], "no value in column 'time' at 2024-02-26"),
        (pd.Series(1.0, DATES + pd.Timedelta(days=365)), "no label is in both"),
        (np.zeros(40), "zero on every observed day"),
        (2 * SERIES, "fit the returns .*exactly"),
    ],
)
def test_bad_regressors_are_refused(regressors, message):
    with pytest.raises(ValueError, match=message):
        pgas.sv_model(SERIES, regressors=regressors)


MONTHS = pd.period_range("2010-01", periods=40, freq="M")


@pytest.mark.parametrize(
    "labels",
    [
        DATES.strftime("%Y%m%d"),
        *(MONTHS.strftime(form) for form in ("%m/%Y", "%YM%m", "%b-%y")),
        pd.period_range("2010-01", periods=40, freq="Q").strftime("%Y Q%q"),
        pd.to_timedelta(range(40), "min"),
    ],
)
def test_short_forms_of_dates_are_checked_for_order(labels):
    series = pd.Series(VALUES, labels)
    assert read_series(series).index.equals(labels)
    with pytest.raises(ValueError, match="newest first"):
        read_series(series[::-1])


def test_numbers_that_label_rows_are_neither_regressors_nor_assets():
    days = DATES.strftime("%Y%m%d").astype(int)
    table = pd.DataFrame({"Unnamed: 0": range(40), "date": days, "rate": VALUES[::-1]})
    returns = read_series(TABLE.assign(date=days))
    assert list(read_regressors(table, returns)) == ["rate"]
    with pytest.raises(ValueError, match="newest first"):
        read_regressors(table[::-1], returns)
    assert list(read_panel(PANEL.assign(**{"Unnamed: 0": range(40)}))) == list(PANEL)


def test_regressors_in_another_time_zone_are_matched_by_the_instant():
    hours = pd.date_range("2024-01-01", periods=100, freq="h", tz="UTC")
    returns = read_series(pd.Series(VALUES, hours[50:90].tz_convert("America/New_York")))
    matched = read_regressors(pd.Series(np.arange(100.0), hours), returns)
    np.testing.assert_array_equal(matched[0], np.arange(50, 90))
    assert matched.index.equals(returns.index)
    daily = read_regressors(
        SERIES.tz_localize("Asia/Tokyo"), read_series(SERIES.tz_localize("UTC"))
    )
    np.testing.assert_array_equal(daily["ret"], VALUES)

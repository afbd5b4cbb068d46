"""Out-of-sample forecasts: a fit now and then, and an update and a forecast for each day."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_pgas.analysis import risk
from pymc_pgas.analysis.filtering import check_memory
from pymc_pgas.analysis.fits.consistency import daily_checksums
from pymc_pgas.analysis.fits.days import declared
from pymc_pgas.analysis.fits.results import RandomSeed, check_count
from pymc_pgas.analysis.updates.predictions import check_no_regressors
from pymc_pgas.analysis.validation import daily_tests
from pymc_pgas.batch.fitting import ModelBuilder, built, check_fit_options
from pymc_pgas.batch.stretches import QUANTILES, Design, Stretch, rows_of, run_stretch
from pymc_pgas.batch.workers import Outcome, report, root_seed, run_tasks, task_seed
from pymc_pgas.data.alignment import match
from pymc_pgas.data.dates import holds_dates
from pymc_pgas.data.inputs import late_columns_allowed
from pymc_pgas.data.labels import describe, read_axis
from pymc_pgas.data.series import checked_rows
from pymc_pgas.data.tables import as_frame
from pymc_pgas.models import sv_model
from pymc_pgas.statespace.day import Day
from pymc_pgas.structure.centring.reparameterisation import centred
from pymc_pgas.structure.dimensions import dimensions, labelled, series_name
from pymc_pgas.structure.observations import shape_of
from pymc_pgas.structure.reading import reading_for

_TUNE_FOR_ONE_PATH = 250
#: Each day's results, by the dimension that they have beside time, the horizon and the series.
_DAILY = dict.fromkeys(["mean", "sd", "crps", "pit", "log_density"], ()) | {
    "quantiles": ("quantile",),
    "value_at_risk": ("level",),
    "expected_shortfall": ("level",),
}


def backtest(
    data: Any,
    model: ModelBuilder = sv_model,
    *,
    train: int,
    refit_every: int = 20,
    window: str = "expanding",
    horizon: int | Sequence[int] = 1,
    cumulative: bool = False,
    level: risk.Levels = (0.95, 0.99),
    weights: Any = None,
    known_ahead: bool = False,
    var_name: str | None = None,
    particles: int = 20_000,
    executor: Any = None,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> xr.Dataset:
    """Forecast each day from the days before it, and score and test the forecasts.

    The model is fitted every `refit_every` days. In between, its draws take in each new day as in
    `update`, so every forecast carries the uncertainty of the parameters.

    Parameters
    ----------
    data : Series, DataFrame or array
        A row for each day, oldest first. Its labels are read and checked as in `sv_model`.
    model : callable, default `sv_model`
        Takes some consecutive rows of `data` and returns their ``pm.Model``. Its priors may depend
        on those rows as a whole, but its likelihood may not.
    train : int
        The number of days in the first fit. Every later day is forecast.
    refit_every : int, default 20
        The model is also fitted again whenever few effective draws are left, as after a crash.
    window : {"expanding", "rolling"}, default "expanding"
        Whether a fit uses all earlier days, or the last `train` of them.
    horizon : int or list of int, default 1
        How many days ahead each forecast looks. A list gives the result a dimension ``horizon``.
    cumulative : bool, default False
        Whether to forecast the sum of the days up to each horizon, and not the last day alone.
    level : float or list of float, default (0.95, 0.99)
        The confidence levels of the value at risk.
    weights : number, dict, Series, DataFrame or array, optional
        A portfolio's weights, as for `value_at_risk`; or a table of them with a row for each day.
        A forecast holds those of its first day. Without them each series has its own results.
    known_ahead : bool, default False
        Whether the model's regressors were known `horizon` days before, as a calendar is. Beyond
        one day, any other than the observations' own lags are refused unless they were.
    var_name : str, optional
        The observed variable that holds the returns. The default is the first.
    particles : int, default 20000
        The number of futures in each forecast.
    executor, cores, random_seed, progressbar, **sample_kwargs
        As for `fit_many`, with a task for each refit, and one chain by default. A model with
        one path is tuned for 250 draws.

    Returns
    -------
    xarray.Dataset
        ``time`` is the day that was forecast, or the last day of a sum. For each day and series:
        ``returns``, and the forecast's ``mean``, ``sd``, ``quantiles``, ``pit``, ``crps`` and
        ``log_density``; and for each level its ``value_at_risk``, ``expected_shortfall`` and
        ``violation``. ``log_likelihood`` is the joint log density of a day's data, ``log_score``
        its sum, and ``log_score_error`` that sum's Monte Carlo error. Each level has the results of
        `risk_tests`. For each ``refit``, labelled by its first forecast day: the posterior means,
        ``r_hat``, the number of ``fits`` made until the next, and the coordinates ``error`` and
        ``warning``. If a refit fails, its days and the log score are NaN.

    Examples
    --------
    >>> import pymc_pgas as pgas
    >>> result = pgas.backtest(
    ...     pgas.datasets.sp500()[-270:], train=250, draws=200, tune=200, cores=1, progressbar=False
    ... )
    >>> dict(result["value_at_risk"].sizes)
    {'time': 20, 'level': 2}
    """
    check_fit_options(model, sample_kwargs)
    train, stride = check_count("train", train, least=2), check_count("refit_every", refit_every)
    if window not in ("expanding", "rolling"):
        raise ValueError(f'`window` must be "expanding" or "rolling", but it is {window!r}.')
    data = checked_rows(as_frame(data, "returns") if isinstance(data, Mapping) else data)
    horizons, levels = _horizons(horizon, len(data), train), risk.check_levels(level)
    particles = check_count("particles", particles, least=int(np.ceil(1 / (1 - levels.max()))))
    day = _day_of(built(model, data))
    name, returns = _returns(day, data, var_name, train, model)
    if horizons.max() > 1 and not known_ahead:
        check_no_regressors(day)
    size = 8 * particles * day.width * (20 + 3 * horizons.max())
    check_memory(size, f"`particles`={particles:,}", "Use fewer")
    held = None if weights is None else _weights(weights, returns, train, day.model)

    width, options = train if window == "rolling" else None, {"chains": 1, **sample_kwargs}
    if len(reading_for(day.model).series) == 1:
        options.setdefault("tune", _TUNE_FOR_ONE_PATH)
    design = Design(model, name, width, horizons, cumulative, levels, particles, options)
    tasks = _tasks(design, data, range(train, len(data), stride), held, root_seed(random_seed))
    outcomes = run_tasks(
        run_stretch,
        tasks,
        executor=executor,
        cores=cores,
        progressbar=progressbar,
        title="Backtesting",
    )
    result = _by_day(design, _realised(design, returns, held), outcomes, tasks, stride)
    result = _with_totals(result, outcomes).merge(_by_refit(day.model, result, outcomes, stride))
    timing = day.timeline.timings[name]
    checksums = daily_checksums(day.model)[timing.lag :][: len(timing.values)]
    result["data_checksum"] = "time", checksums[-len(returns) :]
    result.attrs = {"observed": ", ".join(day.timeline.timings), "cumulative": int(cumulative)}
    result.attrs["long_name"] = series_name(day.model, name) if held is None else "Portfolio"
    report([describe(first) for first in result.indexes["refit"]], outcomes, "refits")
    return result.isel(
        {d: 0 for d, x in (("level", level), ("horizon", horizon)) if not np.ndim(x)}
    )


def _horizons(horizon: Any, days: int, train: int) -> np.ndarray:
    found = [check_count("horizon", each) for each in (horizon if np.ndim(horizon) else [horizon])]
    if not found or len(set(found)) < len(found):
        raise ValueError(f"`horizon` must be one number or several that differ, not {horizon!r}.")
    if train + max(found) > days:
        ahead = f" {max(found)} days ahead" * (max(found) > 1)
        raise ValueError(
            f"`train` is {train}, which leaves none of the {days} days to forecast{ahead}."
        )
    return np.array(found)


def _day_of(model: pm.Model) -> Day:
    return Day(
        model := centred(model), [rv.name for rv in model.free_RVs], np.random.default_rng(0)
    )


def _returns(
    day: Day, data: Any, var_name: str | None, train: int, build: ModelBuilder
) -> tuple[str, xr.DataArray]:
    """The observed variable's name, and its values after the first fit, with "time" first."""
    observed = day.choose(var_name)
    time, count = observed.dims[observed.axis], len(data) - train
    # Days are matched to rows from the end, so only the first rows may be lost, as to a lag.
    if len(observed.values) != len(data):
        with late_columns_allowed():
            first = _day_of(build(rows_of(data, 0, train))).choose(observed.name)
        if len(first.values) != len(observed.values) - count:
            raise ValueError(
                "`model` must give each row after the first `train` one day, and it does not. "
                "Leave missing values in as NaN, or drop their rows before the backtest."
            )
    returns = declared(day.model, observed, observed.values).transpose(time, ...)
    returns = returns.rename({time: "time"})[-count:]
    index = data.index if hasattr(data, "iloc") else pd.RangeIndex(len(data))
    labels = returns.indexes.get("time", index[-count:])
    return observed.name, returns.assign_coords(time=read_axis(labels).labels.rename("time"))


def _weights(weights: Any, returns: xr.DataArray, train: int, model: pm.Model) -> np.ndarray:
    """As (day, series), for the days that are forecast."""
    days, dims = returns.indexes["time"], returns.dims[1:]
    weights = weights.to_pandas() if isinstance(weights, xr.DataArray) else weights
    dated = isinstance(weights, pd.Series | pd.DataFrame) and holds_dates(weights.index)
    if dated or (np.ndim(weights) == 1 + len(dims) and min(np.shape(weights)) > 1):
        table = pd.DataFrame(weights)
        if table.index.equals(pd.RangeIndex(len(table))) and len(table) - len(days) in (0, train):
            table = table.iloc[-len(days) :]
        else:
            table = table.iloc[match(days, table.index, "rows of the weights")]
        plain = not isinstance(weights, pd.DataFrame)
        rows = [row.to_numpy() if plain else row for _, row in table.iterrows()]
        rows = rows if dims else [np.squeeze(row).item() for row in map(np.asarray, rows)]
    else:
        rows = [weights]
    found = [risk.portfolio_weights(row, returns, dims).to_numpy().ravel() for row in rows]
    for row in found:
        risk.check_correlated(row, risk.CORRELATION_UNSTATED in model.named_vars)
    return np.broadcast_to(found, (len(days), len(found[0])))


def _tasks(design: Design, data: Any, origins: range, weights: Any, root: int) -> list[tuple]:
    tasks = []
    for origin in origins:
        first, stop = origin - (design.window or origin), min(origin + origins.step, origins.stop)
        # One more day gives the last that is forecast the next state that leverage needs.
        rows = rows_of(data, first, stop + design.horizons.max())
        own = None if weights is None else weights[origin - origins.start : stop - origins.start]
        tasks.append(
            (design, rows, range(origin - first, stop - first), own, task_seed(root, origin))
        )
    return tasks


def _realised(design: Design, returns: xr.DataArray, weights: np.ndarray | None) -> xr.DataArray:
    """What each forecast was of, as (time, horizon, ...)."""
    found = []
    for horizon in design.horizons:
        values = returns
        if design.cumulative:
            values = sum((returns.shift(time=k) for k in range(1, horizon)), returns)
        if weights is not None:
            held = returns.copy(data=weights.reshape(returns.shape)).shift(time=horizon - 1)
            values = (values * held).where(held != 0, 0).sum(returns.dims[1:], skipna=False)
        found.append(values)
    return xr.concat(found, pd.Index(design.horizons, name="horizon")).transpose("time", ...)


def _by_day(
    design: Design, returns: xr.DataArray, outcomes: list[Outcome], tasks: list[tuple], stride: int
) -> xr.Dataset:
    result = xr.Dataset({"returns": returns}, {"level": design.levels, "quantile": list(QUANTILES)})
    layouts = {n: ("time", "horizon", *own, *returns.dims[2:]) for n, own in _DAILY.items()}
    layouts["log_likelihood"] = ("time", "horizon")
    tables = {n: np.full([result.sizes[d] for d in dims], np.nan) for n, dims in layouts.items()}
    for index, (outcome, (_, _, origins, *_)) in enumerate(zip(outcomes, tasks, strict=True)):
        for (origin, horizon), found in (
            {}.items() if outcome.error else outcome.value.forecasts.items()
        ):
            time = index * stride + origin - origins.start + horizon - 1
            for name, values in found.items():
                table = tables[name]
                table[time, list(design.horizons).index(horizon)] = values.reshape(table.shape[2:])
    result = result.assign({name: (layouts[name], table) for name, table in tables.items()})
    return result.assign(violation=result["value_at_risk"] < -result["returns"])


def _with_totals(result: xr.Dataset, outcomes: list[Outcome]) -> xr.Dataset:
    """A total of fewer days than were asked for would look better than it is, so it is NaN."""
    scores, limits = result["log_likelihood"].to_numpy().T, result["value_at_risk"]
    totals = [
        each[horizon - 1 :].sum()
        for each, horizon in zip(scores, result["horizon"].values, strict=True)
    ]
    variances = np.sum([o.value.variances for o in outcomes if not o.error], axis=0)
    result["log_score"] = "horizon", totals
    result["log_score_error"] = np.sqrt(variances) + 0 * result["log_score"]

    layout, tests = limits.isel(time=0, drop=True), []
    returns, pit, shortfall = (
        result[name].to_numpy() for name in ("returns", "pit", "expected_shortfall")
    )
    for horizon, level, *series in np.ndindex(layout.shape):
        tests.append(
            daily_tests(
                returns[:, horizon, *series],
                limits.to_numpy()[:, horizon, level, *series],
                shortfall[:, horizon, level, *series],
                pit[:, horizon, *series],
                level=result["level"].values[level],
                horizon=int(result["horizon"][horizon]),
            )
        )
    columns = {name: np.reshape([each[name] for each in tests], layout.shape) for name in tests[0]}
    return result.assign({name: (layout.dims, values) for name, values in columns.items()})


def _by_refit(
    model: pm.Model, days: xr.Dataset, outcomes: list[Outcome], stride: int
) -> xr.Dataset:
    result = xr.Dataset(coords={"refit": days.indexes["time"][::stride].rename("refit")})
    for field in ("error", "warning"):
        result.coords[field] = (
            "refit",
            np.array([getattr(o, field) for o in outcomes], dtype=object),
        )
    done = [Stretch({}, np.zeros(0), {}, []) if o.error else o.value for o in outcomes]
    result["r_hat"] = "refit", [max(each.r_hats, default=np.nan) for each in done]
    result["fits"] = "refit", [len(each.r_hats) for each in done]
    for name, example in max((each.parameters for each in done), key=len).items():
        values = [each.parameters.get(name, np.full(example.shape, np.nan)) for each in done]
        if name not in days and all(x.shape == shape_of(model[name]) for x in values):
            result[name] = labelled(model, np.array(values), ("refit", *dimensions(model, name)))
    return result

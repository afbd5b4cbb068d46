"""Out-of-sample forecasts, from refits and the filter between them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_pgas.analysis import risk
from pymc_pgas.analysis.filters.daily import (
    DEFAULT_PARTICLES,
    Cloud,
    Predictor,
    integral_transform,
)
from pymc_pgas.analysis.filters.predictors import predictor_for
from pymc_pgas.analysis.fits.parameters import parameter_names, parameter_values
from pymc_pgas.analysis.fits.results import RandomSeed, check_count, pooled, posterior
from pymc_pgas.analysis.smoothing import declared
from pymc_pgas.batch.many import ModelBuilder, check_fit_options, sample
from pymc_pgas.batch.workers import Outcome, report, root_seed, run_tasks, task_seed
from pymc_pgas.data.labels import describe
from pymc_pgas.data.series import checked_rows
from pymc_pgas.data.tables import as_frame
from pymc_pgas.inference.coupling import followed
from pymc_pgas.inference.plan import plan_for
from pymc_pgas.models import sv_model
from pymc_pgas.sampling.steps import steps
from pymc_pgas.structure.centring.change import values_at
from pymc_pgas.structure.centring.twin import centred
from pymc_pgas.structure.dimensions import dimensions, labelled
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.observations import shape_of
from pymc_pgas.structure.paths import is_ar1
from pymc_pgas.structure.simulation.batched import Inputs
from pymc_pgas.structure.simulation.day import Day

#: A refit gives only its posterior means, so a short one will do where the steps mix at once.
_QUICK = {"draws": 250, "tune": 100, "step": steps, "compile_kwargs": {"mode": "FAST_COMPILE"}}
#: A filter that starts from the fit's own draws has long forgotten them after so many days.
_RUN_UP = 100


@dataclass
class Design:
    """What every refit shares."""

    build: ModelBuilder
    name: str
    weights: np.ndarray | None
    levels: np.ndarray
    particles: int
    sample_kwargs: dict
    #: All the rows, where their one model can filter for every refit.
    rows: Any

    @cached_property
    def whole(self) -> pm.Model:
        return self.build(self.rows)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


class Forecasts(NamedTuple):
    """One refit's results. The arrays have a row for each day."""

    log_likelihood: np.ndarray
    pit: np.ndarray
    value_at_risk: np.ndarray
    expected_shortfall: np.ndarray
    parameters: dict[str, np.ndarray]


def backtest(
    data: Any,
    model: ModelBuilder = sv_model,
    *,
    train: int,
    refit_every: int = 20,
    window: str = "expanding",
    level: risk.Levels = (0.95, 0.99),
    weights: Any = None,
    var_name: str | None = None,
    particles: int = DEFAULT_PARTICLES,
    executor: Any = None,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> xr.Dataset:
    """Forecast each day from the days before it, and test the forecasts.

    The model is refitted every `refit_every` days. Between refits `particle_filter` takes in each
    new day, at the last fit's posterior means.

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
    window : {"expanding", "rolling"}, default "expanding"
        Whether a refit uses all earlier days, or the last `train` of them.
    level : float or list of float, default (0.95, 0.99)
        The confidence levels of the value at risk.
    weights : dict, Series or array, optional
        A portfolio's weights, as for `value_at_risk`. Without them each asset has its own results.
    var_name : str, optional
        The observed variable that holds the returns. The default is the first.
    particles : int, default 20000
        The number of predictive draws for each day, and of particles. A path that is filtered
        singly needs only a tenth as many particles, and takes 2,048 at least.
    executor, cores, random_seed, progressbar, **sample_kwargs
        As for `fit_many`, with a task for each refit, and one chain by default. One
        `AR1` path with up to four parameters gets 100 tuning and 250 kept draws.

    Returns
    -------
    xarray.Dataset
        For each day: ``returns``, ``log_likelihood`` (of all the day's observations) and ``pit``.
        For each day and level: ``value_at_risk``, ``expected_shortfall`` and ``violation``. Over
        all days: ``log_score``, the sum of ``log_likelihood``, and the results of `coverage_tests`
        for each level. For each ``refit``, labelled by its first forecast day: the parameters, and
        the coordinates ``error`` and ``warning``. The days of a refit that failed are NaN.

    Examples
    --------
    >>> import pymc_pgas as pgas
    >>> result = pgas.backtest(
    ...     pgas.datasets.sp500()[-300:], train=250, refit_every=25, draws=200, tune=200, cores=1,
    ...     progressbar=False,
    ... )
    >>> dict(result["value_at_risk"].sizes)
    {'time': 50, 'level': 2}
    """
    check_fit_options(model, sample_kwargs)
    train, stride = check_count("train", train, least=2), check_count("refit_every", refit_every)
    if window not in ("expanding", "rolling"):
        raise ValueError(f'`window` must be "expanding" or "rolling", but it is {window!r}.')
    data = checked_rows(as_frame(data, "returns") if isinstance(data, Mapping) else data)
    if train >= len(data):
        raise ValueError(
            f"`train` is {train}, which leaves none of the {len(data)} days to forecast."
        )
    whole = centred(built := model(data))
    name, returns = _returns(whole, data, var_name)
    if len(returns) != len(data):
        _check_rows_kept(
            centred(model(_rows(data, 0, train))), name, len(returns) - (len(data) - train)
        )
    returns = returns[train - len(data) :]
    if weights is not None:
        weights = risk.portfolio_weights(weights, returns, returns.dims[1:]).to_numpy()
        assets = returns.dims[1]
        returns = (returns * weights).isel({assets: weights != 0}).sum(assets, skipna=False)
    levels = risk.check_levels(level)
    particles = check_count("particles", particles, least=int(np.ceil(1 / (1 - levels.max()))))
    ordinary = set(sample_kwargs) <= {"draws", "tune", "chains"}
    quick = ordinary and whole is built and _mixes_at_once(whole)
    options = {"chains": 1, **(_QUICK if quick else {}), **sample_kwargs}
    shares = quick and window == "expanding" and _agree(model(_rows(data, 0, train)), whole, name)
    design = Design(model, name, weights, levels, particles, options, data if shares else None)

    root, origins, tasks = root_seed(random_seed), range(train, len(data), stride), []
    for origin in origins:
        first = origin - train if window == "rolling" else 0
        # One more day gives the last forecast day the next state that leverage needs.
        rows = _rows(data, first, origin + stride + 1)
        count = min(stride, len(data) - origin)
        tasks.append((design, rows, origin - first, count, task_seed(root, origin)))
    outcomes = run_tasks(
        _refit, tasks, executor=executor, cores=cores, progressbar=progressbar, title="Backtesting"
    )
    result = _assemble(whole, returns, outcomes, stride, levels)
    report([describe(day) for day in result.indexes["refit"]], outcomes, "refits")
    return result if np.ndim(level) else result.isel(level=0)


def _rows(data: Any, start: int, stop: int) -> Any:
    return getattr(data, "iloc", data)[start:stop]


def _mixes_at_once(model: pm.Model) -> bool:
    plan = plan_for(model)
    ours = {*plan.paths, *plan.parameters, *plan.missing} >= set(plan.reading.variables)
    if not (ours and len(plan.series) == len(plan.spaces) == 1 and is_ar1(model[plan.paths[0]])):
        return False
    return len(plan.spaces[0].joint) == len(plan.reading.entries(plan.parameters)) <= 4


def _run_up(predictor: Predictor, idata: Any, origin: int) -> tuple[int, Cloud | None]:
    """Where the filter starts, and from what. The fit knows no day after the `origin`."""
    draws, time, (series, *others) = posterior(idata), origin - _RUN_UP, predictor.series
    plain = not (others or predictor.gaussian) and series.is_linear and series.row is None
    if not (plain and time > 0 and series.name in draws):
        return 0, None
    states = np.resize(pooled(draws[series.name][..., time - 1]), (1, predictor.particles))
    return time, Cloud(states, np.zeros_like(states))


def _day_of(model: pm.Model) -> Day:
    return Day(model, [rv.name for rv in model.free_RVs], np.random.default_rng(0))


def _returns(model: pm.Model, data: Any, var_name: str | None) -> tuple[str, xr.DataArray]:
    """The observed variable's name, and its values with the dimension "time" first."""
    followed(model)
    observed = _day_of(model).choose(var_name)
    time = observed.dims[observed.axis]
    returns = declared(model, observed, observed.values).transpose(time, ...).rename({time: "time"})
    if "time" not in returns.coords:
        index = data.index if hasattr(data, "iloc") else pd.RangeIndex(len(data))
        returns.coords["time"] = index[-len(returns) :].rename("time")
    return observed.name, returns


def _check_rows_kept(first: pm.Model, name: str, days: int) -> None:
    """Days are matched to rows from the end, so only the first rows may be lost, as to a lag."""
    if len(_day_of(first).choose(name).values) != days:
        raise ValueError(
            "`model` must give each row after the first `train` one day, and it does not. Leave "
            "missing values in as NaN, or drop their rows before the backtest."
        )


def _refit(design: Design, rows: Any, known: int, count: int, seed: Any) -> Forecasts:
    """Fit the first `known` rows, and forecast the `count` that follow."""
    fitting, filtering = seed.spawn(2)
    idata, fitted = sample(design.build, _rows(rows, 0, known), fitting, design.sample_kwargs)
    model = design.build(rows) if design.rows is None else design.whole
    rows, rng = rows if design.rows is None else design.rows, np.random.default_rng(filtering)
    parameters = parameter_values(idata, centred(model))
    predictor = predictor_for(model, idata, design.particles, rng, thinned=True)
    observed = predictor.day.choose(design.name)
    first = len(observed.values) - (len(rows) - known)
    if design.rows is None:
        given = predictor.parameters | _fixed(predictor.model, parameters)
        then, now = (
            Day(m, given, np.random.default_rng(0)) for m in (centred(fitted), predictor.model)
        )
        _check_same_past(then, now, given, design.name)

    totals, days = [], []
    for step in predictor.steps(*_run_up(predictor, idata, first)):
        today = predictor.today(step, design.name)
        if today >= first:
            totals.append(step.before.normalised()[1])
        if today == first + count:
            break
        if today >= first:
            draws, value = predictor.draws(step)[design.name], observed.values[today]
            if design.weights is not None:
                held = design.weights != 0
                draws, value = draws @ design.weights, value[held] @ design.weights[held]
            risks = (f(-draws, design.levels) for f in (risk.loss_quantile, risk.loss_beyond))
            days.append((integral_transform(draws, value, rng), *risks))
    totals.append(step.after.normalised()[1])
    pit, value_at_risk, shortfall = map(np.array, zip(*days, strict=True))
    return Forecasts(np.diff(totals)[:count], pit, value_at_risk, shortfall, parameters)


def _fixed(model: pm.Model, parameters: dict) -> dict:
    """The parameters that the model has as data."""
    return {v.name: parameters[v.name][None] for v in model.data_vars if v.name in parameters}


def _agree(first: pm.Model, whole: pm.Model, name: str) -> bool:
    """Whether the first fit's model is the start of the whole one, at some ordinary values."""
    free = [rv for rv in whole.free_RVs if rv.name in parameter_names(whole)]
    values = values_at(whole, free, 0.3)
    parameters = {rv.name: value[None] for rv, value in zip(free, values, strict=True)}
    try:
        _check_same_past(_day_of(first), _day_of(whole), parameters, name)
    except (KeyError, ValueError):
        return False
    return True


def _check_same_past(then: Day, now: Day, parameters: dict, name: str) -> None:
    """Refuse a model in which later rows change the earlier days, as standardising does."""
    days = np.arange(len(then.choose(name).values))
    sides = []
    for day in (then, now):
        # With the same seed, the two models give the same draws only if they agree on these days.
        day.reseed(0)
        states = {key: np.ones((1, 1, *day.shapes[key[0]][:-1])) for key in day.offsets}
        draws = day.draw(Inputs(parameters, states, day.series_on(days[-20:])))[name]
        transitions = [value for each in day.transitions(parameters).values() for value in each]
        transitions += [x for each in day.dynamics.values() for x in each.series_on(days[-20:-1])]
        sides.append(
            np.concatenate([day.choose(name).values[days], draws, *transitions], axis=None)
        )
    if sides[0].shape != sides[1].shape or not np.allclose(sides[0], sides[1], 1e-9, 0, True):
        raise UnsupportedModelError(
            "The model of the earlier days changes when later rows are added, so the forecasts "
            "would see the future. Only a prior's own arguments may depend on the data as a whole: "
            "do not demean or standardise inside `model`, but give it a parameter."
        )


def _assemble(
    model: pm.Model, returns: xr.DataArray, outcomes: list[Outcome], stride: int, levels: np.ndarray
) -> xr.Dataset:
    result = xr.Dataset({"returns": returns}, {"level": levels})
    result.coords["refit"] = returns.indexes["time"][::stride].rename("refit")
    for field in ("error", "warning"):
        result.coords[field] = (
            "refit",
            np.array([getattr(o, field) for o in outcomes], dtype=object),
        )
    by_level = ("time", "level", *returns.dims[1:])
    daily = {"log_likelihood": ("time",), "pit": returns.dims}
    daily |= {"value_at_risk": by_level, "expected_shortfall": by_level}
    for name, dims in daily.items():
        result[name] = dims, np.full([result.sizes[dim] for dim in dims], np.nan)
    for index, outcome in enumerate(outcomes):
        for name in () if outcome.error else daily:
            result[name][index * stride : (index + 1) * stride] = getattr(outcome.value, name)

    losses, limit = -result["returns"], result["value_at_risk"]
    result["violation"] = (limit < losses).transpose(*by_level)
    result["log_score"] = result["log_likelihood"].sum(min_count=1)
    result.update(_coverage(result["violation"].where(losses.notnull() & limit.notnull())))
    return result.assign({n: v for n, v in _parameters(model, outcomes).items() if n not in result})


def _coverage(violations: xr.DataArray) -> xr.Dataset:
    layout = violations.isel(time=0, drop=True)
    tests = pd.DataFrame(
        risk.coverage_tests(violations[:, *index], level=layout["level"][index[0]].item())
        for index in np.ndindex(layout.shape)
    )
    return xr.Dataset(
        {n: layout.copy(data=tests[n].to_numpy().reshape(layout.shape)) for n in tests}
    )


def _parameters(model: pm.Model, outcomes: list[Outcome]) -> dict[str, xr.DataArray]:
    fits: list[dict] = [{} if outcome.error else outcome.value.parameters for outcome in outcomes]
    found = {}
    for name, example in max(fits, key=len).items():
        values = [fit.get(name, np.full(example.shape, np.nan)) for fit in fits]
        if all(value.shape == example.shape for value in values) and example.shape == shape_of(
            model[name]
        ):
            found[name] = labelled(model, np.array(values), ("refit", *dimensions(model, name)))
    return found

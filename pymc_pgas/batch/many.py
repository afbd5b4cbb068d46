"""A fit for each of many series."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_pgas.analysis.fits.centred import centred_fit
from pymc_pgas.analysis.fits.results import SAMPLE_DIMS, RandomSeed, last_states, posterior
from pymc_pgas.analysis.smoothing import path_summary
from pymc_pgas.batch.workers import Outcome, report, root_seed, run_tasks, task_seed
from pymc_pgas.data.alignment import joined
from pymc_pgas.data.labels import read_axis
from pymc_pgas.data.series import checked_rows, named_series
from pymc_pgas.models import sv_model
from pymc_pgas.structure.dimensions import dimensions, labelled
from pymc_pgas.structure.observations import shape_of
from pymc_pgas.structure.timeline import timeline_for

ModelBuilder = Callable[[Any], pm.Model]


def fit_many(
    data: Any,
    model: ModelBuilder = sv_model,
    *,
    keep: Callable[[Any, pm.Model], xr.Dataset] | None = None,
    executor: Any = None,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> xr.Dataset:
    """Fit a model to each of many series, in parallel.

    A series that fails is reported by name and costs no other result. An interrupt returns what is
    finished.

    Parameters
    ----------
    data : DataFrame, dict, 2-D array or list
        One series in each column, or in each entry of a dict or a list. A column of dates is time,
        as in `sv_model`.
    model : callable, default `sv_model`
        Takes one series and returns its ``pm.Model``.
    keep : callable, optional
        Takes a fit's result and its model, on the worker, and returns the Dataset to keep in place
        of the default one.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the fits run. The default is a pool of local processes.
    cores : int, optional
        The size of that pool; by default, all cores. With 1, the fits run in this process.
    random_seed : int or numpy.random.Generator, optional
        A series' draws depend only on this, its name and its values.
    progressbar : bool, default True
    **sample_kwargs
        For ``pm.sample``, such as ``draws``, ``tune`` and ``chains`` (4 by default). ``step`` must
        be a function of the model, such as `steps`.

    Returns
    -------
    xarray.Dataset
        With a dimension ``series``: the draws of the parameters and of each path's last state
        (``x_last``), and each path's posterior mean and 95% band (``x_mean``, ``x_lower``,
        ``x_upper``). The coordinates ``error`` and ``warning`` hold each series' messages, and a
        series with an error is all NaN. ``result.sel(series=name)`` can stand for the result of
        ``pm.sample`` in `forecast` and the other functions of this package.

    Examples
    --------
    >>> import pymc_pgas as pgas
    >>> returns = pgas.datasets.banks()[-250:]
    >>> fits = pgas.fit_many(returns, draws=100, tune=200, chains=1, cores=1, progressbar=False)
    >>> dict(fits["phi"].sizes)
    {'series': 3, 'chain': 1, 'draw': 100}
    """
    names, series = named_series(data)
    if not series:
        raise ValueError("`data` holds no series.")
    check_fit_options(model, sample_kwargs)
    root = root_seed(random_seed)
    tasks = [
        (values, model, keep or _summary, task_seed(root, name), sample_kwargs)
        for name, values in zip(names, series, strict=True)
    ]
    outcomes = run_tasks(
        _fit_one, tasks, executor=executor, cores=cores, progressbar=progressbar, title="Fitting"
    )
    result, outcomes = _gather(names, _on_own_days(outcomes, series))
    report(list(names), outcomes, "series")
    return result


def check_fit_options(model: Any, sample_kwargs: Mapping[str, Any]) -> None:
    if isinstance(model, pm.Model) or not callable(model):
        raise TypeError(
            "`model` must be a function that takes the data and returns a pm.Model, such as "
            'pgas.sv_model or lambda returns: pgas.sv_model(returns, errors="t").'
        )
    if (step := sample_kwargs.get("step")) is not None and not callable(step):
        raise TypeError(
            "Each fit has its own model, so `step` must be a function of the model, such as "
            "pgas.steps."
        )
    known = inspect.signature(pm.sample).parameters
    for name, value in sample_kwargs.items():
        # pm.sample also takes a dict for each step, and NUTS's target_accept.
        if name not in known and name != "target_accept" and not isinstance(value, dict):
            raise TypeError(f"{name!r} is not an argument of this function or of pm.sample.")


def sample(
    build: ModelBuilder, data: Any, seed: np.random.SeedSequence, options: Mapping[str, Any]
) -> tuple[Any, pm.Model]:
    """One fit, on one core."""
    model = build(data)
    if not isinstance(model, pm.Model):
        raise TypeError(f"`model` must return a pm.Model, but returned a {type(model).__name__}.")
    options = {"draws": 1000, "chains": 4, "compute_convergence_checks": False, **options}
    if options.get("step"):
        options["step"] = options["step"](model)
    try:
        idata = pm.sample(
            model=model,
            cores=1,
            progressbar=False,
            random_seed=np.random.default_rng(seed),
            **options,
        )
    except ValueError as error:
        if "Not enough samples" in str(error):
            raise KeyboardInterrupt from None
        raise
    # pm.sample answers an interrupt by returning early, and such a fit is not a finished one.
    sizes = posterior(idata).sizes
    if sizes["chain"] < options["chains"] or sizes["draw"] < options["draws"]:
        raise KeyboardInterrupt
    return idata, model


def _fit_one(
    data: Any, build: ModelBuilder, keep: Callable, seed: np.random.SeedSequence, options: dict
) -> xr.Dataset:
    kept = keep(*sample(build, checked_rows(data), seed, options))
    if isinstance(kept, xr.DataArray):
        kept = kept.to_dataset(name=kept.name or "value")
    if not isinstance(kept, xr.Dataset):
        raise TypeError(f"`keep` must return an xarray.Dataset, not a {type(kept).__name__}.")
    # A view would keep the whole trace alive.
    return kept.copy(deep=True)


def _summary(idata: Any, model: pm.Model) -> xr.Dataset:
    idata, model = centred_fit(idata, model)
    draws = posterior(idata)
    kept = draws.drop_vars(_daily(draws, model)).drop_attrs()
    for name, shape in timeline_for(model).shapes.items():
        dims = (*SAMPLE_DIMS, *dimensions(model, name)[:-1])
        last = last_states(idata, name, shape[:-1])
        last = last.reshape(draws.sizes["chain"], draws.sizes["draw"], *last.shape[1:])
        kept[f"{name}_last"] = labelled(model, last, dims)
        if name in draws:
            summary = path_summary(idata, model, var_name=name)
            kept.update({f"{name}_{key}": values for key, values in summary.items()})
    return kept


def _daily(draws: xr.Dataset, model: pm.Model) -> list[str]:
    """The variables that gain a value with each day."""
    timeline = timeline_for(model)
    times = {dimensions(model, path)[-1] for path in timeline.shapes}
    times |= {timing.dim for timing in timeline.timings.values()}
    growing = {*timeline.shapes, *timeline.daily}
    lengths = {shape[-1] + lag for shape in timeline.shapes.values() for lag in (-1, 0, 1)}

    def is_daily(name: str) -> bool:
        if name in growing or name.endswith("_unobserved") or times & set(draws[name].dims):
            return True
        # An axis with no name is time if it is as long, and no parameter accounts for it.
        sizes = lengths & {n for dim, n in draws[name].sizes.items() if f"{name}_dim_" in str(dim)}
        sources = set(ancestors([model[name]], model.free_RVs)).intersection(model.free_RVs)
        if sizes and growing.isdisjoint(rv.name for rv in sources):
            sizes -= {n for rv in sources for n in shape_of(rv)}
        return bool(sizes)

    return list(filter(is_daily, map(str, draws)))


def _on_own_days(outcomes: list[Outcome], series: list) -> list[Outcome]:
    """Where series of different days have models with no labels, give each result its series'."""
    if not all(isinstance(each, pd.Series) for each in series) or all(
        each.index.equals(series[0].index) for each in series
    ):
        return outcomes
    done = [(o.value, each) for o, each in zip(outcomes, series, strict=True) if not o.error]
    for dim in {dim for kept, _ in done for dim in kept.dims} - set(SAMPLE_DIMS):
        if all(dim in k.dims and k.get_index(dim).equals(pd.RangeIndex(len(s))) for k, s in done):
            for kept, each in done:
                kept.coords[dim] = read_axis(each.index).labels.rename(dim)
    return outcomes


def _gather(names: pd.Index, outcomes: list[Outcome]) -> tuple[xr.Dataset, list[Outcome]]:
    """Stack the results. Dates are joined, and a failed series is NaN throughout."""
    done = [index for index, outcome in enumerate(outcomes) if not outcome.error]
    result = xr.Dataset(coords={"series": done})
    if done:
        parts = [outcomes[index].value.expand_dims(series=[index]) for index in done]
        try:
            result = _stack(parts)
        except (TypeError, ValueError):
            # Labels of different kinds cannot be joined, but positions can.
            result = _stack([_by_position(part) for part in parts])
            note = "The series' labels could not be joined, so positions stand for them."
            outcomes = [o._replace(warning=f"{o.warning} {note}".strip()) for o in outcomes]
    result = result.reindex(series=range(len(names)), copy=False).assign_coords(
        series=pd.Index(list(names)),
        error=("series", np.array([outcome.error for outcome in outcomes], dtype=object)),
        warning=("series", np.array([outcome.warning for outcome in outcomes], dtype=object)),
    )
    return result, outcomes


def _stack(parts: list[xr.Dataset]) -> xr.Dataset:
    for dim in set(parts[0].indexes) - {"series"}:
        indexes = [part.get_index(dim) for part in parts if dim in part.dims]
        if len(indexes) < len(parts) or all(index.equals(indexes[0]) for index in indexes):
            continue
        every, indexes = joined(indexes)
        parts = [
            part.assign_coords({dim: index.rename(dim)}).reindex({dim: every.rename(dim)})
            for part, index in zip(parts, indexes, strict=True)
        ]
    return xr.concat(
        parts, "series", data_vars="all", coords="different", compat="equals", join="outer"
    )


def _by_position(part: xr.Dataset) -> xr.Dataset:
    positions = {dim: np.arange(size) for dim, size in part.sizes.items() if dim != "series"}
    return part.reset_coords(drop=True).assign_coords(positions)

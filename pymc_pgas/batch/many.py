"""A fit for each of many series."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pandas.api.types import is_numeric_dtype

from pymc_pgas.analysis.fits.consistency import DATA
from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.parameters import parents_of
from pymc_pgas.analysis.fits.results import SAMPLE_DIMS, RandomSeed, statistics
from pymc_pgas.analysis.smoothing import summarise_draws, summarise_path
from pymc_pgas.analysis.updates.earlier import ANCESTOR
from pymc_pgas.batch.fitting import ModelBuilder, built, check_fit_options, sample
from pymc_pgas.batch.workers import Outcome, report, root_seed, run_tasks, task_seed
from pymc_pgas.data.alignment import joined
from pymc_pgas.data.labels import read_axis
from pymc_pgas.data.series import checked_rows, named_series
from pymc_pgas.models import sv_model
from pymc_pgas.structure.dimensions import dimensions, labelled
from pymc_pgas.structure.observations import shape_of
from pymc_pgas.structure.reading.signature import signature
from pymc_pgas.structure.time.record import RECORD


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

    A series that fails, or whose chains disagree, is reported by name and costs no other result. An
    interrupt returns what is finished.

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
        ``x_upper``). It also has what tells a series' own model from another, such as the data
        (``y_data``). The coordinates ``error`` and ``warning`` hold each series' messages, and a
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
    names, series = each_series(data)
    check_fit_options(model, sample_kwargs)
    root = root_seed(random_seed)
    tasks = [
        (values, model, keep or summary, task_seed(root, name), sample_kwargs)
        for name, values in zip(names, series, strict=True)
    ]
    outcomes = run_tasks(
        _fit_one, tasks, executor=executor, cores=cores, progressbar=progressbar, title="Fitting"
    )
    result, outcomes = gathered(names, outcomes, series)
    report(list(names), outcomes, "series")
    return result


def each_series(data: Any) -> tuple[pd.Index, list]:
    names, series = named_series(data)
    if not series:
        raise ValueError("`data` holds no series.")
    _check_same_kind(names, series)
    return names, series


def _fit_one(
    data: Any, build: ModelBuilder, keep: Callable, seed: np.random.SeedSequence, options: dict
) -> xr.Dataset:
    model = built(build, checked_rows(data))
    kept = keep(sample(model, seed, options), model)
    if isinstance(kept, xr.DataArray):
        kept = kept.to_dataset(name=kept.name or "value")
    if not isinstance(kept, xr.Dataset):
        raise TypeError(f"`keep` must return an xarray.Dataset, not a {type(kept).__name__}.")
    # A view would keep the whole trace alive.
    return kept.copy(deep=True)


def summary(
    idata: Any, model: pm.Model, bands: Collection[str] = (), seed: Any = None
) -> xr.Dataset:
    """What is kept of one fit. The paths in `bands` get those even if the fit lacks their draws."""
    fit = Fit(idata, model, seed)
    kept = fit.draws.drop_vars(_daily(fit)).drop_attrs()
    for name in fit.timeline.paths:
        dims = (*SAMPLE_DIMS, *dimensions(fit.model, name)[:-1])
        kept[f"{name}_last"] = labelled(fit.model, fit.by_chain(fit.last_states(name)), dims)
        if name in fit.draws or name in bands:
            held = name in fit.draws
            band = (
                summarise_draws(fit.draws, name, 0.95, None)
                if held
                else summarise_path(fit, name, 0.95)
            )
            kept.update({f"{name}_{key}": values for key, values in band.items()})
    # With these the result can tell, as one of pm.sample can, whether a model is its own.
    for observed in fit.timeline.observations:
        kept[observed.name + DATA] = labelled(fit.model, observed.values, observed.dims)
    kept = kept.assign(signature(model)._asdict())
    # And with these it can be updated.
    if RECORD in (reported := statistics(idata)):
        kept[RECORD] = reported[RECORD].isel(chain=0, draw=0, drop=True)
    if ANCESTOR in reported:
        kept.coords[ANCESTOR] = reported[ANCESTOR]
    return kept.assign_coords({dim: kept[dim] for dim in kept.dims})


def _daily(fit: Fit) -> list[str]:
    """The variables that gain a value with each day."""
    model, timeline = fit.model, fit.timeline
    times = {timeline.dim, *(timing.dim for timing in timeline.timings.values())}
    growing = {*timeline.components, *timeline.daily, *(m.rv.name for m in fit.reading.missing)}
    days = {len(timing.values) for timing in timeline.timings.values()}

    def is_daily(name: str) -> bool:
        if name in growing or times.intersection(fit.draws[name].dims):
            return True
        if name not in model.named_vars or model[name] in model.free_RVs:
            return False
        if timeline.time_axis(model, model[name]) is not None:
            return True
        # What reads no state, such as a regression's mean, has only its length to tell by.
        own = {
            n
            for rv in parents_of(model, [model[name]])
            if rv.name not in growing
            for n in shape_of(rv)
        }
        return any(
            f"{name}_dim_" in str(d) and n in days - own for d, n in fit.draws[name].sizes.items()
        )

    return list(filter(is_daily, map(str, fit.draws)))


def _check_same_kind(names: pd.Index, series: list) -> None:
    dated = [isinstance(s, pd.Series) and not is_numeric_dtype(s.index) for s in series]
    bare = [not d and getattr(s, "ndim", 1) == 1 for d, s in zip(dated, series, strict=True)]
    if any(dated) and any(bare):
        raise ValueError(
            f"The series {names[dated.index(True)]!r} has dates or other labels, and "
            f"{names[bare.index(True)]!r} has only row numbers, so their days cannot be lined up. "
            "Give every series its dates, or pass them all as arrays."
        )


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


def gathered(
    names: pd.Index, outcomes: list[Outcome], series: list
) -> tuple[xr.Dataset, list[Outcome]]:
    return _gather(names, _on_own_days(outcomes, series))


def _gather(names: pd.Index, outcomes: list[Outcome]) -> tuple[xr.Dataset, list[Outcome]]:
    """Stack the results. Dates are joined, and a failed series is NaN throughout."""
    parts = {k: o.value.expand_dims(series=[k]) for k, o in enumerate(outcomes) if not o.error}
    result = _try_stack(list(parts.values())) if parts else xr.Dataset(coords={"series": []})
    if result is None:
        first = min(parts)
        odd = [k for k, part in parts.items() if _try_stack([parts[first], part]) is None]
        error = f"The labels of its result cannot be joined with those of {names[first]!r}."
        outcomes = [Outcome(error=error) if k in odd else o for k, o in enumerate(outcomes)]
        result = _stack([part for k, part in parts.items() if k not in odd])
    result = result.reindex(series=range(len(names)), copy=False).assign_coords(
        series=saveable(names),
        error=("series", np.array([outcome.error for outcome in outcomes], dtype=object)),
        warning=("series", np.array([outcome.warning for outcome in outcomes], dtype=object)),
    )
    return result, outcomes


def saveable(names: pd.Index) -> pd.Index:
    """A netCDF file holds text or numbers, but no mixture of them and no other objects."""
    labels = pd.Index(list(names), tupleize_cols=False)
    return labels if labels.dtype.kind in "iufM" else labels.map(str)


def _try_stack(parts: list[xr.Dataset]) -> xr.Dataset | None:
    try:
        return _stack(parts)
    except (TypeError, ValueError):
        return None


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

"""One value for each parameter, as filters need: a user's own, or a fit's posterior means."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_pgas.analysis.fits.consistency import by_label, check_variables, in_model_order
from pymc_pgas.analysis.fits.parameters import parameter_names, parents_of
from pymc_pgas.analysis.fits.results import (
    DEFAULT_DRAWS,
    evenly_spaced,
    is_fit,
    pooled,
    posterior,
)
from pymc_pgas.statespace.batched import Arrays
from pymc_pgas.structure.centring.reparameterisation import reparameterised
from pymc_pgas.structure.dimensions import dimensions
from pymc_pgas.structure.evaluate import evaluate
from pymc_pgas.structure.observations import shape_of
from pymc_pgas.structure.time.timeline import timeline_for

# Modes are sought in a histogram of so many bins, each a third of a standard deviation wide.
_BINS, _WIDTH = 30, 1 / 3


def plug_in(parameters: Any, model: pm.Model) -> tuple[pm.Model, Arrays]:
    """The centred model and its parameters' values, from a dict, or from a fit of any days."""
    change = reparameterised(model)
    if is_fit(parameters):
        check_variables(parameters, model)
        means = _posterior_means(parameters, change.model)
        return _as_fitted(change.model, means), means
    if not isinstance(parameters, Mapping | pd.Series):
        raise TypeError(
            "`parameters` must be a dict such as dict(mu=0.1, phi=0.98, sigma=0.2), or the result "
            f"of pm.sample, but it is a {type(parameters).__name__}."
        )
    states = change.declared_names(list(change.states))
    given = {str(name): value for name, value in parameters.items() if name not in states}
    return change.model, _checked(given, change.model)


def _posterior_means(idata: Any, model: pm.Model) -> Arrays:
    """Within the mode that has most draws: a mean between two modes would describe neither."""
    fit, timeline = posterior(idata), timeline_for(model)
    fit = fit[[name for name in parameter_names(model) if name in fit]]
    # The days may be any, so their labels are not compared.
    times = {timeline.dim, *(timing.dim for timing in timeline.timings.values())}
    times |= {each.dims[each.axis] for each in timeline.components.values()}
    fit = in_model_order(fit.drop_vars(times, errors="ignore"), model)
    draws = {str(name): pooled(values) for name, values in fit.items()}
    for rv in model.free_RVs:
        if (
            rv.name in draws
            and not rv.dtype.startswith("float")
            and np.ptp(draws[rv.name], 0).any()
        ):
            raise ValueError(
                f"{rv.name!r} is discrete, so its posterior mean is none of its values. Pass the "
                f"parameters as a dict, with a value for {rv.name!r}."
            )
    for name in draws:
        while (rows := _main_mode(draws[name])) is not None:
            draws = {key: values[rows] for key, values in draws.items()}
    return {name: values.mean(axis=0) for name, values in draws.items()}


def _main_mode(draws: np.ndarray) -> np.ndarray | None:
    """Which draws lie on the fuller side of a clear valley in some entry's histogram, if any."""
    columns = draws.reshape(len(draws), -1)
    some = columns[evenly_spaced(len(columns), DEFAULT_DRAWS)].astype(float)
    mean, width = some.mean(axis=0), _WIDTH * some.std(axis=0) + 1e-12 * abs(some[0]) + 1e-300
    bins = np.nan_to_num((some - mean) / width + _BINS / 2).clip(0, _BINS - 1).astype(int)
    tally = np.bincount((bins + _BINS * np.arange(len(mean))).ravel(), minlength=_BINS * len(mean))
    counts = tally.reshape(-1, _BINS)
    lower_peak = np.minimum(
        np.maximum.accumulate(counts, axis=1),
        np.maximum.accumulate(counts[:, ::-1], axis=1)[:, ::-1],
    )
    # The valley must be under half of both peaks, and by more than the counts' noise.
    depth = (lower_peak - 2 * counts) / np.sqrt(lower_peak + 4 * counts + 1)
    if depth.max() < 3:
        return None
    entry, valley = np.unravel_index(depth.argmax(), depth.shape)
    above = columns[:, entry] > mean[entry] + width[entry] * (valley + 0.5 - _BINS / 2)
    return above if above.mean() >= 0.5 else ~above


def _as_fitted(model: pm.Model, means: Arrays) -> pm.Model:
    """The model, with each matrix that it only fills with free variables fixed as the fit has it.

    A model of other days may place them differently, as `fsv_model` does when other assets lead.
    """
    rng, fixed = np.random.default_rng(0), {}
    used = [*(part for rv in model.basic_RVs for part in rv.owner.inputs), *model.potentials]
    for view in (v for v in model.deterministics if v.name in means and v.ndim == 2):
        parents = parents_of(model, [view])
        if parents and parents.isdisjoint(parents_of(model, used, [view])):
            trial = {rv: (1 + rng.random(shape_of(rv))).astype(rv.dtype) for rv in parents}
            found, given = evaluate([view], trial)[view], np.concatenate([*trial.values()], None)
            filled = np.array_equal(np.sort(found[found != 0]), np.sort(given))
            if filled and means[view.name].shape == found.shape:
                fixed[view.name] = means[view.name].astype(view.dtype)
    return pm.do(model, fixed) if fixed else model


def _checked(given: Mapping[str, Any], model: pm.Model) -> Arrays:
    known, values = [variable.name for variable in model.free_RVs + model.deterministics], {}
    for name, value in given.items():
        if name not in known:
            raise KeyError(f"The model has no parameter {name!r}. Its variables are {known}.")
        labelled = pd.Series(value) if isinstance(value, Mapping) else value
        ordered = by_label(labelled, model, dimensions(model, name), f"values of {name!r}")
        values[name] = np.asarray(ordered, dtype=float)
        if not np.isfinite(values[name]).all():
            raise ValueError(f"The parameter {name!r} must be finite, but it is {value}.")
    _refuse_conflicts(values, model)
    return values


def _refuse_conflicts(values: Arrays, model: pm.Model) -> None:
    """A free variable's value would overrule those of its deterministics."""
    free = {
        rv: np.broadcast_to(values[rv.name].astype(rv.dtype), shape_of(rv))
        for rv in model.free_RVs
        if rv.name in values and values[rv.name].shape in ((), shape_of(rv))
    }
    for view in model.deterministics:
        if view.name in values and (parents := parents_of(model, [view])) <= set(free):
            found = evaluate([view], free)[view]
            if not np.allclose(values[view.name], found, rtol=1e-3, atol=0):
                names = sorted(rv.name for rv in parents)
                raise ValueError(
                    f"{view.name!r} is given as {values[view.name]}, but {names} make it {found}. "
                    f"Leave out either {view.name!r} or {names}."
                )

"""A fit's draws of its paths: from the trace, from the sampler's kept days, or drawn again."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_pgas.analysis.fits.parameters import Points
from pymc_pgas.analysis.fits.results import evenly_spaced, pooled, posterior, statistic
from pymc_pgas.inference.coupling import gaussian_states
from pymc_pgas.inference.kept_days import PHASE, KeptDays
from pymc_pgas.inference.plan import plan_for
from pymc_pgas.inference.smoother import Smoother
from pymc_pgas.structure.simulation.batched import Arrays
from pymc_pgas.structure.timeline import timeline_for

#: The most numbers in one working array.
BLOCK = 2_000_000
# By default up to this many draws are used, and fewer if that many states must be drawn again.
DEFAULT_DRAWS, DEFAULT_STATES = 1000, 10**8
_LEAST_KEPT = 20  # draws of each day

#: The positions of some draws among the pooled ones, and each track's values in them, as declared.
Draws = tuple[np.ndarray, Arrays]


def state_draws(
    idata: Any,
    model: pm.Model | None,
    names: list[str],
    most: int | None,
    rng: np.random.Generator,
    width: int = 1,
    whole: bool = False,
) -> Iterator[tuple[slice, Iterator[Draws]]]:
    """Some times, and blocks of draws that hold those alone. `whole` asks for all times at once."""
    fit = posterior(idata)
    if model is None or whole or not (kept := _kept_days(idata, model, names)):
        yield slice(None), _whole_draws(fit, model, names, most, rng, width)
        return
    layout, phases, tables = kept
    for phase in range(layout.stride):
        rows, times = np.flatnonzero(phases == phase), slice(phase, None, layout.stride)
        rows = rows[evenly_spaced(len(rows), most or DEFAULT_DRAWS)]
        found = {name: layout.unpack(name, table[rows], phase) for name, table in tables.items()}
        found |= {name: pooled(fit[name][..., times])[rows] for name in names if name in fit}
        yield times, iter([(rows, found)])


def _kept_days(
    idata: Any, model: pm.Model, names: list[str]
) -> tuple[KeptDays, np.ndarray, Arrays] | None:
    absent = [name for name in names if name not in posterior(idata)]
    if not absent or (phases := statistic(idata, PHASE)) is None:
        return None
    timeline = timeline_for(model)
    layout = KeptDays(timeline.shapes)
    tables = {name: statistic(idata, layout.name(name)) for name in absent}
    complete = {name: table for name, table in tables.items() if table is not None}
    alike = len({timeline.shapes.get(name, (0,))[-1] for name in names}) == 1
    if not alike or len(complete) < len(absent):
        return None
    if np.bincount(phases.astype(int), minlength=layout.stride).min() < _LEAST_KEPT:
        warnings.warn(
            f"The fit has too few draws of some days of {' and '.join(map(repr, absent))}, so the "
            "paths are drawn again. That is not quite exact, and slow for many paths. Sample "
            f"{_LEAST_KEPT * layout.stride:,} draws or more in a chain, or keep the paths.",
            UserWarning,
            stacklevel=2,
        )
        return None
    return layout, phases, complete


def _whole_draws(
    fit: xr.Dataset,
    model: pm.Model | None,
    names: list[str],
    most: int | None,
    rng: np.random.Generator,
    width: int,
) -> Iterator[Draws]:
    count = fit.sizes["chain"] * fit.sizes["draw"]
    absent = [name for name in names if name not in fit]
    tracks = timeline_for(model).tracks if absent and model else {}
    if unknown := [name for name in absent if name not in tracks]:
        raise KeyError(
            f"The result has no path {unknown[0]!r}. Name the path with `var_name`; or, if it "
            "was left out of the result, pass the model."
        )
    needed = [v.name for name in names for v in (tracks[name].parents if name in absent else [])]
    if model and not set(needed) <= set(fit):
        affordable = max(DEFAULT_STATES // plan_for(model).reading.size, 100)
        rows = evenly_spaced(count, most or min(DEFAULT_DRAWS, affordable))
        yield from _drawn_again(fit, model, names, rows, width, rng)
        return
    rows = evenly_spaced(count, most or DEFAULT_DRAWS)
    kept = fit[list(dict.fromkeys(needed + [name for name in names if name in fit]))]
    step = max(1, BLOCK // (width * max(max(each.shape[2:], default=1) for each in kept.values())))
    for start in range(0, len(rows), step):
        chains, draws = np.divmod(rows[start : start + step], fit.sizes["draw"])
        chosen = kept.isel(chain=xr.Variable("row", chains), draw=xr.Variable("row", draws))
        found = {str(name): values.to_numpy() for name, values in chosen.items()}
        found |= {name: tracks[name].computed(found) for name in absent}
        yield rows[start : start + step], {name: found[name] for name in names}


def _drawn_again(
    fit: xr.Dataset,
    model: pm.Model,
    names: list[str],
    rows: np.ndarray,
    width: int,
    rng: np.random.Generator,
) -> Iterator[Draws]:
    plan, tracks = plan_for(model), timeline_for(model).tracks
    states = gaussian_states(model, plan)
    for name in (set(names) & set(plan.refusals)).difference(states.names if states else fit):
        raise plan.refusals[name]
    points, smoother = Points(model, plan, set(map(str, fit)), states), Smoother(plan, states, rng)
    parameters = {v.name: pooled(fit[v.name]) for v in points.given + points.views}
    step = max(1, BLOCK // (width * plan.series[0].length))
    for start in range(0, len(rows), step):
        block = rows[start : start + step]
        paths = {name: np.empty((len(block), *tracks[name].places.shape)) for name in names}
        for index, row in enumerate(block):
            values = points.flat({name: draws[row] for name, draws in parameters.items()})
            smoother.draw(values)
            for name, path in paths.items():
                path[index] = tracks[name].read(values)
        yield block, {name: np.moveaxis(x, -1, 1 + tracks[name].axis) for name, x in paths.items()}

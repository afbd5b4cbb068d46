"""Weighs an earlier fit's draws by the new days, and lays them out as a result of `pm.sample`."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_pgas.analysis.fits.results import SAMPLE_DIMS
from pymc_pgas.analysis.updates.earlier import ANCESTOR, EarlierFit, for_each_draw
from pymc_pgas.compat import fit_result
from pymc_pgas.filtering.particles import CollapseError, effective_size
from pymc_pgas.filtering.updating.sample import CannotWeighError, LogDensity, Sample
from pymc_pgas.statespace.batched import Arrays
from pymc_pgas.structure.centring.reparameterisation import reparameterised
from pymc_pgas.structure.density.expressions import Term, entries_of
from pymc_pgas.structure.density.imputation import Imputer
from pymc_pgas.structure.dimensions import coordinates, dimensions
from pymc_pgas.structure.evaluate import expand
from pymc_pgas.structure.reading.signature import signature
from pymc_pgas.structure.time.record import RECORD, packed_record, past_density, with_constants

EFFECTIVE = "effective_draws"


def carried(fit: EarlierFit) -> Any:
    """The fit of all the model's days. It raises `CannotWeighError` if that takes a new one."""
    if not (record := fit.record):
        raise CannotWeighError("The fit holds no record of its priors.")
    if not is_same_past(fit, record.length, record.past):
        raise CannotWeighError("The model gives the fit's days another density than they had.")
    sample, days, dated, least = fit.sample(), fit.days, fit.dated, fewest_draws(fit)
    before = _as_it_was(dated.priors, record.priors, sample)
    divisor = _closing_density(fit, sample, record.closing) if dated.open else None
    try:
        sample.weigh(_evaluated(dated.priors, sample) - before)
        for day in range(days.first, dated.length):
            days.advance(sample, day, fit.rng, divisor if day == days.first else None, least)
            _check_enough(fit, sample, least)
        sample.resample(fit.rng)
        _check_enough(fit, sample, least)
    except CollapseError:
        raise CannotWeighError(f"Fewer than {least:.0f} effective draws were left.") from None
    return _result(fit, sample)


def is_same_past(fit: EarlierFit, length: int, past: float) -> bool:
    """Whether the model's first days have the density that a model of that length gave them."""
    tolerance = 1e-5 if fit.reading.has_float32 else 1e-10
    return bool(np.isclose(past_density(fit.model, length), past, tolerance, tolerance))


def effective_draws(fit: EarlierFit, sample: Sample) -> float:
    """Kish's effective size, with all that descend from one of the sampler's draws taken as one."""
    return effective_size(np.bincount(fit.ancestors[sample.parents], sample.weights))


def fewest_draws(fit: EarlierFit) -> float:
    """Below this the model is fitted again. Vehtari and others (2021) ask for 400."""
    return float(np.clip(400, fit.count / 8, fit.count / 4))


def kept_names(fit: EarlierFit) -> list[str]:
    """The variables that the fit kept; and, if it kept all, those that a first gap brings."""
    names = [var.name for var in fit.declared.unobserved_RVs]
    gaps = {o.name + end for o in fit.timeline.observations for end in ("", "_unobserved")}
    whole = all(name in fit.posterior or name in gaps for name in names)
    return [name for name in names if whole or name in fit.posterior]


def _check_enough(fit: EarlierFit, sample: Sample, least: float) -> None:
    if effective_draws(fit, sample) < least:
        raise CollapseError


def _evaluated(terms: list[Term], sample: Sample) -> np.ndarray:
    if not sample.known[entries_of([term.expression for term in terms])].all():
        raise CannotWeighError("The fit lacks the draws of some free variables.")
    return LogDensity(terms)(sample)


def _as_it_was(terms: list[Term], constants: np.ndarray, sample: Sample) -> np.ndarray:
    if (old := with_constants(terms, constants)) is None:
        raise CannotWeighError("The priors, or the last day, have another form than they had.")
    return _evaluated(old, sample)


def _closing_density(fit: EarlierFit, sample: Sample, constants: np.ndarray) -> np.ndarray:
    """That of the fit's last day, which had the form that the model's last day has now."""
    if len(constants) == 1:  # It had no data.
        return np.zeros(len(sample))
    days, terms = fit.dated.days, fit.dated.closing
    read = entries_of([term.expression for term in terms])
    late = days[read][days[read] >= fit.dated.length - 3]
    now, then = (np.flatnonzero(np.isin(days, late - shift)) for shift in (0, fit.added or 0))
    if len(now) != len(then):
        raise CannotWeighError("The last day has another form than it had.")
    return _as_it_was(terms, constants, sample.shifted(now, then))


def _result(fit: EarlierFit, sample: Sample) -> Any:
    model, posterior, statistics = fit.declared, xr.Dataset(), xr.Dataset()

    def add(group: xr.Dataset, name: str, values: np.ndarray, dims: tuple[str, ...]) -> None:
        group[name] = (*SAMPLE_DIMS, *dims), fit.by_chain(values)

    for name, values in _declared(fit, _points(fit, sample)).items():
        add(posterior, name, values, dimensions(model, name))
    for name in fit.timeline.paths:
        path = fit.timeline.components[name]
        last = path.declared(sample[path.places[..., -1].ravel()])
        for row, values in enumerate(last.T):
            add(statistics, f"{name}_last" + f"_{row}" * (path.places.ndim > 1), values, ())
        if f"{name}_last" in fit.posterior:  # as one series of `fit_many` has it
            last = last.reshape(-1, *path.places.shape[:-1])
            add(posterior, f"{name}_last", last, path.other_dims)
    add(statistics, ANCESTOR, fit.ancestors[sample.parents], ())
    for name, value in {**signature(model)._asdict(), RECORD: packed_record(fit.model)}.items():
        repeated = np.broadcast_to(np.asarray(value), (fit.count, *np.shape(value)))
        add(statistics, name, repeated, (f"{name}_dim_0",) * np.ndim(value))

    labels = coordinates(model, posterior.dims) | {
        d: fit.posterior.get_index(d) for d in SAMPLE_DIMS
    }
    for group in (posterior, statistics):
        group.coords.update({d: labels.get(d, group.get_index(d)).rename(d) for d in group.dims})
    posterior.attrs = {**fit.posterior.attrs, EFFECTIVE: effective_draws(fit, sample)}
    return fit_result(model, posterior, statistics)


def _points(fit: EarlierFit, sample: Sample) -> Arrays:
    """The draws of those of the centred model's variables that are whole, as its point has them."""
    reading, found = fit.reading, {}
    for name, old in fit.values.items():
        if name not in fit.draws:
            continue
        span, entries = reading.spans[name], sample.entries
        own = entries[(entries >= span.start) & (entries < span.stop) & sample.known[entries]]
        values = found[name] = np.full((len(sample), *reading.shapes[name]), 0, old.dtype)
        if old.ndim == 1:
            values[:] = old[sample.parents]
        # A draw at a time, which needs no second copy of a long path.
        for row, parent in enumerate(sample.parents if old.ndim > 1 else ()):
            values[row][tuple(map(slice, old.shape[1:]))] = old[parent]
        values.reshape(len(sample), -1)[:, own - span.start] = sample[own]
    missing = [each.rv.name for each in reading.missing]
    if missing and {*found, *missing} >= set(reading.variables):
        found |= _gaps(fit, found, missing)
    return found


def _gaps(fit: EarlierFit, points: Arrays, names: list[str]) -> Arrays:
    """The old ones are drawn again too, since the states round them may have moved."""
    reading = fit.reading
    imputer, found = Imputer(fit.model, reading.missing), {name: [] for name in names}  # type: ignore[var-annotated]
    imputer.seed(fit.rng)
    for row in range(fit.count):
        point = reading.example | {
            reading.variables[n].name: x[row, ...] for n, x in points.items()
        }
        imputer.fill(point, fit.rng)
        for name in names:
            found[name].append(point[reading.variables[name].name])
    return {name: np.array(values) for name, values in found.items()}


def _declared(fit: EarlierFit, points: Arrays) -> Arrays:
    """The user's own variables, from the centred model's."""
    user, reading, change, found = fit.declared, fit.reading, reparameterised(fit.declared), {}
    for name in kept_names(fit):
        if name in fit.model.named_vars:
            graph = fit.model[name]
        elif not user.rvs_to_transforms.get(user[name]) and name in change.declared:
            graph = change.declared[name]
        else:
            raise CannotWeighError(f"{name!r} cannot be computed from the paths.")
        if name in points and reading.variables[name].name == name:  # It has no transform.
            values = points[name]
        else:
            [graph] = expand(fit.model.replace_rvs_by_values([graph]))
            if not set(inputs := reading.inputs_of([graph])) <= set(points):
                raise CannotWeighError(f"The fit lacks the draws that {name!r} is computed from.")
            [values] = for_each_draw([graph], {reading.variables[n]: points[n] for n in inputs})
            values = values if inputs else values.repeat(fit.count, axis=0)
        found[name] = (
            np.moveaxis(values, -1, 1 + change.axes[name]) if name in change.states else values
        )
    return found

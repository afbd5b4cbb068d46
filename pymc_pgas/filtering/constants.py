"""The terms of the likelihood that read no state, such as the Jacobian of a structural VAR.

No particle feels them, but a score must count them all.
"""

from collections.abc import Sequence

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_pgas.statespace.model import StateSpace
from pymc_pgas.statespace.terms import latest_times
from pymc_pgas.structure.density.expressions import Term, entries_of
from pymc_pgas.structure.density.numeric import Evaluator
from pymc_pgas.structure.density.rows import take_rows
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.observations import Observation


def pathless_terms(space: StateSpace, terms: Sequence[Term], point: np.ndarray) -> np.ndarray:
    """Their total on each day. One more entry, a zero, serves the time before the first."""
    model, timeline = space.model, space.timeline
    latest = {term: latest_times(term, space.series) for term in terms if not term.check}
    observations = {each.source: each for each in timeline.observations}
    potentials = {each.name for each in model.potentials}
    with_paths = {term.name for term, times in latest.items() if times.max() >= 0}
    totals = np.zeros(space.length + 1)
    for term, times in latest.items():
        if times.min() >= 0 or term.name not in (*observations, *potentials):
            continue
        rows = np.flatnonzero(times < 0)
        part = take_rows(term, rows)
        values = np.broadcast_to(Evaluator([part.expression])(point)[0], len(rows))
        days = timeline.times_of(term)[rows]
        if not values.any():
            continue
        timed = any(each.observation.source == term.name for each in timeline.timings.values())
        if timed and term.elements is not None:
            # Data from before the first state count with it.
            days = days.clip(0, space.length - 1)
            # An ordinary day's graph has them already.
            counts = (days < space.length - 1) | (not space.ends_as_any_day)
            np.add.at(totals, days[counts], values[counts])
        elif term.name in with_paths or term.name in timeline.timings:
            own = [t[t >= 0] for other, t in latest.items() if other.name == term.name]
            _share(totals, term, values, np.unique(np.concatenate(own)))
        elif term.name in potentials:
            _check_is_a_prior(space, part, latest, potentials & with_paths)
        elif not _is_parameter(space, observed := observations[term.name]):
            np.add.at(totals, _days_of(space, observed, term)[rows], values)
    return totals


def _share(totals: np.ndarray, term: Term, values: np.ndarray, days: np.ndarray) -> None:
    """A potential's part has a row for each of its days, or else is the same on all of them."""
    if len(values) == len(days) > 0:
        totals[days] += values
    elif len(days) and (len(values) < len(days) or np.ptp(values) == 0):
        totals[days] += values.sum() / len(days)
    else:
        raise UnsupportedModelError(
            f"Cannot tell on which days a part of {term.name!r} counts, since it reads no path. "
            "Write the potential with one row for each day, and do not sum it."
        )


def _check_is_a_prior(
    space: StateSpace, term: Term, latest: dict[Term, np.ndarray], others: set[str]
) -> None:
    """A potential on parameters may complete a likelihood that is no density by itself."""
    used = entries_of([t.expression for t, times in latest.items() if times.max() >= 0])
    shared = len(np.intersect1d(entries_of([term.expression]), used)) > 0
    if shared and (others or any(space.day.simultaneous)):
        raise UnsupportedModelError(
            f"Cannot tell whether the potential {term.name!r} is a prior, or a part of the "
            "likelihood such as a Jacobian, which the scores must count. Add a Jacobian to the "
            "potential that holds the data's density, or declare a prior as a distribution."
        )


def _is_parameter(space: StateSpace, observed: Observation) -> bool:
    """Whether other variables depend on it, as after `pm.observe`, and it has no days."""
    model = space.model
    read = ancestors([x for rv in model.basic_RVs for x in rv.owner.inputs] + model.potentials)
    return model[observed.source] in read and not _time_axes(space, observed)


def _time_axes(space: StateSpace, observed: Observation) -> list[int]:
    """By its dimensions' names; or, failing those, as long as the other data."""
    timings, axes = space.timeline.timings.values(), range(len(observed.batch_shape))
    dims = {space.timeline.dim, *(timing.dim for timing in timings)}
    lengths = {space.length, *(len(timing.values) for timing in timings)}
    named = [k for k in axes if observed.dims[k] in dims]
    return named or [k for k in axes if observed.batch_shape[k] in lengths]


def _days_of(space: StateSpace, observed: Observation, term: Term) -> np.ndarray:
    axes = _time_axes(space, observed)
    if len(axes) != 1 or term.elements is None:
        raise UnsupportedModelError(
            f"Cannot score {observed.name!r}, which reads no path, and whose days are not known. "
            f"Give it the dimension {space.timeline.dim!r}; or, if it stands for a prior, leave it "
            "out of the model that you filter."
        )
    length = observed.batch_shape[axes[0]]
    lags = [t.lag for t in space.timeline.timings.values() if len(t.values) == length]
    return observed.along(term.elements, axes[0]) + (lags[0] if lags else 0)

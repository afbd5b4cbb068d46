"""Decides which of a model's variables are paths, and says why any other series is none."""

import contextlib
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_pgas.structure.density.expressions import Term
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.evaluate import evaluate
from pymc_pgas.structure.laws import MOST_ORDER, Law, States, find_law, is_gaussian
from pymc_pgas.structure.paths import is_ar1, is_time_series, time_axis


class Found(NamedTuple):
    paths: dict[str, Law]
    gaussian: list[str]
    refusals: dict[str, UnsupportedModelError]


def find_laws(
    model: pm.Model,
    variables: Mapping[str, States],
    terms: Sequence[Term],
    recognised: Collection[str],
    outside: Callable[[str], UnsupportedModelError | None],
) -> Found:
    """A series that is Gaussian given the rest is no path, unless the model has no other."""
    found = Found({}, [], {})
    size = 1 + max((int(index.max()) for term in terms for index in term.indices), default=0)
    size = max(size, *(states.span.stop for states in variables.values()), 0)
    potentials = [potential.name for potential in model.potentials]
    for rv in (rv for rv in model.free_RVs if rv.name in variables and rv.ndim):
        name, states, declared = rv.name, variables[rv.name], is_time_series(rv)
        if name in recognised:
            law: Law | None = Law((name,), rv.ndim - 1, 1, False)
            error = outside(name) or _too_far(states, [t for t in terms if t.name != name], -1)
        elif rv.dtype.startswith("float"):
            near = states.terms_in(terms)
            law = find_law(states, near, [] if declared else potentials, time_axis(rv))
            error = outside(name) or (law and _out_of_reach(states, law, near, size))
            error = error or (law and _loose_transform(model, name, law))
            if law and not outside(name) and not is_ar1(rv) and is_gaussian(states, near, size):
                found.gaussian.append(name)
        else:
            law, error = None, UnsupportedModelError(f"The states of {name!r} are discrete.")
        if law and not error:
            found.paths[name] = law
        elif declared or law:
            found.refusals[name] = error or UnsupportedModelError(
                f"{name!r} is not a latent path: its states do not depend on each other."
            )
    if set(found.paths) - set(found.gaussian):
        found = found._replace(
            paths={n: x for n, x in found.paths.items() if n not in found.gaussian}
        )
    return _as_long(model, variables, found)


def _as_long(model: pm.Model, variables: Mapping[str, States], found: Found) -> Found:
    """A vector with a potential is a path only if it is about as long as the model's series."""
    lengths = {name: variables[name].shape[law.axis] for name, law in found.paths.items()}
    declared = [length for name, length in lengths.items() if is_time_series(model[name])]
    usual = np.array(declared or [max(lengths.values(), default=0)])
    paths = {n: x for n, x in found.paths.items() if (abs(usual - lengths[n]) <= x.order + 1).any()}
    refusals = {n: e for n, e in found.refusals.items() if not paths or is_time_series(model[n])}
    return Found(paths, found.gaussian, refusals)


def _out_of_reach(
    states: States, law: Law, terms: Sequence[Term], size: int
) -> UnsupportedModelError | None:
    own = [term for term in terms if term.name in law.sources]
    if law.order > MOST_ORDER:
        return _too_far(states, own, law.axis, MOST_ORDER)
    if law.order > 1 and not is_gaussian(states, own, size):
        return UnsupportedModelError(
            f"A state of {states.name!r} depends on the {law.order} before it. Such a path must be "
            "linear, with normal or Student-t innovations, and have no transform."
        )
    return _too_far(states, [term for term in terms if term not in own], law.axis)


def _too_far(
    states: States, terms: Sequence[Term], axis: int, most: int = 1
) -> UnsupportedModelError | None:
    start, stop = states.span.start, states.span.stop
    for term in terms:
        if sum(index.max() >= start and index.min() < stop for index in term.indices) > 1:
            first, last = states.reach(term, axis)
            for row in np.flatnonzero(last - first > most):
                allowed = "one state of the path, or two neighbouring ones"
                allowed = allowed if most == 1 else f"states that are at most {most} apart"
                return UnsupportedModelError(
                    f"One term of {term.name!r} depends on {states.name!r} at both time "
                    f"{first[row]} and time {last[row]}. A term may involve only {allowed}."
                )
    return None


def _loose_transform(model: pm.Model, name: str, law: Law) -> UnsupportedModelError | None:
    if model.rvs_to_transforms[model[name]] is None:
        return None
    with contextlib.suppress(KeyError, ValueError, TypeError, IndexError):
        function, trial = untransform(model, name), np.array([0.3, -0.2, 0.1])
        if law.axis == model[name].ndim - 1 and np.allclose(
            function(trial)[1:], function(trial[1:])
        ):
            return None
    return UnsupportedModelError(
        f"The path {name!r} has a transform that is not one fixed function of each state, or has "
        "another axis than time last."
    )


def untransform(model: pm.Model, name: str) -> Callable[[np.ndarray], np.ndarray]:
    rv, states = model[name], pt.vector("states")
    output = model.rvs_to_transforms[rv].backward(states, *rv.owner.inputs)
    if not set(model.basic_RVs).isdisjoint(ancestors([output])):
        raise ValueError
    return functools.partial(_elementwise, output, states)


def _elementwise(output: Any, states: Any, x: np.ndarray) -> np.ndarray:
    return evaluate([output], {states: x.ravel().astype(states.dtype)})[output].reshape(x.shape)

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
from pymc_pgas.structure.density.squares import is_quadratic
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.evaluate import evaluate
from pymc_pgas.structure.paths import is_ar1, is_time_series, law_name, time_axis
from pymc_pgas.structure.reading.laws import MOST_ORDER, Law, States, find_law
from pymc_pgas.structure.reading.regimes import find_regimes


class Found(NamedTuple):
    laws: dict[str, Law]  # of every series
    paths: dict[str, Law]
    gaussian: list[str]  # given the rest
    refusals: dict[str, UnsupportedModelError]


def find_laws(
    model: pm.Model,
    variables: Mapping[str, States],
    terms: Sequence[Term],
    recognised: Collection[str],
    outside: Callable[[str], UnsupportedModelError | None],
) -> Found:
    """A series that is Gaussian given the rest is left to a Gaussian block.

    But it is a path if it can be one, and is declared as one or the model has no other.
    """
    laws, gaussian, errors = {}, [], {}
    for rv in (rv for rv in model.free_RVs if rv.name in variables and rv.ndim):
        name, states = rv.name, variables[rv.name]
        near = states.terms_in(terms)
        if not (law := _law(model, states, near, name in recognised)):
            if is_time_series(rv):
                errors[name] = outside(name) or _lawless(rv)
            continue
        laws[name] = law
        error = outside(name) or _out_of_reach(states, law, near)
        if error := error or _loose_transform(model, name, law):
            errors[name] = error
        declared = not error and (name in recognised or is_ar1(rv))
        if not (declared or outside(name)) and is_quadratic(near, states.entries):
            gaussian.append(name)
    usable = [name for name in laws if name not in errors]
    paths = _as_long(model, variables, {n: laws[n] for n in usable if n not in gaussian})
    paths = paths or _as_long(model, variables, {name: laws[name] for name in usable})
    regimes, unfit = find_regimes(model, variables, terms, paths, outside)
    errors = {name: error for name, error in errors.items() if name not in regimes}
    laws, paths = laws | regimes, paths | regimes
    series = [n for n in errors if is_time_series(model[n]) or law_name(n) in model.named_vars]
    refused = [name for name in series if name not in gaussian] if paths else errors
    return Found(laws, paths, gaussian, {name: errors[name] for name in refused} | unfit)


def _law(model: pm.Model, states: States, terms: Sequence[Term], recognised: bool) -> Law | None:
    rv = model[states.name]
    if recognised:
        return Law((rv.name,), rv.ndim - 1, 1, False)
    potentials = [] if is_time_series(rv) else [potential.name for potential in model.potentials]
    return find_law(states, terms, potentials, time_axis(rv)) if "float" in rv.dtype else None


def _lawless(rv: pt.TensorVariable) -> UnsupportedModelError:
    if "float" not in rv.dtype:
        return UnsupportedModelError(
            f"The states of {rv.name!r} are discrete, and may take any number of values."
        )
    return UnsupportedModelError(
        f"{rv.name!r} is not a latent path: its states do not depend on each other."
    )


def _as_long(
    model: pm.Model, variables: Mapping[str, States], laws: dict[str, Law]
) -> dict[str, Law]:
    """A vector with a potential is a path only if it is about as long as the model's series."""
    lengths = {name: variables[name].shape[law.axis] for name, law in laws.items()}
    declared = [length for name, length in lengths.items() if is_time_series(model[name])]
    usual = np.array(declared or [max(lengths.values(), default=0)])
    return {n: law for n, law in laws.items() if (abs(usual - lengths[n]) <= law.order + 1).any()}


def _out_of_reach(states: States, law: Law, terms: Sequence[Term]) -> UnsupportedModelError | None:
    own = [term for term in terms if term.name in law.sources]
    if law.order > MOST_ORDER:
        return _too_far(states, own, law.axis, MOST_ORDER)
    if law.order > 1 and not is_quadratic(own, states.entries):
        return UnsupportedModelError(
            f"A state of {states.name!r} depends on the {law.order} before it. Such a path must be "
            "linear, with normal or Student-t innovations, and have no transform."
        )
    return _too_far(states, [term for term in terms if term not in own], law.axis)


def _too_far(
    states: States, terms: Sequence[Term], axis: int, most: int = 1
) -> UnsupportedModelError | None:
    allowed = "one state of the path, or two neighbouring ones"
    allowed = allowed if most == 1 else f"states that are at most {most} apart"
    for term in terms:
        first, last = states.reach(term, axis)
        for row in np.flatnonzero(last - first > most):
            return UnsupportedModelError(
                f"One term of {term.name!r} depends on {states.name!r} at both time {first[row]} "
                f"and time {last[row]}. A term may involve only {allowed}."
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

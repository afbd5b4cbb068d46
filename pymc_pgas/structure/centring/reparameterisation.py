"""The centred reparameterisation of a model (Papaspiliopoulos, Roberts and Sköld 2007).

It is a new model with the same posterior, in which each series of states is a variable of its own.
Every update, filter and forecast reads that model alone. Points and draws are translated on the
way in and out, so the trace holds what the user declared.
"""

import itertools
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_pgas.structure.centring.change import Change, changed
from pymc_pgas.structure.centring.powers import power_changes
from pymc_pgas.structure.centring.recursions import Obstacles, recursion_changes
from pymc_pgas.structure.centring.scaling import (
    coefficient_changes,
    naming_changes,
    scaling_changes,
    turning_changes,
)
from pymc_pgas.structure.density.imputation import Point
from pymc_pgas.structure.density.numeric import TensorEvaluator
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.evaluate import expand, replaced
from pymc_pgas.structure.reading import Reading, reading_for

Graphs = dict[str, TensorVariable]


@dataclass(eq=False)
class Reparameterisation:
    model: pm.Model
    #: The new variables, in terms of the user's; and the names that each takes the place of.
    states: Graphs = field(default_factory=dict)
    replaces: dict[str, list[str]] = field(default_factory=dict)
    #: Where time is in the user's variable of the same name, if there is one.
    axes: dict[str, int] = field(default_factory=dict)
    #: In terms of the new model: the user's values that it lacks, and paths as results have them.
    declared: Graphs = field(default_factory=dict)
    reported: Graphs = field(default_factory=dict)
    #: Why some sums and scans were left as they are, by the name of their noise.
    obstacles: Obstacles = field(default_factory=dict)

    def names(self, declared: list[str]) -> list[str]:
        """The new model's names for some of the user's variables."""
        new = {old: name for name, olds in self.replaces.items() for old in olds}
        return list(dict.fromkeys(new.get(name, name) for name in declared))

    def declared_names(self, names: list[str]) -> list[str]:
        return [old for name in names for old in self.replaces.get(name, [name])]

    def after(self, change: Change, renamed: bool) -> "Reparameterisation":
        model, new = changed(self.model, change)
        olds, held = [rv.name for rv in change.solved], pt.moveaxis(change.tensor, change.axis, -1)
        [states] = replaced([held], {self.model[n]: x for n, x in self.states.items()})[0]
        declared = dict(_as_value(self.model, n) for n in olds if n not in self.states)
        reported = {} if renamed else {change.name: self.model[change.name]}

        def kept(by_name: dict[str, Any]) -> dict[str, Any]:
            return {name: each for name, each in by_name.items() if name not in olds}

        def restated(graphs: Graphs) -> Graphs:
            return dict(zip(graphs, replaced(list(graphs.values()), new)[0], strict=True))

        return Reparameterisation(
            model,
            states=kept(self.states) | {change.name: states},
            replaces=kept(self.replaces) | {change.name: self.declared_names(olds)},
            axes={change.name: change.axis} | self.axes,
            declared=restated(declared | self.declared),
            reported=restated(reported | self.reported),
            obstacles=self.obstacles,
        )


def _as_value(model: pm.Model, name: str) -> tuple[str, TensorVariable]:
    """A variable as a point holds it."""
    rv, transform = model[name], model.rvs_to_transforms[model[name]]
    value = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
    return model.rvs_to_values[rv].name, value


class Translation:
    """Takes points to the new coordinates, and back."""

    def __init__(self, model: pm.Model, form: Reparameterisation) -> None:
        self._form, self._order = form, list(reading_for(model).example)
        self._latest: dict[int, _Passage] = {}
        self._inward = _evaluator(model, list(form.states.values()))
        self._outward = _evaluator(form.model, [*form.declared.values(), *form.reported.values()])

    def inward(self, point: Point) -> Point:
        """Most points are the last that went out, since one step hands its point to the next."""
        last = self._latest.get(threading.get_ident())
        if last and last.outer == _key(self._inward, point):
            states = last.states
        else:
            states = dict(zip(self._form.states, self._inward(point), strict=True))
        return {name: x for name, x in point.items() if name not in self._form.declared} | states

    def outward(self, point: Point) -> tuple[Point, Point]:
        """The user's point, and the paths that results report in other coordinates."""
        form, last = self._form, self._latest.get(thread := threading.get_ident())
        inner = _key(self._outward, point)
        found = last.found if last and last.inner == inner else self._outward(point)
        result = point | {name: x.copy() for name, x in zip(form.declared, found, strict=False)}
        # PyMC's trace takes a point's values by their order.
        result, states = {n: result[n] for n in self._order}, {n: point[n] for n in form.states}
        self._latest[thread] = _Passage(inner, _key(self._inward, result), states, found)
        return result, dict(zip(form.reported, found[len(form.declared) :], strict=True))


class _Passage(NamedTuple):
    """One point's way out: what was read of it on each side, and what was found."""

    inner: list[bytes]
    outer: list[bytes]
    states: Point
    found: list[np.ndarray]


def _key(evaluator: TensorEvaluator, point: Point) -> list[bytes]:
    return [point[name].tobytes() for name in evaluator.names]


def _evaluator(model: pm.Model, tensors: list[TensorVariable]) -> TensorEvaluator:
    reading = reading_for(model)
    example = {value: reading.example[value.name] for value in reading.variables.values()}
    return TensorEvaluator(expand(model.replace_rvs_by_values(tensors)), example)


def _centrings(form: Reparameterisation, noise: str | None = None) -> Iterator[Reparameterisation]:
    """Each next change that gives a path or a Gaussian series, of any noise or of one."""
    model = form.model
    unnamed = [n for n, olds in form.replaces.items() if n.startswith(f"{olds[0]}_")]
    changes = itertools.chain(
        recursion_changes(model, form.obstacles),
        turning_changes(model),
        naming_changes(model, unnamed),
    )
    for change in (c for c in changes if noise is None or model[noise] in c.solved):
        old, new = next(iter(change.solved)), form.after(change, renamed=True)
        reading = reading_for(new.model)
        # A short sum over something else than time, such as maturities, is read well as it is.
        long = any(2 * reading.shapes[change.name][-1] >= each.length for each in reading.series)
        needed = long or not reading.series or old.name in reading_for(model).hidden
        if change.name in reading.paths or (change.name in reading.gaussian and needed):
            yield new
        elif change.name != old.name:
            # It may be summed again, as the slope of a smooth trend is.
            yield from _centrings(new, change.name)
        if change.name in reading.refusals:
            [name, *_] = form.declared_names([old.name])
            form.obstacles.setdefault(name, reading.refusals[change.name])


def _scalings(form: Reparameterisation) -> Iterator[Reparameterisation]:
    """These changes are for speed, and so are made only if the path can still be read."""
    for change in itertools.chain(scaling_changes(form.model), power_changes(form.model)):
        if change.name in reading_for((new := form.after(change, renamed=False)).model).paths:
            yield new


def _with_coefficients(form: Reparameterisation) -> Reparameterisation:
    """A product is read whole only once all of its coefficients are variables."""
    new = form
    while change := next(coefficient_changes(new.model), None):
        new = new.after(change, renamed=True)
    reading = reading_for(new.model)
    whole = reading.inputs_of(list(reading.products))
    return new if set(new.states) <= {*form.states, *whole} else form


class _Forms:
    """Those of one reading. They must not keep its model alive, so one with no change is None."""

    def __init__(self, model: pm.Model) -> None:
        form = Reparameterisation(model)
        while found := next(_centrings(form), None):
            form = found
        self.obstacles = form.obstacles
        for name in form.declared_names(list(form.states)):
            self.obstacles.pop(name, None)
        self.centred = form if form.states else None
        while found := next(_scalings(form), None):
            form = found
        form = _with_coefficients(form)
        self.scaled = form if form.states else None
        self.translation = Translation(model, form) if form.states else None


_FORMS: weakref.WeakKeyDictionary[Reading, _Forms] = weakref.WeakKeyDictionary()


def _forms(model: pm.Model) -> _Forms:
    if (reading := reading_for(model)) not in _FORMS:
        _FORMS[reading] = _Forms(model)
    forms = _FORMS[reading]
    for name, error in forms.obstacles.items():
        if not (forms.centred or reading.paths or name in reading.refusals):
            raise UnsupportedModelError(*error.args)
    return forms


def reparameterised(model: pm.Model) -> Reparameterisation:
    """The form whose series are those that results report. It may be the model itself."""
    forms = _forms(model)
    return forms.centred or Reparameterisation(model, obstacles=forms.obstacles)


def centred(model: pm.Model) -> pm.Model:
    return reparameterised(model).model


def for_sampling(model: pm.Model) -> tuple[Reparameterisation, Translation | None]:
    """The form that is quickest to sample, where each path has taken in its level and its scale."""
    forms = _forms(model)
    return forms.scaled or reparameterised(model), forms.translation

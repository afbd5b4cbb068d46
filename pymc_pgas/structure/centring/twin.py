"""A model's centred twin: the same posterior, with each path as a variable of its own.

Everything below the steps, and after a fit, reads the twin. Points and draws are translated on the
way in and out, so the trace holds what the user declared.
"""

import itertools
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_pgas.structure.centring.change import Change, changed
from pymc_pgas.structure.centring.recursions import recursion_changes
from pymc_pgas.structure.centring.scaling import (
    naming_changes,
    power_changes,
    scaling_changes,
    turning_changes,
)
from pymc_pgas.structure.density.numeric import TensorEvaluator
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.evaluate import expand, replaced
from pymc_pgas.structure.reading import Reading, reading_for
from pymc_pgas.structure.simulation.imputation import Point

Graphs = dict[str, TensorVariable]


@dataclass(eq=False)
class Twin:
    model: pm.Model
    #: The twin's new variables, in terms of the user's; and the names that each takes the place of.
    states: Graphs = field(default_factory=dict)
    replaces: dict[str, list[str]] = field(default_factory=dict)
    #: Where time is in the user's variable of the same name, if there is one.
    axes: dict[str, int] = field(default_factory=dict)
    #: In terms of the twin's: the user's values that it lacks, and paths as results report them.
    declared: Graphs = field(default_factory=dict)
    reported: Graphs = field(default_factory=dict)

    def names(self, declared: list[str]) -> list[str]:
        """The twin's names for some of the user's variables."""
        new = {old: name for name, olds in self.replaces.items() for old in olds}
        return list(dict.fromkeys(new.get(name, name) for name in declared))

    def declared_names(self, names: list[str]) -> list[str]:
        return [old for name in names for old in self.replaces.get(name, [name])]

    def after(self, change: Change, renamed: bool) -> "Twin":
        model, new = changed(self.model, change)
        olds, held = [rv.name for rv in change.solved], pt.moveaxis(change.tensor, change.axis, -1)
        [states] = replaced([held], {self.model[n]: x for n, x in self.states.items()})[0]
        declared = (
            dict(_as_value(self.model, n) for n in olds if n not in self.states) | self.declared
        )
        reported = ({} if renamed else {change.name: self.model[change.name]}) | self.reported
        return Twin(
            model,
            {n: x for n, x in self.states.items() if n not in olds} | {change.name: states},
            {n: x for n, x in self.replaces.items() if n not in olds}
            | {change.name: self.declared_names(olds)},
            {change.name: change.axis} | self.axes,
            *({n: replaced([x], new)[0][0] for n, x in g.items()} for g in (declared, reported)),
        )


def _as_value(model: pm.Model, name: str) -> tuple[str, TensorVariable]:
    """A variable as a point holds it."""
    rv, transform = model[name], model.rvs_to_transforms[model[name]]
    value = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
    return model.rvs_to_values[rv].name, value


class Translation:
    """Takes points to a twin's coordinates, and back."""

    def __init__(self, model: pm.Model, twin: Twin) -> None:
        self._twin, self._order = twin, list(reading_for(model).example)
        self._latest: dict[int, tuple[list[bytes], Point]] = {}
        self._inward = _evaluator(model, list(twin.states.values()))
        self._outward = _evaluator(twin.model, [*twin.declared.values(), *twin.reported.values()])

    def inward(self, point: Point) -> Point:
        """Most points are the last that went out, since one step hands its point to the next."""
        key, states = self._latest.get(threading.get_ident(), (None, {}))
        if key != self._key(point):
            states = dict(zip(self._twin.states, self._inward(point), strict=True))
        return {name: x for name, x in point.items() if name not in self._twin.declared} | states

    def outward(self, point: Point) -> tuple[Point, Point]:
        """The user's point, and the paths that results report in other coordinates."""
        twin, found = self._twin, iter(self._outward(point))
        result = point | dict(zip(twin.declared, found, strict=False))
        # PyMC's trace takes a point's values by their order.
        result = {name: result[name] for name in self._order}
        self._latest[threading.get_ident()] = self._key(result), {n: point[n] for n in twin.states}
        return result, dict(zip(twin.reported, found, strict=True))

    def _key(self, point: Point) -> list[bytes]:
        return [point[name].tobytes() for name in self._inward.names]


def _evaluator(model: pm.Model, tensors: list[TensorVariable]) -> TensorEvaluator:
    reading = reading_for(model)
    example = {value: reading.example[value.name] for value in reading.variables.values()}
    return TensorEvaluator(expand(model.replace_rvs_by_values(tensors)), example)


class _Twins:
    """Those of one reading. They must not keep its model alive, so one with no change is None."""

    def __init__(self, model: pm.Model) -> None:
        self.refusal: UnsupportedModelError | None = None
        twin = Twin(model)
        while (found := next(self._centred(twin), None)) is not None:
            twin = found
        self.centred = twin if twin.states else None
        while change := next(scaling_changes(twin.model), None):
            twin = twin.after(change, renamed=False)
        while change := next(power_changes(twin.model), None):
            twin = twin.after(change, renamed=False)
        self.scaled = twin if twin.states else None
        self.translation = Translation(model, twin) if twin.states else None

    def _centred(self, twin: Twin) -> Iterator[Twin]:
        model = twin.model
        unnamed = [n for n, olds in twin.replaces.items() if n.startswith(f"{olds[0]}_")]
        changes = recursion_changes(model), turning_changes(model), naming_changes(model, unnamed)
        for change in itertools.chain(*changes):
            reading = reading_for((new := twin.after(change, renamed=True)).model)
            if change.name in reading.paths or change.name in reading.gaussian:
                yield new
            self.refusal = self.refusal or reading.refusals.get(change.name)


_TWINS: weakref.WeakKeyDictionary[Reading, _Twins] = weakref.WeakKeyDictionary()


def _twins(model: pm.Model) -> _Twins:
    if (reading := reading_for(model)) not in _TWINS:
        _TWINS[reading] = _Twins(model)
    if (twins := _TWINS[reading]).refusal and not (twins.centred or reading.paths):
        raise UnsupportedModelError(*twins.refusal.args)
    return twins


def twin_of(model: pm.Model) -> Twin:
    """The twin whose paths are those that results report. It may be the model itself."""
    return _twins(model).centred or Twin(model)


def centred(model: pm.Model) -> pm.Model:
    return twin_of(model).model


def sampled_twin(model: pm.Model) -> tuple[Twin, Translation | None]:
    """The twin that is quickest to sample, where each path has taken in its level and its scale."""
    twins = _twins(model)
    return twins.scaled or Twin(model), twins.translation

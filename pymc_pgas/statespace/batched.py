"""Evaluates one day's graphs for many draws at once.

Every array here starts with two axes. The first runs over values of the parameters. The second
runs over whatever shares those values: the days of a series, or a filter's particles.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.shape import Reshape

from pymc_pgas.structure.evaluate import replaced
from pymc_pgas.structure.observations import NUMPY_MODE, rebuilt
from pymc_pgas.structure.time.day_graph import Cutter, DailyData

Arrays = dict[str, np.ndarray]
# A path's name, and the time of its state counted from the day.
States = dict[tuple[str, int], np.ndarray]


class Inputs(NamedTuple):
    """Parameters with the first axis only; states and series with both."""

    parameters: Arrays
    states: States
    series: list[np.ndarray]
    days: np.ndarray | None = None  # along the second axis, if they are the model's own

    def on(self, days: slice) -> "Inputs":
        states = {key: values[:, days] for key, values in self.states.items()}
        series = [values[:, days] for values in self.series]
        return Inputs(
            self.parameters, states, series, None if self.days is None else self.days[days]
        )


class Batched:
    """What a cutter has cut, as functions of `Inputs`."""

    _cut: Cutter
    series: list[DailyData]
    rng: np.random.Generator

    def series_on(self, days: np.ndarray) -> list[np.ndarray]:
        """The series' values on some of the model's own days."""
        return [s.values.take(days + s.offset, axis=0, mode="clip")[None] for s in self.series]

    def _check_values(self) -> None:
        cut = self._cut
        if missing := [name for name in cut.parameters if name not in cut.available]:
            raise KeyError(no_value(cut.model, missing, cut.available))

    def _parameter_arguments(self, parameters: Arrays) -> list[np.ndarray]:
        arguments = []
        for name, placeholder in self._cut.parameters.items():
            value, shape = parameters[name], placeholder.type.shape
            if value.shape[1:] != shape and value[0].size != 1:
                raise ValueError(
                    f"{name!r} has the shape {shape} in the model, but its value has the shape "
                    f"{value.shape[1:]}."
                )
            if value.shape[1:] != shape:
                value = value.reshape(-1, *[1] * len(shape))
            value = np.broadcast_to(value, (len(value), *shape))
            arguments.append(value[:, None].astype(placeholder.dtype))
        return arguments

    def _arguments(self, inputs: Inputs) -> list[np.ndarray]:
        daily = [inputs.states[key][..., None] for key in self._cut.states]
        daily += [
            np.expand_dims(values, 2 + series.axis)
            for series, values in zip(self.series, inputs.series, strict=True)
        ]
        size = np.broadcast_shapes(*(values.shape[:2] for values in daily))
        daily = [
            np.broadcast_to(values.astype(placeholder.dtype, copy=False), size + values.shape[2:])
            for values, placeholder in zip(daily, self._daily_placeholders, strict=True)
        ]
        return [np.array(size), *self._parameter_arguments(inputs.parameters), *daily]

    @property
    def _daily_placeholders(self) -> list[TensorVariable]:
        return [*self._cut.states.values(), *(series.placeholder for series in self.series)]

    def _batched(self, given: Mapping[Any, Callable]) -> tuple[list, dict]:
        """The inputs, and each placeholder's counterpart, with the two leading axes."""
        size = pt.vector("size", dtype="int64", shape=(2,))
        batched = {p: with_axes(p, (None, 1)) for p in self._cut.parameters.values()}
        batched |= {p: with_axes(p, (None, None)) for p in self._daily_placeholders}
        inputs, rvs = [size, *batched.values()], {}
        for random in self._cut.randoms:
            op, shape = random.source.owner.op, random.placeholder.type.shape
            full = (size[0], size[1], *shape[: len(shape) - op.ndim_supp])
            rvs[random.placeholder] = rebuilt(op, vectorised(random.parameters, batched), full)
            rv, value = rvs[random.placeholder], given.get(random.placeholder)
            batched[random.placeholder] = rv if value is None else value(rv)
        return inputs, batched | rvs

    def _function(self, inputs: list, outputs: list) -> Callable:
        seed = int(self.rng.integers(2**63))
        return compile_graph(
            inputs, outputs, random_seed=seed, mode=NUMPY_MODE, on_unused_input="ignore"
        )


def with_axes(placeholder: TensorVariable, axes: tuple[int | None, ...]) -> TensorVariable:
    return pt.tensor(dtype=placeholder.dtype, shape=axes + placeholder.type.shape)


def vectorised(graphs: list[TensorVariable], batched: dict) -> list[TensorVariable]:
    batched = dict(batched)
    # A reshape forgets that a parameter is shared along the second axis, and would not broadcast.
    for node in toposort(graphs, blockers=list(batched)):
        if isinstance(node.op, Reshape) and node.inputs[0].ndim:
            old, new = vectorize_graph([node.inputs[0], node.out], batched)
            if old.ndim == node.inputs[0].ndim + 2 and old.broadcastable[1]:
                batched[node.out] = pt.specify_broadcastable(new, 1)
    return [batched[g] if g in batched else vectorize_graph(g, batched) for g in graphs]


def unchecked(graph: TensorVariable) -> TensorVariable:
    """PyMC's checks would spoil every draw for one that is out of range."""
    checks = (v for v in ancestors([graph]) if v.owner and isinstance(v.owner.op, CheckAndRaise))
    check = next(checks, None)
    return (
        graph
        if check is None
        else unchecked(replaced([graph], {check: check.owner.inputs[0]})[0][0])
    )


def no_value(model: pm.Model, missing: list[str], available: Collection[str] = ()) -> str:
    free = {model[name] for name in missing}
    views = [d.name for d in model.deterministics if free & set(ancestors([d], model.basic_RVs))]
    absent = set(views) - set(available)
    return (
        f"There is no value for {missing}"
        + (f", nor for all that the model derives from them, {views}" if absent else "")
        + ". Give one for each parameter of this model, and keep each in pm.sample's var_names."
    )

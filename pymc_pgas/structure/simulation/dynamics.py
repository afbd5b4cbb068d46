"""Draws the next states of a path of any law, for many draws at once.

The law's terms are cut down to one day, as the observations are. So its data have their names, and
can be given for the future.
"""

import functools
from collections.abc import Callable, Collection
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_pgas.structure.density.addends import addends
from pymc_pgas.structure.density.log_densities import density_at
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.evaluate import expand, replaced
from pymc_pgas.structure.reading import reading_for
from pymc_pgas.structure.simulation import conditionals
from pymc_pgas.structure.simulation.batched import Batched, Inputs, vectorised
from pymc_pgas.structure.simulation.day_graph import Cutter
from pymc_pgas.structure.simulation.operations import NotDailyError
from pymc_pgas.structure.timeline import timeline_for

#: From standard normals to a path's next states. Each state rises with its own normal.
NextState = Callable[[np.ndarray], np.ndarray]


class Dynamics(Batched):
    """Its days are the path's own times: the state (name, 0) is the one to be drawn."""

    def __init__(
        self, model: pm.Model, name: str, available: Collection[str], rng: np.random.Generator
    ) -> None:
        timeline, self._law = timeline_for(model), reading_for(model).paths[name]
        self.name, self.rng, self._shape = name, rng, timeline.shapes[name]
        self._cut = Cutter(model, timeline.carriers, timeline.observations, available)
        potentials = expand([model[n] for n in self._law.sources[1:]], keep=model.basic_RVs)
        totals = [density_at(model, model[name], model[name]), *potentials]
        try:
            self._terms = [
                x for total in totals for part in addends(total) for x in self._days(part)
            ]
            if self._cut.randoms or (name, 0) not in self._cut.states:
                raise NotDailyError("it has other variables with a value for each day")
        except NotDailyError as error:
            raise UnsupportedModelError(
                f"Cannot tell how {name!r} moves from one day to the next: {error}."
            ) from None
        self._check_values()
        self.series, self.parameter_names = self._cut.series, list(self._cut.parameters)
        #: The states that it reads, less the one that it draws.
        self.offsets = [key for key in self._cut.states if key != (name, 0)]

    def _days(self, part: TensorVariable) -> list[TensorVariable]:
        """One day of a part, if it has one for each step: by row, unless the rows are coupled."""
        shape, (*rows, length) = self._cut.shape(part), self._shape
        timed = [k for k, n in enumerate(shape) if 0 <= length - n <= self._law.order]
        if not timed or self._cut.model[self.name] not in self._cut.sources(part):
            return []
        day = self._cut.day(part, timed[-1], shape[timed[-1]] - length)
        return [day.sum() if self._law.coupled else pt.reshape(day, rows, ndim=len(rows))]

    def next_state(self, inputs: Inputs) -> NextState:
        before = inputs.states[self.name, -1]
        size = np.broadcast_shapes(
            *(x.shape[:2] for x in (*inputs.states.values(), *inputs.series))
        )
        size = np.broadcast_shapes(size, *((len(x), 1) for x in inputs.parameters.values()))
        start = np.broadcast_to(before, size + before.shape[2:])
        if self._law.coupled:
            mean, root = conditionals.joint_normal(
                lambda x: self._log_density(inputs, x.reshape(start.shape)),
                start.reshape(*size, -1),
                self.name,
            )
            return lambda w: (
                mean + np.einsum("...ij,...j", root, w.reshape(*w.shape[:2], -1))
            ).reshape(w.shape)

        def log_density(x: np.ndarray) -> np.ndarray:
            return self._log_density(inputs, x)

        mode, width = conditionals.locate(log_density, start, 0.1 * (np.abs(start).mean() or 1.0))
        if len(self._law.sources) > 1:
            self._check_mass(inputs, mode, width)
        return conditionals.quantiles(log_density, mode, width, self._is_positive(inputs, start))

    def _is_positive(self, inputs: Inputs, start: np.ndarray) -> bool:
        """Whether the path could not go on from below zero, so that its steps are cut off there."""
        below = inputs._replace(states=inputs.states | {(self.name, -1): -start})
        return bool((start > 0).all() and not np.isfinite(self._log_density(below, start)).any())

    def _check_mass(self, inputs: Inputs, mode: np.ndarray, width: np.ndarray) -> None:
        """For the first draw, from its own past and from a higher one."""
        first = (slice(1), slice(1))
        parameters = {name: values[:1] for name, values in inputs.parameters.items()}
        masses = []
        for rise in (0, 3 * width[first]):
            states = {k: x[first] + rise * (k[0] == self.name) for k, x in inputs.states.items()}
            one = Inputs(parameters, states, [x[first] for x in inputs.series])
            density = functools.partial(self._log_density, one)
            masses.append(
                conditionals.log_masses(
                    density, *conditionals.locate(density, mode[first], width[first])
                ).flat[0]
            )
        conditionals.common_mass(np.array(masses), self.name)

    def _log_density(self, inputs: Inputs, x: np.ndarray) -> np.ndarray:
        """Any further axis in front of the states is folded into the second."""
        if x.ndim == len(self._shape) + 1:
            states = inputs.states | {(self.name, 0): x}
            with np.errstate(all="ignore"):
                found = self._density_function(*self._arguments(inputs._replace(states=states)))
            return found if self._law.coupled else np.broadcast_to(found, x.shape)

        def repeated(values: np.ndarray) -> np.ndarray:
            return values if values.shape[1] == 1 else np.concatenate([values] * len(x), axis=1)

        states = {key: repeated(values) for key, values in inputs.states.items()}
        folded = Inputs(inputs.parameters, states, list(map(repeated, inputs.series)))
        found = self._log_density(folded, np.concatenate(x, axis=1))
        return np.stack(np.split(found, len(x), axis=1))

    @cached_property
    def _density_function(self) -> Callable:
        inputs, batched = self._batched({})
        return self._function(inputs, vectorised([unchecked(sum(self._terms))], batched)[0])


def unchecked(graph: TensorVariable) -> TensorVariable:
    """PyMC's checks would spoil every draw for one that is out of range."""
    checks = (v for v in ancestors([graph]) if v.owner and isinstance(v.owner.op, CheckAndRaise))
    check = next(checks, None)
    return (
        graph
        if check is None
        else unchecked(replaced([graph], {check: check.owner.inputs[0]})[0][0])
    )

"""The log density of a path's step on an ordinary day, for many draws at once.

The law's terms are cut down to one day, as the observations are. So its data have their names, and
can be given for the future.
"""

from collections.abc import Callable, Collection
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_pgas.statespace.batched import Batched, Inputs, unchecked, vectorised
from pymc_pgas.structure.density.addends import addends
from pymc_pgas.structure.density.log_densities import density_at
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.evaluate import expand
from pymc_pgas.structure.reading import reading_for
from pymc_pgas.structure.time.day_graph import Cutter
from pymc_pgas.structure.time.operations import NotDailyError
from pymc_pgas.structure.time.timeline import timeline_for


class Dynamics(Batched):
    """Its days are the path's own times: the state (name, 0) is the one to be drawn."""

    def __init__(
        self, model: pm.Model, name: str, available: Collection[str], rng: np.random.Generator
    ) -> None:
        timeline, self._law = timeline_for(model), reading_for(model).paths[name]
        self.name, self.rng, self._shape = name, rng, timeline.shapes[name]
        self._cut = Cutter(model, timeline.component_of, timeline.observations, available)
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

    def check_reads(self, at_hand: Collection[tuple[str, int]]) -> None:
        for other, offset in set(self.offsets).difference(at_hand):
            raise UnsupportedModelError(
                f"The next state of {self.name!r} depends on {other!r} at a distance of {offset}, "
                "which is not at hand here. Keep the path in pm.sample's var_names."
            )

    def log_density(self, inputs: Inputs) -> np.ndarray:
        """By (draw, particle, row), or without the rows if they are coupled."""
        with np.errstate(all="ignore"):
            found = self._density_function(*self._arguments(inputs))
        own = inputs.states[self.name, 0]
        if self._law.coupled:
            return np.broadcast_to(found, own.shape[:2])
        return np.broadcast_to(found, own.shape).reshape(*own.shape[:2], -1)

    @cached_property
    def _density_function(self) -> Callable:
        inputs, batched = self._batched({})
        return self._function(inputs, vectorised([unchecked(sum(self._terms))], batched)[0])

"""A model's state components: its paths, and whatever else has a memory, such as a trend."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_pgas.structure.dimensions import dimensions
from pymc_pgas.structure.paths import is_time_series, time_axis
from pymc_pgas.structure.reading import Reading


@dataclass(frozen=True, eq=False)
class Component:
    """A free variable with a state for each time."""

    name: str
    tensor: TensorVariable
    axis: int  # of time
    dims: tuple[str, ...]  # as declared
    places: np.ndarray  # in the flat point, with time last
    untransform: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def other_dims(self) -> tuple[str, ...]:
        return self.dims[: self.axis] + self.dims[self.axis + 1 :]

    def read(self, values: np.ndarray) -> np.ndarray:
        """From the flat point, with time last."""
        return self.declared(values[self.places])

    def declared(self, states: np.ndarray) -> np.ndarray:
        """From any states in the flat point's coordinates."""
        return self.untransform(states) if self.untransform else states


def find_components(
    model: pm.Model, reading: Reading, daily: Collection[str]
) -> dict[TensorVariable, Component]:
    """By their tensors, the paths first. `daily` names the variables that grow with the days."""
    paths = list(dict.fromkeys(model[series.name] for series in reading.series))
    others = [
        rv
        for rv in model.free_RVs
        if rv not in paths and model.rvs_to_transforms[rv] is None
        if is_time_series(rv) or (rv.name in reading.laws and rv.name in daily)
    ]
    components = {}
    for rv in paths + others:
        name = rv.name
        # A recursion whose density could not be read is a scan's, which has time first.
        axis = reading.laws[name].axis if name in reading.laws else time_axis(rv) or 0
        places = np.moveaxis(reading.entries([name]).reshape(reading.shapes[name]), axis, -1)
        untransform = reading.untransformed.get(name)
        components[rv] = Component(name, rv, axis, dimensions(model, name), places, untransform)
    return components

"""Whatever carries a model's memory from one day to the next: its paths, and such as a trend."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pytensor import function
from pytensor.compile.ops import ViewOp
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.scalar import Identity
from pytensor.tensor import TensorVariable, tensor
from pytensor.tensor.extra_ops import CumOp

from pymc_pgas.structure.dimensions import dimensions
from pymc_pgas.structure.evaluate import evaluate, expand, is_elementwise
from pymc_pgas.structure.gaussian.coordinates import Centring
from pymc_pgas.structure.observations import NUMPY_MODE
from pymc_pgas.structure.paths import is_time_series, time_axis
from pymc_pgas.structure.reading import Reading


@dataclass(frozen=True, eq=False)
class Track:
    """A free variable with a state for each time, or a cumulative sum of one."""

    name: str
    tensor: TensorVariable
    axis: int  # of time
    dims: tuple[str, ...]  # as declared
    places: np.ndarray  # in the flat point, with time last; -1 for a first state that is fixed
    parents: list[TensorVariable]  # the free variables that it is computed from
    centring: Centring | None = None
    untransform: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def other_dims(self) -> tuple[str, ...]:
        return self.dims[: self.axis] + self.dims[self.axis + 1 :]

    def read(self, values: np.ndarray) -> np.ndarray:
        """From the flat point, with time last."""
        return self.centring.states(values) if self.centring else self.declared(values[self.places])

    def declared(self, states: np.ndarray) -> np.ndarray:
        """From any states in the flat point's coordinates."""
        return self.untransform(states) if self.untransform else states

    def computed(self, draws: Mapping[str, np.ndarray]) -> np.ndarray:
        """From draws of its parents, and laid out as they are: the draws first, and as declared."""
        batched = {v: tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in self.parents}
        output = vectorize_graph(self.tensor, batched)
        run = function(list(batched.values()), output, mode=NUMPY_MODE, on_unused_input="ignore")
        return run(*(draws[v.name].astype(v.dtype) for v in self.parents))


def find_tracks(
    model: pm.Model, reading: Reading, daily: Collection[str]
) -> dict[TensorVariable, Track]:
    """By their tensors, the paths first. Equal sums share one. `daily` names some variables."""
    paths = list(dict.fromkeys(model[series.name] for series in reading.series))
    length, tracks = reading.shapes[paths[0].name][-1], {}
    # Without a potential, a variable's entries are independent, and can be drawn day by day.
    tied = set(ancestors(model.potentials, model.basic_RVs)).difference(paths)
    others = [
        rv
        for rv in model.free_RVs
        if rv not in paths and model.rvs_to_transforms[rv] is None and rv.name not in reading.walks
        if is_time_series(rv) or (rv in tied and rv.name in daily and _has_memory(reading, rv.name))
    ]
    for rv in paths + others:
        shape = reading.shapes[rv.name]
        axis = rv.ndim - 1 if rv in paths else time_axis(rv)
        axis = nearest_axis(shape, length) if axis is None else axis
        places = np.moveaxis(reading.entries([rv.name]).reshape(shape), axis, -1)
        turn = reading.untransformed.get(rv.name)
        tracks[rv] = Track(rv.name, rv, axis, dimensions(model, rv.name), places, [rv], None, turn)
    named: dict[str, Track] = {}
    for var, name, centring in _sums(model, reading):
        tracks[var] = named.setdefault(name, _sum(model, var, name, centring, tracks[paths[0]]))
    return tracks


def nearest_axis(shape: tuple[int, ...], length: int) -> int:
    return int(np.argmin(np.abs(np.subtract(shape, length))))


def _has_memory(reading: Reading, name: str) -> bool:
    """Whether a term reads most entries both as the later and as the earlier of two."""
    entries = reading.entries([name])
    for term in reading.terms:
        own = [index for index in term.indices if np.isin(index, entries).all()]
        if any(2 * len(np.intersect1d(own[0], other)) > term.rows for other in own[1:]):
            return True
    return False


def _sums(model: pm.Model, reading: Reading) -> Iterator[tuple[TensorVariable, str, Centring]]:
    """The model's cumulative sums that the flat point holds, found by their values."""
    graph = ancestors(model.basic_RVs + model.potentials + model.deterministics)
    sums = [var for var in graph if var.owner and isinstance(var.owner.op, CumOp)]
    if not (sums and reading.walks):
        return
    point = reading.near_the_start(np.random.default_rng(0), 0.1)
    values, outputs = reading.flatten(point), expand(model.replace_rvs_by_values(sums))
    found = evaluate(outputs, {value: point[value.name] for value in reading.variables.values()})
    for var, output in zip(sums, outputs, strict=True):
        states = np.moveaxis(found[output], var.owner.op.axis or 0, -1)
        for name, centring in sorted(
            reading.walks.items(), key=lambda w: -len(reading.entries(w[:1]))
        ):
            held = centring.states(values)
            if held.shape == states.shape and np.allclose(held, states, 1e-4, 1e-6 * held.std()):
                yield var, name, centring
                break


def _sum(
    model: pm.Model, var: TensorVariable, steps: str, centring: Centring, path: Track
) -> Track:
    """It takes the name of a `Deterministic` that is just the sum, or else one after its steps."""
    axis, places = var.owner.op.axis or 0, centring.layout
    same = [d.name for d in model.deterministics if d.owner.inputs == [var] and _is_view(d)]
    name = same[0] if same else f"{steps}_cumsum"
    dims = list(dimensions(model, same[0] if same else steps))
    if len(dims) != var.ndim:
        dims = [f"{name}_dim_{k}" for k in range(var.ndim)]
    if not same:
        dims[axis] = path.dims[-1] if places.shape[-1] == path.places.shape[-1] else f"{name}_time"
    above = set(ancestors([var], model.basic_RVs))
    parents = [rv for rv in model.free_RVs if rv in above]
    return Track(name, var, axis, tuple(dims), places, parents, centring)


def _is_view(var: TensorVariable) -> bool:
    return isinstance(var.owner.op, ViewOp) or is_elementwise(var, Identity)

"""Cuts one day out of a model's graph.

A model states its observations for all days at once. To simulate a day that it does not hold, the
question "what is element t along this axis?" is passed down through each operation until it
reaches a path, data or a random variable. The time axis stays, with length one, so that other
operations are rebuilt unchanged. Day t is an ordinary day: a special first or last one, as
leverage has, is passed over. At a break, a flag for each day chooses between the two forms.
"""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join, Split
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import IncSubtensor, Subtensor, indices_from_subtensor

from pymc_pgas.compat import inlined, join_parts, split_axis, takes_rows
from pymc_pgas.structure.density.indexing import MOST_CHOICES
from pymc_pgas.structure.observations import Observation, shape_of, value_of
from pymc_pgas.structure.time.components import Component
from pymc_pgas.structure.time.operations import (
    NotDailyError,
    can_rebuild,
    filling,
    input_axes,
    looked_up,
    takes_entries,
)

MOST_REGIMES = 16


class DailyData(NamedTuple):
    """Known numbers that change with time. Day t reads ``values[t + offset]``."""

    placeholder: TensorVariable
    name: str | None
    values: np.ndarray
    axis: int
    offset: int
    usual: np.ndarray | None  # of a nameless array that differs only on its first or last day
    partial: bool  # whether it serves only one side of a break


class Random(NamedTuple):
    """One day of a random variable, to be rebuilt from its operation and parameters."""

    placeholder: TensorVariable
    source: TensorVariable
    parameters: list[TensorVariable]


class Cutter:
    """Builds one day's graph, and collects the placeholders that are its inputs."""

    def __init__(
        self,
        model: pm.Model,
        components: Mapping[TensorVariable, Component],
        observations: Sequence[Observation],
        available: Collection[str],
    ) -> None:
        self.model, self.components, self.available = model, components, available
        self.declared = {model.named_vars.get(o.name, o.rv): o for o in observations}
        self.parameters: dict[str, TensorVariable] = {}
        self.states: dict[tuple[str, int], TensorVariable] = {}
        self.series: list[DailyData] = []
        self.randoms: list[Random] = []
        self._done: dict[Any, TensorVariable] = {}
        self._sources: dict[TensorVariable, frozenset] = {}
        self._shapes: dict[TensorVariable, tuple[int, ...]] = {}
        self._breaks = 0  # that are being cut

    def sources(self, tensor: TensorVariable) -> frozenset:
        """The random variables and named data on which a tensor's values depend directly."""
        if tensor not in self._sources:
            op = tensor.owner and tensor.owner.op
            if tensor in self.components or isinstance(op, RandomVariable | SymbolicRandomVariable):
                found = frozenset([tensor])
            elif op is None or isinstance(op, Shape | Shape_i):
                found = frozenset([tensor] if tensor in self.model.data_vars else [])
            elif (value := filling(tensor.owner)) is not None:
                found = self.sources(value)
            else:
                found = frozenset().union(*map(self.sources, tensor.owner.inputs))
            self._sources[tensor] = found
        return self._sources[tensor]

    def is_random(self, tensor: TensorVariable) -> bool:
        return any(source.owner for source in self.sources(tensor))

    def shape(self, tensor: TensorVariable) -> tuple[int, ...]:
        if tensor not in self._shapes:
            self._shapes[tensor] = self._shape(tensor)
        return self._shapes[tensor]

    def _shape(self, tensor: TensorVariable) -> tuple[int, ...]:
        # PyTensor's own inference is slow, so the commonest operations are done here.
        node = tensor.owner
        if node and isinstance(node.op, Elemwise):
            return np.broadcast_shapes(*map(self.shape, node.inputs))
        if node and isinstance(node.op, DimShuffle):
            inner = self.shape(node.inputs[0])
            return tuple(1 if axis == "x" else inner[axis] for axis in node.op.new_order)
        if node and isinstance(node.op, Subtensor) and None in tensor.type.shape:
            return np.broadcast_to(0, self.shape(node.inputs[0]))[tuple(self._plain(node, 1))].shape
        return shape_of(tensor)

    def _one_day(self, tensor: TensorVariable, axis: int) -> TensorVariable:
        shape = self.shape(tensor)
        return pt.tensor(dtype=tensor.dtype, shape=(*shape[:axis], 1, *shape[axis + 1 :]))

    def whole(self, tensor: TensorVariable) -> TensorVariable:
        """A tensor that is the same on every day, in terms of the parameters' placeholders."""
        if tensor not in self._done:
            self._done[tensor] = self._whole(tensor)
        return self._done[tensor]

    def _whole(self, tensor: TensorVariable) -> TensorVariable:
        node = tensor.owner
        if node is None:
            return tensor
        if tensor in self.components or (tensor in self.declared and not self._is_known(tensor)):
            name = self.components.get(tensor, tensor).name
            raise NotDailyError(f"it reads {name!r} at times far from its own")
        if tensor in self.declared:
            return pt.constant(self.declared[tensor].values.astype(tensor.dtype))
        if isinstance(node.op, Shape | Shape_i):
            shape = np.array(self.shape(node.inputs[0]), dtype="int64")
            return pt.constant(shape[node.op.i] if isinstance(node.op, Shape_i) else shape)
        if self._is_parameter(tensor):
            placeholder = pt.tensor(dtype=tensor.dtype, shape=self.shape(tensor))
            return self.parameters.setdefault(tensor.name, placeholder)
        if isinstance(node.op, RandomVariable | SymbolicRandomVariable):
            raise NotDailyError(f"it uses the random variable {tensor}, which has no time axis")
        if (value := filling(node)) is not None:
            return pt.broadcast_to(self.whole(value), self.shape(tensor))
        return node.op.make_node(*map(self.whole, node.inputs)).outputs[tensor.index]

    def _is_known(self, observed: TensorVariable) -> bool:
        """Whether an observed variable is a parameter with a value, as from `pm.observe`."""
        free_of_paths = self.components.keys().isdisjoint(ancestors([observed]))
        return free_of_paths and not np.isnan(self.declared[observed].values).any()

    def _is_parameter(self, tensor: TensorVariable) -> bool:
        if tensor in self.model.free_RVs:
            return True
        # A named function of parameters, such as phi of PhiSigma's pair, may be given in its place.
        named = self.model.named_vars.get(tensor.name) is tensor
        return named and tensor.name in self.available and self._only_parameters(tensor)

    def _only_parameters(self, tensor: TensorVariable) -> bool:
        return self.is_random(tensor) and self.sources(tensor).isdisjoint(self.components)

    def day(self, tensor: TensorVariable, axis: int, offset: int = 0) -> TensorVariable:
        """The tensor's element t + offset along an axis."""
        tensor = self.declared[tensor].rv if tensor in self.declared else tensor
        key = (tensor, axis, offset)
        if key not in self._done:
            self._done[key] = self._day(tensor, axis, offset)
        return self._done[key]

    def _day(self, tensor: TensorVariable, axis: int, offset: int) -> TensorVariable:
        if component := self.components.get(tensor):
            if axis != component.axis:
                raise NotDailyError(f"its time axis is not that of {component.name!r}")
            state = pt.tensor(dtype=tensor.dtype, shape=(*component.places.shape[:-1], 1))
            return pt.moveaxis(self.states.setdefault((component.name, offset), state), -1, axis)
        if self.is_random(tensor):
            return self._through(tensor, axis, offset)
        if tensor.owner and self.sources(tensor):
            try:
                # Down to the named data, so that future values of them can be given.
                return self._through(tensor, axis, offset)
            except NotDailyError:
                pass
        values = np.moveaxis(value_of(self.whole(tensor)), axis, 0)
        name = tensor.name if tensor in self.model.data_vars else None
        usual = _usual(values) if name is None else None
        if usual is not None and (values == usual).all():
            return pt.constant(np.expand_dims(usual, axis))
        placeholder, partial = self._one_day(tensor, axis), self._breaks > 0
        self.series.append(DailyData(placeholder, name, values, axis, offset, usual, partial))
        return placeholder

    def _through(self, tensor: TensorVariable, axis: int, offset: int) -> TensorVariable:
        node, op = tensor.owner, tensor.owner.op
        first = node.inputs[0]
        if isinstance(op, RandomVariable) or can_rebuild(op):
            return self._random(tensor, axis, offset)
        if isinstance(op, OpFromGraph):
            return self.day(inlined(node)[tensor.index], axis, offset)
        if isinstance(op, ViewOp | SpecifyShape | CheckAndRaise):
            return self.day(first, axis, offset)
        if (value := filling(node)) is not None:
            value = self._spread(pt.atleast_Nd(value, n=tensor.ndim), tensor, axis, offset)
            # For many draws at once, PyTensor broadcasts in a slow loop.
            shape = self._one_day(tensor, axis).type.shape
            return value if value.type.shape == shape else pt.broadcast_to(value, shape)
        if isinstance(op, Split):
            return self.day(self._piece(tensor), axis, offset)
        if isinstance(op, Reshape):
            return self._reshaped(tensor, axis, offset)
        if isinstance(op, Subtensor):
            return self._sliced(node, axis, offset)
        if isinstance(op, IncSubtensor):
            return self._overwritten(node, axis, offset)
        if isinstance(op, Join) and join_parts(node)[0] == axis:
            return self._joined(node, axis, offset)
        inputs = [
            self.whole(value) if inner is None else self._spread(value, tensor, inner, offset, axis)
            for value, inner in zip(node.inputs, input_axes(node, axis), strict=True)
        ]
        if (takes_rows(node) or takes_entries(node)) and self.is_random(node.inputs[-1]):
            shape = self.shape(first)
            if (
                input_axes(node, axis)[0] is None
                and np.prod(shape[: len(inputs) - 1]) <= MOST_CHOICES
            ):
                return looked_up(inputs[0], shape, inputs[1:])
        return op.make_node(*inputs).outputs[tensor.index]

    def _spread(
        self,
        value: TensorVariable,
        output: TensorVariable,
        axis: int,
        offset: int,
        output_axis: int | None = None,
    ) -> TensorVariable:
        """One day of an input, which may be broadcast along the output's time axis."""
        spread = output.type.shape[axis if output_axis is None else output_axis] != 1
        if value.type.shape[axis] == 1 and (spread or self._only_parameters(value)):
            return self.whole(value)
        return self.day(value, axis, offset)

    def _random(self, tensor: TensorVariable, axis: int, offset: int) -> TensorVariable:
        op = tensor.owner.op
        batch_ndim = tensor.ndim - op.ndim_supp
        if axis >= batch_ndim or offset:
            raise NotDailyError(f"{tensor.name or op.name!r} ties several days together")
        parameters = []
        for value, core_ndim in zip(op.dist_params(tensor.owner), op.ndims_params, strict=True):
            padded = pt.atleast_Nd(value, n=batch_ndim + core_ndim)
            parameters.append(self._spread(padded, tensor, axis, offset))
        self.randoms.append(Random(self._one_day(tensor, axis), tensor, parameters))
        return self.randoms[-1].placeholder

    def _piece(self, tensor: TensorVariable) -> TensorVariable:
        """One output of a split, as a slice."""
        node = tensor.owner
        stops = np.cumsum([0, *value_of(self.whole(node.inputs[-1]))]).tolist()
        piece = slice(*stops[tensor.index : tensor.index + 2])
        return node.inputs[0][(*[slice(None)] * split_axis(node), piece)]

    def _reshaped(self, tensor: TensorVariable, axis: int, offset: int) -> TensorVariable:
        source, shape = tensor.owner.inputs[0], self.shape(tensor)
        before = self.shape(source)
        for inner, length in enumerate(before):
            if length == shape[axis] and np.prod(before[:inner]) == np.prod(shape[:axis]):
                return self.day(source, inner, offset).reshape(
                    self._one_day(tensor, axis).type.shape
                )
        raise NotDailyError("a reshape mixes time with another axis")

    def _plain(self, node: Apply, skip: int) -> list:
        """A node's basic index, which follows its first `skip` inputs, in plain numbers."""

        def plain(entry: Any) -> Any:
            if isinstance(entry, slice):
                return slice(*map(plain, (entry.start, entry.stop, entry.step)))
            if entry is None:
                return None
            if self.is_random(entry := pt.as_tensor(entry)):
                raise NotDailyError("it uses a random index")
            return int(value_of(self.whole(entry)))

        index = list(map(plain, indices_from_subtensor(node.inputs[skip:], node.op.idx_list)))
        return index + [slice(None)] * (node.inputs[0].ndim - len(index))

    def _index(self, node: Apply, skip: int, axis: int) -> tuple[list, int, range]:
        """A node's index, the axis that becomes `axis`, and the times that it takes."""
        shape, index = self.shape(node.inputs[0]), self._plain(node, skip)
        if skip == 1:
            axis = [i for i, entry in enumerate(index) if isinstance(entry, slice)][axis]
        times = range(shape[axis])[index[axis]]
        times = times if isinstance(times, range) else range(times, times + 1)
        if times.step != 1:
            raise NotDailyError("it skips or reverses times")
        return index, axis, times

    def _sliced(self, node: Apply, axis: int, offset: int) -> TensorVariable:
        index, inner, times = self._index(node, 1, axis)
        index[inner] = slice(None)
        return self.day(node.inputs[0], inner, offset + times.start)[tuple(index)]

    def _overwritten(self, node: Apply, axis: int, offset: int) -> TensorVariable:
        base, part = node.inputs[:2]
        index, _, times = self._index(node, 2, axis)
        length = self.shape(base)[axis]
        at_an_end = len(times) == 1 and times[0] in (0, length - 1)
        if at_an_end and (length > 2 or not self.is_random(part)):
            return self.day(base, axis, offset)

        def written() -> TensorVariable:
            region = base[tuple(index)]
            inner = sum(isinstance(entry, slice) for entry in index[:axis])
            padded, start = pt.atleast_Nd(part, n=region.ndim), offset - times.start
            if isinstance(index[axis], slice):
                value = self._spread(padded, region, inner, start)
            else:
                value = pt.expand_dims(self.whole(padded), inner)
            target = self.day(base, axis, offset)[(*index[:axis], slice(None), *index[axis + 1 :])]
            return pt.inc_subtensor(target, value, set_instead_of_inc=node.op.set_instead_of_inc)

        if len(times) >= length - 1:
            return written()
        return self._switch(node, axis, offset, times, written, self.day(base, axis, offset))

    def _joined(self, node: Apply, axis: int, offset: int) -> TensorVariable:
        parts = join_parts(node)[1]
        lengths = [self.shape(part)[axis] for part in parts]
        starts = np.cumsum([0, *lengths]).tolist()
        main = max(range(len(parts)), key=lambda i: (lengths[i], self.is_random(parts[i])))
        if sum(lengths) - lengths[main] <= 2:
            return self.day(parts[main], axis, offset - starts[main])
        if len(parts) > MOST_REGIMES:
            raise NotDailyError(f"its form changes more than {MOST_REGIMES} times")
        joined = pt.zeros(self._one_day(node.outputs[0], axis).type.shape, node.outputs[0].dtype)
        for part, start, stop in zip(parts, starts, starts[1:], strict=False):
            inside = functools.partial(self.day, part, axis, offset - start)
            joined = self._switch(node, axis, offset, range(start, stop), inside, joined)
        return joined

    def _switch(
        self,
        node: Apply,
        axis: int,
        offset: int,
        times: range,
        inside: Callable[[], TensorVariable],
        outside: TensorVariable,
    ) -> TensorVariable:
        """One form on a span of days and another elsewhere. The last day's form goes on."""
        self._breaks += 1
        value = inside()
        self._breaks -= 1
        shape = [1] * node.outputs[0].ndim
        within = np.isin(np.arange(self.shape(node.outputs[0])[axis]), times).reshape(
            -1, *shape[1:]
        )
        flag = pt.tensor(dtype="bool", shape=shape)
        self.series.append(DailyData(flag, None, within, axis, offset, within[-1], True))
        return pt.switch(flag, value, outside)


def _usual(values: np.ndarray) -> np.ndarray | None:
    """The value of every day but perhaps the first and the last, if there is one."""
    spans = values[:-1], values[1:], values[1:-1], values
    return next((span[0] for span in spans if len(span) and (span == span[0]).all()), None)

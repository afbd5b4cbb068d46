"""Reads a likelihood that is written as a `Potential` as the distribution of its data.

The potential must be the log density of independent normal or Student-t errors that are linear in
one array of data: errors[t] = base[t] + slopes[t] @ y[t], as in a VAR with a triangular factor.
Solving for y[t] gives a random variable, which then serves as any observed one does. The reading is
a guess from the graph, and is kept only if its density equals the potential's.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import toposort, walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_pgas.structure.density.translator import value_inputs
from pymc_pgas.structure.dimensions import dimensions
from pymc_pgas.structure.evaluate import evaluate, expand, is_elementwise
from pymc_pgas.structure.observations import MixedErrorsRV, Observation, rebuilt, value_of
from pymc_pgas.structure.reading import Reading
from pymc_pgas.structure.time.day_graph import Cutter
from pymc_pgas.structure.time.operations import NotDailyError


class Errors(NamedTuple):
    """Tensors of one shape."""

    values: TensorVariable
    scale: TensorVariable
    nu: TensorVariable
    axis: int  # of time


class Data(NamedTuple):
    """An array with time first, and the axis of time in each tensor that holds it."""

    values: np.ndarray
    axes: dict[TensorVariable, int]


class PotentialReader:
    """The data's axes take their names from a path's. `time_axis` is that of the timeline."""

    def __init__(
        self,
        model: pm.Model,
        reading: Reading,
        path: str,
        time_axis: Callable[[TensorVariable], int | None],
    ) -> None:
        self._model, self._reading, self._time_axis = model, reading, time_axis
        self._graph = Cutter(model, {}, (), ())
        self._shape, self._dims = reading.shapes[path], dimensions(model, path)

    def observation(self, potential: TensorVariable) -> Observation:
        """The potential's data, with time first, and their distribution."""
        found = []
        for square, values in self._squares(potential):
            with contextlib.suppress(NullTypeGradError, NotImplementedError):
                errors = self._errors(potential, square, values)
                for data in self._arrays(errors):
                    with contextlib.suppress(np.linalg.LinAlgError):
                        found += self._solved(potential, errors, data)
        # In y - (known + X b) either array would do, but only y has the sign of an observation.
        chosen = [each for each, positive in found if positive or len(found) == 1]
        if len(chosen) != 1:
            raise NotDailyError(
                "it is not the whole log density of normal or Student-t errors that are linear in "
                "one array of data"
            )
        return chosen[0]

    def _is_data(self, tensor: TensorVariable) -> bool:
        """Whether it is the user's own numbers, perhaps moved about, with no arithmetic on top."""
        op = tensor.owner and tensor.owner.op
        if isinstance(op, DimShuffle):
            return self._is_data(tensor.owner.inputs[0])
        return not (isinstance(op, Elemwise) or self._graph.is_random(tensor))

    def _above(self, tensor: TensorVariable) -> list[TensorVariable]:
        """What a tensor is computed from, back to the data and the model's variables."""

        def inputs(var: TensorVariable) -> Any:
            ends = var in self._model.basic_RVs or not var.owner or self._is_data(var)
            return [] if ends else value_inputs(var.owner)

        return list(walk([tensor], inputs))

    def _squares(self, potential: TensorVariable) -> Iterator[tuple[TensorVariable, ...]]:
        for var in self._above(potential):
            first, *rest = var.owner.inputs if var.owner and var.owner.inputs else [None]
            twice = is_elementwise(var, ps.Mul) and rest == [first]
            power = is_elementwise(var, ps.Pow) and not self._graph.is_random(rest[0])
            if twice or is_elementwise(var, ps.Sqr) or (power and (value_of(rest[0]) == 2).all()):
                yield var, first

    def _arrays(self, errors: Errors) -> list[Data]:
        """The arrays that could be the data. A square one is tried both ways round."""
        groups: dict[bytes, Data] = {}
        shape = self._graph.shape(errors.values)[:: -1 if errors.axis else 1]
        for var in self._above(errors.values) if len(shape) in (1, 2) else []:
            if isinstance(var, TensorVariable) and var.ndim == len(shape) and self._is_data(var):
                for axis in range(var.ndim):
                    values = np.moveaxis(value_of(var).astype(float), axis, 0)
                    if values.shape == shape and (values != values[0]).any():
                        groups.setdefault(values.tobytes(), Data(values, {})).axes[var] = axis
        return list(groups.values())

    def _errors(
        self, potential: TensorVariable, square: TensorVariable, values: TensorVariable
    ) -> Errors:
        """A normal's density has -square / (2 scale²), and a t's -power log1p(weight square)."""

        def slope(output: TensorVariable, by: TensorVariable) -> TensorVariable:
            return pt.grad(None, by, known_grads={output: pt.ones_like(output)})

        # Without its divisor an error is free of the volatilities, and is solved once for all.
        values, unit = values.owner.inputs if is_elementwise(values, ps.TrueDiv) else (values, 1)
        logs = (var for var in self._above(potential) if is_elementwise(var, ps.Log1p))
        if (log := next((var for var in logs if square in self._above(var)), None)) is not None:
            nu = -2 * slope(potential, log) - 1
            scale = unit * (nu * slope(log.owner.inputs[0], square)) ** -0.5
        else:
            nu = pt.constant(np.full(self._graph.shape(values), np.inf))
            scale = unit * (-2 * slope(potential, square)) ** -0.5
        for axis in (axis for axis in map(self._time_axis, (scale, values)) if axis is not None):
            return Errors(values, scale, nu, axis)
        raise NotImplementedError

    def _with_data(self, output: TensorVariable, data: Data, values: np.ndarray) -> Any:
        """The tensor, were the data other ones. The model's variables stay as they are."""
        new = {
            var: pt.constant(np.moveaxis(values, 0, axis).astype(var.dtype))
            for var, axis in data.axes.items()
        }
        above = set(self._above(output))
        for node in toposort([output], blockers=[*self._model.basic_RVs, *data.axes]):
            changes = any(var in new for var in value_inputs(node))
            if changes and node.outputs[0] in above and not self._is_data(node.outputs[0]):
                inputs = [new.get(var, var) for var in node.inputs]
                new.update(zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True))
        return new.get(output, output)

    def _solved(
        self, potential: TensorVariable, errors: Errors, data: Data
    ) -> list[tuple[Observation, bool]]:
        """The observation if it has the potential's density, and whether errors rise with it."""
        y = data.values
        shape = (len(y), y[0].size)

        def table(tensor: TensorVariable, row: np.ndarray) -> TensorVariable:
            given = self._with_data(tensor, data, np.broadcast_to(row, shape).reshape(y.shape))
            return given[:, None] if y.ndim == 1 else given.T if errors.axis else given

        base, scale, nu = (table(tensor, np.zeros(shape[1])) for tensor in errors[:3])
        slopes = pt.stack([table(errors.values, unit) - base for unit in np.eye(shape[1])], -1)
        positive = self._verify(potential, data, [base, slopes, scale, nu])
        if positive is None:
            return []
        inverse = pt.linalg.inv(slopes) if shape[1] > 1 else 1 / slopes
        mean, root = -(inverse * base[:, None, :]).sum(axis=-1), inverse * scale[:, None, :]
        if y.ndim == 2:
            rv = rebuilt(MixedErrorsRV(), [mean, root, nu], shape[:1])
        else:
            options = {"mu": mean[:, 0], "sigma": abs(root[:, 0, 0]), "size": shape[:1]}
            normal = isinstance(errors.nu, pt.TensorConstant)
            rv = pm.Normal.dist(**options) if normal else pm.StudentT.dist(nu[:, 0], **options)
        name, dims = potential.name, self._dimensions(potential, data)
        return [(Observation(name, rv, y, dims, "", None), positive)]

    def _verify(self, potential: TensorVariable, data: Data, parts: list) -> bool | None:
        """None, unless the densities differ by a constant as the point and the data change."""
        model, rng = self._model, np.random.default_rng(0)
        own, gaps, magnitude = data.values, [], 1.0
        others = [own + k * own.std(axis=0) * rng.standard_normal(own.shape) for k in range(3)]
        declared = [self._with_data(potential, data, y) for y in others]
        outputs = expand(model.replace_rvs_by_values(parts + declared))
        for y, output in zip(others, outputs[4:], strict=True):
            point = self._reading.near_the_start(rng, 0.1)
            known = {value: point[value.name] for value in self._reading.variables.values()}
            found = evaluate([*outputs[:4], output], known)
            base, slopes, scale, nu = (found[part] for part in outputs[:4])
            errors = base + np.einsum("tij,tj->ti", slopes, y.reshape(base.shape))
            with np.errstate(all="ignore"):
                terms = scipy.stats.t.logpdf(errors, nu, scale=scale).sum(axis=1)
                terms += np.linalg.slogdet(slopes)[1]
                gaps.append(terms.sum() - np.sum(found[output]))
            magnitude = max(magnitude, np.abs(terms).sum())
        tolerance = (1e-4 if base.dtype == "float32" else 1e-8) * magnitude
        if not (np.isfinite(gaps).all() and np.ptp(gaps) <= tolerance):
            return None
        return bool((np.diagonal(slopes, axis1=1, axis2=2) > 0).all())

    def _dimensions(self, potential: TensorVariable, data: Data) -> tuple[str, ...]:
        """Those of the potential or of the data; or else the path's, where it is as long."""
        model, shape = self._model, data.values.shape
        for var, axis in ({potential: self._time_axis(potential)} | data.axes).items():
            if var.name in model.named_vars_to_dims and var.ndim == len(shape):
                return dimensions(model, var.name)[:: -1 if axis else 1]
        named = zip(self._dims[::-1], self._shape[::-1], shape, strict=False)
        shared = {
            k: dim for k, (dim, n, own) in enumerate(named) if n == own and dim in model.coords
        }
        return tuple(shared.get(k, f"{potential.name}_dim_{k}") for k in range(len(shape)))

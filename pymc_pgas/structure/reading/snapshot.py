"""Tells whether a model is still the one that was read."""

import hashlib
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType
from scipy import sparse

from pymc_pgas.compat import log_densities


class Snapshot:
    """A model's variables, settings and data at one moment.

    `derived` are graphs that were built from the model. They may hold data that its own graph
    does not: a custom density can take a shared variable from its closure.
    """

    def __init__(self, model: pm.Model, derived: Iterable[Variable] = ()) -> None:
        self._objects, self._settings = _objects(model), _settings(model)
        roots = [item for item in self._objects if isinstance(item, Variable)]
        self._data = {
            var: _fingerprint(_content(var))
            for var in ancestors([*roots, *derived])
            if isinstance(var, SharedVariable | Constant) and not isinstance(var.type, RandomType)
        }
        self._written = _written_by_the_user(model)
        self._graphs = [_rebuilt(rv) for rv in self._written]

    def describes(self, model: pm.Model) -> bool:
        objects = _objects(model)
        return (
            len(objects) == len(self._objects)
            and all(map(operator.is_, objects, self._objects))
            and _settings(model) == self._settings
            and all(_fingerprint(_content(var)) == old for var, old in self._data.items())
            and [_rebuilt(rv) for rv in self._written] == self._graphs
        )


def _written_by_the_user(model: pm.Model) -> list[Variable]:
    """The random variables whose density is the user's Python, which may read any value."""
    kinds = getattr(log_densities, "registry", ())
    return [
        var
        for var in ancestors(model.basic_RVs)
        if var.owner and type(op := var.owner.op) in kinds and hasattr(var, "ndim")
        if isinstance(op, CustomDistRV | CustomSymbolicDistRV)
        or not type(op).__module__.startswith(("pymc", "pytensor"))
    ]


def _rebuilt(rv: Any) -> list[Any]:
    """A fingerprint of the density that PyMC would build now."""
    return _outline([pm.logp(rv, rv.type(), warn_rvs=False)], rv.owner.inputs)


def _outline(outputs: Sequence[Variable], inputs: Sequence[Variable]) -> list[Any]:
    found = []
    for var in ancestors(outputs, inputs):
        if isinstance(var, SharedVariable | Constant) and not isinstance(var.type, RandomType):
            found.append(_fingerprint(_content(var)))
        elif var.owner:
            inner = getattr(var.owner.op, "inner_outputs", [])
            found.append((str(var.owner.op), _outline(inner, [])))
    return found


def _objects(model: pm.Model) -> list[Any]:
    """What must be the very same object."""
    return [
        *model.named_vars.values(),
        *model.basic_RVs,
        *model.potentials,
        *model.rvs_to_values.values(),
        *model.rvs_to_transforms.values(),
        *model.dim_lengths.values(),
        *model.coords.values(),
        *(start for start in model.rvs_to_initial_values.values() if isinstance(start, Variable)),
    ]


def _settings(model: pm.Model) -> list[Any]:
    """What must be equal."""
    starts = model.rvs_to_initial_values.values()
    return [
        [rv.name for rv in model.free_RVs],
        dict(model.named_vars_to_dims),
        [None if isinstance(start, Variable) else _fingerprint(start) for start in starts],
    ]


def _content(var: SharedVariable | Constant) -> Any:
    # A constant counts too: it may share its memory with an array that the user still holds.
    return var.data if isinstance(var, Constant) else var.get_value(borrow=True)


def _fingerprint(value: Any) -> Any:
    """Something small that is equal for equal contents, whatever is later done to the value."""
    if value is None or isinstance(value, str):
        return value
    if sparse.issparse(value):
        entries = value.tocoo()
        return value.shape, *map(_fingerprint, (entries.row, entries.col, entries.data))
    if isinstance(value, list | tuple):
        return [_fingerprint(item) for item in value]
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).digest()
    try:
        return hashlib.sha256(cloudpickle.dumps(value)).digest()
    except Exception:
        return object()  # What cannot be compared counts as changed.

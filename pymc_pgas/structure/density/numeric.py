"""Evaluates expressions in NumPy, for all of their rows at once."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from pymc_pgas.structure.density.expressions import Expression, walk
from pymc_pgas.structure.density.scalars import Native


class Evaluator:
    """A function from the flat point to some expressions' values. Constant parts are done once."""

    def __init__(self, outputs: Sequence[Expression]) -> None:
        nodes = list(walk(outputs))
        place = {node: k for k, node in enumerate(nodes)}
        self._outputs = [place[node] for node in outputs]
        self._known: list[Any] = [node.payload if node.op == "data" else None for node in nodes]
        self._reads = [(place[node], node.payload) for node in nodes if node.op == "value"]
        self._steps: list[tuple[int, Callable[..., Any], list[int]]] = []
        for node in nodes:
            if node.args:
                function, args = array_function(node), [place[arg] for arg in node.args]
                if any(self._known[k] is None for k in args):
                    self._steps.append((place[node], function, args))
                else:
                    with np.errstate(all="ignore"):
                        self._known[place[node]] = function(*(self._known[k] for k in args))

    def __call__(self, values: np.ndarray) -> list[Any]:
        found = self._known.copy()
        for k, index in self._reads:
            found[k] = values[index]
        for k, function, args in self._steps:
            found[k] = function(*[found[arg] for arg in args])
        return [found[k] for k in self._outputs]


def array_function(node: Expression) -> Callable[..., Any]:
    """The function of arrays that a node stands for."""
    if node.op != "call":
        function = getattr(np, node.op)
        gives_booleans = isinstance(function, np.ufunc) and "dd->?" in function.types
        return (lambda *args: function(*args) * 1.0) if gives_booleans else function
    for library in (np, special) if isinstance(node.payload, Native) else ():
        if isinstance(function := getattr(library, node.payload.name, None), np.ufunc):
            return function
    raise NotImplementedError(f"{node.payload.name} has no form for arrays")

"""Evaluates expressions in NumPy, for all of their rows at once."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_pgas.structure.density.algebra import Algebra
from pymc_pgas.structure.density.expressions import Expression, Term, walk
from pymc_pgas.structure.density.scalars import Interpreted, Native
from pymc_pgas.structure.density.translator import Translator, upstream
from pymc_pgas.structure.evaluate import evaluate


class Evaluator:
    """A function from the flat point to some expressions' values. Constant parts are done once.

    With `interpret`, a function that has no form for arrays is run an element at a time.
    """

    def __init__(self, outputs: Sequence[Expression], interpret: bool = False) -> None:
        nodes = list(walk(outputs))
        place = {node: k for k, node in enumerate(nodes)}
        self._outputs = [place[node] for node in outputs]
        self._known: list[Any] = [node.payload if node.op == "data" else None for node in nodes]
        self._reads = [(place[node], node.payload) for node in nodes if node.op == "value"]
        self._steps: list[tuple[int, Callable[..., Any], list[int]]] = []
        for node in nodes:
            if node.args:
                slow = interpret and isinstance(node.payload, Interpreted)
                function = _each(node.payload) if slow else array_function(node)
                args = [place[arg] for arg in node.args]
                if any(self._known[k] is None for k in args):
                    self._steps.append((place[node], function, args))
                else:
                    with np.errstate(all="ignore"):
                        self._known[place[node]] = function(*(self._known[k] for k in args))
        #: What each step is the last to read. Fresh memory costs more than the arithmetic in it.
        self._spent: list[list[int]] = [[] for _ in self._steps]
        readers = {arg: step for step, (*_, args) in enumerate(self._steps) for arg in args}
        for arg in readers.keys() - self._outputs:
            self._spent[readers[arg]].append(arg)

    def __call__(self, values: Any) -> list[Any]:
        found = self._known.copy()
        for k, index in self._reads:
            found[k] = values[index]
        for (k, function, args), spent in zip(self._steps, self._spent, strict=True):
            found[k] = function(*[found[arg] for arg in args])
            for arg in spent:
                found[arg] = None
        return [found[k] for k in self._outputs]


class Total:
    """A function from the flat point to the sum of some terms."""

    def __init__(self, terms: Sequence[Term], interpret: bool = False) -> None:
        algebra = Algebra()
        expressions = [algebra.copy(term.expression) for term in terms]
        self._evaluate = Evaluator(expressions, interpret)
        self._repeats = [1 if x.varies else t.rows for x, t in zip(expressions, terms, strict=True)]

    def __call__(self, values: np.ndarray) -> float:
        return sum(n * x.sum() for n, x in zip(self._repeats, self._evaluate(values), strict=True))

    def rows(self, values: np.ndarray) -> np.ndarray:
        """The parts of that sum."""
        parts = (n * x for n, x in zip(self._repeats, self._evaluate(values), strict=True))
        return np.concatenate([[], *parts], axis=None)


class TensorEvaluator:
    """A function from a point, by its variables' names, to some tensors. Nothing is compiled."""

    def __init__(
        self, outputs: Sequence[TensorVariable], example: Mapping[TensorVariable, np.ndarray]
    ) -> None:
        self._outputs, self._example, read = outputs, example, upstream(outputs)
        inputs = {var: x for var, x in example.items() if var in read}
        #: Those of the variables that it reads.
        self.names = [var.name for var in inputs]
        translator = Translator(outputs, inputs | dict(example))
        self._shapes, end = [translator.shapes[var] for var in outputs], translator.end
        pieces = [
            (k, *piece) for k, var in enumerate(outputs) for piece in translator.elements(var)
        ]
        self._places = [(k, simplest(index)) for k, _, index in pieces]
        self._evaluate: Evaluator | None = None
        with contextlib.suppress(NotImplementedError):
            if translator.end == end:
                self._evaluate = Evaluator([expression for _, expression, _ in pieces])

    def __call__(self, point: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        if self._evaluate is None:
            found = evaluate(
                self._outputs, {v: point.get(v.name, x) for v, x in self._example.items()}
            )
            return [np.array(found[var], var.dtype) for var in self._outputs]
        results = [np.empty(s, v.dtype) for s, v in zip(self._shapes, self._outputs, strict=True)]
        values = np.concatenate([point[name] for name in self.names], axis=None, dtype=float)
        with np.errstate(all="ignore"):
            parts = self._evaluate(values)
        for (k, place), part in zip(self._places, parts, strict=True):
            results[k].reshape(-1)[place] = part
        return results


def simplest(index: np.ndarray) -> np.ndarray | slice:
    return slice(index[0], index[-1] + 1) if (np.diff(index) == 1).all() else index


def array_function(node: Expression) -> Callable[..., Any]:
    """The function of arrays that a node stands for."""
    if node.op != "call":
        function = getattr(np, node.op)
        gives_booleans = isinstance(function, np.ufunc) and "dd->?" in function.types
        return functools.partial(_as_numbers, function) if gives_booleans else function
    for library in (np, special) if isinstance(node.payload, Native) else ():
        if isinstance(function := getattr(library, node.payload.name, None), np.ufunc):
            return function
    raise NotImplementedError(f"{node.payload.name} has no form for arrays")


def _each(interpreted: Interpreted) -> Callable[..., Any]:
    def one(*args: float) -> float:
        try:
            return float(interpreted.function(*args))
        except (ArithmeticError, ValueError):
            return np.nan

    return np.vectorize(one, otypes=[float])


def _as_numbers(test: np.ufunc, *args: Any) -> Any:
    return test(*args) * 1.0

"""Linear maps that are too long to write out: cumulative sums, and data times a large matrix.

Each is read whole, on trial. One that turns out to be no part of a Gaussian block is declined, and
the model is read again without it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import toposort
from pytensor.tensor.extra_ops import CumOp

from pymc_pgas.structure.density.expressions import Term
from pymc_pgas.structure.density.matrices import LONGEST, WIDEST
from pymc_pgas.structure.density.translator import Translator, op_name, upstream
from pymc_pgas.structure.gaussian.coordinates import Centring, solve_for
from pymc_pgas.structure.gaussian.squares import NotQuadraticError, Squarer

#: A smaller variable does better in the joint move, where the path moves with it.
LEAST_ENTRIES = 10
#: The elements of a sum are numbered from a multiple of this, until they have a place in the point.
_FAR = 2**40


class Product(NamedTuple):
    """values[results] = matrix @ values[entries]. The results lie among the opaque tensors."""

    matrix: np.ndarray
    entries: np.ndarray
    results: np.ndarray

    def multiply(self, values: np.ndarray) -> None:
        """Whatever moves the entries must call this."""
        values[self.results] = self.matrix @ values[self.entries]


class DeclinedError(Exception):
    def __init__(self, var: Variable) -> None:
        self.var = var


def find_maps(
    translator: Translator, outputs: Sequence[Variable], paths: set[Variable]
) -> dict[Variable, Variable]:
    """The outputs of the maps worth a trial, in order, each with the first that equals it."""
    found: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        var, free = node.outputs[0], [v for v in node.inputs if v not in translator.constants]
        if len(free) != 1:
            continue
        if isinstance(node.op, CumOp):
            long = translator.size(var) >= LEAST_ENTRIES and free[0].ndim == var.ndim
            worthwhile = long and node.op.mode == "add"
        elif op_name(node) == "Dot" and var.ndim == 2:
            size, inner = translator.size(free[0]), translator.shapes[node.inputs[0]][-1]
            large = size > (WIDEST if size == inner else LONGEST)
            tall = translator.size(var) > size or inner > LONGEST
            worthwhile = large and tall and paths.isdisjoint(upstream(free))
        else:
            continue
        if worthwhile:
            found[var] = next((v for v in found if equal_computations([v], [var])), var)
    return found


class LinearMaps:
    """Reads the maps' inputs. `rewrite` then takes the model's terms to the new coordinates."""

    def __init__(self, translator: Translator, maps: Mapping[Variable, Variable]) -> None:
        self._translator = translator
        self._steps: dict[Variable, list[Term]] = {}
        self._entries: dict[Variable, np.ndarray] = {}
        self.centrings: list[Centring] = []
        self.products: dict[Variable, Product] = {}
        translator.restart()
        for k, (var, first) in enumerate(maps.items(), start=1):
            if var is not first:
                translator.aliases[var] = first
                continue
            operand = next(v for v in var.owner.inputs if v not in translator.constants)
            parts = translator.elements(operand)
            self._steps[var] = [Term("", each, len(index), index) for each, index in parts]
            if isinstance(var.owner.op, CumOp):
                translator.starts[var] = k * _FAR
            else:
                translator.place(var)

    def rewrite(
        self,
        terms: list[Term],
        example: np.ndarray,
        preference: np.ndarray,
        owner: Callable[[np.ndarray], str],
    ) -> list[Term]:
        """`preference` ranks the entries that may hold a result, and is negative elsewhere."""
        translator = self._translator
        preference = np.append(preference, np.full(translator.end - len(preference), -1))
        for var in self._steps:
            centring = self._centring(var, example, preference)
            start = translator.starts.pop(var) if isinstance(var.owner.op, CumOp) else _FAR // 2
            self._entries[var] = centring.entries
            # A walk may be summed again, but what a product reads must stay as it is.
            preference[centring.entries] = -1 if var in translator.starts else 0
            if var in translator.starts:
                self.products[var] = self._product(var, centring.places)
                if all(step.expression.op == "value" for step in self._steps[var]):
                    continue
            rewriter = centring.rewriter(start, translator.arrays)
            terms = rewriter(terms) + centring.jacobian(owner(centring.entries))
            self._steps.update({v: rewriter(s) for v, s in self._steps.items() if v is not var})
            centring.centre(example)
            self.centrings.append(centring)
        return terms

    def check(
        self, terms: Sequence[Term], fixed: np.ndarray, whole: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """Decline a map that is not Gaussian, or whose entries are among the `fixed` ones.

        `whole` gives all the entries of the variables that some entries belong to.
        """
        for var, entries in self._entries.items():
            inside = np.zeros(self._translator.end, bool)
            inside[whole(entries) if var in self.products else entries] = True
            for product in self.products.values():
                inside[product.results] = inside[product.entries].any()
            squarer = Squarer(inside)
            try:
                for term in _reading(terms, inside):
                    squarer.squares(term)
            except NotQuadraticError:
                raise DeclinedError(var) from None
            if np.isin(entries, fixed).any():
                raise DeclinedError(var)

    def _centring(self, var: Variable, example: np.ndarray, preference: np.ndarray) -> Centring:
        steps = self._steps[var]
        if any(index.max() >= len(example) for step in steps for index in step.indices):
            raise DeclinedError(var)
        order = np.arange(sum(step.rows for step in steps))[:, None]
        if isinstance(var.owner.op, CumOp):
            labels = order.reshape(self._translator.shapes[var])
            order = np.moveaxis(labels, var.owner.op.axis or 0, -1)
        try:
            centring = Centring([solve_for(step, preference) for step in steps], order)
        except NotImplementedError:
            raise DeclinedError(var) from None
        with np.errstate(all="ignore"):
            whole = isinstance(var.owner.op, CumOp) or centring.places.min() >= 0
            if not (whole and centring.is_one_to_one(example)):
                raise DeclinedError(var)
        return centring

    def _product(self, var: Variable, places: np.ndarray) -> Product:
        translator, (left, right) = self._translator, var.owner.inputs
        results = translator.starts[var] + np.arange(translator.size(var))
        results = results.reshape(translator.shapes[var])
        # NaN in a regressor can only be in a row that has no weight.
        if left in translator.constants:
            matrix = np.nan_to_num(np.asarray(translator.constants[left], float))
            return Product(matrix, places.reshape(translator.shapes[right]), results)
        matrix = np.nan_to_num(np.asarray(translator.constants[right], float))
        return Product(matrix.T, places.reshape(translator.shapes[left]).T, results.T)


def _reading(terms: Sequence[Term], inside: np.ndarray) -> Iterator[Term]:
    return (term for term in terms if any(inside[index].any() for index in term.indices))

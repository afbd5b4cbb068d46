"""Data times a matrix of coefficients, where that is too large to write out element by element.

Such a product is read whole, on trial. If the model turns out not to be Gaussian in its
coefficients, it is read again without it.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import toposort

from pymc_pgas.structure.density.expressions import Term
from pymc_pgas.structure.density.matrices import LONGEST, WIDEST
from pymc_pgas.structure.density.squares import is_quadratic
from pymc_pgas.structure.density.translator import Translator, op_name, upstream


class Product(NamedTuple):
    """values[results] = matrix @ values[entries]. The results lie among the opaque tensors."""

    matrix: np.ndarray
    entries: np.ndarray
    results: np.ndarray
    gaps: np.ndarray  # for each cell of the matrix, the entry that stands in for it, or -1

    def filled(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.gaps < 0, self.matrix, values[self.gaps])

    def multiply(self, values: np.ndarray) -> None:
        """Whatever moves the entries or the gaps must call this."""
        values[self.results] = self.filled(values) @ values[self.entries]


def large_products(
    translator: Translator,
    outputs: Sequence[Variable],
    paths: Collection[Variable],
    gaps: Collection[Variable],
) -> dict[Variable, Variable]:
    """The products that are worth a trial, each with the first that equals it.

    Data with `gaps` are worth one at any size: each pattern of them would need its own formula.
    """
    found: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        var, free = node.outputs[0], [v for v in node.inputs if v not in translator.constants]
        if op_name(node) != "Dot" or var.ndim != 2:
            continue
        if len(free) == 2 and _are_data(translator, free[0], gaps):
            found[var] = var
        elif len(free) == 1:
            size, inner = translator.size(free[0]), translator.shapes[node.inputs[0]][-1]
            large = size > (WIDEST if size == inner else LONGEST)
            tall = translator.size(var) > size or inner > LONGEST
            if large and tall and upstream(free).isdisjoint(paths):
                found[var] = next((v for v in found if equal_computations([v], [var])), var)
    return found


def _are_data(translator: Translator, var: Variable, gaps: Collection[Variable]) -> bool:
    return all(v in gaps or v in translator.constants for v in upstream([var]) if not v.owner)


def cells_of(translator: Translator, var: Variable) -> tuple[np.ndarray, np.ndarray]:
    """A matrix's numbers, and its entries. A cell has -1 for a number, and -2 for a formula."""
    numbers, entries = np.zeros(translator.size(var)), np.full(translator.size(var), -2)
    for expression, index in translator.elements(var):
        if expression.op == "data":
            # NaN in a regressor can only be in a row that has no weight.
            numbers[index], entries[index] = np.nan_to_num(expression.payload), -1
        elif expression.op == "value":
            entries[index] = expression.payload
    return numbers.reshape(translator.shapes[var]), entries.reshape(translator.shapes[var])


def place_products(
    translator: Translator, candidates: Mapping[Variable, Variable], plain: np.ndarray
) -> dict[Variable, Product]:
    """Start a reading in which those products are whole whose coefficients are `plain` entries."""
    translator.restart()
    products = {}
    for var, first in candidates.items():
        left, right = var.owner.inputs
        if first in products:
            translator.aliases[var] = first
            continue
        data, coefficients = (right, left) if right in translator.constants else (left, right)
        (matrix, gaps), (_, entries) = (
            cells_of(translator, data),
            cells_of(translator, coefficients),
        )
        distinct = len(np.unique(entries)) == entries.size
        if distinct and np.isin(entries, plain).all() and np.isin(gaps, [-1, *plain]).all():
            results = translator.place(var) + np.arange(translator.size(var))
            parts = matrix, entries, results.reshape(translator.shapes[var]), gaps
            products[var] = Product(*(part if data is left else part.T for part in parts))
    return products


def misfit(
    products: Mapping[Variable, Product],
    terms: Sequence[Term],
    fixed: np.ndarray,
    whole: Callable[[np.ndarray], np.ndarray],
) -> Variable | None:
    """A product whose coefficients are not Gaussian, or are among the `fixed` entries.

    `whole` gives all the entries of the variables that some entries belong to.
    """
    for var, product in products.items():
        entries = whole(product.entries)
        results = [p.results for p in products.values() if np.isin(p.entries, entries).any()]
        inside = np.concatenate([entries, *results], axis=None)
        if np.isin(product.entries, fixed).any() or not is_quadratic(terms, inside):
            return var
    return None

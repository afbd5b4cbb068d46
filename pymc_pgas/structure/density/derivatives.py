"""Derivatives of expressions, by the chain rule from the top down."""

import numpy as np

from pymc_pgas.structure.density.algebra import Algebra
from pymc_pgas.structure.density.expressions import Expression, apply, walk


def gradient(expression: Expression, moved: np.ndarray) -> dict[Expression, Expression]:
    """The derivative in each leaf that reads an entry where `moved` is true.

    They steer proposals, and cannot make a draw wrong. So a special function gets a finite
    difference, and the NaN of a branch that is not taken counts as zero.
    """
    algebra = Algebra()
    root = algebra.copy(expression)
    nodes = list(walk([root]))
    active: set[Expression] = set()
    for node in nodes:
        if moved[node.payload].any() if node.op == "value" else not active.isdisjoint(node.args):
            active.add(node)
    slopes = {root: algebra.leaf("data", 1.0)} if root in active else {}
    for node in reversed(nodes):
        for k, arg in enumerate(node.args if node in slopes else ()):
            if arg in active and (part := _passed_down(node, k, slopes[node])):
                slopes[arg] = slopes[arg] + part if arg in slopes else part
    found = {leaf: algebra.copy(slope) for leaf, slope in slopes.items() if not leaf.args}
    return {leaf: algebra("where", algebra("equal", x, x), x, 0.0) for leaf, x in found.items()}


def _passed_down(node: Expression, k: int, slope: Expression) -> Expression | None:
    """What argument k gets of the derivative in a node. Tests and signs pass on nothing."""
    x, args = node.args[k], node.args
    match node.op, k:
        case ("add", _) | ("subtract", 0):
            return slope
        case "subtract", 1:
            return slope * -1
        case "multiply", _:
            return slope * args[1 - k]
        case "divide", 0:
            return slope / args[1]
        case "divide", 1:
            return slope * node / x * -1
        case "exp", _:
            return slope * node
        case "log", _:
            return slope / x
        case "log1p", _:
            return slope / (x + 1)
        case "sqrt", _:
            return slope / node * 0.5
        case "absolute", _:
            return slope * apply("sign", x)
        case "power", 0:
            return slope * args[1] * apply("power", x, args[1] - 1)
        case "power", 1:
            return slope * node * apply("log", args[0])
        case "maximum" | "minimum", _:
            return slope * apply("not_equal" if k else "equal", node, args[0])
        case "where", 1 | 2:
            return apply("where", args[0], *((slope, 0) if k == 1 else (0, slope)))
        case "call", _:
            step = apply("absolute", x) * 1e-5 + 1e-9
            up, down = (
                apply("call", *args[:k], near, *args[k + 1 :], payload=node.payload)
                for near in (x + step, x - step)
            )
            return slope * (up - down) / step * 0.5
    return None

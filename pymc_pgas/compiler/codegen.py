"""Writes an arranged density as LLVM code: functions that work on eight lanes at once.

    prepare(context, table, values)
    likelihood(context, table, values, previous, current, out, start, stop)

`prepare` stores all that is the same at every time in the table, for the other to read. The
data, their lengths and the model's constants are reached through `context`, so the code depends
on the form of the model alone, and serves again for new data.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from pymc_pgas.compiler.arrange import Arrangement
from pymc_pgas.numerics import vector
from pymc_pgas.numerics.density import LOG_PRIOR, THETA
from pymc_pgas.numerics.vector import DOUBLE, DOUBLES, INTEGER, WIDTH, Vector, where
from pymc_pgas.structure.density.expressions import Expression, walk
from pymc_pgas.structure.density.scalars import Interpreted, Native

FUNCTIONS = "prepare", "likelihood"
_RELATIONS = {
    "greater": ">", "greater_equal": ">=", "less": "<", "less_equal": "<=", "equal": "==",
    "not_equal": "!=",
}  # fmt: skip
ARITHMETIC: dict[str, Callable[..., Vector]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "exp": vector.exp,
    "log": vector.log,
    "log1p": vector.log1p,
    "sqrt": vector.sqrt,
    "absolute": lambda x: x.intrinsic("fabs"),
    "sign": lambda x: where(x > 0, 1, where(x < 0, -1, x)),
    "maximum": lambda x, y: where((x > y) | x.compare("!=", x), x, y),
    "minimum": lambda x, y: where((x < y) | x.compare("!=", x), x, y),
}
_LITERALS = (0.0, 1.0, -1.0, 0.5, -0.5, 2.0, -2.0, np.inf, -np.inf)


class Code(NamedTuple):
    text: str
    links: list[Any]  # what the context is made of: nodes, and (function, arity) pairs
    table_rows: int


_WRITTEN: dict[tuple[Any, ...], Code] = {}


def generate(arrangement: Arrangement, parameters: int) -> Code:
    """Densities of one form, such as those of a hundred assets, are written only once."""
    roots = [arrangement.prior, *arrangement.transition, arrangement.likelihood]
    nodes = list(walk(roots))
    places = {node: k for k, node in enumerate(nodes)}
    form = (parameters, *(places[root] for root in roots), *(_form(node, places) for node in nodes))
    if (code := _WRITTEN.get(form)) is None:
        text, keys, table_rows = _write(arrangement, parameters)
        if len(_WRITTEN) > 256:
            _WRITTEN.clear()
        code = _WRITTEN[form] = Code(text, [places.get(key, key) for key in keys], table_rows)
    return code._replace(links=[nodes[k] if isinstance(k, int) else k for k in code.links])


def _form(node: Expression, places: dict[Expression, int]) -> tuple[Any, ...]:
    """All that a node's code depends on."""
    literal = node.number if node.number in _LITERALS else None
    detail = int(node.payload) if node.op in ("theta", "state") else literal
    return (
        node.op,
        node.varies,
        node.payload if node.op == "call" else detail,
        *map(places.get, node.args),
    )


def context_item(node: Expression) -> Any:
    """What the context holds for a node. A single number lies there itself."""
    return node.payload if node.varies or node.args else node.payload.view(np.int64).item()


def _write(arrangement: Arrangement, parameters: int) -> Code:
    """Its links are nodes, and (function, arity) pairs."""
    module = ir.Module()
    links: dict[Any, tuple[int, Any]] = {}
    kept = kept_rows(arrangement.likelihood, parameters)

    prepare = Function(module, "prepare", 3, links, {})
    outputs = enumerate([arrangement.prior, *arrangement.transition], start=LOG_PRIOR)
    for row, node in [*outputs, *((row, node) for node, row in kept.items())]:
        prepare.number(node).store(prepare.lanes(1, INTEGER(row)))
    prepare.builder.ret_void()

    likelihood = Function(module, "likelihood", 8, links, kept)
    builder, (start, stop) = likelihood.builder, likelihood.arguments[6:]
    with cgutils.for_range(builder, stop, start, intp=INTEGER) as loop:
        likelihood.row, likelihood.offset = loop.index, builder.sub(loop.index, start)
        likelihood.number(arrangement.likelihood).store(likelihood.lanes(5, likelihood.offset))
    builder.ret_void()
    return Code(str(module), list(links), THETA + parameters + len(kept))


def kept_rows(likelihood: Expression, parameters: int) -> dict[Expression, int]:
    """Where `prepare` leaves each of the likelihood's steady parts in the table."""
    return {node: THETA + parameters + k for k, node in enumerate(steady_parts(likelihood))}


def steady_parts(expression: Expression) -> list[Expression]:
    """The largest computed parts of an expression that are the same in every row."""
    if not expression.varies:
        return [expression] if expression.args else []
    parts = (arg for node in walk([expression]) if node.varies for arg in node.args)
    return list(dict.fromkeys(arg for arg in parts if arg.args and not arg.varies))


class Function:
    kind, arithmetic = DOUBLES, ARITHMETIC

    def __init__(
        self,
        module: ir.Module,
        name: str,
        arity: int,
        links: dict[Any, tuple[int, Any]],
        kept: dict[Expression, int],
    ) -> None:
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [INTEGER] * arity), name)
        function.attributes.add("nounwind")
        self.builder, self.arguments = ir.IRBuilder(function.append_basic_block()), function.args
        self.links, self.kept = links, kept
        self.done: dict[Expression, Vector] = {}
        self.row = self.offset = INTEGER(0)

    def element(self, base: ir.Value, index: ir.Value, kind: ir.Type) -> ir.Value:
        return self.builder.gep(self.builder.inttoptr(base, kind.as_pointer()), [index])

    def lanes(self, argument: int, row: ir.Value) -> ir.Value:
        return self.element(self.arguments[argument], row, DOUBLES)

    def link(self, key: Any, item: Any) -> ir.Value:
        position = self.links.setdefault(key, (len(self.links), item))[0]
        return self.builder.load(self.element(self.arguments[0], INTEGER(position), INTEGER))

    def payload(self, node: Expression, kind: ir.Type) -> ir.Value:
        if node.varies:
            return self.builder.load(self.element(self.link(node, node.payload), self.row, kind))
        return self.builder.bitcast(self.link(node, context_item(node)), kind)

    def number(self, node: Expression) -> Vector:
        x = self.emit(node)
        return x if x.is_real else where(x, 1, 0)

    def truth(self, node: Expression) -> Vector:
        x = self.emit(node)
        return x.compare("!=", 0) if x.is_real else x

    def emit(self, node: Expression) -> Vector:
        if node not in self.done:
            self.done[node] = self._compute(node) if node.args else self._leaf(node)
        return self.done[node]

    def _leaf(self, node: Expression) -> Vector:
        builder = self.builder
        if node.op == "theta":
            return Vector.load(builder, self.lanes(1, INTEGER(THETA + int(node.payload))))
        if node.op == "state":
            return Vector.load(builder, self.lanes(3 if node.payload else 4, self.offset))
        if node.op == "value":
            entry = self.element(self.arguments[2], self.payload(node, INTEGER), DOUBLE)
            return Vector.repeat(builder, builder.load(entry))
        literal = node.number in _LITERALS
        return Vector.repeat(
            builder, DOUBLE(node.number) if literal else self.payload(node, DOUBLE)
        )

    def _compute(self, node: Expression) -> Vector:
        op, args = node.op, node.args
        if node in self.kept:
            return Vector.load(self.builder, self.lanes(1, INTEGER(self.kept[node])))
        if op in self.arithmetic:
            return self.arithmetic[op](*map(self.number, args))
        if op in _RELATIONS:
            return self.number(args[0]).compare(_RELATIONS[op], self.number(args[1]))
        if op in ("logical_and", "logical_or"):
            return (operator.and_ if op == "logical_and" else operator.or_)(*map(self.truth, args))
        if op == "where":
            return where(self.truth(args[0]), self.number(args[1]), self.number(args[2]))
        if op in ("sum", "rarely"):
            return self._accumulate(node)
        return self._call(Native("pow") if op == "power" else node.payload, args)

    def _accumulate(self, node: Expression) -> Vector:
        """A loop over rows ("sum"), or a branch that skips most of them ("rarely")."""
        builder, body = self.builder, node.args[-1]
        total = cgutils.alloca_once(builder, self.kind)
        builder.store(ir.Constant(self.kind, None), total, align=8)
        if node.op == "sum":
            for part in steady_parts(body):
                self.emit(part)
            scope = cgutils.for_range(builder, self.link(node, node.payload), intp=INTEGER)
        else:
            present = builder.fcmp_ordered("!=", self.payload(node.args[0], DOUBLE), DOUBLE(0))
            scope = builder.if_then(present)
        outside = dict(self.done)
        with scope as loop:
            if node.op == "sum":
                self.row = loop.index
            (self.number(body) + Vector.load(builder, total, self.kind)).store(total)
        self.done = outside
        return Vector.load(builder, total, self.kind)

    def _call(self, function: Any, args: tuple[Expression, ...]) -> Vector:
        builder, operands = self.builder, [self.number(arg).value for arg in args]
        key = (function, len(args))
        address, result = self.link(key, key), ir.Constant(DOUBLES, None)
        for lane in map(INTEGER, range(WIDTH)):
            numbers = [builder.extract_element(operand, lane) for operand in operands]
            if isinstance(function, Interpreted):
                given = [cgutils.alloca_once_value(builder, cgutils.pack_array(builder, numbers))]
            else:
                # SciPy's functions take a last integer argument, which the others ignore.
                given = [*numbers, ir.IntType(32)(0)]
            kind = ir.FunctionType(DOUBLE, [item.type for item in given])
            answer = builder.call(builder.inttoptr(address, kind.as_pointer()), given)
            result = builder.insert_element(result, answer, lane)
        return Vector(builder, result)

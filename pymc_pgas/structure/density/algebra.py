"""Builds expressions, sharing equal parts and simplifying as it goes.

Scales enter volatility models as c exp(k x), and PyMC's densities then divide by them, square them
and take their logs. Keeping every product in the form c exp(·) reduces all that to one exponential
a row, however the user wrote the scale.
"""

from typing import Any

import numpy as np

from pymc_pgas.structure.density.expressions import Arrays, Expression, combine, walk

_SIGN_TESTS = ("greater", "greater_equal", "less", "less_equal", "equal", "not_equal")


class Algebra:
    def __init__(self) -> None:
        self._nodes: dict[Any, Expression] = {}
        self._arrays = Arrays()
        #: The leaves whose values may have shaped what was built. Any other is a mere place-holder.
        self.consulted: set[Expression] = set()

    def leaf(self, op: str, payload: Any) -> Expression:
        self.consulted.add(node := self.blank(op, payload))
        return node

    def blank(self, op: str, payload: Any) -> Expression:
        """A leaf that is not `consulted` until some rule has a use for its value."""
        payload = self._arrays(np.asarray(payload, float if op == "data" else np.int64))
        return self._node(op, (), payload)

    def copy(self, expression: Expression) -> Expression:
        """The same expression, simplified, and sharing its parts with the others made here."""
        new: dict[Expression, Expression] = {}
        for node in walk([expression]):
            args = [new[arg] for arg in node.args]
            made = self(node.op, *args, payload=node.payload) if args else None
            new[node] = made or self.leaf(node.op, node.payload)
        return new[expression]

    def total(self, parts: list[Expression]) -> Expression:
        """A sum, arranged so that the parts that are the same in every row are added only once."""
        groups = [[part for part in parts if part.varies is varies] for varies in (False, True)]
        return self("add", *(combine("add", group, self) if group else 0.0 for group in groups))

    def __call__(self, op: str, *operands: Expression | float, payload: Any = None) -> Expression:
        args = tuple(a if isinstance(a, Expression) else self.leaf("data", a) for a in operands)
        numbers = [arg.number for arg in args]
        if op == "power" and args[1].op == "data":
            self.consulted.add(args[1])
        if op not in ("add", "subtract") or None not in numbers:
            self.consulted.update(arg for arg in args if arg.op == "data" and not arg.varies)
        if payload is None and None not in numbers and hasattr(np, op):
            with np.errstate(all="ignore"):
                return self.leaf("data", getattr(np, op)(*numbers))
        if op in _SIGN_TESTS and numbers[1] == 0 and (scaled := self._scaled(args[0])):
            return self(op, scaled[0], 0.0)
        rule = getattr(self, f"_{op}_rule", None)
        return (rule and rule(*args)) or self._node(op, args, payload)

    def _node(self, op: str, args: tuple[Expression, ...], payload: Any = None) -> Expression:
        key = (op, args, id(payload) if isinstance(payload, np.ndarray) else payload)
        if key not in self._nodes:
            self._nodes[key] = Expression(op, args, payload)
        return self._nodes[key]

    def _scaled(self, x: Expression) -> tuple[Expression, Expression] | None:
        """(c, e), if x is c exp(e) and e varies by row."""
        if x.op == "exp" and x.varies:
            return self.leaf("data", 1.0), x.args[0]
        if x.op == "multiply" and x.args[1].op == "exp" and x.args[1].varies:
            return x.args[0], x.args[1].args[0]
        return None

    def _scale(self, c: Expression, exponent: Expression) -> Expression:
        growth = self("exp", exponent)
        if c.number == 1 or growth.number == 1:
            return growth if c.number == 1 else c
        return self._node("multiply", (c, growth))

    @staticmethod
    def _multiple(x: Expression) -> tuple[float, Expression]:
        if x.op == "multiply" and x.args[0].number is not None:
            return x.args[0].number, x.args[1]
        return 1.0, x

    def _add_rule(self, x: Expression, y: Expression) -> Expression | None:
        if 0 in (x.number, y.number):
            return y if x.number == 0 else x
        (j, first), (k, second) = self._multiple(x), self._multiple(y)
        if first is not second:
            return None
        return self("multiply", j + k, first) if j + k else self.leaf("data", 0.0)

    def _subtract_rule(self, x: Expression, y: Expression) -> Expression | None:
        return x if y.number == 0 else None

    def _multiply_rule(self, x: Expression, y: Expression) -> Expression | None:
        if y.number is not None:
            x, y = y, x
        if x.number == 1:
            return y
        first, second = self._scaled(x), self._scaled(y)
        if first or second:
            zero = self.leaf("data", 0.0)
            (c, e), (d, f) = first or (x, zero), second or (y, zero)
            return self._scale(self("multiply", c, d), self("add", e, f))
        k, rest = self._multiple(y)
        if x.number is not None and rest is not y:
            return self("multiply", x.number * k, rest)
        return self._node("multiply", (x, y))

    def _divide_rule(self, x: Expression, y: Expression) -> Expression | None:
        if scaled := self._scaled(y):
            decay = self("exp", self("multiply", -1.0, scaled[1]))
            return self("multiply", self("divide", x, scaled[0]), decay)
        if y.number is not None or (x.varies and not y.varies):
            return self("multiply", x, self("divide", 1.0, y))
        scaled = self._scaled(x)
        return self._scale(self("divide", scaled[0], y), scaled[1]) if scaled else None

    def _power_rule(self, x: Expression, y: Expression) -> Expression | None:
        if not y.varies and (scaled := self._scaled(x)):
            return self._scale(self("power", scaled[0], y), self("multiply", y, scaled[1]))
        if y.op == "data" and y.varies and not x.varies:
            # One logarithm serves every row. A negative number has only whole powers.
            size = self("maximum", self("log", self("absolute", x)), -1e300)
            with np.errstate(invalid="ignore"):
                sign = self(
                    "where", self("less", x, 0.0), self.leaf("data", (-1.0) ** y.payload), 1
                )
            return self._node("multiply", (self("exp", self("multiply", y, size)), sign))
        if y.number in (-0.5, -1, -2):
            return self("divide", 1.0, self("power", x, -float(y.payload)))
        if y.number in (2, 3, 4):
            return self("multiply", x, self("power", x, float(y.payload) - 1))
        return x if y.number == 1 else self("sqrt", x) if y.number == 0.5 else None

    def _sqrt_rule(self, x: Expression) -> Expression | None:
        return self("power", x, 0.5) if self._scaled(x) else None

    def _log_rule(self, x: Expression) -> Expression | None:
        scaled = self._scaled(x)
        return self("add", self("log", scaled[0]), scaled[1]) if scaled else None

    def _absolute_rule(self, x: Expression) -> Expression | None:
        scaled = self._scaled(x)
        return self._scale(self("absolute", scaled[0]), scaled[1]) if scaled else None

    def _sign_rule(self, x: Expression) -> Expression | None:
        scaled = self._scaled(x)
        return self("sign", scaled[0]) if scaled else None

    def _where_rule(self, test: Expression, x: Expression, y: Expression) -> Expression | None:
        if test.number is not None:
            return x if test.number else y
        return x if x is y else None

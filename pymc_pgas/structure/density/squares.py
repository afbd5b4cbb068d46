"""Writes a term as a sum of weighted squares of what is linear in some entries of the point.

Whatever is free of those entries is left as an expression, however it is written. So the weights
can be volatilities, and the coefficients can be other parameters.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_pgas.structure.density.algebra import Algebra
from pymc_pgas.structure.density.expressions import Expression, Term, walk
from pymc_pgas.structure.density.numeric import Evaluator, array_function


class NotQuadraticError(Exception):
    """The term is neither a normal's nor a Student-t's log density in those entries."""


class Slot(NamedTuple):
    """data × factor × values[entries]. Each may differ by row."""

    entries: np.ndarray
    data: Any
    factor: Expression


class Linear(NamedTuple):
    """scale × (offset + the sum of the slots)."""

    scale: Expression
    offset: Expression
    slots: tuple[Slot, ...]


class Square(NamedTuple):
    """weight × r², or with a power, power × log1p(weight × r²). Here r is offset + the slots."""

    weight: Expression
    offset: Expression
    slots: tuple[Slot, ...]
    power: Expression | None = None


class Sum(NamedTuple):
    squares: list[Square]
    rest: Expression  # what is free of the entries


Form = Expression | Linear | Sum


class Squarer:
    """`inside` is true at the entries of the flat point that the squares are to be in."""

    def __init__(self, inside: np.ndarray) -> None:
        self._inside, self._algebra = inside, Algebra()
        self._zero, self._one = (self._algebra.leaf("data", number) for number in (0, 1))

    def squares(self, term: Term) -> list[Square]:
        """The term, less a part that is free of the entries."""
        return self.split(term).squares

    def split(self, term: Term) -> Sum:
        found = self._sum(self._read(term.expression))
        try:
            for node in walk(expressions_of(found.squares)):
                if node.args:
                    array_function(node)
        except NotImplementedError as error:
            raise NotQuadraticError from error
        return found

    def linear(self, expression: Expression) -> Linear:
        """The expression as an offset and slots, with a scale of one."""
        if isinstance(form := self._read(expression), Sum):
            raise NotQuadraticError
        return self._unscaled(form)

    def _read(self, expression: Expression) -> Form:
        forms: dict[Expression, Form] = {}
        for node in walk([expression]):
            forms[node] = self._form(node, [forms[arg] for arg in node.args])
        return forms[expression]

    def _form(self, node: Expression, args: list[Any]) -> Form:
        if node.op == "value" and (inside := self._inside[node.payload]).any():
            if not inside.all():
                raise NotQuadraticError
            leaf = self._algebra.leaf("value", node.payload)
            return Linear(self._one, self._zero, (Slot(leaf.payload, 1.0, self._one),))
        if not node.args:
            return self._algebra.leaf(node.op, node.payload)
        free = [isinstance(arg, Expression) for arg in args]
        if all(free):
            return self._algebra(node.op, *args, payload=node.payload)
        match node.op, free:
            case "add", _:
                return self._add(*args)
            case "subtract", _:
                return self._add(args[0], self._times(args[1], self._number(-1)))
            case "multiply", _ if any(f and a.number == 0 for f, a in zip(free, args, strict=True)):
                return self._zero
            case "multiply", [False, False]:
                return self._product(*args)
            case "multiply", _:
                return self._times(*(args if free[1] else args[::-1]))
            case "divide", [False, True]:
                return self._times(args[0], self._algebra("divide", 1.0, args[1]))
            case "power", [False, True] if args[1].number == 2:
                return self._product(args[0], args[0])
            case "where", [True, _, _]:
                return self._add(*(self._masked(args[k], args[0], k == 1) for k in (1, 2)))
            case "log1p", _:
                return self._heavy(args[0])
        raise NotQuadraticError

    def _times(self, form: Form, by: Expression) -> Form:
        return self._scaled(
            form, lambda x: x if x.number == 0 else self._algebra("multiply", x, by)
        )

    def _masked(self, form: Form, test: Expression, keep: bool) -> Form:
        def mask(x: Expression) -> Expression:
            return self._algebra("where", test, *((x, 0.0) if keep else (0.0, x)))

        if isinstance(form, Linear):
            # The offset may be NaN where the mask hides it.
            form = form._replace(offset=mask(form.offset))
        return self._scaled(form, mask)

    def _scaled(self, form: Form, change: Any) -> Form:
        if isinstance(form, Expression):
            return change(form)
        if isinstance(form, Linear):
            return form._replace(scale=change(form.scale))
        squares = [
            s._replace(power=change(s.power)) if s.power else s._replace(weight=change(s.weight))
            for s in form.squares
        ]
        return Sum(squares, change(form.rest))

    def _add(self, first: Form, second: Form) -> Form:
        for zero, other in ((first, second), (second, first)):
            if isinstance(zero, Expression) and zero.number == 0:
                return other
        if isinstance(first, Sum) or isinstance(second, Sum):
            one, two = self._sum(first), self._sum(second)
            return Sum(one.squares + two.squares, self._algebra("add", one.rest, two.rest))
        left, right = self._unscaled(first), self._unscaled(second)
        offset = self._algebra("add", left.offset, right.offset)
        return Linear(self._one, offset, left.slots + right.slots)

    def _unscaled(self, form: Expression | Linear) -> Linear:
        if isinstance(form, Expression):
            return Linear(self._one, form, ())
        scale, offset, slots = form
        if any(node.op == "value" for node in walk([scale])):
            slots = tuple(
                s._replace(factor=self._algebra("multiply", s.factor, scale)) for s in slots
            )
        else:
            [numbers] = Evaluator([scale])(np.zeros(0))
            slots = tuple(s._replace(data=s.data * numbers) for s in slots if np.any(numbers))
        offset = offset if offset.number == 0 else self._algebra("multiply", scale, offset)
        return Linear(self._one, offset, slots)

    def _product(self, first: Form, second: Form) -> Sum:
        if not (isinstance(first, Linear) and isinstance(second, Linear)):
            raise NotQuadraticError
        weight = self._algebra("multiply", first.scale, second.scale)
        if first.slots is second.slots and first.offset is second.offset:
            return Sum([Square(weight, first.offset, first.slots)], self._zero)
        # 4 a b = (a + b)² - (a - b)²
        squares = []
        for sign in (1.0, -1.0):
            parts = first._replace(scale=self._one), second._replace(scale=self._number(sign))
            _, offset, slots = self._unscaled(self._add(*parts))  # type: ignore[arg-type]
            squares.append(Square(self._algebra("multiply", sign / 4, weight), offset, slots))
        return Sum(squares, self._zero)

    def _heavy(self, form: Form) -> Sum:
        if not isinstance(form, Sum) or form.rest.number != 0 or len(form.squares) != 1:
            raise NotQuadraticError
        if form.squares[0].power:
            raise NotQuadraticError
        return Sum([form.squares[0]._replace(power=self._one)], self._zero)

    def _sum(self, form: Form) -> Sum:
        if isinstance(form, Expression):
            return Sum([], form)
        if isinstance(form, Linear):
            return self._product(form, Linear(self._one, self._one, ()))
        return form

    def _number(self, number: float) -> Expression:
        return self._algebra.leaf("data", number)


def is_quadratic(terms: Sequence[Term], entries: np.ndarray) -> bool:
    """Whether the terms are normal or Student-t densities of what is linear in these entries."""
    ends = [entries.max(), *(index.max() for term in terms for index in term.indices)]
    inside = np.zeros(max(ends) + 1, bool)
    inside[entries] = True
    squarer = Squarer(inside)
    try:
        for term in terms:
            if any(inside[index].any() for index in term.indices):
                squarer.split(term)
    except NotQuadraticError:
        return False
    return True


def expressions_of(squares: list[Square]) -> list[Expression]:
    """All that must be evaluated to know the squares."""
    parts = [part for s in squares for part in (s.weight, s.offset, s.power) if part]
    return parts + [slot.factor for square in squares for slot in square.slots]

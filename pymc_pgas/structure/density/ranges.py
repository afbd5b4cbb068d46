"""Interval arithmetic (Moore 1966) on expressions, to prove what holds at every point of a model.

A change of coordinates needs two such facts: that a scale is never zero, and that a state has no
density below zero. Whatever is not known here has the whole line as its range, and proves nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_pgas.structure.density.expressions import Expression, walk


class Range(NamedTuple):
    """All that an expression can be, row by row. Both ends are NaN where it is never defined."""

    low: Any = -np.inf
    high: Any = np.inf
    nonzero: Any = False  # with probability one
    analytic: Any = False  # in continuous variables, so that unless constant it has no atoms
    finite: Any = True  # and so never NaN

    @property
    def has_one_sign(self) -> Any:
        return ((self.low >= 0) | (self.high <= 0)) & self.nonzero


CONTINUOUS = Range(nonzero=True, analytic=True)
POSITIVE, NEGATIVE = CONTINUOUS._replace(low=0.0), CONTINUOUS._replace(high=0.0)


def range_of(expression: Expression, entries: Callable[[np.ndarray], Range]) -> Range:
    """`entries` gives the range of a leaf that reads the flat point at some index."""
    found: dict[Expression, Range] = {}
    with np.errstate(all="ignore"):
        for node in walk([expression]):
            args = [found[arg] for arg in node.args]
            if node.op == "value":
                found[node] = entries(node.payload)
            elif node.op == "data":
                found[node] = _constant(node.payload)
            elif node.op == "where":
                found[node] = _where(*args)
            elif node.op == "multiply" and node.args[0] is node.args[1]:
                found[node] = _checked(_power(args[0], _constant(2.0)), args)
            elif node.op in _FALSE:
                found[node] = Range(0, np.where(_FALSE[node.op](*args), 0, 1))
            elif node.op in _RULES:
                found[node] = _checked(_RULES[node.op](*args), args)
            else:
                found[node] = Range(finite=_checked(Range(), args).finite)
    return found[expression]


def _constant(number: Any) -> Range:
    return Range(number, number, number != 0, True, np.isfinite(number))


def _checked(result: Range, args: list[Range]) -> Range:
    """What is computed from NaN is NaN."""
    undefined = functools.reduce(np.logical_or, (np.isnan(arg.low) for arg in args))
    low, high = (np.where(undefined, np.nan, end) for end in result[:2])
    finite = functools.reduce(np.logical_and, (each.finite for each in (result, *args)))
    return Range(low, high, result.nonzero | (low > 0) | (high < 0), result.analytic, finite)


def _add(a: Range, b: Range) -> Range:
    low, high, analytic = a.low + b.low, a.high + b.high, a.analytic & b.analytic
    alike = ((a.low >= 0) & (b.low >= 0)) | ((a.high <= 0) & (b.high <= 0))
    nonzero = (alike & (a.nonzero | b.nonzero)) | (analytic & (low < high))
    # Infinity less infinity may be anything.
    return Range(np.fmax(low, -np.inf), np.fmin(high, np.inf), nonzero, analytic)


def _multiply(a: Range, b: Range) -> Range:
    corners = np.broadcast_arrays(*(np.multiply(x, y) for x in a[:2] for y in b[:2]))
    ends = np.where(np.isnan(corners), 0, corners)
    return Range(ends.min(0), ends.max(0), a.nonzero & b.nonzero, a.analytic & b.analytic)


def _divide(a: Range, b: Range) -> Range:
    low = np.where(b.has_one_sign & (b.high != 0), np.divide(1, b.high), -np.inf)
    high = np.where(b.has_one_sign & (b.low != 0), np.divide(1, b.low), np.inf)
    return _multiply(a, b._replace(low=low, high=high, nonzero=b.finite))._replace(finite=b.nonzero)


def _absolute(a: Range) -> Range:
    low = np.maximum(np.maximum(a.low, -a.high), 0)
    return Range(low, np.maximum(-a.low, a.high), a.nonzero)


def _exp(a: Range) -> Range:
    return Range(np.exp(a.low), np.exp(a.high), a.finite, a.analytic)


def _log(a: Range) -> Range:
    negative = (a.high <= 0) & a.nonzero
    low, high = (np.where(negative, np.nan, np.log(np.maximum(end, 0))) for end in a[:2])
    return Range(low, high, a.analytic & (low < high), a.analytic, a.nonzero & (a.low >= 0))


def _log1p(a: Range) -> Range:
    return _log(_add(a, _constant(1.0)))._replace(nonzero=a.nonzero)


def _power(a: Range, exponent: Range) -> Range:
    """An even power is that of the size. Any but a whole one is undefined below zero."""
    fixed = exponent.low == exponent.high
    even = fixed & (exponent.low % 2 == 0)
    fractional = np.where(fixed, exponent.low % 1 != 0, exponent.analytic)
    logs = _log(_chosen(even, _absolute(a), a))
    size = _checked(_exp(_multiply(logs, exponent)), [logs])
    size = _chosen(even | fractional | (a.low >= 0) & a.nonzero, size, Range())
    defined = (a.low >= 0) | (fixed & ~fractional)
    finite = defined & (a.nonzero | (exponent.low >= 0))
    nonzero = a.nonzero & (a.finite | (exponent.low >= 0))
    return Range(size.low, size.high, nonzero, a.analytic & exponent.analytic, finite)


def _maximum(a: Range, b: Range) -> Range:
    nonzero = (a.nonzero & (b.nonzero | (a.low >= 0))) | (b.nonzero & (b.low >= 0))
    return Range(np.maximum(a.low, b.low), np.maximum(a.high, b.high), nonzero)


def _is_zero(a: Range) -> Any:
    return (a.low == 0) & (a.high == 0) & a.finite


def _is_below(a: Range, b: Range) -> Any:
    return (a.high < b.low) | ((a.high <= 0) & a.nonzero & (b.low >= 0))


def _where(test: Range, a: Range, b: Range) -> Range:
    # A branch that is undefined adds no values.
    low, high = np.fmin(a.low, b.low), np.fmax(a.high, b.high)
    either = Range(low, high, a.nonzero & b.nonzero, False, a.finite & b.finite)
    return _chosen(test.nonzero, a, _chosen(_is_zero(test), b, either))


def _chosen(mask: Any, a: Range, b: Range) -> Range:
    return Range(*(np.where(mask, x, y) for x, y in zip(a, b, strict=True)))


#: Where each of the tests that bound a distribution's support is proved to be false.
_FALSE: dict[str, Callable[[Range, Range], Any]] = {
    "greater": _is_below,
    "greater_equal": _is_below,
    "logical_and": lambda a, b: _is_zero(a) | _is_zero(b),
}
_RULES: dict[str, Callable[..., Range]] = {
    "add": _add,
    "subtract": lambda a, b: _add(a, b._replace(low=-b.high, high=-b.low)),
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "sqrt": lambda a: _power(a, _constant(0.5)),
    "absolute": _absolute,
    "exp": _exp,
    "log": _log,
    "log1p": _log1p,
    "maximum": _maximum,
}

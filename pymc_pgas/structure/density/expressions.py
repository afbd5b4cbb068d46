"""Scalar expressions: the form that a model's log density takes between PyTensor and machine code.

An expression stands for one formula applied to many *rows*, such as the days of a series. Its
operations carry NumPy's names, and its leaves are:

=========  =====================================================================================
data       a number, or an array with a number for each row
value      an entry of the model's flat point, by its index, or by an array with an index a row
theta      a parameter, which has its own value in each lane
state      the path at a row's time (payload 0) or at the time before (payload 1)
=========  =====================================================================================
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Expression:
    op: str
    args: tuple["Expression", ...] = ()
    payload: Any = None
    varies: bool = field(init=False)  # from row to row

    def __post_init__(self) -> None:
        if self.args:
            varies = self.op != "sum" and any(arg.varies for arg in self.args)
        else:
            varies = self.op == "state" or getattr(self.payload, "ndim", 0) > 0
        object.__setattr__(self, "varies", varies)

    @property
    def number(self) -> float | None:
        return float(self.payload) if self.op == "data" and not self.varies else None

    @property
    def is_blank(self) -> bool:
        """Whether it is a leaf that a term's `form` does not spell out: an entry, or an array."""
        return self.op == "value" or (self.op == "data" and self.varies)

    def __add__(self, other: "Expression | float") -> "Expression":
        return apply("add", self, other)

    def __sub__(self, other: "Expression | float") -> "Expression":
        return apply("subtract", self, other)

    def __mul__(self, other: "Expression | float") -> "Expression":
        return apply("multiply", self, other)

    def __truediv__(self, other: "Expression | float") -> "Expression":
        return apply("divide", self, other)


@dataclass(frozen=True, eq=False)
class Term:
    """A part of the log density: the sum of an expression over its rows."""

    name: str  # of the model's variable that it comes from
    expression: Expression
    rows: int
    elements: np.ndarray | None = None  # of that variable's log density, one for each row
    check: bool = False  # whether it only tests that a parameter is in range

    @cached_property
    def nodes(self) -> list[Expression]:
        return list(walk([self.expression]))

    @cached_property
    def blanks(self) -> list[Expression]:
        return [node for node in self.nodes if node.is_blank]

    @cached_property
    def form(self) -> tuple[Any, ...]:
        """Equal for terms that differ only in their `blanks` and their rows."""
        places = {node: k for k, node in enumerate(self.nodes)}
        return tuple(
            (n.op, n.payload, *map(places.get, n.args)) if n.args else (n.op, n.number)
            for n in places
        )

    @cached_property
    def indices(self) -> list[np.ndarray]:
        """Of each entry of the point that it reads."""
        leaves = [node.payload for node in self.nodes if node.op == "value"]
        return list({id(leaf): leaf for leaf in leaves}.values())


def apply(op: str, *args: Expression | float, payload: Any = None) -> Expression:
    nodes = (a if isinstance(a, Expression) else Expression("data", (), float(a)) for a in args)
    return Expression(op, tuple(nodes), payload)


def combine(op: str, parts: Sequence[Expression], make: Callable[..., Any] = apply) -> Expression:
    """Reduce by halves, which keeps the expression shallow."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return make(op, combine(op, parts[:half], make), combine(op, parts[half:], make))


def walk(roots: Sequence[Expression]) -> Iterator[Expression]:
    """Each node once, after its arguments."""
    seen: set[Expression] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif node not in seen:
            seen.add(node)
            if node.args:
                stack.append((node, True))
                stack += [(arg, False) for arg in node.args[::-1]]
            else:
                yield node


def entries_of(expressions: Sequence[Expression]) -> np.ndarray:
    """The entries of the flat point that some expressions read."""
    indices = [node.payload for node in walk(expressions) if node.op == "value"]
    return union(indices)


def union(indices: Sequence[np.ndarray]) -> np.ndarray:
    """As `np.unique`, whose hashing is many times slower on indices that are nearly in order."""
    rising = np.sort(np.concatenate([np.zeros(0, int), *indices], axis=None), kind="stable")
    new = np.ones(len(rising), bool)
    np.not_equal(rising[1:], rising[:-1], out=new[1:])
    return rising[new]


def among(entries: np.ndarray, others: np.ndarray) -> np.ndarray:
    """As `np.intersect1d`, without the hashing."""
    return union([entries[np.isin(entries, others)]])


def without(entries: np.ndarray, others: np.ndarray) -> np.ndarray:
    """As `np.setdiff1d`, without the hashing."""
    return union([entries[~np.isin(entries, others)]])


def ordered(entries: set[int]) -> np.ndarray:
    return np.array(sorted(entries), int)


class Arrays:
    """Keeps one copy of each distinct array, and a scalar for an array that is all one value."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, bytes], np.ndarray] = {}

    def __call__(self, array: Any) -> np.ndarray:
        array = np.asarray(array).reshape(-1)
        if len(array) > 1 and array[-1] == array[0] and (array == array[0]).all():
            array = array[:1]
        key = (array.dtype.str, array.tobytes())
        if key not in self._known:
            kept = np.frombuffer(key[1], array.dtype)
            self._known[key] = kept if len(kept) > 1 else kept.reshape(())
        return self._known[key]

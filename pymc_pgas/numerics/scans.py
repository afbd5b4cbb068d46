"""Recursions over eight days at once, a day to each lane: parallel prefix scans (Sklansky 1960).

Each day's step is a map of the day before's value. Three rounds of composing those maps give every
lane the map from before the first day, where a loop would wait for eight steps in turn.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from pymc_pgas.numerics.lanes import LANES, lower
from pymc_pgas.numerics.vector import WIDTH, Vector

Map = Sequence[Vector]
#: For each round, the lane whose map each lane takes in, or -1 for none.
_ROUNDS = [[i // n * n - 1 if i & n else -1 for i in range(WIDTH)] for n in (1, 2, 4)]


def _take(x: Vector, other: Vector, lanes: Sequence[int], backward: bool) -> Vector:
    """Some lanes of x, and for each -1 the same lane of the other. Backward, 0 is the last lane."""
    if backward:
        lanes = [-1 if k < 0 else WIDTH - 1 - k for k in reversed(lanes)]
    order = [WIDTH + i if k < 0 else k for i, k in enumerate(lanes)]
    mask = ir.VectorType(ir.IntType(32), WIDTH)(order)
    return Vector(x.builder, x.builder.shuffle_vector(x.value, other.value, mask))


def _last(x: Vector, backward: bool) -> Vector:
    return _take(x, x, [WIDTH - 1] * WIDTH, backward)


def _composed(
    maps: Map, identity: Sequence[float], after: Callable[[Map, Map], Map], backward: bool
) -> Map:
    for lanes in _ROUNDS:
        pairs = zip(maps, identity, strict=True)
        maps = after(maps, [_take(x, x.like(same), lanes, backward) for x, same in pairs])
    return maps


def _linear(backward: bool) -> Any:
    def formula(a: Vector, b: Vector, before: Vector) -> Vector:
        a, b = _composed((a, b), (1, 0), lambda f, g: (f[0] * g[0], f[0] * g[1] + f[1]), backward)
        return a * _last(before, backward) + b

    return intrinsic(lambda typing, a, b, before: (LANES(a, b, before), lower(formula)))


def _neighbour(backward: bool) -> Any:
    def formula(x: Vector, before: Vector) -> Vector:
        return _take(x, _last(before, backward), range(-1, WIDTH - 1), backward)

    return intrinsic(lambda typing, x, before: (LANES(x, before), lower(formula)))


#: (a, b, before): x_t = a_t x_{t-1} + b_t, where `before` holds the last eight days' x.
forward = _linear(False)
#: (a, b, after): x_t = a_t x_{t+1} + b_t, where `after` holds the next eight days' x.
backward = _linear(True)
#: (x, before): each day's x_{t-1}. And (x, after): each day's x_{t+1}.
previous, following = _neighbour(False), _neighbour(True)


@intrinsic
def riccati(typing: Any, a: Any, b: Any, c: Any, after: Any) -> Any:
    """x_t = (a_t x_{t+1} + b_t) / (c_t x_{t+1} + 1). Such maps compose as 2 × 2 matrices do."""

    def product(f: Map, g: Map) -> Map:
        return [f[i] * g[j] + f[i + 1] * g[j + 2] for i in (0, 2) for j in (0, 1)]

    def formula(a: Vector, b: Vector, c: Vector, after: Vector) -> Vector:
        a, b, c, d = _composed((a, b, c, a.like(1)), (1, 0, 0, 1), product, True)
        x = _last(after, True)
        return (a * x + b) / (c * x + d)

    return LANES(a, b, c, after), lower(formula)

"""Random numbers, eight at a time.

A stream is eight xoshiro256++ generators (Blackman and Vigna 2021), seeded from the chain's NumPy
generator. Normal draws come from the Box-Muller transform, which has no branches.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymc_pgas.numerics import vector
from pymc_pgas.numerics.jit import formula
from pymc_pgas.numerics.lanes import LANES, allocate, put
from pymc_pgas.numerics.vector import INTEGER, INTEGERS, WIDTH, Vector


def new_stream(rng: np.random.Generator) -> np.ndarray:
    stream = allocate(4).view(np.uint64)
    stream[:] = rng.integers(1, 2**64, size=stream.shape, dtype=np.uint64)
    return stream


def _rotate(x: Vector, count: int) -> Vector:
    return (x << count) | (x >> (64 - count))


def _uniform(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Vector:
    state = context.make_array(signature.args[0])(context, builder, values[0]).data
    words = [builder.gep(state, [INTEGER(i * WIDTH)]) for i in range(4)]
    a, b, c, d = (Vector.load(builder, word, INTEGERS) for word in words)
    bits = _rotate(a + d, 23) + a
    c, d = c ^ a, d ^ b
    for word, new in zip(words, (a ^ d, b ^ c, c ^ (b << 17), _rotate(d, 45)), strict=True):
        new.store(word)
    # 52 bits make a double in [1, 2); half a step more keeps the result off both 0 and 1.
    return ((bits >> 12) | 0x3FF0000000000000).doubles() - (1 - 2.0**-53)


@intrinsic
def uniform(typing: Any, stream: Any) -> Any:
    """Eight uniform draws on (0, 1)."""
    return LANES(stream), lambda *call: _uniform(*call).value


@intrinsic
def normal_pair(typing: Any, stream: Any) -> Any:
    """Twice eight standard normal draws."""

    def codegen(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        u, v = (_uniform(context, builder, signature, values) for _ in range(2))
        radius = vector.sqrt(vector.log_of_normal(u) * -2.0)
        # A quarter of the angle is small enough for a short series; it is then doubled twice.
        angle = (v - 0.5) * (math.pi / 2)
        series = [(-1) ** (n // 2) / math.factorial(n) for n in range(16)]
        cos = vector.polynomial(angle * angle, series[::2])
        sin = vector.polynomial(angle * angle, series[1::2]) * angle
        for _ in range(2):
            cos, sin = cos * cos - sin * sin, (sin + sin) * cos
        pair = [(radius * cos).value, (radius * sin).value]
        return context.make_tuple(builder, signature.return_type, pair)

    return types.UniTuple(LANES, 2)(stream), codegen


@formula
def fill_normal(stream: np.ndarray, buffers: np.ndarray, which: int, rows: int) -> None:
    """Fill the first rows of buffers[which], and one more if their number is odd."""
    for row in range(0, rows, 2):
        first, second = normal_pair(stream)
        put(buffers, (which, row), first)
        put(buffers, (which, row + 1), second)

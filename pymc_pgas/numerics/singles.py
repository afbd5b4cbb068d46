"""exp and log of singles, to about four digits, in half the instructions of the exact ones."""

import math
from collections.abc import Callable

import numpy as np
from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

from pymc_pgas.numerics.vector import Vector, polynomial, where

#: Two such exponentials can be multiplied within the range of a single.
_LARGEST_EXPONENT = 40.0


def exp(x: Vector) -> Vector:
    """It is positive and finite, whatever x is."""
    x = where(x > -_LARGEST_EXPONENT, x, -_LARGEST_EXPONENT)
    x = where(x < _LARGEST_EXPONENT, x, _LARGEST_EXPONENT) * (1 / math.log(2))
    whole, words = x.intrinsic("rint"), _words(x)
    power = polynomial(x - whole, _POWER_OF_TWO)
    bits = x.emit("bitcast", power, words) + (x.emit("fptosi", whole, words) << 23)
    return bits.emit("bitcast", bits, x.value.type)


def log(x: Vector) -> Vector:
    """log(x) = k log(2) + log(1 + f), for a positive x = 2^k (1 + f) with 1 + f near 1."""
    bits, root_half = x.emit("bitcast", x, _words(x)), 0x3F3504F3
    k = bits.emit("ashr", bits - root_half, 23)
    f = bits.emit("bitcast", bits - (k << 23), x.value.type) - 1.0
    return k.emit("sitofp", k, x.value.type) * math.log(2) + f * polynomial(f, _LOG1P_RATIO)


def _words(x: Vector) -> ir.VectorType:
    return ir.VectorType(ir.IntType(32), x.value.type.count)


def _series(function: Callable, degree: int, low: float, high: float) -> list[float]:
    """The coefficients of a polynomial that is close to the function between these bounds."""
    fitted = Chebyshev.interpolate(function, degree, [low, high])
    return [float(each) for each in fitted.convert(kind=Polynomial).coef]


_POWER_OF_TWO = _series(np.exp2, 3, -0.5, 0.5)
_LOG1P_RATIO = _series(lambda f: np.log1p(f) / f, 4, 0.5**0.5 - 1, 2**0.5 - 1)

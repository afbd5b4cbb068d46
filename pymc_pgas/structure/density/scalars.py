"""PyTensor's scalar operations as expressions.

The common ones become vector instructions. Other functions are called a lane at a time: from the C
library or SciPy if it has them, and else, far more slowly, through Python.
"""

import ctypes
import functools
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from pytensor.graph.basic import Apply
from scipy.special import cython_special

from pymc_pgas.structure.density.expressions import Expression, apply, combine

_DIRECT = {
    "Sub": "subtract", "TrueDiv": "divide", "Pow": "power", "Exp": "exp", "Log": "log",
    "Log1p": "log1p", "Sqrt": "sqrt", "Abs": "absolute", "Sign": "sign", "Switch": "where",
    "GT": "greater", "GE": "greater_equal", "LT": "less", "LE": "less_equal", "EQ": "equal",
    "NEQ": "not_equal",
}  # fmt: skip
_REDUCING = {"Add": "add", "Mul": "multiply", "Maximum": "maximum", "Minimum": "minimum"}
_LOGICAL = {"AND": "logical_and", "Mul": "logical_and", "OR": "logical_or", "Add": "logical_or"}
_C_LIBRARY = {
    "Sin": "sin", "Cos": "cos", "Tan": "tan", "Sinh": "sinh", "Cosh": "cosh", "Tanh": "tanh",
    "ArcSin": "asin", "ArcCos": "acos", "ArcTan": "atan", "ArcTan2": "atan2", "ArcSinh": "asinh",
    "ArcCosh": "acosh", "ArcTanh": "atanh", "Expm1": "expm1", "Exp2": "exp2", "Log2": "log2",
    "Log10": "log10", "Floor": "floor", "Ceil": "ceil", "Trunc": "trunc",
    "RoundHalfToEven": "rint", "RoundHalfAwayFromZero": "round", "Pow": "pow",
}  # fmt: skip


@dataclass(frozen=True)
class Native:
    """A compiled function of doubles, from the C library or from `scipy.special`."""

    name: str

    def pointer(self, arity: int) -> Any:
        if self.name in _C_LIBRARY.values():
            return getattr(ctypes.CDLL("ucrtbase" if os.name == "nt" else None), self.name)
        return _scipy_function(self.name, arity)


@dataclass(frozen=True, eq=False)
class Interpreted:
    """A Python function of doubles. Where it fails, the density is taken to be zero."""

    name: str
    function: Callable[..., Any]


@functools.cache
def _scipy_function(name: str, arity: int) -> int | None:
    """The address of the all-double form of a function in SciPy's Cython interface."""
    wanted = f"double ({'double, ' * arity}int __pyx_skip_dispatch)"
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    for key, capsule in cython_special.__pyx_capi__.items():
        named = key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name
        if named and scipy.LowLevelCallable(capsule).signature == wanted:
            return prototype(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, wanted.encode())
    return None


def _softplus(x: Expression) -> Expression:
    return apply("maximum", x, 0) + apply("log1p", apply("exp", apply("absolute", x) * -1))


def _log1mexp(x: Expression) -> Expression:
    near = apply("log", apply("call", x, payload=Native("expm1")) * -1)
    return apply(
        "where", apply("less", x, -math.log(2)), apply("log1p", apply("exp", x) * -1), near
    )


_FORMULAS: dict[str, Callable[..., Expression]] = {
    "Identity": lambda x: x,
    "Neg": lambda x: x * -1,
    "Sqr": lambda x: x * x,
    "Reciprocal": lambda x: apply("divide", 1, x),
    "Sigmoid": lambda x: apply("divide", 1, apply("exp", x * -1) + 1),
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "Clip": lambda x, low, high: apply("minimum", apply("maximum", x, low), high),
    "IsNan": lambda x: apply("not_equal", x, x),
    "IsInf": lambda x: apply("equal", apply("absolute", x), math.inf),
}


def translate(op: Any, node: Apply, args: Sequence[Expression]) -> Expression:
    """The expression for a scalar op, which `node` applies elementwise or as a reduction."""
    # A user's own op may reuse one of PyTensor's names.
    builtin = type(op).__module__.startswith("pytensor.")
    name, dtype = type(op).__name__.removeprefix("Scalar") if builtin else "", node.outputs[0].dtype
    if dtype == "bool" and name in _LOGICAL:
        return combine(_LOGICAL[name], args)
    if dtype == "bool" and name in ("Invert", "Cast"):
        return apply("equal" if name == "Invert" else "not_equal", args[0], 0)
    if name == "Cast":
        exact = dtype.startswith("float") or not node.inputs[0].dtype.startswith("float")
        return args[0] if exact else apply("call", args[0], payload=Native("trunc"))
    if name in _REDUCING:
        return combine(_REDUCING[name], args)
    if name in _DIRECT:
        return apply(_DIRECT[name], *args)
    if name in _FORMULAS:
        return _FORMULAS[name](*args)
    if name in _C_LIBRARY:
        return apply("call", *args, payload=Native(_C_LIBRARY[name]))
    library, _, function = (getattr(op, "nfunc_spec", None) or [""])[0].rpartition(".")
    if library == "scipy.special" and _scipy_function(function, len(args)):
        return apply("call", *args, payload=Native(function))
    kinds = [np.dtype(var.dtype).type for var in node.inputs]

    def run(*numbers: float) -> Any:
        return op.impl(*(kind(number) for kind, number in zip(kinds, numbers, strict=True)))

    return apply("call", *args, payload=Interpreted(str(op), run))

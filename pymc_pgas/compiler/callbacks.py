"""Lets compiled code call an operation that exists only in Python."""

import ctypes
import math
from collections.abc import Callable, Generator, Sequence
from typing import Any

import numpy as np

from pymc_pgas.numerics.dispatch import deferred


def callback(function: Callable[..., Any], arity: int) -> Any:
    """A C function, for one thread, that takes the address of its arguments."""
    answers = _answers(function, arity)
    next(answers)
    return ctypes.CFUNCTYPE(ctypes.c_double, ctypes.POINTER(ctypes.c_double))(answers.send)


def _answers(function: Callable[..., Any], arity: int) -> Generator[float, Any, None]:
    # Ctrl-C is raised as soon as Python is entered, where ctypes would drop it. A generator is
    # already inside its `try` by then, and a function is not.
    while True:
        try:
            arguments = yield math.nan
            while True:
                failed = deferred.error is not None
                arguments = yield math.nan if failed else _value(function, arguments[:arity])
        except GeneratorExit:
            return
        except BaseException as error:
            deferred.error = error


def _value(function: Callable[..., Any], arguments: Sequence[float]) -> float:
    try:
        with np.errstate(all="ignore"):
            return float(function(*arguments))
    except (ArithmeticError, ValueError):
        return math.nan

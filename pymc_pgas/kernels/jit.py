"""How the kernels are compiled, and where their machine code is kept."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import numba
import numpy as np

# A kernel is compiled for the types in its annotations, and for no others.
Floats = Annotated[np.ndarray, numba.float64[::1]]
Matrix = Annotated[np.ndarray, numba.float64[:, ::1]]
Stack = Annotated[np.ndarray, numba.float64[:, :, ::1]]
Indices = Annotated[np.ndarray, numba.int64[::1]]
IndexMatrix = Annotated[np.ndarray, numba.int32[:, ::1]]
Stream = Annotated[np.ndarray, numba.uint64[:, ::1]]


def _cache_directory() -> str | None:
    """A writable folder that is named after the kernels' source.

    Numba sees a change only in a function's own file, and would otherwise reuse code that was
    built from an older version of a function that it calls.
    """
    source = b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py")))
    name = hashlib.sha256(source).hexdigest()[:16]
    user = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    for root in filter(None, [numba.config.CACHE_DIR, user]):
        folder = os.path.join(os.path.expanduser(root), "pymc_pgas", name)
        try:
            os.makedirs(folder, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


_CACHE = _cache_directory()
# Without numba's runtime a kernel cannot allocate, and pays for no reference counts.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_KERNELS: list[Any] = []


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep it on disk."""
    default, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE
    try:
        _KERNELS.append(numba.njit(cache=_CACHE is not None, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = default
    return _KERNELS[-1]


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def formula(function: Callable[..., Any]) -> Any:
    """Compile a small function into each of its callers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def load_kernels() -> None:
    """Load or compile every kernel now, so that worker processes do not each do it.

    Each also gets `unchecked`, its compiled form, which saves the 10 µs that numba takes to look
    at the types of its arguments.
    """
    for function in _KERNELS:
        if not hasattr(function, "unchecked"):
            function.unchecked = function.compile(_argument_types(function.py_func))
            # A caller's literal argument, such as 0, would otherwise compile it a second time.
            function.disable_compile()


def _argument_types(owner: Any) -> tuple[Any, ...]:
    hints = get_type_hints(owner, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def _numba_type(hint: Any) -> Any:
    if hasattr(hint, "__metadata__"):
        return hint.__metadata__[0]
    if hasattr(hint, "_fields"):
        return numba.types.BaseTuple.from_types(_argument_types(hint), hint)
    return numba.typeof(hint())

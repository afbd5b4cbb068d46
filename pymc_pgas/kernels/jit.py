"""How the kernels are compiled and called, and where their machine code is kept."""

import functools
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple, get_type_hints

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

# A kernel is compiled for the types in its annotations, and for no others.
Floats = Annotated[np.ndarray, numba.float64[::1]]
Matrix = Annotated[np.ndarray, numba.float64[:, ::1]]
Stack = Annotated[np.ndarray, numba.float64[:, :, ::1]]
Indices = Annotated[np.ndarray, numba.int64[::1]]
IndexMatrix = Annotated[np.ndarray, numba.int32[:, ::1]]
Stream = Annotated[np.ndarray, numba.uint64[:, ::1]]


class Processor(NamedTuple):
    """Machine code is valid only for the processor that it was compiled for."""

    triple: str
    name: str
    features: str


_HOST_FEATURES = get_host_cpu_features()


def processor() -> Processor:
    """What numba compiles for: this machine, unless NUMBA_CPU_NAME or NUMBA_CPU_FEATURES is set."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    return Processor(
        llvm.get_process_triple(),
        llvm.get_host_cpu_name() if name is None else name,
        _HOST_FEATURES if features is None else features,
    )


def _cache_directory() -> str | None:
    """A writable folder that is named after the kernels' source, the compiler and the processor.

    Numba sees a change only in a function's own file, and would otherwise reuse code that was
    built from an older version of a function that it calls. It also numbers its files without a
    lock, so unlike machines that share a folder could load each other's code.
    """
    source = b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py")))
    target = repr((numba.__version__, *processor())).encode()
    name = hashlib.sha256(source + target).hexdigest()[:16]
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


class _Deferred(threading.local):
    error: BaseException | None = None


#: Compiled code cannot pass on an error from Python that it calls. One that is left here is raised
#: when this thread's kernel returns.
deferred = _Deferred()


def _call(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    try:
        return function(*args, **kwargs)
    finally:
        if deferred.error is not None:
            error, deferred.error = deferred.error, None
            raise error


class _Kernel(CPUDispatcher):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return _call(super().__call__, *args, **kwargs)

    @functools.cached_property
    def unchecked(self) -> Callable[..., Any]:
        """The compiled form, which saves the 10 µs that numba takes to look at the arguments."""
        types = _argument_types(self.py_func)
        with global_compiler_lock:
            if types not in self.overloads:  # Another thread may have held the lock for this.
                self.compile(types)
            # A caller's literal argument, such as 0, would otherwise compile it a second time.
            self.disable_compile()
        return functools.partial(_call, self.overloads[types].entry_point)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep it on disk."""
    _KERNELS.append(compiled := late_kernel(function))
    return compiled


def late_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that no chain needs, and so is not compiled until its first use."""
    compiled = _Kernel(function, targetoptions={"nopython": True, "boundscheck": None, **_OPTIONS})
    if _CACHE is not None:
        default, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _CACHE
        try:
            compiled.enable_caching()
        finally:
            numba.config.CACHE_DIR = default
    return compiled


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def formula(function: Callable[..., Any]) -> Any:
    """Compile a small function into each of its callers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def load_kernels(gaussian: bool = False) -> None:
    """Load or compile the kernels now, so that worker processes do not each do it.

    Those for Gaussian blocks wait until they are asked for.
    """
    for function in _KERNELS:
        if gaussian or ".gaussian." not in function.__module__:
            _ = function.unchecked


def _argument_types(owner: Any) -> tuple[Any, ...]:
    hints = get_type_hints(owner, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def _numba_type(hint: Any) -> Any:
    if hasattr(hint, "__metadata__"):
        return hint.__metadata__[0]
    if hasattr(hint, "_fields"):
        return numba.types.BaseTuple.from_types(_argument_types(hint), hint)
    return numba.typeof(hint())

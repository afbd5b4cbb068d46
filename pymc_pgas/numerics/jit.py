"""How the kernels are declared, and where their machine code is kept."""

import hashlib
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import llvmlite.binding as llvm
import numba
import numpy as np
import platformdirs

from pymc_pgas.numerics.dispatch import HOST_FEATURES, Kernel, Routine

# A kernel is compiled for the types in its annotations, and for no others.
Floats = Annotated[np.ndarray, numba.float64[::1]]
Matrix = Annotated[np.ndarray, numba.float64[:, ::1]]
Singles = Annotated[np.ndarray, numba.float32[:, ::1]]
Stack = Annotated[np.ndarray, numba.float64[:, :, ::1]]
Indices = Annotated[np.ndarray, numba.int64[::1]]
IndexMatrix = Annotated[np.ndarray, numba.int32[:, ::1]]
Stream = Annotated[np.ndarray, numba.uint64[:, ::1]]


class Processor(NamedTuple):
    """Machine code is valid only for the processor that it was compiled for."""

    triple: str
    name: str
    features: str


def processor() -> Processor:
    """What numba compiles for: this machine, unless NUMBA_CPU_NAME or NUMBA_CPU_FEATURES is set."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    return Processor(
        llvm.get_process_triple(),
        llvm.get_host_cpu_name() if name is None else name,
        HOST_FEATURES if features is None else features,
    )


#: Finds the files that declare a kernel, or that write machine code themselves.
_IS_COMPILED = re.compile(rb"^(@(\w*kernel|shared|routine|formula)|\w+ (numba|llvmlite))\b", re.M)


def _cache_directory() -> str | None:
    """A writable folder that is named after the kernels' source, the compiler and the processor.

    Numba sees a change only in a function's own file, and would otherwise reuse code that was
    built from an older version of a function that it calls. It also numbers its files without a
    lock, so unlike machines that share a folder could load each other's code.
    """
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    source = b"".join(filter(_IS_COMPILED.search, map(Path.read_bytes, files)))
    target = repr((numba.__version__, *processor())).encode()
    root = numba.config.CACHE_DIR or platformdirs.user_cache_dir()
    folder = (
        Path(root).expanduser() / "pymc_pgas" / hashlib.sha256(source + target).hexdigest()[:16]
    )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return str(folder)


_CACHE = _cache_directory()
_KERNELS: list[Kernel] = []


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep it on disk."""
    _KERNELS.append(compiled := late_kernel(function))
    return compiled


def late_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that few chains need, and so is not compiled until its first use."""
    return _kept(Kernel(function))


def shared(function: Callable[..., Any]) -> Any:
    """Compile a large function that only kernels call, once for all of them."""
    return _kept(Kernel(function, no_cpython_wrapper=True))


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return Routine(function, no_cpython_wrapper=True)


def formula(function: Callable[..., Any]) -> Any:
    """Compile a small function into each of its callers."""
    return Routine(function, no_cpython_wrapper=True, forceinline=True)


def load_kernels(gaussian: bool = False) -> None:
    """Load or compile the kernels now, so that worker processes do not each do it.

    Those for Gaussian blocks wait until they are asked for.
    """
    for function in _KERNELS:
        if gaussian or ".gaussian." not in function.__module__:
            function.load()


def _kept(compiled: Kernel) -> Kernel:
    if _CACHE is not None:
        compiled.keep_in(_CACHE)
    return compiled

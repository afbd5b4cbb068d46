"""A compiled density: its machine code, and the data that the code reads."""

import ctypes
import functools
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.codegen import get_host_cpu_features

from pymc_pgas.compiler.arrange import Arrangement
from pymc_pgas.compiler.codegen import generate
from pymc_pgas.kernels.particles.density import Density
from pymc_pgas.kernels.proposals.fitted_guide import FittedGuide
from pymc_pgas.kernels.simd.lanes import allocate
from pymc_pgas.structure.density.expressions import walk
from pymc_pgas.structure.density.scalars import Interpreted
from pymc_pgas.structure.series import Series


def _target() -> llvm.TargetMachine:
    """The processor that numba compiles for."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = numba.config.CPU_FEATURES
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=numba.config.CPU_NAME or llvm.get_host_cpu_name(),
        features=get_host_cpu_features() if features is None else features,
        jit=True,
    )


@functools.lru_cache(maxsize=256)
def compile_code(text: str) -> bytes:
    target, module = _target(), llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = llvm.get_process_triple(), str(target.target_data)
    module.verify()
    return target.emit_object(module)


@functools.lru_cache(maxsize=256)
def _load(machine_code: bytes) -> llvm.ExecutionEngine:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
    engine.finalize_object()
    return engine


class Program:
    """It is pickled with its machine code, so a worker process compiles nothing."""

    def __init__(self, form: Arrangement, coordinates: np.ndarray, series: Series | None) -> None:
        text, self._links, self._table_rows = generate(form, len(coordinates))
        self._machine_code = compile_code(text)
        self.coordinates = coordinates
        self.start, self.length = (series.start, series.length) if series else (0, 0)
        likelihood = list(walk([form.likelihood]))
        everything = list(walk([form.prior, *form.transition, form.likelihood]))
        self.paired = any(node.op == "state" and node.payload == 1 for node in likelihood)
        #: Whether the likelihood involves anything but the path and the data.
        self.varies = any(node.op in ("theta", "value") for node in likelihood)
        #: The entries of θ that it involves, if it varies with those alone.
        self.inputs = None
        if self.varies and all(node.op != "value" for node in likelihood):
            self.inputs = np.unique([int(n.payload) for n in likelihood if n.op == "theta"])
        #: The last entry of the point that it reads, other than θ and its own path; or -1.
        self.last_given = max(
            (int(n.payload.max()) for n in everything if n.op == "value"), default=-1
        )
        self.slow_ops = {n.payload.name for n in everything if isinstance(n.payload, Interpreted)}

    def density(self) -> Density:
        """A density with a table of its own. It is valid only as long as this program is kept."""
        engine, context, _ = self._loaded
        return Density(
            engine.get_function_address("prepare"),
            engine.get_function_address("likelihood"),
            context.ctypes.data,
            allocate(self._table_rows),
            np.array(self.coordinates, np.int64),
            self.start,
            self.length,
            self.paired,
        )

    def guide(self) -> FittedGuide:
        """A guide for the path, not yet fitted."""
        return FittedGuide(self.density(), self.varies, self.inputs)

    @functools.cached_property
    def _loaded(self) -> tuple[llvm.ExecutionEngine, np.ndarray, list[Any]]:
        items = [x[0].pointer(x[1]) if isinstance(x, tuple) else x for x in self._links]
        return _load(self._machine_code), np.array([*map(_word, items), 0], np.int64), items

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if name != "_loaded"}


def _word(item: Any) -> int | None:
    if isinstance(item, np.ndarray):
        return item.ctypes.data
    return item if isinstance(item, int) else ctypes.cast(item, ctypes.c_void_p).value

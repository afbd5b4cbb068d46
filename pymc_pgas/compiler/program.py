"""A compiled density: its machine code, and the data that the code reads."""

import ctypes
import functools
import threading
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from pymc_pgas.compiler.arrange import Arrangement
from pymc_pgas.compiler.callbacks import callback
from pymc_pgas.compiler.codegen import generate
from pymc_pgas.kernels.jit import Processor, processor
from pymc_pgas.kernels.particles.density import Density
from pymc_pgas.kernels.proposals.fitted_guide import FittedGuide
from pymc_pgas.kernels.simd.lanes import allocate
from pymc_pgas.structure.density.expressions import walk
from pymc_pgas.structure.density.scalars import Interpreted, Native
from pymc_pgas.structure.series import Series


def _machine(target: Processor) -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(target.triple).create_target_machine(
        cpu=target.name, features=target.features, jit=True
    )


@functools.lru_cache(maxsize=256)
def compile_code(text: str, target: Processor) -> bytes:
    machine, module = _machine(target), llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    return machine.emit_object(module)


@functools.lru_cache(maxsize=256)
def _load(machine_code: bytes, target: Processor) -> llvm.ExecutionEngine:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(target))
    engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
    engine.finalize_object()
    return engine


class Program:
    """It is pickled with its machine code, so a worker on a like processor compiles nothing."""

    def __init__(self, form: Arrangement, coordinates: np.ndarray, series: Series | None) -> None:
        self._text, self._links, self._table_rows = generate(form, len(coordinates))
        self._compile()
        self._loaded: dict[int, tuple[llvm.ExecutionEngine, np.ndarray, list[Any]]] = {}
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
        """A density with a table of its own. It serves this thread, while the program is kept."""
        engine, context, _ = self._linked()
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

    def _compile(self) -> None:
        self._target = processor()
        self._machine_code = compile_code(self._text, self._target)

    def _linked(self) -> tuple[llvm.ExecutionEngine, np.ndarray, list[Any]]:
        """The loaded code, its context, and what that points to. Threads cannot share callbacks."""
        if (thread := threading.get_ident()) not in self._loaded:
            items = [_pointer(*x) if isinstance(x, tuple) else x for x in self._links]
            context = np.array([*map(_word, items), 0], np.int64)
            self._loaded[thread] = _load(self._machine_code, self._target), context, items
        return self._loaded[thread]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_loaded": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self._target != processor():
            self._compile()


def _pointer(function: Interpreted | Native, arity: int) -> Any:
    if isinstance(function, Interpreted):
        return callback(function.function, arity)
    return function.pointer(arity)


def _word(item: Any) -> int | None:
    if isinstance(item, np.ndarray):
        return item.ctypes.data
    return item if isinstance(item, int) else ctypes.cast(item, ctypes.c_void_p).value

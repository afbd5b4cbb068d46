"""Machine code, and the data that it reads."""

import ctypes
import functools
import threading
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from pymc_pgas.compiler.callbacks import callback
from pymc_pgas.numerics.jit import Processor, processor
from pymc_pgas.structure.density.scalars import Interpreted, Native


def _machine(target: Processor) -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(target.triple).create_target_machine(
        cpu=target.name, features=target.features, jit=True
    )


@functools.lru_cache(maxsize=256)
def compile_code(text: str, target: Processor, optimise: bool) -> bytes:
    machine, module = _machine(target), llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    if optimise:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = False
        passes = llvm.create_pass_builder(machine, options)
        passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


@functools.lru_cache(maxsize=256)
def _load(machine_code: bytes, target: Processor) -> llvm.ExecutionEngine:
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(target))
    engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
    engine.finalize_object()
    return engine


class MachineCode:
    """It is pickled as compiled, so a worker on a like processor compiles nothing."""

    def __init__(self, text: str, links: list[Any], optimise: bool = False) -> None:
        self._text, self._links, self._optimise = text, links, optimise
        self._compile()
        self._loaded: dict[int, tuple[llvm.ExecutionEngine, np.ndarray, list[Any]]] = {}

    def bind(self, names: Iterable[str], room: np.ndarray) -> tuple[list[int], np.ndarray]:
        """The addresses of these functions and of their context, for this thread; and a view.

        An address keeps nothing alive, but the view of `room` keeps all that these point to. So a
        kernel's record is safe for as long as it holds the view, whoever drops this object.
        """
        engine, context, _ = linked = self._linked()
        owner = SimpleNamespace(__array_interface__=room.__array_interface__, kept=(room, linked))
        return [*map(engine.get_function_address, names), context.ctypes.data], np.asarray(owner)

    def _compile(self) -> None:
        self._target = processor()
        self._machine_code = compile_code(self._text, self._target, self._optimise)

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

"""Numba's dispatchers, changed so that the first compile is short.

Only this module uses numba's internals, but for `cgutils`, which its manual offers to extensions.
"""

import contextlib
import functools
import inspect
import pickle
import threading
from collections.abc import Callable
from typing import Any, get_type_hints

import llvmlite.binding as llvm
import numba
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import NativeLowering
from numba.extending import lower_builtin

HOST_FEATURES = get_host_cpu_features()
# Without numba's runtime a kernel cannot allocate, and pays for no reference counts.
_OPTIONS = {"nopython": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_FAULTS_OF_FILES = OSError, EOFError, pickle.UnpicklingError


class _Deferred(threading.local):
    error: BaseException | None = None


#: Compiled code cannot pass on an error from Python that it calls. One that is left here is raised
#: when this thread's kernel returns.
deferred = _Deferred()


class _SmallCode(Lower):
    """The loops are short, or work on lanes already. Unrolling them would only cost time."""

    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name, lowering_class = "pymc_pgas_lowering", _SmallCode


class _Compiler(CompilerBase):
    def define_pipelines(self) -> list[Any]:
        usual = DefaultPassBuilder.define_nopython_pipeline(self.state)
        usual.passes = [(_Lowering if p is NativeLowering else p, text) for p, text in usual.passes]
        usual.finalize()
        return [usual]


class _Cache(FunctionCache):
    """A cache that is damaged or full costs only a compile."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except _FAULTS_OF_FILES:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(*_FAULTS_OF_FILES):
            super().save_overload(sig, data)


class Routine(CPUDispatcher):
    """It is compiled for its callers' types, and each of them gets a copy."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        super().__init__(function, targetoptions=_OPTIONS | options, pipeline_class=_Compiler)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # Numba would compile it again for each literal argument, such as a column's number.
        return super().get_call_template([numba.types.unliteral(arg) for arg in args], kws)


class Kernel(Routine):
    """It is compiled once, for the types in its annotations. Compiled code calls it by name."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        super().__init__(function, **options)
        self._symbol = f"{function.__module__}.{function.__name__}"
        lower_builtin(function, numba.types.VarArg(numba.types.Any))(self._call_by_name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        self.load()
        return _call(super().__call__, *args, **kwargs)

    @functools.cached_property
    def unchecked(self) -> Callable[..., Any]:
        """The compiled form, which saves the 10 µs that numba takes to look at the arguments."""
        self.load()
        return functools.partial(_call, self.overloads[self.signatures[0]].entry_point)

    def keep_in(self, folder: str) -> None:
        """Keep the machine code in this folder, which numba takes only from its settings."""
        default, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
        try:
            self._cache = _Cache(self.py_func)
        finally:
            numba.config.CACHE_DIR = default

    def load(self) -> None:
        """Compile it, or read it from disk. The names that it calls must be known before that."""
        if not self._can_compile:
            return
        with global_compiler_lock:
            if self._can_compile:  # Another thread may have held the lock for this.
                for callee in self._callees():
                    callee.load()
                self.compile(types := _argument_types(self.py_func))
                code = self.overloads[types]
                address = code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
                llvm.add_symbol(self._symbol, address)
                self.disable_compile()

    def get_call_template(self, args: Any, kws: Any) -> Any:
        self.load()
        return super().get_call_template(args, kws)

    def get_overload(self, signature: Any) -> Any:
        """The key under which numba looks for the way to write a call."""
        return self.py_func

    def _call_by_name(self, context: Any, builder: Any, signature: Any, args: Any) -> Any:
        types, convention = (signature.return_type, signature.args), context.call_conv
        kind = convention.get_function_type(*types)
        function = cgutils.get_or_insert_function(builder.module, kind, self._symbol)
        return convention.call_function(builder, function, *types, args)[1]

    def _callees(self) -> list["Kernel"]:
        reached: list[Routine] = [self]
        for function in (each.py_func for each in reached):
            names, own = function.__code__.co_names, function.__globals__
            modules = [vars(own[name]) for name in names if inspect.ismodule(own.get(name))]
            found = (scope.get(name) for scope in (own, *modules) for name in names)
            reached += {each for each in found if isinstance(each, Routine)}.difference(reached)
        return [each for each in reached[1:] if isinstance(each, Kernel)]


def _call(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    try:
        return function(*args, **kwargs)
    finally:
        if deferred.error is not None:
            error, deferred.error = deferred.error, None
            raise error


def _argument_types(owner: Any) -> tuple[Any, ...]:
    hints = get_type_hints(owner, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def _numba_type(hint: Any) -> Any:
    if hasattr(hint, "__metadata__"):
        return hint.__metadata__[0]
    if hasattr(hint, "_fields"):
        return numba.types.BaseTuple.from_types(_argument_types(hint), hint)
    return numba.typeof(hint())

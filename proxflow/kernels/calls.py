"""How one kernel calls another, so that each is optimised once, and only if some job runs it.

Numba by itself makes machine code and a Python wrapper for every function, and then optimises that function again
within each of its callers. Here a callee is either a fragment, which only its outermost caller optimises, or it
stands apart, and is compiled or loaded when it is first reached.
"""

import sys
from functools import cache, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from numba import types
from numba.core import cgutils, codegen, compiler
from numba.core.registry import CPUDispatcher
from numba.core.typing.templates import AbstractTemplate, signature
from numba.extending import lower_builtin

_RETURNS = {None: types.none, bool: types.boolean, int: types.int64, float: types.float64}
_callees = WeakKeyDictionary[Any, set["Callee"]]()


class Callee(NamedTuple):
    """A kernel that stands apart, with the types of a call to it."""

    kernel: "Kernel"
    arguments: tuple[Any, ...]

    @property
    def is_loaded(self) -> bool:
        return self.arguments in self.kernel.overloads

    def load(self) -> Any:
        self.kernel.compile(self.arguments)
        return self.kernel.overloads[self.arguments]

    def address(self) -> int:
        compiled = self.load()
        if compiled.signature.return_type != self.kernel.returned(self.arguments):
            raise TypeError(f"{self.kernel} returns {compiled.signature.return_type}, against its annotation.")
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def callees_of(library: Any) -> set[Callee]:
    """The callees that this compiled code may reach directly."""
    return _callees.setdefault(library, set())


class _Fragment(codegen.JITCodeLibrary):
    """Compiled code that is left unoptimised, to be linked into its callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Kernel(CPUDispatcher):
    """A compiled function. To Python it is Numba's usual one, and to another kernel a fragment or a call by address."""

    def __init__(self, function: Any, options: dict[str, Any], apart: bool, disk: Any) -> None:
        super().__init__(function, targetoptions=options)
        self.disk = self._cache = disk
        self.apart = apart
        self._fragment = cache(self._make_fragment)

        class Call(AbstractTemplate):
            key = self

            def generic(_, given: Any, named: Any) -> Any:
                # Numba would compile once more for each constant that is passed.
                arguments = tuple(map(types.unliteral, given))
                return None if named else signature(self.returned(arguments), *arguments)

        self._call_type = types.Function(Call)
        lower_builtin(self, types.VarArg(types.Any))(self._call_apart if apart else self._call_fragment)

    @property
    def _numba_type_(self) -> Any:
        return self._call_type

    def __reduce__(self) -> str:
        return str(self.py_func.__name__)

    def compile(self, arguments: Any) -> Any:
        """Compiles it for these types, or loads it from the cache."""
        if arguments not in self.overloads and not self.disk.is_filled():
            _tell_terminal()
        with self.disk.turn():
            return super().compile(arguments)

    def callees(self) -> list[Callee]:
        return [callee for loaded in self.overloads.values() for callee in callees_of(loaded.library)]

    def returned(self, arguments: tuple[Any, ...]) -> Any:
        if self.apart:
            return _RETURNS[self.py_func.__annotations__["return"]]
        return self._fragment(arguments).signature.return_type

    def _make_fragment(self, arguments: tuple[Any, ...]) -> Any:
        flags = self.targetdescr.options.parse_as_flags(compiler.Flags(), self.targetoptions)
        flags.no_compile = flags.no_cpython_wrapper = True
        library = _Fragment(self.targetctx.codegen(), self.py_func.__name__)
        return compiler.compile_extra(self.typingctx, self.targetctx, self.py_func, arguments, None, flags, {}, library)

    def _call_fragment(self, context: Any, builder: Any, call: Any, values: Any) -> Any:
        fragment = self._fragment(call.args)
        context.add_linking_libs([fragment.library])
        callees_of(context.active_code_library).update(callees_of(fragment.library))
        return context.call_internal(builder, fragment.fndesc, call, values)

    def _call_apart(self, context: Any, builder: Any, call: Any, values: Any) -> Any:
        callees_of(context.active_code_library).add(callee := Callee(self, call.args))
        kind = context.call_conv.get_function_type(call.return_type, call.args).as_pointer()
        function = builder.bitcast(_address(context, builder, callee), kind)
        status, result = context.call_conv.call_function(builder, function, call.return_type, call.args, values)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return result


@cache
def _tell_terminal() -> None:
    if sys.__stderr__ and sys.__stderr__.isatty():
        print("proxflow is compiling kernels for this machine. Later runs load them from disk.", file=sys.stderr)


def _address(context: Any, builder: Any, callee: Callee) -> Any:
    """Code that asks Python the first time, and then remembers. An exception there, such as Ctrl-C, passes up."""
    known = cgutils.add_global_variable(builder.module, cgutils.voidptr_t, builder.module.get_unique_name("callee"))
    known.linkage = "internal"
    known.initializer = cgutils.voidptr_t(None)
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(known))):
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        ask = python.unserialize(python.serialize_object(partial(Callee.address, callee)))
        with builder.if_then(cgutils.is_not_null(builder, ask)):
            answer = python.call_function_objargs(ask, [])
            with builder.if_then(cgutils.is_not_null(builder, answer)):
                builder.store(python.long_as_voidptr(answer), known)
            python.decref(answer)
        python.decref(ask)
        failed = cgutils.is_not_null(builder, python.err_occurred())
        python.gil_release(lock)
        with builder.if_then(failed):
            context.call_conv.return_exc(builder)
    return builder.load(known)

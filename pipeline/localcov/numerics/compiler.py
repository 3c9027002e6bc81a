"""Numba's dispatcher, arranged so that a kernel compiles and loads soon.

Numba gives every function wrappers and machine code of its own, although a caller takes a copy of
its intermediate code and never uses them. Here a kernel that Python calls gets both, and the same
kernel called from another gets neither. This builds on classes that numba does not document;
``tests/numerics/test_kernel_cache.py`` fails if they change.
"""

import gc
from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler, errors, registry, runtime, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typed_passes import NopythonRewrites

from localcov.numerics import notice
from localcov.numerics.kernel_cache import Entries, config

_X86_V3 = {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"}
#: Families of processors that code can be compiled for in advance, the most capable first, with
#: the features that tell a member.
FAMILIES = {
    "x86_64": {
        "x86-64-v4": _X86_V3 | {"avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl"},
        "x86-64-v3": _X86_V3,
    },
    "aarch64": {"generic": {"neon"}},
}


def compiled(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """``function`` as a kernel, with these options of ``numba.njit``."""
    if config.DISABLE_JIT:
        return function
    return Kernel(function, {}, {"nopython": True, "no_cfunc_wrapper": True, **options})


class _Library(codegen.JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":  # Unpacking many arrays is much code, and runs once a call.
            for function in module.functions:
                if function.name.startswith("_ZN7cpython"):
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        """As numba does, but it would set up all its passes for each mere declaration too."""
        module.data_layout = self._codegen._data_layout
        defined = [function for function in module.functions if not function.is_declaration]
        super()._optimize_functions(SimpleNamespace(functions=defined))


class _LinkedLibrary(_Library):
    """Intermediate code for callers to link in. It is never turned into machine code."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, environment: None)

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _RawLibrary(_LinkedLibrary):
    """Only its callers optimise it as a whole. That is too late to remove reference counts."""

    def _optimize_final_module(self) -> None:
        pass


class _Pipeline(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        flags, kind = self.state.flags, _Library
        if flags.no_cpython_wrapper:
            kind = _RawLibrary if flags.forceinline or not flags.nrt else _LinkedLibrary
        self.state.library = kind(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        if not self.state.flags.nrt:  # What can make no array has no array expressions to fuse.
            for pipeline in pipelines:
                pipeline.passes = [p for p in pipeline.passes if p[0] is not NopythonRewrites]
                pipeline.finalize()
        return pipelines


class _MachineCode:
    """The cache of a kernel that Python calls. After a miss it is ours to compile."""

    cache_path = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self.entries = Entries(function)
        self.while_compiling = ExitStack()

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's cache would import and register all that the compiler knows.
        runtime.rtsys.initialize(context)
        target = context.codegen().magic_tuple()
        variant = _variant("machine", signature, target)
        found = self.entries.load(variant) or self.entries.load(
            _variant("machine", signature, _family(*target))
        )
        if found is None:
            self.while_compiling.enter_context(self.entries.turn(variant))
            found = self.entries.load(variant)
        if found is None:
            notice.on_compiling()
            if gc.isenabled():  # It would take an eighth of the time.
                gc.disable()
                self.while_compiling.callback(gc.enable)
            return None
        return compiler.CompileResult._rebuild(context, *found)

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            variant = _variant("machine", signature, result.codegen.magic_tuple())
            self.entries.save(variant, result._replace(type_annotation="")._reduce())


class _IntermediateCode:
    """The cache of a kernel that others call, for the next caller or type of raster."""

    cache_path = None

    def __init__(self, entries: Entries) -> None:
        self.entries = entries

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = self.entries.load(_variant("linked", signature, context.codegen().magic_tuple()))
        if found is None:
            return None
        code, description, environment, whole_signature = found
        library = _LinkedLibrary(context.codegen(), description.qualname)
        library._final_module = binding.parse_bitcode(code)
        library._finalize_final_module()
        return compiler.compile_result(
            typing_context=context.typing_context,
            target_context=context,
            entry_point=context.get_executable(library, description, environment),
            signature=whole_signature,
            objectmode=False,
            lifted=(),
            fndesc=description,
            library=library,
            environment=environment,
            reload_init=[],
        )

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            result.fndesc.typemap = result.fndesc.calltypes = None
            code = result.library._final_module.as_bitcode()
            self.entries.save(
                _variant("linked", signature, result.codegen.magic_tuple()),
                (code, result.fndesc, result.environment, result.signature),
            )


def _variant(kind: str, signature: Any, target: tuple[str, ...]) -> tuple[Any, ...]:
    return kind, [_describe(argument) for argument in signature], target


def _describe(kind: Any) -> Any:
    """A type's name, and what that leaves out of a named tuple."""
    if isinstance(kind, types.BaseTuple):
        members: Any = kind
        return str(kind), getattr(kind, "fields", ()), list(map(_describe, members))
    return str(kind)


def _family(triple: str, processor: str, features: str) -> tuple[str, str, str]:
    """The target of the most capable family that this processor belongs to."""
    present = {feature[1:] for feature in features.split(",") if feature.startswith("+")}
    for name, needed in FAMILIES.get(triple.partition("-")[0], {}).items():
        if needed <= present:
            return triple, name, ""
    return triple, processor, features


class _Callee(registry.CPUDispatcher):
    _cache: Any

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """One compilation serves all constants, where it is merged into the caller anyway."""
        if self.targetoptions.get("forceinline"):
            numbers = types.IntegerLiteral, types.BooleanLiteral
            plain = [types.unliteral(kind) if isinstance(kind, numbers) else kind for kind in args]
            try:
                return super().get_call_template(plain, kws)
            except errors.TypingError:
                pass  # It needs the constant, perhaps as an index into a tuple.
        return super().get_call_template(args, kws)


class Kernel(registry.CPUDispatcher):
    """A function that is compiled on first call, by one process of those that share its cache."""

    def __init__(self, function: Any, variables: Any, options: dict[str, Any]) -> None:
        super().__init__(function, variables, options, _Pipeline)
        self._cache = _MachineCode(function)

    def compile(self, signature: Any) -> Any:
        with global_compiler_lock, self._cache.while_compiling:
            return super().compile(signature)

    @property
    def _numba_type_(self) -> Any:
        """What another kernel finds under this one's name."""
        return types.Dispatcher(self._callee)

    @cached_property
    def _callee(self) -> _Callee:
        options = self.targetoptions | {"no_cpython_wrapper": True}
        callee = _Callee(self.py_func, {}, options, _Pipeline)
        callee._cache = _IntermediateCode(self._cache.entries)
        return callee

"""Compilation of kernels through numba's private members. No other module uses them.

numba optimises every function and generates its machine code, then repeats both inside each caller.
Here an inner function is a *part*, compiled only to LLVM IR. Only a kernel or a hook, linked with
all its callees, is optimised and compiled to machine code.

The private API provides a reliable disk cache, faster compilation, no reference counting, and draws
independent of what else a process has compiled. It is why numba is pinned to one minor series.
"""

import functools
import pickle
from collections.abc import Callable
from typing import Any, cast

import llvmlite.binding as llvm
from numba import _dynfunc, types
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult, compile_result
from numba.core.registry import CPUDispatcher
from numba.core.serialize import dumps
from numba.extending import intrinsic

from incomeabc.numerics.cache import KernelCache, report_compile_once

# These handle closures and array expressions, which kernels do not use.
_SKIPPED_PASSES = ("inline_closure_likes", "nopython_rewrites")
_OPTIONS = {"nopython": True, "no_cfunc_wrapper": True, "_nrt": False, "error_model": "numpy"}


class _LinkedLibrary(JITCodeLibrary):
    """A library linked with private copies of its callees.

    numba shares callees between kernels, and uses the copy loaded first. Copies can round
    differently, so a draw's last digit would depend on what else the process had fitted.
    """

    def _optimize_functions(self, module: Any) -> None:
        """Optimise `module`, unless it is the long wrapper that unpacks Python arguments."""
        wrappers = [item for item in module.functions if item.name.startswith("_ZN7cpython")]
        for wrapper in wrappers:
            wrapper.add_function_attribute("noinline")
            wrapper.add_function_attribute("optnone")
        if wrappers:
            module.data_layout = self._codegen._data_layout
        else:
            super()._optimize_functions(module)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
                # The optimiser rewrites a copy's arguments. Under its old name, a later lookup of
                # the callee's address would find the copy.
                function.name = f"private.{function.name}"
        self._run_passes()

    def _run_passes(self) -> None:
        super()._optimize_final_module()


class _DriverLibrary(_LinkedLibrary):
    """A linked library that is optimised once, at level 1 and without vectorisation."""

    def _run_passes(self) -> None:
        passes, builder = self._codegen._module_pass_manager(
            opt=1, loop_vectorize=False, slp_vectorize=False
        )
        passes.run(self._final_module, builder)


class _PartLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        # Unused addresses of Python objects would keep it out of the cache.
        passes = llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(self._final_module, self._codegen._pass_builder())

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _ReductionLibrary(_PartLibrary):
    """A part that is optimised immediately, which fixes its summation order for all callers."""

    def _optimize_final_module(self) -> None:
        JITCodeLibrary._optimize_final_module(self)


class _LinkedPipeline(Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = self._get_library_class()(self.state.targetctx.codegen(), "kernel")
        self.state.library.enable_object_caching()

    def _get_library_class(self) -> Any:
        return _LinkedLibrary

    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            step for step in pipeline.passes if step[0].name() not in _SKIPPED_PASSES
        ]
        pipeline.finalize()
        return [pipeline]


class _DriverPipeline(_LinkedPipeline):
    def _get_library_class(self) -> Any:
        return _DriverLibrary


class _PartPipeline(_LinkedPipeline):
    def _get_library_class(self) -> Any:
        return _ReductionLibrary if "reassoc" in self.state.flags.fastmath.flags else _PartLibrary

    def _compile_bytecode(self) -> Any:
        # numba numbers functions in the order in which a process compiles them. Without that number
        # in its name, a callee's copies merge identically whichever process compiled them.
        if "<locals>" not in self.state.func_id.func_qualname:
            self.state.func_id.unique_id = 0
        self.state.flags.no_compile = True
        result = super()._compile_bytecode()
        target, library = result.target_context, result.library
        library.finalize()
        part = _build_result(target, library, result.fndesc, result.environment, result.signature)
        target.insert_user_function(part.entry_point, part.fndesc, [part.library])
        return part


def _serialize_part(part: Any) -> tuple[Any, ...]:
    """Return the picklable arguments of `_rebuild_part`."""
    part.fndesc.typemap = part.fndesc.calltypes = None
    return part.library._final_module.as_bitcode(), part.fndesc, part.environment, part.signature


def _rebuild_part(target: Any, code: bytes, *rest: Any) -> Any:
    library = _PartLibrary(target.codegen(), "kernel")
    library._final_module = llvm.parse_bitcode(code)
    library._finalize_final_module()
    return _build_result(target, library, *rest)


def _build_result(
    target: Any, library: Any, descriptor: Any, environment: Any, signature: Any
) -> Any:
    # numba identifies a compiled function by its Python wrapper, so create an empty one.
    module, name = descriptor.lookup_module(), descriptor.qualname
    return compile_result(
        typing_context=target.typing_context,
        target_context=target,
        entry_point=_dynfunc.make_function(module, name, "", 0, environment, (library,)),
        library=library,
        signature=signature,
        objectmode=False,
        lifted=(),
        fndesc=descriptor,
        environment=environment,
    )


class _DispatcherCache(NullCache):
    """A replacement for a numba dispatcher's cache."""

    def __init__(self, kernel_cache: KernelCache, is_part: bool) -> None:
        self.kernel_cache, self._is_part = kernel_cache, is_part

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        payload = self.kernel_cache.load_entry(self._build_key(sig, target_context))
        if payload is None:
            report_compile_once()
            return None
        # numba would load all its compiler's tables here, and its runtime. Kernels need neither.
        rebuild = _rebuild_part if self._is_part else CompileResult._rebuild
        return rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not cres.library.has_dynamic_globals:
            stripped = cres._replace(type_annotation="")
            stored = _serialize_part(stripped) if self._is_part else stripped._reduce()
            self.kernel_cache.save_entry(dumps(stored), self._build_key(sig, cres.target_context))

    def _build_key(self, sig: Any, target: Any) -> object:
        return self._is_part, str(sig), target.codegen().magic_tuple()


class _InnerDispatcher(CPUDispatcher):
    def __init__(self, function: Any, options: dict[str, Any], kernel_cache: KernelCache) -> None:
        super().__init__(function, targetoptions=options, pipeline_class=_PartPipeline)
        self._cache = _DispatcherCache(kernel_cache, is_part=True)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Drop literal types, since numba would compile a copy for each literal argument."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)

    @functools.cached_property
    def as_hook(self) -> Any:
        return _build_dispatcher(self.py_func, self.targetoptions, self._cache.kernel_cache)


def _build_dispatcher(
    function: Any,
    options: dict[str, Any],
    kernel_cache: KernelCache,
    pipeline: type = _LinkedPipeline,
) -> Any:
    dispatcher = CPUDispatcher(function, targetoptions=options, pipeline_class=pipeline)
    dispatcher._cache = _DispatcherCache(kernel_cache, is_part=False)
    return dispatcher


def compile_entry_point[F: Callable[..., Any]](
    function: F, fastmath: set[str], is_driver: bool = False
) -> F:
    """Return a dispatcher that Python can call, which releases the GIL."""
    options = _OPTIONS | {"fastmath": fastmath, "nogil": True}
    pipeline = _DriverPipeline if is_driver else _LinkedPipeline
    return cast(F, _build_dispatcher(function, options, KernelCache(function), pipeline))


def compile_part[F: Callable[..., Any]](function: F, fastmath: set[str], inline: bool = False) -> F:
    """Return a dispatcher that only compiled functions can call."""
    options = _OPTIONS | {"fastmath": fastmath, "no_cpython_wrapper": True, "forceinline": inline}
    return cast(F, _InnerDispatcher(function, options, KernelCache(function)))


def get_function_address(function: Any, signature: Any) -> int:
    compiled = function.as_hook.get_compile_result(signature)
    assert compiled.signature.return_type == signature.return_type
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def build_caller(signature: Any, convert: Callable[..., list[Any]]) -> Any:
    """Build `call(address, (first, second, ...))` for kernels. Callee errors propagate."""
    result, expected = signature.return_type, signature.args

    @intrinsic
    def call(typing: Any, address: Any, arguments: Any) -> Any:
        def generate(target: Any, builder: Any, _: Any, values: Any) -> Any:
            operands, convention = convert(target, builder, values[1], arguments), target.call_conv
            kind = convention.get_function_type(result, expected)
            callee = builder.inttoptr(values[0], kind.as_pointer())
            status, value = convention.call_function(builder, callee, result, expected, operands)
            with builder.if_then(status.is_error, likely=False):
                convention.return_status_propagate(builder, status)
            return value

        return result(types.intp, arguments), generate

    return call


@intrinsic
def view_floats(typing: Any, address: Any, size: Any) -> Any:
    """View `size` floats at `address` in a kernel. `numba.carray` needs reference counting."""
    floats = types.float64[::1]

    def generate(target: Any, builder: Any, _: Any, values: Any) -> Any:
        array = target.make_array(floats)(target, builder)
        data = builder.inttoptr(values[0], array.data.type)
        width = target.get_constant(types.intp, 8)
        target.populate_array(
            array, data=data, shape=[values[1]], strides=[width], itemsize=width, meminfo=None
        )
        return array._getvalue()

    return floats(types.intp, types.intp), generate

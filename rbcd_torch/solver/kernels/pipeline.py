"""Numba's compiler, less the work that our kernels do not need. It shortens the first call.

- An element of an array is addressed in a few instructions, where Numba emits dozens to handle
  slices and negative indices. **So no kernel may use a negative index.** With bounds checks,
  one raises `IndexError`.
- A part of a kernel is neither optimised nor turned into machine code until it is linked into one.
- The types of each operator's operands are resolved once.

This uses Numba's internals, so `jit.py` imports it only under the releases that it is tested with.
"""

import functools
from typing import Any

from numba import types
from numba.core import cgutils, compiler, compiler_machinery, lowering, typed_passes


class _Lower(lowering.Lower):
    def _element(self, array: Any, index: Any) -> Any:
        """Give the address of `array[index]`, or None unless that is a number in a plain array."""
        kind, given = self.typeof(array.name), self.typeof(index.name)
        kinds = list(given) if isinstance(given, types.BaseTuple) else [given]
        if not (isinstance(kind, types.Array) and kind.layout == "C" and kind.ndim == len(kinds)):
            return None
        if not (
            isinstance(kind.dtype, types.Number)
            and all(k in types.integer_domain for k in map(types.unliteral, kinds))
        ):
            return None
        builder = self.builder
        fields = self.context.data_model_manager[kind]
        value = self.loadvar(array.name)
        places = self.loadvar(index.name)
        offset = None
        for axis, own in enumerate(kinds):
            place = builder.extract_value(places, axis) if own is not given else places
            place = self.context.cast(builder, place, own, types.intp)
            if offset is not None or self.context.enable_boundscheck:
                length = builder.extract_value(value, [fields.get_field_position("shape"), axis])
            if self.context.enable_boundscheck:
                cgutils.do_boundscheck(self.context, builder, place, length)
            offset = place if offset is None else builder.add(builder.mul(offset, length), place)
        return builder.gep(fields.get(builder, value, "data"), [offset], inbounds=True)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (address := self._element(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        element = self.builder.load(address)
        return self.context.cast(self.builder, element, self.typeof(value.name).dtype, resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        if (address := self._element(target, index)) is None:
            return super().lower_setitem(target, index, value, signature)
        kinds = self.typeof(value.name), self.typeof(target.name).dtype
        self.builder.store(
            self.context.cast(self.builder, self.loadvar(value.name), *kinds), address
        )
        return None


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "rbcd_torch_lowering"
    lowering_class = _Lower


class _Typing:
    """This is a typing context that remembers how it has resolved the calls of built-ins."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or isinstance(function, types.Dispatcher):
            return self._context.resolve_function_type(function, arguments, keywords)
        return _resolved(self._context, function, tuple(arguments))


@functools.cache
def _resolved(context: Any, function: Any, arguments: tuple[Any, ...]) -> Any:
    return context.resolve_function_type(function, arguments, {})


class LeanCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if stage is typed_passes.NativeLowering else stage, name)
            for stage, name in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        codegen = state.targetctx.codegen()
        state.typingctx = _Typing(state.typingctx)
        library = state.library = codegen.create_library(function.__qualname__)
        library.enable_object_caching()
        layout = str(codegen.target_data)
        # The passes over the whole module make those over each function redundant.
        library._optimize_functions = lambda module: setattr(module, "data_layout", layout)
        if state.flags.no_cpython_wrapper:
            library._optimize_final_module = lambda: None
            library._finalize_final_module = lambda: setattr(library, "_finalized", True)
            # Numba files a part under a built-in function, which it never calls.
            state.targetctx.get_executable = lambda *_: [].clear
        return super().compile_extra(function)

"""Numba's compiler, less the work that our kernels do not need. It shortens the first call.

- An element of an array is addressed in a few instructions, where Numba emits dozens to handle
  slices and negative indices. **So no kernel may use a negative index.** With bounds checks,
  one raises `IndexError`.
- A part of a kernel is neither optimised nor turned into machine code until it is linked into one.
- An argument that is never assigned to gets no copy on the stack, which for a tuple of arrays
  would be loaded whole at each use. A variable is cleared only if it may hold a reference.
- The types of each operator's operands, and those of global functions, are resolved once.
- The passes for closures, array expressions and other things that no kernel has are left out.

This uses Numba's internals, so `jit.py` imports it only under the releases that it is tested with.
"""

import functools
from collections import Counter
from types import BuiltinFunctionType, FunctionType
from typing import Any

from numba import types
from numba.core import cgutils, compiler, compiler_machinery, ir, lowering, typed_passes

_UNNEEDED_PASSES = {
    "with_lifting",
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "Rewrite dynamic raises",
    "inline_overloads",
    "nopython_rewrites",
    "nopython_supported_feature_validation",
}


class _Lower(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        blocks = self.func_ir.blocks.values()
        assignments = (line for block in blocks for line in block.find_insts(ir.Assign))
        self._assignments = Counter(line.target.name for line in assignments)
        self._constant_arguments: dict[str, Any] = {}

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if argidx is None or self._assignments[name] > 1:
            super().storevar(value, name, argidx)
            return
        self._constant_arguments[name] = value
        self.decref(self.typeof(name), value)  # The caller holds it until the function returns.

    def loadvar(self, name: str) -> Any:
        if name in self._constant_arguments:
            return self._constant_arguments[name]
        return super().loadvar(name)

    def delvar(self, name: str) -> None:
        holds_reference = self.context.enable_nrt and not isinstance(
            self.typeof(name), types.Number
        )
        if holds_reference and name not in self._constant_arguments:
            super().delvar(name)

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

    def resolve_value_type(self, value: Any) -> Any:
        if isinstance(value, type | BuiltinFunctionType | FunctionType):
            return _type_of_global(self._context, value)
        return self._context.resolve_value_type(value)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or isinstance(function, types.Dispatcher):
            return self._context.resolve_function_type(function, arguments, keywords)
        return _resolved(self._context, function, tuple(arguments))


@functools.cache
def _type_of_global(context: Any, value: Any) -> Any:
    return context.resolve_value_type(value)


@functools.cache
def _resolved(context: Any, function: Any, arguments: tuple[Any, ...]) -> Any:
    return context.resolve_function_type(function, arguments, {})


class LeanCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_Lowering if stage is typed_passes.NativeLowering else stage, name)
            for stage, name in pipeline.passes
            if stage.name() not in _UNNEEDED_PASSES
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

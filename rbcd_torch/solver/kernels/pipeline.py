"""Numba's compiler, less the work that our kernels do not need. It shortens the first call.

- An element of an array is addressed in a few instructions, where Numba emits dozens to handle
  slices and negative indices. **So no kernel may use a negative index.** With bounds checks,
  one raises `IndexError`.
- A part of a kernel is neither optimised nor turned into machine code until it is linked into one,
  and then only once. Only a step is inlined. A kernel that another calls is compiled as a part.
- An argument that is never assigned to, and each of its fields, is *borrowed*: it gets no copy on
  the stack, and no count of references. A variable is cleared only if it may hold a reference.
- The types of each operator's operands, and those of global functions, are resolved once.
- The passes for closures, array expressions and other things that no kernel has are left out.

This uses Numba's internals, so `jit.py` imports it only under the releases that it is tested with.
"""

import functools
import operator
from collections import Counter
from types import BuiltinFunctionType, FunctionType
from typing import Any

from llvmlite.binding import Linkage
from numba import types
from numba.core import cgutils, compiler, compiler_machinery, ir, lowering, typed_passes
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.runtime.context import NRTContext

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
        if self.flags.no_cpython_wrapper and not self.flags.forceinline:
            self.function.attributes.add("noinline")
        blocks = self.func_ir.blocks.values()
        assignments = (line for block in blocks for line in block.find_insts(ir.Assign))
        self._assignments = Counter(line.target.name for line in assignments)
        self._borrowed: dict[str, Any] = {}

    def post_lower(self) -> None:
        """Keep LLVM from unrolling loops of unknown length. Ours are short, or vectors already."""
        super().post_lower()
        hint = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
        loop = self.module.add_metadata([self.function.name, hint])
        loop.operands = loop, hint  # LLVM wants a loop's node to name itself first.
        heads = [self.blkmap[label] for label in compute_cfg_from_blocks(self.blocks).loops()]
        for block in self.function.blocks:
            jump = block.terminator
            if jump is not None and any(target in heads for target in jump.operands):
                jump.set_metadata("llvm.loop", loop)

    def lower_inst(self, line: Any) -> None:
        is_constant = isinstance(line, ir.Assign) and self._assignments[line.target.name] == 1
        value = self._borrow(line.value, self.typeof(line.target.name)) if is_constant else None
        if value is None:
            super().lower_inst(line)
        else:
            self._borrowed[line.target.name] = value

    def _borrow(self, source: Any, kind: Any) -> Any:
        """Give an argument, or a field of one, which the caller holds until the call returns."""
        if isinstance(source, ir.Arg) and self.fndesc.argtypes[source.index] == kind:
            return self.fnargs[source.index]
        if getattr(source, "op", "") == "getattr" and source.value.name in self._borrowed:
            owner = self.typeof(source.value.name)
            if isinstance(owner, types.BaseNamedTuple) and source.attr in owner.fields:
                place = owner.fields.index(source.attr)
                if owner[place] == kind:
                    return self.builder.extract_value(self._borrowed[source.value.name], place)
        return None

    def loadvar(self, name: str) -> Any:
        if name in self._borrowed:
            return self._borrowed[name]
        return super().loadvar(name)

    def delvar(self, name: str) -> None:
        holds_reference = self.context.enable_nrt and not isinstance(
            self.typeof(name), types.Number
        )
        if holds_reference and name not in self._borrowed:
            super().delvar(name)

    def alloca_lltype(self, name: str, kind: Any, datamodel: Any = None) -> Any:
        return cgutils.alloca_once(self.builder, kind, name=name)  # No debugger needs its size.

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        """Only a power has faster code for a constant operand."""
        if op is operator.pow:
            return super().lower_binop(resty, expr, op)
        signature = self.fndesc.calltypes[expr]
        operands = [
            self.context.cast(self.builder, self.loadvar(side.name), self.typeof(side.name), kind)
            for side, kind in zip((expr.lhs, expr.rhs), signature.args, strict=True)
        ]
        typed = _type_of_global(self.context.typing_context, op)
        signature = _resolved(self.context.typing_context, typed, signature.args)
        result = self.context.get_function(typed, signature)(self.builder, operands)
        return self.context.cast(self.builder, result, signature.return_type, resty)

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


class _References(NRTContext):
    """This finds the counters in a tuple of arrays without reading any of their other fields."""

    def get_meminfos(self, builder: Any, kind: Any, value: Any) -> list[tuple[Any, Any]]:
        if isinstance(kind, types.Array):
            return [(kind, self._context.data_model_manager[kind].get(builder, value, "meminfo"))]
        if not isinstance(kind, types.BaseTuple):
            return super().get_meminfos(builder, kind, value)
        return [
            found
            for place, member in enumerate(kind)
            if not isinstance(member, types.Number | types.Boolean)
            for found in self.get_meminfos(builder, member, builder.extract_value(value, place))
        ]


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
        value = getattr(value, "as_part", value)
        if isinstance(value, type | BuiltinFunctionType | FunctionType):
            return _type_of_global(self._context, value)
        return self._context.resolve_value_type(value)

    def resolve_setitem(self, target: Any, index: Any, value: Any) -> Any:
        return _resolved_setitem(self._context, target, index, value)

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


@functools.cache
def _resolved_setitem(context: Any, target: Any, index: Any, value: Any) -> Any:
    return context.resolve_setitem(target, index, value)


def _link_parts(library: Any) -> None:
    """Finalize a kernel's library with all parts that it reaches, each linked once."""
    callees_first: dict[Any, None] = {}

    def visit(caller: Any) -> None:
        for callee in caller._linking_libraries:
            if callee not in callees_first:
                visit(callee)
                callees_first[callee] = None

    def optimise() -> None:
        # LLVM drops the unused fields of an array only from the arguments of a private function.
        for function in library._final_module.functions:
            if function.linkage == Linkage.linkonce_odr and function.name.startswith("_ZN"):
                function.linkage = Linkage.internal
        type(library)._optimize_final_module(library)

    visit(library)
    library._linking_libraries = list(reversed(callees_first))  # Only what is called gets linked.
    library._optimize_final_module = optimise
    type(library).finalize(library)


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
        state.targetctx.nrt = _References(state.targetctx, state.targetctx.enable_nrt)
        library = state.library = codegen.create_library(function.__qualname__)
        library.enable_object_caching()
        layout = str(codegen.target_data)
        # The passes over the whole module make those over each function redundant.
        library._optimize_functions = lambda module: setattr(module, "data_layout", layout)
        if not state.flags.no_cpython_wrapper:
            library.finalize = functools.partial(_link_parts, library)
        else:
            library.finalize = lambda: setattr(library, "_finalized", True)
            # Numba files a part under a built-in function, which it never calls.
            state.targetctx.get_executable = lambda *_: [].clear
        return super().compile_extra(function)

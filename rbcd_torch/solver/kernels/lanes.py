"""A vector of 16 floats for Numba.

LLVM does not vectorise a loop that also selects, ranks or branches, and those are our hot loops.
Kernels therefore work on explicit vectors, which LLVM maps to whatever registers the CPU has.
Vectors support `+ - * /` and `vector[lane]`; a scalar operand is repeated in every lane.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

LANES = 16
_TAG = (1 << 24) - 1
_I32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_I32, LANES), picks))


def _as_vector(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    if isinstance(given, Vector):
        if given == wanted:
            return value
        convert = builder.fpext if given.dtype.bitwidth < wanted.dtype.bitwidth else builder.fptrunc
        return convert(value, context.get_value_type(wanted))
    blank = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    scalar = context.cast(builder, value, given, wanted.dtype)
    return _shuffle(builder, builder.insert_element(blank, scalar, _I32(0)), blank, [0] * LANES)


def _lanewise(emit: Callable[..., Any], result: Any = None) -> Callable[..., Any]:
    """Make the typing of `emit(builder, *vectors)`. Operands take the widest vector's type.

    If none of them is a vector, all are float64 scalars.
    """

    def typed(*operands: Any) -> Any:
        vectors = [operand for operand in operands if isinstance(operand, Vector)]
        common = max(vectors, key=lambda vector: vector.dtype.bitwidth, default=types.float64)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            convert = partial(_as_vector, context) if vectors else context.cast
            pairs = zip(values, signature.args, strict=True)
            return emit(builder, *(convert(builder, *pair, common) for pair in pairs))

        return (result or common)(*operands), generate

    return typed


def _unary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a: _lanewise(emit)(a))


def _binary(emit: Callable[..., Any], result: Any = None) -> Any:
    return intrinsic(lambda _, a, b: _lanewise(emit, result)(a, b))


def _llvm(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    lanes, element = ("v16", kind.element) if isinstance(kind, ir.VectorType) else ("", kind)
    name = f"llvm.{name}.{lanes}f{64 if isinstance(element, ir.DoubleType) else 32}"
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, vectors)


def _emit_minimum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _emit_below(builder: Any, a: Any, b: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(LANES))
    return builder.zext(bits, ir.IntType(64))


def _integers(value: int) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(64), LANES), [value] * LANES)


def _emit_exponent(builder: Any, a: Any) -> Any:
    """Whole numbers sit in the low bits of 2⁵² + n. Before AVX-512, conversions are scalar."""
    biased = builder.lshr(builder.bitcast(a, _integers(0).type), _integers(52))
    shifted = builder.bitcast(builder.or_(biased, _integers(1075 << 52)), a.type)
    return builder.fsub(shifted, ir.Constant(a.type, [2.0**52 + 1023] * LANES))


def _emit_two_to(builder: Any, a: Any) -> Any:
    biased = builder.fadd(a, ir.Constant(a.type, [2.0**52 + 1023] * LANES))
    bits = builder.shl(builder.bitcast(biased, _integers(0).type), _integers(52))
    return builder.bitcast(bits, a.type)


def _fold(combine: Callable[..., Any]) -> Any:
    def emit(builder: Any, a: Any) -> Any:
        for half in (8, 4, 2, 1):
            a = combine(builder, a, _shuffle(builder, a, a, [k ^ half for k in range(LANES)]))
        return builder.extract_element(a, _I32(0))

    return intrinsic(lambda _, a: _lanewise(emit, a.dtype)(a))


minimum = _binary(_emit_minimum)
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
sqrt = _unary(lambda builder, a: _llvm(builder, "sqrt", a))
absolute = _unary(lambda builder, a: _llvm(builder, "fabs", a))
lowest = _fold(_emit_minimum)
total = _fold(lambda builder, a, b: builder.fadd(a, b))
rounded = _unary(lambda builder, a: _llvm(builder, "rint", a))
#: `exponent(a)` is `floor(log2(a))` of a normal float64, and `two_to(a)` is `2 ** a` for whole a.
exponent = _unary(_emit_exponent)
two_to = _unary(_emit_two_to)
#: `lane_numbers(a)` is 0, 1, ..., 15 in the type of `a`.
lane_numbers = _unary(lambda builder, a: ir.Constant(a.type, [float(k) for k in range(LANES)]))
#: `below(a, b)` is an integer whose bit k is set where `a[k] < b[k]`.
below = _binary(_emit_below, types.int64)
#: `shifted(a, first)` is `first, a[0], ..., a[14]`.
shifted = _binary(lambda builder, a, b: _shuffle(builder, a, b, [LANES, *range(LANES - 1)]))


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Compute `a * b + c`. On vectors it is fused where the CPU can."""
    if not any(isinstance(operand, Vector) for operand in (a, b, c)):
        return c(c, c, c), lambda context, builder, signature, values: builder.fadd(
            builder.fmul(*values[:2]), values[2]
        )
    return _lanewise(lambda builder, *vectors: _llvm(builder, "fmuladd", *vectors))(a, b, c)


@intrinsic
def where_below(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Take `then` in the lanes where `a < b`, and `otherwise` in the rest."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _lanewise(emit)(a, b, then, otherwise)


@intrinsic
def sign(_: Any, a: Any) -> Any:
    """Give -1, 0 or 1 in each lane."""

    def emit(builder: Any, a: Any) -> Any:
        count = getattr(a.type, "count", None)
        low, zero, high = (ir.Constant(a.type, [k] * count if count else k) for k in (-1, 0, 1))
        unless_high = builder.select(builder.fcmp_ordered("<", a, zero), low, zero)
        return builder.select(builder.fcmp_ordered(">", a, zero), high, unless_high)

    return _lanewise(emit)(a)


@intrinsic
def where_set(_: Any, bits: Any, then: Any, otherwise: Any) -> Any:
    """Take the vector `then` in the lanes whose bit is set, and `otherwise` in the rest."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        low = builder.trunc(values[0], ir.IntType(LANES))
        return builder.select(
            builder.bitcast(low, ir.VectorType(ir.IntType(1), LANES)), *values[1:]
        )

    return then(types.int64, then, then), generate


@intrinsic
def tagged(_: Any, vector: Any, tag: Any) -> Any:
    """Put a number below 2²⁴ in the lowest bits of each float64 lane. Sorting carries it along."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = _integers(0).type
        one = builder.insert_element(ir.Constant(kind, ir.Undefined), values[1], _I32(0))
        kept = builder.and_(builder.bitcast(values[0], kind), _integers(~_TAG))
        return builder.bitcast(
            builder.or_(kept, _shuffle(builder, one, one, [0] * LANES)), values[0].type
        )

    return vector(vector, types.int64), generate


@intrinsic
def tag_of(_: Any, value: Any) -> Any:
    """Give the number that `tagged` has put in a lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.and_(builder.bitcast(values[0], ir.IntType(64)), ir.IntType(64)(_TAG))

    return types.int64(types.float64), generate


@intrinsic
def filled(_: Any, value: Any) -> Any:
    """Make a vector with `value` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[0], value, Vector(value))

    return Vector(value)(value), generate


@intrinsic
def first_lane(_: Any, bits: Any) -> Any:
    """Give the position of the lowest set bit. `bits &= bits - 1` clears it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


@intrinsic(prefer_literal=True)
def on_stack(_: Any, count: Any) -> Any:
    """Give an array of `count` float64, which must be a small constant, without allocating."""
    kind = types.float64[::1]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array, size = context.make_array(kind)(context, builder), count.literal_value
        data = cgutils.alloca_once(builder, ir.DoubleType(), size=size)
        shape, stride = (context.get_constant(types.intp, number) for number in (size, 8))
        populate_array(array, data, [shape], [stride], stride, meminfo=None)
        return array._getvalue()

    return (kind(count), generate) if isinstance(count, types.IntegerLiteral) else None


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    if context.enable_boundscheck:
        for end in (values[1], builder.add(values[1], values[1].type(LANES - 1))):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    vector = context.get_value_type(Vector(kind.dtype))
    return builder.bitcast(builder.gep(array.data, [values[1]]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Read `array.flat[start : start + 16]`, of a C-contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (Vector(array.dtype)(array, types.intp), generate) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    """Write `array.flat[start : start + 16] = vector`, rounded to the array's dtype."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = _as_vector(context, builder, values[2], vector, Vector(array.dtype))
        builder.store(stored, _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), generate


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start to fetch `array.flat[at]` into the cache. Beyond the array it does nothing."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, _I32(0), _I32(3), _I32(1)])
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


@type_callable(operator.getitem)
def _type_lane(_: Any) -> Any:
    def typer(vector: Any, lane: Any) -> Any:
        return vector.dtype(vector, types.intp) if isinstance(vector, Vector) else None

    return typer


@lower_builtin(operator.getitem, Vector, types.intp)
def _lower_lane(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_element(*values)


def _define(operation: Any, instruction: str) -> None:
    """Lower an operator directly. An `overload` would compile a function for each pair of types."""
    typed = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b))

    def typer(a: Any, b: Any) -> Any:
        return typed(a, b)[0] if isinstance(a, Vector) or isinstance(b, Vector) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return typed(*signature.args)[1](context, builder, signature, values)

    type_callable(operation)(lambda _: typer)
    for operands in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(operation, *operands)(lower)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

"""A vector of 16 floats for Numba.

LLVM does not vectorise a loop that also selects, ranks or branches, and those are our hot loops.
Kernels therefore work on explicit vectors, which LLVM maps to whatever registers the CPU has.
Vectors support `+ - * /` and `vector[lane]`; a scalar operand is repeated in every lane.

Each operation is a Numba intrinsic: a function of the operands' types, which returns a signature
and a `generate` that emits the LLVM instructions. Its first argument is Numba's typing context.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
#: The bits of all lanes, in a mask such as `below` gives.
ALL_LANES = (1 << LANES) - 1
_TAG_BITS = (1 << 24) - 1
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
    """Convert a vector or a scalar of the type `given` to the type `wanted`."""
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

    def typing(*operands: Any) -> Any:
        vectors = [operand for operand in operands if isinstance(operand, Vector)]
        common = max(vectors, key=lambda vector: vector.dtype.bitwidth, default=types.float64)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            convert = partial(_as_vector, context) if vectors else context.cast
            pairs = zip(values, signature.args, strict=True)
            return emit(builder, *(convert(builder, *pair, common) for pair in pairs))

        return (result or common)(*operands), generate

    return typing


def _unary(emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a: _lanewise(emit)(a))


def _binary(emit: Callable[..., Any], result: Any = None) -> Any:
    return intrinsic(lambda _, a, b: _lanewise(emit, result)(a, b))


def _call_llvm(builder: Any, name: str, *operands: Any) -> Any:
    """Call one of LLVM's own functions, on vectors or scalars of one type."""
    kind = operands[0].type
    is_vector = isinstance(kind, ir.VectorType)
    element = kind.element if is_vector else kind
    suffix = "f64" if isinstance(element, ir.DoubleType) else "f32"
    full_name = f"llvm.{name}.v{LANES}{suffix}" if is_vector else f"llvm.{name}.{suffix}"
    function = builder.module.globals.get(full_name)
    if function is None:
        signature = ir.FunctionType(kind, [kind] * len(operands))
        function = ir.Function(builder.module, signature, full_name)
    return builder.call(function, operands)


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
    offset = builder.bitcast(builder.or_(biased, _integers(1075 << 52)), a.type)
    return builder.fsub(offset, ir.Constant(a.type, [2.0**52 + 1023] * LANES))


def _emit_two_to(builder: Any, a: Any) -> Any:
    biased = builder.fadd(a, ir.Constant(a.type, [2.0**52 + 1023] * LANES))
    bits = builder.shl(builder.bitcast(biased, _integers(0).type), _integers(52))
    return builder.bitcast(bits, a.type)


def _fold(combine: Callable[..., Any]) -> Any:
    """Make the operation that combines all lanes of a vector into one scalar."""

    def emit(builder: Any, a: Any) -> Any:
        for half in (8, 4, 2, 1):
            a = combine(builder, a, _shuffle(builder, a, a, [k ^ half for k in range(LANES)]))
        return builder.extract_element(a, _I32(0))

    return intrinsic(lambda _, a: _lanewise(emit, a.dtype)(a))


#: Where either operand is NaN, `minimum` and `maximum` give the second one.
minimum = _binary(_emit_minimum)
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
sqrt = _unary(lambda builder, a: _call_llvm(builder, "sqrt", a))
absolute = _unary(lambda builder, a: _call_llvm(builder, "fabs", a))
#: `lowest(a)` is the least of the lanes, and `total(a)` is their sum.
lowest = _fold(_emit_minimum)
total = _fold(lambda builder, a, b: builder.fadd(a, b))
nearest_integer = _unary(lambda builder, a: _call_llvm(builder, "rint", a))
#: `exponent(a)` is `floor(log2(a))` of a normal float64, and `two_to(a)` is `2 ** a` for whole a.
exponent = _unary(_emit_exponent)
two_to = _unary(_emit_two_to)
#: `lane_numbers(a)` is 0, 1, ..., 15 in the type of `a`.
lane_numbers = _unary(lambda builder, a: ir.Constant(a.type, [float(k) for k in range(LANES)]))
#: `below(a, b)` is an integer whose bit k is set where `a[k] < b[k]`.
below = _binary(_emit_below, types.int64)
#: `shift_in(a, first)` is `first, a[0], ..., a[14]`.
shift_in = _binary(lambda builder, a, b: _shuffle(builder, a, b, [LANES, *range(LANES - 1)]))


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Compute `a * b + c`. On vectors it is fused where the CPU can."""

    def generate_scalar(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fadd(builder.fmul(values[0], values[1]), values[2])

    if not any(isinstance(operand, Vector) for operand in (a, b, c)):
        return c(c, c, c), generate_scalar
    return _lanewise(lambda builder, *vectors: _call_llvm(builder, "fmuladd", *vectors))(a, b, c)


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
        mask = builder.bitcast(low, ir.VectorType(ir.IntType(1), LANES))
        return builder.select(mask, values[1], values[2])

    return then(types.int64, then, then), generate


@intrinsic
def with_tag(_: Any, vector: Any, tag: Any) -> Any:
    """Put a number below 2²⁴ in the lowest bits of each float64 lane. Sorting carries it along."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = _integers(0).type
        one_tag = builder.insert_element(ir.Constant(kind, ir.Undefined), values[1], _I32(0))
        tags = _shuffle(builder, one_tag, one_tag, [0] * LANES)
        high_bits = builder.and_(builder.bitcast(values[0], kind), _integers(~_TAG_BITS))
        return builder.bitcast(builder.or_(high_bits, tags), values[0].type)

    return vector(vector, types.int64), generate


@intrinsic
def tag_of(_: Any, value: Any) -> Any:
    """Give the number that `with_tag` has put in a lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.and_(builder.bitcast(values[0], ir.IntType(64)), ir.IntType(64)(_TAG_BITS))

    return types.int64(types.float64), generate


@intrinsic
def broadcast(_: Any, value: Any) -> Any:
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
        with builder.goto_entry_block():  # Within a loop, the stack would grow on each turn.
            data = builder.alloca(ir.DoubleType(), size=count.literal_value)
            data.align = 64  # A vector that straddles cache lines is slow to store and load again.
        length = context.get_constant(types.intp, count.literal_value)
        item_size = context.get_constant(types.intp, 8)
        fields = {
            "data": data,
            "nitems": length,
            "itemsize": item_size,
            "shape": ir.Constant.literal_array([length]),
            "strides": ir.Constant.literal_array([item_size]),
        }
        # The other fields stay null: nothing owns the memory, so no reference to it is counted.
        array = ir.Constant(context.get_value_type(kind), None)
        model = context.data_model_manager[kind]
        for name, value in fields.items():
            array = builder.insert_value(array, value, model.get_field_position(name))
        return array

    return (kind(count), generate) if isinstance(count, types.IntegerLiteral) else None


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Give a pointer to the vector that begins at `array.flat[start]`, the first two operands."""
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
        # Without the fence, LLVM turns the store of a minimum into a masked one. Some processors
        # take ten times as long for that.
        stored = _call_llvm(builder, "arithmetic.fence", stored)
        builder.store(stored, _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, vector), generate


@intrinsic
def prefetch(_: Any, array: Any, place: Any) -> Any:
    """Start to fetch `array.flat[place]` into the cache. Beyond the array it does nothing."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        # The constants mean: for reading, into every level of the cache, and data, not code.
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


def _define_operator(operation: Any, instruction: str) -> None:
    """Lower an operator directly. An `overload` would compile a function for each pair of types."""
    typing = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b))

    def typer(a: Any, b: Any) -> Any:
        return typing(a, b)[0] if isinstance(a, Vector) or isinstance(b, Vector) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return typing(*signature.args)[1](context, builder, signature, values)

    type_callable(operation)(lambda _: typer)
    for operands in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(operation, *operands)(lower)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")

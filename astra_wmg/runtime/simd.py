"""Short vectors for Numba kernels, in portable LLVM IR.

Numba's own vectoriser turns table look-ups into slow gathers. With explicit vectors a
kernel can load a short window and permute it instead. Functions that make a vector take
its type from an existing one, `like`; scalars broadcast in arithmetic.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    overload,
    register_model,
    type_callable,
)

_INDEX = ir.IntType(32)


# Those for which Numba compiles, which are none of AVX if that is switched off.
_FEATURES = numba.config.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = get_host_cpu_features()
REGISTER_BYTES = 64 if "+avx512f" in _FEATURES else 32
# Instructions that permute one or two registers, by lanes, bits and registers. LLVM finds them
# in the portable form too, but not inside a loop.
_PERMUTES = {}
if "+avx512f" in _FEATURES:
    _PERMUTES = {
        (16, 32, 1): "avx512.permvar.sf.512",
        (16, 32, 2): "avx512.vpermi2var.ps.512",
        (8, 64, 1): "avx512.permvar.df.512",
        (8, 64, 2): "avx512.vpermi2var.pd.512",
    }
elif "+avx2" in _FEATURES:
    _PERMUTES = {(8, 32, 1): "avx2.permps"}


class Vector(types.Type):
    """The Numba type of `lanes` floats held in registers."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _broadcast(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    if isinstance(source, Vector):
        return value
    empty = ir.Constant(context.get_value_type(target), ir.Undefined)
    scalar = context.cast(builder, value, source, target.dtype)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INDEX, target.lanes)(None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Address of element `arguments[1]` of the contiguous array `arguments[0]`, unchecked."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], types.intp)])


def _load(builder: Any, address: Any, vector_type: Any) -> Any:
    return builder.load(builder.bitcast(address, vector_type.as_pointer()), align=4)


def _call(builder: Any, symbol: str, result: Any, arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), arguments)


def _binary(emit: Callable[[Any, Any, Any], Any], *functions: Any) -> None:
    def typer(left: Any, right: Any) -> Any:
        return next((side for side in (left, right) if isinstance(side, Vector)), None)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (
            _broadcast(context, builder, value, source, signature.return_type)
            for value, source in zip(arguments, signature.args, strict=True)
        )
        return emit(builder, left, right)

    for function in functions:
        type_callable(function)(lambda context: typer)
        for sides in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(function, *sides)(lower)


def minimum(left: Any, right: Any) -> Any:
    """Lane-wise minimum, inside kernels only."""
    raise TypeError("minimum() exists only in compiled code")


def maximum(left: Any, right: Any) -> Any:
    """Lane-wise maximum, inside kernels only."""
    raise TypeError("maximum() exists only in compiled code")


_binary(lambda b, x, y: b.fadd(x, y, flags=["contract"]), operator.add, operator.iadd)
_binary(lambda b, x, y: b.fsub(x, y, flags=["contract"]), operator.sub, operator.isub)
_binary(lambda b, x, y: b.fmul(x, y, flags=["contract"]), operator.mul, operator.imul)
_binary(lambda b, x, y: b.fdiv(x, y), operator.truediv)
_binary(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y), minimum)
_binary(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y), maximum)


@overload(minimum, strict=False)
def _scalar_minimum(left: Any, right: Any) -> Any:
    if isinstance(left, types.Number) and isinstance(right, types.Number):
        return lambda left, right: min(left, right)


@overload(maximum, strict=False)
def _scalar_maximum(left: Any, right: Any) -> Any:
    if isinstance(left, types.Number) and isinstance(right, types.Number):
        return lambda left, right: max(left, right)


def _unary(name: str) -> Any:
    def typer(typing: Any, vector: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = arguments[0].type
            if isinstance(vector, Vector):
                suffix = f"v{vector.lanes}f{vector.dtype.bitwidth}"
            else:
                suffix = f"f{vector.bitwidth}"
            return _call(builder, f"llvm.{name}.{suffix}", kind, arguments)

        return vector(vector), lower

    return intrinsic(typer)


floor = _unary("floor")
absolute = _unary("fabs")
square_root = _unary("sqrt")


@intrinsic
def class_code(typing: Any, value: Any) -> Any:
    """The default `code` of a named tuple's class, as a constant that selects branches."""
    code = value.instance_class._field_defaults["code"]
    return types.intp(value), lambda context, *_: context.get_constant(types.intp, code)


@intrinsic(prefer_literal=True)
def zeros(typing: Any, array: Any, lanes: Any) -> Any:
    """A constant number of zeros of the array's type; `lanes` 0 fills one register."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(array.dtype, lanes.literal_value or 8 * REGISTER_BYTES // array.dtype.bitwidth)
    return vector(array, lanes), lambda context, *_: context.get_value_type(vector)(None)


@intrinsic
def width(typing: Any, like: Any) -> Any:
    """The number of lanes, as a constant."""
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, like.lanes)


@intrinsic
def lane_numbers(typing: Any, like: Any) -> Any:
    """The vector 0, 1, 2, ..."""
    numbers = [float(number) for number in range(like.lanes)]
    return like(like), lambda context, *_: context.get_value_type(like)(numbers)


@intrinsic
def lane(typing: Any, vector: Any, index: Any) -> Any:
    """One lane of a vector."""
    return vector.dtype(vector, types.intp), lambda _, builder, __, args: builder.extract_element(
        *args
    )


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, count = arguments[0], vector.lanes
        while count > 1:
            count //= 2
            halves = (
                ir.VectorType(_INDEX, count)(list(range(start, start + count)))
                for start in (0, count)
            )
            value = builder.fadd(*[builder.shuffle_vector(value, value, half) for half in halves])
        return builder.extract_element(value, _INDEX(0))

    return vector.dtype(vector), lower


@intrinsic
def load(typing: Any, array: Any, index: Any, like: Any) -> Any:
    """Consecutive elements of a contiguous array, from a flat index on."""
    if array.dtype != like.dtype or array.layout != "C":
        return None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load(builder, _address(context, builder, signature, arguments), arguments[2].type)

    return like(array, index, like), lower


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector to a contiguous array, from a flat index on."""
    if array.dtype != vector.dtype or array.layout != "C":
        return None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        value = arguments[2]
        builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.none(array, index, vector), lower


def _each_lane(builder: Any, kind: Any, indices: Any, fetch: Callable[[Any], Any]) -> Any:
    result = kind(ir.Undefined)
    for number in map(_INDEX, range(kind.count)):
        value = fetch(builder.extract_element(indices, number))
        result = builder.insert_element(result, value, number)
    return result


def _permute(builder: Any, windows: list[Any], indices: Any, bits: int) -> Any:
    """Return the lanes `indices` of one vector, or of two laid end to end."""
    kind, lanes = windows[0].type, windows[0].type.count
    if name := _PERMUTES.get((lanes, bits, len(windows))):
        if bits == 64:
            indices = builder.sext(indices, ir.VectorType(ir.IntType(64), lanes))
        return _call(builder, f"llvm.x86.{name}", kind, [windows[0], indices, *windows[1:]])
    if len(windows) == 2:
        in_first = builder.icmp_signed("<", indices, indices.type([lanes] * lanes))
        return builder.select(in_first, *(_permute(builder, [w], indices, bits) for w in windows))
    indices = builder.and_(indices, indices.type([lanes - 1] * lanes))
    return _each_lane(builder, kind, indices, partial(builder.extract_element, windows[0]))


@intrinsic
def lookup(typing: Any, array: Any, start: Any, offsets: Any, windows: Any) -> Any:
    """Return `array[start + offsets]`, for non-negative offsets, rounded down.

    With `windows` 1 or 2, offsets stay below that many vector lengths, which are loaded whole
    and permuted. With 0 the offsets are free and each lane is loaded alone. `windows` should be
    a constant once callers are inlined, or it is tested for every look-up.
    """
    if array.dtype != offsets.dtype:
        return None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, kind = _address(context, builder, signature, arguments), arguments[2].type
        indices = builder.fptosi(arguments[2], ir.VectorType(_INDEX, offsets.lanes))
        result = cgutils.alloca_once(builder, kind)
        for count in range(3):
            with builder.if_then(builder.icmp_signed("==", arguments[3], arguments[3].type(count))):
                places = (builder.gep(address, [_INDEX(k * offsets.lanes)]) for k in range(count))
                if loaded := [_load(builder, place, kind) for place in places]:
                    value = _permute(builder, loaded, indices, offsets.dtype.bitwidth)
                else:
                    value = _each_lane(
                        builder, kind, indices, lambda at: builder.load(builder.gep(address, [at]))
                    )
                builder.store(value, result)
        return builder.load(result)

    return offsets(array, start, offsets, types.intp), lower

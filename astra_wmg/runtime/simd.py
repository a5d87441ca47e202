"""Short vectors for Numba kernels, in portable LLVM IR.

Numba's own vectoriser turns table look-ups into slow gathers. With explicit vectors a
kernel can load a short window and permute it instead. Functions that make a vector take
its type from an existing one, `like`; scalars broadcast in arithmetic.
"""

import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_INDEX = ir.IntType(32)


def _register_bytes() -> int:
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = llvmlite.binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return 64 if "+avx512f" in features else 32


REGISTER_BYTES = _register_bytes()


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
_binary(lambda b, x, y: b.fmul(x, y, flags=["contract"]), operator.mul)
_binary(lambda b, x, y: b.fdiv(x, y), operator.truediv)
_binary(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y), minimum)
_binary(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y), maximum)


def _unary(name: str) -> Any:
    def typer(typing: Any, vector: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = arguments[0].type
            symbol = f"llvm.{name}.v{vector.lanes}f{vector.dtype.bitwidth}"
            callee = ir.FunctionType(kind, [kind])
            return builder.call(
                cgutils.get_or_insert_function(builder.module, callee, symbol), arguments
            )

        return vector(vector), lower

    return intrinsic(typer)


floor = _unary("floor")
absolute = _unary("fabs")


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


@intrinsic(prefer_literal=True)
def lookup(typing: Any, array: Any, start: Any, offsets: Any, windows: Any) -> Any:
    """Return `array[start + offsets]`, for non-negative offsets, rounded down.

    With the constant `windows` 1 or 2, offsets stay below that many vector lengths, which are
    loaded whole and permuted. With 0 the offsets are free and each lane is loaded alone.
    """
    if not isinstance(windows, types.IntegerLiteral) or array.dtype != offsets.dtype:
        return None
    lanes = offsets.lanes

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        kind, index_kind = arguments[2].type, ir.VectorType(_INDEX, lanes)
        indices = builder.fptosi(arguments[2], index_kind)

        def assemble(fetch: Callable[[Any], Any]) -> Any:
            result = kind(ir.Undefined)
            for number in map(_INDEX, range(lanes)):
                value = fetch(builder.extract_element(indices, number))
                result = builder.insert_element(result, value, number)
            return result

        if windows.literal_value == 0:
            return assemble(lambda index: builder.load(builder.gep(address, [index])))
        in_first = builder.icmp_signed("<", indices, index_kind([lanes] * lanes))
        indices = builder.and_(indices, index_kind([lanes - 1] * lanes))

        def permute(offset: int) -> Any:
            window = _load(builder, builder.gep(address, [_INDEX(offset)]), kind)
            return assemble(lambda index: builder.extract_element(window, index))

        if windows.literal_value == 1:
            return permute(0)
        return builder.select(in_first, permute(0), permute(lanes))

    return offsets(array, start, offsets, windows), lower

"""Vector registers as a Numba type, for what the compiler will not do: read at indices, or keep many sums in them.

A value holds `LANES` numbers. It takes +, −, × and / with another or with a number, `abs`, and the functions below,
which work only inside compiled code. Arrays are contiguous and indexed as if flat. Nothing checks their bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, overload, register_model


def _has(feature: str) -> bool:
    """Whether Numba compiles for a processor with this feature."""
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        features = codegen.get_host_cpu_features()
    return f"+{feature}" in features.split(",")


LANES = 16 if _has("avx512f") else 8
OVERREAD = 2 * LANES  # `gather` may load this many numbers from its first index on

_INDEX = ir.IntType(32)
_INDICES = ir.VectorType(_INDEX, LANES)

_intrinsic: Callable[[Callable], Any] = intrinsic  # callers leave out the first argument, the typing context
Typed = tuple[Any, Callable]  # an intrinsic's signature, and the function that emits its code


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_Lanes)
class _Register(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        number = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(number, LANES))


@_intrinsic
def lane_numbers(typing: Any, array: Any) -> Typed:
    """0, 1, 2, … in the precision of `array`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), [float(lane) for lane in range(LANES)])

    return _Lanes(array.dtype)(array), emit


@_intrinsic
def load(typing: Any, array: Any, start: Any) -> Typed:
    """array[start : start + LANES]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load(builder, _address(context, builder, signature, arguments))

    return _Lanes(array.dtype)(array, types.intp), emit


@_intrinsic
def repeat(typing: Any, array: Any, index: Any) -> Typed:
    """array[index] in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _in_every_lane(builder, builder.load(_address(context, builder, signature, arguments)))

    return _Lanes(array.dtype)(array, types.intp), emit


@_intrinsic
def store(typing: Any, array: Any, start: Any, values: Any) -> Typed:
    """array[start : start + LANES] = values."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, arguments[2].type.as_pointer()), align=1)

    return types.void(array, types.intp, values), emit


@_intrinsic
def gather(typing: Any, array: Any, start: Any, indices: Any) -> Typed:
    """array[start + indices], for whole numbers that do not fall from lane to lane."""
    return indices(array, types.intp, indices), _gathering(array, lambda builder, first, last: (first, last))


@_intrinsic
def gather_either_way(typing: Any, array: Any, start: Any, indices: Any) -> Typed:
    """As `gather`, for indices that all rise or all fall, but for rounding. It may load the number before the least."""

    def bounds(builder: Any, first: Any, last: Any) -> tuple[Any, Any]:
        rises = builder.icmp_signed("<", first, last)
        least = builder.select(rises, first, last)
        most = builder.select(rises, last, first)
        return builder.sub(least, _INDEX(1)), builder.add(most, _INDEX(1))

    return indices(array, types.intp, indices), _gathering(array, bounds)


def _gathering(array: Any, bounds: Callable[[Any, Any, Any], tuple[Any, Any]]) -> Callable:
    """`bounds(builder, first, last)` gives the least and the largest index, from those in the outer lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        indices = builder.fptosi(arguments[2], _INDICES)
        if not (_has("avx2") and array.dtype == types.float32):
            return _one_by_one(builder, address, indices)

        first = builder.extract_element(indices, _INDEX(0))
        last = builder.extract_element(indices, _INDEX(LANES - 1))
        least, most = bounds(builder, first, last)
        are_close = builder.icmp_unsigned("<", builder.sub(most, least), _INDEX(OVERREAD))
        result = cgutils.alloca_once(builder, arguments[2].type)
        with builder.if_else(are_close, likely=True) as (close, scattered):
            with close:
                offsets = builder.sub(indices, _in_every_lane(builder, least))
                builder.store(_shuffled(builder, builder.gep(address, [least]), offsets), result)
            with scattered:
                builder.store(_one_by_one(builder, address, indices), result)
        return builder.load(result)

    return emit


@_intrinsic
def floor(typing: Any, values: Any) -> Typed:
    """Rounded down."""
    return values(values), _calling("llvm.floor")


@_intrinsic
def _absolute(typing: Any, values: Any) -> Typed:
    return values(values), _calling("llvm.fabs")


def _elementwise(operation: Callable[[Any, Any, Any], Any]) -> Any:
    """A function of two values, one of which may be a plain number. `operation(builder, a, b)` emits its code."""

    def typed(typing: Any, left: Any, right: Any) -> Typed:
        lanes = left if isinstance(left, _Lanes) else right

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = []
            for value, kind in zip(arguments, signature.args, strict=True):
                if not isinstance(kind, _Lanes):
                    value = _in_every_lane(builder, context.cast(builder, value, kind, lanes.dtype))
                operands.append(value)
            return operation(builder, *operands)

        return lanes(left, right), emit

    return intrinsic(typed)


def _define(symbol: Callable, instruction: Callable) -> None:
    function = _elementwise(lambda builder, a, b: instruction(builder, a, b, flags=["contract"]))

    @overload(symbol, strict=False)
    def for_lanes(left: Any, right: Any) -> Callable | None:
        if isinstance(left, _Lanes) or isinstance(right, _Lanes):
            return lambda left, right: function(left, right)
        return None


@overload(abs, strict=False)
def _abs_for_lanes(values: Any) -> Callable | None:
    if isinstance(values, _Lanes):
        return lambda values: _absolute(values)
    return None


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)
maximum = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


def _calling(name: str) -> Callable:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        precision = arguments[0].type.element.intrinsic_name
        return _call(builder, f"{name}.v{LANES}{precision}", arguments[0])

    return emit


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    """Of one of LLVM's own functions, whose result is like its first argument."""
    kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of array[start], which are the first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


def _load(builder: Any, address: Any) -> Any:
    vector = ir.VectorType(address.type.pointee, LANES)
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=1)


def _shuffled(builder: Any, address: Any, offsets: Any) -> Any:
    """Picks from two registers' worth of numbers, which is several times faster than loading each."""
    low = _load(builder, address)
    high = _load(builder, builder.gep(address, [_INDEX(LANES)]))
    if _has("avx512f"):
        return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", low, offsets, high)
    from_low = _call(builder, "llvm.x86.avx2.permps", low, offsets)
    from_high = _call(builder, "llvm.x86.avx2.permps", high, offsets)
    is_low = builder.icmp_unsigned("<", offsets, _in_every_lane(builder, _INDEX(LANES)))
    return builder.select(is_low, from_low, from_high)


def _one_by_one(builder: Any, address: Any, indices: Any) -> Any:
    places = [builder.extract_element(indices, _INDEX(lane)) for lane in range(LANES)]
    return _from_numbers(builder, [builder.load(builder.gep(address, [place])) for place in places])


def _from_numbers(builder: Any, numbers: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(numbers[0].type, LANES), ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, _INDEX(lane))
    return vector


def _in_every_lane(builder: Any, number: Any) -> Any:
    return _from_numbers(builder, [number] * LANES)

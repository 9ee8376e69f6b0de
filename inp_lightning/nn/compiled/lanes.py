"""Sixteen floats as one Numba value, so that a compiled rollout advances sixteen scenarios at once.

Numba does not vectorise loops as short as a small network's, but LLVM lowers this type to the vector
instructions of any processor. A *row* is a C-contiguous float32 array of shape (unit, LANES).
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from inp_lightning.data.kernel_cache import cached_njit

LANES = 16
BLOCK = 4  # sums kept in registers at once, which hides the latency of each addition
LARGEST_EXPONENT = 30.0
STEPS_PER_PASS = 8  # of the weights' gradient, so that the rows which it reads stay in the first cache

_FLOATS, _INTEGERS = (ir.VectorType(kind, LANES) for kind in (ir.FloatType(), ir.IntType(32)))

# Numba's annotations know neither its `_nrt` option nor that an intrinsic's callers omit its first argument.
_njit: Any = numba.njit
_intrinsic: Any = intrinsic

inlined = _njit(error_model="numpy", forceinline=True, _nrt=False)
compiled = cached_njit(nogil=True, error_model="numpy", _nrt=False)
# For a kernel of a few microseconds: a thread that let go of the interpreter would wait far longer to have it back.
brief = cached_njit(error_model="numpy", _nrt=False)


def aligned(*shape: int) -> np.ndarray:
    """An empty float32 array. Torch aligns its memory to the width of the lanes, and NumPy does not."""
    return torch.empty(shape, dtype=torch.float32).numpy()


def zeros(*shape: int) -> np.ndarray:
    rows = aligned(*shape)
    rows.fill(0)
    return rows


def padded(tensor: torch.Tensor, fill: float = 0) -> np.ndarray:
    """A copy whose last axis is filled up to whole blocks of lanes."""
    size = tensor.shape[-1]
    rows = aligned(*tensor.shape[:-1], size + -size % LANES)
    rows[..., :size], rows[..., size:] = tensor.detach().numpy(), fill
    return rows


class _LanesType(types.Type):
    pass


_lanes = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _lanes:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    unit = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [builder.mul(unit, unit.type(LANES))]), _FLOATS.as_pointer())


@_intrinsic
def load(typing: Any, row: Any, unit: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _lanes(row, unit), emit


@_intrinsic
def load_number(typing: Any, array: Any, index: Any) -> Any:
    """One number of a C-contiguous array in every lane, by its flat index."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return _as_lanes(context, builder, builder.load(builder.gep(data, [arguments[1]])), array.dtype)

    return _lanes(array, types.intp), emit


@_intrinsic
def store(typing: Any, row: Any, unit: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _as_lanes(context, builder, arguments[2], value)
        builder.store(lanes, _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.none(row, unit, value), emit


def _binary(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    """An operation on two values, either of which may be a number."""

    @_intrinsic
    def operation(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return instruction(builder, *(_as_lanes(context, builder, *pair) for pair in pairs))

        return _lanes(left, right), emit

    return operation


def _define(symbol: Any, name: str) -> None:
    operation = _binary(lambda builder, left, right: getattr(builder, name)(left, right, flags=["contract"]))

    @overload(symbol, jit_options={"forceinline": True})
    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares this signature with the lambda's
        return (lambda left, right: operation(left, right)) if _lanes in (left, right) else None


for _symbol, _name in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _symbol), _name)


def _times_power_of_two(builder: Any, value: Any, exponent: Any) -> Any:
    bits = builder.shl(builder.fptosi(exponent, _INTEGERS), _INTEGERS([23] * LANES))
    return builder.bitcast(builder.add(builder.bitcast(value, _INTEGERS), bits), _FLOATS)


def _unary(instruction: Callable[[Any, Any], Any]) -> Any:
    @_intrinsic
    def operation(typing: Any, value: Any) -> Any:
        return _lanes(_lanes), lambda context, builder, signature, arguments: instruction(builder, *arguments)

    return operation


def _of_llvm(name: str) -> Any:
    def call(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return builder.call(function, [value])

    return _unary(call)


def _exponent_bits(builder: Any, value: Any) -> Any:
    bits = builder.ashr(builder.bitcast(value, _INTEGERS), _INTEGERS([23] * LANES))
    return builder.sitofp(bits, _FLOATS)


def _across_lanes(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    @_intrinsic
    def operation(typing: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            (lanes,), half = arguments, LANES
            while half := half // 2:
                partners = _INTEGERS([lane ^ half for lane in range(LANES)])
                lanes = instruction(builder, lanes, builder.shuffle_vector(lanes, lanes, partners))
            return builder.extract_element(lanes, ir.IntType(32)(0))

        return types.float32(_lanes), emit

    return operation


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), b, a)


sum_of_lanes, largest_of_lanes = _across_lanes(ir.IRBuilder.fadd), _across_lanes(_larger)
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a))
maximum = _binary(_larger)
is_below = _binary(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("<", a, b), _FLOATS))
sqrt, _floor = _of_llvm("sqrt"), _of_llvm("floor")
_ldexp, _biased_exponent = _binary(_times_power_of_two), _unary(_exponent_bits)


@inlined
def zero() -> Any:
    return minimum(0.0, 0.0)


@inlined
def exp(x: Any) -> Any:
    """Exact to single precision for |x| up to `LARGEST_EXPONENT`, and constant beyond."""
    x = minimum(maximum(x, -LARGEST_EXPONENT), LARGEST_EXPONENT)
    power = _floor(x * (1 / math.log(2)) + 0.5)
    r = x - power * math.log(2)
    return _ldexp(
        1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720)))))), power
    )


@inlined
def log(x: Any) -> Any:
    """Exact to single precision for a normal x above 0."""
    power = _biased_exponent(x * math.sqrt(2)) - 127
    rest = _ldexp(x, 0 - power)
    r = (rest - 1) / (rest + 1)
    square = r * r
    return power * math.log(2) + r * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


@inlined
def sigmoid(x: Any) -> Any:
    return 1 / (1 + exp(0 - x))


@inlined
def silu(inputs: np.ndarray, outputs: np.ndarray, slopes: np.ndarray, width: int) -> None:
    for unit in range(width):
        z = load(inputs, unit)
        share = sigmoid(z)
        store(outputs, unit, z * share)
        store(slopes, unit, share * (1 + z * (1 - share)))


@inlined
def add_product(target: np.ndarray, weight: np.ndarray, source: np.ndarray) -> None:
    """target += weight @ source, for two rows and an (out, in) matrix that all lanes share."""
    outs, ins = weight.shape
    blocked = outs - outs % BLOCK
    for j in range(0, blocked, BLOCK):
        a, b, c, d = load(target, j), load(target, j + 1), load(target, j + 2), load(target, j + 3)
        for i in range(ins):
            x = load(source, i)
            a, b = a + x * weight[j, i], b + x * weight[j + 1, i]
            c, d = c + x * weight[j + 2, i], d + x * weight[j + 3, i]
        for offset, total in enumerate((a, b, c, d)):
            store(target, j + offset, total)
    for j in range(blocked, outs):
        a = load(target, j)
        for i in range(ins):
            a = a + load(source, i) * weight[j, i]
        store(target, j, a)


@inlined
def add_outer_products(
    target: np.ndarray, left: np.ndarray, first_left: int, right: np.ndarray, first_right: int
) -> None:
    """target[j, i] += sum over steps of left[step, first_left + j] * right[step, first_right + i], by lane."""
    outs, ins = target.shape[:2]
    left_stride, right_stride = left.shape[1], right.shape[1]
    blocked = outs - outs % BLOCK
    for i in range(ins):
        for j in range(0, blocked, BLOCK):
            a = b = c = d = zero()
            for step in range(len(left)):
                x = load(right, step * right_stride + first_right + i)
                at = step * left_stride + first_left + j
                a, b = a + x * load(left, at), b + x * load(left, at + 1)
                c, d = c + x * load(left, at + 2), d + x * load(left, at + 3)
            for offset, total in enumerate((a, b, c, d)):
                add(target, (j + offset) * ins + i, total)
        for j in range(blocked, outs):
            a = zero()
            for step in range(len(left)):
                x = load(right, step * right_stride + first_right + i)
                a = a + x * load(left, step * left_stride + first_left + j)
            add(target, j * ins + i, a)


@inlined
def add(row: np.ndarray, unit: int, value: Any) -> None:
    store(row, unit, load(row, unit) + value)


@inlined
def clear(row: np.ndarray) -> None:
    for unit in range(len(row)):
        store(row, unit, 0.0)


@brief
def add_up_lanes(totals: np.ndarray, rows: np.ndarray) -> None:
    """Move the sums of (out, in, LANES) `rows` to (out, in) `totals`, and leave the rows at zero."""
    outs, ins = totals.shape
    for j in range(outs):
        for i in range(ins):
            totals[j, i] = sum_of_lanes(load(rows, j * ins + i))
            store(rows, j * ins + i, 0.0)

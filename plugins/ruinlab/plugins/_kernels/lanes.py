"""A numba type for one number of many models at once, so that scalar code compiles to vector instructions.

A value is 32 doubles: 32 real lanes, or 16 complex ones as NumPy stores them. Operations are emitted as LLVM vector
instructions, so nothing depends on the loop vectoriser.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

DOUBLES = 32
_VECTOR = ir.VectorType(ir.DoubleType(), DOUBLES)
_FUSE = ("contract",)
_Build = Callable[..., Any]


class Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, is_complex: bool) -> None:
        self.is_complex = is_complex
        super().__init__(f"Lanes(complex={is_complex})")


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _VECTOR)


register_model(Lanes)(_Model)


def _emitted(typing: Callable[..., Any]) -> Callable[..., Any]:
    compiled: Callable[..., Any] = intrinsic(typing)
    return compiled


def _kind(array: Any) -> Lanes:
    return Lanes(isinstance(array.dtype, types.Complex))


def _select(builder: Any, left: Any, right: Any, positions: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(ir.IntType(32), len(positions)), positions))


def _shuffle(builder: Any, left: Any, right: Any, pick: Callable[[int], int]) -> Any:
    return _select(builder, left, right, [pick(at) for at in range(DOUBLES)])


def _swap(builder: Any, value: Any) -> Any:
    return _shuffle(builder, value, value, lambda at: at ^ 1)


def _splat(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), scalar, ir.Constant(ir.IntType(32), 0))
    return _shuffle(builder, first, first, lambda _: 0)


def _pairs(first: float, second: float) -> Any:
    return ir.Constant(_VECTOR, [first, second] * (DOUBLES // 2))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    shape = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v{DOUBLES}f64"), values)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = [context.cast(builder, values[at], signature.args[at], types.intp) for at in (1, 2, 3)]
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, signature.args[0], array, index), _VECTOR.as_pointer()
    )


@_emitted
def load(_: Any, array: Any, row: Any, column: Any, first: Any) -> Any:
    """The lanes of `array[row, column]` that begin at `first`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _kind(array)(array, types.intp, types.intp, types.intp), emit


@_emitted
def store(_: Any, array: Any, row: Any, column: Any, first: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[4], _address(context, builder, signature, values), align=8)

    return types.none(array, types.intp, types.intp, types.intp, value), emit


@_emitted
def store_across(_: Any, array: Any, plane: Any, row: Any, column: Any, four: Any) -> Any:
    """Transpose four values: each lane's share goes side by side into its own row, from `array[plane, row, column]`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        width = 2 if four.dtype.is_complex else 1
        parts = cgutils.unpack_tuple(builder, values[4])
        front, back = (_select(builder, parts[at], parts[at + 1], list(range(2 * DOUBLES))) for at in (0, 2))
        for lane in range(DOUBLES // width):
            share = _select(
                builder, front, back, [k * DOUBLES + lane * width + j for k in range(4) for j in range(width)]
            )
            own_row = builder.add(values[2], context.get_constant(types.intp, lane))
            address = _address(context, builder, signature, [*values[:2], own_row, values[3]])
            builder.store(share, builder.bitcast(address, share.type.as_pointer()), align=8)

    return types.none(array, types.intp, types.intp, types.intp, four), emit


@_emitted
def prefetch(_: Any, array: Any, plane: Any, row: Any, column: Any) -> Any:
    """Ask for the memory of four values from this address on. An address outside the array does no harm."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        word = ir.IntType(32)
        first = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        for offset in range(0, 4 * 8 * DOUBLES, 64):
            builder.call(function, [builder.gep(first, [word(offset)]), word(0), word(2), word(1)])

    return types.none(array, types.intp, types.intp, types.intp), emit


@_emitted
def constant(_: Any, like: Any, value: Any) -> Any:
    """A real number in every lane, of the type that `like` holds."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        repeated = _splat(builder, values[1])
        if not signature.return_type.is_complex:
            return repeated
        return _shuffle(builder, repeated, _pairs(0, 0), lambda at: at + DOUBLES * (at % 2))

    return _kind(like)(like, types.float64), emit


def _operation(build: _Build, result: Any, *arguments: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, signature.args[0].is_complex, *values)

    return result(*arguments), emit


@_emitted
def scaled(_: Any, value: Any, factor: Any) -> Any:
    return _operation(lambda b, _, v, f: b.fmul(v, _splat(b, f), flags=_FUSE), value, value, types.float64)


@_emitted
def everywhere(_: Any, number: Any) -> Any:
    """A complex number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, imaginary = (_splat(builder, builder.extract_value(values[0], at)) for at in (0, 1))
        return _shuffle(builder, real, imaginary, lambda at: at + DOUBLES * (at % 2))

    return Lanes(True)(types.complex128), emit


@_emitted
def size(_: Any, value: Any) -> Any:
    """|re| + |im|, as a real number in each lane."""

    def build(builder: Any, is_complex: bool, value: Any) -> Any:
        parts = _call(builder, "fabs", _VECTOR, value)
        return builder.fmul(builder.fadd(parts, _swap(builder, parts)), _pairs(1, 0)) if is_complex else parts

    return _operation(build, value, value)


@_emitted
def modulus(_: Any, value: Any) -> Any:
    """The absolute value of complex lanes to within 4%, without a root. The real lanes of the result hold it twice."""

    def build(builder: Any, _: bool, value: Any) -> Any:
        own = _call(builder, "fabs", _VECTOR, value)
        other = _swap(builder, own)
        most = builder.select(builder.fcmp_ordered(">", own, other), own, other)
        both = builder.fmul(builder.fadd(own, other), _pairs(0.4, 0.4), flags=_FUSE)
        return builder.fadd(builder.fmul(most, _pairs(0.56, 0.56), flags=_FUSE), both, flags=_FUSE)

    return _operation(build, Lanes(False), value)


@_emitted
def larger(_: Any, left: Any, right: Any) -> Any:
    """The larger of two real numbers in each lane; `right` where either is NaN."""
    return _operation(lambda b, _, x, y: b.select(b.fcmp_ordered(">", x, y), x, y), left, left, right)


@_emitted
def largest(_: Any, value: Any) -> Any:
    """The largest of the non-negative real lanes, NaN ignored."""

    def build(builder: Any, _: bool, value: Any) -> Any:
        value = builder.select(builder.fcmp_ordered(">", value, _pairs(0, 0)), value, _pairs(0, 0))
        for stride in (16, 8, 4, 2, 1):
            other = _shuffle(builder, value, value, stride.__xor__)
            value = builder.select(builder.fcmp_ordered(">", other, value), other, value)
        return builder.extract_element(value, ir.Constant(ir.IntType(32), 0))

    return _operation(build, types.float64, value)


@_emitted
def total(_: Any, value: Any) -> Any:
    """The sum of real lanes."""

    def build(builder: Any, _: bool, value: Any) -> Any:
        for stride in (16, 8, 4, 2, 1):
            value = builder.fadd(value, _shuffle(builder, value, value, stride.__xor__))
        return builder.extract_element(value, ir.Constant(ir.IntType(32), 0))

    return _operation(build, types.float64, value)


@_emitted
def where_below(_: Any, test: Any, limit: Any, chosen: Any, otherwise: Any) -> Any:
    def build(builder: Any, is_complex: bool, test: Any, limit: Any, chosen: Any, otherwise: Any) -> Any:
        real = _shuffle(builder, test, test, lambda at: at & ~1) if is_complex else test
        return builder.select(builder.fcmp_ordered("<", real, _splat(builder, limit)), chosen, otherwise)

    return _operation(build, test, test, types.float64, chosen, otherwise)


@_emitted
def reciprocal(_: Any, value: Any) -> Any:
    def build(builder: Any, is_complex: bool, value: Any) -> Any:
        if not is_complex:
            return builder.fdiv(_pairs(1, 1), value)
        squares = builder.fmul(value, value)
        return builder.fdiv(builder.fmul(value, _pairs(1, -1)), builder.fadd(squares, _swap(builder, squares)))

    return _operation(build, value, value)


def _add(builder: Any, _: bool, left: Any, right: Any) -> Any:
    return builder.fadd(left, right, flags=_FUSE)


def _multiply(builder: Any, is_complex: bool, left: Any, right: Any) -> Any:
    if not is_complex:
        return builder.fmul(left, right, flags=_FUSE)
    real = _shuffle(builder, left, left, lambda at: at & ~1)
    imaginary = builder.fmul(_shuffle(builder, left, left, lambda at: at | 1), _pairs(-1, 1))
    crossed = builder.fmul(imaginary, _swap(builder, right), flags=_FUSE)
    return builder.fadd(builder.fmul(real, right, flags=_FUSE), crossed, flags=_FUSE)


def _bind(symbols: tuple[Any, ...], build: _Build) -> None:
    def typer(_: Any) -> Callable[[Any, Any], Any]:
        return lambda left, right: left if isinstance(left, Lanes) and left == right else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, signature.args[0].is_complex, *values)

    for symbol in symbols:
        type_callable(symbol)(typer)
        lower_builtin(symbol, Lanes, Lanes)(emit)


_bind((operator.add, operator.iadd), _add)
_bind((operator.mul, operator.imul), _multiply)

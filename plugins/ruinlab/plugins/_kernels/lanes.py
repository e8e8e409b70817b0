"""A numba type for one number of many models at once, so that scalar code compiles to vector instructions.

A value is 32 doubles: 32 real lanes, or the real parts of 16 complex ones and then their imaginary parts, which
multiply without a shuffle. Work space of the type `tiles.SPLIT` holds them just so, and NumPy's own complex numbers are
rearranged as they are loaded and stored. Operations are emitted as LLVM vector instructions, so nothing depends on the
loop vectoriser.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

DOUBLES = 32
# The registers of AVX-512 hold eight values, and those of other processors two.
HAS_WIDE_REGISTERS = "+avx512f" in get_host_cpu_features()
_VECTOR = ir.VectorType(ir.DoubleType(), DOUBLES)
_HALF = DOUBLES // 2
_SPLITTING = [*range(0, DOUBLES, 2), *range(1, DOUBLES, 2)]
_PAIRING = [lane + part * _HALF for lane in range(_HALF) for part in (0, 1)]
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
    return Lanes(not isinstance(array.dtype, types.Float))


def _select(builder: Any, left: Any, right: Any, positions: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(ir.IntType(32), len(positions)), positions))


def _shuffle(builder: Any, value: Any, positions: list[int]) -> Any:
    return _select(builder, value, value, positions)


def _parts(builder: Any, value: Any) -> tuple[Any, Any]:
    return _shuffle(builder, value, list(range(_HALF))), _shuffle(builder, value, list(range(_HALF, DOUBLES)))


def _joined(builder: Any, real: Any, imaginary: Any = None) -> Any:
    return _select(builder, real, _all(0, real) if imaginary is None else imaginary, list(range(DOUBLES)))


def _splat(builder: Any, scalar: Any, count: int = DOUBLES) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), scalar, ir.Constant(ir.IntType(32), 0))
    return _shuffle(builder, first, [0] * count)


def _all(number: float, like: Any) -> Any:
    return ir.Constant(like.type, [number] * like.type.count)


def _maximum(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


def _absolute(builder: Any, value: Any) -> Any:
    shape = ir.FunctionType(_VECTOR, [_VECTOR])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, f"llvm.fabs.v{DOUBLES}f64"), [value])


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    if not hasattr(builder.function, "knows_sizes"):
        # Loops over a few phases gain nothing by unrolling unless their length is known, and take long to compile.
        builder.function.attributes.add("optsize")
    array = context.make_array(signature.args[0])(context, builder, values[0])
    index = [context.cast(builder, values[at], signature.args[at], types.intp) for at in (1, 2, 3)]
    return builder.bitcast(
        cgutils.get_item_pointer(context, builder, signature.args[0], array, index), _VECTOR.as_pointer()
    )


@_emitted
def sized(_: Any, array: Any, shape: Any) -> Any:
    """The array with its `shape` stated. A kernel that begins so, from the lengths of tuples, is unrolled."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.knows_sizes = True
        stated = context.make_array(array)(context, builder, values[0])
        stated.shape = values[1]
        return stated._getvalue()

    return array(array, types.UniTuple(types.intp, array.ndim)), emit


@_emitted
def load(_: Any, array: Any, row: Any, column: Any, first: Any) -> Any:
    """The lanes of `array[row, column]` that begin at `first`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load(_address(context, builder, signature, values), align=8)
        return _shuffle(builder, value, _SPLITTING) if isinstance(array.dtype, types.Complex) else value

    return _kind(array)(array, types.intp, types.intp, types.intp), emit


@_emitted
def store(_: Any, array: Any, row: Any, column: Any, first: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        stored = _shuffle(builder, values[4], _PAIRING) if isinstance(array.dtype, types.Complex) else values[4]
        builder.store(stored, _address(context, builder, signature, values), align=8)

    return types.none(array, types.intp, types.intp, types.intp, value), emit


@_emitted
def store_across(_: Any, array: Any, plane: Any, row: Any, column: Any, few: Any) -> Any:
    """Transpose up to four values: each lane's go side by side into its own row, from `array[plane, row, column]`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        width = 2 if few.dtype.is_complex else 1
        parts = cgutils.unpack_tuple(builder, values[4]) * 4
        front, back = (_select(builder, parts[at], parts[at + 1], list(range(2 * DOUBLES))) for at in (0, 2))
        for lane in range(DOUBLES // width):
            places = [k * DOUBLES + lane + j * _HALF for k in range(few.count) for j in range(width)]
            share = _select(builder, front, back, places)
            own_row = builder.add(values[2], context.get_constant(types.intp, lane))
            address = _address(context, builder, signature, [*values[:2], own_row, values[3]])
            builder.store(share, builder.bitcast(address, share.type.as_pointer()), align=8)

    return types.none(array, types.intp, types.intp, types.intp, few), emit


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
        is_complex = signature.return_type.is_complex
        return _joined(builder, _splat(builder, values[1], _HALF)) if is_complex else _splat(builder, values[1])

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
        return _joined(builder, *(_splat(builder, builder.extract_value(values[0], at), _HALF) for at in (0, 1)))

    return Lanes(True)(types.complex128), emit


@_emitted
def size(_: Any, value: Any) -> Any:
    """|re| + |im|, as a real number in each lane."""

    def build(builder: Any, is_complex: bool, value: Any) -> Any:
        parts = _absolute(builder, value)
        return _joined(builder, builder.fadd(*_parts(builder, parts))) if is_complex else parts

    return _operation(build, value, value)


@_emitted
def modulus(_: Any, value: Any) -> Any:
    """The absolute value of complex lanes to within 4%, without a root. The real lanes of the result hold it twice."""

    def build(builder: Any, _: bool, value: Any) -> Any:
        parts = _parts(builder, _absolute(builder, value))
        most, both = _maximum(builder, *parts), builder.fadd(*parts)
        shares = (builder.fmul(each, _all(share, each), flags=_FUSE) for each, share in ((most, 0.56), (both, 0.4)))
        return _shuffle(builder, builder.fadd(*shares, flags=_FUSE), [at // 2 for at in range(DOUBLES)])

    return _operation(build, Lanes(False), value)


@_emitted
def real_parts(_: Any, left: Any, right: Any) -> Any:
    """Those of two complex values, side by side in real lanes."""
    return _operation(lambda b, _, x, y: _joined(b, _parts(b, x)[0], _parts(b, y)[0]), Lanes(False), left, right)


@_emitted
def larger(_: Any, left: Any, right: Any) -> Any:
    """The larger of two real numbers in each lane; `right` where either is NaN."""
    return _operation(lambda b, _, x, y: _maximum(b, x, y), left, left, right)


@_emitted
def largest(_: Any, value: Any) -> Any:
    """The largest of the non-negative real lanes, NaN ignored."""

    def build(builder: Any, _: bool, value: Any) -> Any:
        value = _maximum(builder, value, _all(0, value))
        for stride in (16, 8, 4, 2, 1):
            value = _maximum(builder, _shuffle(builder, value, [at ^ stride for at in range(DOUBLES)]), value)
        return builder.extract_element(value, ir.Constant(ir.IntType(32), 0))

    return _operation(build, types.float64, value)


@_emitted
def total(_: Any, value: Any) -> Any:
    """The sum of real lanes."""

    def build(builder: Any, _: bool, value: Any) -> Any:
        for stride in (16, 8, 4, 2, 1):
            value = builder.fadd(value, _shuffle(builder, value, [at ^ stride for at in range(DOUBLES)]))
        return builder.extract_element(value, ir.Constant(ir.IntType(32), 0))

    return _operation(build, types.float64, value)


@_emitted
def where_below(_: Any, test: Any, limit: Any, chosen: Any, otherwise: Any) -> Any:
    def build(builder: Any, is_complex: bool, test: Any, limit: Any, chosen: Any, otherwise: Any) -> Any:
        real = _shuffle(builder, test, list(range(_HALF)) * 2) if is_complex else test
        return builder.select(builder.fcmp_ordered("<", real, _splat(builder, limit)), chosen, otherwise)

    return _operation(build, test, test, types.float64, chosen, otherwise)


@_emitted
def reciprocal(_: Any, value: Any) -> Any:
    def build(builder: Any, is_complex: bool, value: Any) -> Any:
        if not is_complex:
            return builder.fdiv(_all(1, value), value)
        real, imaginary = _parts(builder, value)
        factor = builder.fdiv(_all(1, real), builder.fadd(*_parts(builder, builder.fmul(value, value))))
        return _joined(builder, builder.fmul(real, factor), builder.fmul(builder.fneg(imaginary), factor))

    return _operation(build, value, value)


def _add(builder: Any, _: bool, left: Any, right: Any) -> Any:
    return builder.fadd(left, right, flags=_FUSE)


def _multiply(builder: Any, is_complex: bool, left: Any, right: Any) -> Any:
    if not is_complex:
        return builder.fmul(left, right, flags=_FUSE)
    (a, b), (c, d) = _parts(builder, left), _parts(builder, right)
    ac, bd, ad, bc = (builder.fmul(*pair, flags=_FUSE) for pair in ((a, c), (b, d), (a, d), (b, c)))
    return _joined(builder, builder.fsub(ac, bd, flags=_FUSE), builder.fadd(ad, bc, flags=_FUSE))


@_emitted
def add_product(_: Any, start: Any, left: Any, right: Any) -> Any:
    """start + left * right, in fused steps alone."""

    def build(builder: Any, is_complex: bool, start: Any, left: Any, right: Any) -> Any:
        def step(total: Any, one: Any, other: Any) -> Any:
            return builder.fadd(total, builder.fmul(one, other, flags=_FUSE), flags=_FUSE)

        if not is_complex:
            return step(start, left, right)
        (x, y), (a, b), (c, d) = (_parts(builder, each) for each in (start, left, right))
        return _joined(builder, step(step(x, a, c), builder.fneg(b), d), step(step(y, a, d), b, c))

    return _operation(build, start, start, left, right)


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

"""The LLVM instructions behind the functions that `language` declares."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ..parallel.grid import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)

POINTER = types.CPointer(types.float64)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


def _vector_at(builder: Any, data: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT32, LANES), picks))


def _as_vectors(builder: Any, values: list[Any]) -> list[Any]:
    def spread(scalar: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), scalar, _INT32(0))
        return _shuffle(builder, first, first, [0] * LANES)

    return [value if value.type == _VECTOR else spread(value) for value in values]


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_vector_at(builder, _data(context, builder, array, arguments[0]), arguments[1]), align=8)

    return _LANES(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _vector_at(builder, _data(context, builder, array, arguments[0]), arguments[1])
        builder.store(arguments[2], place, align=8)

    return types.none(array, types.intp, value), generate


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{LANES}f64")
        return builder.call(function, _as_vectors(builder, arguments))

    return _LANES(a, b, c), generate


def _window(start: int) -> Any:
    """Eight of the sixteen lanes of two vectors that follow each other."""

    @intrinsic
    def window(typing: Any, first: Any, second: Any) -> Any:
        picks = list(range(start, start + LANES))
        return _LANES(first, second), lambda context, builder, _, pair: _shuffle(builder, pair[0], pair[1], picks)

    return window


from_left, from_right = _window(LANES - 1), _window(1)


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Swap the off-diagonal halves of blocks of 2, then 4, then 8."""
    for width in (1, 2, 4):
        upper = [lane + LANES - width if lane & width else lane for lane in range(LANES)]
        for top in (row for row in range(LANES) if not row & width):
            pair = rows[top], rows[top + width]
            rows[top] = _shuffle(builder, *pair, upper)
            rows[top + width] = _shuffle(builder, *pair, [lane + width for lane in upper])
    return rows


@intrinsic
def transposed(typing: Any, rows: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.pack_array(builder, _transposed(builder, cgutils.unpack_tuple(builder, arguments[0])))

    return rows(rows), generate


def _define(python_operator: Any, instruction: str) -> None:
    @type_callable(python_operator)
    def infer(context: Any) -> Any:
        return lambda a, b: _LANES if _LANES in (a, b) else None

    @lower_builtin(python_operator, _LANES, _LANES)
    @lower_builtin(python_operator, _LANES, types.float64)
    @lower_builtin(python_operator, types.float64, _LANES)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*_as_vectors(builder, arguments), flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _call_at(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = ir.FunctionType(cgutils.intp_t, [cgutils.intp_t] * (len(arguments) - 1))
    return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])


@intrinsic
def call(typing: Any, function: Any, words: Any) -> Any:
    return types.intp(*[types.intp] * 2), _call_at


@intrinsic
def call_row_function(typing: Any, function: Any, out: Any, words: Any, k: Any, j: Any, count: Any) -> Any:
    return types.intp(*[types.intp] * 6), _call_at


@intrinsic
def address(typing: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(_data(context, builder, array, arguments[0]), cgutils.intp_t)

    return types.intp(array), generate


@intrinsic
def prefetch(typing: Any, start: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = builder.gep(builder.inttoptr(arguments[0], context.get_value_type(POINTER)), [arguments[1]])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        for_reading, to_second_level, as_data = _INT32(0), _INT32(2), _INT32(1)
        builder.call(function, [builder.bitcast(place, cgutils.voidptr_t), for_reading, to_second_level, as_data])

    return types.none(types.intp, types.intp), generate

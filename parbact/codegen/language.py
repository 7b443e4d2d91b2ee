"""What kernels are written in, beyond numba's Python: the types of their arguments, and vectors of eight lanes.

An argument is annotated as one of the arrays here, `int`, `float`, or a plain or named tuple of any of them.

LLVM makes each operation on `Lanes` one instruction with AVX-512, two with AVX2 and four with NEON. `+`, `-` and `*`
work on them, and a scalar operand stands for eight copies of itself. The functions with no body are declarations:
`intrinsics` has their code.
"""

import functools
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple, get_args, get_origin

import numpy as np

Lanes = Any


class ArrayKind(NamedTuple):
    ndim: int
    dtype: type = np.float64
    layout: str = "C"  # as numba calls it


Vector = Annotated[np.ndarray, ArrayKind(1)]
Matrix = Annotated[np.ndarray, ArrayKind(2)]
Block = Annotated[np.ndarray, ArrayKind(3)]
StridedBlock = Annotated[np.ndarray, ArrayKind(3, layout="A")]  # whose rows are still contiguous
Indices = Annotated[np.ndarray, ArrayKind(1, np.intp)]
IndexTable = Annotated[np.ndarray, ArrayKind(2, np.intp)]


class TupleKind(NamedTuple):
    parts: tuple[Any, ...]
    named: type | None = None


@functools.cache
def kind_of(annotation: Any) -> ArrayKind | TupleKind | type:
    """The kind of argument that an annotation stands for."""
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[1]
    if get_origin(annotation) is tuple:
        return TupleKind(tuple(map(kind_of, get_args(annotation))))
    if annotation in (int, float):
        return annotation
    return TupleKind(tuple(map(kind_of, annotation.__annotations__.values())), annotation)


def words(value: Any, kind: ArrayKind | TupleKind | type) -> Iterator[int]:
    """The 64-bit words that carry a value. An array's are its address, its shape and its strides."""
    if isinstance(kind, TupleKind):
        for part in zip(value, kind.parts, strict=True):
            yield from words(*part)
    elif isinstance(kind, ArrayKind):
        assert value.ndim == kind.ndim and value.dtype == kind.dtype
        assert kind.layout != "C" or value.flags.c_contiguous
        yield from (value.ctypes.data, *value.shape, *value.strides)
    else:
        yield int(np.float64(value).view(np.int64) if kind is float else value)


def load(array: np.ndarray, index: int) -> Lanes:
    """The eight doubles that start `index` doubles after an array's first."""


def store(array: np.ndarray, index: int, value: Lanes) -> None:
    """The reverse of `load`."""


def fma(a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    """a * b + c in one instruction, where it matters which product is fused."""


def from_left(before: Lanes, here: Lanes) -> Lanes:
    """Each lane's neighbour below."""


def from_right(here: Lanes, after: Lanes) -> Lanes:
    """Each lane's neighbour above."""


def transposed(rows: tuple[Lanes, ...]) -> Any:
    """The columns of a tuple of eight vectors."""


def address(array: np.ndarray) -> Any:
    """The address of an array's first entry."""


def prefetch(start: int, index: int) -> None:
    """Ask for the cache line `index` doubles after an address. Any address is safe."""


def call(function: int, words: int) -> Any:
    """Call a function by its address. That keeps the kernels independent of the model, so they are compiled once."""


def call_row_function(function: int, out: int, words: int, k: int, j: int, count: int) -> Any:
    """The same for a function that fills a row."""

"""The types that a kernel's arguments may be annotated with, and the 64-bit words that carry them.

Besides these arrays, they are `int`, `float`, and plain or named tuples of any of them.
"""

import functools
from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple, get_args, get_origin

import numpy as np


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

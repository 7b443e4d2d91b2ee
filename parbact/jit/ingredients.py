"""What a kernel is made of, found without numba."""

from collections.abc import Iterator
from enum import EnumType
from types import CodeType, FunctionType
from typing import Any


def codes_in(code: CodeType) -> list[CodeType]:
    """A function's own, and those of the functions within it."""
    return [code, *(one for inner in code.co_consts if isinstance(inner, CodeType) for one in codes_in(inner))]


def ingredients(function: Any) -> Iterator[object]:
    """All that a function's machine code depends on: its bytecode, and the numbers and the functions that it names."""
    named = [cell.cell_contents for cell in function.__closure__ or ()] + list(function.__defaults__ or ())
    for code in codes_in(function.__code__):
        yield code.co_code, code.co_names, [one for one in code.co_consts if not isinstance(one, CodeType)]
        named += map(function.__globals__.get, code.co_names)
    for one in named:
        if isinstance(one, FunctionType):
            yield from ingredients(one)
        elif isinstance(one, int | float | tuple | EnumType):
            yield list(one) if isinstance(one, EnumType) else one

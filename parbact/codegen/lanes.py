"""Eight doubles as one value inside a kernel, and the few other things that numba cannot say.

LLVM makes each operation one instruction with AVX-512, two with AVX2 and four with NEON. `+`, `-` and `*` work on
lanes, and a scalar operand stands for eight copies of itself. These are declarations: `intrinsics` has their code.
"""

from typing import Any

import numpy as np

Lanes = Any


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

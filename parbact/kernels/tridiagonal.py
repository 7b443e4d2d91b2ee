"""Solving along lines, eight or more at a time.

A block of a line has two end nodes and an interior. Given the ends, the interior is a plain tridiagonal system,
so a solve has three parts:

    eliminate    z[i] = scale[i] r[i] + lower[i] z[i−1]             upwards through the interior
    ends         the end rows become r + Σ first[i] z[i] and r + Σ last[i] z[i], a system for the ends alone
    substitute   x[i] = z[i] + upper[i] x[i+1] + spike[i] x[low]    downwards

Every kind of wall, a period, and the coupling to other ranks' blocks show only in the system for the ends.
"""

from typing import NamedTuple

import numpy as np
from numba import types

from ..parallel.grid import LANES
from .compiler import inlined, kernel
from .lanes import address, fma, load, load_columns, prefetch, store, store_columns

SCALE, LOWER, FIRST, LAST, UPPER, SPIKE = range(6)
_AHEAD = 512  # doubles


class Factors(NamedTuple):
    table: np.ndarray  # a column for each node. The two ends pass through unchanged; ghosts and padding become zero
    ends: np.ndarray  # the inverse of the 2 × 2 system for the ends, or the identity if other ranks share it
    low: int
    high: int


def identity(size: int, owned: slice) -> Factors:
    table = np.zeros((6, size))
    table[SCALE, owned] = 1
    return Factors(table, np.eye(2), owned.start, owned.stop)


VECTOR, MATRIX, BLOCK = types.float64[::1], types.float64[:, ::1], types.float64[:, :, ::1]
STRIDED_BLOCK = types.float64[:, :, :]  # whose rows are still contiguous
FACTORS = types.NamedTuple((MATRIX, MATRIX, types.intp, types.intp), Factors)


@kernel(MATRIX, MATRIX, types.float64[:, :], MATRIX)
def factorise(rows: np.ndarray, end_rows: np.ndarray, table: np.ndarray, reduced: np.ndarray) -> None:
    """Fill a block's `table` from its (lower, diagonal, upper) rows and its two end rows written out in full.

    `reduced` gets the coefficients of the two ends in those two rows once the interior is eliminated.
    """
    last = len(rows) - 1
    for i in range(1, last):
        scale = 1 / (rows[i, 1] + rows[i, 0] * table[UPPER, i - 1])
        table[SCALE, i] = scale
        table[UPPER, i] = -rows[i, 2] * scale
        table[LOWER, i] = -rows[i, 0] * scale if i > 1 else 0.0
        table[SPIKE, i] = table[LOWER, i] * table[SPIKE, i - 1] if i > 1 else -rows[i, 0] * scale
    for end in range(2):
        weight, on_low = 0.0, end_rows[end, 0]
        for i in range(1, last):
            weight = table[UPPER, i - 1] * weight - end_rows[end, i]
            table[FIRST + end, i] = weight
            on_low -= weight * table[SPIKE, i]
        reduced[end, 0] = on_low
        reduced[end, 1] = end_rows[end, last] - weight * table[UPPER, last - 1]


# Lines across the rows of a plane. Each column is a line, so whole rows are eliminated at once.


@inlined
def eliminate_row(plane: np.ndarray, i: int, source: np.ndarray, stride: int, factors: Factors, upcoming: int) -> None:
    """Row i of the elimination, from a right side whose vectors lie `stride` doubles apart."""
    scale, lower, first = factors.table[SCALE, i], factors.table[LOWER, i], factors.table[FIRST, i]
    row, below, low_end = plane[i], plane[max(i - 1, factors.low)], plane[factors.low]
    for vector in range(len(row) // LANES):
        at = vector * LANES
        prefetch(upcoming, at)
        z = scale * load(source, vector * stride) + lower * load(below, at)
        store(row, at, z)
        if first != 0.0:
            store(low_end, at, load(low_end, at) + first * z)


@inlined
def solve_ends(plane: np.ndarray, factors: Factors) -> None:
    table, ends, low, high = factors
    for at in range(0, plane.shape[1], LANES):
        first, last = load(plane[low], at), load(plane[high - 1], at)
        for i in range(max(low + 1, high - 3), high - 1):
            last = last + table[LAST, i] * load(plane[i], at)
        store(plane[low], at, ends[0, 0] * first + ends[0, 1] * last)
        store(plane[high - 1], at, ends[1, 0] * first + ends[1, 1] * last)


@inlined
def substitute(plane: np.ndarray, base: np.ndarray, keep: float, factors: Factors, above: np.ndarray) -> None:
    """Finish the solve, and leave keep × base + x in the plane. `above` is a row of scratch."""
    low_end = plane[factors.low]
    for i in range(factors.high - 1, factors.low - 1, -1):
        upper, spike = factors.table[UPPER, i], factors.table[SPIKE, i]
        row, old = plane[i], base[i]
        # Right to left, so that the whole pass is one descending stream through memory.
        for at in range(len(row) - LANES, -1, -LANES):
            prefetch(address(row), at - _AHEAD)
            prefetch(address(old), at - _AHEAD)
            x = load(row, at)
            if spike != 0.0:
                x = x + spike * load(low_end, at)
            if upper != 0.0:
                x = x + upper * load(above, at)
            store(above, at, x)
            store(row, at, keep * load(old, at) + x)


@kernel(STRIDED_BLOCK, FACTORS, VECTOR)
def solve_columns(block: np.ndarray, factors: Factors, scratch: np.ndarray) -> None:
    """Solve along a block's first dimension, in place."""
    for j in range(block.shape[1]):
        plane = block[:, j]
        for i in range(factors.low, factors.high):
            eliminate_row(plane, i, plane[i], LANES, factors, address(plane[i]) + plane.strides[0])
        solve_ends(plane, factors)
        substitute(plane, plane, 0.0, factors, scratch)


# Lines along the rows. Eight rows are interleaved in a tile, vector by vector; transposing each 8 × 8 square
# then puts node i of all eight lines in one vector.


@inlined
def solve_tile(tile: np.ndarray, width: int, factors: Factors, upcoming: tuple[int, int]) -> None:
    """Each half of the solve also fetches eight rows from one of the `upcoming` addresses."""
    table, ends, low, high = factors
    z = first = fma(0.0, 0.0, 0.0)
    for start in range(0, width, LANES):
        columns = load_columns(tile, start * LANES)
        for n in range(LANES):
            at = (start + n) * LANES
            prefetch(upcoming[0], at)
            z = fma(table[LOWER, np.uintp(start + n)], z, table[SCALE, np.uintp(start + n)] * columns[n])
            store(tile, at, z)
            first = fma(table[FIRST, np.uintp(start + n)], z, first)

    first, last = first + load(tile, low * LANES), load(tile, (high - 1) * LANES)
    for i in range(max(low + 1, high - 3), high - 1):
        last = last + table[LAST, i] * load(tile, i * LANES)
    low_end = ends[0, 0] * first + ends[0, 1] * last
    store(tile, low * LANES, low_end)
    store(tile, (high - 1) * LANES, ends[1, 0] * first + ends[1, 1] * last)

    x = fma(0.0, 0.0, 0.0)
    for start in range(width - LANES, -1, -LANES):
        columns = (x, x, x, x, x, x, x, x)
        for n in range(LANES - 1, -1, -1):
            node = np.uintp(start + n)
            prefetch(upcoming[1], (width - 1 - start - n) * LANES)
            x = fma(table[UPPER, node], x, fma(table[SPIKE, node], low_end, load(tile, (start + n) * LANES)))
            columns = (x,) + columns[:-1]  # noqa: RUF005 (numba cannot unpack here)
        store_columns(tile, start * LANES, columns)


@kernel(STRIDED_BLOCK, FACTORS, VECTOR)
def solve_rows(block: np.ndarray, factors: Factors, tile: np.ndarray) -> None:
    """Solve along a block's last dimension, in place."""
    layers, per_layer, width = block.shape
    for start in range(0, layers * per_layer, LANES):
        count = min(LANES, layers * per_layer - start)
        for line in range(count):
            row = block[divmod(start + line, per_layer)]
            for at in range(0, width, LANES):
                store(tile, (at + line) * LANES, load(row, at))
        solve_tile(tile, width, factors, (address(tile), address(tile)))
        for line in range(count):
            row = block[divmod(start + line, per_layer)]
            for at in range(0, width, LANES):
                store(row, at, load(tile, (at + line) * LANES))

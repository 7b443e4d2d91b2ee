"""Solving along lines, eight or more at a time.

A block of a line has two end nodes and an interior. Given the ends, the interior is a plain tridiagonal system,
so a solve has three parts:

    eliminate    z[i] = scale[i] r[i] + lower[i] z[i−1]             upwards through the interior
    ends         the end rows become r + Σ first[i] z[i] and r + Σ last[i] z[i], a system for the ends alone
    substitute   x[i] = z[i] + upper[i] x[i+1] + spike[i] x[low]    downwards

Every kind of wall, a period, and the coupling to other ranks' blocks show only in the system for the ends.
"""

from typing import Any, NamedTuple

import numpy as np

from ..parallel.grid import LANES
from .arguments import Block, Matrix, StridedBlock, Vector
from .compiler import Kernel
from .lanes import address, fma, load, load_columns, prefetch, store, store_columns

SCALE, LOWER, FIRST, LAST, UPPER, SPIKE, BEFORE, AFTER = range(8)  # the last two answer a 1 on a ghost
WALL, GHOST, OTHER_END = range(3)  # what lies beyond a block's end


class Factors(NamedTuple):
    table: Matrix  # a column for each node. The two ends pass through unchanged; ghosts and padding become zero
    ends: Matrix  # the inverse of the 2 × 2 system for the ends, with zero on any ghosts
    low: int
    high: int


def identity(size: int, owned: slice) -> Factors:
    table = np.zeros((8, size))
    table[SCALE, owned] = 1
    return Factors(table, np.eye(2), owned.start, owned.stop)


def factoring(shift: np.ndarray, axes: int, as_published: int) -> tuple[float, float]:
    """The mass and the weight in each axis's factor, for a product that stands for shift[0] H − shift[1] dΛ."""
    if as_published:
        return 1 + (shift[0] - 1) / axes, shift[1]
    share = shift[0] ** (1 / axes)
    return share, shift[1] * share / shift[0]


@Kernel
def factorise(
    parts: Block, shift: Vector, axes: int, as_published: int, beyond: tuple[int, int], factors: Factors
) -> None:
    """Factorise the (lower, diagonal, upper) rows parts[0] + mass × parts[1] − weight × parts[2].

    `beyond` says what lies past each end.
    """
    mass, weight = factoring(shift, axes, as_published)
    table, last = factors.table[:, factors.low : factors.high], parts.shape[1] - 1

    def entry(i: int, n: int) -> float:
        return parts[0, i, n] + mass * parts[1, i, n] - weight * parts[2, i, n]

    def end_entry(end: int, i: int) -> float:
        """A wall's row keeps the weight of the node two steps inward where that of a ghost would be."""
        steps = last - i if end else i
        if steps > 2 or (steps == 2 and beyond[end] != WALL):
            return 0.0
        return entry(end * last, ((1, 0, 2) if end else (1, 2, 0))[steps])

    for i in range(1, last):
        scale = 1 / (entry(i, 1) + entry(i, 0) * table[UPPER, i - 1])
        table[SCALE, i] = scale
        table[UPPER, i] = -entry(i, 2) * scale
        table[LOWER, i] = -entry(i, 0) * scale if i > 1 else 0.0
        table[SPIKE, i] = table[LOWER, i] * table[SPIKE, i - 1] if i > 1 else -entry(i, 0) * scale

    def reduce_row(end: int) -> tuple[float, float]:
        """An end's row once the interior is eliminated: its coefficients of the two ends."""
        share, on_low = 0.0, end_entry(end, 0)
        for i in range(1, last):
            share = table[UPPER, i - 1] * share - end_entry(end, i)
            table[FIRST + end, i] = share
            on_low -= share * table[SPIKE, i]
        return on_low, end_entry(end, last) - share * table[UPPER, last - 1]

    (a, b), (c, d) = reduce_row(0), reduce_row(1)
    before, after = entry(0, 0) * (beyond[0] != WALL), entry(last, 2) * (beyond[1] != WALL)
    if beyond[0] == OTHER_END:
        b, c = b + before, c + after
    ends, determinant = factors.ends, a * d - b * c
    ends[0, 0], ends[0, 1], ends[1, 0], ends[1, 1] = (
        d / determinant,
        -b / determinant,
        -c / determinant,
        a / determinant,
    )
    for end, entry_of_ghost in enumerate((before, after)):
        if beyond[end] == GHOST:
            x = table[BEFORE + end]
            x[0], x[last] = -ends[0, end] * entry_of_ghost, -ends[1, end] * entry_of_ghost
            for i in range(last - 1, 0, -1):
                x[i] = table[UPPER, i] * x[i + 1] + table[SPIKE, i] * x[0]


# Lines across the rows of a plane. Each column is a line, so whole rows are eliminated at once.


def eliminate_row(plane: np.ndarray, i: int, source: np.ndarray, start: int, stride: int, factors: Factors) -> None:
    """Row i of the elimination, from a right side whose vectors lie `stride` doubles apart from `start` on."""
    column = factors.table[:, np.uintp(i)]
    scale, lower, first = column[SCALE], column[LOWER], column[FIRST]
    row, below, low_end = plane[np.uintp(i)], plane[np.uintp(max(i - 1, factors.low))], plane[factors.low]
    for vector in range(len(row) // LANES):
        at = vector * LANES
        z = scale * load(source, start + vector * stride) + lower * load(below, at)
        store(row, at, z)
        if first != 0.0:
            store(low_end, at, load(low_end, at) + first * z)


def solve_ends(plane: np.ndarray, factors: Factors) -> None:
    table, ends, low, high = factors
    for at in range(0, plane.shape[1], LANES):
        first, last = load(plane[low], at), load(plane[high - 1], at)
        for i in range(max(low + 1, high - 3), high - 1):
            last = last + table[LAST, i] * load(plane[i], at)
        store(plane[low], at, ends[0, 0] * first + ends[0, 1] * last)
        store(plane[high - 1], at, ends[1, 0] * first + ends[1, 1] * last)


def substitute(plane: np.ndarray, base: np.ndarray, keep: float, factors: Factors, above: np.ndarray, cut: Any) -> None:
    """Finish the solve, and leave keep × base + x in the plane. `above` is a row of scratch.

    `cut` is None, or the ghosts at the two ends of each row and the table of the solve along the rows.
    """
    low_end = plane[factors.low]
    for i in range(factors.high - 1, factors.low - 1, -1):
        upper, spike = factors.table[UPPER, i], factors.table[SPIKE, i]
        row, old = plane[i], base[i]
        if cut is not None:
            ghosts, table = cut
            before, after = ghosts[0, i] + spike * ghosts[0, factors.low], ghosts[1, i] + spike * ghosts[1, factors.low]
        # Right to left, so that the whole pass is one descending stream through memory.
        for at in range(len(row) - LANES, -1, -LANES):
            x = load(row, at)
            if cut is not None:
                x = x + before * load(table[BEFORE], at) + after * load(table[AFTER], at)
            if spike != 0.0:
                x = x + spike * load(low_end, at)
            if upper != 0.0:
                x = x + upper * load(above, at)
            store(above, at, x)
            store(row, at, keep * load(old, at) + x)


@Kernel
def solve_columns(block: StridedBlock, factors: Factors, scratch: Vector) -> None:
    """Solve along a block's first dimension, in place."""
    for j in range(block.shape[1]):
        plane = block[:, j]
        for i in range(factors.low, factors.high):
            eliminate_row(plane, i, plane[i], 0, LANES, factors)
        solve_ends(plane, factors)
        substitute(plane, plane, 0.0, factors, scratch, None)


# Lines along the rows. Eight rows are interleaved in a tile, vector by vector; transposing each 8 × 8 square
# then puts node i of all eight lines in one vector.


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


@Kernel
def solve_rows(block: StridedBlock, factors: Factors, tile: Vector) -> None:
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

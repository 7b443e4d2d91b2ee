"""Solving along lines, eight or more at a time.

A block of a line has two end nodes and an interior. Given the ends, the interior is a plain tridiagonal system,
so a solve has three parts:

    eliminate    z[i] = scale[i] r[i] + lower[i] z[i−1]             upwards through the interior
    ends         the end rows become r + Σ first[i] z[i] and r + Σ last[i] z[i], a system for the ends alone
    substitute   x[i] = z[i] + upper[i] x[i+1] + spike[i] x[low]    downwards

Every kind of wall, a period, and the coupling to other ranks' blocks show only in the system for the ends.

`turn` and `solve` are for lines along the rows that each have their own coefficients. Their tile is eight rows turned
on their side, so that a vector holds the same node of each: tiles[n, i] is rows[8n : 8n + 8, i]. A strip
(n, start, stop) is a stretch of a tile, in whole squares.
"""

from typing import Any, NamedTuple

import numpy as np

from ...parallel.grid import LANES
from ..compiler import Kernel
from ..language import (
    Block,
    IndexTable,
    Lanes,
    Matrix,
    StridedBlock,
    Vector,
    address,
    fma,
    load,
    prefetch,
    store,
    transposed,
)

SCALE, LOWER, FIRST, LAST, UPPER, SPIKE, BEFORE, AFTER = range(8)  # the last two answer a 1 on a ghost
WALL, GHOST, OTHER_END = range(3)  # what lies beyond a block's end
# In a substitution they share their loads of `above` and of the low end, which long rows push out of the first cache.
_ROWS_AT_ONCE = 4


class Factors(NamedTuple):
    """The factors that all lines along an axis share. A line's own nodes run from `low` to before `high`."""

    table: Matrix  # a column for each node. The two ends pass through unchanged; ghosts and padding become zero
    ends: Matrix  # the inverse of the 2 × 2 system for the ends, with zero on any ghosts
    low: int
    high: int


def identity(size: int, owned: slice) -> Factors:
    """Factors whose solve leaves the owned nodes as they are."""
    table = np.zeros((8, size))
    table[SCALE, owned] = 1
    return Factors(table, np.eye(2), owned.start, owned.stop)


def factoring(shift: np.ndarray, axes: int, as_published: int) -> tuple[float, float]:
    """The mass and the weight in each axis's factor, for a product that stands for shift[0] H − shift[1] dΛ."""
    if as_published:
        return 1 + (shift[0] - 1) / axes, shift[1]
    share = shift[0] ** (1 / axes)
    return share, shift[1] * share / shift[0]


# What makes up the (lower, diagonal, upper) rows parts[0] + mass × parts[1] − weight × parts[2].
_Rows = tuple[np.ndarray, float, float]


def _entry(rows: _Rows, i: int, n: int) -> float:
    parts, mass, weight = rows
    return parts[0, i, n] + mass * parts[1, i, n] - weight * parts[2, i, n]


def _end_entry(rows: _Rows, last: int, end: int, beyond: int, i: int) -> float:
    """An end's coefficient of node i. A wall's row keeps that of the node two steps inward in a ghost's place."""
    steps = last - i if end else i
    if steps > 2 or (steps == 2 and beyond != WALL):
        return 0.0
    return _entry(rows, end * last, ((1, 0, 2) if end else (1, 2, 0))[steps])


def _factorise_interior(rows: _Rows, last: int, table: np.ndarray) -> None:
    for i in range(1, last):
        lower = _entry(rows, i, 0)
        scale = 1 / (_entry(rows, i, 1) + lower * table[UPPER, i - 1])
        table[SCALE, i] = scale
        table[UPPER, i] = -_entry(rows, i, 2) * scale
        table[LOWER, i] = -lower * scale if i > 1 else 0.0
        table[SPIKE, i] = table[LOWER, i] * table[SPIKE, i - 1] if i > 1 else -lower * scale


def _reduce_end(rows: _Rows, last: int, end: int, beyond: int, table: np.ndarray) -> tuple[float, float]:
    """An end's row once the interior is eliminated: its coefficients of the two ends."""
    share = 0.0
    on_low = _end_entry(rows, last, end, beyond, 0)
    for i in range(1, last):
        share = table[UPPER, i - 1] * share - _end_entry(rows, last, end, beyond, i)
        table[FIRST + end, i] = share
        on_low -= share * table[SPIKE, i]
    return on_low, _end_entry(rows, last, end, beyond, last) - share * table[UPPER, last - 1]


def _answer_ghost(ends: np.ndarray, last: int, end: int, coefficient: float, table: np.ndarray) -> None:
    """Solve for a 1 on the ghost beyond an end, whose row has that coefficient of it."""
    x = table[BEFORE + end]
    x[0] = -ends[0, end] * coefficient
    x[last] = -ends[1, end] * coefficient
    for i in range(last - 1, 0, -1):
        x[i] = table[UPPER, i] * x[i + 1] + table[SPIKE, i] * x[0]


@Kernel
def factorise(
    parts: Block, shift: Vector, axes: int, as_published: int, beyond: tuple[int, int], factors: Factors
) -> None:
    """Factorise one axis's factor of a product of `axes`. `beyond` says what lies past each end."""
    mass, weight = factoring(shift, axes, as_published)
    rows = parts, mass, weight
    last = parts.shape[1] - 1
    table = factors.table[:, factors.low : factors.high]
    _factorise_interior(rows, last, table)

    a, b = _reduce_end(rows, last, 0, beyond[0], table)
    c, d = _reduce_end(rows, last, 1, beyond[1], table)
    before = _entry(rows, 0, 0) * (beyond[0] != WALL)
    after = _entry(rows, last, 2) * (beyond[1] != WALL)
    if beyond[0] == OTHER_END:
        b += before
        c += after
    ends = factors.ends
    determinant = a * d - b * c
    ends[0, 0] = d / determinant
    ends[0, 1] = -b / determinant
    ends[1, 0] = -c / determinant
    ends[1, 1] = a / determinant

    if beyond[0] == GHOST:
        _answer_ghost(ends, last, 0, before, table)
    if beyond[1] == GHOST:
        _answer_ghost(ends, last, 1, after, table)


# Lines across the rows of a plane. Each column is a line, so whole rows are eliminated at once.


def eliminate(plane: np.ndarray, start: int, at: int, rights: tuple[Lanes, ...], factors: Factors) -> None:
    """One vector in each of the rows from `start` on, given their right sides."""
    table = factors.table
    low_end = plane[np.uintp(factors.low)]
    z = load(plane[np.uintp(max(start - 1, factors.low))], at)
    first = fma(0.0, 0.0, 0.0)
    for line in range(len(rights)):
        i = np.uintp(start + line)
        z = fma(table[LOWER, i], z, table[SCALE, i] * rights[line])
        store(plane[i], at, z)
        first = fma(table[FIRST, i], z, first)
    if len(rights) > 1 or table[FIRST, start] != 0.0:
        store(low_end, at, load(low_end, at) + first)


def eliminate_row(plane: np.ndarray, i: int, source: np.ndarray, start: int, stride: int, factors: Factors) -> None:
    """All of row i, from a right side whose vectors lie `stride` doubles apart from `start` on."""
    for vector in range(plane.shape[1] // LANES):
        eliminate(plane, i, vector * LANES, (load(source, start + vector * stride),), factors)


def solve_ends(plane: np.ndarray, factors: Factors) -> None:
    """Solve the 2 × 2 system for the two end rows of a plane that has been eliminated."""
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
    above[: plane.shape[1]] = 0
    rest = factors.low + (factors.high - factors.low) % _ROWS_AT_ONCE
    for top in range(factors.high - 1, rest - 1, -_ROWS_AT_ONCE):
        _substitute_rows(plane, base, keep, factors, above, cut, top, _ROWS_AT_ONCE)
    for top in range(rest - 1, factors.low - 1, -1):
        _substitute_rows(plane, base, keep, factors, above, cut, top, 1)


def _substitute_rows(
    plane: np.ndarray, base: np.ndarray, keep: float, factors: Factors, above: np.ndarray, cut: Any, top: int, rows: int
) -> None:
    table = factors.table
    low = np.uintp(factors.low)
    for at in range(plane.shape[1] - LANES, -1, -LANES):
        x = load(above, at)
        low_end = load(plane[low], at)
        if cut is not None:
            ghosts = cut[0]
            answers = (load(cut[1][BEFORE], at), load(cut[1][AFTER], at))
            low_end = low_end + ghosts[0, low] * answers[0] + ghosts[1, low] * answers[1]
        for n in range(rows):
            i = np.uintp(top - n)
            z = fma(table[SPIKE, i], low_end, load(plane[i], at))
            if cut is not None:
                z = z + ghosts[0, i] * answers[0] + ghosts[1, i] * answers[1]
            x = fma(table[UPPER, i], x, z)
            store(plane[i], at, keep * load(base[i], at) + x)
        store(above, at, x)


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
# then puts node i of all eight lines in one vector. Each half of a solve also fetches eight rows from an
# `upcoming` address.


def _columns(tile: np.ndarray, start: int) -> Any:
    def row(line: int) -> Lanes:
        return load(tile, (start + line) * LANES)

    return transposed((row(0), row(1), row(2), row(3), row(4), row(5), row(6), row(7)))


def eliminate_tile(tile: np.ndarray, width: int, factors: Factors, upcoming: int) -> Lanes:
    """Eliminate along a tile's eight lines and solve for their ends. Gives the low end."""
    table, ends, low, high = factors
    z = first = fma(0.0, 0.0, 0.0)
    for start in range(0, width, LANES):
        columns = _columns(tile, start)
        for n in range(LANES):
            at = (start + n) * LANES
            prefetch(upcoming, at)
            z = fma(table[LOWER, np.uintp(start + n)], z, table[SCALE, np.uintp(start + n)] * columns[n])
            store(tile, at, z)
            first = fma(table[FIRST, np.uintp(start + n)], z, first)

    first, last = first + load(tile, low * LANES), load(tile, (high - 1) * LANES)
    for i in range(max(low + 1, high - 3), high - 1):
        last = last + table[LAST, i] * load(tile, i * LANES)
    low_end = ends[0, 0] * first + ends[0, 1] * last
    store(tile, low * LANES, low_end)
    store(tile, (high - 1) * LANES, ends[1, 0] * first + ends[1, 1] * last)
    return low_end


def substitute_square(tile: np.ndarray, start: int, x: Lanes, low_end: Lanes, factors: Factors, upcoming: int) -> Any:
    """The solution at eight nodes from `start` on, given `x` at the next. Gives it at `start`, and as eight rows."""
    table = factors.table
    columns = (x, x, x, x, x, x, x, x)
    for n in range(LANES - 1, -1, -1):
        node = np.uintp(start + n)
        prefetch(upcoming, (start + n) * LANES)
        x = fma(table[UPPER, node], x, fma(table[SPIKE, node], low_end, load(tile, (start + n) * LANES)))
        columns = (x,) + columns[:-1]  # noqa: RUF005 (numba cannot unpack here)
    return x, transposed(columns)


def solve_tile(tile: np.ndarray, width: int, factors: Factors, upcoming: tuple[int, int]) -> None:
    x = fma(0.0, 0.0, 0.0)
    low_end = eliminate_tile(tile, width, factors, upcoming[0])
    for at in range(width - LANES, -1, -LANES):
        x, solved = substitute_square(tile, at, x, low_end, factors, upcoming[1])
        for line in range(LANES):
            store(tile, (at + line) * LANES, solved[line])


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


# Lines along the rows that each have their own coefficients.


def _tile_columns(rows: np.ndarray, top: int, at: int) -> Any:
    """The columns of one 8 × 8 square. The last row stands in for any that are missing."""

    def row(line: int) -> Any:
        return load(rows[np.uintp(min(top + line, len(rows) - 1))], at)

    return transposed((row(0), row(1), row(2), row(3), row(4), row(5), row(6), row(7)))


@Kernel
def turn(rows: Matrix, tiles: Block, strips: IndexTable) -> None:
    """Copy the strips of the rows into tiles, transposed."""
    for n in range(len(strips)):
        tile, start, stop = strips[n, 0], strips[n, 1], strips[n, 2]
        for at in range(start, stop, LANES):
            columns = _tile_columns(rows, tile * LANES, at)
            for i in range(LANES):
                store(tiles[tile], (at + i) * LANES, columns[i])


@Kernel
def solve(
    rows: Matrix,
    base: Matrix,
    keep: float,
    factors: tuple[Block, Block, Block],
    ratio: tuple[Vector, Vector],
    strips: IndexTable,
    z: Vector,
) -> None:
    """Leave keep × base + x in the rows. With the weight σ as a `ratio`,

    z[i] = scale[i] (r[i] + σ lower[i] z[i−1]),      x[i] = z[i] + σ scale[i] upper[i] x[i+1].
    """
    scales, lowers, uppers = factors
    weight = ratio[0][0] / ratio[1][0]
    for n in range(len(strips)):
        tile, start, stop = strips[n, 0], strips[n, 1], strips[n, 2]
        scale = scales[tile]
        lower = lowers[tile]
        upper = uppers[tile]
        top = tile * LANES
        x = fma(0.0, 0.0, 0.0)
        for at in range(start, stop, LANES):
            columns = _tile_columns(rows, top, at)
            for i in range(LANES):
                place = (at + i) * LANES
                x = fma(load(scale, place) * weight * load(lower, place), x, load(scale, place) * columns[i])
                store(z, place, x)

        x = fma(0.0, 0.0, 0.0)
        for at in range(stop - LANES, start - 1, -LANES):
            columns = (x, x, x, x, x, x, x, x)
            for i in range(LANES - 1, -1, -1):
                place = (at + i) * LANES
                x = fma(load(scale, place) * weight * load(upper, place), x, load(z, place))
                columns = (x,) + columns[:-1]  # noqa: RUF005 (numba cannot unpack here)
            solved = transposed(columns)
            for line in range(LANES):
                if top + line < len(rows):
                    row = np.uintp(top + line)
                    store(rows[row], at, keep * load(base[row], at) + solved[line] if keep else solved[line])

"""The two passes over memory that advance one species.

With q the forcing, which is everything but diffusion, the right side of both schemes is

    R = H q + Σ c δ² (the other axes' H) w,        c = τ d / h² for each axis.

It is built one axis at a time: the pair (a, b) starts as (q, w) and becomes (H a + c δ² b, H b). At the end a is R.

`sweep` goes up the slow dimension and does, while a few rows are in cache, the forcing, the stencil, the solves
along x and the elimination along the slow axis. `update` comes down with the substitution and the new values.
"""

from typing import NamedTuple

import numpy as np
from numba import types

from ..parallel.grid import FAST, LANES, MIDDLE, SLOW, aligned_zeros, padded
from .compiler import inlined, kernel
from .lanes import call_row_function, load, store
from .tridiagonal import BLOCK, FACTORS, MATRIX, VECTOR, Factors, eliminate_row, solve_ends, solve_tile, substitute

ALL_FINITE = -1


class Stencil(NamedTuple):
    """H and h²δ² along one dimension of a block: for each node, three neighbours and their 3 + 3 weights."""

    neighbours: np.ndarray
    weights: np.ndarray
    low: int
    high: int


class Scratch(NamedTuple):
    forcing: np.ndarray  # the last three layers of q
    pairs: np.ndarray  # (a, b) for a layer and then for one more row, with a vector's margin on both sides
    tile: np.ndarray

    @classmethod
    def for_block(cls, shape: tuple[int, ...]) -> "Scratch":
        rows, width = shape[MIDDLE], padded(shape[FAST])
        pairs = aligned_zeros((rows + 1, 2, width + 2 * LANES))
        return cls(aligned_zeros((3, rows, width)), pairs, aligned_zeros((LANES * width,)))


_INDICES = types.intp[:, ::1]
_STENCILS = types.UniTuple(types.NamedTuple((_INDICES, MATRIX, types.intp, types.intp), Stencil), 3)
_SCRATCH = types.NamedTuple((BLOCK, BLOCK, VECTOR), Scratch)
_FORCING = (types.intp, _INDICES, types.intp)  # the row function, its inputs, and the nodes in a row
_Triple = tuple[np.ndarray, np.ndarray, np.ndarray]


@inlined
def _force(function: int, inputs: np.ndarray, count: int, row: np.ndarray, k: int, j: int, rows: int, bad: int) -> int:
    """Fill a row with the forcing. Gives `bad`, or the first node where the forcing is not finite if that is news."""
    if call_row_function(function, row, inputs, k, j, count) and bad == ALL_FINITE:
        for i in range(count):
            if not abs(row[i]) < np.inf:
                return (k * rows + j) * count + i
    return bad


@inlined
def _across_rows(pair: np.ndarray, a: _Triple, b: _Triple, weights: np.ndarray, c: float, width: int) -> None:
    """(H a + c δ² b, H b) from three rows of each."""
    h0, h1, h2, d0, d1, d2 = weights[0], weights[1], weights[2], weights[3], weights[4], weights[5]
    new_a, new_b = pair[0], pair[1]
    for at in range(0, width, LANES):
        b0, b1, b2 = load(b[0], at), load(b[1], at), load(b[2], at)
        # c multiplies the finished difference, so that a uniform state has exactly none.
        diffused = c * (d0 * b0 + d1 * b1 + d2 * b2)
        store(new_a, LANES + at, diffused + h0 * load(a[0], at) + h1 * load(a[1], at) + h2 * load(a[2], at))
        store(new_b, LANES + at, h0 * b0 + h1 * b1 + h2 * b2)


@inlined
def _in_tile(line: int, i: int) -> int:
    return (i // LANES * LANES + line) * LANES + i % LANES


@inlined
def _along_row(tile: np.ndarray, line: int, pair: np.ndarray, stencil: Stencil, c: float, width: int) -> None:
    """H a + c δ² b along x, into one line of the tile."""
    neighbours, weights, low, high = stencil
    a, b = pair[0], pair[1]
    side, centre, c_inside = weights[low + 1, 0], weights[low + 1, 1], c * weights[low + 1, 3]
    for at in range(0, width, LANES):
        i = LANES + at
        diffused = c_inside * (load(b, i - 1) + load(b, i + 1) - 2.0 * load(b, i))
        store(tile, (at + line) * LANES, diffused + side * (load(a, i - 1) + load(a, i + 1)) + centre * load(a, i))
    for i in (low, high - 1):
        averaged = difference = 0.0
        for n in range(3):
            averaged += weights[i, n] * a[LANES + neighbours[i, n]]
            difference += weights[i, 3 + n] * b[LANES + neighbours[i, n]]
        tile[_in_tile(line, i)] = averaged + c * difference
    if low:
        tile[_in_tile(line, 0)] = 0.0
    for i in range(high, width):
        tile[_in_tile(line, i)] = 0.0


@inlined
def _add_walls(tile: np.ndarray, line: int, k: int, j: int, walls: _Triple, stencils: tuple[Stencil, ...]) -> None:
    """walls[dimension] is empty, or has the terms for the block's low and high faces."""
    for dimension, position, other in ((SLOW, k, j), (MIDDLE, j, k)):
        faces, stencil = walls[dimension], stencils[dimension]
        if len(faces) and (position == stencil.low or position == stencil.high - 1):
            terms = faces[int(position != stencil.low), other]
            for at in range(0, len(terms), LANES):
                store(tile, (at + line) * LANES, load(tile, (at + line) * LANES) + load(terms, at))
    if len(walls[FAST]):
        tile[_in_tile(line, stencils[FAST].low)] += walls[FAST][0, k, j]
        tile[_in_tile(line, stencils[FAST].high - 1)] += walls[FAST][1, k, j]


@kernel(BLOCK, BLOCK, *_FORCING, _STENCILS, VECTOR, types.UniTuple(BLOCK, 3), FACTORS, FACTORS, _SCRATCH)
def sweep(
    out: np.ndarray,
    w: np.ndarray,
    function: int,
    inputs: np.ndarray,
    count: int,
    stencils: tuple[Stencil, ...],
    c: np.ndarray,
    walls: _Triple,
    fast_factors: Factors,
    slow_factors: Factors,
    scratch: Scratch,
) -> int:
    """Leave R in `out`, with the two factors applied as far as they go. Gives the first node that is not finite.

    The forcing may read `out`: each layer of it is computed before that layer is written.
    """
    slow, middle, fast = stencils
    q, pairs, tile = scratch
    _, rows, width = w.shape
    own_rows = middle.high - middle.low
    forced, line, written, bad = 0, 0, 0, ALL_FINITE
    for k in range(slow.low, slow.high):
        k0, k1, k2 = slow.neighbours[k, 0], slow.neighbours[k, 1], slow.neighbours[k, 2]
        while forced <= max(k0, k1, k2):
            for j in range(rows):
                bad = _force(function, inputs, count, q[forced % 3, j], forced, j, rows, bad)
            forced += 1
        for j in range(rows):
            a = q[k0 % 3, j], q[k1 % 3, j], q[k2 % 3, j]
            _across_rows(pairs[j], a, (w[k0, j], w[k1, j], w[k2, j]), slow.weights[k], c[SLOW], width)

        for j in range(middle.low, middle.high):
            pair = pairs[j]
            if rows > 1:
                j0, j1, j2 = middle.neighbours[j, 0], middle.neighbours[j, 1], middle.neighbours[j, 2]
                a = pairs[j0, 0, LANES:], pairs[j1, 0, LANES:], pairs[j2, 0, LANES:]
                b = pairs[j0, 1, LANES:], pairs[j1, 1, LANES:], pairs[j2, 1, LANES:]
                pair = pairs[rows]
                _across_rows(pair, a, b, middle.weights[j], c[MIDDLE], width)
            _along_row(tile, line, pair, fast, c[FAST], width)
            _add_walls(tile, line, k, j, walls, stencils)
            line += 1
            if line == LANES or (k == slow.high - 1 and j == middle.high - 1):
                solve_tile(tile, width, fast_factors)
                for done in range(line):
                    layer, row = divmod(written + done, own_rows)
                    source = tile[done * LANES :]
                    eliminate_row(out[:, middle.low + row], slow.low + layer, source, LANES * LANES, slow_factors)
                line, written = 0, written + line

    for j in range(middle.low, middle.high):
        solve_ends(out[:, j], slow_factors)
    return bad


@kernel(BLOCK, BLOCK, types.float64, FACTORS, VECTOR)
def update(out: np.ndarray, w: np.ndarray, keep: float, slow_factors: Factors, scratch: np.ndarray) -> None:
    """Finish the solve along the slow axis, and turn its result D into keep × w + D."""
    for j in range(out.shape[MIDDLE]):
        substitute(out[:, j], w[:, j], keep, slow_factors, scratch)


@kernel(BLOCK, BLOCK, *_FORCING, types.float64, types.float64, VECTOR)
def react(
    out: np.ndarray,
    w: np.ndarray,
    function: int,
    inputs: np.ndarray,
    count: int,
    keep: float,
    scale: float,
    q: np.ndarray,
) -> int:
    """The whole step of a species that does not diffuse: keep × w + scale × q, node by node."""
    layers, rows, _ = w.shape
    bad = ALL_FINITE
    for k in range(layers):
        for j in range(rows):
            bad = _force(function, inputs, count, q, k, j, rows, bad)
            new, old = out[k, j], w[k, j]
            for i in range(count):
                new[i] = keep * old[i] + scale * q[i]
    return bad

"""The two passes over memory that advance one species.

With q the forcing, which is everything but diffusion, the right side of both schemes is

    R = H q + Σ c δ² (the other axes' H) w,        c = τ d / h² for each axis.

It is built one axis at a time: the pair (a, b) starts as (q, w) and becomes (H a + c δ² b, H b). At the end a is R.

`sweep` goes up the slow dimension and does, while a few rows are in cache, the forcing, the stencil, the solves
along x and the elimination along the slow axis. `update` comes down with the substitution and the new values.
"""

from typing import Any, NamedTuple

import numpy as np

from ...parallel.grid import FAST, LANES, MIDDLE, SLOW, aligned_zeros, padded
from ..compiler import Kernel
from ..language import (
    Block,
    IndexTable,
    Indices,
    Matrix,
    Vector,
    address,
    call_row_function,
    fma,
    from_left,
    from_right,
    load,
    prefetch,
    store,
)
from .step_loop import ALL_FINITE
from .tridiagonal import (
    Factors,
    eliminate,
    eliminate_row,
    eliminate_tile,
    solve_ends,
    solve_tile,
    substitute,
    substitute_square,
)


class Stencil(NamedTuple):
    """H and h²δ² along one dimension of a block: for each node, three neighbours and their 3 + 3 weights."""

    neighbours: IndexTable
    weights: Matrix
    low: int
    high: int


class Scratch(NamedTuple):
    """The few rows that a sweep works in, which stay in cache."""

    forcing: Block  # the last three layers of q
    pairs: Block  # (a, b) for a layer of a box, and then for one row on a wall
    tile: Vector

    @classmethod
    def for_block(cls, shape: tuple[int, ...]) -> "Scratch":
        rows = shape[MIDDLE]
        width = padded(shape[FAST])
        return cls(
            aligned_zeros((3, rows, width)), aligned_zeros((2, rows + 1, width)), aligned_zeros((LANES * width,))
        )


_Triple = tuple[np.ndarray, np.ndarray, np.ndarray]


def _force(function: int, inputs: np.ndarray, count: int, row: np.ndarray, k: int, j: int, rows: int, bad: int) -> int:
    """Fill a row with the forcing. Gives `bad`, or the first node where the forcing is not finite if that is news."""
    if call_row_function(function, address(row), address(inputs), k, j, count) and bad == ALL_FINITE:
        for i in range(count):
            if not abs(row[i]) < np.inf:
                return (k * rows + j) * count + i
    return bad


def _across(a0: Any, a1: Any, a2: Any, b0: Any, b1: Any, b2: Any, weights: tuple[float, ...], c: float) -> Any:
    """(H a + c δ² b, H b) from three rows' numbers or vectors."""
    h0, h1, h2, d0, d1, d2 = weights
    # c multiplies the finished difference, so that a uniform state has exactly none.
    return h0 * a0 + h1 * a1 + h2 * a2 + c * (d0 * b0 + d1 * b1 + d2 * b2), h0 * b0 + h1 * b1 + h2 * b2


def _store_across(pairs: np.ndarray, j: int, a: _Triple, b: _Triple, weights: tuple[float, ...], c: float) -> None:
    for at in range(0, len(a[0]), LANES):
        a0, a1, a2 = load(a[0], at), load(a[1], at), load(a[2], at)
        new_a, new_b = _across(a0, a1, a2, load(b[0], at), load(b[1], at), load(b[2], at), weights, c)
        store(pairs[0, j], at, new_a)
        store(pairs[1, j], at, new_b)


def _across_inside(a: _Triple, b: _Triple, at: int, side: float, c: float) -> Any:
    """The same away from walls, where H is 1 + side δ². It takes half the multiplications and the registers."""
    a1, b1 = load(a[1], at), load(b[1], at)
    of_a = fma(-2.0, a1, load(a[0], at) + load(a[2], at))
    of_b = fma(-2.0, b1, load(b[0], at) + load(b[2], at))
    return a1 + side * of_a + c * of_b, b1 + side * of_b


def _neighbours(stencil: Stencil, i: int) -> tuple[Any, Any, Any]:
    """Unsigned, which spares numba's test for an index from the end."""
    row = stencil.neighbours[np.uintp(i)]
    return np.uintp(row[0]), np.uintp(row[1]), np.uintp(row[2])


def _in_ring(layer: int) -> Any:
    return np.uintp(layer) % np.uintp(3)


def _weights(stencil: Stencil, i: int) -> tuple[float, ...]:
    row = stencil.weights[np.uintp(i)]
    return row[0], row[1], row[2], row[3], row[4], row[5]


def _in_tile(line: int, i: int) -> Any:
    return np.uintp((i // LANES * LANES + line) * LANES + i % LANES)


def _right_side(
    tile: np.ndarray,
    line: int,
    a: _Triple,
    b: _Triple,
    side: float,
    c: float,
    fast: Stencil,
    cx: float,
    upcoming: tuple[int, int],
) -> None:
    """One line of R, from the three rows around it. Along x, H a + c δ² b is a + δ²e with e = a/12 + c b."""
    of_a = fast.weights[fast.low + 1, 0]
    of_b = cx * fast.weights[fast.low + 1, 3]
    width = len(a[0])
    here, next_b = _across_inside(a, b, 0, side, c)
    e_before = e = of_a * here + of_b * next_b
    for at in range(LANES, width + LANES, LANES):
        next_a, next_b = _across_inside(a, b, min(at, width - LANES), side, c)
        prefetch(upcoming[0], at - LANES)
        prefetch(upcoming[1], at - LANES)
        e_after = of_a * next_a + of_b * next_b
        store(tile, (at - LANES + line) * LANES, here + (from_left(e_before, e) + from_right(e, e_after) - 2.0 * e))
        here, e_before, e = next_a, e, e_after

    weights = side, 1 - 2 * side, side, 1.0, -2.0, 1.0
    for end in (fast.low, fast.high - 1):
        total = 0.0
        if fast.weights[end, 1] != 0.0:
            for n in range(3):
                i = fast.neighbours[end, n]
                end_a, end_b = _across(a[0][i], a[1][i], a[2][i], b[0][i], b[1][i], b[2][i], weights, c)
                total += fast.weights[end, n] * end_a + cx * fast.weights[end, 3 + n] * end_b
        tile[_in_tile(line, end)] = total


def _add_walls(tile: np.ndarray, line: int, k: int, j: int, walls: _Triple, stencils: tuple[Stencil, ...]) -> None:
    """walls[dimension] is empty, or has the terms for the block's low and high faces."""
    for dimension, position, other in ((SLOW, k, j), (MIDDLE, j, k)):
        faces = walls[dimension]
        stencil = stencils[dimension]
        if len(faces) and (position == stencil.low or position == stencil.high - 1):
            terms = faces[int(position != stencil.low), other]
            for at in range(0, len(terms), LANES):
                store(tile, (at + line) * LANES, load(tile, (at + line) * LANES) + load(terms, at))
    if len(walls[FAST]):
        tile[_in_tile(line, stencils[FAST].low)] += walls[FAST][0, k, j]
        tile[_in_tile(line, stencils[FAST].high - 1)] += walls[FAST][1, k, j]


def _solve_layers(
    plane: np.ndarray, start: int, tile: np.ndarray, fast: Factors, slow: Factors, upcoming: tuple[int, int]
) -> None:
    """A tile of eight layers. Their elimination fills the time in which each node along x waits for the last."""
    width = plane.shape[1]
    x = fma(0.0, 0.0, 0.0)
    low_end = eliminate_tile(tile, width, fast, upcoming[0])
    for at in range(width - LANES, -1, -LANES):
        x, solved = substitute_square(tile, at, x, low_end, fast, upcoming[1])
        eliminate(plane, start, at, solved, slow)


def _sweep(is_box: bool) -> Kernel:
    """A rectangle has a kernel of its own, since on short rows the loops over a box's middle axis take a tenth."""

    def sweep(
        out: Block,
        w: Block,
        function: int,
        inputs: Indices,
        count: int,
        streams: Indices,
        stencils: tuple[Stencil, Stencil, Stencil],
        stiffness: Vector,
        step: Vector,
        walls: tuple[Block, Block, Block],
        fast_factors: Factors,
        slow_factors: Factors,
        scratch: Scratch,
        fault: Indices,
    ) -> None:
        """Leave R in `out`, with the two factors applied as far as they go. `fault` gets the first node not finite.

        The forcing may read `out`: each layer of it is computed before that layer is written. `streams` are the
        addresses of four arrays that the sweep reads. The loops that work in cache fetch them ahead, so that memory
        is seldom idle.
        """
        slow, middle, fast = stencils
        q, pairs, tile = scratch
        rows, first_row, own_rows = (w.shape[MIDDLE], middle.low, middle.high - middle.low) if is_box else (1, 0, 1)
        width = w.shape[FAST]
        row_bytes = w.strides[MIDDLE]
        c = step[0] * stiffness[SLOW], step[0] * stiffness[MIDDLE], step[0] * stiffness[FAST]
        forced = 0
        line = 0
        written = 0
        bad = fault[0]
        has_walls = len(walls[SLOW]) + len(walls[MIDDLE]) + len(walls[FAST]) > 0
        for k in range(slow.low, slow.high):
            k0, k1, k2 = _neighbours(slow, k)
            while forced <= np.intp(max(k0, k1, k2)):
                for j in range(rows):
                    bad = _force(function, inputs, count, q[_in_ring(forced), j], forced, j, rows, bad)
                forced += 1
            q0, q1, q2 = q[_in_ring(k0)], q[_in_ring(k1)], q[_in_ring(k2)]
            for j in range(rows * is_box):
                a = (q0[j], q1[j], q2[j])
                b = (w[k0, j], w[k1, j], w[k2, j])
                _store_across(pairs, j, a, b, _weights(slow, k), c[SLOW])

            for j in range(first_row, first_row + own_rows):
                ahead = ((k + 2) * rows + j) * row_bytes
                if is_box:
                    j0, j1, j2 = _neighbours(middle, j)
                    a = (pairs[0, j0], pairs[0, j1], pairs[0, j2])
                    b = (pairs[1, j0], pairs[1, j1], pairs[1, j2])
                    weights, c_across = _weights(middle, j), c[MIDDLE]
                else:
                    a = (q0[0], q1[0], q2[0])
                    b = (w[k0, 0], w[k1, 0], w[k2, 0])
                    weights, c_across = _weights(slow, k), c[SLOW]
                side = weights[0]
                if side != weights[2] or weights[1] == 0.0:  # a wall's row
                    _store_across(pairs, rows, a, b, weights, c_across)
                    done_a, done_b = pairs[0, rows], pairs[1, rows]
                    a = (done_a, done_a, done_a)
                    b = (done_b, done_b, done_b)
                    side = 0.0
                    c_across = 0.0
                _right_side(tile, line, a, b, side, c_across, fast, c[FAST], (streams[0] + ahead, streams[3] + ahead))
                if has_walls:
                    _add_walls(tile, line, k, j, walls, stencils)
                line += 1
                if line == LANES or written + line == (slow.high - slow.low) * own_rows:
                    upcoming = streams[1] + ahead, streams[2] + ahead
                    if line == LANES and not is_box:
                        _solve_layers(out[:, 0], slow.low + written, tile, fast_factors, slow_factors, upcoming)
                    else:
                        solve_tile(tile, width, fast_factors, upcoming)
                        for done in range(line):
                            layer, row = divmod(written + done, own_rows)
                            plane = out[:, first_row + row]
                            eliminate_row(plane, slow.low + layer, tile, done * LANES, LANES * LANES, slow_factors)
                    written += line
                    line = 0

        for j in range(first_row, first_row + own_rows):
            solve_ends(out[:, j], slow_factors)
        fault[0] = bad

    if is_box:
        sweep.__name__ += "_box"
    return Kernel(sweep)


sweep_plane, sweep_box = _sweep(False), _sweep(True)


@Kernel
def update(out: Block, w: Block, keep: float, slow: Factors, scratch: Vector) -> None:
    """Finish the solve along the slow axis, and turn its result D into keep × w + D."""
    for j in range(out.shape[MIDDLE]):
        substitute(out[:, j], w[:, j], keep, slow, scratch, None)


@Kernel
def update_cut(out: Block, w: Block, keep: float, slow: Factors, scratch: Vector, fast: Factors, beside: Block) -> None:
    """The same where ranks share the lines along x. Those were solved with zero on the ghosts that are `beside`."""
    for j in range(out.shape[MIDDLE]):
        substitute(out[:, j], w[:, j], keep, slow, scratch, (beside[:, :, j], fast.table))

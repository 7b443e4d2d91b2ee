"""Lines along the rows that each have their own coefficients.

A tile is eight rows turned on their side, so that a vector holds the same node of each: tiles[n, i] is
rows[8n : 8n + 8, i]. A strip (n, start, stop) is a stretch of a tile, in whole squares.
"""

from typing import Any

import numpy as np

from ..jit.arguments import Block, IndexTable, Matrix, Vector
from ..jit.compiler import Kernel
from ..jit.lanes import fma, load, store, transposed
from ..parallel.grid import LANES


def _columns(rows: np.ndarray, top: int, at: int) -> Any:
    """Of one square. The last row stands in for any that are missing."""

    def row(line: int) -> Any:
        return load(rows[np.uintp(min(top + line, len(rows) - 1))], at)

    return transposed((row(0), row(1), row(2), row(3), row(4), row(5), row(6), row(7)))


@Kernel
def turn(rows: Matrix, tiles: Block, strips: IndexTable) -> None:
    for n in range(len(strips)):
        tile, start, stop = strips[n, 0], strips[n, 1], strips[n, 2]
        for at in range(start, stop, LANES):
            columns = _columns(rows, tile * LANES, at)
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
    (scales, lowers, uppers), weight = factors, ratio[0][0] / ratio[1][0]
    for n in range(len(strips)):
        tile, start, stop = strips[n, 0], strips[n, 1], strips[n, 2]
        scale, lower, upper, top = scales[tile], lowers[tile], uppers[tile], tile * LANES
        x = fma(0.0, 0.0, 0.0)
        for at in range(start, stop, LANES):
            columns = _columns(rows, top, at)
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

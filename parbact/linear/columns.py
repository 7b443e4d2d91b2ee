"""The flux form's tridiagonal lines, each with its own coefficients, by Thomas's method.

Lines across the rows are solved a whole row at a time, as passes that read the row before. Lines along the rows are
solved in tiles. Only vectors that hold land are touched.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..codegen.compiler import Call
from ..codegen.kernels import tridiagonal
from ..codegen.nodes import Passes, runs_of
from ..expressions.tree import ONE, ZERO, Expression, where
from ..parallel.grid import FAST, LANES, MIDDLE, aligned_zeros, along, padded
from ..space.flux import Bands
from .lines import Coupling, add_spikes, ends_of


class Columns:
    """mass − weight × A along a dimension but the last, with zero beyond the nodes that are `solved`.

    Only the pivots' reciprocals are stored: the rest of the factors are those times the bands.
    """

    def __init__(
        self, bands: Bands, dimension: int, solved: np.ndarray, ends: slice, shift: Sequence[np.ndarray]
    ) -> None:
        self._bands, self._dimension = bands, dimension
        self._passes = passes = Passes(solved.shape, solved)
        index = np.arange(solved.shape[dimension])
        self._has = {
            -1: passes.table(along(dimension, index > ends.start)),
            1: passes.table(along(dimension, index < ends.stop - 1)),
        }
        self._mass, self._weight = _mass_and_weight(passes, shift)
        self.scale = aligned_zeros(solved.shape)

    def _beside(self, block: np.ndarray, step: int) -> Expression:
        return where(self._has[step], self._passes.beside(block, self._dimension, step), ZERO)

    def factorise(self) -> list[Call]:
        array = self._passes.array
        weight = self._weight
        lower, upper, net = self._bands
        diagonal = self._mass + weight * (array(lower) + array(upper) + (ZERO if net is None else array(net)))
        filled_in = weight * array(lower) * (weight * self._beside(upper, -1)) * self._beside(self.scale, -1)
        return self._passes.assign([(self.scale, ONE / (diagonal - filled_in))])

    def solve(self, block: np.ndarray) -> list[Call]:
        passes = self._passes
        x, scale = passes.array(block), passes.array(self.scale)
        lower, upper = (scale * self._weight * passes.array(band) for band in self._bands[:2])
        eliminate = passes.assign([(block, scale * x + lower * self._beside(block, -1))])
        return eliminate + passes.assign([(block, x + upper * self._beside(block, 1))], runs=passes.runs[::-1].copy())


class WholeRows:
    """The same along the last dimension. The bands are turned into tiles, and factorised as their columns."""

    def __init__(self, bands: Bands, solved: np.ndarray, ends: slice, shift: Sequence[np.ndarray]) -> None:
        rows = solved.reshape(-1, solved.shape[FAST])
        rows = np.pad(rows, [(0, padded(size) - size) for size in rows.shape])
        in_tiles = rows.reshape(-1, LANES, rows.shape[1]).swapaxes(1, 2)
        has_land = in_tiles.any(FAST)[:, None]
        self._strips = np.ascontiguousarray(runs_of(has_land, has_land.shape, LANES)[:, [0, 2, 3]])
        turned = bands.zeros(in_tiles.shape)
        self._turn: list[Call] = [
            tridiagonal.turn.bind(_as_rows(band), copy, self._strips)
            for band, copy in zip(bands, turned, strict=True)
            if band is not None
        ]
        self._columns = Columns(turned, MIDDLE, in_tiles, ends, shift)
        self._scratch = aligned_zeros([in_tiles[0].size])
        self._factors = self._columns.scale, turned.lower, turned.upper
        self._weight = shift[1], shift[2] if shift[2:] else np.ones(1)

    def factorise(self) -> list[Call]:
        return [*self._turn, *self._columns.factorise()]

    def solve(self, block: np.ndarray) -> list[Call]:
        return self.solve_onto(block, block, 0.0)

    def solve_onto(self, block: np.ndarray, base: np.ndarray, keep: float) -> list[Call]:
        """Solve, and add keep × base."""
        rows = _as_rows(block), _as_rows(base)
        return [tridiagonal.solve.bind(*rows, keep, self._factors, self._weight, self._strips, self._scratch)]


def _as_rows(block: np.ndarray) -> np.ndarray:
    return block.reshape(-1, block.shape[FAST])


def _mass_and_weight(passes: Passes, shift: Sequence[np.ndarray]) -> tuple[Expression, Expression]:
    """m (I − σA/m) is split as (m − σA₁)(I − σA₂/m)..., so `shift` is m, σ and, for all but the first, m again."""
    mass, weight, *divisor = map(passes.array, shift)
    return (ONE, weight / divisor[0]) if divisor else (mass, weight)


class FluxFactors:
    """The factors of an array's lines along a dimension. `solved` marks its own nodes that are on land."""

    def __init__(
        self, bands: Bands, dimension: int, solved: np.ndarray, ends: slice, shift: Sequence[np.ndarray], beyond: str
    ) -> None:
        """`beyond` the ends lie "walls", "ghosts" or "each other"."""
        self._dimension = dimension
        self._passes = Passes(solved.shape, solved)
        self._ends = ends
        self._bands, self._shift = bands, shift
        self._lines = (
            WholeRows(bands, solved, ends, shift)
            if dimension == FAST
            else Columns(bands, dimension, solved, ends, shift)
        )
        self.whole_rows = self._lines if isinstance(self._lines, WholeRows) and beyond == "walls" else None
        self._beyond = beyond
        if beyond != "walls":
            # The answer to a 1 on each ghost.
            self._spikes = aligned_zeros((2, *self._passes.shape))
            self.influence = ends_of(self._spikes, dimension + 1, ends)
            self._round = Coupling.alone()

    def factorise(self) -> list[Call]:
        calls = self._lines.factorise()
        if self._beyond == "walls":
            return calls
        passes = self._passes
        index = np.arange(self._passes.shape[self._dimension])
        weight = _mass_and_weight(passes, self._shift)[1]
        ends = self._ends.start, self._ends.stop - 1
        for spike, band, end in zip(self._spikes, self._bands[:2], ends, strict=True):
            at_end = passes.table(along(self._dimension, index == end))
            calls += passes.assign([(spike, where(at_end, weight * passes.array(band), ZERO))])
            calls += self._lines.solve(spike)
        if self._beyond == "each other":
            calls.append(lambda: self._round.factorise(self.influence))
        return calls

    def take_in(self, block: np.ndarray, ghosts: np.ndarray) -> list[Call]:
        return add_spikes(self._passes, block, self._spikes, ghosts, self._dimension)

    def solve(self, block: np.ndarray) -> list[Call]:
        calls = self._lines.solve(block)
        if self._beyond != "each other":
            return calls
        ends = ends_of(block, self._dimension, self._ends)
        ghosts = np.zeros(ends.shape)
        return [*calls, partial(self._round.solve, ends, ghosts), *self.take_in(block, ghosts)]

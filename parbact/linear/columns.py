"""The flux form's tridiagonal lines, each with its own coefficients, by Thomas's method.

Lines across the rows are solved a whole row at a time, as passes that read the row before. Lines along the rows are
transposed first. Only vectors that hold land are touched.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..kernels.passes import Passes
from ..kernels.program import Call
from ..kernels.transposition import transpose
from ..model.expressions.tree import ONE, ZERO, Expression, where
from ..parallel.grid import FAST, LANES, SLOW, aligned_zeros, along
from ..space.flux import Bands
from .coupling import Coupling, ends_of
from .lines import add_spikes


class Columns:
    """mass − weight × A along a dimension but the last, with zero beyond the nodes that are `solved`."""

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
        self._scale = aligned_zeros(solved.shape)

    def _beside(self, block: np.ndarray, step: int) -> Expression:
        return where(self._has[step], self._passes.beside(block, self._dimension, step), ZERO)

    def factorise(self) -> list[Call]:
        array, weight, (lower, upper, net) = self._passes.array, self._weight, self._bands
        diagonal = self._mass + weight * (array(lower) + array(upper) + (ZERO if net is None else array(net)))
        fill = weight * weight * array(lower) * self._beside(upper, -1) * self._beside(self._scale, -1)
        return self._passes.assign([(self._scale, ONE / (diagonal - fill))])

    def solve(self, block: np.ndarray) -> list[Call]:
        passes, (lower, upper, _) = self._passes, self._bands
        x, scale = passes.array(block), passes.array(self._scale)
        eliminated = scale * x + scale * self._weight * passes.array(lower) * self._beside(block, -1)
        substituted = x + scale * self._weight * passes.array(upper) * self._beside(block, 1)
        return passes.assign([(block, eliminated)]) + passes.assign(
            [(block, substituted)], runs=passes.runs[::-1].copy()
        )


def _mass_and_weight(passes: Passes, shift: Sequence[np.ndarray]) -> tuple[Expression, Expression]:
    """m (I − σA/m) is split as (m − σA₁)(I − σA₂/m)..., so `shift` is m, σ and, for all but the first, m again."""
    mass, weight, *divisor = map(passes.array, shift)
    return (ONE, weight / divisor[0]) if divisor else (mass, weight)


class FluxFactors:
    """Of one array's lines along a dimension. `solved` says which of its nodes are its own and on land."""

    def __init__(
        self,
        bands: Bands,
        dimension: int,
        solved: np.ndarray,
        ends: slice,
        shift: Sequence[np.ndarray],
        beyond: str,
        varies: bool,
    ) -> None:
        """`beyond` the ends lie "walls", "ghosts" or "each other". Bands that vary are copied when factorised."""
        self._dimension, self._passes, self._ends = dimension, Passes(solved.shape, solved), (ends.start, ends.stop - 1)
        self._bands, self._shift, self._copy = bands, shift, []
        own = bands
        if dimension == FAST:
            solved = solved.reshape(-1, solved.shape[FAST]).T[:, None]
            self._turned, self._tile = aligned_zeros(solved.shape), aligned_zeros([LANES * LANES])
            squares = np.logical_or.reduceat(
                np.logical_or.reduceat(solved[:, 0], range(0, len(solved), LANES)),
                range(0, solved.shape[FAST], LANES),
                1,
            )
            self._corners = np.ascontiguousarray(LANES * np.argwhere(squares))
        if dimension == FAST or varies:
            own = Bands(*(None if band is None else aligned_zeros(solved.shape) for band in bands))  # type: ignore[arg-type]
            for band, copy in zip(bands, own, strict=True):
                if band is not None and copy is not None:
                    self._copy += (
                        self._turn(band, copy)
                        if dimension == FAST
                        else self._passes.assign([(copy, self._passes.array(band))])
                    )
        self._columns = Columns(own, SLOW if dimension == FAST else dimension, solved, ends, shift)

        self._beyond = beyond
        if beyond != "walls":
            # The answer to a 1 on each ghost.
            self._spikes = aligned_zeros((2, *self._passes.shape))
            self.influence = np.moveaxis(self._spikes, (dimension + 1, 0), (0, 1))[ends][:: ends.stop - ends.start - 1]
            self._round = Coupling.alone()

    def _turn(self, block: np.ndarray, turned: np.ndarray) -> list[Call]:
        corners = np.ascontiguousarray(self._corners[:, ::-1])
        return [transpose.bind(block.reshape(-1, block.shape[FAST]), turned[:, 0], corners, self._tile)]

    def factorise(self) -> list[Call]:
        calls = [*self._copy, *self._columns.factorise()]
        if self._beyond == "walls":
            return calls
        passes, index = self._passes, np.arange(self._passes.shape[self._dimension])
        weight = _mass_and_weight(passes, self._shift)[1]
        for spike, band, end in zip(self._spikes, self._bands[:2], self._ends, strict=True):
            calls += passes.assign(
                [(spike, where(passes.table(along(self._dimension, index == end)), weight * passes.array(band), ZERO))]
            )
            calls += self._solve_between_zeros(spike)
        return calls + [lambda: self._round.factorise(self.influence)] * (self._beyond == "each other")

    def _solve_between_zeros(self, block: np.ndarray) -> list[Call]:
        if self._dimension != FAST:
            return self._columns.solve(block)
        back = transpose.bind(self._turned[:, 0], block.reshape(-1, block.shape[FAST]), self._corners, self._tile)
        return [*self._turn(block, self._turned), *self._columns.solve(self._turned), back]

    def take_in(self, block: np.ndarray, ghosts: np.ndarray) -> list[Call]:
        return add_spikes(self._passes, block, self._spikes, ghosts, self._dimension)

    def solve(self, block: np.ndarray) -> list[Call]:
        calls = self._solve_between_zeros(block)
        if self._beyond != "each other":
            return calls
        ends = ends_of(block, self._dimension, slice(self._ends[0], self._ends[1] + 1))
        ghosts = np.zeros(ends.shape)
        return [*calls, partial(self._round.solve, ends, ghosts), *self.take_in(block, ghosts)]

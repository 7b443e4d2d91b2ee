"""Gaussian elimination at each node, written out as formulas with only the entries that are not zero.

There is no pivoting: the matrix is I − σJ, and a step so long that a pivot nears zero is rejected.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ..model.expressions.tree import ONE, ZERO, Expression, total
from .kinetics import FormulaMatrix


class Elimination(NamedTuple):
    order: list[int]
    entries: FormulaMatrix  # L below the diagonal in that order, U above it, and on it the pivots' reciprocals
    pivots: dict[int, Expression]

    def solve(self, right: Sequence[Expression]) -> list[Expression]:
        x, order, entries = list(right), self.order, self.entries
        for n, i in enumerate(order):
            x[i] = x[i] - total(entries.get((i, j), ZERO) * x[j] for j in order[:n])
        for n, i in reversed(list(enumerate(order))):
            x[i] = (x[i] - total(entries.get((i, j), ZERO) * x[j] for j in order[n + 1 :])) * entries[i, i]
        return x


def factorise(matrix: FormulaMatrix, size: int) -> Elimination:
    """Each pivot is the one that fills in least, by Markowitz's rule."""
    entries, left, order, pivots = dict(matrix), list(range(size)), [], {}

    def crossing(k: int) -> tuple[list[int], list[int]]:
        return [i for i in left if i != k and (i, k) in entries], [j for j in left if j != k and (k, j) in entries]

    while left:
        k = min(left, key=lambda k: len(crossing(k)[0]) * len(crossing(k)[1]))
        rows, columns = crossing(k)
        pivots[k], entries[k, k] = entries[k, k], ONE / entries[k, k]
        for i in rows:
            entries[i, k] = entries[i, k] * entries[k, k]
            for j in columns:
                entries[i, j] = entries.get((i, j), ZERO) - entries[i, k] * entries[k, j]
        left.remove(k)
        order.append(k)
    return Elimination(order, entries, pivots)

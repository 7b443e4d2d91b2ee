"""Localisation: which places the counts of a table's columns may move."""

from typing import Any

import numpy as np

from ..case.case import Case
from ..solver.expectations import Point
from ..solver.solver import Solver

# How a table or a drift divides the domain into places: by the regions of that name, or with None not at all.
# A table that is read at a point has one place, and is given as its name and that point.
Partition = str | tuple[str, tuple[float, ...]] | None


class Localisation:
    """Says which places a table's columns may move. With few members, distant ones would be correlated by chance.

    It is made from triples of a place, a column and a weight. Arrays are [place or column, member].
    """

    def __init__(self, count: int, places: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> None:
        # A place that no column reaches gets a link of no weight, so that each has a sum.
        alone = np.setdiff1d(np.arange(count), places)
        places = np.r_[places, alone]
        order = np.argsort(places, kind="stable")
        self._places = places[order]
        self._columns = np.r_[columns, 0 * alone][order]
        self._weights = np.r_[weights, 0.0 * alone][order, None]
        self._firsts = self._places.searchsorted(np.arange(count))

    def total(self, values: np.ndarray) -> np.ndarray:
        """The columns' values, weighted and added up at each place."""
        return np.add.reduceat(self._weights * values[self._columns], self._firsts)

    def regression(self, values: np.ndarray, z: np.ndarray, increments: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
        """Give how far each place's value moves, when the members' standard scores z get those `increments` Δz:

            move = Σ weight cov(value, z) Δz / (1 + (n − 1) ḡ),        g = 1 − posterior variance / prior variance,

        over the n observed columns that reach the place. So vague counts add up, and precise ones are averaged. That
        is Kalman's rule if the columns all read the same thing, and cautious otherwise.
        """
        covariances = _covariances(values[self._places], z[self._columns])
        moves = np.add.reduceat(self._weights * covariances * increments[self._columns], self._firsts)
        gains = 1 - (1 + _covariances(increments, z)) ** 2
        seen_columns = np.maximum(self.total(is_seen[:, None]), 1)
        return moves / (1 + (seen_columns - 1) * self.total(gains) / seen_columns)


class Identity(Localisation):
    """Each column is a place. This is the usual case, and needs no sums."""

    def __init__(self) -> None:
        pass

    def total(self, values: np.ndarray) -> np.ndarray:
        return values

    def regression(self, values: np.ndarray, z: np.ndarray, increments: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
        return _covariances(values, z) * increments


def _covariances(values: np.ndarray, z: np.ndarray) -> np.ndarray:
    return (values * z).sum(axis=1, keepdims=True) / z.shape[1]


def partition_of(case: Case, table: str) -> Partition:
    source = case.observations[table]
    return (table, source.at) if source.at else source.regions


def count_regions(solver: Solver, partition: Partition) -> int:
    return len(solver.site.regional.shares(partition).areas) if isinstance(partition, str) else 1


def localise(solver: Solver, moved: Partition, counted: Partition) -> Localisation:
    """Weigh each pair of regions by how much of the smaller lies in the other. Collective."""
    if moved == counted:
        return Identity()
    from scipy import sparse

    grid = solver.site.grid
    area = grid.zeros()
    area[grid.owned] = np.broadcast_to(solver.site.land.area, grid.shape)[grid.owned]
    overlap: Any = _shares(solver, moved).T @ sparse.diags(area.ravel()) @ _shares(solver, counted)
    overlap = grid.comm.allreduce(overlap).tocoo()
    overlap.eliminate_zeros()
    rows = overlap.row
    columns = overlap.col
    areas = overlap.data
    smaller = np.minimum(np.bincount(rows, areas)[rows], np.bincount(columns, areas)[columns])
    return Localisation(count_regions(solver, moved), rows, columns, areas / smaller)


def _shares(solver: Solver, partition: Partition) -> Any:
    """A sparse matrix [node, region] of the shares of nodes, by the people in them where that is known."""
    from scipy import sparse

    site = solver.site
    block = site.grid.zeros()
    if isinstance(partition, str):
        shares = site.regional.shares(partition)
        weights = site.regional.weights(partition, bool(solver.case.weights[partition]))
        return sparse.csr_matrix((weights, (shares.nodes, shares.regions)), (block.size, len(shares.areas)))
    block[site.grid.ghosted] = site.land.own_area > 0
    if partition:
        table, at = partition
        grid = solver.grid
        nodes = np.flatnonzero(block)
        weights = Point(solver.problem, at, f"observations.{table}.at").weights()
        block.ravel()[nodes] = weights.reshape(-1, grid.width)[grid.places(nodes), 0].clip(0)
    return sparse.csr_matrix(block.reshape(-1, 1))

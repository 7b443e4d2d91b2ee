"""Localisation: which places the counts of a table's columns may move."""

from typing import Any

import numpy as np

from ..case.case import Case
from ..solver.expectations import Point
from ..solver.solver import Solver

# The name of regions, a table's name with the point that it is read at, or None for the whole domain.
Place = str | tuple[str, tuple[float, ...]] | None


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
        """How far the places' values move: cov(value, z) × the increment of z.

        Where several columns move one place, vague counts add up and precise ones are averaged, by their mean gain.
        That is Kalman's rule if the columns all read the same thing, and cautious otherwise.
        """
        covariances = _covariances(values[self._places], z[self._columns])
        moves = np.add.reduceat(self._weights * covariances * increments[self._columns], self._firsts)
        gains = 1 - (1 + _covariances(increments, z)) ** 2
        counts = np.maximum(self.total(is_seen[:, None]), 1)
        return moves / (1 + (counts - 1) * self.total(gains) / counts)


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


def place_of(case: Case, table: str) -> Place:
    source = case.observations[table]
    return (table, source.at) if source.at else source.regions


def size_of(solver: Solver, place: Place) -> int:
    """The number of a place's regions."""
    return len(solver.site.regional.shares(place).areas) if isinstance(place, str) else 1


def localise(solver: Solver, moved: Place, counted: Place) -> Localisation:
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
    rows, columns, areas = overlap.row, overlap.col, overlap.data
    smaller = np.minimum(np.bincount(rows, areas)[rows], np.bincount(columns, areas)[columns])
    return Localisation(size_of(solver, moved), rows, columns, areas / smaller)


def _shares(solver: Solver, place: Place) -> Any:
    """A sparse matrix [node, region] of the shares of nodes, by the people in them where that is known."""
    from scipy import sparse

    site = solver.site
    block = site.grid.zeros()
    if isinstance(place, str):
        shares = site.regional.shares(place)
        weights = site.regional.weights(place, bool(solver.case.weights[place]))
        return sparse.csr_matrix((weights, (shares.nodes, shares.regions)), (block.size, len(shares.areas)))
    block[site.grid.ghosted] = site.land.own_area > 0
    if place:
        table, at = place
        grid = solver.grid
        nodes = np.flatnonzero(block)
        weights = Point(solver.problem, at, f"observations.{table}.at").weights()
        block.ravel()[nodes] = weights.reshape(-1, grid.width)[grid.places(nodes), 0].clip(0)
    return sparse.csr_matrix(block.reshape(-1, 1))

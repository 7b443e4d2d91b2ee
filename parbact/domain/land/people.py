"""How the people of each node lie among the regions that share it, from a table or from a raster."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...case.places.mending import only_polygons
from ...case.places.projection import library
from .shares import Shares


class Samples(NamedTuple):
    """Points of a raster, each standing for a small area within one cell."""

    cells: np.ndarray
    x: np.ndarray
    y: np.ndarray
    areas: np.ndarray
    values: np.ndarray
    on_land: np.ndarray


def from_table(shares: Shares, table: Shares, densities: np.ndarray) -> np.ndarray:
    """Each triple's share of its node's people, who are spread evenly within each region of a `table`.

    The table's regions may be other than those of `shares`.
    """
    size = len(shares.rest)
    shapely = library("shapely")
    if table is shares:
        return shares.by_people(shares.shares * densities[shares.regions], np.zeros(size))
    here = np.unique(shares.regions[shares.shares < 1])
    first, second = shapely.STRtree(table.shapes).query(shares.shapes[here], "intersects")
    pieces = shapely.intersection(shares.shapes[here[first]], table.shapes[second])
    has_area = np.flatnonzero(shapely.area(pieces))
    nodes, piece, areas = shares.overlaps(np.array([only_polygons(shape) for shape in pieces[has_area]], object))
    piece = has_area[piece]
    matched, triples = _join(
        nodes * len(shares.areas) + here[first[piece]], shares.nodes * len(shares.areas) + shares.regions
    )
    people = np.bincount(triples, (areas * densities[second[piece]])[matched], len(shares.nodes))
    whole = np.bincount(table.nodes, table.shares * densities[table.regions], size) * shares.own_area
    elsewhere = (whole - np.bincount(shares.nodes, people, size)).clip(0)
    return np.where(shares.shares < 1, shares.by_people(people, elsewhere), 1)


def from_raster(shares: Shares, cells: np.ndarray, samples: Iterable[Samples]) -> np.ndarray:
    """Each triple's share of its node's people, from samples of a raster.

    `cells` has the samples' number for each node. A region's area in a cell is exact, and its density is sampled.
    """
    shapely = library("shapely")
    size = cells.max() + 1
    shapely.prepare(shares.shapes)
    in_triples, in_rest, in_cells = np.zeros((2, len(shares.nodes))), np.zeros((2, size)), np.zeros((2, size))
    for points in samples:
        point, triple = _join(points.cells, cells[shares.nodes])
        is_inside = shapely.intersects_xy(shares.shapes[shares.regions[triple]], points.x[point], points.y[point])
        point, triple = point[is_inside], triple[is_inside]
        is_elsewhere = points.on_land.copy()
        is_elsewhere[point] = False
        for n, weights in enumerate((points.areas * points.values.clip(0), points.areas)):
            in_triples[n] += np.bincount(triple, weights[point], len(shares.nodes))
            in_rest[n] += np.bincount(points.cells, weights * is_elsewhere, size)
            in_cells[n] += np.bincount(points.cells, weights, size)

    def mean(sums: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        return np.divide(sums[0], sums[1], out=otherwise.copy(), where=sums[1] > 0)

    usual = mean(in_cells, np.zeros(size))
    return shares.by_people(
        shares.shares * mean(in_triples, usual[cells[shares.nodes]]), shares.rest * mean(in_rest, usual)[cells]
    )


def _join(keys: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices into `keys` and into `others` of every pair of equal entries."""
    order = np.argsort(others, kind="stable")
    starts = others[order].searchsorted(keys)
    counts = others[order].searchsorted(keys, "right") - starts
    places = np.arange(len(keys)).repeat(counts)
    return places, order[np.arange(len(places)) + (starts - counts.cumsum() + counts)[places]]

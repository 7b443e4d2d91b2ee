"""Mending and cutting polygons: invalid rings, seams at the date line, and gaps between neighbours.

The GIS libraries are an extra, so they are imported on first use, through `library`.
"""

from typing import Any

import numpy as np

from .projection import library

# The widest gap between regions that are meant to meet is the less of these two.
_GAP_OF_WHOLE = 1e-3  # of the extent of them all
_GAP_OF_TYPICAL = 2e-2  # of the size of a typical one
_SLIVERS = 0.02  # of a region's area


def only_polygons(shape: Any) -> Any:
    """Drops the lines and points of a collection, which mending and cutting leave too."""
    shapely = library("shapely")
    if shapely.get_type_id(shape) in (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON):
        return shape
    parts = shapely.get_parts(shape)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    return shapely.MultiPolygon(list(parts[shapely.get_type_id(parts) == shapely.GeometryType.POLYGON]))


def valid(shapes: np.ndarray) -> np.ndarray:
    """Mends invalid polygons. Both halves of a bow tie are kept, and parts that overlap are joined."""
    shapely = library("shapely")
    shapes = shapes.copy()
    is_invalid = ~shapely.is_valid(shapes)
    shapes[is_invalid] = shapely.make_valid(shapes[is_invalid], method="structure", keep_collapsed=False)
    return shapes


def cut_to(frame: Any, shapes: np.ndarray) -> np.ndarray:
    """Clips each of the shapes to the polygon `frame`."""
    shapely = library("shapely")
    shapes = shapes.copy()
    shapely.prepare(frame)
    shapes[~shapely.intersects(frame, shapes)] = shapely.Polygon()
    for number in np.flatnonzero(~shapely.contains_properly(frame, shapes) & ~shapely.is_empty(shapes)):
        # Cutting by the whole of a detailed coast, for each of hundreds of regions, would take minutes.
        box = np.reshape(shapes[number].bounds, (2, 2))
        near = shapely.clip_by_rect(frame, *(box + np.ptp(box, axis=0) * [[-0.01], [0.01]]).ravel())
        shapes[number] = only_polygons(shapely.intersection(shapes[number], valid(np.array([near]))[0]))
    return shapes


def across_date_line(shapes: np.ndarray) -> np.ndarray:
    """Moves longitudes to 0 to 360 if that brings the shapes together, whether or not they are cut at 180."""
    shapely = library("shapely")
    west, _, east, _ = shapely.total_bounds(shapes)
    if east - west <= 180:
        return shapes
    points, ring = shapely.get_coordinates(shapely.get_rings(shapely.get_parts(shapes)), return_index=True)
    lon = points[:, 0]
    is_edge = ring[1:] == ring[:-1]
    goes_round = (np.abs(np.diff(lon)) > 359.99) | (np.abs(np.diff(lon % 360)) > 180)
    if goes_round[is_edge].any() or np.ptp(lon % 360) >= east - west:
        return shapes
    # Many files stop a hair short of the line.
    return shapely.transform(
        shapes, lambda x, y: (np.where(np.abs(np.abs(x) - 180) < 2e-4, 180, x % 360), y), interleaved=False
    )


def joined(shapes: np.ndarray) -> Any:
    """Gives the union of shapes, with the thin gaps between them filled, which would otherwise be shores."""
    shapely = library("shapely")
    if len(shapes) == 1:
        return shapes[0]
    extent = np.ptp(shapely.total_bounds(shapes).reshape(2, 2), axis=0).max()
    gap = min(_GAP_OF_WHOLE * extent, _GAP_OF_TYPICAL * np.sqrt(np.median(shapely.area(shapes))))
    whole = shapely.union_all(shapes)
    # Buffering a detailed coast takes minutes. Shrinking by the slack more keeps the rough one within the true one.
    slack = gap / 20
    touch = 1e-6 * gap
    rough = shapely.simplify(whole, slack, preserve_topology=False)
    closed = rough.buffer(gap / 2 + slack, join_style="mitre").buffer(-gap / 2 - 2 * slack, join_style="mitre")
    hollows = shapely.get_parts(only_polygons(closed.difference(whole)))
    _, hollow = shapely.STRtree(hollows).query(shapes, "dwithin", touch)
    gaps = hollows[np.bincount(hollow, minlength=len(hollows)) > 1]  # the rest are one region's own creeks and ponds
    if not len(gaps):
        return whole
    return only_polygons(whole.union(shapely.union_all(shapely.buffer(gaps, touch, join_style="mitre"))))


def overlaps(shapes: np.ndarray) -> list[tuple[int, int, float]]:
    """Pairs that both claim more than slivers: the smaller, the larger, and the share of the smaller."""
    shapely = library("shapely")
    areas = shapely.area(shapes)
    boxes = shapely.bounds(shapes)
    small, large = shapely.STRtree(shapes).query(shapes)
    rank = areas.argsort(kind="stable").argsort()
    small, large = small[rank[small] < rank[large]], large[rank[small] < rank[large]]
    # Intersecting all neighbours would take minutes, so some points where their boxes meet are tried first.
    low, high = np.maximum(boxes[small, :2], boxes[large, :2]), np.minimum(boxes[small, 2:], boxes[large, 2:])
    points = [low + (high - low) * share for share in (np.arange(1, 25)[:, None] * (0.7549, 0.5698)) % 1]
    shapely.prepare(shapes)
    is_suspect = np.zeros(len(small), bool)
    for x, y in map(np.transpose, [*points, shapely.get_coordinates(shapely.point_on_surface(shapes))[small]]):
        is_suspect |= shapely.contains_xy(shapes[small], x, y) & shapely.contains_xy(shapes[large], x, y)
    small, large = small[is_suspect], large[is_suspect]
    shares = shapely.area(shapely.intersection(shapes[small], shapes[large])) / areas[small]
    return [pair for pair in zip(small.tolist(), large.tolist(), shares.tolist(), strict=True) if pair[2] > _SLIVERS]

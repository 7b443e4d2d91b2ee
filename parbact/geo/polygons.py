"""A file's regions in the grid's coordinates: named, mended and projected."""

import functools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..errors import DataError, choices
from . import features, projection
from .features import Features, RegionsFile, only_polygons
from .names import JOINER, Names, plain
from .projection import library

_LONGEST_EDGE = 0.05  # degrees. A longer one would not stay straight when projected
_EDGES_IN_A_STRETCH = 32
# The widest gap between regions that are meant to meet is the less of these two.
_GAP_OF_WHOLE = 1e-3  # of the extent of them all
_GAP_OF_TYPICAL = 2e-2  # of the size of a typical one
_SLIVERS = 0.02  # of a region's area

T = TypeVar("T")


@dataclass(eq=False)
class Regions:
    """Each region has a name, and one shape in the grid's coordinates."""

    names: Names
    shapes: np.ndarray  # empty if the case gives only their names
    left_out: list[str]  # for want of an area
    warnings: list[str]

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        return _bounds(self.shapes)

    @functools.cached_property
    def whole(self) -> Any:
        """Give the union of all the regions."""
        return _joined(self.shapes)

    def nearest(self, x: np.ndarray, y: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Find which of some points lie within reach of a border, and whose border is the nearest to each."""
        if not len(x):
            return np.zeros(0, np.intp), np.zeros(0, np.intp)
        tree, owners = self._stretches
        near, stretch = tree.query_nearest(library("shapely").points(x, y), min(reach, 1e300), all_matches=False)
        return near, owners[stretch]

    @functools.cached_property
    def _stretches(self) -> tuple[Any, np.ndarray]:
        """Cut the borders into short lines, each with its region. A distance to a polygon visits every vertex."""
        shapely = library("shapely")
        parts, region = shapely.get_parts(self.shapes, return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        points, ring = shapely.get_coordinates(rings, return_index=True)
        first = ring.searchsorted(ring)
        last = ring.searchsorted(ring, "right") - 1
        starts = np.flatnonzero((np.arange(len(ring)) - first) % _EDGES_IN_A_STRETCH == 0)
        vertices = np.minimum(starts[:, None] + np.arange(_EDGES_IN_A_STRETCH + 1), last[starts, None])
        is_line = starts < last[starts]
        return shapely.STRtree(shapely.linestrings(points[vertices[is_line]])), region[part[ring[starts[is_line]]]]


def outline(shape: Any) -> np.ndarray:
    """Give a shape's edges as [edge, start or end, x or y], each with the inside on its left."""
    shapely = library("shapely")
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    return np.stack([points[:-1], points[1:]], axis=1)[ring[:-1] == ring[1:]]


def _cached(function: Callable[..., T]) -> Callable[..., T]:
    """Keep what a function gives for a file of regions, until that file changes."""
    by_stamp = functools.lru_cache(8)(lambda stamp, *arguments: function(*arguments))
    return functools.wraps(function)(lambda source, *others: by_stamp(features.stamp(source), source, *others))


read = _cached(features.read)


@_cached
def regions(source: RegionsFile, crs: str | None) -> Regions:
    """Polygons that have one name are one region. With no `crs` the coordinates are taken as they stand."""
    stored = read(source)
    parts: dict[str, list[Any]] = {}
    for label, shape in zip(stored.labels, _valid(_projected(source, stored, crs)), strict=True):
        if shape.area:
            parts.setdefault(label, []).append(shape)
    if not parts:
        raise DataError(f"{source.path} has no polygon with an area")
    aliases = [*_implied_aliases(stored, list(parts)), *source.aliases]
    names = _named(list(parts), aliases, stored.named_by[-1] if stored.named_by else "name")
    names.parts = stored.named_by
    names.lack_a_name = source.name is None and not stored.named_by
    names.others = {name: list(zip(values, stored.labels, strict=True)) for name, values in stored.attributes.items()}
    shapes = np.array([_joined(np.array(pieces)) for pieces in parts.values()])
    warnings = _cut_out_enclaves(shapes, names.names)
    return Regions(names, shapes, sorted({*stored.others, *stored.labels} - parts.keys()), warnings)


@functools.lru_cache(8)
def without_polygons(source: RegionsFile) -> Regions:
    """Give regions that are only names, which serve a case with counts and no grid."""
    return Regions(_named(list(source.names), source.aliases, "name"), np.empty(0, object), [], [])


def _named(labels: list[str], aliases: Sequence[tuple[str, str]], attribute: str) -> Names:
    try:
        return Names(labels, aliases, attribute)
    except KeyError as error:
        region = error.args[0]
        raise DataError(f'an alias is of "{region}", which is no region; {choices(region, labels)}') from None


def _implied_aliases(stored: Features, labels: list[str]) -> list[tuple[str, str]]:
    """A merged polygon keeps its former name, and a name of several parts may go by its last if that is unique."""
    aliases = [(former, label) for former, label in stored.merged if label in labels and former not in labels]
    if len(stored.named_by) > 1:
        lasts = [label.rpartition(JOINER)[2] for label in labels]
        counts = Counter(map(plain, lasts))
        aliases += [(last, label) for last, label in zip(lasts, labels, strict=True) if counts[plain(last)] == 1]
    return aliases


@_cached
def natural_crs(source: RegionsFile) -> str | None:
    """Give the file's own projection or, if it is in degrees, an equal-area one around it."""
    stored = read(source)
    if not _is_in_degrees(source, stored):
        return stored.crs
    assert stored.crs
    middle = _bounds(_across_date_line(stored.shapes)).mean(axis=1)
    return projection.equal_area_around(*map(float, projection.transform(stored.crs, projection.DEGREES, *middle)))


def distortion(source: RegionsFile) -> str | None:
    """Say how far the file's own projection is from true to scale at its middle, if that matters."""
    crs = read(source).crs
    if not crs or natural_crs(source) != crs:
        return None
    return projection.distortion(crs, *regions(source, crs).bounds.mean(axis=1).tolist())


def _cut_out_enclaves(shapes: np.ndarray, names: list[str]) -> list[str]:
    """Cut each region that lies within another out of it. Give warnings of those, and of overlaps in part."""
    enclaves = []
    others = []
    whole = shapes.copy()
    for small, large, share in _overlaps(shapes):
        rest = only_polygons(shapes[large].difference(whole[small])) if share > 0.9 else None
        if rest and rest.area > 0.02 * whole[large].area:
            shapes[large] = rest
            enclaves.append(f'"{names[small]}" lies within "{names[large]}", and their overlap is given to it alone')
        else:
            others.append(
                f'"{names[small]}" and "{names[large]}" overlap on {share:.0%} of the first, and each gets half of that'
            )
    return [
        f"{warnings[0]}, as with {len(warnings) - 1:,} more" if warnings[1:] else warnings[0]
        for warnings in (enclaves, others)
        if warnings
    ]


def _projected(source: RegionsFile, stored: Features, crs: str | None) -> np.ndarray:
    shapely = library("shapely")
    shapes = stored.shapes
    if crs and _is_in_degrees(source, stored):
        # Mended first, so that the halves of a region cut at the date line join while they still meet exactly.
        shapes = shapely.segmentize(_valid(_across_date_line(shapes)), _LONGEST_EDGE)
    if not crs or not stored.crs or crs == stored.crs:
        return shapes
    shapes = shapely.transform(shapes, functools.partial(projection.transform, stored.crs, crs), interleaved=False)
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise DataError(f"{source.path}: the grid's projection cannot show all of it; give another grid.crs")
    return shapes


def _is_in_degrees(source: RegionsFile, stored: Features) -> bool:
    """Tell whether a file is in degrees, and refuse it if its coordinates cast doubt on that."""
    look_so = projection.may_be_degrees(*_bounds(stored.shapes))
    said_so = bool(stored.crs and projection.system(stored.crs).is_geographic)
    if look_so and not stored.crs:
        raise DataError(
            f"{source.path} names no projection, and its coordinates may be degrees, which must not be taken for"
            " kilometres; add its .prj file, or say grid.crs = false to take them as they stand"
        )
    if said_so and not look_so:
        raise DataError(
            f"{source.path} is said to be in degrees, as GeoJSON is by default, but its coordinates are too large for"
            " that; say grid.crs = false to take them as they stand"
        )
    return said_so


def _bounds(shapes: np.ndarray) -> np.ndarray:
    """Give the box around some shapes, as [x or y, low or high]."""
    return library("shapely").total_bounds(shapes).reshape(2, 2).T


def _valid(shapes: np.ndarray) -> np.ndarray:
    """Mend invalid polygons. Both halves of a bow tie are kept, and parts that overlap are joined."""
    shapely = library("shapely")
    shapes = shapes.copy()
    is_invalid = ~shapely.is_valid(shapes)
    shapes[is_invalid] = shapely.make_valid(shapes[is_invalid], method="structure", keep_collapsed=False)
    return shapes


def cut_to(frame: Any, shapes: np.ndarray) -> np.ndarray:
    """Clip each of the shapes to the polygon `frame`."""
    shapely = library("shapely")
    shapes = shapes.copy()
    shapely.prepare(frame)
    shapes[~shapely.intersects(frame, shapes)] = shapely.Polygon()
    for number in np.flatnonzero(~shapely.contains_properly(frame, shapes) & ~shapely.is_empty(shapes)):
        # Cutting by the whole of a detailed coast, for each of hundreds of regions, would take minutes.
        box = np.reshape(shapes[number].bounds, (2, 2))
        near = shapely.clip_by_rect(frame, *(box + np.ptp(box, axis=0) * [[-0.01], [0.01]]).ravel())
        shapes[number] = only_polygons(shapely.intersection(shapes[number], _valid(np.array([near]))[0]))
    return shapes


def _across_date_line(shapes: np.ndarray) -> np.ndarray:
    """Move longitudes to 0 to 360 if that brings the shapes together, whether or not they are cut at 180."""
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


def _joined(shapes: np.ndarray) -> Any:
    """Give the union of shapes, with the thin gaps between them filled, which would otherwise be shores."""
    shapely = library("shapely")
    if len(shapes) == 1:
        return shapes[0]
    extent = np.ptp(_bounds(shapes), axis=1).max()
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


def _overlaps(shapes: np.ndarray) -> list[tuple[int, int, float]]:
    """List the pairs that share more than slivers: the smaller, the larger, and the share of the smaller."""
    shapely = library("shapely")
    areas = shapely.area(shapes)
    boxes = shapely.bounds(shapes)
    rank = areas.argsort(kind="stable").argsort()
    pairs = shapely.STRtree(shapes).query(shapes)
    pairs = pairs[:, rank[pairs[0]] < rank[pairs[1]]]
    small, large = pairs
    # Intersecting all neighbours would take minutes, so some points where their boxes meet are tried first.
    low = np.maximum(boxes[small, :2], boxes[large, :2])
    high = np.minimum(boxes[small, 2:], boxes[large, 2:])
    points = [low + (high - low) * share for share in (np.arange(1, 25)[:, None] * (0.7549, 0.5698)) % 1]
    points.append(shapely.get_coordinates(shapely.point_on_surface(shapes))[small])
    shapely.prepare(shapes)
    is_suspect = np.zeros(len(small), bool)
    for x, y in map(np.transpose, points):
        is_suspect |= shapely.contains_xy(shapes[small], x, y) & shapely.contains_xy(shapes[large], x, y)
    small, large = pairs[:, is_suspect]
    shares = shapely.area(shapely.intersection(shapes[small], shapes[large])) / areas[small]
    return [pair for pair in zip(small.tolist(), large.tolist(), shares.tolist(), strict=True) if pair[2] > _SLIVERS]

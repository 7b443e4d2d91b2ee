"""A file's regions in the grid's coordinates: named, mended and projected."""

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import DataError, choices
from . import features, mending, projection
from .features import Features, RegionsFile
from .features import side_files as side_files
from .names import JOINER, Names, plain
from .projection import library

_LONGEST_EDGE = 0.05  # degrees. A longer one would not stay straight when projected
_EDGES_IN_A_STRETCH = 32


@dataclass(eq=False)
class Regions:
    """Named regions, each with one shape in the grid's coordinates."""

    names: Names
    shapes: np.ndarray  # empty if the case gives only their names
    left_out: list[str]  # for want of an area
    warnings: list[str]

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        """The low and the high of x and of y."""
        return library("shapely").total_bounds(self.shapes).reshape(2, 2).T

    @functools.cached_property
    def whole(self) -> Any:
        """The union of all the regions."""
        return mending.joined(self.shapes)

    def nearest(self, x: np.ndarray, y: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Which of some points lie within reach of a border, and whose border is the nearest to each."""
        if not len(x):
            return np.zeros(0, np.intp), np.zeros(0, np.intp)
        tree, owners = self._stretches
        near, stretch = tree.query_nearest(library("shapely").points(x, y), min(reach, 1e300), all_matches=False)
        return near, owners[stretch]

    @functools.cached_property
    def _stretches(self) -> tuple[Any, np.ndarray]:
        """The borders in short lines, and the region of each. The distance to a whole polygon visits every vertex."""
        shapely = library("shapely")
        parts, region = shapely.get_parts(self.shapes, return_index=True)
        rings, part = shapely.get_rings(parts, return_index=True)
        points, ring = shapely.get_coordinates(rings, return_index=True)
        first, last = ring.searchsorted(ring), ring.searchsorted(ring, "right") - 1
        starts = np.flatnonzero((np.arange(len(ring)) - first) % _EDGES_IN_A_STRETCH == 0)
        vertices = np.minimum(starts[:, None] + np.arange(_EDGES_IN_A_STRETCH + 1), last[starts, None])
        is_line = starts < last[starts]
        return shapely.STRtree(shapely.linestrings(points[vertices[is_line]])), region[part[ring[starts[is_line]]]]


def outline(shape: Any) -> np.ndarray:
    """A shape's edges as [edge, start or end, x or y], each with the inside on its left."""
    shapely = library("shapely")
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    return np.stack([points[:-1], points[1:]], axis=1)[ring[:-1] == ring[1:]]


def read(source: RegionsFile) -> Features:
    """A file is read once, unless it changes."""
    return _read(source, features.stamp(source))


def regions(source: RegionsFile, crs: str | None) -> Regions:
    """With no `crs` the coordinates are taken as they stand. Polygons that have one name are one region."""
    return _regions(source, features.stamp(source), crs)


@functools.lru_cache(8)
def without_polygons(source: RegionsFile) -> Regions:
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


def natural_crs(source: RegionsFile) -> str | None:
    """The file's own projection or, if it is in degrees, an equal-area one around it."""
    return _natural_crs(source, features.stamp(source))


def distortion(source: RegionsFile) -> str | None:
    """Says how far the file's own projection is from true to scale at its middle, if that matters."""
    crs = read(source).crs
    if not crs or natural_crs(source) != crs:
        return None
    return projection.distortion(crs, *regions(source, crs).bounds.mean(axis=1).tolist())


@functools.lru_cache(8)
def _natural_crs(source: RegionsFile, stamp: object) -> str | None:
    stored = read(source)
    if not _is_in_degrees(source, stored):
        return stored.crs
    assert stored.crs
    west, south, east, north = library("shapely").total_bounds(mending.across_date_line(stored.shapes))
    middle = projection.transform(stored.crs, projection.DEGREES, (west + east) / 2, (south + north) / 2)
    return projection.equal_area_around(*map(float, middle))


@functools.lru_cache(8)
def _read(source: RegionsFile, stamp: object) -> Features:
    return features.read(source)


@functools.lru_cache(8)
def _regions(source: RegionsFile, stamp: object, crs: str | None) -> Regions:
    stored = read(source)
    parts: dict[str, list[Any]] = {}
    for label, shape in zip(stored.labels, mending.valid(_projected(source, stored, crs)), strict=True):
        if shape.area:
            parts.setdefault(label, []).append(shape)
    if not parts:
        raise DataError(f"{source.path} has no polygon with an area")
    aliases = [*_implied_aliases(stored, list(parts)), *source.aliases]
    names = _named(list(parts), aliases, stored.named_by[-1] if stored.named_by else "name")
    names.parts = stored.named_by
    names.lack_a_name = source.name is None and not stored.named_by
    names.others = {name: list(zip(values, stored.labels, strict=True)) for name, values in stored.attributes.items()}
    shapes = np.array([mending.joined(np.array(pieces)) for pieces in parts.values()])
    return Regions(
        names, shapes, sorted({*stored.others, *stored.labels} - parts.keys()), _cut_holes(shapes, names.names)
    )


def _cut_holes(shapes: np.ndarray, names: list[str]) -> list[str]:
    """For regions that lie within others. Gives warnings of those, and of regions that overlap in part."""
    enclaves, others = [], []
    whole = shapes.copy()
    for small, large, share in mending.overlaps(shapes):
        rest = mending.only_polygons(shapes[large].difference(whole[small])) if share > 0.9 else None
        if rest and rest.area > 0.02 * whole[large].area:
            shapes[large] = rest
            enclaves.append(f'"{names[small]}" lies within "{names[large]}", and their overlap is given to it alone')
        else:
            others.append(
                f'"{names[small]}" and "{names[large]}" overlap on {share:.0%} of the first, and each gets half of that'
            )
    return [
        texts[0] + (f", as with {len(texts) - 1:,} more" if texts[1:] else "") for texts in (enclaves, others) if texts
    ]


def _projected(source: RegionsFile, stored: Features, crs: str | None) -> np.ndarray:
    shapely = library("shapely")
    shapes = stored.shapes
    if crs and _is_in_degrees(source, stored):
        # Mended first, so that the halves of a region cut at the date line join while they still meet exactly.
        shapes = shapely.segmentize(mending.valid(mending.across_date_line(shapes)), _LONGEST_EDGE)
    if not crs or not stored.crs or crs == stored.crs:
        return shapes
    shapes = shapely.transform(shapes, functools.partial(projection.transform, stored.crs, crs), interleaved=False)
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise DataError(f"{source.path}: the grid's projection cannot show all of it; give another grid.crs")
    return shapes


def _is_in_degrees(source: RegionsFile, stored: Features) -> bool:
    """It refuses a file whose coordinates cast doubt on that."""
    look_so = projection.may_be_degrees(*library("shapely").total_bounds(stored.shapes).reshape(2, 2).T)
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

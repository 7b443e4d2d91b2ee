"""Regions from GeoJSON, a shapefile or a GeoPackage: read, mended, projected and joined."""

import functools
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import choices
from .. import limits
from ..case import RegionsFile
from . import projection
from .libraries import PlaceError, library
from .names import Names

_ENDINGS = (".geojson", ".json", ".shp", ".zip", ".gpkg")
_WIDEST_GAP = 1e-3  # between two regions that are meant to meet, of the size of them all
_LONGEST_EDGE = 0.25  # degrees. A longer one would not stay straight when projected


class Stored(NamedTuple):
    names: list[str]
    shapes: np.ndarray
    crs: str | None

    @property
    def corners(self) -> np.ndarray:
        """The x and the y of the regions' boxes' corners."""
        return library("shapely").bounds(library("shapely").get_parts(self.shapes)).reshape(-1, 2).T


@dataclass(eq=False)
class Regions:
    """In the grid's coordinates."""

    names: Names
    shapes: np.ndarray

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        """The low and the high of x and of y."""
        return library("shapely").total_bounds(self.shapes).reshape(2, 2).T

    @functools.cached_property
    def whole(self) -> Any:
        """Their union. A thin gap between two of them would otherwise be a shore."""
        shapely, gap = library("shapely"), _WIDEST_GAP * np.ptp(self.bounds, axis=1).max()
        if shapely.coverage_is_valid(self.shapes, gap_width=gap):
            return shapely.coverage_union_all(self.shapes)
        whole = shapely.union_all(self.shapes)
        closed = whole.buffer(gap / 2, join_style="mitre").buffer(-gap / 2, join_style="mitre")
        fillings = shapely.buffer(
            shapely.get_parts(_polygons(closed.difference(whole))), 1e-6 * gap, join_style="mitre"
        )
        filling, _ = shapely.STRtree(self.shapes).query(fillings, "intersects")
        return _polygons(shapely.union_all([whole, *fillings[np.bincount(filling, minlength=len(fillings)) > 1]]))


def outline(shape: Any) -> np.ndarray:
    """A shape's edges as [edge, start or end, x or y], each with the inside on its left."""
    shapely = library("shapely")
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    return np.stack([points[:-1], points[1:]], axis=1)[ring[:-1] == ring[1:]]


def side_files(path: Path) -> list[Path]:
    endings = (".dbf", ".shx", ".prj", ".cpg") if path.suffix.lower() == ".shp" else ()
    return [
        one for ending in endings for case in (str.lower, str.upper) if (one := path.with_suffix(case(ending))).exists()
    ]


def read(source: RegionsFile) -> Stored:
    return _read(source, _stamp(source.path))


def regions(source: RegionsFile, crs: str | None) -> Regions:
    """With no `crs` the coordinates are taken as they stand."""
    return _regions(source, _stamp(source.path), crs)


def _stamp(path: Path) -> tuple[tuple[int, int], ...]:
    """So that a file is read once, unless it changes."""
    if not path.is_file():
        raise PlaceError(f"{path}: there is no such file")
    if path.suffix.lower() not in _ENDINGS:
        raise PlaceError(f"{path}: the name must end in {', '.join(_ENDINGS)}")
    return tuple((one.stat().st_size, one.stat().st_mtime_ns) for one in (path, *side_files(path)))


@functools.lru_cache(8)
def _regions(source: RegionsFile, stamp: object, crs: str | None) -> Regions:
    shapely, stored = library("shapely"), read(source)
    shapes = stored.shapes
    if crs and stored.crs and crs != stored.crs:
        if projection.system(stored.crs).is_geographic:
            require_degrees(source, stored)
            shapes = shapely.segmentize(shapes, _LONGEST_EDGE)
        shapes = shapely.transform(shapes, functools.partial(projection.transform, stored.crs, crs), interleaved=False)
        if not np.isfinite(shapely.bounds(shapes)).all():
            raise PlaceError(f"{source.path}: grid.crs cannot show all of it")
        shapes = np.array([_polygons(shape) for shape in shapely.make_valid(shapes)])
    elif crs and not stored.crs:
        refuse_bare_degrees(source, stored)
    try:
        return Regions(Names(stored.names, source.aliases), shapes)
    except KeyError as error:
        raise PlaceError(
            f'an alias is of "{error.args[0]}", which is no region; {choices(error.args[0], stored.names)}'
        ) from None


def require_degrees(source: RegionsFile, stored: Stored) -> None:
    if not projection.may_be_degrees(*stored.corners):
        raise PlaceError(
            f"{source.path} is said to be in degrees, as GeoJSON is by default, but its coordinates are too large for"
            " that; say grid.crs = false to take them as they stand"
        )


def refuse_bare_degrees(source: RegionsFile, stored: Stored) -> None:
    if projection.may_be_degrees(*stored.corners):
        raise PlaceError(
            f"{source.path} names no projection, and its coordinates may be degrees, which must not be taken for"
            " kilometres; add its .prj file, or say grid.crs = false to take them as they stand"
        )


@functools.lru_cache(8)
def _read(source: RegionsFile, stamp: object) -> Stored:
    shapely = library("shapely")
    about, geometry, columns = _features(source)
    with np.errstate(invalid="ignore"):
        shapes = shapely.force_2d(shapely.from_wkb(geometry, on_invalid="fix"))
    if (count := shapely.get_num_coordinates(shapes).sum()) > limits.VERTICES:
        raise PlaceError(f"{source.path} has {count:,} vertices, and the limit is {limits.VERTICES:,}; simplify it")
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise PlaceError(f"{source.path} has a coordinate that is not a number")
    parts: dict[str, list[Any]] = {}
    labels = _labels(source, dict(zip(about["fields"], columns, strict=True)), len(shapes))
    for number, (label, shape) in enumerate(zip(labels, shapely.make_valid(shapes, method="structure"), strict=True)):
        if shape is not None and shape.area:
            if not label:
                raise PlaceError(f'{source.path}: polygon {number + 1} has no "{source.name}"')
            parts.setdefault(label, []).append(_polygons(shape))
    if not 0 < len(parts) <= limits.REGIONS:
        raise PlaceError(f"{source.path} has {len(parts):,} regions with an area; give from 1 to {limits.REGIONS:,}")
    joined = [some[0] if len(some) == 1 else Regions(Names([]), np.array(some)).whole for some in parts.values()]
    return Stored(list(parts), np.array(joined), about["crs"])


def _features(source: RegionsFile) -> tuple[dict[str, Any], np.ndarray, list[np.ndarray]]:
    pyogrio = library("pyogrio")
    try:
        with warnings.catch_warnings(action="ignore"):
            layers = [
                name
                for name, kind in pyogrio.list_layers(source.path)
                if kind and ("Polygon" in kind or kind == "Unknown")
            ]
            if not layers:
                raise PlaceError(f"{source.path} has no polygons")
            if source.layer not in layers and (source.layer or len(layers) > 1):
                raise PlaceError(f"{source.path}: say which layer to read; {choices(source.layer or '', layers)}")
            about, _, geometry, columns = library("pyogrio.raw").read(source.path, layer=source.layer or layers[0])
    except (RuntimeError, ValueError, OSError) as error:
        cause = str(error).partition(";")[0]
        raise PlaceError(f"{source.path} cannot be read as GeoJSON, a shapefile or a GeoPackage: {cause}") from None
    return about, geometry, list(columns)


def _labels(source: RegionsFile, attributes: dict[str, np.ndarray], count: int) -> list[str]:
    """With no attribute named, they are the attribute "name" if there is one, and otherwise numbers."""
    wanted = source.name or "name"
    name = wanted if wanted in attributes else next((one for one in attributes if one.lower() == wanted.lower()), None)
    if name is None and source.name:
        raise PlaceError(f'{source.path} has no attribute "{source.name}"; {choices(source.name, attributes)}')
    values = range(1, count + 1) if name is None else attributes[name].tolist()
    return [
        "" if one is None or one != one else f"{one:.15g}" if isinstance(one, float) else str(one).strip()
        for one in values
    ]


def _polygons(shape: Any) -> Any:
    """Without the lines and points that mending or cutting leaves."""
    shapely = library("shapely")
    parts = shapely.get_parts(shapely.get_parts(shape))
    return shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))

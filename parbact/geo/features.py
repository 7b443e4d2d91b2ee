"""The labelled polygons of GeoJSON, a shapefile or a GeoPackage, as the file has them."""

import re
import warnings
import zipfile
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from ..errors import DataError, choices
from ..files import as_text
from . import projection
from .names import JOINER, Names
from .projection import library

_GEOJSON = (".geojson", ".json", ".topojson")
_ENDINGS = (*_GEOJSON, ".shp", ".zip", ".gpkg")
_UNDECLARED = "ISO-8859-1"  # pyogrio's name for the bytes of a shapefile that states no encoding


@dataclass(frozen=True)
class RegionsFile:
    """Regions are the polygons of a file, or else mere `names`."""

    path: Path
    name: tuple[str, ...] | None  # the attributes that label the polygons. With an empty tuple they are numbered
    aliases: tuple[tuple[str, str], ...]
    layer: str | None
    array: bytes | None = field(default=None, repr=False)
    merge: tuple[tuple[str, str], ...] = ()  # a polygon's label, and the region that it joins
    names: tuple[str, ...] = ()


class Features(NamedTuple):
    """Each of a file's polygons has a label."""

    labels: list[str]
    shapes: np.ndarray
    crs: str | None
    attributes: dict[str, list[str]]  # all that might name them too
    others: list[str]  # the labels of features that have no polygon
    named_by: list[str]  # the attributes that the labels are made of; none if they are numbers
    merged: list[tuple[str, str]]  # former labels, each with the one that it has now


def side_files(path: Path) -> list[Path]:
    """Give the files that lie beside a shapefile and belong to it."""
    endings = (".dbf", ".shx", ".prj", ".cpg") if path.suffix.lower() == ".shp" else ()
    spellings = (path.with_suffix(case(ending)) for ending in endings for case in (str.lower, str.upper))
    return [file for file in spellings if file.exists()]


def stamp(source: RegionsFile) -> tuple[tuple[int, int], ...]:
    """Give the sizes and modification times of the regions' files, as a key for caches."""
    if source.names:
        raise DataError("a grid or a map needs their polygons; give their file in the place of names")
    if source.array:
        return ()
    path = source.path
    if not path.is_file():
        raise DataError(f"{path}: there is no such file")
    if path.suffix.lower() not in _ENDINGS:
        raise DataError(f"{path}: the name must end in {', '.join(_ENDINGS)}")
    return tuple((file.stat().st_size, file.stat().st_mtime_ns) for file in (path, *side_files(path)))


def read(source: RegionsFile) -> Features:
    """Read the polygons with their labels, merged as the case says. Raises DataError."""
    about, geometry, columns = _layer(source)
    shapes = _shapes(source.path, geometry)
    kept = np.flatnonzero(~library("shapely").is_empty(shapes))
    if not len(kept):
        raise DataError(f"{source.path} has no polygons")
    fields = dict(zip(about["fields"], columns, strict=True))
    named_by = _naming_attributes(source, fields)
    parts = [list(map(_label, fields[attribute].tolist())) for attribute in named_by]
    for attribute, values in zip(named_by, parts, strict=True):
        if unnamed := [row for row in kept if not values[row]]:
            raise DataError(f'{source.path}: polygon {unnamed[0] + 1} has no "{attribute}"')
    labels = list(map(JOINER.join, zip(*parts, strict=True))) or [str(row + 1) for row in range(len(shapes))]
    merged = _merged(source, labels)
    labels = [merged.get(label, label) for label in labels]
    names = [labels[row] for row in kept]
    if (count := len(set(names))) > limits.REGIONS:
        raise DataError(f"{source.path} has {count:,} regions, and the limit is {limits.REGIONS:,}")
    others = sorted({*labels} - {*names, ""}) if named_by else []
    attributes = {
        name: list(map(_label, values[kept].tolist()))
        for name, values in fields.items()
        if [name] != named_by and _may_be_labels(values)
    }
    crs = projection.on_earth(about["crs"])
    return Features(names, shapes[kept], crs, attributes, others, named_by, list(merged.items()))


def _shapes(path: Path, geometry: np.ndarray) -> np.ndarray:
    """Decode and check the features' geometry. A feature with no polygon gets an empty one."""
    shapely = library("shapely")
    with np.errstate(invalid="ignore"):
        shapes = shapely.force_2d(shapely.from_wkb(geometry, on_invalid="fix"))
    _require_all_read(path, geometry, shapes)
    if (count := shapely.get_num_coordinates(shapes).sum()) > limits.VERTICES:
        raise DataError(f"{path} has {count:,} vertices, and the limit is {limits.VERTICES:,}; simplify it")
    if not (np.abs(shapely.get_coordinates(shapes)) < 1e100).all():
        raise DataError(f"{path} has a coordinate that is not a number, or is far too large")
    return np.array([only_polygons(shape) for shape in shapes], dtype=object)


def only_polygons(shape: Any) -> Any:
    """Drop the lines and points of a collection, which mending and cutting leave too."""
    shapely = library("shapely")
    if shapely.get_type_id(shape) in (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON):
        return shape
    parts = shapely.get_parts(shape)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    return shapely.MultiPolygon(list(parts[shapely.get_type_id(parts) == shapely.GeometryType.POLYGON]))


def _may_be_labels(values: np.ndarray) -> bool:
    """Texts and whole numbers may. Lists, such as the groups that DHIS2 gives each unit, may not."""
    if values.dtype.kind == "O":
        return not any(isinstance(value, np.ndarray | list | dict) for value in values)
    return values.dtype.kind in "Uiu" or (values.dtype.kind == "f" and not (values % 1).any())


def _merged(source: RegionsFile, labels: list[str]) -> dict[str, str]:
    """Give the new label of each polygon that `merge` lists."""
    merged: dict[str, str] = {}
    known = Names(list(dict.fromkeys(labels)) if source.merge else [])
    for member, whole in source.merge:
        if (number := known.find(member)) is None:
            raise DataError(f'merge: no polygon is named "{member}"; {choices(member, known.names)}')
        if merged.setdefault(known.names[number], whole) != whole:
            raise DataError(f'merge: "{member}" cannot be a part of two regions')
    return merged


def _require_all_read(path: Path, stored: np.ndarray, shapes: np.ndarray) -> None:
    """GDAL silently leaves out a geometry, or a ring, that it cannot read. A feature may also rightly have none."""
    missing = np.flatnonzero(library("shapely").is_missing(shapes))
    rightly = sum(geometry is None for geometry in stored)
    if _is_geojson(path):
        text = path.read_bytes()
        rightly = len(re.findall(rb'"geometry"\s*:\s*null', text))
        for numbers in re.finditer(rb'"coordinates"\s*:[][\d\s,.eE+-]*', text):
            if numbers[0].count(b"[") != numbers[0].count(b"]"):
                line = text.count(b"\n", 0, numbers.end()) + 1
                raise DataError(f"{path}: line {line} has a coordinate that is not a number")
    elif path.suffix.lower() == ".shp":
        with path.open("rb") as file:
            if 2 * int.from_bytes(file.read(28)[24:], "big") > path.stat().st_size:  # the length in its header
                raise DataError(f"{path} has been cut short")
    if len(missing) > rightly:
        which = "one of its features" if rightly else f"feature {missing[0] + 1}"
        raise DataError(f"{path}: {which} has a geometry that cannot be read; check its type and its coordinates")


def _layer(source: RegionsFile) -> tuple[dict[str, Any], np.ndarray, list[np.ndarray]]:
    # By default GDAL refuses a feature of more than about a million vertices.
    library("pyogrio").set_gdal_config_options({"OGR_GEOJSON_MAX_OBJ_SIZE": "0"})
    try:
        with warnings.catch_warnings(action="ignore"):
            layers: dict[str, Any] = {"regions": (source.array, None)} if source.array else _layers(source.path)
            if not layers:
                raise DataError(f"{source.path} has no polygons")
            if source.layer not in layers and (source.layer or len(layers) > 1):
                raise DataError(f"{source.path}: say which layer to read; {choices(source.layer or '', layers)}")
            address, layer = layers[source.layer or next(iter(layers))]
            about, _, geometry, columns = library("pyogrio.raw").read(address, layer=layer)
            if about["encoding"] == _UNDECLARED:
                columns = [_as_texts(column) if column.dtype == object else column for column in columns]
    except UnicodeDecodeError:
        raise DataError(f"{source.path}: its text is not in UTF-8; save it so") from None
    except (RuntimeError, ValueError, OSError, zipfile.BadZipFile) as error:
        cause = str(error).partition(";")[0]
        raise DataError(f"{source.path} cannot be read as GeoJSON, a shapefile or a GeoPackage: {cause}") from None
    return about, geometry, list(columns)


def _as_texts(column: np.ndarray) -> np.ndarray:
    """Read the bytes of a column of text as those of any other file."""
    raw = "\t".join(str(value or "").replace("\t", " ") for value in column).encode(_UNDECLARED)
    return np.array(as_text(raw).split("\t"), object)


def _is_geojson(path: Path) -> bool:
    """TopoJSON has the same endings, and several layers."""
    return path.suffix.lower() in _GEOJSON and not re.search(rb'"type"\s*:\s*"Topology"', path.read_bytes())


def _layers(path: Path) -> dict[str, tuple[str, str | None]]:
    """List the layers that may have polygons, each with GDAL's address for its file and its name there."""
    if _is_geojson(path):  # it has one, and asking would parse it all once more
        return {path.stem: (str(path), None)}
    addresses = [str(path)]
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            members = [PurePosixPath(name) for name in archive.namelist()]
        # macOS adds a "._" twin of every file.
        endings = {*_ENDINGS} - {".zip", ".json"}
        wanted = [member for member in members if member.suffix.lower() in endings and member.name[0] != "."]
        addresses = [f"/vsizip/{path}/{member}" for member in wanted]
    layers: dict[str, tuple[str, str | None]] = {}
    for address in addresses:
        for name, kind in library("pyogrio").list_layers(address):
            if kind and "Point" not in kind and "Line" not in kind:
                layers[address.removeprefix(f"/vsizip/{path}/") if name in layers else name] = address, name
    return layers


def _naming_attributes(source: RegionsFile, attributes: dict[str, np.ndarray]) -> list[str]:
    """Give the labelling attributes as the file spells them. The default is "name", if there is one."""
    spellings = {name.lower(): name for name in attributes} | {name: name for name in attributes}
    if source.name is None:
        return [spellings["name"]] if "name" in spellings else []
    for wanted in source.name:
        if wanted not in spellings and wanted.lower() not in spellings:
            known = choices(wanted, attributes) if attributes else "it has none at all"
            raise DataError(f'{source.path} has no attribute "{wanted}"; {known}')
    return [spellings.get(wanted) or spellings[wanted.lower()] for wanted in source.name]


def _label(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return ", ".join(map(_label, value.tolist()))
    if value is None or value != value:
        return ""
    return f"{value:.15g}" if isinstance(value, float) else str(value).strip()

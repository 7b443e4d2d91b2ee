"""The labelled polygons of GeoJSON, a shapefile or a GeoPackage, as the file has them."""

import warnings
import zipfile
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from ...errors import choices
from .. import limits
from ..case import RegionsFile
from . import projection
from .libraries import PlaceError, library
from .mending import only_polygons

_GEOJSON = (".geojson", ".json")
_ENDINGS = (*_GEOJSON, ".shp", ".zip", ".gpkg")


class Features(NamedTuple):
    labels: list[str]
    shapes: np.ndarray
    crs: str | None


def side_files(path: Path) -> list[Path]:
    endings = (".dbf", ".shx", ".prj", ".cpg") if path.suffix.lower() == ".shp" else ()
    spellings = (path.with_suffix(case(ending)) for ending in endings for case in (str.lower, str.upper))
    return [one for one in spellings if one.exists()]


def stamp(path: Path) -> tuple[tuple[int, int], ...]:
    """What changes when the file does."""
    if not path.is_file():
        raise PlaceError(f"{path}: there is no such file")
    if path.suffix.lower() not in _ENDINGS:
        raise PlaceError(f"{path}: the name must end in {', '.join(_ENDINGS)}")
    return tuple((one.stat().st_size, one.stat().st_mtime_ns) for one in (path, *side_files(path)))


def read(source: RegionsFile) -> Features:
    shapely = library("shapely")
    about, geometry, columns = _layer(source)
    with np.errstate(invalid="ignore"):
        shapes = shapely.force_2d(shapely.from_wkb(geometry, on_invalid="fix"))
    if (count := shapely.get_num_coordinates(shapes).sum()) > limits.VERTICES:
        raise PlaceError(f"{source.path} has {count:,} vertices, and the limit is {limits.VERTICES:,}; simplify it")
    if not (np.abs(shapely.get_coordinates(shapes)) < 1e100).all():
        raise PlaceError(f"{source.path} has a coordinate that is not a number, or is far too large")
    shapes = np.array([only_polygons(shape) for shape in shapes], dtype=object)
    kept = np.flatnonzero(~shapely.is_empty(shapes))
    if not len(kept):
        raise PlaceError(f"{source.path} has no polygons")
    labels = _labels(source, dict(zip(about["fields"], columns, strict=True)), kept)
    if (count := len(set(labels))) > limits.REGIONS:
        raise PlaceError(f"{source.path} has {count:,} regions, and the limit is {limits.REGIONS:,}")
    return Features(labels, shapes[kept], projection.on_earth(about["crs"]))


def _layer(source: RegionsFile) -> tuple[dict[str, Any], np.ndarray, list[np.ndarray]]:
    # By default GDAL refuses a feature of more than about a million vertices.
    library("pyogrio").set_gdal_config_options({"OGR_GEOJSON_MAX_OBJ_SIZE": "0"})
    try:
        with warnings.catch_warnings(action="ignore"):
            layers = _layers(source.path)
            if not layers:
                raise PlaceError(f"{source.path} has no polygons")
            if source.layer not in layers and (source.layer or len(layers) > 1):
                raise PlaceError(f"{source.path}: say which layer to read; {choices(source.layer or '', layers)}")
            address, layer = layers[source.layer or next(iter(layers))]
            about, _, geometry, columns = library("pyogrio.raw").read(address, layer=layer)
    except UnicodeDecodeError:
        raise PlaceError(f"{source.path}: its text is not in UTF-8; save it so") from None
    except (RuntimeError, ValueError, OSError, zipfile.BadZipFile) as error:
        cause = str(error).partition(";")[0]
        raise PlaceError(f"{source.path} cannot be read as GeoJSON, a shapefile or a GeoPackage: {cause}") from None
    return about, geometry, list(columns)


def _layers(path: Path) -> dict[str, tuple[str, str | None]]:
    """Those that may have polygons, each with GDAL's address for its file and its name there."""
    if path.suffix.lower() in _GEOJSON:  # it has one, and asking would parse it all once more
        return {path.stem: (str(path), None)}
    addresses = [str(path)]
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            members = [PurePosixPath(name) for name in archive.namelist()]
        # macOS adds a "._" twin of every file.
        wanted = (
            one for one in members if one.suffix.lower() in {*_ENDINGS} - {".zip", ".json"} and one.name[0] != "."
        )
        addresses = [f"/vsizip/{path}/{one}" for one in wanted]
    layers: dict[str, tuple[str, str | None]] = {}
    for address in addresses:
        for name, kind in library("pyogrio").list_layers(address):
            if kind and "Point" not in kind and "Line" not in kind:
                layers[address.removeprefix(f"/vsizip/{path}/") if name in layers else name] = address, name
    return layers


def _labels(source: RegionsFile, attributes: dict[str, np.ndarray], rows: np.ndarray) -> list[str]:
    """With no attribute named, they are the attribute "name" if there is one, and otherwise numbers."""
    wanted = source.name or "name"
    name = wanted if wanted in attributes else next((one for one in attributes if one.lower() == wanted.lower()), None)
    if name is None and source.name:
        known = choices(source.name, attributes) if attributes else "it has none at all"
        raise PlaceError(f'{source.path} has no attribute "{source.name}"; {known}')
    labels = [_label(value) for value in (rows + 1 if name is None else attributes[name][rows]).tolist()]
    if "" in labels:
        raise PlaceError(f'{source.path}: polygon {rows[labels.index("")] + 1} has no "{name}"')
    return labels


def _label(value: Any) -> str:
    if value is None or value != value:
        return ""
    text = f"{value:.15g}" if isinstance(value, float) else str(value).strip()
    try:  # a shapefile with no .cpg is read as Latin-1, though most are now in UTF-8
        return text.encode("latin-1").decode()
    except UnicodeError:
        return text

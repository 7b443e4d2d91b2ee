"""Opening a GeoTIFF or an ESRI ASCII grid, through GDAL."""

import math
import re
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from xarray import DataArray

from ...errors import DataError
from ...geo.projection import library
from ..numerals import is_code, is_missing
from .raster import Window, choose, from_reader

TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # in either order of bytes, and as BigTIFF
# How far control points may lie from a north-up grid, in pixels. GDAL calls a fit exact within the same distance.
_MISFIT = 0.25
_HEADER = re.compile(rb"(?i)(\W*(ncols|nrows|[xy]llc\w+|cellsize|d[xy]|nodata\w*)\s+\S+[ \t\r]*\n?)*")
_DASH = re.compile(rb"-\s")
_WORD = re.compile(rb"(?<!\S)(?![-+]?[.,]?\d[\d.,eE+-]*(?!\S))\S+")
_FOR_A_WORD = b"-1e300"


def open_band(path: Path, name: str | None, files: ExitStack) -> DataArray:
    """Open the band of that number, or the only one, as a raster."""
    image = _open(path, files)
    band = int(choose(name, [str(index) for index in image.indexes]))
    numbers = _without_words(path, files) if image.driver == "AAIGrid" and _has_words(path) else image

    def read(window: Window) -> np.ndarray:
        values = numbers.read(band, window=tuple((cut.start, cut.stop) for cut in window), masked=True)
        values = values.astype(float).filled(np.nan)
        if numbers is not image:
            values[values == float(_FOR_A_WORD)] = np.nan
        if numbers.nodata is not None and np.isfinite(numbers.nodata):
            values[is_code(values, numbers.nodata)] = np.nan
        return values * image.scales[band - 1] + image.offsets[band - 1]

    placement = image.transform
    crs = image.crs
    if placement.b or placement.d:
        raise DataError("it is rotated; warp it so that north is up")
    if not placement.is_identity:
        lines = [(placement.e, placement.f), (placement.a, placement.c)]
    elif image.gcps[0]:
        points, crs = image.gcps
        lines = _fit(points, image.shape)
    elif image.tags(ns="RPC"):
        raise DataError("it is placed by a satellite's polynomials; warp it so that north is up")
    else:
        return from_reader(read, image.shape, first_row="north")
    centres = [edge + step * (np.arange(size) + 0.5) for (step, edge), size in zip(lines, image.shape, strict=True)]
    in_degrees = bool(crs) and crs.is_geographic and math.isclose(crs.units_factor[1], math.radians(1), rel_tol=1e-6)
    wkt = crs.to_wkt() if crs and (crs.is_geographic or crs.is_projected) else None
    units = image.units[band - 1] or ""
    return from_reader(read, image.shape, centres, x_is_longitude=in_degrees, units=units, crs=wkt)


def _has_words(path: Path) -> bool:
    """Tell whether an ESRI ASCII grid has one among its numbers, such as NA. GDAL would read it as 0."""
    with path.open("rb") as file:
        file.seek(_first_value(file.read(4096)))
        chunks = iter(lambda: file.read(2**22) + file.readline(), b"")
        return any(chunk.translate(None, b"0123456789.,eE+- \t\r\n\x1a") or _DASH.search(chunk) for chunk in chunks)


def _first_value(text: bytes) -> int:
    """Find where the values begin. That for no data, which ends the header, may be a word too."""
    header = _HEADER.match(text[:4096])
    assert header  # the pattern matches an empty text
    nodata = re.search(rb"(?i)nodata\w*\s+(?=\S+\s*\Z)", header[0])
    return (nodata or header).end()


def _without_words(path: Path, files: ExitStack) -> Any:
    """Open a copy of an ESRI ASCII grid with a number for each word that stands for no data."""
    text = path.read_bytes().rstrip(b"\x1a")
    start = _first_value(text)

    def number_for(word: re.Match[bytes]) -> bytes:
        spelling = word[0].decode(errors="replace")
        if spelling != "*" and not is_missing(spelling):
            line = 1 + text.count(b"\n", 0, start + word.start())
            raise DataError(f'line {line}: "{spelling[:40]}" is not a number')
        return _FOR_A_WORD

    numbers = text[:start] + _WORD.sub(number_for, text[start:])
    copy = files.enter_context(library("rasterio").MemoryFile(numbers, ext=".asc"))
    return files.enter_context(copy.open(driver="AAIGrid"))


def side_files(path: Path) -> list[Path]:
    """List the other files that GDAL reads with this one."""
    with ExitStack() as files:
        others = {Path(name) for name in _open(path, files).files if not path.samefile(name)}
    return sorted(other for other in others if not _is_for_display(other))


def _is_for_display(path: Path) -> bool:
    """A GIS leaves overviews and statistics beside a map that it has shown, which must not stop a resume."""
    if not path.name.lower().endswith(".aux.xml"):
        return path.suffix.lower() == ".ovr"
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError:
        return False
    histograms = {inner for outer in root.iter("Histograms") for inner in outer.iter()}
    return all(
        element.tag in ("PAMDataset", "PAMRasterBand", "Metadata") or element.get("key", "").startswith("STATISTICS_")
        for element in root.iter()
        if element not in histograms
    )


def _open(path: Path, files: ExitStack) -> Any:
    rasterio = library("rasterio")
    files.enter_context(warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning))
    files.enter_context(rasterio.Env(AAIGRID_DATATYPE="Float64"))
    with path.open("rb") as file:
        driver = "GTiff" if file.read(4) in TIFF_STARTS else "AAIGrid"
    return files.enter_context(rasterio.open(path, driver=driver))


def _fit(points: Sequence[Any], shape: tuple[int, int]) -> list[tuple[float, float]]:
    """Give, for y and for x, the step from one pixel to the next, and the first one's outer edge."""
    pixels = np.array([(point.row, point.col, 1) for point in points], float)
    places = np.array([(point.y, point.x) for point in points], float)
    if not (np.isfinite([*pixels.flat, *places.flat]).all() and np.ptp(np.c_[pixels[:, :2], places], axis=0).all()):
        raise DataError("its control points are too few to place it: they must differ in both row and column")
    corners = np.array([(row, column, 1) for row in (0, shape[0]) for column in (0, shape[1])])
    affine, _, rank, _ = np.linalg.lstsq(pixels, places, rcond=None)
    lines = []
    for n in range(2):
        step, edge = np.polyfit(pixels[:, n], places[:, n], 1)
        misfits = edge + step * pixels[:, n] - places[:, n]
        if rank == 3:
            # A turn that is slight between close points may be large at the corners.
            misfits = np.r_[misfits, edge + step * corners[:, n] - corners @ affine[:, n]]
        if abs(misfits).max() >= _MISFIT * abs(step):
            raise DataError("its control points show it rotated or bent; warp it so that north is up")
        lines.append((step, edge))
    return lines

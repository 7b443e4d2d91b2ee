"""Reading the [data] and [regions] tables: which files a case draws on, and how."""

import codecs
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, choices
from . import arrays
from .case import INTERPOLATE, MapFile, RegionsFile, RegionTable, SeriesFile, Source, VaryingMapFile
from .table import Table

TABLE_KEYS = ("file", "decimal", "encoding", "sheet", "nodata")
_RASTER_KEYS = ("fill", "first_row", "counts", "crs", "outside", "select")
_MAP_KEYS = (*TABLE_KEYS, "variable", *_RASTER_KEYS)
_TIME_KEYS = ("time", "origin", "repeat", "accumulated")
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".hdf5")
_SERIES_KEYS = (*TABLE_KEYS, "time", "column", "origin", "repeat", "date_format", "fill")
_REGION_KEYS = (*TABLE_KEYS, "regions", "column", "counts", "fill")
_REGIONAL_SERIES_KEYS = (*(key for key in _SERIES_KEYS if key != "column"), "regions", "counts")


def read_regions(tables: Table, name: str) -> RegionsFile:
    table = tables.table(name, ("file", "name", "aliases", "layer", "weight"))
    aliases = table.table("aliases")
    pairs = tuple((spelling, str(aliases.value(spelling))) for spelling in aliases.entries)
    return RegionsFile(Path(table.text("file")), table.text("name", None), pairs, table.text("layer", None))


def read_weight(table: Table, data: Mapping[str, Source]) -> str | None:
    """Of one table of regions."""
    maps = {name: source for name, source in data.items() if not source.varies_in_time}
    if "weight" not in table.entries:
        return next((name for name, source in maps.items() if source.counts), None)
    name = table.text("weight") if "weight" in table else None
    if name is not None and name not in maps:
        raise table.error(
            "weight", f'there is no map "{name}" under [data] that is constant in time; {choices(name, maps)}'
        )
    return name


def read_data(tables: Table, name: str, regions: Collection[str]) -> Source:
    keys = tables.table(name, dict.fromkeys(_MAP_KEYS + _SERIES_KEYS + _REGION_KEYS + _TIME_KEYS)).entries.keys()
    file = str(tables.table(name).entries.get("file"))
    if file.startswith(arrays.PREFIX):
        return _read_array(tables.table(name, ("file", "nodata", *_RASTER_KEYS, *_TIME_KEYS)))
    is_netcdf = "variable" in keys or file.lower().endswith(_NETCDF_SUFFIXES)
    if is_netcdf and keys & set(_TIME_KEYS) and not keys & {"column", "regions"}:
        return _read_varying_map(tables.table(name, _MAP_KEYS + _TIME_KEYS))
    if "regions" in keys and "time" not in keys:
        table = tables.table(name, _REGION_KEYS)
        return RegionTable(
            **table_file(table),
            regions=regions_named(table, "regions", regions),
            column=table.text("column"),
            counts=bool(table.switch("counts")),
            fill=table.constant("fill") if "fill" in table else None,
        )
    if keys <= set(_MAP_KEYS):
        return _read_map(tables.table(name, _MAP_KEYS))
    table = tables.table(name, _REGIONAL_SERIES_KEYS if "regions" in keys else _SERIES_KEYS)
    return SeriesFile(
        **table_file(table),
        **times_in(table),
        column=None if "regions" in keys else table.text("column"),
        regions=regions_named(table, "regions", regions) if "regions" in keys else None,
        counts=bool(table.switch("counts")),
        repeat=_repeat(table),
        fill=_series_fill(table),
    )


def _read_map(table: Table) -> MapFile:
    if "outside" in table and not table.switch("counts"):
        raise table.error("outside", "goes only with counts = true")
    select = table.table("select")
    return MapFile(
        **table_file(table),
        variable=table.text("variable", None),
        fill=table.constant("fill") if "fill" in table else None,
        first_row=table.choice("first_row", ("north", "south")) if "first_row" in table else None,
        counts=bool(table.switch("counts")),
        crs=_crs(table),
        outside=table.choice("outside", ("move", "drop")) if "outside" in table else None,
        select=tuple((name, select.constant(name)) for name in select.entries),
    )


def _crs(table: Table) -> Any:
    given = table.value("crs", None)
    if given is None or given is False:
        return given
    return f"EPSG:{given}" if type(given) is int else table.text("crs")


def _repeat(table: Table) -> float | bool:
    repeat = table.value("repeat", False)
    return repeat if isinstance(repeat, bool) else table.positive("repeat")


def _read_varying_map(table: Table, time: str | None = None) -> VaryingMapFile:
    if table.switch("counts"):
        raise table.error("counts", "a map that varies in time cannot hold counts; give it as a density")
    origin = str(table.value("origin")) if "origin" in table else None
    accumulated = table.value("accumulated", None)
    if accumulated not in (None, True, False, "daily"):
        raise table.error("accumulated", 'must be true, false or "daily"')
    in_time = {"time": table.text("time", time), "origin": origin, "repeat": _repeat(table), "accumulated": accumulated}
    return VaryingMapFile(**vars(_read_map(table)), **in_time)


def _read_array(table: Table) -> Source:
    """Its dimensions say what it is."""
    packed = table_file(table)["array"]
    if not packed:
        raise table.error("file", "this was an array in Python, and only that case and its results hold it")
    parts, header = arrays.unpack(packed)
    time, has_dates = arrays.time_dimension(header)
    time, dimensions = table.text("time", time), header.get("dimensions", [])
    if time not in dimensions or len(parts.get(f"coordinate {time}", ())) == 1:
        for key in table.entries.keys() & _TIME_KEYS:
            raise table.error(key, "needs an xarray.DataArray with a time dimension of two or more slices")
        return _read_map(table)
    if has_dates and "origin" not in table:
        raise table.error("origin", 'is missing: for dates, give {"file": array, "origin": the date of t = 0}')
    if len(dimensions) > 1:
        return _read_varying_map(table, time)
    table = Table(table.scope, table.key, ("file", "fill", "nodata", "time", "origin", "repeat"))
    origin = str(table.value("origin")) if "origin" in table else None
    return SeriesFile(
        **table_file(table),
        time=time,
        origin=origin,
        date_format=None,
        column=None,
        repeat=_repeat(table),
        fill=_series_fill(table),
    )


def table_file(table: Table) -> dict[str, Any]:
    """The fields of a `TableFile`."""
    encoding = table.text("encoding", None)
    try:
        b"".decode(codecs.lookup(encoding or "utf-8").name)
    except (LookupError, ValueError):
        raise table.error("encoding", 'unknown encoding; give a name such as "cp1251"') from None
    return {
        "path": Path(table.text("file")),
        "decimal": table.choice("decimal", (".", ",")) if "decimal" in table else None,
        "encoding": encoding,
        "sheet": table.text("sheet") if "sheet" in table else None,
        "nodata": table.constant("nodata") if "nodata" in table else table.switch("nodata"),
        "array": table.scope.document.arrays.get(table.text("file")),
    }


def times_in(table: Table) -> dict[str, Any]:
    """The fields that say when a table's rows are."""
    origin = str(table.value("origin")) if "origin" in table else None
    return {"time": table.text("time"), "origin": origin, "date_format": table.text("date_format", None)}


def regions_named(table: Table, key: str, regions: Collection[str]) -> str:
    name = table.text(key)
    if name not in regions:
        hint = choices(name, regions) if regions else f"add a table [regions.{name}] that names their file"
        raise table.error(key, f'there are no regions "{name}"; {hint}')
    return name


def _series_fill(table: Table) -> float | str | None:
    if "fill" not in table:
        return None
    if str(table.value("fill")).lower() == INTERPOLATE:
        return INTERPOLATE
    try:
        return table.constant("fill")
    except InputError:
        raise table.error("fill", f'cannot be "{table.value("fill")}"; give a number or "{INTERPOLATE}"') from None

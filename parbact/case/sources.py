"""Reading the [data] and [regions] tables: which files a case draws on, and how."""

import codecs
import re
from collections import Counter
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError, choices
from ..geo.features import RegionsFile
from . import arrays
from .given import BETWEEN_ROWS, INTERPOLATE, MONTH, TRUSTS, MapFile, RegionTable, SeriesFile, Source, VaryingMapFile
from .table import Table

TABLE_KEYS = ("file", "decimal", "encoding", "sheet", "nodata")
_RASTER_KEYS = ("fill", "first_row", "counts", "crs", "outside", "units", "select")
_MAP_KEYS = (*TABLE_KEYS, "variable", *_RASTER_KEYS)
_TIME_KEYS = ("time", "origin", "repeat", "accumulated", "known_ahead")
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".hdf5")
_IN_ANY_SHAPE = (*TABLE_KEYS, "regions", "column", "region", "where", "sum", "absent", "unmatched", "trust")
PERIOD_KEYS = ("dated", "period", "cumulative", "line_list")
IN_TIME_KEYS = (*_IN_ANY_SHAPE, "time", "origin", "date_format", "weeks", "year", *PERIOD_KEYS)
_SERIES_KEYS = (*IN_TIME_KEYS, "counts", "outside", "repeat", "fill", "known_ahead")
_REGION_KEYS = (*_IN_ANY_SHAPE, "row", "counts", "outside", "fill")


def read_regions(tables: Table, name: str) -> RegionsFile:
    table = tables.table(name, ("file", "names", "name", "aliases", "merge", "layer", "weight"))
    aliases = table.table("aliases")
    pairs = tuple((spelling, str(aliases.value(spelling))) for spelling in aliases.entries)
    if "names" in table:
        for key in ("file", "name", "merge", "layer"):
            if key in table:
                raise table.error(key, "does not go with names, which stand in the place of a file's polygons")
        names = _texts(table, "names")
        if twice := [region for region, count in Counter(names).items() if count > 1]:
            raise table.error("names", f'"{twice[0]}" is there twice')
        return RegionsFile(Path(), None, pairs, None, names=names)
    merge = table.table("merge")
    members = tuple((member, whole) for whole in merge.entries if whole in merge for member in _texts(merge, whole))
    attributes = None
    if "name" in table.entries:
        attributes = _texts(table, "name") if "name" in table else ()
    return RegionsFile(Path(table.text("file")), attributes, pairs, table.text("layer", None), _array(table), members)


def _texts(table: Table, key: str) -> tuple[str, ...]:
    given = table.value(key)
    texts = [given] if isinstance(given, str) else given
    if not (isinstance(texts, list) and texts and all(type(text) in (str, int) for text in texts)):
        raise table.error(key, 'must be text in quotes, or a list such as ["North", "South"]')
    return tuple(map(str, texts))


def read_weight(table: Table, data: Mapping[str, Source]) -> str | None:
    """Gives the name of the map that divides nodes among the regions of one table, if there is one."""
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
    """Reads one table under [data]. Its keys and its file tell a map from a series or a table by region."""
    whole = with_frames_keys(tables.table(name, dict.fromkeys(_MAP_KEYS + _SERIES_KEYS + _REGION_KEYS + _TIME_KEYS)))
    keys = whole.entries.keys()
    file = str(whole.entries.get("file"))
    if (packed := _array(whole)) and not arrays.is_frame(packed):
        return _read_array(whole.limited_to(("file", "nodata", *_RASTER_KEYS, *_TIME_KEYS)), packed)
    if ("variable" in keys or file.lower().endswith(_NETCDF_SUFFIXES)) and not keys & {"column", "regions"}:
        is_dated = whole.scope.calendar.is_given and arrays.has_dates(file, whole.text("variable", None))
        if keys & set(_TIME_KEYS) or is_dated:
            return _read_varying_map(whole.limited_to(_MAP_KEYS + _TIME_KEYS))
    if keys <= set(_MAP_KEYS) and not packed:
        return _read_map(whole)
    counts = bool(whole.switch("counts"))
    amounts: dict[str, Any] = {"counts": counts, "outside": _outside(whole)}
    if "regions" in keys and "time" not in keys and keys & {"column", "row"}:
        table = whole.limited_to(_REGION_KEYS)
        fill = table.constant("fill") if "fill" in table else None
        return RegionTable(**layout(table, regions), **amounts, fill=fill)
    table = whole.limited_to(_SERIES_KEYS)
    if counts and "regions" not in table and not keys & {"where", "line_list"}:
        raise table.error("counts", "goes only with regions, or with a map")
    return SeriesFile(**layout(table, regions), **amounts, **_future_keys(table), fill=_series_fill(table))


def _array(table: Table) -> bytes | None:
    file = str(table.entries.get("file"))
    if file.startswith(arrays.PREFIX) and file not in table.scope.document.arrays:
        cause = "this was an array in Python. Only that case holds it, its results, and the .arrays beside its fit"
        raise table.error("file", cause)
    return table.scope.document.arrays.get(file)


def with_frames_keys(table: Table) -> Table:
    """Adds the keys that a pandas object implies: an index of dates needs no `time`, and a Series no `column`."""
    if (packed := _array(table)) and arrays.is_frame(packed):
        implied = arrays.frame_parts(packed)[0]
        index = implied.pop("index", None)
        if "row" in table:
            implied.pop("time", None)
        elif index and "regions" not in table:
            implied["time"] = index
        table.entries = implied | table.entries
    return table


def layout(table: Table, regions: Collection[str]) -> dict[str, Any]:
    """Reads the fields of a `Layout`."""
    is_list = bool(table.switch("line_list"))
    if is_list:
        for key in ("column", "row", "cumulative", "dated"):
            if key in table:
                raise table.error(key, "does not go with line_list, whose rows are counted")
    elif "column" in table and "row" in table:
        raise table.error("row", "does not go with column")
    if "regions" not in table:
        if "region" in table:
            raise table.error("region", "heads the column of names, and needs regions, which says whose names they are")
        if not is_list and "column" not in table:
            raise table.error("column", "is missing: give the heading of the numbers, or regions")
    time = table.value("time") if is_list or "regions" not in table else table.value("time", [])
    time = [time] if isinstance(time, str) else time or []
    if not (isinstance(time, list) and len(time) <= 3 and all(isinstance(heading, str) for heading in time)):
        raise table.error("time", 'must be text in quotes: a heading, or a list such as ["year", "week"]')
    where = table.table("where")
    return {
        **table_file(table),
        **_origin(table),
        **{key: table.text(key) if key in table else None for key in ("column", "region", "date_format")},
        "time": tuple(time),
        "regions": regions_named(table, "regions", regions) if "regions" in table else None,
        "row": str(table.value("row")) if "row" in table else None,
        "line_list": is_list,
        "where": tuple(
            (heading, tuple(map(str, wanted if isinstance(wanted, list) else [wanted])))
            for heading, wanted in where.entries.items()
        ),
        "weeks": table.choice("weeks", ("iso", "cdc")) if "weeks" in table else None,
        "dated": table.choice("dated", ("end", "last-day", "start")) if "dated" in table else None,
        "period": _period(table) if "period" in table else None,
        "cumulative": table.switch("cumulative"),
        "year": _year(table) if "year" in table else None,
        "sum": bool(table.switch("sum")),
        "absent": table.choice("absent", ("unknown", "zero")) if "absent" in table else None,
        "unmatched": table.choice("unmatched", ("refuse", "skip")) if "unmatched" in table else None,
        "trust": _trust(table) if table.value("trust", False) else (),
    }


def _year(table: Table) -> int:
    if not re.fullmatch(r"(19|20)\d\d", str(table.value("year"))):
        raise table.error("year", "must be a year, such as 2024")
    return int(table.value("year"))


def _trust(table: Table) -> tuple[str, ...]:
    kinds = _texts(table, "trust")
    for kind in kinds:
        if kind not in TRUSTS:
            raise table.error("trust", f'cannot have "{kind}"; {choices(kind, TRUSTS)}')
    return kinds


def _period(table: Table) -> float | str:
    word = str(table.value("period")).lower()
    if word == BETWEEN_ROWS and "line_list" in table:
        raise table.error("period", f'a line list is counted by a number of days, or by "{MONTH}"')
    if word == BETWEEN_ROWS or (word == MONTH and word not in table.scope.names):
        return word
    if word.replace("-", "").isalpha() and not set(word.split("-")) & set(map(str.lower, table.scope.names)):
        raise table.error("period", f'cannot be "{word}"; give a length of time, "{MONTH}" or "{BETWEEN_ROWS}"')
    return table.positive("period")


def _origin(table: Table) -> dict[str, Any]:
    if "origin" in table.entries or not table.scope.calendar.is_given:
        return {"origin": str(table.value("origin")) if "origin" in table else None}
    return {"origin": str(table.scope.calendar.origin), "has_own_origin": False}


def _read_map(table: Table) -> MapFile:
    if "units" in table and not table.switch("counts"):
        raise table.error("units", "goes only with counts = true")
    select = table.table("select")
    return MapFile(
        **table_file(table),
        variable=table.text("variable", None),
        fill=table.constant("fill") if "fill" in table else None,
        first_row=table.choice("first_row", ("north", "south")) if "first_row" in table else None,
        counts=bool(table.switch("counts")),
        crs=_crs(table),
        outside=_outside(table),
        units=table.text("units") if "units" in table else table.value("units", None),
        select=tuple((name, select.constant(name)) for name in select.entries),
    )


def _outside(table: Table) -> str | None:
    if "outside" not in table:
        return None
    if not table.switch("counts"):
        raise table.error("outside", "goes only with counts = true")
    return table.choice("outside", ("move", "drop"))


def _crs(table: Table) -> Any:
    given = table.value("crs", None)
    if given is False:
        table.scope.refuse_position((*table.key, "crs"), 'name the map\'s projection, as in crs = "EPSG:3857"')
    if given is None or given is False:
        return given
    return f"EPSG:{given}" if type(given) is int else table.text("crs")


def _future_keys(table: Table) -> dict[str, Any]:
    repeat = table.value("repeat", False)
    repeat = repeat if isinstance(repeat, bool) else table.positive("repeat")
    return {"repeat": repeat, "known_ahead": bool(table.switch("known_ahead"))}


def _read_varying_map(table: Table, time: str | None = None) -> VaryingMapFile:
    if table.switch("counts"):
        raise table.error("counts", "a map that varies in time cannot hold counts; give it as a density")
    accumulated = table.value("accumulated", None)
    if accumulated not in (None, True, False, "daily"):
        raise table.error("accumulated", 'must be true, false or "daily"')
    in_time = {"time": table.text("time", time), **_future_keys(table), "accumulated": accumulated}
    return VaryingMapFile(**vars(_read_map(table)), **in_time, **_origin(table))


def _read_array(table: Table, packed: bytes) -> Source:
    """Its dimensions say what it is."""
    parts, header = arrays.unpack(packed)
    time, has_dates = arrays.time_dimension(header)
    time = table.text("time", time)
    dimensions = header.get("dimensions", [])
    if time not in dimensions or len(parts.get(f"coordinate {time}", ())) == 1:
        for key in table.entries.keys() & _TIME_KEYS:
            raise table.error(key, "needs an xarray.DataArray with a time dimension of two or more slices")
        return _read_map(table)
    if has_dates and not _origin(table)["origin"]:
        raise table.error("origin", 'is missing: for dates, give {"file": array, "origin": the date of t = 0}')
    if len(dimensions) > 1:
        return _read_varying_map(table, time)
    table = table.limited_to(("file", "fill", "nodata", "time", "origin", "repeat", "known_ahead"))
    in_time = {"time": (time,), **_origin(table), **_future_keys(table)}
    return SeriesFile(**table_file(table), **in_time, fill=_series_fill(table))


def table_file(table: Table) -> dict[str, Any]:
    """Reads the fields of a `TableFile`."""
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
        "array": _array(table),
    }


def regions_named(table: Table, key: str, regions: Collection[str]) -> str:
    """Reads a key that must name one of the case's tables of regions."""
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

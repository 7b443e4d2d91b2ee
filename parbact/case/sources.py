"""The [data], [regions] and [links] tables: the files that a case draws on, and the keys that say how to read them."""

import codecs
import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from ..errors import InputError, choices
from ..expressions import Expression, symbol
from ..geo.features import RegionsFile
from . import arrays
from .table import REQUIRED, Table, choice, key, keys_of

INTERPOLATE = "interpolate"  # a series' fill
MONTH, BETWEEN_ROWS = "month", "between-rows"  # periods
# What a table may be taken at its word in.
TRUSTS = (
    "times",  # however uneven or far apart
    "periods",  # each row is a whole `period`, even if they overlap
    "totals",  # any fall of a running total is a revision
    "parts",  # a region's other parts stand for the whole where one is blank
    "names",  # the likelier of two columns of names serves
    "points",  # 1.204 is a fraction
    "labels",  # times, merged cells and names are read by the rules of cases that were stored before format 3
)
DISTANCE = "distance"  # in the weight of links
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".hdf5")


def _path(table: Table, name: str) -> Path:
    return Path(table.text(name))


def packed_array(table: Table, name: str = "file") -> bytes | None:
    """Gives the array that stands in for a table's file, if one does."""
    file = str(table.entries.get(name))
    if file.startswith(arrays.PREFIX) and file not in table.scope.document.arrays:
        cause = "this was an array in Python. Only that case holds it, its results, and the .arrays beside its fit"
        raise table.error(name, cause)
    return table.scope.document.arrays.get(file)


def _encoding(table: Table, name: str) -> str:
    encoding = table.text(name)
    try:
        b"".decode(codecs.lookup(encoding or "utf-8").name)
    except (LookupError, ValueError):
        raise table.error(name, 'unknown encoding; give a name such as "cp1251"') from None
    return encoding


@dataclass(frozen=True, kw_only=True)
class TableFile:
    """A file, and how to read it if it is a table."""

    path: Path = key(_path, REQUIRED, names=["file"])
    array: bytes | None = key(packed_array, names=["file"], repr=False)
    decimal: str | None = key(choice(".", ","))
    encoding: str | None = key(_encoding)
    sheet: str | None = key(Table.text)
    nodata: float | Literal[False] | None = key(Table.constant, off=False)  # False says that no number stands for it

    @property
    def is_gridded_array(self) -> bool:
        """Whether an array from NumPy or xarray stands in for the file, and not a pandas frame."""
        return self.array is not None and not arrays.is_frame(self.array)


def _crs(table: Table, name: str) -> str:
    given = table.value(name)
    return f"EPSG:{given}" if type(given) is int else table.text(name)


def _select(table: Table, name: str) -> tuple[tuple[str, float], ...]:
    select = table.table(name)
    return tuple((dimension, select.constant(dimension)) for dimension in select.entries)


def _outside(table: Table, name: str) -> str:
    _require_counts(table, name)
    return table.choice(name, ("move", "drop"))


def _units(table: Table, name: str) -> str:
    _require_counts(table, name)
    return table.text(name)


def _require_counts(table: Table, name: str) -> None:
    if not table.switch("counts"):
        raise table.error(name, "goes only with counts = true")


@dataclass(frozen=True, kw_only=True)
class MapFile(TableFile):
    """A raster that is constant in time."""

    variable: str | None = key(Table.text)
    fill: float | None = key(Table.constant)
    first_row: str | None = key(choice("north", "south"))
    counts: bool = key(Table.switch, False)
    crs: str | Literal[False] | None = key(_crs, off=False)  # False for the grid's own, whatever the file says
    outside: str | None = key(_outside)  # what becomes of counts beyond the domain
    units: str | Literal[False] | None = key(_units, off=False)  # of its counts, in the place of the file's
    select: tuple[tuple[str, float], ...] = key(_select, ())  # a coordinate for each dimension that is no axis

    varies_in_time = False
    known_ahead = True


def _repeat(table: Table, name: str) -> float | bool:
    return table.value(name) is True or table.positive(name)


def _accumulated(table: Table, name: str) -> str | bool:
    if table.value(name) not in (True, False, "daily"):
        raise table.error(name, 'must be true, false or "daily"')
    return table.value(name)


@dataclass(frozen=True, kw_only=True)
class VaryingMapFile(MapFile):
    """A raster with a slice for each of several times."""

    time: str | None = key(Table.text)  # the dimension
    origin: str | None = key(Table.as_text)
    has_own_origin: bool = True
    repeat: float | bool = key(_repeat, False)
    accumulated: str | bool | None = key(_accumulated, off=False)
    known_ahead: bool = key(Table.switch, False)

    varies_in_time = True


def _where(table: Table, name: str) -> tuple[tuple[str, tuple[str, ...]], ...]:
    return tuple(
        (heading, tuple(map(str, wanted if isinstance(wanted, list) else [wanted])))
        for heading, wanted in table.table(name).entries.items()
    )


def _trust(table: Table, name: str) -> tuple[str, ...]:
    kinds = table.texts(name) if table.value(name) else ()
    for kind in kinds:
        if kind not in TRUSTS:
            raise table.error(name, f'cannot have "{kind}"; {choices(kind, TRUSTS)}')
    return kinds


@dataclass(frozen=True, kw_only=True)
class _Timeless(TableFile):
    """The keys of a `Layout` that a table with no times takes too."""

    regions: str | None = key(Table.regions)
    column: str | None = key(Table.text)
    region: str | None = key(Table.text)
    where: tuple[tuple[str, tuple[str, ...]], ...] = key(_where, ())
    sum: bool = key(Table.switch, False)
    absent: str | None = key(choice("unknown", "zero"))
    unmatched: str | None = key(choice("refuse", "skip"))
    trust: tuple[str, ...] = key(_trust, ())


def _headings(table: Table, name: str) -> tuple[str, ...]:
    given = table.value(name)
    headings = [given] if isinstance(given, str) else given or []
    if not (isinstance(headings, list) and len(headings) <= 3 and all(isinstance(text, str) for text in headings)):
        raise table.error(name, 'must be text in quotes: a heading, or a list such as ["year", "week"]')
    return tuple(headings)


def _year(table: Table, name: str) -> int:
    if not re.fullmatch(r"(19|20)\d\d", table.as_text(name)):
        raise table.error(name, "must be a year, such as 2024")
    return int(table.value(name))


def _period(table: Table, name: str) -> float | str:
    word = table.as_text(name).lower()
    if word == BETWEEN_ROWS and "line_list" in table:
        raise table.error(name, f'a line list is counted by a number of days, or by "{MONTH}"')
    if word == BETWEEN_ROWS or (word == MONTH and word not in table.scope.names):
        return word
    if word.replace("-", "").isalpha() and not set(word.split("-")) & set(map(str.lower, table.scope.names)):
        raise table.error(name, f'cannot be "{word}"; give a length of time, "{MONTH}" or "{BETWEEN_ROWS}"')
    return table.positive(name)


@dataclass(frozen=True, kw_only=True)
class Layout(_Timeless):
    """Where a table has its times, its regions and its numbers. Which of these keys are given decides its shape."""

    time: tuple[str, ...] = key(_headings, ())
    origin: str | None = key(Table.as_text)
    has_own_origin: bool = True  # if it has only the case's, its times may be numbers too
    date_format: str | None = key(Table.text)
    weeks: str | None = key(choice("iso", "cdc"))
    year: int | None = key(_year)  # of the first time, if the times have none
    dated: str | None = key(choice("end", "last-day", "start"))
    period: float | str | None = key(_period)
    cumulative: bool | None = key(Table.switch, off=False)
    line_list: bool = key(Table.switch, False)
    row: str | None = None  # a key only of a `RegionTable`


def _series_fill(table: Table, name: str) -> float | str:
    if table.as_text(name).lower() == INTERPOLATE:
        return INTERPOLATE
    try:
        return table.constant(name)
    except InputError:
        raise table.error(name, f'cannot be "{table.value(name)}"; give a number or "{INTERPOLATE}"') from None


@dataclass(frozen=True, kw_only=True)
class SeriesFile(Layout):
    """A time series, for the whole domain or for each region."""

    counts: bool = key(Table.switch, False)
    outside: str | None = key(_outside)
    repeat: float | bool = key(_repeat, False)
    fill: float | str | None = key(_series_fill)
    known_ahead: bool = key(Table.switch, False)

    varies_in_time = True


@dataclass(frozen=True, kw_only=True)
class RegionTable(Layout):
    """A table with one number for each region."""

    row: str | None = key(Table.as_text)
    counts: bool = key(Table.switch, False)
    outside: str | None = key(_outside)  # what becomes of the count of a region that is only partly on land
    fill: float | None = key(Table.constant)

    varies_in_time = False
    known_ahead = True


Source = MapFile | SeriesFile | RegionTable

_TIME_KEYS_OF_MAPS = set(keys_of(VaryingMapFile)) - set(keys_of(MapFile))
_TIME_KEYS_OF_TABLES = set(keys_of(Layout)) - set(keys_of(_Timeless))
_REGION_TABLE_KEYS = [name for name in keys_of(RegionTable) if name not in _TIME_KEYS_OF_TABLES]
_ARRAY_KEYS = [name for name in keys_of(VaryingMapFile) if name not in ("decimal", "encoding", "sheet", "variable")]
_ARRAY_SERIES_KEYS = ("file", "fill", "nodata", "time", "origin", "repeat", "known_ahead")


def read_data(tables: Table, name: str) -> Source:
    """Reads one table under [data]. Its keys and its file tell a map from a series or a table by region."""
    table = with_frames_keys(tables.table(name, keys_of(VaryingMapFile, SeriesFile, RegionTable)))
    keys = table.entries.keys()
    packed = packed_array(table)
    if packed and not arrays.is_frame(packed):
        return _read_array(table.limited_to(_ARRAY_KEYS), packed)
    if _is_varying_map(table):
        return _read_varying_map(table)
    if keys <= set(keys_of(MapFile)) and not packed:
        return _read_map(table, MapFile)
    if "regions" in keys and "time" not in keys and keys & {"column", "row"}:
        check_shape(table.limited_to(_REGION_TABLE_KEYS))
        return table.read(RegionTable, **inherited_origin(table))
    table.limited_to(keys_of(SeriesFile))
    if table.switch("counts") and "regions" not in table and not keys & {"where", "line_list"}:
        raise table.error("counts", "goes only with regions, or with a map")
    check_shape(table)
    return table.read(SeriesFile, **inherited_origin(table))


def with_frames_keys(table: Table) -> Table:
    """Adds the keys that a pandas object implies: an index of dates needs no `time`, and a Series no `column`."""
    if (packed := packed_array(table)) and arrays.is_frame(packed):
        implied = arrays.frame_parts(packed)[0]
        index = implied.pop("index", None)
        if "row" in table:
            implied.pop("time", None)
        elif index and "regions" not in table:
            implied["time"] = index
        table.entries = implied | table.entries
    return table


def check_shape(table: Table) -> None:
    """Refuses keys of a `Layout` that describe no shape of table together."""
    is_list = table.switch("line_list")
    if is_list:
        table.refuse(["column", "cumulative", "dated"], "does not go with line_list, whose rows are counted")
    if "column" in table:
        table.refuse(["row"], "does not go with column")
    if "regions" not in table:
        table.refuse(["region"], "heads the column of names, and needs regions, which says whose names they are")
        if not is_list and "column" not in table:
            raise table.error("column", "is missing: give the heading of the numbers, or regions")
    if (is_list or "regions" not in table) and "time" not in table.entries:
        raise table.error("time", "is missing")


def inherited_origin(table: Table) -> dict[str, Any]:
    """Gives the fields by which a source that names no origin takes the case's."""
    if "origin" in table.entries or not table.scope.calendar.is_given:
        return {}
    return {"origin": str(table.scope.calendar.origin), "has_own_origin": False}


def _is_varying_map(table: Table) -> bool:
    keys = table.entries.keys()
    file = str(table.entries.get("file"))
    is_netcdf = "variable" in keys or file.lower().endswith(_NETCDF_SUFFIXES)
    if not is_netcdf or keys & {"column", "regions"}:
        return False
    if keys & _TIME_KEYS_OF_MAPS:
        return True
    if not table.scope.calendar.is_given:
        return False
    if not os.path.exists(file):
        # A result must open without its files. Only a map that varies can have been read with a lag.
        return bool(re.search(rf"\b{table.key[-1]} *\(", repr(table.scope.document.tables)))
    return arrays.has_dates(file, table.fields(MapFile).get("variable"))


def _read_map(table: Table, kind: type[MapFile], **otherwise: Any) -> MapFile:
    source = table.read(kind, **otherwise)
    if source.crs is False:
        table.scope.refuse_position((*table.key, "crs"), 'name the map\'s projection, as in crs = "EPSG:3857"')
    return source


def _read_varying_map(table: Table, time: str | None = None) -> MapFile:
    source = _read_map(table, VaryingMapFile, time=time, **inherited_origin(table))
    if source.counts:
        raise table.error("counts", "a map that varies in time cannot hold counts; give it as a density")
    return source


def _read_array(table: Table, packed: bytes) -> Source:
    """Reads the keys of an array, whose dimensions say whether it is a map or a series."""
    parts, header = arrays.unpack(packed)
    time, has_dates = arrays.time_dimension(header)
    time = table.text("time", time)
    dimensions = header.get("dimensions", [])
    if time not in dimensions or len(parts.get(f"coordinate {time}", ())) == 1:
        if misplaced := table.entries.keys() & _TIME_KEYS_OF_MAPS:
            raise table.error(min(misplaced), "needs an xarray.DataArray with a time dimension of two or more slices")
        return _read_map(table, MapFile)
    if has_dates and not ("origin" in table or inherited_origin(table)):
        raise table.error("origin", 'is missing: for dates, give {"file": array, "origin": the date of t = 0}')
    if len(dimensions) > 1:
        return _read_varying_map(table, time)
    return table.limited_to(_ARRAY_SERIES_KEYS).read(SeriesFile, time=(time,), **inherited_origin(table))


def read_regions(tables: Table, name: str) -> RegionsFile:
    """Reads one table under [regions], all but its `weight`."""
    table = tables.table(name, ("file", "names", "name", "aliases", "merge", "layer", "weight"))
    aliases = table.table("aliases")
    pairs = tuple((spelling, aliases.as_text(spelling)) for spelling in aliases.entries)
    if "names" in table:
        cause = "does not go with names, which stand in the place of a file's polygons"
        table.refuse(["file", "name", "merge", "layer"], cause)
        names = table.texts("names")
        if twice := [region for region, count in Counter(names).items() if count > 1]:
            raise table.error("names", f'"{twice[0]}" is there twice')
        return RegionsFile(Path(), None, pairs, None, names=names)
    merged = table.table("merge").each(Table.texts)
    members = tuple((member, whole) for whole, parts in merged.items() for member in parts)
    attributes = None
    if "name" in table.entries:
        attributes = table.texts("name") if "name" in table else ()
    layer = table.text("layer", None)
    return RegionsFile(_path(table, "file"), attributes, pairs, layer, packed_array(table), members)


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


@dataclass(frozen=True, kw_only=True)
class LinksFile(TableFile):
    """A table of the weights of links between regions."""

    column: str | None = key(Table.text)  # of the weights, if it has a row for each pair
    rows: str | None = key(choice("origins", "destinations"))  # in the place of what the table says


def _links_file(table: Table, name: str) -> LinksFile:
    return LinksFile(**table.fields(LinksFile))


def _links_weight(table: Table, name: str) -> Expression:
    scope = table.scope
    weight = scope.expression((*table.key, name), table.value(name), [DISTANCE])
    others = scope.with_drift(weight).symbols - {"#0", *scope.constants}
    if others or weight.reaches:
        other = min(others, default="totals")
        raise table.error(name, f"may depend only on distance and on constants, and not on {other}")
    return weight.replace({symbol("#0"): symbol(f"#{DISTANCE}")})


@dataclass(frozen=True)
class Links:
    """A matrix from region to region: a file's, or an expression of the `distance` between their centres."""

    regions: str = key(Table.regions, REQUIRED)
    file: LinksFile | None = key(_links_file)
    weight: Expression | None = key(_links_weight)
    reverse: bool = key(Table.switch, False)
    may_lose: bool = key(Table.switch, False)  # what they take to a region whose divisor is 0


def read_links(tables: Table, name: str) -> Links:
    """Reads one table under [links]."""
    table = tables.table(name, keys_of(Links, LinksFile))
    if ("file" in table) == ("weight" in table):
        raise tables.error(name, "give exactly one of file and weight")
    return Links(**table.fields(Links))

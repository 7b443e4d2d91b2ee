"""Reading the [data] and [regions] tables: which files a case draws on, and how."""

import codecs
from collections.abc import Collection
from pathlib import Path
from typing import Any

from ..errors import InputError, choices
from .case import INTERPOLATE, MapFile, RegionsFile, RegionTable, SeriesFile, Source
from .table import Table

TABLE_KEYS = ("file", "decimal", "encoding", "sheet")
_MAP_KEYS = (*TABLE_KEYS, "variable", "fill", "first_row", "counts")
_SERIES_KEYS = (*TABLE_KEYS, "time", "column", "origin", "repeat", "date_format", "fill")
_REGION_KEYS = (*TABLE_KEYS, "regions", "column", "counts", "fill")
_REGIONAL_SERIES_KEYS = (*(key for key in _SERIES_KEYS if key != "column"), "regions", "counts")


def read_regions(tables: Table, name: str) -> RegionsFile:
    table = tables.table(name, ("file", "name", "aliases", "layer"))
    aliases = table.table("aliases")
    pairs = tuple((spelling, str(aliases.value(spelling))) for spelling in aliases.entries)
    return RegionsFile(Path(table.text("file")), table.text("name", None), pairs, table.text("layer", None))


def read_data(tables: Table, name: str, regions: Collection[str]) -> Source:
    keys = tables.table(name, dict.fromkeys(_MAP_KEYS + _SERIES_KEYS + _REGION_KEYS)).entries.keys()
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
    repeat = table.value("repeat", False)
    return SeriesFile(
        **table_file(table),
        **times_in(table),
        column=None if "regions" in keys else table.text("column"),
        regions=regions_named(table, "regions", regions) if "regions" in keys else None,
        counts=bool(table.switch("counts")),
        repeat=repeat if isinstance(repeat, bool) else table.positive("repeat"),
        fill=_series_fill(table),
    )


def _read_map(table: Table) -> MapFile:
    return MapFile(
        **table_file(table),
        variable=table.text("variable", None),
        fill=table.constant("fill") if "fill" in table else None,
        first_row=table.choice("first_row", ("north", "south")) if "first_row" in table else None,
        counts=bool(table.switch("counts")),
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

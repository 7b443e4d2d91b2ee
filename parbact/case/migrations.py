"""Stored results and fitted cases keep the readings that they were made with.

Where a later format has changed a default, a migration writes the former one out, in keys that any case may use.
The docstring of each migration says what the former reading was.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from ..errors import DataError
from ..geo import polygons
from ..limits import DEFAULT_TOLERANCE
from . import arrays
from .calendar import per_day_of
from .case import Case
from .document import NAMED_TABLES, Document
from .scope import Scope
from .sources import TRUSTS, MapFile, SeriesFile, Source, VaryingMapFile, read_data, read_regions, with_frames_keys
from .table import Table

FORMAT_VERSION = 3

# A migration gives the overrides that a case needs, if it was stored before the version that it stands under.
Migration = Callable[[Document], Mapping[str, Any]]


def distorting_projection(document: Document) -> dict[str, Any]:
    """A projection such as Web Mercator stayed if the case had a map, or if x, y or `at` was found in its text."""
    regions = _tables(document, "regions")
    if not regions or document.get(("grid", "crs")) is not None:
        return {}
    has_map = any(not keys.keys() & {"regions", "column"} for keys in _tables(document, "data").values())
    rest = {
        name: table for name, table in document.tables.items() if name not in ("title", "regions", "data", "fitted")
    }
    if not (has_map or re.search(r"(?<![\w/])([xy]\b|at')", repr(rest))):
        return {}
    domain = document.get(("grid", "domain"))
    source = read_regions(_top(document).table("regions"), domain if domain in regions else next(iter(regions)))
    with suppress(DataError):  # reading the grid will say what is wrong with the file
        if polygons.distortion(source):
            return {"grid.crs": polygons.read(source).crs}
    return {}


def readings_of_files(document: Document) -> dict[str, Any]:
    """What was in doubt was taken as it stood, with a warning."""
    regions = _tables(document, "regions")
    data = _top(document).table("data")
    sources = {name: read_data(data, name) for name in data.entries}
    overrides: dict[str, Any] = {}
    for name, source in sources.items():
        overrides |= {f"data.{name}.{key}": value for key, value in _former_keys(source).items()}
    for name, keys in _tables(document, "observations").items():
        if "at" in keys or str(keys.get("noise")).lower() == "normal":
            overrides[f'observations."{name}".nodata'] = keys.get("nodata", False)
        if str(keys.get("dispersion")).lower() in ("by-region", "by region", "regions"):
            overrides[f'observations."{name}".dispersion'] = "by-region"
    counts = [name for name, source in sources.items() if source.counts and not source.varies_in_time]
    if len(counts) > 1:
        overrides |= {f'regions."{name}".weight': keys.get("weight", counts[0]) for name, keys in regions.items()}
    return overrides


def readings_of_tables(document: Document) -> dict[str, Any]:
    """A date ended its period, weeks were ISO's, and doubts and labels in a table were taken as they stood."""
    top = _top(document)
    regions = _tables(document, "regions")
    overrides: dict[str, Any] = {}
    matched = {keys.get("regions") for keys in _tables(document, "links").values() if keys.get("file")}
    for kind in ("data", "observations"):
        for name in _tables(document, kind):
            if kind == "data" and not _is_table(read_data(top.table(kind), name)):
                continue
            keys = with_frames_keys(top.table(kind).table(name)).entries
            former = _former_table_keys(keys, is_counted=kind == "observations" and bool(keys.get("count")))
            overrides |= {f'{kind}."{name}".{key}': value for key, value in former.items()}
            matched.add(keys.get("regions"))
    for name, keys in _tables(document, "links").items():
        if keys.get("file") and "rows" not in keys:
            overrides[f"links.{name}.rows"] = "origins"
    for name in filter(matched.__contains__, regions):
        source = read_regions(top.table("regions"), name)
        with suppress(DataError):  # reading the case will say what is wrong with the file
            if source.name is None and not polygons.read(source).named_by:
                overrides[f'regions."{name}".name'] = False
    return overrides


def _is_table(source: Source) -> bool:
    return not isinstance(source, MapFile) and not source.is_gridded_array


def _former_table_keys(keys: dict[str, Any], is_counted: bool) -> dict[str, Any]:
    former: dict[str, Any] = {"trust": list(TRUSTS)}
    if not keys.get("line_list") and (is_counted or keys.get("period") or keys.get("cumulative")):
        former["dated"] = keys.get("dated") or "end"
    if is_counted:
        former |= {"absent": "unknown", "unmatched": "skip", "cumulative": keys.get("cumulative", False)}
    if re.search("%[WU]", str(keys.get("date_format"))):
        former["weeks"] = False
    elif re.search("mmwr|cdc", str(keys.get("time")), re.IGNORECASE):
        former["weeks"] = keys.get("weeks") or "iso"
    return former


def lossy_links(document: Document) -> dict[str, Any]:
    """What links took to an empty region was lost."""
    return {f"links.{name}.may_lose": True for name in _tables(document, "links")}


def _former_keys(source: Source) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    if source.nodata is None:
        keys["nodata"] = False
    if source.counts and not source.outside and not isinstance(source, MapFile):
        keys["outside"] = "move"
    if source.counts and isinstance(source, MapFile):
        keys["units"] = False
    if isinstance(source, VaryingMapFile) and source.accumulated is None:
        keys["accumulated"] = False
    if isinstance(source, VaryingMapFile | SeriesFile) and not source.has_own_origin and _has_bare_times(source):
        keys["origin"] = False
    return keys


def _has_bare_times(source: VaryingMapFile | SeriesFile) -> bool:
    """Whether its times have a unit such as hours, and no epoch. They were taken for days."""
    if source.array and not arrays.is_frame(source.array):
        coordinates = arrays.unpack(source.array)[1]["coordinates"].values()
        units = [str(attributes.get("units", "")) for _, attributes in coordinates]
    elif isinstance(source, VaryingMapFile):
        units = list(arrays.dimension_units(str(source.path), source.variable))
    else:
        return False
    return not any(" since " in unit.lower() for unit in units) and any(per_day_of(unit) != 1 for unit in units)


def _tables(document: Document, kind: str) -> dict[str, dict[str, Any]]:
    return {name: keys for name, keys in document.table(kind).items() if isinstance(keys, dict)}


def _top(document: Document) -> Table:
    """Gives the document for the readers of files' keys, some of which may be parameters."""
    scope = Scope(document)
    top = Table(scope)
    for kind in NAMED_TABLES:
        for name in top.table(kind).entries:
            scope.declare((kind, name))
    scope.constants["h"] = 1.0  # no key that is migrated depends on its value
    return top


def _year_of_364_days(document: Document) -> Mapping[str, Any]:
    """With no origin, times were taken for days. A fit that spans under two weeks of them had another unit."""
    until = document.get(("fitted", "until"))
    is_in_days = isinstance(until, int | float) and until >= 14
    return {"time.year": 364} if is_in_days and not document.get(("time", "origin")) else {}


def _inflow_at_the_walls_own_value(document: Document) -> Mapping[str, Any]:
    """Only a shore was clean, and the walls that shared its condition."""
    overrides = {}
    for name in _tables(document, "species"):
        boundary = document.get(("species", name, "boundary"))
        if not (document.get(("species", name, "velocity")) and isinstance(boundary, dict)):
            continue
        walls = {
            f"boundary.{side}": wall for side, wall in boundary.items() if side != "shore" and isinstance(wall, dict)
        }
        if boundary.get("shore") or document.get(("grid", "domain")) in (None, False):
            walls["boundary"] = boundary
        for key, wall in walls.items():
            if any(wall.get(kind, False) is not False for kind in ("derivative", "robin")):
                overrides[f"species.{name}.{key}.inflow"] = "same"
    return overrides


def _shared_in_logarithms(document: Document) -> Mapping[str, Any]:
    """The spread of a drift's `shared` was that of its value, and is now that of its logarithm."""
    names = document.get(("fitted", "names"))
    spread = document.get(("fitted", "spread"))
    if not (isinstance(names, list) and isinstance(spread, list) and len(names) == len(spread)):
        return {}
    rows = []
    for name, row in zip(names, spread, strict=True):
        key = tuple(str(name).split("."))
        if key[::2] == ("drift", "shared") and isinstance(value := document.get(("fitted", *key)), float):
            row = " ".join(f"{float(entry) / max(value, 0.2):.7g}" for entry in row.split())
        rows.append(row)
    return {"fitted.spread": rows}


_MIGRATIONS: dict[int, list[Migration]] = {
    3: [
        _year_of_364_days,
        _shared_in_logarithms,
        distorting_projection,
        readings_of_files,
        lossy_links,
        _inflow_at_the_walls_own_value,
        readings_of_tables,
    ],
}


def migrated(document: Document, version: int) -> Document:
    """Gives the document of a case that was stored in a format `version`, as it would be written today."""
    stored = set(document.origins)
    for since, migrations in _MIGRATIONS.items():
        if version < since:
            for migration in migrations:
                document = document.overridden(migration(document), document.label)
    if version < FORMAT_VERSION and "fitted" in document.tables:
        document = document.overridden({"fitted.format": FORMAT_VERSION}, document.label)
    document.migrated = frozenset(document.origins.keys() - stored)
    return document


def migrated_if_fitted(document: Document) -> Document:
    """A fitted case is the only case file that parbact stores. Before format 3 it did not give its version."""
    if not isinstance(fitted := document.get(("fitted",)), dict):
        return document
    version = fitted.get("format", 2)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise document.error(("fitted", "format"), f"version {version} is not one that this parbact reads; upgrade it")
    return migrated(document, version)


def migrated_record(record: dict[str, Any]) -> dict[str, Any]:
    """Updates a checkpoint's record. Before format 3 the filter kept two arrays a row, and steered no bursts."""
    for table in record.get("filter", {}).get("tables", {}).values():
        if "verdicts" in table:
            table |= {"log_densities": [pair[0] for pair in table.pop("verdicts")], "sensitivity": 0.0}
    return record


def as_it_began(case: Case, record: Mapping[str, Any]) -> Case:
    """Gives the case that a checkpoint goes on with. Before steps could move first, a map had the usual tolerance."""
    if "moved_first" in record["integrator"] or not case.time.tolerance or case.gives("time.tolerance"):
        return case
    return case.replace({"time.tolerance": DEFAULT_TOLERANCE})


def former_places(species: Sequence[str], record: Mapping[str, Any]) -> list[int] | None:
    """Gives each species' place in a checkpoint that has one counter for all the layers of a count, if this one has."""
    if "counters" in record:
        return None
    names = [name.partition(" @")[0] for name in species]
    stored = list(dict.fromkeys(names))
    return [stored.index(name) for name in names]

"""Loading a case from whatever stands for one. Needs no MPI."""

import os
from collections.abc import Mapping
from datetime import date, datetime
from pathlib import Path
from typing import Any

from ..case.case import Case, build
from ..case.document import Document
from ..case.migrations import migrated_if_fitted
from ..case.observations import Observation
from ..case.table import keys_of
from ..errors import InputError

Source = str | os.PathLike[str] | Mapping[str, Any]
REGIONS = "regions"
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")


def load(
    source: Source = "endemic",
    overrides: Mapping[str, Any] | None = None,
    *,
    people: str | os.PathLike[str] | None = None,
) -> Case:
    """Read and check a case file, a built-in case, a dictionary that is laid out as a file is, or a table of counts.

    `overrides` maps dotted keys to values, as in `{"a12": 2.0, "grid.cells": [320, 320]}`; a bare name is a
    parameter, or a key of a table of counts. For such a table, `people` is a table of each region's people. A mistake
    raises `InputError`.
    """
    overrides = {full_key(source, key): value for key, value in (overrides or {}).items()}
    return build(document_of(source, overrides, people).overridden(overrides))


def is_table(source: Source) -> bool:
    return not isinstance(source, Mapping) and Path(source).suffix.lower() in _TABLE_SUFFIXES


def full_key(source: Source, key: str) -> str:
    """A table has no case file to take the key that a refusal asks for, so that key's bare name stands for it."""
    return f"observations.cases.{key}" if is_table(source) and key in keys_of(Observation) else key


def document_of(source: Source, overrides: Mapping[str, Any], people: str | os.PathLike[str] | None) -> Document:
    """Gives what the user wrote, before the `overrides`, which may settle how a table is read."""
    if is_table(source):
        return table_document(Path(str(source)).expanduser(), overrides, people, str(source))
    if people is not None:
        raise InputError("--people goes with a table of counts. A case file gives its own, as data.people")
    return migrated_if_fitted(Document.from_tables(source) if isinstance(source, Mapping) else Document.read(source))


def table_document(
    path: Path, overrides: Mapping[str, Any], people: str | os.PathLike[str] | None, label: str
) -> Document:
    """Gives the case that a table of counts stands for. It has no grid and no species, so it forecasts the trend."""
    document = Document(path.stem, label)
    document.merge(tables_of(path, overrides, people), label, Path())
    return document


def tables_of(
    path: str | os.PathLike[str], overrides: Mapping[str, Any], people: str | os.PathLike[str] | None = None
) -> dict[str, Any]:
    """Gives the case as a file would lay it out. The `overrides` settle how the files are read, but are not applied."""
    from ..inputs.tables.survey import people_keys, survey  # which a plain run need not import

    given = _under(overrides, "observations", "cases")
    origin = _under(overrides, "time").get("origin")
    surveyed = survey(Path(path), given if origin is None else {"origin": origin} | given)
    keys = {key: value for key, value in surveyed.keys.items() if key != "origin" or key in given}

    counts = {"file": os.fspath(path), **keys}
    tables: dict[str, Any] = {"time": {"end": surveyed.end}, "observations": {"cases": counts}}
    if surveyed.origin:
        kind = datetime if len(surveyed.origin) > len("2000-01-01") else date
        tables["time"]["origin"] = kind.fromisoformat(surveyed.origin)
    if surveyed.names:
        counts["regions"] = REGIONS
        has_map = "file" in _under(overrides, "regions", REGIONS)
        tables["regions"] = {REGIONS: {} if has_map else {"names": surveyed.names}}

    if people is not None:
        if not surveyed.names:
            raise InputError(f"{path}: it is one series, with no regions; give its people as in parameters.people=5000")
        keys = people_keys(Path(people), surveyed.names, _under(overrides, "data", "people"))
        # It may well list places that have reported no counts.
        source = {"file": os.fspath(people), "regions": REGIONS, "counts": True, "unmatched": "skip"}
        tables["data"] = {"people": source | keys}
    elif len(surveyed.people) == max(len(surveyed.names), 1):
        tables["parameters"] = {"people": surveyed.people if surveyed.names else surveyed.people[""]}
    return tables


def _under(overrides: Mapping[str, Any], *table: str) -> dict[str, Any]:
    """Gives the keys that the overrides set in one table."""
    keys: dict[str, Any] = {}
    for dotted, value in overrides.items():
        key = Document("", "").resolve(dotted, is_table=True)
        if key == table and isinstance(value, Mapping):
            keys |= value
        elif key[:-1] == table:
            keys[key[-1]] = value
        elif key[: len(table)] == table != key:
            name, *inner = key[len(table) :]
            keys[name] = keys.get(name, {}) | {".".join(inner): value}
    return keys

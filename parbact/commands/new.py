"""Writing a case to start from: the one that a table of counts stands for or, with a map, a model of cholera."""

import math
import os
import tempfile
import tomllib
from collections.abc import Mapping, MutableMapping, Sequence
from contextlib import closing
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from tomlkit.items import InlineTable

from ..case.case import Case, build, regions_of
from ..case.document import Document
from ..case.scope import Scope
from ..case.sources import read_regions
from ..case.table import Table
from ..diagnostics import Collector, says_once
from ..domain.data import Data
from ..errors import DataError, InputError
from ..files import BUILT_IN_FOLDER
from ..geo import polygons
from ..geo.names import Names
from ..inputs.observed import Observed
from ..notebook import Answer
from ..parallel.together import OneProcess
from ..results import outputs
from .loading import REGIONS, full_key, load, table_document, tables_of

File = str | os.PathLike[str]
_RASTER_SUFFIXES = (".tif", ".tiff", ".asc", ".nc", ".nc4")
_LONGEST_LINE = 100
_DAYS_AHEAD = 182
_DAYS_TO_THE_CAMPAIGN = 14
_SHARE_VACCINATED = 0.1
_CELLS_ACROSS_A_SMALL_REGION = 3
# A fit's time goes with the cells times the weeks. So many take a minute or two on one core.
_CELL_WEEKS = 16_000
_FEWEST_CELLS = 120
_MOST_CELLS = 400
_CELLS_A_REGION = 3


@says_once
def new(
    table: File,
    output: File | None = None,
    *,
    regions: File | None = None,
    people: File | None = None,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Write a commented case for a table of counts, by default TABLE.toml. It needs no MPI; call it on one rank.

    With a map of the `regions`, the case is a model of cholera. That needs `people`, a table or a raster, or else a
    column of them beside the counts. `overrides` are as in `load`, and the file has them.
    """
    table = Path(table).expanduser()
    overrides = {full_key(table, key): value for key, value in (overrides or {}).items()}
    people = None if people is None else Path(people).expanduser()
    path = outputs.path_of(output, f"{table.stem}.toml", "a case")
    beside: dict[Path, bytes] = {}
    if regions is None:
        template = "counts"
        document = table_document(table, overrides, people, str(table)).overridden(overrides)
    else:
        template = "cholera"
        people_path = path.with_name(f"{path.stem}-people.csv")
        document, beside = _with_a_model(table, regions, people, overrides, people_path)
    if document.arrays:
        raise InputError("a new case names files, and cannot hold an array; save it, and give its file")
    case = build(document)
    if regions is None:  # a model's files have been read already
        _counts_of(case)
    for file in beside:  # only now, since it is no input that the output must spare
        document = document.overridden({"data.people.file": str(file)}).overridden(overrides)
    text = _filled(template, tomllib.loads(document.to_toml(path.parent)))

    with closing(outputs.claim([path, *beside], case, overwrite)):
        for file, content in (beside | {path: text.encode()}).items():
            outputs.write(file, content)
    with Collector(drop=True):  # all has been said once
        case = load(path)
        counts = _counts_of(case)
    return Answer(
        output=str(path),
        beside=[str(file) for file in beside],
        has_model=bool(case.species),
        regions=len(counts.columns) if case.observations["cases"].regions else 0,
        periods=len(counts.times),
        cells=list(case.cells),
    )


def _counts_of(case: Case) -> Observed:
    """Reads all the case's tables, and refuses what is wrong with them."""
    return Data(case, OneProcess()).observed["cases"].until(case.time.end)


def _with_a_model(
    table: Path, regions: File, people: Path | None, overrides: Mapping[str, Any], people_path: Path
) -> tuple[Document, dict[Path, bytes]]:
    """Gives the case and, if its people come from a column of the counts, the file of them that it needs."""
    is_raster = people is not None and people.suffix.lower() in _RASTER_SUFFIXES
    tables = tables_of(table, overrides, None if is_raster else people)
    if REGIONS not in tables.get("regions", {}):
        raise InputError(f"{table}: it is one series, and a model on a map needs counts by region")
    if "origin" not in tables["time"] and "time.origin" not in overrides:
        raise InputError(
            f"{table}: its times are plain numbers, and the model counts in days. Give the year of weeks or months,"
            " as in observations.cases.year=2024, or time.origin if they are days"
        )
    names = tables["regions"][REGIONS].get("names", [])
    tables["regions"][REGIONS] = {"file": os.fspath(regions)}
    column = tables.pop("parameters", {}).get("people")
    if people is not None:
        tables.setdefault("data", {"people": {"file": os.fspath(people), "counts": True}})
        return _cholera_model(table, tables, names, overrides), {}
    if not column:
        raise InputError(f"{table}: a model needs each region's people; give --people, or a column of population")

    # Nothing is written beside the case until all of it has been checked.
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, people_path.name)
        outputs.write_table(draft, ({"region": name, "people": count} for name, count in column.items()))
        keys = {"regions": REGIONS, "region": "region", "column": "people", "counts": True}
        tables["data"] = {"people": {"file": str(draft), **keys}}
        return _cholera_model(table, tables, names, overrides), {people_path: draft.read_bytes()}


def _cholera_model(
    table: Path, file_tables: Mapping[str, Any], names: Sequence[str], overrides: Mapping[str, Any]
) -> Document:
    """Gives the template, suited to the `file_tables` that read the files and to the counts' `names` of regions."""
    document = Document(table.stem, str(table))
    for tables in (tomllib.loads(_template("cholera")), file_tables):
        document.merge(tables, str(table), Path())

    if attribute := _naming_attribute(document.overridden(overrides), names):
        document = document.overridden({f"regions.{REGIONS}.name": attribute})
    case = build(document.overridden({"grid.cells": [8, 8]}).overridden(overrides))  # any grid serves to read the files
    data = Data(case, OneProcess())
    counts = data.observed["cases"].until(case.time.end)
    counted = np.flatnonzero(np.isfinite(counts.values).any(axis=1))
    if not len(counted):
        raise case.error("time.end", "comes before the first count, and the model starts from that")
    last = float(counts.times[counted[-1]])

    chosen = _lengths(regions_of(case, REGIONS), last / 7)
    chosen["parameters.first"] = _daily_cases(counts, counted[0])
    chosen["time.end"] = _date(case, last + _DAYS_AHEAD)
    chosen["events.campaign.at"] = _date(case, last + _DAYS_TO_THE_CAMPAIGN)
    if "people" in data.by_region:
        people = data.by_region["people"][: len(counts.columns)].sum()
        chosen["plan.doses.budget"] = _rounded(max(_SHARE_VACCINATED * people, 1), 1)
    return document.overridden(chosen).overridden(overrides)


def _naming_attribute(document: Document, names: Sequence[str]) -> str | None:
    """Gives the attribute of the polygons that has most of the names, unless theirs serves or another differs."""
    source = read_regions(Table(Scope(document)).table("regions"), REGIONS)
    try:
        features = polygons.read(replace(source, merge=()))
    except DataError as error:
        raise document.error(("regions", REGIONS), str(error)) from None
    aliases = dict(source.aliases)
    spellings = Names([aliases.get(name, name) for name in names])

    def regions_named(labels: Sequence[str]) -> list[int | None]:
        within = spellings.within(set(labels))
        return [spellings.find(label) if spellings.has(label) else within.get(label) for label in labels]

    matches = {attribute: regions_named(labels) for attribute, labels in features.attributes.items() if all(labels)}
    scores = {attribute: len(set(match) - {None}) for attribute, match in matches.items()}
    most = max(scores.values(), default=0)
    best = [attribute for attribute, score in scores.items() if score == most]
    if source.name is not None or not most or any(matches[other] != matches[best[0]] for other in best):
        return None
    # Tables are matched by any attribute, so the polygons' own names serve if they tell as many apart.
    is_named = features.named_by and len(set(features.labels)) == len(set(features.attributes[best[0]]))
    return None if is_named else best[0]


def _lengths(regions: polygons.Regions, weeks: float) -> dict[str, Any]:
    """Gives the keys that have a length in them, in whatever unit the map has."""
    widths = np.sqrt([shape.area for shape in regions.shapes])
    box = np.ptp(regions.bounds, axis=1).prod()
    wanted = box / (np.quantile(widths, 0.1) / _CELLS_ACROSS_A_SMALL_REGION) ** 2
    affordable = max(min(_CELL_WEEKS / weeks, _MOST_CELLS), _CELLS_A_REGION * len(widths))
    cells = max(min(wanted, affordable), _FEWEST_CELLS)
    usual = float(np.median(widths))
    spread = _rounded((usual / 20) ** 2, 1)  # in ten days, bacteria go about a fifth of the way across a region
    return {
        "grid.spacing": _rounded(math.sqrt(box / cells), 2),
        "parameters.near": _rounded(usual / 2, 1),
        "parameters.spread": spread,
        "fit.spread.range": [_rounded(spread * factor, 1) for factor in (1e-3, 1e3)],
        "fit.spread.likely": [_rounded(spread * factor, 1) for factor in (0.1, 10)],
    }


def _daily_cases(counts: Observed, row: int) -> dict[str, float]:
    """A region with no count in that row starts from none. A later one would reach forecasts made before it."""
    is_seen = np.isfinite(counts.values[row])
    rates = np.divide(counts.values[row], counts.lengths[row], out=np.zeros(len(is_seen)), where=is_seen)
    return {name: _rounded(rate, 3) for name, rate in zip(counts.columns, rates, strict=True)}


def _date(case: Case, t: float) -> date:
    return date.fromisoformat(str(case.calendar.origin)[:10]) + timedelta(math.ceil(t))


def _rounded(value: float, digits: int) -> float:
    value = float(f"{value:.{digits}g}")
    return int(value) if value.is_integer() else value


def _filled(name: str, case: Mapping[str, Any]) -> str:
    """Gives a file that has just the case's keys, with the template's order and comments."""
    document = tomlkit.parse(_template(name))
    _update(document, case, depth=0)
    return tomlkit.dumps(document).rstrip() + "\n"


def _template(name: str) -> str:
    return (BUILT_IN_FOLDER / "templates" / f"{name}.toml").read_text("utf-8")


def _update(table: MutableMapping[str, Any], wanted: Mapping[str, Any], depth: int) -> None:
    for key in [key for key in table if key not in wanted]:
        del table[key]
    for key, value in wanted.items():
        present = table.get(key)
        if isinstance(value, dict) and isinstance(present, MutableMapping) and not isinstance(present, InlineTable):
            _update(present, value, depth + 1)
        elif present != value:
            table[key] = _item(value) if depth else value


def _item(value: Any) -> Any:
    if isinstance(value, dict):
        inline = tomlkit.inline_table()
        inline.update({key: _item(inner) for key, inner in value.items()})
        return inline
    if isinstance(value, list) and len(str(value)) > _LONGEST_LINE:
        array = tomlkit.array()
        array.extend(value)
        return array.multiline(True)
    return value

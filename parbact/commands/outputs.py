"""The files that fits, forecasts, backtests and plans write."""

import hashlib
import io
import itertools
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..case import arrays
from ..case.calendar import Calendar
from ..case.case import Case
from ..case.given import Observation
from ..errors import InputError, RunError
from ..figures.bands import CountCurves, draw_bands
from ..figures.canvas import can_draw
from ..inference.paths import LEVELS
from ..inputs.counts import Observed
from ..inputs.tables.dates import read_origin
from ..observe.model import ObservationModel
from ..results.paths import Claim, InUse, draft_path, write_rows

TOTAL = "total"  # the hubverse's location for the regions' sum


def path_of(output: str | os.PathLike[str] | None, usual: str, what: str) -> Path:
    """Gives the output's path, which must have the ending of the `usual` name."""
    path = Path(usual if output is None else output).expanduser()
    ending = Path(usual).suffix
    if path.suffix.lower() != ending:
        raise InputError(f"cannot write {path}: the name of {what} must end in {ending}")
    return path


def stem_of(case: Case) -> str:
    return case.name.removesuffix("-fitted")


def claim(case: Case, path: Path, beside: Sequence[Path], overwrite: bool) -> Claim:
    """Claims a file and those that go with it. None may be an input of the case."""
    for file in (path, *beside):
        if file.is_dir():
            raise InputError(f"cannot write {file}: it is a folder; name a file")
        for key, source in case.files.items():
            if file.resolve() == source.resolve():
                raise case.error(key, f"the output would replace this input, {file}; choose another name")
        if not file.absolute().parent.is_dir():
            raise InputError(f"cannot write {file}: there is no such folder")
        if file.exists() and not overwrite:
            raise InUse(f"{file} exists; pass --overwrite to replace it, or choose another name")
    return Claim(path)


def write(path: Path, text: str | bytes) -> None:
    """Replaces a file atomically, so that a kill leaves the old one or the new."""
    try:
        with draft_path(path).open("wb") as file:
            file.write(text.encode() if isinstance(text, str) else text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft_path(path), path)
    except OSError as error:
        draft_path(path).unlink(missing_ok=True)
        raise RunError(f"cannot write {path}: {error.strerror}") from None


def write_case(path: Path, case: Case, comments: Sequence[str] = ()) -> None:
    """Writes a case with paths that start from its own folder, and any arrays beside it."""
    if case.arrays:
        write(arrays.beside(path), arrays.archive(case.arrays))
    write(
        path, "".join(f"# {' '.join(comment.split())}.\n" for comment in comments) + case.document.to_toml(path.parent)
    )


def with_case(path: Path, case: Case, *endings: str) -> list[Path]:
    """A case file, and all the files that go beside it."""
    return [path, *map(path.with_suffix, endings), *([arrays.beside(path)] if case.arrays else [])]


def write_table(path: Path, *parts: Iterable[Mapping[str, Any]]) -> None:
    """The rows of one part all have the same keys."""
    rests = [iter(rows) for rows in parts]
    firsts = [list(itertools.islice(rows, 1)) for rows in rests]
    headings = list(dict.fromkeys(key for rows in firsts for row in rows for key in row))
    rows = (row for pair in zip(firsts, rests, strict=True) for part in pair for row in part)
    text = io.StringIO()
    write_rows(text, itertools.chain([headings], ([row.get(key, "") for key in headings] for row in rows)))
    write(path, text.getvalue())


def write_findings(path: Path, kind: str, case: Case, read: Mapping[str, Any], findings: Mapping[str, Any]) -> None:
    """Writes the JSON that a report on the same model looks for. `read` has the checksums of the files."""
    about = {
        "parbact": kind,
        "model": model_of(case, kind),
        "read": {key: file["sha256"] for key, file in read.items()},
    }
    write(path, json.dumps({**about, **findings}, indent=1))


def model_of(case: Case, kind: str, as_stored: bool = False) -> str:
    """What a case has in common with its planned one, however finely it is solved and wherever its files lie.

    A backtest makes its own fits, so it serves the fitted too. `as_stored` is before any migration.
    """
    tables = "title", "output", "epidemic", "ensemble", "time", "fitted", "plan" if kind == "backtest" else "fit"
    aside: set[tuple[str, ...]] = {(name,) for name in tables}
    aside |= {("grid", key) for key in ("cells", "spacing", "order")}
    aside |= {("parameters", name) for name in (*case.controls, *(case.unknowns if kind == "backtest" else ()))}
    aside |= case.document.migrated if as_stored else set()

    def kept(value: Any, key: tuple[str, ...]) -> Any:
        if isinstance(value, dict):
            return {name: kept(inner, (*key, name)) for name, inner in value.items() if (*key, name) not in aside}
        return Path(value).name if key[2:] == ("file",) and isinstance(value, str) else value

    parts = kept(case.document.tables, ()), case.calendar.origin
    return identity(json.dumps(parts, sort_keys=True, default=str))[:16]


def table_rows(
    name: str, model: ObservationModel, columns: Mapping[str, Any], chosen: np.ndarray
) -> Iterator[dict[str, Any]]:
    """Gives a row for each `chosen` [row, region]. The `columns` broadcast over those, and NaN is left blank."""
    if not model.source.at:
        columns = {**columns, "period": model.table.lengths.round(9)}
        chosen = chosen & (model.table.lengths > 0)
    values = {
        key: np.broadcast_to(np.atleast_2d(column)[:, : chosen.shape[1]], chosen.shape)[chosen].tolist()
        for key, column in columns.items()
    }
    times, regions = model.table.times, model.table.columns
    dates = dates_of(model.source, times)
    places = [{"observation": name, "time": t} for t in times.tolist()]
    if dates is not None:
        places = [place | {"date": str(date)} for place, date in zip(places, dates, strict=True)]
    for (row, column), *cells in zip(np.argwhere(chosen).tolist(), *values.values(), strict=True):
        numbers = {key: "" if cell != cell else cell for key, cell in zip(values, cells, strict=True)}
        yield places[row] | {"region": regions[column]} | numbers


def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Stacks arrays of [..., horizon, column], with NaN at the horizons that some lack."""
    stack = np.full((len(arrays), *np.max([array.shape for array in arrays], axis=0)), np.nan)
    for layer, array in zip(stack, arrays, strict=True):
        layer[..., : array.shape[-2], :] = array
    return stack


def hub_dates(model: ObservationModel, ends: np.ndarray) -> list[Any]:
    """The hubverse dates a period by its last day. A table that dates it by the midnight of its end keeps that."""
    is_last_day = not model.source.at and model.table.dated != "end"
    dates = dates_of(model.source, ends - is_last_day)
    return ends.tolist() if dates is None else list(map(str, dates))


def labels_of(model: ObservationModel, ends: np.ndarray) -> list[Any]:
    """The periods with those ends, dated as the table dates them, so that a reader finds their rows."""
    if not model.source.at and model.table.dated == "start":
        starts = model.table.later(ends, -1)
        return starts.tolist() if (dates := dates_of(model.source, starts)) is None else list(map(str, dates))
    return hub_dates(model, ends)


def chap_periods(model: ObservationModel, rows: Observed) -> list[Any]:
    """A month as 2024-03, a day as its date, and any other period as its first and last day."""
    firsts = dates_of(model.source, rows.starts.min(axis=1))
    lasts = dates_of(model.source, rows.times - 1)
    if firsts is None or lasts is None:
        return rows.times.tolist()
    if unit_of(model) in ("month", "day"):
        return [str(first)[: 7 if unit_of(model) == "month" else 10] for first in firsts]
    return [f"{first}/{last}" for first, last in zip(firsts, lasts, strict=True)]


def dates_of(source: Observation, times: np.ndarray) -> np.ndarray | None:
    return Calendar(read_origin(source.origin) if source.origin else None).dates(times)


def unit_of(model: ObservationModel) -> str:
    """What a reader calls a table's period."""
    if model.table.months_from is not None:
        return "month"
    return {1.0: "day", 7.0: "week"}.get(model.table.period, "period") if model.source.origin else "period"


def identity(*parts: Any) -> str:
    """Gives a hash of a piece of work, so that only the same one goes on from its checkpoint."""
    return hashlib.sha256(json.dumps(parts, default=repr).encode()).hexdigest()


def require_locations(tables: Mapping[str, Observed], case: Case) -> None:
    """Refuse a region with the name that a hub file gives to the regions' sum."""
    for name, table in tables.items():
        if (regions := case.observations[name].regions) and TOTAL in table.columns:
            raise case.error(
                f"regions.{regions}", f'a hub file calls their sum "{TOTAL}", so no region may be named so'
            )


def hub_rows(
    name: str, model: ObservationModel, known_until: float, times: np.ndarray, quantiles: np.ndarray
) -> Iterator[dict[str, Any]]:
    """The hubverse's rows for the periods that end at `times`, which follow the last that was known."""
    reference, *ends = hub_dates(model, np.r_[known_until, times])
    locations = [*enumerate(model.table.columns if model.source.regions else ()), (-1, TOTAL)]
    locations = [(column, location) for column, location in locations if not np.isnan(quantiles[0, :, column]).all()]
    for row, end in enumerate(ends):
        for column, location in locations:
            where = {"reference_date": reference, "target": name, "horizon": row + 1, "location": location}
            where |= {"target_end_date": end, "output_type": "quantile"}
            for level, value in zip(LEVELS.tolist(), quantiles[:, row, column].tolist(), strict=True):
                yield where | {"output_type_id": level, "value": float(f"{value:.7g}")}


def curves(name: str, model: ObservationModel, *expected: Any) -> CountCurves:
    """A table's counts, for a picture. Uneven periods are brought to the usual length."""
    table = model.table
    dates = dates_of(model.source, model.table.times)
    scales = np.where(table.lengths > 0, table.period / np.maximum(table.lengths, 1e-300), np.nan)
    if np.nanmax(abs(scales - 1), initial=0) > 0.15:  # months differ too little to mislead
        name = f"{name} per {table.period:g}{'' if dates is None else ' days'}".replace("per 1 days", "a day")
    else:
        scales = 0 * scales + 1
    return CountCurves(name, table.times if dates is None else dates, table.columns, scales, table.values, *expected)


def picture(comm: Any, bands: list[CountCurves], path: Path, title: str) -> str | None:
    """Draws the bands and gives the file's name, or None if nothing can be drawn."""
    if not can_draw(comm):
        return None
    draw_bands(bands, path, title)
    return str(path)

"""A table's periods as users get them: their dates, their rows in CSV and hub files, and their curves."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..case.calendar import Calendar
from ..case.case import Case
from ..case.observations import Observation
from ..figures import bands
from ..figures.bands import CountCurves
from ..figures.canvas import can_draw
from ..inference.paths import LEVELS
from ..inputs.observed import Observed
from ..inputs.tables.dates import read_origin
from ..observe.model import ObservationModel

TOTAL = "total"  # the hubverse's location for the regions' sum


def table_rows(
    name: str, model: ObservationModel, columns: Mapping[str, Any], chosen: np.ndarray
) -> Iterator[dict[str, Any]]:
    """Gives a row for each `chosen` [row, region]. The `columns` broadcast over those, and NaN is left blank.

    A row's `date` is the moment at which its period ends, and its `label` the date that the user's table has for it.
    """
    if not model.source.at:
        columns = {**columns, "period": model.table.lengths.round(9)}
        chosen = chosen & (model.table.lengths > 0)
    values = {
        key: np.broadcast_to(np.atleast_2d(column)[:, : chosen.shape[1]], chosen.shape)[chosen].tolist()
        for key, column in columns.items()
    }
    times = model.table.times
    regions = model.table.columns
    dates = dates_of(model.source, times)
    places = [{"observation": name, "time": t} for t in times.tolist()]
    if dates is not None:
        places = [place | {"date": str(date)} for place, date in zip(places, dates, strict=True)]
    labels = [{}] * len(times) if dates is None else [{"label": label} for label in labels_of(model, times)]
    for (row, column), *cells in zip(np.argwhere(chosen).tolist(), *values.values(), strict=True):
        numbers = {key: "" if cell != cell else cell for key, cell in zip(values, cells, strict=True)}
        yield places[row] | {"region": regions[column]} | numbers | labels[row]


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


def last_day(model: ObservationModel, end: float) -> str:
    """Says how far something goes that has this end, as a reader would."""
    has_whole_days = not model.source.at and model.table.period >= 1
    dates = dates_of(model.source, np.array([end - has_whole_days]))
    return f"t = {end:g}" if dates is None else str(dates[0])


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


def picture(comm: Any, tables: Sequence[CountCurves], path: Path, title: str) -> str | None:
    """Draws the bands and gives the file's name, or None if nothing can be drawn."""
    tables = [table for table in tables if len(table.times)]
    if not (tables and can_draw(comm)):
        return None
    bands.draw_bands(tables, path, title)
    return str(path)

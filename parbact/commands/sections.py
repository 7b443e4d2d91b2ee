"""The sections of the page: each table's forecast, and any backtest or plan that lies beside the case."""

import base64
import json
import os
import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ..case.case import Case
from ..diagnostics import Diagnostic
from ..figures.bands import CountCurves, Shaded, draw_maps, draw_panel
from ..inference.paths import with_total
from ..version import __version__
from . import tabulate
from .job import model_of
from .summary import Summary

_LARGEST_FINDINGS = 2**24  # bytes
_MOST_PANELS = 24


def findings(case: Case, folder: Path, kind: str) -> dict[str, Any] | None:
    """Gives the findings of a backtest or a plan of the same model, with their `path` and their `picture`.

    They are those that were written with the case, or else the newest in the folder.
    """
    models = model_of(case, kind), model_of(case, kind, as_stored=True)
    paths = filter(Path.exists, folder.glob("*.json"))
    for path in sorted(paths, key=lambda path: (path.stem != case.name, -path.stat().st_mtime)):
        with suppress(OSError, ValueError, AttributeError):
            stored = json.loads(path.read_text("utf-8")) if path.stat().st_size < _LARGEST_FINDINGS else {}
            if stored.get("parbact") == kind and stored.get("model") in models:
                picture = path.with_suffix(".png")
                return stored | {"path": str(path), "picture": embedded(picture) if picture.is_file() else None}
    return None


def said_in(stored: Mapping[str, Any], read: Mapping[str, Any], said: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Gives the warnings of a backtest or a plan that have not been `said`, and one if it is out of date."""
    kind = stored["parbact"]
    known = set(map(str, said))
    lines = (line.split(": ", 1) for line in stored["said"] if line not in known)
    new = [Diagnostic(level, f"in the {kind}, {text}") for level, text in lines if kind == "plan" or level == "warning"]
    if changed := {Path(file["file"]).name for key, file in read.items() if stored["read"].get(key) != file["sha256"]}:
        # Another week's counts take little from a backtest.
        level, cure = ("warning", ". Plan again") if kind == "plan" else ("note", "")
        new.append(Diagnostic(level, f"the {kind} was made before {' and '.join(sorted(changed))} changed{cure}"))
    return new


def describe_plan(case: Case, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Gives what the page says of a plan, from its findings."""
    from ..inference.planning import RULES, as_known  # which needs MPI

    shares = {}
    for name, values in stored["allocation"].items():
        ranges = stored.get("range", {}).get(name, {})  # a plan of format 2 has none
        regions = sorted(values, key=values.get, reverse=True)
        shares[name] = [(region, *as_known(values[region], *ranges.get(region, ()))) for region in regions]
    uses = {"best": "the best plan"} | RULES | {"nothing": "doing nothing"}
    totals = stored["objective"]
    return {
        **stored,
        "span": [time if isinstance(time, str) else f"t = {time:g}" for time in (stored["as_of"], stored["end"])],
        "goal": case.document.get(("plan", "minimise")),
        "shares": shares,
        "uses": {use: totals[key] for key, use in uses.items() if key in totals},
        "is_in_the_case": all(
            dict(case.regional_parameters.get(name, {})) == values for name, values in stored["allocation"].items()
        ),
    }


def describe_forecast(case: Case, summary: Summary, picture: Path) -> dict[str, Any]:
    """Gives what the page says and shows of one table's forecast. Each drawing is made in the file `picture`."""
    model = summary.model
    table = summary.table
    entry = summary.entry()
    curves = summary.curves()
    counts = with_total(summary.forecast.paths.counts)
    ahead = counts[:, -1] if model.source.at else counts.sum(axis=1)
    quantiles = np.quantile(ahead, (0.025, 0.25, 0.5, 0.75, 0.975), axis=0)
    whole = entry | {"name": "All regions" if entry["regions"] else "In all", "quantiles": quantiles[:, -1].tolist()}
    regions = [
        figures | {"name": name, "quantiles": quantiles[:, column].tolist()}
        for column, (name, figures) in enumerate(entry["regions"].items())
    ]
    largest = np.argsort(-quantiles[2, : len(regions)], kind="stable")

    def panel(drawn: CountCurves, column: int, width: float) -> str:
        draw_panel(drawn, column, picture, width)
        return embedded(picture)

    def shaded(outlines: Shaded, values: np.ndarray) -> str:
        people = summary.forecast.people
        rates = 1e5 * values / np.where(people > 0, people, np.nan) if (people > 0).any() else values
        draw_maps([outlines._replace(values=rates, label="")], picture, "", width=4.5)
        return embedded(picture)

    maps = []
    if curves.map and not model.source.at:
        counted = np.array([region["counted"] for region in regions])
        maps = [shaded(curves.map, values) for values in (counted, quantiles[2, :-1])]

    # What the model foresaw of the past would only blur the answer.
    future = np.where(np.arange(len(table.times)) < summary.known, np.nan, 1)[:, None]
    plain = curves._replace(middle=curves.middle * future, ranges=[band * future for band in curves.ranges])
    panels = [(table.columns[column], column) for column in largest[:_MOST_PANELS] if len(regions) > 1]
    if not panels and summary.method != "trend":
        panels = [(summary.name, 0)]
    rows, columns = np.nonzero((~np.isnan(table.values) & ~model.is_seen)[: summary.known])
    (end,) = tabulate.hub_dates(model, summary.ahead.times[-1:])
    return {
        "name": summary.name,
        "words": summary.name.replace("_", " "),
        "is_reading": bool(model.source.at),
        "is_whole": model.noise.is_discrete or not np.nansum(table.values % 1),
        "unit": tabulate.unit_of(model),
        "periods": len(summary.ahead.times),
        "start": case.calendar.caption(summary.ahead.starts.min()),  # which may be before the as-of time
        "end": end if isinstance(end, str) else f"t = {end:g}",
        "whole": whole,
        "regions": [regions[column] for column in largest],
        "has_people": bool((summary.forecast.people > 0).any()),
        "has_gaps": len(regions) > 1 and bool(np.isnan(table.values[curves.first : summary.known]).any()),
        "set_aside": [*zip(tabulate.labels_of(model, table.times[rows]), np.take(table.columns, columns), strict=True)],
        "picture": panel(plain, -1 if len(regions) > 1 else 0, 4.5),
        "maps": maps,
        "panels": {name: panel(curves, column, 3 if panels[1:] else 4.5) for name, column in panels},
    }


def render(**parts: Any) -> str:
    """Fills in page.html. All that is passed is escaped, and so stays text."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"about": about, "exactly": exactly}
    return environment.get_template("page.html").render(version=__version__, **parts)


def embedded(picture: Path) -> str:
    """Gives a data URL that holds the picture itself."""
    kind = "svg+xml" if picture.suffix == ".svg" else "png"
    return f"data:image/{kind};base64,{base64.b64encode(picture.read_bytes()).decode()}"


def about(value: float | None, is_whole: bool = False) -> str:
    """Gives a number to three digits, since no forecast has more."""
    return exactly(value and float(f"{value:.3g}"), is_whole)


def exactly(value: float | None, is_whole: bool = False) -> str:
    if value is None or value != value:
        return "–"
    return f"{value:z,.0f}" if is_whole or abs(value) >= 100 else f"{value:.3g}"


def without_folders(message: str, files: Collection[Path]) -> str:
    """The page leaves this computer, so it calls the files by their names alone."""
    folders = {folder for file in files for folder in (file.parent, file.absolute().parent) if folder.name}
    known = "".join(f"{re.escape(str(folder))}|" for folder in folders)  # these may have spaces
    names = "|".join(re.escape(file.name) for file in files)
    return re.sub(rf"(?:{known}[^\s\"(]*){re.escape(os.sep)}(?={names})", "", message)

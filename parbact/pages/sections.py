"""The parts of a report."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..fitting.dated import is_date
from ..fitting.files import model_of
from ..fitting.forecast import Summary
from ..fitting.horizon import Horizon
from ..fitting.plan import RULES
from ..inputs.data import checksums
from ..model.case import Case
from ..model.equations import describe_species
from ..pictures.bands import draw_panel
from ..pictures.choropleth import draw_maps
from ..version import __version__
from .markup import Markup, figure, joined, rounded, table, tag

_MOST_PANELS = 24
_LARGEST_FINDINGS = 2**24  # bytes


def _range(one: Mapping[str, float]) -> str:
    return f"{rounded(one['low'])} to {rounded(one['high'])}"


def expected(case: Case, name: str, summary: Summary, horizon: Horizon, scratch: Path) -> Markup:
    """The answer in words, and by region."""
    entry, source, when = summary.entry, case.observations[name], case.calendar.caption
    if source.at:
        last, (low, high) = summary.curves.middle[-1, 0], summary.curves.ranges[0][:, -1, 0]
        words = f"By {when(summary.last)}, {name} is expected to read about {rounded(last)}"
        words += f" (95%: {rounded(low)} to {rounded(high)})."
        return tag("p", words, class_="answer")
    regions = sorted(entry["regions"].items(), key=lambda one: -one[1]["ahead"]["median"])
    words = (
        f"From {when(horizon.as_of)} to {when(summary.last)}, about {rounded(entry['ahead']['median'])} {name} are "
        f"expected to"
        f" be counted. Nineteen times in twenty, the number would lie from {_range(entry['ahead'])}."
    )
    if not (regions and summary.curves.map):
        return tag("p", words, class_="answer")
    words += f" The most are expected in {regions[0][0]}: about {rounded(regions[0][1]['ahead']['median'])}."
    draw_maps([summary.curves.map], scratch / "map.svg", "")
    rows = [(region, rounded(one["ahead"]["median"]), _range(one["ahead"])) for region, one in regions]
    pair = (
        table(["region", f"{name} expected", "95% range"], rows),
        figure(scratch / "map.svg", f"A map of the {name} expected"),
    )
    return joined([tag("p", words, class_="answer"), tag("div", *pair, class_="pair")])


def curves(name: str, summary: Summary, scratch: Path) -> Markup:
    drawn, path = summary.curves, scratch / "panel.svg"

    def panel(region: int, caption: str, width: float) -> Markup:
        draw_panel(drawn, region, path, width)
        return figure(path, f"Counted and expected {name}: {caption}", caption)

    count = len(drawn.regions)
    largest: Any = (
        np.sort(np.argsort(-drawn.middle[:, :count].sum(axis=0), kind="stable")[:_MOST_PANELS]) if count > 1 else []
    )
    legend = (
        "Dots are what was counted. The line is the model's median, and the bands hold 50% and 95% of what it expects."
    )
    legend += " The upright line is the last date that it knew of."
    legend += f" Of {count:,} regions, those with the most are shown." * (count > _MOST_PANELS)
    whole = panel(-1 if count > 1 else 0, "All regions" if count > 1 else name, 6.5)
    return joined(
        [
            tag("h2", f"The model beside the counts: {name}"),
            tag("p", legend),
            whole,
            tag("div", *(panel(n, drawn.regions[n], 3) for n in largest), class_="panels"),
        ]
    )


def findings(case: Case, folder: Path, kind: str) -> tuple[Path, dict[str, Any]] | None:
    """The newest that a backtest or a plan of the same model has left in a folder."""
    for path in sorted(folder.glob("*.json"), key=lambda path: -path.stat().st_mtime if path.exists() else 0):
        with suppress(OSError, ValueError, AttributeError):
            found = json.loads(path.read_text("utf-8")) if path.stat().st_size < _LARGEST_FINDINGS else {}
            if (found.get("parbact"), found.get("model")) == (kind, model_of(case, kind)):
                return path, found
    return None


def _its_picture(path: Path, description: str, is_wide: bool) -> str:
    return figure(path.with_suffix(".png"), description, is_wide=is_wide) if path.with_suffix(".png").is_file() else ""


def backtest(path: Path, found: Mapping[str, Any]) -> Markup:
    words = (
        f"{found['forecasts']:,} forecasts were made as of {found['from']} to {found['to']}, each from what was known "
        f"then."
        " They are set beside a baseline that repeats the last count. An error below 1 is smaller than the baseline's."
    )
    parts = [tag("h2", "How such forecasts have done: the backtest"), tag("p", words)]
    for name, horizons in found["observations"].items():
        rows = [
            (
                horizon,
                f"{one['log_score'] / (one['baseline_log_score'] or np.nan):.2f}",
                *(f"{one[f'coverage_{n}']:.0%}" for n in (50, 95)),
            )
            for horizon, one in horizons.items()
            if one["counts"]
        ]
        parts += [
            tag("p", f"{name}: {found['verdicts'][name]}"),
            table(["periods ahead", "error", "in the 50% band", "in the 95% band"], rows),
        ]
    return joined([*parts, _its_picture(path, "The backtest's forecasts against what came", True)])


def plan(case: Case, path: Path, found: Mapping[str, Any]) -> Markup:
    goal, averted = case._document.get(("plan", "minimise")) or "its objective", found["averted"]
    words = f'From {found["as_of"]} to {found["end"]}, the best plan lowers the total of "{goal}"'
    words += f" by about {rounded(averted['median'])}"
    words += f" (95%: {_range(averted)})" * (averted["low"] != averted["high"])
    is_in = all(dict(case.regional_parameters.get(name, {})) == values for name, values in found["allocation"].items())
    names = {"best": "the best plan", "nothing": "doing nothing"} | RULES
    tables = [
        table(
            ["region", name],
            ((region, rounded(value)) for region, value in sorted(values.items(), key=lambda one: -one[1])),
        )
        for name, values in found["allocation"].items()
    ]
    return joined(
        [
            tag("h2", "The plan"),
            tag("p", f"{words}. {found['verdict']} What stands above is {'with' if is_in else 'without'} this plan."),
            tag("div", tag("div", *tables), _its_picture(path, "A map of the best plan", False), class_="pair"),
            table(
                ["with the same budget", "mean total"],
                ((names[key], rounded(value)) for key, value in found["objective"].items()),
            ),
        ]
    )


def warnings(said: Sequence[str]) -> Markup:
    items = [tag("li", one[:1].upper() + one[1:]) for one in said]
    return joined(
        [tag("h2", "Warnings and notes", id="warnings"), tag("ul", *items) if items else tag("p", "There were none.")]
    )


def model(case: Case) -> Markup:
    equations = ["\n".join(describe_species(case, species)) for species in case.species]

    def shown(name: str, *ends: float) -> tuple[str, str]:
        return name, " to ".join(case.calendar.caption(one) if is_date(case, name) else f"{one:,.6g}" for one in ends)

    values = [shown(name, value) for name, value in case.parameters.items()]
    values += [shown(name, min(one.values()), max(one.values())) for name, one in case.regional_parameters.items()]
    rows = [
        (
            name,
            value,
            ", ".join(
                word
                for word, some in (("fitted", case.unknowns if case.fitted else ()), ("drifts", case.drift))
                if name in some
            ),
        )
        for name, value in values
    ]
    read = [("the case", hashlib.sha256(case.to_toml().encode()).hexdigest())]
    for one in checksums(case).values():
        read += [(Path(one["file"]).name, one["sha256"]), *one.get("side_files", {}).items()]
    grid = f"It was solved by parbact {__version__} on {' × '.join(map(str, case.cells))} cells."
    return joined(
        [
            tag("h2", "The equations"),
            *(tag("pre", one) for one in equations),
            table(["parameter", "value", ""], rows) if rows else "",
            tag("p", grid),
            tag("h2", "The files that were read"),
            table(["file", "SHA-256"], dict.fromkeys(read), "files"),
        ]
    )

"""Stills and movies of a result that has a shore, regions or a projection: maps above the totals by region."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..results.outputs import write_csv
from ..results.stored import StoredResult
from . import canvas, panels
from .canvas import label_time
from .chart import Chart, colour_scale
from .panels import View

# MERGED: The totals by region, as curves and as a table.

_MOST_NAMED, _MOST_DRAWN = 10, 300


def _read(result: StoredResult, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the totals as [name, sample, region]. A run may add samples meanwhile."""
    times, totals = zip(*(result.series(f"{name}_by_region") for name in names), strict=True)
    return times[0], np.array([curves[: len(times[0])] for curves in totals])


def draw_totals(figure: Any, result: StoredResult, names: Sequence[str]) -> Any:
    """Draw a panel for each name, and give the panels. Only the regions with the highest peaks have colours."""
    from matplotlib.ticker import FuncFormatter

    times, totals = _read(result, names)
    regions = result.regions
    times = result.dated(times)
    peaks = abs(totals).max(axis=1)
    ranked = np.argsort(-(peaks / (peaks.max(axis=1, keepdims=True) + 1e-300)).sum(axis=0), kind="stable")
    named = sorted(ranked[:_MOST_NAMED], key=regions.__getitem__)
    row = figure.subplots(1, len(names), squeeze=False)[0]
    for axes, name, values in zip(row, names, totals, strict=True):
        others = axes.plot(times, values[:, ranked[_MOST_NAMED:_MOST_DRAWN]], color="0.8", linewidth=0.5)
        lines = axes.plot(times, values[:, named], linewidth=1.2)
        axes.set(ylabel=f"total of {name}", xlim=(times[0], times[-1]))
        label_time(axes.xaxis, times)
        axes.set_ylim(bottom=min(0, values.min()))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.9g}"))
        axes.spines[["top", "right"]].set_visible(False)
    labels = [regions[region][:30] for region in named] + (["others"] if others else [])
    row[-1].legend([*lines, *others[:1]], labels, loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
    return row


def write_totals(result: StoredResult, names: Sequence[str], frames: Sequence[int] | None, path: Path) -> None:
    """A row for each time and region: every sample's time, or else those of some frames."""
    regions = result.regions
    if not regions:
        raise InputError(
            f"{result.path} has no totals by region to write as CSV; run a case with [regions] and output.regions"
        )
    times, totals = _read(result, names)
    samples = range(len(times)) if frames is None else [abs(times - result.times[frame]).argmin() for frame in frames]
    when = {"t": times.tolist()}
    if result.calendar.is_given and (dates := result.calendar.dates(times)) is not None:
        when["date"] = list(map(str, dates))

    def rows() -> Iterator[list[Any]]:
        yield [*when, "region", *names]
        for sample in samples:
            time = [column[sample] for column in when.values()]
            for region, values in zip(regions, totals[:, sample].T.tolist(), strict=True):
                yield [*time, region, *values]

    write_csv(path, rows())


# In inches.
_TALLEST_MAP, _AROUND_MAP, _COLOUR_BAR, _CURVES = 4.2, 0.55, 1.0, 2.4


def still(result: StoredResult, rows: list[View], frames: list[int], title: str, path: Path) -> None:
    """A row of maps for each field. A lone field has larger ones, in rows of three."""
    chart = Chart(result)
    caption = result.calendar.caption
    across = min(len(frames), 3 if len(rows) == 1 else 6)
    down = -(-len(frames) // across)
    inches, height = _map_size(chart, {1: 6.5, 2: 4.8, 3: 3.8}.get(across, 2.9))
    heights = [down * height] * len(rows) + ([_CURVES] if _with_curves(result, rows) else [])
    width = max(across * (inches + 0.15) + _COLOUR_BAR, 2.5 * len(_with_curves(result, rows)) + 1.5, 6)
    with canvas.figure(width, sum(heights) + 0.4, title) as figure:
        strips = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
        for strip, view in zip(strips, rows, strict=False):
            values = [view.read(frame) for frame in frames]
            scale = colour_scale(values)
            cells = strip.subplots(down, across, squeeze=False).ravel()
            for axes, frame, field in zip(cells, frames, values, strict=False):
                image = chart.draw(axes, view, field, scale, inches)
                axes.set_title("" if "kind" in result.attributes else caption(result.times[frame]))
            for axes in cells[len(frames) :]:
                axes.set_axis_off()
            chart.draw_scale_bar(cells[(down - 1) * across])
            bar = strip.colorbar(image, ax=cells, fraction=0.03, pad=0.015, shrink=0.85, aspect=15 * down)
            bar.ax.set_title(view.label, loc="left", weight="bold")
        for axes in _draw_curves(strips[-1], result, rows):
            for frame in frames:
                axes.axvline(result.dated(result.times[frame])[()], color="0.5", linewidth=0.6, linestyle=":")
        canvas.save(figure, path)


def movie(result: StoredResult, rows: list[View], frames: list[int], title: str, path: Path) -> None:
    chart = Chart(result)
    caption = result.calendar.caption
    down, across, zoom = panels.arrangement(len(rows))
    inches, height = _map_size(chart, 6.5 if across == 1 else 3.8 * zoom)
    heights = [down * height] + ([_CURVES] if _with_curves(result, rows) else [])
    with canvas.figure(max(across * (inches + _COLOUR_BAR), 6), sum(heights) + 0.4, title) as figure:
        strips = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
        images = []
        for number, view in enumerate(rows):
            axes = strips[0].add_subplot(down, across, number + 1)
            scale = colour_scale(map(view.read, frames))
            images.append(chart.draw(axes, view, view.read(frames[0]), scale, inches))
            chart.draw_scale_bar(axes)
            strips[0].colorbar(images[-1], ax=axes, shrink=0.8)
        cursors = [
            axes.axvline(result.dated(0.0)[()], color="0.2", linewidth=0.8)
            for axes in _draw_curves(strips[-1], result, rows)
        ]

        def draw() -> Iterator[None]:
            for frame in frames:
                for image, view in zip(images, rows, strict=True):
                    image.set_data(chart.out_to_sea(view.read(frame)))
                    image.axes.set_title(f"{view.label}, {caption(result.times[frame])}")
                for cursor in cursors:
                    cursor.set_xdata(result.dated([result.times[frame]] * 2))
                yield

        canvas.save(figure, path, draw())


def _map_size(chart: Chart, widest: float) -> tuple[float, float]:
    """A map's width, and its height with its title and its scale."""
    width = min(widest, _TALLEST_MAP / chart.aspect)
    return width, max(width * chart.aspect, 0.8) + _AROUND_MAP


def _with_curves(result: StoredResult, rows: Sequence[View]) -> list[str]:
    if len({view.name for view in rows}) > panels.MOST_ROWS:
        return []
    kind = "by_region" if result.regions else "total"
    return [view.name for view in rows if len(result.times) > 1 and f"{view.name}_{kind}" in result.file["series"]]


def _draw_curves(strip: Any, result: StoredResult, rows: Sequence[View]) -> list[Any]:
    if not (names := _with_curves(result, rows)):
        return []
    if result.regions:
        return list(draw_totals(strip, result, names))
    panels.draw_curves(strip, result, names, [])
    return strip.axes[: len(names)]

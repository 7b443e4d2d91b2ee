"""Pictures of fits, forecasts and plans: counts with their bands, and regions shaded on a map. They need no HDF5."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..geo.polygons import Regions
from ..geo.projection import library
from . import canvas

_MOST_NAMES = 30
_MOST_PANELS = 30
_SLIGHT = 0.05
_OTHER_COLOURS = "C2", "C1", "C4", "C5", "C6", "C8", "C9"
_DWARFED = 6  # times the highest count, past which a 50% band makes the axis logarithmic


class Shaded(NamedTuple):
    """A map with a colour for each region."""

    regions: Regions
    values: np.ndarray
    label: str


def draw_maps(maps: Sequence[Shaded], path: Path, title: str, width: float = 6) -> None:
    """Draw maps of shaded regions, one above another."""
    with canvas.figure(width, 2 / 3 * width * len(maps) + 0.3, title) as figure:
        for axes, shaded in zip(figure.subplots(len(maps), squeeze=False)[:, 0], maps, strict=True):
            shade(axes, shaded)
        canvas.save(figure, path)


def shade(axes: Any, shaded: Shaded) -> None:
    """Colour each region by its value, and name those with the most."""
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path as Outline

    shapely = library("shapely")
    regions, values, label = shaded
    extent = np.ptp(regions.bounds, axis=1).max()
    shapes = shapely.normalize(shapely.simplify(regions.shapes, extent / 1000))  # holes then run the other way
    rings = (shapely.get_rings(shapely.get_parts(shape)) for shape in shapes)
    paths = [
        Outline.make_compound_path(*(Outline(shapely.get_coordinates(ring), closed=True) for ring in of_shape))
        for of_shape in rings
    ]
    style = {
        "cmap": canvas.MAP_COLOURS,
        "edgecolors": "0.3",
        "linewidths": 0.4,
        "clim": (np.nanmin(values, initial=0), np.nanmax(values, initial=0) or 1),
    }
    drawn = axes.add_collection(PathCollection(paths, array=values, **style))
    axes.set(xlim=regions.bounds[0], ylim=regions.bounds[1], aspect="equal", title=label)
    axes.set_axis_off()
    axes.figure.colorbar(drawn, ax=axes, shrink=0.8, format="{x:,.10g}")

    taken: list[np.ndarray] = []
    for n in np.argsort(-values, kind="stable")[:_MOST_NAMES]:
        centre = shapely.get_coordinates(shapely.point_on_surface(shapes[n]))[0]
        name = regions.names.names[n][:24]
        if all((abs(centre - other) > extent * np.array([0.015 * len(name) + 0.03, 0.035])).any() for other in taken):
            canvas.write_name(axes, centre, name)
            taken.append(centre)


class CountCurves(NamedTuple):
    """A table's counts and what the model expects of them.

    Arrays are [row, region]. The model's may have one more column, for the regions' sum.
    """

    name: str
    times: np.ndarray  # numbers or dates
    regions: Sequence[str]
    scales: np.ndarray  # that bring periods to one length; NaN for those that are not drawn
    counted: np.ndarray
    middle: np.ndarray
    ranges: Sequence[Any]  # 95%, and perhaps 50%
    known: int  # the rows that the model has seen
    others: Mapping[str, np.ndarray] = {}  # further lines, by their labels
    label: str = "median"
    first: int = 0  # row to draw
    map: Shaded | None = None
    is_logarithmic: bool = False


def draw_bands(tables: Sequence[CountCurves], path: Path, title: str) -> None:
    """Draw a panel for each table and region. Of very many regions, those with the most are drawn."""
    panels = [(table, region) for table in tables for region in _largest_regions(table, len(tables))]
    across = min(len(panels), {4: 2, 5: 3, 6: 3, 9: 3, 10: 5}.get(len(panels), 4))
    down = math.ceil(len(panels) / across)
    wholes = [table for table in tables if 1 < len(table.regions) < table.middle.shape[1]]
    heights = [3.0] * len(wholes) + [2.1 * down + 0.2]
    with canvas.figure(max(3.1 * across, 7), sum(heights) + 0.9, title) as figure:
        *strips, below = canvas.strips(figure, heights)
        for strip, table in zip(strips, wholes, strict=True):
            whole, *beside = strip.subplots(1, 1 + bool(table.map), squeeze=False)[0]
            _panel(whole, table, -1)
            whole.set(title="all regions", ylabel=table.name)
            if table.map:
                shade(beside[0], table.map)
        for number, (table, region) in enumerate(panels, start=1):
            axes = below.add_subplot(down, across, number)
            _panel(axes, table, region)
            axes.set_title(table.regions[region] if len(tables) == 1 else f"{table.name}: {table.regions[region]}")
            if (number - 1) % across == 0:
                axes.set_ylabel(table.name)
            if number <= len(panels) - across:
                axes.set_xlabel("")
        labelled = {
            label: handle
            for axes in figure.axes
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        # On their own subfigure: up to 3.10.3, matplotlib cannot put bands in the legend of another.
        below.legend(labelled.values(), labelled.keys(), loc="outside lower center", ncols=6, frameon=False)
        canvas.save(figure, path)


def _largest_regions(table: CountCurves, tables: int) -> np.ndarray:
    """The regions with the most, in their order: as many as fit when so many tables share the panels."""
    totals = np.nansum(table.middle[:, : len(table.regions)], axis=0)
    return np.sort(np.argsort(-totals, kind="stable")[: max(1, _MOST_PANELS // tables)])


def draw_panel(table: CountCurves, region: int, path: Path, width: float) -> None:
    """Draw one region's panel, with no title. The region −1 is their sum."""
    with canvas.figure(width, 1.5 + width / 5, "") as figure:
        axes = figure.add_subplot()
        _panel(axes, table, region)
        axes.set(ylabel=table.name, xlabel=axes.get_xlabel() if width > 4 or axes.get_xlabel() == "t" else "")
        canvas.save(figure, path)


def _panel(axes: Any, table: CountCurves, region: int) -> None:
    """The region −1 is their sum, in the rows whose periods are alike."""
    scales = table.scales[:, region]
    counts = table.counted[:, region]
    is_partial = np.zeros(len(counts), bool)
    if region < 0:
        scales = np.where((table.scales == scales[:, None]).all(axis=1), scales, np.nan)
        is_missing = np.isnan(table.counted)
        sizes = np.nansum(np.where(is_missing, table.middle[:, :-1], table.counted), axis=0)
        counts = np.where(is_missing.all(axis=1), np.nan, np.nansum(table.counted, axis=1))
        # The line is of all the regions, so a full dot may lack only slight ones.
        is_partial = is_missing @ sizes > _SLIGHT * sizes.sum()
    rows = np.flatnonzero(np.isfinite(scales) & (np.arange(len(scales)) >= table.first))
    times = table.times[rows]
    is_known = rows < table.known

    def scaled(values: np.ndarray) -> np.ndarray:
        return (values[:, region] * scales)[rows]

    middle = scaled(table.middle)
    counts = (counts * scales)[rows]
    is_partial = is_partial[rows]
    bands = [np.array([scaled(low), scaled(high)]) for low, high in table.ranges]
    is_lone = np.isfinite(middle).sum() == 1  # one period makes no line and no area
    for band, label, strength in zip(bands, ("95%", "50%"), (0.18, 0.3), strict=False):
        draw = axes.vlines if is_lone else axes.fill_between
        draw(times, *band, color="C0", alpha=strength, linewidth=8 if is_lone else 0, label=label)
    label = table.label if bands[1:] else "expected"
    axes.plot(times, middle, "_" if is_lone else "-", color="C0", linewidth=1.2, label=label)
    lines = [middle]
    for (label, other), colour in zip(table.others.items(), itertools.cycle(_OTHER_COLOURS)):
        lines.append(scaled(other))
        axes.plot(times, lines[-1], "--", color=colour, linewidth=1.2, label=label)
    for chosen, colour, label in ((is_known, "black", "counted"), (~is_known, "C3", "held out")):
        if np.isfinite(counts[full := chosen & ~is_partial]).any():
            axes.plot(times[full], counts[full], ".", color=colour, markersize=4, label=label)
    if np.isfinite(counts[is_partial]).any():
        hollow = {"color": "grey", "markersize": 3, "fillstyle": "none", "label": "some regions missing"}
        axes.plot(times[is_partial], counts[is_partial], "o", **hollow)
    if 0 < table.known < len(table.times):
        axes.axvline(table.times[table.known - 1], color="grey", linewidth=0.7)
    canvas.label_time(axes.xaxis, times)
    axes.margins(x=0.03 if is_lone else 0.01)
    is_whole = not np.nansum(table.counted % 1) and np.isfinite(counts).any()
    if table.is_logarithmic:
        _make_logarithmic(axes)
    else:
        axes.locator_params(axis="y", nbins=4, integer=is_whole)
        if is_whole:
            axes.yaxis.set_major_formatter("{x:,.10g}")
        if bands[1:] and np.isfinite(counts).any():
            _keep_legible(axes, counts, np.vstack([*lines, bands[1]]), bands[0], is_whole)


def _make_logarithmic(axes: Any) -> None:
    axes.set_yscale("symlog", linthresh=1, linscale=0.3)
    axes.yaxis.set_major_formatter("{x:,.0f}")


def _keep_legible(axes: Any, counts: np.ndarray, likely: np.ndarray, wide: np.ndarray, is_whole: bool) -> None:
    """The axis follows the counts and what is `likely`. The `wide` band may run off it, and the panel then says so."""
    followed = np.vstack([counts, likely])
    notes = []
    low = np.nanmin(followed)
    high = np.nanmax(followed)
    if is_whole:
        low = min(low, 0)
        high = max(high, 1)
    room = 0.3 * (high - low) or abs(high) or 1
    bottom = max(np.nanmin(wide, initial=low), low - room)
    reach = np.nanmax(wide, initial=high)
    top = min(reach, high + room)
    if reach > top:
        notes.append(f"95% band runs off, to {float(f'{reach:.2g}'):,.10g}")
    if low >= 0 and high > _DWARFED * max(np.nanmax(counts), 3):
        _make_logarithmic(axes)
        axes.set_ylim(-0.2, 1.5 * top)
        notes.append("logarithmic scale")
    else:
        margin = 0.04 * (top - bottom) or room
        axes.set_ylim(bottom - margin, top + margin)
    backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
    if notes:
        axes.text(0.02, 0.97, "\n".join(notes), transform=axes.transAxes, va="top", size=8, color="0.3", bbox=backing)

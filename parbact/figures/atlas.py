"""Stills and movies of a result that has a shore, regions or a projection: maps above the totals by region."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..results.outputs import write_csv
from ..results.stored import StoredResult
from . import canvas, panels
from .canvas import label_time
from .panels import View, limits_of, pixel_extent

_MOST_NAMED = 10  # regions whose curves have a colour
_MOST_DRAWN = 300
_LETTER_WIDTH = 0.55  # of its size
# In inches.
_TALLEST_MAP = 4.2
_AROUND_MAP = 0.55
_COLOUR_BAR = 1.0
_CURVES = 2.4


def is_map(result: StoredResult) -> bool:
    """Tell whether a result has a shore, regions or a projection."""
    return "borders/shore" in result.file or "borders/regions" in result.file or bool(result.unit("x"))


def colour_scale(frames: Iterable[np.ndarray]) -> Any:
    """Linear, or by the square root where a peak would leave most of the land in the palest colours."""
    from matplotlib.colors import Normalize, PowerNorm

    facts = [np.percentile(land, (0, 50, 100)) for frame in frames if (land := frame[np.isfinite(frame)]).size]
    low, high = limits_of(facts)
    if facts and low > -1e-3 * high and np.median([middle for _, middle, _ in facts]) < 0.2 * high:
        return PowerNorm(0.5, 0, high)
    return Normalize(low, high)


class Chart:
    """Draws fields on a map, cut off at the shore. All that it needs comes from the result."""

    def __init__(self, result: StoredResult) -> None:
        file = result.file
        borders = result.file.get("borders", {})
        self._ends = np.array([(file[axis][0], file[axis][-1]) for axis in "xy"])
        self._width, height = np.ptp(self._ends, axis=1)
        self.aspect = float(height / self._width)
        self._unit = result.unit("x")
        self._shore = _joined(borders["shore"][:]) if "shore" in borders else None
        self._borders = None
        self._names = []
        if "regions" in borders:
            edges = borders["regions"][:]
            self._borders = _joined(edges)
            labels = zip(borders["names"].asstr()[:], borders["centres"][:], strict=True)
            self._names = [(name, centre, _room(edges, centre)) for name, centre in labels]

    def draw(self, axes: Any, view: View, values: np.ndarray, scale: Any, inches: float) -> Any:
        """Draw a field and give its image. `inches` is about how wide the map will be."""
        from matplotlib.patches import PathPatch

        style = {"interpolation": "bilinear", "interpolation_stage": "data", "origin": "lower"}
        image = axes.imshow(self.out_to_sea(values), canvas.MAP_COLOURS, scale, extent=pixel_extent(view), **style)
        on_land = [image]
        if self._borders is not None:
            on_land.append(axes.add_artist(PathPatch(self._borders, fill=False, edgecolor="0.3", linewidth=0.4)))
        if self._shore is not None:
            shore = axes.add_artist(PathPatch(self._shore, fill=False, edgecolor="0.1", linewidth=0.7))
            for artist in on_land:
                artist.set_clip_path(shore)
        axes.set(xlim=self._ends[0], ylim=self._ends[1])
        if self._unit:
            axes.set(xticks=[], yticks=[], frame_on=self._shore is None)
        else:
            axes.set(xlabel="x", ylabel="y")
            axes.locator_params(nbins=4)
        self._write_names(axes, self._width / (72 * inches))
        return image

    def out_to_sea(self, values: np.ndarray) -> np.ndarray:
        """The sea takes the nearest land's values, so that the colour reaches the shore everywhere."""
        from scipy.ndimage import distance_transform_edt

        is_sea = np.isnan(values)
        if self._shore is None or not is_sea.any():
            return values
        return values[tuple(distance_transform_edt(is_sea, return_distances=False, return_indices=True))]

    def draw_scale_bar(self, axes: Any) -> None:
        """Without a projection the unit is unknown, and the axes have ticks instead."""
        if not self._unit:
            return
        decade = 10 ** math.floor(math.log10(self._width / 3))
        length = max(digit * decade for digit in (1, 2, 5) if digit * decade <= self._width / 2.999)
        label = f"{length / 1000:g} km" if self._unit == "m" and length >= 1000 else f"{length:g} {self._unit}"
        ends = self._ends[0, 0] + np.array([0, length])
        below = axes.get_xaxis_transform()
        axes.plot(ends, [-0.04] * 2, "|-", color="0.1", linewidth=1, markersize=4, transform=below, clip_on=False)
        axes.text(ends[1], -0.04, f"  {label}", size=8, va="center", transform=below)

    def _write_names(self, axes: Any, point: float) -> None:
        """Those that fit their regions. `point` is a printer's point in the grid's units."""
        taken: list[tuple[np.ndarray, np.ndarray]] = []
        for name, centre, room in self._names:
            size = canvas.NAME_SIZE * point * np.array([_LETTER_WIDTH * len(name), 1])
            collides = any((abs(centre - other) < (size + its_size) / 2).all() for other, its_size in taken)
            if (size < 1.25 * room).all() and not collides:  # a little may hang over a border
                canvas.write_name(axes, centre, name)
                taken.append((centre, size))


def _joined(edges: np.ndarray) -> Any:
    """A path of the rings that edges form, in whatever order they come."""
    from matplotlib.path import Path

    onward: dict[tuple[float, ...], list[tuple[float, ...]]] = {}
    for start, end in edges.tolist():
        onward.setdefault(tuple(start), []).append(tuple(end))
    points = []
    codes = []
    for start, ends in onward.items():
        while ends:
            ring = [start]
            while onward.get(ring[-1]):
                ring.append(onward[ring[-1]].pop())
            points += ring
            codes += [Path.MOVETO, *[Path.LINETO] * (len(ring) - 1)]
    return Path(points, codes) if points else None


def _room(edges: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """How far it is from border to border through a point, along x and along y."""
    start = edges[:, 0] - centre
    end = edges[:, 1] - centre
    room = []
    for along, across in ((0, 1), (1, 0)):
        crosses = (start[:, across] > 0) != (end[:, across] > 0)
        first = start[crosses]
        second = end[crosses]
        at = first[:, along] + (second - first)[:, along] * first[:, across] / (first - second)[:, across]
        room.append(at[at >= 0].min(initial=np.inf) - at[at < 0].max(initial=-np.inf))
    return np.array(room)


def _totals(result: StoredResult, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the totals as [name, sample, region]. A run may add samples meanwhile."""
    times, totals = zip(*(result.series(f"{name}_by_region") for name in names), strict=True)
    return times[0], np.array([curves[: len(times[0])] for curves in totals])


def _draw_totals(figure: Any, result: StoredResult, names: Sequence[str]) -> Any:
    """Draw a panel for each name, and give the panels. Only the regions with the highest peaks have colours."""
    times, totals = _totals(result, names)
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
        axes.yaxis.set_major_formatter("{x:,.9g}")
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
    times, totals = _totals(result, names)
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


def still(result: StoredResult, rows: list[View], frames: list[int], title: str, path: Path) -> None:
    """A row of maps for each field. A lone field has larger ones, in rows of three."""
    chart = Chart(result)
    caption = result.calendar.caption
    across = min(len(frames), 3 if len(rows) == 1 else 6)
    down = math.ceil(len(frames) / across)
    inches, height = _map_size(chart, {1: 6.5, 2: 4.8, 3: 3.8}.get(across, 2.9))
    heights = [down * height] * len(rows) + ([_CURVES] if _with_curves(result, rows) else [])
    width = max(across * (inches + 0.15) + _COLOUR_BAR, 2.5 * len(_with_curves(result, rows)) + 1.5, 6)
    with canvas.figure(width, sum(heights) + 0.4, title) as figure:
        strips = canvas.strips(figure, heights)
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
    """Draw a map for each field, above the curves, with a cursor at each frame's time."""
    chart = Chart(result)
    caption = result.calendar.caption
    down, across, zoom = panels.arrangement(len(rows))
    inches, height = _map_size(chart, 6.5 if across == 1 else 3.8 * zoom)
    heights = [down * height] + ([_CURVES] if _with_curves(result, rows) else [])
    with canvas.figure(max(across * (inches + _COLOUR_BAR), 6), sum(heights) + 0.4, title) as figure:
        strips = canvas.strips(figure, heights)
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
        return list(_draw_totals(strip, result, names))
    panels.draw_curves(strip, result, names, [])
    return strip.axes[: len(names)]

"""Single panels: a map, a surface, profiles, a space-time diagram and the epidemic curves."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..results.stored import StoredResult
from .canvas import COLOURS, label_time

_MOST_POINTS = {1: 2000, 2: 500}
Limits = tuple[float, float]
_MOST_ASPECT = 6
MOST_ROWS = 6  # fields that get a row of frames and a curve each


@dataclass(frozen=True)
class View:
    """What a panel shows of a result: one field on a line or a plane, read only at the resolution that is drawn."""

    result: StoredResult
    name: str
    label: str
    index: tuple[slice | int, ...]  # after the frame's
    coordinates: dict[str, np.ndarray]  # the horizontal axis first

    def read(self, frame: int) -> np.ndarray:
        dataset = self.result.file[self.name]
        *slower, fastest = self.index
        if not slower or not isinstance(fastest, slice):
            return dataset[(frame, *self.index)]
        # HDF5 is slow at picking single numbers, so whole rows are read, and thinned here.
        return dataset[(frame, *slower, slice(None))][..., fastest]


def axis_names(result: StoredResult) -> str:
    return "".join(name for name in "xyz" if name in result.file)


def views(result: StoredResult, name: str, plane: tuple[str, float] | None) -> list[View]:
    """A line or a rectangle whole; of a box, the given plane, or else a level one and an upright one."""
    axes = axis_names(result)
    if len(axes) < 3:
        if plane:
            raise InputError("only a box can be sliced")
        return [_view(result, name, None)]
    if plane is None:
        return [_view(result, name, (axis, float(result.file[axis][:].mean()))) for axis in "zy"]
    axis, position = plane
    if axis not in ("x", "y", "z") or not result.file[axis][0] <= position <= result.file[axis][-1]:
        raise InputError(f"the plane {axis} = {position:g} does not cut the box")
    return [_view(result, name, plane)]


def _view(result: StoredResult, name: str, plane: tuple[str, float] | None) -> View:
    axes = axis_names(result)
    label = name
    index: dict[str, slice | int] = {}
    coordinates = {}
    for axis in axes:
        nodes = result.file[axis]
        if plane and axis == plane[0]:
            index[axis] = nearest = int(np.argmin(abs(nodes[:] - plane[1])))
            label = f"{name} at {axis} = {nodes[nearest]:.3g}"
        else:
            index[axis] = slice(None, None, math.ceil(len(nodes) / _MOST_POINTS[min(len(axes), 2)]))
            coordinates[axis] = nodes[index[axis]]
    return View(result, name, label, tuple(index[axis] for axis in reversed(axes)), coordinates)


def evenly(count: int, most: int) -> list[int]:
    """Pick at most `most` evenly spaced indices below `count`."""
    return sorted({round(n) for n in map(float, np.linspace(0, count - 1, most))})


def telling_frames(result: StoredResult, names: list[str], most: int) -> list[int]:
    """The first and the last, and between them frames spread evenly over the change in the curves, not over time."""
    if len(result.times) <= most:
        return list(range(len(result.times)))
    progress = np.linspace(0, 0.2, len(result.times))
    for name in names:
        for curve in (f"{name}_total", f"{name}_max"):
            if curve in result.file["series"]:
                travelled = np.cumsum(abs(np.diff(np.interp(result.times, *result.series(curve)))))
                progress[1:] += travelled / (travelled[-1] or 1) / len(names)
    chosen = [0]
    for left in range(most - 1, 1, -1):
        goal = progress[chosen[-1]] + (progress[-1] - progress[chosen[-1]]) / left
        chosen.append(int(np.clip(np.argmin(abs(progress - goal)), chosen[-1] + 1, len(progress) - left)))
    return [*chosen, len(progress) - 1]


def frames_at(result: StoredResult, times: list[float]) -> list[int]:
    """Find the frame at each time, and refuse a time that has none."""
    frames = [int(np.argmin(abs(result.times - t))) for t in times]
    for t, frame in zip(times, frames, strict=True):
        if not math.isclose(result.times[frame], t, rel_tol=1e-5):
            asked = result.calendar.when(t)
            nearest = result.calendar.text(result.times[frame])
            raise InputError(f"{result.path} has no frame at {asked}; the nearest is at {nearest}")
    return frames


def arrangement(count: int) -> tuple[int, int, float]:
    """Lay out a panel for each field: how many down, how many across, and their size."""
    if count >= 10:
        return math.ceil(count / 5), 5, 0.6
    across = 2 if count == 4 else min(count, 3)
    return math.ceil(count / across), across, 1.0


def limits_of(arrays: Iterable[np.ndarray]) -> Limits:
    """Give the range of the finite values, widened if they are all the same."""
    ends = [(values.min(), values.max()) for array in arrays if (values := array[np.isfinite(array)]).size] or [(0, 1)]
    low = float(np.min(ends))
    high = float(np.max(ends))
    return (low, high) if high > low else (low - 0.5 * (abs(low) or 1), high + 0.5 * (abs(high) or 1))


def aspect(view: View) -> float:
    """Height over width. It is true to scale unless the panel would be a mere strip."""
    across, up = (nodes[-1] - nodes[0] for nodes in view.coordinates.values())
    return float(np.clip(up / across, 1 / _MOST_ASPECT, _MOST_ASPECT))


def pixel_extent(view: View) -> list[float]:
    """Each pixel is centred on its node."""
    x, y = view.coordinates.values()
    return [end for nodes in (x, y) for end in (1.5 * nodes[0] - 0.5 * nodes[1], 1.5 * nodes[-1] - 0.5 * nodes[-2])]


def draw_map(axes: Any, view: View, values: np.ndarray, limits: Limits) -> Any:
    (across, x), (up, y) = view.coordinates.items()
    image = axes.imshow(values, origin="lower", extent=pixel_extent(view), aspect="auto", cmap=COLOURS, clim=limits)
    axes.set(
        xlabel=view.result.length_label(across),
        ylabel=view.result.length_label(up),
        xlim=(x[0], x[-1]),
        ylim=(y[0], y[-1]),
        box_aspect=aspect(view),
    )
    axes.locator_params(nbins=4)
    return image


def draw_surface(axes: Any, view: View, values: np.ndarray, limits: Limits) -> Any:
    (across, x), (up, y) = view.coordinates.items()
    shading = {"cmap": COLOURS, "vmin": limits[0], "vmax": limits[1], "linewidth": 0, "antialiased": False}
    surface = axes.plot_surface(*np.meshgrid(x, y), values, rcount=80, ccount=80, **shading)
    axes.set(xlabel=view.result.length_label(across), ylabel=view.result.length_label(up), zlim=limits)
    axes.set_box_aspect((1, aspect(view), 0.7), zoom=0.88)
    axes.locator_params(nbins=4)
    axes.tick_params(pad=0, labelsize=7)
    axes.xaxis.labelpad = axes.yaxis.labelpad = -4
    return surface


def draw_profiles(axes: Any, view: View, profiles: Mapping[int, np.ndarray], limits: Limits) -> None:
    from matplotlib import colormaps

    x = view.coordinates["x"]
    for shade, (frame, values) in zip(np.linspace(0, 0.85, len(profiles)), profiles.items(), strict=True):
        axes.plot(
            x, values, color=colormaps[COLOURS](shade), label=view.result.calendar.caption(view.result.times[frame])
        )
    margin = 0.05 * (limits[1] - limits[0])
    axes.set(xlabel="x", ylabel=view.label, xlim=(x[0], x[-1]), ylim=(limits[0] - margin, limits[1] + margin))


def draw_space_time(axes: Any, view: View) -> Any:
    frames = evenly(len(view.result.times), 400)
    times = view.result.dated(view.result.times[frames])
    x = view.coordinates["x"]
    values = np.array([view.read(frame) for frame in frames])
    mesh = axes.pcolormesh(x, times, values, shading="nearest", cmap=COLOURS, rasterized=True)
    axes.set(xlabel="x", ylim=(times[0], times[-1]))
    label_time(axes.yaxis, times)
    return mesh


def draw_curves(figure: Any, result: StoredResult, names: list[str], marked: Iterable[float]) -> None:
    """Each species has its own panel, because bacteria and people are counted in different units."""
    marked = list(marked)
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        for side, statistic, colour, style in ((axes, "total", "C0", "-"), (axes.twinx(), "max", "C1", "--")):
            times, values = result.series(f"{name}_{statistic}")
            side.plot(result.dated(times), values, style, color=colour)
            side.set_ylabel(f"{statistic} of {name}", color=colour)
            side.set_ylim(bottom=min(0, values.min()))
            side.locator_params(axis="y", nbins=4)  # or the ticks change with the layout, and push the label out
            side.ticklabel_format(axis="y", scilimits=(-3, 4))
        axes.plot(
            result.dated(marked), np.interp(marked, *result.series(f"{name}_total")), "o", color="C0", markersize=3
        )
        label_time(axes.xaxis, result.dated(times))

"""Single panels: a map, a surface, profiles, a space-time diagram and the epidemic curves."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..results.stored import StoredResult
from .canvas import COLOURS, label_time
from .views import View, evenly

Limits = tuple[float, float]
_MOST_ASPECT = 6
MOST_ROWS = 6  # fields that get a row of frames and a curve each


def arrangement(count: int) -> tuple[int, int, float]:
    """Of a panel for each field: how many down, how many across, and their size."""
    across = 2 if count == 4 else min(count, 3) if count < 10 else 5
    return -(-count // across), across, 1.0 if count < 10 else 0.6


def limits_of(arrays: Iterable[np.ndarray]) -> Limits:
    ends = [(values.min(), values.max()) for array in arrays if (values := array[np.isfinite(array)]).size] or [(0, 1)]
    low, high = float(np.min(ends)), float(np.max(ends))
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
    times, x = view.result.dated(view.result.times[frames]), view.coordinates["x"]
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

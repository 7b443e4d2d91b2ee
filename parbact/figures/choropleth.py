"""A map with a colour for each region. Needs no result, and no HDF5."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..case.places.polygons import Regions
from ..case.places.projection import library
from . import canvas

_MOST_NAMES = 30


class Shaded(NamedTuple):
    """A map with a colour for each region."""

    regions: Regions
    values: np.ndarray
    label: str


def draw_maps(maps: Sequence[Shaded], path: Path, title: str, width: float = 6) -> None:
    with canvas.figure(width, 2 / 3 * width * len(maps) + 0.3, title) as figure:
        for axes, shaded in zip(figure.subplots(len(maps), squeeze=False)[:, 0], maps, strict=True):
            shade(axes, shaded)
        canvas.save(figure, path)


def shade(axes: Any, shaded: Shaded) -> None:
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path as Outline
    from matplotlib.patheffects import withStroke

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
        "cmap": "YlOrRd",
        "edgecolors": "0.3",
        "linewidths": 0.4,
        "clim": (np.nanmin(values, initial=0), np.nanmax(values, initial=0) or 1),
    }
    drawn = axes.add_collection(PathCollection(paths, array=values, **style))
    axes.set(xlim=regions.bounds[0], ylim=regions.bounds[1], aspect="equal", title=label)
    axes.set_axis_off()
    axes.figure.colorbar(drawn, ax=axes, shrink=0.8, format="{x:,.10g}")

    taken: list[np.ndarray] = []
    halo = [withStroke(linewidth=1.6, foreground="white", alpha=0.75)]
    for n in np.argsort(-values, kind="stable")[:_MOST_NAMES]:
        centre = shapely.get_coordinates(shapely.point_on_surface(shapes[n]))[0]
        name = regions.names.names[n][:24]
        if all((abs(centre - other) > extent * np.array([0.015 * len(name) + 0.03, 0.035])).any() for other in taken):
            axes.text(*centre, name, size=7, ha="center", va="center", path_effects=halo, in_layout=False)
            taken.append(centre)

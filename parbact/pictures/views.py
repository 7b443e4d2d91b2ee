"""What a panel shows of a result: one field on a line or a plane, read only at the resolution that is drawn."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..results.stored import StoredResult

_MOST_POINTS = {1: 2000, 2: 500}


@dataclass(frozen=True)
class View:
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
    axes, label = axis_names(result), name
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
    frames = [int(np.argmin(abs(result.times - t))) for t in times]
    for t, frame in zip(times, frames, strict=True):
        if not math.isclose(result.times[frame], t, rel_tol=1e-5):
            asked, nearest = result.calendar.when(t), result.calendar.text(result.times[frame])
            raise InputError(f"{result.path} has no frame at {asked}; the nearest is at {nearest}")
    return frames

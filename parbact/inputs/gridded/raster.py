"""A raster: a lazy `xarray.DataArray` of doubles, with NaN for no data, of which only the indexed window is read.

A dimension has a coordinate only if the file places it. The coordinate's attributes may give its `axis`, `units`,
`calendar`, `bounds` and `is_longitude`. The raster's attributes are those of `_DEFAULTS`, and what `cf.decoded` adds.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from xarray import DataArray
from xarray.backends import BackendArray
from xarray.core import indexing

from ...errors import DataError, choices

Window = tuple[slice, ...]
Reader = Callable[[Window], np.ndarray]

# The names that coordinates go by, and the axis of each.
SPACE_AXES = {"x": "x", "lon": "x", "longitude": "x", "easting": "x", "z": "z"}
SPACE_AXES |= {"y": "y", "lat": "y", "latitude": "y", "northing": "y"}
AXES = SPACE_AXES | {"t": "t", "time": "t"}
UNNAMED = "phony_dim_"  # as netCDF calls a dimension that has no name
_DEFAULTS = {
    "units": "",
    "crs": None,  # text that PROJ reads, or the attributes of a CF grid mapping
    "first_row": "south",  # where there are no coordinates
    "x_is_longitude": False,  # in degrees, so that x and x + 360 are one place
}


class _Windows(BackendArray):
    """It answers any of xarray's indices by reading the window around it."""

    def __init__(self, read: Reader, shape: Sequence[int], dtype: Any) -> None:
        self._read = read
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._basic)

    def _basic(self, key: tuple[int | slice, ...]) -> np.ndarray:
        cuts = [cut if isinstance(cut, slice) else slice(cut, cut + 1) for cut in key]
        window = tuple(slice(*cut.indices(size)[:2]) for cut, size in zip(cuts, self.shape, strict=True))
        within = tuple(slice(None, None, cut.step) if isinstance(cut, slice) else 0 for cut in key)
        return np.asarray(self._read(window)[within])


def lazy(read: Reader, shape: Sequence[int], dtype: Any = float) -> Any:
    """Make the data of a DataArray from a function that reads a window."""
    return indexing.LazilyIndexedArray(_Windows(read, shape, dtype))


def from_reader(
    read: Reader, shape: Sequence[int], coords: Sequence[Any] = (), dims: Iterable[str] = (), **attrs: Any
) -> DataArray:
    """Make a raster. `coords` has an array or None for each dimension."""
    names = distinct(dims) or [f"{UNNAMED}{n}" for n in range(len(shape))]
    placed = {
        name: (name, np.asarray(coordinate), getattr(coordinate, "attrs", {}))
        for name, coordinate in zip(names, coords, strict=False)
        if coordinate is not None
    }
    return DataArray(lazy(read, shape), placed, names, attrs=_DEFAULTS | attrs)


def from_array(array: np.ndarray, coords: Sequence[np.ndarray] = (), **attrs: Any) -> DataArray:
    require_real(array.dtype)
    return from_reader(lambda window: np.array(array[window], float), array.shape, coords, **attrs)


def with_values(raster: DataArray, read: Reader) -> DataArray:
    """Give a raster in the same place, whose values come from `read`."""
    return raster.copy(deep=False, data=lazy(read, raster.shape))


def read_window(array: DataArray, window: Window) -> np.ndarray:
    return array.variable[window].values


def read_samples(raster: DataArray, samples: Sequence[np.ndarray]) -> np.ndarray:
    """Read the values at some samples along each dimension, in the order given."""
    needed = [np.unique(indices) for indices in samples]
    runs = [_runs(indices, size) for indices, size in zip(needed, raster.shape, strict=True)]
    values = np.empty([len(indices) for indices in needed])
    for piece in itertools.product(*runs):
        window = read_window(raster, tuple(slice(int(run[0]), int(run[-1]) + 1) for run in piece))
        among = np.ix_(*(np.searchsorted(indices, run) for indices, run in zip(needed, piece, strict=True)))
        values[among] = window[np.ix_(*(run - run[0] for run in piece))]
    return values[np.ix_(*map(np.searchsorted, needed, samples))]


def _runs(samples: np.ndarray, size: int) -> list[np.ndarray]:
    """What lies across a seam is at the far side of the map, and is read apart."""
    gaps = np.diff(samples)
    widest = min(size // 2, 4 * np.sort(gaps)[-2]) if len(gaps) > 1 else size // 2
    return np.split(samples, 1 + np.flatnonzero(gaps > widest))


def axis_of(raster: DataArray, dim: str) -> str | None:
    """Give "x", "y", "z" or "t", if the file says which a dimension runs along."""
    if raster.sizes[dim] == 1:
        return None
    return raster[dim].attrs.get("axis") if dim in raster.coords else AXES.get(dim.lower())


def as_map(raster: DataArray, time: str | None = None) -> DataArray:
    """Drop the dimensions of length 1, and order the rest as z, y, x. The dimension `time` comes before them."""
    if 0 in raster.shape:
        raise DataError("the variable holds no values")
    raster = raster.isel({dim: 0 for dim in raster.dims if raster.sizes[dim] == 1 and dim != time}, drop=True)
    axes = {dim: axis_of(raster, dim) for dim in raster.dims if dim != time}
    _refuse_time(raster, axes)
    dims = [time, *_in_order(axes)] if time else _in_order(axes)
    order = raster.get_axis_num(dims)

    # xarray's own lazy transpose would build an index for every cell of a window.
    def read(window: Window) -> np.ndarray:
        return read_window(raster, tuple(window[dims.index(dim)] for dim in raster.dims)).transpose(order)

    coords = [raster[dim] if dim in raster.coords else None for dim in dims]
    x_is_longitude = bool(dims) and raster[dims[-1]].attrs.get("is_longitude", False)
    attrs = raster.attrs | {"x_is_longitude": x_is_longitude}
    return from_reader(read, [raster.sizes[dim] for dim in dims], coords, dims, **attrs)


def _refuse_time(raster: DataArray, axes: dict[str, str | None]) -> None:
    time = next((dim for dim, axis in axes.items() if axis == "t"), None)
    if time is None:
        return
    if " since " not in (units := raster[time].attrs.get("units", "")).lower():
        raise DataError(
            f'the variable varies in time, but its times are no dates: their units are "{units}", and not as'
            f' "days since 2024-01-01". Mend those, or give time = "{time}" to take its numbers for t'
        )
    raise DataError("the variable varies in time; give origin = the date of t = 0, or time = its dimension's name")


def _in_order(axes: dict[str, str | None]) -> list[str]:
    """Sort dimensions as z, y, x. Those of no known axis take the places left over."""
    known = [axis for axis in axes.values() if axis]
    for axis in known:
        if known.count(axis) > 1:
            names = " and ".join(f'"{dim}"' for dim in axes if axes[dim] == axis)
            raise DataError(f"its dimensions {names} both run along {axis}")
    left_over = [axis for axis in "zyx"[-len(axes) :] if axis not in known]
    unknown = len(axes) - len(known)
    if unknown and unknown != len(left_over):
        return list(axes)
    places = {dim: "zyx".index(axis or left_over.pop(0)) for dim, axis in axes.items()}
    return sorted(places, key=places.__getitem__)


def distinct(dims: Iterable[str]) -> list[str]:
    """Add a prime to a name that comes again, which netCDF allows and xarray does not."""
    names = list(dims)
    return [name + "'" * names[:n].count(name) for n, name in enumerate(names)]


def require_real(dtype: np.dtype) -> None:
    if dtype.kind not in "fiub":
        raise DataError(f"it holds {dtype}, not real numbers")


def is_monotonic(values: np.ndarray) -> bool:
    return bool(np.all(np.diff(values) > 0) or np.all(np.diff(values) < 0))


def choose(variable: str | None, candidates: list[str]) -> str:
    """Give the variable that the case names, or else the only candidate."""
    if variable is None and len(candidates) != 1:
        raise DataError(f"say which variable to read; {choices('', candidates)}")
    name = (variable or candidates[0]).lstrip("/")
    if name not in candidates:
        raise DataError(f'no variable "{name}"; {choices(name, candidates)}')
    return name

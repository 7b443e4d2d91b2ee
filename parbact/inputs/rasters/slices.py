"""A variable that varies in time: when its slices are, and each as a raster."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from ...errors import choices
from ...model.case import SeriesFile, VaryingMapFile
from ..data_error import DataError
from ..netcdf.variable import Variable, as_raster
from ..raster import Raster
from ..tables.dates import read_origin
from ..tables.series import Gap, TimeSeries, series_from
from .files import open_variable


class Slices:
    def __init__(self, source: VaryingMapFile | SeriesFile, files: ExitStack) -> None:
        self._source = source
        self._variable = variable = open_variable(source, files, with_time=True)
        names = [one.name for one in variable.dimensions]
        found = [
            n
            for n, one in enumerate(variable.dimensions)
            if (one.name == source.time if source.time else one.axis == "t")
        ]
        if len(found) != 1:
            cause = f'no dimension "{source.time}"' if source.time else "no time dimension of two or more slices"
            raise DataError(f"it has {cause}; time = names one: {choices(source.time or '', names)}")
        self._along = found[0]

    def times(self) -> np.ndarray:
        """Dates in days since the origin or, without one, numbers as they stand."""
        import netCDF4

        time, origin = self._variable.dimensions[self._along], self._source.origin
        if time.coordinates is None or not np.isfinite(time.coordinates).all():
            raise DataError(f'"{time.name}" must have two or more times, and none may be missing')
        times = time.coordinates
        if origin is not None:
            if " since " not in time.units.lower():
                raise DataError(f'its times are not dates; give time = "{time.name}" in place of origin')
            calendar, start = time.calendar.lower() or "standard", read_origin(origin).item().isoformat(" ")
            dates = netCDF4.num2date(times, time.units, calendar)
            times = np.array(netCDF4.date2num(dates, f"days since {start}", calendar), float)
        if len(np.unique(times)) < len(times):
            raise DataError("two of its slices have the same time")
        return times

    def raster(self, number: int) -> Raster:
        variable, n = self._variable, self._along
        others = [*variable.dimensions[:n], *variable.dimensions[n + 1 :]]
        return as_raster(Variable(others, lambda index: variable.read((*index[:n], number, *index[n:])), variable.crs))

    def column(self) -> np.ndarray:
        """The values of one that varies in time alone."""
        return self._variable.read(tuple(slice(None) for _ in self._variable.dimensions)).ravel()


def read_schedule(source: VaryingMapFile, end: float) -> TimeSeries:
    """The times of the slices that a run needs. Its values are their numbers in the file."""
    with ExitStack() as files:
        times = Slices(source, files).times()
    numbers = np.arange(len(times))
    series = series_from(times, numbers.astype(float), numbers, source.repeat, None)
    series.require_until(end)
    if series.period:
        return series
    first = max(int(series.times.searchsorted(0, "right")) - 1, 0)
    needed = slice(first, max(int(series.times.searchsorted(end)), first + 1) + 1)
    gap = Gap(series.times[needed][-1], f"it is read only as far as time.end = {end:g}; raise that")
    return replace(series, times=series.times[needed], values=series.values[needed], gap=gap)


def read_array_series(source: SeriesFile) -> TimeSeries:
    with ExitStack() as files:
        slices = Slices(source, files)
        times, values = slices.times(), slices.column()
    if np.isinf(values).any():
        raise DataError("a value is infinite")
    return series_from(times, values, 1 + np.arange(len(times)), source.repeat, source.fill)

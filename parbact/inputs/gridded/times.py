"""A variable that varies in time: when its slices are, and each as a map."""

import functools
import re
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import cftime
import numpy as np
from xarray import DataArray

from ...case.calendar import per_day_of
from ...case.case import Case
from ...case.sources import SeriesFile, VaryingMapFile
from ...errors import DataError, choices
from ..numerals import Codes
from ..series import Gaps, TimeSeries, series_from
from ..tables.dates import ZONES, read_origin
from . import open_variable
from .raster import as_map, axis_of, read_window, with_values

# An epoch is read here, since cftime drops what it does not understand of one, such as a lone hour or a zone's name.
_UNITS = re.compile(
    r"(?P<unit>\w+) +since +(?P<year>\d{1,4})(?:-?(?P<month>\d\d?)(?:-?(?P<day>\d\d?))?)?"
    r"(?:[t_ ]+(?P<hour>\d\d?)(?::?(?P<minute>\d\d?)(?::?(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r" *(?P<zone>[a-z]+)? *(?P<offset>[-+]?\d\d?(?::?\d\d)?)?"
)
_MONTHS = {"month": 1, "year": 12}
_REAL = ("", "standard", "gregorian", "proleptic_gregorian")


class Slices:
    """A variable has a slice, which is a map or a single number, at each of its times."""

    def __init__(self, source: VaryingMapFile | SeriesFile, case: Case, files: ExitStack) -> None:
        self._source = source
        self._case = case
        self._variable = variable = open_variable(source, files, with_time=True)
        time = source.time[0] if isinstance(source, SeriesFile) else source.time
        dims = [dim for dim in variable.dims if (dim == time if time else axis_of(variable, dim) == "t")]
        if len(dims) != 1:
            cause = f'no dimension "{time}"' if time else "no time dimension of two or more slices"
            raise DataError(f"it has {cause}; time = names one: {choices(time or '', variable.dims)}")
        self._time = variable[dims[0]]
        self._bounds = self._time.attrs.get("bounds")  # [slice, start or end]
        self.count = self._time.size
        self._accumulated = getattr(source, "accumulated", False)
        if self._accumulated is None:
            self._accumulated = self._accumulation()

    def _has_cell_method(self, method: str) -> bool:
        return bool(re.search(rf"(time|\bt): *{method}", self._variable.attrs.get("cell_methods", "")))

    def _accumulation(self) -> str | bool:
        """Tell what `accumulated` is by the file's own account. Only its times' bounds say where a sum starts."""
        is_grib_sum = self._variable.attrs.get("GRIB_stepType") == "accum"
        is_sum = is_grib_sum or self._has_cell_method("sum")
        bounds = self._bounds
        if not is_sum or (bounds is not None and _are_apart(bounds)):
            return False
        if bounds is not None and np.array_equal(bounds.max(axis=1), self._time.values):
            if np.ptp(bounds.min(axis=1)) == 0:
                return True
            starts = self._clock - (self._times - self._in_days(bounds.min(axis=1)))
            if np.allclose(starts, np.ceil(self._clock - 1e-6) - 1, rtol=0, atol=1e-6):
                return "daily"
        if not is_grib_sum:
            return False  # sums with no bounds, or running sums, each over a window of its own
        raise DataError(
            'it is marked as accumulated, but does not say since when. Say accumulated = "daily" if its slices are sums'
            " since midnight, as in ERA5-Land; true if since the first; or false if each is on its own, as in ERA5"
        )

    def _in_days(self, numbers: np.ndarray) -> np.ndarray:
        """Give times in days since the origin or, without one, numbers as they stand."""
        time = self._time
        origin = self._source.origin
        units = time.attrs.get("units", "")
        if time.name not in self._variable.coords or not np.isfinite(numbers).all():
            raise DataError(f'"{time.name}" must have two or more times, and none may be missing')
        if origin is None:
            return numbers
        if " since " in units.lower():
            as_real = not _has_real_calendar(time) and _has_real_dates(self._case)
            return _days_from(read_origin(origin).item(), numbers, units, time.attrs["calendar"], as_real)
        if self._source.has_own_origin:
            raise DataError(f'its times are not dates; give time = "{time.name}" in place of origin')
        if (per_day := per_day_of(units)) is None:
            raise DataError(
                f'its times are in "{units}", which cannot be counted in days from no date. Write their units as'
                ' "months since 2024-01-01", or say origin = false to take its numbers for t as they stand'
            )
        return numbers / per_day

    def _days(self, numbers: np.ndarray) -> np.ndarray:
        days = self._in_days(numbers)
        if len(np.unique(days)) < len(days):
            raise DataError("two of its slices have the same time")
        return days

    @functools.cached_property
    def _times(self) -> np.ndarray:
        return self._days(self._time.values)

    def series(self, values: np.ndarray, fill: float | str | None = None) -> TimeSeries:
        """Make a series of a value for each slice. A slice that stands for an interval holds throughout it."""
        rows = 1 + np.arange(len(values))
        repeat = self._source.repeat
        bounds = self._bounds
        if self._accumulated:
            self._require_even()
            edges = self._times
            rows = rows[1:]
        elif bounds is not None and _are_apart(bounds) and not self._has_cell_method("point"):
            starts = self._days(bounds.min(axis=1))
            edges = np.r_[np.sort(starts), self._days(bounds.max(axis=1)).max()]
            rows = rows[np.argsort(starts)]
        else:
            return series_from(self._times, values, rows, repeat, fill)
        rows = np.r_[rows, rows[-1]]
        return series_from(edges, values[rows - 1], rows, repeat, fill, is_stepped=True)

    def _require_even(self) -> None:
        gaps = np.diff(self._times)
        if not gaps.min() > 0.9 * gaps.max() > 0:
            raise DataError("to be taken apart, accumulated slices must be in order and evenly spaced")
        spans_midnight = np.floor(self._clock[:-1] + 1e-6) < np.floor(self._clock[1:] - 1e-6)
        if self._accumulated == "daily" and spans_midnight.any():
            raise DataError("it has no slices at midnight, so each day's last amount is unknown")

    @functools.cached_property
    def _clock(self) -> np.ndarray:
        """Give the times in days since a midnight in UTC."""
        origin = read_origin(self._source.origin or "2000-01-01")
        return self._times + (origin - origin.astype("datetime64[D]")) / np.timedelta64(1, "D")

    @functools.cached_property
    def _maps(self) -> DataArray:
        return as_map(self._variable, time=self._time.name)

    def _slice(self, number: int) -> DataArray:
        return self._maps.isel({self._time.name: number}, drop=True)

    def raster(self, number: int) -> DataArray:
        """Give one slice as a map. Of accumulated slices, it is the amount since the one before."""
        now = self._slice(number)
        if not self._accumulated or number == 0:
            return now
        if self._accumulated == "daily" and abs(self._clock[number - 1] - self._clock[number - 1].round()) <= 1e-6:
            return now
        before = self._slice(number - 1)
        # Packing can make a sum seem to fall.
        return with_values(now, lambda window: (read_window(now, window) - read_window(before, window)).clip(0))

    def column(self) -> np.ndarray:
        """Give the values of a variable that varies in time alone."""
        return self._variable.values.ravel()


def _are_apart(bounds: np.ndarray) -> bool:
    """Running means overlap, and a forecast's sums all start together. Their own times are all there is to go by."""
    starts, stops = np.sort(np.sort(bounds, axis=1), axis=0).T
    return bool((starts < stops).all() and (stops[:-1] <= starts[1:] + 0.01 * (stops - starts)[1:]).all())


def _has_real_calendar(coordinate: DataArray) -> bool:
    return coordinate.attrs.get("calendar", "").lower() in _REAL


def _has_real_dates(case: Case) -> bool:
    """Tell whether any of a case's files has real dates, from which a model's calendar would drift away."""
    with ExitStack() as files:
        for source in (*case.observations.values(), *case.data.values()):
            if getattr(source, "origin", None) is None:
                continue
            if not (isinstance(source, VaryingMapFile) or source.is_gridded_array):
                return True
            if all(map(_has_real_calendar, open_variable(source, files, with_time=True).coords.values())):
                return True
    return False


def read_schedule(source: VaryingMapFile, case: Case, lags: list[float], as_of: float) -> TimeSeries:
    """Give the times of the slices that a run needs. The values are their numbers in the file."""
    start = -max(lags)
    end = case.time.end - min(lags)
    with ExitStack() as files:
        slices = Slices(source, case, files)
        series = slices.series(np.arange(float(slices.count)))
    if as_of < np.inf:
        end = min(end, as_of, series.times[-1])
    series.require(start, end, case.calendar)
    if series.period:
        return series
    first = max(int(series.times.searchsorted(start, "right")) - 1, 0)
    needed = slice(first, max(int(series.times.searchsorted(end)), first + 1) + 1)
    refusal = f"it is read only as far as time.end = {case.calendar.text(case.time.end)}; raise that"
    gaps = Gaps(series.times[needed][-1:], np.array([np.inf]), np.array([0]), refusal)
    return replace(series, times=series.times[needed], values=series.values[needed], gaps=gaps)


def read_array_series(source: SeriesFile, case: Case, codes: Codes) -> TimeSeries:
    """Read a time series from an xarray.DataArray of one dimension."""
    with ExitStack() as files:
        slices = Slices(source, case, files)
        if np.isinf(values := codes(slices.column())).any():
            raise DataError("a value is infinite")
        return slices.series(values, source.fill)


def _days_from(origin: datetime, numbers: np.ndarray, units: str, calendar: str, as_real: bool) -> np.ndarray:
    """Count days of the file's calendar or, `as_real`, real days, with each date in the real month of its name."""
    calendar = {"": "standard", "360": "360_day", "365": "noleap"}.get(calendar.lower(), calendar.lower())
    if not (parts := _UNITS.fullmatch(units.lower().strip())):
        raise DataError(f'its times are in "{units}", which cannot be read; they must be as "days since 2024-01-01"')
    year, month, day = (int(parts[key] or 1) for key in ("year", "month", "day"))
    clock = timedelta(**{f"{key}s": float(parts[key] or 0) for key in ("hour", "minute", "second")}) - _zone(parts)
    if months := _MONTHS.get(parts["unit"].removesuffix("s")):
        since = timedelta(day - 1) + clock
        dates = [_in_month(12 * year + month - 1 + months * count, calendar) + since for count in numbers.tolist()]
    else:
        dates = cftime.num2date(numbers, f"{parts['unit']} since {year:04}-{month}-{day}", calendar) + clock
    if as_real:
        dates = [_as_real(date) for date in dates]
        calendar = "standard"
    return np.array(cftime.date2num(dates, f"days since {origin.isoformat(' ')}", calendar), float)


def _zone(parts: re.Match[str]) -> timedelta:
    if (name := parts["zone"] or "z") not in ZONES:
        raise DataError(
            f'its times are in the zone "{name.upper()}", a name that is unknown or has several meanings; write the'
            ' offset in its place in the file\'s units, as in "-06:00"'
        )
    offset = re.fullmatch(r"([-+]?)(\d\d?):?(\d\d)?", parts["offset"] or "0")
    assert offset
    sign = -1 if offset[1] == "-" else 1
    return timedelta(hours=ZONES[name] + sign * int(offset[2]), minutes=sign * int(offset[3] or 0))


def _in_month(months: float, calendar: str) -> Any:
    """Give the date from the months since the year 0, whose fraction is a share of that month."""
    whole = int(np.floor(months + 1e-9))
    start, end = (cftime.datetime(n // 12, n % 12 + 1, 1, calendar=calendar) for n in (whole, whole + 1))
    return start + timedelta(seconds=round((end - start).total_seconds() * (months - whole), 3))


def _as_real(date: Any) -> Any:
    months = 12 * date.year + date.month - 1
    since = date - _in_month(months, date.calendar)
    if date.calendar == "noleap":  # all its dates exist
        return _in_month(months, "standard") + since
    return _in_month(months + since / timedelta(date.daysinmonth), "standard")

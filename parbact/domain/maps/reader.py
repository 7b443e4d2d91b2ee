"""Reading one of a case's rasters onto a grid. Every method is collective."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from ...inputs.data_error import DataError, reading
from ...inputs.rasters.files import open_raster
from ...inputs.rasters.slices import Slices
from ...inputs.tables.series import TimeSeries
from ...model.case import Case, MapFile, VaryingMapFile
from ...parallel.grid import Grid
from ...parallel.reductions import maximum
from ...parallel.together import together
from ..land.cells import Land
from ..problem import VaryingMap
from .counts import count
from .values import Resampler


class RasterReader:
    def __init__(self, case: Case, name: str, grid: Grid, land: Land) -> None:
        self._case, self._name, self._grid, self._land = case, name, grid, land
        self._files = ExitStack()

    def free(self) -> None:
        self._files.close()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with together(self._grid.comm), reading(self._case, self._name):
            yield

    def fixed(self, source: MapFile) -> tuple[np.ndarray, str | None]:
        """The block, and perhaps a warning."""
        with self._files:
            with self._reading():
                raster = open_raster(source, self._files)
                if not source.counts:
                    return Resampler(raster, source, self._case, self._grid, self._land)(raster), None
            return count(raster, source, self._case, self._grid, self._land, self._reading)

    def varying(self, source: VaryingMapFile, schedule: TimeSeries) -> tuple[VaryingMap, TimeSeries]:
        """The map, and its least and greatest value on land at each time. The file stays open as long as the grid.

        Every slice is tried now, while all ranks can still fail together.
        """
        grid, mask = self._grid, self._land.mask
        grid.keep(self)

        def read(row: int) -> np.ndarray:
            with reading(self._case, self._name):
                try:
                    return resample(slices.raster(int(schedule.values[row])))
                except DataError as error:
                    raise DataError(f"at t = {schedule.times[row]:g}, {error}") from None

        with self._reading():
            slices = Slices(source, self._files)
            resample = Resampler(slices.raster(0), source, self._case, grid, self._land)
            extremes = []
            for row in range(len(schedule.times)):
                values = read(row)[grid.ghosted][... if mask is None else mask]
                extremes.append((-values.min(initial=np.inf), values.max(initial=-np.inf)))
        return VaryingMap(read), replace(schedule, values=maximum(grid.comm, extremes) * [-1, 1] + 0.0)

"""Reading one of a case's rasters onto a grid. Every method is collective.

`pixels` finds where a raster's pixels lie. `values` interpolates or averages them, and `counts` conserves their sum, by
the `overlap` of pixels and cells.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np
from xarray import DataArray

from ...case.case import Case, reading
from ...case.sources import MapFile, VaryingMapFile
from ...errors import DataError
from ...inputs.gridded import open_raster
from ...inputs.gridded.raster import read_window, with_values
from ...inputs.gridded.systems import as_amounts
from ...inputs.gridded.times import Slices
from ...inputs.numerals import Codes
from ...inputs.series import TimeSeries
from ...parallel.grid import Grid
from ...parallel.reductions import maximum
from ...parallel.together import together
from ..land import Land
from ..shares import Shares, VaryingMap
from .counts import count
from .overlap import Overlap, shares_by_people
from .pixels import Pixels
from .values import Resampler


class RasterReader:
    """A reader brings one raster under [data] to this rank's block, and keeps its file open while that is needed."""

    def __init__(self, case: Case, name: str, grid: Grid, land: Land) -> None:
        self._case = case
        self._name = name
        self._grid = grid
        self._land = land
        self._files = ExitStack()
        self._codes = Codes(case.data[name])
        self.warning: str | None = None

    def free(self) -> None:
        self._files.close()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with together(self._grid.comm), reading(self._case, self._name):
            yield

    def _through_codes(self, raster: DataArray) -> DataArray:
        return with_values(raster, lambda window: self._codes(read_window(raster, window)))

    def _open(self, source: MapFile) -> DataArray:
        return as_amounts(self._through_codes(open_raster(source, self._files)), source, self._case)

    def _judge_codes(self) -> None:
        self._codes.extremes = set().union(*self._grid.comm.allgather(self._codes.extremes))
        with self._reading():
            self._codes.refuse_undeclared()

    def fixed(self, source: MapFile) -> np.ndarray:
        """Give the block of a map that does not vary in time."""
        with self._files:
            with self._reading():
                raster = self._open(source)
                if not source.counts:
                    block = Resampler(raster, source, self._case, self._grid, self._land)(raster)
            if source.counts:
                block, self.warning = count(raster, source, self._case, self._grid, self._land, self._reading)
        self._judge_codes()
        return block

    def people_in(self, shares: Shares, source: MapFile) -> np.ndarray:
        """Give the regions' shares of their nodes, by this map."""
        grid = self._grid
        with self._files, self._reading():
            raster = self._open(source)
            overlap = Overlap(Pixels(raster, source, self._case, grid))
            cells = np.zeros(grid.padded_shape, np.intp)
            chosen = np.zeros(overlap.cells, bool)
            cells[grid.ghosted] = overlap.numbers
            chosen[cells.ravel()[shares.nodes[shares.shares < 1]]] = True
            return shares_by_people(shares, cells.ravel(), overlap.points(raster, chosen, self._case, source.counts))

    def varying(self, source: VaryingMapFile, schedule: TimeSeries) -> tuple[VaryingMap, TimeSeries]:
        """Give the map, and its least and greatest value on land at each time.

        Every slice is tried now, while all ranks can still fail together. The file stays open as long as the grid.
        """
        grid = self._grid
        mask = self._land.mask
        grid.keep(self)

        def read(row: int) -> np.ndarray:
            with reading(self._case, self._name):
                try:
                    return resample(self._through_codes(slices.raster(int(schedule.values[row]))))
                except DataError as error:
                    raise DataError(f"at {self._case.calendar.when(schedule.times[row])}, {error}") from None

        with self._reading():
            slices = Slices(source, self._case, self._files)
            resample = Resampler(slices.raster(0), source, self._case, grid, self._land)
            extremes = []
            for row in range(len(schedule.times)):
                values = read(row)[grid.ghosted][... if mask is None else mask]
                extremes.append((-values.min(initial=np.inf), values.max(initial=-np.inf)))
        self._judge_codes()
        bounds = maximum(grid.comm, extremes) * [-1, 1] + 0.0  # adding zero turns −0 into 0
        return VaryingMap(read), replace(schedule, values=bounds)

"""A case's domain, regions and data on one grid. Every method is collective.

`coast` is imported only for a case with a `grid.domain`, and `maps` only for one with a raster.
"""

import functools
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np

from ..case import members
from ..case.case import Case, regions_of
from ..case.scope import DEGREE_NAMES
from ..case.sources import MapFile, VaryingMapFile
from ..diagnostics import warn
from ..geo import projection
from ..inputs import series
from ..inputs.series import TimeSeries
from ..parallel.grid import FAST, Grid, aligned, along
from ..parallel.ranks import require_room
from ..parallel.runtime import MPI
from ..parallel.together import on_root, together
from .data import Data
from .land import Land
from .problem import Problem
from .regional import DriftMaps, Regional
from .shares import VaryingMap
from .sharing import SHARE, doubt_weight


class Site:
    """A site holds a case's land and data. Cases that differ only in parameters outside the domain can share one."""

    def __init__(self, case: Case, data: Data, grid: Grid) -> None:
        self._case = case
        self.data = data
        self.grid = grid
        with together(grid.comm):
            _refuse_a_grid_in_degrees(case)
            self.land = land_for(case, grid)
        self.regional = Regional(case, data, grid, self.land)
        if self.land.mask is not None and not grid.comm.allreduce(int(self.land.mask.any())):
            cause = "it has no node of the grid in it"
            if isinstance(case.domain, str):
                cause += f": {self.regional.extent(case.domain)}"
            raise case.error("grid.domain", f"{cause}; change grid.x and grid.y, or use smaller cells")
        self._maps: dict[str, np.ndarray] = {}
        self._varying: dict[str, VaryingMap] = {}
        self._curves = dict(data.curves)
        for name, source in case.data.items():
            if isinstance(source, MapFile):
                self._read_map(name, source)
            elif source.regions:
                self._spread(name)
        self._place_degrees()
        self._doubt_weights()

    @contextmanager
    def refined(self) -> Iterator["Site"]:
        """Give the same site on a grid with twice the cells along each axis."""
        with closing(Grid([replace(axis, cells=2 * axis.cells) for axis in self.grid.axes], self.grid.comm)) as grid:
            yield Site(self._case, self.data, grid)

    def serves(self, case: Case) -> bool:
        """Tell whether a case is the same in all that is held here."""

        def held(candidate: Case) -> tuple[object, ...]:
            slices = [
                (candidate.lags_of(name), candidate.known_until(name))
                for name, source in candidate.data.items()
                if isinstance(source, VaryingMapFile)
            ]
            return (
                candidate.geometry,
                candidate.data,
                slices,
                candidate.regions,
                [links.file for links in candidate.links.values()],
                candidate.weights,
                candidate.space_order,
                candidate.free_names,
                candidate.time.end,
            )

        return held(case) == held(self._case)

    def maps(self, case: Case, grid: Grid) -> dict[str, np.ndarray]:
        """Give every map that a stepped case reads: the site's own, its values by region, and its members' numbers."""
        numbers = [members.numbers(member) for member in case.context.members]
        names = numbers[0] if numbers else ()
        maps = {name: aligned(along(FAST, np.array([values[name] for values in numbers]))) for name in names}
        variants = {case.unlagged(name)[0] for name in case.symbols if "@" in name}
        for known_as in sorted({*variants, *case.regional_parameters}):
            name = known_as.partition("@")[0]
            if name in case.data and known_as not in {*self._maps, *self._varying}:
                self._spread(known_as)
            elif name in case.regional_parameters:
                maps[known_as] = self._parameter(case, known_as, grid)
        for known_as in sorted(name for name in case.symbols - self._maps.keys() if name.startswith(SHARE)):
            self._maps[known_as] = self.regional.layer_share(known_as)
        return {name: grid.widened(block) for name, block in self._maps.items()} | maps

    def _parameter(self, case: Case, known_as: str, grid: Grid) -> np.ndarray:
        """Give the map of a parameter by region, with each member's values in its own lane."""
        if not case.context.members:
            return grid.widened(self.regional.parameter(case, known_as))
        distinct = {id(member): member for member in case.context.members}
        blocks = {key: grid.widened(self.regional.parameter(member, known_as)) for key, member in distinct.items()}
        return aligned(np.concatenate([blocks[id(member)] for member in case.context.members], FAST))

    def problem(self, case: Case, grid: Grid | None = None) -> Problem:
        """Make the `Problem` of a stepped case. `grid` is the site's, borrowed or widened."""
        grid = grid or self.grid
        land = self.land.widened(grid) if case.context.members else self.land
        maps = self.maps(case, grid)
        curves, varying = self.series(case)
        drift = DriftMaps(case, self.regional.spreading, grid)
        return Problem(case, grid, land, maps, curves, varying, drift, self.regional)

    def series(self, case: Case) -> tuple[dict[str, TimeSeries], dict[str, VaryingMap]]:
        """Give the series and varying maps as a case reads them, with its outlook and lags. Call `maps` first."""
        curves = dict(self._curves)
        varying = dict(self._varying)
        self.data.require_until(self.data.end, case)
        for known_as, curve in self._curves.items():
            name = known_as.partition("@")[0]
            if case.context.outlook and (as_of := case.known_until(name)) < np.inf:
                is_raster = isinstance(case.data[name], VaryingMapFile)
                known = curve if is_raster else self.data.known(name, as_of)
                seed = case.ensemble.seed, case.context.outlook.draw
                curves[known_as], rows = series.bootstrapped_ahead(
                    known, as_of, self.data.end, case.year_of(name), seed
                )
                if known_as in varying:
                    varying[known_as] = varying[known_as].rearranged(rows, curves[known_as].values)
        for known_as in {*case.lags, *case.symbols}:
            name, lag = case.unlagged(known_as)
            if name != known_as:
                curves[known_as] = curves[name].later(lag)
                if name in varying:
                    varying[known_as] = varying[name]
        return dict(sorted(curves.items())), dict(sorted(varying.items()))

    def _read_map(self, name: str, source: MapFile) -> None:
        reader = self.regional.reader(name)
        if isinstance(source, VaryingMapFile):
            self._varying[name], self._curves[name] = reader.varying(source, self.data.curves[name])
        else:
            self._maps[name] = reader.fixed(source)
        if reader.warning:
            warn(self.grid.comm, f"data.{name}: {source.path}: {reader.warning}", key=f"data.{name} outside")

    def _spread(self, known_as: str) -> None:
        if isinstance(spread := self.regional.spread(known_as), VaryingMap):
            self._varying[known_as] = spread
            self._curves[known_as] = self._curves[known_as.partition("@")[0]]
        else:
            self._maps[known_as] = spread

    def _doubt_weights(self) -> None:
        grid = self.grid

        @functools.cache
        def total(name: str) -> float:
            return grid.comm.allreduce(float((self.land.area * self._maps[name][grid.ghosted])[grid.owned].sum()))

        for regions in self._case.regions:
            if warning := doubt_weight(self._case, regions, total):
                warn(grid.comm, warning, key=f"regions.{regions}.weight")

    def _place_degrees(self) -> None:
        case = self._case
        grid = self.grid
        wanted = case.free_names.intersection(DEGREE_NAMES)
        if not (case.crs and wanted):
            return
        axes = zip(grid.axes, grid.dimensions, strict=True)
        x, y = (along(n, axis.positions(grid.spans[n].indices)) for axis, n in axes)
        for name, values in zip(DEGREE_NAMES, projection.transform(case.crs, projection.DEGREES, x, y), strict=True):
            if name in wanted:
                self._maps[name] = grid.zeros()
                self._maps[name][grid.ghosted] = values


def grid_for(case: Case, comm: MPI.Comm) -> Grid:
    """Make the case's grid, split so that each rank has about as much land."""
    if case.domain is None or comm.size == 1:
        return Grid(case.axes, comm)
    from .coast import profiles

    return Grid(case.axes, comm, on_root(comm, lambda: profiles(case)))


def land_for(case: Case, grid: Grid) -> Land:
    """Make the block's cells, which are cut by the shore if the case has a domain."""
    if case.domain is None:
        return Land(case, grid)
    from .coast import CutLand

    return CutLand(case, grid)


@contextmanager
def open_site(case: Case, comm: MPI.Comm) -> Iterator[Site]:
    """Read a case's data onto a grid of its own, which is freed afterwards."""
    require_room(case, comm)
    data = Data(case, comm)
    with closing(grid_for(case, comm)) as grid:
        yield Site(case, data, grid)


def _refuse_a_grid_in_degrees(case: Case) -> None:
    """Its walls would cut a patch of a few kilometres out of the regions, or miss them."""
    if not (case.crs and case.regions and projection.may_be_degrees(*case.extents)):
        return
    bounds = regions_of(case, case.placing_regions).bounds
    degrees = np.sort(projection.transform(case.crs, projection.DEGREES, *bounds))
    walls = case.extents
    overlaps = (walls[:, 0] < degrees[:, 1]) & (degrees[:, 0] < walls[:, 1])
    if overlaps.all() and (np.ptp(walls, axis=1) < 0.2 * np.ptp(bounds, axis=1)).all():
        unit = projection.system(case.crs).axis_info[0].unit_name
        raise case.error(
            "grid.x", f"it seems to be in degrees, but the grid's unit is the {unit}; leave out grid.x and grid.y"
        )

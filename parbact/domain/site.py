"""A case's domain, regions and data on one grid. Every method is collective."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np

from ..inputs.data import Data
from ..inputs.data_error import DataError, reading
from ..inputs.tables.by_region import match
from ..model.case import DEGREE_NAMES, Case, MapFile, SeriesFile, VaryingMapFile
from ..model.places import projection
from ..model.places.polygons import regions_of
from ..notices import notify, warn
from ..parallel.grid import Grid, along
from ..parallel.ranks import require_room
from ..parallel.runtime import MPI
from ..parallel.together import on_root, together
from .land import outline
from .land.cells import Land
from .land.shares import Shares, Spreading
from .problem import Problem, VaryingMap


class Site:
    """It holds no parameter but those of the domain, so cases that differ in others can share it."""

    def __init__(self, case: Case, data: Data, grid: Grid) -> None:
        self._case, self.data, self.grid = case, data, grid
        self._shares: dict[str, Shares] = {}
        self._spreadings: dict[str, Spreading] = {}
        with together(grid.comm):
            _refuse_a_grid_in_degrees(case)
            self.land = Land(case, grid)
        if self.land.mask is not None and not grid.comm.allreduce(int(self.land.mask.any())):
            cause = "it has no node of the grid in it"
            if isinstance(case.domain, str):
                cause += f": {self._extent(case.domain)}"
            raise case.error("grid.domain", f"{cause}; change grid.x and grid.y, or use smaller cells")
        self._maps: dict[str, np.ndarray] = {}
        self._varying: dict[str, VaryingMap] = {}
        self._curves = dict(data.curves)
        for name, source in case.data.items():
            if isinstance(source, MapFile):
                self._read_map(name, source)
            elif source.regions:
                self._spread(name, source.regions, source.counts, isinstance(source.fill, float))
        self._place_degrees()

    @contextmanager
    def refined(self) -> Iterator["Site"]:
        """On twice the cells."""
        with closing(Grid([replace(axis, cells=2 * axis.cells) for axis in self.grid.axes], self.grid.comm)) as grid:
            yield Site(self._case, self.data, grid)

    def serves(self, case: Case) -> bool:
        """Whether a case is the same in all that is held here."""

        def held(one: Case) -> tuple[object, ...]:
            return one.geometry, one.data, one.regions, one.space_order, one.free_names, one.time.end

        return held(case) == held(self._case)

    def shares(self, regions: str) -> Shares:
        if regions not in self._shares:
            with together(self.grid.comm):
                regions_of(self._case, regions)
            shares = Shares(self._case, regions, self.grid, self.land)
            if not shares.areas.any():
                cause = f"none of them has any land on the grid: {self._extent(regions)}"
                raise self._case.error(f"regions.{regions}", cause)
            self._shares[regions] = shares
        return self._shares[regions]

    def maps(self, case: Case) -> dict[str, np.ndarray]:
        """The site's own, and a case's parameters by region."""
        by_region = {name: self._parameter(case, name, values) for name, values in case.regional_parameters.items()}
        return self._maps | by_region

    def problem(self, case: Case) -> Problem:
        return Problem(case, self.grid, self.land, self.maps(case), self._curves, self._varying)

    def _read_map(self, name: str, source: MapFile) -> None:
        from .maps.reader import RasterReader

        reader = RasterReader(self._case, name, self.grid, self.land)
        if isinstance(source, VaryingMapFile):
            self._varying[name], self._curves[name] = reader.varying(source, self.data.curves[name])
            return
        self._maps[name], warning = reader.fixed(source)
        if warning and name not in self.data.warned_of:
            self.data.warned_of.add(name)
            warn(self.grid.comm, f"data.{name}: {source.path}: {warning}")

    def _spread(self, name: str, regions: str, counts: bool, has_fill: bool) -> None:
        shares, is_series = self.shares(regions), isinstance(self._case.data[name], SeriesFile)
        values = self.data.curves[name].values if is_series else self.data.by_region[name]
        with together(self.grid.comm), reading(self._case, name):
            spread = shares.spreading(counts, has_fill)
            if counts:
                self._account_for(name, shares, np.atleast_2d(values).any(axis=0)[: len(shares.areas)])
        if is_series:
            self._varying[name] = VaryingMap(_rows_of(spread, values), spread)
        else:
            self._maps[name] = spread(values)

    def _extent(self, regions: str) -> str:
        (west, east), (south, north) = regions_of(self._case, regions).bounds
        return f"the regions run from x = {west:g} to {east:g} and from y = {south:g} to {north:g}"

    def _account_for(self, name: str, shares: Shares, has_counts: np.ndarray) -> None:
        """Say where counts are lost, or are moved far."""
        has_land, is_cut = shares.areas > 0, shares.within_grid < 1 - 1e-9
        if has_counts.any() and not has_land[has_counts].any():
            raise DataError("none of the regions that it counts has any land in the domain")
        fates = {
            "has no land in the domain, and is not counted": ~has_land,
            "reaches beyond the grid, and what lies outside is not counted": has_land & is_cut,
            "is mostly outside the domain, and its whole count is put on the part inside": has_land
            & (shares.on_land < shares.within_grid / 2),
        }
        for fate, is_so in fates.items():
            if len(regions := np.flatnonzero(is_so & has_counts)):
                more = f", like {len(regions) - 1} more," if len(regions) > 1 else ""
                notify(self.grid.comm, f'data.{name}: "{shares.names.names[regions[0]]}"{more} {fate}')

    def _parameter(self, case: Case, name: str, by_name: Mapping[str, float]) -> np.ndarray:
        regions, values = regional_values(case, name, by_name)
        if regions not in self._spreadings:
            shares = self.shares(regions)
            with together(self.grid.comm):
                try:
                    self._spreadings[regions] = shares.spreading(counts=False, has_fill=False)
                except DataError as error:
                    raise case.error(f"parameters.{name}", str(error).partition(";")[0]) from None
        return self._spreadings[regions](values)

    def _place_degrees(self) -> None:
        case, grid = self._case, self.grid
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
    """With about as much land on each rank."""
    return Grid(case.axes, comm, on_root(comm, lambda: outline.profiles(case)) if comm.size > 1 else None)


@contextmanager
def open_site(case: Case, comm: MPI.Comm) -> Iterator[Site]:
    require_room(case, comm)
    data = Data(case, comm)
    with closing(grid_for(case, comm)) as grid:
        yield Site(case, data, grid)


def regional_values(case: Case, name: str, by_name: Mapping[str, float]) -> tuple[str, np.ndarray]:
    """The regions that a parameter's table names most of, and its value in each."""
    names = {key: regions_of(case, key).names for key in case.regions}
    key = max(
        names, key=lambda key: sum(names[key].find(one) is not None for one in by_name) - len(names[key].names) / 1e6
    )
    try:
        places, matching = match(names[key], list(by_name), key, may_lack=False)
        if matching.strays:
            raise DataError(f'"{matching.strays[0]}" is none of the regions "{key}"')
    except (DataError, ValueError) as error:
        raise case.error(f"parameters.{name}", str(error)) from None
    return key, np.array(list(by_name.values()))[[places[region] for region in sorted(places)]]


def respelt(case: Case, name: str, by_name: Mapping[str, float]) -> dict[str, float]:
    """New values for a parameter by region, under the spellings that the case has for those regions."""
    names = regions_of(case, regional_values(case, name, case.regional_parameters[name])[0]).names
    spellings = {names.find(one): one for one in case.regional_parameters[name]}
    return {spellings.get(names.find(str(one)), one): value for one, value in by_name.items()}


def _rows_of(spread: Spreading, values: np.ndarray) -> Callable[[int], np.ndarray]:
    return lambda row: spread(values[row])


def _refuse_a_grid_in_degrees(case: Case) -> None:
    """Its walls would cut a patch of a few kilometres out of the regions, or miss them."""
    if not (case.crs and case.regions and projection.may_be_degrees(*((axis.low, axis.high) for axis in case.axes))):
        return
    bounds = regions_of(case, case.domain if isinstance(case.domain, str) else next(iter(case.regions))).bounds
    degrees = np.sort(projection.transform(case.crs, projection.DEGREES, *bounds))
    walls = np.array([(axis.low, axis.high) for axis in case.axes])
    overlaps = (walls[:, 0] < degrees[:, 1]) & (degrees[:, 0] < walls[:, 1])
    if overlaps.all() and (np.ptp(walls, axis=1) < 0.2 * np.ptp(bounds, axis=1)).all():
        unit = projection.system(case.crs).axis_info[0].unit_name
        raise case.error(
            "grid.x", f"it seems to be in degrees, but the grid's unit is the {unit}; leave out grid.x and grid.y"
        )

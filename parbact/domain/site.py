"""A case's domain, regions and data on one grid. Every method is collective."""

import functools
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..inputs.data import Data
from ..inputs.data_error import DataError, reading
from ..inputs.tables.by_region import regional_values
from ..model.case import DEGREE_NAMES, Case, MapFile, VaryingMapFile
from ..model.expressions.tree import Expression
from ..model.places import projection
from ..model.places.polygons import regions_of
from ..notices import notify, warn
from ..parallel.grid import Grid, along
from ..parallel.ranks import require_room
from ..parallel.runtime import MPI
from ..parallel.together import on_root, together
from .land import outline, people
from .land.cells import Land
from .land.shares import Shares, Spreading
from .problem import Problem, VaryingMap
from .sharing import PEOPLE, as_stepped, goes_with_people

if TYPE_CHECKING:
    from .maps.reader import RasterReader


class Site:
    """It holds no parameter but those of the domain, so cases that differ in others can share it."""

    def __init__(self, case: Case, data: Data, grid: Grid) -> None:
        self._case, self.data, self.grid = case, data, grid
        self._shares: dict[str, Shares] = {}
        self._people: dict[str, np.ndarray] = {}
        self._spreadings: dict[tuple[object, ...], Spreading] = {}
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
                self._spread(name)
        self._place_degrees()

    @contextmanager
    def refined(self) -> Iterator["Site"]:
        """On twice the cells."""
        with closing(Grid([replace(axis, cells=2 * axis.cells) for axis in self.grid.axes], self.grid.comm)) as grid:
            yield Site(self._case, self.data, grid)

    def serves(self, case: Case) -> bool:
        """Whether a case is the same in all that is held here."""

        def held(one: Case) -> tuple[object, ...]:
            return one.geometry, one.data, one.regions, one.weights, one.space_order, one.free_names, one.time.end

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

    def people(self, regions: str) -> np.ndarray:
        """The regions' shares of their nodes, by the people in them."""
        if regions not in self._people:
            shares, name = self.shares(regions), str(self._case.weights[regions])
            source = self._case.data[name]
            if isinstance(source, MapFile):
                self._people[regions] = self._reader(name).people_in(shares, source)
            else:
                own = self.shares(str(source.regions))
                densities = (self.data.by_region[name][:-1] * own.densities(source.counts)).clip(0)
                self._people[regions] = people.from_table(shares, own, densities)
        return self._people[regions]

    def totals(self, case: Case, regions: str, of: Expression) -> Callable[[np.ndarray], np.ndarray]:
        """What gives the totals by region of blocks that hold an expression, or its sum over time."""
        shares = self.people(regions) if goes_with_people(case, regions, of) else None
        return functools.partial(self.shares(regions).totals, shares=shares)

    def as_stepped(self, case: Case, counting: bool = False) -> Case:
        regions = {name: source.regions for name, source in case.data.items() if not isinstance(source, MapFile)}
        regions |= {name: regional_values(case, name)[0] for name in case.regional_parameters}
        known = {name: one for name, one in regions.items() if one}
        return as_stepped(case, known, (lambda name: self.shares(name).depth) if counting else None)

    def maps(self, case: Case) -> dict[str, np.ndarray]:
        """The site's own, and those of the values by region of a case as it is stepped."""
        expressions = [one for species in case.species for one in (species.initial, species.reaction)]
        expressions += [*case.fields.values(), *case.new_infections.values(), *case.disease_free.values()]
        variants = {name for one in expressions for name in one.symbols if "@" in name}
        maps = dict(self._maps)
        for known_as in sorted({*variants, *case.regional_parameters}):
            if known_as.partition("@")[0] not in case.data:
                maps[known_as] = self._parameter(case, known_as)
            elif known_as not in {*self._maps, *self._varying}:
                self._spread(known_as)
        return self._maps | maps

    def problem(self, case: Case) -> Problem:
        return Problem(case, self.grid, self.land, self.maps(case), dict(self._curves), dict(self._varying))

    def _reader(self, name: str) -> "RasterReader":
        from .maps.reader import RasterReader

        return RasterReader(self._case, name, self.grid, self.land)

    def _read_map(self, name: str, source: MapFile) -> None:
        reader = self._reader(name)
        if isinstance(source, VaryingMapFile):
            self._varying[name], self._curves[name] = reader.varying(source, self.data.curves[name])
        else:
            self._maps[name] = reader.fixed(source)
        for warning in filter(None, reader.warnings if name not in self.data.warned_of else ()):
            warn(self.grid.comm, f"data.{name}: {source.path}: {warning}")
        if any(reader.warnings):
            self.data.warned_of.add(name)

    def _spreading(self, regions: str, variant: str, counts: bool = False, has_fill: bool = False) -> Spreading:
        """`variant` follows the @ in a symbol. The plain one comes first, and may raise on this rank alone."""
        if (key := (regions, variant, counts, has_fill)) not in self._spreadings:
            shares = self.shares(regions)
            if not variant:
                found = shares.spreading(counts, has_fill)
            elif variant == PEOPLE:
                found = shares.reweighted(self._spreading(regions, "", counts, has_fill), self.people(regions))
            else:
                found = shares.of_layer(self._spreading(regions, "", counts, has_fill), int(variant), counts)
            self._spreadings[key] = found
        return self._spreadings[key]

    def _spread(self, known_as: str) -> None:
        name, _, variant = known_as.partition("@")
        source = self._case.data[name]
        assert not isinstance(source, MapFile) and source.regions
        values = self.data.curves[name].values if source.varies_in_time else self.data.by_region[name]
        shares, way = self.shares(source.regions), (source.counts, isinstance(source.fill, float))
        with together(self.grid.comm), reading(self._case, name):
            self._spreading(source.regions, "", *way)
            if source.counts and not variant:
                self._account_for(name, shares, np.atleast_2d(values).any(axis=0)[: len(shares.areas)])
        spread = self._spreading(source.regions, variant, *way)
        if source.varies_in_time:
            self._varying[known_as] = VaryingMap(lambda row: spread(values[row]), spread)
            self._curves[known_as] = self._curves[name]
        else:
            self._maps[known_as] = spread(values)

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

    def _parameter(self, case: Case, known_as: str) -> np.ndarray:
        name, _, variant = known_as.partition("@")
        regions, values = regional_values(case, name)
        self.shares(regions)
        with together(self.grid.comm):
            try:
                self._spreading(regions, "")
            except DataError as error:
                raise case.error(f"parameters.{name}", str(error).partition(";")[0]) from None
        return self._spreading(regions, variant)(values)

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

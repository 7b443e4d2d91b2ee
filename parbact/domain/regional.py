"""A case's regions on one grid: their shares of the nodes, their totals, and values by region as maps."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from ..case.case import Case, reading, regional_values, regions_of
from ..case.scope import drift_symbol
from ..case.sources import MapFile
from ..diagnostics import notify
from ..errors import DataError
from ..expressions import Expression
from ..parallel.grid import Grid
from ..parallel.together import together
from .data import Data
from .land import Land
from .shares import Shares, Spreading, VaryingMap, from_table
from .sharing import PEOPLE, SHARE, as_stepped, goes_with_people

if TYPE_CHECKING:
    from .maps import RasterReader

_SLIVER = 0.1  # of a region: with less in the domain, it is more likely a neighbour than a coast with its waters


class Regional:
    """All of a case's sets of regions on one grid. Every method is collective, and keeps what it has worked out."""

    def __init__(self, case: Case, data: Data, grid: Grid, land: Land) -> None:
        self._case = case
        self.data = data
        self.grid = grid
        self.land = land
        self._shares: dict[str, Shares] = {}
        self._totallers: dict[tuple[str, bool], Callable[[np.ndarray], np.ndarray]] = {}
        self._people: dict[str, np.ndarray] = {}
        self._spreadings: dict[tuple[object, ...], Spreading] = {}

    def shares(self, regions: str) -> Shares:
        """Give the regions' shares of their nodes by area. Refuses regions that have no land."""
        if regions not in self._shares:
            with together(self.grid.comm):
                regions_of(self._case, regions)
            shares = Shares(self._case, regions, self.grid, self.land)
            if not shares.areas.any():
                cause = f"none of them has any land on the grid: {self.extent(regions)}"
                raise self._case.error(f"regions.{regions}", cause)
            self._shares[regions] = shares
        return self._shares[regions]

    def people(self, regions: str) -> np.ndarray:
        """The regions' shares of their nodes, by the people in them."""
        if regions not in self._people:
            shares = self.shares(regions)
            name = str(self._case.weights[regions])
            source = self._case.data[name]
            if isinstance(source, MapFile):
                self._people[regions] = self.reader(name).people_in(shares, source)
            else:
                table_shares = self.shares(str(source.regions))
                densities = (self.data.by_region[name][:-1] * table_shares.densities(source.counts)).clip(0)
                if source.outside == "drop":
                    densities *= _share_on_land(table_shares)
                self._people[regions] = from_table(shares, table_shares, densities)
        return self._people[regions]

    def totals(self, case: Case, regions: str, of: Expression) -> Callable[[np.ndarray], np.ndarray]:
        """A function that totals, by region, blocks that hold the expression `of` or its sum over time."""
        by_people = goes_with_people(case, regions, of)
        if (key := (regions, by_people)) not in self._totallers:
            self._totallers[key] = self.shares(regions).totaller(self.people(regions) if by_people else None)
        return self._totallers[key]

    def as_stepped(self, case: Case, counting: bool = False) -> Case:
        """Give `sharing.as_stepped` of a case, on this grid."""
        return as_stepped(case, self.regions_of_symbols(case), lambda name: self.shares(name).depth, counting)

    def regions_of_symbols(self, case: Case) -> dict[str, str]:
        """The name of the set of regions of each symbol that has a value by region."""
        regions = {name: source.regions for name, source in case.data.items() if not isinstance(source, MapFile)}
        regions |= {name: regional_values(case, name)[0] for name in case.regional_parameters}
        regions |= {known_as: regions.get(name) for known_as, (name, _) in case.lags.items()}
        regions |= {drift_symbol(name): drift.regions for name, drift in case.drift.items()}
        return {name: of_symbol for name, of_symbol in regions.items() if of_symbol}

    def weights(self, regions: str, by_people: bool) -> np.ndarray:
        """The share of its node that each triple of `shares` has."""
        return self.people(regions) if by_people else self.shares(regions).shares

    def layer_share(self, known_as: str) -> np.ndarray:
        """The map that a `share_symbol` stands for."""
        by_people, layer, regions = known_as.removeprefix(SHARE).split(" ", 2)
        shares = self.shares(regions)
        block = self.grid.zeros()
        in_layer = shares.layers == int(layer)
        block.ravel()[shares.nodes[in_layer]] = self.weights(regions, by_people == "1")[in_layer]
        return block

    def spreading(self, regions: str, variant: str, counts: bool = False, has_fill: bool = False) -> Spreading:
        """`variant` follows the @ in a symbol. The plain one comes first, and may raise on this rank alone."""
        if (key := (regions, variant, counts, has_fill)) not in self._spreadings:
            shares = self.shares(regions)
            if not variant:
                spreading = shares.spreading(counts, has_fill)
            elif variant == PEOPLE:
                spreading = shares.reweighted(self.spreading(regions, "", counts, has_fill), self.people(regions))
            else:
                spreading = shares.of_layer(self.spreading(regions, "", counts, has_fill), int(variant), counts)
            self._spreadings[key] = spreading
        return self._spreadings[key]

    def spread(self, known_as: str) -> np.ndarray | VaryingMap:
        """The map of a table by region, given its symbol."""
        name, _, variant = known_as.partition("@")
        source = self._case.data[name]
        assert not isinstance(source, MapFile) and source.regions
        values = self.data.curves[name].values if source.varies_in_time else self.data.by_region[name]
        shares = self.shares(source.regions)
        has_fill = isinstance(source.fill, float)
        with together(self.grid.comm), reading(self._case, name):
            self.spreading(source.regions, "", source.counts, has_fill)
            if source.counts and not variant:
                self._account_for(name, shares, np.atleast_2d(values).any(axis=0)[: len(shares.areas)])
        spread = self.spreading(source.regions, variant, source.counts, has_fill)
        if source.outside == "drop":
            spread = spread._replace(weights=spread.weights * _share_on_land(shares)[spread.regions])
        return VaryingMap(lambda row: spread(values[row]), spread) if source.varies_in_time else spread(values)

    def parameter(self, case: Case, known_as: str) -> np.ndarray:
        """The map of a parameter by region, given its symbol."""
        name, _, variant = known_as.partition("@")
        regions, values = regional_values(case, name)
        self.shares(regions)
        with together(self.grid.comm):
            try:
                self.spreading(regions, "")
            except DataError as error:
                raise case.error(f"parameters.{name}", str(error).partition(";")[0]) from None
        return self.spreading(regions, variant)(values)

    def _account_for(self, name: str, shares: Shares, has_counts: np.ndarray) -> None:
        """Say where counts are lost, or are moved far."""
        has_land = shares.areas > 0
        is_cut = shares.within_grid < 1 - 1e-9
        if has_counts.any() and not has_land[has_counts].any():
            raise DataError("none of the regions that it counts has any land in the domain")
        fates = {
            "has no land in the domain, and is not counted": ~has_land,
            "reaches beyond the grid, and what lies outside is not counted": has_land & is_cut,
        }
        if not self._case.data[name].outside:
            on_land = _share_on_land(shares)
            if len(slivers := np.flatnonzero(has_counts & has_land & (on_land < _SLIVER))):
                raise DataError(
                    f'only {on_land[slivers[0]]:.1%} of "{shares.names.names[slivers[0]]}" is in the domain. Say'
                    ' outside = "drop" to count only that share of each region, or outside = "move" to put its whole'
                    " count there"
                )
            is_mostly_outside = has_land & (on_land < 0.5)
            fates["is mostly outside the domain, and its whole count is put on the part inside"] = is_mostly_outside
        for fate, is_so in fates.items():
            if len(regions := np.flatnonzero(is_so & has_counts)):
                more = f", like {len(regions) - 1} more," if len(regions) > 1 else ""
                notify(self.grid.comm, f'data.{name}: "{shares.names.names[regions[0]]}"{more} {fate}')

    def extent(self, regions: str) -> str:
        """The regions' bounds, in words for a message."""
        (west, east), (south, north) = regions_of(self._case, regions).bounds
        return f"the regions run from x = {west:g} to {east:g} and from y = {south:g} to {north:g}"

    def reader(self, name: str) -> "RasterReader":
        """Make the reader of a raster."""
        from .maps import RasterReader

        return RasterReader(self._case, name, self.grid, self.land)


def _share_on_land(shares: Shares) -> np.ndarray:
    """Gives the share of each region's part within the grid's walls that is land."""
    within = shares.within_grid
    return np.divide(shares.on_land, within, out=np.zeros(len(within)), where=within > 0).clip(0, 1)


class DriftMaps:
    """The factors by which parameters have drifted, as maps that are 1 until a filter sets them.

    A factor by region has a symbol, and so a block, for each way of sharing nodes.
    """

    def __init__(self, case: Case, spreading: Callable[..., Spreading], grid: Grid) -> None:
        self._spreading = spreading
        symbols = sorted(case.symbols) if case.drift else []
        self.blocks: dict[str, np.ndarray] = {}
        self._symbols: dict[str, list[str]] = {}
        for name in case.drift:
            self._symbols[name] = [symbol for symbol in symbols if symbol.partition("@")[0] == drift_symbol(name)]
            self.blocks |= {symbol: grid.zeros() for symbol in self._symbols[name]}
        for block in self.blocks.values():
            block[...] = 1

    def of(self, name: str, regions: str | None) -> Iterator[tuple[np.ndarray, Spreading | None]]:
        """Yield each block of a parameter, and how the regions' factors are spread over it. Collective."""
        for symbol in self._symbols[name]:
            variant = symbol.partition("@")[2]
            yield self.blocks[symbol], self._spreading(regions, variant, has_fill=True) if regions else None

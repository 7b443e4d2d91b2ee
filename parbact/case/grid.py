"""The [grid] table: the axes, the domain and the projection."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import limits
from ..errors import DataError, InputError, choices
from ..expressions import Expression
from ..expressions.operations import evaluate
from ..geo import polygons, projection
from ..geo.features import RegionsFile
from .scope import AXIS_NAMES, DEGREE_NAMES
from .table import Table

GRID_KEYS = ("cells", "spacing", *AXIS_NAMES, "periodic", "order", "domain", "crs")
_ROUND_DIGITS = 11
# What Gregory's rule adds to the weight 1 of the three nodes at a wall.
_AT_WALL = (3 / 8 - 1, 7 / 6 - 1, 23 / 24 - 1)


@dataclass(frozen=True)
class Axis:
    """One axis of the grid, cut into equal cells from `low` to `high`."""

    name: str
    low: float
    high: float
    cells: int
    periodic: bool = False

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / self.cells

    @property
    def nodes(self) -> int:
        return self.cells if self.periodic else self.cells + 1

    def positions(self, indices: Any) -> Any:
        """Gives the coordinates of node numbers. A wall, and a node on a round number, is exactly there."""
        indices = indices % self.nodes
        reach = max(abs(self.low), abs(self.high))
        nearly = (self.low * (self.cells - indices) + self.high * indices) / self.cells
        rounded = np.round(nearly, _ROUND_DIGITS - math.ceil(math.log10(reach))) + 0.0  # never −0
        inside = np.where(abs(rounded - nearly) <= 4 * np.spacing(reach), rounded, nearly)
        return np.where(indices == 0, self.low, np.where(indices == self.cells, self.high, inside))


def is_inside(
    domain: Expression, constants: Mapping[str, float], crs: str | None, x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """Tells which points lie in a domain, which is where its expression is positive."""
    values = {**constants, "x": x, "y": y}
    if crs and not domain.symbols <= values.keys():
        values = dict(zip(DEGREE_NAMES, projection.transform(crs, projection.DEGREES, x, y), strict=True)) | values
    return evaluate(domain, values) > 0


class GridReader:
    """Reads [grid]. It opens the regions' file only for what the table leaves out, so stored cases need none."""

    def __init__(self, table: Table, regions: Mapping[str, RegionsFile]) -> None:
        self._table = table
        self._regions = regions
        domain = table.value("domain", False)
        self._coast = domain if isinstance(domain, str) and domain in regions else None
        self._moved_walls: dict[str, float] = {}
        self.notices: list[str] = []
        self.crs = self._read_crs()
        if table.scope.replaced_projection:
            self._refuse_positions()
        self.axes = self._read_axes()
        if self.crs:
            self._note_distortion(self.crs)

    def domain(self, places: set[str]) -> str | Expression | None:
        """Gives the name of the domain's regions, or its expression, which may use the symbols in `places`."""
        table = self._table
        if "domain" not in table:
            return None
        text = str(table.value("domain"))
        if self._regions and text.isidentifier() and text not in {*self._regions, *places, *table.scope.names}:
            raise table.error("domain", f'there are no regions "{text}"; {choices(text, self._regions)}')
        if any(axis.periodic for axis in self.axes):
            raise table.error("domain", "cannot be combined with a periodic axis")
        domain = self._coast or table.expression("domain", places)
        if not isinstance(domain, str) and domain.parts_of_kind("noise"):
            raise table.error("domain", "cannot have noise, which has no values between the nodes")
        for name, wall in self._moved_walls.items():
            self._require_sea_beyond(AXIS_NAMES.index(name), wall, domain)
        return domain

    def _note_distortion(self, crs: str) -> None:
        middle = [(axis.low + axis.high) / 2 for axis in self.axes]
        if distortion := projection.distortion(crs, *middle):
            self.notices.append(
                f"{self._table.scope.document.describe(('grid', 'crs'))}: {distortion}, so diffusion, flows and"
                " densities are off by as much. Give a grid.crs that is true to scale here"
            )

    def _require_sea_beyond(self, number: int, wall: float, domain: str | Expression) -> None:
        """A wall that moved out to fit the spacing must not have added land."""
        axis = self.axes[number]
        other = self.axes[1 - number]
        if isinstance(domain, str):
            adds_land = self._bounds()[number, 1] > wall
        else:
            beyond = np.linspace(wall, axis.high, 5)[1:, None]
            places = {axis.name: beyond, other.name: np.linspace(other.low, other.high, 2 * other.cells + 1)}
            adds_land = np.any(is_inside(domain, self._table.scope.constants, self.crs, places["x"], places["y"]))
        if adds_land:
            raise self._uneven(axis.name, wall - axis.low, axis.cells)

    def _uneven(self, name: str, length: float, count: int) -> InputError:
        cause = f"does not divide the length of {name}, {length:g}; try {length / count:.12g}"
        return self._table.error("spacing", cause)

    @contextmanager
    def _opening(self, name: str | None = None) -> Iterator[RegionsFile]:
        """Opens some regions. By default they are those that place the grid: the domain's, or else the first."""
        name = name or self._coast or next(iter(self._regions))
        with self._table.scope.document.blaming(("regions", name), DataError):
            yield self._regions[name]

    def _bounds(self) -> np.ndarray:
        with self._opening() as source:
            return polygons.regions(source, self.crs).bounds

    def _read_crs(self) -> str | None:
        table = self._table
        if "crs" in table:
            given = table.value("crs")
            text = f"EPSG:{given}" if isinstance(given, int) and given is not True else str(given)
            with table.scope.document.blaming(("grid", "crs"), DataError):
                if projection.system(text).is_projected:
                    return text
            cause = "degrees are no lengths; leave it out, or give a projection in metres or kilometres"
            raise table.error("crs", cause)
        if "crs" in table.entries or not self._regions:
            return None
        with self._opening() as source:
            crs = polygons.natural_crs(source)
            if not crs or not (distortion := polygons.distortion(source)):
                return crs
            middle = polygons.regions(source, crs).bounds.mean(axis=1)
            lon, lat = map(float, projection.transform(crs, projection.DEGREES, *middle))
        equal_area = projection.equal_area_around(lon, lat, projection.system(crs).axis_info[0].unit_conversion_factor)
        replaced = f"{distortion}, so the grid has an equal-area projection in the same unit"
        self.notices.append(f"{source.path}: {replaced}")
        table.scope.replaced_projection = (
            f"{replaced}, and positions in {source.path.name} do not hold on it. To write positions in the grid's"
            f' projection, say grid.crs = "{equal_area}"'
        )
        return equal_area

    def _refuse_positions(self) -> None:
        """The walls, and regions that name no projection, would be taken to be in the one that has come instead."""
        scope = self._table.scope
        for name in AXIS_NAMES[:2]:
            if name in self._table:
                scope.refuse_position(("grid", name), "leave it out")
        for name, source in self._regions.items():
            with self._opening(name):
                if not polygons.read(source).crs:
                    scope.refuse_position(("regions", name), "its file names no projection; add its .prj file")

    def _read_axes(self) -> tuple[Axis, ...]:
        grid = self._table
        if "spacing" in grid and "cells" in grid:
            raise grid.error("spacing", "give either this or grid.cells")
        spacing = grid.positive("spacing") if "spacing" in grid else None
        cells = [] if spacing else self._read_cells()
        names = self._axis_names()
        periodic = grid.value("periodic", [])
        if not isinstance(periodic, list):
            raise grid.error("periodic", 'must be a list of axes, such as ["x"]')
        for name in periodic:
            if name not in names:
                raise grid.error("periodic", f'the grid has no axis "{name}"; {choices(str(name), names)}')

        axes = []
        for number, name in enumerate(names):
            is_left_to_regions = self._regions and name not in grid
            ends = self._around_regions(number, spacing) if is_left_to_regions else grid.constants(name, [0, 1])
            if len(ends) != 2 or not ends[0] < ends[1]:
                raise grid.error(name, "must be [low, high], with low less than high")
            count, high = self._fit_cells(name, ends, spacing) if spacing else (int(cells[number]), ends[1])
            axis = Axis(name, ends[0], high, count, name in periodic)
            if axis.nodes < 3:
                raise grid.error("cells", "a periodic axis needs at least 3 cells")
            if not max(1e-100, 1e-13 * max(map(abs, ends))) < axis.spacing < 1e100:
                cause = f"cells of width {axis.spacing:g} are beyond floating point here; use other units"
                raise grid.error(name, cause)
            axes.append(axis)
        return tuple(axes)

    def _axis_names(self) -> tuple[str, ...]:
        grid = self._table
        is_map = "domain" in grid or self._regions or self.crs
        count = grid.scope.document.dimensions()
        for name in AXIS_NAMES[count:]:
            if name in grid:
                raise grid.error(name, f"the grid has no {name} axis")
        if is_map and count != 2:
            raise grid.error("cells", "a domain, regions and a projection need a grid of two axes")
        return AXIS_NAMES[:count]

    def _read_cells(self) -> list[float]:
        cells = self._table.constants("cells")
        if not 1 <= len(cells) <= 3:
            raise self._table.error("cells", "give one, two or three numbers, as in [160, 96]")
        if not all(count.is_integer() and 2 <= count <= limits.CELLS_PER_AXIS for count in cells):
            raise self._table.error("cells", f"each must be a whole number from 2 to {limits.CELLS_PER_AXIS:,}")
        return cells

    def _fit_cells(self, name: str, ends: list[float], spacing: float) -> tuple[int, float]:
        """The cells and the high end. Around a domain that may move out a little; a rectangle's wall may not."""
        length = ends[1] - ends[0]
        if not 1.001 < length / spacing <= limits.CELLS_PER_AXIS:
            cause = f"gives {length / spacing:.3g} cells along {name}, and there must be from 2 to"
            raise self._table.error("spacing", f"{cause} {limits.CELLS_PER_AXIS:,}{self._units()}")
        count = math.ceil(length / spacing - 1e-6)
        if math.isclose(count * spacing, length, rel_tol=1e-9):
            return count, ends[1]
        if "domain" not in self._table:
            raise self._uneven(name, length, count)
        self._moved_walls[name] = ends[1]
        return count, ends[0] + count * spacing

    def _units(self) -> str:
        if not self.crs:
            return ""
        return f". The projection's unit is the {projection.system(self.crs).axis_info[0].unit_name}"

    def _around_regions(self, number: int, spacing: float | None) -> list[float]:
        """With a little sea all round a domain, so that only its shore bounds it."""
        bounds = self._bounds()
        low, high = bounds[number].tolist()
        if not spacing:
            margin = 0.005 * (high - low) if "domain" in self._table else 0.0
            return [low - margin, high + margin]
        if (size := np.ptp(bounds, axis=1).max()) < 2 * spacing:
            hint = self._units()
            if not self.crs and projection.may_be_degrees(*bounds):
                hint = ". Are degrees taken for kilometres? Without grid.crs = false they are projected"
            raise self._table.error("spacing", f"the regions are only {size:.3g} across{hint}")
        margin = 1e-6 * (1 if "domain" in self._table else -1)
        return [math.floor(low / spacing - margin) * spacing, math.ceil(high / spacing + margin) * spacing]


def gregory_weights(nodes: int, walls: Iterable[bool]) -> np.ndarray:
    """The weights of Gregory's fourth-order quadrature, for a spacing of 1. `walls` says which ends are walls."""
    weights = np.ones(nodes)
    for inward, is_wall in zip((weights, weights[::-1]), walls, strict=True):
        if is_wall:
            inward[:3] += _AT_WALL
    return weights

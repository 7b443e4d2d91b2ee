"""A case on a grid: the values of its expressions on this rank's block."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from ..case import members
from ..case.case import Case
from ..case.scope import rate_symbol
from ..expressions import ONE, Expression, symbol
from ..expressions.intervals import Interval
from ..expressions.operations import SlopeFilter, differentiate, evaluate
from ..inputs.series import TimeSeries
from ..parallel.grid import FAST, SLOW, Grid, along
from ..parallel.reductions import magnitude, maximum
from .land import Land
from .regional import DriftMaps, Regional
from .shares import VaryingMap

# Expressions are evaluated on about this many nodes at a time, which keeps their temporaries small.
_NODES_AT_ONCE = 2**16

# Some of a block's nodes: a slice along each dimension, or each node's three indices.
Region = tuple[slice, ...] | tuple[np.ndarray, ...]


class NonlocalTerms(Protocol):
    """The terms that read other nodes or earlier times."""

    def calls(self, terms: Sequence[tuple[Expression, np.ndarray, np.ndarray]]) -> list[Any]:
        """Collective calls that work out some terms, each given with the block of its operand and its `room`."""

    def room(self, term: Expression) -> np.ndarray: ...

    def value(self, term: Expression, operand: np.ndarray) -> np.ndarray:
        """Work out one term now, outside any program."""

    def recall(self, delay: str, t: np.ndarray, block: np.ndarray) -> None: ...


class Problem:
    """A case with its grid, land, maps and time series, which evaluates expressions on this rank's block."""

    nonlocal_terms: NonlocalTerms  # given by the system that steps it
    is_frozen = False  # whether movement keeps the coefficients that it was given, as in a linearisation
    is_adjoint = False

    def __init__(
        self,
        case: Case,
        grid: Grid,
        land: Land,
        maps: Mapping[str, np.ndarray],
        curves: Mapping[str, TimeSeries],
        varying: Mapping[str, VaryingMap],
        drift: DriftMaps,
        regional: Regional,
    ) -> None:
        """`maps` are blocks. Those of the `curves` that are maps too are in `varying`."""
        self.case = case
        self.grid = grid
        self.land = land
        self.maps = maps
        self.curves = curves
        self.varying = varying
        self.constants = case.constants
        self.curve_of = {known_as: name for name in curves for known_as in (name, rate_symbol(name))}
        self.drift = drift
        # Blocks that are neither given in advance nor species. Nothing is worked out from them beforehand.
        self.live = dict(drift.blocks)
        self.regional = regional
        self._arrays = {**maps, **self.live}
        everywhere = [
            *self._arrays,
            *case.delays,
            *(known_as for known_as, name in self.curve_of.items() if name in varying),
        ]
        self._dimensions = dict.fromkeys(everywhere, frozenset(grid.dimensions))
        if case.context.members:
            for name, block in maps.items():
                self._dimensions[name] = frozenset(n for n in (*grid.dimensions, FAST) if block.shape[n] > 1)
        for axis, dimension in zip(grid.axes, grid.dimensions, strict=True):
            self._arrays[axis.name] = along(dimension, axis.positions(grid.spans[dimension].indices))
            self._dimensions[axis.name] = frozenset([dimension])
        self._rates = {"t": ONE} | {name: symbol(rate_symbol(name)) for name in curves}
        self.derivations: list[Callable[[], object]] = []

    def set(self, case: Case, maps: Mapping[str, np.ndarray]) -> None:
        """Take the parameters of a case of the same form. All that was derived from them is stale until `derive`."""
        self.case = case
        self.constants = case.constants
        for name, block in maps.items():
            if block is not self.maps[name]:
                self.maps[name][...] = block
        vars(self).pop("ranges", None)

    def parameters_in(self, expressions: Iterable[Expression]) -> list[dict[str, object]]:
        """The values of the parameters that the expressions name, for each member."""
        names = {name.partition("@")[0] for expression in expressions for name in expression.symbols}
        cases = self.case.context.members or [self.case]
        known = [{**members.numbers(case), **case.regional_parameters} for case in cases]
        return [{name: values[name] for name in names & values.keys()} for values in known]

    def follow(self, derivation: Callable[[], object]) -> None:
        """Do something that depends on the parameters' values: now, and in its turn at each `derive`."""
        derivation()
        self.derivations.append(derivation)

    def derived(self, make: Callable[[], np.ndarray]) -> np.ndarray:
        """An array that follows the parameters."""
        array = make()
        self.derivations.append(lambda: np.copyto(array, make()))
        return array

    def derive(self) -> None:
        """Work out again all that depends on the parameters. Collective."""
        for derivation in self.derivations:
            derivation()

    @functools.cached_property
    def ranges(self) -> dict[str, Interval]:
        """Bounds on every symbol but the species, over the whole domain and all time. Collective."""
        ranges: dict[str, Interval] = {name: (value, value) for name, value in self.constants.items()}
        ranges |= {"t": (0.0, np.inf)} | {axis.name: (axis.low, axis.high) for axis in self.grid.axes}
        ranges |= {name: (curve.values.min(), curve.values.max()) for name, curve in self.curves.items()}
        for name, varying in self.varying.items():
            if varying.spreading:  # a count's density is not among the series' values
                weights = maximum(self.grid.comm, [varying.spreading.weights.max(initial=1)])[0]
                ranges[name] = min(ranges[name][0] * weights, 0), max(ranges[name][1] * weights, 0)
        ranges |= dict.fromkeys(self.drift.blocks, (0.0, np.inf))
        return ranges | {name: self.extremes(block) for name, block in self.maps.items()}

    def extremes(self, block: np.ndarray) -> tuple[float, float]:
        """The least and the greatest value on land. Collective."""
        if self.is_everywhere_alike(block):
            return block.min(), block.max()
        values = self.on_land(block)
        below, high = maximum(self.grid.comm, [-values.min(initial=np.inf), values.max(initial=-np.inf)]).tolist()
        return 0.0 - below, high

    def is_everywhere_alike(self, block: np.ndarray) -> bool:
        """Whether it holds only a number for each member."""
        return block.size == self.grid.width

    def on_land(self, block: np.ndarray) -> np.ndarray:
        """The values at this rank's own nodes that are in the domain."""
        owned = self.grid.owned
        mask = self.land.mask
        if self.grid.width > 1:
            block = np.broadcast_to(block, self.grid.shape)
            return block[owned] if mask is None else block[owned][mask[owned][..., 0]]
        return block[owned] if mask is None else block[owned][mask[owned]]

    def is_given(self, expression: Expression) -> bool:
        """Whether it is known at a node in advance, from that node's own values."""
        return not expression.reaches and expression.symbols.isdisjoint(
            [*self.case.species_names, *self.live, *self.case.delays]
        )

    def is_fixed(self, expression: Expression) -> bool:
        """Whether it depends on nothing but the place and the parameters."""
        return expression.symbols <= {*self.constants, *self._arrays} - self.live.keys()

    def varies_in_time(self, expression: Expression) -> bool:
        return "t" in expression.symbols or not expression.symbols.isdisjoint(self.curve_of)

    def varies_along(self, expression: Expression) -> frozenset[int]:
        """The array dimensions along which an expression with no species in it varies."""
        if expression.reaches:
            return frozenset([*self.grid.dimensions, FAST])
        return frozenset().union(*(self._dimensions.get(name, ()) for name in expression.symbols))

    def time_derivative(self, expression: Expression, slope_filter: SlopeFilter | None = None) -> Expression:
        """Differentiate by t, through the series too. A series' slope is the symbol for its rate."""
        return differentiate(expression, self._rates, slope_filter)

    def evaluate(
        self,
        expression: Expression,
        t: float,
        region: Region | None = None,
        fields: Mapping[str, np.ndarray] = {},
        places: Mapping[str, Any] = {},
    ) -> Any:
        """The value on a region of the block, in a shape that broadcasts over it.

        `fields` are whole blocks. `places` are coordinates to take in the place of the nodes' own.
        If it has terms that read other nodes, it is collective.
        """
        expression, fields = self._made_local(expression, t, fields)
        values: dict[str, Any] = {**self.constants, "t": float(t), **places}
        region = region or self.grid.ghosted
        for name in expression.symbols - values.keys():
            if name in self.curve_of:
                values[name] = self._in_time(name, t, region)
            else:
                values[name] = _part(fields[name] if name in fields else self._arrays[name], region)
        return evaluate(expression, values)

    def _made_local(
        self, expression: Expression, t: float, fields: Mapping[str, np.ndarray]
    ) -> tuple[Expression, Mapping[str, np.ndarray]]:
        """The expression and the fields, with a field in the place of each nonlocal term and each delay."""
        more: dict[str, np.ndarray] = {}
        for delay in (expression.symbols & self.case.delays.keys()) - fields.keys():
            more[delay] = self.grid.zeros()
            self.nonlocal_terms.recall(delay, np.array([t]), more[delay])
        fields = {**fields, **more} if more else fields
        if not expression.reaches:
            return expression, fields
        names = {term: f"#term {n}" for n, term in enumerate(expression.terms)}
        for term, name in names.items():
            more[name] = self.nonlocal_terms.value(term, self.fill(self.grid.zeros(), term.operands[0], t, fields))
        return expression.replace({term: symbol(name) for term, name in names.items()}), {**fields, **more}

    def _in_time(self, known_as: str, t: float, region: Region) -> Any:
        name = self.curve_of[known_as]
        curve = self.curves[name]
        row, share = curve.place(t)
        rows = int(row), int(row) + 1
        before, after = (
            _part(self.grid.widened(self.varying[name].row(n)), region) if name in self.varying else curve.values[n]
            for n in rows
        )
        if known_as == name:
            return (1 - share) * before + share * after
        return 0.0 if curve.is_stepped else (after - before) / (curve.times[row + 1] - curve.times[row])

    def fill(
        self, block: np.ndarray, expression: Expression, t: float, fields: Mapping[str, np.ndarray] = {}
    ) -> np.ndarray:
        """Set a block to an expression's values, ghosts included. The sea is zero."""
        expression, fields = self._made_local(expression, t, fields)
        layers, *others = self.grid.shape
        at_once = max(1, _NODES_AT_ONCE // math.prod(others))
        mask = self.land.mask
        for start in range(0, layers, at_once):
            region = (slice(start, start + at_once), *self.grid.ghosted[SLOW + 1 :])
            values = self.evaluate(expression, t, region, fields)
            block[region] = values if mask is None else np.where(mask[region], values, 0.0)
        return block

    def first_not_finite(self, block: np.ndarray) -> str | None:
        """Where the first own node that is NaN or infinite lies, if there is one."""
        values = block[self.grid.owned]
        if math.isfinite(magnitude(values)):
            return None
        node = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
        return self.grid.describe([index + cut.start for index, cut in zip(node, self.grid.owned, strict=True)])


def _part(array: np.ndarray, region: Region) -> np.ndarray:
    whole: Any = slice(None) if isinstance(region[0], slice) else 0
    return array[tuple(cut if size > 1 else whole for cut, size in zip(region, array.shape, strict=True))]

"""The [species] tables: each species' equation, initial value and walls."""

import graphlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

from .. import limits
from ..expressions import ZERO, Expression, number, symbol
from ..expressions.operations import evaluate
from .document import Key
from .grid import Axis
from .scope import AXIS_NAMES
from .table import REQUIRED, Table, key, keys_of

SIDES = {name: (f"{name}min", f"{name}max") for name in AXIS_NAMES}
WallKind = Literal["value", "derivative", "robin", "flux"]
_WALL_KINDS: tuple[WallKind, ...] = get_args(WallKind)
_WALL_KEYS = (*_WALL_KINDS, "rhs", "inflow")


@dataclass(frozen=True)
class Wall:
    """w = data on a value wall, the inward flux is data on a flux wall, and ∂w/∂n + alpha w = data on the others."""

    kind: WallKind
    data: Expression
    alpha: float = 0.0
    is_clean: bool = False  # a flow that enters through it brings nothing in


def _component(table: Table, name: str, value: object) -> Expression:
    """Parses a value for one axis. A constant diffusion becomes a plain number, and so does a velocity of zero."""
    tree = table.parse(name, value)
    if not tree.symbols <= table.scope.constants.keys():
        return tree
    constant = number(table.scope.constant((*table.key, name), value) + 0.0)
    return constant if name == "diffusion" or constant is ZERO else tree


def _diffusion(table: Table, name: str) -> tuple[Expression, ...]:
    dimensions = len(table.scope.axes)
    given = table.value(name)
    values = given if isinstance(given, list) else [given] * dimensions
    if len(values) != dimensions:
        raise table.error(name, f"give one value, or one for each of the grid's {dimensions} axes")
    diffusion = tuple(_component(table, name, value) for value in values)
    least = min(component.number or 0 for component in diffusion)
    if least < 0:
        raise table.error(name, f"cannot be negative, but is {least:g}")
    return diffusion


def _velocity(table: Table, name: str) -> tuple[Expression, ...]:
    dimensions = len(table.scope.axes)
    values = table.value(name)
    if not isinstance(values, list) or len(values) != dimensions:
        example = [1, 0, 0][:dimensions]
        raise table.error(name, f"must be a list with a value for each of the grid's axes, as in {example}")
    return tuple(_component(table, name, value) for value in values)


def _decay(table: Table, name: str) -> float:
    example = f'reaction = "... - ({table.value(name)}) * {table.key[-1]}"'
    return table.constant(name, advice=f"subtract it in the reaction instead, as in {example}")


def _given(table: Table, name: str) -> Expression:
    return table.expression(name, table.scope.given)


def _history(table: Table, name: str) -> Expression:
    return table.expression(name, {"t", *table.scope.places}, "it may vary only with the place and t")


@dataclass(frozen=True, kw_only=True)
class Species:
    """w_t = ∇·(diffusion ∇w − velocity w) − decay w + reaction. An axis that it does not move along has no walls."""

    name: str
    diffusion: tuple[Expression, ...] = key(_diffusion, REQUIRED)  # a constant one is a plain number
    velocity: tuple[Expression, ...] = key(_velocity, REQUIRED)
    follows: Expression | None = key(Table.expression)
    decay: float = key(_decay, 0.0)
    reaction: Expression = key(Table.expression, ZERO)
    initial: Expression = key(Table.expression, REQUIRED)
    exact: Expression | None = key(_given)
    negligible: float = key(Table.not_negative, 0.0)
    nonnegative: bool | None = key(Table.switch, off=False)  # None leaves it to what the case proves
    history: Expression | None = key(_history)  # before t = 0
    walls: tuple[tuple[Wall, Wall] | None, ...]  # these and the shore are under the key `boundary`
    shore: Wall | None = None
    slack: float = 1.0  # how many times the tolerance it may err by

    @property
    def of_movement(self) -> list[Expression]:
        """The expressions that say how the species moves."""
        return [*self.diffusion, *self.velocity, *([self.follows] if self.follows else [])]

    @property
    def moves_along(self) -> list[int]:
        """The numbers of the axes along which the species diffuses or flows."""
        return [
            number
            for number, diffusion in enumerate(self.diffusion)
            if (diffusion, self.velocity[number]) != (ZERO, ZERO)
        ]

    @property
    def moves(self) -> bool:
        return bool(self.moves_along)

    @property
    def constant_diffusion(self) -> list[float]:
        """The diffusion along each axis as a number, which is all that the compact operator takes."""
        return [float(diffusion.label) for diffusion in self.diffusion]

    @property
    def all_walls(self) -> list[Wall]:
        return [wall for pair in self.walls for wall in pair or ()] + ([self.shore] if self.shore else [])

    @property
    def wall_data(self) -> list[Expression]:
        return [wall.data for wall in self.all_walls]

    @property
    def expressions(self) -> dict[str, list[Expression]]:
        """All the expressions that define the species, by their keys in the case."""
        of_movement = {"diffusion": [*self.diffusion], "velocity": [*self.velocity], "follows": [self.follows or ZERO]}
        return {
            "initial": [self.initial],
            "reaction": [self.reaction],
            "boundary": self.wall_data,
            **of_movement,
            "history": [self.history or ZERO],
        }

    @property
    def form(self) -> tuple[object, ...]:
        """What its compiled steps depend on. Of its numbers, that is mostly only which are zero."""
        diffusion = [None if coefficient.number else coefficient for coefficient in self.diffusion]
        walls = [(wall.kind, wall.data, bool(wall.alpha), wall.is_clean) for wall in self.all_walls]
        return self.name, self.reaction, bool(self.decay), diffusion, self.velocity, self.follows, walls

    @property
    def given_in_time(self) -> list[Expression]:
        """Every part of its equation that may depend on t."""
        return [self.reaction, *self.wall_data, *self.of_movement]


def read_species(tables: Table, axes: Sequence[Axis], has_shore: bool) -> tuple[Species, ...]:
    """Reads all the tables under [species]."""
    if not 0 < len(tables.entries) <= limits.SPECIES:
        raise tables.scope.document.error(tables.key, f"give from 1 to {limits.SPECIES} tables such as [species.u]")
    keys = (*keys_of(Species), "boundary")
    species = tuple(_read_single_species(tables.table(name, keys), axes, has_shore) for name in tables.entries)
    try:
        initial_order(species)
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise tables.table(cycle[0]).error("initial", f"the initial values are circular: {' → '.join(cycle)}") from None
    return species


def initial_order(all_species: Sequence[Species]) -> list[int]:
    """Gives the species' numbers, each after those that its initial value uses."""
    names = [species.name for species in all_species]
    needs = {species.name: [name for name in names if name in species.initial.symbols] for species in all_species}
    return [names.index(name) for name in graphlib.TopologicalSorter(needs).static_order()]


def noisy_key(all_species: Sequence[Species]) -> Key | None:
    """Gives the key under which noise enters the equations, if it does."""
    for species in all_species:
        for name, expressions in species.expressions.items():
            if any(expression.parts_of_kind("noise") for expression in expressions):
                return "species", species.name, name
    return None


def needs_flux_form(species: Species) -> str | None:
    """Gives the key that the compact operator cannot take, if there is one."""
    keys = {
        "diffusion": any(component.number is None for component in species.diffusion),
        "velocity": any(component is not ZERO for component in species.velocity),
        "follows": species.follows is not None,
    }
    return next((f"species.{species.name}.{name}" for name, is_given in keys.items() if is_given), None)


def with_slopes_for_fluxes(species: Species) -> Species:
    """Turns flux walls into derivative walls, which they are under a constant diffusion and no flow."""

    def as_slope(wall: Wall, diffusion: Expression) -> Wall:
        return Wall("derivative", wall.data / diffusion) if wall.kind == "flux" else wall

    pairs = zip(species.walls, species.diffusion, strict=True)
    return replace(species, walls=tuple(pair and (as_slope(pair[0], d), as_slope(pair[1], d)) for pair, d in pairs))


def _read_single_species(table: Table, axes: Sequence[Axis], has_shore: bool) -> Species:
    scope = table.scope
    zeros = (ZERO,) * len(axes)
    optional = {"diffusion": zeros} if "velocity" in table else {}
    fields = table.fields(Species, velocity=zeros, **optional)
    species = Species(name=table.key[-1], walls=(None,) * len(axes), **fields)
    if "decay" in table:
        decay = scope.expression((*table.key, "decay"), table.value("decay"))
        drifted = scope.with_drift(decay)
        if drifted is not decay:  # a decay is one number, so the reaction takes the rest
            species = replace(species, reaction=species.reaction - (drifted - decay) * symbol(species.name))
    if species.moves:
        species = _with_walls(species, table, axes, has_shore)
    if any(diffusion.symbols.difference(scope.places, scope.constants) for diffusion in species.diffusion):
        _require_simple_walls(table, species)
    return species


def _require_simple_walls(table: Table, species: Species) -> None:
    """What comes in through the others is their data times a diffusion that is worked out beforehand."""
    for wall in species.all_walls:
        needs_diffusion = wall.kind in ("derivative", "robin") or (wall.kind == "value" and wall is species.shore)
        if needs_diffusion and wall.data is not ZERO:
            cause = f"the diffusion changes in the run, so a {wall.kind} condition here must have zero on its right"
            raise table.error("boundary", f"{cause}; give what comes in as a flux")


def _with_walls(species: Species, table: Table, axes: Sequence[Axis], has_shore: bool) -> Species:
    boundary = table.table("boundary", [*_WALL_KEYS, *(side for pair in SIDES.values() for side in pair), "shore"])
    walled = [axis.name for axis in axes if not axis.periodic]
    for name, pair in SIDES.items():
        if name not in walled:
            boundary.refuse(pair, f"the grid has no such wall: its {name} axis is periodic or absent")
    if not has_shore:
        boundary.refuse(["shore"], "there is no shore without a grid.domain")
    default = _read_wall(boundary) if boundary.entries.keys() & _WALL_KEYS else None

    def wall(side: str, otherwise: Wall | None) -> Wall:
        if side in boundary:
            return _read_wall(boundary.table(side, _WALL_KEYS))
        if otherwise is None:
            closed = "flux" if needs_flux_form(species) else "derivative"
            advice = f"write boundary = {{ value = 0 }} for absorbing walls or {{ {closed} = 0 }} for closed ones"
            where = side if side == "shore" else f"wall {side}"
            raise table.error("boundary", f"no condition for the {where}; {advice}")
        return otherwise

    # Where the grid cuts a domain off, that is a shore unless the case says otherwise.
    shore = wall("shore", default) if has_shore else None
    walls = tuple(
        (wall(SIDES[axis.name][0], default or shore), wall(SIDES[axis.name][1], default or shore))
        if n in species.moves_along and not axis.periodic
        else None
        for n, axis in enumerate(axes)
    )
    return replace(species, walls=walls, shore=shore)


def _read_wall(table: Table) -> Wall:
    kinds = [kind for kind in _WALL_KINDS if kind in table]
    if len(kinds) != 1:
        raise table.scope.document.error(table.key, "give exactly one of value, derivative, robin and flux")
    (kind,) = kinds
    if kind == "robin":
        alpha = table.not_negative(kind, "a coefficient that varies along a wall is not supported, but rhs may vary")
        return _with_inflow(table, Wall(kind, _given(table, "rhs") if "rhs" in table else ZERO, alpha))
    table.refuse(["rhs"], "belongs to a robin wall only")
    if kind == "derivative":
        return _with_inflow(table, Wall(kind, _given(table, kind)))
    table.refuse(["inflow"], f"belongs to a derivative or robin wall only; a {kind} says what comes in")
    return Wall(kind, _given(table, kind))


def _with_inflow(table: Table, wall: Wall) -> Wall:
    """Unless the case says otherwise, a wall with zero on its right is no source, so what flows in there is clean."""
    if "inflow" in table:
        return replace(wall, is_clean=table.choice("inflow", ("clean", "same")) == "clean")
    constants = table.scope.constants
    return replace(wall, is_clean=wall.data.symbols <= constants.keys() and not evaluate(wall.data, constants))

"""Reading the [species] tables and their walls."""

import graphlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from .. import limits
from ..expressions.operations import evaluate
from ..expressions.tree import ZERO, Expression, number, symbol
from .case import AXIS_NAMES, Axis, Species, Wall
from .document import Key
from .table import Table

_KEYS = (
    "diffusion",
    "velocity",
    "follows",
    "decay",
    "reaction",
    "initial",
    "boundary",
    "exact",
    "negligible",
    "nonnegative",
    "history",
)
_WALL_KEYS = ("value", "derivative", "robin", "flux", "rhs", "inflow")
SIDES = {name: (f"{name}min", f"{name}max") for name in AXIS_NAMES}


class Symbols(NamedTuple):
    """The symbols, other than species, that a species' expressions may use."""

    places: Collection[str]  # coordinates and maps
    given: Collection[str]  # those, and time and series: all that needs no solving


def read_species(tables: Table, axes: Sequence[Axis], symbols: Symbols, has_shore: bool) -> tuple[Species, ...]:
    if not 0 < len(tables.entries) <= limits.SPECIES:
        raise tables.scope.document.error(tables.key, f"give from 1 to {limits.SPECIES} tables such as [species.u]")
    everything = {*symbols.given, *tables.entries}
    species = tuple(
        _read_single_species(tables.table(name, _KEYS), axes, symbols, everything, has_shore) for name in tables.entries
    )
    try:
        initial_order(species)
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise tables.table(cycle[0]).error("initial", f"the initial values are circular: {' → '.join(cycle)}") from None
    return species


def initial_order(all_species: Sequence[Species]) -> list[int]:
    """The species' numbers, each after those that its initial value uses."""
    names = [species.name for species in all_species]
    needs = {species.name: [name for name in names if name in species.initial.symbols] for species in all_species}
    return [names.index(name) for name in graphlib.TopologicalSorter(needs).static_order()]


def noisy_key(all_species: Sequence[Species]) -> Key | None:
    """Where noise enters the equations, if it does."""
    for species in all_species:
        for key, expressions in species.expressions.items():
            if any(node.operation == "noise" for expression in expressions for node in expression.parts):
                return "species", species.name, key
    return None


def needs_flux_form(species: Species) -> str | None:
    """The key that the compact operator cannot take, if there is one."""
    keys = {
        "diffusion": any(component.number is None for component in species.diffusion),
        "velocity": any(component is not ZERO for component in species.velocity),
        "follows": species.follows is not None,
    }
    return next((f"species.{species.name}.{key}" for key, is_given in keys.items() if is_given), None)


def with_slopes_for_fluxes(species: Species) -> Species:
    """With a constant diffusion and no flow, a flux wall is a derivative wall."""

    def as_slope(wall: Wall, diffusion: Expression) -> Wall:
        return Wall("derivative", wall.data / diffusion) if wall.kind == "flux" else wall

    pairs = zip(species.walls, species.diffusion, strict=True)
    return replace(species, walls=tuple(pair and (as_slope(pair[0], d), as_slope(pair[1], d)) for pair, d in pairs))


def _read_single_species(
    table: Table, axes: Sequence[Axis], symbols: Symbols, everything: Collection[str], has_shore: bool
) -> Species:
    name = table.key[-1]
    move_decay = f'subtract it in the reaction instead, as in reaction = "... - ({table.value("decay", 0)}) * {name}"'
    species = Species(
        name=name,
        diffusion=_read_diffusion(table, len(axes), everything),
        velocity=_read_velocity(table, len(axes), everything),
        follows=table.expression("follows", everything) if "follows" in table else None,
        decay=table.constant("decay", 0, move_decay),
        reaction=table.expression("reaction", everything, 0),
        initial=table.expression("initial", everything),
        walls=(None,) * len(axes),
        exact=table.expression("exact", symbols.given) if "exact" in table else None,
        negligible=_read_negligible(table),
        nonnegative=table.switch("nonnegative"),
        history=_read_history(table, symbols.places),
    )
    decay = table.scope.expression((*table.key, "decay"), table.value("decay", 0))
    if (drifted := table.scope.with_drift(decay)) is not decay:  # a decay is one number, so the reaction takes the rest
        species = replace(species, reaction=species.reaction - (drifted - decay) * symbol(name))
    if species.moves:
        species = _with_walls(species, table, axes, symbols.given, has_shore)
    if any(diffusion.symbols.difference(symbols.places, table.scope.constants) for diffusion in species.diffusion):
        _require_simple_walls(table, species)
    return species


def _require_simple_walls(table: Table, species: Species) -> None:
    """What comes in through the others is their data times a diffusion that is worked out beforehand."""
    for wall in species.all_walls:
        needs_diffusion = wall.kind in ("derivative", "robin") or (wall.kind == "value" and wall is species.shore)
        if needs_diffusion and wall.data is not ZERO:
            cause = f"the diffusion changes in the run, so a {wall.kind} condition here must have zero on its right"
            raise table.error("boundary", f"{cause}; give what comes in as a flux")


def _read_history(table: Table, places: Collection[str]) -> Expression | None:
    if "history" not in table:
        return None
    return table.parse("history", table.value("history"), {"t", *places}, "it may vary only with the place and t")


def _read_negligible(table: Table) -> float:
    value = table.constant("negligible") if "negligible" in table else 0.0
    if value < 0:
        raise table.error("negligible", f"cannot be negative, but is {value:g}")
    return value


def _for_each_axis(table: Table, key: str, values: list[object], symbols: Collection[str]) -> list[Expression]:
    """A diffusion that is constant becomes a plain number, and so does a velocity of zero."""
    trees = [table.parse(key, value, symbols) for value in values]
    for n, value in enumerate(values):
        if trees[n].symbols <= table.scope.constants.keys():
            constant = number(table.scope.constant((*table.key, key), value) + 0.0)
            trees[n] = constant if key == "diffusion" or constant is ZERO else trees[n]
    return trees


def _read_diffusion(table: Table, dimensions: int, symbols: Collection[str]) -> tuple[Expression, ...]:
    given = table.value("diffusion", 0) if "velocity" in table else table.value("diffusion")
    if isinstance(given, list) and len(given) != dimensions:
        raise table.error("diffusion", f"give one value, or one for each of the grid's {dimensions} axes")
    values = _for_each_axis(table, "diffusion", given if isinstance(given, list) else [given] * dimensions, symbols)
    if (least := min(value.number or 0 for value in values)) < 0:
        raise table.error("diffusion", f"cannot be negative, but is {least:g}")
    return tuple(values)


def _read_velocity(table: Table, dimensions: int, given: Collection[str]) -> tuple[Expression, ...]:
    values = table.value("velocity") if "velocity" in table else [0] * dimensions
    if not isinstance(values, list) or len(values) != dimensions:
        raise table.error(
            "velocity", f"must be a list with a value for each of the grid's axes, as in {[1, 0, 0][:dimensions]}"
        )
    return tuple(_for_each_axis(table, "velocity", values, given))


def _with_walls(
    species: Species, table: Table, axes: Sequence[Axis], given: Collection[str], has_shore: bool
) -> Species:
    boundary = table.table("boundary", [*_WALL_KEYS, *(side for pair in SIDES.values() for side in pair), "shore"])
    walled = [axis.name for axis in axes if not axis.periodic]
    for name, pair in SIDES.items():
        for side in pair:
            if side in boundary and name not in walled:
                raise boundary.error(side, f"the grid has no such wall: its {name} axis is periodic or absent")
    if "shore" in boundary and not has_shore:
        raise boundary.error("shore", "there is no shore without a grid.domain")
    default = _read_wall(boundary, given) if boundary.entries.keys() & _WALL_KEYS else None

    def wall(side: str, otherwise: Wall | None) -> Wall:
        if side in boundary:
            return _read_wall(boundary.table(side, _WALL_KEYS), given)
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


def _read_wall(table: Table, given: Collection[str]) -> Wall:
    kinds = [kind for kind in ("value", "derivative", "robin", "flux") if kind in table]
    if len(kinds) != 1:
        raise table.scope.document.error(table.key, "give exactly one of value, derivative, robin and flux")
    if kinds != ["robin"] and "rhs" in table:
        raise table.error("rhs", "belongs to a robin wall only")
    if kinds[0] in ("value", "flux") and "inflow" in table:
        raise table.error("inflow", f"belongs to a derivative or robin wall only; a {kinds[0]} says what comes in")
    if kinds == ["value"]:
        return Wall("value", table.expression("value", given))
    if kinds == ["derivative"]:
        return _with_inflow(table, Wall("derivative", table.expression("derivative", given)))
    if kinds == ["flux"]:
        return Wall("flux", table.expression("flux", given))
    alpha = table.constant("robin", advice="a coefficient that varies along a wall is not supported, but rhs may vary")
    if alpha < 0:
        raise table.error("robin", f"cannot be negative, but is {alpha:g}")
    return _with_inflow(table, Wall("robin", table.expression("rhs", given, 0), alpha))


def _with_inflow(table: Table, wall: Wall) -> Wall:
    """Unless the case says otherwise, a wall with zero on its right is no source, so what flows in there is clean."""
    if "inflow" in table:
        return replace(wall, is_clean=table.choice("inflow", ("clean", "same")) == "clean")
    constants = table.scope.constants
    return replace(wall, is_clean=wall.data.symbols <= constants.keys() and not evaluate(wall.data, constants))

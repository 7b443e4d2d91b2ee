"""Reading the [species] tables and their walls."""

import graphlib
from collections.abc import Collection, Sequence

from . import limits
from .case import AXIS_NAMES, Axis, Species, Wall
from .document import Key
from .table import Table

_KEYS = ("diffusion", "decay", "reaction", "initial", "boundary", "exact", "negligible", "nonnegative")
_WALL_KEYS = ("value", "derivative", "robin", "rhs")
SIDES = {name: (f"{name}min", f"{name}max") for name in AXIS_NAMES}


def read_species(tables: Table, axes: Sequence[Axis], given: Collection[str]) -> tuple[Species, ...]:
    """`given` are the symbols that need no solving: coordinates, time and data."""
    if not 0 < len(tables.entries) <= limits.SPECIES:
        raise tables.scope.document.error(tables.key, f"give from 1 to {limits.SPECIES} tables such as [species.u]")
    everything = {*given, *tables.entries}
    species = tuple(_read_one(tables.table(name, _KEYS), axes, given, everything) for name in tables.entries)
    try:
        initial_order(species)
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise tables.table(cycle[0]).error("initial", f"the initial values are circular: {' → '.join(cycle)}") from None
    return species


def initial_order(species: Sequence[Species]) -> list[int]:
    """The species' numbers, each after those that its initial value uses."""
    names = [one.name for one in species]
    needs = {one.name: [name for name in names if name in one.initial.symbols] for one in species}
    return [names.index(name) for name in graphlib.TopologicalSorter(needs).static_order()]


def noisy_key(species: Sequence[Species]) -> Key | None:
    """Where noise enters the equations, if it does."""
    for one in species:
        for key, expressions in (("initial", [one.initial]), ("reaction", [one.reaction]), ("boundary", one.wall_data)):
            if any(node.operation == "noise" for expression in expressions for node in expression.parts):
                return "species", one.name, key
    return None


def _read_one(table: Table, axes: Sequence[Axis], given: Collection[str], everything: Collection[str]) -> Species:
    name = table.key[-1]
    diffusion = _read_diffusion(table, len(axes))
    move_decay = f'subtract it in the reaction instead, as in reaction = "... - ({table.value("decay", 0)}) * {name}"'
    return Species(
        name=name,
        diffusion=diffusion,
        decay=table.constant("decay", 0, move_decay),
        reaction=table.expression("reaction", everything, 0),
        initial=table.expression("initial", everything),
        walls=_read_walls(table, axes, diffusion, given) if any(diffusion) else (None,) * len(axes),
        exact=table.expression("exact", given) if "exact" in table else None,
        negligible=_read_negligible(table),
        nonnegative=table.switch("nonnegative"),
    )


def _read_negligible(table: Table) -> float:
    value = table.constant("negligible") if "negligible" in table else 0.0
    if value < 0:
        raise table.error("negligible", f"cannot be negative, but is {value:g}")
    return value


def _read_diffusion(table: Table, dimensions: int) -> tuple[float, ...]:
    advice = "diffusion that varies in space or time is not supported"
    if isinstance(table.value("diffusion"), list):
        values = table.constants("diffusion", advice=advice)
        if len(values) != dimensions:
            raise table.error("diffusion", f"give one value, or one for each of the grid's {dimensions} axes")
    else:
        values = [table.constant("diffusion", advice=advice)] * dimensions
    if min(values) < 0:
        raise table.error("diffusion", f"cannot be negative, but is {min(values):g}")
    return tuple(values)


def _read_walls(
    species: Table, axes: Sequence[Axis], diffusion: Sequence[float], given: Collection[str]
) -> tuple[tuple[Wall, Wall] | None, ...]:
    boundary = species.table("boundary", [*_WALL_KEYS, *(side for pair in SIDES.values() for side in pair)])
    walled = [axis.name for axis in axes if not axis.periodic]
    for name, pair in SIDES.items():
        for side in pair:
            if side in boundary and name not in walled:
                raise boundary.error(side, f"the grid has no such wall: its {name} axis is periodic or absent")
    default = _read_wall(boundary, given) if boundary.entries.keys() & _WALL_KEYS else None

    def wall(side: str) -> Wall:
        if side in boundary:
            return _read_wall(boundary.table(side, _WALL_KEYS), given)
        if default is None:
            advice = "write boundary = { value = 0 } for absorbing walls or { derivative = 0 } for closed ones"
            raise species.error("boundary", f"no condition for the wall {side}; {advice}")
        return default

    return tuple(
        (wall(SIDES[axis.name][0]), wall(SIDES[axis.name][1])) if d and not axis.periodic else None
        for axis, d in zip(axes, diffusion, strict=True)
    )


def _read_wall(table: Table, given: Collection[str]) -> Wall:
    kinds = [kind for kind in ("value", "derivative", "robin") if kind in table]
    if len(kinds) != 1:
        raise table.scope.document.error(table.key, "give exactly one of value, derivative and robin")
    if kinds != ["robin"] and "rhs" in table:
        raise table.error("rhs", "belongs to a robin wall only")
    if kinds == ["value"]:
        return Wall("value", table.expression("value", given))
    if kinds == ["derivative"]:
        return Wall("derivative", table.expression("derivative", given))
    alpha = table.constant("robin", advice="a coefficient that varies along a wall is not supported, but rhs may vary")
    if alpha < 0:
        raise table.error("robin", f"cannot be negative, but is {alpha:g}")
    return Wall("robin", table.expression("rhs", given, 0), alpha)

"""Cases that step side by side, each in a lane of the same vectors, as one case whose numbers differ by member."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

from ..expressions import symbol
from .case import Case

T = TypeVar("T")

LANES = 8  # doubles in a vector, and in a cache line
# A batch's arrays should stay in a core's cache. On a large grid a single run's vectors are full anyway.
# For up to so many nodes: the most lanes, and the fewest members that gain by sharing them.
_WIDTHS = {2**8: (4 * LANES, 4), 2**12: (LANES, 7)}


def width_for(case: Case, count: int) -> int:
    """Tells how many lanes serve so many members. The compact kernels and PETSc's matrices have only one."""
    most, fewest = next((pair for nodes, pair in _WIDTHS.items() if case.nodes <= nodes), (1, 1))
    is_still = case.space_order != 6 and not any(species.moves for species in case.species)
    if count < fewest or not (case.is_flux_form or is_still) or case.time.scheme != "adi" or len(case.axes) > 2:
        return 1
    if any(tree.reaches and tree.parts_of_kind("smooth") for tree in case.on_nodes):
        return 1
    return min(most, math.ceil(count / LANES) * LANES)


def batches(cases: Sequence[Case], width: int) -> list[list[int]]:
    """Groups the cases' indices into the fewest batches, whose cases differ only as `side_by_side` allows."""
    groups: list[list[int]] = []
    unfilled: list[tuple[object, list[int]]] = []
    for number, case in enumerate(cases):
        if not number or case is not cases[number - 1]:
            shared = _shared(case)
        place = next((n for n, (key, _) in enumerate(unfilled) if key is shared or key == shared), len(unfilled))
        if place == len(unfilled):
            groups.append([])
            unfilled.append((shared, groups[-1]))
        batch = unfilled[place][1]
        batch.append(number)
        if len(batch) == width:
            del unfilled[place]
    return groups


def _shared(case: Case) -> object:
    of_species = [
        (species.initial, species.negligible, species.nonnegative, species.all_walls, species.history)
        for species in case.species
    ]
    counted = [(observation.expression, observation.at) for observation in case.observations.values()]
    given = case.data, case.regions, list(case.regional_parameters), case.fields, case.context.outlook, case.events
    return case.form, case.geometry, case.time, case.frame_times, given, of_species, counted


def filled(members: Sequence[T], width: int) -> list[T]:
    """Fills the lanes that are left with copies of the last member."""
    return [*members, *[members[-1]] * (width - len(members))]


def side_by_side(cases: Sequence[Case], width: int) -> Case:
    """Makes one case of several, with a lane for each. Its `parameters` are those that all have alike."""
    if width == 1:
        return cases[0]
    first = cases[0]
    merged = tuple(
        replace(
            species,
            diffusion=tuple(symbol(_diffusion(n, axis)) if d.number else d for axis, d in enumerate(species.diffusion)),
            decay=min(case.species[n].decay for case in cases),
        )
        for n, species in enumerate(first.species)
    )
    alike = {
        name: value for name, value in first.parameters.items() if all(case.parameters[name] == value for case in cases)
    }
    context = first.context._replace(members=tuple(filled(cases, width)))
    return replace(first, parameters=alike, species=merged, context=context)


def numbers(case: Case) -> dict[str, float]:
    """Gives one member's parameters and constant diffusions, by their symbols."""
    diffusions = {
        (n, axis): d.number for n, species in enumerate(case.species) for axis, d in enumerate(species.diffusion)
    }
    return {**case.parameters, **{_diffusion(*place): value for place, value in diffusions.items() if value}}


def _diffusion(species: int, axis: int) -> str:
    return f"#diffusion {species} {axis}"

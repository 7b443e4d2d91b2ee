"""Giving the state its values: at t = 0, or later from outside."""

import numpy as np

from ..case.species import Species, initial_order
from ..domain.problem import Problem
from ..expressions.tree import ZERO
from ..parallel.together import together
from .contacts import Contacts
from .movement import wall_faces


def set_initial_values(problem: Problem, state: np.ndarray) -> None:
    """Fill a block for each species, ghosts included. Collective."""
    case = problem.case
    fields = dict(zip(case.species_names, state, strict=True))
    for number in initial_order(case.species):
        species = case.species[number]
        block = state[number]
        problem.fill(block, species.initial, 0.0, fields)
        with together(problem.grid.comm):
            _impose_walls(problem, species, block, 0.0)
            if place := problem.first_not_finite(block):
                raise case.error(f"species.{species.name}.initial", f"is not a finite number at {place}")


def set_values(problem: Problem, number: int, block: np.ndarray, values: np.ndarray | float, t: float) -> None:
    """Fill a species' block from values on this rank's own nodes, and impose its walls. Collective."""
    grid = problem.grid
    block[grid.owned] = np.where(np.broadcast_to(problem.land.own_area > 0, grid.shape)[grid.owned], values, 0.0)
    with together(grid.comm):
        _impose_walls(problem, problem.case.species[number], block, t)
    grid.fill_ghosts(block)


def _impose_walls(problem: Problem, species: Species, block: np.ndarray, t: float) -> None:
    if all(wall.kind != "value" and wall.data is ZERO for wall in species.all_walls):
        return
    grid = problem.grid
    for face in Contacts(problem, species).faces if species.shore else wall_faces(grid, species):
        values = np.where(face.gain, problem.evaluate(face.wall.data, t, face.region, places=face.places), 0.0)
        if not np.isfinite(values).all():
            if face.dimension < 0:
                side = "the shore"
            else:
                side = grid.axes[grid.spans[face.dimension].number].name + ("min", "max")[face.side]
            raise problem.case.error(
                f"species.{species.name}.boundary",
                f"is not a finite number on {side} at {problem.case.calendar.when(t)}",
            )
        if face.wall.kind == "value":
            block[face.region] = np.where(face.gain, values, block[face.region])

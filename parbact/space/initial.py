"""The state at t = 0."""

import numpy as np

from ..domain.problem import Problem
from ..model.case import Species
from ..model.species import initial_order
from .contacts import Contacts
from .walls import wall_faces


def set_initial_values(problem: Problem, state: np.ndarray) -> None:
    """Fill a block for each species, ghosts included. An error is raised on this rank alone."""
    case = problem.case
    fields = dict(zip(case.species_names, state, strict=True))
    for number in initial_order(case.species):
        species, block = case.species[number], state[number]
        problem.fill(block, species.initial, 0.0, fields)
        _impose_walls(problem, species, block)
        if place := problem.first_not_finite(block):
            raise case.error(f"species.{species.name}.initial", f"is not a finite number at {place}")


def _impose_walls(problem: Problem, species: Species, block: np.ndarray) -> None:
    grid = problem.grid
    for face in Contacts(problem, species).faces if species.shore else wall_faces(grid, species):
        values = np.where(face.gain, problem.evaluate(face.wall.data, 0.0, face.region, places=face.places), 0.0)
        if not np.isfinite(values).all():
            side = (
                "the shore"
                if face.dimension < 0
                else grid.axes[grid.spans[face.dimension].number].name + ("min", "max")[face.side]
            )
            raise problem.case.error(f"species.{species.name}.boundary", f"is not a finite number on {side} at t = 0")
        if face.wall.kind == "value":
            block[face.region] = np.where(face.gain, values, block[face.region])

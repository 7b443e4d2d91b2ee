"""The state at t = 0."""

import numpy as np

from ..inputs.problem import Problem
from ..model.species import initial_order
from .walls import impose_walls


def set_initial_values(problem: Problem, state: np.ndarray) -> None:
    """Fill a block for each species, ghosts included. An error is raised on this rank alone."""
    case = problem.case
    fields = dict(zip(case.species_names, state, strict=True))
    for number in initial_order(case.species):
        species, block = case.species[number], state[number]
        problem.fill(block, species.initial, 0.0, fields)
        impose_walls(problem, species, block)
        if place := problem.first_not_finite(block):
            raise case.error(f"species.{species.name}.initial", f"is not a finite number at {place}")

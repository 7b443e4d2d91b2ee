"""Finding the mistakes in a case that only show on its grid, without compiling or stepping."""

from contextlib import closing
from typing import Any

import numpy as np

from ..errors import InputError
from ..inputs.data import Data
from ..inputs.problem import Problem
from ..model.case import Case
from ..model.schedule import steps_in
from ..notices import warn
from ..parallel.grid import Grid
from ..parallel.ranks import on_working_ranks, require_room
from ..parallel.runtime import MPI
from ..parallel.together import together
from ..space.initial import set_initial_values
from ..stepping.timeline import Timeline


def check(case: Case, comm: MPI.Comm) -> dict[str, Any]:
    """Read the data, evaluate the initial values and count the steps. A grid too large may be for a cluster."""

    def work(team: MPI.Comm) -> dict[str, Any]:
        for notice in case._notices:
            warn(team, notice)
        data = Data(case, team)
        try:
            require_room(case, team)
        except InputError as error:
            warn(team, f"{error}. So its maps and initial values were not checked")
            return _found(case, np.array(case.frame_times))
        with closing(Grid(case.axes, team)) as grid:
            problem = Problem(case, grid, data.maps(grid), data.curves)
            with together(team):
                set_initial_values(problem, grid.zeros(len(case.species)))
            return _found(case, Timeline(problem).stops.times)

    return on_working_ranks(case, comm, work)


def _found(case: Case, stops: np.ndarray) -> dict[str, Any]:
    steps = steps_in(np.diff(stops[stops <= case.time.end]), case.time.step).sum()
    return {"steps": None if case.time.tolerance else int(steps)}

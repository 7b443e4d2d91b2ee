"""Finding the mistakes in a case that only show on its grid, without compiling or stepping."""

from contextlib import closing

from ..errors import InputError
from ..inputs.data import Data
from ..inputs.problem import Problem
from ..model.case import Case
from ..notices import warn
from ..parallel.grid import Grid
from ..parallel.ranks import on_working_ranks, require_room
from ..parallel.runtime import MPI
from ..parallel.together import together
from ..space.initial import set_initial_values


def check(case: Case, comm: MPI.Comm) -> None:
    """Read the data and evaluate the initial values. A grid too large for here may be meant for a cluster."""

    def work(team: MPI.Comm) -> None:
        for notice in case._notices:
            warn(team, notice)
        data = Data(case, team)
        try:
            require_room(case, team)
        except InputError as error:
            warn(team, f"{error}. So its maps and initial values were not checked")
            return
        with closing(Grid(case.axes, team)) as grid:
            problem = Problem(case, grid, data.maps(grid), data.curves)
            with together(team):
                set_initial_values(problem, grid.zeros(len(case.species)))

    on_working_ranks(case, comm, work)

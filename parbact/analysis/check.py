"""Finding the mistakes in a case that only show on its grid, without stepping."""

from typing import Any

import numpy as np

from ..case import needs
from ..case.calendar import steps_in
from ..case.case import Case
from ..diagnostics import says_once, warn
from ..domain.data import Data
from ..domain.site import Site, open_site
from ..errors import InputError
from ..expressions import symbol
from ..linear.lines import LineSolvers
from ..parallel.ranks import on_working_ranks, require_room, require_room_for_members
from ..parallel.runtime import MPI
from ..parallel.together import on_root
from ..results.writer import border_bytes
from ..solver.ensemble import sizes_of
from ..solver.expectations import Point
from ..stepping.stepper import require_slow_losses
from ..stepping.system import System
from ..stepping.timeline import Clock, Timeline


@says_once
def check(case: Case, comm: MPI.Comm) -> dict[str, Any]:
    """Read the data, evaluate the initial values and count the steps. A grid too large may be for a cluster."""

    def work(team: MPI.Comm) -> dict[str, Any]:
        for notice in case.notices:
            warn(team, notice)
        try:
            require_room(case, team)
        except InputError as error:
            data = Data(case, team)
            warn(team, f"{error}. So its maps and initial values were not checked")
            return _steps(case, np.array(case.frame_times)) | _tables(data) | _needs(case, sizes_of(case, data), team)
        with open_site(case, team) as site:
            return _check_on_site(case, site, team)

    return on_working_ranks(case, comm, work)


def _check_on_site(case: Case, site: Site, team: MPI.Comm) -> dict[str, Any]:
    if case.output_regions:
        site.regional.shares(case.output_regions)
    system = System(site.problem(site.regional.as_stepped(case)), LineSolvers(site.grid, "reduced"))
    system.start(site.grid.zeros(len(case.species)))
    for name, source in case.observations.items():
        if source.at:
            Point(system.problem, source.at, f"observations.{name}.at")
    for caution in system.cautions():
        warn(team, caution)
    timeline = Timeline(system.problem)
    report = _steps(case, timeline.stops.times) | _tables(site.data) | _land(site, system)
    if not case.time.tolerance:
        require_slow_losses(system, Clock(timeline, case.time.step, 1).longest_step)
    sizes = sizes_of(case, site.data, site.regional.as_stepped(case, counting=True))
    if case.drift:
        try:
            require_room_for_members(case, team, case.ensemble.members, sizes)
        except InputError as error:
            warn(team, str(error))
    return report | _needs(case, sizes, team)


def _needs(case: Case, sizes: needs.Sizes, comm: MPI.Comm) -> dict[str, Any]:
    """Estimate memory and disk. `memory_bytes` is that of a run on one rank, without its libraries."""

    def estimate() -> dict[str, Any]:
        memory = {
            "shared": needs.shared_memory(case, sizes, case.ensemble.members if case.drift else 0),
            "each_rank": needs.rank_memory(case, sizes),
            "fitting": needs.fitting_memory(case, sizes) if case.observations else {},
        }
        disk = needs.result_terms(case) | {"borders": border_bytes(case)} | needs.checkpoint_terms(case, sizes)
        return {
            "memory_bytes": sum(memory["shared"].values()) + sum(memory["each_rank"].values()),
            "disk_bytes": sum(disk.values()),
            "memory": memory,
            "disk": disk,
        }

    return on_root(comm, estimate)


def _steps(case: Case, stops: np.ndarray) -> dict[str, Any]:
    steps = steps_in(np.diff(stops[stops <= case.time.end]), case.time.step).sum()
    return {"steps": None if case.time.tolerance else int(steps)}


def _tables(data: Data) -> dict[str, Any]:
    if any(np.isnan(table.until(data.end).values).all() for table in data.observed.values()):
        warn(data.comm, "a table of observations has no number within the run")
    reports = data.reports.items()
    sections = {
        "regions": {
            name: {"matched": report.spellings, "unmatched": report.strays}
            for name, report in reports
            if report.spellings
        },
        "tables": {name: report.facts for name, report in reports},
    }
    return {key: section for key, section in sections.items() if section}


def _land(site: Site, system: System) -> dict[str, Any]:
    """Measure the land and each map over it. A map that varies in time is taken at t = 0."""
    problem = system.problem
    grid = site.grid
    area = np.broadcast_to(site.land.area, grid.shape)

    def total(block: np.ndarray) -> float:
        return grid.comm.allreduce(float((problem.on_land(area) * problem.on_land(block)).sum()))

    maps = {}
    for name in (name for name in problem.case.data if name in problem.maps or name in problem.varying):
        block = problem.fill(grid.zeros(), symbol(name), 0.0)
        low, high = problem.extremes(block)
        maps[name] = {"min": low, "max": high, "total": total(block)}
    nodes = grid.comm.allreduce(problem.on_land(area).size)
    return {"area": total(np.ones(grid.shape)), "land_nodes": nodes, "maps": maps}

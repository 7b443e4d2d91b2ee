"""Errors and observed orders over a sequence of grids or steps."""

import math
import time
from collections.abc import Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from ..case import calendar
from ..case.case import Case
from ..diagnostics import Progress, relayed, says_once
from ..domain.site import grid_for, land_for
from ..errors import InputError
from ..parallel.grid import Grid, inject
from ..parallel.ranks import require_room, working_ranks
from ..parallel.reductions import norms
from ..parallel.runtime import MPI
from ..solver import fields as now
from ..solver.solver import LINE_SOLVERS, Solver

_FIRST_TOLERANCE = 1e-6


class _Fields(NamedTuple):
    """Each species is on this rank's own nodes. A rank with no part of the grid has None in the place of this."""

    grid: Grid
    species: list[np.ndarray]


class _Level(NamedTuple):
    case: Case
    parts: int  # into which it cuts each step of the coarsest level that it refines

    @property
    def cuts(self) -> np.ndarray:
        return self.parts * calendar.steps_in(np.diff(self.case.frame_times), self.case.time.step * self.parts)

    @property
    def step(self) -> float:
        return float((np.diff(self.case.frame_times) / self.cuts).max())


@says_once
def converge(
    case: Case,
    cells: Sequence[int | Sequence[int]] = (),
    steps: Sequence[float] = (),
    comm: MPI.Comm | None = None,
    *,
    refined: bool = False,
    sobolev: bool = False,
    lines: str = LINE_SOLVERS[0],
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Run a case on each of `cells`, or with each of `steps`, or with both in pairs; measure the errors at its end.

    They are against the exact solution if every species has one and `refined` is not set, and otherwise against the
    next run, which leaves the last without a row. `sobolev` adds the H1 and H2 norms.
    """
    case.require_species()
    comm = MPI.COMM_WORLD if comm is None else comm
    exact = not refined and all(species.exact for species in case.species)
    if sobolev and case.domain is not None:
        raise InputError("the H1 and H2 norms are of a rectangle, and this case has a grid.domain")
    levels = _levels(case.pinned(), cells, steps, exact)
    require_room(levels[-1].case, comm)
    work = [level.case.nodes * level.cuts.sum() for level in levels]
    rows: list[dict[str, Any]] = []

    def percent_done(t: float, end: float) -> float:
        return 100 * (sum(work[: len(rows)]) + work[len(rows)] * t / end) / sum(work)

    report = relayed(progress, percent_done, 100)
    coarse = None
    for number, level in enumerate(levels):
        started = time.monotonic()
        fields = _solve(level, comm, lines, exact, report)
        rows.append({"cells": list(level.case.cells), "step": level.step, "seconds": time.monotonic() - started})
        if exact:
            rows[-1]["species"] = _measure(level.case, comm, fields, sobolev)
        elif number:
            before = levels[number - 1].case
            _subtract(comm, before, coarse, level.case, fields)
            rows[-2]["species"] = _measure(before, comm, coarse, sobolev)
        coarse = fields

    rows = comm.bcast(rows if exact else rows[:-1])
    _add_orders(rows, levels)
    return {"against": "exact" if exact else "refined", "rows": rows}


def _levels(case: Case, cells: Sequence[Any], steps: Sequence[float], exact: bool) -> list[_Level]:
    count = max(len(cells), len(steps))
    if count < 2 or not {len(cells), len(steps)} <= {0, 1, count}:
        raise InputError("give two or more grids (--cells 10,20,40) or steps (--steps 0.2,0.1), or as many of each")
    if len(steps) and case.gives("time.tolerance"):
        raise case.error("time.tolerance", "chooses the steps itself; switch it off with time.tolerance=false")
    levels: list[_Level] = []
    for n in range(count):
        given = {"grid.cells": cells, "time.step": steps}
        finer = case.replace({key: values[n % len(values)] for key, values in given.items() if len(values)})
        if finer.time.tolerance and not case.gives("time.tolerance"):
            # The default would let the error in time hide that in space.
            share = finer.spacing / levels[0].case.spacing if levels else 1
            finer = finer.replace({"time.tolerance": max(_FIRST_TOLERANCE * share**case.space_order, 1e-12)})
        parts = 1
        if levels:
            coarser = levels[-1].case
            _require_finer(coarser, finer, exact)
            # Cutting anew would round the number of steps differently, and spoil the observed order.
            if math.isclose(ratio := coarser.time.step / finer.time.step, round(ratio)):
                parts = round(ratio) * levels[-1].parts
        levels.append(_Level(finer, parts))
    return levels


def _require_finer(coarse: Case, fine: Case, exact: bool) -> None:
    if len(coarse.cells) != len(fine.cells):
        raise InputError("every grid must have the same number of axes")
    if (fine.spacing, fine.time.step) >= (coarse.spacing, coarse.time.step):
        raise InputError("each run must be finer than the one before it")
    if not exact and any(more % fewer for fewer, more in zip(coarse.cells, fine.cells, strict=True)):
        raise InputError("with no exact solution each grid is compared with the next, whose cells must be a multiple")


def _solve(level: _Level, comm: MPI.Comm, lines: str, exact: bool, report: Progress | None) -> _Fields | None:
    """Give the errors if `exact`, and otherwise the solution."""
    case = level.case
    fields = None
    with working_ranks(case, comm, announce=False) as team:
        if team is not None:
            with Solver(case, team, lines, level.parts) as solver:
                solver.advance_to(case.time.end, report)
                read = now.error if exact else now.field
                fields = _Fields(solver.grid, [np.array(read(solver, name)) for name in case.species_names])
    return fields


def _subtract(comm: MPI.Comm, coarse_case: Case, coarse: _Fields | None, fine_case: Case, fine: _Fields | None) -> None:
    ratios = [more // fewer for fewer, more in zip(coarse_case.cells, fine_case.cells, strict=True)]
    for number in range(len(fine_case.species)):
        source = (fine.grid, fine.species[number]) if fine else None
        target = (coarse.grid, np.empty(coarse.species[number].shape)) if coarse else None
        inject(comm, ratios, source, target)
        if coarse and target:
            coarse.species[number] -= target[1]


def _measure(case: Case, comm: MPI.Comm, errors: _Fields | None, sobolev: bool) -> dict[str, dict[str, float]]:
    sizes = {}
    with working_ranks(case, comm, announce=False) as team:
        if errors:
            with closing(grid_for(case, team)) as grid:
                area = None if case.domain is None else land_for(case, grid).area
                for name, error in zip(case.species_names, errors.species, strict=True):
                    by_norm = norms(grid, error if area is None else np.nan_to_num(error), sobolev, area)
                    sizes[name] = {f"error_{norm}": size for norm, size in by_norm.items()}
    return sizes


def _add_orders(rows: list[dict[str, Any]], levels: Sequence[_Level]) -> None:
    """Add the orders, log(e_coarse / e_fine) / log(h_coarse / h_fine), with τ for h where the grid is the same."""
    for n, row in enumerate(rows):
        before = levels[max(n - 1, 0)]
        level = levels[n]
        if before.case.cells != level.case.cells:
            ratio = before.case.spacing / level.case.spacing
        else:
            ratio = before.step / level.step
        for name, errors in row["species"].items():
            for key, error in list(errors.items()):
                earlier = rows[n - 1]["species"][name][key]
                known = ratio > 1 and 0 < error < math.inf and 0 < earlier < math.inf
                errors[key.replace("error", "order")] = math.log(earlier / error, ratio) if known else None

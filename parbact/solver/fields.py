"""What a solver's state says now: fields, totals, errors and samples of curves. Reading a solver is collective."""

import math
from typing import Any

import numpy as np

from ..case.case import regions_of
from ..case.needs import SAMPLES
from ..diagnostics import warn
from ..errors import InputError, choices
from ..expressions import symbol
from ..parallel.reductions import norms
from .solver import Solver


def sample_number(t: float, end: float) -> int:
    """Say which of the run's equal shares t is in. The curves are sampled at the first step in each."""
    return int(t / end * SAMPLES + 1e-6)


def next_sample_time(sampled_at: float, end: float) -> float:
    return (sample_number(sampled_at, end) + 1 - 5e-7) / SAMPLES * end


def block(solver: Solver, name: str) -> np.ndarray:
    """Give the block of a species or an extra field. It may be a view, good for this step."""
    case = solver.problem.case
    if name not in solver.case.stored_names:
        raise InputError(f'no species or field "{name}"; {choices(name, solver.case.stored_names)}')
    if name in solver.given_fields:
        return solver.given_fields[name]
    if name in case.fields:
        return solver.evaluate(case.fields[name])
    return solver.integrator.state()[case.species_names.index(name)]


def field(solver: Solver, name: str) -> np.ndarray:
    """Give a species or an extra field on this rank's own nodes, with NaN at sea."""
    values = block(solver, name)[solver.grid.owned]
    mask = solver.problem.land.mask
    return values if mask is None else np.where(mask[solver.grid.owned], values, np.nan)


def totals(solver: Solver, name: str, regions: str | None) -> np.ndarray:
    """Integrate a species or an extra field, as [region, member]. With no regions, the domain is the only one."""
    values = block(solver, name)
    if regions is None:
        return solver.totals(values)[None]
    return solver.site.regional.totals(solver.case, regions, solver.case.fields.get(name, symbol(name)))(values[None])


def sample(solver: Solver) -> list[float]:
    """A row of the result's curves."""
    case = solver.case
    row = [solver.t, *(value for statistics in solver.statistics() for value in statistics)]
    if case.output_regions:
        row += [
            value for name in case.stored_names for value in totals(solver, name, case.output_regions)[:, 0].tolist()
        ]
    return row + solver.drifted()


def error(solver: Solver, name: str) -> np.ndarray | None:
    """A species less its exact solution, if the case gives one."""
    exact = solver.case.species[solver.case.species_names.index(name)].exact
    return None if exact is None else (block(solver, name) - solver.evaluate(exact))[solver.grid.owned]


def species_summary(solver: Solver) -> dict[str, dict[str, Any]]:
    case = solver.case
    summary = {}
    estimates = solver.integrator.estimates()
    for number, (name, now) in enumerate(zip(case.species_names, solver.statistics(), strict=True)):
        summary[name] = entry = now._asdict()
        if (errors := error(solver, name)) is not None:
            sizes = norms(solver.grid, errors, area=solver.site.land.area if case.domain else None)
            entry |= {f"error_{norm}": size for norm, size in sizes.items()}
            if not math.isfinite(entry["error_max"]):
                warn(solver.comm, f"species.{name}.exact is not finite everywhere at {case.calendar.when(solver.t)}")
        entry |= {key: values[number] for key, values in estimates.items()}
        if case.output_regions:
            regions = regions_of(case, case.output_regions).names.names
            entry["regions"] = dict(zip(regions, totals(solver, name, case.output_regions)[:, 0].tolist(), strict=True))
    return summary

"""A result file with a single state in it, for analyses that end in one."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..case import needs
from ..case.case import Case
from ..parallel.runtime import MPI
from ..parallel.together import on_root
from ..results.outputs import claim_output, claimed, require_space
from ..results.writer import ResultWriter, lay_out, provenance
from ..solver import fields
from ..solver.solver import Solver


def without_extrapolation(case: Case) -> Case:
    """Switch off Richardson extrapolation, because the analyses work on one grid's operators."""
    return case.replace({"time.order": 2, "grid.order": min(case.space_order, 4)})


@contextmanager
def snapshot(
    case: Case, comm: MPI.Comm, output: str | os.PathLike[str] | None, overwrite: bool, kind: str
) -> Iterator[Callable[[Solver, dict[str, Any]], str]]:
    """Claim the file before the work begins. Gives a function that stores a solver's state with a summary."""
    with claimed(comm, lambda: claim_output(output, f"{case.name}-{kind.split()[0]}.h5", case, overwrite)) as path:
        on_root(comm, lambda: require_space(path, case, needs.result_bytes(case) // len(case.frame_times)))

        def store(solver: Solver, summary: dict[str, Any]) -> str:
            attributes = provenance(comm, solver.data.checksums) | {"kind": kind}
            on_root(comm, lambda: lay_out(path, case, [0.0], 1, attributes))
            samples = [[0.0, *fields.sample(solver)[1:]]]
            writer = ResultWriter(path, case, solver.grid, [0.0])
            with writer.closed_on_failure(solver.guard, samples):
                writer.write_area(solver.site.land.area)
                writer.write_frame(lambda name: fields.field(solver, name), samples)
            writer.close(samples, summary)
            return str(path)

        yield store

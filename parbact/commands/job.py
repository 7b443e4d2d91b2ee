"""What fits, forecasts, backtests and plans share: the ranks, the predictor, the outputs' claim and a checkpoint."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..case.case import Case, values_of
from ..diagnostics import Collector, warn
from ..domain.data import Data
from ..errors import InputError, Stopped
from ..inference.checkpoint import Checkpoint
from ..inference.request import Interrupted
from ..inputs.observed import Observed
from ..inputs.tables.counts import Counts
from ..parallel.together import on_root
from ..results import outputs
from ..solver.hooks import is_signalled, listening
from ..version import __version__

if TYPE_CHECKING:
    from ..inference.predictor import Predictor

T = TypeVar("T")


class Job(ExitStack):
    """A job holds a command's ranks, tables and predictor. Making it and `lead` are collective.

    A case with no species has no predictor, and needs no MPI.
    """

    predictor: "Predictor"
    tables: Mapping[str, Observed]
    checksums: Mapping[str, Any]
    people: Mapping[str, np.ndarray]  # in each table's columns, or NaN
    counts: Counts  # on rank 0

    def __init__(self, case: Case, comm: Any, ranks_per_run: int = 1) -> None:
        super().__init__()
        self.case = case
        self.comm = comm
        self.checkpoint = Checkpoint()
        self.summary: dict[str, Any] = {}  # for a signal to leave
        with ExitStack() as on_failure:
            on_failure.push(self)
            self.said = self.enter_context(Collector())  # the warnings and notes so far
            if case.species:
                self._open_model(ranks_per_run)
            else:
                self._open_tables()
            on_failure.pop_all()

    def _open_model(self, ranks_per_run: int) -> None:
        from ..inference.filtered import FilteredPredictor
        from ..inference.plain import PlainPredictor
        from ..solver.pool import Pool

        self.pool = self.enter_context(Pool(self.comm, ranks_per_run, counting=True))
        self.predictor = predictor = (FilteredPredictor if self.case.drift else PlainPredictor)(self.case, self.pool)
        self.tables = predictor.tables
        self.checksums = predictor.checksums
        self.people = predictor.people
        if self.comm.rank == 0:
            self.counts = predictor.counts

    def _open_tables(self) -> None:
        self.enter_context(listening())
        for notice in self.case.notices:
            warn(self.comm, notice)
        data = Data(self.case, self.comm)
        self.tables = data.observed
        self.checksums = data.checksums
        self.people = {name: _people_without_a_map(self.case, data, name) for name in self.tables}
        if self.comm.rank == 0:
            self.counts = data.counts

    def heed_signals(self) -> None:
        """For work on rank 0 that goes on long without a run."""
        if is_signalled():
            raise Interrupted

    def lead(self, work: Callable[[], T], paths: Sequence[Path] = (), overwrite: bool = False, settings: Any = ()) -> T:
        """Do the work on rank 0, which may write the `paths`, and give every rank its result.

        After a signal or a kill, a job with the same case, files and `settings` goes on from the checkpoint.
        """

        def guarded() -> T:
            with ExitStack() as held:
                if paths:
                    identity = _identity(self.case.to_toml(), self.checksums, settings, __version__)
                    self.checkpoint = Checkpoint(paths[0].with_name(f".{paths[0].name}.checkpoint"), identity)
                    may_replace = overwrite or self.checkpoint.has_begun
                    held.enter_context(closing(outputs.claim(paths, self.case, may_replace)))
                try:
                    result = work()
                except Interrupted:
                    sequel = "The same command goes on from there" if paths else "Nothing was written"
                    raise Stopped(f"stopped on a signal. {sequel}", self.summary) from None
                except InputError:
                    self.checkpoint.discard()
                    raise
                self.checkpoint.discard()
                return result

        return self.predictor.lead(guarded) if self.case.species else on_root(self.comm, guarded)

    def write_findings(self, path: Path, kind: str, case: Case, findings: Mapping[str, Any]) -> None:
        """Write the JSON of a backtest or a plan, which a report on the same model looks for."""
        about = {
            "parbact": kind,
            "model": model_of(case, kind),
            "read": {key: file["sha256"] for key, file in self.checksums.items()},
            "said": list(map(str, self.said)),
        }
        outputs.write(path, json.dumps({**about, **findings}, indent=1))


def model_of(case: Case, kind: str, as_stored: bool = False) -> str:
    """Gives a hash that a case shares with its planned one, however finely it is solved and wherever its files lie.

    A backtest makes its own fits, so it serves the fitted too. `as_stored` is before any migration.
    """
    tables = "title", "output", "epidemic", "ensemble", "time", "fitted", "plan" if kind == "backtest" else "fit"
    aside: set[tuple[str, ...]] = {(name,) for name in tables}
    aside |= {("grid", key) for key in ("cells", "spacing", "order")}
    aside |= {("parameters", name) for name in (*case.controls, *(case.unknowns if kind == "backtest" else ()))}
    aside |= case.document.migrated if as_stored else set()

    def kept(value: Any, key: tuple[str, ...]) -> Any:
        if isinstance(value, dict):
            return {name: kept(inner, (*key, name)) for name, inner in value.items() if (*key, name) not in aside}
        return Path(value).name if key[2:] == ("file",) and isinstance(value, str) else value

    parts = kept(case.document.tables, ()), case.calendar.origin
    return _identity(json.dumps(parts, sort_keys=True, default=str))[:16]


def _identity(*parts: Any) -> str:
    """Gives a hash of a piece of work, so that only the same one goes on from its checkpoint."""
    return hashlib.sha256(json.dumps(parts, default=repr).encode()).hexdigest()


def _people_without_a_map(case: Case, data: Data, table: str) -> np.ndarray:
    """From the table or the parameter that is called `people`, if it has the same regions."""
    regions = case.observations[table].regions
    observed = data.observed[table]
    people = np.full(len(observed.columns), np.nan)
    if "people" in data.by_region and getattr(case.data["people"], "regions", None) == regions:
        people[:] = data.by_region["people"][: len(people)]
    elif "people" in {*case.parameters, *case.regional_parameters} and values_of(case, "people")[0] == regions:
        people[:] = values_of(case, "people")[1]
    people[people <= 0] = np.nan  # as exports have it for a number that nobody has entered
    too_many = np.argwhere(observed.values > people)
    if len(too_many):
        row, column = too_many[0]
        said = f'"{observed.columns[column]}" has a count of {observed.values[row, column]:,.0f}'
        cause = f"{said}, but only {people[column]:,.9g} people. Are they in thousands? Give them in full with --people"
        raise case.error(f"observations.{table}", cause)
    return people

"""Forecasts as of one count after another, from what was known then, judged by what came."""

import functools
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..case.calendar import just_after, just_before
from ..case.case import Case, Outlook
from ..diagnostics import Collector, warn
from ..errors import InputError, ParbactError
from ..figures.bands import CountCurves
from ..inference import paths
from ..inference.checkpoint import Checkpoint, Record
from ..inference.draws import Draws
from ..inference.forecaster import METHODS, Issued
from ..inference.parameters import first_values
from ..inference.paths import BANDS, MEDIAN
from ..inference.request import AHEAD, Request, Window, periods_ahead
from ..inference.scores import Trials, by_horizon, verdict
from ..inference.search import Optimum, fitted_case, search
from ..inputs.tables.counts import Counts
from ..notebook import Answer
from ..observe.model import ObservationModel
from ..parallel.together import on_root, world
from ..results import outputs
from . import tabulate
from .forecasting import ceilings_of, forecasters_of, method_of, paths_by
from .job import Job

_PATHS = {False: 32, True: 256}  # without drift, where each is a run from t = 0, and with it


def backtest(
    case: Case,
    output: str | os.PathLike[str] | None = None,
    comm: Any = None,
    *,
    start: float | str,
    method: str | None = None,
    refit: float = 364,
    ahead: int = AHEAD,
    ranks_per_run: int = 1,
    overwrite: bool = False,
    progress: Callable[[float, float], None] | None = None,
) -> dict[str, Any]:
    """Forecast so many periods `ahead` as of `start` and of every later count, and fit anew after each time of `refit`.

    The forecasts go to a hub file, by default CASE-backtest.csv, or to one for each round if the `output` is a folder.
    Their picture and their scores go beside that. After `Stopped`, the same call goes on.
    """
    comm = world(bool(case.species)) if comm is None else comm
    method = method_of(case, method, needs_fit=False)
    is_folder = output is not None and on_root(comm, lambda: os.path.isdir(output) or not Path(output).suffix)
    path = (
        Path(os.path.abspath(output or ""))
        if is_folder
        else outputs.path_of(output, f"{outputs.stem_of(case)}-backtest.csv", "the table")
    )
    if not (refit > 0 and 1 <= ahead <= 1000):
        raise InputError("the time between fits must be above zero, and the periods ahead from 1 to 1,000")
    first = case.calendar.time_of(start, "the time to start from")
    times, end = on_root(comm, lambda: _schedule(case, first, ahead))
    # What a fit has found owes something to later counts.
    unfitted = case.with_parameters(first_values(case)).without("fitted")
    findings, picture = (
        path.with_name(path.name + end) if is_folder else path.with_suffix(end) for end in (".json", ".png")
    )

    def work() -> dict[str, Any]:
        tabulate.require_locations(job.tables, case)
        rounds = _Rounds(job, method, refit, ahead)

        def show() -> None:
            job.heed_signals()
            if progress:
                progress(len(rounds.records), len(times))

        for as_of in times:
            try:
                with Collector(drop=True):
                    rounds.go_on_to(as_of, show)
            except ParbactError as error:
                raise type(error)(f"as of {case.calendar.when(as_of)}, {error}") from None
            show()
        if failed := [as_of for as_of, optimum in rounds.fits.items() if not optimum.is_converged]:
            more = f", like {len(failed) - 1} more," if failed[1:] else ""
            warn(comm, f"the fit as of {case.calendar.when(failed[0])}{more} did not converge")

        tests = {name: _Scored(job, name, method, rounds.records) for name in job.tables}
        _write_hub(case, list(tests.values()), path, is_folder)
        curves = [test.curves(times[0]) for test in tests.values()]
        parts = {name: test.in_parts() for name, test in tests.items()}
        answer = {
            "output": str(output) if is_folder else str(path),
            "picture": tabulate.picture(comm, curves, picture, f"{case.title}: backtest"),
            "method": method,
            "forecasts": len(times),
            "fits": len(rounds.fits),
            "observations": {name: by_horizon(test.judged) for name, test in tests.items()},
            "verdicts": {
                name: verdict(test.judged, tabulate.unit_of(test.model), method) for name, test in tests.items()
            },
            **next(iter(parts.values())),
            "tables": parts,
        }
        about = {
            "from": case.calendar.caption(times[0]),
            "to": case.calendar.caption(times[-1]),
            "units": {name: tabulate.unit_of(test.model) for name, test in tests.items()},
        }
        job.write_findings(findings, "backtest", case, answer | about)
        return answer

    with Job(Window(times[-1], end).case(unfitted, reads_series=method != "trend"), comm, ranks_per_run) as job:
        earlier = on_root(comm, lambda: sorted(path.glob(_round_name("*", case)))) if is_folder else []
        written = [findings, picture, *earlier] if is_folder else [path, picture, findings]
        return Answer(job.lead(work, written, overwrite, (method, refit, ahead, first)))


def _schedule(case: Case, first: float, ahead: int) -> tuple[list[float], float]:
    """The as-of times, and the end of the last forecast."""
    counts = Counts(case)
    when = case.calendar.when
    counted = counts.times()[counts.times() <= just_after(case.time.end)]
    if not (len(counted) and counted[0] <= first < just_before(counted[-1])):
        span = f"from {when(counted[0])} to {when(counted[-1])}" if len(counted) else "after time.end"
        raise InputError(f"a backtest from {when(first)} needs counts before it and after it, but they are {span}")
    times = [first, *counted[counted > just_after(first)][:-1].tolist()]
    return times, periods_ahead(counts.as_of(times[-1]), times[-1], ahead)


class _Rounds:
    """A backtest's rounds, on rank 0. They go forward in time, with the draws of the latest fit."""

    def __init__(self, job: Job, method: str, refit: float, ahead: int) -> None:
        self._job = job
        self._method = method
        self._refit = refit
        self._ahead = ahead
        self.fits: dict[float, Optimum] = {}  # by their as-of times
        self.records: list[Record] = []
        self._issued: dict[str, list[Issued]] = {name: [] for name in job.tables}
        self._draws: Draws | None = None

    def go_on_to(self, as_of: float, show: Callable[[], object]) -> None:
        job = self._job
        latest = max(self.fits, default=None)
        if self._method != "trend" and (latest is None or as_of >= latest + just_before(self._refit)):
            known = Request(job.counts.as_of(as_of), outlook=Outlook(as_of))
            near = None if latest is None else self.fits[latest].vector
            self.fits[as_of] = search(
                job.predictor, known, job.checkpoint.within(f"fit {as_of}"), lambda *_: show(), near=near
            )
            self._fitted = fitted_case(job.case, known, self.fits[as_of])
            self._draws = None
        record = job.checkpoint.once(as_of, functools.partial(self._forecast, as_of))
        self.records.append(record)
        for name, issued in self._issued.items():
            issued.append(Issued(*(record[f"{key} of {name}"] for key in Issued._fields)))

    def _known(self, as_of: float) -> Request:
        end = min(periods_ahead(self._job.counts.as_of(as_of), as_of, self._ahead), self._job.case.time.end)
        return Window(as_of, end).known(self._job.counts)._replace(paths_after=as_of)

    def _modelled(self, known: Request) -> Mapping[str, np.ndarray]:
        job = self._job
        fitted_at = max(self.fits)
        if self._draws is None:  # drawn as of the fit, so that a stop changes nothing
            count = math.ceil(_PATHS[bool(job.case.drift)] / job.predictor.paths_a_run)
            self._draws = Draws(job.predictor, self._fitted, self._known(fitted_at), count)
            modelled = self._draws.paths(Checkpoint())
        if known.as_of != fitted_at:
            self._draws.move_on(known)
            modelled = self._draws.again(None, Checkpoint())
        return modelled.tables

    def _forecast(self, as_of: float) -> Record:
        """For each table: what was `Issued`, the method's own quantiles with those of the sum, and what came."""
        job = self._job
        request = self._known(as_of)
        modelled = self._modelled(request) if self.fits else {}
        ceilings = ceilings_of(job, self._method, self._draws)
        record = dict[str, Any]()
        for name, forecaster in forecasters_of(job.case, request, self._draws).items():
            known = len(forecaster.table.until(as_of).times)
            rows = forecaster.table.rows(slice(known, known + self._ahead))
            whole = job.tables[name]
            of_model = (
                paths.ahead(forecaster.model, modelled[name], known, job.case.ensemble.seed) if modelled else None
            )
            quantiles = paths.quantiles(of_model.counts[:, : self._ahead]) if of_model else None
            issued = forecaster.issue(known, len(rows.times), quantiles, self._issued[name])
            shares = np.pad(
                issued.shares, (0, len(forecaster.table.times) - known - len(rows.times)), constant_values=1
            )
            counts = paths_by(self._method, forecaster, known, of_model, shares, ceilings[name]).counts
            if whole.exposures is not None:  # what is not all in yet judges nothing
                whole = whole._replace(values=np.where(whole.exposures[:, None] < 1, np.nan, whole.values))
            entries = issued._asdict() | {
                "reference": forecaster.table.times[known - 1] if known else as_of,
                "quantiles": paths.bands(counts[:, : self._ahead]).quantiles,
                "came": whole.values_in(rows),
            }
            record |= {f"{key} of {name}": values for key, values in entries.items()}
        return record


class _Scored:
    """All the rounds of one table. Its arrays begin with the round."""

    def __init__(self, job: Job, name: str, method: str, records: Sequence[Record]) -> None:
        self.name = name
        self.model = ObservationModel.of(job.case.observations[name], job.tables[name])
        self._method = method
        self._records = records
        self._table = job.tables[name]
        self.references = self._of("reference")
        self._ends = tabulate.stacked([ends[:, None] for ends in self._of("ends")])[..., 0]
        self._quantiles = tabulate.stacked(self._of("quantiles"))
        # Rounds as of another table's counts would give the same forecast again.
        self.distinct = np.unique(self._ends[:, 0], return_index=True)[1]
        self._trials = Trials(
            self._quantiles[..., :-1], *(tabulate.stacked(self._of(key)) for key in ("baseline", "came"))
        )
        self.judged = self._trials.of(self.distinct).judged()

    def _of(self, key: str) -> list[Any]:
        return [record[f"{key} of {self.name}"] for record in self._records]

    def in_parts(self) -> dict[str, Any]:
        """The scores of each method, and those of the rounds in which the counts were rising and falling."""
        methods = {self._method: by_horizon(self.judged)}
        for other in METHODS:
            if self._method != "trend" and other not in methods:
                trials = self._trials._replace(quantiles=tabulate.stacked(self._of(other)))
                methods[other] = by_horizon(trials.of(self.distinct).judged())
        is_rising = np.array(self._of("is_rising"))[self.distinct]
        rising, falling = (
            by_horizon(self._trials.of(self.distinct[side]).judged()) for side in (is_rising, ~is_rising)
        )
        return {"methods": methods, "rising": rising, "falling": falling}

    def hub_rows(self, number: int) -> Iterator[dict[str, Any]]:
        ends = self._ends[number]
        return tabulate.hub_rows(
            self.name, self.model, self.references[number], ends[~np.isnan(ends)], self._quantiles[number]
        )

    def curves(self, first: float) -> CountCurves:
        """Each count with the forecast from furthest back, and with the last."""
        table = self._table.rows((self._table.times > first) & (self._table.times <= np.nanmax(self._ends)))

        def made(horizon: int) -> np.ndarray:
            same = np.isclose(table.times[:, None], self._ends[:, horizon])
            return np.where(
                same.any(axis=1)[:, None], self._quantiles[same.argmax(axis=1), :, horizon].swapaxes(0, 1), np.nan
            )

        furthest = made(-1)
        count = self._ends.shape[1]
        unit = tabulate.unit_of(self.model)
        bands = [furthest[band] for band in BANDS.values()]
        return tabulate.curves(self.name, self.model.on(table), furthest[MEDIAN], bands, len(table.times))._replace(
            others={f"1 {unit} before": made(0)[MEDIAN]} if count > 1 else {},
            label=f"forecast {count} {unit}{'s' if count > 1 else ''} before",
            is_logarithmic=self.model.source.at is None,
        )


def _round_name(reference: object, case: Case) -> str:
    """hubValidations parts a name at its hyphens, and allows only letters, digits and _ between them."""
    return f"{reference}-parbact-{re.sub(r'[^A-Za-z0-9_]', '_', outputs.stem_of(case))}.csv"


def _write_hub(case: Case, tests: Sequence[_Scored], path: Path, is_folder: bool) -> None:
    files: dict[Path, list[Iterator[dict[str, Any]]]] = {}
    for test in tests:
        for number in test.distinct:
            (reference,) = tabulate.hub_dates(test.model, np.array([test.references[number]]))
            file = path / _round_name(str(reference).replace(":", "_"), case) if is_folder else path
            files.setdefault(file, []).append(test.hub_rows(number))
    if is_folder:
        path.mkdir(exist_ok=True)
    for file, rows in files.items():
        outputs.write_table(file, *rows)

"""What a predictor is asked, over which window of time, and what it answers. Needs no MPI."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from ..case import needs
from ..case.calendar import just_after, just_before
from ..case.case import Case, Outlook
from ..errors import InputError, ParbactError
from ..inputs.observed import Observed
from ..inputs.tables.counts import Counts

GOAL = "what_the_plan_minimises"  # a species that adds that up
AHEAD = 4  # periods


class Request(NamedTuple):
    """One run of a model. It goes as far as the last row of its tables."""

    tables: Mapping[str, Observed]
    parameters: Mapping[str, Any] = {}  # each a number, or a table by region
    estimates: Mapping[str, Any] = {}  # the settings of the drift and the noise, laid out as under [fitted]
    overrides: Mapping[str, Any] = {}  # of how finely it is solved
    outlook: Outlook | None = None
    as_of: float = 0.0  # from when a change or a plan acts
    change: Mapping[str, Any] | None = None  # overrides
    plan: Mapping[str, Any] | None = None  # parameters. The run then goes to the case's end, and gives only `totals`
    stream: int = 0  # of random numbers
    paths_after: float | None = None  # a time. The paths may lack the rows up to it, and with None all
    also: tuple[str, ...] = ()  # species or fields, whose totals are wanted at the end of each row ahead
    surges: bool = False  # whether every burst ahead is the largest that may be
    steps: np.ndarray | None = None  # the ends of adaptive steps to take again
    most_steps: float = np.inf
    may_warn: bool = False

    @property
    def ends_ahead(self) -> list[float]:
        """The ends of the first table's rows that lie after the as-of time."""
        table = next(iter(self.tables.values()))
        return table.times[len(table.until(self.as_of).times) :].tolist()

    def of_draw(self, number: int, case: Case) -> "Request":
        """With that draw's random numbers and weather. Where no weather is drawn, runs can still step side by side."""
        outlook = self.outlook._replace(draw=number) if self.outlook and case.unknown_ahead else self.outlook
        return self._replace(outlook=outlook, stream=number + 1)


class Prediction(NamedTuple):
    """The mappings have an entry for each table. What is expected has no exposure, and no counting noise."""

    log_densities: Mapping[str, np.ndarray] = {}  # [row, column], with NaN where nothing was observed
    expected: Mapping[str, np.ndarray] = {}  # [row, column]: the middle of the paths
    paths: Mapping[str, np.ndarray] = {}  # [path, row, column]
    # The same for the species and fields that the request names, by the first table's rows and regions.
    also: Mapping[str, np.ndarray] = {}
    estimates: Mapping[str, Any] = {}  # the request's, with those that the run has made
    totals: np.ndarray = np.empty(0)  # from `totals_of_the_goal`
    steps: np.ndarray | None = None
    steps_taken: int = 0

    @property
    def log_likelihood(self) -> float:
        return float(sum(np.nansum(densities) for densities in self.log_densities.values()))

    @property
    def step_limit(self) -> int:
        """How many steps a run with other parameters may take, before it counts as failed."""
        return max(50 * self.steps_taken, 20_000)


Outcome = Prediction | ParbactError


class Perturbation(NamedTuple):
    """The run of a finite difference, in which one free parameter has changed by `size`."""

    size: float
    request: Request
    prediction: Prediction


class Interrupted(Exception):
    """A signal has reached one of the ranks."""


def require_counts(case: Case) -> None:
    if not case.observations:
        raise case.error("observations", "there are none; add a table such as [observations.cases]")


class Window(NamedTuple):
    """The window of a forecast: the time that it is as of, and how far it goes."""

    as_of: float
    end: float
    is_blind: bool = True  # to the series' later rows. Only a plan that rests on no counts is not

    @property
    def outlook(self) -> Outlook | None:
        return Outlook(self.as_of) if self.is_blind else None

    def case(self, case: Case, reads_series: bool = True) -> Case:
        """The case as far as the end, with the outlook. Its series are checked only if a model `reads_series`."""
        case = (case if self.end == case.time.end else case.replace({"time.end": self.end})).with_outlook(self.outlook)
        if not (self.is_blind and reads_series):
            return case
        for name in case.unknown_ahead:
            is_read_ahead = self.end - min(case.lags_of(name)) > just_after(self.as_of)
            if is_read_ahead and not case.year_of(name) and not getattr(case.data[name], "repeat", False):
                raise case.error(
                    f"data.{name}",
                    f"past {case.calendar.when(self.as_of)} it is drawn from the same season, but nothing says how long"
                    " a year is. Give time.year in the case's unit of time, or time.origin if that is days; or say"
                    " known_ahead = true if a forecast may read its later rows",
                )
        return case

    def known(self, counts: Counts) -> Request:
        """Gives a request with the counts that were known at the as-of time, and empty rows up to the end."""
        tables = {name: table.with_empty_rows(self.end) for name, table in counts.as_of(self.as_of).items()}
        return Request(tables, outlook=self.outlook, as_of=self.as_of)


def window_of(case: Case, as_of: Any, end: Any, ahead: int | None) -> Window:
    """Works out the window, on one rank. `as_of`, `end` and `ahead` may each be None."""
    if ahead is not None and end is not None:
        raise InputError("give the periods ahead or the end, and not both")
    if ahead is not None and not 1 <= ahead <= limits.PERIODS:
        raise InputError(f"the periods ahead must be from 1 to {limits.PERIODS:,}, not {ahead}")
    counts = Counts(case)
    calendar = case.calendar
    last = case.time.end if end is None else calendar.time_of(end, "the end")
    if as_of is None:
        now = _held_out_after(case) or counts.times().item(-1)
        if end is not None and last <= now:
            return Window(last, last)
    else:
        now = calendar.time_of(as_of, "the as-of time")
    if not 0 <= now < limits.PERIODS * min(table.period for table in counts.whole.values()):
        raise InputError(f"the as-of time, {calendar.when(now)}, must be {calendar.when(0)} or later, and within reach")
    tables = counts.as_of(now)
    if ahead or (end is None and last < just_before(periods_ahead(tables, now, 1))):
        last = periods_ahead(tables, now, ahead or AHEAD)
    if last <= now:
        raise InputError(f"the end, {calendar.when(last)}, must come after the as-of time, {calendar.when(now)}")
    return Window(now, last)


def periods_ahead(tables: Mapping[str, Observed], as_of: float, count: int) -> float:
    """When every table has had so many more rows."""
    longer = (table.with_empty_rows(as_of + 1.1 * (count + 2) * table.period) for table in tables.values())
    return max(table.times[len(table.until(as_of).times) :][:count].max(initial=as_of) for table in longer).item()


def _held_out_after(case: Case) -> float | None:
    """A fit's `until`. Older fits say that only by having read counts beyond the last that they fitted."""
    try:
        if "as_of" in case.fitted:
            return float(case.fitted["as_of"]) or None
        read = [file["times"].split() for key, file in case.fitted.get("read", {}).items() if key.startswith("obs")]
        until = float(case.fitted.get("until", np.inf))
        return until if any(float(t) > just_after(until) for times in read for t in times) else None
    except (AttributeError, KeyError, TypeError, ValueError):
        raise case.error("fitted", "it is not as the fit wrote it; fit the case again") from None


def require_room(case: Case, tables: Mapping[str, Observed], draws: int) -> None:
    """Refuse a forecast that is too long to keep in memory, or that ends before its first period."""
    end = case.time.end
    for name, table in tables.items():
        rows = end / table.period
        if rows > limits.PERIODS or 8 * rows * len(table.columns) * draws > needs.host_memory() / 2:
            raise InputError(
                f"{case.calendar.when(end)} lies {rows:,.0f} periods of {name} ahead, too many to keep; give an"
                " earlier end, or fewer draws"
            )
        if not len(table.with_empty_rows(end).times):
            raise InputError(
                f"the forecast ends at {case.calendar.when(end)}, before the first period of {name} does, which is"
                f" {table.period:g} long"
            )

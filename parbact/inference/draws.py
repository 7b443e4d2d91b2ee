"""The runs behind a forecast: one for each plausible draw of the fitted parameters."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from ..case.case import Case, as_overrides
from ..errors import ParbactError, RunError
from .checkpoint import Checkpoint, Record
from .optimiser import merged
from .parameters import FreeParameters, scaled_like
from .request import Outcome, Prediction, Request

if TYPE_CHECKING:
    from .predictor import Predictor

_HALVINGS = 8
_STRATIFIED_PATHS = 256


def is_fitted(case: Case) -> bool:
    return isinstance(case.fitted.get("names"), list)


def mismatch(case: Case) -> ParbactError:
    """Gives the error for a [fitted] table that does not suit the rest of the case."""
    return case.error("fitted", "it does not match [fit], [drift] and [observations]; fit the case again")


class Modelled(NamedTuple):
    """The model's paths, as [path, row, column]."""

    tables: dict[str, np.ndarray]  # what each expects
    also: dict[str, np.ndarray]  # the totals of the species and fields that were asked for


class Draws:
    """Draws from a fit's approximate posterior, on rank 0.

    Each has its own parameters, weather and random numbers, and gives one or more paths. `centre` is the run with the
    fitted values themselves.
    """

    def __init__(
        self,
        predictor: "Predictor",
        case: Case,
        known: Request,
        count: int,
        progress: Callable[[], object] = lambda: None,
    ) -> None:
        """`case` is fitted, and `known` has the tables and the outlook. `progress` is called after each run."""
        self._predictor = predictor
        self._case = case
        self.count = count
        self._progress = progress
        self.moved = 0  # draws that were taken nearer to the fit
        try:
            self._estimates = {key: case.fitted[key] for key in ("drift", "noise") if key in case.fitted}
            self._parameters = FreeParameters(case, predictor.settings(known.tables, self._estimates))
            self.until = float(case.fitted["until"])
            self._loss = float(case.fitted["loss"])
            spread = _spread(case.fitted, self._parameters)
            self.at_the_fit = self._with_values(known, self._parameters.start)
            self.models = predictor.observation_models(self.at_the_fit)
        except (AttributeError, IndexError, KeyError, TypeError, ValueError):
            raise mismatch(case) from None
        (self.centre,) = predictor.predict([self.at_the_fit._replace(may_warn=True)])
        self.known = known._replace(most_steps=self.centre.step_limit)
        self._vectors = self._normal_within_ranges(spread)

    def log_likelihood(self, prediction: Prediction) -> float:
        """Gives the log-likelihood of the rows that were fitted."""
        rows = {name: len(model.table.until(self.until).times) for name, model in self.models.items()}
        return float(sum(np.nansum(prediction.log_densities[name][:count]) for name, count in rows.items()))

    def request(self, number: int, change: Mapping[str, Any] | None = None) -> Request:
        request = self._with_values(self.known, self._vectors[number]).of_draw(number, self._case)
        if change:
            change = {**change, **as_overrides(scaled_like(request.parameters, self._case, self._case.replace(change)))}
        return request._replace(change=change)

    def move_on(self, known: Request) -> None:
        """Go to later tables and another outlook, with the same draws."""
        self.known = known._replace(most_steps=self.known.most_steps)
        self.models = self._predictor.observation_models(self.at_the_fit._replace(tables=known.tables))

    def paths(self, checkpoint: Checkpoint) -> Modelled:
        """Gives the paths of all the draws, which are `settled` on the way."""
        return self._joined(self.settled(range(self.count), checkpoint))

    def again(self, change: Mapping[str, Any] | None, checkpoint: Checkpoint) -> Modelled:
        """The paths of the settled draws once more, with any change."""
        records = []
        for record in self._run(range(self.count), change, checkpoint):
            if isinstance(record, ParbactError):
                raise type(record)(f"{'with the change, ' if change else ''}a run failed: {record}")
            records.append(record)
        return self._joined(records)

    def ceilings(self, rows: int) -> dict[str, np.ndarray]:
        """[row, column]: the most that each table's running sum can be in so many rows ahead, by one more run with the
        largest bursts. NaN where that is not known.
        """
        known = self.known
        most = {}
        passed = {name: len(table.until(known.as_of).times) for name, table in known.tables.items()}
        tables = {name: table.rows(slice(passed[name] + rows)) for name, table in known.tables.items()}
        request = self.request(0)._replace(tables=tables, paths_after=known.as_of, surges=True, also=())
        (surge,) = self._predictor.try_all([request]) if self._case.drift else (None,)
        for name, model in self.models.items():
            most[name] = np.full(model.is_seen[passed[name] :].shape, np.nan)
            if isinstance(surge, Prediction):
                expected = surge.paths[name] * model.exposures[passed[name] :, None][:rows]
                most[name][:rows] = expected.cumsum(axis=1).max(axis=0)
        return most

    def _with_values(self, known: Request, vector: np.ndarray) -> Request:
        parameters, estimates = self._parameters.assigned(vector)
        return known._replace(parameters=parameters, estimates=merged(self._estimates, estimates))

    def _normal_within_ranges(self, spread: np.ndarray) -> np.ndarray:
        parameters = self._parameters
        random = np.random.default_rng(self._case.ensemble.seed)
        # Latin hypercubes, so that even a few draws have the whole spread.
        size = min(self.count, max(1, _STRATIFIED_PATHS // self._predictor.paths_a_run))
        shape = 50 * math.ceil(self.count / size), size, spread.shape[1]
        normal = special.ndtri((random.random(shape).argsort(axis=1) + random.random(shape)) / size)
        vectors = parameters.start + np.concatenate(normal) @ spread.T
        outside = ((vectors < parameters.low) | (vectors > parameters.high)).sum(axis=1)
        return vectors[np.argsort(outside, kind="stable")[: self.count]]

    def settled(self, numbers: Sequence[int], checkpoint: Checkpoint) -> list[Record]:
        """A ridge of the likelihood may curve. A draw that has left it moves halfway to the fit, until it is back."""
        least = self.log_likelihood(self.centre) - 8 * self._loss - 6
        if self._predictor.has_sampling_error:
            least -= 2 * math.sqrt(sum(len(model.counted) for model in self.models.values()))
        kept: dict[int, Record] = {}
        for attempt in range(_HALVINGS):
            left = [number for number in numbers if number not in kept]
            if attempt:
                kept_share = 0.5 if attempt < _HALVINGS - 1 else 0  # the fit may lie at the edge of what can be run
                self._vectors[left] = kept_share * self._vectors[left] + (1 - kept_share) * self._parameters.start
                self.moved = max(self.moved, len(left))
            # What is left after some halvings is the filter's own scatter, which a forecast should keep.
            is_near = self._predictor.has_sampling_error and attempt >= 3
            for number, record in zip(left, self._run(left, None, checkpoint.within(attempt)), strict=True):
                if not isinstance(record, ParbactError) and (is_near or record["log_likelihood"] > least):
                    kept[number] = record
        if len(kept) < len(numbers):
            raise RunError("runs fail, or explain the counts badly, even very near the fit; fit the case again")
        return [kept[number] for number in numbers]

    def _run(
        self, numbers: Sequence[int], change: Mapping[str, Any] | None, checkpoint: Checkpoint
    ) -> list[Record | ParbactError]:
        records: dict[int, Any] = {number: checkpoint.take(number) for number in numbers}
        left = [number for number in numbers if records[number] is None]

        def keep(place: int, outcome: Outcome) -> None:
            records[left[place]] = outcome
            if isinstance(outcome, Prediction):
                record: dict[str, Any] = {f"paths of {name}": paths for name, paths in outcome.paths.items()}
                record |= {f"totals of {name}": totals for name, totals in outcome.also.items()}
                record["log_likelihood"] = self.log_likelihood(outcome)
                records[left[place]] = record
                checkpoint.add(left[place], record)
            self._progress()

        if left:
            self._predictor.try_all([self.request(number, change) for number in left], keep)
        return [records[number] for number in numbers]

    def _joined(self, records: Sequence[Record]) -> Modelled:
        def joined(kind: str, names: Iterable[str]) -> dict[str, np.ndarray]:
            return {name: np.concatenate([record[f"{kind} of {name}"] for record in records]) for name in names}

        return Modelled(joined("paths", self.models), joined("totals", self.known.also))


def _spread(fitted: Mapping[str, Any], parameters: FreeParameters) -> np.ndarray:
    """A row for each free parameter. A setting that the fit did not estimate stays as it is."""
    names = fitted["names"]
    spread = np.zeros((len(names) + 1, len(names)))
    spread[np.tril_indices(len(names))] = " ".join(fitted["spread"]).split()
    if not (np.isfinite(spread).all() and set(parameters.names[: parameters.count]) <= set(names)):
        raise ValueError
    return spread[[names.index(name) if name in names else -1 for name in parameters.names]]

"""The runs behind a forecast: one for each plausible draw of the fitted parameters, and again with a change."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..errors import ParbactError, RunError
from ..likelihood.score import Score
from ..model.case import Case
from ..notices import notify, warn
from ..parallel.runtime import MPI
from . import files
from .runs import Outcome, Request, Runs
from .unknowns import Unknowns


class Draws:
    """On rank 0."""

    def __init__(
        self,
        case: Case,
        comm: MPI.Comm,
        runs: Runs,
        count: int,
        change: Mapping[str, Any] | None,
        progress: Callable[[float, float], None] | None,
        journal: files.Journal,
    ) -> None:
        self._journal = journal
        self._case, self._comm, self._runs, self._progress = case, comm, runs, progress
        self._unknowns, self.random, self._total = Unknowns(case), np.random.default_rng(0), count * (1 + bool(change))
        self._tables = {name: table.continued(case.time.end) for name, table in runs.tables.items()}
        self._read_fit(case.fitted)
        if not case.fitted.get("converged"):
            warn(comm, "the fit that this forecast rests on did not converge")
        centre = runs.one(Request({}, self._tables, may_warn=True))
        self._warn_of_changes(centre)
        if change:
            runs.one(Request(change, self._tables))
        for name in filter(lambda name: _is_given(case, change or {}, name), case.unknowns):
            warn(
                comm,
                f"{name} was fitted, so the change gives all its draws one value, and what is averted is the less"
                " certain. To scale it, multiply it in the case by a parameter that is 1, and change that",
            )
        self._most_steps, self._done = max(50 * centre.taken, 20_000), 0
        vectors, self.outcomes = self._plausible_draws(count, self._log_likelihood(centre))
        self.changed: list[Outcome] = []
        for outcome in self._run(vectors, change) if change else ():
            if isinstance(outcome, ParbactError):
                raise RunError(f"with the change, a run failed: {outcome}")
            self.changed.append(outcome)

    def _warn_of_changes(self, centre: Outcome) -> None:
        case, advice = self._case, "so the fit may no longer hold. Fit the case again"
        try:
            keys = self._runs.fingerprints.changed_since(case.fitted.get("read", {}))
            then = float(case.fitted["log_likelihood"])
        except (AttributeError, KeyError, TypeError, ValueError):
            raise case.error("fitted", "it is not as the fit wrote it; fit the case again") from None
        for key in keys:
            warn(self._comm, f"{key}: values that the fit read from {case.files[key]} have changed, {advice}")
        # This also sees a case that was edited, and serves for older fits, which kept no digests.
        now = self._log_likelihood(centre)
        rows = sum(np.isfinite(table.until(self._until).values).sum() for table in self._tables.values())
        if (
            case.time.end >= self._until
            and case.fitted.get("rows", rows) == rows
            and not keys
            and not abs(now - then) < 2 + 1e-4 * abs(then)
        ):
            warn(
                self._comm,
                f"the log-likelihood was {then:,.1f} in the fit and is {now:,.1f} now: the case, a file or parbact"
                f" has changed, {advice}",
            )

    def _read_fit(self, fitted: Mapping[str, Any]) -> None:
        count = len(self._unknowns.names)
        try:
            self._spread, self._loss, self._until = (
                np.zeros((count, count)),
                float(fitted["loss"]),
                float(fitted["until"]),
            )
            self._spread[np.tril_indices(count)] = " ".join(fitted["spread"]).split()
            self.scores = {name: Score(self._case.observations[name], table) for name, table in self._tables.items()}
            for name, score in self.scores.items():
                score.restore(fitted["noise"][name])
            is_own = fitted["names"] == self._unknowns.names and np.isfinite(self._spread).all()
        except (KeyError, TypeError, ValueError):
            is_own = False
        if not is_own:
            raise self._case.error("fitted", "it does not match [fit] and [observations]; fit the case again")

    def _log_likelihood(self, outcome: Outcome) -> float:
        scores = {name: score.on(score.observed.until(self._until)) for name, score in self.scores.items()}
        return sum(score.log_densities(outcome.expected[name]).sum() for name, score in scores.items())

    def _run(self, vectors: np.ndarray, change: Mapping[str, Any] | None = None) -> list[Outcome | ParbactError]:
        first, journal, shapes = (
            self._done,
            self._journal,
            {name: table.values.shape for name, table in self._tables.items()},
        )
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        outcomes: dict[int, Outcome | ParbactError] = {}
        for n in range(len(vectors)):
            if (values := journal.runs.pop(first + n, None)) is not None:
                parts = zip(shapes.items(), np.split(values, ends[:-1]), strict=True)
                outcomes[n] = Outcome({name: part.reshape(shape) for (name, shape), part in parts}, None, 0)
        left = [n for n in range(len(vectors)) if n not in outcomes]
        self._done += len(outcomes)

        def keep(place: int, outcome: Outcome | ParbactError) -> None:
            outcomes[left[place]], self._done = outcome, self._done + 1
            if isinstance(outcome, Outcome):
                journal.add(first + left[place], np.concatenate([outcome.expected[name].ravel() for name in shapes]))
            if self._progress:
                self._progress(self._done, max(self._total, self._done))

        overrides = (self._unknowns.overrides(vectors[n]) for n in left)
        self._runs([Request(one, self._tables, None, self._most_steps, change=change) for one in overrides], keep)
        return [outcomes[n] for n in range(len(vectors))]

    def _plausible_draws(self, count: int, best: float) -> tuple[np.ndarray, list[Outcome]]:
        """A ridge of the likelihood may curve. A draw that has left it moves halfway to the fit, until it is back."""
        unknowns = self._unknowns
        offsets = self.random.normal(size=(50 * count, len(self._spread))) @ self._spread.T
        is_outside = ((offsets < unknowns.low - unknowns.start) | (offsets > unknowns.high - unknowns.start)).sum(
            axis=1
        )
        offsets = offsets[np.argsort(is_outside, kind="stable")[:count]]
        kept: dict[int, Outcome] = {}
        for attempt in range(12):
            left = [n for n in range(count) if n not in kept]
            if attempt == 1 and len(left) > count / 4:
                notify(
                    self._comm,
                    f"{len(left)} of {count} draws explain the counts badly, and are moved towards the fit",
                )
            offsets[left] /= 2 if attempt else 1
            self._total += len(left) * bool(attempt)
            for n, outcome in zip(left, self._run(unknowns.start + offsets[left]), strict=True):
                if isinstance(outcome, Outcome) and best - self._log_likelihood(outcome) < 4 * self._loss + 6:
                    kept[n] = outcome
        if len(kept) < count:
            raise RunError("runs fail, or explain the counts badly, even very near the fit; fit the case again")
        return unknowns.start + offsets, [kept[n] for n in range(count)]


def _is_given(case: Case, change: Mapping[str, Any], parameter: str) -> bool:
    """Whether a change sets a parameter, for all regions or for some, however the key is spelt."""
    keys = [case._document._resolve(key, isinstance(value, Mapping)) for key, value in change.items()]
    return any(key[:2] == ("parameters", parameter) for key in keys) or parameter in change.get("parameters", ())

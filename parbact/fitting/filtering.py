"""A filter's pass over the counts and beyond them, on one group of ranks."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..inputs.tables.observed import Observed
from ..likelihood.filter import Filter
from ..model.case import Case
from ..running.drifting import DriftingMembers
from ..running.ensemble import Batch
from ..running.hooks import Hook
from ..running.solver import Solver

_MOST_BOOKMARKS = 64


class _Bookmark(NamedTuple):
    past: bytes  # a digest of all that it has read
    filter: Filter
    batches: list[Batch]


class Passes:
    """Forecasts that share their past, as a backtest's and a plan's do, go on from a bookmark. Collective."""

    def __init__(self, solver: Solver, case: Case) -> None:
        self._solver, self.members = solver, DriftingMembers(solver, case)
        self._bookmarks: dict[object, _Bookmark] = {}

    def serves(self, solver: Solver, case: Case) -> bool:
        return solver is self._solver and self.members.site.serves(case)

    def __call__(
        self,
        case: Case,
        tables: Mapping[str, Observed],
        end: float,
        changed: Case | None,
        stream: int,
        hooks: Sequence[Hook],
        key: object,
    ) -> Filter | None:
        """From the as-of time it has the `changed` case, and the shocks of a `stream`. A signal gives None."""
        as_of, members = min(case._outlook.as_of if case._outlook else math.inf, end), self.members
        if as_of == end:
            members.reset(case)
            return self._advanced(Filter(case, members, tables), end, hooks)

        if (found := self._from_bookmark(case, tables, key)) is None:
            members.reset(case)
            found = Filter(case, members, tables)
        curves = members.site.series(case)[0].values()
        settled = min([as_of, *(one.times[one.known_rows(as_of) - 1] for one in curves if not one.period)])
        if not self._advanced(found, found.marks[found.marks <= max(settled, 0) * (1 + 1e-9)][-1], hooks):
            return None
        self._bookmarks = dict(list(self._bookmarks.items())[-_MOST_BOOKMARKS:])
        self._bookmarks[key] = _Bookmark(self._past(case, tables, found.t), found.copy(), members.ensemble.batches)
        if not self._advanced(found, as_of, hooks):
            return None
        if changed:
            members.ensemble.set_cases([changed] * case.ensemble[0])
            found.look_ahead(changed, tables)
        found.stream = stream
        return self._advanced(found, end, hooks)

    def _from_bookmark(self, case: Case, tables: Mapping[str, Observed], key: object) -> Filter | None:
        bookmark = self._bookmarks.get(key)
        if not (bookmark and case._outlook and bookmark.filter.t <= case._outlook.as_of * (1 + 1e-9)):
            return None
        if bookmark.past != self._past(case, tables, bookmark.filter.t):
            return None
        self.members.resume(case, bookmark.batches)
        found = bookmark.filter.copy()
        found.look_ahead(case, tables)
        return found

    def _past(self, case: Case, tables: Mapping[str, Observed], t: float) -> bytes:
        digest = hashlib.sha256()
        for table in tables.values():
            known, begun = table.until(t), table.starts[table.starts < t * (1 - 1e-9)]
            for part in (known.times, known.values, np.unique(begun), np.array(table.period)):
                digest.update(part.tobytes())
        for curve in self.members.site.series(case)[0].values():
            rows = slice(None if curve.period else curve.times.searchsorted(t) + 1)
            digest.update(
                curve.times[rows].tobytes() + curve.values[rows][: -1 if curve.is_stepped else None].tobytes()
            )
        return digest.digest()

    def _advanced(self, found: Filter, t: float, hooks: Sequence[Hook]) -> Filter | None:
        while not found.has_reached(t):
            found.step(t)
            if self._solver.poll(hooks):
                return None
        return found

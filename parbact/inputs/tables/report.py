"""How a table was read, and what was left out of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ...case.calendar import Calendar
from ...case.sources import TRUSTS, Layout
from ...errors import DataError
from .dates import read_origin


@dataclass
class ReadReport:
    """What `parbact check` and the notes say of a table. Each stage of the reader adds to it."""

    trust: tuple[str, ...] = ()  # the kinds of doubt that the case has settled
    shape: str = ""
    spellings: dict[str, str | None] = field(default_factory=dict)  # of each region in the file
    strays: list[str] = field(default_factory=list)  # names of no region
    negatives: int = 0  # counts that were dropped as such
    about_nameless: str = ""  # a sentence to add to a message, if some row has no name
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_an_excerpt(cls) -> Self:
        """Part of a table that has been accepted as a whole is not doubted again."""
        return cls((*TRUSTS, "cumulative", "absent"))

    def refuse_unless_trusted(self, kind: str, refusal: str) -> None:
        """Refuses the table, unless the case trusts it in this."""
        if kind not in self.trust:
            raise DataError(refusal)

    def add_up(self, values: np.ndarray, times: np.ndarray | None, starts: np.ndarray | None, source: Layout) -> None:
        """Records the facts that `parbact check` prints: the sum, and the first and the last period."""
        is_seen = ~np.isnan(values)
        calendar = Calendar(read_origin(source.origin) if source.origin else None)
        self.facts = {"shape": self.shape, "sum": float(values.sum(where=is_seen))}
        if times is not None and len(rows := np.flatnonzero(is_seen.any(axis=1))):
            self.facts["rows"] = len(rows)
            for key, row in (("first", rows[0]), ("last", rows[-1])):
                begun = [] if starts is None else [np.broadcast_to(starts, values.shape)[row, is_seen[row]].min()]
                self.facts[key] = [calendar.date(t) or float(t) for t in (*begun, times[row])]


def so_many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some_of(names: Sequence[str], most: int = 4) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(f'"{name[:60]}"' for name in names[:most]) + more


def only_one(headings: Sequence[str], key: str, purpose: str) -> str:
    """Gives the one heading that could serve a purpose, or asks for the key that chooses among several."""
    if len(headings) > 1:
        raise DataError(f'any of {some_of(headings, 8)} could {purpose}; say which, as in {key} = "{headings[0]}"')
    return headings[0]

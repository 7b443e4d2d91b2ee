"""How a table was read, and what was left out of it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...case.calendar import Calendar
from ...case.sources import Layout
from ...errors import DataError
from .dates import read_origin


@dataclass
class ReadReport:
    trust: tuple[str, ...] = ()  # the kinds of doubt that the case has settled
    is_excerpt: bool = False  # of a table that has been accepted as a whole
    shape: str = ""
    spellings: dict[str, str | None] = field(default_factory=dict)  # of each region in the file
    strays: list[str] = field(default_factory=list)  # names of no region
    stray_rows: int = 0
    stray_sums: dict[str, float] = field(default_factory=dict)
    negatives: int = 0  # counts that were dropped as such
    nameless: int = 0  # the line of the first row with no name
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)

    def doubt(self, kind: str, refusal: str) -> None:
        """Refuses the table, unless the case trusts it in this."""
        if kind not in self.trust and not self.is_excerpt:
            raise DataError(refusal)

    @property
    def about_nameless(self) -> str:
        """To add to a message."""
        advice = "if a name stands for the rows below it, as in merged cells, write it in each"
        return f". Line {self.nameless} has no name: {advice}" if self.nameless else ""

    def add_up(self, values: np.ndarray, times: np.ndarray | None, starts: np.ndarray | None, source: Layout) -> None:
        is_seen, calendar = ~np.isnan(values), Calendar(read_origin(source.origin) if source.origin else None)
        self.facts = {"shape": self.shape, "sum": float(values.sum(where=is_seen))}
        if times is not None and len(rows := np.flatnonzero(is_seen.any(axis=1))):
            self.facts["rows"] = len(rows)
            for key, row in (("first", rows[0]), ("last", rows[-1])):
                begun = [] if starts is None else [np.broadcast_to(starts, values.shape)[row, is_seen[row]].min()]
                self.facts[key] = [calendar.date(t) or float(t) for t in (*begun, times[row])]


def so_many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some_of(names: list[str], most: int = 4) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(f'"{name[:60]}"' for name in names[:most]) + more

"""A case's tables of observations, as they are and as they were known earlier. For one rank."""

import numpy as np

from ..case.case import Case, reading
from ..case.regions import regions_of
from ..errors import DataError
from .codes import Codes
from .tables.by_region import table_as_of, table_of
from .tables.observed import Observed, observed_in
from .tables.rows import Rows, read_rows


class Counts:
    """Reads every table under `observations`, and keeps its rows so that it can be read again up to any time."""

    def __init__(self, case: Case) -> None:
        self._sources = dict(case.observations)
        self._calendar = case.calendar
        self._end = case.time.end
        self.whole: dict[str, Observed] = {}
        self.rows: dict[str, Rows] = {}
        for name, source in self._sources.items():
            with reading(case, name, "observations"):
                names = regions_of(case, source.regions).names if source.regions else None
                codes = Codes(source)
                self.rows[name] = rows = read_rows(source, names, codes)
                if source.at or source.noise == "normal":  # any other table leaves its negative numbers out
                    codes.refuse_undeclared()
                self.whole[name] = observed_in(table_of(rows), source, case.calendar, self._end)
        self.whole = {name: self._with_completeness(name, table) for name, table in self.whole.items()}

    def _with_completeness(self, name: str, table: Observed) -> Observed:
        """Gives the latest rows the share of their cases that has been reported so far, as their exposure.

        The shares count back from the whole file's last count, whatever part of the file the `table` is.
        """
        if not (shares := self._sources[name].completeness):
            return table
        whole = self.whole[name]
        last = whole.seen_times[-1]
        back = np.rint((last - table.times) / whole.period).astype(int)
        is_recent = (back >= 0) & (back < len(shares))
        return table._replace(exposures=np.where(is_recent, np.take(shares, back, mode="clip"), 1.0))

    def times(self) -> np.ndarray:
        """Gives the times at which any table has an observation."""
        tables = self.whole.values()
        return np.unique(np.concatenate([table.seen_times for table in tables]))

    def as_of(self, t: float) -> dict[str, Observed]:
        """Gives the tables as they would be read if their files ended at time t."""
        tables = {}
        for name, source in self._sources.items():
            try:
                tables[name] = observed_in(table_as_of(self.rows[name], t), source, self._calendar, self._end)
            except DataError:  # too little to tell a period by
                whole = self.whole[name]
                known = len(whole.until(t).times)
                if known:
                    tables[name] = whole.rows(slice(known))
                else:
                    first = whole.rows(slice(1))
                    tables[name] = first._replace(values=np.nan * first.values)
        return {name: self._with_completeness(name, table) for name, table in tables.items()}

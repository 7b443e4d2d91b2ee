"""A list of calls that compiled code runs, coming back to Python only for those that are Python's.

On a small grid Python's own time would exceed the kernels'. So a step is planned once, as a program, and everything
that changes from step to step is in arrays that the calls share.
"""

from collections.abc import Callable, Iterable

import numpy as np

from .arguments import IndexTable, Indices
from .compiler import BoundCall, Kernel
from .lanes import call

# A call gives nothing or 0 to go on, n > 0 to skip the next n calls, or STOP.
Call = Callable[[], int | None]
STOP = -1


@Kernel
def _interpret(table: IndexTable, place: Indices) -> int:
    """Goes round the table's functions and arguments until one says STOP, or is Python's."""
    while table[place[0], 0]:
        skipped = call(table[place[0], 0], table[place[0], 1])
        if skipped == STOP:
            return STOP
        place[0] += 1 + skipped
        place[0] *= place[0] < len(table)
    return 0


class Program:
    def __init__(self, calls: Iterable[Call], repeat: bool = False) -> None:
        """With `repeat` the first call follows the last, until one says STOP."""
        self._calls = [*calls, *([] if repeat else [lambda: STOP])]
        self._table = np.zeros((len(self._calls), 2), dtype=np.intp)
        self._place = np.zeros(1, dtype=np.intp)
        self._interpret = _interpret.bind(self._table, self._place)
        self._is_loaded = False

    def load(self) -> None:
        """Compile what has not been compiled."""
        self._interpret.locate()
        for row, one in zip(self._table, self._calls, strict=True):
            if isinstance(one, BoundCall):
                row[:] = one.locate(), one.arguments
        self._is_loaded = True

    def __call__(self, start: int = 0) -> None:
        if not self._is_loaded:
            self.load()
        calls, place = self._calls, start
        while True:
            if isinstance(calls[place], BoundCall):
                self._place[0] = place
                if self._interpret() == STOP:
                    return
                place = self._place.item()
            skipped = calls[place]() or 0
            if skipped == STOP:
                return
            place = (place + 1 + skipped) % len(calls)

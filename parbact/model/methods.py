"""The choices of method that a case has, each with the orders that it promises. The first of each is the default."""

from typing import Any, NamedTuple


class Orders(NamedTuple):
    time: int = 2
    space: int = 4


METHODS: dict[str, dict[Any, Orders]] = {
    "time.scheme": {"adi": Orders(), "cn": Orders()},
    "time.start": {"damped": Orders(), "plain": Orders()},
    "time.order": {2: Orders(), 4: Orders(time=4)},
    "grid.order": {4: Orders(), 6: Orders(space=6), 2: Orders(space=2)},
}

DEFAULT_TOLERANCE = 1e-4
# Borders hold the grid to first order, so its error is far above that of such steps.
TOLERANCE_ON_A_MAP = 3e-3

"""What a case may ask for: the bounds on its sizes, and its choices of method with their defaults.

The bounds are far above real use, so that a slip or a garbled file is refused at once.
"""

from typing import Any

FILE_BYTES = 256 * 1024
BASES = 20
NESTING = 100
DEFINITION_DEPTH = 50
EXPRESSION_SIZE = 10_000
SPECIES = 100
STEPS = 10**9
STOPS = 10**7  # jumps in time and rows of series within a run
VERTICES = 20_000_000  # in a file of regions
REGIONS = 100_000
FRAMES = 100_000
CELLS_PER_AXIS = 10**8
TABLE_BYTES = 2**30
WORKBOOK_BYTES = 2**26
TABLE_CELLS = 2**26  # times by regions
PERIODS = 100_000  # of a forecast
MEMBERS = 1_000_000
STEPS_A_BATCH = 256  # that an integrator takes before it comes back to Python

# The choices under each key. The first of each is the default.
METHODS: dict[str, tuple[Any, ...]] = {
    "time.scheme": ("adi", "cn"),
    "time.start": ("damped", "plain"),
    "time.order": (2, 4),
    "grid.order": (4, 6, 2),
}
DEFAULT_TOLERANCE = 1e-4
# Borders hold the grid to first order, so its error is far above that of such steps.
TOLERANCE_ON_A_MAP = 3e-3

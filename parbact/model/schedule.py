"""When frames fall, and how the time between them is cut into steps."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

# Times that differ by less than this, relatively, differ only by rounding.
ROUNDING = 1e-11


def frame_times(end: float, every: float | None, times: Iterable[float]) -> tuple[float, ...]:
    """Zero, the end, and the times asked for between them."""
    # Fifteen digits make 3 × 0.1 the 0.3 that a user will look up.
    regular = [float(f"{n * every:.15g}") for n in range(1, int(end / every) + 1)] if every else []
    kept = [0.0]
    for time in sorted([*times, *regular]):
        if kept[-1] * (1 + ROUNDING) < time < end * (1 - ROUNDING):
            kept.append(time)
    return (*kept, end)


def steps_in(length: Any, longest: float) -> Any:
    """The fewest equal steps, none longer than `longest` but for rounding, that make up each length of time."""
    ratio = length / longest
    return np.maximum(1, np.ceil(ratio - np.minimum(1e-9 * ratio, 1e-3)))


def seconds(duration: str) -> float:
    """A wall time such as 90s, 10m, 1h30m or 2d, SLURM's [days-]hours:minutes:seconds, or a number of seconds."""
    text = duration.strip().lower()
    number = r"(\d+\.?\d*|\.\d+)"
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text) or re.fullmatch(
        rf"(?:{number} ?d ?)?(?:{number} ?h ?)?(?:{number} ?m(?:in)? ?)?(?:{number} ?s|^{number})?", text[:50]
    )
    parts = zip(match.groups(), (86400, 3600, 60, 1, 1), strict=False) if match else ()
    total = sum(float(part or 0) * unit for part, unit in parts)
    if total <= 0:
        raise ValueError(f'"{duration}" is not a length of time; write it like 90s, 10m or 1h30m')
    return total

"""Choosing adaptive steps from their errors.

Proposals lie on a ladder of powers of 2^¼, so that factors last for many steps, and rounding differences between rank
counts do not change the steps.
"""

import enum

import numpy as np

from .arguments import Block, Matrix, Vector
from .compiler import Kernel
from .control import take_largest
from .program import STOP


class At(enum.IntEnum):
    """The places in the controller's array of numbers."""

    T = 0
    STEP = 1
    PROPOSAL = 2
    STEPS = 3
    REJECTED = 4
    # Those above are the state that a checkpoint keeps.
    BIRTH = 5  # the length of the first try that a species failed by leaving zero; 0 if there was none
    END = 6
    STRETCH = 7
    STOP = 8
    PAUSE = 9
    LAST_STEP = 10  # the number of the step after which to come back
    TOLERANCE = 11
    LONGEST = 12
    SHORTEST = 13
    BIRTH_ERROR = 14  # that species' error in the last try
    GROWTH = 15  # the most that a step times a rate of growth may be


# What is measured of each species in a step. UNMOVED is the error as it is before the solves for movement, and
# STIFFNESS is θτ times the rate at which the species' reaction pulls it back.
ERROR, OLD, NEW, ROUNDING, GROWTH, UNMOVED, STIFFNESS = range(7)
MEASURES = 7

_RUNGS = 4  # to a doubling
_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.85, 0.1, 4.0
_LAG_SLACK = 10  # the bound on the lag is far above it where waves of different lengths make its parts
_VANISHED = 1e-280  # steps that chased a smaller size would meet underflow
_EPSILON = 2.0**-52


@Kernel
def plan(at: Vector, stops: Matrix, shares: Vector, times: Vector, theta: float, shift: Vector) -> None:
    """Choose the next step, and the times at which it reads what is given, which lie at `shares` of its length.

    The columns of `stops` are a stretch's start and end, and the earliest and latest time that it may read.
    """
    t, stretch = at[At.T], int(at[At.STRETCH])
    while stops[stretch, 1] <= t * (1 + 1e-15):
        stretch += 1
    target = at[At.STOP] if at[At.STOP] < stops[stretch, 1] * (1 + 2e-15) else stops[stretch, 1]
    count = max(1.0, np.ceil((target - t) / at[At.PROPOSAL] * (1 - 1e-9)))
    step = (target - t) / count
    at[At.STRETCH], at[At.END] = stretch, target if count == 1 else t + step
    if abs(step - at[At.STEP]) > min(1e-13 * step + 4 * _EPSILON * t, 1e-9 * step):
        at[At.STEP] = step
    shift[1] = theta * at[At.STEP]
    for n in range(len(shares)):
        times[n] = min(max(t + shares[n] * (at[At.END] - t), stops[stretch, 2]), stops[stretch, 3])


def _on_ladder(step: float, longest: float) -> float:
    top = longest if longest < np.inf else 1.0
    return min(top * 2.0 ** (np.floor(_RUNGS * np.log2(step / top) + 1e-6) / _RUNGS), longest)


def _error(measured: np.ndarray, factors: float) -> float:
    """Where several factors are large, their product is far above their sum, which it stands for. The solution then
    lags behind what drives it, and the estimate shrinks along with the step's change. So put the sum in its place.
    """
    error, unmoved, stiffness = (
        take_largest(measured[ERROR]),
        take_largest(measured[UNMOVED]),
        take_largest(measured[STIFFNESS]),
    )
    if not 0 < error < unmoved:
        return error
    each = (unmoved / error) ** (1 / factors)
    return max(error, unmoved / _LAG_SLACK * ((1 + stiffness) / (each + stiffness)))


def _is_born(at: np.ndarray, error: float) -> bool:
    """A species that leaves zero as t³ errs by the same share of itself in any step. So it is let through once that
    shows, in a step far shorter than the one in which it was first seen to leave.
    """
    step, is_alike = at[At.STEP], abs(error - at[At.BIRTH_ERROR]) < 0.05 * error
    at[At.BIRTH], at[At.BIRTH_ERROR] = at[At.BIRTH] or step, error
    return (is_alike and step <= 1e-3 * at[At.BIRTH]) or step < 1e-11 * at[At.T] + 1e10 * at[At.SHORTEST]


@Kernel
def judge(
    at: Vector, measured: Block, negligible: Vector, factors: Vector, sizes: Vector, theta: float, accepting: int
) -> int:
    """Accept the step, or skip the calls that are `accepting` it. Either way, propose the next.

    `factors` says of how many each species' solve for movement is the product.
    """
    step, worst, worst_newborn, growth = at[At.STEP], 0.0, 0.0, 0.0
    for n in range(len(sizes)):
        sizes[n], new = take_largest(measured[n, OLD]), take_largest(measured[n, NEW])
        allowed = at[At.TOLERANCE] * max(sizes[n], new, negligible[n], _VANISHED)
        error = _error(measured[n], factors[n]) / (allowed + 64 * _EPSILON * take_largest(measured[n, ROUNDING]))
        if not (error < np.inf and new < np.inf):
            worst = np.inf
        elif sizes[n] == 0:
            worst_newborn = max(worst_newborn, error)
        else:
            worst = max(worst, error)
        growth = max(growth, take_largest(measured[n, GROWTH]) / theta / at[At.GROWTH])

    if worst_newborn > 1 and not _is_born(at, worst_newborn):
        worst = max(worst, 1e3)

    factor = min(_SAFETY * max(worst, 1e-30) ** (-1 / 3), 1 / max(growth, 1e-30))
    if worst > 1 or growth > 1.5:
        at[At.PROPOSAL] = _on_ladder(step * max(factor, _LEAST_FACTOR), at[At.LONGEST])
        at[At.REJECTED] += 1
        return STOP if at[At.PROPOSAL] < max(1e-14 * at[At.T], at[At.SHORTEST]) else accepting
    proposal = _on_ladder(step * min(factor, _GREATEST_FACTOR), at[At.LONGEST])
    # A step that a stop cut short says little against the proposal.
    at[At.PROPOSAL] = max(proposal, at[At.PROPOSAL]) if factor > 2 else proposal
    at[At.T], at[At.BIRTH] = at[At.END], 0
    at[At.STEPS] += 1
    return 0


@Kernel
def finish(at: Vector, log: Vector) -> int:
    """The end of the last step that is allowed goes to the end of the log."""
    log[int(at[At.STEPS] - at[At.LAST_STEP]) - 1 + len(log)] = at[At.T]
    return STOP if at[At.T] >= at[At.PAUSE] or at[At.STEPS] >= at[At.LAST_STEP] else 0

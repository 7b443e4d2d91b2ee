"""Choosing adaptive steps from their errors.

Proposals lie on a ladder of powers of 2^¼, so that factors last for many steps, and rounding differences between rank
counts do not change the steps.
"""

import enum

import numpy as np

from ..compiler import STOP, Kernel
from ..language import Block, Matrix, Vector


class Slot(enum.IntEnum):
    """The places in the controller's array of numbers."""

    T = 0
    STEP = 1
    PROPOSAL = 2
    STEPS = 3
    REJECTED = 4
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
    GROWTH = 15  # the most that a step times a rate of growth may be, whatever the tolerance
    IS_MOVING_FIRST = 16  # in the step in hand
    MOVED_FIRST = 17  # steps
    IS_HALVED = 18  # the step in hand takes the second tableau
    HALVED = 19  # steps
    STEADY_RATE = 20  # the fastest of any movement whose factors may not commute
    LATEST_RATE = 21  # the same of those that vary, in the last try
    MOST_TIGHTENING = 22  # of a halved step's tolerance
    FASTEST = 23  # the rate of any movement, or infinity if no step may be explicit
    SHORT = 24  # the share of the proposal up to which an explicit step needs only three stages


# What is measured of each species in a step. UNMOVED is the error as it is before the solves for movement, STIFFNESS
# is θτ times the rate at which the species' reaction pulls it back, and RATE is that at which its shortest wave dies.
ERROR, OLD, NEW, ROUNDING, GROWTH, UNMOVED, STIFFNESS, RATE = range(8)
MEASURES = 8

_ERROR_ROW = 4  # of a tableau
_MILD = 7  # τ times the fastest rate of movement. Found by trial, on coasts with sharp sources
_SLOW = 0.5
_EXPLICIT_TO = 2.5  # τ times the fastest rates of movement and of reaction. Such a step is stable up to 2.78
_RUNGS = 4  # to a doubling
_SAFETY = 0.85
_LEAST_FACTOR = 0.1
_GREATEST_FACTOR = 4.0
_LAG_SLACK = 10  # the bound on the lag is far above it where waves of different lengths make its parts
_VANISHED = 1e-280  # steps that chased a smaller size would meet underflow
_EPSILON = 2.0**-52


@Kernel
def plan(
    slots: Vector, stops: Matrix, tableaus: Block, stable_to: float, tableau: Matrix, times: Vector, shift: Vector
) -> None:
    """Choose the next step, its tableau, and the times at which it reads what is given: its stages' and its middle.

    The columns of `stops` are a stretch's start and end, and the earliest and latest time that it may read.
    """
    t = slots[Slot.T]
    stretch = int(slots[Slot.STRETCH])
    while stops[stretch, 1] <= t * (1 + 1e-15):
        stretch += 1
    target = slots[Slot.STOP] if slots[Slot.STOP] < stops[stretch, 1] * (1 + 2e-15) else stops[stretch, 1]
    count = max(1.0, np.ceil((target - t) / slots[Slot.PROPOSAL] * (1 - 1e-9)))
    step = (target - t) / count
    slots[Slot.STRETCH] = stretch
    slots[Slot.END] = target if count == 1 else t + step
    if abs(step - slots[Slot.STEP]) > min(1e-13 * step + 4 * _EPSILON * t, 1e-9 * step):
        slots[Slot.STEP] = step
    stiffness = slots[Slot.STEP] * max(slots[Slot.STEADY_RATE], slots[Slot.LATEST_RATE])
    slots[Slot.IS_HALVED] = stiffness > stable_to
    for row, column in np.ndindex(tableau.shape):
        tableau[row, column] = tableaus[int(slots[Slot.IS_HALVED]), row, column]
    # The stiffer a halved step, the longer the factors' errors at sharp edges last, and the more of them add up.
    if slots[Slot.IS_HALVED]:
        for column in range(tableau.shape[1]):
            tableau[_ERROR_ROW, column] *= max(1.0, min(stiffness / _MILD, slots[Slot.MOST_TIGHTENING]))
    shift[1] = tableau[1, 0] * slots[Slot.STEP]
    for n in range(len(times)):
        share = tableau[0, n] if n < tableau.shape[1] else 0.5
        times[n] = min(max(t + share * (slots[Slot.END] - t), stops[stretch, 2]), stops[stretch, 3])


def _largest_of_all(measured: np.ndarray, kind: int) -> float:
    """The largest measure of a kind, over the species and the members."""
    largest = 0.0
    for n in range(len(measured)):
        for lane in range(measured.shape[2]):
            largest = _larger(largest, measured[n, kind, lane])
    return largest


def _larger(largest: float, magnitude: float) -> float:
    """A NaN counts as infinite."""
    if magnitude <= largest:
        return largest
    return magnitude if magnitude == magnitude else np.inf


def _clear(measured: np.ndarray) -> None:
    for n in range(len(measured)):
        for kind in range(MEASURES):
            for lane in range(measured.shape[2]):
                measured[n, kind, lane] = 0


@Kernel
def skip_if_stiff(slots: Vector, measured: Block, tableau: Matrix, explicit: int) -> int:
    """Skip the calls that are `explicit`, unless movement and the reactions that have been measured are slow."""
    room = (_EXPLICIT_TO - slots[Slot.STEP] * slots[Slot.FASTEST]) * tableau[1, 0]
    if _largest_of_all(measured[:1], STIFFNESS) < room:
        return 0
    _clear(measured)  # an implicit step takes its own measures
    return explicit


@Kernel
def skip_unless_short(slots: Vector, calls: int) -> int:
    """Skip some calls, unless the step is far shorter than its error allows."""
    return 0 if slots[Slot.STEP] <= slots[Slot.SHORT] * slots[Slot.PROPOSAL] else calls


@Kernel
def choose_order(slots: Vector, measured: Block, moving_first: int) -> int:
    """Skip the calls that are `moving_first`, unless every reaction is slow beside the step."""
    is_slow = _largest_of_all(measured, STIFFNESS) < _SLOW
    slots[Slot.IS_MOVING_FIRST] = is_slow
    return 0 if is_slow else moving_first


def _on_ladder(step: float, longest: float) -> float:
    top = longest if longest < np.inf else 1.0
    return min(top * 2.0 ** (np.floor(_RUNGS * np.log2(step / top) + 1e-6) / _RUNGS), longest)


def _error(error: float, unmoved: float, stiffness: float, factors: float) -> float:
    """Correct the estimate of a step's error for the lag of a product of factors.

    Where several factors are large, their product is far above their sum, which it stands for. The solution then
    lags behind what drives it, and the estimate shrinks along with the step's change. So put the sum in its place.
    """
    if not 0 < error < unmoved:
        return error
    each = (unmoved / error) ** (1 / factors)
    return max(error, unmoved / _LAG_SLACK * ((1 + stiffness) / (each + stiffness)))


def _gather(measured: np.ndarray) -> None:
    """In a single run the lanes hold different nodes. Leave the largest in the first."""
    for n in range(len(measured)):
        for kind in range(MEASURES):
            for lane in range(measured.shape[2]):
                measured[n, kind, 0] = _larger(measured[n, kind, 0], measured[n, kind, lane])


def _is_instant(slots: np.ndarray) -> bool:
    """Whether the step is so short that no shorter one could place an event better."""
    return slots[Slot.STEP] < 1e-11 * slots[Slot.T] + 1e10 * slots[Slot.SHORTEST]


def _is_born(slots: np.ndarray, error: float) -> bool:
    """A species that leaves zero as t³ errs by the same share of itself in any step. So it is let through once that
    shows, in a step far shorter than the one in which it was first seen to leave.
    """
    step = slots[Slot.STEP]
    is_alike = abs(error - slots[Slot.BIRTH_ERROR]) < 0.05 * error
    slots[Slot.BIRTH] = slots[Slot.BIRTH] or step
    slots[Slot.BIRTH_ERROR] = error
    return (is_alike and step <= 1e-3 * slots[Slot.BIRTH]) or _is_instant(slots)


@Kernel
def judge(
    slots: Vector,
    measured: Block,
    negligible: Vector,
    factors: Vector,
    switched: Vector,
    sizes: Matrix,
    tableau: Matrix,
    accepting: int,
) -> int:
    """Accept the step, or skip the calls that are `accepting` it. Either way, propose the next.

    `factors` says of how many each species' solve for movement is the product. Each member is held to its own sizes.
    A species that is `switched` may stop at zero, and then errs by the same share of itself in any last step.
    """
    if sizes.shape[1] == 1:
        _gather(measured)
    step = slots[Slot.STEP]
    worst = worst_newborn = 0.0
    for n in range(len(sizes)):
        for member in range(sizes.shape[1]):
            old = sizes[n, member] = measured[n, OLD, member]
            new = measured[n, NEW, member]
            allowed = slots[Slot.TOLERANCE] * max(old, new, negligible[n], _VANISHED)
            allowed += 64 * _EPSILON * _larger(0.0, measured[n, ROUNDING, member])
            unmoved = _larger(0.0, measured[n, UNMOVED, member])
            error = _error(measured[n, ERROR, member], unmoved, measured[n, STIFFNESS, member], factors[n]) / allowed
            if not (error < np.inf and new < np.inf):
                worst = np.inf
            elif old == 0:
                worst_newborn = max(worst_newborn, error)
            elif not (error > 1 and switched[n] and _is_instant(slots)):
                worst = max(worst, error)
    growth = _largest_of_all(measured, GROWTH)
    slots[Slot.LATEST_RATE] = _largest_of_all(measured, RATE)
    _clear(measured)

    theta = tableau[1, 0]
    order = tableau[1, 1]
    error_constant = tableau[1, 2]
    growth /= theta * min(slots[Slot.GROWTH], (slots[Slot.TOLERANCE] / error_constant) ** (1 / (order + 1)))

    if worst_newborn > 1 and not _is_born(slots, worst_newborn):
        worst = max(worst, 1e3)

    factor = min(_SAFETY * max(worst, 1e-30) ** (-1 / 3), 1 / max(growth, 1e-30))
    if worst > 1 or growth > 1.5:
        slots[Slot.PROPOSAL] = _on_ladder(step * max(factor, _LEAST_FACTOR), slots[Slot.LONGEST])
        slots[Slot.REJECTED] += 1
        return STOP if slots[Slot.PROPOSAL] < max(1e-14 * slots[Slot.T], slots[Slot.SHORTEST]) else accepting
    proposal = _on_ladder(step * min(factor, _GREATEST_FACTOR), slots[Slot.LONGEST])
    # A step that a stop cut short says little against the proposal.
    slots[Slot.PROPOSAL] = max(proposal, slots[Slot.PROPOSAL]) if factor > 2 else proposal
    slots[Slot.T] = slots[Slot.END]
    slots[Slot.BIRTH] = 0
    slots[Slot.STEPS] += 1
    slots[Slot.MOVED_FIRST] += slots[Slot.IS_MOVING_FIRST]
    slots[Slot.HALVED] += slots[Slot.IS_HALVED]
    return 0


@Kernel
def finish(slots: Vector, log: Vector) -> int:
    """Log the time that a step reached, and STOP at a pause or after the last step allowed, whose entry is last."""
    log[int(slots[Slot.STEPS] - slots[Slot.LAST_STEP]) - 1 + len(log)] = slots[Slot.T]
    return STOP if slots[Slot.T] >= slots[Slot.PAUSE] or slots[Slot.STEPS] >= slots[Slot.LAST_STEP] else 0

"""Checks that fixed steps are short enough: for pulses before the run, and for their error during it."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..codegen.compiler import Call
from ..codegen.kernels import step_loop
from ..codegen.nodes import runs_of
from ..domain.problem import Problem
from ..expressions import ONE, ZERO, Expression, apply, total
from ..limits import STEPS_A_BATCH
from ..parallel.grid import LANES, SLOW, along
from ..parallel.reductions import maximum
from ..parallel.together import on_root
from .kinetics import finite_or_zero
from .system import System
from .timeline import Clock, Timeline, values_at

# The trapezoid rule still integrates a bell well when it stands this far, of its amplitude, from a step's chord.
_FAR_FROM_CHORD = 0.3
_ALARM = 0.02
_FADED = 0.02  # of a species' largest size so far. Below that, nobody minds its bend


def missed_pulse(problem: Problem, timeline: Timeline, clock: Clock) -> str | None:
    """Describe a smooth pulse that fixed steps would stride over, if there is one. Collective.

    Nothing in the solution would show it, so it is looked for in advance.
    """
    pulses = timeline.stops.pulses
    pulses = pulses[(pulses > 0) & (pulses < problem.case.time.end)]
    if not len(pulses):
        return None
    return on_root(problem.grid.comm, lambda: _find_missed_pulse(problem, timeline, clock, pulses))


def _find_missed_pulse(problem: Problem, timeline: Timeline, clock: Clock, pulses: np.ndarray) -> str | None:
    case = problem.case
    stops = timeline.stops
    # A pulse whose top is at a step's end shows in the middles of the steps on either side.
    sides = np.outer([1 - 1e-9, 1 + 1e-9], pulses).ravel()
    pulses = np.r_[pulses, np.mean(clock.step_around(sides[sides < case.time.end]), axis=0)]
    before, after = clock.step_around(pulses)
    share = (pulses - before) / (after - before)
    stretch = stops.times.searchsorted(pulses, "right") - 1
    around = np.clip([before, pulses, after], stops.earliest[stretch], stops.latest[stretch])
    # Any values will do for the species, if no two are alike.
    fixed = {name: places[:, None] for name, places in timeline.places(3).items()}
    fixed |= {
        name: np.array(1 / (n + 2.5)) for n, name in enumerate([*case.species_names, *problem.live, *case.delays])
    }
    for species in case.species:
        for expression in filter(problem.varies_in_time, species.given_in_time):
            first, here, last, *throughout = (
                values_at(problem, expression, t[None], fixed) for t in (*around, np.linspace(0, case.time.end, 200))
            )
            with np.errstate(all="ignore"):
                amplitude = np.ptp(np.hstack([first, here, last, *throughout]), axis=1, keepdims=True)
                is_far = abs(here - first - share * (last - first)) > _FAR_FROM_CHORD * amplitude + 1e-9 * abs(here)
            if is_far.any():
                when = pulses[is_far.any(axis=0)][0]
                return f"what {species.name} is given at {problem.case.calendar.when(when)} changes within one step"
    return None


class ErrorMonitor:
    """A monitor estimates the error of fixed steps, on every so many rows of the grid.

    The gap between w̃ and the value that a step then gives is a second difference in time. The reactions turn it into
    an error of τ J gap / 2, and the trapezoid rule adds about τ J gap / 12. What becomes of those errors is guessed
    twice. Their sum, as shares of the species' size at the time, misses that they cancel and fade. Carried along by the
    reactions' Jacobian and thinned as movement thins the species, they can grow where in truth movement holds them
    in check. So the smaller guess counts.
    """

    def __init__(self, system: System, numbers: np.ndarray) -> None:
        """`numbers` are the stepper's."""
        self._system = system
        self._nodes = system.nodes
        self._numbers = numbers
        grid = system.grid
        count = len(system.case.species)
        layers = grid.global_shape[SLOW]
        every = max(min(8, -(-layers // 3)), layers // 32)
        watched = along(SLOW, grid.spans[SLOW].indices % layers % every == every // 2)
        self._runs = runs_of(watched if (mask := system.problem.land.mask) is None else watched & mask, grid.shape)
        self._guesses, self._carried = (
            [_on_some_layers(grid.padded_shape, every) for _ in range(count)] for _ in range(2)
        )
        self._largest = np.zeros((4, count, LANES))
        self._log = np.zeros((2 * STEPS_A_BATCH, 4, count))
        self._logged = np.zeros(1, dtype=np.intp)
        self._sums, self._peaks, self._worst, self._bend = np.zeros((4, count))
        # Extrapolation about squares the error of the run that is watched.
        self._alarm = _ALARM ** (2 / system.case.time.order)

    def restart(self) -> None:
        for array in (*self._carried, self._logged, self._sums, self._peaks, self._worst, self._bend):
            array[...] = 0

    def before(self, guess: list[Expression]) -> list[Call]:
        """The calls that keep w̃ before a step."""
        return self._nodes.assign(zip(self._guesses, guess, strict=True), runs=self._runs)

    def after(self, old: list[Expression], new: list[Expression]) -> list[Call]:
        """The calls that estimate and log a step's error."""
        nodes = self._nodes
        system = self._system
        step = nodes.array(self._numbers[step_loop.STEP :][:1])
        end = self._numbers[step_loop.END :][:1]
        gaps = [w - nodes.array(guess) for w, guess in zip(new, self._guesses, strict=True)]
        slopes = {at: nodes.formula(slope, end, system.named(new)) for at, slope in system.kinetics.jacobian().items()}
        rates = system.reactions(old, self._numbers[step_loop.START :][:1]), system.reactions(new, end)
        errors = []
        carried = [*map(nodes.array, self._carried)]
        for n, species in enumerate(system.case.species):
            row = {m: finite_or_zero(step * slope) for (other, m), slope in slopes.items() if other == n}
            decay = step * system.decay(n)
            damping = ONE / (ONE + 0.5 * abs(decay))
            # The species before this one have advanced, so their w̃ is exact.
            terms = total((1 / 12 if m < n else 1 / 12 - 1 / 2) * slope * gaps[m] for m, slope in row.items())
            errors.append((terms - 1 / 12 * decay * damping * gaps[n]) * damping)
            moved = (new[n] - old[n] - 0.5 * step * (rates[0][n] + rates[1][n])) / old[n] if species.moves else ZERO
            thinning = apply("min", finite_or_zero(moved), ZERO)
            growth = apply("min", 0.5 * (row.get(n, ZERO) - decay + thinning), 0.5 * ONE)
            from_others = total(slope * carried[m] for m, slope in row.items() if m != n)
            carried[n] = ((ONE + growth) * carried[n] + from_others) / (ONE - growth) + errors[n]
        lanes = self._largest.reshape(-1, LANES)
        measures = zip(lanes, (*errors, *carried, *gaps, *new), strict=True)
        calls = nodes.assign(zip(self._carried, carried, strict=True), measures, self._runs)
        return [*calls, step_loop.record.bind(lanes, self._log.reshape(len(self._log), -1), self._logged)]

    @contextmanager
    def ignoring(self, ignore: bool) -> Iterator[None]:
        """Leave the steps that are taken inside out of the log, if `ignore` is set. Collective."""
        if self._logged[0] > STEPS_A_BATCH:
            self._review()
        logged = self._logged[0]
        yield
        if ignore:
            self._logged[0] = logged

    def _review(self) -> None:
        if not self._logged[0]:
            return
        errors, carried, gaps, sizes = maximum(self._system.grid.comm, self._log[: self._logged[0]]).transpose(1, 0, 2)
        self._logged[0] = 0
        with np.errstate(all="ignore"):
            peaks = np.maximum(self._peaks, np.maximum.accumulate(sizes))
            sums = self._sums + np.fmax(errors / np.maximum(sizes, gaps), 0).cumsum(axis=0)
            self._worst = np.fmax(self._worst, np.fmax.reduce(np.minimum(sums * sizes, carried) / peaks))
            # Not the present size alone, which may be passing through zero.
            self._bend = np.fmax(gaps[-1] / 12 / np.maximum(sizes[-2:].max(axis=0), _FADED * peaks[-1]), 0)
        self._sums = sums[-1]
        self._peaks = peaks[-1]

    def describe_error(self, is_smooth: bool) -> str | None:
        """Name the worst species if its error is too large. Collective.

        If the last steps were smooth, their own bend shows the error of diffusion and of sources too.
        """
        self._review()
        is_minded = self._peaks > [species.negligible for species in self._system.case.species]
        errors = np.where(is_minded, np.maximum(self._worst, self._bend if is_smooth else 0), 0)
        if errors.max() <= self._alarm:
            return None
        return f"{self._system.case.species_names[errors.argmax()]} may be several percent off, or more"


def _on_some_layers(shape: tuple[int, ...], every: int) -> np.ndarray:
    """A block with memory for only one layer in so many. The others overlap them, and must not be touched."""
    layers, rows, width = shape
    pitch = -(-rows * width // every)
    return as_strided(np.zeros(layers * pitch + rows * width), shape, (8 * pitch, 8 * width, 8))

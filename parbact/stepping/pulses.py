"""Whether fixed steps would stride over a smooth pulse. Nothing in the solution shows that, so it is foreseen."""

import numpy as np

from ..domain.problem import Problem
from ..parallel.together import on_root
from .clock import Clock
from .scan import values_at
from .timeline import Timeline

# The trapezoid rule still integrates a bell well when it stands this far, of its height, from a step's chord.
_FAR_FROM_CHORD = 0.3


def missed_pulse(problem: Problem, timeline: Timeline, clock: Clock) -> str | None:
    """Collective."""
    landmarks = timeline.stops.landmarks
    landmarks = landmarks[(landmarks > 0) & (landmarks < problem.case.time.end)]
    return on_root(problem.grid.comm, lambda: _look(problem, timeline, clock, landmarks)) if len(landmarks) else None


def _look(problem: Problem, timeline: Timeline, clock: Clock, landmarks: np.ndarray) -> str | None:
    case, stops = problem.case, timeline.stops
    # A pulse whose top is at a step's end shows in the middles of the steps on either side.
    sides = np.outer([1 - 1e-9, 1 + 1e-9], landmarks).ravel()
    landmarks = np.r_[landmarks, np.mean(clock.step_around(sides[sides < case.time.end]), axis=0)]
    before, after = clock.step_around(landmarks)
    share, stretch = (landmarks - before) / (after - before), stops.times.searchsorted(landmarks, "right") - 1
    around = np.clip([before, landmarks, after], stops.earliest[stretch], stops.latest[stretch])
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
                height = np.ptp(np.hstack([first, here, last, *throughout]), axis=1, keepdims=True)
                is_far = abs(here - first - share * (last - first)) > _FAR_FROM_CHORD * height + 1e-9 * abs(here)
            if is_far.any():
                when = landmarks[is_far.any(axis=0)][0]
                return f"what {species.name} is given at {problem.case.calendar.when(when)} changes within one step"
    return None

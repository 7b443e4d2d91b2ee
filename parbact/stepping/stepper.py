"""The paper's step on one grid. Each species in turn solves for its increment D:

    (1 + aτ/2 − τA/2) D = τ [ A w + b̄ − a w + ½ r(w, t) + ½ r(w̃, t + τ) ]

w̃ is the new value of a species that has advanced, and otherwise the line through its last two.
"""

import functools
import itertools

import numpy as np

from ..codegen.compiler import Call, Program
from ..codegen.kernels import step_loop
from ..codegen.kernels.step_loop import END, FAULT_SPECIES, FAULT_STEP, LEAD, MIDDLE, START, STEP, TAKEN, WANTED
from ..expressions import ONE, Expression
from ..expressions.intervals import EVERYTHING, enclose
from ..limits import STEPS_A_BATCH
from ..linear import Solve
from ..parallel.grid import FAST, LANES
from ..parallel.runtime import STENCIL, logged
from .integrator import Breakdown
from .monitor import ErrorMonitor
from .system import System

# A step this many times the last would extrapolate little but rounding.
_LONGEST_LEAD = 1e6


def require_slow_losses(system: System, step: float) -> None:
    """Refuse fixed steps that a linear loss is too fast for. `step` is the longest. Collective.

    A loss k w in a reaction is extrapolated, which is unstable once k × step passes 1, whatever the decay and the
    diffusion. At decay × step = 1 the paper's ADI factors are 4% off, and from 2 on its first step overshoots.
    """
    case = system.case
    ranges = system.problem.ranges | dict.fromkeys([*case.species_names, *case.delays], EVERYTHING)
    slopes = system.kinetics.jacobian()
    for n, species in enumerate(case.species):
        if case.time.start == "plain" and species.decay * step > 1 + 1e-9:
            cause = f"the paper's scheme is wrong for a decay as fast as {species.name}'s"
            raise case.error(
                "time.start", f'{cause}. Set time.start = "damped", or a time.step below {1 / species.decay:.3g}'
            )
        # What a term carries away may come straight back.
        if (n, n) not in slopes or any(species.name in term.symbols for term in species.reaction.terms):
            continue
        rate = -float(enclose(slopes[n, n], ranges)[1])
        if rate * step > 1 + 1e-9:
            raise case.error(
                "time.step",
                f"is unstable, since the reaction of {species.name} removes it at a rate of {rate:.3g} or more. Leave"
                f" it out, take it well below {1 / rate:.3g}, or move that loss to species.{species.name}.decay",
            )


class Stepper:
    """A stepper takes the steps of one run.

    Two levels are enough: a species' new values replace those of two steps ago as soon as those have been read.
    """

    def __init__(self, system: System, substeps: int = 1, is_monitored: bool = False) -> None:
        self.system = system
        self.substeps = substeps
        self._nodes = system.nodes
        case = system.case
        count = len(system.case.species)
        self._levels = system.grid.zeros(2, count)
        system.start(self._levels[0])
        self._times = np.zeros(STEPS_A_BATCH * substeps + 1)
        self._numbers = np.zeros(5)
        self._counts = np.array([0, 0, -1, 0])
        self._faults = np.full(count, step_loop.ALL_FINITE)
        self._shifts = np.zeros((count, 2, *system.decays.shape[1:]))
        self._stages = {
            n: system.stages.implicit(movement, case.time.scheme, self._shifts[n], case.time.start == "plain")
            for n, movement in system.movers.items()
        }
        self.monitor = ErrorMonitor(system, self._numbers) if is_monitored else None

        steps = [self._plan(now) for now in (0, 1)]
        opening: list[Call] = [step_loop.tick.bind(self._times, self._numbers, self._counts, self._faults)]
        opening += self._nodes.feed(self._number(MIDDLE))
        self._program = Program([*opening, *steps[0], *opening, *steps[1]], repeat=True)
        self._starts = 0, len(opening) + len(steps[0])
        self._factorise = Program(call for stage in self._stages.values() for call in stage.factorise())
        system.load(self._program, self._factorise)
        self._now = 0
        self.last_step: float | None = None
        self.breakdown: Breakdown | None = None

    def restart(self) -> None:
        self._now = 0
        self.last_step = None
        self._levels[1] = 0
        self.system.start(self.state)
        if self.monitor:
            self.monitor.restart()

    def forget_factors(self) -> None:
        self._numbers[STEP] = 0

    @property
    def state(self) -> np.ndarray:
        """A block for each species. It is a view, and good until the next step."""
        return self._levels[self._now]

    @property
    def previous(self) -> np.ndarray:
        """The state one step ago."""
        return self._levels[1 - self._now]

    @property
    def iterations(self) -> int:
        return max((stage.iterations for stage in self._stages.values()), default=0)

    def take(self, times: np.ndarray, step: float) -> None:
        """Take the steps between `times`, which are `step` apart but for rounding."""
        if self.last_step and abs(step - self.last_step) < 1e-13 * step:
            step = self.last_step  # keeps the factors and matrices
        lead = step / self.last_step if self.last_step else 0.0
        self._run(times, step, lead if lead < _LONGEST_LEAD else 0.0)

    def take_damped(self, start: float, end: float, step: float, halvings: int) -> None:
        """Take a step in parts that double in length, two of each, so that every wave meets a length that damps it.

        A part s removes the waves that decay at the rate 2/s, whichever axes they are short along.
        """
        lengths = [step / 2 ** (n + 1) for n in (halvings, *range(halvings, 0, -1)) for _ in range(2)]
        times = np.array([*itertools.accumulate(lengths[:-1], initial=start), end])
        # There is no past to extrapolate from, so the first part is taken twice, the second time towards the first.
        self._run(times[:2], lengths[0], 0.0)
        self._now = 1 - self._now
        self._run(times[:2], lengths[0], -1.0)
        for length, group in itertools.groupby(range(1, len(lengths)), lengths.__getitem__):
            parts = list(group)
            self.take(times[parts[0] : parts[-1] + 2], length)

    def _run(self, times: np.ndarray, step: float, lead: float) -> None:
        numbers = self._numbers
        counts = self._counts
        if step != numbers[STEP]:
            numbers[STEP] = step
            self._shifts[:, 0] = 1 + self.system.decays * step / 2
            self._shifts[:, 1] = step / 2
            self._factorise()
            for stage in self._stages.values():
                if not (stage.walls.vary or stage.walls.are_silent):
                    stage.walls.load(stage.walls.sample(0.0), inflow=(step,))
        self._times[: len(times)] = times
        numbers[LEAD] = lead
        counts[TAKEN] = 0
        counts[WANTED] = len(times) - 1
        self._program(self._starts[self._now])
        self._now = (self._now + len(times) - 1) % 2
        self.last_step = step
        if counts[FAULT_STEP] >= 0 and self.breakdown is None:
            grid = self.system.grid
            species = int(counts[FAULT_SPECIES])
            place = grid.describe(np.unravel_index(self._faults[species], grid.shape))
            self.breakdown = Breakdown(times.item(counts[FAULT_STEP]), species, place)

    def _number(self, place: int) -> np.ndarray:
        return self._numbers[place : place + 1]

    def _plan(self, now: int) -> list[Call]:
        """The step from `levels[now]` to the other level."""
        nodes = self._nodes
        system = self.system
        old, new = ([*map(nodes.array, self._levels[level])] for level in (now, 1 - now))
        step = nodes.array(self._number(STEP))
        lead = nodes.array(self._number(LEAD))
        guess = [(ONE + lead) * w - lead * before for w, before in zip(old, new, strict=True)]
        latest = list(guess)

        def forcing(n: int) -> Expression:
            reaction = system.kinetics.reactions[n]
            decay = system.decay(n)
            first = nodes.formula(reaction, self._number(START), system.named(old))
            last = nodes.formula(reaction, self._number(END), system.named(latest))
            return 0.5 * step * (first + last) - step * decay * old[n]

        calls = self.monitor.before(guess) if self.monitor else []
        for moves, group in itertools.groupby(range(len(old)), self._stages.__contains__):
            numbers = list(group)
            for n in numbers:
                if moves:
                    calls += self._move(n, now, forcing(n), [0.5 * (a + b) for a, b in zip(old, latest, strict=True)])
                    latest[n] = new[n]
                else:
                    latest[n] = old[n] + forcing(n) * (ONE / nodes.array(self._shifts[n, :1]))
            if not moves:
                calls += self._react({n: latest[n] for n in numbers}, self._levels[1 - now])
                latest[: n + 1] = new[: n + 1]
        return calls + (self.monitor.after(old, new) if self.monitor else [])

    def _move(self, n: int, now: int, forcing: Expression, middle: list[Expression]) -> list[Call]:
        stage = self._stages[n]
        old = self._levels[now, n]
        solve = Solve(self._levels[1 - now, n], old, forcing, self._number(STEP), 1.0, self._faults[n : n + 1])
        calls: list[Call] = []
        if self.system.movers[n].varies:
            calls = [*self.system.refresh(n, self._number(MIDDLE), middle), *stage.factorise()]
        if stage.walls.vary:
            calls.append(functools.partial(self._load_walls, n, old))
        return calls + stage.calls(solve)

    def _react(self, values: dict[int, Expression], blocks: np.ndarray) -> list[Call]:
        """One pass for species that follow each other and do not move. It works out their ghosts too."""
        largest = np.zeros((len(blocks), LANES))
        count = self.system.grid.shape[FAST]
        stores, sizes = ([(arrays[n], value) for n, value in values.items()] for arrays in (blocks, largest))
        calls = [logged(STENCIL, call) for call in self._nodes.assign(stores, sizes)]
        return calls + [step_loop.locate.bind(largest[n], blocks[n], count, self._faults[n : n + 1]) for n in values]

    def _load_walls(self, n: int, old: np.ndarray) -> None:
        walls = self._stages[n].walls
        start, end, _, step, _ = self._numbers.tolist()
        walls.load(walls.sample(start, end), inflow=(step, 0), change=(0, 1), value=(1, 1), less=old)

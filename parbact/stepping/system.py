"""A problem made discrete in space, w′ = A w + b − a w + r: what every way of stepping works from."""

import functools
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

import numpy as np

from ..case.case import Case
from ..case.species import Species, initial_order
from ..codegen.compiler import Call, Program
from ..codegen.nodes import Nodes
from ..domain.problem import Problem
from ..expressions import ZERO, Expression, apply
from ..linear import Solve, Stage, exchange
from ..linear.lines import LineSolvers
from ..linear.stages import Stages
from ..parallel.reductions import maximum
from ..parallel.together import root_first, together
from ..space import wall_faces
from ..space.contacts import Contacts
from .kinetics import Kinetics
from .terms import Terms

T = TypeVar("T")


class System:
    """A system holds the movement and the reactions of a problem on one grid. Every method is collective."""

    def __init__(self, problem: Problem, lines: LineSolvers, nonnegative: Collection[str] | None = None) -> None:
        """`nonnegative` are the species that start so. By default the initial values say."""
        self.problem = problem
        self.grid = problem.grid
        self.lines = lines
        problem.nonlocal_terms = self.terms = Terms(problem, lines)
        self.nodes = Nodes(problem)
        self.stages = Stages(self.nodes, lines)
        self.movers = {n: self.stages.movement(n) for n, species in enumerate(self.case.species) if species.moves}
        self.decays = problem.derived(self._decays)
        self._t = np.zeros(1)
        self._rates = functools.cache(self._plan_rates)
        self.assume(nonnegative)

    @property
    def case(self) -> Case:
        return self.problem.case

    def _decays(self) -> np.ndarray:
        """A case's members do not have the species that add up its counts."""
        count = len(self.case.species)
        cases = self.case.context.members or [self.case]
        return self.grid.by_member(
            [([species.decay for species in case.species] + [0] * count)[:count] for case in cases]
        )

    def assume(self, nonnegative: Collection[str] | None) -> None:
        """Take it that these species start nonnegative, and work out the kinetics from that."""
        self.kinetics = Kinetics(self.problem, nonnegative)

    def start(self, state: np.ndarray) -> None:
        """Fill in the initial values. They say which species cannot be negative, if nothing else has."""
        set_initial_values(self.problem, state)
        if self.kinetics.proven is None:
            self.assume(self.nonnegative_in(state))
        for movement in self.movers.values():
            movement.begin(self.as_seen_by_movement(state))

    def as_seen_by_movement(self, state: Iterable[T]) -> dict[str, T]:
        """Clip blocks or formulas, so that a diffusion such as 2 u is not negative where u undershoots."""
        seen: dict[str, Any] = self.named(state)
        for name in self.kinetics.clipped & {read for mover in self.movers.values() for read in mover.reads}:
            seen[name] = seen[name].clip(0) if isinstance(seen[name], np.ndarray) else apply("max", seen[name], ZERO)
        return seen

    def refresh(self, n: int, t: np.ndarray, formulas: Iterable[Expression], is_trial: bool = False) -> list[Call]:
        """The calls that bring a species' movement to a time and a state."""
        return self.movers[n].refresh(t, self.as_seen_by_movement(formulas), is_trial)

    def nonnegative_in(self, state: np.ndarray) -> set[str]:
        """The species that are nowhere negative in a state, but for rounding."""
        extremes = maximum(self.grid.comm, [(-block.min(), block.max()) for block in state[:, *self.grid.owned]])
        return {name for name, (below, high) in self.named(extremes).items() if below <= 1e-12 * high}

    def load(self, *programs: Program) -> None:
        """Load the programs' machine code, on rank 0 first."""
        for program in programs:
            root_first(self.grid.comm, program.load)

    @property
    def fastest_movements(self) -> np.ndarray:
        """The rate at which the shortest wave dies, in each member."""
        return np.max([np.zeros(self.grid.width), *(movement.fastest for movement in self.movers.values())], axis=0)

    @property
    def fastest_movement(self) -> float:
        return float(self.fastest_movements.max())

    def cautions(self) -> list[str]:
        return [caution for movement in self.movers.values() for caution in movement.cautions()]

    def named(self, for_each_species: Iterable[T]) -> dict[str, T]:
        return dict(zip(self.case.species_names, for_each_species, strict=True))

    def decay(self, number: int) -> Expression:
        return self.nodes.array(self.decays[number : number + 1]) if self.case.species[number].decay else ZERO

    def reactions(self, formulas: list[Expression], t: np.ndarray, at_rest: bool = False) -> list[Expression]:
        """r − a w of each species, from a formula for each. `at_rest`, the past is like the present."""
        species = self.named(formulas)
        nodes = self.nodes
        if at_rest:
            species |= {delay: species[name] for delay, (name, _) in self.case.delays.items() if name in species}
        return [
            nodes.formula(reaction, t, species) - self.decay(n) * formulas[n]
            for n, reaction in enumerate(self.kinetics.reactions)
        ]

    @functools.cached_property
    def explicit(self) -> dict[int, Stage]:
        """The stages that add the movement to a rate. Whoever uses one loads its walls first."""
        stages = {n: self.stages.explicit(movement) for n, movement in self.movers.items()}
        factorise = Program(call for stage in stages.values() for call in stage.factorise())
        self.load(factorise)
        factorise()
        return stages

    def rates(self, state: np.ndarray, t: float, at_rest: bool = False) -> np.ndarray:
        """w′ for any state, whose ghosts need not be right. Good until the next call."""
        given, rates, program = self._rates(at_rest and bool(self.case.delays))
        given[...] = state
        self._t[0] = t
        for stage in self.explicit.values():
            if not stage.walls.are_silent:
                stage.walls.load(stage.walls.sample_with_slope(t), inflow=(1, 0), value=(0, 1))
        program()
        return rates

    def _plan_rates(self, at_rest: bool) -> tuple[np.ndarray, np.ndarray, Program]:
        nodes = self.nodes
        given, rates = self.grid.zeros(2, len(self.case.species))
        calls = [call for block in given for call in exchange(self.grid, block)]
        calls += nodes.assign(zip(rates, self.reactions([*map(nodes.array, given)], self._t, at_rest), strict=True))
        for n, stage in self.explicit.items():
            calls += self.refresh(n, self._t, map(nodes.array, given), is_trial=True)
            calls += stage.calls(Solve(rates[n], given[n], nodes.array(rates[n]), np.ones(1)))
        program = Program([*nodes.feed(self._t), *calls])
        self.load(program)
        return given, rates, program

    def follow_walls(self, state: np.ndarray, t: float) -> None:
        """After a jump, give the value walls their values at t, as the shortest of steps would."""
        for n, movement in self.movers.items():
            if any(wall.kind == "value" and wall.data.symbols for wall in movement.species.all_walls):
                walls = self.explicit[n].walls
                block, program = self._wall_responses[n]
                block[...] = 0
                walls.load(walls.sample(t), value=(1,), less=state[n])
                program()
                state[n] += block

    @functools.cached_property
    def _wall_responses(self) -> dict[int, tuple[np.ndarray, Program]]:
        block = self.grid.zeros()
        return {n: (block, Program(stage.calls(Solve(block, block, ZERO, None)))) for n, stage in self.explicit.items()}


def set_initial_values(problem: Problem, state: np.ndarray) -> None:
    """Fill a block for each species, ghosts included. Collective."""
    case = problem.case
    fields = dict(zip(case.species_names, state, strict=True))
    for number in initial_order(case.species):
        species = case.species[number]
        block = state[number]
        problem.fill(block, species.initial, 0.0, fields)
        with together(problem.grid.comm):
            _impose_walls(problem, species, block, 0.0)
            if place := problem.first_not_finite(block):
                raise case.error(f"species.{species.name}.initial", f"is not a finite number at {place}")


def set_values(problem: Problem, number: int, block: np.ndarray, values: np.ndarray | float, t: float) -> None:
    """Fill a species' block from values on this rank's own nodes, and impose its walls. Collective."""
    grid = problem.grid
    block[grid.owned] = np.where(np.broadcast_to(problem.land.own_area > 0, grid.shape)[grid.owned], values, 0.0)
    with together(grid.comm):
        _impose_walls(problem, problem.case.species[number], block, t)
    grid.fill_ghosts(block)


def _impose_walls(problem: Problem, species: Species, block: np.ndarray, t: float) -> None:
    if all(wall.kind != "value" and wall.data is ZERO for wall in species.all_walls):
        return
    grid = problem.grid
    for face in Contacts(problem, species).faces if species.shore else wall_faces(grid, species):
        values = np.where(face.gain, problem.evaluate(face.wall.data, t, face.region, places=face.places), 0.0)
        if not np.isfinite(values).all():
            if face.dimension < 0:
                side = "the shore"
            else:
                side = grid.axes[grid.spans[face.dimension].number].name + ("min", "max")[face.side]
            raise problem.case.error(
                f"species.{species.name}.boundary",
                f"is not a finite number on {side} at {problem.case.calendar.when(t)}",
            )
        if face.wall.kind == "value":
            block[face.region] = np.where(face.gain, values, block[face.region])

"""The steady state that the initial data lead to, and how an analysis that ends in one state stores it.

The solver steps in time until the state is near, and Newton's method finishes.
"""

import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ..case import needs
from ..case.case import Case
from ..diagnostics import notify, says_once
from ..errors import RunError
from ..limits import DEFAULT_TOLERANCE
from ..parallel.ranks import on_working_ranks
from ..parallel.reductions import magnitude, maximum
from ..parallel.runtime import MPI, PETSc, flush_subnormals
from ..parallel.together import apply_options, on_root
from ..results.outputs import claim_output, claimed, require_space
from ..results.writer import ResultWriter, lay_out, provenance
from ..solver import fields
from ..solver.hooks import Hook
from ..solver.solver import Solver
from .jacobian import Jacobian
from .linearisation import Linearisation, growth_sign, varies_in_time

# All relative to each species' largest value so far.
NEAR = 1e-2  # a root further off than this may not be where the solution is going
_NEWTON_TOLERANCE = 1e-11
_LINEAR_TOLERANCE = 1e-4  # this and the next yield to -ksp_rtol
_CLOSE_LINEAR_TOLERANCE = 1e-9
_LOOK_EVERY = 20
_MOST_STEPS = 50_000
_LATEST = 1e15  # times the fastest reaction's time


class Root(NamedTuple):
    """A root is a steady state. Its distance is from where the search began."""

    state: np.ndarray
    distance: float
    sign: int  # of the growth rate
    growth_rate: float


def _whole_jacobian(solver: Solver) -> Jacobian:
    return Jacobian(solver, {species.name: species.reaction for species in solver.problem.case.species})


def largest(solver: Solver, blocks: np.ndarray) -> np.ndarray:
    """Give each block's largest magnitude. Collective."""
    return maximum(solver.comm, [magnitude(block[solver.grid.owned]) for block in blocks])


class RootFinder:
    """PETSc's SNES solves f(w) = ∂w/∂t = 0 from the solver's present state, by Newton's steps (shift − L) δ = f(w)."""

    def __init__(self, solver: Solver, scales: np.ndarray, jacobian: Jacobian | None = None) -> None:
        self._solver = solver
        grid = solver.grid
        self.jacobian = jacobian or _whole_jacobian(solver)
        self._linear = linear = Linearisation(self.jacobian, np.where(scales > 0, scales, 1.0))
        self._start, self._state = grid.zeros(2, len(scales))
        self._halos = [grid.halo(block) for block in self._state]
        self._change, residual = map(grid.keep_petsc, linear.shifted.createVecs())
        self._snes = snes = grid.keep_petsc(PETSc.SNES().create(grid.comm))
        snes.setFunction(self._residual, residual)
        snes.setJacobian(self._update, linear.shifted)
        linear.configure(snes.ksp)
        snes.ksp.setTolerances(max_it=300)
        # Rounding sets a floor under the residual, so convergence is judged by the size of Newton's step.
        snes.setTolerances(rtol=0, atol=0, stol=0, max_it=25)
        snes.setConvergenceTest(self._converged)
        apply_options(snes)
        self._shift = 0.0

    def _moved(self, change: PETSc.Vec) -> np.ndarray:
        np.add(self._start, self._linear.unpack(change.array_r), out=self._state)
        for halo in self._halos:
            halo.update()
        return self._state

    def _residual(self, snes: PETSc.SNES, change: PETSc.Vec, residual: PETSc.Vec) -> None:
        rates = self._solver.system.rates(self._moved(change), self._solver.t, at_rest=True)
        residual.array_w[...] = -self._linear.pack(rates)

    def _update(self, snes: PETSc.SNES, change: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        # At the start, `_solve` has evaluated it.
        if not snes.getIterationNumber() or self.jacobian.evaluate(self._moved(change)):
            self._linear.set_shift(self._shift)

    def _converged(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        reasons = PETSc.SNES.ConvergedReason
        _, step, residual = norms
        if self._change.norm(PETSc.NormType.NORM_INFINITY) > 2 * NEAR or iteration >= snes.getTolerances()[-1]:
            return reasons.DIVERGED_MAX_IT
        # A step without a shift gains about the linear solve's digits.
        left = step if self._shift else step * max(10 * snes.ksp.rtol, 1e-3)
        done = not residual or (iteration and left < _NEWTON_TOLERANCE * math.sqrt(self._change.getSize()))
        return reasons.CONVERGED_SNORM_RELATIVE if done else reasons.CONVERGED_ITERATING

    def find(self) -> Root | None:
        """Find a steady state near the present one, if there is one."""
        self._start[...] = self._solver.integrator.state()
        root = self._solve(0.0, _LINEAR_TOLERANCE)
        if root and root.sign < 0:
            return root
        # Where a total is conserved there is a family of roots, along which a singular Jacobian lets Newton slide.
        # With a shift its steps are long implicit ones in time, which keep the total if they are solved closely.
        return self._solve(1e-3, _CLOSE_LINEAR_TOLERANCE) or (root if root and root.sign else None)

    def _solve(self, relative_shift: float, linear_tolerance: float) -> Root | None:
        self._change.zeroEntries()
        if not self.jacobian.evaluate(self._moved(self._change)):
            return None
        self._shift = relative_shift * self.jacobian.typical_rate
        self._snes.ksp.setTolerances(rtol=PETSc.Options().getReal("ksp_rtol", linear_tolerance))
        self._snes.solve(None, self._change)
        # A line search also fails when the residual is down to rounding and cannot fall further.
        at_rounding = self._snes.getFunction()[0].norm(PETSc.NormType.NORM_INFINITY) < self._rounding()
        distance = self._change.norm(PETSc.NormType.NORM_INFINITY)
        if not (self._snes.getConvergedReason() > 0 or at_rounding) or distance > NEAR:
            return None
        state = self._moved(self._change).copy()
        return Root(state, distance, *growth_sign(self._linear)) if self.jacobian.evaluate(state) else None

    def _rounding(self) -> float:
        return 1e-14 * (self._solver.system.fastest_movement / 6 + self.jacobian.typical_rate)


@says_once
def steady(
    case: Case, output: str | os.PathLike[str] | None = None, comm: MPI.Comm | None = None, *, overwrite: bool = False
) -> dict[str, Any]:
    """Find the steady state that a case's initial data lead to, say whether it is stable, and write it as a result.

    With no `output` it goes to CASE-steady.h5. Raises `RunError` if the solution does not settle.
    """
    case.require_species()
    case = without_extrapolation(case)
    stepping = case.replace({"time.tolerance": case.time.tolerance or DEFAULT_TOLERANCE, "time.step": False})

    def work(team: MPI.Comm) -> dict[str, Any]:
        with snapshot(case, team, output, overwrite, "steady state") as store, Solver(stepping, team) as solver:
            if key := varies_in_time(solver) or next((f"events.{event.name}" for event in case.events), None):
                raise case.error(key, "depends on t, so there is no steady state")
            with flush_subnormals():
                root = _settle(solver)
            solver.integrator.state()[...] = root.state
            answer = _describe(solver, root)
            return {"output": store(solver, answer), **answer}

    return on_working_ranks(case, comm, work)


def _describe(solver: Solver, root: Root) -> dict[str, Any]:
    case = solver.case
    if not root.sign:
        notify(
            solver.comm,
            "this state is one of a family, so it carries the error of the steps that led to it: a"
            f" time.tolerance below {case.time.tolerance:g} lowers that",
        )
    species = {name: values._asdict() for name, values in zip(case.species_names, solver.statistics(), strict=True)}
    if case.delays:
        notify(solver.comm, "with a delay, neither the stability nor the growth rate is given: both depend on the lag")
        return {"stable": None, "growth_rate": None, "species": species}
    return {"stable": root.sign < 0, "growth_rate": root.growth_rate, "species": species}


class _Scales(Hook):
    """This hook keeps each species' largest value so far."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self.values = np.zeros(len(solver.case.species))

    def most_steps(self) -> int:
        return _LOOK_EVERY

    def look(self, votes: int) -> bool:
        self.values = np.maximum(self.values, largest(self._solver, self._solver.integrator.state()))
        return self._solver.integrator.steps >= _MOST_STEPS


def _settle(solver: Solver) -> Root:
    integrator = solver.integrator
    scales = _Scales(solver)
    pace = solver.case.time.end
    jacobian = _whole_jacobian(solver)
    finder = None
    first_met = math.inf
    quiet = NEAR / 10
    while integrator.steps < _MOST_STEPS and solver.t < _LATEST * pace:
        if jacobian.evaluate(integrator.state()):
            pace = 1 / jacobian.typical_rate
        # Long enough for the slowest change to show, however fast the fastest is.
        before = integrator.state().copy()
        until = solver.t + max(_LOOK_EVERY * pace, solver.t / 8, solver.system.terms.history.longest)
        solver.run(until, scales)
        if (largest(solver, before - integrator.state()) > quiet * scales.values).any():
            continue

        finder = finder or RootFinder(solver, scales.values, jacobian)
        root = finder.find()
        if not root:
            quiet /= 2
        elif root.sign > 0:
            # A solution lingers near an unstable state and then leaves, unless it lies exactly on the way there.
            first_met = min(first_met, solver.t)
            if root.distance < 1e-9 and root.growth_rate * (solver.t - first_met) > 40:
                return root
            solver.advance_to(solver.t + min(10 / root.growth_rate, _MOST_STEPS / 10 * pace))
        elif _is_reached(root, bool(solver.case.delays)):
            return root
        else:
            quiet /= 10
    raise RunError(
        f"the solution has not settled by {solver.case.calendar.when(solver.t)}, after {integrator.steps:,} steps."
        " It may oscillate or drift for ever: look at the curves of a long run"
    )


def _is_reached(root: Root, has_delays: bool) -> bool:
    """A lag may yet undo a stable root. In a family of roots, the choice errs by the square of the distance."""
    if has_delays:
        return root.distance < 1e-6
    return root.sign < 0 or root.distance < 1e-5


def without_extrapolation(case: Case) -> Case:
    """Switch off Richardson extrapolation, because the analyses work on one grid's operators."""
    return case.replace({"time.order": 2, "grid.order": min(case.space_order, 4)})


@contextmanager
def snapshot(
    case: Case, comm: MPI.Comm, output: str | os.PathLike[str] | None, overwrite: bool, kind: str
) -> Iterator[Callable[[Solver, dict[str, Any]], str]]:
    """Claim the file before the work begins. Give a function that stores a solver's state with a summary."""
    with claimed(comm, lambda: claim_output(output, f"{case.name}-{kind.split()[0]}.h5", case, overwrite)) as path:
        on_root(comm, lambda: require_space(path, case, needs.result_bytes(case) // len(case.frame_times)))

        def store(solver: Solver, summary: dict[str, Any]) -> str:
            attributes = provenance(comm, solver.data.checksums) | {"kind": kind}
            on_root(comm, lambda: lay_out(path, case, [0.0], 1, attributes))
            samples = [[0.0, *fields.sample(solver)[1:]]]
            writer = ResultWriter(path, case, solver.grid, [0.0])
            with writer.closed_on_failure(solver.guard, samples):
                writer.write_area(solver.site.land.area)
                writer.write_frame(lambda name: fields.field(solver, name), samples)
            writer.close(samples, summary)
            return str(path)

        yield store

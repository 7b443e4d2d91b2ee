"""The steady state that the initial data lead to: step in time until it is near, then finish with Newton's method."""

import math
import os
from typing import Any, NamedTuple

import numpy as np

from ..case.case import Case
from ..codegen.subnormals import flush_subnormals
from ..diagnostics import notify, says_once
from ..errors import RunError
from ..limits import DEFAULT_TOLERANCE
from ..parallel.ranks import on_working_ranks
from ..parallel.reductions import magnitude, maximum
from ..parallel.runtime import MPI, PETSc
from ..parallel.together import apply_options
from ..solver.hooks import Hook
from ..solver.solver import Solver
from .jacobian import Jacobian
from .linearisation import Linearisation, growth_sign, varies_in_time
from .snapshot import snapshot, without_extrapolation

# All relative to each species' largest value so far.
NEAR = 1e-2  # a root further off than this may not be where the solution is going
_NEWTON_TOLERANCE = 1e-11
_LINEAR_TOLERANCE, _CLOSE_LINEAR_TOLERANCE = 1e-4, 1e-9  # unless -ksp_rtol is given
_LOOK_EVERY, _MOST_STEPS = 20, 50_000
_LATEST = 1e15  # times the fastest reaction's time


class Root(NamedTuple):
    """A steady state, with its distance from where the search began and its stability."""

    state: np.ndarray
    distance: float
    sign: int  # of the growth rate
    growth_rate: float


def _whole_jacobian(solver: Solver) -> Jacobian:
    return Jacobian(solver, {species.name: species.reaction for species in solver.problem.case.species})


class RootFinder:
    """PETSc's SNES on w_t = 0, from the solver's present state."""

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
        """A steady state near the present one, if there is one."""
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
            if key := varies_in_time(solver):
                raise case.error(key, "depends on t, so there is no steady state")
            with flush_subnormals():
                root = _settle(solver)
            if not root.sign:
                notify(
                    team,
                    "this state is one of a family, so it carries the error of the steps that led to it: a"
                    f" time.tolerance below {stepping.time.tolerance:g} lowers that",
                )
            solver.integrator.state()[...] = root.state
            species = {
                name: statistics._asdict()
                for name, statistics in zip(case.species_names, solver.statistics(), strict=True)
            }
            answer = {"stable": root.sign < 0, "growth_rate": root.growth_rate, "species": species}
            if case.delays:
                notify(team, "with a delay, neither the stability nor the growth rate is given: both depend on the lag")
                answer |= {"stable": None, "growth_rate": None}
            return {"output": store(solver, answer), **answer}

    return on_working_ranks(case, comm, work)


class _Scales(Hook):
    """Each species' largest value so far."""

    def __init__(self, solver: Solver) -> None:
        self._solver = solver
        self.values = np.zeros(len(solver.case.species))

    def sizes(self, state: np.ndarray) -> np.ndarray:
        return maximum(self._solver.comm, [magnitude(block[self._solver.grid.owned]) for block in state])

    def most_steps(self) -> int:
        return _LOOK_EVERY

    def look(self, votes: int) -> bool:
        self.values = np.maximum(self.values, self.sizes(self._solver.integrator.state()))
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
        until = solver.t + max(_LOOK_EVERY * pace, solver.t / 8, solver.system.terms.past.longest)
        solver.run(until, scales)
        if (scales.sizes(before - integrator.state()) > quiet * scales.values).any():
            continue

        finder = finder or RootFinder(solver, scales.values, jacobian)
        root = finder.find()
        if root and solver.case.delays and root.distance < 1e-6 and root.sign <= 0:  # the lag may yet undo it
            return root
        if root and solver.case.delays and root.sign <= 0:
            quiet /= 10
        elif root and root.sign > 0:
            # A solution lingers near an unstable state and then leaves, unless it lies exactly on the way there.
            first_met = min(first_met, solver.t)
            if root.distance < 1e-9 and root.growth_rate * (solver.t - first_met) > 40:
                return root
            solver.advance_to(solver.t + min(10 / root.growth_rate, _MOST_STEPS / 10 * pace))
        elif root and (root.sign < 0 or root.distance < 1e-5):
            return root
        else:
            # No root yet, or one of a family, where the choice errs by the square of the distance.
            quiet /= 10 if root else 2
    raise RunError(
        f"the solution has not settled by {solver.case.calendar.when(solver.t)}, after"
        f" {integrator.steps:,} steps. It may oscillate or"
        " drift for ever: look at the curves of a long run"
    )

"""The growth rate of a small outbreak, and the basic reproduction number."""

import os
from contextlib import nullcontext
from typing import Any

import numpy as np

from ..model.case import Case
from ..model.expressions.tree import ZERO, Expression, apply
from ..notices import warn
from ..parallel.ranks import on_working_ranks
from ..parallel.reductions import magnitude, maximum
from ..parallel.runtime import MPI
from ..running.solver import Solver
from .linearisation import Jacobian, Linearisation, varies_in_time
from .snapshot import snapshot, without_extrapolation
from .spectrum import dominant, growth_sign, leading_mode

_TOLERANCE = 1e-9


def r0(
    case: Case, output: str | os.PathLike[str] | None = None, comm: MPI.Comm | None = None, *, overwrite: bool = False
) -> dict[str, Any]:
    """The growth rate of a small outbreak in the disease-free state, and R0 if the case names its new infections.

    R0 is infinite if an outbreak would not die even without them. `output` gets the shape in which it grows.
    """
    case = without_extrapolation(case).replace({f"output.fields.{name}": False for name in case.fields})

    def work(team: MPI.Comm) -> dict[str, Any]:
        storing = nullcontext() if output is None else snapshot(case, team, output, overwrite, "growing mode")
        with storing as store, Solver(case, team) as solver:
            if key := varies_in_time(solver):
                cause = "depends on t, so there is no single growth rate; put in its mean or its peak, or use threshold"
                raise case.error(key, cause)
            state = disease_free_state(solver)
            if source := source_of_infection(solver, state):
                warn(team, f"{source} does not stay at zero by itself; if it is not infected, put it in disease_free")
            linear = balanced(_jacobian(solver, state, infected_reactions(solver.problem.case)))
            growth_rate, mode = leading_mode(linear, _TOLERANCE)
            answer: dict[str, Any] = {"r0": _reproduction_number(solver, state, linear), "growth_rate": growth_rate}
            if store:
                _put_mode(solver, state, linear, mode)
                answer["output"] = store(solver, answer)
        return answer

    return on_working_ranks(case, comm, work)


def infected_reactions(case: Case) -> dict[str, Expression]:
    return {species.name: species.reaction for species in case.species if species.name not in case.disease_free}


def disease_free_state(solver: Solver) -> np.ndarray:
    case = solver.problem.case
    state = solver.grid.zeros(len(case.species))
    for name, expression in case.disease_free.items():
        solver.problem.fill(state[case.species_names.index(name)], expression, 0.0)
    return state


def source_of_infection(solver: Solver, state: np.ndarray) -> str | None:
    """An infected species that a source or a wall feeds even in the disease-free state."""
    rates = maximum(
        solver.comm, [magnitude(block[solver.grid.owned]) for block in solver.system.rates(state, solver.t)]
    )
    for species, rate in zip(solver.case.species, rates, strict=True):
        data = species.wall_data
        on_walls = maximum(solver.comm, [0, *(np.max(np.abs(solver.problem.evaluate(one, 0.0))) for one in data)]).max()
        if species.name not in solver.case.disease_free and (0 < rate < np.inf or on_walls):
            return species.name
    return None


def balanced(jacobian: Jacobian) -> Linearisation:
    """With the species in comparable units, since bacteria may be counted in billions and people in fractions."""
    from scipy.linalg import matrix_balance

    return Linearisation(jacobian, matrix_balance(jacobian.sizes, permute=False, separate=True)[1][0])


def _jacobian(solver: Solver, state: np.ndarray, reactions: dict[str, Expression]) -> Jacobian:
    jacobian = Jacobian(solver, reactions)
    if not jacobian.evaluate(state):
        cause = "a reaction has no finite derivative in the disease-free state; give the uninfected species' values"
        raise solver.case.error("epidemic.disease_free", cause)
    return jacobian


def _reproduction_number(solver: Solver, state: np.ndarray, whole: Linearisation) -> float | None:
    """With L = F − V and F the new infections, F/R0 − V has the eigenvalue zero: R0 is an eigenvalue of V⁻¹F."""
    case = solver.problem.case
    if not case.new_infections:
        return None
    reactions = infected_reactions(case)
    others = {name: apply("-", reaction, case.new_infections.get(name, ZERO)) for name, reaction in reactions.items()}
    without = Linearisation(_jacobian(solver, state, others), whole.scales)
    if without.jacobian.bound >= 0 and growth_sign(without)[0] >= 0:
        return float("inf")
    infections = Jacobian(solver, {name: case.new_infections.get(name, ZERO) for name in reactions})
    if infections.evaluate(state) and not infections.sizes.any():
        return 0.0
    without.set_shift(0.0)

    def next_generation(values: np.ndarray) -> np.ndarray:
        return without.solve(whole.apply(values) - without.apply(values), _TOLERANCE / 30)

    return max(dominant(without, next_generation, _TOLERANCE, rightmost=True)[0].real, 0.0)


def _put_mode(solver: Solver, state: np.ndarray, linear: Linearisation, mode: np.ndarray) -> None:
    """The infected species get the mode's size, with a largest value of 1."""
    blocks = linear.unpack(abs(mode))
    blocks /= maximum(solver.comm, [blocks.max()])[0]
    for name, block in zip(linear.jacobian.names, blocks, strict=True):
        state[solver.case.species_names.index(name)] = block
    solver.integrator.state()[...] = state

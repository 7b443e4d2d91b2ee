"""The growth rate of a small outbreak, the basic reproduction number, and their sensitivity to a parameter."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from ..case.case import Case, build
from ..case.scope import CHANGE
from ..diagnostics import notify, says_once
from ..errors import InputError, RunError, choices
from ..expressions import ZERO, Expression, apply, symbol, total
from ..expressions.routes import with_divisors
from ..parallel.ranks import on_working_ranks
from ..parallel.reductions import maximum
from ..parallel.runtime import MPI
from ..solver.solver import Solver
from .equilibrium import largest, snapshot, without_extrapolation
from .jacobian import Jacobian, parts_of
from .linearisation import Linearisation, dominant, growth_sign, leading_mode, varies_in_time

FIELD = "sensitivity"
_TOLERANCE = 1e-9


def with_a_change(case: Case, name: str) -> Case:
    """Rebuild the case with the symbol `CHANGE` added to a parameter wherever that is used."""
    if name not in (known := [*case.parameters, *case.regional_parameters]):
        raise InputError(f'no parameter "{name}" to find the sensitivity to; {choices(name, known)}')
    only = f"the sensitivity is only to a parameter of a reaction or a decay, and {name} is also used"
    document = case.document.overridden({})
    for table in ("events", "observations", "drift"):  # none has a say in R0
        document.tables.pop(table, None)
    try:
        changed = build(document, name)
    except InputError as error:
        raise InputError(f"{only} where a constant is needed, as in a lag: {str(error).partition(': ')[0]}") from None
    reached = {CHANGE, *(name for name, value in changed.disease_free.items() if CHANGE in value.symbols)}
    for species in changed.species:
        if any(reached & tree.symbols for tree in (*species.of_movement, *species.wall_data)):
            raise InputError(f"{only} in the movement or the walls of {species.name}")

    def refuse(_: Expression, divisor: Expression) -> None:
        if CHANGE in divisor.symbols:
            raise InputError(f"{only} in a total that divides")

    for expression in changed.on_nodes:
        with_divisors(expression, refuse)
    return changed


def sensitivity_map(
    solver: Solver,
    changed: Case,
    state: np.ndarray,
    vectors: Sequence[tuple[Linearisation, np.ndarray]],
    number: float | None,
) -> np.ndarray:
    """Map where a change in a parameter does most. With the left and right eigenvectors ψ and φ, and L = F − V,

        d(growth rate) = ⟨ψ, dL φ⟩ / ⟨ψ, φ⟩,        dR0 = R0 ⟨ψ, (dF − R0 dV) φ⟩ / ⟨ψ, F φ⟩

    and the map is what stands under the numerator's integral. `vectors` are ψ and φ. `number` is R0, or None for the
    growth rate.
    """
    case = solver.site.regional.as_stepped(changed)
    names = vectors[0][0].jacobian.names
    fields = solver.system.named(state)
    for side, (linear, vector) in zip("ψφ", vectors, strict=True):
        if solver.comm.allreduce(abs(vector.imag).max(initial=0), MPI.MAX) > 1e-7:
            raise RunError("a small outbreak oscillates as it grows, and the sensitivity of that is not worked out")
        for name, block in zip(names, linear.unpack(vector.real).copy(), strict=True):
            solver.grid.fill_ghosts(block)
            fields[f"#{side} {name}"] = block
    uninfected = {symbol(name): value for name, value in case.disease_free.items()}
    unchanged = {symbol(CHANGE): ZERO}

    def right(name: str) -> Expression:
        return symbol(f"#φ {name}")

    def filled(expression: Expression) -> np.ndarray:
        return solver.problem.fill(solver.grid.zeros(), expression.replace(unchanged), 0.0, fields)

    def products(reactions: Mapping[str, Expression]) -> tuple[np.ndarray, np.ndarray]:
        """Give ψ A φ and ψ dA φ, where A is these reactions' Jacobian."""
        parts = [
            (symbol(f"#ψ {name}"), part)
            for name in names
            for part in parts_of(reactions.get(name, ZERO).replace(uninfected), names, case)
        ]
        changes = (
            weight * inner.varied(CHANGE, right)
            for left, part in parts
            for inner, weight in part.transposed(left, lambda c: c)
        )
        return filled(total(left * part.applied(lambda c: c, right) for left, part in parts)), filled(total(changes))

    whole = products({species.name: species.reaction for species in case.species})[1]
    if number is None:
        overlap = filled(total(symbol(f"#ψ {name}") * right(name) for name in names))
        return whole / solver.totals(overlap).item()
    infections, new = products(case.new_infections)
    return number * (new + number * (whole - new)) / solver.totals(infections).item()


@says_once
def r0(
    case: Case,
    output: str | os.PathLike[str] | None = None,
    comm: MPI.Comm | None = None,
    *,
    overwrite: bool = False,
    sensitivity: str | None = None,
) -> dict[str, Any]:
    """Find the growth rate of a small outbreak in the disease-free state, and R0 if the case names new infections.

    R0 is infinite if an outbreak would not die even without them. `output` gets the shape in which it grows, and the
    map of R0's `sensitivity` to a parameter: or of the growth rate's, if there is no R0.
    """
    case.require_species()
    fields: dict[str, Any] = {f"output.fields.{name}": False for name in case.fields}
    if sensitivity:
        fields[f"output.fields.{FIELD}"] = 0
    case = without_extrapolation(case).replace(fields)
    changed = None if sensitivity is None else with_a_change(case, sensitivity)

    def work(team: MPI.Comm) -> dict[str, Any]:
        storing = nullcontext() if output is None else snapshot(case, team, output, overwrite, "growing mode")
        with storing as store, Solver(case, team) as solver:
            state = _steady_disease_free_state(solver)
            linear = balanced(_jacobian(solver, state, infected_reactions(solver.problem.case)))
            growth_rate, mode = (None, None) if linear.jacobian.is_delayed else leading_mode(linear, _TOLERANCE)
            if growth_rate is None:
                _speak_of_the_delay(solver, linear.jacobian)
            number, generation = _reproduction_number(solver, state, linear)
            answer: dict[str, Any] = {"r0": number, "growth_rate": growth_rate}
            if changed:
                field = _sensitivity(solver, changed, state, linear, number, mode if number is None else generation)
                solver.given_fields[FIELD] = field
                answer[FIELD] = solver.totals(field).item()
            if store:
                _put_mode(solver, state, linear, generation if mode is None else mode)
                answer["output"] = store(solver, answer)
        return answer

    return on_working_ranks(case, comm, work)


def _steady_disease_free_state(solver: Solver) -> np.ndarray:
    """Give the disease-free state, and refuse a case that would not stay in it."""
    case = solver.case
    if key := varies_in_time(solver):
        cause = "depends on t, so there is no single growth rate; put in its mean or its peak, or use threshold"
        raise case.error(key, cause)
    if case.events:
        notify(solver.comm, "the events are left out")
    state = disease_free_state(solver)
    if source := source_of_infection(solver, state):
        raise case.error(
            "epidemic.disease_free",
            f"{source} does not stay at zero by itself, so there is no disease-free state. If it is not"
            " infected, give its value here; if it is, switch off the source or the wall that feeds it",
        )
    return state


def _speak_of_the_delay(solver: Solver, jacobian: Jacobian) -> None:
    if jacobian.recalls_itself and not jacobian.cooperative:
        raise solver.case.error(
            "species",
            "with a delay, and a term that takes infection away for what there is or was elsewhere, even R0 depends on"
            " the lag. Use threshold; or if that species feeds no other, put it in epidemic.disease_free",
        )
    cause = "with a delay the growth rate depends on the lag, and is not given"
    if not solver.case.new_infections:
        raise solver.case.error("epidemic.new_infections", f"{cause}; name the new infections for R0, or use threshold")
    notify(solver.comm, f"{cause}. R0 does not depend on it")


def _sensitivity(
    solver: Solver,
    changed: Case,
    state: np.ndarray,
    whole: Linearisation,
    number: float | None,
    right: np.ndarray | None,
) -> np.ndarray:
    if right is None:
        raise RunError(f"R0 is {number:g}, so it has no derivative")
    adjoint = Linearisation(whole.jacobian, 1 / whole.scales, is_adjoint=True)
    if number is None:
        left = leading_mode(adjoint, _TOLERANCE)[1]
    else:
        left = _next_generation(adjoint, Linearisation(_without_infections(solver, state), adjoint.scales, True))[1]
    return sensitivity_map(solver, changed, state, [(adjoint, left), (whole, right)], number)


def infected_reactions(case: Case) -> dict[str, Expression]:
    """Give the reactions of the species that epidemic.disease_free does not name."""
    return {species.name: species.reaction for species in case.species if species.name not in case.disease_free}


def disease_free_state(solver: Solver) -> np.ndarray:
    """Give the state in which the uninfected species have their given values, and the rest are zero."""
    case = solver.problem.case
    state = solver.grid.zeros(len(case.species))
    for name, expression in case.disease_free.items():
        solver.problem.fill(state[case.species_names.index(name)], expression, 0.0)
    return state


def source_of_infection(solver: Solver, state: np.ndarray) -> str | None:
    """Name an infected species that a source or a wall feeds even in the disease-free state."""
    rates = largest(solver, solver.system.rates(state, solver.t, at_rest=True))
    for species, rate in zip(solver.case.species, rates, strict=True):
        wall_sizes = [np.max(np.abs(solver.problem.evaluate(datum, 0.0))) for datum in species.wall_data]
        on_walls = maximum(solver.comm, [0, *wall_sizes]).max()
        if species.name not in solver.case.disease_free and (0 < rate < np.inf or on_walls):
            return species.name
    return None


def balanced(jacobian: Jacobian) -> Linearisation:
    """Linearise in comparable units, since bacteria may be counted in billions and people in fractions."""
    from scipy.linalg import matrix_balance

    return Linearisation(jacobian, matrix_balance(jacobian.sizes, permute=False, separate=True)[1][0])


def _jacobian(solver: Solver, state: np.ndarray, reactions: dict[str, Expression]) -> Jacobian:
    jacobian = Jacobian(solver, reactions)
    if not jacobian.evaluate(state):
        cause = "a reaction has no finite derivative in the disease-free state; give the uninfected species' values"
        raise solver.case.error("epidemic.disease_free", cause)
    return jacobian


def _without_infections(solver: Solver, state: np.ndarray) -> Jacobian:
    case = solver.problem.case
    reactions = infected_reactions(case).items()
    rest = {name: apply("-", reaction, case.new_infections.get(name, ZERO)) for name, reaction in reactions}
    return _jacobian(solver, state, rest)


def _reproduction_number(
    solver: Solver, state: np.ndarray, whole: Linearisation
) -> tuple[float | None, np.ndarray | None]:
    """With L = F − V and F the new infections, F/R0 − V has the eigenvalue zero: R0 is an eigenvalue of V⁻¹F.

    Give R0, and its vector if it has one.
    """
    case = solver.problem.case
    if not case.new_infections:
        return None, None
    without = Linearisation(_without_infections(solver, state), whole.scales)
    if without.jacobian.bound >= 0 and growth_sign(without)[0] >= 0:
        return float("inf"), None
    infections = Jacobian(solver, {name: case.new_infections.get(name, ZERO) for name in whole.jacobian.names})
    if infections.evaluate(state) and not infections.sizes.any():
        return 0.0, None
    return _next_generation(whole, without)


def _next_generation(whole: Linearisation, without: Linearisation) -> tuple[float, np.ndarray]:
    without.set_shift(0.0)

    def next_generation(values: np.ndarray) -> np.ndarray:
        return without.solve(whole.apply(values) - without.apply(values), _TOLERANCE / 30)

    value, vector = dominant(without, next_generation, _TOLERANCE, rightmost=True)
    return max(value.real, 0.0), vector


def _put_mode(solver: Solver, state: np.ndarray, linear: Linearisation, mode: np.ndarray | None) -> None:
    """The infected species get the mode's size, with a largest value of 1."""
    if mode is None:
        raise RunError("with a delay and no R0 between zero and infinity, there is no shape to store")
    blocks = linear.unpack(abs(mode))
    blocks /= maximum(solver.comm, [blocks.max()])[0]
    for name, block in zip(linear.jacobian.names, blocks, strict=True):
        state[solver.case.species_names.index(name)] = block
    solver.integrator.state()[...] = state

"""Where a change in a parameter does most. With the left and right eigenvectors ψ and φ, and L = F − V,

    d(growth rate) = ⟨ψ, dL φ⟩ / ⟨ψ, φ⟩,        dR0 = R0 ⟨ψ, (dF − R0 dV) φ⟩ / ⟨ψ, F φ⟩

and the map is what stands under the integral above.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ..errors import InputError, RunError, choices
from ..model.case import CHANGE, Case
from ..model.expressions.routes import with_divisors
from ..model.expressions.tree import ZERO, Expression, symbol, total
from ..model.reader import build
from ..parallel.runtime import MPI
from ..running.solver import Solver
from .linearisation import Linearisation
from .tangents import parts_of

FIELD = "sensitivity"


def with_a_change(case: Case, name: str) -> Case:
    """Its expressions have a symbol added to the parameter."""
    if name not in (known := [*case.parameters, *case.regional_parameters]):
        raise InputError(f'no parameter "{name}" to find the sensitivity to; {choices(name, known)}')
    only = f"the sensitivity is only to a parameter of a reaction or a decay, and {name} is also used"
    # Neither has a say in R0.
    unused = {f"events.{one.name}": False for one in case.events} | {
        f"observations.{one}": False for one in case.observations
    }
    try:
        changed = build(case._document.overridden(unused | {f"drift.{one}": False for one in case.drift}), name)
    except InputError as error:
        raise InputError(f"{only} where a constant is needed, as in a lag: {str(error).partition(': ')[0]}") from None
    reached = {CHANGE, *(name for name, one in changed.disease_free.items() if CHANGE in one.symbols)}
    for species in changed.species:
        if any(reached & one.symbols for one in (*species.of_movement, *species.wall_data)):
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
    """`vectors` are the left and the right one. `number` is R0, or None for the growth rate."""
    case, names, fields = (
        solver.site.regional.as_stepped(changed),
        vectors[0][0].jacobian.names,
        solver.system.named(state),
    )
    for side, (linear, vector) in zip("ψφ", vectors, strict=True):
        if solver.comm.allreduce(abs(vector.imag).max(initial=0), MPI.MAX) > 1e-7:
            raise RunError("a small outbreak oscillates as it grows, and the sensitivity of that is not worked out")
        for name, block in zip(names, linear.unpack(vector.real).copy(), strict=True):
            solver.grid.fill_ghosts(block)
            fields[f"#{side} {name}"] = block
    uninfected, unchanged = {symbol(name): one for name, one in case.disease_free.items()}, {symbol(CHANGE): ZERO}

    def right(name: str) -> Expression:
        return symbol(f"#φ {name}")

    def filled(expression: Expression) -> np.ndarray:
        return solver.problem.fill(solver.grid.zeros(), expression.replace(unchanged), 0.0, fields)

    def products(reactions: Mapping[str, Expression]) -> tuple[np.ndarray, np.ndarray]:
        """ψ A φ and ψ dA φ."""
        parts = [
            (symbol(f"#ψ {name}"), part)
            for name in names
            for part in parts_of(reactions.get(name, ZERO).replace(uninfected), names, case)
        ]
        changes = (
            weight * one.varied(CHANGE, right)
            for left, part in parts
            for one, weight in part.transposed(left, lambda c: c)
        )
        return filled(total(left * part.applied(lambda c: c, right) for left, part in parts)), filled(total(changes))

    whole = products({species.name: species.reaction for species in case.species})[1]
    if number is None:
        below, above = filled(total(symbol(f"#ψ {name}") * right(name) for name in names)), whole
    else:
        below, new = products(case.new_infections)
        above = number * (new + number * (whole - new))
    return above / solver.totals(below).item()

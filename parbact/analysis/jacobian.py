"""The Jacobian of the reactions at a state.

An expression's derivative by some species is a sum of parts, which may reach other nodes or the past.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..case.case import Case
from ..expressions import ONE, ZERO, Expression, symbol, total
from ..expressions.operations import differentiate
from ..expressions.routes import Route
from ..parallel.reductions import maximum
from ..solver.solver import Solver

# What is done to each coefficient of a part.
Change = Callable[[Expression], Expression]


class Part(NamedTuple):
    """A part is a coefficient times a species, or times a nonlocal term of some more parts."""

    coefficient: Expression
    species: str = ""
    is_delayed: bool = False
    term: Expression | None = None
    inner: tuple[Part, ...] = ()

    @property
    def is_local(self) -> bool:
        return not (self.term or self.is_delayed)

    def applied(self, coefficient: Change, value: Callable[[str], Expression]) -> Expression:
        """Build the part's expression, with `coefficient` applied to each coefficient and `value` to each species."""
        return coefficient(self.coefficient) * self._operand(coefficient, value)

    def _operand(self, coefficient: Change, value: Callable[[str], Expression]) -> Expression:
        if not self.term:
            return value(self.species)
        inner = total(part.applied(coefficient, value) for part in self.inner)
        return ZERO if inner is ZERO else self.term.with_operands(inner, *self.term.operands[1:])

    def transposed(self, weight: Expression, coefficient: Change) -> Iterator[tuple[Part, Expression]]:
        """Yield this part and each within it, with the weight that a `weight` on its value puts on theirs."""
        yield self, weight
        if term := self.term:
            passed = term.with_operands(coefficient(self.coefficient) * weight, *term.operands[1:])
            if term.operation == "regional":
                route = Route.of(term)
                turned = route._replace(from_people=route.to_people, to_people=route.from_people, is_transposed=True)
                passed = turned.over(*passed.operands)
            for part in self.inner:
                yield from part.transposed(passed, coefficient)

    def varied(self, name: str, value: Callable[[str], Expression]) -> Expression:
        """Differentiate the part by a symbol in its own coefficient."""
        return differentiate(self.coefficient, {name: ONE}, everywhere=True) * self._operand(lambda c: c, value)


def parts_of(expression: Expression, names: Collection[str], case: Case) -> tuple[Part, ...]:
    """Differentiate an expression by the named species, at a steady state, whose past is like its present."""
    delays = {delay: name for delay, (name, _) in case.delays.items()}
    varying = {*names, *(delay for delay, name in delays.items() if name in names)}
    terms = {
        symbol(f"#term {n}"): term for n, term in enumerate(expression.terms) if not term.symbols.isdisjoint(varying)
    }
    flat = expression.replace({term: placeholder for placeholder, term in terms.items()})
    at_rest = {symbol(delay): symbol(name) for delay, name in delays.items()}

    def slope(name: str) -> Expression:
        return differentiate(flat, {name: ONE}).replace(terms).replace(at_rest)

    parts = [Part(slope(name), delays.get(name, name), name in delays) for name in sorted(varying & flat.symbols)]
    parts += [
        Part(slope(placeholder.label), term=term, inner=parts_of(term.operands[0], names, case))
        for placeholder, term in terms.items()
    ]
    return tuple(part for part in parts if part.coefficient is not ZERO)


class Jacobian:
    """It holds ∂r/∂w on the block for some species' reactions, and what its size says of L's eigenvalues."""

    def __init__(self, solver: Solver, reactions: Mapping[str, Expression]) -> None:
        self.solver = solver
        self.names = list(reactions)
        self.species = [species for species in solver.case.species if species.name in reactions]
        self.parts = parts = [parts_of(reaction, self.names, solver.problem.case) for reaction in reactions.values()]
        self._blocks: dict[Expression, tuple[str, np.ndarray]] = {}  # of the coefficients, with their names as maps
        self.entries = {
            (row, self.names.index(part.species)): self._stored(part.coefficient)[1]
            for row, row_parts in enumerate(parts)
            for part in row_parts
            if part.is_local
        }
        self._nonlocal_parts = [[part for part in row_parts if not part.is_local] for row_parts in parts]
        reaching = [
            inner
            for row_parts in self._nonlocal_parts
            for part in row_parts
            for inner, _ in part.transposed(ONE, self.as_map)
        ]
        self.recalls_itself = any(part.is_delayed for part in reaching)  # and not only other species
        self._reaching = [self._stored(part.coefficient)[1] for part in reaching]
        self.is_delayed = any(not reaction.symbols.isdisjoint(solver.case.delays) for reaction in reactions.values())
        self._movers = {n: mover for n, mover in solver.system.movers.items() if mover.species.name in self.names}
        # The species whose movement depends on one of these.
        self._responsive = [n for n, mover in self._movers.items() if not mover.reads.isdisjoint(self.names)]
        self.moves_with_state = bool(self._responsive)
        self.state: dict[str, np.ndarray] = {}  # a new one at each evaluation, if any movement reads it

    def slopes(self) -> list[np.ndarray]:
        """Give the entries, and the sizes of the coefficients that reach beyond a node."""
        return [*self.entries.values(), *map(abs, self._reaching)]

    def _stored(self, coefficient: Expression) -> tuple[str, np.ndarray]:
        if coefficient not in self._blocks:
            self._blocks[coefficient] = f"J{len(self._blocks)}#", self.solver.grid.zeros()
        return self._blocks[coefficient]

    def as_map(self, coefficient: Expression) -> Expression:
        """Give the symbol of the map that holds a coefficient's values."""
        return symbol(self._stored(coefficient)[0])

    @property
    def maps(self) -> dict[str, np.ndarray]:
        return dict(self._blocks.values())

    def _row_sums(self, row: int, name: str, coefficient: Change) -> np.ndarray:
        """Sum a row's nonlocal parts, with the species `name` at 1. Terms keep signs, so that bounds them."""
        tree = total(
            part.applied(coefficient, lambda other: ONE if other == name else ZERO)
            for part in self._nonlocal_parts[row]
        )
        problem = self.solver.problem
        return problem.on_land(problem.fill(self.solver.grid.zeros(), tree, 0.0, self.maps))

    def evaluate(self, state: np.ndarray) -> bool:
        """Evaluate at a state of all the case's species, ghosts included, and say whether every entry is finite."""
        solver = self.solver
        fields = dict(zip(solver.case.species_names, state, strict=True))
        for tree, (_, block) in self._blocks.items():
            solver.problem.fill(block, solver.system.kinetics.as_seen(tree), solver.t, fields)
        if any(mover.reads for mover in self._movers.values()):
            self.state = solver.system.as_seen_by_movement(state.copy())
        extremes = self._local_extremes()
        highest, minus_lowest = extremes
        reach, holding_back = self._nonlocal_sizes()
        if not (np.isfinite(extremes).all() and np.isfinite(reach).all()):
            return False

        decay = np.diag([species.decay for species in self.species])
        is_coupling = ~np.eye(len(self.names), dtype=bool)
        self.sizes = extremes.max(axis=0) + reach
        self.own_rates = np.diag(decay - (highest - minus_lowest) / 2)
        # No species holds another back. Then solutions keep their order, and L's leading eigenvalue is real.
        self.cooperative = bool((minus_lowest <= 1e-6 * self.sizes)[is_coupling].all())
        self.cooperative &= bool((holding_back <= 1e-6 * self.sizes).all())
        # Diffusion only damps, so no eigenvalue of L lies to the right of this.
        self.bound = float(np.linalg.eigvals(np.where(is_coupling, self.sizes, highest + reach - decay)).real.max())
        fastest = float(abs(np.linalg.eigvals(self.sizes + abs(decay))).max())
        self.typical_rate = fastest or self._mixing_rate() or 1 / solver.case.time.end
        # Movement that answers to a species that is there can pile it up.
        self.piles_up = any(solver.comm.allreduce(bool(state[n].any())) for n in self._responsive)
        self.cooperative &= not self.piles_up
        return True

    def _local_extremes(self) -> np.ndarray:
        """Give each entry's highest value on land, and minus its lowest, as two matrices."""
        extremes = np.zeros((2, len(self.names), len(self.names)))
        for (row, column), block in self.entries.items():
            entry = self.solver.problem.on_land(block)
            extremes[:, row, column] = entry.max(initial=-np.inf), -entry.min(initial=np.inf)
        return maximum(self.solver.comm, extremes)

    def _nonlocal_sizes(self) -> np.ndarray:
        """Bound the nonlocal parts, and how much of them holds a species back, as two matrices."""
        sizes = np.zeros((2, len(self.names), len(self.names)))
        if any(self._nonlocal_parts):
            for row, column in np.ndindex(sizes.shape[1:]):
                size = self._row_sums(row, self.names[column], lambda c: abs(self.as_map(c)))
                signed = self._row_sums(row, self.names[column], self.as_map)
                sizes[:, row, column] = size.max(initial=0), (size - signed).max(initial=0)
        return maximum(self.solver.comm, sizes)

    def _mixing_rate(self) -> float:
        """Estimate the rate at which the fastest movement crosses the grid."""
        along_axes = (zip(mover.rates, self.solver.case.cells, strict=True) for mover in self._movers.values())
        return max((rate / 6 / cells**2 for pairs in along_axes for rate, cells in pairs), default=0)

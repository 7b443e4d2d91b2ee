"""The reactions as the schemes see them.

The compact operator undershoots zero beside a steep front. A reaction could feed on that, or fail on its fractional
power, so it sees max(w, 0) for each species that cannot truly be negative. w itself is left alone: nothing is created.
"""

import functools
from collections.abc import Callable, Collection, Mapping

import numpy as np

from ..domain.problem import Problem
from ..expressions import ONE, ZERO, Expression, number, symbol, total, where
from ..expressions.intervals import EVERYTHING, Interval, enclose
from ..expressions.operations import SlopeFilter, differentiate, evaluate
from ..expressions.parser import COMPARISONS

FormulaMatrix = dict[tuple[int, int], Expression]  # without its zeros
_JUMPING = (*COMPARISONS, "and", "or", "not", "where", "floor", "mod")


class Kinetics:
    """The reactions with their undershoots clipped, and their Jacobian."""

    def __init__(self, problem: Problem, start_nonnegative: Collection[str] | None = None) -> None:
        """Collective. With no word on how the species start, the reactions are taken as they are written."""
        self._problem = problem
        self._names = problem.case.species_names
        self._written = [species.reaction for species in problem.case.species]
        self.reactions = self._written
        self._seen: dict[Expression, Expression] = {}
        self.proven: set[str] | None = None
        self.clipped: set[str] = set()
        if start_nonnegative is None:
            return

        self.proven = proven = _proven_nonnegative(problem, start_nonnegative)
        clipped = [
            species.name
            for species in problem.case.species
            if (species.name in proven if species.nonnegative is None else species.nonnegative)
        ]
        self.clipped = set(clipped)
        slopes = self.jacobian()
        earlier = [symbol(delay) for delay, (name, _) in problem.case.delays.items() if name in clipped]
        self._seen |= {lagged: where(lagged < ZERO, ZERO, lagged) for lagged in earlier}
        # Terms hide their slopes, so what they read is clipped. What they carry must not be, or it would be created.
        inside = {name for reaction in self._written for term in reaction.terms for name in term.symbols}
        clipped = [name for name in clipped if self._names.index(name) not in self.carried]
        at_zero = self._harmless_near_zero(slopes, [n for n, name in enumerate(self._names) if name in proven])
        # What is linear, and harmless, sees the whole of w either way.
        for n, name in enumerate(self._names):
            column = [slope for place, slope in slopes.items() if place[1] == n]
            if name in clipped and (
                name in inside or not (n in at_zero and all(slope.symbols.isdisjoint(self._names) for slope in column))
            ):
                self._seen[symbol(name)] = where(symbol(name) < ZERO, ZERO, symbol(name))
        below = {n: w - self._seen[w] for n in at_zero if (w := symbol(self._names[n])) in self._seen}
        self.reactions = [
            self.as_seen(reaction) + total(at_zero[n].get(row, ZERO) * part for n, part in below.items())
            for row, reaction in enumerate(self._written)
        ]

    @property
    def form(self) -> tuple[object, ...]:
        """What compiled steps depend on."""
        roots = [
            node
            for reaction in self.reactions
            for node in reaction.parts
            if node.operation == "^" and self.is_root(node)
        ]
        return self.reactions, self._seen, roots, self.clipped & self._moving_by

    @property
    def _moving_by(self) -> set[str]:
        return {
            name
            for species in self._problem.case.species
            for coefficient in species.of_movement
            for name in coefficient.symbols
        }

    @functools.cached_property
    def carried(self) -> set[int]:
        """The species that terms carry elsewhere, at a rate that no species has a say in."""
        numbers = set()
        for reaction in self._written:
            stand_ins = {term: symbol(f"#term {n}") for n, term in enumerate(reaction.terms)}
            varying = {
                *self._names,
                *(stand_in.label for term, stand_in in stand_ins.items() if not term.symbols.isdisjoint(self._names)),
            }
            for term, stand_in in stand_ins.items():
                if differentiate(reaction.replace(stand_ins), {stand_in.label: ONE}).symbols.isdisjoint(varying):
                    numbers |= {n for n, name in enumerate(self._names) if name in term.symbols}
        return numbers

    @functools.cached_property
    def switched(self) -> dict[str, str]:
        """The species whose reactions may jump with a species' value, each with one such species."""
        cause_of = {}
        for name, reaction in zip(self._names, self._written, strict=True):
            tests = [
                node.operands[0] if node.operation == "where" else node
                for node in reaction.parts
                if node.operation in _JUMPING
            ]
            if causes := [other for other in self._names if any(other in test.symbols for test in tests)]:
                cause_of[name] = name if name in causes else causes[0]
        return cause_of

    def as_seen(self, expression: Expression) -> Expression:
        """Replace each clipped species w in an expression by max(w, 0)."""
        return expression.replace(self._seen)

    def jacobian(self, slope_filter_for: Callable[[str], SlopeFilter] | None = None) -> FormulaMatrix:
        """∂r/∂w, without the decay."""
        entries = {
            (row, column): differentiate(reaction, {name: ONE}, slope_filter_for(name) if slope_filter_for else None)
            for row, reaction in enumerate(self._written)
            for column, name in enumerate(self._names)
            if name in reaction.symbols
        }
        return {place: self.as_seen(entry) for place, entry in entries.items() if entry is not ZERO}

    def is_root(self, node: Expression) -> bool:
        """Whether a node is finite at a point where its slope is not."""
        if node.operation != "^":
            return node.operation == "sqrt"
        exponent = node.operands[1]
        constants = self._problem.constants
        return not exponent.symbols <= constants.keys() or 0 <= evaluate(exponent, constants) < 1

    def _harmless_near_zero(self, slopes: FormulaMatrix, columns: list[int]) -> dict[int, dict[int, Expression]]:
        """Those columns of the Jacobian at w = 0 that cannot make an undershoot grow.

        They act on the part below zero too. Otherwise it would never die off, and would outlast a dying species.
        """
        ranges = self._problem.ranges | dict.fromkeys([*self._names, *self._problem.case.delays], (0.0, 0.0))
        zeros = {symbol(name): ZERO for name in self._names}
        bound = np.diag([-species.decay for species in self._problem.case.species]).astype(float)
        at_zero: dict[int, dict[int, Expression]] = {n: {} for n in columns}
        for (row, column), slope in slopes.items():
            if column in at_zero:
                low, high = map(float, enclose(slope, ranges))
                bound[row, column] += (high if row == column else max(-low, high)) if high - low < np.inf else np.inf
                at_zero[column][row] = finite_or_zero(slope.replace(zeros))
                if low == high:  # a symbol, so that the form serves for other parameters
                    self._problem.constants[name := f"#slope {row} {column}"] = low
                    at_zero[column][row] = symbol(name) if low else ZERO
        kept = [n for n in columns if np.isfinite(bound[:, n]).all() and bound[n, n] <= 0]
        among = bound[np.ix_(kept, kept)]
        if kept and np.linalg.eigvals(among).real.max() > 1e-9 * abs(among).max():
            return {}
        return {n: at_zero[n] for n in kept}


def finite_or_zero(expression: Expression) -> Expression:
    return where(abs(expression) < number(np.inf), expression, ZERO)


def _proven_nonnegative(problem: Problem, start_nonnegative: Collection[str]) -> set[str]:
    """The most species such that none is drained while it is zero and the rest of them are not negative."""
    known = problem.ranges
    case = problem.case

    def is_nonnegative(
        expression: Expression, ranges: Mapping[str, Interval], here: Mapping[str, Interval] = {}
    ) -> bool:
        return bool(enclose(expression, {**ranges, **here}, ranges)[0] >= 0)

    granted = {species.name for species in case.species if species.nonnegative}
    proven = [
        species
        for species in case.species
        if species.name in start_nonnegative
        and all(is_nonnegative(data, known) for data in species.wall_data)
        and (not species.history or is_nonnegative(species.history, known | {"t": (-np.inf, 0.0)}))
    ]
    while True:
        ranges = known | dict.fromkeys(case.species_names, EVERYTHING)
        ranges |= dict.fromkeys([*granted, *(species.name for species in proven)], (0.0, np.inf))
        ranges |= {delay: ranges.get(name, EVERYTHING) for delay, (name, _) in case.delays.items()}
        drained = {name for event in case.events for name, value in event.values if not is_nonnegative(value, ranges)}
        left = [
            species
            for species in proven
            if species.name not in drained and is_nonnegative(species.reaction, ranges, {species.name: (0.0, 0.0)})
        ]
        if len(left) == len(proven):
            return {species.name for species in left}
        proven = left

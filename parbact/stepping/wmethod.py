"""One step of the W-method on one grid, as a list of calls. `tableau` has its equations.

I − θτT is a product of the reactions' Jacobian at each node, decay included, and of each species' movement.

If a reaction is fast, it comes first: otherwise movement would pass on what it has not yet damped. If all are slow,
movement does: otherwise they would hand its short waves to species that do not move, where nothing smooths them.
If movement is slow too, members leave T out, and the step is explicit.
"""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ..codegen.compiler import Call
from ..codegen.kernels import step_size
from ..codegen.nodes import runs_of
from ..expressions import ONE, ZERO, Expression, apply, number, symbol, total, where
from ..expressions.operations import OPERATIONS, SlopeFilter
from ..linear import Solve, exchange
from ..space import Samples
from .kinetics import FormulaMatrix, finite_or_zero
from .system import System
from .tableau import HALVES, KUTTA, Tableau

if TYPE_CHECKING:
    from ..linear.flux import FluxStage
    from ..space.flux import FluxMovement

# Below this share of its species' size, a value is too near a root's infinite slope for that to say anything.
_NEAR_ZERO = 1e-3

Measures = Mapping[int, list[Expression]]  # of each kind in `step_size`, a formula for each species


class Elimination(NamedTuple):
    """Gaussian elimination at each node, written out as formulas with only the entries that are not zero.

    There is no pivoting: the matrix is I − σJ, and a step so long that a pivot nears zero is rejected.
    """

    order: list[int]
    entries: FormulaMatrix  # L below the diagonal in that order, U above it, and on it the pivots' reciprocals
    pivots: dict[int, Expression]

    def solve(self, right: Sequence[Expression]) -> list[Expression]:
        x = list(right)
        order = self.order
        entries = self.entries
        for n, i in enumerate(order):
            x[i] = x[i] - total(entries.get((i, j), ZERO) * x[j] for j in order[:n])
        for n, i in reversed(list(enumerate(order))):
            x[i] = (x[i] - total(entries.get((i, j), ZERO) * x[j] for j in order[n + 1 :])) * entries[i, i]
        return x


def factorise(matrix: FormulaMatrix, size: int) -> Elimination:
    """Factorise a matrix of formulas. Each pivot is the one that fills in least, by Markowitz's rule."""
    entries = dict(matrix)
    left = list(range(size))
    order: list[int] = []
    pivots: dict[int, Expression] = {}

    def crossing(k: int) -> tuple[list[int], list[int]]:
        return [i for i in left if i != k and (i, k) in entries], [j for j in left if j != k and (k, j) in entries]

    while left:
        k = min(left, key=lambda k: len(crossing(k)[0]) * len(crossing(k)[1]))
        rows, columns = crossing(k)
        pivots[k] = entries[k, k]
        entries[k, k] = ONE / entries[k, k]
        for i in rows:
            entries[i, k] = entries[i, k] * entries[k, k]
            for j in columns:
                entries[i, j] = entries.get((i, j), ZERO) - entries[i, k] * entries[k, j]
        left.remove(k)
        order.append(k)
    return Elimination(order, entries, pivots)


class StepArrays(NamedTuple):
    """The arrays that the steps on all grids share with their controller."""

    step: np.ndarray
    tableau: np.ndarray  # of the step in hand
    is_halved: np.ndarray
    shift: np.ndarray  # 1 and θτ
    times: np.ndarray  # of the four stages, and of the step's middle
    measured: np.ndarray
    sizes: np.ndarray  # of the species in each member, at the last try


class ExplicitCalls(NamedTuple):
    """An explicit step: the `first` pass, which also measures how stiff the reactions are, and two ways to go on."""

    first: list[Call]
    kutta: list[Call]
    heun: list[Call]


class WMethod:
    """The state on one grid, and the lists of calls from which the controller puts a step together."""

    def __init__(self, system: System, controls: StepArrays) -> None:
        self.system = system
        self._controls = controls
        self._nodes = system.nodes
        case = system.case
        grid = system.grid
        array = system.nodes.array
        self.state = grid.zeros(len(case.species))
        self._slopes = grid.zeros(4, len(case.species))
        system.start(self.state)
        self._w = [*map(array, self.state)]
        self._k = [[*map(array, blocks)] for blocks in self._slopes]
        self._tau = array(controls.step)
        self._sigma = array(controls.shift[1:])
        self._implicit = {
            n: system.stages.implicit(mover, case.time.scheme, controls.shift) for n, mover in system.movers.items()
        }
        self._stage_values = {n: grid.zeros() for n in system.movers}
        self._unmoved_errors = {n: grid.zeros() for n in system.movers}
        self._samples: dict[int, Samples] = {}
        # 1 where a species obeys its equation, and 0 on its value walls.
        self._free = [system.movers[n].free if n in system.movers else ONE for n in range(len(case.species))]
        # A ghost has no movement of its own, so what is summed there before the factors means nothing.
        is_owned = np.zeros(grid.shape, bool)
        is_owned[grid.owned] = True
        self._is_owned = self._nodes.table(is_owned) if grid.has_ghosts and case.is_flux_form else ONE

        self._uncommuting = {
            n: cast("FluxMovement", mover)
            for n, mover in system.movers.items()
            if case.is_flux_form and len(mover.species.moves_along) > 1 and case.time.scheme == "adi"
        }
        self._tableau = Tableau(np.array([*map(self._weight, range(KUTTA.table.size))]).reshape(KUTTA.table.shape))

        self.factorise = [
            call for n, stage in self._implicit.items() if not system.movers[n].varies for call in stage.factorise()
        ]
        self.begin = self._linearise()
        self.reactions_first = [call for i in range(4) for call in self._stage(i)] + self._finish(self._k[3])
        self.movement_first: list[Call] = []
        if self._may_move_first():
            self.movement_first = [call for i in range(4) for call in self._stage_moving_first(i)]
            self.movement_first += self._finish(self._factors.solve(self._k[3]))
        self.explicit = ExplicitCalls([], [], [])
        # Members are what fits wait for, and their grids are coarse.
        is_steady = not any(mover.varies for mover in system.movers.values())
        if grid.width > 1 and is_steady and (self._may_move_first() or not system.movers):
            self.explicit = self._explicit_step()
        self.feed = self._nodes.feed(controls.times[4:])
        self.accept = self._nodes.assign(zip(self.state, self._k[3], strict=True))

    @property
    def iterations(self) -> int:
        return max((stage.iterations for stage in self._implicit.values()), default=0)

    @property
    def steady_rate(self) -> float:
        """The fastest of the movements whose factors may not commute. Those that vary are measured in each step."""
        return max((mover.fastest.max() for mover in self._uncommuting.values() if not mover.varies), default=0.0)

    def _weight(self, place: int) -> Expression:
        """A number, unless it changes with the tableau."""
        usual, other = KUTTA.table.flat[place], HALVES.table.flat[place]
        if self._uncommuting and usual != other:
            return self._nodes.array(self._controls.tableau.ravel()[place : place + 1])
        return number(usual)

    def load_walls(self) -> None:
        """Load the walls that do not vary. Others may have used the explicit stages since the last step."""
        for stage in self.system.explicit.values():
            if not (stage.walls.vary or stage.walls.are_silent):
                stage.walls.load(stage.walls.sample(0.0), inflow=(1,))

    def _stage(self, i: int) -> list[Call]:
        """With J the reactions' Jacobian and σ = θτ, solve with the reactions' factor first:

        (I − σJ)(I − σA) Kᵢ = τ f(t + cᵢτ, w + Σ Aᵢⱼ Kⱼ) + Σ Lᵢⱼ Kⱼ + στ ρᵢ ∂f/∂t
        """
        nodes = self._nodes
        slopes = self._slopes[i]
        k = self._k[i]
        calls: list[Call] = []
        if i:
            values = self._combine(self._tableau.a[i], self._w)
            stores = [(block, values[n]) for n, block in self._stage_values.items()]
            calls += nodes.assign([*zip(slopes, self._reactions(i, values, self._time_slopes), strict=True), *stores])
        for n, stage in self.system.explicit.items():
            calls += self._refresh(n, i)
            if stage.walls.vary:
                calls.append(functools.partial(self._load_walls, n, i))
            calls += stage.calls(Solve(slopes[n], self._stage_values[n] if i else self.state[n], k[n], np.ones(1)))

        right = self._combine(self._tableau.couplings[i], [self._tau * rate for rate in k])
        reacted = self._factors.solve(right)
        sums = [self._unmoved(n, i, reacted[n]) for n in self._implicit]
        calls += nodes.assign([*zip(slopes, reacted, strict=True), *sums])
        calls += self._react_on_walls(slopes, k)
        for n, stage in self._implicit.items():
            calls += stage.calls(Solve(slopes[n], self.state[n], k[n], None))
        return calls

    def _may_move_first(self) -> bool:
        """Behind a mass matrix, or on walls that vary, the order of the factors is bound up with the walls' terms."""
        movers = self.system.movers.values()
        varies_in_time = self.system.problem.varies_in_time
        on_walls = [(mover, data) for mover in movers for data in mover.species.wall_data if data is not ZERO]
        are_steady = not any(mover.varies or varies_in_time(data) for mover, data in on_walls)
        return bool(movers) and are_steady and not any(mover.has_mass for mover in movers)

    def _stage_moving_first(self, i: int) -> list[Call]:
        """As `_stage`, with (I − σA)(I − σJ) on the left.

        Its first pass also ends the stage before, whose slopes have only been through the movement's factors.
        """
        nodes = self._nodes
        slopes = self._slopes[i]
        k = self._k[i]
        calls: list[Call] = []
        if i:
            # The very first slopes are stored as rates, and only those that move have been scaled since.
            last = self._factors.solve(
                [slope if i > 1 or n in self._implicit else self._tau * slope for n, slope in enumerate(self._k[i - 1])]
            )
            values = self._combine(self._tableau.a[i], self._w, {i - 1: last})
            rates = [self._tau * rate for rate in self._reactions(i, values, self._time_slopes)]
            stores = [
                *zip(self._slopes[i - 1], last, strict=True),
                *((self._stage_values[n], values[n]) for n in self._implicit),
            ]
            calls += nodes.assign(
                [*stores, *zip(slopes, self._combine(self._tableau.couplings[i], rates, {i - 1: last}), strict=True)]
            )
        for n, stage in self._implicit.items():
            rate = cast("FluxStage", self.system.explicit[n]).rate(self._stage_values[n] if i else self.state[n])
            right = where(self._free[n], k[n] + self._tau * rate if i else self._tau * (k[n] + rate), ZERO)
            calls += self._refresh(n, i) + nodes.assign([(slopes[n], right), self._unmoved(n, i, right)])
            calls += stage.calls(Solve(slopes[n], self.state[n], k[n], None))
        return calls

    def _explicit_step(self) -> ExplicitCalls:
        """With T = 0 the method is Kutta's 3/8 rule. Each stage's values y follow from the earlier ones:

            y₁ = w + τ f(w)/3,    y₂ = 2w − y₁ + τ f(y₁),    y₃ = 2y₁ − y₂ + τ f(y₂),
            w_new = (6y₂ + 3y₃ − w + τ f(y₃))/8

        Heun's method of third order has the same first stage:

            y₂ = w + 2τ f(y₁)/3,    w_new = (w + 3y₁ + 3τ f(y₂))/4

        So no slope is stored. They are written as differences, so that a state that should rest does so exactly.
        """
        w, y1, y2, y3 = (np.array(formulas) for formulas in (self._w, *self._k[:3]))
        f0, f1, f2, f3 = map(self._explicit_slopes, range(4), [self.state, *self._slopes[:3]])
        return ExplicitCalls(
            first=self._explicit_pass(0, w + 1 / 3 * f0, self._before_explicit),
            kutta=[
                *self._explicit_pass(1, w + (w - y1) + f1),
                *self._explicit_pass(2, y1 + (y1 - y2) + f2),
                *self._explicit_end(
                    w + 1 / 8 * (6 * (y2 - w) + 3 * (y3 - w) + f3), 1 / 24 * (6 * (y1 - w) - 3 * (y3 - w) + f3)
                ),
            ],
            heun=[
                *self._explicit_pass(1, w + 2 / 3 * f1),
                *self._explicit_end(w + 3 / 4 * (y1 - w + f2), 1 / 8 * (3 * (y1 - w) - 3 * (y2 - w) + f2)),
            ],
        )

    def _explicit_pass(self, i: int, values: Iterable[Expression], measures: Measures | None = None) -> list[Call]:
        blocks = self._slopes[i]
        calls = self._nodes.assign(zip(blocks, values, strict=True), self._measuring(measures or {}))
        return calls + [call for n in self._implicit for call in exchange(self.system.grid, blocks[n])]

    def _explicit_end(self, new: np.ndarray, errors: np.ndarray) -> list[Call]:
        """On w′ = λw either estimate is (λτ)³/36, which stands to Kutta's true error as an implicit step's does."""
        slacks = [species.slack for species in self.system.case.species]
        measures = {
            step_size.ERROR: [1 / slack * self._is_owned * error for slack, error in zip(slacks, errors, strict=True)],
            step_size.OLD: self._w,
            step_size.NEW: [self._is_owned * value for value in new],
        }
        return self._explicit_pass(3, new, measures)

    def _explicit_slopes(self, i: int, blocks: np.ndarray) -> np.ndarray:
        """τ f of a stage's values."""
        rates = self.system.reactions([*map(self._nodes.array, blocks)], self._controls.times[i : i + 1])
        for n, stage in self.system.explicit.items():
            rate = rates[n] + cast("FluxStage", stage).rate(blocks[n])
            rates[n] = rate if self._free[n] is ONE else where(self._free[n], rate, ZERO)
        return np.array([self._tau * rate for rate in rates])

    def _unmoved(self, n: int, i: int, right: Expression) -> tuple[np.ndarray, Expression]:
        """The sum so far of the error's estimate, as it is before the movement's factors."""
        block = self._unmoved_errors[n]
        return block, self._tableau.error[i] * right + (self._nodes.array(block) if i else ZERO)

    def _refresh(self, n: int, i: int) -> list[Call]:
        """For a movement that varies. T is then that of the step's start, and the order 3."""
        if not self.system.movers[n].varies:
            return []
        values = self._combine(self._tableau.a[i], self._w)
        calls = self.system.refresh(n, self._controls.times[i : i + 1], values, is_trial=i > 0)
        return calls + ([] if i else self._implicit[n].factorise())

    def _finish(self, last: list[Expression]) -> list[Call]:
        """Measure the step, and leave w_new = w + Σ bᵢ Kᵢ in the place of the last slopes."""
        new = self._combine(self._tableau.b, self._w, {3: last})
        errors = self._combine(self._tableau.error, None, {3: last})
        errors = [1 / species.slack * error for species, error in zip(self.system.case.species, errors, strict=True)]
        measures = {step_size.ERROR: errors, step_size.OLD: self._w, step_size.NEW: new}
        unmoved = {
            n: self._free[n] * self._is_owned * self._nodes.array(block) for n, block in self._unmoved_errors.items()
        }
        measures[step_size.UNMOVED] = [unmoved.get(n, ZERO) for n in range(len(new))]
        rates = {n: mover.fastest_here for n, mover in self._uncommuting.items() if mover.varies}
        measures[step_size.RATE] = [rates.get(n, ZERO) for n in range(len(new))]
        return self._nodes.assign(zip(self._slopes[3], new, strict=True), self._measuring(measures))

    def _combine(
        self, weights: np.ndarray, start: list[Expression] | None = None, known: Mapping[int, list[Expression]] = {}
    ) -> list[Expression]:
        """`known` are formulas for some stages' slopes, in the place of those that are stored."""
        slopes = [known.get(i, k) for i, k in enumerate(self._k)]
        sums = [total(weight * k[n] for weight, k in zip(weights, slopes, strict=True)) for n in range(len(self._w))]
        return [first + rest for first, rest in zip(start, sums, strict=True)] if start else sums

    def _reactions(self, i: int, values: list[Expression], time_slopes: list[Expression]) -> list[Expression]:
        """r − a w + σ ρᵢ ∂r/∂t, at a stage's values."""
        rates = self.system.reactions(values, self._controls.times[i : i + 1])
        return [
            rate + self._tableau.rho[i] * self._sigma * slope for rate, slope in zip(rates, time_slopes, strict=True)
        ]

    def _linearise(self) -> list[Call]:
        """One pass for all that depends only on the step's start: the factors, ∂f/∂t, and the first reactions."""
        system = self.system
        count = len(self._w)
        matrix = {(n, n): ONE for n in range(count)}
        for (row, column), entry in self._jacobian.items():
            matrix[row, column] = matrix.get((row, column), ZERO) - self._free[row] * (self._sigma * entry)
        factors = factorise(matrix, count)
        time_slopes = [
            self._at_start(system.problem.time_derivative(reaction, self._slope_filter(None)))
            for reaction in system.kinetics.reactions
        ]
        varying = [
            formula for formula in (*factors.entries.values(), *time_slopes) if not self._nodes.is_uniform(formula)
        ]
        blocks = {formula: system.grid.zeros() for formula in varying}
        kept = {formula: self._nodes.array(block) for formula, block in blocks.items()}
        self._factors = factors._replace(entries={at: kept.get(entry, entry) for at, entry in factors.entries.items()})
        self._time_slopes = [kept.get(formula, formula) for formula in time_slopes]

        # An implicit step would damp what grows too fast for it, and if that is still small, no error would show.
        lowest = [apply("min", factors.pivots[n], matrix[n, n]) for n in range(count)]
        inflows = [
            total(abs(matrix.get((n, m), ZERO) * w) for m, w in enumerate(self._w) if m != n) for n in range(count)
        ]
        growth = [where(pivot < ONE, ONE - pivot, ZERO) for pivot in lowest]
        stiffness = [matrix[n, n] - ONE for n in range(count)]
        damped = [inflow * factors.entries[n, n] for n, inflow in enumerate(inflows)]
        measures = {step_size.GROWTH: growth, step_size.ROUNDING: damped, step_size.STIFFNESS: stiffness}
        # An explicit step asks only for the largest of all species.
        self._before_explicit = {
            step_size.GROWTH: [_largest([ZERO, *(ONE - pivot for pivot in lowest)])],
            step_size.ROUNDING: inflows,
            step_size.STIFFNESS: [_largest([abs(entry) for entry in stiffness if entry is not ZERO] or [ZERO])],
        }
        stores = [*zip(self._slopes[0], self._reactions(0, self._w, time_slopes), strict=True)]
        return self._nodes.assign(
            [*stores, *((block, formula) for formula, block in blocks.items())], self._measuring(measures)
        )

    def _measuring(self, measures: Measures) -> list[tuple[np.ndarray, Expression]]:
        """Each member has a lane of its own."""
        return [
            (lanes[kind][None, None] if self.system.grid.width > 1 else lanes[kind], formula)
            for kind, formulas in measures.items()
            for lanes, formula in zip(self._controls.measured, formulas, strict=False)
            if formula is not ZERO
        ]

    def _at_start(self, expression: Expression) -> Expression:
        arrays = self.system.named(self._w)
        arrays |= {
            f"#{name}": self._nodes.array(size)
            for name, size in zip(arrays, self._controls.sizes[:, None, None], strict=True)
        }
        return self._nodes.formula(expression, self._controls.times[:1], arrays)

    def _slope_filter(self, name: str | None) -> SlopeFilter:
        """A term is taken explicitly where its slope overflows, and a root where its slope is nearly infinite."""

        def slope_filter(node: Expression, slope: Expression) -> Expression:
            if node.operation in ("/", "sqrt") or OPERATIONS[node.operation].costly:
                slope = finite_or_zero(slope)
            if name and self.system.kinetics.is_root(node):
                return where(_NEAR_ZERO * symbol(f"#{name}") < abs(symbol(name)), slope, ZERO)
            return slope

        return slope_filter

    @functools.cached_property
    def _jacobian(self) -> FormulaMatrix:
        """Terms stay out of it. So does all that leaves a species that they carry, or the total would not be kept."""
        kinetics = self.system.kinetics
        slopes = kinetics.jacobian(self._slope_filter).items()
        entries = {place: self._at_start(entry) for place, entry in slopes if place[1] not in kinetics.carried}
        for n, species in enumerate(self.system.case.species):
            if species.decay and n not in kinetics.carried:
                entries[n, n] = entries.get((n, n), ZERO) - self.system.decay(n)
        return entries

    def _react_on_walls(self, slopes: np.ndarray, k: list[Expression]) -> list[Call]:
        """H carries a reaction on a value wall to the next node, so it must carry that reaction's Jacobian too."""
        stores = []
        for n, free in enumerate(self._free):
            row = {column: self._sigma * entry for (other, column), entry in self._jacobian.items() if other == n}
            if row and free is not ONE and self.system.movers[n].has_mass:
                change = total(entry * k[column] for column, entry in row.items()) / (ONE + abs(row.get(n, ZERO)))
                stores.append((slopes[n], where(free, k[n], k[n] + change)))
        return self._nodes.assign(stores, runs=runs_of(self.system.grid.on_walls, self.system.grid.shape))

    def _load_walls(self, n: int, i: int) -> None:
        explicit = self.system.explicit[n].walls
        implicit = self._implicit[n].walls
        step = self._controls.step.item()
        if i == 0:
            self._samples[n] = explicit.sample(*self._controls.times[:4].tolist())
        weights = (HALVES if self._controls.is_halved.item() else KUTTA).walls
        explicit.load(self._samples[n], inflow=weights.inflow[i], value=weights.rate[i] / step)
        implicit.load(self._samples[n], change=weights.change[i], value=weights.k[i])


def _largest(formulas: list[Expression]) -> Expression:
    return functools.reduce(lambda first, second: where(first < second, second, first), formulas)

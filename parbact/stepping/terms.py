"""The terms that read other nodes: totals, links and smoothing. Those that read earlier times go to `History`."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..case.case import Case, regions_of
from ..case.sources import DISTANCE
from ..case.species import Species, Wall
from ..codegen.compiler import BoundCall, Call
from ..codegen.kernels import sums
from ..codegen.nodes import Nodes, table_of_zeros
from ..domain.problem import Problem
from ..expressions import ONE, ZERO, Expression
from ..expressions.operations import evaluate
from ..expressions.routes import LinkWeights, Route
from ..geo.projection import library
from ..linear import Solve, Stage
from ..linear.lines import LineSolvers
from ..linear.stages import Stages
from ..parallel.grid import LANES
from ..parallel.runtime import MPI
from .history import History

Vectors = tuple[np.ndarray, np.ndarray]

_LONGEST = 100  # smoothing length, in lengths of the grid


class Terms:
    """The nonlocal terms of a problem, as calls. Every method is collective."""

    def __init__(self, problem: Problem, lines: LineSolvers) -> None:
        self._problem = problem
        self._grid = problem.grid
        self._lines = lines
        self.history = History(problem)
        self.recall = self.history.recall
        self._vectors = functools.cache(self._make_vectors)
        self._smoother = functools.cache(self._make_smoother)
        self.totaller = functools.cache(self._make_totaller)
        self._matrices: dict[tuple[object, ...], _Matrix] = {}
        self._at_once: dict[Expression, tuple[np.ndarray, np.ndarray, list[Call]]] = {}

    def room(self, term: Expression) -> np.ndarray:
        """A new array for a term's result."""
        return table_of_zeros((1, 1, self._grid.width)) if term.operation == "total" else self._grid.zeros()

    def value(self, term: Expression, operand: np.ndarray) -> np.ndarray:
        """Work out a term now, from the values of its operand."""
        if (key := term.with_operands(ONE, *term.operands[1:])) not in self._at_once:
            arrays = self._grid.zeros(), self.room(term)
            self._at_once[key] = *arrays, self.calls([(term, *arrays)])
        given, result, calls = self._at_once[key]
        given[...] = operand
        for call in calls:
            call()
        return result.copy()

    def calls(self, terms: Sequence[tuple[Expression, np.ndarray, np.ndarray]]) -> list[Call]:
        """The calls that work out some terms, each given with the arrays of its operand and its result.

        All the sums take one reduction, and terms that need the same sums share them.
        """
        width = self._grid.width
        before: list[Call] = []
        after: list[Call] = []
        routes = [Route.of(term) if term.operation == "regional" else Route("") for term, _, _ in terms]
        keys = [
            (id(given), route.regions, route.from_people, route.layer if route.is_transposed else -1)
            for route, (_, given, _) in zip(routes, terms, strict=True)
        ]
        counts = {
            key: self._count(key[1])
            for key, (term, _, _) in zip(keys, terms, strict=True)
            if term.operation != "smooth"
        }
        whole = np.zeros((sum(counts.values()), width))
        parts = dict(zip(counts, np.split(whole, np.cumsum(list(counts.values()), dtype=int)), strict=False))
        done = set()
        for key, route, (term, given, result) in zip(keys, routes, terms, strict=True):
            if term.operation == "smooth":
                nodes, stage, nothing = self._smoother(term.operands[1])
                after += stage.calls(Solve(result, nothing, nodes.array(given), None))
                continue
            by_region = parts[key]
            lanes = np.zeros(counts[key] * max(width, LANES))
            if key not in done:
                before.append(sums.add_up.bind(given.ravel(), *self._vectors(*key[1:], True), lanes, by_region))
                done.add(key)
            if term.operation == "total":
                after.append(
                    sums.pass_on.bind(by_region, np.arange(2), np.zeros(1, np.intp), np.ones((1, width)), result[0])
                )
                continue
            if route.links or term.operands[1:]:
                summed = by_region
                by_region = np.zeros(summed.shape)
                after.append(self._matrix(route, term.operands[1:]).call(summed, by_region))
            vectors = self._vectors(route.regions, route.to_people, -1 if route.is_transposed else route.layer, False)
            after.append(sums.hand_out.bind(by_region, lanes, *vectors, result.ravel()))
        if self._grid.comm.size > 1 and counts:
            before.append(functools.partial(self._grid.comm.Allreduce, MPI.IN_PLACE, whole))
        return before + after

    def _count(self, regions: str) -> int:
        return len(self._problem.regional.shares(regions).areas) if regions else 1

    def _make_vectors(self, regions: str, by_people: bool, layer: int, adds_up: bool) -> Vectors:
        """Make the weights that add up this rank's own nodes, or else that hand out sums, to the ghosts too."""
        regional = self._problem.regional
        area = self._own_area()
        if regions:
            shares = regional.shares(regions)
            nodes = shares.nodes
            numbers = shares.regions
            weights = regional.weights(regions, by_people)
        else:
            nodes = np.arange(area.size)
            numbers = np.zeros(area.size, int)
            weights = np.ones(area.size)
        if layer >= 0:
            weights = (shares.layers == layer).astype(float)
        if adds_up:
            weights = weights * area[nodes]
        kept = weights != 0
        return sums.by_vectors(self._grid.places(nodes[kept]), numbers[kept], weights[kept], self._grid.width)

    def _make_totaller(self, regions: str, by_people: bool, depth: int) -> Callable[[np.ndarray], np.ndarray]:
        """Make a function that integrates a stack of blocks over each region, as [region, member].

        The stack has one block, or one for each layer. What the function gives is good until its next call.
        """
        grid = self._grid
        shares = self._problem.regional.shares(regions)
        given = grid.zeros(depth)
        totals = np.zeros((len(shares.areas), grid.width))
        places = grid.places(shares.nodes)
        if depth > 1:
            places = places + shares.layers * (given[0].size // grid.width)
        weights = self._problem.regional.weights(regions, by_people) * self._own_area()[shares.nodes]
        kept = weights != 0
        vectors = sums.by_vectors(places[kept], shares.regions[kept], weights[kept], grid.width)
        add_up = sums.add_up.bind(given.ravel(), *vectors, np.zeros(LANES * totals.size), totals)

        def total(blocks: np.ndarray) -> np.ndarray:
            given[...] = blocks
            add_up()
            if grid.comm.size > 1:
                grid.comm.Allreduce(MPI.IN_PLACE, totals)
            return totals

        return total

    def _own_area(self) -> np.ndarray:
        """The land of each of this rank's own nodes, as a flat block of the plain grid."""
        plain = self._grid.plain
        area = plain.zeros()
        area[plain.owned] = np.broadcast_to(self._problem.regional.land.area, plain.shape)[plain.owned]
        return area.ravel()

    def _matrix(self, route: Route, divisor: tuple[Expression, ...]) -> "_Matrix":
        if (key := (route._replace(layer=-1), *divisor)) not in self._matrices:
            by_people = route.from_people if route.is_transposed else route.to_people
            self._matrices[key] = _Matrix(
                self._problem, route, lambda: self._sums(divisor[0], route.regions, by_people) if divisor else None
            )
        return self._matrices[key]

    def _sums(self, expression: Expression, regions: str, by_people: bool) -> np.ndarray:
        block = self._problem.fill(self._grid.zeros(), expression, 0.0)
        return self.totaller(regions, by_people, 1)(block).copy()

    def _make_smoother(self, length: Expression) -> tuple[Nodes, Stage, np.ndarray]:
        """1 − length² Δ is the implicit operator of a species that only diffuses, between closed walls."""
        problem = self._problem
        case = problem.case
        closed = Wall("derivative", ZERO)
        walls = tuple(None if axis.periodic else (closed, closed) for axis in case.axes)
        diffusion = (ONE,) * len(walls)
        still = (ZERO,) * len(walls)
        shore = closed if case.domain else None
        species = Species(
            name="smooth(...)", diffusion=diffusion, velocity=still, initial=ZERO, walls=walls, shore=shore
        )
        diffusing = replace(case, species=(species,))
        nodes = Nodes(Problem(diffusing, self._grid, problem.land, {}, {}, {}, problem.drift, problem.regional))
        stages = Stages(nodes, self._lines)
        shift = np.array([1.0, -1.0])
        stage = stages.implicit(stages.movement(0), "adi" if len(walls) == 1 else "cn", shift)
        factorise = stage.factorise()

        def follow() -> None:
            if shift[1] != (square := float(evaluate(length, problem.constants)) ** 2):
                if square > (_LONGEST * max(axis.high - axis.low for axis in case.axes)) ** 2:
                    cause = f"smooth loses its digits with a length over {_LONGEST} times the grid's"
                    raise case.error("species", f"{cause}; for the mean, write total(f) / total(1)")
                shift[1] = square
                for call in factorise:
                    call()

        problem.follow(follow)
        return nodes, stage, self._grid.zeros()


class _Matrix:
    """The matrix from the regions' sums to what each receives, over its divisor. It follows the parameters."""

    def __init__(self, problem: Problem, route: Route, divisors: Callable[[], np.ndarray | None]) -> None:
        self._problem = problem
        self._route = route
        self._divisors = divisors
        self._calls: list[tuple[BoundCall, np.ndarray, np.ndarray]] = []
        self._pairs_of: tuple[object, LinkWeights] | None = None
        problem.follow(self._derive)

    def call(self, given: np.ndarray, received: np.ndarray) -> BoundCall:
        self._calls.append((sums.pass_on.bind(given, *self._rows, received), given, received))
        return self._calls[-1][0]

    def _derive(self) -> None:
        problem = self._problem
        route = self._route
        count = len(problem.regional.shares(route.regions).areas)
        origins, destinations, weights = self._pairs()
        weights = np.broadcast_to(weights, (len(weights), problem.grid.width))
        if (divisors := self._divisors()) is not None:
            empty = destinations[((divisors[destinations] == 0) & (weights != 0)).any(axis=1)]
            if len(empty) and route.links and not problem.case.links[route.links].may_lose:
                name = regions_of(problem.case, route.regions).names.names[empty[0]]
                raise problem.case.error(
                    f"links.{route.links}",
                    f'what it takes to "{name}" would be lost, since the total that divides it there is 0. Take those'
                    f" links out, or say may_lose = true if that is meant to leave the model",
                )
            weights = weights * np.divide(1, divisors, out=np.zeros(divisors.shape), where=divisors != 0)[destinations]
        if route.is_transposed:
            origins, destinations = destinations, origins
        order = np.argsort(destinations, kind="stable")
        self._rows = (
            destinations[order].searchsorted(np.arange(count + 1)),
            origins[order],
            np.ascontiguousarray(weights[order]),
        )
        for call, given, received in self._calls:
            call.rebind(sums.pass_on.bind(given, *self._rows, received))

    def _pairs(self) -> LinkWeights:
        """Give the links, with weights as [link, member]. With no links, each region receives its own sum."""
        problem = self._problem
        name = self._route.links
        if not name:
            numbers = np.arange(len(problem.regional.shares(self._route.regions).areas))
            return LinkWeights(numbers, numbers, np.ones((len(numbers), 1)))
        links = problem.case.links[name]
        if links.weight is None:
            pairs = problem.regional.data.links[name]
            pairs = pairs._replace(weights=pairs.weights[:, None])
        else:
            if not self._pairs_of or self._pairs_of[0] != problem.parameters_in([links.weight]):
                self._pairs_of = problem.parameters_in([links.weight]), _by_distance(problem.case, name, links.weight)
            pairs = self._pairs_of[1]
        return LinkWeights(pairs.destinations, pairs.origins, pairs.weights) if links.reverse else pairs


def _by_distance(case: Case, name: str, weight: Expression) -> LinkWeights:
    shapely = library("shapely")
    regions = regions_of(case, case.links[name].regions)
    centres = shapely.get_coordinates(shapely.centroid(regions.shapes))
    origins, destinations = np.nonzero(~np.eye(len(centres), dtype=bool))
    given = {f"#{DISTANCE}": np.hypot(*(centres[origins] - centres[destinations]).T), "h": case.spacing}
    weights = np.column_stack(
        [evaluate(weight, {**member.parameters, **given}) + 0 * origins for member in case.context.members or [case]]
    )
    if (is_bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        link = is_bad.any(axis=1).argmax()
        names = regions.names.names
        cause = f'is {weights[is_bad][0]:g} from "{names[origins[link]]}" to "{names[destinations[link]]}"'
        raise case.error(f"links.{name}.weight", f"{cause}, and must be finite and not negative")
    kept = weights.any(axis=1)
    return LinkWeights(origins[kept], destinations[kept], weights[kept])

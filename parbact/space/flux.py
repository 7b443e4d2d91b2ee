"""The flux form. Between neighbours i and j, through the open area ℓ of their common face, with B(z) = z/(eᶻ − 1):

    flow from i to j = (ℓ d/h) B(|v| h/d) (2 Nⱼ wᵢ − 2 Nᵢ wⱼ)/(Nᵢ + Nⱼ) + ℓ v × (the w upstream)

That is Scharfetter and Gummel's flux, which is upwind as d → 0, and N is what the species follows. Along each axis
a node's rate is then

    lower × (the w below − w) + upper × (the w above − w) − net × w,

in which form a uniform state that should rest does so exactly.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..case.species import Species
from ..codegen.compiler import Call
from ..codegen.kernels import step_loop
from ..codegen.nodes import Nodes, Passes
from ..domain.problem import Region
from ..expressions import ONE, ZERO, Expression, apply, number, symbol, total, where
from ..expressions.operations import differentiate
from ..parallel.grid import aligned_zeros, along, neighbours
from ..parallel.reductions import maximum
from ..parallel.together import together
from . import Face, off_value_walls
from .contacts import Contacts

_MOST_PECLET = 2
_MOST_COURANT = 8
# On more, the memory of what the bands are made from matters more than the time to plan their passes again.
_FEW_NODES = 2**16


class Bands(NamedTuple):
    """The coefficients along one axis. They are zero wherever the species does not obey its equation on this rank."""

    lower: np.ndarray
    upper: np.ndarray
    net: np.ndarray | None

    def zeros(self, shape: Sequence[int]) -> "Bands":
        """Room for the same bands in another layout."""
        return Bands(aligned_zeros(shape), aligned_zeros(shape), None if self.net is None else aligned_zeros(shape))


class FluxMovement:
    """The `Movement` of a species in the flux form, as three bands along each axis. Collective."""

    has_mass = False

    def __init__(self, nodes: Nodes, number: int) -> None:
        self._number = number
        self._nodes = nodes
        self._problem = nodes.problem
        self._grid = nodes.problem.grid
        problem = self._problem
        grid = self._grid
        species = self.species
        on_land = problem.land.own_area > 0
        # Those that change in a run are worked out at the nodes, for each stage.
        self._has_nodal_diffusion = not all(map(problem.is_fixed, species.diffusion))
        self.varies = not (all(map(problem.is_fixed, species.of_movement)) or problem.is_frozen)
        symbols = frozenset().union(*(coefficient.symbols for coefficient in species.of_movement))
        coordinates = {"t", *(axis.name for axis in grid.axes)}
        self.reads = symbols.difference(coordinates, problem.constants, problem.curve_of, problem.maps)
        self._state = {name: grid.zeros() for name in sorted(self.reads - problem.live.keys())}
        self._has_begun = False
        self._negatives: dict[object, np.ndarray] = defaultdict(lambda: np.array([0.0, -1, 0, 0]))
        self._rates: list[tuple[Passes, int, list[Expression]]] = []
        contacts = Contacts(self._problem, species)
        self._area = contacts.area
        self._obeys = on_land & ~contacts.fixed
        self.free = ONE
        if nodes.problem.land.mask is None:
            self.free = off_value_walls(nodes, species)
        elif any(wall.kind == "value" for wall in species.all_walls):
            self.free = nodes.table(~contacts.fixed)
        self.owned_land = np.zeros(grid.shape, dtype=bool)
        self.owned_land[grid.owned] = np.broadcast_to(on_land, grid.shape)[grid.owned]
        # All these are filled in again when the parameters change.
        self.bands: dict[int, Bands] = {}
        self.faces: list[Face] = []
        self.rates: list[float] = []
        self.fastest = np.zeros(grid.width)
        self._peclet = np.zeros((2, 8))  # the largest |v| h/d and |v|/h
        self._ingredients: dict[object, np.ndarray] = defaultdict(grid.zeros)  # what the bands are made from
        self._calculate: list[Call] = []
        self._derived_from: object = None
        self._problem.follow(self._derive)

    def begin(self, state: Mapping[str, np.ndarray]) -> None:
        for name, block in self._state.items():
            block[...] = state[name]
        for record in self._negatives.values():
            record[:2] = 0, -1
        if self._state:
            self._derived_from = None
            self._has_begun = True
            self._derive()

    @property
    def species(self) -> Species:
        return self._problem.case.species[self._number]

    def per_area(self, region: Region | None = None) -> np.ndarray:
        """The reciprocal of each node's area, and zero where the species does not obey its equation."""
        area, obeys = (np.broadcast_to(array, self._grid.shape)[region or ()] for array in (self._area, self._obeys))
        return np.divide(1, area, out=np.zeros(area.shape), where=obeys)

    def _derive(self) -> None:
        grid = self._grid
        species = self.species
        values = species.diffusion, species.all_walls, self._problem.parameters_in(species.of_movement)
        if values == self._derived_from:
            return
        self._derived_from = values
        with together(grid.comm):
            contacts = Contacts(self._problem, species)
            self._peclet[...] = 0
            self.faces[:] = contacts.faces
            for axis in species.moves_along:
                self._gather_ingredients(axis, contacts)
            if not self._calculate:
                self._calculate = [call for n in species.moves_along for call in self._along(n, contacts)]
            self._set_to(0.0)
        if self._problem.is_adjoint:
            self._transpose()
        if not (self.varies or self.reads) and math.prod(grid.shape) > _FEW_NODES:
            self._calculate = []
            self._ingredients.clear()
        outflows = np.zeros((3, grid.width))
        for n, (lower, upper, net) in self.bands.items():
            outflows[n] = (lower + upper + (0 if net is None else net)).reshape(-1, grid.width).max(axis=0)
        rates = 2 * maximum(grid.comm, outflows)
        self.rates[:] = rates.max(axis=1)[list(grid.dimensions)].tolist()
        self.fastest = rates.sum(axis=0)

    def rate(self, w: np.ndarray) -> Expression:
        """A formula for A w."""
        nodes = self._nodes
        here = self._nodes.array(w)
        return total(
            nodes.array(lower) * (nodes.beside(w, dimension, -1) - here)
            + nodes.array(upper) * (nodes.beside(w, dimension, 1) - here)
            - (ZERO if net is None else nodes.array(net) * here)
            for dimension, (lower, upper, net) in self.bands.items()
        )

    @property
    def fastest_here(self) -> Expression:
        """A formula for `fastest` at each node."""
        return 2 * total(self._nodes.array(band) for bands in self.bands.values() for band in bands if band is not None)

    def refresh(self, t: np.ndarray, species: Mapping[str, Expression], is_trial: bool) -> list[Call]:
        if not self.varies:
            return []
        blocks = self._ingredients
        known = {name: self._nodes.array(block) for name, block in self._at_shore.items()} | {**species}
        varying = {
            key: expression for key, expression in self._coefficients.items() if not self._problem.is_fixed(expression)
        }
        calls = self._nodes.assign(
            (blocks[key], self._nodes.formula(expression, t, known)) for key, expression in varying.items()
        )
        for key, expression in varying.items():
            is_only_tried = is_trial and expression.symbols & self._state.keys()
            if self._key_of(key) in ("diffusion", "follows") and not is_only_tried:
                record = self._negatives[key]
                calls.append(step_loop.note_negative.bind(blocks[key].ravel(), t, record[:1], record[1:]))
        return calls + self._calculate

    def fault(self) -> tuple[float, str] | None:
        faults = []
        for key, numbers in self._negatives.items():
            numbers[:1] = maximum(self._grid.comm, numbers[:1])
            t, node, value = numbers[1:]
            if t >= 0:
                place = self._grid.describe(np.unravel_index(int(node), self._grid.padded_shape))
                when = self._problem.case.calendar.when(t)
                cause = f"turned negative by {when}: it is {value:.3g} at {place}"
                faults.append((t, f"species.{self.species.name}.{self._key_of(key)} {cause}"))
        return min(faults, default=None)

    def responses(self, w: np.ndarray) -> Iterator[tuple[Expression, int, int, np.ndarray]]:
        """For each coefficient that reads a species: how A w changes with its value a step along a dimension."""
        for passes, dimension, (lower, upper, net) in self._rates:
            here, below, above = (passes.beside(w, dimension, step) for step in (0, -1, 1))
            rate = lower * (below - here) + upper * (above - here) - net * here
            for key, expression in self._coefficients.items():
                if not expression.symbols & self._state.keys():
                    continue
                for step in (-1, 0, 1):
                    slope = differentiate(rate, {passes.beside(self._ingredients[key], dimension, step).label: ONE})
                    if slope is not ZERO:
                        block = self._grid.zeros()
                        for call in passes.assign([(block, slope)]):
                            call()
                        yield expression, dimension, step, np.nan_to_num(block, copy=False, posinf=0, neginf=0)

    def cautions(self) -> list[str]:
        case = self._problem.case
        name = self.species.name
        with together(self._grid.comm):
            if any(map(self._problem.varies_in_time, self.species.velocity)):
                for t in np.linspace(case.time.end, 0, 16):
                    self._set_to(t)
        peclet, crossings = maximum(self._grid.comm, self._peclet.max(axis=1))
        cautions = []
        if peclet > _MOST_PECLET:
            cautions.append(
                f"{name}'s flow crosses a cell faster than it diffuses (v h/d is up to {peclet:.3g}), so it is"
                " smeared as by a diffusion of v h/2, and only of first order. Smaller cells lessen that"
            )
        if not case.time.tolerance and crossings * case.time.step > _MOST_COURANT:
            cautions.append(
                f"{name}'s flow crosses {crossings * case.time.step:.3g} cells in a step, at which fixed steps can be"
                f" unstable. Use a time.step below {_MOST_COURANT / crossings:.3g}, or leave it out"
            )
        return cautions

    def _set_to(self, t: float) -> None:
        for key, expression in self._coefficients.items():
            block = self._problem.fill(self._ingredients[key], expression, t, self._at_shore | self._state)
            name = self._key_of(key)
            # Later, or in a state that is only tried, a negative one is not the case's mistake.
            may_be_negative = name not in ("diffusion", "follows") or t > 0 or self._problem.is_frozen
            if not self._state or (self._has_begun and not self._problem.is_frozen):
                self._checked(name.replace("its exponent", "follows"), block, -np.inf if may_be_negative else 0.0)
        for call in self._calculate:
            call()

    @staticmethod
    def _key_of(ingredient: Any) -> str:
        kind = ingredient if isinstance(ingredient, str) else ingredient[0]
        return {"diffusion": "diffusion", "density": "follows", "exponent": "its exponent"}.get(kind, "velocity")

    def _transpose(self) -> None:
        """To the adjoint, for the product that weighs each node by its area."""
        grid = self._grid
        area = np.broadcast_to(self._problem.land.area, grid.shape)
        weight = np.divide(self.owned_land & (self.per_area() > 0), area, out=np.zeros(grid.shape), where=area > 0)
        for dimension, bands in self.bands.items():
            flows = grid.zeros(2)
            for flow, band in zip(flows, bands, strict=False):
                assert band is not None
                flow[grid.ghosted] = area * band[grid.ghosted]
                grid.fill_ghosts(flow)
            lower, upper, net = (block[grid.ghosted] for block in bands if block is not None)
            net += lower + upper
            lower[...] = weight * neighbours(flows[1][grid.ghosted], dimension, -1)
            upper[...] = weight * neighbours(flows[0][grid.ghosted], dimension, 1)
            net -= lower + upper

    def _checked(self, key: str, values: np.ndarray, least: float = 0.0) -> np.ndarray:
        is_bad = ~(np.isfinite(values) & (values >= least))
        if is_bad.any():
            node = np.unravel_index(is_bad.argmax(), is_bad.shape)
            fault = f"cannot be negative, but is {values[node]:g}" if values[node] < least else "is not a finite number"
            raise self._problem.case.error(
                f"species.{self.species.name}.{key}", f"{fault} near {self._grid.describe(node)}"
            )
        return values

    def _conductance(self, number: int, opening: np.ndarray) -> np.ndarray:
        """ℓ d/h of the face above each node. Each half of a link has its own d, and the two lie in series."""
        grid = self._grid
        axis = self._grid.axes[number]
        dimension = grid.dimensions[number]
        halves = []
        for step in (0, 1):
            positions = axis.positions(grid.spans[dimension].indices) + (0.25 - step / 2) * axis.spacing
            places = {axis.name: along(dimension, positions)}
            half = np.broadcast_to(
                self._problem.evaluate(self.species.diffusion[number], 0.0, places=places), grid.shape
            )
            halves.append(self._checked("diffusion", np.where(opening > 0, neighbours(half, dimension, step), 0.0)))
        both = halves[0] + halves[1]
        share = np.divide(2 * halves[1], both, out=np.zeros(grid.shape), where=both > 0)
        return opening / axis.spacing * halves[0] * share

    @property
    def _coefficients(self) -> dict[object, Expression]:
        """The expressions of the ingredients that are worked out at the nodes. They may read `_at_shore`."""
        species = self.species
        flows = {n: v for n, v in enumerate(species.velocity) if v is not ZERO}
        coefficients: dict[object, Expression] = {("speeds", n): v for n, v in flows.items()}
        if self._has_nodal_diffusion:
            coefficients |= {self._diffusion_key(n): species.diffusion[n] for n in species.moves_along}
        if (follows := species.follows) and follows.operation == "exp" and not self._problem.is_fixed(follows):
            coefficients["exponent"] = follows.operands[0]  # only its differences count, and they do not overflow
        elif follows:
            coefficients["density"] = follows
        if flows and self._at_shore:
            # At the node, a flow along the shore would seem to cross it.
            moved = {symbol(name): symbol(f"#{name}") for name in "xy"}
            outwards = [symbol(f"#to sea {n}") * v.replace(moved) for n, v in flows.items()]
            coefficients["leaving"] = apply("not", total(outwards) < -symbol("#slack") * total(map(abs, outwards)))
        return coefficients

    def _diffusion_key(self, axis: int) -> tuple[str, int]:
        return "diffusion", self.species.diffusion.index(self.species.diffusion[axis])

    @property
    def _at_shore(self) -> dict[str, np.ndarray]:
        return {key: block for key, block in self._ingredients.items() if isinstance(key, str) and key[0] == "#"}

    def _gather_ingredients(self, axis: int, contacts: Contacts) -> None:
        dimension = self._grid.dimensions[axis]
        ghosted = self._grid.ghosted
        blocks = self._ingredients
        opening = blocks["opening", axis][ghosted]
        np.moveaxis(opening, dimension, 0)[:-1] = np.moveaxis(contacts.openings[dimension], dimension, 0)[1:-1]
        is_nodal = self._has_nodal_diffusion
        spacing = self._grid.axes[axis].spacing
        blocks["conductance", axis][ghosted] = opening / spacing if is_nodal else self._conductance(axis, opening)
        for key, arrays in (("losses", contacts.losses), ("outlets", contacts.outlets)):
            if dimension in arrays:
                blocks[key, axis][ghosted] = arrays[dimension]
        if dimension in contacts.to_sea and (shore := self._problem.land.shore):
            blocks[f"#to sea {axis}"][ghosted] = contacts.to_sea[dimension]
            blocks["#x"][shore.nodes], blocks["#y"][shore.nodes] = shore.middle
            # Where the shore bends within a cell, its mean normal is not quite that at its middle.
            blocks["#slack"][shore.nodes] = (8 * (1 - np.hypot(*shore.normal) / shore.length)).clip(1e-9, 0.02)

    def _along(self, axis: int, contacts: Contacts) -> list[Call]:
        """The pass that fills one axis's bands."""
        grid = self._grid
        velocity = self.species.velocity[axis]
        blocks = self._ingredients
        dimension = grid.dimensions[axis]
        passes = Passes(grid.shape, self.owned_land, is_masked=True)
        opening, conductance, speeds = (blocks[key, axis] for key in ("opening", "conductance", "speeds"))
        density, exponent = (blocks[key] if key in self._coefficients else None for key in ("density", "exponent"))
        nodal = blocks[self._diffusion_key(axis)] if self._has_nodal_diffusion else None

        def at(block: np.ndarray, step: int) -> Expression:
            return ZERO if block is speeds and velocity is ZERO else passes.beside(block, dimension, step)

        def face(step: int) -> tuple[Expression, Expression, Expression]:
            """What the w below it and the w above it are multiplied by, and |v| h/d, for the face above a node."""
            flow = 0.5 * (at(speeds, step) + at(speeds, step + 1)) * at(opening, step)
            diffusive = at(conductance, step)
            if nodal is not None:  # the harmonic mean would stop a front that runs into zero
                diffusive *= 0.5 * (_positive(at(nodal, step)) + _positive(at(nodal, step + 1)))
            peclet = where(diffusive, abs(flow) / diffusive, ZERO if flow is ZERO else where(flow, number(1e300), ZERO))
            diffusive = diffusive * _bernoulli(peclet)
            shares = _shares(at(density, step), at(density, step + 1)) if density is not None else (ONE, ONE)
            if exponent is not None:
                rise = apply("min", at(exponent, step + 1) - at(exponent, step), number(300))
                below = number(2) / (ONE + apply("exp", rise))
                shares = below, number(2) - below
            return diffusive * shares[1] + _positive(flow), diffusive * shares[0] + _positive(-flow), peclet

        from_below, to_below, _ = face(-1)
        to_above, from_above, peclet = face(0)
        here = at(speeds, 0)
        net = ZERO if to_above is from_above else (to_above - from_above) - (from_below - to_below)
        if dimension in contacts.losses:
            net += passes.array(blocks["losses", axis]) * (ONE if nodal is None else _positive(at(nodal, 0)))
        if dimension in contacts.outlets:
            net += passes.array(blocks["outlets", axis]) * here
        if dimension in contacts.to_sea:
            net += passes.array(blocks[f"#to sea {axis}"]) * here * passes.array(blocks["leaving"])
        for sign in (-1, 1):
            if (dimension, sign) in contacts.drains:
                net += passes.table(contacts.drains[dimension, sign]) * _positive(sign * here)

        if dimension not in self.bands:
            has_net = net is not ZERO or self._problem.is_adjoint
            self.bands[dimension] = Bands(grid.zeros(), grid.zeros(), grid.zeros() if has_net else None)
        per_area = passes.table(self.per_area())
        crossings = here * passes.constant(1 / grid.axes[axis].spacing)
        formulas = from_below, from_above, net
        if self._state:
            self._rates.append((passes, dimension, [per_area * formula for formula in formulas]))
        stores = zip(self.bands[dimension], formulas, strict=True)
        return passes.assign(
            [(band, per_area * formula) for band, formula in stores if band is not None],
            zip(self._peclet, (peclet, crossings), strict=True),
        )


def _positive(value: Expression) -> Expression:
    return ZERO if value is ZERO else apply("max", value, ZERO)


def _bernoulli(z: Expression) -> Expression:
    series = ONE - 0.5 * z + 1 / 12 * z * z * (ONE - 1 / 60 * z * z)
    return ONE if z is ZERO else where(z < number(0.02), series, z / (apply("exp", z) - ONE))


def _shares(below: Expression, above: Expression) -> tuple[Expression, Expression]:
    """Where nobody lives on either side, the species moves as if they did on both."""
    both = below + above
    return where(both, 2 * below / both, ONE), where(both, 2 * above / both, ONE)

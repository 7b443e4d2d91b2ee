"""The flux form. Between neighbours i and j, through the open area ℓ of their common face, with B(z) = z/(eᶻ − 1):

    flow from i to j = (ℓ d/h) B(|v| h/d) (2 Nⱼ wᵢ − 2 Nᵢ wⱼ)/(Nᵢ + Nⱼ) + ℓ v × (the w upstream)

That is Scharfetter and Gummel's flux, which is upwind as d → 0, and N is what the species follows. Along each axis
a node's rate is then

    lower × (the w below − w) + upper × (the w above − w) − net × w,

in which form a uniform state that should rest does so exactly.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..domain.problem import Region
from ..formulas.nodes import Nodes
from ..formulas.passes import Passes
from ..jit.program import Call
from ..model.case import Species
from ..model.expressions.tree import ONE, ZERO, Expression, apply, number, symbol, total, where
from ..parallel.grid import aligned_zeros, along
from ..parallel.reductions import maximum
from ..parallel.together import together
from .contacts import Contacts
from .matrices import Assembler, FluxAssembler
from .movement import off_value_walls
from .walls import Face

_MOST_PECLET, _MOST_COURANT = 2, 8
# On more, the memory of what the bands are made from matters more than the time to plan their passes again.
_FEW_NODES = 2**16


class Bands(NamedTuple):
    """Blocks. They are zero wherever the species does not obey its equation on this rank."""

    lower: np.ndarray
    upper: np.ndarray
    net: np.ndarray | None

    def zeros(self, shape: Sequence[int]) -> "Bands":
        """Room for the same bands in another layout."""
        return Bands(aligned_zeros(shape), aligned_zeros(shape), None if self.net is None else aligned_zeros(shape))


class FluxMovement:
    """Collective."""

    has_mass = False

    def __init__(self, nodes: Nodes, number: int) -> None:
        self._number, self._nodes, self._problem, self._grid = number, nodes, nodes.problem, nodes.problem.grid
        grid, species, on_land = self._grid, self.species, nodes.problem.land.own_area > 0
        self.varies = any(map(self._problem.varies_in_time, species.velocity))
        contacts = Contacts(self._problem, species)
        self._area, self._obeys = contacts.area, on_land & ~contacts.fixed
        self.free = ONE
        if nodes.problem.land.mask is None:
            self.free = off_value_walls(nodes, species)
        elif any(wall.kind == "value" for wall in species.all_walls):
            self.free = nodes.table(~contacts.fixed)
        self.is_own = np.zeros(grid.shape, dtype=bool)
        self.is_own[grid.owned] = np.broadcast_to(on_land, grid.shape)[grid.owned]
        # All these are filled in again when the parameters change.
        self.bands: dict[int, Bands] = {}
        self.faces: list[Face] = []
        self.rates: list[float] = []
        self.fastest = np.zeros(grid.width)
        self._peclet = np.zeros((3, 8))  # the largest |v| h/d, |v|/h, and rate of entering through a wall
        self._ingredients: dict[object, np.ndarray] = defaultdict(grid.zeros)  # what the bands are made from
        self._calculate: list[Call] = []
        self._derived_from: object = None
        self._problem.follow(self._derive)

    @property
    def species(self) -> Species:
        return self._problem.case.species[self._number]

    def per_area(self, region: Region | None = None) -> np.ndarray:
        """Zero where the species does not obey its equation."""
        area, obeys = (np.broadcast_to(one, self._grid.shape)[region or ()] for one in (self._area, self._obeys))
        return np.divide(1, area, out=np.zeros(area.shape), where=obeys)

    def _derive(self) -> None:
        grid, species = self._grid, self.species
        expressions = [*species.diffusion, *species.velocity, species.follows or ZERO]
        values = species.diffusion, species.all_walls, self._problem.parameters_in(expressions)
        if values == self._derived_from:
            return
        self._derived_from = values
        with together(grid.comm):
            contacts, self._peclet[...] = Contacts(self._problem, species), 0
            self.faces[:] = contacts.faces
            if species.follows:
                self._checked("follows", self._problem.fill(self._ingredients["density"], species.follows, 0.0))
            for axis in species.moves_along:
                self._gather_ingredients(axis, contacts)
            self._calculate = self._calculate or [
                call for n in species.moves_along for call in self._along(n, contacts)
            ]
            self._set_to(0.0)
        if not self.varies and math.prod(grid.shape) > _FEW_NODES:
            self._calculate = []
            self._ingredients.clear()
        outflows = np.zeros((3, grid.width))
        for n, (lower, upper, net) in self.bands.items():
            outflows[n] = (lower + upper + (0 if net is None else net)).reshape(-1, grid.width).max(axis=0)
        rates = 2 * maximum(grid.comm, outflows)
        self.rates[:], self.fastest = rates.max(axis=1)[list(grid.dimensions)].tolist(), rates.sum(axis=0)

    def rate(self, w: np.ndarray) -> Expression:
        """A formula for A w."""
        nodes, here = self._nodes, self._nodes.array(w)
        return total(
            nodes.array(lower) * (nodes.beside(w, dimension, -1) - here)
            + nodes.array(upper) * (nodes.beside(w, dimension, 1) - here)
            - (ZERO if net is None else nodes.array(net) * here)
            for dimension, (lower, upper, net) in self.bands.items()
        )

    def refresh(self, t: np.ndarray) -> list[Call]:
        if not self.varies:
            return []
        at_shore = {name: self._nodes.array(block) for name, block in self._at_shore.items()}
        stores = [(block, self._nodes.formula(velocity, t, at_shore)) for block, velocity in self._velocities]
        return [*self._nodes.assign(stores), *self._calculate]

    def assembler(self) -> Assembler:
        return FluxAssembler(self._grid, self.bands, self.per_area())

    def cautions(self) -> list[str]:
        case, name = self._problem.case, self.species.name
        with together(self._grid.comm):
            for t in np.linspace(case.time.end, 0, 16 * self.varies):
                self._set_to(t)
        peclet, crossings, entering = maximum(self._grid.comm, self._peclet.max(axis=1))
        found = []
        if entering > 1e-6 * crossings and all(
            wall.data is ZERO for wall in self.species.all_walls if wall.kind in ("derivative", "robin")
        ):
            found.append(
                f"{name}'s flow enters through a wall with derivative = 0 or a robin condition, and so brings in the"
                " wall's own value, which can grow without bound. If nothing comes in there, give that wall flux = 0"
            )
        if peclet > _MOST_PECLET:
            found.append(
                f"{name}'s flow crosses a cell faster than it diffuses (v h/d is up to {peclet:.3g}), so it is"
                " smeared as by a diffusion of v h/2, and only of first order. Smaller cells lessen that"
            )
        if not case.time.tolerance and crossings * case.time.step > _MOST_COURANT:
            found.append(
                f"{name}'s flow crosses {crossings * case.time.step:.3g} cells in a step, at which fixed steps can be"
                f" unstable. Use a time.step below {_MOST_COURANT / crossings:.3g}, or leave it out"
            )
        return found

    def _set_to(self, t: float) -> None:
        for block, velocity in self._velocities:
            self._checked("velocity", self._problem.fill(block, velocity, t, self._at_shore), least=-np.inf)
        for call in self._calculate:
            call()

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
        grid, axis = self._grid, self._grid.axes[number]
        dimension, halves = grid.dimensions[number], []
        for step in (0, 1):
            places = {
                axis.name: along(
                    dimension, axis.positions(grid.spans[dimension].indices) + (0.25 - step / 2) * axis.spacing
                )
            }
            half = np.broadcast_to(
                self._problem.evaluate(self.species.diffusion[number], 0.0, places=places), grid.shape
            )
            halves.append(self._checked("diffusion", np.where(opening > 0, np.roll(half, -step, dimension), 0.0)))
        both = halves[0] + halves[1]
        return (
            opening
            / axis.spacing
            * halves[0]
            * np.divide(2 * halves[1], both, out=np.zeros(grid.shape), where=both > 0)
        )

    @property
    def _velocities(self) -> list[tuple[np.ndarray, Expression]]:
        """The blocks that follow the flow, and their expressions, which may read `_at_shore`."""
        flows = {n: v for n, v in enumerate(self.species.velocity) if v is not ZERO}
        found = [(self._ingredients["speeds", n], v) for n, v in flows.items()]
        if flows and self._at_shore:
            # At the node, a flow along the shore would seem to cross it.
            moved = {symbol(name): symbol(f"#{name}") for name in "xy"}
            outwards = [symbol(f"#to sea {n}") * v.replace(moved) for n, v in flows.items()]
            found.append(
                (
                    self._ingredients["leaving"],
                    apply("not", total(outwards) < -symbol("#slack") * total(map(abs, outwards))),
                )
            )
        return found

    @property
    def _at_shore(self) -> dict[str, np.ndarray]:
        return {key: block for key, block in self._ingredients.items() if isinstance(key, str) and key[0] == "#"}

    def _gather_ingredients(self, axis: int, contacts: Contacts) -> None:
        dimension, ghosted, blocks = self._grid.dimensions[axis], self._grid.ghosted, self._ingredients
        opening = blocks["opening", axis][ghosted]
        np.moveaxis(opening, dimension, 0)[:-1] = np.moveaxis(contacts.openings[dimension], dimension, 0)[1:-1]
        blocks["conductance", axis][ghosted] = self._conductance(axis, opening)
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
        grid, velocity, blocks = self._grid, self.species.velocity[axis], self._ingredients
        dimension, passes = grid.dimensions[axis], Passes(grid.shape, self.is_own, is_masked=True)
        opening, conductance, speeds = (blocks[key, axis] for key in ("opening", "conductance", "speeds"))
        density = blocks.get("density")

        def at(block: np.ndarray, step: int) -> Expression:
            return ZERO if block is speeds and velocity is ZERO else passes.beside(block, dimension, step)

        def face(step: int) -> tuple[Expression, Expression, Expression]:
            """What the w below it and the w above it are multiplied by, and |v| h/d, for the face above a node."""
            flow, diffusive = 0.5 * (at(speeds, step) + at(speeds, step + 1)) * at(opening, step), at(conductance, step)
            peclet = where(diffusive, abs(flow) / diffusive, ZERO if flow is ZERO else where(flow, number(1e300), ZERO))
            diffusive = diffusive * _bernoulli(peclet)
            shares = _shares(at(density, step), at(density, step + 1)) if density is not None else (ONE, ONE)
            return diffusive * shares[1] + _positive(flow), diffusive * shares[0] + _positive(-flow), peclet

        (from_below, to_below, _), (to_above, from_above, peclet), here = face(-1), face(0), at(speeds, 0)
        net = ZERO if to_above is from_above else (to_above - from_above) - (from_below - to_below)
        if dimension in contacts.losses:
            net += passes.array(blocks["losses", axis])
        through_walls = passes.array(blocks["outlets", axis]) * here if dimension in contacts.outlets else ZERO
        net += through_walls
        if dimension in contacts.to_sea:
            net += passes.array(blocks[f"#to sea {axis}"]) * here * passes.array(blocks["leaving"])
        for sign in (-1, 1):
            if (dimension, sign) in contacts.drains:
                net += passes.table(contacts.drains[dimension, sign]) * _positive(sign * here)

        if dimension not in self.bands:
            self.bands[dimension] = Bands(grid.zeros(), grid.zeros(), None if net is ZERO else grid.zeros())
        per_area, crossings = passes.table(self.per_area()), here * passes.constant(1 / grid.axes[axis].spacing)
        stores = zip(self.bands[dimension], (from_below, from_above, net), strict=True)
        return passes.assign(
            [(band, per_area * one) for band, one in stores if band is not None],
            zip(self._peclet, (peclet, crossings, per_area * _positive(-through_walls)), strict=True),
        )


def _positive(value: Expression) -> Expression:
    return ZERO if value is ZERO else where(value > ZERO, value, ZERO)


def _bernoulli(z: Expression) -> Expression:
    series = ONE - 0.5 * z + 1 / 12 * z * z * (ONE - 1 / 60 * z * z)
    return ONE if z is ZERO else where(z < number(0.02), series, z / (apply("exp", z) - ONE))


def _shares(below: Expression, above: Expression) -> tuple[Expression, Expression]:
    """Where nobody lives on either side, the species moves as if they did on both."""
    both = below + above
    return where(both, 2 * below / both, ONE), where(both, 2 * above / both, ONE)

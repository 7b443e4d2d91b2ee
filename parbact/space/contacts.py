"""Where a species in the flux form meets the walls and the shore.

Through an area ℓ with the outward normal n, the inward flux is ℓ (d ∂w/∂n − v·n w). So a contact has a gain, which the
wall's data multiply; a loss, which w does; and an outlet ℓ n, through which the flow carries w.

A shore with a value has no such flux. Its nodes outside the domain are given the value, and those inside have whole
cells whose links end where they meet the shore, after Gibou, Fedkiw, Cheng and Kang.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..case.species import Species, Wall
from ..domain.problem import Problem
from ..expressions import ZERO, Expression, apply
from ..parallel.grid import along
from . import Face, wall_faces

_NEAREST = 0.05  # of a cell. A node nearer than this to a shore with a value is on it


class CutLink(NamedTuple):
    """Some nodes whose neighbour along a dimension lies beyond a shore with a value."""

    nodes: tuple[np.ndarray, ...]
    number: int  # of the axis
    sign: int
    share: np.ndarray  # of the way to that neighbour, at which the shore lies


class Contacts:
    """The areas, gains, losses and outlets of one species.

    The arrays are by dimension, and are per node: they have not been divided by its area.

    Which of them there are depends on the species' form, and not on its numbers.
    """

    def __init__(self, problem: Problem, species: Species) -> None:
        self._problem = problem
        self._species = species
        grid = problem.grid
        land = problem.land
        self.area = land.area
        self.openings = dict(land.openings)
        self.fixed = np.zeros(grid.shape, dtype=bool)
        self.losses: dict[int, np.ndarray] = {}
        self.outlets: dict[int, np.ndarray] = {}  # signed: the flow goes either way through them
        self.to_sea: dict[int, np.ndarray] = {}  # outlets that are shut where the flow crosses the shore inwards
        self.drains: dict[tuple[int, int], np.ndarray] = {}  # by dimension and side: it only goes out through them
        self.faces: list[Face] = []
        if species.shore and species.shore.kind == "value":
            self._hold_shore(species.shore)
        elif species.shore:
            self._open_shore(species.shore)
        for face in wall_faces(grid, species):
            self._wall(face)

    def _add(self, arrays: dict, key: object, region: tuple, values: np.ndarray) -> None:
        arrays.setdefault(key, np.zeros(self._problem.grid.shape))[region] += values

    def _diffusion(self, number: int, face: Face) -> np.ndarray:
        """One that varies is multiplied in later, so it counts as 1 here."""
        if not all(map(self._problem.is_fixed, self._species.diffusion)):
            return np.ones(())
        return self._problem.evaluate(self._species.diffusion[number], 0.0, face.region, places=face.places)

    def _wall(self, face: Face) -> None:
        dimension = face.dimension
        wall = face.wall
        grid = self._problem.grid
        opening = np.take(self.openings[dimension], [-face.side], dimension)
        if wall.kind == "value":
            self.fixed[face.region] |= opening > 0
            self.faces.append(face._replace(gain=opening > 0))
        elif wall.kind == "flux":
            self.faces.append(face._replace(gain=opening))
        else:
            gain = np.where(opening > 0, opening * self._diffusion(grid.spans[dimension].number, face), 0)
            self.faces.append(face._replace(gain=gain))
            if wall.alpha:
                self._add(self.losses, dimension, face.region, wall.alpha * gain)
            if self._species.velocity[grid.spans[dimension].number] is not ZERO:
                if wall.is_clean:
                    self._add(self.drains, (dimension, 2 * face.side - 1), face.region, opening)
                else:
                    self._add(self.outlets, dimension, face.region, (2 * face.side - 1) * opening)

    def _open_shore(self, wall: Wall) -> None:
        shore = self._problem.land.shore
        grid = self._problem.grid
        assert shore
        moving = [grid.dimensions[number] for number in self._species.moves_along]
        face = Face(wall, -1, 0, shore.nodes, dict(zip("xy", shore.middle, strict=True)), along=moving)
        if wall.kind == "flux":
            self.faces.append(face._replace(gain=shore.length))
            return
        # On the shore w is the node's plus distance × ∂w/∂n, and that slope is (data − alpha w) × `share`.
        distance = self._distances()[0]
        share = 1 / np.maximum(1 + wall.alpha * distance, 0.5)
        gain = share * sum(squares * self._diffusion(number, face) for number, squares in enumerate(shore.squares))
        self.faces.append(face._replace(gain=gain))
        for number in self._species.moves_along:
            dimension = grid.dimensions[number]
            outlet = share * shore.normal[number]
            if wall.alpha:
                self._add(self.losses, dimension, shore.nodes, wall.alpha * gain / len(moving))
            if (velocity := self._species.velocity[number]) is not ZERO:
                self._add(self.to_sea if wall.is_clean else self.outlets, dimension, shore.nodes, outlet)
                self.faces.append(face._replace(wall=Wall("flux", wall.data * velocity), gain=-distance * outlet))

    def _positions(self, nodes: tuple[np.ndarray, ...]) -> np.ndarray:
        grid = self._problem.grid
        pairs = zip(grid.axes, grid.dimensions, strict=True)
        return np.array([axis.positions(grid.spans[dimension].indices[nodes[dimension]]) for axis, dimension in pairs])

    def _distances(self) -> tuple[np.ndarray, np.ndarray]:
        """How far inside the shore each cut cell's node lies, and the mean normal. Where it bends, both shrink."""
        shore = self._problem.land.shore
        assert shore
        normals = shore.normal / shore.length
        return (normals * (shore.middle - self._positions(shore.nodes))).sum(axis=0), normals

    def _hold_shore(self, wall: Wall) -> None:
        grid = self._problem.grid
        land = self._problem.land
        assert land.shore and land.mask is not None
        distance = np.where(np.broadcast_to(land.mask, grid.shape), np.inf, -np.inf)
        normal = np.zeros((2, *grid.shape))
        distance[land.shore.nodes], normal[:, *land.shore.nodes] = self._distances()
        inside = distance > _NEAREST * min(axis.spacing for axis in grid.axes)
        self.fixed = land.mask & ~inside
        self.area = land.whole_cells
        self.faces.append(Face(wall, -1, 0, np.nonzero(self.fixed), {}))

        for number in self._species.moves_along:
            dimension = grid.dimensions[number]
            spacing = grid.axes[number].spacing
            padding = [(int(n == dimension),) * 2 for n in range(3)]
            is_inside = np.moveaxis(np.pad(inside, padding, "edge"), dimension, 0)
            is_whole = np.moveaxis(is_inside[:-1] & is_inside[1:], 0, dimension) & (land.openings[dimension] > 0)
            self.openings[dimension] = is_whole * land.whole_faces(dimension)
            for link in self._links(number, inside, is_whole, distance / spacing, normal[number]):
                places = self._positions(link.nodes)
                places[number] += link.sign * link.share * spacing
                face = Face(
                    Wall("flux", wall.data), -1, 0, link.nodes, dict(zip("xy", places, strict=True)), along=[dimension]
                )
                opening = land.whole_faces(dimension)[link.nodes]
                gain = opening * self._diffusion(number, face) / (link.share * spacing)
                self.faces.append(face._replace(gain=gain))
                self._add(self.losses, dimension, link.nodes, gain)
                if (velocity := self._species.velocity[number]) is not ZERO:
                    self._add(self.drains, (dimension, link.sign), link.nodes, opening)
                    self.faces.append(
                        face._replace(wall=Wall("flux", wall.data * _inward(velocity, link.sign)), gain=opening)
                    )

    def _links(
        self, number: int, inside: np.ndarray, is_whole: np.ndarray, distance: np.ndarray, normal: np.ndarray
    ) -> Iterator[CutLink]:
        grid = self._problem.grid
        dimension = grid.dimensions[number]
        index = np.arange(grid.shape[dimension])
        for sign in (-1, 1):
            has_neighbour = along(dimension, np.isin(index + sign, index))
            nodes = np.nonzero(inside & has_neighbour & ~np.take(is_whole, index + (sign > 0), dimension))
            beyond = tuple(indices + sign * (n == dimension) for n, indices in enumerate(nodes))
            # Either cell's piece of shore may say where the link meets it. The one that faces it more squarely does.
            facing, other = sign * normal[nodes], sign * normal[beyond]
            with np.errstate(all="ignore"):
                shares = distance[nodes] / facing, 1 + distance[beyond] / other
            trusts_node = (facing > 0) & ((shares[0] <= 0.5) | (other <= 0))
            share = np.where(trusts_node, shares[0], np.where(other > 0, shares[1], 1.0))
            yield CutLink(nodes, number, sign, share.clip(_NEAREST, 1 + 2 * _NEAREST))


def _inward(velocity: Expression, sign: int) -> Expression:
    return apply("max", -velocity if sign > 0 else velocity, ZERO)

"""A finer mesh of the same shape. Cells are only cut, so every region keeps its size."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from rdmepar import limits
from rdmepar.errors import InputError
from rdmepar.mesh.build import shapes
from rdmepar.mesh.build import subdivision
from rdmepar.mesh import topology
from rdmepar.mesh.geometry import Geometry, tube_layers
from rdmepar.mesh.region import Region
from rdmepar.mesh.build.subdivision import Pieces

_GRADING = 0.23  # by how much the spacing grows with the distance
# The flux into a patch crowds at its rim, and most of the error arises there.
_FINER_AT_A_RIM = 6
_GRADING_AT_A_RIM = 0.45
_LONGEST_EDGE = {1: 1.0, 2: 1.42, 3: 1.74}  # in spacings, by dimension: the diagonal of a square or a cube
_BYTES_PER_CELL = 1500  # while the jump rates are fitted


class Target(NamedTuple):
    """Where the mesh is to be fine. With neither regions nor points, that is everywhere."""

    spacing: float
    regions: list[Region]
    points: np.ndarray  # (points, 3)


class _Refiner:
    """Cuts the cells, and with them the simplices of regions that are not made of cells."""

    def __init__(self, geometry: Geometry, regions: list[Region]) -> None:
        self._old = geometry
        self.points = geometry.points
        self.cells = Pieces.whole(geometry.cells.simplices)
        self._others = {region: Pieces.whole(region.cells) for region in regions if not self._is_of_cells(region)}

    def _is_of_cells(self, region: Region) -> bool:
        return region.layer.name in ("cells", "wall")

    def lengths_of(self, edges: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self._old.shortest(self.points[edges[:, 1]] - self.points[edges[:, 0]]), axis=1)

    def _add_middles(self, edges: np.ndarray) -> int:
        """Return the number of the first."""
        first = len(self.points)
        periods = self._old.periods
        starts = self.points[edges[:, 0]]
        middles = starts + self._old.shortest(self.points[edges[:, 1]] - starts) / 2
        if periods is not None:
            middles += periods * (middles < -1e-12 * periods)
        self.points = np.vstack([self.points, middles])
        return first

    def halve(self) -> None:
        _check_size(len(self.cells.simplices) * 2**self._old.dimension)
        edges = topology.faces(self.cells.simplices, 2)[0]
        first = self._add_middles(edges)
        self.cells = subdivision.halved(self.cells, edges, first, self.lengths_of)
        for region, pieces in self._others.items():
            self._others[region] = subdivision.halved(pieces, edges, first, self.lengths_of)

    def grade(self, target: Target) -> None:
        while True:
            spacings = target.spacing + _GRADING * self._distances(target)
            if len(rims := self._rims(target)):
                at_rims = target.spacing / _FINER_AT_A_RIM + _GRADING_AT_A_RIM * self._distances_from(self.points[rims])
                spacings = np.minimum(spacings, at_rims)
            allowed = _LONGEST_EDGE[self._old.dimension] * spacings[self.cells.simplices].min(axis=1)
            edges = subdivision.edges_to_bisect(self.cells.simplices, allowed, self.lengths_of)
            if not len(edges):
                return
            _check_size(len(self.cells.simplices) + len(edges) * self._old.dimension**2)
            first = self._add_middles(edges)
            self.cells = subdivision.bisected(self.cells, edges, first)
            for region, pieces in self._others.items():
                self._others[region] = subdivision.bisected(pieces, edges, first)

    def _rims(self, target: Target) -> np.ndarray:
        """The vertices at which its surfaces end."""
        found = [np.zeros(0, int)]
        for region in target.regions:
            if region.layer.name == "facets" and region.has_whole_cells and self._old.dimension > 1:
                sides, of_facet = topology.faces(self._others[region].simplices, self._old.dimension - 1)
                found.append(sides[np.bincount(of_facet.ravel()) == 1].ravel())
        return np.unique(np.concatenate(found))

    def _distances(self, target: Target) -> np.ndarray:
        """Of each vertex. A point that lies just outside, as on the sphere around a ball, counts from the wall."""
        found = [self._distances_from(point[None]) for point in target.points]
        found = [distances - distances.min() for distances in found]
        for region in target.regions:
            pieces, mask = self.pieces_of(region)
            found.append(self._distances_from(self.points[np.unique(pieces[mask])]))
        return np.min(found, axis=0) if found else np.zeros(len(self.points))

    def _distances_from(self, places: np.ndarray) -> np.ndarray:
        periods = np.zeros(3) if self._old.periods is None else self._old.periods
        shifts = np.unique(np.array(list(itertools.product((-1, 0, 1), repeat=3))) * periods, axis=0)
        return cKDTree((places + shifts[:, None]).reshape(-1, 3)).query(self.points)[0]

    def pieces_of(self, region: Region) -> tuple[np.ndarray, np.ndarray]:
        """Simplices, and which of their corners are in the region."""
        if self._is_of_cells(region):
            return self.cells.simplices, region.mask[self.cells.parents[:, None], self.cells.owners]
        pieces = self._others[region]
        return pieces.simplices, region.mask[region.members][pieces.parents[:, None], pieces.owners]

    def geometry(self) -> Geometry:
        old = self._old
        (cells, parents, owners) = self.cells
        made = Geometry(self.points, old.cells, periods=old.periods)
        if old.dimension == 1:
            return self._tubes(made)
        if old.dimension == 3:
            points, corners, _ = made.unwrapped(cells)
            is_turned = (shapes.oriented(points, corners) != corners).any(axis=1)[:, None]
            cells, owners = (np.where(is_turned, part[:, [0, 2, 1, 3]], part) for part in (cells, owners))
            self.cells = Pieces(cells, parents, owners)
        made.cells = made.even_layer("cells", cells, old.cells.breadth[parents], 3)
        made.wall = old.wall and made.even_layer("wall", cells, old.wall.breadth[parents], 2)
        return made

    def _tubes(self, made: Geometry) -> Geometry:
        """Cones are cut into shorter cones. A soma stays whole, at its vertex."""
        old = self._old
        (cells, parents, _) = self.cells
        assert old.end_areas is not None and old.wall is not None
        ends = old.cells.simplices[parents]
        old_radii = np.sqrt(old.end_areas / np.pi)
        shares = np.column_stack([self.lengths_of(np.column_stack([ends[:, 0], end])) for end in cells.T])
        shares /= self.lengths_of(ends)[:, None]
        radii = old_radii[parents, :1] * (1 - shares) + old_radii[parents, 1:] * shares
        layers = tube_layers(*made.unwrapped(cells)[:2], radii)
        bare = tube_layers(*old.unwrapped(old.cells.simplices)[:2], old_radii)
        for layer, old_layer, tube in zip(layers, (old.cells, old.wall), bare, strict=True):
            somas = np.where(old_layer.shares > tube.shares * (1 + 1e-9), old_layer.shares - tube.shares, 0)
            for end in range(2):
                layer.shares += (cells == ends[:, end, None]) * somas[parents, end, None]
            layer.simplices = cells
        made.cells, made.wall = layers
        made.end_areas = np.pi * radii**2
        return made

    def carried(self, region: Region, geometry: Geometry) -> Region:
        layer = geometry.layer(region.layer.name)
        simplices, mask = self.pieces_of(region)
        if self._is_of_cells(region):
            return Region(geometry, layer, mask)
        # The corners of a facet or an edge stand in the order of their numbers.
        whole_mask = np.zeros(layer.simplices.shape, bool)
        whole_mask[topology.find(simplices, layer.simplices)] = np.take_along_axis(mask, simplices.argsort(axis=1), 1)
        return Region(geometry, layer, whole_mask)


def refined(
    geometry: Geometry, regions: Mapping[str, Region], target: Target | None
) -> tuple[Geometry, dict[str, Region]]:
    """Without a target, every edge is halved."""
    refiner = _Refiner(geometry, [*regions.values(), *(target.regions if target else [])])
    if target is None:
        refiner.halve()
    else:
        _check_target(geometry, target)
        refiner.grade(target)
    made = refiner.geometry()
    return made, {name: refiner.carried(region, made) for name, region in regions.items()}


def _check_target(geometry: Geometry, target: Target) -> None:
    cells = geometry.cells.simplices
    for point in target.points:
        distances = np.linalg.norm(geometry.shortest(geometry.points - point), axis=1)
        around = cells[(cells == distances.argmin()).any(axis=1)]
        if distances.min() > np.linalg.norm(geometry.shortest(np.diff(geometry.points[around], axis=1)), axis=2).max():
            span = " to ".join(str(tuple(end(geometry.points, axis=0).round(6).tolist())) for end in (np.min, np.max))
            raise InputError(f"the point {tuple(point.tolist())} is outside the mesh, which reaches from {span} um")
    everywhere = [] if target.regions or len(target.points) else [cells]
    for simplices in [region.cells[region.mask[region.members].all(axis=1)] for region in target.regions] + everywhere:
        size = geometry.even_layer("", simplices, np.ones(len(simplices)), 0).shares.sum()
        _check_size(size / target.spacing ** (simplices.shape[1] - 1) * 6 ** (geometry.dimension - 1))


def _check_size(cells: float) -> None:
    if cells > min(limits.SUBVOLUMES, limits.memory_bytes() / _BYTES_PER_CELL):
        raise InputError(
            f"the refined mesh would have over {min(cells, 1e99):.2g} cells, too many to build; give a larger spacing, "
            "or refine near a smaller region"
        )

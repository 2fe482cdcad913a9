"""A mesh's simplices, sorted into layers: cells, facets, edges and the wall of a tube or sheet."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from rdmepar.errors import InputError
from rdmepar.mesh import elements, topology


@dataclass(eq=False)
class Layer:
    """Simplices of one kind, each shared out among its corners."""

    name: str
    simplices: np.ndarray
    shares: np.ndarray  # (simplices, corners), in um^dimension
    breadth: np.ndarray  # the cross-section or thickness that diffusion along each simplex sees
    dimension: int  # physical: 3 for volumes and 2 for membranes, whatever the dimension of the mesh


def even_layer(name: str, points: np.ndarray, simplices: np.ndarray, breadth: np.ndarray, dimension: int) -> Layer:
    corners = simplices.shape[1]
    share = elements.measures(points, simplices) * breadth / corners
    return Layer(name, simplices, np.repeat(share[:, None], corners, axis=1), breadth, dimension)


def tube_layers(points: np.ndarray, segments: np.ndarray, radii: np.ndarray) -> tuple[Layer, Layer]:
    """The inside and the wall of truncated cones, each cut in two at its middle."""
    half = elements.measures(points, segments)[:, None] / 2
    middle = radii.mean(axis=1, keepdims=True)
    volumes = np.pi * half * (radii**2 + radii * middle + middle**2) / 3
    slant = np.hypot(half, radii - middle)
    girth = 2 * np.pi * (middle * half / slant)[:, 0]
    inside = Layer("cells", segments, volumes, np.pi * radii.prod(axis=1), 3)
    return inside, Layer("wall", segments, np.pi * (radii + middle) * slant, girth, 2)


@dataclass(eq=False)
class Geometry:
    points: np.ndarray
    cells: Layer
    wall: Layer | None = None
    end_areas: np.ndarray | None = None  # (segments, 2): a tube's cross-section at the ends of each segment
    connections: sp.csr_matrix | None = None  # given outright, where the cells are single subvolumes
    areas: np.ndarray | None = None  # of the membranes of one well-mixed volume
    periods: np.ndarray | None = None  # along each axis; zero where it has walls

    def __post_init__(self) -> None:
        self.fitted_weights: dict[tuple[str, bytes], sp.csr_matrix] = {}

    @property
    def dimension(self) -> int:
        return self.cells.simplices.shape[1] - 1

    def shortest(self, vectors: np.ndarray) -> np.ndarray:
        """The same steps between points, by the short way round."""
        if self.periods is None:
            return vectors
        return vectors - self.periods * np.round(vectors / np.where(self.periods > 0, self.periods, np.inf))

    def unwrapped(self, simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points and simplices that need no wrapping round, and the vertex that each of those points stands for."""
        if self.periods is None:
            return self.points, simplices, np.arange(len(self.points))
        corners = self.points[simplices]
        is_beyond = (corners.max(axis=1, keepdims=True) - corners > self.periods / 2) & (self.periods > 0)
        kinds, renumbered = np.unique(8 * simplices + is_beyond @ [1, 2, 4], return_inverse=True)
        shifts = self.periods * (kinds[:, None] >> np.arange(3) & 1)
        return self.points[kinds // 8] + shifts, renumbered.reshape(simplices.shape), kinds // 8

    def drawn(self, simplices: np.ndarray) -> np.ndarray:
        """Which of them do not wrap round, as those would be drawn across the whole mesh."""
        if self.periods is None:
            return np.ones(len(simplices), bool)
        return ((np.ptp(self.points[simplices], axis=1) <= self.periods / 2) | (self.periods == 0)).all(axis=1)

    def even_layer(self, name: str, simplices: np.ndarray, breadth: np.ndarray, dimension: int) -> Layer:
        return replace(even_layer(name, *self.unwrapped(simplices)[:2], breadth, dimension), simplices=simplices)

    def layer(self, name: str) -> Layer:
        found: Layer | None = getattr(self, name)
        if found is None:
            raise InputError("only a 1-D or 2-D mesh has a wall; the surface of a 3-D one is the region 'boundary'")
        return found

    @cached_property
    def _facets_and_their_cells(self) -> tuple[np.ndarray, np.ndarray]:
        if self.areas is not None:
            return np.zeros((len(self.areas), 1), np.int64), np.arange(len(self.areas))[None]
        if self.dimension == 0:
            return np.zeros((0, 1), np.int64), np.zeros((len(self.points), 0), np.int64)
        return topology.faces(self.cells.simplices, self.dimension)

    @cached_property
    def facets(self) -> Layer:
        simplices, of_cell = self._facets_and_their_cells
        if self.areas is not None:
            return Layer("facets", simplices, self.areas[:, None], self.areas, 2)
        breadth = np.broadcast_to(self.cells.breadth[:, None], of_cell.shape)
        if self.end_areas is not None:
            # In 1-D, facet i is vertex i.
            of_cell = self.cells.simplices
            breadth = self.end_areas
        summed = np.bincount(of_cell.ravel(), breadth.ravel(), len(simplices))
        return self.even_layer("facets", simplices, summed / self.cells_at_facets(slice(None)), 2)

    @cached_property
    def edges(self) -> Layer:
        simplices = topology.faces(self.cells.simplices, 2)[0]
        return self.even_layer("edges", simplices, np.ones(len(simplices)), 1)

    def cells_at_facets(self, chosen: np.ndarray | slice) -> np.ndarray:
        """For each facet, how many of the chosen cells it bounds."""
        simplices, of_cell = self._facets_and_their_cells
        return np.bincount(of_cell[chosen].ravel(), minlength=len(simplices))


def wrapped(geometry: Geometry, shape: list[int], is_periodic: list[bool]) -> Geometry:
    """A grid of this shape, with its last plane along each periodic axis made one with its first."""
    kept = [count - wraps for count, wraps in zip(shape, is_periodic, strict=True)]
    number = np.asarray(np.ravel_multi_index(tuple(np.indices(shape).reshape(len(shape), -1)), kept, "wrap"))
    simplices = number[geometry.cells.simplices]
    wall = geometry.wall and replace(geometry.wall, simplices=simplices)
    periods = np.ptp(geometry.points, axis=0) * np.pad(is_periodic, (0, 3 - len(shape)))
    points = geometry.points[np.unique(number, return_index=True)[1]]
    return Geometry(points, replace(geometry.cells, simplices=simplices), wall, geometry.end_areas, periods=periods)

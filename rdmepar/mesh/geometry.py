"""A mesh's simplices, sorted into layers: cells, facets, edges and the wall of a tube or sheet."""

from dataclasses import dataclass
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

    def __post_init__(self) -> None:
        self.fitted_weights: dict[tuple[str, bytes], sp.csr_matrix] = {}

    @property
    def dimension(self) -> int:
        return self.cells.simplices.shape[1] - 1

    def layer(self, name: str) -> Layer:
        found: Layer | None = getattr(self, name)
        if found is None:
            raise InputError("only a 1-D or 2-D mesh has a wall; the surface of a 3-D one is the region 'boundary'")
        return found

    @cached_property
    def _facets_and_their_cells(self) -> tuple[np.ndarray, np.ndarray]:
        if self.dimension == 0:
            return np.zeros((0, 1), np.int64), np.zeros((len(self.points), 0), np.int64)
        return topology.faces(self.cells.simplices, self.dimension)

    @cached_property
    def facets(self) -> Layer:
        simplices, of_cell = self._facets_and_their_cells
        breadth = np.broadcast_to(self.cells.breadth[:, None], of_cell.shape)
        if self.end_areas is not None:
            of_cell, breadth = self.cells.simplices, self.end_areas  # in 1-D, facet i is vertex i
        summed = np.bincount(of_cell.ravel(), breadth.ravel(), len(simplices))
        return even_layer("facets", self.points, simplices, summed / self.cells_at_facets(slice(None)), 2)

    @cached_property
    def edges(self) -> Layer:
        simplices = topology.faces(self.cells.simplices, 2)[0]
        return even_layer("edges", self.points, simplices, np.ones(len(simplices)), 1)

    def cells_at_facets(self, chosen: np.ndarray | slice) -> np.ndarray:
        """For each facet, how many of the chosen cells it bounds."""
        simplices, of_cell = self._facets_and_their_cells
        return np.bincount(of_cell[chosen].ravel(), minlength=len(simplices))

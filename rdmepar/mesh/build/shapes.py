"""Points and cells of simple shapes."""

import itertools

import numpy as np
from scipy.spatial import Delaunay

from rdmepar.mesh import elements, topology

_ROW_HEIGHT = np.sqrt(3) / 2  # of equilateral triangles
_FEWEST_ON_A_RIM = 12  # whose perimeter is then 1.2% too long
_TWIST = 0.382  # of a step, from each ring to the next, so that no four vertices lie on one circle


def grid(size: list[float], shape: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """A regular grid, each of whose boxes is cut along its main diagonal."""
    axes = [np.linspace(0, length, count) for length, count in zip(size, shape, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(shape))
    index = np.arange(len(points)).reshape(shape)
    origins = index[(slice(-1),) * len(shape)].ravel()
    strides = np.array(index.strides) // index.itemsize
    walks = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
    return points, oriented(points, (origins[:, None, None] + walks).reshape(-1, len(shape) + 1))


def ball(radius: float, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """A body-centred cubic lattice, whose tetrahedra are nearly regular, inside an even spiral on the sphere."""
    side = spacing * 2 ** (1 / 3)  # one vertex to each spacing^3
    steps = np.arange(-int(radius / side) - 1, int(radius / side) + 2) * side
    lattice = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    lattice = np.concatenate([lattice, lattice + side / 2])
    inside = lattice[np.linalg.norm(lattice, axis=1) < radius - 0.55 * spacing]
    count = max(20, round(4 * np.pi * radius**2 / spacing**2))
    height = 1 - (2 * np.arange(count) + 1) / count
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    ring = np.sqrt(1 - height**2)
    points = np.concatenate([inside, radius * np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])])
    return points, oriented(points, Delaunay(points).simplices)


def disc(radius: float, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Rings around a vertex. The rim is a polygon with the area of the circle, so its corners lie a little outside."""
    rings = max(round(radius / (_ROW_HEIGHT * spacing)), 1)
    places = [np.zeros(1, complex)]
    for ring in range(1, rings + 1):
        count = max(round(2 * np.pi * radius * ring / rings / spacing), _FEWEST_ON_A_RIM if ring == rings else 6)
        places.append(radius * ring / rings * np.exp(2j * np.pi * (np.arange(count) + _TWIST * ring) / count))
    angle = 2 * np.pi / len(places[-1])
    flat = np.concatenate(places) * np.sqrt(angle / np.sin(angle))
    points = np.column_stack([flat.real, flat.imag])
    return points, Delaunay(points).simplices


def cylinder(radius: float, length: float, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Discs along x, and the wedges between them."""
    section, triangles = disc(radius, spacing)
    layers = max(round(length / spacing), 1) + 1
    count = len(section)
    points = np.column_stack([np.linspace(0, length, layers).repeat(count), np.tile(section, (layers, 1))])
    wedges = np.hstack([triangles, triangles + count]) + count * np.arange(layers - 1)[:, None, None]
    return points, oriented(points, topology.split("wedge", wedges.reshape(-1, 6))[0])


def oriented(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    if cells.shape[1] < 4:
        return cells
    return np.where(elements.signed_volumes(points, cells)[:, None] < 0, cells[:, [0, 2, 1, 3]], cells)

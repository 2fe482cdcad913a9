"""The mean concentration in slabs across an axis, as a kymograph shows it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rdmepar.results.data import Home

_MOST_SLABS, _MOST_PLANES = 60, 200
_POINTS_IN_ALL, _FEWEST_POINTS, _MOST_POINTS = 2_000_000, 4, 256  # at which cells are sampled; the last two, in each


class Slabs(NamedTuple):
    centres: np.ndarray
    sizes: list[sp.csr_matrix]  # for each side, (subvolumes, slabs): how much of each subvolume lies in each slab


def slabs_across(sides: list[Home], axis: int) -> Slabs:
    """`sides` are where a species lives: one region, or those between its barriers."""
    geometry = sides[0].region.geometry
    position = geometry.points[:, axis]
    occupied = position[sum(side.sizes for side in sides) > 0]
    planes = np.unique(occupied.round(9))
    is_even = len(planes) < 3 or np.ptp(np.diff(planes)) < 1e-6 * np.ptp(planes)
    if len(planes) <= _MOST_PLANES and (is_even or geometry.dimension == 0):  # each subvolume lies around one of them
        slab = np.searchsorted((planes[1:] + planes[:-1]) / 2, position)
        rows, shape = np.arange(len(position)), (len(position), len(planes))
        return Slabs(planes, [sp.csr_matrix((side.sizes, (rows, slab)), shape) for side in sides])
    count = int(min(2 * np.sqrt(len(occupied)) + 10, _MOST_SLABS))
    edges = np.linspace(occupied.min(), occupied.max(), count + 1)
    return Slabs((edges[1:] + edges[:-1]) / 2, [_sizes_between(side, axis, edges) for side in sides])


def _sizes_between(side: Home, axis: int, edges: np.ndarray) -> sp.csr_matrix:
    """A subvolume reaches into several slabs. Giving it whole to that of its vertex would draw stripes."""
    region = side.region
    cells, shares = region.cells, (region.layer.shares * region.mask)[region.members]
    points, unwrapped, _ = region.geometry.unwrapped(cells)
    corners = cells.shape[1]
    count = int(np.clip(_POINTS_IN_ALL / cells.size, _FEWEST_POINTS, _MOST_POINTS))
    # A point of a cell belongs to the subvolume of its largest barycentric coordinate, which is put first here.
    barycentric = np.random.default_rng(0).dirichlet(np.ones(corners), count)
    barycentric = np.array([np.roll(point, -point.argmax()) for point in barycentric])
    sizes = sp.csr_matrix((len(region.sizes), len(edges) - 1))
    for corner in range(corners):
        places = points[unwrapped, axis] @ np.roll(barycentric, corner, axis=1).T
        slab = np.digitize(places, edges[1:-1]).ravel()
        rows = cells[:, corner].repeat(count)
        sizes += sp.csr_matrix((shares[:, corner].repeat(count) / count, (rows, slab)), sizes.shape)
    return sizes

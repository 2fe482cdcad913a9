"""Make a surface hold a volume: turn its triangles alike, close its holes, and find what lies inside it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from rdmepar.errors import InputError, warn
from rdmepar.kernels.jit import kernel
from rdmepar.mesh import elements, topology
from rdmepar.mesh.raw import group_by

# Holes are closed only if their lids add at most this share to the area. It is a round number.
_LARGEST_HOLES = 0.25
# Points are sheared by this matrix, so that no ray hits an edge. Its small entries are arbitrary.
_ASKEW = np.array([[1, 0.0137, 0.0291], [-0.0173, 1, 0.0419], [0.0233, -0.0377, 1]])


class Surface(NamedTuple):
    points: np.ndarray
    triangles: np.ndarray

    @property
    def area(self) -> float:
        return float(elements.measures(*self).sum())

    @property
    def volume(self) -> float:
        return float(np.linalg.det((self.points - self.points[0])[self.triangles]).sum() / 6)

    def turned(self) -> "Surface":
        return self._replace(triangles=self.triangles[:, ::-1])


def _shell_of(surface: Surface) -> np.ndarray:
    """Return, for each triangle, the number of the connected piece that it is in."""
    piece_of_point = topology.components(len(surface.points), surface.triangles)[1]
    return np.unique(piece_of_point[surface.triangles[:, 0]], return_inverse=True)[1]


def shells(surface: Surface) -> list[Surface]:
    found = []
    for rows in group_by(_shell_of(surface)).values():
        used, triangles = np.unique(surface.triangles[rows], return_inverse=True)
        found.append(Surface(surface.points[used], triangles.reshape(-1, 3)))
    return found


def _turned_outwards(surface: Surface) -> Surface:
    """A mirrored object is inside out. A piece within another is turned with that one, so that a cavity stays one."""
    pieces = shells(surface)
    is_turned = np.array([piece.volume < 0 for piece in pieces])
    largest_first = sorted(range(len(pieces)), key=lambda index: -abs(pieces[index].volume))
    lows = np.array([piece.points.min(axis=0) for piece in pieces])
    highs = np.array([piece.points.max(axis=0) for piece in pieces])
    for rank, inner in enumerate(largest_first):
        may_hold = np.all((lows <= lows[inner]) & (highs >= highs[inner]), axis=1)
        for outer in largest_first[:rank]:
            if may_hold[outer] and windings(pieces[outer], pieces[inner].points).all():
                is_turned[inner] = is_turned[outer]
                break
    triangles = np.where(is_turned[_shell_of(surface), None], surface.triangles[:, ::-1], surface.triangles)
    return surface._replace(triangles=triangles)


def place(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{x:.4g}" for x in point) + ") um"


def _directed_edges(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the three edges of every triangle, and for each the number of its undirected edge."""
    edges = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)
    return edges, topology.distinct(edges)[1]


def _turned_alike(triangles: np.ndarray) -> np.ndarray:
    """Turn each triangle as most of its part is turned.

    In a graph of every triangle both ways round, neighbours that agree are linked.
    """
    (edges, which) = _directed_edges(triangles)
    count = len(triangles)
    shared = np.flatnonzero(np.bincount(which)[which] == 2)
    first, second = shared[np.argsort(which[shared], kind="stable")].reshape(-1, 2).T
    clash = np.where(edges[first, 0] == edges[second, 0], count, 0)
    ends = np.append(first // 3, first // 3 + count), np.append(second // 3 + clash, second // 3 + count - clash)
    parts = connected_components(sp.coo_matrix((np.ones(len(ends[0])), ends), (2 * count,) * 2), directed=False)[1]
    votes = np.bincount(parts[:count], minlength=parts.max() + 1) - np.arange(parts.max() + 1) / (2 * count)
    return np.where((votes[parts[:count]] < votes[parts[count:]])[:, None], triangles[:, ::-1], triangles)


def closed(points: np.ndarray, triangles: np.ndarray, name: str) -> Surface:
    """Return a surface that faces outwards, with flat lids on its holes."""
    triangles = _turned_alike(triangles)
    edges, which = _directed_edges(triangles)
    rim = edges[np.bincount(which, np.sign(edges[:, 1] - edges[:, 0]))[which] != 0]
    surface = Surface(points, triangles)
    if len(rim):
        holes = np.unique(topology.components(len(points), rim)[1][rim[:, 0]], return_inverse=True)[1]
        centres = np.column_stack([np.bincount(holes, x) / np.bincount(holes) for x in points[rim[:, 0]].T])
        lids = Surface(np.vstack([points, centres]), np.column_stack([rim[:, ::-1], len(points) + holes]))
        largest = place(centres[np.bincount(holes, elements.measures(*lids)).argmax()])
        if lids.area > _LARGEST_HOLES * surface.area:
            raise InputError(
                f"the surface is open, most widely around {largest}; close that hole, as with Blender's Fill Holes"
            )
        warn(f"{name}: {len(centres):,} holes in the surface were closed with flat lids, the largest around {largest}")
        surface = Surface(lids.points, np.vstack([triangles, lids.triangles]))
    surface = _turned_outwards(surface)
    if not surface.volume > 1e-6 * surface.area**1.5:
        raise InputError("the surface holds no volume; for a sheet, use read_mesh")
    return surface


@kernel
def _cross_rays(corners: np.ndarray, spans: np.ndarray, points: np.ndarray, windings: np.ndarray) -> None:
    """Add to `windings` the signed crossings of a ray that goes up from each point.

    The points are sorted by x. `corners` has the shape (triangles, 3, 3), and `spans` has the range of points that lie
    beside each triangle. Seen from above, u, v and w are a point's barycentric coordinates, up to a factor.
    """
    for triangle in range(len(corners)):
        a = corners[triangle, 0]
        b = corners[triangle, 1]
        c = corners[triangle, 2]
        for i in range(spans[triangle, 0], spans[triangle, 1]):
            x = points[i, 0]
            y = points[i, 1]
            z = points[i, 2]
            u = (b[0] - x) * (c[1] - y) - (b[1] - y) * (c[0] - x)
            v = (c[0] - x) * (a[1] - y) - (c[1] - y) * (a[0] - x)
            w = (a[0] - x) * (b[1] - y) - (a[1] - y) * (b[0] - x)
            if u * v > 0 and v * w > 0 and (u * a[2] + v * b[2] + w * c[2]) / (u + v + w) > z:
                windings[i] += 1 if u > 0 else -1


def windings(surface: Surface, points: np.ndarray) -> np.ndarray:
    """Return the winding number of each point: 1 inside, 0 outside, and more where the surface overlaps itself."""
    corners = (surface.points @ _ASKEW)[surface.triangles]
    turned = points @ _ASKEW
    permutation = np.argsort(turned[:, 0])
    found = np.zeros(len(points), np.int64)
    x_ranges = np.column_stack([corners[..., 0].min(axis=1), corners[..., 0].max(axis=1)])
    spans = np.searchsorted(turned[permutation, 0], x_ranges)
    _cross_rays(corners, spans, turned[permutation], found)
    return found[np.argsort(permutation)]

"""A surface that is to hold a volume: its triangles turned alike, its holes closed, and what lies inside it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from rdmepar.errors import InputError, warn
from rdmepar.kernels.jit import kernel
from rdmepar.mesh import elements, topology
from rdmepar.mesh.raw import group_by

_LARGEST_HOLES = 0.25  # of the area
_ASKEW = np.array([[1, 0.0137, 0.0291], [-0.0173, 1, 0.0419], [0.0233, -0.0377, 1]])  # so that no ray hits an edge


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
    """For each triangle, the number of the connected piece that it is in."""
    return np.unique(
        topology.components(len(surface.points), surface.triangles)[1][surface.triangles[:, 0]], return_inverse=True
    )[1]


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
    order = sorted(range(len(pieces)), key=lambda index: -abs(pieces[index].volume))
    lows, highs = (np.array([end(piece.points, axis=0) for piece in pieces]) for end in (np.min, np.max))
    for rank, inner in enumerate(order):
        may_hold = np.all((lows <= lows[inner]) & (highs >= highs[inner]), axis=1)
        for outer in order[:rank]:
            if may_hold[outer] and windings(pieces[outer], pieces[inner].points).all():
                is_turned[inner] = is_turned[outer]
                break
    triangles = np.where(is_turned[_shell_of(surface), None], surface.triangles[:, ::-1], surface.triangles)
    return surface._replace(triangles=triangles)


def place(point: np.ndarray) -> str:
    return "(" + ", ".join(f"{x:.4g}" for x in point) + ") um"


def _directed_edges(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """And for each, which edge it is."""
    edges = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)
    return edges, topology.distinct(edges)[1]


def _turned_alike(triangles: np.ndarray) -> np.ndarray:
    """Each as most of its part is. In a graph of every triangle both ways round, neighbours that agree are linked."""
    (edges, which) = _directed_edges(triangles)
    count = len(triangles)
    shared = np.flatnonzero(np.bincount(which)[which] == 2)
    first, second = shared[np.argsort(which[shared], kind="stable")].reshape(-1, 2).T
    clash = count * (edges[first, 0] == edges[second, 0])
    ends = np.append(first // 3, first // 3 + count), np.append(second // 3 + clash, second // 3 + count - clash)
    parts = connected_components(sp.coo_matrix((np.ones(len(ends[0])), ends), (2 * count,) * 2), directed=False)[1]
    votes = np.bincount(parts[:count], minlength=parts.max() + 1) - np.arange(parts.max() + 1) / (2 * count)
    return np.where((votes[parts[:count]] < votes[parts[count:]])[:, None], triangles[:, ::-1], triangles)


def closed(points: np.ndarray, triangles: np.ndarray, name: str) -> Surface:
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
    """Rays go up from the points, which are in order of x; `spans` has those that lie beside each triangle."""
    for t in range(len(corners)):
        a = corners[t, 0]
        b = corners[t, 1]
        c = corners[t, 2]
        for i in range(spans[t, 0], spans[t, 1]):
            x = points[i, 0]
            y = points[i, 1]
            z = points[i, 2]
            u = (b[0] - x) * (c[1] - y) - (b[1] - y) * (c[0] - x)
            v = (c[0] - x) * (a[1] - y) - (c[1] - y) * (a[0] - x)
            w = (a[0] - x) * (b[1] - y) - (a[1] - y) * (b[0] - x)
            if u * v > 0 and v * w > 0 and (u * a[2] + v * b[2] + w * c[2]) / (u + v + w) > z:
                windings[i] += 1 if u > 0 else -1


def windings(surface: Surface, points: np.ndarray) -> np.ndarray:
    """1 inside, 0 outside, and more where the surface overlaps itself."""
    corners = (surface.points @ _ASKEW)[surface.triangles]
    turned = points @ _ASKEW
    order = np.argsort(turned[:, 0])
    found = np.zeros(len(points), np.int64)
    spans = np.searchsorted(
        turned[order, 0], np.column_stack([corners[..., 0].min(axis=1), corners[..., 0].max(axis=1)])
    )
    _cross_rays(corners, spans, turned[order], found)
    return found[np.argsort(order)]

"""Cut simplices along a level set, after Labelle and Shewchuk (2007).

A vertex that lies near the surface is moved onto it, and the edges that still cross it are split there.
"""

from collections.abc import Callable

import numpy as np

from rdmepar.mesh import topology
from rdmepar.mesh.build import subdivision

Level = Callable[[np.ndarray], np.ndarray]  # above zero inside
# A vertex is moved if the surface crosses within this share of one of its edges. It is a choice, and is not derived.
_NEAR = 0.3
# This many bisections place a crossing within 2^-11 of its edge's length.
_BISECTIONS = 10


def _crossings(points: np.ndarray, edges: np.ndarray, values: np.ndarray, level: Level) -> np.ndarray:
    """Return the share of each edge at which the level is zero."""
    start = points[edges[:, 0]]
    along = points[edges[:, 1]] - points[edges[:, 0]]
    share = np.full(len(edges), 0.5)
    for halving in range(2, _BISECTIONS + 2):
        share += 0.5**halving * np.sign(level(start + share[:, None] * along) * values[edges[:, 0]])
    return share


class Cutter:
    """Cells with the tag 0 are still to be shared out. `walls` has a bit for each flat side that a vertex lies in."""

    def __init__(self, points: np.ndarray, cells: np.ndarray, walls: np.ndarray) -> None:
        self.points = points
        self.cells = cells
        self.tags = np.zeros(len(cells), np.int64)
        self._walls = walls
        self._is_on_a_cut = np.zeros(len(points), bool)

    def cut(self, level: Level) -> tuple[np.ndarray, np.ndarray]:
        """Cut the cells that have no tag yet.

        Return, for each cell, whether it is inside, and whether all its corners are on the surface.
        """
        values = level(self.points)
        values[np.abs(values) < 1e-9] = 0
        open_cells = self.cells[self.tags == 0]
        is_crossed = (values[open_cells].max(axis=1) > 0) & (values[open_cells].min(axis=1) < 0)
        edges = topology.faces(open_cells[is_crossed], 2)[0]
        edges = edges[values[edges].prod(axis=1) < 0]
        shares = _crossings(self.points, edges, values, level)
        places = self.points[edges[:, 0]] * (1 - shares[:, None]) + self.points[edges[:, 1]] * shares[:, None]
        values[self._move_near_vertices(edges, shares, places)] = 0
        remains = values[edges].all(axis=1)
        edges = edges[remains]
        places = places[remains]
        self.split(edges, places)
        values = np.pad(values, (0, len(edges)))
        self._is_on_a_cut |= values == 0
        sums = values[self.cells].sum(axis=1)
        is_on = ~values[self.cells].any(axis=1)
        sums[is_on] = level(self.points[self.cells[is_on]].mean(axis=1))
        return sums > 0, is_on

    def split(self, edges: np.ndarray, places: np.ndarray) -> None:
        """Give each of these edges a new vertex."""
        if len(edges):
            pieces = subdivision.bisected(subdivision.Pieces.whole(self.cells), edges, len(self.points))
            self.cells = pieces.simplices
            self.tags = self.tags[pieces.parents]
        self.points = np.vstack([self.points, places])
        self._walls = np.append(self._walls, self._walls[edges[:, 0]] & self._walls[edges[:, 1]])
        self._is_on_a_cut = np.pad(self._is_on_a_cut, (0, len(edges)))

    def add_walls(self, is_on: np.ndarray) -> None:
        """Add more flat sides. `is_on` has the shape (vertices, walls), and says which vertices lie in each."""
        self._walls = self._walls << is_on.shape[1] | is_on @ 2 ** np.arange(is_on.shape[1])

    def keep(self, chosen: np.ndarray) -> None:
        self.cells = self.cells[chosen]
        self.tags = self.tags[chosen]

    def _move_near_vertices(self, edges: np.ndarray, shares: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Move each vertex to its nearest crossing within its own walls. Return the vertices that are on the surface.

        A vertex on an earlier cut counts as moved, and stays.
        """
        ends = edges.T.ravel()
        others = edges.T[::-1].ravel()
        gaps = np.append(shares, 1 - shares)
        usable = np.flatnonzero((gaps < _NEAR) & (self._walls[ends] & ~self._walls[others] == 0))
        usable = usable[np.argsort(gaps[usable], kind="stable")]
        moved, first = np.unique(ends[usable], return_index=True)
        is_free = ~self._is_on_a_cut[moved]
        self.points[moved[is_free]] = places[usable[first[is_free]] % max(len(edges), 1)]
        return np.union1d(moved, ends[gaps < _NEAR / 10])

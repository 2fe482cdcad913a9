"""Cut simplices at the middles of their edges, so that neighbours agree on every face that they share."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rdmepar.mesh import topology

Lengths = Callable[[np.ndarray], np.ndarray]  # of edges, from their vertices

# These tables list the children of a simplex whose edges are all halved. A corner (i, j) is the middle of the edge from
# i to j, and takes its region from i; each corner of the parent so keeps its share of the size.
# A simplex with n corners has one child at each of them.
_AT_CORNERS = {n: [[(i, j) for j in range(n)] for i in range(n)] for n in (1, 2, 3, 4)}
# A triangle has one more child, in its middle.
_IN_A_TRIANGLE = [[(0, 1), (1, 2), (2, 0)]]
# A tetrahedron has four more, around the diagonal from the middle of edge 01 to that of edge 23.
_AROUND_A_DIAGONAL = [
    [(0, 1), (2, 3), (0, 2), (0, 3)],
    [(0, 1), (3, 2), (3, 0), (3, 1)],
    [(1, 0), (3, 2), (1, 3), (1, 2)],
    [(1, 0), (2, 3), (2, 1), (2, 0)],
]
# Each row lists the corners so that another of the three diagonals joins the first pair to the second.
_DIAGONALS = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]])


class Pieces(NamedTuple):
    """Pieces are simplices that remember where each came from."""

    simplices: np.ndarray
    parents: np.ndarray  # rows of the simplices that they were first cut from
    owners: np.ndarray  # for each corner, the corner of that parent in whose subvolume it lies

    @classmethod
    def whole(cls, simplices: np.ndarray) -> "Pieces":
        return cls(simplices, np.arange(len(simplices)), np.indices(simplices.shape)[1])

    def rows(self, chosen: np.ndarray) -> "Pieces":
        return Pieces(*(part[chosen] for part in self))


def _corner_pairs(corners: int) -> np.ndarray:
    return np.array(list(itertools.combinations(range(corners), 2)), int).reshape(-1, 2)


def _joined(parts: list[Pieces]) -> Pieces:
    return Pieces(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


def bisected(pieces: Pieces, edges: np.ndarray, first_new: int) -> Pieces:
    """Cut the simplices at these edges. Edge i gets the vertex first_new + i.

    Every simplex splits its edges in that order, so neighbours agree.
    """
    pairs = _corner_pairs(pieces.simplices.shape[1])
    finished = []
    if not len(pairs) or not len(pieces.simplices):
        return pieces
    while len(pieces.simplices):
        cells = pieces.simplices
        is_near = np.isin(cells, edges).sum(axis=1) > 1
        numbers = np.full((len(cells), len(pairs)), len(edges))
        found = topology.find(cells[is_near][:, pairs].reshape(-1, 2), edges).reshape(-1, len(pairs))
        numbers[is_near] = np.where(found < 0, len(edges), found)
        is_cut = numbers.min(axis=1) < len(edges)
        finished.append(pieces.rows(~is_cut))
        numbers = numbers[is_cut]
        rows = np.arange(is_cut.sum())
        ends = pairs[numbers.argmin(axis=1)].T
        halves = []
        for moved, kept in (ends, ends[::-1]):
            half = pieces.rows(is_cut)
            half.simplices[rows, moved] = first_new + numbers.min(axis=1)
            half.owners[rows, moved] = half.owners[rows, kept]
            halves.append(half)
        pieces = _joined(halves)
    return _joined(finished)


def halved(pieces: Pieces, edges: np.ndarray, first_new: int, lengths_of: Lengths) -> Pieces:
    """Halve every edge. The middle of a tetrahedron is cut along its shortest diagonal, which keeps its shape."""
    corners = pieces.simplices.shape[1]

    def vertex(cells: np.ndarray, i: int, j: int) -> np.ndarray:
        return cells[:, i] if i == j else first_new + topology.find(cells[:, [i, j]], edges)

    if corners == 4:
        diagonals = [np.column_stack([vertex(pieces.simplices, *pair) for pair in d.reshape(2, 2)]) for d in _DIAGONALS]
        lengths = np.array([lengths_of(ends) for ends in diagonals])
        permutation = _DIAGONALS[_rounded(lengths).argmin(axis=0)]
        simplices = np.take_along_axis(pieces.simplices, permutation, axis=1)
        owners = np.take_along_axis(pieces.owners, permutation, axis=1)
        pieces = Pieces(simplices, pieces.parents, owners)
    vertices = {(i, j): vertex(pieces.simplices, i, j) for i in range(corners) for j in range(i, corners)}
    children = []
    for child in _AT_CORNERS[corners] + {3: _IN_A_TRIANGLE, 4: _AROUND_A_DIAGONAL}.get(corners, []):
        simplices = np.column_stack([vertices[min(corner), max(corner)] for corner in child])
        children.append(Pieces(simplices, pieces.parents, pieces.owners[:, [owner for owner, _ in child]]))
    return _joined(children)


def edges_to_bisect(cells: np.ndarray, longest_allowed: np.ndarray, lengths_of: Lengths) -> np.ndarray:
    """Return the longest edge of each cell that is too large, and of each cell that then has any edge cut.

    The longest come first. Cutting cells at their longest edges keeps their angles from closing (Rivara, SIAM J. Numer.
    Anal. 21:604, 1984).
    """
    edges, of_cell = topology.faces(cells, 2)
    lengths = lengths_of(edges)
    longest_first = np.argsort(-_rounded(lengths), kind="stable")
    ranks = np.argsort(longest_first)
    longest = longest_first[ranks[of_cell].min(axis=1)]
    is_cut = np.zeros(len(edges), bool)
    needed = longest[lengths[longest] > longest_allowed * (1 + 1e-6)]
    while not is_cut[needed].all():
        is_cut[needed] = True
        needed = longest[is_cut[of_cell].any(axis=1)]
    return edges[longest_first[is_cut[longest_first]]]


def _rounded(lengths: np.ndarray) -> np.ndarray:
    """Return rounded logarithms, so that edges of one length are taken by their numbers on every machine."""
    return np.round(np.log(lengths + 1e-300), 6)

"""Which simplices are the same, which touch, and how other shapes are cut into simplices."""

import itertools

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

_FACES: dict[str, list[tuple[int, ...]]] = {
    "pyramid": [(0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}


def _keys(simplices: np.ndarray) -> np.ndarray:
    """One integer a simplex, equal where the sets of vertices are."""
    base = int(simplices.max(initial=0)) + 1
    keys = np.zeros(len(simplices), np.int64)
    for column in np.sort(simplices, axis=1).T:
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def distinct(simplices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct simplex, and for every row which of those it is."""
    _, first, which = np.unique(_keys(simplices), return_index=True, return_inverse=True)
    return first, which


def find(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The row of `among` that holds each wanted simplex, or -1."""
    first, which = distinct(np.concatenate([among, wanted]))
    rows = first[which[len(among) :]]
    return np.where(rows < len(among), rows, -1)


def faces(simplices: np.ndarray, corners: int) -> tuple[np.ndarray, np.ndarray]:
    """All distinct faces with so many corners, in lexicographic order, and each simplex's rows among them."""
    choices = list(itertools.combinations(range(simplices.shape[1]), corners))
    every = np.sort(simplices, axis=1)[:, choices].reshape(-1, corners)
    first, which = distinct(every)
    return every[first], which.reshape(len(simplices), len(choices))


def components(count: int, simplices: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of connected parts among `count` vertices, and the part of each vertex."""
    ends = np.repeat(simplices[:, 0], simplices.shape[1]), simplices.ravel()
    return connected_components(sp.coo_matrix((np.ones(simplices.size, bool), ends), (count, count)), directed=False)


def split(kind: str, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Simplices, and the cell that each came from.

    Every cut runs through the lowest-numbered vertex of the face or cell, so neighbours cut a shared face alike.
    """
    rows = np.arange(len(cells))
    if kind == "quad":
        turned = np.take_along_axis(cells, (cells.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
        return turned[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3), np.repeat(rows, 2)
    if kind not in _FACES:
        return cells, rows
    apex = cells.min(axis=1)
    pieces = []
    parents = []
    for face in _FACES[kind]:
        facing = rows[(cells[:, face] != apex[:, None]).all(axis=1)]
        triangles, source = split("quad" if len(face) == 4 else "triangle", cells[facing][:, face])
        pieces.append(np.column_stack([apex[facing][source], triangles]))
        parents.append(facing[source])
    return np.concatenate(pieces), np.concatenate(parents)

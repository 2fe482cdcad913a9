"""Linear finite elements on simplices of any dimension that lie in 3-D space."""

import itertools
import math

import numpy as np
import scipy.sparse as sp

_CELLS_AT_ONCE = 100_000
_FLAT = 1e-12  # of a simplex's own extent, to the power of its dimension


def measures(points: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """The length, area or volume of each simplex; 1 for a point."""
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    match edges.shape[1]:
        case 0:
            return np.ones(len(simplices))
        case 1:
            return np.linalg.norm(edges[:, 0], axis=1)
        case 2:
            return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
    return np.abs(signed_volumes(points, simplices))


def are_flat(points: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    reach = np.square(points[simplices[:, 1:]] - points[simplices[:, :1]]).sum(axis=2).max(axis=1)
    return measures(points, simplices) <= _FLAT * reach ** ((simplices.shape[1] - 1) / 2) + 1e-200


def signed_volumes(points: np.ndarray, tetrahedra: np.ndarray) -> np.ndarray:
    a, b, c = (points[tetrahedra[:, corner]] - points[tetrahedra[:, 0]] for corner in (1, 2, 3))
    return np.einsum("ij,ij->i", np.cross(a, b), c) / math.factorial(3)


def edge_weights(points: np.ndarray, simplices: np.ndarray, breadth: np.ndarray) -> sp.csr_matrix:
    """Minus the stiffness matrix above its diagonal, with an entry for every edge. Some may be negative.

    `breadth` is each simplex's cross-section or thickness.
    """
    first, second = np.array(list(itertools.combinations(range(simplices.shape[1]), 2))).T
    weights = np.empty((len(simplices), len(first)))
    for start in range(0, len(simplices), _CELLS_AT_ONCE):
        part = slice(start, start + _CELLS_AT_ONCE)
        weights[part] = -_local_stiffness(points[simplices[part]])[:, first, second] * breadth[part, None]
    ends = simplices[:, first].ravel(), simplices[:, second].ravel()
    return sp.csr_matrix((weights.ravel(), (np.minimum(*ends), np.maximum(*ends))), shape=(len(points),) * 2)


def _local_stiffness(corners: np.ndarray) -> np.ndarray:
    """scikit-fem knows neither curved surfaces nor branches, so each simplex is handed over alone, laid flat."""
    import skfem
    from skfem.models.poisson import laplace

    count, corner_count, _ = corners.shape
    dimension = corner_count - 1
    flat = corners - corners[:, :1]
    if dimension < 3:
        frame = np.linalg.qr(flat[:, 1:].transpose(0, 2, 1)).Q
        flat = flat @ frame
    mesh_type = {1: skfem.MeshLine1, 2: skfem.MeshTri1, 3: skfem.MeshTet1}[dimension]
    separate = mesh_type(
        np.ascontiguousarray(flat.reshape(-1, dimension).T),
        np.ascontiguousarray(np.arange(count * corner_count).reshape(count, corner_count).T),
        validate=False,
    )
    return laplace.elemental(skfem.Basis(separate, mesh_type.elem(), intorder=1)).tolocal()

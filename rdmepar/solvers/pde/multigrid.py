"""A multigrid cycle for diffusion and reactions together.

pyamg builds the hierarchy from the mesh, once. Every level holds each pool's Galerkin diffusion operator, and a dense
block at each vertex for the time step and the reactions. Block Gauss-Seidel smooths, so that neither stiff reactions
nor long steps slow it down, and a new step only has to invert the blocks again.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numba import uint64

from rdmepar.kernels.jit import kernel, step
from rdmepar.solvers.pde.bundled import Bundled, alike_for_all, bundled, gather, product
from rdmepar.system.system import System, per_system

_COARSEST_UNKNOWNS = 200


class Level(NamedTuple):
    exchange: Bundled  # minus the stiffness off the diagonal
    splits: np.ndarray  # where each row passes the diagonal
    diagonal: np.ndarray  # (vertices, pools)


class Hierarchy(NamedTuple):
    levels: list[Level]
    prolongations: list[Bundled]
    restrictions: list[Bundled]
    block_restrictions: list[Bundled]
    coarsest: np.ndarray  # its stiffness, dense


@per_system
def hierarchy_of(system: System) -> Hierarchy:
    import pyamg

    diffusion, pools = system.diffusion, system.shape[1]
    stiffness = [sp.csr_matrix(sp.diags(table @ np.ones(table.shape[0])) - table) for table in diffusion.tables]
    together = sum(matrix / matrix.diagonal().mean() for matrix in stiffness[1:] if matrix.nnz)
    solver = pyamg.smoothed_aggregation_solver(
        sp.csr_matrix(together),
        smooth=("jacobi", {"weighting": "local"}),  # the default draws random numbers
        improve_candidates=None,
        max_coarse=max(4, _COARSEST_UNKNOWNS // pools),
    )
    # Scaled so that a constant on one level is the same constant on the next.
    scales = [sp.diags(np.ravel(level.B)) for level in solver.levels]
    inverses = [sp.diags(1 / np.where(np.ravel(level.B) != 0, np.ravel(level.B), 1)) for level in solver.levels]
    prolongations = [sp.csr_matrix(inverses[i] @ level.P @ scales[i + 1]) for i, level in enumerate(solver.levels[:-1])]
    levels = []
    for prolongation in prolongations:
        levels.append(_level(stiffness, system))
        stiffness = [sp.csr_matrix(prolongation.T @ matrix @ prolongation) for matrix in stiffness]
    size = stiffness[0].shape[0]
    coarsest = np.zeros((size, pools, size, pools))
    for pool in range(pools):
        coarsest[:, pool, :, pool] = diffusion.constants[pool] * stiffness[diffusion.table_of[pool]].toarray()
    return Hierarchy(
        levels,
        [alike_for_all(matrix, pools) for matrix in prolongations],
        [alike_for_all(matrix.T, pools) for matrix in prolongations],
        [alike_for_all(matrix.T, pools**2) for matrix in prolongations],
        coarsest.reshape(size * pools, -1),
    )


def _level(stiffness: list[sp.csr_matrix], system: System) -> Level:
    pattern = sp.csr_matrix(sum(abs(matrix) for matrix in stiffness))
    pattern = sp.csr_matrix(pattern - sp.diags(pattern.diagonal()))
    pattern.eliminate_zeros()
    pattern.sort_indices()
    rows, columns = pattern.nonzero()
    table_of, constants = system.diffusion.table_of, system.diffusion.constants
    weights = np.array([-np.ravel(matrix[rows, columns]) if len(rows) else [] for matrix in stiffness])
    diagonals = np.array([matrix.diagonal() for matrix in stiffness])
    splits = pattern.indptr[:-1] + np.bincount(rows[columns < rows], minlength=pattern.shape[0])
    return Level(
        bundled(pattern, weights, table_of, constants),
        splits.astype(np.uint32),
        np.ascontiguousarray(diagonals[table_of].T * constants),
    )


@step
def _invert(a: np.ndarray, pivots: np.ndarray) -> None:
    """In place, by Gauss-Jordan elimination with exchanges of rows. On small blocks, faster than solving by LU."""
    size = uint64(len(a))
    for k in range(size):
        pivot = k
        for i in range(k + uint64(1), size):
            pivot = i if abs(a[i, k]) > abs(a[pivot, k]) else pivot
        pivots[k] = pivot
        for j in range(size if pivot != k else uint64(0)):
            a[k, j], a[pivot, j] = a[pivot, j], a[k, j]
        scale, a[k, k] = 1 / a[k, k], 1.0
        for j in range(size):
            a[k, j] *= scale
        for i in range(size):
            if i != k and a[i, k] != 0:
                factor, a[i, k] = a[i, k], 0.0
                for j in range(size):
                    a[i, j] -= factor * a[k, j]
    for k in range(len(a) - 1, -1, -1):
        for i in range(size if pivots[k] != k else uint64(0)):
            a[i, k], a[i, pivots[k]] = a[i, pivots[k]], a[i, k]


@kernel
def _invert_blocks(blocks: np.ndarray, diagonal: np.ndarray, inverses: np.ndarray, pivots: np.ndarray) -> None:
    pools = uint64(len(pivots))
    for v in range(uint64(len(blocks))):
        block = inverses[v]
        for i in range(pools):
            for j in range(pools):
                block[i, j] = blocks[v, i * pools + j]
            block[i, i] += diagonal[v, i]
            if block[i, i] == 0:  # absent from this vertex, so its row and column of the inverse are zero
                block[i, i] = np.inf
        _invert(block, pivots)


@kernel
def _gauss_seidel(
    level: Level, inverses: np.ndarray, b: np.ndarray, u: np.ndarray, forward: bool, local: np.ndarray
) -> None:
    """Forward, from u = 0; or backward, from the u given."""
    count, starts = len(u), level.exchange.starts
    for turn in range(count):
        v = uint64(turn if forward else count - 1 - turn)
        gather(level.exchange, starts[v], level.splits[v] if forward else starts[v + uint64(1)], u, local)
        for pool in range(uint64(len(local))):
            total = 0.0
            for other in range(uint64(len(local))):
                total += inverses[v, pool, other] * (local[other] + b[v, other])
            u[v, pool] = total


@kernel
def _residual_after_forward(level: Level, u: np.ndarray, residual: np.ndarray) -> None:
    for v in range(uint64(len(u))):
        gather(level.exchange, level.splits[v], level.exchange.starts[v + uint64(1)], u, residual[v])


@kernel
def _multiply(level: Level, blocks: np.ndarray, u: np.ndarray, out: np.ndarray) -> None:
    pools, starts = uint64(u.shape[1]), level.exchange.starts
    for v in range(uint64(len(u))):
        gather(level.exchange, starts[v], starts[v + uint64(1)], u, out[v])
        for pool in range(pools):
            total = level.diagonal[v, pool] * u[v, pool]
            for other in range(pools):
                total += blocks[v, pool * pools + other] * u[v, other]
            out[v, pool] = total - out[v, pool]


class Cycle:
    """For the matrix stiffness + blocks, on concentrations of shape (vertices, pools)."""

    def __init__(self, hierarchy: Hierarchy, blocks: np.ndarray) -> None:
        self._hierarchy, self._blocks = hierarchy, blocks
        pools = round(blocks.shape[1] ** 0.5)
        self._local = np.zeros(pools)
        self._inverses = []
        for level, restriction in zip(hierarchy.levels, hierarchy.block_restrictions, strict=True):
            self._inverses.append(np.empty((len(blocks), pools, pools)))
            _invert_blocks(blocks, level.diagonal, self._inverses[-1], np.zeros(pools, int))
            blocks = product(restriction, blocks)
        coarsest = hierarchy.coarsest + scipy.linalg.block_diag(*blocks.reshape(-1, pools, pools))
        self._coarsest = scipy.linalg.lu_factor(coarsest + np.diag(coarsest.diagonal() == 0), check_finite=False)

    def multiply(self, u: np.ndarray) -> np.ndarray:
        out = np.empty_like(u)
        _multiply(self._hierarchy.levels[0], self._blocks, u, out)
        return out

    def apply(self, b: np.ndarray, depth: int = 0) -> np.ndarray:
        hierarchy = self._hierarchy
        if depth == len(hierarchy.levels):
            return scipy.linalg.lu_solve(self._coarsest, b.ravel(), check_finite=False).reshape(b.shape)
        level, u, residual = hierarchy.levels[depth], np.empty_like(b), np.empty_like(b)
        _gauss_seidel(level, self._inverses[depth], b, u, True, self._local)
        _residual_after_forward(level, u, residual)
        correction = self.apply(product(hierarchy.restrictions[depth], residual), depth + 1)
        u += product(hierarchy.prolongations[depth], correction)
        _gauss_seidel(level, self._inverses[depth], b, u, False, self._local)
        return u

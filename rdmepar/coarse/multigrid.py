"""A multigrid cycle for diffusion and reactions together.

pyamg builds the hierarchy from the mesh, once. Every level holds each pool's Galerkin diffusion operator, and a dense
block at each vertex for the time step and the reactions. Block Gauss-Seidel smooths, so that neither stiff reactions
nor long steps slow it down, and a new step only has to invert the blocks again.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from rdmepar.coarse.dense import factorise, substitute
from rdmepar.jit import kernel, step
from rdmepar.system.system import System

_COARSEST_UNKNOWNS = 200


class Level(NamedTuple):
    starts: np.ndarray
    splits: np.ndarray  # where each row passes the diagonal
    neighbours: np.ndarray
    weights: np.ndarray  # (pools, entries): minus the stiffness off the diagonal
    diagonal: np.ndarray  # (vertices, pools)


class Hierarchy(NamedTuple):
    levels: list[Level]
    prolongations: list[sp.csr_matrix]
    restrictions: list[sp.csr_matrix]
    coarsest: np.ndarray  # its stiffness, dense


@functools.lru_cache(maxsize=1)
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
    restrictions = [sp.csr_matrix(prolongation.T) for prolongation in prolongations]
    return Hierarchy(levels, prolongations, restrictions, coarsest.reshape(size * pools, -1))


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
        pattern.indptr.astype(np.uint32),
        splits.astype(np.uint32),
        columns.astype(np.uint32),
        np.ascontiguousarray(weights[table_of] * constants[:, None]),
        np.ascontiguousarray(diagonals[table_of].T * constants),
    )


@kernel
def _invert_blocks(
    blocks: np.ndarray, diagonal: np.ndarray, inverses: np.ndarray, factors: np.ndarray, pivots: np.ndarray
) -> None:
    """Each inverse is stored by columns. A pool that is absent from a vertex gets a row and column of zeros."""
    pools = len(factors)
    for v in range(len(blocks)):
        for i in range(pools):
            for j in range(pools):
                factors[i, j] = blocks[v, i * pools + j]
            factors[i, i] += diagonal[v, i]
            inverses[v, i, :] = 0.0
            inverses[v, i, i] = factors[i, i] != 0
            factors[i, i] += factors[i, i] == 0
        factorise(factors, pivots)
        for i in range(pools):
            substitute(factors, pivots, inverses[v, i])


@step
def _gather(level: Level, u: np.ndarray, start: int, end: int, pool: int) -> float:
    total, weights = 0.0, level.weights[pool]
    for k in range(start, end):
        total += weights[k] * u[level.neighbours[k], pool]
    return total


@kernel
def _sweep(level: Level, inverses: np.ndarray, b: np.ndarray, u: np.ndarray, forward: bool, local: np.ndarray) -> None:
    """Forward, from u = 0; or backward, from the u given."""
    count, pools = u.shape
    for turn in range(count):
        v = np.uint64(turn if forward else count - 1 - turn)
        end = level.splits[v] if forward else level.starts[v + np.uint64(1)]
        for pool in range(np.uint64(pools)):
            local[pool] = b[v, pool] + _gather(level, u, level.starts[v], end, pool)
        for pool in range(np.uint64(pools)):
            total = 0.0
            for other in range(np.uint64(pools)):
                total += inverses[v, other, pool] * local[other]
            u[v, pool] = total


@kernel
def _residual_after_forward(level: Level, u: np.ndarray, residual: np.ndarray) -> None:
    for v in range(np.uint64(len(u))):
        for pool in range(np.uint64(u.shape[1])):
            residual[v, pool] = _gather(level, u, level.splits[v], level.starts[v + np.uint64(1)], pool)


@kernel
def _multiply(level: Level, blocks: np.ndarray, u: np.ndarray, out: np.ndarray) -> None:
    pools = np.uint64(u.shape[1])
    for v in range(np.uint64(len(u))):
        for pool in range(pools):
            total = level.diagonal[v, pool] * u[v, pool]
            for other in range(pools):
                total += blocks[v, pool * pools + other] * u[v, other]
            out[v, pool] = total - _gather(level, u, level.starts[v], level.starts[v + np.uint64(1)], pool)


class Cycle:
    """For the matrix stiffness + blocks, on concentrations of shape (vertices, pools)."""

    def __init__(self, hierarchy: Hierarchy, blocks: np.ndarray) -> None:
        self._hierarchy, self._blocks = hierarchy, blocks
        pools = round(blocks.shape[1] ** 0.5)
        self._local = np.zeros(pools)
        self._inverses = []
        for level, restriction in zip(hierarchy.levels, hierarchy.restrictions, strict=True):
            self._inverses.append(np.empty((len(blocks), pools, pools)))
            _invert_blocks(blocks, level.diagonal, self._inverses[-1], np.zeros((pools, pools)), np.zeros(pools, int))
            blocks = restriction @ blocks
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
        _sweep(level, self._inverses[depth], b, u, True, self._local)
        _residual_after_forward(level, u, residual)
        u += hierarchy.prolongations[depth] @ self.apply(hierarchy.restrictions[depth] @ residual, depth + 1)
        _sweep(level, self._inverses[depth], b, u, False, self._local)
        return u

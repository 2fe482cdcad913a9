"""A multigrid cycle for diffusion and reactions together.

pyamg builds the hierarchy from the mesh, once. Every level holds each pool's Galerkin diffusion operator, and a dense
block at each vertex for the time step and the reactions. Block Gauss-Seidel smooths, so that neither stiff reactions
nor long steps slow it down, and a new step only has to invert the blocks again.
The vertices of all levels are numbered on from one another, so that one set of arrays holds them.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import uint64

from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.solvers.pde import lu
from rdmepar.solvers.pde.bundled import Bundled, alike_for_all, bundled, gather, multiply, times_block
from rdmepar.system.system import System, per_system

_COARSEST_UNKNOWNS = 60


class Hierarchy(NamedTuple):
    firsts: np.ndarray  # the first vertex of each level, and the number of all
    exchange: Bundled  # minus the stiffness off the diagonal
    splits: np.ndarray  # where each row passes the diagonal
    diagonal: np.ndarray  # (vertices, pools)
    prolongation: Bundled
    restriction: Bundled
    block_restriction: Bundled
    coarsest: np.ndarray  # its stiffness, dense


@per_system
def hierarchy_of(system: System) -> Hierarchy:
    diffusion = system.diffusion
    pools = system.shape[1]
    levels = [[sp.csr_matrix(sp.diags(table @ np.ones(table.shape[0])) - table.T) for table in diffusion.tables]]
    prolongations = _prolongations(levels[0], pools)
    for prolongation in prolongations:
        levels.append([sp.csr_matrix(prolongation.T @ matrix @ prolongation) for matrix in levels[-1]])
    firsts = np.cumsum([0, *(level[0].shape[0] for level in levels)])
    size = firsts[-1] - firsts[-2]
    coarsest = np.zeros((size, pools, size, pools))
    for pool in range(pools):
        coarsest[:, pool, :, pool] = diffusion.constants[pool] * levels[-1][diffusion.table_of[pool]].toarray()
    stiffness = [sp.block_diag(matrices, "csr") for matrices in zip(*levels, strict=True)]
    pattern = sp.csr_matrix(sum(abs(matrix) for matrix in stiffness))
    pattern = sp.csr_matrix(pattern - sp.diags(pattern.diagonal()))
    pattern.eliminate_zeros()
    pattern.sort_indices()
    rows, columns = pattern.nonzero()
    weights = np.array([-np.ravel(matrix[rows, columns]) for matrix in stiffness])
    upwards = sp.block_diag([sp.csr_matrix((0, firsts[1])), *prolongations, sp.csr_matrix((size, 0))], "csr")
    return Hierarchy(
        firsts,
        bundled(pattern, weights, diffusion.table_of, diffusion.constants),
        (pattern.indptr[:-1] + np.bincount(rows[columns < rows], minlength=firsts[-1])).astype(np.uint32),
        np.ascontiguousarray(
            np.array([matrix.diagonal() for matrix in stiffness])[diffusion.table_of].T * diffusion.constants
        ),
        alike_for_all(upwards, pools),
        alike_for_all(upwards.T, pools),
        alike_for_all(upwards.T, pools**2),
        coarsest.reshape(size * pools, -1),
    )


def _prolongations(stiffness: list[sp.csr_matrix], pools: int) -> list[sp.csr_matrix]:
    import pyamg

    links = [(matrix + matrix.T) / matrix.diagonal().mean() for matrix in stiffness[1:] if matrix.nnz]
    together = sum(links) - sp.diags(sum(links) @ np.ones(links[0].shape[0]))  # as without drift
    solver = pyamg.smoothed_aggregation_solver(
        sp.csr_matrix(together),
        smooth=("jacobi", {"weighting": "local"}),  # the default draws random numbers
        improve_candidates=None,
        max_coarse=max(4, _COARSEST_UNKNOWNS // pools),
    )
    # Scaled so that a constant on one level is the same constant on the next.
    scales = [sp.diags(np.ravel(level.B)) for level in solver.levels]
    inverses = [sp.diags(1 / np.where(np.ravel(level.B) != 0, np.ravel(level.B), 1)) for level in solver.levels]
    return [sp.csr_matrix(inverses[i] @ level.P @ scales[i + 1]) for i, level in enumerate(solver.levels[:-1])]


class Cycle(NamedTuple):
    """For the matrix stiffness + blocks, on concentrations of shape (vertices, pools)."""

    grid: Hierarchy
    blocks: np.ndarray  # column by column
    inverses: np.ndarray
    factors: np.ndarray  # of the coarsest level
    pivots: np.ndarray
    b: np.ndarray
    u: np.ndarray
    residual: np.ndarray
    local: np.ndarray
    all_pools: np.ndarray
    depth: np.ndarray  # how many levels below the first it goes to: all, or none


def make_cycle(grid: Hierarchy) -> Cycle:
    vertices, pools = grid.diagonal.shape
    b, u, residual = np.zeros((3, vertices, pools))
    blocks = np.zeros((vertices, pools**2))
    inverses = np.zeros((vertices, pools, pools))
    pivots = np.zeros(len(grid.coarsest), np.int64)
    local = np.zeros((2, pools))
    return Cycle(
        grid,
        blocks,
        inverses,
        np.zeros_like(grid.coarsest),
        pivots,
        b,
        u,
        residual,
        local,
        np.arange(pools, dtype=np.uint32),
        np.zeros(1, np.int64),
    )


@kernel
def _invert_blocks(blocks: np.ndarray, diagonal: np.ndarray, inverses: np.ndarray, pivots: np.ndarray) -> None:
    pools = uint64(diagonal.shape[1])
    for v in range(uint64(len(blocks))):
        block = inverses[v]
        for i in range(pools):
            for j in range(pools):
                block[i, j] = blocks[v, i * pools + j]
            block[i, i] += diagonal[v, i]
            if block[i, i] == 0:  # absent from this vertex, so its row and column of the inverse are zero
                block[i, i] = np.inf
        lu.invert(block, pivots)


@inlined
def _factorise_coarsest(cycle: Cycle) -> None:
    factors = cycle.factors
    pools = cycle.b.shape[1]
    blocks = cycle.blocks[cycle.grid.firsts[-2] :]
    for i in range(len(factors)):
        v, row = divmod(i, pools)
        for j in range(len(factors)):
            factors[i, j] = cycle.grid.coarsest[i, j]
        for column in range(pools):
            factors[i, v * pools + column] += blocks[v, column * pools + row]
        factors[i, i] += factors[i, i] == 0
    lu.factorise(factors, cycle.pivots)


@kernel
def prepare(cycle: Cycle, sizes: np.ndarray, shift: float, is_deep: bool) -> None:
    """The first level's blocks must hold the reactions' Jacobian, on counts."""
    grid = cycle.grid
    (vertices, pools) = sizes.shape
    for v in range(vertices):
        for i in range(pools):
            cycle.blocks[v, i * pools + i] -= shift
            for j in range(pools):
                cycle.blocks[v, i * pools + j] *= -sizes[v, i]
    cycle.depth[0] = (len(grid.firsts) - 2) * is_deep
    if is_deep:
        multiply(grid.block_restriction, vertices, len(cycle.blocks), cycle.blocks, cycle.blocks)
        _factorise_coarsest(cycle)
    _invert_blocks(
        cycle.blocks[: grid.firsts[-2 if is_deep else 1]], grid.diagonal, cycle.inverses, cycle.local[1].view(np.int64)
    )


@subroutine
def _gauss_seidel(cycle: Cycle, first: int, end: int, forward: bool) -> None:
    """Forward, from u = 0; or backward, from the u given."""
    grid = cycle.grid
    starts = cycle.grid.exchange.starts
    inflow = cycle.local[0]
    known = cycle.local[1]
    pools = uint64(len(known))
    for turn in range(end - first):
        v = uint64(first + turn if forward else end - 1 - turn)
        gather(grid.exchange, starts[v], grid.splits[v] if forward else starts[v + uint64(1)], cycle.u, inflow)
        for pool in range(pools):
            known[pool] = inflow[pool] + cycle.b[v, pool]
        times_block(known, cycle.inverses[v], cycle.all_pools, cycle.u[v])


@inlined
def _restrict_residual(cycle: Cycle, level: int) -> None:
    grid = cycle.grid
    firsts = cycle.grid.firsts
    cycle.residual[firsts[level] : firsts[level + 1]] = 0.0
    for v in range(uint64(firsts[level]), uint64(firsts[level + 1])):
        gather(grid.exchange, grid.splits[v], grid.exchange.starts[v + uint64(1)], cycle.u, cycle.residual[v])
    multiply(grid.restriction, firsts[level + 1], firsts[level + 2], cycle.residual, cycle.b)


@inlined
def _add_correction(cycle: Cycle, first: int, end: int) -> None:
    multiply(cycle.grid.prolongation, first, end, cycle.u, cycle.residual)
    u = cycle.u[first:end].reshape(-1)
    correction = cycle.residual[first:end].reshape(-1)
    for i in range(uint64(len(u))):
        u[i] += correction[i]


@subroutine
def apply(cycle: Cycle) -> None:
    """From the first level's b to its u."""
    firsts = cycle.grid.firsts
    depth = cycle.depth[0]
    for level in range(max(depth, 1)):
        _gauss_seidel(cycle, firsts[level], firsts[level + 1], True)
        if depth:
            _restrict_residual(cycle, level)
    if depth:
        u = cycle.u[firsts[depth] :].reshape(-1)
        b = cycle.b[firsts[depth] :].reshape(-1)
        for i in range(len(u)):
            u[i] = b[i]
        lu.substitute(cycle.factors, cycle.pivots, u)
    for level in range(max(depth, 1) - 1, -1, -1):
        if depth:
            _add_correction(cycle, firsts[level], firsts[level + 1])
        _gauss_seidel(cycle, firsts[level], firsts[level + 1], False)


@subroutine
def times_matrix(cycle: Cycle) -> None:
    """From the first level's u to its b."""
    grid = cycle.grid
    starts = cycle.grid.exchange.starts
    inflow = cycle.local[0]
    u = cycle.u
    pools = uint64(len(inflow))
    blocks = cycle.blocks.reshape(cycle.inverses.shape)
    for v in range(uint64(grid.firsts[1])):
        gather(grid.exchange, starts[v], starts[v + uint64(1)], u, inflow)
        times_block(u[v], blocks[v], cycle.all_pools, cycle.b[v])
        for pool in range(pools):
            cycle.b[v, pool] += grid.diagonal[v, pool] * u[v, pool] - inflow[pool]

"""One multigrid V-cycle treats diffusion and reactions together.

Beside the stiffness from `hierarchy`, every level holds a dense block at each vertex, for the time step and the
reactions. Block Gauss-Seidel smooths, so that neither stiff reactions nor long steps slow it down, and a new step only
has to invert the blocks again.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.solvers.pde import lu
from rdmepar.solvers.pde.bundled import gather, multiply, times_block
from rdmepar.solvers.pde.krylov.hierarchy import Hierarchy


class Cycle(NamedTuple):
    """The working space to solve (stiffness + blocks) u = b roughly. Its vertices are those of all levels."""

    grid: Hierarchy
    blocks: np.ndarray  # (vertices, pools * pools): column by column
    inverses: np.ndarray  # (vertices, pools, pools): of the blocks with the stiffness's diagonal, column by column
    factors: np.ndarray  # the LU factors of the coarsest level
    pivots: np.ndarray  # of those factors
    block_pivots: np.ndarray  # (pools,): of the block that is being inverted
    b: np.ndarray  # (vertices, pools)
    u: np.ndarray  # (vertices, pools): concentrations
    residual: np.ndarray  # (vertices, pools)
    inflow: np.ndarray  # (pools,): into one vertex from its neighbours; always zero for an immobile pool
    right_side: np.ndarray  # (pools,): of one vertex's equations
    all_pools: np.ndarray  # 0, 1, 2, ...
    depth: np.ndarray  # (1,): how many levels below the first it goes to: all, or none


def make_cycle(grid: Hierarchy) -> Cycle:
    vertices, pools = grid.diagonal.shape
    return Cycle(
        grid=grid,
        blocks=np.zeros((vertices, pools**2)),
        inverses=np.zeros((vertices, pools, pools)),
        factors=np.zeros_like(grid.coarsest),
        pivots=np.zeros(len(grid.coarsest), np.int64),
        block_pivots=np.zeros(pools, np.int64),
        b=np.zeros((vertices, pools)),
        u=np.zeros((vertices, pools)),
        residual=np.zeros((vertices, pools)),
        inflow=np.zeros(pools),
        right_side=np.zeros(pools),
        all_pools=np.arange(pools, dtype=np.uint32),
        depth=np.zeros(1, np.int64),
    )


@kernel
def _invert_blocks(blocks: np.ndarray, diagonal: np.ndarray, inverses: np.ndarray, pivots: np.ndarray) -> None:
    """Set `inverses` to the inverse of each block plus its part of the stiffness's diagonal."""
    pools = uint64(diagonal.shape[1])
    for v in range(uint64(len(blocks))):
        block = inverses[v]
        for i in range(pools):
            for j in range(pools):
                block[i, j] = blocks[v, i * pools + j]
            block[i, i] += diagonal[v, i]
            if block[i, i] == 0:  # the pool is absent here, so its row and column of the inverse must be zero
                block[i, i] = np.inf
        lu.invert(block, pivots)


@inlined
def _factorise_coarsest(cycle: Cycle) -> None:
    """Factorise the whole matrix of the coarsest level."""
    factors = cycle.factors
    pools = cycle.b.shape[1]
    blocks = cycle.blocks[cycle.grid.firsts[-2] :]
    for i in range(len(factors)):
        v, row = divmod(i, pools)
        for j in range(len(factors)):
            factors[i, j] = cycle.grid.coarsest[i, j]
        for column in range(pools):
            factors[i, v * pools + column] += blocks[v, column * pools + row]
        if factors[i, i] == 0:  # the pool is absent here
            factors[i, i] = 1.0
    lu.factorise(factors, cycle.pivots)


@kernel
def prepare(cycle: Cycle, sizes: np.ndarray, shift: float, uses_coarse_levels: bool) -> None:
    """Prepare to solve with shift I - J. The first level's blocks must hold the reactions' Jacobian, on counts."""
    grid = cycle.grid
    vertices, pools = sizes.shape
    # Each block becomes shift I - J, with its columns scaled to act on concentrations.
    for v in range(vertices):
        for column in range(pools):
            cycle.blocks[v, column * pools + column] -= shift
            for row in range(pools):
                cycle.blocks[v, column * pools + row] *= -sizes[v, column]

    if uses_coarse_levels:
        depth = len(grid.firsts) - 2
        smoothed_vertices = grid.firsts[depth]
        multiply(grid.block_restriction, vertices, len(cycle.blocks), cycle.blocks, cycle.blocks)
        _factorise_coarsest(cycle)
    else:
        depth = 0
        smoothed_vertices = grid.firsts[1]
    cycle.depth[0] = depth
    _invert_blocks(cycle.blocks[:smoothed_vertices], grid.diagonal, cycle.inverses, cycle.block_pivots)


@inlined
def _relax(cycle: Cycle, v: int, end_of_row: int) -> None:
    """Solve for the pools of vertex v, given u at its neighbours up to that entry of its row."""
    exchange = cycle.grid.exchange
    gather(exchange, exchange.starts[v], end_of_row, cycle.u, cycle.inflow)
    for pool in range(uint64(len(cycle.inflow))):
        cycle.right_side[pool] = cycle.inflow[pool] + cycle.b[v, pool]
    times_block(cycle.right_side, cycle.inverses[v], cycle.all_pools, cycle.u[v])


@subroutine
def _smooth_forwards(cycle: Cycle, first: int, end: int) -> None:
    """Make one pass of Gauss-Seidel up these vertices. It starts from u = 0, so later neighbours are not read."""
    for v in range(uint64(first), uint64(end)):
        _relax(cycle, v, cycle.grid.splits[v])


@subroutine
def _smooth_backwards(cycle: Cycle, first: int, end: int) -> None:
    """Make one pass of Gauss-Seidel down these vertices, from the u that is there."""
    for done in range(end - first):
        v = uint64(end - 1 - done)
        _relax(cycle, v, cycle.grid.exchange.starts[v + uint64(1)])


@inlined
def _restrict_residual(cycle: Cycle, level: int) -> None:
    """Set the next level's b to this level's residual. After a forward pass, that is the later neighbours' inflow."""
    grid = cycle.grid
    firsts = grid.firsts
    cycle.residual[firsts[level] : firsts[level + 1]] = 0.0
    for v in range(uint64(firsts[level]), uint64(firsts[level + 1])):
        gather(grid.exchange, grid.splits[v], grid.exchange.starts[v + uint64(1)], cycle.u, cycle.residual[v])
    multiply(grid.restriction, firsts[level + 1], firsts[level + 2], cycle.residual, cycle.b)


@inlined
def _solve_coarsest(cycle: Cycle) -> None:
    """Solve exactly on the coarsest level."""
    first = cycle.grid.firsts[-2]
    u = cycle.u[first:].reshape(-1)
    b = cycle.b[first:].reshape(-1)
    for i in range(len(u)):
        u[i] = b[i]
    lu.substitute(cycle.factors, cycle.pivots, u)


@inlined
def _add_correction(cycle: Cycle, first: int, end: int) -> None:
    """Interpolate the next coarser level's u to these vertices, in the space of the residual, and add it to theirs."""
    multiply(cycle.grid.prolongation, first, end, cycle.u, cycle.residual)
    u = cycle.u[first:end].reshape(-1)
    correction = cycle.residual[first:end].reshape(-1)
    for i in range(uint64(len(u))):
        u[i] += correction[i]


@subroutine
def apply(cycle: Cycle) -> None:
    """Set the first level's u to a rough solution for its b."""
    firsts = cycle.grid.firsts
    depth = cycle.depth[0]
    if depth == 0:
        _smooth_forwards(cycle, firsts[0], firsts[1])
        _smooth_backwards(cycle, firsts[0], firsts[1])
        return

    for level in range(depth):
        _smooth_forwards(cycle, firsts[level], firsts[level + 1])
        _restrict_residual(cycle, level)
    _solve_coarsest(cycle)
    for level in range(depth - 1, -1, -1):
        _add_correction(cycle, firsts[level], firsts[level + 1])
        _smooth_backwards(cycle, firsts[level], firsts[level + 1])


@subroutine
def times_matrix(cycle: Cycle) -> None:
    """Set the first level's b to the matrix times its u."""
    grid = cycle.grid
    starts = grid.exchange.starts
    inflow = cycle.inflow
    u = cycle.u
    pools = uint64(len(inflow))
    blocks = cycle.blocks.reshape(cycle.inverses.shape)
    for v in range(uint64(grid.firsts[1])):
        gather(grid.exchange, starts[v], starts[v + uint64(1)], u, inflow)
        times_block(u[v], blocks[v], cycle.all_pools, cycle.b[v])
        for pool in range(pools):
            cycle.b[v, pool] += grid.diagonal[v, pool] * u[v, pool] - inflow[pool]

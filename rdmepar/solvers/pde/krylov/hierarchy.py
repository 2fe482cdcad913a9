"""The levels of multigrid are built from the mesh, once, by pyamg's smoothed aggregation.

Every level holds each pool's Galerkin diffusion operator, which is called its stiffness. The vertices of all levels are
numbered on from one another, finest first, so that one set of arrays holds them.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rdmepar.solvers.pde.bundled import Bundled, alike_for_all, bundled
from rdmepar.system.jumps import Diffusion
from rdmepar.system.system import System, per_system

# Coarsening stops at about so many unknowns, which a dense LU solves. The value is a round number, and is not derived.
_COARSEST_UNKNOWNS = 60
# With very many pools, it stops at so many vertices. This too is a round number.
_COARSEST_VERTICES = 4


class Hierarchy(NamedTuple):
    firsts: np.ndarray  # (levels + 1,): the first vertex of each level, and the number of all
    exchange: Bundled  # minus the stiffness off the diagonal
    splits: np.ndarray  # (vertices,): the entry of `exchange` at which each row passes the diagonal
    diagonal: np.ndarray  # (vertices, pools): of the stiffness
    prolongation: Bundled  # to each level from the next coarser
    restriction: Bundled  # to each level from the next finer
    block_restriction: Bundled  # the same, for every entry of a Jacobian block
    coarsest: np.ndarray  # (its unknowns, its unknowns): the stiffness of the last level


@per_system
def hierarchy_of(system: System) -> Hierarchy:
    diffusion = system.diffusion
    pools = system.shape[1]

    # A level is a list with one stiffness matrix for each table of jumps.
    levels = [[_stiffness_of(table) for table in diffusion.tables]]
    prolongations = _prolongations(levels[0], pools)
    for prolongation in prolongations:
        levels.append([sp.csr_matrix(prolongation.T @ matrix @ prolongation) for matrix in levels[-1]])
    level_sizes = [level[0].shape[0] for level in levels]
    firsts = np.cumsum([0, *level_sizes])

    # Each table gets one matrix over the vertices of all levels.
    stiffness = [sp.block_diag(matrices, "csr") for matrices in zip(*levels, strict=True)]
    pattern = _pattern_off_diagonal(stiffness)
    rows, columns = pattern.nonzero()
    weights = np.array([-np.ravel(matrix[rows, columns]) for matrix in stiffness])
    entries_before_diagonal = np.bincount(rows[columns < rows], minlength=firsts[-1])
    diagonal_by_table = np.array([matrix.diagonal() for matrix in stiffness])
    diagonal = diagonal_by_table[diffusion.table_of].T * diffusion.constants

    # The empty matrices shift each prolongation to the rows of its finer level and the columns of its coarser one.
    from_finest = sp.csr_matrix((0, level_sizes[0]))
    to_coarsest = sp.csr_matrix((level_sizes[-1], 0))
    to_finer = sp.block_diag([from_finest, *prolongations, to_coarsest], "csr")
    return Hierarchy(
        firsts=firsts,
        exchange=bundled(pattern, weights, diffusion.table_of, diffusion.constants),
        splits=(pattern.indptr[:-1] + entries_before_diagonal).astype(np.uint32),
        diagonal=np.ascontiguousarray(diagonal),
        prolongation=alike_for_all(to_finer, pools),
        restriction=alike_for_all(to_finer.T, pools),
        block_restriction=alike_for_all(to_finer.T, pools**2),
        coarsest=_dense_stiffness(levels[-1], diffusion),
    )


def _stiffness_of(table: sp.csr_matrix) -> sp.csr_matrix:
    """Return the matrix that turns concentrations into the net flow out of each subvolume."""
    outwards = table @ np.ones(table.shape[0])
    return sp.csr_matrix(sp.diags(outwards) - table.T)


def _pattern_off_diagonal(matrices: list[sp.csr_matrix]) -> sp.csr_matrix:
    """Return a matrix with sorted rows that has an entry wherever one of these has one off its diagonal."""
    pattern = sp.csr_matrix(sum(abs(matrix) for matrix in matrices))
    pattern = sp.csr_matrix(pattern - sp.diags(pattern.diagonal()))
    pattern.eliminate_zeros()
    pattern.sort_indices()
    return pattern


def _dense_stiffness(level: list[sp.csr_matrix], diffusion: Diffusion) -> np.ndarray:
    """Return the stiffness of all pools on one level, as a square array of side vertices times pools."""
    vertices = level[0].shape[0]
    pools = len(diffusion.constants)
    stiffness = np.zeros((vertices, pools, vertices, pools))
    for pool in range(pools):
        stiffness[:, pool, :, pool] = diffusion.constants[pool] * level[diffusion.table_of[pool]].toarray()
    return stiffness.reshape(vertices * pools, -1)


def _prolongations(stiffness: list[sp.csr_matrix], pools: int) -> list[sp.csr_matrix]:
    """Return the matrix that interpolates to each level from the next coarser one. All pools share them."""
    import pyamg

    # pyamg is given all tables at once, each on its own scale, and as they would be without drift.
    symmetric = [(matrix + matrix.T) / matrix.diagonal().mean() for matrix in stiffness[1:] if matrix.nnz]
    together = sum(symmetric)
    row_sums = together @ np.ones(symmetric[0].shape[0])
    solver = pyamg.smoothed_aggregation_solver(
        sp.csr_matrix(together - sp.diags(row_sums)),
        smooth=("jacobi", {"weighting": "local"}),  # the default draws random numbers
        improve_candidates=None,
        max_coarse=max(_COARSEST_VERTICES, _COARSEST_UNKNOWNS // pools),
    )

    # pyamg's B is what a constant becomes on each level. Scaling by it makes that the same constant on all of them.
    prolongations = []
    for finer, coarser in itertools.pairwise(solver.levels):
        finer_constant = np.ravel(finer.B)
        unscale = sp.diags(1 / np.where(finer_constant != 0, finer_constant, 1))
        scale = sp.diags(np.ravel(coarser.B))
        prolongations.append(sp.csr_matrix(unscale @ finer.P @ scale))
    return prolongations

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from rdmepar.solvers.pde.bundled import bundled, multiply
from rdmepar.solvers.pde.krylov import multigrid


@pytest.mark.parametrize("table_of", [[0], [1, 1, 1], [0] * 4, [1] * 9, [0, 1, 0, 0, 1, 1, 1, 1, 1, 0]])
def test_bundled_pools_each_get_their_own_product(table_of):
    random = np.random.default_rng(1)
    pattern = sp.csr_matrix(random.random((20, 30)) < 0.1)
    weights, constants = random.normal(size=(2, pattern.nnz)), random.normal(size=len(table_of))
    u = random.normal(size=(30, len(table_of)))
    multiply(bundled(pattern, weights, np.array(table_of), constants), 0, 20, u, found := np.zeros((20, len(table_of))))
    for pool, table in enumerate(table_of):
        matrix = sp.csr_matrix((weights[table], pattern.indices, pattern.indptr), pattern.shape)
        np.testing.assert_allclose(found[:, pool], constants[pool] * (matrix @ u[:, pool]), atol=1e-13)


def exact_inverse(matrix):
    """In fractions, so that it owes nothing to any processor's rounding."""
    size = len(matrix)
    rows = np.vectorize(Fraction, [object])(np.hstack([matrix, np.eye(size)]))
    for k in range(size):
        pivot = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], pivot)
        rows[k] = pivot
    return rows[:, size:].astype(float)


@pytest.mark.parametrize("pools", [2, 3, 7])
def test_blocks_are_inverted_without_their_absent_pools(pools):
    random = np.random.default_rng(1)
    present = random.random((200, pools)) < 0.8
    blocks = random.normal(size=(200, pools, pools)) * present[:, :, None] * present[:, None, :]
    diagonal, inverses = random.random((200, pools)) * present, np.empty_like(blocks)
    multigrid._invert_blocks(blocks.reshape(200, -1), diagonal, inverses, np.zeros(pools, int))
    for block, here, inverse in zip(blocks + diagonal[:, :, None] * np.eye(pools), present, inverses, strict=True):
        expected = np.zeros((pools, pools))
        expected[np.ix_(here, here)] = exact_inverse(block[np.ix_(here, here)])
        np.testing.assert_allclose(inverse, expected, rtol=1e-9, atol=0)

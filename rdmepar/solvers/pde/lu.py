"""Gaussian elimination on small dense matrices, in compiled code."""

import numpy as np
from numba import uint64

from rdmepar.kernels.jit import inlined, kernel


@kernel
def factorise(matrix: np.ndarray, pivots: np.ndarray) -> None:
    """Replace a square matrix by its LU factors. Row k is exchanged with row `pivots[k]` on the way."""
    size = len(matrix)
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            if abs(matrix[i, k]) > abs(matrix[pivot, k]):
                pivot = i
        pivots[k] = pivot
        for j in range(size):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]

        for i in range(k + 1, size):
            matrix[i, k] /= matrix[k, k]
            factor = matrix[i, k]
            if factor != 0:
                row = matrix[i, k + 1 :]
                pivot_row = matrix[k, k + 1 :]
                for j in range(uint64(len(row))):
                    row[j] -= factor * pivot_row[j]


@kernel
def substitute(factors: np.ndarray, pivots: np.ndarray, b: np.ndarray) -> None:
    """Replace `b` by the solution, given the result of `factorise`: forwards through L, then backwards through U."""
    for i in range(len(b)):
        b[i], b[pivots[i]] = b[pivots[i]], b[i]
        for j in range(i):
            b[i] -= factors[i, j] * b[j]
    for i in range(len(b) - 1, -1, -1):
        for j in range(i + 1, len(b)):
            b[i] -= factors[i, j] * b[j]
        b[i] /= factors[i, i]


@inlined
def _exchange_for_largest(matrix: np.ndarray, k: int) -> int:
    """Exchange row k with the row, from k on, that is largest in column k. Return that row."""
    size = uint64(len(matrix))
    pivot = k
    for i in range(k + uint64(1), size):
        if abs(matrix[i, k]) > abs(matrix[pivot, k]):
            pivot = i
    if pivot != k:
        for j in range(size):
            matrix[k, j], matrix[pivot, j] = matrix[pivot, j], matrix[k, j]
    return pivot


@inlined
def _eliminate_column(matrix: np.ndarray, k: int) -> None:
    """Clear column k with row k, and keep a column of the inverse in the place that this frees."""
    size = uint64(len(matrix))
    scale = 1 / matrix[k, k]
    matrix[k, k] = 1.0
    for j in range(size):
        matrix[k, j] *= scale
    for i in range(size):
        if i != k and matrix[i, k] != 0:
            factor = matrix[i, k]
            matrix[i, k] = 0.0
            for j in range(size):
                matrix[i, j] -= factor * matrix[k, j]


@inlined
def invert(matrix: np.ndarray, pivots: np.ndarray) -> None:
    """Invert a matrix in place, by Gauss-Jordan elimination. On small blocks, this is faster than solving by LU."""
    size = uint64(len(matrix))
    for k in range(size):
        pivots[k] = _exchange_for_largest(matrix, k)
        _eliminate_column(matrix, k)

    # An exchange of the matrix's rows is undone by the same exchange of the inverse's columns.
    for column in range(len(matrix) - 1, -1, -1):
        other = pivots[column]
        if other != column:
            for i in range(size):
                matrix[i, column], matrix[i, other] = matrix[i, other], matrix[i, column]

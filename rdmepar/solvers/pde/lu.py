"""Small dense matrices, in compiled code."""

import numpy as np
from numba import uint64

from rdmepar.kernels.jit import inlined, kernel


@kernel
def factorise(a: np.ndarray, pivots: np.ndarray) -> None:
    for k in range(len(a)):
        pivots[k] = k
        for i in range(k + 1, len(a)):
            if abs(a[i, k]) > abs(a[pivots[k], k]):
                pivots[k] = i
        for j in range(len(a)):
            a[k, j], a[pivots[k], j] = a[pivots[k], j], a[k, j]
        for i in range(k + 1, len(a)):
            a[i, k] /= a[k, k]
            factor = a[i, k]
            row = a[i, k + 1 :]
            top = a[k, k + 1 :]
            for j in range(uint64(len(row) if factor != 0 else 0)):
                row[j] -= factor * top[j]


@kernel
def substitute(factors: np.ndarray, pivots: np.ndarray, b: np.ndarray) -> None:
    for i in range(len(b)):
        b[i], b[pivots[i]] = b[pivots[i]], b[i]
        for j in range(i):
            b[i] -= factors[i, j] * b[j]
    for i in range(len(b) - 1, -1, -1):
        for j in range(i + 1, len(b)):
            b[i] -= factors[i, j] * b[j]
        b[i] /= factors[i, i]


@inlined
def invert(a: np.ndarray, pivots: np.ndarray) -> None:
    """In place, by Gauss-Jordan elimination with exchanges of rows. On small blocks, faster than solving by LU."""
    size = uint64(len(a))
    for k in range(size):
        pivot = k
        for i in range(k + uint64(1), size):
            pivot = i if abs(a[i, k]) > abs(a[pivot, k]) else pivot
        pivots[k] = pivot
        for j in range(size if pivot != k else uint64(0)):
            a[k, j], a[pivot, j] = a[pivot, j], a[k, j]
        scale = 1 / a[k, k]
        a[k, k] = 1.0
        for j in range(size):
            a[k, j] *= scale
        for i in range(size):
            if i != k and a[i, k] != 0:
                factor = a[i, k]
                a[i, k] = 0.0
                for j in range(size):
                    a[i, j] -= factor * a[k, j]
    for k in range(len(a) - 1, -1, -1):
        for i in range(size if pivots[k] != k else uint64(0)):
            a[i, k], a[i, pivots[k]] = a[i, pivots[k]], a[i, k]

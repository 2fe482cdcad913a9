"""Arithmetic on the vectors of a hybrid run."""

import numpy as np

from rdmepar.kernels.jit import kernel, subroutine
from rdmepar.solvers.pde import lu
from rdmepar.solvers.split.hybrid.state import Continuous


@kernel
def scale_into(out: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = factor * values[i]


@kernel
def add(out: np.ndarray, factor: float, values: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += factor * values[i]


@subroutine
def restore_totals(continuous: Continuous) -> None:
    """Give the trial the conserved totals of the path and its additions, by scaling each pool a little."""
    laws = continuous.laws
    count, pools = laws.shape
    matrix = continuous.balance[: count * count].reshape((count, count))
    missing = continuous.balance[count * count :][:pools]
    sizes = continuous.balance[count * count + pools :][:pools]
    multipliers = continuous.balance[count * count + 2 * pools :][:count]
    missing[:] = 0.0
    sizes[:] = 0.0
    for first in range(0, len(continuous.x), pools):
        for pool in range(pools):
            i = first + pool
            missing[pool] += continuous.x[i] + continuous.added[i] - continuous.trial[i]
            sizes[pool] += abs(continuous.trial[i])

    matrix[:] = 0.0
    multipliers[:] = 0.0
    for row in range(count):
        for pool in range(pools):
            multipliers[row] += laws[row, pool] * missing[pool]
            for column in range(count):
                matrix[row, column] += laws[row, pool] * sizes[pool] * laws[column, pool]
        # Laws may coincide where some pools are empty, and a law may have no molecule at all.
        matrix[row, row] = matrix[row, row] * (1 + 1e-13) + 1e-100
    lu.factorise(matrix, continuous.pivots)
    lu.substitute(matrix, continuous.pivots, multipliers)

    shares = missing
    for pool in range(pools):
        share = 0.0
        for row in range(count):
            share += multipliers[row] * laws[row, pool]
        shares[pool] = min(max(share, -1.0), 1.0)
    for first in range(0, len(continuous.x), pools):
        for pool in range(pools):
            continuous.trial[first + pool] += shares[pool] * abs(continuous.trial[first + pool])

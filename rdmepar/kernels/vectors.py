"""Copying arrays within kernels."""

import numpy as np

from rdmepar.kernels.jit import kernel


@kernel
def copy(target: np.ndarray, source: np.ndarray) -> None:
    """numba's own copy of an array allocates, in case the two overlap."""
    into = target.reshape(-1)
    values = source.reshape(-1)
    for i in range(len(values)):
        into[i] = values[i]

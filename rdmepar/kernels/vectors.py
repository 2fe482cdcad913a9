"""What kernels do to whole arrays."""

import numpy as np

from rdmepar.kernels.intrinsics import bits_of_float, float_from_bits
from rdmepar.kernels.jit import kernel


@kernel
def copy(target: np.ndarray, source: np.ndarray) -> None:
    """numba's own copy of an array allocates, in case the two overlap."""
    into = target.reshape(-1)
    values = source.reshape(-1)
    for i in range(len(values)):
        into[i] = values[i]


@kernel
def largest(values: np.ndarray) -> float:
    """Return the largest magnitude, or NaN if there is one. Compared as integers, they run in vector registers."""
    found = np.int64(0)
    for i in range(len(values)):
        found = max(found, np.int64(bits_of_float(abs(values[i]))))
    return float_from_bits(np.uint64(found))

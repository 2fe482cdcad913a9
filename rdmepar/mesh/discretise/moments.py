"""The linear map from edge weights to nine numbers a vertex: three of drift and six of spread.

As a sparse matrix it would take ten times the memory, and the fit's time goes into reading it.
"""

import math
from typing import NamedTuple

import numpy as np

from rdmepar.kernels.jit import inlined, kernel

# An entry off the diagonal of a symmetric matrix stands for two, so it counts this much in the norm.
_ROOT_2 = math.sqrt(2)


class Moments(NamedTuple):
    ends: np.ndarray  # (edges, 2)
    vectors: np.ndarray  # (edges, 3)
    unit: np.ndarray  # the weight that a value of 1 stands for, on each edge
    scales: np.ndarray  # (vertices, 9)
    far_sign: float = -1.0  # seen from its far end, an edge points the other way

    def of(self, values: np.ndarray) -> np.ndarray:
        """Return the moments, with the shape (vertices, 9), that one value on each edge gives."""
        sums = np.zeros_like(self.scales)
        _scatter(self, values, sums)
        return sums * self.scales

    def transposed(self, moments: np.ndarray) -> np.ndarray:
        """Apply the transposed map, which gives one value on each edge."""
        values = np.empty_like(self.unit)
        _gather(self, moments * self.scales, values)
        return values

    def magnitudes(self) -> "Moments":
        """Return the map with the absolute value of every coefficient."""
        return self._replace(vectors=np.abs(self.vectors), far_sign=1.0)


def symmetric_square(vectors: np.ndarray) -> np.ndarray:
    """Return the six entries of v v^T, diagonal first, scaled so that their norm is that of the matrix."""
    return np.hstack([np.square(vectors), _ROOT_2 * vectors * np.roll(vectors, -1, axis=1)])


@inlined
def _coefficients(mapping: Moments, edge: int) -> tuple[float, ...]:
    """Return what a weight of 1 on this edge adds to the drift and the spread at its near end."""
    x = mapping.vectors[edge, 0]
    y = mapping.vectors[edge, 1]
    z = mapping.vectors[edge, 2]
    return x, y, z, x * x, y * y, z * z, _ROOT_2 * x * y, _ROOT_2 * y * z, _ROOT_2 * z * x


@kernel
def _scatter(mapping: Moments, values: np.ndarray, sums: np.ndarray) -> None:
    """Add each edge's drift and spread to `sums`, of the shape (vertices, 9), at both of its ends."""
    for edge in range(len(values)):
        near = sums[mapping.ends[edge, 0]]
        far = sums[mapping.ends[edge, 1]]
        weight = values[edge] * mapping.unit[edge]
        coefficients = _coefficients(mapping, edge)
        for k in range(9):
            near[k] += weight * coefficients[k]
            far[k] += weight * coefficients[k] * (mapping.far_sign if k < 3 else 1.0)


@kernel
def _gather(mapping: Moments, moments: np.ndarray, values: np.ndarray) -> None:
    """Set each edge's value from the moments at both of its ends. This is the transpose of `_scatter`."""
    for edge in range(len(values)):
        near = moments[mapping.ends[edge, 0]]
        far = moments[mapping.ends[edge, 1]]
        total = 0.0
        coefficients = _coefficients(mapping, edge)
        for k in range(9):
            total += coefficients[k] * (near[k] + far[k] * (mapping.far_sign if k < 3 else 1.0))
        values[edge] = total * mapping.unit[edge]

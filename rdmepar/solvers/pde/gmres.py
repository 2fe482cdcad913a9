"""GMRES (Saad and Schultz 1986), preconditioned from the left by the multigrid cycle.

The residual is then the error in molecules, and is weighted by what each count may be off by. scipy's stops on the
plain residual, which stiff rates inflate.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.solvers.pde import multigrid
from rdmepar.solvers.pde.rosenbrock import Accuracy

_MOST_ITERATIONS = 40
_NEGLIGIBLE = 0.06  # of the error that a step may have


class Gmres(NamedTuple):
    cycle: multigrid.Cycle
    accuracy: Accuracy
    sizes: np.ndarray
    counts: np.ndarray  # at which the equations were linearised
    scales: np.ndarray  # from a weighted count to a concentration
    inverse_scales: np.ndarray
    basis: np.ndarray
    triangle: np.ndarray  # the Hessenberg matrix by columns, after the rotations
    rotations: np.ndarray
    target: np.ndarray


def make_gmres(cycle: multigrid.Cycle, accuracy: Accuracy, sizes: np.ndarray) -> Gmres:
    (counts, scales, inverse_scales) = np.zeros((3, sizes.size))
    most = _MOST_ITERATIONS + 1
    # Untouched rows take no memory.
    basis = np.zeros((most, sizes.size))
    triangle = np.zeros((most, most))
    exact = Accuracy(*map(float, accuracy))
    return Gmres(
        cycle,
        exact,
        sizes.ravel(),
        counts,
        scales,
        inverse_scales,
        basis,
        triangle,
        np.zeros((most, 2)),
        np.zeros(most),
    )


@subroutine
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    w = x = y = z = 0.0
    for i in range(uint64(0), uint64(len(a) // 4 * 4), uint64(4)):
        w = w + a[i] * b[i]
        x = x + a[i + uint64(1)] * b[i + uint64(1)]
        y = y + a[i + uint64(2)] * b[i + uint64(2)]
        z = z + a[i + uint64(3)] * b[i + uint64(3)]
    for i in range(len(a) // 4 * 4, len(a)):
        w += a[i] * b[i]
    return (w + x) + (y + z)


@subroutine
def _add(out: np.ndarray, weight: float, x: np.ndarray) -> None:
    for i in range(uint64(len(out))):
        out[i] += weight * x[i]


@subroutine
def _times(out: np.ndarray, factor: float, a: np.ndarray, b: np.ndarray) -> None:
    for i in range(uint64(len(a))):
        out[i] = factor * a[i] * b[i]


@inlined
def _weigh(s: Gmres, u: np.ndarray) -> None:
    for i in range(uint64(len(s.sizes))):
        size = max(s.counts[i], abs(u[i] * s.sizes[i]))
        allowed = s.accuracy.atol + s.accuracy.rtol * size + s.accuracy.noise * math.sqrt(size + 1)
        s.inverse_scales[i] = s.sizes[i] / allowed
        s.scales[i] = allowed / s.sizes[i] if s.sizes[i] > 0 else 0.0


@inlined
def _extend(s: Gmres, k: int) -> None:
    """Basis vector k + 1, and column k of the triangle."""
    u = s.cycle.u.reshape(-1)
    column = s.triangle[k]
    new = s.basis[k + 1]
    _times(u, 1.0, s.basis[k], s.scales)
    multigrid.times_matrix(s.cycle)
    multigrid.apply(s.cycle)
    _times(new, 1.0, s.inverse_scales, u)
    for j in range(k + 1):
        column[j] = _dot(s.basis[j], new)
        _add(new, -column[j], s.basis[j])
    length = math.sqrt(_dot(new, new))
    _add(new, 1 / length - 1 if length > 1e-8 else 0.0, new)
    for j in range(k):
        cos = s.rotations[j, 0]
        sin = s.rotations[j, 1]
        column[j], column[j + 1] = cos * column[j] + sin * column[j + 1], cos * column[j + 1] - sin * column[j]
    hypotenuse = math.hypot(column[k], length)
    cos = column[k] / hypotenuse
    sin = length / hypotenuse
    column[k] = hypotenuse
    s.rotations[k, 0], s.rotations[k, 1], s.target[k], s.target[k + 1] = cos, sin, cos * s.target[k], -sin * s.target[k]


@inlined
def _assemble(s: Gmres, k: int, out: np.ndarray) -> None:
    """From k iterations. The residual is the correction that one more cycle would make, so it is added for free."""
    weights = s.target
    rest = s.target[k]
    for j in range(k - 1, -1, -1):
        for later in range(j + 1, k):
            weights[j] -= s.triangle[later, j] * weights[later]
        weights[j] /= s.triangle[j, j]
    weights[k] = 0.0
    out[:] = 0.0
    for j in range(k, -1, -1):
        cos, sin = (s.rotations[j - 1, 0], s.rotations[j - 1, 1]) if j else (1.0, 0.0)
        _add(out, weights[j] + cos * rest, s.basis[j])
        rest *= -sin
    _times(out, 1.0, out, s.scales)
    _times(out, 1.0, out, s.sizes)


@kernel
def solve(s: Gmres, b: np.ndarray) -> int:
    """In place; NaN if it fails, so that the step is refused, and a shorter one tried. Gives the iterations."""
    u = s.cycle.u.reshape(-1)
    first = s.cycle.b.reshape(-1)
    for i in range(uint64(len(b))):
        first[i] = b[i]
    multigrid.apply(s.cycle)
    _weigh(s, u)
    _times(s.basis[0], 1.0, s.inverse_scales, u)
    s.target[0] = length = math.sqrt(_dot(s.basis[0], s.basis[0]))
    if not length > 0:
        _times(b, 1.0, s.sizes, u)
        return 0
    _times(s.basis[0], 1 / length, s.inverse_scales, u)
    enough = min(max(s.accuracy.krylov * length, _NEGLIGIBLE * math.sqrt(len(b))), 0.3 * length)
    for k in range(1, _MOST_ITERATIONS + 1):
        _extend(s, k - 1)
        if abs(s.target[k]) <= enough:
            _assemble(s, k, b)
            return k
        if math.isnan(s.target[k]):
            break
    b[:] = math.nan
    return k

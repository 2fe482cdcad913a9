"""This is GMRES (Saad and Schultz 1986), preconditioned from the left by the multigrid cycle.

The residual is then the error in molecules, and is weighted by what each count may be off by. scipy's GMRES stops on
the plain residual, which stiff rates inflate.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64

from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.solvers.pde.krylov import multigrid
from rdmepar.solvers.pde.rosenbrock import Accuracy

# These are round numbers, and are not derived.
# A solve fails after so many iterations. It is not restarted, since a shorter step is easier to solve.
_MOST_ITERATIONS = 40
# A residual is small enough at this share of the error that a step may have.
_NEGLIGIBLE = 0.06
# However small the first residual is, it must fall to this share of itself.
_MOST_LEFT = 0.3
# A new basis vector that is no longer than this is mere rounding, and is not scaled up to length 1.
_SHORTEST_VECTOR = 1e-8


class Gmres(NamedTuple):
    cycle: multigrid.Cycle
    accuracy: Accuracy
    sizes: np.ndarray  # (unknowns,): from a concentration to a count
    atols: np.ndarray  # (unknowns,): the absolute tolerance
    counts: np.ndarray  # (unknowns,): at which the equations were linearised
    scales: np.ndarray  # (unknowns,): from a weighted count to a concentration
    inverse_scales: np.ndarray
    basis: np.ndarray  # (iterations + 1, unknowns): orthonormal, in weighted counts
    triangle: np.ndarray  # the Hessenberg matrix by columns, after the rotations
    rotations: np.ndarray  # (iterations + 1, 2): the cosine and sine of each Givens rotation
    target: np.ndarray  # the right side of the least-squares problem, after the rotations


def make_gmres(cycle: multigrid.Cycle, accuracy: Accuracy, sizes: np.ndarray, tolerances: np.ndarray) -> Gmres:
    """Allocate the working space, for `sizes` of shape (subvolumes, pools) and a factor on each pool's `atol`."""
    unknowns = sizes.size
    vectors = _MOST_ITERATIONS + 1
    return Gmres(
        cycle=cycle,
        accuracy=Accuracy(*map(float, accuracy)),  # an integer among them would compile the kernel anew
        sizes=sizes.ravel(),
        atols=np.tile(accuracy.atol * tolerances, len(sizes)),
        counts=np.zeros(unknowns),
        scales=np.zeros(unknowns),
        inverse_scales=np.zeros(unknowns),
        basis=np.zeros((vectors, unknowns)),  # untouched rows take no memory
        triangle=np.zeros((vectors, vectors)),
        rotations=np.zeros((vectors, 2)),
        target=np.zeros(vectors),
    )


@subroutine
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """Return a @ b. It keeps four sums, so that one addition need not wait for the last."""
    in_fours = len(a) // 4 * 4
    sum_0 = sum_1 = sum_2 = sum_3 = 0.0
    for i in range(uint64(0), uint64(in_fours), uint64(4)):
        sum_0 += a[i] * b[i]
        sum_1 += a[i + uint64(1)] * b[i + uint64(1)]
        sum_2 += a[i + uint64(2)] * b[i + uint64(2)]
        sum_3 += a[i + uint64(3)] * b[i + uint64(3)]
    for j in range(in_fours, len(a)):
        sum_0 += a[j] * b[j]
    return (sum_0 + sum_1) + (sum_2 + sum_3)


@subroutine
def _add(out: np.ndarray, weight: float, x: np.ndarray) -> None:
    """Add `weight` times `x` to `out`."""
    for i in range(uint64(len(out))):
        out[i] += weight * x[i]


@subroutine
def _times(out: np.ndarray, factor: float, a: np.ndarray, b: np.ndarray) -> None:
    """Set `out` to factor * a * b, entry by entry."""
    for i in range(uint64(len(a))):
        out[i] = factor * a[i] * b[i]


@inlined
def _set_scales(state: Gmres, guess: np.ndarray) -> None:
    """Weigh each unknown by the error that it is allowed. `guess` is a rough solution, in concentrations."""
    accuracy = state.accuracy
    for i in range(uint64(len(state.sizes))):
        size = state.sizes[i]
        count = max(abs(state.counts[i]), abs(guess[i] * size))
        allowed = state.atols[i] + accuracy.rtol * count + accuracy.noise * math.sqrt(count + 1)
        state.inverse_scales[i] = size / allowed
        state.scales[i] = allowed / size if size > 0 else 0.0


@inlined
def _extend_basis(state: Gmres, k: int) -> float:
    """Make basis vector k + 1 by Arnoldi's method, and column k of the Hessenberg matrix down to its diagonal.

    Return the entry below the diagonal, which is the length that the new vector had.
    """
    u = state.cycle.u.reshape(-1)
    column = state.triangle[k]
    new = state.basis[k + 1]
    _times(u, 1.0, state.basis[k], state.scales)
    multigrid.times_matrix(state.cycle)
    multigrid.apply(state.cycle)
    _times(new, 1.0, state.inverse_scales, u)

    for j in range(k + 1):
        column[j] = _dot(state.basis[j], new)
        _add(new, -column[j], state.basis[j])
    length = math.sqrt(_dot(new, new))
    if length > _SHORTEST_VECTOR:
        _add(new, 1 / length - 1, new)  # this divides it by its length
    return length


@inlined
def _rotate_column(state: Gmres, k: int, below_diagonal: float) -> None:
    """Apply the earlier rotations to column k, and then a new one that clears its entry below the diagonal."""
    column = state.triangle[k]
    for j in range(k):
        cos = state.rotations[j, 0]
        sin = state.rotations[j, 1]
        upper = column[j]
        lower = column[j + 1]
        column[j] = cos * upper + sin * lower
        column[j + 1] = cos * lower - sin * upper

    hypotenuse = math.hypot(column[k], below_diagonal)
    cos = column[k] / hypotenuse
    sin = below_diagonal / hypotenuse
    column[k] = hypotenuse
    state.rotations[k, 0] = cos
    state.rotations[k, 1] = sin
    residual = state.target[k]
    state.target[k] = cos * residual
    state.target[k + 1] = -sin * residual


@inlined
def _assemble(state: Gmres, k: int, out: np.ndarray) -> None:
    """Set `out` to the solution after k iterations, in molecules.

    The residual is the correction that one more cycle would make, so it is added for free.
    """
    residual = state.target[k]

    # Back substitution turns the target into the weights of the basis vectors.
    weights = state.target
    for j in range(k - 1, -1, -1):
        for later in range(j + 1, k):
            weights[j] -= state.triangle[later, j] * weights[later]
        weights[j] /= state.triangle[j, j]
    weights[k] = 0.0

    # Undoing the rotations gives the residual's part along each basis vector.
    out[:] = 0.0
    for j in range(k, 0, -1):
        cos = state.rotations[j - 1, 0]
        sin = state.rotations[j - 1, 1]
        _add(out, weights[j] + cos * residual, state.basis[j])
        residual *= -sin
    _add(out, weights[0] + residual, state.basis[0])

    _times(out, 1.0, out, state.scales)
    _times(out, 1.0, out, state.sizes)


@kernel
def solve(state: Gmres, b: np.ndarray) -> int:
    """Solve in place, and return the number of iterations. A failure leaves NaN, so that a shorter step is tried."""
    cycle_b = state.cycle.b.reshape(-1)
    for i in range(uint64(len(b))):
        cycle_b[i] = b[i]
    multigrid.apply(state.cycle)
    guess = state.cycle.u.reshape(-1)

    _set_scales(state, guess)
    _times(state.basis[0], 1.0, state.inverse_scales, guess)
    first_residual = math.sqrt(_dot(state.basis[0], state.basis[0]))
    state.target[0] = first_residual
    if not first_residual > 0:  # it is zero, or NaN
        _times(b, 1.0, state.sizes, guess)
        return 0
    _times(state.basis[0], 1 / first_residual, state.inverse_scales, guess)

    tolerance = max(state.accuracy.krylov * first_residual, _NEGLIGIBLE * math.sqrt(len(b)))
    tolerance = min(tolerance, _MOST_LEFT * first_residual)
    for iterations in range(1, _MOST_ITERATIONS + 1):
        below_diagonal = _extend_basis(state, iterations - 1)
        _rotate_column(state, iterations - 1, below_diagonal)
        residual = abs(state.target[iterations])
        if residual <= tolerance:
            _assemble(state, iterations, b)
            return iterations
        if math.isnan(residual):
            break
    b[:] = math.nan
    return iterations

"""Small systems are stepped wholly in compiled code, with a dense LU factorisation."""

from typing import NamedTuple

import numpy as np

from rdmepar.kernels.jit import inlined, kernel
from rdmepar.solvers.pde.lu import factorise, substitute
from rdmepar.solvers.pde.reactions import Reactions, add_rates, jacobian
from rdmepar.solvers.pde.rosenbrock import make_integrator

# A system is small up to so many subvolumes times pools. The cost of a dense LU grows as the cube of that. The value is
# a round number, on which only the speed hangs.
MOST_UNKNOWNS = 80


class Dense(NamedTuple):
    reactions: Reactions
    diffusion: np.ndarray  # (unknowns, unknowns), in 1/s
    blocks: np.ndarray  # (subvolumes, pools * pools): the reactions' Jacobian, row by row
    factors: np.ndarray  # (unknowns, unknowns): the LU factors of shift I - J
    pivots: np.ndarray  # (unknowns,)
    is_unreached: np.ndarray  # (unknowns,): working space


def dense_problem(reactions: Reactions, diffusion: np.ndarray) -> Dense:
    subvolumes = len(reactions.coefficients)
    pools = len(reactions.local_counts)
    return Dense(
        reactions=reactions,
        diffusion=diffusion,
        blocks=np.zeros((subvolumes, pools**2)),
        factors=np.zeros_like(diffusion),
        pivots=np.zeros(len(diffusion), np.int64),
        is_unreached=np.zeros(len(diffusion), bool),
    )


@kernel
def rates(problem: Dense, t: float, x: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to dx/dt, from diffusion and reactions."""
    for i in range(len(x)):
        out[i] = 0.0
        for j in range(len(x)):
            out[i] += problem.diffusion[i, j] * x[j]
    add_rates(problem.reactions, t, x, out)


@kernel
def linearise(problem: Dense, t: float, x: np.ndarray, shift: float, by_time: np.ndarray) -> None:
    """Factorise shift I - J, for the Jacobian J at `x`. Set `by_time` to the rates' derivative in time."""
    jacobian(problem.reactions, t, x, problem.blocks, by_time)
    pools = len(problem.reactions.local_counts)
    for i in range(len(x)):
        v, row = divmod(i, pools)
        for j in range(len(x)):
            problem.factors[i, j] = -problem.diffusion[i, j]
        for column in range(pools):
            problem.factors[i, v * pools + column] -= problem.blocks[v, row * pools + column]
        problem.factors[i, i] += shift
    factorise(problem.factors, problem.pivots)


@inlined
def _is_fed(problem: Dense, i: int) -> bool:
    """Return True if the rate of unknown i depends on one that is reached."""
    pools = len(problem.reactions.local_counts)
    v, row = divmod(i, pools)
    for j in range(len(problem.is_unreached)):
        is_local = v * pools <= j < (v + 1) * pools
        by_reactions = problem.blocks[v, row * pools + j - v * pools] if is_local else 0.0
        if not problem.is_unreached[j] and (problem.diffusion[i, j] != 0 or by_reactions != 0):
            return True
    return False


@inlined
def _find_unreached(problem: Dense, b: np.ndarray) -> None:
    """Mark the unknowns whose solution is exactly zero, as nothing in `b` leads to them."""
    for i in range(len(b)):
        problem.is_unreached[i] = b[i] == 0
    has_changed = True
    while has_changed:
        has_changed = False
        for i in range(len(b)):
            if problem.is_unreached[i] and _is_fed(problem, i):
                problem.is_unreached[i] = False
                has_changed = True


@kernel
def solve(problem: Dense, b: np.ndarray) -> None:
    """Solve in place with the matrix of the last `linearise`.

    Exchanging rows leaves a rounding where there should be nothing. A self-activating enzyme would grow from that.
    """
    _find_unreached(problem, b)
    substitute(problem.factors, problem.pivots, b)
    for i in range(len(b)):
        if problem.is_unreached[i]:
            b[i] = 0.0


integrate = kernel(make_integrator(rates, linearise, solve, is_compiled=True))

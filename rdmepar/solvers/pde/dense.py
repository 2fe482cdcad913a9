"""Small systems are stepped wholly in compiled code, with a dense LU factorisation."""

from typing import NamedTuple

import numpy as np

from rdmepar.kernels.jit import kernel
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


def dense_problem(reactions: Reactions, diffusion: np.ndarray) -> Dense:
    subvolumes = len(reactions.coefficients)
    pools = len(reactions.local_counts)
    return Dense(
        reactions=reactions,
        diffusion=diffusion,
        blocks=np.zeros((subvolumes, pools**2)),
        factors=np.zeros_like(diffusion),
        pivots=np.zeros(len(diffusion), np.int64),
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


@kernel
def solve(problem: Dense, b: np.ndarray) -> None:
    """Solve in place with the matrix of the last `linearise`."""
    substitute(problem.factors, problem.pivots, b)


integrate = kernel(make_integrator(rates, linearise, solve, is_compiled=True))

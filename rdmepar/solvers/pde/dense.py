"""Small systems, stepped wholly in compiled code with a dense LU factorisation."""

from typing import NamedTuple

import numpy as np

from rdmepar.kernels.jit import kernel
from rdmepar.solvers.pde.lu import factorise, substitute
from rdmepar.solvers.pde.reactions import Reactions, add_rates, jacobian
from rdmepar.solvers.pde.rosenbrock import make_integrator

MOST_UNKNOWNS = 80


class Dense(NamedTuple):
    reactions: Reactions
    diffusion: np.ndarray
    blocks: np.ndarray
    factors: np.ndarray
    pivots: np.ndarray


def dense_problem(reactions: Reactions, diffusion: np.ndarray) -> Dense:
    blocks = np.zeros((len(reactions.coefficients), len(reactions.local) ** 2))
    return Dense(reactions, diffusion, blocks, np.zeros_like(diffusion), np.zeros(len(diffusion), np.int64))


@kernel
def rates(p: Dense, t: float, x: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(x)):
        out[i] = 0.0
        for j in range(len(x)):
            out[i] += p.diffusion[i, j] * x[j]
    add_rates(p.reactions, t, x, out)


@kernel
def linearise(p: Dense, t: float, x: np.ndarray, shift: float, by_time: np.ndarray) -> None:
    jacobian(p.reactions, t, x, p.blocks, by_time)
    pools = len(p.reactions.local)
    for i in range(len(x)):
        v, row = divmod(i, pools)
        for j in range(len(x)):
            p.factors[i, j] = -p.diffusion[i, j]
        for column in range(pools):
            p.factors[i, v * pools + column] -= p.blocks[v, row * pools + column]
        p.factors[i, i] += shift
    factorise(p.factors, p.pivots)


@kernel
def solve(p: Dense, b: np.ndarray) -> None:
    substitute(p.factors, p.pivots, b)


integrate = kernel(make_integrator(rates, linearise, solve), home=__name__)

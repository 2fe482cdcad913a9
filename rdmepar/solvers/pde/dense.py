"""Small systems, stepped wholly in compiled code with a dense LU factorisation."""

from typing import NamedTuple

import numpy as np

from rdmepar.kernels.jit import kernel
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
def _factorise(a: np.ndarray, pivots: np.ndarray) -> None:
    for k in range(len(a)):
        pivots[k] = k
        for i in range(k + 1, len(a)):
            if abs(a[i, k]) > abs(a[pivots[k], k]):
                pivots[k] = i
        for j in range(len(a)):
            a[k, j], a[pivots[k], j] = a[pivots[k], j], a[k, j]
        for i in range(k + 1, len(a)):
            a[i, k] /= a[k, k]
            for j in range(k + 1, len(a) if a[i, k] != 0 else 0):
                a[i, j] -= a[i, k] * a[k, j]


@kernel
def _substitute(factors: np.ndarray, pivots: np.ndarray, b: np.ndarray) -> None:
    for i in range(len(b)):
        b[i], b[pivots[i]] = b[pivots[i]], b[i]
        for j in range(i):
            b[i] -= factors[i, j] * b[j]
    for i in range(len(b) - 1, -1, -1):
        for j in range(i + 1, len(b)):
            b[i] -= factors[i, j] * b[j]
        b[i] /= factors[i, i]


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
    _factorise(p.factors, p.pivots)


@kernel
def solve(p: Dense, b: np.ndarray) -> None:
    _substitute(p.factors, p.pivots, b)


integrate = kernel(make_integrator(rates, linearise, solve), home=__name__)

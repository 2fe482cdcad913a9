"""Large systems: a sparse LU where that stays sparse, and otherwise GMRES preconditioned by multigrid."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from rdmepar.solvers.pde.multigrid import Cycle, hierarchy_of
from rdmepar.solvers.pde.reactions import Reactions, add_rates, jacobian
from rdmepar.solvers.pde.rosenbrock import make_integrator
from rdmepar.system.system import System, per_system

_MOST_ITERATIONS = 60
_FEWEST_VERTICES_FOR_MULTIGRID = 250


@per_system
def diffusion_matrix(system: System) -> sp.csr_matrix:
    """The jumps' part of d(counts)/dt."""
    diffusion, pools = system.diffusion, system.shape[1]
    matrix = -sp.diags(diffusion.leaving.ravel())
    for index, table in enumerate(diffusion.tables[1:], 1):
        own = np.flatnonzero(diffusion.table_of == index)
        matrix += sp.kron(
            table, sp.csr_matrix((diffusion.constants[own], (own, own)), (pools, pools)), "csr"
        ) @ sp.diags(1 / np.where(system.sizes > 0, system.sizes, 1).ravel())
    return sp.csr_matrix(matrix)


class Sparse:
    _blocks: np.ndarray  # the reactions' Jacobian in each subvolume

    def __init__(self, system: System, reactions: Reactions) -> None:
        self.reactions = reactions
        self._system, self._diffusion = system, diffusion_matrix(system)

    def rates(self, t: float, x: np.ndarray, out: np.ndarray) -> None:
        out[:] = self._diffusion @ x
        add_rates(self.reactions, t, x, out)

    def linearise(self, t: float, x: np.ndarray, shift: float, by_time: np.ndarray) -> None:
        jacobian(self.reactions, t, x, self._blocks, by_time)
        self._factorise(shift)

    def diffuse(self, x: np.ndarray, span: float) -> None:
        """Two backward Euler steps of diffusion alone, each of `span`."""
        self._blocks[:] = 0
        self._factorise(1 / span)
        for _ in range(2):
            self.solve(smoothed := x / span)
            if np.isfinite(smoothed).all():
                np.maximum(smoothed, 0, out=x)

    def _factorise(self, shift: float) -> None:
        raise NotImplementedError

    def solve(self, b: np.ndarray) -> None:
        raise NotImplementedError


class Direct(Sparse):
    def __init__(self, system: System, reactions: Reactions) -> None:
        used, targets = np.unique(reactions.targets, return_inverse=True)
        super().__init__(system, reactions._replace(targets=targets))
        vertices, pools = system.shape
        self._blocks = np.zeros((vertices, len(used)))
        self._places = tuple((part + pools * np.arange(vertices)[:, None]).ravel() for part in divmod(used, pools))

    def _factorise(self, shift: float) -> None:
        chemistry = sp.csr_matrix((self._blocks.ravel(), self._places), self._diffusion.shape)
        try:
            self._factors = splu(sp.csc_matrix(shift * sp.identity(chemistry.shape[0]) - self._diffusion - chemistry))
        except RuntimeError:  # singular: the step is then refused, and a shorter one tried
            self._factors = None

    def solve(self, b: np.ndarray) -> None:
        b[:] = math.nan if self._factors is None else self._factors.solve(b)


class Krylov(Sparse):
    def __init__(self, system: System, reactions: Reactions, tolerance: float) -> None:
        super().__init__(system, reactions)
        self._tolerance, self._hierarchy = tolerance, hierarchy_of(system)
        self._blocks = np.zeros((system.shape[0], system.shape[1] ** 2))
        self._per_size = 1 / np.where(system.sizes > 0, system.sizes, math.inf)
        self.solves = self.iterations = 0

    def _factorise(self, shift: float) -> None:
        sizes, blocks = self._system.sizes, self._blocks
        blocks[:, :: sizes.shape[1] + 1] -= shift
        blocks *= -np.tile(sizes, sizes.shape[1])
        self._cycle = Cycle(self._hierarchy, blocks)

    def solve(self, b: np.ndarray) -> None:
        """GMRES, preconditioned from the left, so that the residual measures the error in molecules.

        scipy's stops on the plain residual, which stiff rates inflate.
        """
        cycle, sizes = self._cycle, self._system.sizes
        first = (cycle.apply(b.reshape(sizes.shape)) * sizes).ravel()
        length = math.sqrt(first @ first)
        self.solves += 1
        if not length > 0:
            b[:] = first
            return
        basis, hessenberg = [first / length], np.zeros((_MOST_ITERATIONS + 1, _MOST_ITERATIONS))
        for k in range(1, _MOST_ITERATIONS + 1):
            direction = (cycle.apply(cycle.multiply(basis[-1].reshape(sizes.shape) * self._per_size)) * sizes).ravel()
            for j, earlier in enumerate(basis):
                hessenberg[j, k - 1] = earlier @ direction
                direction -= hessenberg[j, k - 1] * earlier
            hessenberg[k, k - 1] = math.sqrt(direction @ direction)
            self.iterations += 1
            if not np.isfinite(hessenberg[k, k - 1]):
                break
            target = length * np.eye(k + 1)[0]
            weights = np.linalg.lstsq(hessenberg[: k + 1, :k], target)[0]
            residual = target - hessenberg[: k + 1, :k] @ weights
            if np.linalg.norm(residual) <= self._tolerance * length:
                # The residual is the correction that one more cycle would make, so it is added for free.
                np.multiply(direction, -weights[-1], out=b)
                for weight, earlier in zip(weights + residual[:k], basis, strict=True):
                    b += weight * earlier
                return
            basis.append(direction / hessenberg[k, k - 1])
        b[:] = math.nan  # the step is refused, and a shorter one is easier


def sparse_problem(system: System, reactions: Reactions, tolerance: float) -> Sparse:
    is_wide = system.dimension > 1 and system.shape[0] > _FEWEST_VERTICES_FOR_MULTIGRID
    if is_wide and system.diffusion.leaving.any() and hierarchy_of(system).levels:
        return Krylov(system, reactions, tolerance)
    return Direct(system, reactions)


def rates(p: Sparse, t: float, x: np.ndarray, out: np.ndarray) -> None:
    p.rates(t, x, out)


def linearise(p: Sparse, t: float, x: np.ndarray, shift: float, by_time: np.ndarray) -> None:
    p.linearise(t, x, shift, by_time)


def solve(p: Sparse, b: np.ndarray) -> None:
    p.solve(b)


integrate = make_integrator(rates, linearise, solve)

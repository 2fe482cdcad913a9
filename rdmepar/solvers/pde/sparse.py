"""Large systems: a banded or sparse LU where that stays sparse, and otherwise GMRES preconditioned by multigrid."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from rdmepar.solvers.pde import gmres, multigrid
from rdmepar.solvers.pde.reactions import Reactions, add_rates, jacobian
from rdmepar.solvers.pde.rosenbrock import Accuracy, make_integrator
from rdmepar.system.system import System, per_system

_WIDEST_BAND = 48
_JUMPS_FOR_SMOOTHING_ALONE = 2  # in the time of a stage; the coarse levels then cost more than they save
_FEWEST_VERTICES_FOR_MULTIGRID = 100


@per_system
def diffusion_matrix(system: System) -> sp.csr_matrix:
    """The jumps' part of d(counts)/dt."""
    diffusion = system.diffusion
    pools = system.shape[1]
    matrix = -sp.diags(diffusion.leaving.ravel())
    for index, table in enumerate(diffusion.tables[1:], 1):
        own = np.flatnonzero(diffusion.table_of == index)
        matrix += sp.kron(
            table.T, sp.csr_matrix((diffusion.constants[own], (own, own)), (pools, pools)), "csr"
        ) @ sp.diags(1 / np.where(system.sizes > 0, system.sizes, 1).ravel())
    return sp.csr_matrix(matrix)


class Sparse:
    _blocks: np.ndarray  # the reactions' Jacobian in each subvolume

    def __init__(self, system: System, reactions: Reactions) -> None:
        self.reactions = reactions
        self._system = system
        self._diffusion = diffusion_matrix(system)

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


class Banded(Direct):
    """In an order that keeps all entries near the diagonal, as on a line or a tree with few branches."""

    def __init__(self, system: System, reactions: Reactions, order: np.ndarray, width: int) -> None:
        super().__init__(system, reactions)
        self._order, self._width, ranks, entries = order, width, np.argsort(order), self._diffusion.tocoo()

        def in_band(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            return ranks[columns] * (3 * width + 1) + 2 * width + ranks[rows] - ranks[columns]

        self._band = np.bincount(in_band(entries.row, entries.col), -entries.data, len(order) * (3 * width + 1)) * 1.0
        self._chemistry = in_band(*self._places)

    def _factorise(self, shift: float) -> None:
        band = self._band.copy()
        width = self._width
        band[self._chemistry] -= self._blocks.ravel()
        band[2 * width :: 3 * width + 1] += shift
        self._factors, self._pivots, _ = dgbtrf(band.reshape(-1, 3 * width + 1).T, width, width, overwrite_ab=True)

    def solve(self, b: np.ndarray) -> None:
        b[self._order] = dgbtrs(self._factors, self._width, self._width, b[self._order], self._pivots)[0]


class Krylov(Sparse):
    def __init__(self, system: System, reactions: Reactions, accuracy: Accuracy) -> None:
        rows, columns = divmod(reactions.targets, system.shape[1])
        super().__init__(system, reactions._replace(targets=columns * system.shape[1] + rows))
        self._cycle = multigrid.make_cycle(multigrid.hierarchy_of(system))
        self._gmres = gmres.make_gmres(self._cycle, accuracy, system.sizes)
        self._blocks = self._cycle.blocks[: system.shape[0]]
        self._jump_rate = system.diffusion.leaving.mean(axis=0).max()
        self.solves = self.iterations = 0

    def linearise(self, t: float, x: np.ndarray, shift: float, by_time: np.ndarray) -> None:
        self._gmres.counts[:] = x
        super().linearise(t, x, shift, by_time)

    def diffuse(self, x: np.ndarray, span: float) -> None:
        self._gmres.counts[:] = x
        super().diffuse(x, span)

    def _factorise(self, shift: float) -> None:
        multigrid.prepare(
            self._cycle, self._system.sizes, shift, bool(self._jump_rate > _JUMPS_FOR_SMOOTHING_ALONE * shift)
        )

    def solve(self, b: np.ndarray) -> None:
        self.solves = self.solves + 1
        self.iterations = self.iterations + gmres.solve(self._gmres, b)


def sparse_problem(system: System, reactions: Reactions, accuracy: Accuracy) -> Sparse:
    (vertices, pools) = system.shape
    links = sp.csr_matrix(sum(table + table.T for table in system.diffusion.tables))
    order = reverse_cuthill_mckee(links, symmetric_mode=True).astype(int)
    rows, columns = links[order][:, order].nonzero()
    width = pools * max(int((rows - columns).max(initial=0)), 1)
    if width <= _WIDEST_BAND:
        return Banded(system, reactions, (pools * order[:, None] + np.arange(pools)).ravel(), width)
    is_wide = system.dimension > 1 and vertices > _FEWEST_VERTICES_FOR_MULTIGRID
    if is_wide and links.nnz and len(multigrid.hierarchy_of(system).firsts) > 2:
        return Krylov(system, reactions, accuracy)
    return Direct(system, reactions)


def rates(p: Sparse, t: float, x: np.ndarray, out: np.ndarray) -> None:
    p.rates(t, x, out)


def linearise(p: Sparse, t: float, x: np.ndarray, shift: float, by_time: np.ndarray) -> None:
    p.linearise(t, x, shift, by_time)


def solve(p: Sparse, b: np.ndarray) -> None:
    p.solve(b)


integrate = make_integrator(rates, linearise, solve)

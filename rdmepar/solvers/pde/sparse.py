"""Large systems are solved by a banded or sparse LU where that stays sparse, and otherwise by GMRES with multigrid."""

import math

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgbtrf, dgbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from rdmepar.solvers.pde.krylov import gmres, multigrid
from rdmepar.solvers.pde.krylov.hierarchy import hierarchy_of
from rdmepar.solvers.pde.reactions import Reactions, add_rates, jacobian
from rdmepar.solvers.pde.rosenbrock import Accuracy, make_integrator
from rdmepar.system.system import System, per_system

# These three choose between ways to solve the same equations. They are round numbers, and are not derived.
# The banded LU is taken up to so many diagonals on each side of the main one.
_WIDEST_BAND = 48
# Up to so many jumps of a molecule in the time of a stage, the coarse levels cost more than they save.
_JUMPS_FOR_SMOOTHING_ALONE = 2
# A mesh needs more vertices than this for multigrid to be taken in place of the sparse LU.
_FEWEST_VERTICES_FOR_MULTIGRID = 100


@per_system
def diffusion_matrix(system: System) -> sp.csr_matrix:
    """Return the jumps' part of d(counts)/dt, in 1/s. Unknown `v * pools + pool` is a count in subvolume v."""
    diffusion = system.diffusion
    pools = system.shape[1]
    sizes = np.where(system.sizes > 0, system.sizes, 1)
    to_concentrations = sp.diags(1 / sizes.ravel())
    matrix = -sp.diags(diffusion.leaving.ravel())
    for index, table in enumerate(diffusion.tables[1:], 1):  # table 0 is empty
        its_pools = np.flatnonzero(diffusion.table_of == index)
        constants = sp.csr_matrix((diffusion.constants[its_pools], (its_pools, its_pools)), (pools, pools))
        matrix += sp.kron(table.T, constants, "csr") @ to_concentrations
    return sp.csr_matrix(matrix)


class Sparse:
    """The operations of a Rosenbrock step. Each subclass has its own way to solve with shift I - J."""

    _blocks: np.ndarray  # (subvolumes, entries): the reactions' Jacobian, laid out as `reactions.targets` says

    def __init__(self, system: System, reactions: Reactions) -> None:
        self.reactions = reactions
        self._system = system
        self._diffusion = diffusion_matrix(system)

    def rates(self, t: float, x: np.ndarray, out: np.ndarray) -> None:
        """Set `out` to dx/dt, from diffusion and reactions."""
        out[:] = self._diffusion @ x
        add_rates(self.reactions, t, x, out)

    def linearise(self, t: float, x: np.ndarray, shift: float, by_time: np.ndarray) -> None:
        """Prepare to solve with shift I - J, for the Jacobian J at `x`. Set `by_time` to the derivative in time."""
        jacobian(self.reactions, t, x, self._blocks, by_time)
        self._factorise(shift)

    def diffuse(self, x: np.ndarray, span: float) -> None:
        """Take two backward Euler steps of diffusion alone, in place, each of `span` seconds."""
        self._blocks[:] = 0
        self._factorise(1 / span)
        for _ in range(2):
            smoothed = x / span
            self.solve(smoothed)
            if np.isfinite(smoothed).all():
                np.maximum(smoothed, 0, out=x)

    def _factorise(self, shift: float) -> None:
        """Prepare to solve with shift I - J, where the reactions' part of J is in `_blocks`."""
        raise NotImplementedError

    def solve(self, b: np.ndarray) -> None:
        """Solve in place. A failure leaves NaN, so that the step is refused and a shorter one is tried."""
        raise NotImplementedError


class Direct(Sparse):
    """Solves by SuperLU's sparse factorisation."""

    def __init__(self, system: System, reactions: Reactions) -> None:
        # A block keeps only the entries that some reaction writes.
        used, targets = np.unique(reactions.targets, return_inverse=True)
        super().__init__(system, reactions._replace(targets=targets))
        vertices, pools = system.shape
        self._blocks = np.zeros((vertices, len(used)))

        # Each entry of each block has a row and a column in the whole matrix.
        rows, columns = divmod(used, pools)
        first_unknowns = pools * np.arange(vertices)[:, None]
        self._rows = (rows + first_unknowns).ravel()
        self._columns = (columns + first_unknowns).ravel()

    def _factorise(self, shift: float) -> None:
        chemistry = sp.csr_matrix((self._blocks.ravel(), (self._rows, self._columns)), self._diffusion.shape)
        matrix = shift * sp.identity(chemistry.shape[0]) - self._diffusion - chemistry
        try:
            self._factors = splu(sp.csc_matrix(matrix))
        except RuntimeError:  # the matrix is singular
            self._factors = None

    def solve(self, b: np.ndarray) -> None:
        if self._factors is None:
            b[:] = math.nan
        else:
            b[:] = self._factors.solve(b)


class Banded(Direct):
    """Solves by LAPACK's banded LU, as suits a line or a tree with few branches.

    The `permutation` of the unknowns must keep all entries within `width` of the diagonal.
    """

    def __init__(self, system: System, reactions: Reactions, permutation: np.ndarray, width: int) -> None:
        super().__init__(system, reactions)
        self._permutation = permutation
        self._ranks = np.argsort(permutation)
        self._width = width
        # LAPACK stores each column as `width` spare entries, `width` above the diagonal, the diagonal, `width` below.
        self._column_length = 3 * width + 1
        self._diagonal_at = 2 * width

        entries = self._diffusion.tocoo()
        places = self._places_in_band(entries.row, entries.col)
        band_size = len(permutation) * self._column_length
        # With no entries at all, bincount gives integers.
        self._diffusion_band = np.bincount(places, -entries.data, band_size).astype(float)
        self._block_places = self._places_in_band(self._rows, self._columns)

    def _places_in_band(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where these entries of the matrix lie in the flat array of the band."""
        below_diagonal = self._ranks[rows] - self._ranks[columns]
        return self._ranks[columns] * self._column_length + self._diagonal_at + below_diagonal

    def _factorise(self, shift: float) -> None:
        band = self._diffusion_band.copy()
        band[self._block_places] -= self._blocks.ravel()
        band[self._diagonal_at :: self._column_length] += shift
        by_columns = band.reshape(-1, self._column_length).T
        self._factors, self._pivots, _ = dgbtrf(by_columns, self._width, self._width, overwrite_ab=True)

    def solve(self, b: np.ndarray) -> None:
        solution, _ = dgbtrs(self._factors, self._width, self._width, b[self._permutation], self._pivots)
        b[self._permutation] = solution


class Krylov(Sparse):
    """Solves by GMRES, preconditioned by a multigrid cycle."""

    def __init__(self, system: System, reactions: Reactions, accuracy: Accuracy) -> None:
        vertices, pools = system.shape
        # The cycle keeps its blocks column by column.
        rows, columns = divmod(reactions.targets, pools)
        super().__init__(system, reactions._replace(targets=columns * pools + rows))
        self._cycle = multigrid.make_cycle(hierarchy_of(system))
        self._gmres = gmres.make_gmres(self._cycle, accuracy, system.sizes, reactions.tolerances)
        self._blocks = self._cycle.blocks[:vertices]
        self._jump_rate = system.diffusion.leaving.mean(axis=0).max()  # of the fastest pool, in 1/s
        self.solves = 0
        self.iterations = 0

    def linearise(self, t: float, x: np.ndarray, shift: float, by_time: np.ndarray) -> None:
        self._gmres.counts[:] = x
        super().linearise(t, x, shift, by_time)

    def diffuse(self, x: np.ndarray, span: float) -> None:
        self._gmres.counts[:] = x
        super().diffuse(x, span)

    def _factorise(self, shift: float) -> None:
        uses_coarse_levels = bool(self._jump_rate > _JUMPS_FOR_SMOOTHING_ALONE * shift)
        multigrid.prepare(self._cycle, self._system.sizes, shift, uses_coarse_levels)

    def solve(self, b: np.ndarray) -> None:
        self.solves += 1
        self.iterations += gmres.solve(self._gmres, b)


def sparse_problem(system: System, reactions: Reactions, accuracy: Accuracy) -> Sparse:
    """Choose the linear solver that suits the mesh."""
    vertices, pools = system.shape
    links = sp.csr_matrix(sum(table + table.T for table in system.diffusion.tables))
    permutation = reverse_cuthill_mckee(links, symmetric_mode=True).astype(int)
    rows, columns = links[permutation][:, permutation].nonzero()
    farthest_link = int((rows - columns).max(initial=0))
    width = pools * max(farthest_link, 1)
    if width <= _WIDEST_BAND:
        unknowns = pools * permutation[:, None] + np.arange(pools)
        return Banded(system, reactions, unknowns.ravel(), width)

    is_wide = system.dimension > 1 and vertices > _FEWEST_VERTICES_FOR_MULTIGRID
    if is_wide and links.nnz > 0:
        levels = len(hierarchy_of(system).firsts) - 1
        if levels > 1:
            return Krylov(system, reactions, accuracy)
    return Direct(system, reactions)


# These offer the operations as functions, just as `dense` does, so that a solver can use either module.


def rates(problem: Sparse, t: float, x: np.ndarray, out: np.ndarray) -> None:
    problem.rates(t, x, out)


def linearise(problem: Sparse, t: float, x: np.ndarray, shift: float, by_time: np.ndarray) -> None:
    problem.linearise(t, x, shift, by_time)


def solve(problem: Sparse, b: np.ndarray) -> None:
    problem.solve(b)


integrate = make_integrator(rates, linearise, solve, is_compiled=False)

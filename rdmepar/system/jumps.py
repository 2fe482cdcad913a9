"""Diffusion becomes tables of jumps. Pools that diffuse alike, but for a factor, share one table."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rdmepar.model.parts import Transport
from rdmepar.system.pools import Pool

# These are round numbers, and are not derived.
# The declared tensor is used if it turns the drift by no more than this share of it.
_NEGLIGIBLE_TURN = 0.003
# A tensor has no extent in a direction whose singular value is below this share of the largest.
_RANK_TOLERANCE = 1e-9
# Below this Péclet number an edge has plain diffusion, since the formula with drift tends to 0 / 0.
_LEAST_PECLET = 1e-12


class DiffusionPiece(NamedTuple):
    """A pool diffuses in one region with `constant` times these conductances."""

    conductances: sp.csr_matrix  # (subvolumes, subvolumes)
    constant: float


@dataclass
class Diffusion:
    """A molecule of pool p jumps from i to j at ``constants[p] * tables[table_of[p]][i, j] / sizes[i, p]``."""

    tables: list[sp.csr_matrix]  # symmetric, but for drift; the first is empty, for pools that do not move
    table_of: np.ndarray  # (pools,)
    constants: np.ndarray  # (pools,)
    leaving: np.ndarray  # (subvolumes, pools): the rate at which one molecule leaves, in 1/s
    dimensions: np.ndarray  # (pools,): in which each moves

    @property
    def is_mobile(self) -> np.ndarray:
        """Return, for each pool, whether its molecules can leave any subvolume."""
        return np.asarray(self.leaving.any(axis=0))


def diffusion_pieces(pool: Pool) -> list[DiffusionPiece]:
    """Return a piece for each region in which the pool diffuses or drifts."""
    if len(pool.sizes) == 1:
        return []
    velocity = pool.species.velocity
    if velocity is not None and not velocity.any():
        velocity = None
    pieces = []
    for transport in pool.species.diffusion:
        if transport.constant != 0 or velocity is not None:
            pieces.append(_piece(pool, transport, velocity))
    return pieces


def _dimension_of(pool: Pool) -> int:
    return pool.region.layer.simplices.shape[1] - 1


def _piece(pool: Pool, transport: Transport, velocity: np.ndarray | None) -> DiffusionPiece:
    """Return the conductances of one region. `velocity` has the shape (subvolumes, 3)."""
    tensor = None
    factors = None
    if transport.shape is not None and transport.shape.ndim == 2:
        tensor = transport.shape
    else:
        factors = transport.shape
    region = transport.region
    shared_region = region if region is pool.region else region & pool.region
    conductances = shared_region.conductances(tensor)
    if factors is None and velocity is None:
        return DiffusionPiece(conductances, transport.constant)

    # Each edge, from i to j, gets a diffusion constant of its own.
    edges = conductances.tocoo()
    i = edges.row
    j = edges.col
    edge_constants = np.full(edges.nnz, transport.constant)
    if factors is not None:  # the two ends are in series, which gives their harmonic mean
        edge_constants *= 2 * factors[i] * factors[j] / np.maximum(factors[i] + factors[j], 1e-300)
    if velocity is not None:
        points = region.geometry.points
        offsets = region.geometry.shortest(points[j] - points[i])
        edge_velocities = (velocity[i] + velocity[j]) / 2
        if tensor is not None:
            offsets = _against_the_tensor(pool, edges, offsets, edge_velocities, tensor)
        drift = np.einsum("ij,ij->i", offsets, edge_velocities)
        edge_constants = _scharfetter_gummel(edge_constants, drift)

    scale = transport.constant if transport.constant != 0 else 1.0
    weights = edges.data * edge_constants / scale
    return DiffusionPiece(sp.csr_matrix((weights, (i, j)), conductances.shape), scale)


def _against_the_tensor(
    pool: Pool, edges: sp.coo_matrix, offsets: np.ndarray, velocities: np.ndarray, tensor: np.ndarray
) -> np.ndarray:
    """Return the offsets times the inverse of the tensor, so that the jumps have the velocity for their mean.

    Jump rates that are never negative may spread by a slightly different tensor, and a sheet or a line has only a part
    of one. Where that would turn the drift, the tensor that the jumps really have is taken.
    `offsets` and `velocities` have the shape (edges, 3).
    """
    real = _against_the_real_tensor(pool, edges, offsets)
    declared = offsets @ np.linalg.inv(tensor)
    real_drift = np.einsum("ej,ej->e", real, velocities)
    declared_drift = np.einsum("ej,ej->e", declared, velocities)

    edge_weights = edges.data * np.linalg.norm(offsets, axis=1)
    turned = edge_weights @ np.abs(declared_drift - real_drift)
    wanted = edge_weights @ np.abs(real_drift)
    return real if turned > _NEGLIGIBLE_TURN * wanted else declared


def _against_the_real_tensor(pool: Pool, edges: sp.coo_matrix, offsets: np.ndarray) -> np.ndarray:
    """Return the offsets times the pseudo-inverse of the tensor by which the jumps really spread."""
    # A subvolume's spread is its tensor times its size: half the second moment of the jumps out of it.
    spreads = np.zeros((len(pool.sizes), 3, 3))
    edge_spreads = edges.data[:, None, None] * offsets[:, :, None] * offsets[:, None, :] / 2
    np.add.at(spreads, edges.row, edge_spreads)
    has_edges = np.bincount(edges.row, minlength=len(spreads)) > 0
    sizes = np.where(has_edges, pool.sizes, 0)

    dimension = _dimension_of(pool)
    mean_tensor = spreads.sum(axis=0) / (sizes.sum() + 1e-300)
    is_flat = np.linalg.matrix_rank(mean_tensor, rtol=_RANK_TOLERANCE) <= dimension
    if is_flat:  # one tensor holds everywhere
        return offsets @ np.linalg.pinv(mean_tensor, _RANK_TOLERANCE)

    # On a curved region, each subvolume's tensor is inverted along its largest axes, which lie in the region.
    tensors = spreads / np.where(sizes > 0, sizes, np.inf)[:, None, None]
    values, vectors = np.linalg.eigh(tensors)
    values = values[:, -dimension:]
    vectors = vectors[:, :, -dimension:]
    scaled_vectors = vectors / np.where(values > 0, values, np.inf)[:, None]
    inverses = scaled_vectors @ vectors.transpose(0, 2, 1)
    return np.einsum("ej,ejk->ek", offsets, inverses[edges.row] + inverses[edges.col]) / 2


def _scharfetter_gummel(diffusion: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Return what takes the place of D on each edge, for `drift` the velocity times the edge.

    It is exact for a steady flux (Scharfetter and Gummel 1969).
    """
    with np.errstate(all="ignore"):
        peclet = drift / diffusion
        with_drift = drift / -np.expm1(-peclet)
        return np.where(np.abs(peclet) > _LEAST_PECLET, with_drift, diffusion)


def _table_of_pieces(pool: Pool, pieces: list[DiffusionPiece], constant: float) -> sp.csr_matrix:
    """Return the sum of the pieces over `constant`, with jumps only between subvolumes where the pool is free."""
    conductances = sum(piece.conductances * (piece.constant / constant) for piece in pieces)
    free = sp.diags(pool.free.astype(float))
    table = sp.csr_matrix(free @ conductances @ free)
    table.eliminate_zeros()
    table.sort_indices()
    return table


def build_diffusion(pools: list[Pool], pieces: list[list[DiffusionPiece]], subvolumes: int) -> Diffusion:
    """Join each pool's pieces into a table. Its constant is that of its fastest piece."""
    tables = [sp.csr_matrix((subvolumes, subvolumes))]
    table_of = np.zeros(len(pools), int)
    constants = np.zeros(len(pools))
    leaving = np.zeros((subvolumes, len(pools)))
    known_tables: dict[tuple, int] = {}
    for pool, its_pieces in zip(pools, pieces, strict=True):
        if not its_pieces:
            continue
        fastest = max(piece.constant for piece in its_pieces)
        # Pools share a table if they are free in the same places, and have the same pieces in the same proportions.
        proportions = tuple((id(piece.conductances), piece.constant / fastest) for piece in its_pieces)
        key = (pool.free.tobytes(), proportions)
        if key not in known_tables:
            known_tables[key] = len(tables)
            tables.append(_table_of_pieces(pool, its_pieces, fastest))

        table_of[pool.index] = known_tables[key]
        constants[pool.index] = fastest
        outwards = tables[known_tables[key]] @ np.ones(subvolumes)
        leaving[:, pool.index] = fastest * outwards / np.where(pool.free, pool.sizes, 1)
    dimensions = np.array([_dimension_of(pool) for pool in pools])
    return Diffusion(tables=tables, table_of=table_of, constants=constants, leaving=leaving, dimensions=dimensions)

"""Diffusion as tables of jumps. Pools that diffuse alike, but for a factor, share one table."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rdmepar.model.parts import Transport
from rdmepar.system.pools import Pool

_NEGLIGIBLE_TURN = 0.003  # of the drift


class DiffusionPiece(NamedTuple):
    conductances: sp.csr_matrix
    constant: float


@dataclass
class Diffusion:
    """A molecule of pool p jumps from i to j at ``constants[p] * tables[table_of[p]][i, j] / sizes[i, p]``."""

    tables: list[sp.csr_matrix]  # symmetric, but for drift
    table_of: np.ndarray
    constants: np.ndarray
    leaving: np.ndarray  # (subvolumes, pools): the rate at which one molecule leaves
    dimensions: np.ndarray  # in which each pool moves

    @property
    def is_mobile(self) -> np.ndarray:
        """For each pool."""
        return np.asarray(self.leaving.any(axis=0))


def diffusion_pieces(pool: Pool) -> list[DiffusionPiece]:
    if len(pool.sizes) == 1:
        return []
    velocity = pool.species.velocity
    drifts = velocity is not None and velocity.any()
    return [_piece(pool, one, velocity if drifts else None) for one in pool.species.diffusion if one.constant or drifts]


def _piece(pool: Pool, transport: Transport, velocity: np.ndarray | None) -> DiffusionPiece:
    region, _, constant, shape = transport
    tensor, factors = (shape, None) if shape is not None and shape.ndim == 2 else (None, shape)
    weights = (region if region is pool.region else region & pool.region).conductances(tensor)
    if factors is None and velocity is None:
        return DiffusionPiece(weights, constant)
    edges = weights.tocoo()
    i = edges.row
    j = edges.col
    local = np.full(edges.nnz, constant)
    if factors is not None:  # in series
        local *= 2 * factors[i] * factors[j] / np.maximum(factors[i] + factors[j], 1e-300)
    if velocity is not None:
        steps = region.geometry.shortest(region.geometry.points[j] - region.geometry.points[i])
        along_edges = (velocity[i] + velocity[j]) / 2
        if tensor is not None:
            steps = _against_the_tensor(pool, edges, steps, along_edges, tensor)
        local = _scharfetter_gummel(local, np.einsum("ij,ij->i", steps, along_edges))
    scale = constant or 1.0
    return DiffusionPiece(sp.csr_matrix((edges.data * local / scale, (i, j)), weights.shape), scale)


def _against_the_tensor(
    pool: Pool, edges: sp.coo_matrix, steps: np.ndarray, velocities: np.ndarray, tensor: np.ndarray
) -> np.ndarray:
    """The steps times the inverse of the tensor, so that the jumps have the velocity for their mean.

    Jump rates that are never negative may spread by a slightly different tensor, and a sheet or a line has only a part
    of one. Where that would turn the drift, the tensor that the jumps really have is taken.
    """
    spreads = np.zeros((len(pool.sizes), 3, 3))
    np.add.at(spreads, edges.row, edges.data[:, None, None] * steps[:, :, None] * steps[:, None, :] / 2)
    dimension = pool.region.layer.simplices.shape[1] - 1
    sizes = np.where(np.bincount(edges.row, minlength=len(spreads)) > 0, pool.sizes, 0)
    whole = spreads.sum(axis=0) / (sizes.sum() + 1e-300)
    if np.linalg.matrix_rank(whole, rtol=1e-9) <= dimension:  # it is flat, so one tensor holds everywhere
        real = steps @ np.linalg.pinv(whole, 1e-9)
    else:
        values, vectors = np.linalg.eigh(spreads / np.where(sizes > 0, sizes, np.inf)[:, None, None])
        values = values[:, -dimension:]
        vectors = vectors[:, :, -dimension:]
        inverses = (vectors / np.where(values > 0, values, np.inf)[:, None]) @ vectors.transpose(0, 2, 1)
        real = np.einsum("ej,ejk->ek", steps, inverses[edges.row] + inverses[edges.col]) / 2
    declared = steps @ np.linalg.inv(tensor)
    drifts = [np.einsum("ej,ej->e", scaled, velocities) for scaled in (declared, real)]
    turned, wanted = (
        edges.data * np.linalg.norm(steps, axis=1) @ np.abs(one) for one in (drifts[0] - drifts[1], drifts[1])
    )
    return real if turned > _NEGLIGIBLE_TURN * wanted else declared


def _scharfetter_gummel(diffusion: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """What takes the place of D on an edge, for `drift` the velocity times the edge. It is exact for a steady flux."""
    with np.errstate(all="ignore"):
        peclet = drift / diffusion
        return np.where(np.abs(peclet) > 1e-12, drift / -np.expm1(-peclet), diffusion)


def build_diffusion(pools: list[Pool], pieces: list[list[DiffusionPiece]]) -> Diffusion:
    count = len(pools[0].sizes)
    tables = [sp.csr_matrix((count, count))]
    known: dict[tuple, int] = {}
    dimensions = np.array([pool.region.layer.simplices.shape[1] - 1 for pool in pools])
    leaving = np.zeros((count, len(pools)))
    diffusion = Diffusion(tables, np.zeros(len(pools), int), np.zeros(len(pools)), leaving, dimensions)
    for pool, its_pieces in zip(pools, pieces, strict=True):
        if not its_pieces:
            continue
        fastest = max(piece.constant for piece in its_pieces)
        key = pool.free.tobytes(), *((id(piece.conductances), piece.constant / fastest) for piece in its_pieces)
        if key not in known:
            known[key] = len(tables)
            free = sp.diags(pool.free.astype(float))
            table = sp.csr_matrix(free @ sum(p.conductances * (p.constant / fastest) for p in its_pieces) @ free)
            table.eliminate_zeros()
            table.sort_indices()
            tables.append(table)
        diffusion.table_of[pool.index] = known[key]
        diffusion.constants[pool.index] = fastest
        outwards = tables[known[key]] @ np.ones(count)
        diffusion.leaving[:, pool.index] = fastest * outwards / np.where(pool.free, pool.sizes, 1)
    return diffusion

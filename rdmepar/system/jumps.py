"""Diffusion as tables of jumps. Pools that diffuse alike, but for a factor, share one table."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rdmepar.model.parts import Transport
from rdmepar.system.pools import Pool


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
    i, j, local = edges.row, edges.col, np.full(edges.nnz, constant)
    if factors is not None:  # in series
        local *= 2 * factors[i] * factors[j] / np.maximum(factors[i] + factors[j], 1e-300)
    if velocity is not None:
        steps = region.geometry.shortest(region.geometry.points[j] - region.geometry.points[i])
        steps = steps if tensor is None else steps @ np.linalg.inv(tensor)
        local = _scharfetter_gummel(local, np.einsum("ij,ij->i", steps, velocity[i] + velocity[j]) / 2)
    scale = constant or 1.0
    return DiffusionPiece(sp.csr_matrix((edges.data * local / scale, (i, j)), weights.shape), scale)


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
        diffusion.table_of[pool.index], diffusion.constants[pool.index] = known[key], fastest
        outwards = tables[known[key]] @ np.ones(count)
        diffusion.leaving[:, pool.index] = fastest * outwards / np.where(pool.free, pool.sizes, 1)
    return diffusion

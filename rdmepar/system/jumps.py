"""Diffusion as tables of jumps. Pools that diffuse alike, but for a factor, share one table."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rdmepar.model.scope import Scope
from rdmepar.system.pools import Pool


class DiffusionPiece(NamedTuple):
    conductances: sp.csr_matrix
    constant: float


@dataclass
class Diffusion:
    """A molecule of pool p jumps from i to j at ``constants[p] * tables[table_of[p]][i, j] / sizes[i, p]``."""

    tables: list[sp.csr_matrix]  # symmetric
    table_of: np.ndarray
    constants: np.ndarray
    leaving: np.ndarray  # (subvolumes, pools): the rate at which one molecule leaves
    dimensions: np.ndarray  # in which each pool moves


def diffusion_pieces(pool: Pool, scope: Scope) -> list[DiffusionPiece]:
    if len(pool.sizes) == 1:
        return []
    pieces = ((region, scope.constant(formula)) for region, formula in pool.species.diffusion)
    return [
        DiffusionPiece((region if region is pool.region else region & pool.region).conductances(), constant)
        for region, constant in pieces
        if constant > 0
    ]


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

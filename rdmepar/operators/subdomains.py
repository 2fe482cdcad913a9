"""The mesh cut into blocks, whose number does not depend on the threads."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from rdmepar.system.system import System

PHASES = 4
_SUBVOLUMES_IN_A_BLOCK = 400  # at least, and under twice as many
_MOST_HALVINGS = 9
_TURN = np.array([[2, -1, 2], [2, 2, -1], [-1, 2, 2]]) / 3  # of the axes, so that later cuts cross the earlier ones


class Blocks(NamedTuple):
    order: np.ndarray  # the subvolumes, block after block; the kernels number them so
    starts: np.ndarray
    groups: np.ndarray  # (phases, subvolumes in that order): an edge trades in the first phase that has it in one group


def make_blocks(system: System) -> Blocks:
    count = system.shape[0]
    halvings = int(np.clip(np.log2(count / _SUBVOLUMES_IN_A_BLOCK), 0, _MOST_HALVINGS))
    points = np.asfortranarray(np.pad(system.points, [(0, 0), (0, 3 - system.points.shape[1])]))
    parts = _bisect(points, np.arange(count), halvings, 0.5)
    order = np.concatenate(parts)
    starts = np.cumsum([0, *map(len, parts)])
    groups = np.zeros((PHASES if halvings else 1, count), np.int64)
    groups[0, order] = np.repeat(np.arange(len(parts)), np.diff(starts))
    left, right = sp.triu(sum(table + table.T for table in system.diffusion.tables)).nonzero()
    for phase in range(1, len(groups) - 1):
        is_cut = groups[phase - 1, left] != groups[phase - 1, right]
        left = left[is_cut]
        right = right[is_cut]
        points = (_TURN @ points.T).T
        ends = np.flatnonzero(np.bincount(np.concatenate([left, right]), minlength=count))
        for group, part in enumerate(_bisect(points, ends, max(halvings - 2 * phase + 1, 1), 0.5 - 0.03 * phase)):
            groups[phase, part] = group
    return Blocks(order, starts, groups[:, order])


def _bisect(points: np.ndarray, members: np.ndarray, halvings: int, share: float) -> list[np.ndarray]:
    if not halvings or len(members) < 2:
        return [members]
    coordinates = points.T.take(members, axis=1)
    cut = int(share * len(members))
    members = members[np.argsort(coordinates[np.ptp(coordinates, axis=1).argmax()], kind="stable")]
    return [part for half in np.split(members, [cut]) for part in _bisect(points, half, halvings - 1, share)]


class JumpRates(NamedTuple):
    """Jump rates in the blocks' order. Pools that jump alike, but for their speed, share a lattice."""

    rates: list[sp.csr_matrix]
    of_pool: np.ndarray  # -1 for an immobile one
    speeds: np.ndarray
    parts: list[np.ndarray]  # for each lattice, the connected part of each subvolume


def make_jump_rates(system: System, order: np.ndarray) -> JumpRates:
    diffusion = system.diffusion
    known = dict[tuple[int, bytes], int]()
    lattices = JumpRates([], np.full(system.shape[1], -1), diffusion.constants, [])
    for pool in np.flatnonzero(diffusion.leaving.any(axis=0)):
        table = diffusion.table_of[pool]
        sizes = system.sizes[:, pool]
        lattices.of_pool[pool] = known.setdefault((table, sizes.tobytes()), len(known))
        if len(known) > len(lattices.rates):
            rates = sp.diags(1 / np.where(sizes > 0, sizes, 1)) @ diffusion.tables[table]
            lattices.rates.append(sp.csr_matrix(rates)[order][:, order].tocsr())
            lattices.parts.append(connected_components(lattices.rates[-1], directed=False)[1])
    return lattices

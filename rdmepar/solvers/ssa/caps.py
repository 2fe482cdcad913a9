"""Caps on the counts, and bounds on formulas under them, for the kernels that thin their candidates."""

import math
from typing import NamedTuple

import numpy as np

from rdmepar.kernels.jit import inlined, kernel
from rdmepar.solvers.sampler import Sampler
from rdmepar.system.conservation import conservation_laws
from rdmepar.system.network import Network
from rdmepar.system.programs import program
from rdmepar.system.programs.intervals import widen_over_counts
from rdmepar.system.system import System, per_system

# From a count to the least Poisson mean that could well have given it.
_CHANCE_EXCESS = 2.5
_HALF_SIGMAS = 1.75
_CAP_SIGMAS = 5.2
_CAP_MARGIN = 4.5
_MOST_PIECES = 16  # into which the counts are cut, as the bound on A / (K + A) over a wide range is loose


def least_mean(counts: np.ndarray) -> np.ndarray:
    return np.square(np.sqrt(np.maximum(counts - _CHANCE_EXCESS, 0) + _HALF_SIGMAS**2) - _HALF_SIGMAS)


def cap_for(mean: np.ndarray) -> np.ndarray:
    return np.floor(mean + _CAP_SIGMAS * np.sqrt(mean) + _CAP_MARGIN)


@per_system
def _local_laws(system: System) -> list[tuple[np.ndarray, np.ndarray]]:
    """The pools and the positive weights of each sum that stays the same in every subvolume."""
    immobile = np.flatnonzero(~system.diffusion.leaving.any(axis=0))
    laws = conservation_laws(system.stoichiometry.tocsr()[immobile])
    return [(immobile[law.indices], law.data) for law in laws if law.data.min() > 0]


def sure_caps(system: System, counts: np.ndarray) -> np.ndarray:
    """What cannot be passed before an event: a gene in all its forms is one, and is none elsewhere."""
    caps = np.full(counts.shape, np.inf)
    for pools, weights in _local_laws(system):
        caps[:, pools] = np.minimum(caps[:, pools], np.floor((counts[:, pools] @ weights)[:, None] / weights))
    return caps


class _Box(NamedTuple):
    """The counts and times over which one formula is bounded."""

    pools: np.ndarray  # that it reads
    least: np.ndarray  # of each pool, for the reaction to fire at all
    caps: np.ndarray
    cuts: int  # pieces along each of those pools
    start: float
    end: float
    corners: np.ndarray  # (2, pools): working space


@inlined
def _choose_piece(box: _Box, v: int, piece: int) -> None:
    for pool in box.pools:
        least = box.least[pool]
        values = max(box.caps[v, pool] - box.least[pool], 0) + 1
        piece, i = divmod(piece, box.cuts)
        box.corners[0, pool] = least + np.floor(values * i / box.cuts)
        box.corners[1, pool] = max(least + np.floor(values * (i + 1) / box.cuts) - 1, box.corners[0, pool])


@kernel
def _times_largest_value(network: Network, code: np.ndarray, box: _Box, scales: np.ndarray) -> None:
    """Infinite where the formula may be negative: such a fault is for a kernel that looks at every state."""
    lo = network.registers[0]
    hi = network.registers[1]
    for v in range(len(scales)):
        largest = 0.0
        for piece in range(box.cuts ** len(box.pools) if scales[v] else 0):
            _choose_piece(box, v, piece)
            program.execute(code, network.values, network.fields[v], box.corners[0], 1, box.start, lo)
            low, high = widen_over_counts(code, network.values, box.corners[1], box.start, box.end, lo, hi)
            largest = max(largest, high) if 0 <= low <= high else math.inf
        scales[v] *= largest * (1 + 1e-12)


def formula_bound(sampler: Sampler, r: int, caps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reaction's coefficient times the largest value of its formula, and the pools whose caps that rests on."""
    network = sampler.network
    reaction = sampler.network.reactions[r]
    code = network.code[reaction["code"] : reaction["code_end"]]
    scales = sampler.coefficients[:, r].copy()
    pools = np.unique(code[code[:, 0] == program.COUNT, 1]).astype(np.int64)
    least = np.maximum(-sampler.system.stoichiometry[:, r].toarray().ravel(), 0)
    cuts = int(_MOST_PIECES ** (1 / max(len(pools), 1)))
    box = _Box(pools, least, caps, cuts, sampler.time, sampler.horizon, np.zeros((2, len(least))))
    _times_largest_value(network, code, box, scales)
    return scales, pools

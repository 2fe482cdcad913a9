"""Bounds on the propensities, for the molecule list. They hold up to the horizon, while no count passes its cap."""

import math
from typing import NamedTuple

import numpy as np

from rdmepar.kernels.jit import kernel, step
from rdmepar.solvers.sampler import Sampler
from rdmepar.system import program
from rdmepar.system.intervals import widen_over_counts
from rdmepar.system.network import Network

_NO_CAP = 2.0**30
_CHANCE_EXCESS, _HALF_SIGMAS = 2.5, 1.75  # from a count to the least Poisson mean that could well have given it
_CAP_SIGMAS, _CAP_MARGIN = 5.2, 4.5
_MOST_PIECES = 16  # into which the counts are cut, as the bound on A / (K + A) over a wide range is loose


class Bounds(NamedTuple):
    caps: np.ndarray  # (subvolumes, pools)
    leads: np.ndarray  # for each reaction, the row of the network's terms for the molecule that starts it, or -1
    reacting: np.ndarray  # (subvolumes, pools): how fast one molecule there may start reactions
    spontaneous: np.ndarray  # (subvolumes, reactions): those that no molecule starts, such as sources and laws
    event_rate: float  # now, without the formulas
    formula_rate: float  # of candidates for which a formula must be worked out


def _likely_caps(counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Counts that are rarely passed while no pool is denser, anywhere, than it seems to be now."""
    least_mean = np.square(np.sqrt(np.maximum(counts - _CHANCE_EXCESS, 0) + _HALF_SIGMAS**2) - _HALF_SIGMAS)
    density = np.maximum(least_mean / np.where(sizes > 0, sizes, 1), counts.sum(axis=0) / (sizes.sum(axis=0) + 1e-300))
    mean = density.max(axis=0) * sizes
    return np.minimum(np.floor(mean + _CAP_SIGMAS * np.sqrt(mean) + _CAP_MARGIN), _NO_CAP)


class _Box(NamedTuple):
    """The counts and times over which one formula is bounded."""

    pools: np.ndarray  # that it reads
    least: np.ndarray  # of each pool, for the reaction to fire at all
    caps: np.ndarray
    cuts: int  # pieces along each of those pools
    start: float
    end: float
    corners: np.ndarray  # (2, pools): working space


@step
def _choose_piece(box: _Box, v: int, piece: int) -> None:
    for pool in box.pools:
        least, values = box.least[pool], max(box.caps[v, pool] - box.least[pool], 0) + 1
        piece, i = divmod(piece, box.cuts)
        box.corners[0, pool] = least + np.floor(values * i / box.cuts)
        box.corners[1, pool] = max(least + np.floor(values * (i + 1) / box.cuts) - 1, box.corners[0, pool])


@kernel
def _times_largest_value(network: Network, code: np.ndarray, box: _Box, scales: np.ndarray) -> None:
    """Infinite where the formula may be negative: such a fault is for a kernel that looks at every state."""
    lo, hi = network.registers[0], network.registers[1]
    for v in range(len(scales)):
        largest = 0.0
        for piece in range(box.cuts ** len(box.pools) if scales[v] else 0):
            _choose_piece(box, v, piece)
            program.execute(code, network.values, network.fields[v], box.corners[0], 1, box.start, lo)
            low, high = widen_over_counts(code, box.corners[1], box.start, box.end, lo, hi)
            largest = max(largest, high) if 0 <= low <= high else math.inf
        scales[v] *= largest * (1 + 1e-12)


def _formula_bound(sampler: Sampler, r: int, caps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The reaction's coefficient times the largest value of its formula, and the pools whose caps that rests on."""
    network, reaction = sampler.network, sampler.network.reactions[r]
    code, scales = network.code[reaction["code"] : reaction["code_end"]], sampler.coefficients[:, r].copy()
    pools = np.unique(code[code[:, 0] == program.COUNT, 1]).astype(np.int64)
    least = np.maximum(-sampler.system.stoichiometry[:, r].toarray().ravel(), 0)
    cuts = int(_MOST_PIECES ** (1 / max(len(pools), 1)))
    box = _Box(pools, least, caps, cuts, sampler.time, sampler.horizon, np.zeros((2, len(least))))
    _times_largest_value(network, code, box, scales)
    return scales, pools


def find_bounds(sampler: Sampler, counts: np.ndarray) -> Bounds | None:
    """None if some formula has none."""
    system, terms = sampler.system, sampler.network.terms
    likely = _likely_caps(counts, system.sizes)
    caps, reacting, spontaneous = (
        np.full(counts.shape, _NO_CAP),
        np.zeros(counts.shape),
        np.zeros(system.geometry.shape),
    )
    leads = np.full(len(system.rates), -1)
    event_rate, formula_rate = float((system.diffusion.leaving * counts).sum()), 0.0
    for r, reaction in enumerate(sampler.network.reactions):
        factors, capped = range(reaction["factors"], reaction["factors_end"]), []
        rate = bound = sampler.coefficients[:, r]
        if reaction["code_end"]:
            bound, read = _formula_bound(sampler, r, likely)
            capped += read.tolist()
            if not bound.max() < 1e30:
                return None
        starters = [i for i in factors if terms["amount"][i] == 0]
        leads[r] = min(starters, key=lambda i: sampler.totals[terms["pool"][i]], default=-1)
        for i in factors:
            pool, taken = terms[i].item()
            rate = rate * np.maximum(counts[:, pool] - taken, 0)
            if i != leads[r]:
                bound = bound * np.maximum(likely[:, pool] - taken, 0)
                capped.append(pool)
        for pool in capped:
            caps[:, pool] = np.where(sampler.coefficients[:, r] > 0, likely[:, pool], caps[:, pool])
        if factors:
            reacting[:, terms["pool"][leads[r]]] += bound
        else:
            spontaneous[:, r] = bound
        if reaction["code_end"]:
            formula_rate += bound @ counts[:, terms["pool"][leads[r]]] if factors else bound.sum()
        else:
            event_rate += rate.sum()
    return Bounds(
        caps=caps,
        leads=leads,
        reacting=reacting,
        spontaneous=spontaneous,
        event_rate=event_rate,
        formula_rate=formula_rate,
    )

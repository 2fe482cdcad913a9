"""Bounds on the propensities, for the molecule list. They hold up to the horizon, while no count passes its cap."""

from typing import NamedTuple

import numpy as np

from rdmepar.solvers.sampler import Sampler
from rdmepar.solvers.ssa.caps import cap_for, formula_bound, least_mean, sure_caps

NO_CAP = 2.0**30
_HOLES = 8  # in a class, about
_FAR_CHEAPER = 0.7


class Bounds(NamedTuple):
    caps: np.ndarray  # (subvolumes, pools)
    sure_caps: np.ndarray
    leads: np.ndarray  # for each reaction, the row of the network's terms for the molecule that starts it, or -1
    reacting: np.ndarray  # (subvolumes, pools): how fast one molecule there may start reactions
    spontaneous: np.ndarray  # (subvolumes, reactions): those that no molecule starts, such as sources and laws
    event_rate: float  # now, without the formulas
    formula_rate: float  # of candidates for which a formula must be worked out


def _likely_caps(counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Counts that are rarely passed while no pool is denser, anywhere, than it seems to be now."""
    own = least_mean(counts) / np.where(sizes > 0, sizes, 1)
    density = np.maximum(own, counts.sum(axis=0) / (sizes.sum(axis=0) + 1e-300))
    return np.minimum(cap_for(density.max(axis=0) * sizes), NO_CAP)


def _for_one(scales: np.ndarray, factors: np.ndarray, lead: int, caps: np.ndarray) -> np.ndarray:
    """The bound for one molecule of the leading factor."""
    for index, (pool, taken) in enumerate(factors.tolist()):
        scales = scales * (caps[:, pool] > 0 if index == lead else np.maximum(caps[:, pool] - taken, 0))
    return scales


def _lead(scales: np.ndarray, factors: np.ndarray, counts: np.ndarray, caps: np.ndarray, may_vary: bool) -> int:
    """The scarcest reactant; unless another makes far fewer candidates, with those for the holes of its class."""

    def candidates(index: int) -> float:
        bounds = _for_one(scales, factors, index, caps)
        return float(bounds @ counts[:, factors["pool"][index]] + _HOLES * bounds.max())

    starters = np.flatnonzero(factors["amount"] == 0).tolist()
    scarcest = min(starters, key=lambda index: counts[:, factors["pool"][index]].sum(), default=-1)
    if (
        may_vary
        and len(starters) > 1
        and candidates(best := min(starters, key=candidates)) < _FAR_CHEAPER * candidates(scarcest)
    ):
        return best
    return scarcest


def find_bounds(sampler: Sampler, counts: np.ndarray, as_first_released: bool) -> Bounds | None:
    """None if some formula has none."""
    system = sampler.system
    terms = sampler.network.terms
    sure = np.full(counts.shape, np.inf) if as_first_released else sure_caps(system, counts)
    likely = np.minimum(_likely_caps(counts, system.sizes), sure)
    caps = np.full(counts.shape, NO_CAP)
    reacting = np.zeros(counts.shape)
    spontaneous = np.zeros(system.geometry.shape)
    leads = np.full(len(system.rates), -1)
    event_rate = float((system.diffusion.leaving * counts).sum())
    formula_rate = 0.0
    for r, reaction in enumerate(sampler.network.reactions):
        factors = terms[reaction["factors"] : reaction["factors_end"]]
        capped = []
        rate = bound = sampler.coefficients[:, r]
        if reaction["code_end"]:
            bound, read = formula_bound(sampler, r, likely)
            capped += read.tolist()
            if not bound.max() < 1e30:
                return None
        lead = _lead(bound, factors, counts, likely, not as_first_released)
        bound = _for_one(bound, factors, lead, likely)
        for pool in [*capped, *np.delete(factors["pool"], [lead] * (lead >= 0))]:
            caps[:, pool] = np.where(sampler.coefficients[:, r] > 0, likely[:, pool], caps[:, pool])
        if lead >= 0:
            leads[r] = reaction["factors"] + lead
            reacting[:, factors["pool"][lead]] += bound
        else:
            spontaneous[:, r] = bound
        if reaction["code_end"]:
            formula_rate += bound @ counts[:, factors["pool"][lead]] if lead >= 0 else bound.sum()
        else:
            event_rate += (rate * np.maximum(counts[:, factors["pool"]] - factors["amount"], 0).prod(axis=1)).sum()
    return Bounds(caps, sure, leads, reacting, spontaneous, event_rate, formula_rate)

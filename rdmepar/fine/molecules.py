"""Laying out the molecule list for given counts: caps, bounds and classes."""

from typing import NamedTuple

import numpy as np

from rdmepar.fine.alias import ENTRY, alias_rows
from rdmepar.fine.memory import aligned
from rdmepar.fine.molecules_kernel import BATCH, CLASS, CURSOR, SLOT, Batch, Molecules, fill_list
from rdmepar.fine.sampler import Sampler, jumps_of
from rdmepar.system.system import System

_MOST_MOLECULES = 30_000_000
_LEAST_EFFICIENCY = 0.06  # events to a candidate, below which the tree of counts is faster
_CLASSES_PER_DOUBLING = 4
_MOST_DOUBLINGS = 24


def suits(system: System) -> bool:
    """Mass action at rates that stay put between events, with something that diffuses."""
    reactions, changes = system.network.reactions, system.stoichiometry
    consumes = np.asarray((changes < 0).sum(axis=0)).ravel() > 0
    is_mass_action = (reactions["code_end"] == 0) & ((reactions["factors_end"] > reactions["factors"]) | ~consumes)
    if not is_mass_action.all() or not system.diffusion.leaving.any() or np.abs(changes.data).max(initial=0) > 1000:
        return False
    return bool(np.diff(jumps_of(system).starts).max() < 2**16)


class _Bounds(NamedTuple):
    caps: np.ndarray  # (subvolumes, pools)
    reach: np.ndarray
    leads: np.ndarray  # for each reaction, a row of the network's terms, or -1 for a source
    event_rate: float


def _caps(counts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Counts that are rarely passed while no pool is denser, anywhere, than it seems to be now."""
    least_mean = np.square(np.sqrt(np.maximum(counts - 2.5, 0) + 1.75**2) - 1.75)
    density = np.maximum(least_mean / np.where(sizes > 0, sizes, 1), counts.sum(axis=0) / (sizes.sum(axis=0) + 1e-300))
    mean = density.max(axis=0) * sizes
    return np.floor(mean + 5.2 * np.sqrt(mean) + 4.5)


def _bounds(sampler: Sampler, counts: np.ndarray) -> _Bounds:
    system, terms = sampler.system, sampler.network.terms
    likely = _caps(counts, system.sizes)
    caps, reach = np.full(counts.shape, 2.0**30), system.diffusion.leaving.copy()
    leads = np.full(len(system.rates), -1)
    event_rate = float((reach * counts).sum())
    for r, reaction in enumerate(sampler.network.reactions):
        factors = range(reaction["factors"], reaction["factors_end"])
        rate = bound = sampler.coefficients[:, r]
        if factors:
            leads[r] = min(
                (i for i in factors if terms["amount"][i] == 0), key=lambda i: sampler.totals[terms["pool"][i]]
            )
        for i in factors:
            pool, taken = terms[i].item()
            rate = rate * np.maximum(counts[:, pool] - taken, 0)
            if i != leads[r]:
                bound = bound * np.maximum(likely[:, pool] - taken, 0)
                caps[:, pool] = np.where(sampler.coefficients[:, r] > 0, likely[:, pool], caps[:, pool])
        if factors:
            reach[:, terms["pool"][leads[r]]] += bound
        event_rate += rate.sum()
    return _Bounds(caps, reach, leads, event_rate)


def _classes(reach: np.ndarray, counts: np.ndarray, sizes: np.ndarray, sources: float) -> tuple[np.ndarray, np.ndarray]:
    """Each slot's rank, and the classes. Few molecules get few classes, since each needs holes to spare."""
    acts = reach > 0
    per_doubling = _CLASSES_PER_DOUBLING if counts.sum() > 3000 else 1
    steps = np.floor(np.minimum(np.log2(reach.max() / reach[acts]), _MOST_DOUBLINGS) * per_doubling).astype(int)
    present = np.bincount(steps) > 0
    ranks = np.zeros(reach.shape, np.uint16)
    ranks[acts] = np.cumsum(present)[steps]
    classes = np.zeros(present.sum() + 1, CLASS)
    classes["rate"] = [sources, *(reach.max() * (1 + 1e-9) / 2 ** (np.flatnonzero(present) / per_doubling))]
    at_rest = counts.sum(axis=0) * sizes / (sizes.sum(axis=0) + 1e-300)
    needed = np.maximum(*(np.bincount(ranks.ravel(), amounts.ravel(), len(classes)) for amounts in (counts, at_rest)))
    classes["size"] = [1, *(1.02 * needed[1:] + 5 * np.sqrt(needed[1:]) + 4)]
    classes["start"] = np.cumsum(classes["size"]) - classes["size"]
    return ranks, classes


def plan(sampler: Sampler, counts: np.ndarray, random: np.ndarray, candidates: int) -> Molecules | None:
    """The kernel's state, or None where a list would not pay. `random` holds BATCH generators."""
    system, terms = sampler.system, sampler.network.terms
    if sampler.totals.sum() > _MOST_MOLECULES:
        return None
    bounds = _bounds(sampler, counts)
    source_rates = (sampler.coefficients * (bounds.leads < 0)).ravel()
    ranks, classes = _classes(bounds.reach, counts, system.sizes, source_rates.sum())
    class_rates = classes["rate"] * classes["size"]
    if not bounds.event_rate > _LEAST_EFFICIENCY * class_rates.sum() or bounds.reach.max() > 1e30:
        return None

    jumps, slots = jumps_of(system), aligned(counts.size + 1, SLOT)
    rows = np.arange(len(counts))[:, None] + jumps.first_rows.astype(int)
    columns = {
        "jump": system.diffusion.leaving,
        "reach": np.where(bounds.reach > system.diffusion.leaving, bounds.reach * (1 + 1e-6), 0),
        "count": counts,
        "cap": bounds.caps,
        "row": jumps.starts[rows],
        "length": np.diff(jumps.starts)[rows],
        "rank": ranks,
    }
    for name, values in columns.items():
        slots[name][:-1] = values.ravel()
    listed, holes = (aligned(int(classes["size"].sum()), np.dtype(np.uint32)) for _ in range(2))
    fill_list(slots, classes, listed, holes)

    starters = np.flatnonzero(bounds.leads >= 0)
    leading_pools = terms["pool"][bounds.leads[starters]].astype(int)
    where = np.flatnonzero(source_rates)
    words = np.zeros((5, BATCH), np.uint64)
    return Molecules(
        progress=sampler.progress,
        cursor=np.array([(1 / class_rates.sum(), sampler.time, BATCH, candidates // BATCH)], CURSOR),
        network=sampler.network,
        batch=Batch(random, words, *np.zeros((2, BATCH)), *np.zeros((3, BATCH), np.uint32)),
        slots=slots,
        listed=listed,
        holes=holes,
        classes=classes,
        class_table=_alias_row(class_rates, np.arange(len(classes))),
        destinations=jumps.entries,
        scales=sampler.coefficients,
        led=starters[np.argsort(leading_pools, kind="stable")].astype(np.uint32),
        led_at=np.cumsum([0, *np.bincount(leading_pools, minlength=counts.shape[1])]).astype(np.uint32),
        leads=bounds.leads,
        sources=_alias_row(source_rates[where], where) if len(where) else np.zeros(0, ENTRY),
        totals=sampler.totals,
        held=sampler.held,
        pools=counts.shape[1],
    )


def _alias_row(weights: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    return alias_rows(np.array([0, len(weights)]), weights, outcomes)

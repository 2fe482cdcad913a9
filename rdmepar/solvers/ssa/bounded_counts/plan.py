"""Caps and bounds for the kernel of bounded counts."""

import numpy as np

from rdmepar.kernels.alias import alias_rows
from rdmepar.kernels.memory import aligned
from rdmepar.solvers.sampler import Sampler, jumps_of
from rdmepar.solvers.ssa import candidates
from rdmepar.solvers.ssa.bounded_counts.kernel import SLOT, Bounded
from rdmepar.solvers.ssa.caps import cap_for, formula_bound, sure_caps
from rdmepar.system.firing.chemistry import propensities

_LEAST_EFFICIENCY = 0.2  # events to a candidate, below which the tree of counts is faster
# Candidates, until the caps are set afresh.
_LEAST_BUDGET = 2**22
_BUDGET_PER_CHANNEL = 100
# For growth; and the share of all candidates that it may cost.
_LEAST_HEADROOM = 0.03
_MOST_HEADROOM = 3
_WASTE = 0.1


def _caps(sampler: Sampler, counts: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Room for what the neighbours have, for chance, and for growth, of which a pool that does little gets much."""
    system = sampler.system
    levels = counts.copy()
    sizes = np.where(system.sizes > 0, system.sizes, np.inf)
    diffusion = system.diffusion
    for pool in np.flatnonzero(diffusion.constants).tolist():
        inflow = diffusion.constants[pool] * (
            diffusion.tables[diffusion.table_of[pool]].T @ (counts[:, pool] / sizes[:, pool])
        )
        levels[:, pool] = np.maximum(counts[:, pool], inflow / (diffusion.leaving[:, pool] + 1e-300))
    activities = (diffusion.leaving * cap_for(levels)).sum(axis=0)
    for pool, (start, _, end) in enumerate(sampler.network.dependents_at):
        activities[pool] += rates[:, sampler.network.dependents[start:end]].sum()
    headroom = np.clip(_WASTE * activities.mean() / (activities + 1e-100), _LEAST_HEADROOM, _MOST_HEADROOM)
    return np.minimum(np.floor(cap_for(levels) * (1 + headroom)) * (system.sizes > 0), sure_caps(system, counts))


def _bounds(sampler: Sampler, caps: np.ndarray) -> np.ndarray:
    bounds = sampler.coefficients.copy()
    for r, reaction in enumerate(sampler.network.reactions):
        if reaction["code_end"]:
            bounds[:, r] = formula_bound(sampler, r, caps)[0]
        for pool, taken in sampler.network.terms[reaction["factors"] : reaction["factors_end"]].tolist():
            bounds[:, r] *= np.maximum(caps[:, pool] - taken, 0)
    return bounds


def plan(sampler: Sampler, counts: np.ndarray, random: np.ndarray) -> Bounded | None:
    """None where it would not pay."""
    system = sampler.system
    jumps = jumps_of(sampler.system)
    rates = propensities(system, sampler.time, counts, sampler.network.values[: len(system.parameters)])
    caps = _caps(sampler, counts, rates)
    bounds = _bounds(sampler, caps)
    weights = np.append(system.diffusion.leaving * caps, bounds)
    if not 0 < _LEAST_EFFICIENCY * weights.sum() < (system.diffusion.leaving * counts).sum() + rates.sum():
        return None
    used = np.flatnonzero(weights)
    slots = aligned(counts.size + 1, SLOT)
    rows = np.arange(len(counts))[:, None] + jumps.first_rows.astype(int)
    for name, values in {
        "count": counts,
        "cap": caps,
        "row": jumps.starts[rows],
        "length": np.diff(jumps.starts)[rows],
    }.items():
        slots[name][:-1] = values.ravel()
    slots["row"][-1] = len(jumps.entries) - 1
    batch = aligned(1, candidates.BATCH)
    batch["mean_wait"] = 1 / weights.sum()
    batch["end"] = sampler.time
    batch["read"] = candidates.SIZE
    return Bounded(
        progress=sampler.progress,
        network=sampler.network,
        random=random,
        batch=batch,
        batches_left=np.array([max(_LEAST_BUDGET, _BUDGET_PER_CHANNEL * len(weights)) // candidates.SIZE]),
        channels=alias_rows(
            np.array([0, len(used)]), weights[used], np.where(used < counts.size, used, ~(used - counts.size))
        ),
        slots=slots,
        counts=slots.view(np.float64),
        destinations=jumps.entries,
        scales=sampler.coefficients,
        bounds=bounds,
        totals=sampler.totals,
        held=sampler.held,
        pools=system.shape[1],
        reads_time=len(sampler.held) > 0,
    )

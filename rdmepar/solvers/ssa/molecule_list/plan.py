"""Planning the molecule list for given counts, and keeping its classes the right size."""

import numpy as np

from rdmepar.kernels.alias import alias_rows
from rdmepar.kernels.memory import aligned
from rdmepar.solvers.sampler import Sampler, jumps_of
from rdmepar.solvers.ssa import candidates
from rdmepar.solvers.ssa.molecule_list import layout
from rdmepar.solvers.ssa.molecule_list.bounds import NO_CAP, Bounds, find_bounds
from rdmepar.solvers.ssa.molecule_list.kernel import COUNT_AT, SLOT, Molecules, begin
from rdmepar.system.system import System, per_system

_MOST_MOLECULES = 30_000_000
# In candidates.
_COST_OF_RESIZING = 10_000
_COST_OF_A_FORMULA = 4
_LEAST_EFFICIENCY = 0.06  # events to a candidate, below which the tree of counts is faster
_CLASSES_PER_DOUBLING = 4
_MOST_DOUBLINGS = 24
_FEW_MOLECULES = 3000
_HEADROOM = 1.02
_STEADY = 0.04  # a change of the total rate below which the next resizing can wait twice as long
# Candidates, until the caps are set afresh.
_LEAST_BUDGET = 2**23
_BUDGET_PER_ENTRY = 200
_BUDGET_PER_MOLECULE = 20


@per_system
def suits(system: System) -> bool:
    """Something must diffuse, no condition may read a jump, and all must fit the slots' short numbers."""
    if system.diffusion.leaving[:, system.network.regional_pools].any():
        return False
    if not system.diffusion.leaving.any() or np.abs(system.stoichiometry.data).max(initial=0) > 1000:
        return False
    return bool(np.diff(jumps_of(system).starts).max() < 2**16)


def _classes(reach: np.ndarray, molecules: float) -> tuple[np.ndarray, np.ndarray]:
    """Each slot's rank, and each class's rate. Few molecules get few classes, since each needs holes to spare."""
    acts = reach > 0
    per_doubling = _CLASSES_PER_DOUBLING if molecules > _FEW_MOLECULES else 1
    steps = np.floor(np.minimum(np.log2(reach.max() / reach[acts]), _MOST_DOUBLINGS) * per_doubling).astype(int)
    present = np.bincount(steps) > 0
    ranks = np.zeros(reach.shape, np.uint16)
    ranks[acts] = np.cumsum(present)[steps]
    return ranks, reach.max() * (1 + 1e-9) / 2 ** (np.flatnonzero(present) / per_doubling)


def _slots(system: System, counts: np.ndarray, caps: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    jumps = jumps_of(system)
    slots = aligned(counts.size + 2, SLOT)
    rows = np.arange(len(counts))[:, None] + jumps.first_rows.astype(int)
    starts = jumps.starts[rows]
    lengths = np.diff(jumps.starts)[rows]
    for name, values in {"count": counts, "cap": caps, "rank": ranks, "row": starts, "length": lengths}.items():
        slots[name][:-2] = values.ravel()
    slots["react"][-2] = 2**32 - 1
    return slots


def _unfilled(sampler: Sampler, slots: np.ndarray, bounds: Bounds, random: np.ndarray) -> Molecules:
    pools = sampler.system.shape[1]
    starters = np.flatnonzero(bounds.leads >= 0)
    leading_pools = sampler.network.terms["pool"][bounds.leads[starters]].astype(int)
    where = np.flatnonzero(bounds.spontaneous)
    not_yet = np.zeros(0)
    return Molecules(
        progress=sampler.progress,
        network=sampler.network,
        random=random,
        batch=aligned(1, candidates.BATCH),
        batches_left=np.zeros(1, np.int64),
        slots=slots,
        counts=slots.view(np.int32)[COUNT_AT:],
        listed=not_yet,
        classes=not_yet,
        cells=not_yet,
        destinations=jumps_of(sampler.system).entries,
        scales=sampler.coefficients,
        led=starters[np.argsort(leading_pools, kind="stable")].astype(np.uint32),
        led_at=np.cumsum([0, *np.bincount(leading_pools, minlength=pools)]).astype(np.uint32),
        leads=bounds.leads,
        spontaneous=alias_rows(np.array([0, len(where)]), bounds.spontaneous.flat[where], where),
        spontaneous_bounds=bounds.spontaneous,
        spontaneous_rate=bounds.spontaneous.sum(),
        totals=sampler.totals,
        held=sampler.held,
        pools=pools,
        reads_time=len(sampler.held) > 0 or sampler.system.is_timed,
    )


def _total_rate(classes: np.ndarray) -> float:
    return float(classes["rate"] @ np.diff(classes["end"], prepend=1))


class MoleculeList:
    """The kernel's state for as long as the caps hold. Within that time, its classes are resized as they need."""

    def __init__(
        self,
        state: Molecules,
        leaving: np.ndarray,
        reacting: np.ndarray,
        rates: np.ndarray,
        most: np.ndarray,
        first_counted: int,
    ) -> None:
        self._most = most  # molecules that each class can ever hold
        self.state = state
        self._rates_for_one = (leaving.ravel(), reacting.ravel())
        self._rates = rates
        self._members = self._census()[0]
        self._first_counted = first_counted
        entries = len(state.slots) + state.scales.size
        molecules = int(self._members[first_counted:].sum())
        self._budget = max(_LEAST_BUDGET, _BUDGET_PER_ENTRY * entries + _BUDGET_PER_MOLECULE * molecules)
        self._span = 0  # candidates, from one resizing to the next

    def resize(self) -> bool:
        """After the kernel has asked for a new plan. False if only a whole new list will do."""
        spent = self._span - int(self.state.batches_left[0]) * candidates.SIZE + _COST_OF_RESIZING
        self._budget -= spent
        has_paid = self._firings() - self._firings_before > _LEAST_EFFICIENCY * (spent - _COST_OF_RESIZING)
        members, caps_hold = self._census()
        if not (caps_hold and has_paid) or self._budget <= 0 or members[self._first_counted :].sum() > _MOST_MOLECULES:
            return False
        growth = np.maximum(members - self._members - 3 * np.sqrt(members), 0) * min(self._span / spent, 8)
        self._members = members
        self.fill(members + growth)
        return True

    def fill(self, room_for: np.ndarray) -> None:
        classes, cells = layout.lay_out(self._rates, room_for, self._most)
        listed = aligned(int(classes["end"][-1]), np.dtype(np.uint32))
        self.state = state = self.state._replace(listed=listed, classes=classes, cells=cells)
        layout.fill(state.slots, *self._rates_for_one, classes, listed)

        batch = state.batch[0]
        rate = _total_rate(classes)
        is_steady = abs(batch["mean_wait"] * rate - 1) < _STEADY
        shortest = 20 * _COST_OF_RESIZING + 3 * len(state.slots) + 5 * len(listed)
        self._span = min(self._budget, max(shortest, 2 * self._span if is_steady else 0))
        state.batches_left[0] = self._span // candidates.SIZE + 1
        batch["mean_wait"] = 1 / rate
        batch["end"] = state.progress[0]["time"]
        batch["read"] = candidates.SIZE
        batch["carry"] = 0
        self._firings_before = self._firings()
        begin(state)

    def _firings(self) -> int:
        return int(self.state.progress["firings"][0])

    def _census(self) -> tuple[np.ndarray, bool]:
        members = np.zeros(len(self._rates))
        return members, layout.take_census(self.state.slots, members)


def plan(sampler: Sampler, counts: np.ndarray, random: np.ndarray, as_first_released: bool) -> MoleculeList | None:
    """None where a list would not pay. `random` holds a generator for each candidate of a batch."""
    # Class 0 never acts, and is not listed.
    system = sampler.system
    first_counted = int(not as_first_released)
    if counts.sum(where=(system.diffusion.leaving > 0) | as_first_released) > _MOST_MOLECULES:
        return None
    bounds = find_bounds(sampler, counts, as_first_released) if counts.max() < NO_CAP else None
    if bounds is None:
        return None
    ranks, rates = _classes(system.diffusion.leaving + bounds.reacting, counts.sum())
    rates = np.append(bounds.spontaneous.sum() * (1 + 1e-9), rates)
    at_rest = counts.sum(axis=0) * system.sizes / (system.sizes.sum(axis=0) + 1e-300)
    now, later, most = (
        np.bincount(ranks.ravel(), part.ravel(), len(rates)) for part in (counts, at_rest, bounds.sure_caps)
    )
    members = np.maximum(now, later)
    if now[first_counted:].sum() > _MOST_MOLECULES:
        return None
    work = _total_rate(layout.lay_out(rates, members, most)[0]) + _COST_OF_A_FORMULA * bounds.formula_rate
    if rates.max() > 1e30 or not bounds.event_rate > _LEAST_EFFICIENCY * work:
        return None
    state = _unfilled(sampler, _slots(system, counts, bounds.caps, ranks), bounds, random)
    listed = MoleculeList(state, system.diffusion.leaving, bounds.reacting, rates, most, first_counted)
    listed.fill(_HEADROOM * members)
    return listed

"""The last state of an earlier result, as the first of a new run."""

import numpy as np

from rdmepar.errors import InputError, warn
from rdmepar.mesh.region import Region
from rdmepar.model.model import Model
from rdmepar.results.result import Result
from rdmepar.system.pools import Pool, make_pools
from rdmepar.system.system import Deposit, Placing, System


def deposits_from(earlier: Result, model: Model, system: System) -> list[Deposit]:
    if not isinstance(earlier, Result) or earlier.partial:
        raise InputError("start must be the Result of a finished run, as from simulate or load_result")
    if not np.array_equal(earlier.mesh.points, system.points):
        raise InputError("start is a result on another mesh; use the same one, which is start.mesh")
    deposits = [deposit for deposit in system.deposits if system.pool_names[deposit.pools.start] not in earlier.species]
    all_pools = make_pools(list(model.species.values()))
    for name in earlier.species:
        if name not in model.species:
            warn(f"species {name} of the earlier result is not in this model, and is left out")
            continue
        pools = all_pools[name]
        counts = sum(_by_place(name, *side, pools) for side in _last_counts(earlier, name, pools))
        span = slice(pools[0].index, pools[-1].index + 1)
        deposits.append(Deposit(span, counts * (system.sizes[:, span] > 0), Placing.CARRIED))
    for name, value in earlier.final.parameters.items():
        if model.parameters.get(name, value) != value:
            warn(f"an event had changed {name} to {value:g}, but this run starts with the model's value")
    return deposits


def _last_counts(earlier: Result, name: str, pools: list[Pool]) -> list[tuple[np.ndarray, Region]]:
    """The counts of each side of a species, and where that side is."""
    sides = [side for side in earlier.homes if side.startswith(f"{name} ")] or [name]
    found = []
    for side, counts in zip(sides, earlier.final.counts.T[np.array(earlier.final.pools) == name], strict=True):
        # Files of version 0.1 have what clamps held in their frames alone.
        if not np.isclose(counts.sum(), earlier.total(side)[-1], 1e-9, 1e-9):
            if side in earlier.recorded:
                counts = earlier.frames(side, slice(-1, None))[0]
            elif len(counts) == 1:
                counts = earlier.total(side)[-1:]
            elif not pools[0].species.clamps:
                raise InputError(f"start does not say where its clamps held {name}; run it again, or record {name}")
        found.append((counts, earlier.homes[side].region))
    return found


def _by_place(name: str, counts: np.ndarray, region: Region, pools: list[Pool]) -> np.ndarray:
    """(subvolume, pool): molecules stay on the side of a barrier where they were, whatever it is called."""
    sizes = np.column_stack([pool.sizes for pool in pools])
    if np.any((counts > 0) & ~sizes.any(axis=1)):
        raise InputError(f"the earlier result has {name} outside its region in this model; widen the region")
    home = pools[0].region
    if len(pools) > 1 and np.array_equal(region.layer.simplices, home.layer.simplices):
        there = Region(home.geometry, home.layer, region.mask)
        shared = np.column_stack([(pool.region & there).sizes for pool in pools])
        sizes = np.where(shared.any(axis=1, keepdims=True), shared, sizes)
    return counts[:, None] * (sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300))

"""A run that has been checked and is ready to start, here or on a worker."""

import hashlib
import secrets
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rdmepar import limits, units
from rdmepar.errors import InputError, quote, warn
from rdmepar.model.model import Model
from rdmepar.results.result import Result
from rdmepar.run import methods
from rdmepar.run.methods import Method, Parareal, Pde
from rdmepar.system import amounts
from rdmepar.system.build import build_system
from rdmepar.system.system import Deposit, System


@dataclass
class Job:
    system: System
    times: np.ndarray
    method: Method
    seed: int
    continues: str = ""  # a digest of the result that it starts from

    @property
    def stream_seed(self) -> int:
        """A run that continues another must not meet the same random numbers again, even under the same seed."""
        return int(amounts.derive(self.seed, self.continues)[0]) if self.continues else self.seed

    def first_state(self) -> np.ndarray:
        system = self.system
        return system.expected_start if isinstance(self.method, Pde) else amounts.random_start(system, self.stream_seed)

    def fingerprint(self, model: Model) -> dict[str, str]:
        """Digests of all that the result depends on. Sums are rounded, as they may differ between machines."""
        system, mesh = self.system, model.mesh
        changed = [change.sizes for event in system.events for change in event.changes if change.sizes is not None]
        tables = system.sizes, system.geometry, system.diffusion.leaving, system.counts(system.expected_start), *changed
        weights = 2 + np.sin(np.arange(system.shape[0]))  # so that it matters where things are
        sums = [f"{value:.9g}" for table in tables for value in weights @ table]
        return {
            "mesh": digest(mesh.points.tobytes(), mesh.cells.astype(np.int64).tobytes()),
            "model": digest(model.describe(), sums, self.continues),
            "seed": str(self.seed),
            "output times": digest(self.times.tobytes()),
            "method": digest(methods.name_of(self.method), methods.options_of(self.method)),
            "record": digest(system.readout.recorded),
        }


def digest(*parts: Any) -> str:
    found = hashlib.sha256()
    for part in parts:
        found.update(part if isinstance(part, bytes) else repr(part).encode())
    return found.hexdigest()[:32]


def check_times(times: Any) -> np.ndarray:
    if isinstance(times, str) or not hasattr(times, "__len__") or getattr(times, "ndim", 1) != 1:
        raise InputError(f"times must be a sequence, such as numpy.linspace(0, 1, 101), not {quote(times)}")
    if not 0 < len(times) <= limits.OUTPUT_TIMES:
        raise InputError(f"there must be from 1 to {limits.OUTPUT_TIMES:,} output times, not {len(times):,}")
    is_plain = isinstance(times, np.ndarray) and times.dtype.kind in "fiu"
    values = np.array(times if is_plain else [units.convert(t, units.TIME, "an output time") for t in times], float)
    if not np.all((values >= 0) & (values < np.inf)):
        raise InputError("output times must be finite and not negative: a run starts at 0")
    if np.any(np.diff(values) <= 0):
        raise InputError(f"output times must increase, but {values[1:][np.diff(values) <= 0][0]:g} does not; sort them")
    if np.any((values > 0) & (values < 1e-300)):
        raise InputError("an output time is too close to 0 to reach; use 0 itself")
    return values + 0.0


def check_seed(seed: Any) -> int:
    return secrets.randbelow(10**15) if seed is None else units.whole(seed, "seed")


def check_memory(needed: float, mend: str) -> None:
    if needed > limits.memory_bytes():
        raise InputError(
            f"the outputs would need {needed / 2**30:,.1f} GB, over half of this machine's memory; "
            f"ask for fewer times, record fewer species (record=), or {mend}"
        )


def prepare(
    model: Model, times: np.ndarray, method: Method, seed: int, record: Any, start: Result | None = None
) -> Job:
    system = build_system(model)
    job = Job(replace(system, readout=system.readout.recording(record)), times, method, seed)
    if start is not None:
        job.system = replace(job.system, deposits=_deposits_from(start, model, system))
        job.continues = digest(start.seed, start.final.counts.tobytes())
    if isinstance(method, Parareal) and method.streams == "clock" and system.is_timed:
        raise InputError("streams='clock' cannot sample rates that depend on t; use streams='measure'")
    if isinstance(method, Parareal) and method.average and system.events:
        raise InputError("average cannot be combined with events; leave it out")
    return job


def _deposits_from(earlier: Result, model: Model, system: System) -> list[Deposit]:
    if not isinstance(earlier, Result) or earlier.partial:
        raise InputError("start must be the Result of a finished run, as from simulate or load_result")
    if not np.array_equal(earlier.mesh.points, system.points):
        raise InputError("start is a result on another mesh; use the same one, which is start.mesh")
    theirs, ours = np.array(earlier.final.pools), np.array(system.pool_names)
    deposits = [deposit for deposit in system.deposits if ours[deposit.pools.start] not in theirs]
    for name in dict.fromkeys(earlier.final.pools):
        if name not in model.species:
            warn(f"species {name} of the earlier result is not in this model, and is left out")
            continue
        own, counts = np.flatnonzero(ours == name), earlier.final.counts[:, theirs == name]
        pools, sizes = slice(own[0], own[-1] + 1), system.sizes[:, own]
        if np.any(counts.any(axis=1) & (model.species[name].sizes == 0)):
            raise InputError(f"the earlier result has {name} outside its region in this model; widen the region")
        if counts.shape != sizes.shape:
            counts = counts.sum(axis=1, keepdims=True) * sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300)
        deposits.append(Deposit(pools, counts * (sizes > 0), scattered=False))
    for name, value in earlier.final.parameters.items():
        if model.parameters.get(name, value) != value:
            warn(f"an event had changed {name} to {value:g}, but this run starts with the model's value")
    return deposits

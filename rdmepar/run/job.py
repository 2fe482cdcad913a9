"""A run that has been checked and is ready to start, here or on a worker."""

import hashlib
import secrets
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rdmepar import limits, units
from rdmepar.errors import InputError, quote
from rdmepar.model.model import Model
from rdmepar.results.result import Result
from rdmepar.run.start import deposits_from
from rdmepar.system import amounts
from rdmepar.system.build import build_system
from rdmepar.system.system import System


@dataclass
class Job:
    system: System
    times: np.ndarray
    seed: int
    continues: str = ""  # a digest of the result that it starts from
    lineage: str = ""  # and of all those before that one, as a chain of runs may come by one state twice

    @property
    def stream_seed(self) -> int:
        """A run that continues another must not meet the same random numbers again, even under the same seed."""
        return int(amounts.derive(self.seed, self.lineage)[0]) if self.lineage else self.seed

    def fingerprint(self, model: Model, method: str, options: dict[str, Any]) -> dict[str, str]:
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
            "method": digest(method, options),
            "record": digest(system.readout.recorded),
        } | ({"start": self.lineage} if self.lineage else {})


def digest(*parts: Any) -> str:
    found = hashlib.sha256()
    for part in parts:
        found.update(part if isinstance(part, bytes) else repr(part).encode())
    return found.hexdigest()[:32]


def check_times(times: Any) -> np.ndarray:
    if not units.is_sequence(times):
        raise InputError(f"times must be a sequence, such as numpy.linspace(0, 1, 101), not {quote(times)}")
    if not 0 < len(times) <= limits.OUTPUT_TIMES:
        raise InputError(f"there must be from 1 to {limits.OUTPUT_TIMES:,} output times, not {len(times):,}")
    is_plain = type(times) is np.ndarray and times.dtype.kind in "fiu"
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


def prepare(model: Model, times: np.ndarray, seed: int, record: Any, start: Result | None = None) -> Job:
    system = build_system(model)
    job = Job(replace(system, readout=system.readout.recording(record)), times, seed)
    if start is not None:
        job.system = replace(job.system, deposits=deposits_from(start, model, system))
        job.continues = digest(start.seed, start.final.counts.tobytes())
        job.lineage = digest(job.continues, start.fingerprint.get("start"))
    return job

"""What a running job talks to: where its frames and checkpoints go, and who watches its progress."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rdmepar.progress import Progress
from rdmepar.results.fields import ArrayFields, Fields
from rdmepar.solvers.interface import Restart
from rdmepar.system.readout import Frames, Readout


class Ending(NamedTuple):
    state: np.ndarray
    stats: dict[str, Any]
    convergence: Any = None
    trigger_times: tuple[float, ...] = ()


class Monitor:
    """Holds the frames in memory, and saves nothing."""

    def __init__(self, readout: Readout, frames: int, progress: Progress | None = None) -> None:
        self.recorded = 0
        self._progress = progress
        self.frames = readout.empty(frames)

    def add(self, frames: Frames) -> None:
        rows = slice(self.recorded, self.recorded + len(frames.totals))
        self.frames.fields[rows], self.frames.totals[rows] = frames
        self.recorded = rows.stop

    def outputs(self) -> tuple[Fields, np.ndarray]:
        """The fields and the totals so far."""
        return ArrayFields(self.frames.fields[: self.recorded]), self.frames.totals[: self.recorded]

    def tick(self, activity: str, share: float, restart: Callable[[], Restart | None] | None = None) -> None:
        """Called many times a second. `restart` gives a point to resume from, if one is wanted."""
        if self._progress:
            self._progress(activity, share)

    def resume_point(self) -> Restart | None:
        return None

    def keep(self, name: str, arrays: dict[str, Any]) -> bool:
        """Store a finished piece of work for a resumed run. False if there is nowhere to."""
        return False

    def recall(self, name: str) -> dict[str, np.ndarray] | None:
        return None

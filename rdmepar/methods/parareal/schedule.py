"""What may run next. The real run and the replay that projects its speed-up both ask here.

Fine task (k, n) takes slice n from iterate k - 1, for k >= 1. Coarse task (k, n) gives iterate k at the end of slice n.
"""

import heapq
import math
from collections import defaultdict

import numpy as np


class Schedule:
    def __init__(self, slices: int, most_iterations: int) -> None:
        self.slices = slices
        self._most_iterations = most_iterations
        self.judged = 0  # iterations that are over, and were not the last
        self._launched: dict[int, int] = defaultdict(int)
        self._known: dict[int, int] = defaultdict(int)  # for each iterate, the slices whose ends are known
        self._finished: set[tuple[int, int]] = set()

    def _open_iterations(self) -> range:
        """One iteration may run ahead on idle workers, before it is known to be needed."""
        return range(self.judged + 1, min(self.judged + 2, self._most_iterations) + 1)

    def ready_fine(self) -> list[tuple[int, int]]:
        """The next task of each open iteration, if its start is known."""
        heads = ((k, self._launched[k]) for k in self._open_iterations())
        return [(k, n) for k, n in heads if n < self.slices and n <= self._known[k - 1]]

    def launch(self, k: int) -> None:
        self._launched[k] += 1

    def finish_fine(self, k: int, n: int) -> None:
        self._finished.add((k, n))

    def is_finished(self, k: int, n: int) -> bool:
        return (k, n) in self._finished

    def next_coarse(self) -> tuple[int, int] | None:
        for k in (0, *self._open_iterations()):
            n = self._known[k]
            if n < self.slices and (k == 0 or ((k, n) in self._finished and n < self._known[k - 1])):
                return k, n
        return None

    def finish_coarse(self, k: int) -> None:
        self._known[k] += 1

    def is_complete(self, k: int) -> bool:
        return self._known[k] == self.slices


def replay(fine_seconds: np.ndarray, coarse_seconds: np.ndarray, workers: int) -> float:
    """The wall time of a run with these task times, on so many workers and one more core for the coarse tasks.

    `fine_seconds[k - 1, n]` and `coarse_seconds[k, n]` are zero where a task was skipped. Messages take no time.
    """
    if workers == 1:  # then one process does everything
        return float(fine_seconds.sum() + coarse_seconds.sum())
    iterations, slices = fine_seconds.shape
    schedule = Schedule(slices, iterations)
    now = 0.0
    running: list[tuple[float, int, int]] = []
    while schedule.judged < iterations:
        while running and running[0][0] <= now:
            schedule.finish_fine(*heapq.heappop(running)[1:])
        if schedule.is_complete(schedule.judged + 1):
            schedule.judged += 1
        elif len(running) < workers and (ready := schedule.ready_fine()):
            k, n = ready[0]
            schedule.launch(k)
            heapq.heappush(running, (now + fine_seconds[k - 1, n], k, n))
        elif task := schedule.next_coarse():
            now += coarse_seconds[task]
            schedule.finish_coarse(task[0])
        else:
            now = running[0][0] if running else math.inf
    return float(now)

"""The iteration  v[k, n+1] = F(v[k-1, n]) + G(v[k, n]) - G(v[k-1, n]),  pipelined."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rdmepar.methods.parareal.convergence import EXACT, Convergence, StoppingRule, distance
from rdmepar.methods.parareal.schedule import Schedule
from rdmepar.run import stopwatch
from rdmepar.workers.base import Task, Workers

States = list[np.ndarray]


class Fine(NamedTuple):
    """What the fine propagator gives for one slice."""

    end: np.ndarray
    seconds: float
    output: Any = None
    failure: Exception | None = None  # counts only if the slice's start proves to be the true one


class SliceName(NamedTuple):
    iteration: int
    slice: int

    def __str__(self) -> str:
        return f"slice {self.slice} of iteration {self.iteration}"


class Problem:
    """The fine propagator is ``fine(shared, n, state) -> Fine``, run by the workers. The rest runs here."""

    fine: Callable[..., Fine]

    def coarse(self, n: int, state: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def correct(self, fine: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
        return fine + (new - old)

    def mismatch(self, fine_ends: States, next_starts: States, coarse_ends: States) -> float:
        return distance(fine_ends, next_starts)

    def recall(self, name: SliceName, start: np.ndarray) -> Fine | None:
        """A slice that an earlier, interrupted run has done."""
        return None

    def keep(self, name: SliceName, start: np.ndarray, result: Fine) -> Fine:
        """Called for every slice that is done. What it gives is held in place of the result."""
        return result

    def observe(self, iterate: States) -> None:
        """Called with each iterate that is complete."""

    def tick(self, iteration: int, slices_done: int) -> None:
        """Called several times a second."""


class Iteration:
    def __init__(
        self, problem: Problem, start: np.ndarray, slices: int, rule: StoppingRule, most_iterations: int
    ) -> None:
        self._problem = problem
        self._rule = rule
        self._slices = slices
        self._most_iterations = min(most_iterations, slices)
        self._schedule = Schedule(slices, self._most_iterations)
        self._iterates: dict[int, States] = defaultdict(lambda: [start])
        self._coarse: dict[int, States] = defaultdict(list)  # G of each state of an iterate
        self._fine: dict[int, dict[int, Fine]] = defaultdict(dict)
        self._fine_seconds: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(slices))
        self._coarse_seconds: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(slices))
        self.exact: list[Fine] = []  # the leading slices that are known to be those of the serial path

    def run(self, workers: Workers) -> tuple[list[Fine], Convergence]:
        """The slices of the last iteration, and how it went."""
        schedule = self._schedule
        history = Convergence()
        while True:
            iteration = schedule.judged + 1
            self._problem.tick(iteration, len(self._fine[iteration]))
            if schedule.is_complete(iteration):
                if self._judge(iteration, history):
                    return [self._fine[iteration][n] for n in range(self._slices)], history
                self._forget(iteration - 1)
                schedule.judged += 1
                continue
            while self._launch(workers):
                pass
            task = schedule.next_coarse()
            if task:
                self._advance_iterate(*task)
            for name, result in workers.collect(wait=task is None):
                if isinstance(result, BaseException):
                    raise result
                self._fine_seconds[name.iteration][name.slice] = result.seconds
                self._finish(name, self._problem.keep(name, self._iterates[name.iteration - 1][name.slice], result))

    def _is_unchanged(self, k: int, n: int) -> bool:
        return k > 0 and np.array_equal(self._iterates[k][n], self._iterates[k - 1][n])

    def _launch(self, workers: Workers) -> bool:
        """Start one fine task, or settle it from an earlier result, if any is ready."""
        for k, n in self._schedule.ready_fine():
            name = SliceName(k, n)
            if self._is_unchanged(k - 1, n):
                if not self._schedule.is_finished(k - 1, n):
                    continue
                self._finish(name, self._fine[k - 1][n])
            elif not workers.has_room:
                continue
            elif recalled := self._problem.recall(name, self._iterates[k - 1][n]):
                self._fine_seconds[k][n] = recalled.seconds
                self._finish(name, recalled)
            else:
                workers.submit(Task(name, self._problem.fine, (n, self._iterates[k - 1][n])))
            self._schedule.launch(k)
            return True
        return False

    def _finish(self, name: SliceName, result: Fine) -> None:
        k, n = name
        self._fine[k][n] = result
        self._schedule.finish_fine(k, n)
        while (found := self._fine[k].get(n := len(self.exact))) and (
            n == 0 or np.array_equal(self._iterates[k - 1][n], self.exact[-1].end)
        ):
            if found.failure:
                raise found.failure
            self.exact.append(found)

    def _advance_iterate(self, k: int, n: int) -> None:
        problem = self._problem
        start = self._iterates[k][n]
        began = stopwatch.busy()
        if self._is_unchanged(k, n):
            coarse = self._coarse[k - 1][n]
            end = self._fine[k][n].end
        elif k == 0:
            end = problem.correct(start, coarse := problem.coarse(n, start), start)
        else:
            end = problem.correct(self._fine[k][n].end, coarse := problem.coarse(n, start), self._coarse[k - 1][n])
        self._coarse[k].append(coarse)
        self._iterates[k].append(end)
        self._coarse_seconds[k][n] = stopwatch.busy() - began
        self._schedule.finish_coarse(k)

    def _judge(self, k: int, history: Convergence) -> bool:
        for finished in range(0 if k == 1 else k, k + 1):
            self._problem.observe(self._iterates[finished])
        results = [self._fine[k][n] for n in range(self._slices)]
        ends = [result.end for result in results[:-1]]
        starts = self._iterates[k - 1][1:-1]
        history.iterations = k
        history.joins = np.array([np.abs(end - start).sum() for end, start in zip(ends, starts, strict=True)])
        history.residuals.append(distance(self._iterates[k - 1], self._iterates[k]))
        is_exact = not history.joins.any()
        history.mismatches.append(0.0 if is_exact else self._problem.mismatch(ends, starts, self._coarse[k - 1][:-1]))
        failure = next((result.failure for result in results if result.failure), None)
        status = EXACT if is_exact else None if failure else self._rule.verdict(history)
        if status is None and k < self._most_iterations:
            return False
        if failure:
            raise failure
        history.status = status or history.status
        history.slice_seconds = np.array([self._fine_seconds[iteration] for iteration in range(1, k + 1)])
        history.coarse_seconds = np.array([self._coarse_seconds[iteration] for iteration in range(k + 1)])
        return True

    def _forget(self, k: int) -> None:
        """Once iteration k + 1 is judged, nothing before iterate k is read again, and no output of an unused slice."""
        for table in (self._iterates, self._coarse):
            table.pop(k - 1, None)
        self._fine.pop(k, None)
        following = self._iterates[k + 1]
        for n, result in self._fine[k + 1].items():
            if not np.array_equal(following[n], self._iterates[k][n]):
                self._fine[k + 1][n] = result._replace(output=None)

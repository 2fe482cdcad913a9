"""Parareal on a system: `nrm` or clock streams as the fine propagator, the PDE as the coarse one."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rdmepar.errors import InputError
from rdmepar.methods.parareal.convergence import StoppingRule, distance
from rdmepar.methods.parareal.correction import Corrector
from rdmepar.methods.parareal.iteration import Fine, Iteration, Problem, SliceName, States
from rdmepar.methods.parareal.mismatch import Mismatch
from rdmepar.methods.parareal.options import Options
from rdmepar.methods.parareal.serial_cost import serial_seconds
from rdmepar.methods.ssa import Ssa
from rdmepar.run import stopwatch
from rdmepar.run.job import Job, check_memory, digest
from rdmepar.run.loop import record
from rdmepar.run.monitor import Ending, Monitor
from rdmepar.run.observers import Status
from rdmepar.solvers.clock.solver import ClockSolver
from rdmepar.solvers.nrm.solver import NrmSolver
from rdmepar.solvers.pde.solver import Accuracy, EulerStep, PdeSolver
from rdmepar.solvers.trajectory import Trajectory
from rdmepar.system.readout import Frames
from rdmepar.system.state import State
from rdmepar.system.system import System
from rdmepar.threads import one_blas_thread
from rdmepar.workers import open_workers

# An error well inside the noise is lost in it. Averaged fractional states have far less noise to hide in.
COARSE = {"measure": Accuracy(1e-3, 1e-3, 0.2, 0.3), "clock": Accuracy(1e-4, 1e-4, 1e-3, 1e-4)}
_JUMPS_PER_SLICE = 1000  # for each molecule: enough for two coupled paths to meet, and to outweigh a coarse step
_STATES_HELD = 10  # for each slice, at the worst moment


def default_slices(system: System, span: float) -> int:
    leaving = system.diffusion.leaving
    counts = system.expected_start.counts
    if not leaving.any() or system.dimension == 0:
        return 50
    jumps = span * np.average(leaving, weights=(counts + 1e-9 * system.sizes) * (leaving > 0))
    return int(np.clip(jumps / _JUMPS_PER_SLICE, 4, 512))


class SliceOutput(NamedTuple):
    frames: Frames
    last: np.ndarray  # the state at the slice's end, never averaged
    firings: int


@dataclass
class Slices:
    """All that a worker needs."""

    job: Job
    boundaries: np.ndarray
    streams: str
    average: float

    def path(self) -> Trajectory:
        system = self.job.system
        seed = self.job.stream_seed
        return Trajectory(system, (NrmSolver if self.streams == "measure" else ClockSolver)(system, seed), seed)


def run_slice(slices: Slices, n: int, vector: np.ndarray) -> Fine:
    """Run the fine solver over slice n. The iteration knows each state as a vector."""
    began = stopwatch.busy()
    path = slices.path()
    start, stop = slices.boundaries[n : n + 2].tolist()
    times = slices.job.times
    first_output = np.searchsorted(times, start, "right") if n else 0
    times = times[first_output : np.searchsorted(times, stop, "right")]
    averaged_from = stop - slices.average * (stop - start)
    try:
        path.start(start, slices.job.system.blank.from_vector(vector))
        frames = record(path, times[times <= averaged_from], averaged_from)
        last = path.output()
        end = path.state()
        if averaged_from < stop and isinstance(path.solver, ClockSolver):
            path.solver.start_average()
            later = record(path, times[times > averaged_from], stop)
            frames = Frames(*map(np.concatenate, zip(frames, later, strict=True)))
            last = path.state()
            end = last.with_counts(path.solver.average())
    except InputError as error:
        return Fine(vector, stopwatch.busy() - began, failure=error)
    return Fine(end.to_vector(), stopwatch.busy() - began, SliceOutput(frames, last.to_vector(), path.solver.firings))


def _file_of(name: SliceName) -> str:
    return f"slice-{name.iteration}-{name.slice}"


class _OnSystem(Problem):
    fine = staticmethod(run_slice)

    def __init__(self, slices: Slices, options: Options, monitor: Monitor) -> None:
        self._system = slices.job.system
        self._boundaries = slices.boundaries.tolist()
        self._monitor = monitor
        solver = (EulerStep if options.coarse == "euler" else PdeSolver)(self._system, COARSE[options.streams])
        self._path = Trajectory(self._system, solver, None)
        self._corrector = Corrector(self._system, whole=options.streams == "measure")
        self._mismatch = Mismatch(self._system, self._boundaries[1:-1])
        self._as_state = self._system.blank.from_vector
        self.reference: States | None = None
        self.errors: list[float] = []
        self.totals: list[np.ndarray] = []

    def coarse(self, n: int, state: np.ndarray) -> np.ndarray:
        try:
            self._path.start(self._boundaries[n], self._as_state(state))
            self._path.advance(self._boundaries[n + 1])
        except InputError:  # only a guess is lost: whether the model fails is for the fine solver to say
            return state
        return self._path.state().to_vector()

    def correct(self, fine: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
        return self._corrector(*map(self._as_state, (fine, new, old))).to_vector()

    def mismatch(self, fine_ends: States, next_starts: States, coarse_ends: States) -> float:
        ends, starts, guesses = ([*map(self._as_state, part)] for part in (fine_ends, next_starts, coarse_ends))
        return self._mismatch(ends, starts, guesses)

    def recall(self, name: SliceName, start: np.ndarray) -> Fine | None:
        """Only if it began from `start`, as another release or machine may guess otherwise. The first release did not
        note that, so only its exact slices count."""
        arrays = self._monitor.recall(_file_of(name))
        if arrays and (
            arrays["start"] == digest(start.tobytes()) if "start" in arrays else name.slice < name.iteration
        ):
            return Fine(arrays["end"], float(arrays["seconds"]), name)
        return None

    def keep(self, name: SliceName, start: np.ndarray, result: Fine) -> Fine:
        if result.failure:
            return result
        frames, last, firings = result.output
        arrays = {"end": result.end, "seconds": result.seconds, "last": last, "events": firings}
        arrays["fields"] = frames.by_subvolume
        arrays["totals"] = frames.totals
        arrays["start"] = digest(start.tobytes())
        return result._replace(output=name) if self._monitor.keep(_file_of(name), arrays) else result

    def outputs(self, results: list[Fine]) -> Iterator[SliceOutput]:
        """Empties the list as it goes, so that no frame is held twice."""
        while results:
            output = results.pop(0).output
            if isinstance(output, SliceName) and (arrays := self._monitor.recall(_file_of(output))):
                output = SliceOutput(Frames(arrays["fields"], arrays["totals"]), arrays["last"], int(arrays["events"]))
            yield output

    def observe(self, iterate: States) -> None:
        if self.reference:
            self.errors.append(distance(iterate, self.reference))
            self.totals.append(self.species_totals(iterate))

    def species_totals(self, states: States) -> np.ndarray:
        frames = self._system.readout.recording([]).frames(
            np.array(self._boundaries), State.stack([*map(self._as_state, states)])
        )
        return frames.totals[:, : len(self._system.readout.species)]

    def tick(self, iteration: int, slices_done: int) -> None:
        self._monitor.tick(Status(f"iteration {iteration}", slices_done / (len(self._boundaries) - 1)))


def _serial_states(slices: Slices, start: np.ndarray, monitor: Monitor) -> States:
    states = [start]
    count = len(slices.boundaries) - 1
    silent = replace(slices, job=replace(slices.job, times=np.zeros(0)))
    for n in range(count):
        monitor.tick(Status("serial reference", n / count))
        result = run_slice(silent, n, states[-1])
        if result.failure:
            raise result.failure
        states.append(result.end)
    return states


def run_iterations(job: Job, options: Options, monitor: Monitor) -> Ending:
    span = job.span
    origin = job.system.origin
    count = (options.slices or default_slices(job.system, span)) if span else 1
    check_memory(8.0 * _STATES_HELD * count * job.system.blank.size, "use fewer slices")
    slices = Slices(job, np.linspace(origin, job.end, count + 1), options.streams, options.average)
    path = slices.path()
    first_state = path.opening(options.first_state(job))
    start = first_state.to_vector()
    path.start(origin, first_state)
    path.advance(origin)  # compiles the kernels once, before there are workers

    problem = _OnSystem(slices, options, monitor)
    problem.reference = _serial_states(slices, start, monitor) if options.reference else None
    rule = StoppingRule(options.tolerance, options.mismatch)
    iteration = Iteration(problem, start, count, rule, options.max_iterations or count)
    try:
        with one_blas_thread(), open_workers(slices, options.workers, options.executor, count) as workers:
            problem.coarse(0, start)  # likewise, so that compiling does not count as coarse time
            began = time.perf_counter()
            results, convergence = iteration.run(workers)
            seconds = time.perf_counter() - began
    except KeyboardInterrupt:
        for output in problem.outputs(iteration.exact):
            monitor.add(output.frames)
        raise
    del iteration
    events = 0
    for output in problem.outputs(results):
        monitor.add(output.frames)
        events += output.firings
    convergence.boundaries = slices.boundaries
    last = job.system.blank.from_vector(output.last)
    convergence.ssa_seconds = serial_seconds(Ssa().trajectory(job), job, last.with_counts(last.counts.round()), events)
    if problem.reference:
        convergence.serial = problem.species_totals(problem.reference)
        convergence.errors = problem.errors
        convergence.iterates = np.array(problem.totals)
    stats = {"events": events, "slices": count, "workers": workers.size, "iteration_seconds": seconds}
    return Ending(last, stats, convergence)

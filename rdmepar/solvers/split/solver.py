"""The path of `split`: epochs of equal steps, each planned from the state at its start."""

import bisect
import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from rdmepar.errors import InputError, warn
from rdmepar.operators.diffusion.layout import layout_of
from rdmepar.solvers.interface import Restart
from rdmepar.solvers.split.accuracy.step_size import NEAR_A_THRESHOLD, Limit, StepSize
from rdmepar.solvers.split.dense_output import DenseOutput, key_for
from rdmepar.solvers.split.stepper import State, Stepper
from rdmepar.system.firing import chemistry
from rdmepar.system.system import System

_LADDER = (1, 1.25, 1.6, 2, 2.5, 3.2, 4, 5, 6.3, 8)
# Steps.
_FIRST_EPOCH = 4
_LONGEST_EPOCH = 256
# A cheap epoch may have more steps; a call returns in time for Ctrl-C.
_LONGEST_EPOCH_NS = 1e8
_CALL_NS = 1e8
_PLAINLY_TOO_LONG = 3
# A total's change that ends an epoch: a factor, and molecules.
_SLACK = (1.4, 10)
_SLACK_WITHOUT_DIFFUSION = (10, 1000)
_LONGEST_STEP = 1e200
_BISECTIONS = 24
_FINEST_AT_A_THRESHOLD = 2.0**-40  # of the time, which a step must still move by thousands of roundings


@dataclass
class Memory:
    """With the counts, all that the rest of the path depends on."""

    since: float  # the start, or the last event
    step: float = 0.0  # of the last epoch
    length: int = 0
    usage: dict[str, Any] = field(default_factory=dict)  # for each step: how many were taken, and what limited it

    def pack(self) -> np.ndarray:
        text = json.dumps(asdict(self)).encode()
        return np.frombuffer(text + b" " * (-len(text) % 8), np.uint64)


def _rounded_down(step: float) -> float:
    decade = 10.0 ** math.floor(math.log10(step))
    return float(f"{decade * _LADDER[max(bisect.bisect(_LADDER, step / decade) - 1, 0)]:.3g}")


class SplitSolver:
    """`_state` is the path after `_taken` steps of the epoch. Its diffusion is half a step behind its reactions."""

    def __init__(self, system: System, seed: int, step: float | None, threads: int) -> None:
        self.system = system
        self._seed = seed
        self._given_step = step
        self.held = np.zeros(len(system.network.conditions), bool)
        self.on_progress: Callable[[], None] = lambda: None
        self.time = 0.0
        self.firings = 0
        self._stepper = Stepper(system, threads)
        self._step_size = StepSize(system, self._stepper.layout)
        self._order = self._stepper.layout.subdomains.permutation
        self._memory = Memory(0.0)
        self._parameters = b"none"
        self._has_warned = False

    def start(self, time: float, counts: np.ndarray, parameters: np.ndarray, memory: np.ndarray | None) -> None:
        if parameters.tobytes() != self._parameters:
            network, coefficients = self.system.kinetics(parameters)
            self._stepper.load(network)
            self._step_size.load(network, coefficients)
            self._parameters = parameters.tobytes()
            self._scaled_for = 0.0
        recalled = None if memory is None else Memory(**json.loads(memory.tobytes()))
        self._memory = recalled or Memory(time, usage=self._memory.usage)
        self._state = self._shown = State(counts.T[:, self._order].copy(), counts.sum(axis=0), self.held.copy())
        self.time = time
        self._fired = self.firings
        self._plan(time)

    def advance(self, until: float) -> bool:
        while not self._is_triggered and (whole := self._whole_steps(until)) > 0:
            self._take(min(whole, max(int(_CALL_NS / self._stepper.cost), 1)))
            self.time = max(self.time, self._reached)
            self.firings = self._fired
            self.on_progress()
        span = min(until - self._reached, self._memory.step)  # rounding may put it past the end
        moment = self._trigger_in_this_step() if len(self.held) else math.inf
        self._shown, outcome = self._branches().after(min(span, moment))
        if outcome.fault is not None:
            raise self._error(outcome.fault)
        self.time = until if span <= moment else min(self._reached + moment, until)
        self.firings = self._fired + outcome.firings
        self.held[:] = self._shown.held
        return span < moment

    def counts(self) -> np.ndarray:
        counts = np.empty(self.system.shape)
        counts[self._order] = self._shown.counts.T
        return counts

    def facts(self) -> dict[str, Any]:
        usage = self._memory.usage
        # The many short steps at a threshold say nothing of the step that the model needs.
        step = max(usage, key=lambda step: (not usage[step][1].startswith(NEAR_A_THRESHOLD), usage[step][0]))
        return {"steps": sum(taken for taken, _ in usage.values()), "step": float(step), "step_limit": usage[step][1]}

    def restart_point(self) -> Restart:
        return self._epoch_start

    @property
    def _reached(self) -> float:
        return self._origin + self._taken * self._memory.step

    def _whole_steps(self, until: float) -> int:
        """Of this epoch, that end by `until`."""
        step = self._memory.step
        last = int(min((until - self._origin) / step + 1, self._memory.length))
        while last > self._taken and self._origin + last * step > until:
            last -= 1
        return last - self._taken

    def _plan(self, time: float) -> None:
        state = self._state
        stepper = self._stepper
        memory = self._memory
        counts = np.empty(self.system.shape)
        counts[self._order] = state.counts.T
        self._epoch_start = Restart(time, counts, memory.pack(), self._fired)
        limit, firing_rate = self._next_step(time)
        (step, cause), bounds = self._step_size.near_thresholds(state.counts, limit)
        if step < limit.step:
            step = min(max(_rounded_down(step), time * _FINEST_AT_A_THRESHOLD), limit.step)
        stepper.watch_within(bounds)
        if step < time / chemistry.MOST_WAITS:
            raise InputError(f"at t = {time:g} s, a step of {step:g} s (set by {cause}) no longer moves the clock")
        if step != self._scaled_for:
            stepper.scales = self._step_size.corrected_scales(step)
            self._scaled_for = step
        stepper.cost = stepper.layout.step_cost(state.totals, step, len(stepper.scales), firing_rate)
        longest = max(_LONGEST_EPOCH, int(_LONGEST_EPOCH_NS / stepper.cost))
        is_growing = step >= 2 * memory.step * 0.99 and not self._given_step
        length = _FIRST_EPOCH if is_growing else min(max(4 * memory.length, _FIRST_EPOCH), longest)
        memory.usage.setdefault(repr(step), [0, cause])
        self._lag = memory.step / 2
        self._memory = replace(memory, step=step, length=length)
        self._origin = time
        self._taken = 0
        self._totals = state.totals.copy()
        self._key = key_for(self._seed, time)
        self._is_triggered = False
        self._of_this_step: tuple[DenseOutput | None, float | None] = None, None
        stepper.order["origin"] = time
        stepper.order["step"] = step
        stepper.age = time - memory.since
        factor, margin = _SLACK if stepper.layout.jumps.tables or len(self.held) else _SLACK_WITHOUT_DIFFUSION
        stepper.pools["least"] = state.totals / factor - margin
        stepper.pools["most"] = state.totals * factor + margin

    def _next_step(self, time: float) -> tuple[Limit, float]:
        """It starts short, for what a fresh state does at first, and may double from one epoch to the next."""
        last = self._memory
        counts = self._state.counts
        fastest = self._stepper.layout.jump_rates.max()
        ramp = self._given_step or min(2 * last.step or (1 / fastest if fastest else 1.0), _LONGEST_STEP)
        # A rate that rises unforeseen could carry a total over a threshold, so then the whole next epoch is looked at.
        is_wary = self.system.is_timed and len(self.held) > 0
        end = time + ramp * max((4 if is_wary else 2) * last.length, _FIRST_EPOCH)
        needed, firing_rate = self._step_size.needed(counts, time, end, ramp)
        if self._given_step:
            if self._given_step > _PLAINLY_TOO_LONG * needed.step and not self._has_warned:
                self._has_warned = True
                warn(
                    f"a step of {self._given_step:g} s is too long for {needed.cause}, which needs "
                    f"{needed.step:.2g} s at t = {time:g} s, so the result may be off; leave out step"
                )
            return Limit(self._given_step, "your choice"), firing_rate
        step, cause = min(needed, self._step_size.useful(self._state.totals))
        if last.step <= step < 1.3 * last.step:
            return Limit(last.step, cause), firing_rate
        return Limit(_rounded_down(min(step, ramp if fastest or is_wary else 1e3 * ramp)), cause), firing_rate

    def _take(self, steps: int) -> None:
        step = self._memory.step
        span = step if self._taken else self._lag + step / 2
        steps = steps if span == step else 1
        before = self._state.copy() if len(self.held) else None
        outcome = self._stepper.run(self._state, self._key, self._taken, steps, span, step, self._totals)
        if before and (outcome.is_triggered or outcome.fault is not None):  # go back to the start of that step
            self._state = before
            self._is_triggered = True
            sound = outcome.steps - outcome.is_triggered
            outcome = self._stepper.run(self._state, self._key, self._taken, sound, span, step, self._totals)
        if outcome.fault is not None:
            raise self._error(outcome.fault)
        self._taken = self._taken + outcome.steps
        self._fired = self._fired + outcome.firings
        self._memory.usage[repr(step)][0] += outcome.steps
        self._of_this_step = None, None
        if not self._is_triggered and (self._taken == self._memory.length or outcome.is_outdated):
            self._plan(self._reached)

    def _branches(self) -> DenseOutput:
        branches, moment = self._of_this_step
        if branches is None:
            lag = self._memory.step / 2 if self._taken else self._lag
            branches = DenseOutput(self._stepper, self._state, self._key, self._taken, lag, self._totals)
        self._of_this_step = branches, moment
        return branches

    def _trigger_in_this_step(self) -> float:
        """The time into it at which a condition turns true; infinite if none is true at its end."""
        branches = self._branches()
        moment = self._of_this_step[1]
        if moment is None:
            early = 0.0
            moment = self._memory.step if branches.stops_by(self._memory.step) else math.inf
            for _ in range(_BISECTIONS if moment < math.inf else 0):
                middle = (early + moment) / 2
                early, moment = (early, middle) if branches.stops_by(middle) else (middle, moment)
            self._of_this_step = branches, moment
        return moment

    def _error(self, fault: np.void) -> InputError:
        complaint = chemistry.complaint(int(fault["status"]), float(fault["value"]))
        return self.system.fault(fault["reaction"], self._order[fault["subvolume"]], fault["time"], complaint)


def expected_seconds(system: System, time: float, state: np.ndarray, span: float) -> float:
    """Roughly, on one thread, if the state stays as it is."""
    layout = layout_of(system)
    counts = system.counts(state)
    (step_size := StepSize(system, layout)).load(*system.kinetics(system.parameters_in(state)))
    needed, firing_rate = step_size.needed(counts.T[:, layout.subdomains.permutation].copy(), time, time)
    step = min(needed.step, step_size.useful(counts.sum(axis=0)).step, span)
    return 2e-9 * span / step * layout.step_cost(counts.sum(axis=0), step, system.geometry.shape[1], firing_rate)

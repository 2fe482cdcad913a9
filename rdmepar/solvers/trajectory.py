"""One path through time: a solver between events, and the events themselves."""

import bisect
import math
from typing import Any

import numpy as np

from rdmepar import limits
from rdmepar.errors import InputError
from rdmepar.model.expressions.tree import Node
from rdmepar.solvers.interface import Restart, Solver
from rdmepar.system import amounts
from rdmepar.system.firing.conditions import conditions_at
from rdmepar.system.network import totals_of
from rdmepar.system.readout import Frames
from rdmepar.system.system import Change, System, Trigger

_LONGEST_CASCADE = 1000
SAME_MOMENT = 1e-13  # of the time: what sums of steps such as 0.1 are off by


class Trajectory:
    """Between events, a path is set by its time and state alone: a condition fires when it turns true, and whether it
    held a moment ago can be read from the state. That is what lets a slice, or a resumed run, start anywhere.

    Args:
        seed: For the molecules that events place. None moves them by their expected numbers.
    """

    def __init__(self, system: System, solver: Solver, seed: int | None) -> None:
        self.system = system
        self.solver = solver
        self._seed = seed
        self.trigger_times: list[float] = []  # the first of those at which a condition fired on the way
        self._due: dict[float, list[Trigger]] = {}
        for event in system.events:
            for time in event.times:
                self._due.setdefault(time, []).append(event)
        self._times = [*sorted(self._due), math.inf]
        self._conditional = [event for event in system.events if event.condition is not None]
        self._network = system.kinetics(system.parameters)[0] if system.events else system.network

    def opening(self, state: np.ndarray) -> np.ndarray:
        """The state after the events of the first moment."""
        if not self.system.events:
            return state
        state = state.copy()
        earlier = self.system.opening
        held = earlier.held if earlier else np.array([not event.at_start for event in self._conditional], bool)
        if earlier:
            new = [self.system.events[index] for index in earlier.new_events]
            since = earlier.time * (1 - 3 * SAME_MOMENT)
            self._due[earlier.time] = [event for event in new for time in event.times if since <= time <= earlier.time]
        self._settle(self.system.origin, state, held, is_stop=True)
        return state

    def start(self, time: float, state: np.ndarray, memory: np.ndarray | None = None) -> None:
        self._parameters = self.system.parameters_in(state).copy()
        if self._conditional:
            self.solver.held[:] = self._holds(time, state)
        self.solver.start(time, self.system.counts(state), self._parameters, memory)
        self._stop = self._next_stop(time)

    def advance(self, until: float) -> None:
        solver = self.solver
        # The first output may be one rounding before the origin.
        reached = False
        until = max(until, solver.time)
        while not reached or solver.time < until:
            reached = solver.advance(min(until, self._stop))
            is_stop = solver.time == self._stop
            if is_stop or not reached:
                state = self.state()
                has_triggered = self._settle(solver.time, state, solver.held.copy(), is_stop)
                if has_triggered and len(self.trigger_times) < limits.MARKED_EVENTS:
                    self.trigger_times.append(float(solver.time))
                self.start(solver.time, state)

    def record(self, times: np.ndarray) -> Frames:
        """Advance through `times`, and give the outputs at each."""
        readout = self.system.readout
        frames = readout.empty(len(times))
        for part in readout.blocks(len(times)):
            states = np.empty((len(times[part]), self.system.sizes.size + len(self._parameters)))
            for row, time in enumerate(times[part].tolist()):
                self.advance(time)
                states[row] = self.output()
            frames.fields[part], frames.totals[part] = readout.frames(times[part], states)
        return frames

    def state(self) -> np.ndarray:
        return np.concatenate([self.solver.counts().ravel(), self._parameters])

    def output(self) -> np.ndarray:
        """The state, after any event that is due but for rounding. The path itself meets that event in its own time."""
        state = self.state()
        time = self.solver.time
        held = self.solver.held
        latest = time * (1 + SAME_MOMENT)
        while self._stop <= latest and (time := self._next_moment(time, self.system.parameters_in(state))) <= latest:
            self._settle(time, state, held, is_stop=True)
            held = self._holds(time, state)
        return state

    def restart_point(self) -> Restart | None:
        """None for the moment in which an event is due."""
        if self.solver.time == self._stop:
            return None
        point = self.solver.restart_point()
        return point._replace(state=np.concatenate([point.state.ravel(), self._parameters]))

    def _next_stop(self, time: float) -> float:
        if not self.system.events:
            return math.inf
        if time in self._thresholds(self._parameters):
            return math.nextafter(time, math.inf)  # where `t > threshold` turns true
        return self._next_moment(time, self._parameters)

    def _next_moment(self, time: float, parameters: np.ndarray) -> float:
        later = (moment for moment in self._thresholds(parameters) if moment > time)
        return min([self._times[bisect.bisect_right(self._times, time)], *later])

    def _thresholds(self, parameters: np.ndarray) -> list[float]:
        return [float(t.evaluate(lambda leaf: parameters[leaf.value])) for t in self.system.thresholds]

    def _holds(self, time: float, state: np.ndarray) -> np.ndarray:
        self._network.values[: len(self.system.parameters)] = self.system.parameters_in(state)
        return conditions_at(self._network, time, self.system.counts(state))

    def _settle(self, time: float, state: np.ndarray, held: np.ndarray, is_stop: bool) -> bool:
        """Fire all that is due, and all that those events set off. True if a condition was among them."""
        has_triggered = False
        waiting: list[tuple[Trigger, list[float] | None]] = []
        fresh = list(self._due.get(time, [])) if is_stop else []
        for turn in range(_LONGEST_CASCADE + len(self.system.events) + len(fresh)):
            holds = self._holds(time, state)
            fresh += [event for event in self._conditional if holds[event.condition] and not held[event.condition]]
            waiting = [(e, a) for e, a in waiting if e.condition is None or e.persistent or holds[e.condition]]
            waiting += [(e, self._amounts(e, time, state) if e.values_at_trigger else None) for e in fresh]
            if not waiting:
                return has_triggered
            held = holds
            fresh = []
            event, values = waiting.pop(0)
            has_triggered |= event.condition is not None
            self._convert(event, time, state, turn)
            for index, value in enumerate(values or self._amounts(event, time, state)):
                self._apply(event, event.changes[index], value, state, (time.hex(), turn, index))
        raise InputError(f"at t = {time:g} s, event {event.name!r} and others set each other off without end")

    def _convert(self, event: Trigger, time: float, state: np.ndarray, turn: int) -> None:
        counts = self.system.counts(state)
        parameters = self.system.parameters_in(state)
        points = self.system.points

        def leaf(node: Node) -> Any:
            if node.op in ("position", "profile"):
                return points[:, node.value] if node.op == "position" else node.value.values
            return time if node.op == "time" else parameters[node.value]

        before = counts.copy() if event.conversions else counts  # so that no molecule is converted twice
        for index, (source, targets, inside, weights, share) in enumerate(event.conversions):
            shares = np.where(inside > 0, share.evaluate(leaf), 0)
            if not np.all((shares >= 0) & (shares <= 1)):
                raise InputError(
                    f"event {event.name!r} at t = {time:g} s: its share is not from 0 to 1; check its formula"
                )
            chances = np.minimum(shares * inside, 1)
            if self._seed is None:
                taken = before[:, source] * chances
                made = taken[:, None] * weights
            else:
                random = amounts.generator(self._seed, "convert", time.hex(), turn, index)
                taken = random.binomial(before[:, source].astype(np.int64), chances)
                made = random.multinomial(taken, np.pad(weights * (1 - 1e-15), [(0, 0), (0, 1)]))[:, :-1]
            counts[:, source] -= taken
            counts[:, targets] += made

    def _amounts(self, event: Trigger, time: float, state: np.ndarray) -> list[float]:
        tables = {
            "count": totals_of(self._network, self.system.counts(state)),
            "parameter": self.system.parameters_in(state),
        }

        def leaf(node: Node) -> float:
            return time if node.op == "time" else tables[node.op][node.value]

        values = [float(change.amount.evaluate(leaf)) for change in event.changes]
        for change, value in zip(event.changes, values, strict=True):
            if not math.isfinite(value) or (change.sizes is not None and not -1e-6 <= value <= limits.COUNT):
                is_beside_clamp = change.verb in ("set", "adjust") and value < 0 and self.system.readout.reservoirs
                mend = "; a total cannot be set below what its clamps hold" if is_beside_clamp else ""
                raise InputError(
                    f"event {event.name!r} at t = {time:g} s: an amount is {value:g}; check its formula{mend}"
                )
        return values

    def _apply(self, event: Trigger, change: Change, value: float, state: np.ndarray, moment: tuple) -> None:
        if change.sizes is None:
            parameters = self.system.parameters_in(state)
            kept = 0 if change.verb == "set" else parameters[change.target]
            parameters[change.target] = kept - value if change.verb == "remove" else kept + value
            return
        counts = self.system.counts(state)[:, change.target]
        seed = self._seed
        verb = change.verb
        value = max(value, 0)
        if verb != "add":
            inside = self._inside(counts, change, moment)
            if verb == "adjust":
                verb = "add" if value > inside.sum() else "remove"
                value = abs(value - inside.sum())
            if verb == "set":
                counts -= inside
            elif verb == "remove" and seed is not None:
                counts -= amounts.take(value, inside, seed, "remove", *moment)
            elif verb == "remove":
                counts -= inside * min(1.0, value / max(inside.sum(), 1e-300))
        if verb != "remove" and seed is not None:
            counts += amounts.scatter(value, change.sizes, seed, "add", *moment)
        elif verb != "remove":
            counts += value * change.sizes / change.sizes.sum()
        if counts.max() > limits.COUNT:
            raise InputError(f"event {event.name!r} at t = {float.fromhex(moment[0]):g} s: a count would pass 2^53")

    def _inside(self, counts: np.ndarray, change: Change, moment: tuple) -> np.ndarray:
        """The molecules in the event's region. A subvolume on its edge lies there in part."""
        share = change.sizes / np.maximum(self.system.sizes[:, change.target], 1e-300)
        share[share > 1 - 1e-9] = 1
        if self._seed is None or np.all(share % 1 == 0):
            return counts * share
        return amounts.generator(self._seed, "inside", *moment).binomial(counts.astype(np.int64), share).astype(float)


def settled_time(system: System, time: float, parameters: np.ndarray) -> float:
    """The moment that an output at `time` shows: that of any event which is due but for rounding."""
    moments = [float(t.evaluate(lambda leaf: parameters[leaf.value])) for t in system.thresholds]
    moments += [moment for event in system.events for moment in event.times]
    return max([time, *(moment for moment in moments if moment <= time * (1 + SAME_MOMENT))])

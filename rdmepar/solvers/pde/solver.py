"""`pde`: the solver that a Trajectory drives."""

import bisect
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from rdmepar import limits
from rdmepar.errors import InputError
from rdmepar.solvers.interface import Restart
from rdmepar.solvers.pde import dense, sparse
from rdmepar.solvers.pde.excursions import Line, passing_condition
from rdmepar.solvers.pde.reactions import first_bad_rate, reactions_of
from rdmepar.solvers.pde.rosenbrock import CONTROL, MOST_FORCED, RODAS3, RODAS4, WORK_ROWS, Accuracy
from rdmepar.system.conservation import conservation_laws
from rdmepar.system.firing.conditions import conditions_at
from rdmepar.system.network import totals_of
from rdmepar.system.system import System
from rdmepar.threads import one_blas_thread

_SMOOTHING = 0.01  # of the span
_MOST_ROWS = 2000  # of a table, for a step to end at each
_SDIRK = 1 - math.sqrt(0.5)
_BLOWN_UP = 1e100  # molecules
_INSTANT = 1e-200  # s; the inverse of a shorter step, as to where `t > 0` turns true, may overflow


class PdeSolver:
    """Deterministic given the time and counts at `start`. Counts stay non-negative, and conserved totals are kept."""

    def __init__(self, system: System, accuracy: Accuracy) -> None:
        accuracy = accuracy._replace(atol=accuracy.atol * (1 if accuracy.noise else system.absolute_tolerance_scale))
        self.system = system
        self._accuracy = accuracy
        self.held = np.zeros(len(system.network.conditions), bool)
        self.on_progress: Callable[[], None] = lambda: None
        self._controls = np.zeros(1, CONTROL)
        self._control = control = self._controls[0]
        control["rtol"], control["atol"], control["noise"] = accuracy[:3]
        control["pools"] = system.shape[1]
        control["is_timed"] = system.is_timed
        self._work = np.zeros((WORK_ROWS, system.sizes.size))
        self.is_small = system.sizes.size <= dense.MOST_UNKNOWNS
        self._operations: Any = dense if self.is_small else sparse
        self._parameters: bytes | None = None
        self._crossed_at = -math.inf
        self._quick_crossings = 0
        # In the mean field of a rough state a formula may dip below zero where no whole count takes it.
        control["checks_rates"] = not accuracy.noise and bool(system.network.reactions["code_end"].any())

    @property
    def time(self) -> float:
        return float(self._control["time"])

    @property
    def firings(self) -> int:
        return 0

    @property
    def steps(self) -> int:
        return int(self._control["steps"])

    def facts(self) -> dict[str, Any]:
        facts = {"steps": self.steps}
        if isinstance(self.problem, sparse.Krylov):
            facts |= {"linear_solves": self.problem.solves, "krylov_iterations": self.problem.iterations}
        return facts

    def start(self, time: float, counts: np.ndarray, parameters: np.ndarray, memory: np.ndarray | None) -> None:
        if parameters.tobytes() != self._parameters:
            self._parameters = parameters.tobytes()
            reactions = reactions_of(self.system, parameters)
            self.problem: Any = (
                dense.dense_problem(reactions, sparse.diffusion_matrix(self.system).toarray())
                if self.is_small
                else sparse.sparse_problem(self.system, reactions, self._accuracy)
            )
            times = (float(t.evaluate(lambda leaf: parameters[leaf.value])) for t in self.system.switches)
            self._switches = [*sorted({t for t in times if 0 < t < math.inf}), math.inf]
            self._rule = RODAS4 if reactions.is_mass_action and not self._accuracy.noise else RODAS3
        self._x = counts.flatten()
        self._first = counts.copy()
        if time != self._crossed_at:
            self._crossed_at = -math.inf
            self._quick_crossings = 0
        may_smooth = isinstance(self.problem, sparse.Sparse) and self._accuracy.noise > 0 and not len(self.held)
        self._is_rough = may_smooth and memory is None
        self._control["time"] = time
        self._control["forced"] = 0
        self._control["step"] = math.inf if memory is None or len(memory) == 0 else memory.view(float)[0]

    def counts(self) -> np.ndarray:
        return self._x.reshape(self.system.shape).copy()

    def restart_point(self) -> Restart:
        return Restart(self.time, self.counts(), np.array([self._control["step"]]).view(np.uint64), 0)

    def advance(self, until: float) -> bool:
        if self.is_small:
            return self._advance(until)
        with one_blas_thread():
            return self._advance(until)

    def linearised_step(self, perturbations: np.ndarray, span: float) -> None:
        """Carry each row through the equations, linearised here, by Alexander's L-stable rule of order 2."""
        shift = 1 / (_SDIRK * span)
        self._operations.linearise(self.problem, self.time, self._x, shift, self._work[0])
        for row in perturbations:
            self._operations.solve(self.problem, stage := shift * row)
            row[:] = shift * (row + (1 / _SDIRK - 1) * (stage - row))
            self._operations.solve(self.problem, row)

    def _advance(self, until: float) -> bool:
        attempts = 1000 if self.is_small and not len(self.held) else 1
        reached = True
        began = (self.time, self._x.copy())
        if 0 < until - self.time < _INSTANT:
            self._control["time"] = until
        if self._is_rough and self.time < until:
            self._smooth(until)
        while self.time < until:
            before = (self.time, self._x.copy()) if len(self.held) else None
            self._step_to_a_switch(until, attempts)
            if before:
                self._stop_within_a_passing_condition(*before)
            if before and self._has_risen():
                self._find_crossing(*before)
                self._check_not_chattering(until)
                reached = False
                break
            if before:
                self.held &= self._holds()
            self.on_progress()
        if self._control["was_clipped"] or not self.is_small:
            self._restore_totals()
        self._check_no_runaway(*began)
        return reached

    def _step_to_a_switch(self, until: float, attempts: int) -> None:
        """Step control would find a known jump of a rate too, but in dozens of steps."""
        switch = self._switches[bisect.bisect_left(self._switches, self.time)]
        rows = (
            course.next_row(max(self.time, _INSTANT))
            for course in self.system.courses
            if len(course.times) <= _MOST_ROWS
        )
        switch = min([switch, *rows])
        if self.time >= math.nextafter(switch, 0):
            self._control["time"] = min(math.nextafter(switch, math.inf), until)
        else:
            self._step(min(until, math.nextafter(switch, 0)), attempts)

    def _step(self, until: float, attempts: int) -> None:
        self._operations.integrate(self.problem, self._rule, self._controls, self._x, self._work, until, attempts)
        is_stuck = self._control["forced"] > MOST_FORCED
        if is_stuck or self._control["checks_rates"]:
            self._check_rates(self.time, self._x)
        for nudge in (1e-6, -1e-6) if is_stuck else ():  # it may have come to the very edge of a formula's domain
            self._check_rates(self.time + 1e-9 * until, self._x * (1 + nudge))
        if is_stuck and self._x.max() < 1e6 * (1 + self._first.max()):
            raise InputError(
                f"at t = {self.time:.6g} s the rate equations blow up, or a law switches back and forth without end; "
                "check for runaway growth, smooth the law, or use a stochastic method"
            )
        if is_stuck or self._x.max() > _BLOWN_UP:
            raise self._blow_up()

    def _check_no_runaway(self, early: float, early_x: np.ndarray) -> None:
        """Counts may come to rest past what a stochastic run could hold, but not go on growing there unchecked."""
        largest = int(self._x.argmax())
        if self._x[largest] > max(limits.COUNT, early_x[largest] * (1 + 1e-6)) and not self._accuracy.noise:
            self._operations.rates(self.problem, self.time, self._x, rates := self._work[0])
            growth = self._x[largest] - early_x[largest]
            if rates[largest] * (self.time - early) >= (1 - 1e-3) * growth:
                raise self._blow_up()

    def _blow_up(self) -> InputError:
        where, pool = divmod(int(self._x.argmax()), self.system.shape[1])
        return InputError(
            f"at t = {self.time:.6g} s the rate equations blow up: {self.system.pool_names[pool]} is "
            f"{self._x.max():.3g} in subvolume {where}; check for runaway growth"
        )

    def _smooth(self, until: float) -> None:
        """Counts from a stochastic run are rough, and would force many short steps. Diffusing them alone for a moment
        costs two solves, and is soon forgotten."""
        self._is_rough = False
        self.problem.diffuse(self._x, _SMOOTHING * (until - self.time))

    def _check_rates(self, time: float, x: np.ndarray) -> None:
        reaction, where, rate = first_bad_rate(self.problem.reactions, time, x, self._accuracy.rtol)
        if reaction >= 0:
            raise self.system.fault(reaction, where, time, f"its propensity is {rate:g}; it must stay zero or more")

    def _check_not_chattering(self, until: float) -> None:
        is_at_once = self.time - self._crossed_at < 1e-7 * until
        self._crossed_at = self.time
        self._quick_crossings = (self._quick_crossings + 1) * is_at_once
        if self._quick_crossings > 20:
            self._quick_crossings = 0
            raise InputError(
                f"at t = {self.time:.6g} s an event fires without end in the rate equations, as it puts the state "
                "right back on its threshold; move the state further, or use a stochastic method"
            )

    def _holds(self) -> np.ndarray:
        return conditions_at(self.problem.reactions.network, self.time, self._x.reshape(self.system.shape))

    def _has_risen(self) -> bool:
        return bool(np.any(self._holds() & ~self.held))

    def _stop_within_a_passing_condition(self, early: float, early_x: np.ndarray) -> None:
        """Take the last step back to where a condition has changed, if it changed back before the step's end."""
        shape = self.system.shape
        network = self.problem.reactions.network
        first = totals_of(network, early_x.reshape(shape))
        corners = np.zeros((2, shape[1] + len(network.regional_pools)))
        while self.time > early:
            middle = (early + self.time) / 2  # comparisons with t change only where a Trajectory stops
            line = Line(first, totals_of(network, self._x.reshape(shape)), middle, middle, corners)
            index, share = passing_condition(network, line, self.held, self._holds())
            if share < 0:
                if index >= 0 and index in self.system.equalities and not self._accuracy.noise:
                    name = next(event.name for event in self.system.events if event.condition == index)
                    raise InputError(
                        f"near t = {self.time:.6g} s the rate equations pass the condition of event {name!r} in an "
                        "instant; write >= or <= in place of ==, or use a stochastic method"
                    )
                return
            self._step_again(early, early_x, early + share * (self.time - early))

    def _step_again(self, early: float, early_x: np.ndarray, until: float) -> None:
        self._control["time"] = early
        self._control["step"] = until - early
        self._x = early_x.copy()
        while self.time < until:
            self._step(until, 1)

    def _find_crossing(self, early: float, early_x: np.ndarray) -> None:
        late = self.time
        late_x = self._x.copy()
        step = self._control["step"]
        for _ in range(30):
            self._step_again(early, early_x, middle := (early + late) / 2)
            if self._has_risen():
                late = middle
                late_x = self._x
            else:
                early = middle
                early_x = self._x
        self._control["time"] = late
        self._control["step"] = step
        self._x = late_x

    @cached_property
    def _conservation_laws(self) -> np.ndarray:
        """(laws, pools): weights of the totals that no reaction changes."""
        return conservation_laws(self.system.stoichiometry).toarray()

    def _restore_totals(self) -> None:
        """Undo what inexact solves and clipping did to the conserved totals, by scaling each pool a little."""
        counts = self._x.reshape(self.system.shape)
        totals = counts.sum(axis=0)
        sizes = np.square(self._conservation_laws) @ totals
        # Each law on its own scale, so that one gene counts beside a billion ions.
        laws = self._conservation_laws[sizes > 1e-30] / np.sqrt(sizes[sizes > 1e-30, None])
        if len(laws):
            missing = laws @ (self._first.sum(axis=0) - totals)
            counts *= np.maximum(1 + np.linalg.lstsq((laws * totals) @ laws.T, missing, 1e-11)[0] @ laws, 0)
        self._first = counts.copy()
        self._control["was_clipped"] = 0


class EulerStep(PdeSolver):
    """One linearised backward Euler step for each span, however long, as in Engblom's dimer experiment."""

    def _step_to_a_switch(self, until: float, attempts: int) -> None:
        self._step(until, attempts)

    def _step(self, until: float, attempts: int) -> None:
        change, by_time = self._work[:2]
        self._operations.linearise(self.problem, until, self._x, 1 / (until - self.time), by_time)
        self._operations.rates(self.problem, until, self._x, change)
        self._operations.solve(self.problem, change)
        if not np.isfinite(change).all():
            raise InputError(f"the single Euler step fails at t = {self.time:.6g} s; use coarse='adaptive'")
        self._x += change
        self._control["time"], self._control["was_clipped"] = until, self._x.min() < 0
        self._x.clip(0, out=self._x)

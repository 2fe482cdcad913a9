"""`pde`: the solver that a Trajectory drives."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rdmepar import limits
from rdmepar.errors import InputError
from rdmepar.solvers.interface import Restart
from rdmepar.solvers.pde import dense, sparse
from rdmepar.solvers.pde.coupling import coupled, even_out_parameters, make_operations
from rdmepar.solvers.pde.excursions import Line, floors_of_totals, has_thresholds, passing_condition
from rdmepar.solvers.pde.failures import Chatter, Stall, blow_up, check_rates, why_stuck
from rdmepar.solvers.pde.reactions import reactions_of
from rdmepar.solvers.pde.rosenbrock import CONTROL, MOST_FORCED, RODAS3, RODAS4, WORK_ROWS, Accuracy
from rdmepar.solvers.switches import INSTANT, Switches
from rdmepar.system.conservation import conservation_laws
from rdmepar.system.firing.conditions import conditions_at
from rdmepar.system.network import totals_of
from rdmepar.system.state import State
from rdmepar.system.system import System
from rdmepar.threads import one_blas_thread

_SMOOTHING = 0.01  # of the span, for which rough counts are diffused; chosen by trial
_SDIRK = 1 - math.sqrt(0.5)  # the diagonal of Alexander's (1977) L-stable rule of order 2
_ATTEMPTS_PER_CALL = 1000  # of a small system's steps: some milliseconds, so that Ctrl-C is seen
_BISECTIONS = 30  # to find when a condition turns true, to within 1e-9 of a step


class _Point(NamedTuple):
    time: float
    x: np.ndarray


class PdeSolver:
    """The path depends only on the time and state at `start`.

    Counts of molecules stay non-negative, and conserved totals are kept.
    """

    def __init__(self, system: System, accuracy: Accuracy) -> None:
        if not accuracy.noise:
            accuracy = accuracy._replace(atol=accuracy.atol * system.absolute_tolerance_scale)
        self.system = system
        self.held = np.zeros(len(system.network.conditions), bool)
        self.on_progress: Callable[[], None] = lambda: None
        self.is_small = system.sizes.size <= dense.MOST_UNKNOWNS
        self._accuracy = accuracy
        self._operations: Any = dense if self.is_small else sparse
        if system.continuum.totals:
            self._operations = make_operations(self._operations, is_compiled=False)
        self._work = np.zeros((WORK_ROWS, system.sizes.size))
        self._settings: bytes | None = None
        self._chatter = Chatter()
        self._stall = Stall(system)

        self._controls = np.zeros(1, CONTROL)
        self._control = self._controls[0]
        self._control["rtol"] = accuracy.rtol
        self._control["atol"] = accuracy.atol
        self._control["noise"] = accuracy.noise
        self._control["pools"] = system.shape[1]
        self._control["is_timed"] = system.is_timed
        self._control["watches_bends"] = not accuracy.noise and has_thresholds(system)
        # In the mean field of a rough state a formula may dip below zero where no whole count takes it.
        self._control["checks_rates"] = not accuracy.noise and bool(system.network.reactions["code_end"].any())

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

    def start(self, time: float, state: State, memory: np.ndarray | None) -> None:
        if state.settings() != self._settings:
            self._settings = state.settings()
            self._set_up_problem(state)
        self._first_state = state.with_counts(self.system.blank.counts)
        self._x = state.counts.flatten()
        self._conserved_from = state.counts.copy()
        self._chatter.start(time)
        may_smooth = not self.is_small and self._accuracy.noise > 0 and not len(self.held)
        self._is_rough = may_smooth and memory is None
        self._control["time"] = time
        self._control["forced"] = 0
        self._control["step"] = math.inf if memory is None or len(memory) == 0 else memory.view(float)[0]

    def _set_up_problem(self, state: State) -> None:
        reactions = reactions_of(self.system, state)
        if self.is_small:
            self.problem: Any = dense.dense_problem(reactions, sparse.diffusion_matrix(self.system).toarray())
        else:
            self.problem = sparse.sparse_problem(self.system, reactions, self._accuracy)
        if self.system.continuum.totals:
            self.problem = coupled(self.system, self.problem)
        self._switches = Switches(self.system, state)
        self._rule = RODAS4 if reactions.is_mass_action and not self._accuracy.noise else RODAS3

    def counts(self) -> np.ndarray:
        counts = self._x.reshape(self.system.shape).copy()
        even_out_parameters(self.system, counts)
        return counts

    def state(self) -> State:
        return self._first_state.with_counts(self.counts())

    def restart_point(self) -> Restart:
        return Restart(self.time, self.state(), np.array([self._control["step"]]).view(np.uint64), 0)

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
            stage = shift * row
            self._operations.solve(self.problem, stage)
            row[:] = shift * (row + (1 / _SDIRK - 1) * (stage - row))
            self._operations.solve(self.problem, row)

    def _point(self) -> _Point:
        return _Point(self.time, self._x.copy())

    def _advance(self, until: float) -> bool:
        began = self._point()
        if 0 < until - self.time < INSTANT:
            self._control["time"] = until
        if self._is_rough and self.time < until:
            self._smooth(until)
        has_reached = True
        while has_reached and self.time < until:
            if len(self.held):
                has_reached = self._step_watching_conditions(until)
            else:
                self._step_to_a_switch(until, _ATTEMPTS_PER_CALL if self.is_small else 1)
            if has_reached:
                self.on_progress()
        if self._control["was_clipped"] or not self.is_small:
            self._restore_totals()
        self._check_no_runaway(began)
        return has_reached

    def _step_watching_conditions(self, until: float) -> bool:
        """Take one step. Return False if it has been cut short where a condition turns true."""
        before = self._point()
        self._step_to_a_switch(until, 1)
        self._stop_within_a_passing_condition(before)
        if self._has_turned_true():
            self._find_crossing(before)
            self._chatter.note_crossing(self.time, until)
            return False
        self.held &= self._holds()
        return True

    def _step_to_a_switch(self, until: float, attempts: int) -> None:
        """Step, but not past a known jump of a rate. Step control would find that too, but in dozens of steps."""
        switch = self._switches.next_from(self.time)
        just_before = math.nextafter(switch, 0)
        if self.time >= just_before:
            self._control["time"] = min(math.nextafter(switch, math.inf), until)
        else:
            self._step(min(until, just_before), attempts)

    def _step(self, until: float, attempts: int) -> None:
        self._operations.integrate(self.problem, self._rule, self._controls, self._x, self._work, until, attempts)
        rtol = self._accuracy.rtol
        if self._control["forced"] > MOST_FORCED:
            first = self._conserved_from
            raise why_stuck(self.system, self.problem, self._operations.rates, self.time, until, self._x, first, rtol)
        if self._control["checks_rates"]:
            check_rates(self.system, self.problem.reactions, self.time, self._x, rtol)
        self._stall.check(self.problem, self._operations.rates, self.steps, self.time, self._x)
        largest = int(np.abs(self._x).argmax())
        if abs(self._x[largest]) > limits.AMOUNT:
            raise blow_up(self.system, self.time, self._x, largest)

    def _check_no_runaway(self, early: _Point) -> None:
        """Counts may come to rest past what a stochastic run could hold, but not go on growing there unchecked."""
        largest = int(self._x.argmax())
        has_grown_past_the_limit = self._x[largest] > max(limits.COUNT, early.x[largest] * (1 + 1e-6))
        is_continuous = self.system.continuum.is_continuous[largest % self.system.shape[1]]
        if has_grown_past_the_limit and not (self._accuracy.noise or is_continuous):
            rates = self._work[0]
            self._operations.rates(self.problem, self.time, self._x, rates)
            growth = self._x[largest] - early.x[largest]
            is_slowing_down = rates[largest] * (self.time - early.time) < (1 - 1e-3) * growth
            if not is_slowing_down:
                raise blow_up(self.system, self.time, self._x, largest)

    def _smooth(self, until: float) -> None:
        """Diffuse the rough counts of a stochastic run for a moment. They would else force many short steps."""
        self._is_rough = False
        self.problem.diffuse(self._x, _SMOOTHING * (until - self.time))

    def _holds(self) -> np.ndarray:
        return conditions_at(self.problem.reactions.network, self.time, self._x.reshape(self.system.shape))

    def _has_turned_true(self) -> bool:
        return bool(np.any(self._holds() & ~self.held))

    def _stop_within_a_passing_condition(self, early: _Point) -> None:
        """Take the last step back to where a condition has changed, if it changed back before the step's end."""
        network = self.problem.reactions.network
        first = totals_of(network, early.x.reshape(self.system.shape))
        corners = np.zeros((2, len(first)))
        while self.time > early.time:
            middle = (early.time + self.time) / 2  # Comparisons with t change only where a Trajectory stops.
            last = totals_of(network, self._x.reshape(self.system.shape))
            line = Line(first, last, middle, middle, corners, floors_of_totals(self.system))
            index, share = passing_condition(network, line, self.held, self._holds())
            if share < 0:
                self._check_no_equality_is_passed(index)
                return
            self._step_again(early, early.time + share * (self.time - early.time))

    def _check_no_equality_is_passed(self, condition: int) -> None:
        if condition in self.system.equalities and not self._accuracy.noise:
            name = next(event.name for event in self.system.events if event.condition == condition)
            raise InputError(
                f"near t = {self.time:.6g} s the rate equations pass the condition of event {name!r} in an "
                "instant; write >= or <= in place of ==, or use a stochastic method"
            )

    def _step_again(self, early: _Point, until: float) -> None:
        self._control["time"] = early.time
        self._control["step"] = until - early.time
        self._x = early.x.copy()
        while self.time < until:
            self._step(until, 1)

    def _find_crossing(self, early: _Point) -> None:
        """Go back, by bisection, to just after the moment at which a condition has turned true."""
        late = self._point()
        step = self._control["step"]
        for _ in range(_BISECTIONS):
            middle = (early.time + late.time) / 2
            self._step_again(early, middle)
            if self._has_turned_true():
                late = _Point(middle, self._x)
            else:
                early = _Point(middle, self._x)
        self._control["time"] = late.time
        self._control["step"] = step
        self._x = late.x

    @cached_property
    def _conservation_laws(self) -> np.ndarray:
        """The weights of the totals that no reaction changes, as (laws, pools)."""
        return conservation_laws(self.system.stoichiometry).toarray()

    def _restore_totals(self) -> None:
        """Undo what inexact solves and clipping did to the conserved totals, by scaling each pool a little."""
        counts = self._x.reshape(self.system.shape)
        totals = counts.sum(axis=0)
        sizes = np.square(self._conservation_laws) @ totals
        # Each law is put on its own scale, so that one gene counts beside a billion ions.
        is_present = sizes > 1e-30
        laws = self._conservation_laws[is_present] / np.sqrt(sizes[is_present, None])
        if len(laws):
            missing = laws @ (self._conserved_from.sum(axis=0) - totals)
            multipliers = np.linalg.lstsq((laws * totals) @ laws.T, missing, rcond=1e-11)[0]
            counts *= np.maximum(1 + multipliers @ laws, 0)
        self._conserved_from = counts.copy()
        self._control["was_clipped"] = False


class EulerStep(PdeSolver):
    """Takes one linearised backward Euler step for each span, however long, as in Engblom's dimer experiment."""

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
        self._control["time"] = until
        self._control["was_clipped"] = self._x.min() < 0
        self._x.clip(0, out=self._x)

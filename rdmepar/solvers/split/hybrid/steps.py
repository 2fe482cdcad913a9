"""The steps of a hybrid run.

They are written once: numba compiles them for small systems, and Python runs them for large ones, where the time goes
into the linear solves.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rdmepar.kernels.jit import as_kernel, kernel, subroutine
from rdmepar.kernels.vectors import copy, largest
from rdmepar.limits import AMOUNT
from rdmepar.operators.potential.state import ADVANCE, SHOW
from rdmepar.solvers.pde.coupling import Coupled, Operations
from rdmepar.solvers.pde.reactions import first_bad_rate
from rdmepar.solvers.pde.rosenbrock import MOST_FORCED, Tableau
from rdmepar.solvers.split.hybrid import discrete, electrical, hazards, step_control
from rdmepar.solvers.split.hybrid.state import (
    BAD_RATE,
    BY_ACCURACY,
    BY_CONDITIONS,
    BY_HAZARDS,
    FAULT,
    GOING,
    OUTDATED,
    REACHED,
    STUCK,
    TRIGGERED,
    Hybrid,
)
from rdmepar.solvers.split.hybrid.step_control import LEAST_GROWTH, MOST_GROWTH, SAFETY, SHORTEST
from rdmepar.solvers.split.hybrid.vectors import add, restore_totals, scale_into

# Errors add up in an oscillator. So after so many steps at the full tolerance, that falls as one over their number.
_ROUGH_STEPS = 25
_ERROR_OF_A_CORRECTION = 0.03  # of that correction, which is mostly noise


def _correct_linearly(operations: Operations, hybrid: Hybrid, problem: Coupled, tableau: Tableau) -> None:
    """Add the response to the sources that the prediction lacked, with the matrix that it has factorised.

    With R = 1 / (1 - g h J), the response (exp(h J) - 1) / J is near h (g R + (1 - g) R^2), at small and at large h J.
    """
    clock = hybrid.clock[0]
    continuous = hybrid.continuous
    gamma = tableau.gammas[0]
    shift = 1 / (gamma * clock["integrated"])
    response = continuous.scratch
    if not clock["is_linearised"]:
        operations.linearise(problem, clock["time"], continuous.x, shift, response)
    copy(continuous.trial, continuous.predicted)
    copy(response, continuous.added)
    add(response, -clock["step"], continuous.sources)
    problem.local.share_left = _ERROR_OF_A_CORRECTION
    for weight in (gamma, 1 - gamma):
        scale_into(response, shift, response)
        operations.solve(problem, response)
        add(continuous.trial, weight, response)
    problem.local.share_left = 0.0


@subroutine
def _nothing(hybrid: Hybrid, problem: Coupled, tableau: Tableau) -> None:
    """Stand in for `_correct_linearly` in a small system, where a second step costs as little."""


@subroutine
def _pass_the_time(
    problem: Coupled, tableau: Tableau, controls: np.ndarray, x: np.ndarray, work: np.ndarray, until: float, most: int
) -> None:
    controls[0].time = until
    controls[0].steps += 1


# A model with a potential may have no fluxes at all, and need not wait for an integrator to be compiled.
WITHOUT_FLUXES = Operations(None, None, None, _pass_the_time)


def make_steps(operations: Operations, is_compiled: bool) -> Any:
    """Return `take_steps` for a hybrid system whose fluxes have these operations."""
    integrate = operations.integrate
    correct_linearly = _nothing if is_compiled else functools.partial(_correct_linearly, operations)

    def named(function: Callable[..., Any]) -> Any:
        """Machine code is linked by names and types, and two sets of these functions may have the same types."""
        function.__qualname__ += f".{integrate.__name__}"
        return function

    def part(function: Callable[..., Any]) -> Any:
        return subroutine(named(function)) if is_compiled else function

    def entry(function: Any) -> Any:
        return function if is_compiled else as_kernel(function)

    show_catalysts = entry(discrete.show_catalysts)
    show_inputs = entry(discrete.show_inputs)
    diffuse_to_the_middle = entry(discrete.diffuse_to_the_middle)
    time_of_first_coupled_firing = entry(discrete.time_of_first_coupled_firing)
    react = entry(discrete.react)
    take_additions = entry(discrete.take_additions)
    fill_rates = entry(hazards.fill_rates)
    change_in_a_step = entry(hazards.change_in_a_step)
    share_to_a_passing_condition = entry(step_control.share_to_a_passing_condition)
    audit = entry(step_control.audit)
    accept = entry(step_control.accept)
    choose_longest = entry(step_control.choose_longest)
    restore = entry(restore_totals)
    predict_potential = entry(electrical.predict)
    run_potential = entry(electrical.run)
    accept_potential = entry(electrical.accept)

    @part
    def advance(
        hybrid: Hybrid, problem: Coupled, tableau: Tableau, x: np.ndarray, until: float, whole_way: bool
    ) -> bool:
        """Set x to the path's amounts after one step towards `until`, or all the way there. Return False if stuck."""
        clock = hybrid.clock[0]
        continuous = hybrid.continuous
        control = continuous.controls[0]
        control["time"] = clock["time"]
        control["forced"] = clock["forced"]
        control["was_clipped"] = False
        copy(x, continuous.x)
        while control["time"] < until and (whole_way or control["time"] == clock["time"]):
            integrate(problem, tableau, continuous.controls, x, continuous.work, until, 1)
            if control["forced"] > MOST_FORCED:
                return False
        return True

    @part
    def hold_the_discrete_pools(hybrid: Hybrid, problem: Coupled) -> None:
        """Let the fluxes take it that the counts stay as they are, and that firings go on as in the last batch."""
        counts = hybrid.discrete.counts
        show_catalysts(hybrid, problem.reactions.network.fields, problem.coupling, counts, counts)
        scale_into(problem.coupling.sources, 1.0 if hybrid.clock[0]["is_batch"] else 0.0, hybrid.continuous.sources)

    @part
    def predict(hybrid: Hybrid, problem: Coupled, tableau: Tableau, longest: float) -> bool:
        """Fill in the prediction, over the longest step that is accurate and changes no hazard much."""
        clock = hybrid.clock[0]
        continuous = hybrid.continuous
        control = continuous.controls[0]
        has_potential = hybrid.electrical.call.stages > 0
        control["step"] = clock["accurate_step"]
        first_rtol, last_rtol = continuous.rtols
        control["rtol"] = max(first_rtol * _ROUGH_STEPS / max(clock["causes"][BY_ACCURACY], _ROUGH_STEPS), last_rtol)
        while True:
            if has_potential:
                longest = predict_potential(hybrid.electrical, hybrid.clock, longest)
                if longest == 0:
                    return False
            hold_the_discrete_pools(hybrid, problem)
            fill_rates(hybrid, continuous.x, hybrid.hazards.before)
            until = min(clock["time"] + longest, clock["horizon"])
            steps_before = control["steps"]
            is_length_fixed = has_potential or clock["is_given"] != 0
            if not advance(hybrid, problem, tableau, continuous.predicted, until, is_length_fixed):
                return False
            clock["end"] = control["time"]
            clock["step"] = control["time"] - clock["time"]
            clock["integrated"] = control["last_step"]
            clock["proposed_step"] = control["step"]
            clock["forced_in_step"] = control["forced"]
            clock["was_clipped"] = control["was_clipped"]
            clock["is_single_step"] = control["steps"] == steps_before + 1
            if control["time"] < until:
                clock["cause"] = BY_ACCURACY

            change = max(change_in_a_step(hybrid), 1e-9)
            share = 1.0
            if hybrid.watch.has_conditions:
                share = share_to_a_passing_condition(hybrid)
            if clock["is_given"]:
                clock["needed_step"] = min(clock["needed_step"], clock["step"] / change)
                change = 1e-9
            clock["growth"] = min(SAFETY / change, MOST_GROWTH)
            if (change <= 1 and share == 1) or clock["step"] <= SHORTEST * clock["time"] + 1e-100:
                return True
            clock["cause"] = BY_HAZARDS if change > 1 else BY_CONDITIONS
            longest = clock["step"] * (max(SAFETY / change, LEAST_GROWTH) if change > 1 else share)

    @part
    def plan_step(hybrid: Hybrid, problem: Coupled, tableau: Tableau) -> bool:
        """Choose the next step, and do all that does not depend on where an output cuts it. Return False if stuck."""
        clock = hybrid.clock[0]
        clock["is_outdated"] = False
        if not predict(hybrid, problem, tableau, choose_longest(hybrid)):
            clock["step"] = 0.0
            return False
        clock["is_linearised"] = True
        clock["length"] = clock["step"]
        show_inputs(hybrid, hybrid.continuous.x, hybrid.continuous.predicted)
        diffuse_to_the_middle(hybrid.discrete, hybrid.clock)
        if not clock["is_batch"] and hybrid.hazards.has_coupled:
            clock["length"] = time_of_first_coupled_firing(hybrid.discrete, hybrid.clock)
        if clock["length"] < clock["step"]:
            clock["end"] = clock["time"] + clock["length"]
        return True

    @part
    def correct(hybrid: Hybrid, problem: Coupled, tableau: Tableau, span: float) -> bool:
        """Fill in the trial amounts, for what the trial counts have done within the span. Return False if stuck."""
        clock = hybrid.clock[0]
        continuous = hybrid.continuous
        is_batch = clock["is_batch"] != 0
        hold_the_discrete_pools(hybrid, problem)
        start = hybrid.discrete.diffused
        end = hybrid.discrete.trial if is_batch else start
        has_new_counts = show_catalysts(hybrid, problem.reactions.network.fields, problem.coupling, start, end)
        has_new_sources = is_batch and max(largest(continuous.added), largest(continuous.sources)) > 0
        is_as_predicted = span == clock["step"] and not has_new_counts

        is_done = False
        continuous.controls[0]["was_clipped"] = clock["was_clipped"]
        if is_as_predicted and not has_new_sources:
            copy(continuous.trial, continuous.predicted)
            is_done = True
        elif is_as_predicted and continuous.corrects_linearly and clock["is_single_step"]:
            correct_linearly(hybrid, problem, tableau)
            is_done = math.isfinite(continuous.trial.sum())
        if not is_done:
            clock["is_linearised"] = False
            continuous.controls[0]["step"] = span
            scale_into(problem.coupling.sources, 1 / span if is_batch else 0.0, continuous.added)
            until = clock["end"] if span == clock["length"] else clock["time"] + span
            if not advance(hybrid, problem, tableau, continuous.trial, until, True):
                return False
        if not is_batch:
            add(continuous.trial, 1.0, continuous.added)
        if not continuous.is_exact or continuous.controls[0]["was_clipped"]:
            restore(continuous)
        return True

    @part
    def try_part(hybrid: Hybrid, problem: Coupled, tableau: Tableau, span: float) -> int:
        """Fill in the trial state, so far into the planned step. Return GOING, TRIGGERED, or what has gone wrong."""
        clock = hybrid.clock[0]
        copy(hybrid.discrete.trial, hybrid.discrete.diffused)
        run_potential(hybrid.electrical, hybrid.clock, SHOW, span)
        if not react(hybrid.discrete, hybrid.clock, clock["key"], span):
            return FAULT
        take_additions(hybrid.discrete, hybrid.continuous)
        if not correct(hybrid, problem, tableau, span):
            return STUCK
        if not run_potential(hybrid.electrical, hybrid.clock, ADVANCE, span):
            return FAULT
        if hybrid.watch.is_needed and audit(hybrid, span):
            return TRIGGERED
        return GOING

    def take_steps(hybrid: Hybrid, problem: Coupled, tableau: Tableau, until: float, most: int, span: float) -> int:
        """Take at most so many whole steps, up to `until`, and say why no more. A step may be left planned.

        With a `span`, only try so much of the planned step. One entry point serves both, as each takes long to compile.
        """
        if span > 0:
            return try_part(hybrid, problem, tableau, span)
        clock = hybrid.clock[0]
        x = hybrid.continuous.x
        rtol = hybrid.continuous.controls[0]["rtol"]
        for _ in range(most):
            if clock["step"] == 0:
                if clock["is_outdated"] or clock["steps"] >= clock["last_step"] or clock["time"] >= clock["horizon"]:
                    return OUTDATED
                if clock["time"] >= until:
                    return REACHED
                if not plan_step(hybrid, problem, tableau):
                    return STUCK
            if clock["end"] > until:
                return REACHED
            status = try_part(hybrid, problem, tableau, clock["length"])
            if status != GOING:
                return status
            accept_potential(hybrid.electrical, hybrid.clock)
            accept(hybrid)
            if largest(x) > AMOUNT or first_bad_rate(problem.reactions, clock["time"], x, rtol)[0] >= 0:
                return BAD_RATE
        return GOING

    return kernel(named(take_steps)) if is_compiled else take_steps

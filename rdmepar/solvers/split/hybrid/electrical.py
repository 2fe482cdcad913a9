"""The membrane potential within a hybrid step. Its operator is compiled by itself, and called by its address."""

import numpy as np

from rdmepar.kernels.calls import RETURNED_TRUE, call
from rdmepar.kernels.jit import subroutine
from rdmepar.operators.potential.state import ACCEPT, BY_SIGNALS, BY_SOLVER, PREDICT
from rdmepar.solvers.split.hybrid.state import BY_ACCURACY, BY_POTENTIAL, Electrical
from rdmepar.solvers.split.solver import PLAINLY_TOO_LONG

_TRANSIENT = 5  # steps of the user's; the onset of a pulse makes so many look too long, and is soon forgotten


@subroutine
def run(electrical: Electrical, clocks: np.ndarray, stage: int, span: float) -> bool:
    """Run one stage, if there is a potential. Return False at a fault."""
    if electrical.call.stages == 0:
        return True
    task = electrical.task[0]
    task.stage = stage
    task.time = clocks[0].time
    task.span = span
    task.step = clocks[0].step
    return call(electrical.call.code, electrical.call.arguments, task) == RETURNED_TRUE


@subroutine
def predict(electrical: Electrical, clocks: np.ndarray, longest: float) -> float:
    """Return the step that the potential has been predicted for, or 0 at a fault.

    The reactions then see its middle, so the rate equations cannot choose a shorter one. Their last choice stands in.
    """
    clock = clocks[0]
    if clock.accurate_step < longest and not clock.is_given:
        clock.cause = BY_ACCURACY
        longest = max(clock.accurate_step, 2.0**-44 * clock.time)
    if not run(electrical, clocks, np.int64(PREDICT), min(longest, clock.horizon - clock.time)):
        return 0.0
    control = electrical.control[0]
    if control.cause != BY_SOLVER:
        clock.cause = BY_POTENTIAL + control.cause
    return control.step


@subroutine
def accept(electrical: Electrical, clocks: np.ndarray) -> None:
    if electrical.call.stages == 0:
        return
    clock = clocks[0]
    control = electrical.control[0]
    run(electrical, clocks, np.int64(ACCEPT), clock.length)
    clock.is_outdated |= control.is_outdated
    if clock.is_given and control.allowed_by != BY_SIGNALS:
        is_too_long = clock.step > PLAINLY_TOO_LONG * control.allowed
        clock.steps_too_long = clock.steps_too_long + 1 if is_too_long else 0
        if clock.steps_too_long > _TRANSIENT:
            clock.needed_step = min(clock.needed_step, control.allowed)

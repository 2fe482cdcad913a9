"""The stages of a step.

The potential advances by Alexander's (1977) rule of order 2. It is L-stable, as it must be: the inside of a cell holds
no charge, so the equations are stiff without bound. Its two stages share one matrix.
"""

import math
from typing import Any

import numpy as np

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.kernels.vectors import copy, largest
from rdmepar.operators.potential import accuracy, currents, gates, readers
from rdmepar.operators.potential import state as names
from rdmepar.operators.potential.cable import multigrid
from rdmepar.operators.potential.state import MIDDLE, PATH, SOUND, TRIAL, Arrays, Electrical, report_fault
from rdmepar.operators.potential.tables import look_up

_GAMMA = 1 - math.sqrt(0.5)  # the share of a step that its first stage takes
RUNAWAY = 1000.0  # mV; a real membrane breaks down before that
# These were chosen by trial, and hardly bear on the accuracy.
_SHORTEST = 1e-9  # s; such a step is taken whatever its errors are
_SHORTEST_SHARE = 2.0**-44  # likewise, of the time: some hundreds of roundings
_SAFETY = 0.9  # the share of the allowed step that the next one tries
_OVERSHOOT = 1.3  # times the allowed step, up to which one is not taken again
_MOST_GROWTH = 2.0
_LEAST_GROWTH = 0.1


@subroutine
def _interpolate(start: np.ndarray, end: np.ndarray, share: float, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = start[i] + share * (end[i] - start[i])


@subroutine
def _solve_stage(arrays: Arrays, per_second: float, charged_to: np.ndarray, potentials: np.ndarray) -> None:
    """Take a backward Euler step from the potentials `charged_to`. The clamped `potentials` must be set."""
    nodes = arrays.nodes
    for node in range(len(nodes.currents)):
        nodes.currents[node] = nodes.sources[node] + nodes.capacitances[node] * per_second * charged_to[node]
    tolerance = arrays.tolerances.solution
    if not multigrid.solve(nodes.cable, nodes.shunts, nodes.currents, potentials, arrays.path.potentials, tolerance):
        report_fault(arrays.control[0], names.NO_CONVERGENCE, 0, 0, 0.0)


@subroutine
def _prepare(arrays: Arrays, time: float, per_second: float, ion_currents: np.ndarray) -> bool:
    """Set up the equations, with the conductances that the readings give at this time. Return False at a fault."""
    nodes = arrays.nodes
    for node in range(len(nodes.shunts)):
        nodes.shunts[node] = nodes.capacitances[node] * per_second
        nodes.sources[node] = ion_currents[node]
    currents.add_up_branches(arrays, time)
    if arrays.control[0].fault == SOUND:
        multigrid.prepare(nodes.cable, nodes.shunts)
    return arrays.control[0].fault == SOUND


@subroutine
def _predict_potentials(arrays: Arrays, time: float, span: float, end: np.ndarray) -> None:
    """Noise will move the potentials from their prediction anyway, and so one backward Euler step will then do."""
    path = arrays.path
    if not arrays.tolerances.is_noisy:
        _advance_potentials(arrays, time, span, path.ion_currents, end)
    elif _prepare(arrays, time + span / 2, 1 / span, path.ion_currents):
        copy(end, path.potentials)
        currents.hold(arrays, time + span, end)
        _solve_stage(arrays, 1 / span, path.potentials, end)
        _interpolate(path.potentials, end, _GAMMA, arrays.nodes.stage)


@subroutine
def _advance_potentials(arrays: Arrays, time: float, span: float, ion_currents: np.ndarray, end: np.ndarray) -> None:
    """Fill in the potentials after the span."""
    nodes = arrays.nodes
    start = arrays.path.potentials
    per_second = 1 / (_GAMMA * span)
    if not _prepare(arrays, time + span / 2, per_second, ion_currents):
        return
    copy(end, start)
    currents.hold(arrays, time + span, end)
    _interpolate(start, end, _GAMMA, nodes.stage)
    _solve_stage(arrays, per_second, start, nodes.stage)

    # The straight line through the first stage is the guess for the second.
    _interpolate(start, nodes.stage, 1 / _GAMMA, end)
    currents.hold(arrays, time + span, end)
    _interpolate(start, nodes.stage, (1 - _GAMMA) / _GAMMA, nodes.scratch)
    _solve_stage(arrays, per_second, nodes.scratch, end)


@inlined
def _read_gates(arrays: Arrays, span: float) -> None:
    gates.extrapolate(arrays.path, span / 2, arrays.branches.gate_readings)


@subroutine
def _advance_gates(arrays: Arrays, span: float, end: Electrical) -> None:
    look_up(arrays.gates.table, arrays.nodes.of_site, end.potentials, end.rates)
    gates.advance(arrays.path, span, arrays.tolerances.local_step, end)


@subroutine
def _find_middle(arrays: Arrays, span: float) -> None:
    """Fill in the state at the middle of this span of the predicted step."""
    share = span / (2 * arrays.control[0].step)
    _interpolate(arrays.path.potentials, arrays.predicted.potentials, share, arrays.middle.potentials)
    _interpolate(
        arrays.path.gates.reshape(-1), arrays.predicted.gates.reshape(-1), share, arrays.middle.gates.reshape(-1)
    )


@subroutine
def _limit_by_difference(arrays: Arrays, first: np.ndarray, second: np.ndarray, step: float, cause: int) -> None:
    differences = arrays.nodes.scratch
    for node in range(len(first)):
        differences[node] = second[node] - first[node]
    accuracy.limit_by_errors(arrays, differences, step, cause)


@inlined
def _try_step(arrays: Arrays, time: float, step: float) -> None:
    """Fill in the prediction, and the longest step that its errors allow."""
    path = arrays.path
    predicted = arrays.predicted
    _read_gates(arrays, step)
    if arrays.branches.reads_potentials:  # A rough step first finds the middle, at which the conductances are taken.
        currents.read_potentials(arrays, path.potentials)
        _predict_potentials(arrays, time, step, arrays.trial.potentials)
        _interpolate(path.potentials, arrays.trial.potentials, 0.5, arrays.middle.potentials)
        currents.read_potentials(arrays, arrays.middle.potentials)
    _predict_potentials(arrays, time, step, predicted.potentials)
    _advance_gates(arrays, step, predicted)
    if arrays.branches.reads_potentials:
        accuracy.limit_by_feedback(arrays, arrays.trial.potentials, step)
        _limit_by_difference(arrays, arrays.trial.potentials, predicted.potentials, step, names.BY_POTENTIAL)
    accuracy.limit_by_prediction(arrays, step, _GAMMA)


@inlined
def _has_readers(arrays: Arrays) -> bool:
    return arrays.tolerances.change < math.inf


@inlined
def _is_corrected(arrays: Arrays) -> bool:
    """Return True if the chemistry acts on the potential."""
    return len(arrays.chemistry.read) > 0 or len(arrays.chemistry.ion_flows) > 0


@subroutine
def _show_fluxes(arrays: Arrays, span: float) -> None:
    arrays.control[0].shown_span = span
    _find_middle(arrays, span)
    readers.show(arrays.fluxes, arrays.nodes.of_site, arrays.middle, arrays.control[0], False)
    if arrays.amounts.are_watched:
        readers.fill_amounts(arrays.amounts, arrays.middle, MIDDLE)


@subroutine
def _begin(arrays: Arrays) -> None:
    """Work out all that follows from the path alone, so that a run which resumes here goes the same way."""
    path = arrays.path
    look_up(arrays.gates.table, arrays.nodes.of_site, path.potentials, path.rates)
    readers.show(arrays.firings, arrays.nodes.of_site, path, arrays.control[0], True)
    readers.fill_amounts(arrays.amounts, path, PATH)
    arrays.control[0].is_outdated = False


@subroutine
def _predict(arrays: Arrays, time: float, longest: float) -> None:
    """Choose the step, predict it, and show its middle to the reactions."""
    control = arrays.control[0]
    if currents.hold(arrays, time, arrays.path.potentials):
        look_up(arrays.gates.table, arrays.nodes.of_site, arrays.path.potentials, arrays.path.rates)
    currents.read_chemistry(arrays, 0.0)
    shortest = max(_SHORTEST, _SHORTEST_SHARE * time)
    control.step = longest
    control.cause = names.BY_SOLVER
    if not arrays.is_given and max(control.next_step, shortest) < longest:
        control.step = max(control.next_step, shortest)
        control.cause = control.next_cause
    while True:
        control.fault = SOUND
        control.allowed = math.inf
        accuracy.limit_by_signals(arrays, time, control.step)
        _try_step(arrays, time, control.step)
        is_accurate = control.fault == SOUND and control.step <= _OVERSHOOT * control.allowed
        if is_accurate or arrays.is_given or control.step <= shortest:
            break
        shorter = _SAFETY * control.allowed if control.fault == SOUND else 0.0
        control.step = max(shorter, _LEAST_GROWTH * control.step, shortest)
        control.cause = control.allowed_by
    if control.fault == SOUND and _has_readers(arrays):
        _show_fluxes(arrays, control.step)
        readers.show(arrays.firings, arrays.nodes.of_site, arrays.middle, control, False)


@inlined
def _show(arrays: Arrays, span: float) -> None:
    """Get ready for the chemistry to run over this span."""
    if _has_readers(arrays) and span != arrays.control[0].shown_span:
        _show_fluxes(arrays, span)
    for pool in arrays.chemistry.read:
        if arrays.chemistry.column_of[pool] < 0:
            arrays.chemistry.delays[pool] = 0.0


@subroutine
def _copy_state(target: Electrical, source: Electrical) -> None:
    copy(target.potentials, source.potentials)
    copy(target.gates, source.gates)
    copy(target.rates, source.rates)
    copy(target.drive_slopes, source.drive_slopes)
    copy(target.ion_currents, source.ion_currents)


@subroutine
def _advance(arrays: Arrays, time: float, span: float) -> None:
    """Fill in the trial, for what the chemistry has done within this span."""
    if span == arrays.control[0].step and not _is_corrected(arrays):
        _copy_state(arrays.trial, arrays.predicted)
    else:
        _read_gates(arrays, span)
        if arrays.branches.reads_potentials:
            _find_middle(arrays, span)
            currents.read_potentials(arrays, arrays.middle.potentials)
        currents.read_chemistry(arrays, span)
        currents.count_ions(arrays, span)
        _advance_potentials(arrays, time, span, arrays.trial.ion_currents, arrays.trial.potentials)
        _advance_gates(arrays, span, arrays.trial)
    if arrays.amounts.are_watched:
        readers.fill_amounts(arrays.amounts, arrays.trial, TRIAL)


@inlined
def _check_the_trial(arrays: Arrays) -> None:
    if largest(arrays.trial.potentials) <= RUNAWAY and largest(arrays.trial.gates.reshape(-1)) < math.inf:
        return
    for node, potential in enumerate(arrays.trial.potentials):
        if not abs(potential) <= RUNAWAY:
            report_fault(arrays.control[0], names.RUNAWAY, 0, node, potential)
    for gate, values in enumerate(arrays.trial.gates):
        for site, value in enumerate(values):
            if not abs(value) < math.inf and arrays.gates.floors[gate, site] < math.inf:
                report_fault(arrays.control[0], names.BAD_GATE, gate, site, value)


@subroutine
def _accept(arrays: Arrays, span: float) -> None:
    """Make the trial the path, and choose how long the next step may be."""
    control = arrays.control[0]
    if _is_corrected(arrays):
        accuracy.limit_by_ions(arrays)
        if span == control.step:
            _limit_by_difference(arrays, arrays.predicted.potentials, arrays.trial.potentials, span, names.BY_CHANNELS)
    longest = _MOST_GROWTH * control.step
    if control.cause == names.BY_SOLVER:  # A step that was cut short is no reason to shorten the next.
        longest = max(longest, control.next_step)
    control.next_step = min(_SAFETY * control.allowed, longest)
    control.next_cause = control.allowed_by
    _copy_state(arrays.path, arrays.trial)
    if arrays.amounts.are_watched:
        copy(arrays.amounts.shown[PATH], arrays.amounts.shown[TRIAL])


def run_stage(arrays: Arrays, task: Any) -> bool:
    """Return False at a fault. For PREDICT the task's span is the longest step, and for the later stages their part."""
    control = arrays.control[0]
    control.fault = SOUND
    # The solver's step is a difference of two times, and so may be off by a rounding.
    span = control.step if task.span == task.step else task.span
    if task.stage == names.BEGIN:
        _begin(arrays)
    elif task.stage == names.PREDICT:
        _predict(arrays, task.time, task.span)
    elif task.stage == names.SHOW:
        _show(arrays, span)
    elif task.stage == names.ADVANCE:
        _advance(arrays, task.time, span)
        if control.fault == SOUND:
            _check_the_trial(arrays)
    else:
        _accept(arrays, span)
    return control.fault == SOUND

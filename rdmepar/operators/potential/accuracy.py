"""How long a step of the potential may be. `validation/potential.py` measures the errors that result."""

import math
from typing import Any

import numpy as np

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.kernels.vectors import largest
from rdmepar.operators.potential import gates
from rdmepar.operators.potential.state import (
    BY_CHANNELS,
    BY_FEEDBACK,
    BY_GATES,
    BY_IONS,
    BY_LONGEST,
    BY_POTENTIAL,
    BY_RATES,
    BY_SIGNALS,
    Arrays,
    Tolerances,
)
from rdmepar.system.programs.intervals import widen
from rdmepar.system.programs.program import execute

DEFAULT_RTOL = 1e-5
_SHORTEST_FOR_A_SIGNAL = 1e-7  # s; the time of a jump that no comparison with t announces is found to within this
_LENIENCE = 20  # times the strict step, up to the usual one
_ROUNDING = 1e-11  # mV; some hundreds of roundings of a potential
_LEAST_RANGE = 1e-6  # of a signal's value; it is taken to vary by at least so much
_SHARE_OF_A_TIME_CONSTANT = 0.5  # that a step may be, for currents of ions, as those do not answer within the step
_ONE_CHANNEL = 2.0  # mV by which a single channel may move a whole cell in a step
_DRIVING_FORCE = 100.0  # mV; about the largest that a channel has


def tolerances_for(
    rtol: float, is_noisy: bool, is_read: bool, is_passive: bool, has_junctions: bool, channel_speed: float
) -> Tolerances:
    """The numbers were chosen by trial, so that a train of spikes keeps time to about 3e-4 at the default `rtol`.

    Args:
        is_noisy: Whether whole channels or ions act on the potential. Their noise hides any finer accuracy.
        is_read: Whether reactions read the potential.
        is_passive: Whether nothing at all does.
        has_junctions: Whether a reversal potential or an injection does.
        channel_speed: The largest conductance of a single channel over the capacitance of its cell, in 1/s.
    """
    scale = rtol / DEFAULT_RTOL
    longest_for_channels = 5e-5 if is_noisy else math.inf
    if channel_speed > 0:
        longest_for_channels = min(longest_for_channels, _ONE_CHANNEL / (_DRIVING_FORCE * channel_speed))
    return Tolerances(
        bend=0.0015 * scale,
        gates=1.5e-4 * scale,
        usual_step=(5e-5 if is_noisy or not is_read else 1e-5) * math.sqrt(scale),
        change=2 * math.sqrt(scale) if is_read else math.inf,
        feedback=0.02 * math.sqrt(scale),
        feedback_step=0.0 if has_junctions else 1e-5 * math.sqrt(scale),
        signals=0.05 * math.sqrt(scale),
        solution=0.02 if is_noisy else 1e-9,
        local_step=1e-5 if is_noisy else 0.0,
        longest=math.inf if is_passive else 1e-3,
        longest_for_channels=longest_for_channels,
        is_noisy=is_noisy,
    )


@inlined
def _impose(control: Any, step: float, cause: int) -> None:
    """Keep this limit if it is the strictest so far."""
    if step < control.allowed:
        control.allowed = step
        control.allowed_by = cause


@inlined
def _step_for(tolerances: Tolerances, step: float, excess: float) -> float:
    """Return the step that is allowed, if this one has so many times the error that is.

    A spike is timed by the slow rise before it, where errors are small but grow. Its own shape matters far less.
    """
    strict = step / math.sqrt(excess)
    return max(strict, min(_LENIENCE * strict, tolerances.usual_step))


@inlined
def _impose_locally(arrays: Arrays, step: float, cause: int) -> None:
    """One channel moves a thin neck within a microsecond. That is not worth following."""
    _impose(arrays.control[0], max(step, arrays.tolerances.local_step), cause)


@subroutine
def limit_by_errors(arrays: Arrays, errors: np.ndarray, step: float, cause: int) -> None:
    """Limit the step by errors of the potential that go with its square: at each node, and in each cell's mean.

    The errors are spoilt.
    """
    nodes = arrays.nodes
    tolerances = arrays.tolerances
    for node in range(len(errors)):
        errors[node] = errors[node] if nodes.free_capacitances[node] > 0 else 0.0
    _impose_locally(arrays, _step_for(tolerances, step, largest(errors) / tolerances.bend), cause)
    if not tolerances.is_noisy:
        return
    nodes.cell_sums[:] = 0.0
    for node, cell in enumerate(nodes.cell_of):
        nodes.cell_sums[cell] += nodes.free_capacitances[node] * errors[node]
    for cell, charge in enumerate(nodes.cell_sums):
        error = abs(charge) / nodes.cell_capacitances[cell]
        _impose(arrays.control[0], _step_for(tolerances, step, error / tolerances.bend), cause)


@subroutine
def limit_by_prediction(arrays: Arrays, step: float, gamma: float) -> None:
    """Limit the step by the changes in the potentials and the gates. `nodes.stage` holds the share `gamma` of it."""
    tolerances = arrays.tolerances
    start = arrays.path.potentials
    end = arrays.predicted.potentials
    bends = arrays.nodes.scratch
    for node in range(len(start)):
        bends[node] = end[node] - start[node] - (arrays.nodes.stage[node] - start[node]) * (1 / gamma)
    limit_by_errors(arrays, bends, step, BY_POTENTIAL)
    if len(arrays.path.gates):
        error = gates.largest_error(arrays.gates, arrays.path, arrays.predicted, step)
        _impose_locally(arrays, _step_for(tolerances, step, error / tolerances.gates), BY_GATES)
    if tolerances.change < math.inf:
        changes = arrays.nodes.scratch
        for node in range(len(start)):
            changes[node] = end[node] - start[node]
        _impose_locally(arrays, step * tolerances.change / largest(changes), BY_RATES)
    _impose(arrays.control[0], tolerances.longest, BY_LONGEST)
    _impose(arrays.control[0], tolerances.longest_for_channels, BY_CHANNELS)


@subroutine
def limit_by_feedback(arrays: Arrays, rough: np.ndarray, step: float) -> None:
    """Limit the step by the share of the prediction's change that the `rough` one lacked.

    Formulas that read a potential see it only as the rough step has it. That slows the cell by the square of this
    share, however little it moves, as two cells that a strong junction joins would hold each other still.
    """
    start = arrays.path.potentials
    end = arrays.predicted.potentials
    lacking = 0.0
    change = 0.0
    for node in range(len(start)):
        if arrays.nodes.free_capacitances[node] > 0:
            lacking = max(lacking, abs(end[node] - rough[node]))
            change = max(change, abs(end[node] - start[node]))
    tolerances = arrays.tolerances
    if lacking > _ROUNDING:
        allowed = step * tolerances.feedback * (change + tolerances.solution) / lacking
        _impose(arrays.control[0], max(allowed, tolerances.feedback_step), BY_FEEDBACK)


@inlined
def limit_by_ions(arrays: Arrays) -> None:
    """`cell_sums` must hold what `count_ions` leaves there."""
    for cell, conductance in enumerate(arrays.nodes.cell_sums):
        time_constant = arrays.nodes.cell_capacitances[cell] / conductance
        _impose(arrays.control[0], _SHARE_OF_A_TIME_CONSTANT * time_constant, BY_IONS)


@inlined
def _signal_at(arrays: Arrays, code: np.ndarray, time: float) -> float:
    nothing = arrays.branches.values[:0]
    return execute(code, arrays.branches.values, nothing, nothing, 1, time, arrays.signals.registers[0])


@subroutine
def limit_by_signals(arrays: Arrays, time: float, step: float) -> None:
    """Limit the step by how much a function of the time could change within it, beside all that it has been so far."""
    signals = arrays.signals
    for k, (start, end) in enumerate(signals.programs):
        code = arrays.branches.code[start:end]
        value = _signal_at(arrays, code, time)
        if math.isfinite(value):
            signals.ranges[k, 0] = min(signals.ranges[k, 0], value)
            signals.ranges[k, 1] = max(signals.ranges[k, 1], value)
        registers = signals.registers
        least, most = widen(code, arrays.branches.values, time, time + step, registers[0], registers[1])
        span_so_far = signals.ranges[k, 1] - signals.ranges[k, 0] + _LEAST_RANGE * abs(value)
        allowed = step * arrays.tolerances.signals * span_so_far / (most - least)
        if most > least and allowed >= 0:
            _impose(arrays.control[0], max(allowed, _SHORTEST_FOR_A_SIGNAL), BY_SIGNALS)

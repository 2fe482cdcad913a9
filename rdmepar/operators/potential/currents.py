"""What flows through the membrane and the electrodes."""

import math
from typing import Any

import numpy as np
from numba import uint64

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.operators.potential.state import BAD_BRANCH, BAD_HOLD, Arrays, Branches, Chemistry, report_fault
from rdmepar.system.programs.rows import execute_rows

_LEAST_CONDUCTANCE = -1e-6  # nS/um^2, or 1 mS/m^2; the error of a continuous pool may take one so far below zero


@inlined
def read_potentials(arrays: Arrays, potentials: np.ndarray) -> None:
    for membrane in range(len(arrays.nodes.of_site)):
        nodes = arrays.nodes.of_site[membrane]
        for site, node in enumerate(nodes):
            arrays.branches.readings[membrane, site] = potentials[node]


@inlined
def _fill_means(chemistry: Chemistry, pool: int, span: float, means: np.ndarray) -> None:
    """Fill in a pool's mean at each site over the span of the trial; or, with no span, its amount on the path."""
    column = chemistry.column_of[pool]
    if column >= 0:
        last = chemistry.trial_x if span else chemistry.x
        for site, v in enumerate(chemistry.subvolume_of_site):
            means[site] = (chemistry.x[v, column] + last[v, column]) / 2
        return
    counts = chemistry.trial_counts[pool] if span else chemistry.counts[pool]
    delays = chemistry.delays[pool]
    per_second = 1 / span if span else 0.0
    for site, i in enumerate(chemistry.place_of_site):
        means[site] = counts[i] - delays[i] * per_second


@subroutine
def read_chemistry(arrays: Arrays, span: float) -> None:
    """Fill in the readings of the pools, as `_fill_means` gives them."""
    first_row = len(arrays.nodes.of_site) + len(arrays.path.gates)
    for row, pool in enumerate(arrays.chemistry.read, first_row):
        _fill_means(arrays.chemistry, pool, span, arrays.branches.readings[row])


@inlined
def _fill_changes(chemistry: Chemistry, pool: int, changes: np.ndarray) -> None:
    column = chemistry.column_of[pool]
    if column >= 0:
        for site, v in enumerate(chemistry.subvolume_of_site):
            changes[site] = chemistry.trial_x[v, column] - chemistry.x[v, column]
    else:
        for site, i in enumerate(chemistry.place_of_site):
            changes[site] = chemistry.trial_counts[pool, i] - chemistry.counts[pool, i]


@subroutine
def count_ions(arrays: Arrays, span: float) -> None:
    """Fill in the trial's currents of ions, and leave in `cell_sums` a bound on how those change with each mV."""
    nodes = arrays.nodes
    ions = arrays.branches.sums[0, 0]
    arrays.trial.ion_currents[:] = 0.0
    nodes.cell_sums[:] = 0.0
    for flow in arrays.chemistry.ion_flows:
        _fill_changes(arrays.chemistry, flow.pool, ions)
        for site, node in enumerate(nodes.of_site[flow.membrane]):
            if ions[site] == 0:
                continue
            current = ions[site] * flow.charge / span
            arrays.trial.ion_currents[node] += current
            if nodes.free_capacitances[node] > 0:
                nodes.cell_sums[nodes.cell_of[node]] += abs(current) * flow.steepness


@inlined
def _evaluate(branches: Branches, start: int, end: int, first: int, size: int, time: float, bank: np.ndarray) -> int:
    """Run a program in these registers, and return the row that has its results."""
    execute_rows(branches.code[start:end], branches.values, branches.readings, first, size, time, bank)
    return end - start - 1


@inlined
def _is_sound(conductance: float, level: float) -> bool:
    return (conductance > _LEAST_CONDUCTANCE) & (abs(conductance * level) < math.inf)


@inlined
def _add_chunk(branches: Branches, index: int, first: int, size: int, time: float, control: Any) -> None:
    branch = branches.rows[index]
    weights = branches.weights[index, first:]
    shunts = branches.sums[0, branch.membrane, first:]
    sources = branches.sums[1, branch.membrane, first:]
    bank = branches.registers[0]
    levels = bank[_evaluate(branches, branch.level, branch.level_end, first, size, time, bank)]
    bank = branches.registers[1]
    conductances = bank[0]
    if branch.conductance == branch.conductance_end:  # The level is then an injected current.
        conductances[:] = 1.0
    else:
        conductances = bank[_evaluate(branches, branch.conductance, branch.conductance_end, first, size, time, bank)]
        for i in range(size):
            shunts[i] += weights[i] * conductances[i] if weights[i] > 0 else 0.0
    faults = 0
    for i in range(size):
        sources[i] += weights[i] * conductances[i] * levels[i] if weights[i] > 0 else 0.0
        faults += (weights[i] > 0) & ~_is_sound(conductances[i], levels[i])
    if faults:
        for i in range(size):
            if weights[i] > 0 and not _is_sound(conductances[i], levels[i]):
                value = conductances[i] if math.isfinite(levels[i]) else levels[i]
                report_fault(control, BAD_BRANCH, index, first + i, value)


@subroutine
def add_up_branches(arrays: Arrays, time: float) -> None:
    """Add each node's conductance to its shunt, and the current that would flow in at 0 mV to its source."""
    branches = arrays.branches
    chunk = branches.registers.shape[2]
    branches.sums[:] = 0.0
    for index, branch in enumerate(branches.rows):
        for first in range(branch.first, branch.end, chunk):
            _add_chunk(branches, index, first, min(chunk, branch.end - first), time, arrays.control[0])
    for membrane in range(len(arrays.nodes.of_site)):
        nodes = arrays.nodes.of_site[membrane]
        for site in range(uint64(len(nodes))):
            arrays.nodes.shunts[nodes[site]] += branches.sums[0, membrane, site]
            arrays.nodes.sources[nodes[site]] += branches.sums[1, membrane, site]


@subroutine
def hold(arrays: Arrays, time: float, potentials: np.ndarray) -> bool:
    """Set the clamped potentials to their levels at this time. Return True if that has changed any."""
    branches = arrays.branches
    chunk = branches.registers.shape[2]
    bank = branches.registers[0]
    has_changed = False
    for index, clamp in enumerate(branches.holds):
        weights = branches.weights[len(branches.rows) + index]
        for first in range(clamp.first, clamp.end, chunk):
            size = min(chunk, clamp.end - first)
            levels = bank[_evaluate(branches, clamp.level, clamp.level_end, first, size, time, bank)]
            for site, level in enumerate(levels[:size], first):
                if weights[site] == 0:
                    continue
                if not math.isfinite(level):
                    report_fault(arrays.control[0], BAD_HOLD, index, site, level)
                    continue
                node = arrays.nodes.of_site[clamp.membrane, site]
                has_changed |= potentials[node] != level
                potentials[node] = level
    return has_changed

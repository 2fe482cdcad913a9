"""The potential and the gates as the reactions read them: as factors on their coefficients, or as fields."""

import math
from typing import Any

import numpy as np

from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.operators.potential.state import BAD_FACTOR, Amounts, Electrical, Readers, report_fault
from rdmepar.operators.potential.tables import look_up

_OUTGROWN = 2  # times the rate for which the diffusion was planned, as for any other hazard


@inlined
def _scale_reaction(readers: Readers, k: int, control: Any) -> None:
    """Set the coefficients of one reaction, and leave them in place of its factors too."""
    coefficients = readers.coefficients[k]
    values = readers.values[k]
    faults = 0
    for site in range(len(values)):
        values[site] = coefficients[site] * values[site] if coefficients[site] > 0 else 0.0
        faults += not ((values[site] >= 0) & (values[site] < math.inf))
    for site in range(len(values) if faults else 0):
        if not 0 <= values[site] < math.inf:
            report_fault(control, BAD_FACTOR, readers.scaled[k], site, values[site] / coefficients[site])
            values[site] = 0.0
    scales = readers.scales[readers.scaled_rows[k]]
    for site in range(len(values)):
        scales[readers.row_of_site[site]] = values[site]


@subroutine
def show(readers: Readers, node_of: np.ndarray, state: Electrical, control: Any, is_planning: bool) -> None:
    """Let the reactions see this state. Note if they are then much faster than they were when `is_planning`."""
    look_up(readers.table, node_of, state.potentials, readers.values)
    for k in range(len(readers.scaled)):
        _scale_reaction(readers, k, control)
        if readers.moves_molecules[k]:
            total = readers.values[k].sum()
            if is_planning:
                readers.planned[k] = total
            control.is_outdated |= total > _OUTGROWN * readers.planned[k]
    for k, column in enumerate(readers.columns, len(readers.scaled)):
        for site, row in enumerate(readers.row_of_site):
            readers.fields[row, column] = readers.values[k, site]
    for gate, column in readers.gate_columns:
        for site, row in enumerate(readers.row_of_site):
            readers.fields[row, column] = state.gates[gate, site]


@kernel
def fill_amounts(amounts: Amounts, state: Electrical, which: int) -> None:
    """Show a state as amounts, which are values times sizes."""
    shown = amounts.shown[which]
    for pool in range(len(amounts.node_of_subvolume)):
        nodes = amounts.node_of_subvolume[pool]
        for v, node in enumerate(nodes):
            shown[pool, v] = state.potentials[node] * amounts.sizes[pool, v]
    for pool, values in enumerate(state.gates, len(amounts.node_of_subvolume)):
        for site, v in enumerate(amounts.subvolume_of_site):
            shown[pool, v] = values[site] * amounts.sizes[pool, v]

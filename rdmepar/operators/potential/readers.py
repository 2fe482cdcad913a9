"""The potential and the gates as the reactions read them: as factors on their coefficients, or as fields."""

import math
from typing import Any

import numpy as np

from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.operators.potential.state import BAD_FACTOR, Amounts, Electrical, Readers, report_fault
from rdmepar.operators.potential.tables import look_up

_OUTGROWN = 2  # times the rate for which the diffusion was planned, as for any other hazard


@inlined
def _scale_reaction(readers: Readers, k: int, control: Any) -> float:
    """Set the coefficients of one reaction, and return their sum."""
    reaction = readers.scaled[k]
    scales = readers.scales[reaction]
    total = 0.0
    for site, coefficient in enumerate(readers.coefficients[k]):
        if coefficient > 0:
            factor = readers.values[k, site]
            if not 0 <= factor < math.inf:
                report_fault(control, BAD_FACTOR, reaction, site, factor)
                factor = 0.0
            scales[readers.row_of_site[site]] = coefficient * factor
            total += coefficient * factor
    return total


@subroutine
def show(readers: Readers, node_of: np.ndarray, state: Electrical, control: Any, is_planning: bool) -> None:
    """Let the reactions see this state. Note if they are then much faster than they were when `is_planning`."""
    look_up(readers.table, node_of, state.potentials, readers.values)
    for k in range(len(readers.scaled)):
        total = _scale_reaction(readers, k, control)
        if is_planning:
            readers.planned[k] = total
        if readers.moves_molecules[k] and total > _OUTGROWN * readers.planned[k]:
            control.is_outdated = True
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
    for pool, nodes in enumerate(amounts.node_of_subvolume):
        for v, node in enumerate(nodes):
            shown[pool, v] = state.potentials[node] * amounts.sizes[pool, v]
    for pool, values in enumerate(state.gates, len(amounts.node_of_subvolume)):
        for site, v in enumerate(amounts.subvolume_of_site):
            shown[pool, v] = values[site] * amounts.sizes[pool, v]

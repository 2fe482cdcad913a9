"""What the user is told of a potential: what has limited the step, and what has gone wrong."""

from typing import Any

import numpy as np

from rdmepar.errors import InputError
from rdmepar.operators.potential import state as names
from rdmepar.operators.potential.arrays import Layout
from rdmepar.system.system import System

_ABSURD = 300.0  # mV; if a rate fails beyond this, the potential is to blame

_STEP_LIMITS = {
    names.BY_POTENTIAL: "the accuracy of {}",
    names.BY_GATES: "the gates that follow {}",
    names.BY_RATES: "the change of the rates that read {}",
    names.BY_SIGNALS: "the time course of a current or a clamp of {}",
    names.BY_CHANNELS: "the channels that move {}",
    names.BY_IONS: "the ions that move {}",
    names.BY_FEEDBACK: "the currents whose formulas read {}",
    names.BY_LONGEST: "the longest that is safe while rates read {}",
}


def step_limit(system: System, cause: int) -> str:
    assert system.circuit
    return _STEP_LIMITS[cause].format(" and ".join(one.name for one in system.circuit.membranes))


def error_for(system: System, layout: Layout, control: Any, potentials: np.ndarray, time: float) -> InputError | None:
    """Return the error for the fault in `control`; or, with none there, for `potentials` that are absurd."""
    assert system.circuit and system.partition
    fault = control["fault"]
    culprit = control["culprit"]
    value = float(control["value"])
    farthest = int(np.abs(potentials).argmax())
    if fault == names.RUNAWAY:
        return _runaway(system, layout, control["place"], value, time)
    if abs(potentials[farthest]) > _ABSURD:
        return _runaway(system, layout, farthest, potentials[farthest], time)
    if fault == names.SOUND:
        return None
    if fault == names.NO_CONVERGENCE:
        return InputError(f"at t = {time:.6g} s the potential cannot be solved for; check the mesh for flat cells")

    subvolume = layout.sites[control["place"]]
    there = f"{system.place(subvolume)}, where {_potentials_in(system, layout, subvolume, potentials)}"
    if fault == names.BAD_FACTOR:
        name = system.partition.firings.reaction_names[culprit]
        return InputError(f"at t = {time:.6g} s the rate of {name} is {value:g}{there}; it must stay zero or more")
    if fault == names.BAD_GATE:
        name = system.pool_names[system.circuit.gates[culprit].pool]
        return InputError(f"at t = {time:.6g} s {name} is {value:g}{there}; check its rate")
    name = (system.circuit.branches if fault == names.BAD_BRANCH else system.circuit.holds)[culprit].name
    if -np.inf < value < 0:
        return InputError(f"at t = {time:.6g} s the conductance of {name} is negative{there}; check its formula")
    return InputError(f"at t = {time:.6g} s {name} is {value:g}{there}; check its formula for a division by zero")


def _potentials_in(system: System, layout: Layout, subvolume: int, potentials: np.ndarray) -> str:
    assert system.circuit
    values = potentials[layout.node_of_subvolume[:, subvolume]]
    return " and ".join(f"{one.name} is {v:.4g} mV" for one, v in zip(system.circuit.membranes, values, strict=True))


def _runaway(system: System, layout: Layout, node: int, value: float, time: float) -> InputError:
    assert system.circuit
    membrane, subvolume = np.argwhere(layout.node_of_subvolume == node)[0]
    return InputError(
        f"at t = {time:.6g} s the potential {system.circuit.membranes[membrane].name} runs away: it is {value:.4g} mV"
        f"{system.place(subvolume)}; check the sizes and the signs of the injections and currents, and that there is a "
        "leak"
    )

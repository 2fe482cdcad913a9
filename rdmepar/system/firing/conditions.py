"""Which of the events' conditions hold. Every solver asks through the one loop in `update_conditions`."""

from typing import Any

import numpy as np
from numba import uint64

from rdmepar.kernels.jit import inlined, kernel, subroutine
from rdmepar.system.firing.chemistry import BAD_PROPENSITY, TRIGGERED
from rdmepar.system.network import Network, totals_of
from rdmepar.system.programs.program import execute
from rdmepar.system.state import State
from rdmepar.system.system import System


@inlined
def update_conditions(network: Network, totals: np.ndarray, time: float, held: np.ndarray) -> bool:
    """Clear `held` for each condition that is false. Return True if one is true that did not hold before."""
    has_turned_true = False
    for index, condition in enumerate(network.conditions):
        code = network.code[condition.code : condition.code_end]
        if execute(code, network.values, totals, totals, 1, time, network.registers[0]) == 0:
            held[index] = False
        elif not held[index]:
            has_turned_true = True
    return has_turned_true


@inlined
def _stop_if_triggered(network: Network, totals: np.ndarray, held: np.ndarray, progress: Any) -> None:
    if update_conditions(network, totals, progress.time, held) and progress.status < BAD_PROPENSITY:
        progress.status = TRIGGERED


@inlined
def _add_to_regional_totals(network: Network, v: int, pool: int, amount: float, totals: np.ndarray) -> bool:
    """Note a change of one count. Return True if it changes any regional total."""
    first = len(totals) - len(network.regional_pools)
    has_changed = False
    for index, its_pool in enumerate(network.regional_pools):
        if its_pool == uint64(pool) and network.regional_weights[index, v] != 0:
            totals[first + index] += amount * network.regional_weights[index, v]
            has_changed = True
    return has_changed


@subroutine
def _watch_reaction(network: Network, r: int, v: int, totals: np.ndarray, held: np.ndarray, progress: Any) -> None:
    reaction = network.reactions[r]
    for change in network.terms[reaction.changes : reaction.changes_end]:
        totals[change.pool] += change.amount
        _add_to_regional_totals(network, v, change.pool, change.amount, totals)
    _stop_if_triggered(network, totals, held, progress)


@subroutine
def _watch_jump(
    network: Network, pool: int, v: int, w: int, totals: np.ndarray, held: np.ndarray, progress: Any
) -> None:
    has_left_a_region = _add_to_regional_totals(network, v, pool, -1.0, totals)
    has_entered_a_region = _add_to_regional_totals(network, w, pool, 1.0, totals)
    if has_left_a_region or has_entered_a_region:
        _stop_if_triggered(network, totals, held, progress)


@inlined
def watch_reaction(network: Network, r: int, v: int, totals: np.ndarray, held: np.ndarray, progress: Any) -> None:
    """After reaction r has fired in subvolume v, stop the kernel if a condition has turned true."""
    if len(held):
        _watch_reaction(network, uint64(r), uint64(v), totals, held, progress)


@inlined
def watch_jump(
    network: Network, pool: int, v: int, w: int, totals: np.ndarray, held: np.ndarray, progress: Any
) -> None:
    """After a jump from subvolume v to w, stop the kernel if a condition has turned true."""
    if len(network.regional_pools):
        _watch_jump(network, uint64(pool), uint64(v), uint64(w), totals, held, progress)


@kernel
def _clear_those_that_are_false(network: Network, totals: np.ndarray, time: float, holds: np.ndarray) -> None:
    update_conditions(network, totals, time, holds)


def conditions_at(network: Network, time: float, counts: np.ndarray) -> np.ndarray:
    """Return whether each condition holds."""
    holds = np.ones(len(network.conditions), bool)
    if len(holds):
        _clear_those_that_are_false(network, totals_of(network, counts), time, holds)
    return holds


def conditions_in(system: System, time: float, state: State) -> np.ndarray:
    """Return whether each condition holds, with the parameters of this state."""
    if not len(system.network.conditions):
        return np.zeros(0, bool)
    return conditions_at(system.network_for(state), time, state.counts)


def events_held(system: System, time: float, state: State) -> list[bool]:
    """Return for each event whether it has a condition that holds."""
    holds = conditions_in(system, time, state)
    return [event.condition is not None and bool(holds[event.condition]) for event in system.events]


def agree_on_events(system: System, time: float, first: State, second: State) -> bool:
    """Return True if two states differ only in their counts, and the same conditions hold in them."""
    if not first.differs_only_in_counts(second):
        return False
    return np.array_equal(conditions_in(system, time, first), conditions_in(system, time, second))

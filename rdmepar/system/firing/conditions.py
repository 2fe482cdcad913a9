"""Which of the events' conditions hold."""

import numpy as np

from rdmepar.kernels.jit import kernel
from rdmepar.system.network import Network, totals_of
from rdmepar.system.programs.program import execute
from rdmepar.system.system import System


@kernel
def _evaluate_conditions(network: Network, totals: np.ndarray, time: float, holds: np.ndarray) -> None:
    for index, condition in enumerate(network.conditions):
        code = network.code[condition.code : condition.code_end]
        holds[index] = execute(code, network.values, totals, totals, 1, time, network.registers[0]) != 0


def conditions_at(network: Network, time: float, counts: np.ndarray) -> np.ndarray:
    holds = np.zeros(len(network.conditions), bool)
    if len(holds):
        _evaluate_conditions(network, totals_of(network, counts), time, holds)
    return holds


def events_held(system: System, time: float, state: np.ndarray) -> list[bool]:
    """For each event, whether it has a condition that holds."""
    if not len(system.network.conditions):
        return [False] * len(system.events)
    network = system.network._replace(values=system.network.values.copy(), registers=system.network.registers.copy())
    network.values[: len(system.parameters)] = system.parameters_in(state)
    holds = conditions_at(network, time, system.counts(state))
    return [event.condition is not None and bool(holds[event.condition]) for event in system.events]


def agree_on_events(system: System, time: float, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two states have the same parameters, and the same conditions hold in them."""
    if not system.events:
        return True
    parameters = system.parameters_in(first)
    network = system.kinetics(parameters)[0]
    holds = [conditions_at(network, time, system.counts(state)) for state in (first, second)]
    return np.array_equal(holds[0], holds[1]) and np.array_equal(parameters, system.parameters_in(second))

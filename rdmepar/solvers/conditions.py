"""Which of the events' conditions hold."""

import numpy as np

from rdmepar.kernels.jit import kernel
from rdmepar.system.network import Network
from rdmepar.system.program import execute


@kernel
def _evaluate_conditions(network: Network, totals: np.ndarray, time: float, holds: np.ndarray) -> None:
    for index, condition in enumerate(network.conditions):
        code = network.code[condition.code : condition.code_end]
        holds[index] = execute(code, network.values, totals, totals, 1, time, network.registers[0]) != 0


def conditions_at(network: Network, time: float, counts: np.ndarray) -> np.ndarray:
    holds = np.zeros(len(network.conditions), bool)
    if len(holds):
        _evaluate_conditions(network, counts.sum(axis=0), time, holds)
    return holds

"""The last stage of every step: bring the totals up to date, and stop if the plan is outdated or an event is due."""

from typing import Any, NamedTuple

import numpy as np

from rdmepar.kernels.jit import inlined
from rdmepar.operators.interface import Operator, WorkingState, stage
from rdmepar.operators.subdomains import reordered
from rdmepar.system.firing.conditions import update_conditions
from rdmepar.system.network import Network
from rdmepar.system.state import CONSTANT, COUNT, PARAMETER, State
from rdmepar.system.system import System

_FINDINGS = np.dtype([("steps", np.int64), ("is_outdated", np.int64), ("is_triggered", np.int64)])


class _Arguments(NamedTuple):
    network: Network
    counts: np.ndarray  # (pools, subvolumes)
    totals: np.ndarray
    held: np.ndarray
    changed: np.ndarray  # (threads, pools and some padding): what each thread has added to the totals in this step
    watched: np.ndarray  # working space: the totals, and then the regional totals
    bounds: np.ndarray  # (2, watched): the least and the most for which the plan holds
    findings: np.ndarray


@inlined
def _update_totals(arguments: _Arguments) -> None:
    """Add up what the threads have changed, and work out the regional totals."""
    pools = len(arguments.totals)
    for pool in range(pools):
        for changed in arguments.changed:
            arguments.totals[pool] += changed[pool]
            changed[pool] = 0.0
        arguments.watched[pool] = arguments.totals[pool]
    for index, pool in enumerate(arguments.network.regional_pools):
        total = 0.0
        for v, weight in enumerate(arguments.network.regional_weights[index]):
            total += weight * arguments.counts[pool, v]
        arguments.watched[pools + index] = total


def _audit(arguments: _Arguments, task: Any) -> bool:
    if task.subdomain > 0:  # One task does it all.
        return True
    findings = arguments.findings[0]
    findings.steps += 1
    _update_totals(arguments)
    for index, total in enumerate(arguments.watched):
        if not arguments.bounds[0, index] <= total <= arguments.bounds[1, index]:
            findings.is_outdated = True
    findings.is_triggered = update_conditions(arguments.network, arguments.watched, task.time, arguments.held)
    return not (findings.is_outdated or findings.is_triggered)


class Audit(Operator):
    """It runs as an operator does, but takes no time.

    Attributes:
        bounds: (2, totals and regional totals): the least and the most for which the step was chosen.
        findings: A record of the steps since `prepare`, and of why they stopped.
    """

    reads = (COUNT, PARAMETER, CONSTANT)
    writes = ()
    bind = stage(_audit)

    def __init__(self, system: System, permutation: np.ndarray, changed: np.ndarray) -> None:
        self._system = system
        self._permutation = permutation
        self._changed = changed
        self._watched = np.zeros(system.shape[1] + len(system.network.regional_pools))
        self._findings = np.zeros(1, _FINDINGS)
        self.findings = self._findings[0]
        self.has_regional_totals = len(system.network.regional_pools) > 0
        self.bounds = np.zeros((2, len(self._watched)))

    def load(self, state: State) -> None:
        self._network = reordered(self._system.network_for(state), self._permutation)

    def prepare(self, span: float, totals: np.ndarray) -> int:
        self._findings[0] = 0, False, False
        return 1

    def arguments(self, state: WorkingState, thread: int, changed: np.ndarray) -> _Arguments:
        return _Arguments(
            network=self._network,
            counts=state.counts,
            totals=state.totals,
            held=state.held,
            changed=self._changed,
            watched=self._watched,
            bounds=self.bounds,
            findings=self._findings,
        )

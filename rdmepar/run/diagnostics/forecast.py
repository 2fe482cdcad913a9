"""A rough idea of the counts that a run will come by, from a few long steps of the rate equations."""

from typing import NamedTuple

import numpy as np

from rdmepar.errors import InputError
from rdmepar.solvers.pde.solver import Accuracy, PdeSolver
from rdmepar.solvers.trajectory import Trajectory
from rdmepar.system.system import System

_ROUGH = Accuracy(rtol=3e-2, atol=1e-3, noise=0.0, krylov=0.1)
_SHARES_OF_THE_RUN = (1 / 256, 1 / 32, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)
_WORK, _MOST_STEPS = 2e7, 150  # steps times subvolumes times the square of the pools: a few seconds at most


class Moment(NamedTuple):
    start: float
    end: float  # of the span that it stands for
    state: np.ndarray


class _OutOfSteps(Exception):
    pass


def at_the_start(system: System, end: float) -> list[Moment]:
    """The first state as if it lasted, with what early events add to it."""
    state = system.expected_start.copy()
    counts = system.counts(state)
    for event in system.events:
        for change in event.changes:
            is_a_number = all(node.args or node.op == "number" for node in change.amount.walk())
            is_early = bool(event.times) and event.times[0] < end / 2
            if change.sizes is not None and change.verb != "remove" and is_a_number and is_early:
                counts[:, change.target] += max(change.amount.evaluate(float), 0) * change.sizes / change.sizes.sum()
    return [Moment(system.origin, end, state)]


def forecast(system: System, end: float) -> list[Moment]:
    """Where the steps run out, or the equations fail, the last state stands for the rest of the run."""
    subvolumes, pools = system.shape
    steps = min(_WORK / (subvolumes * pools**2), _MOST_STEPS)
    if steps < len(_SHARES_OF_THE_RUN) or end <= system.origin:
        return at_the_start(system, end)
    solver = PdeSolver(system, _ROUGH)

    def count_steps() -> None:
        if solver.steps > steps:
            raise _OutOfSteps

    solver.on_progress = count_steps
    path, moments, now = Trajectory(system, solver, None), [], system.origin
    state = system.expected_start
    try:
        state = path.opening(state)
        path.start(now, state)
        for share in _SHARES_OF_THE_RUN:
            until = system.origin + share * (end - system.origin)
            path.advance((now + until) / 2)
            state = path.state()
            moments.append(Moment(now, until, state))
            now = until
    except _OutOfSteps:
        moments.append(Moment(now, end, path.state()))
    except InputError:  # the run itself will report it, if it comes there
        moments.append(Moment(now, end, state))
    return moments

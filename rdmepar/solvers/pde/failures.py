"""The errors for rate equations that cannot be solved any further, with the name, the place and the time."""

import math
from typing import Any

import numpy as np

from rdmepar.errors import InputError
from rdmepar.solvers.pde.reactions import Reactions, first_bad_rate
from rdmepar.system.system import System

_NUDGE = 1e-6  # of the counts; enough to cross the edge of a formula's domain, where the steps have stalled
_RUNAWAY = 1e6  # times the first counts; a solver that stalls below that has more likely met a switching law
_AT_ONCE = 1e-7  # of the time; an event that fires again so soon is chattering
_STEPS_BETWEEN_LOOKS = 500  # for a value that is caught at a switch; a round number, as are the next two
_MOST_LOOKS = 20  # in a row, at which it has not moved
_CAUGHT_WITHIN = 0.05  # of the way that its rate should have carried it
_MOST_AT_ONCE = 20  # such firings in a row; a round number


def check_rates(system: System, reactions: Reactions, time: float, x: np.ndarray, rtol: float) -> None:
    """Raise the error for a rate that is no number, or is negative and must not be."""
    r, where, rate = first_bad_rate(reactions, time, x, rtol)
    if r < 0:
        return
    if reactions.network.reactions[r]["is_signed"]:
        raise InputError(
            f"at t = {time:.6g} s {system.reaction_names[r]} is {rate:g}{system.place(where)}; check its formula for "
            "a division by zero, or a root or a logarithm of a negative number"
        )
    raise system.fault(r, where, time, f"its propensity is {rate:g}; it must stay zero or more")


def why_stuck(
    system: System, problem: Any, rates: Any, time: float, until: float, x: np.ndarray, first: np.ndarray, rtol: float
) -> InputError:
    """Return the error for steps that can be made no shorter; or raise that for a rate which has no value.

    Args:
        rates: The problem's operation of that name.
        first: The counts at some earlier time.
    """
    slopes = np.zeros(len(x))
    rates(problem, time, x, slopes)
    check_rates(system, problem.reactions, time, x, rtol)
    scales = np.abs(x) + _NUDGE * np.tile(system.continuum.tolerances, system.shape[0])
    for nudge in (_NUDGE, -_NUDGE):
        check_rates(system, problem.reactions, time + 1e-9 * until, x * (1 + nudge), rtol)
    if _is_variable(system).any():
        # A variable may pass the edge of its formula's domain at zero, which no factor moves it over.
        ahead = x + np.where(np.tile(_is_variable(system), system.shape[0]), _NUDGE * scales * np.sign(slopes), 0)
        check_rates(system, problem.reactions, time, ahead, rtol)
        fastest = int(np.nan_to_num(np.abs(slopes) / scales).argmax())
        if _is_variable(system)[fastest % system.shape[1]]:
            return blow_up(system, time, x, fastest)
    if x.max() < _RUNAWAY * (1 + first.max()):
        return InputError(
            f"at t = {time:.6g} s the rate equations blow up, or a law switches back and forth without end; "
            "check for runaway growth, smooth the law, or use a stochastic method"
        )
    return blow_up(system, time, x, int(x.argmax()))


def blow_up(system: System, time: float, x: np.ndarray, unknown: int) -> InputError:
    where, pool = divmod(unknown, system.shape[1])
    name = system.pool_names[pool]
    if not _is_variable(system)[pool]:
        return InputError(
            f"at t = {time:.6g} s the rate equations blow up: {name} is {x[unknown]:.3g} in subvolume {where}; check "
            "for runaway growth"
        )
    place = "" if system.continuum.is_parameter[pool] else system.place(where)
    return InputError(
        f"at t = {time:.6g} s {name} blows up, or its rate switches back and forth without end: it is "
        f"{x[unknown] / system.sizes[where, pool]:.3g}{place}; check its rate"
    )


def _is_variable(system: System) -> np.ndarray:
    return np.isin(system.pool_names, [variable.name for variable in system.readout.variables])


class Chatter:
    """Notices an event that puts a continuous value right back on its threshold, again and again."""

    def __init__(self) -> None:
        self._crossed_at = -math.inf
        self._quick_crossings = 0

    def start(self, time: float) -> None:
        """Forget all, unless the path goes on from its last crossing."""
        if time != self._crossed_at:
            self._crossed_at = -math.inf
            self._quick_crossings = 0

    def note_crossing(self, time: float, until: float) -> None:
        if time - self._crossed_at < _AT_ONCE * until:
            self._quick_crossings += 1
        else:
            self._quick_crossings = 0
        self._crossed_at = time
        if self._quick_crossings > _MOST_AT_ONCE:
            self._quick_crossings = 0
            raise InputError(
                f"at t = {time:.6g} s an event fires without end in the rate equations, as it puts the state "
                "right back on its threshold; move the state further, or use a stochastic method"
            )


class Stall:
    """Notices a variable whose rate points at a switch from both sides. Steps then cross that without end."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._is_variable = np.tile(_is_variable(system), system.shape[0])
        self._has_variables = bool(self._is_variable.any())
        self._steps = 0
        self._time = 0.0
        self._x = np.zeros(len(self._is_variable))
        self._looks = np.zeros(len(self._x), int)

    def check(self, problem: Any, rates: Any, steps: int, time: float, x: np.ndarray) -> None:
        """Raise the error if a variable stays within a few steps' reach of one value, over thousands of steps."""
        if not self._has_variables or steps < self._steps + _STEPS_BETWEEN_LOOKS:
            return
        slopes = np.zeros(len(x))
        rates(problem, time, x, slopes)
        way = np.abs(slopes) * (time - self._time)
        reach = way / (steps - self._steps)
        has_stayed = np.abs(x - self._x) < _CAUGHT_WITHIN * _STEPS_BETWEEN_LOOKS * reach
        self._looks = np.where(self._is_variable & has_stayed, self._looks + 1, 0)
        self._steps = steps
        self._time = time
        self._x = x.copy()
        for unknown in np.flatnonzero(self._looks >= _MOST_LOOKS)[:1].tolist():
            self._looks[unknown] = 0
            if _jumps_nearby(problem, rates, time, x, unknown, reach[unknown]):
                raise blow_up(self._system, time, x, unknown)


def _jumps_nearby(problem: Any, rates: Any, time: float, x: np.ndarray, unknown: int, reach: float) -> bool:
    """Return True if a rate points inwards from both sides, and no faster from ten times as far."""
    slopes = np.zeros(len(x))
    found = []
    for distance in (-1000, -100, 100, 1000):
        moved = x.copy()
        moved[unknown] += distance * reach
        rates(problem, time, moved, slopes)
        found.append(slopes[unknown])
    far_below, below, above, far_above = found
    return below > 0 > above and far_below - far_above < 2 * (below - above)

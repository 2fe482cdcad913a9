"""RODAS3 (Sandu et al. 1997): linearly implicit, L-stable, of order 3, with step control.

The stepping is written once. For small systems numba compiles it; for large ones it runs as it stands, since there the
time goes into the linear solves.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rdmepar.kernels.jit import kernel
from rdmepar.solvers.pde.reactions import first_bad_rate, hides_a_band, undamp, unseen_events

CONTROL = np.dtype(
    [
        ("time", np.float64),
        ("step", np.float64),  # the next to try
        ("rtol", np.float64),
        ("atol", np.float64),
        ("noise", np.float64),  # an error of this many Poisson deviations is also allowed
        ("steps", np.int64),
        ("pools", np.int64),
        ("is_timed", np.int64),
        ("was_clipped", np.int64),
        ("checks_rates", np.int64),
        ("forced", np.int64),  # steps in a row that failed, and could not be made shorter
    ]
)
WORK_ROWS = 6
MOST_FORCED = 4  # a jump takes one or two
_GAMMA = 0.5
_SHORTEST = 2.0**-50  # of the time: a few roundings


@kernel
def _add(out: np.ndarray, a: float, x: np.ndarray, b: float, y: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] += a * x[i] + b * y[i]


@kernel
def _copy(out: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = x[i]


@kernel
def _clip(out: np.ndarray, x: np.ndarray) -> bool:
    least = 0.0
    for i in range(len(out)):
        out[i], least = max(x[i], 0.0), min(least, x[i])
    return least < 0


@kernel
def _error_norm(controls: np.ndarray, old: np.ndarray, new: np.ndarray, error: np.ndarray) -> float:
    """The worst pool's error, by subvolume or in total. A negative count is an error too."""
    control, worst = controls[0], 0.0
    for pool in range(control.pools):
        squares = total = total_error = 0.0
        for i in range(pool, len(old), control.pools):
            size = max(old[i], new[i])
            allowed = control.atol + control.rtol * size + control.noise * math.sqrt(size + 1)
            squares += ((abs(error[i]) - min(new[i], 0.0)) / allowed) ** 2
            total, total_error = total + size, total_error + error[i]
        allowed = control.atol + control.rtol * total + control.noise * math.sqrt(total + 1)
        if not math.isfinite(squares + total):
            return math.inf
        worst = max(worst, math.sqrt(squares * control.pools / len(old)), abs(total_error) / allowed)
    return worst


@kernel
def _has_passed_a_pole(old: np.ndarray, new: np.ndarray, old_rates: np.ndarray) -> bool:
    """A count that was rising has come out far lower."""
    passed = False
    for i in range(len(old)):
        passed |= old_rates[i] > 0 and old[i] > 1 and new[i] < old[i] / 2
    return passed


def make_integrator(rates: Any, linearise: Any, solve: Any) -> Callable[..., None]:
    """Bind the three operations of a problem p.

    rates(p, t, x, out) sets out = f(t, x). linearise(p, t, x, shift, by_time) prepares to solve with shift I - J, and
    sets by_time = df/dt. solve(p, b) solves in place.
    """

    def integrate(p: Any, controls: np.ndarray, x: np.ndarray, work: np.ndarray, until: float, attempts: int) -> None:
        control = controls[0]
        k1, k2, k3, k4, y, by_time = work[0], work[1], work[2], work[3], work[4], work[5]
        for _ in range(attempts):
            t = control["time"]
            if t >= until or control["forced"] > MOST_FORCED:
                return
            # No step resolves a jump in a large rate. The shortest errs no more than the time of the jump does.
            shortest = _SHORTEST * max(t, 1e-12 * until)
            is_forced, h = control["step"] <= shortest, max(control["step"], shortest)
            is_last = t + 1.05 * h >= until
            h = until - t if is_last else h
            unseen, rtol = control["atol"] + control["noise"], control["rtol"]
            if control["is_timed"] and not is_forced and unseen_events(p.reactions, t, t + h, x, rtol) > unseen:
                control["step"] = h / 2
                continue

            linearise(p, t, x, 1 / (_GAMMA * h), by_time)
            rates(p, t, x, k1)
            _copy(k2, k1)
            _add(k1, h / 2, by_time, 0.0, by_time)
            solve(p, k1)
            _add(k2, 4 / h, k1, 1.5 * h, by_time)
            solve(p, k2)
            _copy(y, x)
            _add(y, 2.0, k1, 0.0, k1)
            rates(p, t + h, y, k3)
            _add(k3, 1 / h, k1, -1 / h, k2)
            solve(p, k3)
            _add(y, 1.0, k3, 0.0, k3)
            rates(p, t + h, y, k4)
            _add(k4, 1 / h, k1, -1 / h, k2)
            _add(k4, -8 / (3 * h), k3, 0.0, k3)
            solve(p, k4)
            _add(y, 1.0, k4, 0.0, k4)

            if not p.reactions.is_mass_action:
                undamp(p.reactions, t, t + h, x, y, k4)
            error = _error_norm(controls, x, y, k4)
            if error <= 1 and control["is_timed"] and unseen_events(p.reactions, t, t + h, y, rtol) > unseen:
                error = 8.0  # a pulse acts on molecules that were not there at the start
            if (
                error <= 1
                and not p.reactions.is_mass_action
                and hides_a_band(p.reactions, t, t + h, x, y, rtol, unseen)
            ):
                error = 8.0
            if is_forced:
                rates(p, t, x, k1)
                error = math.inf if _has_passed_a_pole(x, y, k1) else error
            control["forced"] += is_forced and error > 1
            proposed = h * min(6.0, max(0.1, 0.9 / max(error, 1e-9) ** (1 / 3)))
            control["step"] = max(proposed, control["step"]) if is_last and error <= 1 else proposed
            if error <= 1 or (is_forced and error < math.inf):
                control["forced"] *= h < 1e3 * shortest
                control["was_clipped"] |= _clip(x, y)
                control["time"] = until if is_last else t + h
                control["steps"] += 1
                if control["checks_rates"] and first_bad_rate(p.reactions, control["time"], x, rtol)[0] >= 0:
                    return

    return integrate

"""Rosenbrock methods: linearly implicit, L-stable, with step control.

RODAS4 (Hairer and Wanner 1996) takes the longer steps on smooth equations. RODAS3 (Sandu et al. 1997) is the cheaper
where little accuracy is asked, and the safer on a law that may switch.

The stepping is written once. For small systems numba compiles it; for large ones it runs as it stands, since there the
time goes into the linear solves.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
WORK_ROWS = 9
MOST_FORCED = 4  # a jump takes one or two
_SHORTEST = 2.0**-50  # of the time: a few roundings


class Accuracy(NamedTuple):
    rtol: float
    atol: float  # molecules
    noise: float = 0.0  # Poisson deviations
    krylov: float = 1e-6


class Tableau(NamedTuple):
    """Stage i solves (1 / (h gammas[0]) - J) k_i = f(t + alphas[i] h, x + a[i] k) + c[i] k / h + gammas[i] h df/dt.

    The last stage is the error, and takes its own argument on to the result.
    """

    order: int
    caution: float  # by how much its estimate overstates the error, beside that of RODAS3
    alphas: np.ndarray
    gammas: np.ndarray
    a: np.ndarray
    c: np.ndarray


def _lower(*rows: list[float]) -> np.ndarray:
    return np.array([row + [0.0] * (len(rows) + 1 - len(row)) for row in ([], *rows)])


RODAS3 = Tableau(
    3,
    1.0,
    np.array([0.0, 0, 1, 1]),
    np.array([0.5, 1.5, 0, 0]),
    _lower([0], [2, 0], [2, 0, 1]),
    _lower([4], [1, -1], [1, -1, -8 / 3]),
)
_FIFTH = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
RODAS4 = Tableau(
    4,
    2.0,
    np.array([0, 0.386, 0.21, 0.63, 1, 1]),
    np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0]),
    _lower(
        [1.544],
        [0.9466785280815826, 0.2557011698983284],
        [3.314825187068521, 2.896124015972201, 0.9986419139977817],
        _FIFTH,
        [*_FIFTH, 1],
    ),
    _lower(
        [-5.6688],
        [-2.430093356833875, -0.2063599157091915],
        [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
        [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
        [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
    ),
)


@kernel
def _add(out: np.ndarray, weight: float, x: np.ndarray) -> None:
    for i in range(len(out) if weight else 0):
        out[i] += weight * x[i]


@kernel
def _combine(out: np.ndarray, x: np.ndarray, scale: float, weights: np.ndarray, stages: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = x[i]
    for j, weight in enumerate(weights):
        _add(out, scale * weight, stages[j])


@kernel
def _clip(out: np.ndarray, x: np.ndarray) -> bool:
    least = 0.0
    for i in range(len(out)):
        out[i] = max(x[i], 0.0)
        least = min(least, x[i])
    return least < 0


@kernel
def _error_norm(controls: np.ndarray, old: np.ndarray, new: np.ndarray, error: np.ndarray) -> float:
    """The worst pool's error, by subvolume or in total. A negative count is an error too."""
    control = controls[0]
    worst = 0.0
    for pool in range(control.pools):
        squares = total = total_error = 0.0
        for i in range(pool, len(old), control.pools):
            size = max(old[i], new[i])
            allowed = control.atol + control.rtol * size + control.noise * math.sqrt(size + 1)
            squares += ((abs(error[i]) - min(new[i], 0.0)) / allowed) ** 2
            total = total + size
            total_error = total_error + error[i]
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

    def integrate(
        p: Any, rule: Tableau, controls: np.ndarray, x: np.ndarray, work: np.ndarray, until: float, attempts: int
    ) -> None:
        control = controls[0]
        y = work[0]
        slopes = work[1]
        by_time = work[2]
        stages = work[3:]
        gap = work[2 + len(rule.alphas)]
        for _ in range(attempts):
            t = control["time"]
            if t >= until or control["forced"] > MOST_FORCED:
                return
            # No step resolves a jump in a large rate. The shortest errs no more than the time of the jump does.
            shortest = _SHORTEST * max(t, 1e-12 * until)
            is_forced = control["step"] <= shortest
            h = max(control["step"], shortest)
            is_last = t + 1.05 * h >= until
            h = until - t if is_last else h
            unseen = control["atol"] + control["noise"]
            rtol = control["rtol"]
            if control["is_timed"] and not is_forced and unseen_events(p.reactions, t, t + h, x, rtol) > unseen:
                control["step"] = h / 2
                continue

            linearise(p, t, x, 1 / (rule.gammas[0] * h), by_time)
            for i in range(len(rule.alphas)):
                _combine(y, x, 1.0, rule.a[i], stages)
                if i == 0 or rule.alphas[i] > 0:
                    rates(p, t + rule.alphas[i] * h, y, slopes)
                _combine(stages[i], slopes, 1 / h, rule.c[i], stages)
                _add(stages[i], rule.gammas[i] * h, by_time)
                solve(p, stages[i])
            _add(y, 1.0, gap)

            if not p.reactions.is_mass_action:
                undamp(p.reactions, t, t + h, x, y, gap)
            error = _error_norm(controls, x, y, gap) / rule.caution
            if error <= 1 and control["is_timed"] and unseen_events(p.reactions, t, t + h, y, rtol) > unseen:
                error = 8.0  # a pulse acts on molecules that were not there at the start
            if (
                error <= 1
                and not p.reactions.is_mass_action
                and hides_a_band(p.reactions, t, t + h, x, y, rtol, unseen)
            ):
                error = 8.0
            if is_forced:
                rates(p, t, x, slopes)
                error = math.inf if _has_passed_a_pole(x, y, slopes) else error
            control["forced"] += is_forced and error > 1
            proposed = h * min(6.0, max(0.1, 0.9 / max(error, 1e-9) ** (1 / rule.order)))
            control["step"] = max(proposed, control["step"]) if is_last and error <= 1 else proposed
            if error <= 1 or (is_forced and error < math.inf):
                control["forced"] *= h < 1e3 * shortest
                control["was_clipped"] |= _clip(x, y)
                control["time"] = until if is_last else t + h
                control["steps"] += 1
                if control["checks_rates"] and first_bad_rate(p.reactions, control["time"], x, rtol)[0] >= 0:
                    return

    return integrate

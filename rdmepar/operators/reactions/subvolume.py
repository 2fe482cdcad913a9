"""One subvolume while it reacts: what `direct` and `leap` share."""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.kernels.random import exponential
from rdmepar.kernels.splitmix import splitmix64
from rdmepar.system.firing.chemistry import propensity, simple_rate
from rdmepar.system.network import Network

# Times count from the start of the step. The path up to `stop` does not depend on it.
CLOCK = np.dtype(
    [(name, np.float64) for name in ("start", "now", "stop", "end", "hazard", "span")]
    + [(name, np.uint64) for name in ("key", "draws", "subvolume")]
)


class Subvolume(NamedTuple):
    network: Network
    counts: np.ndarray  # and a 1 after them
    scales: np.ndarray
    rates: np.ndarray
    clock: np.ndarray  # whose `hazard` is what must pass before the next exact firing
    report: np.ndarray
    simple: np.ndarray


@inlined
def next_bits(clock: Any) -> int:
    clock.draws += np.uint64(1)
    return splitmix64(clock.key, clock.draws)


@inlined
def renew_hazard(clock: Any) -> None:
    clock.hazard = exponential(next_bits(clock))


@inlined
def rate_of(here: Subvolume, r: int, counts: np.ndarray, until: float) -> float:
    form = here.simple[r]
    if form.applies:
        return simple_rate(form, here.scales[r], counts)
    return _any_rate(here, uint64(r), counts, until)


@subroutine
def _any_rate(here: Subvolume, r: int, counts: np.ndarray, until: float) -> float:
    return propensity(here.network, r, here.clock[0].subvolume, counts, 0, 1, here.scales[r], until, here.report[0])


@inlined
def evaluate(here: Subvolume, counts: np.ndarray, time: float, until: float, rates: np.ndarray) -> float:
    """All rates at `time`, or their bounds if `until` is later; gives the sum."""
    start = here.clock[0].start
    total = 0.0
    here.report[0].time = start + time
    for r in range(uint64(len(rates))):
        rates[r] = rate_of(here, r, counts, start + until)
        total += rates[r]
    return total


@inlined
def choose(rates: np.ndarray, share: float) -> int:
    """The reaction in which this share of the sum falls; -1 if rounding puts it past the last."""
    for r in range(len(rates)):
        share -= rates[r]
        if share < 0:
            return r
    return -1

"""One subvolume while it reacts: what `direct` and `tau_leaping` share."""

from typing import Any, NamedTuple

import numpy as np

from rdmepar.kernels.jit import inlined
from rdmepar.kernels.random import exponential
from rdmepar.kernels.splitmix import splitmix64
from rdmepar.system.firing.direct_method import all_rates, rate_in
from rdmepar.system.network import Network

# All times but `start` count from the start of the step. The path up to `stop` does not depend on where that is.
CLOCK = np.dtype(
    [
        ("start", np.float64),  # of the step
        ("now", np.float64),
        ("stop", np.float64),  # the end of the step, or an output within it
        ("end", np.float64),  # of the step
        ("hazard", np.float64),  # the integral of the total rate that must pass before the next exact firing
        ("span", np.float64),  # over which rates that change with time are bounded
        ("key", np.uint64),  # of its random numbers
        ("draws", np.uint64),  # how many of them it has used
        ("subvolume", np.uint64),
    ]
)


class Subvolume(NamedTuple):
    """This is what `direct_method.Reacting` describes, with a clock."""

    network: Network
    simple: np.ndarray
    counts: np.ndarray  # and a 1 after them
    scales: np.ndarray
    rates: np.ndarray
    report: np.ndarray
    clock: np.ndarray
    firing_times: np.ndarray  # for each reaction, the sum of those since `react` last cleared it


@inlined
def next_bits(clock: Any) -> int:
    """Return the subvolume's next 64 random bits."""
    clock.draws += np.uint64(1)
    return splitmix64(clock.key, clock.draws)


@inlined
def renew_hazard(clock: Any) -> None:
    clock.hazard = exponential(next_bits(clock))


@inlined
def rate_of(here: Subvolume, r: int, counts: np.ndarray, until: float) -> float:
    """Return the rate of reaction r at these counts; or a bound on it, if the time `until` is later than now."""
    return rate_in(here, r, here.clock[0].subvolume, counts, until)


@inlined
def evaluate(here: Subvolume, counts: np.ndarray, time: float, until: float, rates: np.ndarray) -> float:
    """Fill in all rates at `time` into the step, or their bounds if `until` is later. Return their sum."""
    clock = here.clock[0]
    here.report[0].time = clock.start + time
    return all_rates(here, clock.subvolume, counts, clock.start + until, rates)

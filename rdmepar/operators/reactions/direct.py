"""Gillespie's direct method in one subvolume, with thinning for rates that change with time."""

from rdmepar.kernels.jit import inlined
from rdmepar.kernels.splitmix import fraction
from rdmepar.operators.reactions.subvolume import Subvolume, choose, next_bits, rate_of, renew_hazard
from rdmepar.system.firing.chemistry import RUNNING, fire

_BURST = 100  # candidates, before a leap is considered again
_CANCELLED = 1e-6  # a sum that has fallen so far is added up again


@inlined
def _update_dependents(here: Subvolume, r: int, until: float, total: float) -> float:
    network = here.network
    reaction = here.network.reactions[r]
    for i in range(reaction.changes, reaction.changes_end):
        pool = network.terms[i].pool
        for j in range(network.dependents_at[pool, 0], network.dependents_at[pool, 2]):
            other = network.dependents[j]
            rate = rate_of(here, other, here.counts, until)
            total = total + (rate - here.rates[other])
            here.rates[other] = rate
    return total


@inlined
def fire_exactly(here: Subvolume, total: float, horizon: float) -> None:
    """One burst. `here.rates` must hold bounds up to `horizon`, and `total` their sum."""
    clock = here.clock[0]
    report = here.report[0]
    network = here.network
    until = min(horizon, clock.stop)
    least = _CANCELLED * total
    rejected = 0
    for _ in range(_BURST):
        if clock.hazard >= total * (until - clock.now):
            clock.hazard -= total * (until - clock.now)
            clock.now = until
            clock.span = 2 * clock.span
            return
        clock.now += clock.hazard / total
        report.time = clock.start + clock.now
        renew_hazard(clock)
        r = choose(here.rates, total * fraction(next_bits(clock)))
        if r < 0:
            return
        if network.reactions[r].timed and fraction(next_bits(clock)) * here.rates[r] >= rate_of(
            here, r, here.counts, 0.0
        ):
            rejected += 1
        else:
            fire(network, r, clock.subvolume, here.counts, 0, 1, report)
            report.firings += 1
            total = _update_dependents(here, r, clock.start + horizon, total)
        least = max(least, _CANCELLED * total)
        if total <= least or report.status != RUNNING:
            return
    if 4 * rejected > 3 * _BURST:
        clock.span = (horizon - clock.now) / 4

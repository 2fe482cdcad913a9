"""Gillespie's direct method in one subvolume, with thinning for rates that change with time."""

from rdmepar.kernels.jit import step
from rdmepar.solvers.chemistry import RUNNING, fire
from rdmepar.solvers.split.draws import fraction
from rdmepar.solvers.split.subvolume import Subvolume, choose, next_bits, rate_of, renew_hazard

_BURST = 100  # candidates, before a leap is considered again
_CANCELLED = 1e-6  # a sum that has fallen so far is added up again


@step
def _update_dependents(here: Subvolume, r: int, until: float, total: float) -> float:
    network, reaction = here.network, here.network.reactions[r]
    for i in range(reaction.changes, reaction.changes_end):
        pool = network.terms[i].pool
        for j in range(network.dependents_at[pool, 0], network.dependents_at[pool, 2]):
            other = network.dependents[j]
            rate = rate_of(here, other, here.counts, until)
            total, here.rates[other] = total + (rate - here.rates[other]), rate
    return total


@step
def fire_exactly(here: Subvolume, total: float, horizon: float) -> None:
    """One burst. `here.rates` must hold bounds up to `horizon`, and `total` their sum."""
    clock, report, network = here.clock[0], here.report[0], here.network
    until, least, rejected = min(horizon, clock.stop), _CANCELLED * total, 0
    for _ in range(_BURST):
        if clock.hazard >= total * (until - clock.now):
            clock.hazard -= total * (until - clock.now)
            clock.now, clock.span = until, 2 * clock.span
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

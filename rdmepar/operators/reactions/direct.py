"""Exact firings in one subvolume, by the direct method, with thinning for rates that change with time."""

from rdmepar.kernels.jit import inlined
from rdmepar.kernels.splitmix import fraction
from rdmepar.operators.reactions.subvolume import Subvolume, next_bits, rate_of, renew_hazard
from rdmepar.system.firing.chemistry import RUNNING
from rdmepar.system.firing.direct_method import choose, fire_and_update

_CANDIDATES = 100  # before tau-leaping is considered again; a round number that outweighs the cost of doing so
_CANCELLED = 1e-6  # of its peak; a running sum that has fallen so far has lost six digits, and is added up again
_MOST_REJECTED = 0.75  # of the candidates; past this, bounds are taken over a shorter span


@inlined
def _is_rejected(here: Subvolume, r: int) -> bool:
    """Thin a candidate whose rate changes with time: `here.rates` holds only a bound on that rate."""
    if not here.network.reactions[r].timed:
        return False
    height = fraction(next_bits(here.clock[0])) * here.rates[r]
    return height >= rate_of(here, r, here.counts, 0.0)


@inlined
def fire_exactly(here: Subvolume, total: float, horizon: float) -> None:
    """Fire one reaction after another, for a while. `here.rates` must hold bounds up to `horizon`, and `total`
    their sum.
    """
    clock = here.clock[0]
    report = here.report[0]
    until = min(horizon, clock.stop)
    least_total = _CANCELLED * total
    rejected = 0
    for _ in range(_CANDIDATES):
        hazard_left = total * (until - clock.now)
        if clock.hazard >= hazard_left:
            clock.hazard -= hazard_left
            clock.now = until
            clock.span *= 2
            return
        clock.now += clock.hazard / total
        report.time = clock.start + clock.now
        renew_hazard(clock)
        r = choose(here.rates, total * fraction(next_bits(clock)))
        if r < 0:
            return
        if _is_rejected(here, r):
            rejected += 1
        else:
            here.firing_times[r] += clock.now
            total = fire_and_update(here, r, clock.subvolume, clock.start + horizon, total)
        least_total = max(least_total, _CANCELLED * total)
        if total <= least_total or report.status != RUNNING:
            return
    if rejected > _MOST_REJECTED * _CANDIDATES:
        clock.span = (horizon - clock.now) / 4

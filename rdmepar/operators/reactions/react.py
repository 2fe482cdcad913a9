"""The reactions of one block. A vector loop finds the subvolumes in which something may fire."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import uint64

from rdmepar.kernels.jit import Unsigned, inlined, subroutine
from rdmepar.kernels.random import minus_log
from rdmepar.kernels.splitmix import fraction, splitmix64
from rdmepar.operators.reactions.direct import fire_exactly
from rdmepar.operators.reactions.subvolume import CLOCK, Subvolume, evaluate
from rdmepar.operators.reactions.tau_leaping import FEWEST_FIRINGS, TauLeap, make_tau_leap, try_tau_leap
from rdmepar.system.firing import chemistry
from rdmepar.system.network import Network

_CHUNK = 256
_SHORTEST_SPAN = 1e-15  # of the time


class Reactor(NamedTuple):
    """What one thread needs."""

    here: Subvolume
    leap: TauLeap
    totals: np.ndarray
    products: np.ndarray
    changed: np.ndarray  # by how much this thread has changed each pool's total


def make_reactor(network: Network, changed: np.ndarray, report: np.ndarray) -> Reactor:
    reactions = len(network.reactions)
    pools = len(changed)
    own = network._replace(registers=network.registers.copy())
    forms = chemistry.simple_forms(network, pools)
    here = Subvolume(
        own, np.ones(pools + 1), np.zeros(reactions), np.zeros(reactions), np.zeros(1, CLOCK), report, forms
    )
    return Reactor(here, make_tau_leap(reactions, pools), np.zeros(_CHUNK), np.zeros(_CHUNK), changed)


@inlined
def _tighten(clock: Any, report: Any) -> None:
    """A bound in time is not finite: take it over less."""
    clock.span = min(clock.span, clock.end - clock.now) / 4
    if clock.span > _SHORTEST_SPAN * (clock.start + clock.end):
        report.status = chemistry.RUNNING


@inlined
def _run_subvolume(here: Subvolume, leap: TauLeap, is_timed: bool) -> None:
    clock = here.clock[0]
    report = here.report[0]
    while clock.now < clock.stop and report.status == chemistry.RUNNING:
        total = evaluate(here, here.counts, clock.now, 0.0, here.rates)
        if total * clock.end > chemistry.MOST_WAITS * 2**20:
            chemistry.report_fault(report, chemistry.TOO_FAST, here.rates.argmax(), clock.subvolume, total)
        if report.status != chemistry.RUNNING:
            return
        if total * (clock.end - clock.now) >= FEWEST_FIRINGS + len(here.rates) and try_tau_leap(here, leap):
            continue
        horizon = min(clock.now + clock.span, clock.end) if is_timed else clock.end
        if is_timed:
            total = evaluate(here, here.counts, clock.now, horizon, here.rates)
        if report.status == chemistry.RUNNING:
            fire_exactly(here, total, horizon)
        if report.status == chemistry.LOOSE_BOUNDS:
            _tighten(clock, report)


@inlined
def _add_mass_action(reactor: Reactor, reaction: Any, scales: np.ndarray, counts: np.ndarray, first: Unsigned) -> None:
    totals = reactor.totals
    products = reactor.products
    size = uint64(len(scales))
    for i in range(size):
        products[i] = scales[i]
    for factor in reactor.here.network.terms[reaction.factors : reaction.factors_end]:
        row = counts[factor.pool, first:]
        taken = factor.amount
        for i in range(size):
            products[i] *= row[i] - taken  # whole counts make a zero factor before any negative one
    for i in range(size):
        totals[i] += products[i]


@inlined
def _add_formula(reactor: Reactor, r: int, scales: np.ndarray, counts: np.ndarray, first: Unsigned) -> None:
    network = reactor.here.network
    clock = reactor.here.clock[0]
    report = reactor.here.report[0]
    flat = counts.reshape(-1)
    until = clock.start + clock.end
    for i in range(uint64(len(scales))):
        if scales[i] > 0:
            v = first + i
            reactor.totals[i] += chemistry.propensity(network, r, v, flat, v, counts.shape[1], scales[i], until, report)
            if report.status != chemistry.RUNNING:  # the subvolume will meet it again, or find tighter bounds
                reactor.totals[i] = math.inf
                report.status = chemistry.RUNNING


@subroutine
def _bound_totals(reactor: Reactor, scales: np.ndarray, counts: np.ndarray, first: Unsigned, end: Unsigned) -> None:
    reactor.totals[:] = 0.0
    reactor.here.report[0].time = reactor.here.clock[0].start
    for r, reaction in enumerate(reactor.here.network.reactions):
        if reaction.code_end > 0:
            _add_formula(reactor, r, scales[r, first:end], counts, first)
        else:
            _add_mass_action(reactor, reaction, scales[r, first:end], counts, first)


@inlined
def _visit(reactor: Reactor, scales: np.ndarray, counts: np.ndarray, v: Unsigned, is_timed: bool) -> None:
    here = reactor.here
    clock = reactor.here.clock[0]
    clock.now = 0.0
    clock.span = clock.end
    clock.subvolume = v
    clock.draws = 0
    for pool in range(len(counts)):
        here.counts[pool] = counts[pool, v]
    for r in range(len(scales)):
        here.scales[r] = scales[r, v]
    _run_subvolume(here, reactor.leap, is_timed)
    for pool in range(len(counts)):
        reactor.changed[pool] += here.counts[pool] - counts[pool, v]
        counts[pool, v] = here.counts[pool]


@subroutine
def react(
    reactor: Reactor, scales: np.ndarray, counts: np.ndarray, start: int, end: int, key: int, timed: bool
) -> None:
    clock = reactor.here.clock[0]
    chances = reactor.products
    for first in range(uint64(start), uint64(end), uint64(_CHUNK)):
        size = min(uint64(_CHUNK), uint64(end) - first)
        _bound_totals(reactor, scales, counts, first, first + size)
        for i in range(size):
            chances[i] = fraction(splitmix64(key, first + i))
        for i in range(size):
            expected = reactor.totals[i] * clock.end
            if chances[i] < expected:  # the hazard is more than the chance
                clock.hazard = minus_log(1 - chances[i])
                clock.key = splitmix64(~key, first + i)
                if clock.hazard < expected or expected >= FEWEST_FIRINGS:
                    _visit(reactor, scales, counts, first + i, timed)
                    if reactor.here.report[0].status != chemistry.RUNNING:
                        return

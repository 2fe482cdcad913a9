"""What each special form of the direct method gains over the shared one: python -m benchmarks.direct_method"""

import benchmarks.workloads  # isort: skip

import time
from unittest import mock

import numpy as np

import rdmepar as rp
from rdmepar.solvers.ssa import branchless, direct

ROUNDS = 3


def seconds_per_event(run):
    run()
    costs = []
    for _ in range(ROUNDS):
        began = time.process_time()
        events = run()
        costs.append((time.process_time() - began) / events)
    return np.median(costs)


def one_run(model, end):
    return lambda: rp.simulate(model, [end], 1, "ssa", record=[]).stats["events"]


def by_the_shared_steps(model, end):
    with mock.patch.object(branchless, "tables", lambda *_: None), mock.patch.object(direct, "_MOST_REACTIONS", 10**6):
        return seconds_per_event(one_run(model, end))


def many_runs(model, end, runs=256):
    """Runs of this length differ by under 1% in their events."""
    events = one_run(model, end)()
    return lambda: runs * events if rp.ensemble(model, [end], runs, 1, workers=1, record=[]) else 0


if __name__ == "__main__":
    small = benchmarks.workloads.network(5)
    large = benchmarks.workloads.network(300)
    shared = by_the_shared_steps(small, 3000)
    print(f"the shared steps, 15 reactions: {shared * 1e9:.0f} ns an event")
    print(f"branchless, the same: {shared / seconds_per_event(one_run(small, 3000)):.1f} times as fast")
    print(f"side by side, the same: {shared / seconds_per_event(many_runs(small, 100)):.1f} times as fast")
    gain = by_the_shared_steps(large, 20) / seconds_per_event(one_run(large, 20))
    print(f"the tree of sums, 900 reactions: {gain:.1f} times as fast")

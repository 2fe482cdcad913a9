"""Continuous solutes beside discrete pumps, on `large_calcium`: python -m benchmarks.continuous

The whole protocol of 20 ms, with five outputs, on one thread. An error is the largest in the total of calcium or of a
buffer's form, beside `pde` at a tight tolerance.
"""

import benchmarks.workloads  # noqa: F401  isort: skip

import time
import warnings

import numpy as np

import rdmepar as rp
from benchmarks import published

ROUNDS = 3
TIMES = np.linspace(0, 0.02, 5)


def timed(model, method, seed):
    began = time.process_time()
    result = rp.simulate(model, TIMES, seed, method)
    return time.process_time() - began, result


if __name__ == "__main__":
    warnings.simplefilter("ignore", rp.RdmeparWarning)
    discrete, hybrid = (published.calcium(7, 0.42, continuous)[0] for continuous in (False, True))
    cases = {
        "split, continuous solutes": (hybrid, rp.Split()),
        "split, all discrete": (discrete, rp.Split(threads=1)),
        "pde, rtol 0.01": (discrete, rp.Pde(rtol=1e-2)),
        "pde, rtol 0.1": (discrete, rp.Pde(rtol=1e-1)),
    }
    exact = rp.simulate(discrete, TIMES, method=rp.Pde(rtol=1e-3))
    for model, method in cases.values():
        rp.simulate(model, [1e-6], 0, method)
    rounds = [{name: timed(*case, seed) for name, case in cases.items()} for seed in range(ROUNDS)]
    seconds = {name: np.mean([one[name][0] for one in rounds]) for name in cases}
    print("| run | seconds | over the first | steps | error |")
    for name in cases:
        results = [one[name][1] for one in rounds]
        error = max(np.abs(one.total(s) / exact.total(s) - 1).max() for one in results for s in hybrid.continuous)
        ratio = seconds[name] / next(iter(seconds.values()))
        print(f"| {name} | {seconds[name]:.2g} | **{ratio:.2g}** | {results[0].stats['steps']} | {error:.2%} |")

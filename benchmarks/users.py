"""The methods beside each other on users' models: python -m benchmarks.users. Whole calls, with 21 outputs."""

import benchmarks.workloads  # noqa: F401  isort: skip

import time
import warnings

import numpy as np

import rdmepar as rp
from benchmarks import published

ROUNDS = 3
CASES = {
    "large_calcium": ["nrm"],
    "hes1": ["nrm", "pde"],
    "calcium": ["pde"],
    "receptors": ["pde"],
    "pulse": ["pde"],
    "front": ["pde"],
}


def timed(model, end, method, seed):
    began = time.process_time()
    result = rp.simulate(model, np.linspace(0, end, 21), seed, method)
    return time.process_time() - began, result.stats


if __name__ == "__main__":
    warnings.simplefilter("ignore", rp.RdmeparWarning)
    print("| model | kernel of ssa | its seconds | its M events/s | other method | its time over that of ssa |")
    for name, others in CASES.items():
        model, end = getattr(published, name)()
        for method in ["ssa", *others]:
            timed(model, end / 1000, method, 0)
        rounds = [{method: timed(model, end, method, seed) for method in ["ssa", *others]} for seed in range(ROUNDS)]
        seconds = {method: sum(one[method][0] for one in rounds) for method in rounds[0]}
        events = {method: sum(one[method][1]["events"] for one in rounds) for method in rounds[0]}
        for other in others:
            ratio = seconds[other] / seconds["ssa"] * (events["ssa"] / events[other] if events[other] else 1)
            cells = (
                name,
                rounds[0]["ssa"][1]["kernel"],
                f"{seconds['ssa'] / ROUNDS:.2g}",
                f"{events['ssa'] / seconds['ssa'] / 1e6:.2g}",
            )
            print("|", " | ".join(cells), f"| {other} | **{ratio:.2g}** |", flush=True)

"""Engblom's three experiments over seeds 1 to 20, with 50 slices. About 10 minutes."""

import sys
import warnings
from pathlib import Path

import numpy as np

import rdmepar as rp

sys.path.insert(0, str(Path(__file__).parent.parent / "examples" / "paper"))
from dimers import dimers
from five_cells import five_cells
from toggle import toggle

SEEDS = range(1, 21)
CASES = {
    "toggle, measure": (toggle(), 5e6, {}),
    "toggle, clock": (toggle(), 5e6, {"streams": "clock", "max_iterations": 10}),
    "five cells 25, measure": (five_cells(25), 1, {"max_iterations": 4}),
    "five cells 100, measure": (five_cells(100), 1, {"max_iterations": 4}),
    "five cells 25, clock, average 0.25": (
        five_cells(25),
        1,
        {"streams": "clock", "average": 0.25, "max_iterations": 4},
    ),
    "dimers, clock, average 0.5": (dimers(), 10, {"streams": "clock", "average": 0.5, "max_iterations": 3}),
    "dimers, clock, average 0.5, euler": (
        dimers(),
        10,
        {"streams": "clock", "average": 0.5, "max_iterations": 3, "coarse": "euler"},
    ),
}
# The median error must be at most so much after so many iterations. The paper has pictures and no figures, so these
# stand for its words: all switches found, hard to tell from the exact path, close to the homogenised one.
BOUNDS = {
    "toggle, measure": (6, 0.01),
    "toggle, clock": (10, 0.5),
    "five cells 25, measure": (4, 0.05),
    "five cells 100, measure": (4, 0.02),
    "five cells 25, clock, average 0.25": (4, 0.005),
    "dimers, clock, average 0.5": (1, 0.1),
    "dimers, clock, average 0.5, euler": (1, 0.1),
}


def is_within_its_bound(name):
    model, span, options = CASES[name]
    method = rp.Parareal(50, tolerance=0, reference=True, **options)
    with warnings.catch_warnings(action="ignore", category=rp.ConvergenceWarning):
        histories = [rp.simulate(model, [span], seed, method).convergence for seed in SEEDS]
    longest = max(len(history.errors) for history in histories)
    errors = np.array([np.pad(history.errors, (0, longest - len(history.errors))) for history in histories])
    print(f"{name}\n  median error by iteration:", *(f"{error:.2g}" for error in np.median(errors, axis=0)))
    if all(history.status == "exact" for history in histories):
        iterations = [history.iterations for history in histories]
        print(f"  iterations until known to be exact: median {np.median(iterations):g}; by seed", *iterations)
    iteration, bound = BOUNDS[name]
    median = np.median(errors[:, min(iteration, longest - 1)])
    print(f"  after {iteration}: {median:.2g}, against a bound of {bound}", flush=True)
    return median <= bound


if __name__ == "__main__":
    passed = [is_within_its_bound(name) for name in CASES if name.startswith(tuple(sys.argv[1:] or [""]))]
    raise SystemExit(not all(passed))

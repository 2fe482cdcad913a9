"""The SBML discrete stochastic models test suite (Evans, Gillespie and Wilkinson 2008).

python -m validation.dsmts FOLDER, where FOLDER holds the cases as the SBML test suite ships them.
"""

import sys
from pathlib import Path

import numpy as np

import rdmepar as rp


def misses(case, runs, method=None):
    """How many means (|Z| > 3) and variances (|Y| > 5) are off, and how many variances once skew is allowed for."""
    expected = np.genfromtxt(case / f"{case.name}-results.csv", delimiter=",", names=True, deletechars="")
    model = rp.read_sbml(case / f"{case.name}-sbml-l3v1.xml")
    ensemble = rp.ensemble(model, expected["time"], runs, seed=1, method=method, record=[])
    found = np.zeros(3, int)
    for name in (column.removesuffix("-mean") for column in expected.dtype.names if column.endswith("-mean")):
        mean, deviation, values = expected[f"{name}-mean"], expected[f"{name}-sd"], ensemble.total(name)
        varies = deviation > 0
        found[0] += np.any(np.abs(values - mean)[:, ~varies] > 1e-6, axis=0).sum()
        distances = ((values - mean)[:, varies] / deviation[varies]).T
        excess = np.sqrt(runs) * (np.square(distances).mean(axis=1) - 1)
        scores = (
            np.sqrt(runs) * distances.mean(axis=1) / 3,
            excess / np.sqrt(2) / 5,
            excess / np.square(distances).std(axis=1) / 5,
        )
        found += [np.sum(np.abs(score) > 1) for score in scores]
    return found


if __name__ == "__main__":
    results = {case.name: misses(case, 10_000) for case in sorted(Path(sys.argv[1]).glob("0*"))}
    for name, (means, variances, skewed) in results.items():
        print(f"{name}: {means} means and {variances} variances missed ({skewed} allowing for skew)")
    raise SystemExit(not results or any(means + skewed > 3 for means, _, skewed in results.values()))

"""The calcium burst against STEPS, on a dendrite 2 um across and 10 um long: python -m validation.burst [RUNS [MESH]]

`burst.json` holds the references, with their methods. A figure agrees if it is within three standard errors and 2%.
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import rdmepar as rp
from examples._purkinje import calcium_burst
from validation.shapes import gmsh_file

STORED = json.loads(Path(__file__).with_name("burst.json").read_text())
TIMES = np.linspace(0, 0.06, 61)
ONSET = -20  # mV
AFTERWARDS = slice(25, None)  # ms
FIGURES = ("time of the spike, ms", "peak, mV", "V afterwards, mV", "calcium afterwards, uM")


def dendrite(size=0.37, length=10):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "dendrite.msh")
        gmsh_file(path, lambda gmsh: gmsh.model.occ.addCylinder(0, 0, 0, length, 0, 0, 1), size)
        return rp.read_mesh(path)


def figures_of(potentials, micromolar):
    """Both are given for every millisecond. A run with no spike has no time for it."""
    onset = np.nan
    if potentials.max() > ONSET:
        after = np.argmax(potentials > ONSET)
        onset = np.interp(ONSET, potentials[after - 1 : after + 1], [after - 1, after])
    return onset, potentials.max(), potentials[AFTERWARDS].mean(), micromolar[AFTERWARDS].mean()


def well_mixed_error(start):
    """Return the root mean square error of `pde` in mV, beside the rate equations as LSODA solves them."""
    expected = STORED["rate equations"][start]
    times = np.linspace(0, TIMES[-1], len(expected))
    potentials = rp.simulate(calcium_burst(start=start), times, method="pde").total("V")
    return np.sqrt(np.mean((potentials - expected) ** 2))


def of_steps():
    return np.array([figures_of(np.array(run["V"]), np.array(run["Ca"])) for run in STORED["runs"]])


def of_ours(mesh, continuous, runs):
    trials = rp.ensemble(calcium_burst(mesh, continuous=continuous), TIMES, runs, seed=1, record=[])
    micromolar = trials.total("Ca") / (602.214076 * mesh.volumes.sum())
    return np.array([figures_of(*pair) for pair in zip(trials.total("V"), micromolar, strict=True)])


def mean_and_error(samples):
    return np.nanmean(samples, axis=0), np.nanstd(samples, axis=0, ddof=1) / np.sqrt(np.isfinite(samples).sum(axis=0))


def agrees(first, second):
    (mean, error), (other, other_error) = mean_and_error(first), mean_and_error(second)
    return np.abs(mean - other) <= 3 * np.hypot(error, other_error) + 0.02 * np.abs(other)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rp.RdmeparWarning)
    runs = int(sys.argv[1]) if sys.argv[1:] else 60
    mesh = rp.read_mesh(sys.argv[2]) if sys.argv[2:] else dendrite()
    samples = {"STEPS": of_steps(), "discrete": of_ours(mesh, False, runs), "continuous": of_ours(mesh, True, runs)}
    for start in STORED["rate equations"]:
        print(f"well mixed, from {start}: pde is off by {well_mixed_error(start):.2g} mV rms")
    print(f"{len(mesh.points)} vertices, {len(mesh.cells)} tetrahedra\n| | runs |", " | ".join(FIGURES), "|")
    for name, own in samples.items():
        cells = (f"{mean:.3g} ± {error:.2g}" for mean, error in zip(*mean_and_error(own), strict=True))
        print(f"| {name} | {len(own)} |", " | ".join(cells), "|")
    raise SystemExit(not all(agrees(own, samples["STEPS"]).all() for own in samples.values()))

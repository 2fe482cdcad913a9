"""The rate of A + B -> B against its constant, plain and corrected: python -m validation.encounters"""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import rdmepar as rp
from benchmarks.workloads import write_ball

RATE, BOUND = 0.2, 0.04


def error(mesh, encounters, speeds, runs=8, molecules=4000):
    """A fixed catalyst is placed anew in each run. They are many, but not so many as to screen each other much."""
    model, catalysts = rp.Model(mesh, encounters=encounters), round(5 * mesh.measure)
    model.add_species("A", 2 * speeds[0] / sum(speeds), molecules)
    model.add_species("B", 2 * speeds[1] / sum(speeds), catalysts)
    model.add_reaction("A + B -> B", RATE)
    totals = rp.ensemble(model, [0.1, 0.8], runs, 1, record=[]).mean("A")
    return np.log(totals[0] / totals[1]) / 0.7 / (RATE * catalysts / mesh.measure) - 1


if __name__ == "__main__":
    warnings.simplefilter("ignore", rp.RdmeparWarning)
    with tempfile.TemporaryDirectory() as folder:
        meshes = {f"Gmsh ball {n:,}": rp.read_mesh(write_ball(Path(folder, "a.msh"), n)) for n in (300, 1000, 10_000)}
    worst = 0.0
    for name, mesh in (meshes | {"Mesh.ball": rp.Mesh.ball(1, 0.12), "Mesh.box": rp.Mesh.box(1.6, 14)}).items():
        errors = [error(mesh, "corrected", speeds, 16) for speeds in [(1, 1), (1, 5), (1, 0)]]
        print(
            f"{name}: plain {error(mesh, 'plain', (1, 1)):+.1%}, corrected", *(f"{e:+.1%}" for e in errors), flush=True
        )
        worst = max(worst, *np.abs(errors))
    raise SystemExit(bool(worst > BOUND))

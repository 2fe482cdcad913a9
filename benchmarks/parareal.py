"""What parareal gains over `ssa`: python -m benchmarks.parareal [NAME...]. About 20 minutes."""

from benchmarks.workloads import ball  # isort: skip

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import rdmepar as rp
from benchmarks import published

RUNS = {
    "ball 1e3": (lambda: ball(1000), 300),
    "ball 1e4": (lambda: ball(10_000), 1000),
    "pulse": (lambda: published.pulse()[0], 800),
    "gene": (lambda: published.gene()[0], 20_000),
    "min_system": (lambda: published.min_system()[0], 600),
    "turing": (lambda: published.turing()[0], 60_000),
    "front": (lambda: published.front()[0], 8000),
}
_SAMPLED = {"ball 1e4": 0.05}  # the share of the span that `ssa` runs, where the model is at rest


def timed(model, end, method):
    began = time.perf_counter()
    result = rp.simulate(model, np.linspace(0, end, 21), 1, method)
    return time.perf_counter() - began, result


def speedup(name):
    make, end = RUNS[name]
    model, share = make(), _SAMPLED.get(name, 1)
    timed(model, end / 1e4, rp.Parareal(2, 1, overlap=end / 1e5))
    serial = timed(model, share * end, "ssa")[0] / share
    wall, result = timed(model, end, rp.Parareal(workers=2))
    history, runs = result.convergence, [result]
    if share == 1 and not history.reason:
        runs.insert(0, timed(model, end, rp.Parareal(workers=1))[1])
    checks = [run.stats["iteration_seconds"] / run.convergence.projected_seconds(run.stats["workers"]) for run in runs]
    cells = [
        f"{name}, {end:,} s",
        f"{serial:.3g}",
        f"{result.stats['slices']} x {history.overlap:g}" if history.overlap else "serial",
        f"{sum(history.passed)} of {len(history.passed)}",
        f"**{serial / wall:.2f}**",
        f"{serial / history.projected_seconds(64):.1f}",
        ", ".join(f"{check:.2f}" for check in checks),
    ]
    print("|", " | ".join(cells), "|", history.reason, flush=True)


def overhead():
    """With slices that have nothing to do, the wall time for each is the cost of handing it out."""
    import distributed
    from mpi4py.futures import MPIPoolExecutor

    model = rp.Model(rp.Mesh.box(1, 10))
    model.add_species("A", initial=1000)

    def report(name, executor):
        rp.simulate(model, [1], 1, rp.Parareal(8, 2, executor=executor, overlap=0))
        began = time.perf_counter()
        history = rp.simulate(model, [1], 1, rp.Parareal(200, 2, executor=executor, overlap=0)).convergence
        extra = time.perf_counter() - began - history.projected_seconds(2)
        print(f"{name}: {1e3 * extra / np.count_nonzero(history.slice_seconds):.2g} ms a slice", flush=True)

    report("local pool", None)
    with ProcessPoolExecutor(2) as executor:
        report("ProcessPoolExecutor", executor)
    with distributed.Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        report("Dask", client.get_executor(pure=False))
    with MPIPoolExecutor(2) as executor:
        report("MPI", executor)


if __name__ == "__main__":
    warnings.simplefilter("ignore", rp.RdmeparWarning)
    print("| model | ssa, s | slices x head | joins passed | on 2 | on 64, projected | measured over projected |")
    for chosen in sys.argv[1:] or [*RUNS, "overhead"]:
        overhead() if chosen == "overhead" else speedup(chosen)

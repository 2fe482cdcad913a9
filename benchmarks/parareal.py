"""What parareal costs and what it would gain: python -m benchmarks.parareal [NAME...]. About 15 minutes."""

from benchmarks.workloads import ball  # isort: skip

import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import rdmepar as rp
from rdmepar.methods.nrm import Nrm
from rdmepar.methods.parareal.propagators import COARSE
from rdmepar.run.job import prepare
from rdmepar.solvers.pde.solver import PdeSolver
from rdmepar.solvers.trajectory import Trajectory
from validation.paper import toggle


def coarse_share(history):
    """One coarse step with its correction, over one fine slice."""
    return np.median(history.coarse_seconds[1, 1:]) / np.median(history.slice_seconds[0])


def speedup(spans=(64, 128)):
    model = ball(10_000)
    for span in spans:
        result = rp.simulate(model, np.linspace(0, span, 9), 1, rp.Parareal(64))
        print(f"{result}\n  a coarse step costs {coarse_share(result.convergence):.2%} of a slice of {span / 64:g} s")


def seconds_to(path, end):
    began = time.process_time()
    path.advance(end)
    return time.process_time() - began


def coarse_cost():
    for name, model, span, slices in [("ball, slices of 4 s", ball(10_000), 16, 4), ("toggle", toggle(), 5e6, 50)]:
        history = rp.simulate(model, [span], 1, rp.Parareal(slices, 1, mismatch=1e9)).convergence
        job = prepare(model, np.array([span]), 1, None)
        fine, coarse = Nrm().trajectory(job), Trajectory(job.system, PdeSolver(job.system, COARSE["measure"]), None)
        fine.start(0.0, Nrm().first_state(job))
        shares = []
        for end in history.boundaries[1:].tolist():
            coarse.start(fine.solver.time, fine.state())
            shares.append(seconds_to(coarse, end) / seconds_to(fine, end))
        corrected = coarse_share(history)
        print(f"{name}: a coarse step costs {np.median(shares):.2%} of a fine one, {corrected:.2%} with its correction")


def projection():
    model = ball(1000)
    serial = min(rp.simulate(model, [32], 1, "nrm").stats["seconds"] for _ in range(2))
    for workers in (1, 2):
        result = rp.simulate(model, [32], 1, rp.Parareal(16, workers))
        history, measured = result.convergence, result.stats["iteration_seconds"]
        print(
            f"{workers} workers: measured over projected time {measured / history.projected_seconds(workers):.2f}; "
            f"speed-up over serial nrm {serial / measured:.2f}; "
            f"estimated over measured serial time {history.serial_seconds / serial:.2f}"
        )


def overhead():
    """With slices that have nothing to do, the wall time for each is the cost of handing it out."""
    import distributed
    from mpi4py.futures import MPIPoolExecutor

    model = rp.Model(rp.Mesh.box(1, 10))
    model.add_species("A", initial=1000)

    def report(name, executor):
        rp.simulate(model, [1], 1, rp.Parareal(8, 2, executor=executor))
        began = time.perf_counter()
        history = rp.simulate(model, [1], 1, rp.Parareal(200, 2, executor=executor)).convergence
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
    for name in sys.argv[1:] or ["coarse_cost", "projection", "overhead", "speedup"]:
        globals()[name]()

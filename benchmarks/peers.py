"""rdmepar beside STEPS, E-Cell4 and rebop: python -m benchmarks.peers RUNNER [CHART.png]

RUNNER is the script that times the peers. Its folder holds their workloads and the script that meshes them.
Each round times the peers and then both of our methods, so that a change in the machine's load touches all alike.
"""

from benchmarks.workloads import from_table  # isort: skip

import json
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import rdmepar as rp
from rdmepar import methods
from rdmepar.run.job import prepare

ROUNDS = 3
CASES = [("ball", 1000), ("ball", 10_000), ("ball", 100_000), ("dense", 1000), ("tenspecies", 13_000), ("vilar", None)]
METHODS = ["ssa", "nrm"]
MESHES = Path("~/.cache/rdmepar-peers/meshes").expanduser()


def time_peers(runner, name, size):
    flags = ["--size", str(size), "--peer", "steps", "--peer", "ecell4"] if size else ["--peer", "rebop"]
    lines = subprocess.run(
        [runner, name, "--seconds", "3", *flags], stdout=subprocess.PIPE, text=True, check=True
    ).stdout
    return min(map(json.loads, lines.splitlines()), key=lambda line: line["cpu_s_per_sim_s"])


def mesh_for(runner, geometry, size):
    path = MESHES / f"{geometry}-{size}-vertices.msh"
    if not path.exists():
        flags = ["--geometry", geometry, "--count", "vertices", "--size", str(size)]
        subprocess.run([sys.executable, runner.with_name("make_meshes.py"), MESHES, *flags], check=True)
    return rp.read_mesh(path)


def time_window(model, method, start, end):
    """CPU seconds to a simulated second, and events to a CPU second, over repeats that last two seconds in all."""
    spent = events = repeats = 0
    chosen = methods.resolve(method)
    job = prepare(model, np.array([end]), 0, None)
    while spent < 2:
        job.seed = repeats = repeats + 1
        path = chosen.trajectory(job)
        path.start(0.0, chosen.first_state(job))
        path.advance(start)
        before, began = path.solver.firings, time.process_time()
        path.advance(end)
        spent, events = spent + time.process_time() - began, events + path.solver.firings - before
    return spent / repeats / (end - start), events / spent


def time_trajectories(model, method, runs):
    """As `time_window`, through `ensemble` and with all that it costs."""
    rp.ensemble(model, [1], runs, 1, 1, method)
    began = time.process_time()
    batch = rp.ensemble(model, np.arange(201.0), runs, 1, 1, method)
    spent = time.process_time() - began
    return spent / runs / 200, runs * np.mean([batch[run].stats["events"] for run in range(min(runs, 4))]) / spent


def measure(runner, name, size):
    """For each method: the peer, then medians of its and our costs, events per second, and the ratio by round."""
    workload = tomllib.loads(runner.with_name("workloads.toml").read_text())["workload"][name]
    model = from_table(workload, size and mesh_for(runner, workload["geometry"], size))
    rounds = {}
    for _ in range(ROUNDS):
        peer = time_peers(runner, name, size)
        if size:
            ours = {method: time_window(model, method, peer["t_from"], peer["t_to"]) for method in METHODS}
        else:
            ways = {"ssa": ("ssa", 256), "nrm": ("nrm", 8), "ssa, one run at a time": ("ssa", 4)}
            ours = {label: time_trajectories(model, *way) for label, way in ways.items()}
        for method, (cost, speed) in ours.items():
            row = (
                peer["cpu_s_per_sim_s"],
                peer["events_per_cpu_s"] / 1e6,
                cost,
                speed / 1e6,
                peer["cpu_s_per_sim_s"] / cost,
            )
            rounds.setdefault(method, []).append(row)
    return peer["peer"], {method: np.array(rows) for method, rows in rounds.items()}


def draw(ratios, path):
    axes = Figure(figsize=(7, 3.4), layout="constrained").add_subplot()
    for offset, method in zip((-0.2, 0.2), METHODS, strict=True):
        bars = axes.bar(np.arange(len(ratios)) + offset, [row[method] for row in ratios.values()], 0.4, label=method)
        axes.bar_label(bars, fmt="%.2g")
    axes.axhline(1, color="black", lw=0.8, label="the faster peer")
    axes.set_xticks(range(len(ratios)), [label.replace(" ", "\n") for label in ratios])
    axes.set_ylabel("times as fast as the faster peer")
    axes.margins(y=0.1)
    axes.legend()
    axes.figure.savefig(path, dpi=110)


if __name__ == "__main__":
    runner, ratios = Path(sys.argv[1]).resolve(), {}
    print("| workload | faster peer | its cost | its M events/s | method | cost | M events/s | ratio (range) |")
    print("|---" * 8 + "|")
    for name, size in CASES:
        label, (peer, found) = f"{name} {size:,}" if size else name, measure(runner, name, size)
        for method, rows in found.items():
            theirs, their_speed, cost, speed, ratio = np.median(rows, axis=0)
            ratios.setdefault(label, {})[method] = ratio
            spread = f"{rows[:, 4].min():.3g} to {rows[:, 4].max():.3g}"
            cells = label, peer, f"{theirs:.3g}", f"{their_speed:.2g}", method, f"{cost:.3g}", f"{speed:.3g}"
            print("|", " | ".join(cells), f"| **{ratio:.3g}** ({spread}) |", flush=True)
    if len(sys.argv) > 2:
        draw(ratios, sys.argv[2])

"""The eight spatial problems of the STEPS validation suite (Hepburn et al. 2012), on meshes of our own.

Each gives its worst 2|a - b| / (a + b) over all bins and times.
"""

import numpy as np
from scipy import special, stats

import rdmepar as rp
from validation import shapes

TERMS = np.arange(1, 400)[:, None]
_RUNS_IN_PLACE_OF_THE_PDE = 1000


def difference(a, b):
    return float(np.max(2 * np.abs(a - b) / (a + b)))


def binned(method, model, times, runs, position, edges, density, name="A"):
    """Mean counts against `density(position, t)` times the sizes. With no runs, the PDE stands in for `ssa`."""
    if runs or method != "ssa":
        counts = rp.ensemble(model, times, runs or _RUNS_IN_PLACE_OF_THE_PDE, 1, 1, method).mean(
            name, by_subvolume=True
        )
    else:
        counts = rp.simulate(model, times, method="pde")[name]
    sizes = model.species[name].sizes
    return max(
        difference(*(np.histogram(position, edges, weights=w)[0] for w in (row, density(position, t) * sizes)))
        for t, row in zip(times, counts, strict=True)
    )


def point_source(method, mesh, molecules, dimension, times, runs, edges):
    model = rp.Model(mesh)
    mesh.add_region("centre", mesh.subvolumes([mesh.nearest([0, 0, 0])]))
    model.add_species("A", 20, {"centre": molecules})

    def density(r, t):
        return molecules * (80 * np.pi * t) ** (-dimension / 2) * np.exp(-(r**2) / (80 * t))

    return binned(method, model, times, runs, np.linalg.norm(mesh.points, axis=1), edges, density)


def s1(method="ssa"):
    return point_source(method, rp.Mesh.ball(10, 0.6), 1e5, 3, [0.1, 0.15, 0.2], 10, np.arange(2, 6.1))


def s2(method="ssa"):
    mesh = shapes.tube(0, 10, 1, 41, rings=2)
    model = rp.Model(mesh)
    model.add_species("A", 200, {"left": 1e4})

    def density(x, t):
        waves = np.exp(-200 * (TERMS * np.pi / 10) ** 2 * t) * np.cos(TERMS * np.pi * x / 10)
        return 1e4 / mesh.measure * (1 + 2 * waves.sum(axis=0))

    return binned(method, model, [0.06, 0.08, 0.1], 10, mesh.points[:, 0], np.arange(2, 8.1) + 0.01, density)


def s3(method="ssa"):
    mesh = shapes.tube(0, 10, 0.2, 51)
    model = rp.Model(mesh)
    model.add_species("A", 100)
    model.add_clamp("A", "50 uM", "left")

    def density(x, t):
        return 50 * 602.214 * special.erfc(x / np.sqrt(400 * t))

    return binned(method, model, [0.03, 0.04], 10, mesh.points[:, 0], np.arange(1, 4.1) + 0.01, density)


def s4(method="ssa"):
    mesh = shapes.tube(-5, 5, 0.2, 101)
    model = rp.Model(mesh)
    model.add_species("A", 50)
    for end in ("left", "right"):
        model.add_flux("A", "3e5 /s", end)

    def density(x, t):
        waves = (-1.0) ** TERMS / TERMS**2 * np.exp(-50 * (TERMS * np.pi / 5) ** 2 * t) * np.cos(TERMS * np.pi * x / 5)
        shape = 2 * t + (3 * x**2 - 25) / 150 - 2 / np.pi**2 * waves.sum(axis=0)
        return 3e5 / mesh.regions["left"].measure * 5 / 50 * shape

    return binned(method, model, [0.012, 0.024], 0, mesh.points[:, 0], np.linspace(-5, -3, 5) - 0.01, density)


def s5(method="ssa"):
    mesh = rp.Mesh.box((40, 4, 4), (41, 4, 4))
    mesh.add_region("left", lambda x, y, z: x < 20)
    mesh.add_region("right", lambda x, y, z: x > 20)
    model = rp.Model(mesh)
    model.add_species("A", 400, {"left": 1000})
    model.add_species("B", 400, {"right": 1000})
    model.add_reaction("A + B -> 0", "1e11 /M/s")
    odd = 2 * TERMS - 1

    def density(s, t):
        waves = np.exp(-400 * odd**2 * np.pi**2 * t / 1600) * np.sin(odd * np.pi * s / 40) / odd
        return 4 * (1000 / 320) / np.pi * waves.sum(axis=0)

    s, edges = mesh.points[:, 0] - 20, np.linspace(5.5, 20.5, 6)
    return max(
        binned(method, model, [0.1, 0.2], 50, side * s, edges, density, name) for name, side in (("A", -1), ("B", 1))
    )


def s6(method="ssa"):
    model = rp.Model(rp.Mesh.box(1, 3))
    model.add_species("A", 20)
    model.add_species("B", 20, 1)
    model.add_reaction("0 -> A", "2e-9 M/s")
    model.add_reaction("A + B -> B", "1e8 /M/s")
    totals = rp.simulate(model, np.arange(500, 500_000) / 10, 1, method, record=[]).total("A")
    return difference(np.bincount(totals)[5:11] / len(totals), stats.poisson.pmf(np.arange(5, 11), 7.253))


def s7(method="ssa"):
    return point_source(method, shapes.disc(10, 25), 1000, 2, [0.12, 0.16, 0.2], 100, np.arange(2, 5.1) + 0.1)


def s8(method="ssa"):
    mesh = shapes.ring(9, 10, 2, 250)
    arc = 10 * np.arctan2(mesh.points[:, 1], mesh.points[:, 0])
    line = mesh.regions["face"].sizes * (np.abs(arc) < 1e-9)
    model = rp.Model(mesh)
    model.add_species("A", 10, 1000 * line / line.sum(), region="face")

    def density(s, t):
        return 1000 / (2 * np.sqrt(40 * np.pi * t)) * np.exp(-(s**2) / (40 * t))

    return binned(method, model, [1.5, 2, 3], 0, arc, np.linspace(-10, 10, 11) + 0.01, density)


PROBLEMS = {s1: 0.05, s2: 0.05, s3: 0.05, s4: 0.03, s5: 0.075, s6: 0.075, s7: 0.06, s8: 0.01}

if __name__ == "__main__":
    found = {problem: problem() for problem in PROBLEMS}
    for problem, worst in found.items():
        print(f"{problem.__name__.upper()}: worst difference {worst:.2%}, tolerance {PROBLEMS[problem]:.1%}")
    raise SystemExit(any(worst > PROBLEMS[problem] for problem, worst in found.items()))

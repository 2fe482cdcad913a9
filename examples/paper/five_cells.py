"""Engblom's reaction-diffusion in a row of five cells. About 10 s."""

import numpy as np
from _figures import draw

import rdmepar as rp


def five_cells(size):
    volume = 0.2 * size / 25
    width = volume ** (1 / 3)
    mesh = rp.Mesh.from_volumes([volume] * 5, [(i, i + 1, width) for i in range(4)])
    jump = 100 / width**2
    model = rp.Model(mesh)
    for name, initial in {"X": size, "Y": size, "Z": 0}.items():
        model.add_species(name, diffusion="1e-10 m^2/s", initial=[initial] * 5)
    model.add_reaction("X + Y <-> Z", rate=("1e8 /M/s", "10 /s"))
    model.add_reaction("0 -> X", propensity=jump * size, region=mesh.subvolumes([0]))
    model.add_reaction("0 -> Y", propensity=jump * size, region=mesh.subvolumes([4]))
    model.add_reaction("Z -> 0", rate=jump, region=mesh.subvolumes([0, 4]))
    return model


if __name__ == "__main__":
    times = np.linspace(0, 1, 1001)
    methods = {
        "measure": rp.Parareal(50, tolerance=0, reference=True),
        "clock, average 0.25": rp.Parareal(50, tolerance=0.005, streams="clock", average=0.25, reference=True),
    }
    runs = {title: rp.simulate(five_cells(25), times, 1, method) for title, method in methods.items()}
    draw("five_cells", "X", runs)

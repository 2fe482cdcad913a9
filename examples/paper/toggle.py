"""Engblom's toggle switch: each iteration finds the next switch. About 10 s."""

import numpy as np
from _figures import draw

import rdmepar as rp


def toggle():
    model = rp.Model()
    for name, value in {"a": 3000, "b": 11000, "mu": 1e-3}.items():
        model.add_parameter(name, value)
    model.add_species("X", initial=200)
    model.add_species("Y", initial=50)
    model.add_reaction("0 -> X", propensity="a / (b + Y**2)")
    model.add_reaction("0 -> Y", propensity="a / (b + X**2)")
    model.add_reaction("X -> 0", rate="mu")
    model.add_reaction("Y -> 0", rate="mu")
    return model


if __name__ == "__main__":
    times = np.linspace(0, 5e6, 1001)
    methods = {
        "measure": rp.Parareal(50, tolerance=0, reference=True),
        "clock": rp.Parareal(50, tolerance=0, max_iterations=10, streams="clock", reference=True),
    }
    runs = {title: rp.simulate(toggle(), times, 4, method) for title, method in methods.items()}
    draw("toggle", "X", runs)

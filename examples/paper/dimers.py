"""Engblom's fast dimerisation and slow isomerisation, homogenised by averaging. About 10 s."""

import numpy as np
from _figures import draw

import rdmepar as rp


def dimers():
    model = rp.Model()
    for name, initial in {"X1": 15, "X2": 5, "Y1": 30, "Y2": 10}.items():
        model.add_species(name, initial=initial)
    model.add_reaction("2 X1 <-> 2 X2", rate=(1e3, 1e3))
    model.add_reaction("2 Y2 <-> 2 Y1", rate=(1e3, 1e3))
    model.add_reaction("X2 <-> Y2", rate=(1, 1))
    return model


if __name__ == "__main__":
    times = np.linspace(0, 10, 1001)
    method = rp.Parareal(50, tolerance=0.01, streams="clock", average=0.5, coarse="euler", reference=True)
    runs = {"clock, average 0.5": rp.simulate(dimers(), times, 1, method)}
    draw("dimers", "X1", runs)

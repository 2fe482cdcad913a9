"""The calcium burst of a Purkinje branch, trial by trial: single channels among buffers. Under a minute.

Give it a mesh file or an SWC tree to run it in a branch of your own: python burst.py branch.msh
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from _purkinje import calcium_burst

import rdmepar as rp

mesh = rp.read_mesh(sys.argv[1] if sys.argv[1:] else Path(__file__).parent / "../meshes/dendrite.swc")
times = np.linspace(0, 0.04, 401)
model = calcium_burst(mesh, continuous=True)
trials = rp.ensemble(model, times, runs=8, seed=1, record=[])
smooth = rp.simulate(model, times, method=rp.Pde(rtol=1e-3), record=[])

in_one_micromolar = 602.214 * mesh.volumes.sum()
figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
for panel, name, scale, label in (above, "V", 1, "V (mV)"), (below, "Ca", in_one_micromolar, "mean calcium (µM)"):
    panel.plot(1e3 * times, trials.total(name).T / scale, lw=0.8)
    panel.plot(1e3 * times, smooth.total(name) / scale, "k--", label="without noise")
    panel.set(ylabel=label)
above.legend()
below.set(xlabel="time (ms)")
figure.savefig("burst.png")

onsets = 1e3 * times[(np.vstack([smooth.total("V"), trials.total("V")]) > -20).argmax(axis=1)]
print(f"V passes -20 mV without noise, in ms: {onsets[0]:.1f}")
print(f"in the trials, the median and the standard deviation: {np.median(onsets[1:]):.1f} {onsets[1:].std(ddof=1):.2f}")

"""A spike starts in the soma of a real granule cell, and runs out along its dendrites. A few seconds."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection

import rdmepar as rp

mesh = rp.read_mesh(Path(__file__).parent / "../meshes/granule_cell.swc").refined().refined()
soma = mesh.subvolumes([mesh.nearest((0, 0, 0))])

model = rp.Model(mesh)
model.add_potential("V", capacitance="1 uF/cm^2", resistivity="150 ohm cm", initial="-65 mV")

# The squid's channels (Hodgkin and Huxley 1952), all over the membrane. Rates are per second, and V is in mV.
gates = {
    "m": (0.053, "100 * (V + 40) / (1 - exp(-(V + 40) / 10))", "4000 * exp(-(V + 65) / 18)"),
    "h": (0.596, "70 * exp(-(V + 65) / 20)", "1000 / (1 + exp(-(V + 35) / 10))"),
    "n": (0.318, "10 * (V + 55) / (1 - exp(-(V + 55) / 10))", "125 * exp(-(V + 65) / 80)"),
}
for gate, (at_rest, opening, closing) in gates.items():
    model.add_variable(gate, at_rest, rate=f"{opening} * (1 - {gate}) - {closing} * {gate}", region="membrane")
model.add_current("I_Na", conductance="120 mS/cm^2 * m^3 * h", reversal="50 mV")
model.add_current("I_K", conductance="36 mS/cm^2 * n^4", reversal="-77 mV")
model.add_current("I_leak", conductance="0.3 mS/cm^2", reversal="-54.4 mV")
model.add_injection("1 nA * (t > 1 ms) * (t < 1.5 ms)", region=soma)

result = rp.simulate(model, np.linspace(0, 0.008, 401))
result.save("spike.vtkhdf")

figure, panels = plt.subplot_mosaic("abcd;eeee", figsize=(9, 5.5), layout="constrained")
for panel, milliseconds in zip("abcd", (1.8, 2.3, 2.8, 3.8), strict=True):
    potentials = result["V"][result.frame_at(milliseconds / 1e3)]
    tree = LineCollection(mesh.points[mesh.cells, :2], array=potentials[mesh.cells].mean(axis=1), clim=(-75, 45))
    panels[panel].add_collection(tree)
    panels[panel].set(title=f"{milliseconds} ms", aspect="equal")
    panels[panel].autoscale()
    panels[panel].axis("off")
figure.colorbar(tree, label="V (mV)")
peak_times = 1e3 * result.times[result["V"].argmax(axis=0)]
panels["e"].plot(
    1e3 * result.times, result["V"][:, [soma.vertices[0], peak_times.argmax()]], label=["soma", "last tip"]
)
panels["e"].set(xlabel="time (ms)", ylabel="V (mV)")
panels["e"].legend()
figure.savefig("spike.png")

print(f"lowest peak anywhere, in mV: {result['V'].max(axis=0).min():.1f}")
print(f"delay from the soma to the last tip, in ms: {peak_times.max() - peak_times[soma.vertices[0]]:.2f}")

"""A calcium wave runs along a buffered dendrite, by `split`. A few seconds, once it is compiled."""

from pathlib import Path

import numpy as np

import rdmepar as rp

mesh = rp.read_mesh(Path(__file__).parent / "../meshes/dendrite.swc")
x = mesh.points[:, 0]
mesh.add_region("tips", mesh.subvolumes(np.flatnonzero(x > x.max() - 10)))

model = rp.Model(mesh)
model.add_species("Ca", diffusion="223 um^2/s", initial="0.05 uM")
model.add_species("Buffer", diffusion="28 um^2/s", initial="40 uM")
model.add_species("CaBuffer", diffusion="28 um^2/s", initial="1 uM")
model.add_species("Store", initial="60 uM")
model.add_reaction("Ca + Buffer <-> CaBuffer", rate=("5 /uM/s", "10 /s"))
model.add_reaction("Store -> Ca", law="20 /s * Store * Ca^4 / (Ca^4 + (1 uM)^4)")  # calcium releases calcium
model.add_reaction("0 <-> Ca", rate=("1 uM/s", "20 /s"))
model.add_event(at="10 ms", add={"Ca": "30 uM"}, region="tips")

result = rp.simulate(model, np.linspace(0, 0.4, 101), seed=1, method="split")
result.save("calcium_wave.vtkhdf")
result.plot_kymograph("Ca", "x", path="calcium_wave.png")
print(f"molecules, in millions: {result.totals[0].sum() / 1e6:.0f}")
print(f"share of the store released at 0.1 s: {1 - result.total('Store')[25] / result.total('Store')[0]:.3f}")

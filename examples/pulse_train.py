"""A train of pulses lets calcium into a dendrite, until a pump catches up with it. A few seconds."""

from pathlib import Path

import numpy as np

import rdmepar as rp

mesh = rp.read_mesh(Path(__file__).parent / "../meshes/dendrite.swc")
model = rp.Model(mesh)
model.add_table("train", ["0 ms", "2 ms", "10 ms"], ["0 /um^2/s", "2000 /um^2/s", "0 /um^2/s"], period="100 ms")
model.add_field("synapses", "x > 20")
model.add_species("Ca", diffusion="20 um^2/s")
model.add_flux("Ca", "train * synapses", region="membrane")
model.add_reaction("Ca -> 0", rate="0.5 um/s", region="membrane", name="pump", counted=True)

result = rp.simulate(model, np.linspace(0, 2, 401), seed=1)
result.plot_kymograph("Ca", "x", path="pulse_train.png")
area = mesh.regions["membrane"].sizes[mesh.points[:, 0] > 20].sum()
print(f"ions let in, for each pulse and um^2: {(result.total('Ca') + result.firings('pump'))[-1] / 20 / area:.2f}")

"""Calcium enters the tips of a dendrite, and pumps in the membrane clear it. A few seconds."""

from pathlib import Path

import numpy as np

import rdmepar as rp

mesh = rp.read_mesh(Path(__file__).parent / "../meshes/dendrite.swc")
mesh.add_region("tips", mesh.regions["boundary"].where(lambda x, y, z: x > 0))

model = rp.Model(mesh)
model.add_species("Ca", diffusion="20 um^2/s")
model.add_flux("Ca", "20000 /s", region="tips")
model.add_reaction("Ca -> 0", rate="0.1 um/s", region="membrane")

result = rp.simulate(model, np.linspace(0, 15, 61), seed=1)
result.save("dendrite.vtkhdf")
result.plot_kymograph("Ca", "x", path="dendrite.png")
print(f"ions at the end: {result.total('Ca')[-1]}")

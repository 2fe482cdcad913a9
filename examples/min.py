"""MinD and MinE oscillate from pole to pole in E. coli (Fange and Elf 2006). Under a minute."""

from pathlib import Path

import numpy as np

import rdmepar as rp

mesh = rp.read_mesh(Path(__file__).parent / "../meshes/rod.msh")
model = rp.Model(mesh)
model.add_species("MinD_ATP", diffusion=2.5)
model.add_species("MinD_ADP", diffusion=2.5, initial=4002)
model.add_species("MinE", diffusion=2.5, initial=1040)
model.add_species("MinD_mem", diffusion=0.01, region="boundary")
model.add_species("MinDE", diffusion=0.01, region="boundary")
model.add_reaction("MinD_ATP -> MinD_mem", rate="0.0125 um/s")
model.add_reaction("MinD_ATP + MinD_mem -> 2 MinD_mem", rate="9e6 /M/s")
model.add_reaction("MinE + MinD_mem -> MinDE", rate="5.56e7 /M/s")
model.add_reaction("MinDE -> MinD_ADP + MinE", rate="0.7 /s")
model.add_reaction("MinD_ADP -> MinD_ATP", rate="0.5 /s")

result = rp.simulate(model, np.arange(0, 601.0), seed=1)
result.save("min.vtkhdf")
result.plot_kymograph("MinD_mem", path="min.png")

left = result.total("MinD_mem", mesh.regions["boundary"].where(lambda x, y, z: x < 0))
lead = (2 * left - result.total("MinD_mem"))[200:]
period = 1 / np.fft.rfftfreq(8192)[np.abs(np.fft.rfft(lead - lead.mean(), 8192)).argmax()]
print(f"period in s: {period:.1f}")

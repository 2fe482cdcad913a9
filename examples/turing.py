"""Turing spots from Schnakenberg's kinetics, on a sheet with no edges. A few seconds."""

import numpy as np
from matplotlib.figure import Figure

import rdmepar as rp

model = rp.Model(rp.Mesh.box((40, 40), 48, periodic="xy"))
model.add_species("U", diffusion=1, initial="1 uM")
model.add_species("V", diffusion=20, initial="0.9 uM")
model.add_reaction("0 <-> U", rate=("0.1 uM/s", "1 /s"))
model.add_reaction("0 -> V", rate="0.9 uM/s")
model.add_reaction("2 U + V -> 3 U", rate="1 /uM^2/s")

result = rp.simulate(model, np.linspace(0, 40, 21), seed=1, method="split")
result.save("turing.vtkhdf")

sheet = result.concentration("U", "uM")[-1].reshape(48, 48).T
axes = Figure(figsize=(5, 4), layout="constrained").add_subplot(xlabel="x (µm)", ylabel="y (µm)")
axes.figure.colorbar(axes.imshow(sheet, origin="lower", extent=(0, 40, 0, 40)), label="U (µM)")
axes.figure.savefig("turing.png", dpi=110)

power, waves = np.abs(np.fft.fft2(sheet - sheet.mean())) ** 4, np.fft.fftfreq(48, 40 / 48)
print(f"the wavelength, in um: {power.sum() / (power * np.hypot(*np.meshgrid(waves, waves))).sum():.1f}")

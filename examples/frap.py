"""FRAP: bleach a spot of a sheet, and read the diffusion constant from how it fills again. A few seconds."""

import numpy as np
from scipy.optimize import curve_fit
from scipy.special import ive

import rdmepar as rp

mesh = rp.Mesh.box((12, 12), 96, periodic=True)
# A subvolume cannot be bleached in part, so the spot is made of whole ones.
spot = mesh.add_region("spot", mesh.subvolumes(lambda x, y, z: (x - 6) ** 2 + (y - 6) ** 2 < 1))

model = rp.Model(mesh)
model.add_species("Bright", diffusion="0.5 um^2/s", initial="20 uM")
model.add_species("Dark", diffusion="0.5 um^2/s")
model.add_event(at=0.5, convert={"Bright": "Dark"}, share=0.9, region="spot")

times = np.linspace(0, 4, 81)
result = rp.simulate(model, times, seed=1, method="split", record=[], regions=["spot"])
result.plot("Bright within spot", path="frap.png")


def soumpasis(time, diffusion):
    ratio = spot.measure / np.pi / (2 * diffusion * time)
    return 0.1 + 0.9 * (ive(0, ratio) + ive(1, ratio))


signal = result.total("Bright", "spot")
(fitted,), _ = curve_fit(soumpasis, times[14:] - 0.5, signal[14:] / signal[:10].mean(), [1])
print(f"the fitted diffusion constant, in um^2/s: {fitted:.3f}")

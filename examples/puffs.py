"""Calcium puffs: twenty stochastic IP3 receptors in a continuous, buffered cytosol. Under a minute."""

import matplotlib.pyplot as plt
import numpy as np

import rdmepar as rp

mesh = rp.Mesh.ball(radius=2, spacing=0.7).refined(near=(0, 0, 0), spacing=0.15)
mesh.add_region("cluster", mesh.subvolumes(np.flatnonzero(np.linalg.norm(mesh.points, axis=1) < 0.2)))

model = rp.Model(mesh)
model.add_species("Ca", diffusion="220 um^2/s", initial="0.1 uM", continuous=True)
model.add_species("Dye", diffusion="30 um^2/s", initial="40 uM", continuous=True)
model.add_species("Bright", diffusion="30 um^2/s", initial="2 uM", continuous=True)
model.add_reaction("Ca + Dye <-> Bright", rate=("100 /uM/s", "200 /s"))
model.add_reaction("0 <-> Ca", rate=("50 uM/s", "500 /s"))  # a leak, and the pumps

# IP3 is taken as bound. Calcium opens a receptor, which then stays shut for a second or two.
model.add_species("Ready", initial=20, region="cluster")
model.add_species("Open", region="cluster")
model.add_species("Inhibited", region="cluster")
model.add_reaction("Ready + 2 Ca -> Open + 2 Ca", rate="10 /uM^2/s")
model.add_reaction("Open -> Inhibited", rate="60 /s")
model.add_reaction("Inhibited -> Ready", rate="0.7 /s")
model.add_reaction("Open -> Open + Ca", rate="4e5 /s")  # 0.13 pA

result = rp.simulate(model, np.linspace(0, 6, 1501), seed=1)
result.save("puffs.vtkhdf")

figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
result.plot("Open", ax=above)
result.plot_kymograph("Bright", "x", ax=below)
figure.savefig("puffs.png")

open_seconds = np.trapezoid(result.total("Open"), result.times)
excess = np.trapezoid(result.total("Ca") - result.total("Ca")[0], result.times)
print(f"most receptors open at once: {result.total('Open').max():.0f}")
print(f"ions pumped out for each second that a receptor is open, in thousands: {500 * excess / open_seconds / 1e3:.0f}")

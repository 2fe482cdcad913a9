"""Bursts of protein from one gene that is induced at 20 min: 1,000 well-mixed runs. A few seconds."""

import numpy as np

import rdmepar as rp

model = rp.Model(volume="1 fL")
model.add_parameter("transcription", "0.2 /min")
model.add_species("mRNA")
model.add_species("protein")
model.add_reaction("0 -> mRNA", propensity="transcription")
model.add_reaction("mRNA -> 0", rate="0.2 /min")
model.add_reaction("mRNA -> mRNA + protein", rate="2 /min")
model.add_reaction("protein -> 0", rate="0.1 /min")
model.add_event(at="20 min", set={"transcription": "1 /min"})

runs = rp.ensemble(model, np.linspace(0, 7200, 61), runs=1000, seed=1)
runs.plot("protein", path="gene.png")
print(f"mean protein at the end: {runs.mean('protein')[-1]:.1f}")

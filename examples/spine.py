"""From an STL surface and an SBML file to a picture: a kinase in the head of a spine. Half a minute."""

from pathlib import Path

import numpy as np

import rdmepar as rp

here = Path(__file__).parent
mesh = rp.Mesh.from_surface(here / "../meshes/spine.stl", spacing="0.15 um")
mesh.add_region("head", lambda x, y, z: z > 1.05)
model = rp.read_sbml(here / "kinase.xml", mesh, diffusion={"Substrate": 2, "Product": 2}, volume=mesh.measure)
model.add_event(at=0, add={"Kinase": 300}, region="head")

result = rp.simulate(model, np.linspace(0, 5, 51), seed=1)
result.render("Product", "spine.png", unit="uM")
made = 20 * result.total("Complex")[25:].mean()
print(f"the lifetime of the product, in s: {result.total('Product')[25:].mean() / made:.3f}")

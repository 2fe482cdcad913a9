"""A spine and a long, thin dendrite, from their surfaces: python -m validation.surfaces"""

import time

import numpy as np
import pyvista

import rdmepar as rp
from rdmepar.mesh.discretise import quality


def spine():
    """A head of radius 0.3 um on a neck of 0.06 um, on a piece of shaft."""
    grid = pyvista.ImageData(dimensions=(90, 70, 130), spacing=(0.02,) * 3, origin=(-0.9, -0.7, -0.6))
    x, y, z = grid.points.T
    shaft = np.hypot(np.maximum(np.abs(x) - 0.4, 0), np.hypot(y, z)) - 0.4
    neck = np.hypot(np.hypot(x, y), np.maximum(np.abs(z - 0.7) - 0.6, 0)) - 0.06
    head = np.hypot(np.hypot(x, y), z - 1.4) - 0.3
    return grid.contour([1e-4], np.minimum.reduce([shaft, neck, head]))


def dendrite():
    along = np.linspace(0, 1, 300)
    return pyvista.Spline(np.column_stack([40 * along, 6 * np.sin(6 * along), 4 * np.cos(5 * along)]), 300).tube(
        radius=0.5
    )


if __name__ == "__main__":
    is_sound = True
    for make, spacing in (spine, 0.04), (dendrite, 0.16):
        surface, began = make().triangulate().clean(), time.perf_counter()
        mesh = rp.Mesh.from_surface((surface.points, surface.faces.reshape(-1, 4)[:, 1:]), spacing)
        seconds, mode = time.perf_counter() - began, quality.diffusion_errors(mesh.whole, 3)
        volume, area = mesh.measure / surface.volume - 1, mesh.regions["boundary"].measure / surface.area - 1
        print(
            f"{make.__name__}: {len(mesh.points):,} vertices in {seconds:.0f} s; "
            f"volume {volume:+.1%}, area {area:+.1%}, diffusion {max(mode, key=abs):+.1%}",
            flush=True,
        )
        is_sound &= abs(volume) < 0.02 and abs(area) < 0.03 and not quality.diagnostics(mesh, mode)
    raise SystemExit(not is_sound)

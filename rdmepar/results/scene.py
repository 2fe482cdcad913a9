"""The child process that draws: ``python scene.py SCENE.npz PICTURE``."""

import sys
from typing import Any

import numpy as np
import pyvista as pv
from PIL import Image


def _aim(plotter: pv.Plotter, points: np.ndarray, cut: int) -> None:
    """The longest axis runs across the picture, and we look at the cut, or along the shortest axis."""
    extent = np.ptp(points, axis=0)
    depth = cut if cut >= 0 else int(2 - extent[::-1].argmin())
    across, up = np.eye(3)[sorted({0, 1, 2} - {depth}, key=lambda axis: -extent[axis])]
    tilt = 0.3 * (across + up) if extent[depth] > 0 else 0
    plotter.view_vector(np.eye(3)[depth] + tilt, up)
    plotter.reset_camera()
    plotter.renderer.ResetCameraScreenSpace(0.7)


def draw(scene: np.lib.npyio.NpzFile, path: str) -> None:
    points, values, cut = scene["points"], scene["values"], int(scene["cut"])
    grid = pv.UnstructuredGrid({int(scene["cell_type"]): scene["cells"]}, points)
    highest = float(np.quantile(values[values > 0], 0.99)) if (values > 0).any() else 1.0
    plotter = pv.Plotter(off_screen=True, window_size=[900, 560])
    bar: Any = {"title": str(scene["title"]), "fmt": "%.3g", "position_x": 0.2, "width": 0.6}
    extent = " x ".join(f"{side:.3g}" for side in np.ptp(points, axis=0))
    images = []
    for index, time in enumerate(scene["times"]):
        grid.point_data["value"] = values[index]
        shown = grid if cut < 0 else grid.clip(np.eye(3)[cut], grid.center)
        plotter.add_mesh(
            shown,
            name="cell",
            scalars="value",
            cmap="viridis",
            clim=(0, highest),
            line_width=4,
            ambient=0.25,
            scalar_bar_args=bar,
        )
        plotter.add_text(f"t = {time:.4g} s     {extent} µm", name="time", font_size=11)
        if index == 0:
            plotter.add_axes()
            _aim(plotter, points, cut)
        images.append(Image.fromarray(np.asarray(plotter.screenshot())))
    if len(images) > 1:
        images[0].save(path, save_all=True, append_images=images[1:], duration=80, loop=0)
    else:
        images[0].save(path)


if __name__ == "__main__":
    draw(np.load(sys.argv[1]), sys.argv[2])

"""The child process that draws: ``python scene.py SCENE.npz PICTURE``."""

import sys
from typing import Any

import numpy as np
import pyvista as pv
from PIL import Image


def _directions(points: np.ndarray, cut: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Right, up, and towards us. The longest axis runs to the right; we look at the cut, or along the shortest axis."""
    extent = np.ptp(points, axis=0)
    depth = cut if cut >= 0 else int(2 - extent[::-1].argmin())
    right, up = np.eye(3)[sorted({0, 1, 2} - {depth}, key=lambda axis: -extent[axis])]
    return right, up, np.cross(right, up)


def _aim(plotter: pv.Plotter, points: np.ndarray, right: np.ndarray, up: np.ndarray, front: np.ndarray) -> None:
    plotter.view_vector(front + (0.3 * (right + up) if np.ptp(points @ front) > 0 else 0), up)
    plotter.reset_camera()
    plotter.renderer.ResetCameraScreenSpace(0.78)
    plotter.camera.SetWindowCenter(0.14, 0)  # clear of the colour bar


def _centre(points: np.ndarray) -> np.ndarray:
    return (points.min(axis=0) + points.max(axis=0)) / 2


def _add_context(plotter: pv.Plotter, scene: np.lib.npyio.NpzFile) -> None:
    """The whole mesh as a ghost, where only a part is coloured, and the outlines of regions on a cut."""
    points, cut = scene["points"], int(scene["cut"])
    if len(scene["outside"]) and not np.isin(scene["outside"], scene["cells"]).all():
        plotter.add_mesh(pv.PolyData.from_regular_faces(points, scene["outside"]), color="grey", opacity=0.12)
    if len(scene["walls"]):
        outlines = pv.PolyData.from_regular_faces(points, scene["walls"]).slice(np.eye(3)[cut], _centre(points))
        if outlines.n_points:
            plotter.add_mesh(outlines, color="tomato", line_width=3, lighting=False)
            plotter.add_text("outlines of regions", "lower_edge", font_size=9, color="tomato")


def draw(scene: np.lib.npyio.NpzFile, path: str) -> None:
    points, values, cut = scene["points"], scene["values"], int(scene["cut"])
    grid = pv.UnstructuredGrid({int(scene["cell_type"]): scene["cells"]}, points)
    plotter = pv.Plotter(off_screen=True, window_size=[900, 640])
    bar: Any = {"title": "", "fmt": "%.3g", "vertical": True, "position_x": 0.87, "position_y": 0.15, "height": 0.7}
    extent = " x ".join(f"{side:.3g}" for side in np.ptp(points, axis=0))
    right, up, front = _directions(points, cut)
    centre = _centre(points)
    images = []
    for index, time in enumerate(scene["times"]):
        grid.point_data["value"] = values[index]
        shown = grid if cut < 0 else grid.clip(front, centre)
        plotter.add_mesh(
            shown,
            name="cell",
            scalars="value",
            cmap="viridis",
            clim=tuple(scene["limits"]),
            line_width=4,
            ambient=0.25,
            scalar_bar_args=bar,
        )
        plotter.add_text(f"{scene['title']} at t = {time:.4g} s; the mesh spans {extent} µm", name="time", font_size=11)
        if index == 0:
            plotter.add_axes()
            _add_context(plotter, scene)
            _aim(plotter, points, right, up, front)
        images.append(Image.fromarray(np.asarray(plotter.screenshot())))
    if len(images) > 1:
        images[0].save(path, save_all=True, append_images=images[1:], duration=80, loop=0)
    else:
        images[0].save(path)


if __name__ == "__main__":
    draw(np.load(sys.argv[1]), sys.argv[2])

"""A quick drawing of a mesh, which needs no OpenGL."""

from typing import Any

import numpy as np

MOST_FACES = 200_000
_EDGED = 5000  # with more faces than this, their edges would hide them
_OBLIQUE = np.array([[0.9, 0.436, 0.0], [-0.164, 0.338, 0.927], [0.404, -0.834, 0.376]])  # right, up, to the eye


def draw(ax: Any, points: np.ndarray, faces: np.ndarray) -> None:
    """Segments or triangles: from above if they are flat, and else from the side, the farthest first."""
    from matplotlib.collections import LineCollection, PolyCollection

    is_flat = np.ptp(points[:, 2]) == 0
    corners = (points if is_flat else points @ _OBLIQUE.T)[faces]
    corners = corners[np.argsort(corners[:, :, 2].mean(axis=1))]
    if faces.shape[1] == 2:
        ax.add_collection(LineCollection(list(corners[:, :, :2])))
    else:
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        light = 0.45 + 0.55 * np.abs(normals[:, 2]) / np.linalg.norm(normals, axis=1)
        colours = np.outer(light, [0.6, 0.8, 0.95])
        edges = colours * (0.6 if len(faces) < _EDGED else 1)
        ax.add_collection(PolyCollection(list(corners[:, :, :2]), facecolors=colours, edgecolors=edges, linewidths=0.3))
    ax.autoscale_view()
    ax.set_aspect("equal", "datalim")
    ax.set_axis_off()

"""3-D pictures. VTK crashes where it finds no OpenGL, so the drawing is left to a child process."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from rdmepar.errors import InputError, require
from rdmepar.files import replacing
from rdmepar.mesh.io import vtu
from rdmepar.mesh.mesh import Mesh
from rdmepar.mesh.region import Region
from rdmepar.results.data import ResultData
from rdmepar.results.plots import charts

_WINDOWS = [{}, {"VTK_DEFAULT_OPENGL_WINDOW": "vtkOSOpenGLRenderWindow"}]


def _walls(mesh: Mesh) -> np.ndarray:
    """The triangles around every named volume."""
    volumes = [part for part in mesh.regions.values() if part.layer is mesh.geometry.cells and part.has_whole_cells]
    return np.concatenate(
        [np.zeros((0, 3), int), *(_drawn_surface(part.boundary()) for part in volumes if mesh.dimension == 3)]
    )


def render(result: ResultData, species: str, frames: list[int], path: Path, cut: str | None, unit: str | None) -> None:
    require("pyvista", "viz")
    mesh = result.mesh
    if path.suffix.lower() not in ((".png", ".gif") if len(frames) == 1 else (".gif",)):
        raise InputError(f"{path}: a view is saved as .png, and an animation as .gif")
    if mesh.dimension == 0:
        raise InputError("a well-mixed result has no shape to draw; plot its totals")
    view = charts.shown(result, species, unit)
    counts = np.concatenate([result.frames(species, slice(frame, frame + 1)) for frame in frames])
    values = counts * view.factors
    cells = view.home.region.cells
    cells = cells[mesh.geometry.drawn(cells)]
    with tempfile.TemporaryDirectory() as folder, replacing(path) as temporary:
        scene = Path(folder, "scene.npz")
        np.savez(
            scene,
            points=mesh.points,
            cells=cells,
            cell_type=vtu.CELL_TYPES[cells.shape[1] - 1],
            outside=_drawn_surface(mesh.regions["boundary"]) if mesh.dimension == 3 else np.zeros((0, 3), int),
            walls=_walls(mesh) if cut else np.zeros((0, 3), int),
            values=values,
            times=result.times[frames],
            limits=_limits(values[:, view.home.region.vertices], is_signed=species not in result.homes),
            title=charts.with_unit(species, view.label),
            cut=-1 if cut is None else charts.axis_index(cut),
        )
        for window in _WINDOWS:
            command = [sys.executable, "-P", str(Path(__file__).with_name("scene.py")), str(scene), str(temporary)]
            child = subprocess.run(command, env=os.environ | window, capture_output=True, text=True, errors="replace")
            if child.returncode == 0:
                return
        said = child.stderr.strip().splitlines()[-1:] if child.returncode > 0 else []
        raise InputError(
            f"3-D pictures need OpenGL, and drawing failed here{''.join(f' ({line})' for line in said)}; without a "
            "screen, install OSMesa (Debian: libosmesa6), or use a kymograph, or open the file in ParaView"
        )


def _limits(values: np.ndarray, is_signed: bool) -> tuple[float, float]:
    """Return the ends of the colours. A few tiny subvolumes must not set those of a concentration."""
    if is_signed:
        return values.min(), values.max()
    return 0.0, float(np.quantile(values[values > 0], 0.99)) if (values > 0).any() else 1.0


def _drawn_surface(surface: Region) -> np.ndarray:
    return surface.cells[surface.geometry.drawn(surface.cells)]

"""What ParaView is shown, in whichever format."""

from collections.abc import Iterator
from urllib.parse import quote

import numpy as np

from rdmepar.mesh.mesh import Mesh
from rdmepar.results.data import ResultData

CELL_TYPES = {0: 1, 1: 3, 2: 5, 3: 10}  # by dimension: vertex, line, triangle, tetrahedron


def _label(region: str) -> str:
    """Signs that mean something in an HDF5 path, or to VTK's reader, are written as in a URL."""
    return "region " + "".join(
        c if c.isalnum() or c in " _-:" else quote(c, safe="").replace(".", "%2E") for c in region
    )


def fixed_point_arrays(mesh: Mesh) -> dict[str, np.ndarray]:
    regions = {_label(name): (region.sizes > 0).astype(np.uint8) for name, region in mesh.regions.items() if region}
    return {"subvolume size": mesh.volumes, **regions}


def drawn_cells(mesh: Mesh) -> np.ndarray:
    return mesh.cells[mesh.geometry.drawn(mesh.cells)]


def cell_arrays(mesh: Mesh) -> dict[str, np.ndarray]:
    return {
        _label(name): np.asarray(region.mask.all(axis=1), np.uint8)[mesh.geometry.drawn(mesh.cells)]
        for name, region in mesh.regions.items()
        if region.layer is mesh.geometry.cells
    }


def changing_arrays(result: ResultData, block: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """For a block of frames: each array's name, and its values as (time, subvolume)."""
    for index, name in enumerate(result.recorded):
        yield name, result.typed(name, block[:, index])
        if name in result.homes:
            yield f"{name} concentration", result.per_size(name, block[:, index]).astype(np.float32)

"""A mesh from the arrays that `stored` has made of it."""

import base64
import io
import json
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from rdmepar.errors import InputError
from rdmepar.mesh.geometry import Geometry, Layer
from rdmepar.mesh.io.stored import OPTIONAL
from rdmepar.mesh.mesh import Mesh
from rdmepar.mesh.region import Region


def restore(
    points: np.ndarray, cells: np.ndarray, arrays: Mapping[str, np.ndarray], described: dict
) -> tuple[Mesh, list[Region]]:
    cells = arrays.get("all_cells", cells)

    def layer(name: str, dimension: int) -> Layer:
        return Layer(name, cells, arrays[f"{name}_shares"], arrays[f"{name}_breadth"], dimension)

    geometry = Geometry(points, layer("cells", 3), layer("wall", 2) if "wall_shares" in arrays else None)
    for name in OPTIONAL:
        setattr(geometry, name, arrays.get(name))
    if "connections" in arrays:
        first, second, weights = arrays["connections"].T
        geometry.connections = sp.csr_matrix((weights, (first.astype(int), second.astype(int))), (len(points),) * 2)
    mesh = Mesh(geometry, described["source"])
    mesh.repairs = described["repairs"]
    regions = []
    for index, layer_name in enumerate(described["layers"]):
        simplices = geometry.layer(layer_name).simplices
        mask = np.unpackbits(arrays[f"region_{index}"], count=simplices.size).reshape(simplices.shape)
        regions.append(Region(geometry, geometry.layer(layer_name), mask.astype(bool)))
    mesh.regions.update({name: regions[index] for name, index in described["names"].items()})
    return mesh, regions


def saved_mesh(path: Path) -> Mesh | None:
    """None if another program wrote the file, or wrote it again."""
    found = re.search(rb"<!-- rdmepar mesh 1: ([\w+/=]+) -->", path.read_bytes())
    if found is None:
        return None
    try:
        with np.load(io.BytesIO(base64.b64decode(found[1]))) as arrays:
            described = json.loads(str(arrays["described"])) | {"source": path.name}
            return restore(arrays["points"], arrays["cells"], dict(arrays), described)[0]
    except Exception:  # a damaged archive can trip its reader anywhere
        raise InputError("the file is damaged; save the mesh again") from None

"""A mesh as plain arrays, for a result file to hold whole."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp

from rdmepar.mesh.geometry import Geometry, Layer
from rdmepar.mesh.mesh import Mesh
from rdmepar.mesh.region import Region

_OPTIONAL = ("end_areas", "areas", "periods")


def to_arrays(mesh: Mesh, regions: list[Region]) -> dict[str, np.ndarray]:
    """All but the points and cells. Regions are masks over layers, whose order `topology.faces` fixes."""
    geometry = mesh.geometry
    arrays: dict[str, np.ndarray] = {}
    for layer in filter(None, (geometry.cells, geometry.wall)):
        arrays |= {f"{layer.name}_shares": layer.shares, f"{layer.name}_breadth": layer.breadth}
    arrays |= {name: values for name in _OPTIONAL if (values := getattr(geometry, name)) is not None}
    if geometry.periods is not None:
        arrays["all_cells"] = mesh.cells  # those that wrap round are not drawn
    if geometry.connections is not None:
        arrays["connections"] = np.column_stack(sp.find(geometry.connections))
    for index, region in enumerate(regions):
        arrays[f"region_{index}"] = np.packbits(region.mask)
    return arrays


def describe(mesh: Mesh, regions: list[Region]) -> dict:
    """`regions` are all that are to be stored: the mesh's named ones, and any others."""
    names = {name: regions.index(region) for name, region in mesh.regions.items()}
    return {"source": mesh.source, "repairs": mesh.repairs, "layers": [r.layer.name for r in regions], "names": names}


def restore(
    points: np.ndarray, cells: np.ndarray, arrays: Mapping[str, np.ndarray], described: dict
) -> tuple[Mesh, list[Region]]:
    cells = arrays.get("all_cells", cells)

    def layer(name: str, dimension: int) -> Layer:
        return Layer(name, cells, arrays[f"{name}_shares"], arrays[f"{name}_breadth"], dimension)

    geometry = Geometry(points, layer("cells", 3), layer("wall", 2) if "wall_shares" in arrays else None)
    for name in _OPTIONAL:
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

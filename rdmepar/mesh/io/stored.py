"""A mesh as plain arrays, for a result file to hold whole."""

from typing import Protocol

import numpy as np
import scipy.sparse as sp

from rdmepar.mesh.geometry import Geometry
from rdmepar.mesh.region import Region, Regions

OPTIONAL = ("end_areas", "areas", "periods")


class Storable(Protocol):
    """This is what the writers read of a `Mesh`, which itself calls them."""

    geometry: Geometry
    regions: Regions
    source: str
    repairs: list[str]

    @property
    def points(self) -> np.ndarray: ...

    @property
    def cells(self) -> np.ndarray: ...

    @property
    def volumes(self) -> np.ndarray: ...

    @property
    def dimension(self) -> int: ...


def to_arrays(mesh: Storable, regions: list[Region]) -> dict[str, np.ndarray]:
    """All but the points and cells. Regions are masks over layers, whose order `topology.faces` fixes."""
    geometry = mesh.geometry
    arrays: dict[str, np.ndarray] = {}
    for layer in filter(None, (geometry.cells, geometry.wall)):
        arrays |= {f"{layer.name}_shares": layer.shares, f"{layer.name}_breadth": layer.breadth}
    arrays |= {name: values for name in OPTIONAL if (values := getattr(geometry, name)) is not None}
    if geometry.periods is not None:
        arrays["all_cells"] = mesh.cells  # those that wrap round are not drawn
    if geometry.connections is not None:
        arrays["connections"] = np.column_stack(sp.find(geometry.connections))
    for index, region in enumerate(regions):
        arrays[f"region_{index}"] = np.packbits(region.mask)
    return arrays


def describe(mesh: Storable, regions: list[Region]) -> dict:
    """`regions` are all that are to be stored: the mesh's named ones, and any others."""
    names = {name: regions.index(region) for name, region in mesh.regions.items()}
    return {"source": mesh.source, "repairs": mesh.repairs, "layers": [r.layer.name for r in regions], "names": names}

"""A mesh as ParaView is shown it, and as a .vtu file that keeps all of it."""

import base64
import io
import json
import zlib
from pathlib import Path
from urllib.parse import quote
from xml.sax.saxutils import quoteattr

import numpy as np

from rdmepar.errors import InputError
from rdmepar.files import replacing
from rdmepar.mesh.io import stored
from rdmepar.mesh.io.stored import Storable

CELL_TYPES = {0: 1, 1: 3, 2: 5, 3: 10}  # by dimension: vertex, line, triangle, tetrahedron


def _label(region: str) -> str:
    """Signs that mean something in an HDF5 path, or to VTK's reader, are written as in a URL."""
    return "region " + "".join(
        c if c.isalnum() or c in " _-:" else quote(c, safe="").replace(".", "%2E") for c in region
    )


def fixed_point_arrays(mesh: Storable) -> dict[str, np.ndarray]:
    regions = {_label(name): (region.sizes > 0).astype(np.uint8) for name, region in mesh.regions.items() if region}
    return {"subvolume size": mesh.volumes, **regions}


def drawn_cells(mesh: Storable) -> np.ndarray:
    return mesh.cells[mesh.geometry.drawn(mesh.cells)]


def cell_arrays(mesh: Storable) -> dict[str, np.ndarray]:
    return {
        _label(name): np.asarray(region.mask.all(axis=1), np.uint8)[mesh.geometry.drawn(mesh.cells)]
        for name, region in mesh.regions.items()
        if region.layer is mesh.geometry.cells
    }


OPENING = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="{}" version="1.0" byte_order="LittleEndian" '
    'header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
)


def _array(name: str, values: np.ndarray) -> str:
    raw = values.astype(values.dtype.newbyteorder("<")).tobytes()
    packed = zlib.compress(raw, 1)
    sizes = np.array([1, len(raw), len(raw), len(packed)], "<u8")
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize)
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
    text = (base64.b64encode(sizes.tobytes()) + base64.b64encode(packed)).decode()
    return f'<DataArray type="{kind}" Name={quoteattr(name)}{components} format="binary">{text}</DataArray>\n'


def data_arrays(arrays: dict[str, np.ndarray]) -> str:
    return "".join(_array(name, values) for name, values in arrays.items())


def common_part(mesh: Storable) -> str:
    """All of a step's file up to its own arrays."""
    drawn = drawn_cells(mesh)
    count, corners = drawn.shape
    cells = {
        "connectivity": drawn.ravel(),
        "offsets": np.arange(1, count + 1) * corners,
        "types": np.full(count, CELL_TYPES[mesh.dimension], np.uint8),
    }
    return (
        f"{OPENING.format('UnstructuredGrid')}<UnstructuredGrid>\n"
        f'<Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{count}">\n'
        f"<Points>{_array('Points', mesh.points)}</Points>\n<Cells>{data_arrays(cells)}</Cells>\n"
        f"<CellData>{data_arrays(cell_arrays(mesh))}</CellData>\n"
        f"<PointData>{data_arrays(fixed_point_arrays(mesh))}"
    )


def save(mesh: Storable, path: Path) -> None:
    """What VTK has no place for, such as a tube's radii or a region of facets, goes into a comment."""
    if path.suffix.lower() != ".vtu":
        raise InputError(f"{path}: a mesh is saved as .vtu")
    regions = list(dict.fromkeys(mesh.regions.values()))
    arrays = stored.to_arrays(mesh, regions) | {"points": mesh.points, "cells": mesh.cells}
    np.savez_compressed(own := io.BytesIO(), described=json.dumps(stored.describe(mesh, regions)), **arrays)  # type: ignore[arg-type]
    shown = f"{common_part(mesh)}</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"
    with replacing(path) as temporary:
        temporary.write_text(f"{shown}<!-- rdmepar mesh 1: {base64.b64encode(own.getvalue()).decode()} -->\n", "utf-8")

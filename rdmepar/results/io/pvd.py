"""A .pvd collection of .vtu files, for ParaView before 5.12. The mesh is encoded once, however many steps repeat it."""

import base64
import tempfile
import zlib
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from rdmepar.files import check_writable, replacing, write_errors
from rdmepar.mesh.mesh import Mesh
from rdmepar.results.data import ResultData
from rdmepar.results.io import vtk_arrays

_OPENING = (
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


def _arrays(arrays: dict[str, np.ndarray]) -> str:
    return "".join(_array(name, values) for name, values in arrays.items())


def _common_part(mesh: Mesh) -> str:
    """All of a step's file up to its own arrays."""
    drawn = vtk_arrays.drawn_cells(mesh)
    count, corners = drawn.shape
    cells = {
        "connectivity": drawn.ravel(),
        "offsets": np.arange(1, count + 1) * corners,
        "types": np.full(count, vtk_arrays.CELL_TYPES[mesh.dimension], np.uint8),
    }
    return (
        f"{_OPENING.format('UnstructuredGrid')}<UnstructuredGrid>\n"
        f'<Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{count}">\n'
        f"<Points>{_array('Points', mesh.points)}</Points>\n<Cells>{_arrays(cells)}</Cells>\n"
        f"<CellData>{_arrays(vtk_arrays.cell_arrays(mesh))}</CellData>\n"
        f"<PointData>{_arrays(vtk_arrays.fixed_point_arrays(mesh))}"
    )


def write(result: ResultData, path: Path) -> None:
    check_writable(path)
    folder, common = path.with_name(f"{path.stem}_steps"), _common_part(result.mesh)
    names = [f"step_{index:06d}.vtu" for index in range(len(result.times))]
    with write_errors(path), tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as staging:
        files = (Path(staging, name) for name in names)
        for block in result.fields.blocks():
            arrays = dict(vtk_arrays.changing_arrays(result, block))
            for row in range(len(block)):
                own = _arrays({name: values[row] for name, values in arrays.items()})
                next(files).write_text(f"{common}{own}</PointData>\n</Piece></UnstructuredGrid></VTKFile>\n", "utf-8")
        folder.mkdir(exist_ok=True)
        for stale in folder.glob("step_" + "[0-9]" * 6 + ".vtu"):
            stale.unlink()
        for name in names:
            Path(staging, name).replace(folder / name)
    steps = zip(result.times.tolist(), names, strict=True)
    listed = "".join(f'<DataSet timestep="{t!r}" file={quoteattr(f"{folder.name}/{name}")}/>\n' for t, name in steps)
    with replacing(path) as temporary:
        temporary.write_text(f"{_OPENING.format('Collection')}<Collection>\n{listed}</Collection></VTKFile>\n", "utf-8")

"""A .pvd collection of .vtu files, for ParaView before 5.12. The mesh is encoded once, however many steps repeat it."""

import tempfile
from pathlib import Path
from xml.sax.saxutils import quoteattr

from rdmepar.files import check_writable, replacing, write_errors
from rdmepar.mesh.io import vtu
from rdmepar.results.data import ResultData
from rdmepar.results.io import vtk_arrays


def write(result: ResultData, path: Path) -> None:
    check_writable(path)
    folder, common = path.with_name(f"{path.stem}_steps"), vtu.common_part(result.mesh)
    names = [f"step_{index:06d}.vtu" for index in range(len(result.times))]
    with write_errors(path), tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as staging:
        files = (Path(staging, name) for name in names)
        for block in result.fields.blocks():
            arrays = dict(vtk_arrays.changing_arrays(result, block))
            for row in range(len(block)):
                own = vtu.data_arrays({name: values[row] for name, values in arrays.items()})
                next(files).write_text(f"{common}{own}</PointData>\n</Piece></UnstructuredGrid></VTKFile>\n", "utf-8")
        folder.mkdir(exist_ok=True)
        for stale in folder.glob("step_" + "[0-9]" * 6 + ".vtu"):
            stale.unlink()
        for name in names:
            Path(staging, name).replace(folder / name)
    steps = zip(result.times.tolist(), names, strict=True)
    listed = "".join(f'<DataSet timestep="{t!r}" file={quoteattr(f"{folder.name}/{name}")}/>\n' for t, name in steps)
    with replacing(path) as temporary:
        temporary.write_text(
            f"{vtu.OPENING.format('Collection')}<Collection>\n{listed}</Collection></VTKFile>\n", "utf-8"
        )

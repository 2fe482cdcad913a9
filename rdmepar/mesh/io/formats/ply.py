"""Read PLY with plyfile. Without the extra `mesher`, meshio reads the commonest form."""

import importlib.util
import re
from pathlib import Path

import numpy as np

from rdmepar.errors import InputError
from rdmepar.mesh.io.formats import through_meshio
from rdmepar.mesh.io.formats.surfaces import add_polygons
from rdmepar.mesh.raw import RawMesh

# A face's list of corners has one of these names. The format's description has the second, and most programs the first.
_CORNERS = ("vertex_indices", "vertex_index")


def read(path: Path) -> RawMesh:
    if importlib.util.find_spec("plyfile") is None:
        try:
            return through_meshio.read(path)
        except (Exception, SystemExit):  # meshio may trip anywhere
            raise InputError(
                'this PLY file is damaged, or needs plyfile; in the rdmepar checkout run: pip install ".[mesher]"'
            ) from None
    import plyfile

    with through_meshio.tidied(path) as whole:
        data = whole.read_bytes()
        header, end, body = data.partition(b"end_header")
        # Comments may be in any language, and blank lines anywhere in text.
        header = re.sub(rb"(?m)^(?:(?:comment|obj_info)\b.*|[ \t\r]*)\n", b"", header)
        if re.search(rb"(?m)^property .*\bu?int64\b", header):  # not in the format, but meshio writes it
            return through_meshio.read(path)
        header = re.sub(rb"[ \t]+(?=\r?\n)", b"", header)
        if b"format ascii" in header:
            body = re.sub(rb"\n\s*\n", b"\n", body.lstrip(b" \t"))
        whole.write_bytes(header + end + body)
        elements = {element.name: element.data for element in plyfile.PlyData.read(whole, mmap=False)}
    raw = RawMesh(np.column_stack([elements["vertex"][axis] for axis in "xyz"]))
    if "face" in elements:
        add_polygons(raw, [face.tolist() for face in _lists_of_corners(elements["face"])])
    if "tristrips" in elements:
        for strips in _lists_of_corners(elements["tristrips"]):
            triangles = np.lib.stride_tricks.sliding_window_view(strips, 3)
            raw.add("triangle", triangles[(triangles >= 0).all(axis=1)])  # -1 ends a strip
    if not raw.blocks:
        raise InputError("it holds points, and no faces; make a surface of them first, as with MeshLab")
    return raw


def _lists_of_corners(rows: np.ndarray) -> np.ndarray:
    for name in _CORNERS:
        if rows.dtype.names is not None and name in rows.dtype.names:
            return rows[name]
    raise InputError("its faces have no list called vertex_indices or vertex_index; export it again")

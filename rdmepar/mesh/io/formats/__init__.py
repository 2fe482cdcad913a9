"""Readers, one to a format. Each gives a RawMesh."""

from pathlib import Path

from rdmepar import limits
from rdmepar.errors import InputError
from rdmepar.files import check_readable, decode, read_text
from rdmepar.mesh.io.formats import abaqus, comsol, gmsh, ply, surfaces, swc, tetgen, through_meshio, xml_meshes
from rdmepar.mesh.raw import RawMesh

# These readers take the file's text.
_FROM_TEXT = {
    ".inp": abaqus.read,
    ".mphtxt": comsol.read,
    ".swc": swc.read,
    ".obj": surfaces.read_obj,
    ".off": surfaces.read_off,
}
# These readers take the file's path. Any other suffix goes to meshio.
_FROM_PATH = {
    ".xml": xml_meshes.read,
    ".node": tetgen.read,
    ".ele": tetgen.read,
    ".face": tetgen.read,
    ".stl": surfaces.read_stl,
    ".vtp": surfaces.read_vtp,
    ".ply": ply.read,
}


def read_raw(path: Path) -> RawMesh:
    check_readable(path, limits.MESH_FILE_BYTES)
    try:
        return _read(path)
    except InputError:
        raise
    except (Exception, SystemExit) as error:  # a damaged file can trip a reader anywhere
        cause = f"{type(error).__name__}: {str(error)[:150]}".removesuffix(": ")
        raise InputError(
            f"this is not a whole {path.suffix} mesh: it is truncated, damaged or of another format ({cause}); "
            "export it again"
        ) from error


def _read(path: Path) -> RawMesh:
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        head = file.read(4096)
    if b"$MeshFormat" in head and b"\n" in head:
        return gmsh.read(path.read_bytes())
    if "$MeshFormat" in decode(head):
        return gmsh.read(read_text(path, limits.MESH_FILE_BYTES).encode())
    if suffix == ".msh":
        raise InputError("this is not a Gmsh mesh of version 2.2 or 4.1: it does not start with $MeshFormat")
    if suffix in _FROM_TEXT:
        return _FROM_TEXT[suffix](read_text(path, limits.MESH_FILE_BYTES))
    return _FROM_PATH.get(suffix, through_meshio.read)(path)

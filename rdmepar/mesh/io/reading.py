"""From a file to a Mesh."""

from typing import Any

from rdmepar.errors import checks_keywords, located
from rdmepar.files import PathLike, as_path
from rdmepar.mesh.io.restoring import saved_mesh
from rdmepar.mesh.mesh import Mesh


@checks_keywords
def read_mesh(
    path: PathLike, unit: str | None = None, *, cross_section: Any = None, thickness: Any = None, merge: bool = True
) -> Mesh:
    """Read a mesh with its regions. What had to be mended is listed in `Mesh.repairs`.

    Args:
        path: Gmsh, Abaqus, TetGen, DOLFIN XML, STEPS XML, VTK, VTU, XDMF, Medit, COMSOL or SWC; or, as a sheet,
            STL, OBJ, PLY, OFF or VTP.
        unit: The unit of the coordinates. By default um, or metres for STEPS XML, which is always in metres.
        cross_section: For a 1-D mesh. Default 1 um^2.
        thickness: For a 2-D mesh. Default 1 um.
        merge: Whether vertices in the same place become one. Either way, a warning says so.

    Returns:
        A `Mesh`, in um.

    Example:
        >>> rp.Mesh.line(500, 11).save("axon.vtu")
        >>> rp.read_mesh("axon.vtu").extent()
        '500 x 0 x 0 um'
    """
    from rdmepar.mesh.io.formats import read_raw

    file = as_path(path)
    with located(file):
        is_as_saved = unit in (None, "um") and cross_section is None and thickness is None
        if file.suffix.lower() == ".vtu" and file.is_file() and is_as_saved and (saved := saved_mesh(file)):
            return saved
        raw = read_raw(file)
        return Mesh.from_raw(raw, unit or raw.unit or "um", cross_section, thickness, merge, file.name)

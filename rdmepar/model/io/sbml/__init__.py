"""SBML levels 2 and 3, through libsbml. A model is read with its meaning intact, or refused by name."""

from collections.abc import Mapping
from typing import Any

from rdmepar.errors import checks_keywords, located
from rdmepar.files import PathLike, as_path
from rdmepar.mesh.mesh import Mesh, RegionLike
from rdmepar.model.model import Model


@checks_keywords
def read_sbml(
    path: PathLike,
    mesh: Mesh | None = None,
    *,
    diffusion: Any = None,
    regions: Mapping[str, RegionLike] | None = None,
    substance_unit: str | None = None,
    volume: Any = None,
) -> Model:
    """Read an SBML file. Amounts become numbers of molecules, and time seconds. Parameters keep the file's values.

    Args:
        path: The file, or an ``.omex`` archive that holds it.
        mesh: Put the model on this mesh. Concentrations and rate constants are kept, so a mesh of another size than
            the compartment holds another number of molecules; a warning says so.
        diffusion: With a mesh: one constant for all species, or a mapping from species to theirs.
        regions: With a mesh and more than one compartment: the region of each.
        substance_unit: Such as "item" or "nmol", in place of the units of amounts that the file states or implies.
        volume: Scale all compartments alike, to this size for the largest, and keep the concentrations. Many files
            say one litre, and mean any volume.

    Returns:
        A `Model`, to which more may be added.
    """
    from rdmepar.model.io.sbml.document import load
    from rdmepar.model.io.sbml.importer import Importer

    file = as_path(path)
    with located(file):
        document = load(file)
        return Importer(document.getModel(), mesh, diffusion, regions, substance_unit, volume).model

"""Checking where a potential is, and the units of what acts on it."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from rdmepar import units
from rdmepar.errors import InputError, warn
from rdmepar.mesh import topology
from rdmepar.mesh.mesh import Mesh
from rdmepar.mesh.region import KINDS, Region
from rdmepar.model import placement
from rdmepar.model.expressions.dimensions import Dimensions, as_counts
from rdmepar.model.expressions.scope import Scope, Value
from rdmepar.model.expressions.tree import Node
from rdmepar.units import Dimension

_KINDS = {
    units.CAPACITANCE_BY_AREA: "a capacitance by area, such as '1 uF/cm^2'",
    units.RESISTIVITY: "a resistivity, such as '100 ohm cm'",
    units.CONDUCTANCE: "that of one channel, such as '20 pS'",
    units.CONDUCTANCE_BY_AREA: "a conductance by area, such as '0.3 mS/cm^2'",
}
_OTHER_CONDUCTANCE = {
    units.CONDUCTANCE: "; for a conductance by area, leave out through=",
    units.CONDUCTANCE_BY_AREA: "; for one channel, name the open state with through=; or divide a total by its area",
}


def with_unit(scope: Scope, value: Value, wanted: Dimension, what: str) -> Node:
    """Return a formula that must carry its unit, as no bare number would be safe to guess."""
    found = value.dimension
    if found is None:  # A bare number in a sum hides the units of the whole, so those of its parts must tell.
        stated = [one for one in Dimensions(scope, as_counts).stated(value.node) if one.current]
        found = wanted if wanted in stated else next(iter(stated), None)
    if found is None:
        raise InputError(f"{what} has no unit; it must be {_KINDS[wanted]}")
    if found != wanted:
        hint = _OTHER_CONDUCTANCE.get(wanted, "") if found in _OTHER_CONDUCTANCE else ""
        raise InputError(f"{what} has the units of {found}, but must be {_KINDS[wanted]}{hint}")
    return value.node


def in_millivolts(value: Value, what: str) -> Node:
    if value.dimension not in (None, units.POTENTIAL):
        raise InputError(f"{what} has the units of {value.dimension}, but must be a potential, such as '-65 mV'")
    return value.node


def membrane_and_inside(mesh: Mesh, membrane: Any, inside: Any) -> tuple[Region, Region]:
    """Return the surface, and the cells that it bounds. Cells with no part of it are left out."""
    if mesh.dimension == 0 and mesh.geometry.areas is None:
        raise InputError("a well-mixed model needs the area of its membrane; give Model an area=, such as '100 um^2'")
    if membrane is None:
        membrane = mesh.wall() if mesh.dimension == 1 else "boundary"
    surface = mesh.region(membrane)
    volume = mesh.region(inside)
    name = placement.region_name(mesh, surface)
    if surface.dimension != 2:
        raise InputError(
            f"the membrane {name} is a {KINDS[surface.dimension]}, and encloses nothing; name a surface, such as "
            "'boundary', mesh.wall() or mesh.interface(a, b)"
        )
    if volume.layer is not mesh.geometry.cells:
        raise InputError(f"inside must be a volume, and {placement.region_name(mesh, volume)} is none")
    surface &= volume
    if not surface:
        raise InputError(f"the membrane {name} encloses nothing: it is empty, or does not touch the volume inside=")
    if surface.layer.name == "facets" and np.any(volume.sides()[surface.members] > 1):
        raise InputError(
            f"the membrane {name} encloses nothing, as the same volume lies on both of its sides; name the one that "
            "is its inside with inside="
        )
    if mesh.dimension == 1 and surface.layer.name == "facets":
        warn(f"on a line or a tree, {name} is only the cut ends; for the whole membrane, give membrane=mesh.wall()")
    labels = cells_of(volume)
    has_membrane = np.isin(labels, labels[surface.vertices])
    if not has_membrane[volume.vertices].all():
        volume = Region(mesh.geometry, volume.layer, volume.mask & has_membrane[volume.layer.simplices])
    return surface, volume


def cells_of(inside: Region) -> np.ndarray:
    """Return the separate cell that each subvolume is in, numbered from 0; or -1 outside."""
    count = len(inside.sizes)
    if inside.has_whole_cells and inside.geometry.connections is None:
        labels = topology.components(count, inside.cells)[1]
    else:
        labels = connected_components(inside.conductances())[1]
    cells = np.full(count, -1)
    cells[inside.vertices] = np.unique(labels[inside.vertices], return_inverse=True)[1]
    return cells

"""Read the [mesh] and [regions] tables of a model file."""

import functools
import operator
from pathlib import Path
from typing import Any

import numpy as np

from rdmepar import units
from rdmepar.errors import InputError
from rdmepar.mesh.io.formats import stacks
from rdmepar.mesh.io.reading import read_mesh
from rdmepar.mesh.mesh import Mesh
from rdmepar.mesh.region import Region
from rdmepar.model.expressions.scope import Scope
from rdmepar.model.io.toml_tables import Table

# Each of these keys has a table of arguments for a constructor of Mesh.
_SHAPES: dict[str, Any] = {
    "line": Mesh.line,
    "box": Mesh.box,
    "ball": Mesh.ball,
    "disc": Mesh.disc,
    "cylinder": Mesh.cylinder,
    "compartments": Mesh.from_volumes,
}
# These keys are passed on to `Mesh.from_image`.
_IMAGE_OPTIONS = ("voxel", "names", "time", "channel")
# These keys are passed on to `read_mesh`.
_FILE_OPTIONS = ("unit", "cross_section", "thickness", "merge")
# These keys name a file from which a mesh is built. Such files have these suffixes.
_BUILT = {"surface": (".stl", ".obj", ".ply", ".off", ".vtp"), "image": stacks.SUFFIXES}
# These keys make a region from a list of others.
_SET_OPERATIONS = {"union": operator.or_, "intersection": operator.and_, "difference": operator.sub}


def mesh_of(document: Table, file: Path | None, unit: str | None) -> Mesh | None:
    """Return the mesh with its regions, or None for a well-mixed model. `file` and `unit` override the document's."""
    table = document.table("mesh")
    table.allow(["file", *_FILE_OPTIONS, *_SHAPES, *_BUILT, "spacing", *_IMAGE_OPTIONS, "refined"])
    refinements = _refinements(table)
    table.entries = {key: value for key, value in table.entries.items() if key != "refined"}
    mesh = _unrefined(document, table, file, unit)
    if mesh is None:
        return None
    # Regions are drawn as late as they can be, as a small one may have no cell before the mesh is fine there.
    regions = document.table("regions")
    has_regions = False
    for refinement in refinements:
        near = refinement.get("near")
        if not has_regions and any(name in regions for name in _names_in(near)):
            _add_regions(mesh, regions)
            has_regions = True
        mesh = refinement.call(mesh.refined)
    if not has_regions:
        _add_regions(mesh, regions)
    return mesh


def _refinements(table: Table) -> list[Table]:
    """`true` halves every edge, a table has the arguments of `Mesh.refined`, and a list has several of either."""
    given = table.get("refined", False)
    listed = given if isinstance(given, list) else [given]
    entries = [entry for entry in listed if entry is not False]
    if not all(entry is True or isinstance(entry, dict) for entry in entries):
        with table.at("refined"):
            raise InputError('it must be true, or as in { near = "pore", spacing = 0.02 }; or a list of those')
    return [Table({} if entry is True else entry, table.path, text="", name="mesh.refined") for entry in entries]


def _names_in(near: Any) -> list[str]:
    return [entry for entry in (near if isinstance(near, list) else [near]) if isinstance(entry, str)]


def _unrefined(document: Table, table: Table, file: Path | None, unit: str | None) -> Mesh | None:
    sources = [key for key in ("file", *_SHAPES, *_BUILT) if key in table]
    with table.at():
        if "mesh" in document and "volume" in document:
            raise InputError("give either [mesh] or volume, not both")
        if "mesh" in document and file is None and len(sources) != 1:
            raise InputError(f"give exactly one of the keys file, {', '.join([*_SHAPES, *_BUILT])}")
        if unit is not None and file is None and sources not in (["file"], ["surface"]):
            raise InputError("--unit is for a mesh file, and the model names none; add --mesh")
        if table.get("merge", True) not in (True, False):
            raise InputError("merge must be true or false")
    options: dict[str, Any] = {key: table.get(key) for key in _FILE_OPTIONS if key in table}
    if unit:
        options["unit"] = unit
    if sources in (["surface"], ["image"]) and (file is None or file.suffix.lower() in _BUILT[sources[0]]):
        return _built(table, sources[0], file, unit)
    if file is not None:
        return read_mesh(file, **options)
    if sources == ["file"]:
        path = table.allow(["file", *_FILE_OPTIONS]).file("file")
        with table.at("file"):
            return read_mesh(path, **options)
    if not sources:
        return None
    shape = sources[0]
    return table.allow(sources).table(shape).call(_SHAPES[shape])


def _built(table: Table, key: str, file: Path | None, unit: str | None) -> Mesh:
    """Build a mesh from a surface or an image, as `key` says."""
    own_keys = ["unit"] if key == "surface" else [*_IMAGE_OPTIONS, "thickness"]
    table.allow([key, "spacing", *own_keys])
    options: dict[str, Any] = {name: value for name, value in table.entries.items() if name != key}
    if unit:
        options["unit"] = unit
    source: Any
    if file is not None:
        source = file
    elif isinstance(table.get(key), dict):
        several = table.table(key)
        source = {name: several.file(name) for name in several.entries}
    else:
        source = table.file(key)
    with table.at(key):
        return Mesh.from_surface(source, **options) if key == "surface" else Mesh.from_image(source, **options)


def _add_regions(mesh: Mesh, regions: Table) -> None:
    for name in regions.entries:
        keys = ["where", "of", *_SET_OPERATIONS, "interface", "boundary_of", "subvolumes", "nearest", "wall"]
        table = regions.table(name).allow(keys)
        with table.at():
            region = _base_region(mesh, {key: value for key, value in table.entries.items() if key != "where"})
            if "where" in table:
                region = region.where(_predicate(table.get("where")))
            mesh.add_region(name, region)


def _predicate(text: Any) -> Any:
    """Return a function that evaluates a condition on the position at each of some points."""
    condition = Scope().read(text, allow=["position"]).node
    return lambda points: np.broadcast_to(condition.evaluate(lambda axis: points[:, axis.value]) != 0, len(points))


def _base_region(mesh: Mesh, entries: dict[str, Any]) -> Region:
    match list(entries.items()):
        case []:
            return mesh.whole
        case [("of", name)]:
            return mesh.region(name)
        case [("boundary_of", name)]:
            return mesh.region(name).boundary()
        case [("interface", [first, second])]:
            return mesh.interface(first, second)
        case [("wall", True)]:
            return mesh.wall()
        case [("subvolumes", which)]:
            return mesh.subvolumes(_predicate(which) if isinstance(which, str) else which)
        case [("nearest", [*place])] if 1 <= len(place) <= 3:
            return mesh.subvolumes([mesh.nearest([units.convert(x, units.LENGTH, "a position") for x in place])])
        case [(key, [_, _, *_] as names)] if key in _SET_OPERATIONS:
            return functools.reduce(_SET_OPERATIONS[key], map(mesh.region, names))
    raise InputError(
        "beside where, a region takes one of: of, boundary_of (a name); union, intersection, difference, interface "
        "(a list of names); subvolumes (numbers or a condition); nearest (a position); wall = true"
    )

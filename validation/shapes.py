"""Meshes for the validation problems."""

import numpy as np
from scipy.spatial import Delaunay

import rdmepar as rp


def disc_arrays(radius, rings):
    circles = [
        np.exp(2j * np.pi * (np.arange(6 * k) + 0.37 * k) / (6 * k)) * radius * k / rings for k in range(1, rings + 1)
    ]
    flat = np.concatenate([[0], *circles])
    points = np.column_stack([flat.real, flat.imag])
    return points, Delaunay(points).simplices


def disc(radius, rings):
    return rp.Mesh.from_arrays(*disc_arrays(radius, rings))


def tube(start, end, radius, layers, rings=1):
    """Along x, with the end faces as regions "left" and "right"."""
    section, triangles = disc_arrays(radius, rings)
    count = len(section)
    points = np.column_stack([np.repeat(np.linspace(start, end, layers), count), np.tile(section, (layers, 1))])
    wedges = np.concatenate([np.hstack([triangles, triangles + count]) + k * count for k in range(layers - 1)])
    mesh = rp.Mesh.from_arrays(points, {"wedge": wedges})
    mesh.add_region("left", mesh.regions["boundary"].where(lambda x, y, z: x < start + 1e-9))
    mesh.add_region("right", mesh.regions["boundary"].where(lambda x, y, z: x > end - 1e-9))
    return mesh


def ring(inner, outer, width, steps):
    """A solid ring around z, with its outer face as the region "face"."""
    angle, radius, z = np.meshgrid(
        2 * np.pi * np.arange(steps) / steps, [inner, outer], np.linspace(0, width, 5), indexing="ij"
    )
    points = np.stack([radius * np.cos(angle), radius * np.sin(angle), z], axis=-1).reshape(-1, 3)
    index = np.arange(len(points)).reshape(angle.shape)
    following = np.roll(index, -1, axis=0)
    round_a_face = [index[:, 0], index[:, 1], following[:, 1], following[:, 0]]
    corners = [part[:, :-1] for part in round_a_face] + [part[:, 1:] for part in round_a_face]
    mesh = rp.Mesh.from_arrays(points, np.stack(corners, axis=-1).reshape(-1, 8))
    mesh.add_region(
        "face", mesh.regions["boundary"].where(lambda x, y, z: np.hypot(x, y) > outer - 0.1 * (outer - inner))
    )
    return mesh


def gmsh_file(path, build, size=None, **options):
    """Mesh what `build(gmsh)` draws, with Gmsh's defaults but for `options` such as MshFileVersion=2.2."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        build(gmsh)
        gmsh.model.occ.synchronize()
        partitions = options.pop("partitions", 0)
        for name, value in (options | ({"MeshSizeMin": size, "MeshSizeMax": size} if size else {})).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(3)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path

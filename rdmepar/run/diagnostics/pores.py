"""Small clamps and small absorbing patches. Each acts through all of the subvolumes on its rim, and so as a larger one.

The constants are fitted to narrow escape from a ball, a target in a ball and a slit: see `validation.resolution`.
"""

import math
from collections.abc import Iterator

import numpy as np

from rdmepar.mesh import elements, topology
from rdmepar.mesh.region import Region
from rdmepar.model.model import Model
from rdmepar.model.parts import Reaction, Species
from rdmepar.model.placement import region_name

_WORST_ERROR = 0.1
_PATCH, _SLIT, _BODY = 0.36, 0.32, 0.35  # the error, over the spacing in radii
_LARGEST_BODY = 0.1  # as a share of the species' volume; a larger one is a wall, and not a target
_FLAT = -0.5  # the cosine of 120 degrees; where the wall turns more sharply at a rim, the flux does not crowd there


def warnings_for(model: Model) -> list[str]:
    found = []
    for what, species, region, speed in _targets(model):
        error, radius, spacing = excess_flux(species, region, speed)
        if error > _WORST_ERROR:
            finer = spacing * _WORST_ERROR / 2 / error
            found.append(
                f"{what} is small for the mesh (about {2 * radius:.2g} um across, at a spacing of {spacing:.2g} um), "
                f"so {species.name} may pass through it about {error:.0%} too fast; refine the mesh there, to a "
                f"spacing of {finer:.1g} um"
            )
    return found


def _targets(model: Model) -> Iterator[tuple[str, Species, Region, float]]:
    """Each with the speed at which it absorbs, in um/s."""
    if model.mesh.dimension < 2:
        return
    for species in model.species.values():
        for clamp in species.clamps if _diffusion(species) else []:
            place = clamp.given_region or clamp.region
            yield f"the clamp on {region_name(model.mesh, place)}", species, place, math.inf
    for reaction in model.reactions:
        if _absorbs(model, reaction):
            species = model.species[next(iter(reaction.reactants))]
            speeds = model.scope.at_vertices(reaction.formula)[reaction.region.vertices]
            yield f"the place of {reaction.name}", species, reaction.region, float(speeds.mean())


def _diffusion(species: Species) -> float:
    """Its fastest constant, if it lives in a volume."""
    return max(one.constant for one in species.diffusion) if species.region.dimension == 3 else 0.0


def _absorbs(model: Model, reaction: Reaction) -> bool:
    if reaction.kind != "rate" or list(reaction.reactants.values()) != [1] or reaction.formula.leaves("time"):
        return False
    name = next(iter(reaction.reactants))
    is_taken = name not in reaction.products or name in reaction.targets
    return is_taken and reaction.region.layer.name == "facets" and _diffusion(model.species[name]) > 0


def excess_flux(species: Species, region: Region, speed: float) -> tuple[float, float, float]:
    """The share by which the flux through a target is too large; and its radius, and the spacing around it."""
    geometry, home = region.geometry, species.region
    if not region.has_whole_cells or not home.has_whole_cells:
        return 0.0, 0.0, 0.0
    if region.layer.name == "facets":
        radius = _radius_of_patch(region & home, _walls(species))
        error = _PATCH
    elif region.layer is home.layer and region.measure < _LARGEST_BODY * home.measure:
        surface = region.boundary()
        is_inside = not surface & home.boundary()
        radius = geometry.dimension * region.measure / surface.measure if is_inside else math.inf
        error = _BODY
    else:
        radius = error = math.inf
    if radius == math.inf:
        return 0.0, 0.0, 0.0
    if geometry.dimension == 2:
        error = _SLIT / max(math.log(np.ptp(geometry.points, axis=0).max() / radius), 1)
    spacing = _spacing_around(region, home)
    # Only that part of the resistance is wrong which lies in diffusion (Berg and Purcell, Biophys. J. 20:193, 1977).
    by_diffusion = 1 / (1 + 4 * _diffusion(species) / (math.pi * radius * speed + 1e-300))
    return error * spacing / radius * by_diffusion, radius, spacing


def _walls(species: Species) -> Region:
    walls = species.region.boundary()
    for interface in species.interfaces:
        walls |= interface.sides[0].contact(interface.sides[1])
    return walls


def _radius_of_patch(patch: Region, walls: Region) -> float:
    """That of a disc with as much rim for its area. The whole end of a rod has no such rim, and so no radius."""
    geometry = patch.geometry
    points, facets, _ = geometry.unwrapped(patch.layer.simplices[patch.members | walls.members])
    is_patch = patch.members[patch.members | walls.members]
    rims, of_facet = topology.faces(facets, facets.shape[1] - 1)
    is_rim = np.bincount(of_facet[is_patch].ravel(), minlength=len(rims)) == 1
    # From the middle of each rim, square to it, into each facet that lies on it.
    rows, columns = np.nonzero(is_rim[of_facet])
    rim = of_facet[rows, columns]
    inwards = points[facets[rows]].mean(axis=1) - points[rims[rim]].mean(axis=1)
    along = points[rims[rim, -1]] - points[rims[rim, 0]]
    inwards -= along * ((inwards * along).sum(axis=1) / (np.square(along).sum(axis=1) + 1e-300))[:, None]
    inwards /= np.linalg.norm(inwards, axis=1, keepdims=True)
    into_patch = np.zeros((len(rims), 3))
    into_patch[rim[is_patch[rows]]] = inwards[is_patch[rows]]
    is_corner = ~is_patch[rows] & ((inwards * into_patch[rim]).sum(axis=1) > _FLAT)
    is_rim[rim[is_corner]] = False
    if geometry.periods is not None:  # the seam is no rim
        ends = np.abs(points[rims][:, :, :, None] - np.outer(geometry.periods, [0, 1])) < 1e-9
        is_rim &= ~(ends.all(axis=1).any(axis=2) & (geometry.periods > 0)).any(axis=1)
    if not is_rim.any():
        return math.inf
    length = elements.measures(points, rims[is_rim]).sum() if geometry.dimension == 3 else is_rim.sum()
    return float((geometry.dimension - 1) * elements.measures(points, facets[is_patch]).sum() / length)


def _spacing_around(region: Region, home: Region) -> float:
    """That of a grid whose cells are as large as those which touch it."""
    cells = home.cells
    is_inside = (region.sizes > 0)[cells]
    touching = is_inside.any(axis=1) & ~is_inside.all(axis=1)
    if not touching.any():
        return 0.0
    points, corners, _ = region.geometry.unwrapped(cells[touching])
    volumes = elements.measures(points, corners)
    return float((math.factorial(region.geometry.dimension) * volumes.mean()) ** (1 / region.geometry.dimension))

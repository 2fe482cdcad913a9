"""Species as pools of molecules. A barrier splits a species, since a vertex on it has a count on either side."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rdmepar.errors import InputError
from rdmepar.mesh.mesh import Mesh
from rdmepar.mesh.region import Region
from rdmepar.model.parts import Reaction, Species


@dataclass(eq=False)
class Pool:
    index: int
    species: Species
    region: Region
    sizes: np.ndarray
    clamp: np.ndarray  # at each vertex, which of the species' clamps holds it, or -1

    @property
    def free(self) -> np.ndarray:
        """Where the pool has a count of its own. A clamped count stays zero, and its level stands in for it."""
        return (self.sizes > 0) & (self.clamp < 0)


def make_pools(all_species: list[Species]) -> dict[str, list[Pool]]:
    pools: dict[str, list[Pool]] = {}
    numbers = itertools.count()
    for species in all_species:
        pools[species.name] = [
            Pool(next(numbers), species, side, side.sizes * species.size_factor, _clamp_at(species, side))
            for side in _sides(species)
        ]
    return pools


def _clamp_at(species: Species, side: Region) -> np.ndarray:
    """A clamp holds whole subvolumes, but does not reach through a barrier."""
    clamp = np.full(len(side.sizes), -1)
    for index, held in enumerate(species.clamps):
        vertices = (held.region & side).vertices
        if np.any(clamp[vertices] >= 0):
            raise InputError(f"two clamps of {species.name} share a subvolume; choose regions that do not touch")
        if held.is_from_total and species.interfaces:
            raise InputError(f"{species.name} has an interface, so clamp it by concentration and not by count")
        clamp[vertices] = index
    return clamp


def _same(first: Region, second: Region) -> bool:
    return np.array_equal(first.mask, second.mask)


def _sides(species: Species) -> list[Region]:
    if not species.interfaces:
        return [species.region]
    sides: list[Region] = []
    rest = species.region
    for side in (side for interface in species.interfaces for side in interface.sides):
        if not any(_same(side, known) for known in sides):
            if side - rest:
                raise InputError(f"the interfaces of {species.name} name volumes that overlap; make them distinct")
            sides.append(side)
            rest -= side
    sides += [rest] if rest else []
    for first, second in itertools.combinations(sides, 2):
        stated = [
            interface
            for interface in species.interfaces
            if any(_same(first, a) and _same(second, b) for a, b in (interface.sides, interface.sides[::-1]))
        ]
        if len(stated) != 1 and first.contact(second):
            raise InputError(
                f"{species.name} has {len(stated)} interfaces between {first} and {second}, which touch; give exactly "
                "one, or join the volumes that it passes between freely into one side"
            )
    return sides


def named_sides(mesh: Mesh, pools: dict[str, list[Pool]]) -> dict[str, Pool]:
    """The pools of the species that have several, under names such as "A in nucleus"."""
    return {names[0]: pool for names, pool in _names_of_sides(mesh, pools)}


def other_side_names(mesh: Mesh, pools: dict[str, list[Pool]]) -> dict[str, str]:
    """For each side, the name after the first of the mesh's regions that fits it, such as a label's number.

    Release 77ffd63 called it that, and its checkpoints are known by these names.
    """
    return {names[0]: names[1] for names, _ in _names_of_sides(mesh, pools)}


def _names_of_sides(mesh: Mesh, pools: dict[str, list[Pool]]) -> Iterator[tuple[tuple[str, str], Pool]]:
    for name, sides in pools.items():
        for number, pool in enumerate(sides if len(sides) > 1 else [], 1):
            fitting = regions_of_side(mesh, pool.species.region, pool.region)
            words = [region for region in fitting if re.fullmatch(r"\w+", region)]
            given = [region for interface in pool.species.interfaces for region in interface.names]
            chosen = [region for region in fitting if region in given and re.fullmatch(r"[\w -]+", region)]
            chosen += sorted(words, key=str.isdigit)
            best, first = (f"{name} in {found[0]}" if found else f"{name} side {number}" for found in (chosen, words))
            yield (best, first), pool


def regions_of_side(mesh: Mesh, home: Region, side: Region) -> list[str]:
    """The names of the regions whose part in a species' `home` is this side of its barrier."""
    volumes = {name: part for name, part in mesh.regions.items() if part.dimension >= side.dimension}
    if side.dimension == 3:
        volumes = {name: part for name, part in volumes.items() if part.layer is side.layer}
    return [name for name, part in volumes.items() if _same(home & part, side)]


def crossings(pools: list[Pool]) -> list[tuple[Reaction, Pool, Pool]]:
    """The passage of a species through its interfaces, as reactions from one pool to another."""
    name = pools[0].species.name
    found = []
    for interface in pools[0].species.interfaces:
        ends = [next(pool for pool in pools if _same(pool.region, side)) for side in interface.sides]
        surface = interface.sides[0].contact(interface.sides[1])
        for speed, (source, target) in zip(interface.permeabilities, (ends, ends[::-1]), strict=True):
            found.append(
                (Reaction(f"passage of {name}", {name: 1}, {name: 1}, "rate", speed, surface, {}), source, target)
            )
    return found

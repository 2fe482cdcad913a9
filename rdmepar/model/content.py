"""A digest of all that a model was told: every argument of every declaration, and the mesh with the regions it names.

A model has no other input, so a declaration that is added later is covered without a word here. The digest reads
nothing that was worked out from those inputs, so it stays the same from one release to the next.
"""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rdmepar.mesh.mesh import Mesh
from rdmepar.mesh.region import Region
from rdmepar.model.declared import DeclaredFunction

_BITS = 26  # of a number that is not whole; the last ones of a sine or an exponential differ between machines


def of_declarations(calls: list[tuple[str, dict[str, Any]]], mesh: Mesh) -> list[tuple[str, Any]]:
    """The content of each call, as plain data."""
    return [(method, _content(arguments, mesh)) for method, arguments in calls]


def digest(declarations: list[tuple[str, Any]], mesh: Mesh, more_regions: Iterable[str]) -> str:
    text = json.dumps([declarations, list(more_regions)], ensure_ascii=False)
    regions = {name: region for name, region in mesh.regions.items() if name == "boundary" or _is_named(name, text)}
    geometry = mesh.geometry
    links = geometry.connections
    shape = {
        "sizes": geometry.cells.shares,
        "breadths": geometry.cells.breadth,
        "periods": geometry.periods,
        "links": None if links is None else [*links.nonzero(), links.data],
        "regions": dict(sorted(regions.items())),
    }
    return hashlib.sha256(json.dumps([text, _content(shape, mesh)]).encode()).hexdigest()[:32]


def _is_named(region: str, text: str) -> bool:
    """A name may stand within a formula, where its spaces do not count."""
    letters = (re.escape(json.dumps(letter, ensure_ascii=False)[1:-1]) for letter in region if letter != " ")
    return re.search(rf"(?<!\w){' *'.join(letters)}(?!\w)", text) is not None


def _content(value: Any, mesh: Mesh) -> Any:
    if isinstance(value, Region):
        return ["region", value.layer.name, _of_array(np.packbits(value.mask)), _of_array(value.sizes)]
    if isinstance(value, DeclaredFunction):
        return ["function", _of_array(value.values_at(mesh.points))]
    if isinstance(value, Mapping):
        return [[_content(key, mesh), _content(entry, mesh)] for key, entry in value.items()]
    if isinstance(value, list | tuple):
        return [_content(entry, mesh) for entry in value]
    if hasattr(value, "magnitude"):
        return [_content(value.magnitude, mesh), f"{value.units:C}"]
    if isinstance(value, np.ndarray):
        return _of_array(value)
    if isinstance(value, np.generic):
        return str(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def _of_array(values: np.ndarray) -> str:
    if values.dtype.kind not in "fiub":
        return hashlib.sha256(str([str(value) for value in values.ravel()]).encode()).hexdigest()[:32]
    numbers = values.astype("<f8")
    if values.dtype.kind == "f" and not np.array_equal(numbers, np.round(numbers)):
        mantissas, exponents = np.frexp(numbers)
        numbers = np.ldexp(np.round(mantissas * 2**_BITS), exponents - _BITS)
    return hashlib.sha256(str(values.shape).encode() + (numbers + 0.0).tobytes()).hexdigest()[:32]

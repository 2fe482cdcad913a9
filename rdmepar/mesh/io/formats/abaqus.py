"""Read Abaqus input files. meshio keeps only the last *Node block, and misplaces sets between *Element blocks."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from rdmepar.errors import InputError, quote, warn
from rdmepar.mesh.io.formats.scanning import parse_numbers
from rdmepar.mesh.raw import Labels, RawMesh, whole_numbers

# The kind of a solid element follows from its number of nodes.
_SOLIDS = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"} | dict.fromkeys((8, 20, 27), "hexahedron")
# So does the kind of a plane or shell element.
_SHEETS = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
# A *System that changes nothing has this origin, this point on x, and this point in the x-y plane.
_GLOBAL_AXES = [0, 0, 0, 1, 0, 0, 0, 1, 0]
# A name of the assembly gets this prefix if a part has the same name.
_ASSEMBLY = "assembly."
# These are the corners of the faces that Abaqus calls S1, S2 and so on, counted from 0.
_FACES: dict[str, list[tuple[int, ...]]] = {
    "tetra": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "wedge": [(0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)],
    "hexahedron": [(0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
}


@dataclass
class _Part:
    """A part has nodes and elements that share one numbering."""

    nodes: list[np.ndarray] = field(default_factory=list)
    elements: list[tuple[str, np.ndarray, str | None]] = field(default_factory=list)  # kind, table, own set
    element_sets: dict[str, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    node_sets: dict[str, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))
    surfaces: list[tuple[str, np.ndarray, str]] = field(default_factory=list)  # name, elements, face
    spellings: dict[tuple[str, str], str] = field(default_factory=dict)

    def name(self, keyword: str, written: str, scope: str) -> str:
        """Abaqus ignores case, and keeps the assembly's names apart from those of its parts."""
        key = keyword, (scope + written).upper()
        is_taken = scope != "" and (keyword, written.upper()) in self.spellings
        return self.spellings.setdefault(key, scope + written if is_taken else written)


def read(text: str) -> RawMesh:
    parts = {"": _Part()}
    instances: dict[str, _Part] = {}
    part = parts[""]
    for keyword, options, body in _keywords(text):
        if keyword == "PART":
            part = parts[options.get("NAME", "").upper()] = _Part()
        elif keyword == "END INSTANCE":
            part = _Part()  # what the assembly itself holds, such as reference points, is no mesh
        elif keyword == "INSTANCE":
            part = parts.setdefault(options.get("PART", "").upper(), _Part())
            if _numbers(body).any() or any(part is placed for placed in instances.values()):
                raise InputError("an *Instance is moved or repeated; export the mesh flat, without parts")
            instances[options.get("NAME", "").upper()] = part
        elif keyword in ("INCLUDE", "NGEN", "ELGEN", "NFILL", "NCOPY", "ELCOPY") or "INPUT" in options:
            raise InputError(f"*{keyword} takes the mesh from elsewhere; export it whole, as one flat file")
        elif _moves_nodes(keyword, options, body):
            raise InputError(f"*{keyword} gives nodes in a local system; export the mesh in global x, y and z")
        elif keyword in ("NODE", "ELEMENT") or not instances:
            _absorb(part, keyword, options, body)
        elif "INSTANCE" in options or len(instances) == 1:
            instance = options.get("INSTANCE", "").upper()
            if instance in instances:
                target = instances[instance]
            elif keyword == "NSET":
                target = part
            else:
                target = next(iter(instances.values()))
            _absorb(target, keyword, options, body, "" if target is part else _ASSEMBLY)
    # A part that the assembly does not place is not in the model.
    placed_parts = instances if instances else parts
    filled = [part for part in placed_parts.values() if part.nodes]
    if not filled:
        raise InputError("there is no *Node block; export the mesh itself")
    raw = RawMesh(np.concatenate([nodes[:, 1:] for part in filled for nodes in part.nodes]))
    offset = 0
    unread = {name for part in filled for name in _unread_surfaces(part)}
    for part in filled:
        _add_part(raw, part, offset, unread)
        offset += sum(map(len, part.nodes))
    for name in sorted(unread):
        warn(f"surface {quote(name)} was left out; give it by faces S1 to S6, not of pyramids, or by SPOS or SNEG")
    return raw


def _moves_nodes(keyword: str, options: dict[str, str], body: str) -> bool:
    if keyword == "SYSTEM":
        axes = _numbers(body).tolist()
        return axes != _GLOBAL_AXES[: len(axes)]
    return keyword == "NMAP" or (keyword == "NODE" and options.get("SYSTEM", "R").upper() != "R")


def _unread_surfaces(part: _Part) -> Iterator[str]:
    """Yield the surfaces with a face that we cannot place. What remains of one would pass for all of it."""
    has_face = any if _numbers_repeat(part) else all  # if numbers repeat, the face tells which kind is meant
    for name, members, face in part.surfaces:
        kinds = {kind for kind, table, _ in part.elements if np.isin(table[:, 0], members).any()}
        if not has_face(_corners(kind, face) for kind in kinds):
            yield name


def _corners(kind: str, face: str) -> tuple[int, ...]:
    if face in ("SPOS", "SNEG") and kind in ("triangle", "quad"):
        return tuple(range(len(_FACES[kind])))  # either side of a shell is the shell
    return {f"S{number}": corners for number, corners in enumerate(_FACES.get(kind, []), 1)}.get(face, ())


def _numbers_repeat(part: _Part) -> bool:
    numbers = np.concatenate([np.zeros(0), *(table[:, 0] for _, table, _ in part.elements)])
    return len(np.unique(numbers)) < len(numbers)


def _keywords(text: str) -> Iterator[tuple[str, dict[str, str], str]]:
    """Yield each keyword in upper case, with its options and the lines of data below it."""
    uncommented = re.sub(r"(?m)^[ \t]*\*\*.*", "", text)
    for section in re.split(r"(?m)^[ \t]*\*", uncommented)[1:]:
        line, _, body = section.partition("\n")
        while line.rstrip().endswith(",") and "=" in body.partition("\n")[0]:
            more, _, body = body.partition("\n")
            line += more
        keyword, *settings = line.split(",")
        pairs = (setting.partition("=") for setting in settings)
        yield keyword.strip().upper(), {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}, body


def _numbers(body: str) -> np.ndarray:
    return parse_numbers(body.replace(",", " "))


def _table(body: str, columns: int) -> np.ndarray:
    values = _numbers(body)
    if len(values) % columns:
        raise InputError("a list of nodes or elements is truncated or ragged; copy or export the file again")
    return values.reshape(-1, columns)


def _absorb(part: _Part, keyword: str, options: dict[str, str], body: str, scope: str = "") -> None:
    """Add the nodes, elements, set or surface under one keyword to the part."""
    if keyword == "NODE" and body.strip():
        body = re.sub(r",[ \t]*(?=,[^\n]*\d)", ",0", body)  # a blank field is a zero
        first_line = body.strip().partition("\n")[0]
        columns = max(len(_numbers(first_line)), 1)
        table = _table(body, columns)[:, :4]
        part.nodes.append(np.pad(table, ((0, 0), (0, 4 - table.shape[1]))))
        if "NSET" in options:
            part.node_sets[part.name("NSET", options["NSET"], scope)].append(table[:, 0])
    elif keyword == "ELEMENT":
        kind, nodes = _element_type(options.get("TYPE", "").upper())
        table = _table(body, 1 + nodes)
        corners_first = table[:, [0, 1, 3, 2]] if (kind, nodes) == ("line", 3) else table
        own = part.name("ELSET", options["ELSET"], scope) if "ELSET" in options else None
        part.elements.append((kind, corners_first, own))
        if own is not None:
            part.element_sets[own].append(table[:, 0])
    elif keyword in ("ELSET", "NSET"):
        sets = part.element_sets if keyword == "ELSET" else part.node_sets
        members = _generated(body) if "GENERATE" in options else _listed(body, sets, scope)
        sets[part.name(keyword, options.get(keyword, ""), scope)].append(members)
    elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT" and "COMBINE" not in options:
        name = part.name(keyword, options.get("NAME", ""), scope)
        if "CROP" in options:
            return
        for line in body.splitlines():
            listed, face, *_ = (*line.split(","), "")
            if listed.strip():
                part.surfaces.append((name, _listed(listed, part.element_sets, scope), face.strip().upper()))


def _element_type(name: str) -> tuple[str, int]:
    """Return the kind of cell and the number of nodes of a type such as C3D4."""
    solid = re.match(r"(?:D|A|F)?C3D(\d+)", name)
    if solid and int(solid[1]) in _SOLIDS:
        return _SOLIDS[int(solid[1])], int(solid[1])
    if re.match("D?CAX", name):
        raise InputError(f"element type {quote(name)} stands for a body of revolution; revolve the mesh into 3-D")
    sheet = re.match(r"(?:STRI|D?S|CP[SE]|[DA]C2D|(?:SF)?M3D|R3D)(\d)", name)
    if sheet and int(sheet[1]) in _SHEETS:
        return _SHEETS[int(sheet[1])], int(sheet[1])
    if rod := re.match(r"(?:T[23]D|DC1D)([23])", name):
        return "line", int(rod[1])
    if beam := re.match(r"B[23]([123])", name):
        return "line", 3 if beam[1] == "2" else 2
    raise InputError(f"element type {quote(name)} is not supported; export solid, shell or truss elements")


def _generated(body: str) -> np.ndarray:
    ranges = [whole_numbers(_numbers(line)).tolist() for line in body.splitlines() if line.strip()]
    if any(len(r) not in (2, 3) or r[1] - r[0] > 10**8 or min(r) < 1 for r in ranges):
        raise InputError("a GENERATE line must be: first, last, step")
    members = [np.zeros(0)]
    for first, last, *rest in ranges:
        increment = rest[0] if rest else 1
        members.append(np.arange(first, last + 1, increment))
    return np.concatenate(members)


def _listed(body: str, sets: dict[str, list[np.ndarray]], scope: str) -> np.ndarray:
    """Return the members that are given by number, or by the name of an earlier set."""
    words = [word.strip().strip('"') for word in re.split(r"[,\n]", body) if word.strip()]
    by_name = {name.upper(): members for name, members in sets.items()}
    by_name |= {name.removeprefix(scope.upper()): members for name, members in by_name.items() if "." in name}
    for word in words:
        if "." in word:
            own = _in_instance(word, sets)
            if own:
                by_name[word.upper()] = own
    named = [members for word in words if word.upper() in by_name for members in by_name[word.upper()]]
    plain = (word.rpartition(".")[2] for word in words if word.upper() not in by_name)
    return np.concatenate([parse_numbers(" ".join(plain)), *named])


def _in_instance(word: str, sets: dict[str, list[np.ndarray]]) -> list[np.ndarray] | None:
    """Return the part's set that the assembly calls instance.set, or None if there is none."""
    wanted = word.rpartition(".")[2].upper()
    return next((members for name, members in sets.items() if name.upper() == wanted), None)


def _is_shown(name: str) -> bool:
    return not name.removeprefix(_ASSEMBLY).startswith("_")


def _add_part(raw: RawMesh, part: _Part, offset: int, unread: set[str]) -> None:
    known = Labels(np.concatenate([nodes[:, 0] for nodes in part.nodes]))
    sets = {name: np.concatenate(members) for name, members in part.element_sets.items() if _is_shown(name)}
    if _numbers_repeat(part):  # Cubit numbers each kind of element from 1
        sets = {name: members for name, members in sets.items() if all(name != own for _, _, own in part.elements)}
    for kind, table, own in part.elements:
        nodes = known.positions(table[:, 1:]) + offset
        groups = {name: np.flatnonzero(np.isin(table[:, 0], members)) for name, members in sets.items()}
        if own:
            groups[own] = np.arange(len(nodes))
        raw.add(kind, nodes, groups)
        for name, members, face in part.surfaces:
            corners = _corners(kind, face)
            if corners and name not in unread:
                facets = nodes[np.isin(table[:, 0], members)][:, corners]
                raw.add({2: "line", 3: "triangle", 4: "quad"}[len(corners)], facets, {name: np.arange(len(facets))})
    for name, lists in part.node_sets.items():
        vertices = known.positions(np.concatenate(lists))[:, None] + offset
        if len(vertices) < len(raw.points) and _is_shown(name):
            raw.add("vertex", vertices, {name: np.arange(len(vertices))})

"""Fuzz our parsers, which may raise nothing but InputError: python -m validation.fuzz SECONDS [NAME...]"""

import random
import re
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import chdir, suppress
from pathlib import Path

import rdmepar as rp
from rdmepar.system.compiler.build import build_system
from tests.mesh import samples
from tests.model import test_sbml, test_toml
from tests.support import BINDING_TOML
from validation.shapes import gmsh_file

WORDS = [
    *b"0 -1 1 2 3 1e308 -1e308 1e999 nan inf 99999999999 9223372036854775808 0.5 1e-320 true [] {} [[1]] [1,2]".split(),
    *b'( ) , ^ ** - + * / % < == ! ? : if else not and t A k hill( min( -> <-> " \'\' "A" "left" # $End * . e'.split(),
    *(text.encode() for text in ("\n", " ", "\0", "µ", "²", "٣", "∅", "①")),
]


def mutate(data, chance):
    for _ in range(chance.choice([1, 1, 1, 2, 5])):
        tokens = list(re.finditer(rb'"[^"\n]*"|[\w.]+|\S', data)) if len(data) < 5000 else []
        start = chance.randrange(len(data) + 1)
        start, end = (
            chance.choice(tokens).span()
            if tokens and chance.random() < 0.7
            else (start, start + chance.choice([0, 1, 4, 40]))
        )
        other = chance.choice(tokens)[0] if tokens else chance.randbytes(end - start)
        data = (
            data[:start] + chance.choice([b"", chance.choice(WORDS), chance.choice(WORDS), other, other]) + data[end:]
        )
    return data


def reaction(**options):
    model = rp.Model()
    model.add_parameter("k", "1 /s")
    for name in "ABC":
        model.add_species(name)
    model.add_reaction(**options)
    build_system(model)


def from_file(name, read):
    def attempt(data):
        Path(name).write_bytes(data)
        read(name)

    return attempt


def from_tetgen(data):
    """One input holds all three files, so that a mutation can land in any of them."""
    for suffix, part in zip(samples.TETGEN, [*data.split(b"\f"), b"", b""], strict=False):
        Path("two" + suffix).write_bytes(part)
    rp.read_mesh("two.node").jump_rates()


def targets(with_gmsh=True):
    """name: (what to call, the inputs to start from)"""
    formulas = [
        "k * hill(A, 2, 3) - B^2",
        "min(A, 1e-3) if t > 2 and not B else exp(-t) % 3",
        "A < 1 ? 2 : piecewise(1, B, 2)",
    ]
    found = {
        "equations": (
            lambda d: reaction(equation=d.decode(errors="replace"), rate=1),
            [b"2 A + B -> 3C", "∅ → A".encode()],
        ),
        "expressions": (
            lambda d: reaction(equation="A -> B", propensity=d.decode(errors="replace")),
            [f.encode() for f in formulas],
        ),
        "units": (
            lambda d: reaction(equation="A + B -> C", rate=d.decode(errors="replace")),
            [b"1e8 1/(M*s)", "2 µm³ s^-1".encode()],
        ),
        "toml": (
            from_file("m.toml", lambda p: build_system(rp.read_model(p))),
            [BINDING_TOML.encode(), test_toml.EVERYTHING.encode()],
        ),
        "sbml": (
            from_file("m.xml", lambda p: build_system(rp.read_sbml(p))),
            [
                Path(test_sbml.write(edit=edit, reversible=True)).read_bytes()
                for edit in (test_sbml.event_in_half_seconds, test_sbml.function, test_sbml.rule)
            ],
        ),
        "table": (
            from_file("t.csv", lambda p: rp.Model().add_table("f", file=p)),
            [b"t (ms),Ca (uM)\n0,1\n2.5,3e-1\n", b'"t [s]";x\n0;1,5\n1;2\n'],
        ),
        "omex": (from_file("m.omex", rp.read_sbml), [Path(test_sbml.archive()).read_bytes()]),
        "tetgen": (from_tetgen, ["\f".join(files.values()).encode() for files in (samples.TETGEN, samples.TETGEN_O2)]),
    }
    texts = {name: [text.encode()] for name, text in (samples.TEXTS | samples.SURFACES).items()}
    for version, binary in [(4.1, 0), (4.1, 1), (2.2, 1)] * with_gmsh:
        made = gmsh_file(
            Path("made.msh"),
            lambda gmsh: gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1),
            9,
            MshFileVersion=version,
            Binary=binary,
        )
        texts["two.msh"].append(made.read_bytes())
    return found | {
        name: (from_file(name, lambda p: rp.read_mesh(p).jump_rates()), seeds) for name, seeds in texts.items()
    }


def inputs(seeds, seed=1):
    chance = random.Random(seed)
    while True:
        yield mutate(chance.choice(seeds), chance)


def fuzz(name, attempt, seeds, seconds):
    deadline, faults = time.monotonic() + seconds, set()
    for count, data in enumerate(inputs(seeds), 1):
        began = time.monotonic()
        try:
            with suppress(rp.InputError):
                attempt(data)
            assert time.monotonic() - began < 10, "too slow"
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            if (place.filename, place.lineno) not in faults:
                faults.add((place.filename, place.lineno))
                print(
                    f"{name}, input {count}: {error!r} in {place.name}, line {place.lineno}: {data[:200]!r}", flush=True
                )
        if began > deadline:
            print(f"{name}: {count:,} inputs, {len(faults)} faults", flush=True)
            return len(faults)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        chosen = {name: target for name, target in targets().items() if name in sys.argv[2:] or not sys.argv[2:]}
        raise SystemExit(sum(fuzz(name, *target, float(sys.argv[1])) for name, target in chosen.items()))

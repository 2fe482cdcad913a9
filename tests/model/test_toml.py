from pathlib import Path

import numpy as np
import pytest

import rdmepar as rp
from rdmepar import limits
from tests.support import BINDING_TOML, assert_same, two_rooms

EVERYTHING = """
mesh.box = { size = [2, 1, 1], shape = [5, 3, 3] }
regions.left.where = "x < 1"
regions.everything = {}
regions.right.difference = ["everything", "left"]
regions.wall.interface = ["left", "right"]
regions.end = { of = "boundary", where = "x < 1e-9" }
regions.corner.nearest = [2, 1, 1]
parameters.k = "1 um/s"
species.A = { diffusion = { left = 1, right = 2 }, initial = { corner = 50 } }
species.M = { diffusion = 0.1, region = "wall" }
rules.both = "A + M"
clamps = [{ species = "A", concentration = "0.1 uM", region = "end" }]
interfaces = [{ species = "A", between = ["left", "right"], permeability = "2 um/s" }]
reactions = [{ equation = "A <-> M", rate = ["k", 1], side = "left" }]
fluxes = [{ species = "A", rate = 5 }]
events = [{ at = "0.1 s", set = { k = 3 }, add = { M = 5 } }]
"""


def read(text, encoding="utf-8"):
    Path("model.toml").write_bytes(text.encode(encoding))
    return rp.read_model("model.toml")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1"])
def test_a_file_as_windows_saves_it(encoding):
    clean, saved = read(BINDING_TOML), read(BINDING_TOML.replace("\n", "\r\n"), encoding)
    assert_same(rp.simulate(clean, [0.1], 1), rp.simulate(saved, [0.1], 1))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("diffusion = 0.5", "difusion = 0.5", r"line 13, in \[species.B\].*did you mean 'diffusion'"),
        ("[[reactions]]", "[[reaction]]", "line 18.*did you mean 'reactions'"),
        ("[[reactions]]", "[reactions]", "double brackets"),
        ("t_end", "tend", r"line 23, in \[run\].*did you mean 't_end'"),
        ('equation = "A + B <-> C"', "", "'equation' is missing"),
        ("<-> C", "<-> D", r"\[\[reactions\]\] number 1.*unknown species 'D'"),
        ("diffusion = 0.5", "diffusion = 0,5", "line 13.*point"),
        ("0.3 uM", "0,3 uM", "point"),
        ('"0.3 uM"', "0.3 uM", "in quotes"),
        ("[mesh]", 'volume = "1 fL"\n[mesh]', "not both"),
        ("box = { size = [1, 1, 1], shape = [4, 4, 4] }", 'file = "gone.msh"', "gone.msh: cannot open"),
        ("[species.C]", "[species]\nC = 5", "must be a table"),
        ("initial = 200", "initial = 1979-05-27", "expected a number"),
        (BINDING_TOML, "Dear reader", "not a TOML model file"),
        (BINDING_TOML, "# nothing", "no species"),
    ],
)
def test_errors_name_the_file_the_place_and_the_mend(old, new, words):
    with pytest.raises(rp.InputError, match=f"model.toml.*{words}"):
        read(BINDING_TOML.replace(old, new))


def test_size_limit(monkeypatch):
    monkeypatch.setattr(limits, "MODEL_FILE_BYTES", 100)
    with pytest.raises(rp.InputError, match="over the limit"):
        read(BINDING_TOML)


def test_a_file_gives_the_same_run_as_python():
    from_file = read(EVERYTHING)
    mesh = two_rooms(3)
    model = rp.Model(mesh)
    model.add_parameter("k", 1)
    model.add_species("A", {"left": 1, "right": 2}, 50 * (np.arange(45) == 44))
    model.add_species("M", 0.1, region="wall")
    model.add_rule("both", "A + M")
    model.add_clamp("A", "0.1 uM", mesh.regions["boundary"].where(lambda x, y, z: x == 0))
    model.add_interface("A", ("left", "right"), 2)
    model.add_reaction("A <-> M", ("k", 1), side="left")
    model.add_flux("A", 5)
    model.add_event(0.1, set={"k": 3}, add={"M": 5})
    assert_same(rp.simulate(from_file, [0.2, 0.5], 1), rp.simulate(model, [0.2, 0.5], 1))

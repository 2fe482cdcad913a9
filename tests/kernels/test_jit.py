import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rdmepar as rp
from rdmepar.solvers.nrm import kernel
from tests.support import ROOT, binding

SCRIPT = """
from rdmepar.kernels.random import np, seed_lanes
states = np.zeros((4, 1), np.uint64)
seed_lanes(states, np.uint64(1), np.uint64(2), 0)
print(states[0, 0], sum(seed_lanes.stats.cache_hits.values()))
"""


def start(cache="cache"):
    environment = os.environ | {"RDMEPAR_CACHE": cache, "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.Popen([sys.executable, "-c", SCRIPT], env=environment, stdout=subprocess.PIPE, text=True)


def finish(process):
    value, hits = process.communicate()[0].split()
    return value, bool(int(hits))


@pytest.fixture(autouse=True)
def own_copy_of_the_package(in_own_folder):
    shutil.copytree(ROOT / "rdmepar", "rdmepar", ignore=shutil.ignore_patterns("__pycache__"))


def test_the_cache_is_shared_never_stale_and_never_needed():
    (value, _), (same, _) = map(finish, [start(), start()])
    assert value == same and finish(start()) == (value, True)

    (entry,) = Path("cache").iterdir()
    entry.write_bytes(entry.read_bytes()[:-50] + bytes(50))
    assert finish(start()) == (value, False)
    assert finish(start(f"{entry}/cannot be a folder")) == (value, False)

    imported = Path("rdmepar/kernels/intrinsics.py")
    imported.write_text(imported.read_text().replace("_I128(64)", "_I128(63)"))
    changed, hit = finish(start())
    assert changed != value and not hit


def test_another_model_or_value_compiles_nothing():
    rp.simulate(binding(), [1], 1, "nrm")
    model = binding(rp.Mesh.box(1, 3), k_on=0.3)
    model.add_reaction("0 -> A", law="hill(B, 2, 3) * t")
    rp.simulate(model, [1], 1, "nrm")
    assert len(kernel.advance.signatures) == 1


@pytest.mark.parametrize(
    "statement",
    ["from rdmepar import (\n    units,\n    limits,\n)", "import rdmepar.limits", "from . import limits as x"],
)
def test_the_digest_follows_every_form_of_import(statement):
    Path("rdmepar/probe.py").write_text(statement)
    script = (
        "from rdmepar.kernels import jit; print(jit._source('rdmepar.limits') in jit._sources_behind('rdmepar.probe'))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "True\n"

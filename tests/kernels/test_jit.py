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


def edited(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))


def test_the_cache_minds_only_what_a_kernel_is_made_of():
    value, _ = finish(start())
    edited("rdmepar/kernels/random.py", "128 random bits for", "Other words for")
    edited("rdmepar/kernels/random.py", "_LOG_2 = 0.69", "# A new line.\n_LOG_2 = 0.68")
    edited("rdmepar/kernels/intrinsics.py", "KEYS = 32", "KEYS = 16")
    assert finish(start()) == (value, True)
    edited("rdmepar/kernels/random.py", "0xD2B74407B1CE6E93", "0xD2B74407B1CE6E95")
    changed, hit = finish(start())
    assert changed != value and not hit


FIELDS = """
import sys, collections, numpy as np
from rdmepar.kernels.jit import kernel
from tests_constants import table
Pair = collections.namedtuple("Pair", sys.argv[1])
import tests_constants

@kernel
def first(pair):
    return pair.a + table[0] + tests_constants.OFFSET

print(first(Pair(1, 2)))
"""


def test_the_cache_sees_fields_arrays_and_attributes_of_modules():
    def answer(fields="a b", table=10, offset=100):
        Path("tests_constants.py").write_text(f"import numpy\ntable = numpy.array([{table}])\nOFFSET = {offset}")
        environment = os.environ | {"RDMEPAR_CACHE": "cache", "PYTHONDONTWRITEBYTECODE": "1"}
        return int(subprocess.check_output([sys.executable, "-c", FIELDS, fields], env=environment))

    assert [answer(), answer("b a"), answer(table=20), answer(offset=200)] == [111, 112, 121, 211]


EVERY_METHOD = """
import rdmepar as rp
from numba.core import event
from tests.support import binding
with event.install_recorder("numba:compile") as compiling:
    for mesh in None, rp.Mesh.ball(1, 0.3):
        for method in "ssa", "nrm", "pde", "split":
            rp.simulate(binding(mesh), [0.01], 1, method)
print(len(compiling.buffer))
"""


def test_a_second_process_compiles_nothing():
    for _ in range(2):
        compiled = subprocess.check_output([sys.executable, "-c", EVERY_METHOD], cwd=ROOT, text=True)
    assert compiled == "0\n"

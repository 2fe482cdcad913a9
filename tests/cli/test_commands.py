import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import rdmepar as rp
from rdmepar.cli import main
from tests.model.test_sbml import write as write_sbml
from tests.results.test_files import steps_in
from tests.support import BINDING_TOML, COMMAND, OUTSIDE, ROOT, assert_same, needs_outside

BALL, ROD = (str(ROOT / "meshes" / name) for name in ("ball.msh", "rod.msh"))


@pytest.fixture(autouse=True)
def model_file(in_own_folder):
    Path("model.toml").write_text(BINDING_TOML)


def test_run_export_and_plot(capsys):
    assert main(["run", "model.toml", "--seed", "5", "--set", "k_on=1e7 /M/s"]) == 0
    assert "events in" in capsys.readouterr().out
    result = rp.load_result("model.vtkhdf")
    assert_same(result, rp.simulate(rp.read_model("model.toml").copy(parameters={"k_on": "1e7 /M/s"}), result.times, 5))
    for command in (
        ["export", "model.vtkhdf", "old.pvd"],
        ["export", "model.vtkhdf", "t.csv"],
        ["plot", "model.vtkhdf"],
    ):
        assert main(command) == 0
    assert main(["run", "model.toml", "--start", "model.vtkhdf", "-o", "next.pvd", "--record", "C"]) == 0
    assert next(steps_in("next.pvd"))[1]["C"].tolist() == result["C"][-1].tolist()
    assert {"old.pvd", "t.csv", "model.png"} < set(os.listdir())
    assert main(["run", "model.toml"]) == main(["export", "model.vtkhdf", "t.csv"]) == 2
    assert main(["run", "model.toml", "--overwrite"]) == 0


@pytest.mark.parametrize(
    "sweep",
    [["--set", "k_on=[0.01, 0.02]"], ["--set", "k_on=0.01,0.02"], ["--set", "k_on=0.01", "--set", "k_on=0.02"], []],
)
def test_a_batch_of_meshes_parameters_and_runs(sweep):
    Path("model.toml").write_text(BINDING_TOML + f"[sweep]\nk_on = {[5] if sweep else [0.01, 0.02]}\n")
    assert main(["run", "model.toml", "--mesh", BALL, ROD, "--runs", "2", "-o", "out", "--t-end", "10 ms", *sweep]) == 0
    batch = rp.load_ensemble("out")
    assert len(batch) == len(list(Path("out").glob("*.vtkhdf"))) == 8 and len(batch.select("rod.msh", k_on=0.02)) == 2
    assert main(["plot", "out"]) == 0 and Path("out.png").exists()


def test_a_failed_run_shows_in_the_summary_and_the_status(capsys):
    fading = '[[reactions]]\nequation = "0 -> A"\npropensity = "1e3 * (end - t)"\n'
    Path("model.toml").write_text(BINDING_TOML.replace("[parameters]", "[parameters]\nend = 1") + fading)
    assert main(["run", "model.toml", "--set", "end=[0.1, 9]"]) == 1
    assert "end = 0.1, seed" in capsys.readouterr().out


def test_sbml():
    assert main(["run", write_sbml(), "--t-end", "1", "--method", "pde"]) == 0
    assert rp.load_result("model.vtkhdf").total("A")[-1] == pytest.approx(367.88, abs=0.05)


def test_mesh_report(capsys):
    assert main(["mesh", BALL, "--unit", "m"]) == 0
    out, err = capsys.readouterr()
    assert all(
        words in out for words in ("dimension    3", "2e+06 um", "um^3", "'cytosol'", "components   1", "slowest mode")
    )
    assert "absurd" in err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "gone.toml"], "gone.toml: cannot open"),
        (["run", BALL], "not a TOML model"),
        (["run", "model.toml", "--mesh", "model.toml"], "no mesh format"),
        (["run", "model.toml", "--mesh", BALL, "--unit", "kg"], "unit"),
        (["run", "model.toml", "--set", "kon=1"], "did you mean 'k_on'"),
        (["run", "model.toml", "--set", "k_on=0,5"], "point"),
        (["run", "model.toml", "--set", "k_on=1,000,000"], "point"),
        (["run", "model.toml", "--set", "k_on=1 /s"], "units"),
        (["run", "model.toml", "--set", "k_on"], "NAME=VALUE"),
        (["run", "model.toml", "--method", "fast"], "unknown method"),
        (["run", "model.toml", "--runs", "0"], "runs"),
        (["run", "model.toml", "--workers", "0"], "workers"),
        (["run", "model.toml", "--seed", "-1"], "seed"),
        (["run", "model.toml", "-o", "out.txt"], ".vtkhdf"),
        (["mesh", "."], "not a file"),
        (["export", "model.toml", "out.pvd"], ".vtkhdf"),
        (["plot", "."], "index.csv"),
        (["example", "bindng"], "did you mean 'binding'"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(arguments, words, capsys):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line and os.listdir() == ["model.toml"]


def test_a_terminal_shows_a_progress_bar():
    ours, theirs = pty.openpty()
    job = subprocess.Popen([*COMMAND, "run", "model.toml"], stderr=theirs, env=os.environ | {"TERM": "xterm"})
    os.close(theirs)
    shown = b""
    with suppress(OSError):
        while more := os.read(ours, 4096):
            shown += more
    assert job.wait() == 0 and b"simulating" in shown and b"%" in shown


def test_help_imports_nothing_heavy():
    source = "import sys, rdmepar.cli; print({'numpy', 'numba', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", source], text=True) == "set()\n"


@needs_outside
@pytest.mark.slow
def test_the_example_on_a_real_bacterium():
    mesh = ["--mesh", str(OUTSIDE / "meshes/pyurdme/coli.msh"), "--unit", "m"]
    assert main(["run", str(ROOT / "examples/binding.toml"), *mesh, "--t-end", "0.5", "-o", "coli.vtkhdf"]) == 0
    assert main(["export", "coli.vtkhdf", "coli.pvd"]) == 0
    result = rp.load_result("coli.vtkhdf")
    assert result.convergence.converged and result.mesh.measure == pytest.approx(0.4453114)
    for path in ("coli.vtkhdf", "coli.pvd"):
        found = [(grid["C"].sum(), grid["A"].sum() + grid["C"].sum()) for _, grid in steps_in(path)]
        assert found == [(bound, 10_000) for bound in result.total("C")]


def test_a_reader_that_has_left_causes_no_traceback():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*COMMAND, "example"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")

import csv
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import rdmepar as rp
from tests.support import assert_same, binding

TIMES = [0, 0.1, 0.3]


@pytest.mark.parametrize(("mesh", "runs"), [(None, 150), (rp.Mesh.box(1, 3), 12)])
def test_results_do_not_depend_on_the_workers_and_each_run_repeats_alone(mesh, runs):
    model = binding(mesh)
    with ThreadPoolExecutor(2) as threads:
        ways = [{"workers": 1}, {"workers": 3}, {"executor": threads}]
        first, *others = (rp.ensemble(model, TIMES, runs, 1, **way) for way in ways)
    for other in others:
        np.testing.assert_array_equal(other.total("C"), first.total("C"), strict=True)
        np.testing.assert_array_equal(other.std("C", by_subvolume=True), first.std("C", by_subvolume=True))
    for index in (0, runs - 1):
        alone = rp.simulate(model, TIMES, first.seeds[index])
        assert_same(first[index], alone)
        np.testing.assert_array_equal(first.total("C")[index], alone.total("C"))
    np.testing.assert_array_equal(rp.ensemble(model, TIMES, 3, 1, 1).total("C"), first.total("C")[:3])
    assert first.total("C").shape == (runs, 3)


@pytest.mark.parametrize("output", [None, "runs"])
def test_statistics_are_numpys(output):
    runs = rp.ensemble(binding(rp.Mesh.box(1, 2)), TIMES, 9, 1, 2, output=output)
    runs = rp.load_ensemble(output) if output else runs
    counts = np.array([result["A"] for result in runs])
    assert len({row.tobytes() for row in counts[:, 0]}) == 9  # each run has its own scatter
    for by_subvolume, values in [(True, counts), (False, counts.sum(axis=2))]:
        np.testing.assert_allclose(runs.mean("A", by_subvolume=by_subvolume), values.mean(axis=0))
        np.testing.assert_allclose(runs.std("A", by_subvolume=by_subvolume), values.std(axis=0, ddof=1))
        np.testing.assert_allclose(
            runs.quantile("A", [0.1, 0.5], by_subvolume=by_subvolume), np.quantile(values, [0.1, 0.5], axis=0)
        )


def test_a_runs_seed_does_not_depend_on_the_order_of_meshes_or_values():
    meshes, values = [rp.Mesh.box(1, 2), rp.Mesh.line(1, 3)], [0.01, "6e7 /M/s"]
    forward, backward = (
        rp.ensemble(binding(), TIMES, 2, 1, 1, meshes=meshes[::k], sweep={"k_on": values[::k]}) for k in (1, -1)
    )
    assert len(set(forward.seeds)) == 8
    np.testing.assert_array_equal(
        forward.select("mesh1", k_on="6e7 /M/s").total("C"), backward.select("mesh0", k_on="6e7 /M/s").total("C")
    )
    with pytest.raises(rp.InputError, match="select"):
        forward.mean("C")


def test_an_ensemble_is_not_changed_by_what_is_done_after_it():
    model = binding(rp.Mesh.line(1, 3))
    runs = rp.ensemble(model, TIMES, 3, 1, 1)
    model.add_reaction("0 -> A", 1000)
    runs.mean("A", by_subvolume=True)[:] = 0
    for _ in range(3):
        rp.ensemble(model, TIMES, 1, 1, 1)
    np.testing.assert_allclose(runs.total("A", model.mesh.whole), runs.total("A"))
    np.testing.assert_allclose(runs.mean("A", by_subvolume=True).sum(axis=1), runs.mean("A"))


def test_every_case_is_checked_before_the_first_run():
    with pytest.raises(rp.InputError, match="k_on = -1"):
        rp.ensemble(binding(), TIMES, 2, sweep={"k_on": [1, -1]}, output="runs")
    assert not list(Path().rglob("*.vtkhdf"))


@pytest.mark.parametrize("runs", [1, 8])
def test_a_run_that_fails_does_not_stop_the_others(runs):
    model = binding()
    model.add_parameter("limit", 0)
    model.add_reaction("C -> 0", propensity="sqrt(limit - C)")
    with pytest.warns(rp.RdmeparWarning, match=f"{runs} of {2 * runs} runs failed.*limit = 5.*C -> 0"):
        batch = rp.ensemble(model, TIMES, runs, 1, 2, sweep={"limit": [5, 1000]}, output="runs")
    assert np.isnan(batch.total("C")[:, 0]).tolist() == [True] * runs + [False] * runs
    rows = list(csv.DictReader(Path("runs/index.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == ["failed"] * runs + ["done"] * runs


def test_the_index_stays_text_in_a_spreadsheet():
    mesh = rp.Mesh.line(1, 3)
    mesh.source = '=HYPERLINK("x"),../y.msh'
    rp.ensemble(binding(mesh), TIMES, 1, 1, output="runs")
    (row,) = csv.DictReader(Path("runs/index.csv").read_text().splitlines())
    assert row["mesh"] == "'" + mesh.source and row["file"][0].isalnum() and Path("runs", row["file"]).exists()


def test_resuming_skips_finished_runs_and_refuses_changes():
    whole = rp.ensemble(binding(), TIMES, 4, 7, 1)
    rp.ensemble(binding(), TIMES, 2, 7, 1, output="runs")
    stamps = {path: path.stat().st_mtime_ns for path in Path("runs").glob("*.vtkhdf")}
    with pytest.raises(rp.InputError, match="holds results"):
        rp.ensemble(binding(), TIMES, 4, 7, output="runs")
    for model, seed, words in [
        (binding(), 8, "seed"),
        (binding(molecules=5), 7, "model"),
        (binding(rp.Mesh.line(1, 2)), 7, "mesh"),
    ]:
        with pytest.raises(rp.InputError, match=f"the {words}"):
            rp.ensemble(model, TIMES, 4, seed, output="runs", resume=True)
    resumed = rp.ensemble(binding(), TIMES, 4, output="runs", resume=True)
    np.testing.assert_array_equal(resumed.total("C"), whole.total("C"))
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in stamps.items())
    with pytest.raises(rp.InputError, match="has 4 runs"):
        rp.ensemble(binding(), TIMES, 1, output="runs", resume=True)
    Path("runs/notes.txt").write_text("mine")
    rp.ensemble(binding(), TIMES, 1, 9, output="runs", overwrite=True)
    assert len(list(Path("runs").glob("*.vtkhdf"))) == 1 and Path("runs/notes.txt").exists()


def test_an_ensemble_notices_that_its_folder_was_replaced():
    first = rp.ensemble(binding(), [1], 2, 1, 1, output="runs")
    loaded = rp.load_ensemble("runs")
    rp.ensemble(binding(k_on=1), [1], 2, 1, 1, output="runs", overwrite=True)
    for stale in (first, loaded):
        with pytest.raises(rp.InputError, match="replaced"):
            stale[0]


@pytest.mark.parametrize("output", [None, "runs"])
def test_an_ensemble_can_be_pickled_and_read_from_elsewhere(output, monkeypatch):
    model = binding(rp.Mesh.line(1, 3))
    model.add_species("D", initial=lambda x, y, z: 10 * x)
    made = rp.ensemble(model, [1], 2, 1, 1, output=output)
    copies = [pickle.loads(pickle.dumps(one)) for one in [made, *([rp.load_ensemble(output)] if output else [])]]
    monkeypatch.chdir("..")
    for one in copies:
        np.testing.assert_array_equal(one[1].total("A"), made.total("A")[1])


def test_a_result_that_reads_from_its_file_can_be_pickled(monkeypatch):
    monkeypatch.setattr("rdmepar.loading._LARGEST_READ_AT_ONCE", 0)
    result = rp.simulate(binding(rp.Mesh.line(1, 3)), [0, 1], 1, output="run.vtkhdf")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result))["A"], result["A"])

"""`continue_from`, and ensembles that follow earlier runs."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import rdmepar as rp
from rdmepar.cli import main
from tests.support import BINDING_TOML, ROOT, assert_mean, assert_same, binding

pytestmark = pytest.mark.usefixtures("quietly")


def protocol():
    model = binding(rp.Mesh.box(1, 3))
    model.add_species("Fired")
    model.add_table("wave", [0, 0.2], [0, 90], period=0.4)
    model.add_reaction("0 -> A", "wave", name="inflow", counted=True)
    model.add_event([0.3, 0.5, 0.8], add={"k_on": 0.05, "Fired": 1})
    model.add_event(when="C > 60", add={"Fired": 100})
    model.add_event(when="t > 0.5", add={"Fired": 10})
    return model


@pytest.mark.parametrize("method", ["nrm", rp.Parareal(3, 1, 0)])
@pytest.mark.parametrize("cut", [0.37, 0.5])
def test_nrm_gives_the_uninterrupted_path(method, cut):
    whole = rp.simulate(protocol(), [cut, 0.7, 1], 1, "nrm")
    first = rp.simulate(protocol(), [cut], 1, "nrm", record=[], output="a.vtkhdf")
    assert_same(rp.simulate(protocol(), [cut, 0.7, 1], 1, method, continue_from=first), whole)


@pytest.mark.parametrize("method", ["ssa", "split", "pde", "parareal", rp.Parareal(3, 1, overlap=0.02)])
def test_every_method_carries_the_clock_and_the_events_across_a_checkpoint(method):
    def stop(activity, share):
        if share > 0.5:
            raise KeyboardInterrupt

    first = rp.simulate(protocol(), [0.5], 1, method)
    options = {"continue_from": first, "output": "a.vtkhdf", "resume": True, "checkpoint_every": 0}
    with suppress(KeyboardInterrupt):
        rp.simulate(protocol(), [0.5, 0.6, 0.9, 1], 1, method, progress=stop, **options)
    later = rp.simulate(protocol(), [0.5, 0.6, 0.9, 1], 1, method, **options)
    # `t > 0.5` does not yet hold at 0.5.
    assert later.total("Fired") - first.total("Fired") == pytest.approx([0, 10, 11, 11], abs=1e-6)
    assert later.final.parameters["k_on"] == pytest.approx(0.2) and later["A"][0] == pytest.approx(first["A"][0])
    assert later.firings("inflow")[0] == pytest.approx(first.firings("inflow")[0])


def test_the_model_may_change_between_stages():
    def stage(k=1.0, level=None):
        model = rp.Model()
        model.add_parameter("k", k)
        model.add_species("A", initial=1000)
        model.add_reaction("A -> 0", "k")
        if level:
            model.add_event(2, add={"A": level})
        return model

    first = stage()
    first.add_event(1, set={"k": 2})
    earlier = rp.simulate(first, [2], method="pde")
    for model, expected in (
        (stage(), np.exp(-5)),
        (stage(k=3), np.exp(-6)),
        (stage(level=1000), np.exp(-5) + np.exp(-2)),
    ):
        assert rp.simulate(model, [3], method="pde", continue_from=earlier).total("A") == pytest.approx(
            1000 * expected, 1e-4
        )
    with pytest.raises(rp.InputError, match="clock goes on from 2"):
        rp.simulate(first, [0, 3], continue_from=earlier)


def test_stages_under_one_seed_are_independent():
    model, result, steps = rp.Model(), None, []
    model.add_species("A")
    model.add_reaction("0 -> A", 100)
    for stage in range(1, 300):
        result = rp.simulate(model, [stage - 1, stage], 1, continue_from=result)
        steps.append(np.diff(result.total("A"))[0])
    assert_mean(np.square(np.array(steps) - 100), 100, power=0.5)


@pytest.mark.parametrize("output", [None, "runs"])
def test_an_ensemble_branches_from_one_run_or_follows_many(output):
    model = protocol()
    first = rp.ensemble(model, [0.4], 6, 1, 2, "nrm", output=output)
    later = rp.ensemble(
        model, [0.4, 1], seed=1, workers=2, method="nrm", continue_from=first, output=output and "later"
    )
    np.testing.assert_array_equal(later.total("C"), rp.ensemble(model, [0.4, 1], 6, 1, 1, "nrm").total("C"))
    np.testing.assert_array_equal(later[4].total("C"), later.total("C")[4])
    settled = rp.simulate(binding(), [1], 1)
    branches = rp.ensemble(binding(), [0, 1], 8, 1, 1, start=settled)
    assert set(branches.total("C")[:, 0]) == {settled.total("C")[0]} and len(set(branches.total("C")[:, 1])) > 1
    np.testing.assert_array_equal(
        rp.simulate(binding(), [0, 1], branches.seeds[3], start=settled).total("C"), branches.total("C")[3]
    )


def test_from_the_command_line_and_from_the_first_format():
    Path("model.toml").write_text(BINDING_TOML)
    assert main(["run", "model.toml", "-o", "a.vtkhdf"]) == 0
    assert (
        main(
            ["run", "model.toml", "--continue-from", "a.vtkhdf", "--t-end", "1", "--runs", "2", "--regions", "boundary"]
        )
        == 0
    )
    later = rp.load_ensemble("model_runs")
    assert later.times[0] == 0.5 and set(later.total("C")[:, 0]) == {rp.load_result("a.vtkhdf").total("C")[-1]}
    stored = rp.load_result(ROOT / "tests/data/format-1.vtkhdf")
    assert rp.simulate(binding(stored.mesh), [1], continue_from=stored).total("C") == stored.total("C")[-1]

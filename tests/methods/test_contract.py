"""What every method promises. A method gets these tests by being in the list."""

import dataclasses
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import rdmepar as rp
from rdmepar import methods
from rdmepar.cli import main
from tests.support import BINDING_TOML, assert_same, binding

TIMES = np.linspace(0, 1, 6)


OTHER_FORMS = {"overlap": rp.Parareal(4, overlap=0.15), "iteration": rp.Parareal(4, tolerance=0)}


@pytest.fixture(params=[*methods.METHODS, *OTHER_FORMS])
def method(request):
    return methods.resolve(OTHER_FORMS.get(request.param, request.param))


@pytest.fixture(params=["mixed", "mesh"])
def model(request):
    model = binding(rp.Mesh.box(1, 3) if request.param == "mesh" else None)
    model.add_species("Dose", 1.0)
    model.add_species("Flag")
    model.add_event(0.4, add={"Dose": 30}, set={"k_on": 0.2})
    model.add_event(when="C > 60", set={"Flag": 1})
    return model


def assert_alike(method, first, second):
    """A deterministic method adapts its steps to the outputs, and so agrees to its tolerance only."""
    np.testing.assert_allclose(first, second, rtol=0 if method.is_stochastic else 1e-3)


def test_it_is_repeatable_from_its_seed(method, model):
    first = rp.simulate(model, TIMES, None, method)
    assert first.method == method.name and method.name in first.summary()
    assert_same(rp.simulate(model, TIMES, first.seed, method), first)
    assert np.array_equal(*(rp.simulate(model, TIMES, seed, method)["A"] for seed in (1, 2))) != method.is_stochastic


def test_it_does_not_depend_on_outputs_records_or_workers(method, model):
    whole = rp.simulate(model, TIMES, 1, method.on(1, None))
    assert_alike(method, rp.simulate(model, TIMES[[1, 5]], 1, method)["A"], whole["A"][[1, 5]])
    np.testing.assert_array_equal(rp.simulate(model, TIMES, 1, method, record=[]).totals, whole.totals)
    assert_same(rp.simulate(model, TIMES, 1, method.on(2, None)), whole)


def test_it_conserves_totals_and_applies_events(method, model):
    result = rp.simulate(model, TIMES, 1, method)
    assert result.total("A") + result.total("C") == pytest.approx([200] * 6, abs=1e-9)
    assert result.total("Dose") == pytest.approx([0, 0, 30, 30, 30, 30]) and result.total("Flag")[-1] == pytest.approx(
        1
    )
    assert result.total("C")[-1] == pytest.approx(140.7, abs=20) and result.final.parameters == {"k_on": 0.2}
    assert min(result[name].min() for name in result.names) >= 0
    assert np.all(result.final.counts % 1 == 0) == method.has_whole_counts


def test_it_resumes(method, model):
    def stop(activity, share):
        if share > 0.5:
            raise KeyboardInterrupt

    with suppress(KeyboardInterrupt):
        rp.simulate(model, TIMES, 1, method, output="run.vtkhdf", checkpoint_every=0, progress=stop)
    assert rp.load_result("run.vtkhdf").partial
    resumed = rp.simulate(model, TIMES, None, method, output="run.vtkhdf", resume=True)
    assert_alike(method, resumed["A"], rp.simulate(model, TIMES, 1, method)["A"])
    assert resumed.options == method.options()


def test_it_runs_in_an_ensemble(method, model):
    one, two = (rp.ensemble(model, TIMES, 3, 1, workers, method) for workers in (1, 2))
    np.testing.assert_array_equal(one.total("C"), two.total("C"))
    np.testing.assert_array_equal(rp.simulate(model, TIMES, one.seeds[2], method).total("C"), one.total("C")[2])


def test_it_runs_from_the_model_file_and_the_command_line(method):
    Path("model.toml").write_text(f'{BINDING_TOML}method = "{method.name}"\n[run.{method.name}]\n')
    Path("plain.toml").write_text(BINDING_TOML)
    assert main(["run", "model.toml"]) == main(["run", "plain.toml", "--method", method.name]) == 0
    assert_same(rp.load_result("model.vtkhdf"), result := rp.load_result("plain.vtkhdf"))
    assert result.method == method.name


def test_an_unknown_method_is_an_error_everywhere(capsys):
    Path("model.toml").write_text(f'{BINDING_TOML}method = "tau"\n')
    Path("plain.toml").write_text(BINDING_TOML)
    dataclasses.replace(rp.simulate(binding(), [1]), method="tau").save("run.vtkhdf")
    for attempt in (
        lambda: rp.simulate(binding(), [1], method="tau"),
        lambda: rp.simulate(binding(), [1], method=rp.Pde),
        lambda: rp.ensemble(binding(), [1], method="tau"),
        lambda: rp.read_model("model.toml"),
        lambda: rp.load_result("run.vtkhdf"),
    ):
        with pytest.raises(rp.InputError, match="unknown method"):
            attempt()
    assert main(["run", "plain.toml", "--method", "tau"]) == 2 and "unknown method" in capsys.readouterr().err


def test_options_may_be_set_later_and_are_then_checked():
    method = rp.Pde()
    method.rtol = "1e-3"
    assert rp.simulate(binding(), [1], method=method).options["rtol"] == 1e-3
    method.rtol = -1
    with pytest.raises(rp.InputError, match="rtol"):
        rp.simulate(binding(), [1], method=method)

"""What docs/architecture.md promises: the shape of the package, and that it can be added to from outside."""

import graphlib
import importlib
import math
from dataclasses import replace
from typing import NamedTuple

import grimp
import numpy as np
import pytest

import rdmepar as rp
from rdmepar import methods
from rdmepar.kernels.splitmix import fraction, splitmix64
from rdmepar.methods.parareal.correction import Corrector
from rdmepar.model.expressions.tree import Node
from rdmepar.operators.interface import Limit, Operator, stage
from rdmepar.run.job import Job
from rdmepar.run.loop import record
from rdmepar.run.observers import Observer
from rdmepar.solvers.split import composition
from rdmepar.system.compiler.build import build_system
from rdmepar.system.readout import Rule
from rdmepar.system.state import Block, Kind
from tests.support import ROOT, assert_mean, assert_same, binding


def test_no_import_circles_and_no_crowded_folders():
    graph = grimp.build_graph("rdmepar", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    del imports["rdmepar"]  # It names the public classes for type checkers, and imports them only when asked.
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 200
    for package in (ROOT / "rdmepar").rglob("__init__.py"):
        assert len(list(package.parent.glob("[!_]*.py"))) <= 13, package


def test_the_import_paths_of_earlier_releases():
    for module in (ROOT / "tests/data/released_modules.txt").read_text().split():
        assert importlib.import_module(module).__name__ == module
    for path, name in [
        ("mesh.reading", "read_mesh"),
        ("model.sbml", "read_sbml"),
        ("run.simulate", "simulate"),
        ("run.methods", "Parareal"),
        ("run.methods", "Pde"),
        ("results.loading", "load_result"),
        ("results.result", "Result"),
        ("model.toml_file", "read_model"),
        ("parareal.convergence", "Convergence"),
    ]:
        assert getattr(importlib.import_module(f"rdmepar.{path}"), name) is getattr(rp, name)
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("rdmepar.mesh.formats.nothing")


@pytest.mark.parametrize(
    ("call", "nearest"),
    [
        (lambda: rp.simulate(binding(), [1], sead=1), "simulate: unknown keyword 'sead'; did you mean 'seed'"),
        (lambda: rp.Mesh.box(1, 3, periodical=True), "Mesh.box: .* 'periodic'"),
        (lambda: rp.ensemble(binding(), [1], run=3), "'runs'"),
        (lambda: rp.Split(thread=1), "Split: .* 'threads'"),
        (lambda: rp.Model(volumes=1), "Model: .* 'volume'"),
        (lambda: rp.Model().add_species("A", difusion=1), "'diffusion'"),
    ],
)
def test_a_wrong_keyword_gets_the_nearest(call, nearest):
    with pytest.raises(rp.InputError, match=nearest) as caught:
        call()
    assert isinstance(caught.value, TypeError)  # as it was in earlier releases


def test_a_warning_points_at_the_users_line():
    model = binding()
    model.add_event(5, add={"A": 1})
    with pytest.warns(rp.RdmeparWarning, match="after the run ends") as said:
        rp.simulate(model, [1], 1)
    assert said[0].filename == __file__


class DecayArguments(NamedTuple):
    counts: np.ndarray
    lost: np.ndarray
    changed: np.ndarray
    rate: float


def decay(arguments, task):
    """Each molecule of the first pool vanishes with its exact chance, and is counted in a block of its own."""
    chance = -math.expm1(-arguments.rate * task.span)
    for v in range(task.first, task.end):
        key = splitmix64(task.key, v)
        lost = 0
        for molecule in range(int(arguments.counts[0, v])):
            if fraction(splitmix64(key, molecule)) < chance:
                lost += 1
        arguments.counts[0, v] -= lost
        arguments.lost[0, v] += lost
        arguments.changed[0] -= lost
    return True


class Decay(Operator):
    reads = ("count", "constant")
    writes = ("count", "lost")
    bind = stage(decay)

    def load(self, state):
        self.rate = float(state.constants[0])

    def longest_step(self, time, state):
        return Limit(0.2 / self.rate, "the decay")

    def arguments(self, state, thread, changed):
        return DecayArguments(state.counts, state["lost"], changed, self.rate)


def with_a_block(system):
    blank = system.blank.with_block(Block("lost", Kind.CONTINUOUS, by_subvolume=True), np.zeros((system.shape[0], 1)))
    return replace(system, blank=blank, readout=replace(system.readout, rules=[Rule("lost", Node("lost", value=0))]))


class SplitWithDecay(rp.Split):
    def more_operators(self, job):
        return [Decay()]


@pytest.fixture
def decaying(monkeypatch):
    """A is made at 4,000 /s, and the operator takes it at 2 /s."""
    monkeypatch.setattr("rdmepar.run.job.build_system", lambda *given: with_a_block(build_system(*given)))
    model = rp.Model(rp.Mesh.box(30, 10))
    model.add_parameter("k", 2)
    model.add_species("A", 1.0, 5000)
    model.add_reaction("0 -> A", 4000 / 30**3, counted=True, name="making")
    return model


def test_an_operator_and_a_block_from_outside(decaying):
    times = np.array([0.03, 0.27, 0.5, 1.0])
    runs = [rp.simulate(decaying, times, seed, SplitWithDecay()) for seed in range(40)]
    assert_mean([run.total("A") for run in runs], 2000 + 3000 * np.exp(-2 * times), power=0.02)
    assert runs[0].stats["step_limit"] == "the decay"
    for run in runs:
        np.testing.assert_array_equal(run.total("A") + run["lost"].sum(axis=1), 5000 + run.firings("making"))


def test_that_operator_is_composed_symmetrically(decaying):
    """After each step h, the level at rest is 4000 h / (2 sinh h). A sequence of first order would be 26% off."""
    levels = rp.simulate(decaying, np.arange(6, 306, 3), 1, SplitWithDecay(0.3), record=[]).total("A")
    assert_mean(levels, 4000 * 0.3 / (2 * math.sinh(0.3)), power=0.012)


def test_it_has_threads_events_and_checkpoints_as_the_others_do(decaying, monkeypatch):
    decaying.add_event(when="A < 3000", add={"A": 500})
    times = np.linspace(0, 2, 21)
    whole = rp.simulate(decaying, times, 1, SplitWithDecay(threads=1))
    assert len(whole.trigger_times) > 3 and whole.total("A").min() >= 3000

    def interrupt(activity, share):
        if share > 0.5:
            raise KeyboardInterrupt

    monkeypatch.setattr(composition, "_WORTH_A_THREAD", 0)
    options = {"method": SplitWithDecay(threads=2), "output": "run.vtkhdf", "checkpoint_every": 0}
    with pytest.raises(KeyboardInterrupt):
        rp.simulate(decaying, times, 1, progress=interrupt, **options)
    assert_same(rp.simulate(decaying, times, 1, resume=True, **options), whole)


def test_a_join_corrects_each_block_by_its_kind():
    model = binding()
    model.add_event(1, set={"k_on": 1})
    system = with_a_block(build_system(model))
    fine, new, old = (system.expected_start.copy() for _ in range(3))
    fine["lost"][:], new["lost"][:], old["lost"][:] = 10, 4, 3.5
    fine.parameters[0], new.parameters[0], old.parameters[0] = 7, 2, 1
    corrected = Corrector(system, whole=True)(fine, new, old)
    assert corrected.to_vector().tolist() == [200, 200, 0, 2, 10.5]


class StopWhenBound(Observer):
    def __init__(self):
        self.next_time = 0.0
        self.seen = []

    def observe(self, state):
        self.seen.append((self.next_time, state.counts[:, 2].sum()))
        self.next_time += 2**-8
        return "enough has bound" if self.seen[-1][1] >= 60 else None


@pytest.mark.parametrize("name", ["ssa", "nrm", "split", "pde"])
def test_an_observer_with_its_own_schedule(name):
    observer = StopWhenBound()

    class Watched(methods.named(name)):
        def observers(self, job, path):
            return [observer]

    model = binding(rp.Mesh.line(1, 5))
    result = rp.simulate(model, np.arange(100) / 64, 1, Watched())
    times, bound = np.transpose(observer.seen)
    assert result.stats["stopped_by"] == "enough has bound" and 0 <= times[-1] - result.times[-1] < 1 / 64
    np.testing.assert_allclose(bound, rp.simulate(model, times, 1, name).total("C"), 1e-4)
    np.testing.assert_array_equal(result.total("C"), bound[::4])


def with_many_parameters(**changed):
    model = rp.Model(rp.Mesh.line(1, 4))
    values = {"k": 2, "km": 30, "n": 3, "level": 5, "top": 80, "D": 1, "first": 50, "length": 0.4} | changed
    for name, value in values.items():
        model.add_parameter(name, value)
    model.add_parameter("k2", "k / 2")
    model.add_parameter("D2", "2 * D")
    model.add_species("A", "D2", "first")
    model.add_species("B", 1)
    model.add_clamp("B", "level")
    model.add_reaction("A -> 0", "k2")
    model.add_reaction("B -> B + A", "k * 10")
    model.add_reaction("A -> 0", law="k * A^n / (km^n + A^n)")
    model.add_reaction("0 -> A", "exp(-x / length)")
    model.add_event(when="A > top", remove={"A": "top / 2"})
    model.add_rule("scaled", "k2 * A")
    return model


@pytest.mark.parametrize("name", ["ssa", "split", "pde"])
def test_one_system_runs_other_values_of_its_parameters(name):
    changed, times = {"k": 3, "km": 20, "n": 1.5, "level": 7, "top": 70}, np.linspace(0, 2, 9)
    system, method = build_system(with_many_parameters()), methods.resolve(name)
    job = Job(system, times, seed=1)
    path = method.trajectory(job)
    path.start(0.0, path.opening(system.with_parameters(method.first_state(job), changed)))
    rebuilt = rp.simulate(with_many_parameters(**changed), times, 1, name)
    assert rebuilt.trigger_times
    np.testing.assert_allclose(record(path, times, 2.0).totals, rebuilt.totals, 1e-12)


@pytest.mark.parametrize("name", ["D", "D2", "first", "length"])
def test_a_parameter_that_was_worked_into_an_array_is_refused(name):
    system = build_system(with_many_parameters())
    with pytest.raises(rp.InputError, match=f"{name} was worked into"):
        system.with_parameters(system.blank, {name: 3})


def test_parameters_that_events_change_follow_their_declarations():
    model = rp.Model()
    model.add_parameter("p", 0.1)
    model.add_parameter("q", "2 * p")
    model.add_parameter("r", 1)
    model.add_species("A", initial="100 * r")
    model.add_species("B")
    model.add_clamp("B", "p")
    model.add_event(5, set={"q": 0, "r": 0})
    system = build_system(model)
    assert system.with_parameters(system.blank, {"p": 1}).parameters.tolist() == [2, 1]
    for values, complaint in ({"r": 2}, "worked into"), ({"p": -1}, "clamp"), ({"p": math.nan}, "finite"):
        with pytest.raises(rp.InputError, match=complaint):
            system.with_parameters(system.blank, values)


def failing(arguments, task):
    if arguments.rate > 0 and task.subdomain == 1:
        raise ValueError
    return task.number < 2


@pytest.mark.parametrize(("rate", "complaint"), [(1.0, "raised an exception"), (0.0, "has no fault")])
def test_a_stage_that_fails_stops_the_run(rate, complaint, monkeypatch):
    class Failing(Operator):
        bind = stage(failing)

        def arguments(self, state, thread, changed):
            return DecayArguments(state.counts, state.counts, changed, rate)

    monkeypatch.setattr(composition, "_WORTH_A_THREAD", 0)
    monkeypatch.setattr(rp.Split, "more_operators", lambda *_: [Failing()])
    for seed in range(5):
        with pytest.raises(RuntimeError, match=complaint):
            rp.simulate(binding(rp.Mesh.box(30, 10)), [1], seed, rp.Split(0.01, threads=2))


def test_the_final_state_of_split_is_its_last_frame():
    model = rp.Model(rp.Mesh.line(4, 9))
    model.add_species("A", 1, 200)
    model.add_reaction("A -> 0", 1)
    for seed in range(20):
        result = rp.simulate(model, [0, 0.5, 1.003], seed, "split")
        np.testing.assert_array_equal(result.final.counts[:, 0], result["A"][-1])

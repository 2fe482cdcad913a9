import numpy as np
import pytest
from scipy import stats

import rdmepar as rp
from tests.support import EXACT_METHODS, assert_mean, assert_same, binding, totals, two_rooms

ALL_METHODS = [*EXACT_METHODS, "pde", "parareal"]


def source(propensity, mesh=None):
    model = rp.Model(mesh)
    model.add_parameter("k", 0)
    model.add_species("A", 1.0)
    model.add_reaction("0 -> A", law=propensity)
    return model


@pytest.mark.parametrize("method", [*EXACT_METHODS, "pde"])
@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        ("2 * t", 16),
        ("5 * (1 + sin(3 * t))", 20 + 5 * (1 - np.cos(12)) / 3),
        ("2e4 if 3.2 <= t < 3.201 else 0", 20),
        ("200 * (mod(t, 1) > 0.97)", 24),
        ("1e4 * exp(-((t - 2) / 1e-3)^2)", 10 * np.sqrt(np.pi)),
        ("20 / (1 + t)^2 + exp(20 * (t - 4))", 16.05),
    ],
)
def test_a_rate_is_not_frozen_between_events(method, rate, mean):
    if method == "pde":
        assert rp.simulate(source(rate), [4], method=method).total("A")[0] == pytest.approx(mean, rel=1e-3)
        return
    samples = totals(source(rate), [4], "A", 700, method)[:, 0]
    assert_mean(samples, mean)
    assert stats.chi2.sf(np.square(samples - mean).sum() / mean, 700) == pytest.approx(0.5, abs=0.4999)


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_mass_action_with_a_changing_constant_on_a_mesh(method):
    model = rp.Model(rp.Mesh.box(1, 3))
    model.add_species("A", 1.0, 2000)
    model.add_reaction("A -> 0", rate="2 * t")
    assert_mean(totals(model, [1], "A", 30, method), 2000 / np.e)


@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.parametrize("mesh", [None, rp.Mesh.box(1, 2)])
def test_a_formula_follows_species_that_it_only_mentions(method, mesh):
    model = rp.Model(mesh)
    model.add_species("A", 1.0, 100)
    model.add_species("B")
    model.add_reaction("0 -> B", propensity="10 * A")
    model.add_reaction("A -> 0", 1)
    assert_mean(totals(model, [1, 3], "B", 200, method), 1000 * (1 - np.exp([-1, -3])))


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_a_formula_that_rises_when_a_molecule_leaves(method):
    model = rp.Model(rp.Mesh.from_volumes([1, 1], [(0, 1, 1)]))
    model.add_species("R", 1.0, [1, 0])
    model.add_species("P")
    model.add_reaction("0 -> P", propensity="100 * (R == 0)")
    assert_mean(totals(model, [5], "P", 40, method), 500)


@pytest.mark.parametrize("method", [*EXACT_METHODS, "parareal"])
def test_one_molecule_does_not_dimerise(method):
    model = rp.Model(rp.Mesh.line(1, 3))
    model.add_species("A", 1, 1)
    model.add_reaction("2 A -> 0", 1e3)
    assert rp.simulate(model, [100], 1, method).total("A") == [1]


@pytest.mark.parametrize("method", ALL_METHODS)
def test_timed_events(method):
    model = rp.Model(two_rooms(3))
    model.add_species("A", initial=10)
    model.add_event(0, add={"A": 5})
    model.add_event(["1 s", 2], add={"A": 100}, region="right")
    model.add_event(3, remove={"A": "A - 50"})
    model.add_event(4, set={"A": "0.5 uM"})
    model.add_event(5, remove={"A": 10**6})
    result = rp.simulate(model, [0, 0.999, 1, 2, 3, 4, 5], 1, method)
    assert result.total("A") == pytest.approx([15, 15, 115, 215, 50, 602, 0], abs=0.3)
    assert not (result["A"][3] - result["A"][1])[model.mesh.points[:, 0] < 1].round(6).any()


@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.parametrize("when", [{"at": 1}, {"when": "t >= 1"}, {"when": "t > 1 and A == 0"}, {"when": "t == 1"}])
def test_an_event_changes_a_parameter(method, when):
    model = source("k")
    model.add_event(**when, set={"k": 50})
    assert_mean(totals(model, [1, 2], "A", 200, method), [0, 50])


@pytest.mark.parametrize("method", [*EXACT_METHODS, "pde"])
@pytest.mark.parametrize("mesh", [None, rp.Mesh.box(1, 3)])
def test_a_condition_fires_each_time_that_it_turns_true(method, mesh):
    model = source(1000, mesh)
    model.add_species("Resets")
    model.add_event(when="A >= 10", set={"A": 0}, add={"Resets": 1})
    result = rp.simulate(model, np.linspace(0, 10, 500) if method != "pde" else [0.1055], 1, method)
    made = 10 * result.total("Resets")[-1] + result.total("A")[-1]
    assert result.total("A").max() < 10
    assert made == (pytest.approx(105.5, rel=1e-5) if method == "pde" else pytest.approx(10_000, abs=400))


@pytest.mark.parametrize(
    ("rate", "total"),
    [("1 + 0.04 * cos(2 * pi * t)", 10), ("1 + 0.09 * sin(pi * t)^2", 10.45), ("1 + 0.09 * (1 < t < 9)", 10.72)],
)
def test_the_pde_does_not_step_over_a_ripple(rate, total):
    assert rp.simulate(source(rate), [10], method="pde").total("A")[0] == pytest.approx(total, rel=1e-3)


@pytest.mark.parametrize("when", ["t >= 0", "t > 0"])
@pytest.mark.parametrize("mesh", [None, rp.Mesh.box(1, 6)], ids=["mixed", "box"])
def test_the_pde_takes_a_condition_that_turns_true_at_once(when, mesh):
    model = rp.Model(mesh)
    model.add_parameter("k", 1)
    model.add_species("A", 1.0, 1000)
    model.add_reaction("A -> 0", "k")
    model.add_event(when=when, set={"k": 3})
    assert rp.simulate(model, [1], method="pde").total("A")[0] == pytest.approx(1000 * np.exp(-3), rel=1e-3)


def test_the_pde_sees_a_pulse_that_acts_on_later_molecules():
    model = source(100)
    model.add_reaction("A -> 0", "5 * (4 < t < 5)")
    assert rp.simulate(model, [10], method="pde").total("A")[0] == pytest.approx(520 + 380 * np.exp(-5), rel=1e-3)


def test_an_event_that_caps_a_count():
    model = source(1)
    model.add_event(when="A > 5", set={"A": 5})
    assert rp.simulate(model, [30], 1, rp.Parareal(3, 1)).total("A") == [5]
    with pytest.raises(rp.InputError, match="without end"):
        rp.simulate(model, [30], method="pde")


def test_nrm_does_not_wait_on_an_empty_mesh():
    model = rp.Model(rp.Mesh.box(1, 5))
    model.add_species("A", 10, 50)
    model.add_reaction("A -> 0", 1)
    model.add_event(1e8, add={"A": 7})
    assert rp.simulate(model, [1e7, 1e8, 1e9], 1, "nrm").total("A").tolist() == [0, 7, 0]


def test_events_set_each_other_off_but_not_for_ever():
    model = source(0)
    model.add_event(when="A == 0", set={"A": 1})
    model.add_event(when="A == 1", set={"A": 2})
    assert rp.simulate(model, [0]).total("A") == [2]
    model.add_event(when="A == 2", set={"A": 0})
    with pytest.raises(rp.InputError, match="without end"):
        rp.simulate(model, [0])


@pytest.mark.parametrize("mesh", [None, rp.Mesh.box(1, 3)])
@pytest.mark.parametrize("slices", [4, 7])
def test_events_and_time_leave_parareal_bit_for_bit(mesh, slices):
    model = binding(mesh)
    model.add_rule("share", "C / (1 + A + C) + k_on * t")
    model.add_reaction("0 -> A", "30 * (1 + cos(5 * t))")
    model.add_event([0.5, 0.77], add={"B": 40}, remove={"C": 5})
    model.add_event(when="C > 110", set={"k_on": "k_on / 4"})
    model.add_event(when="C < 80 and t > 0.3", set={"k_on": 0.1})
    times = np.linspace(0, 2, 21)
    serial = rp.simulate(model, times, 3, "nrm")
    assert_same(rp.simulate(model, times, 3, rp.Parareal(slices, 1, 0)), serial)
    for method in EXACT_METHODS:
        np.testing.assert_array_equal(*(rp.simulate(model, t, 3, method)["A"][-1] for t in (times, [2])))


@pytest.mark.parametrize(
    ("change", "method", "words"),
    [
        (lambda m: m.add_event(when="sin(t) > 0", add={"A": 1}), None, "cannot be found exactly"),
        (lambda m: m.add_event(when="t > A", add={"A": 1}), None, "cannot be found exactly"),
        (lambda m: m.add_event(1, add={"a": 1}), None, "did you mean 'A'"),
        (lambda m: m.add_event(1, add={"A": -1}), None, "remove="),
        (lambda m: (m.add_species("B", "k"), m.add_event(1, set={"k": 1})), None, "velocity of B"),
        (lambda m: m.add_event(1, add={"A": 1}), rp.Parareal(streams="clock", average=0.5), "average"),
        (lambda m: m.add_reaction("0 -> A", "t"), rp.Parareal(streams="clock"), "depend on t"),
    ],
)
def test_what_cannot_be_exact_is_refused(change, method, words):
    model = source(1)
    with pytest.raises(rp.InputError, match=words):
        change(model)
        rp.simulate(model, [2], 1, method)


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("formula", ["50 * (1 - t)", "50 * sqrt(1 - t)", "50 * sqrt(25 - A) + 100"])
def test_a_bad_propensity_stops_the_run(method, formula):
    model = rp.Model(rp.Mesh.line(1, 3))
    model.add_species("A")
    model.add_reaction("0 -> A", propensity=formula, region=model.mesh.subvolumes([2]), name="inflow")
    with pytest.raises(rp.InputError, match=r"inflow \(0 -> A\) in subvolume 2 at t = [0-3]"):
        rp.simulate(model, [3], 1, method)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_count_that_would_overflow_stops_the_run(method):
    model = rp.Model()
    model.add_species("A", initial=2**53 - 10**10)
    model.add_reaction("0 -> 1000000000 A", 100)
    with pytest.raises(rp.InputError, match="overflow|blow up"):
        rp.simulate(model, [3], 1, method)


@pytest.mark.parametrize("method", [*ALL_METHODS, rp.Parareal(10, 1, 0)])
@pytest.mark.parametrize("when", [{"at": 0.9}, {"when": "t >= 0.9"}, {"when": "t - 0.5 >= 0.4"}])
def test_an_output_one_rounding_before_an_event_is_at_it(method, when):
    model, times = source(0), np.linspace(0, 3, 11)
    model.add_event(**when, add={"A": 10})
    assert times[3] < 0.9
    assert rp.simulate(model, times, 1, method).total("A").tolist() == [0] * 3 + [10] * 8
    assert rp.simulate(model, times[:4], 1, method).final.counts.sum() == 10


def test_fractions_of_a_molecule_are_rounded_without_bias(quietly):
    model = rp.Model()
    for name, initial in {"Placed": "0.5 nM", "Listed": [0.7], "Added": 0, "Set": 0, "Removed": 1}.items():
        model.add_species(name, initial=initial)
    model.add_event(1, add={"Added": "0.5 nM"}, set={"Set": 0.6}, remove={"Removed": 0.4})
    runs = rp.ensemble(model, [1], 3000, 1, 1)
    for name, mean in {"Placed": 0.3011, "Listed": 0.7, "Added": 0.3011, "Set": 0.6, "Removed": 0.6}.items():
        assert_mean(runs.total(name), mean, power=0.12)


def test_runs_side_by_side_round_their_own_starts(quietly):
    model = rp.Model()
    model.add_species("A", initial=0.7)
    model.add_reaction("A -> 0", 1)
    runs = rp.ensemble(model, [0], 3000, 1, 1)
    assert_mean(runs.total("A"), 0.7)
    assert [runs[run].total("A")[0] for run in range(10)] == runs.total("A")[:10, 0].tolist()


@pytest.mark.parametrize("method", ["ssa", "pde"])
def test_a_time_that_is_listed_twice_fires_twice(method):
    model = source(0)
    model.add_event([1, "1000 ms", 2], add={"A": 10})
    assert rp.simulate(model, [1, 3], 1, method).total("A").tolist() == [20, 30]


@pytest.mark.parametrize("method", ["ssa", "pde"])
def test_a_total_that_is_set_includes_what_a_clamp_holds(method):
    model = rp.Model(two_rooms(3))
    model.add_species("A")
    model.add_clamp("A", count=100, region="left")
    model.add_event(1, set={"A": 500})
    model.add_event(2, set={"A": "A + 1"})
    assert rp.simulate(model, [1, 2], 1, method).total("A") == pytest.approx([500, 501])
    model.add_event(3, set={"A": 50})
    with pytest.raises(rp.InputError, match="below what its clamps hold"):
        rp.simulate(model, [3], 1, method)


@pytest.mark.parametrize("method", ["ssa", "pde"])
@pytest.mark.parametrize(("amount", "total"), [("A + 1", 1001), ("A / 2", 500), ("half", 500), ("A", 1000)])
def test_setting_a_total_from_itself_leaves_the_others_in_place(method, amount, total):
    model = rp.Model(rp.Mesh.line(1, 10))
    model.add_species("A", initial=[1000] + 9 * [0])
    model.add_rule("half", "A / 2")
    model.add_event(1, set={"A": amount})
    counts = rp.simulate(model, [2], 1, method)["A"][0]
    assert counts.sum() == pytest.approx(total) and counts[0] >= min(total, 1000)


@pytest.mark.parametrize("method", ["ssa", "nrm", "pde"])
@pytest.mark.parametrize(
    "when", ["t - t0 > 0", "t0 - t <= 0", "t / 60 >= t0 / 60", "2 * t > t + t0", "slope * (t - 1) < -3", "t0 == 4 - t"]
)
def test_a_condition_that_is_linear_in_time(method, when):
    model = source(0)
    model.add_parameter("t0", 2)
    model.add_parameter("slope", -3)
    model.add_event(when=when, add={"A": "100 * t"})
    assert rp.simulate(model, [1.999, 3], 1, method).total("A") == pytest.approx([0, 200])

"""What a declaration means, and that it goes on meaning it."""

import datetime

import numpy as np
import pandas as pd
import pint
import pytest
import xarray

import rdmepar as rp


def source(rate, **parameters):
    model = rp.Model()
    for name, value in parameters.items():
        model.add_parameter(name, value)
    model.add_species("A")
    model.add_reaction("0 -> A", rate)
    return model


def solved(model, end, name="A"):
    return rp.simulate(model, [end], method="pde").total(name)[0]


@pytest.mark.filterwarnings("error::rdmepar.RdmeparWarning")
def test_a_copy_holds_what_was_declared():
    mesh, counts, random = rp.Mesh.line(1, 5), np.ones(5), np.random.default_rng(1)
    mesh.add_region("all", mesh.whole)
    model, times, column = rp.Model(mesh), [1.0], pd.Series(np.ones(5))
    model.add_parameter("k", 0)
    for name, level in ("A", 100), ("B", 900):
        model.add_species(name, initial=lambda x, y, z: level + 0 * x)  # noqa: B023
    elsewhere = model.copy()
    model.add_species("Nested", initial={"all": counts})
    model.add_species("Column", initial=column)
    model.add_species("Noise", initial=lambda x, y, z: random.random(len(x)))
    model.add_event(times, add={"A": 1})
    counts[:], column[:], times[0] = 7, 7, 1.5
    first, second = (rp.simulate(one, [1], method="pde") for one in (model, model.copy(parameters={"k": 1})))
    assert second.totals[0, :4] == pytest.approx([101, 900, 5, 5]) and np.all(first["Noise"] == second["Noise"])
    assert solved(elsewhere.copy(mesh=rp.Mesh.line(2, 7)), 0) == pytest.approx(200)


def test_a_function_whose_state_has_changed_is_warned_of_on_another_mesh():
    class Level:
        value = 1

    model = rp.Model(rp.Mesh.line(1, 5))
    model.add_species("A", initial=lambda x, y, z: Level.value + x)
    Level.value = 2
    with pytest.warns(rp.RdmeparWarning, match="no longer gives"):
        model.copy(mesh=rp.Mesh.line(1, 6))


def with_a_level(mesh=None):
    model = rp.Model(mesh or rp.Mesh.from_volumes([8]))
    for name, value in {"km": "1 uM", "n": 2, "k_on": "1 /uM/s", "size": "8 fL"}.items():
        model.add_parameter(name, value)
    model.add_species("A", initial="3 uM")
    return model


@pytest.mark.parametrize("mesh", [None, rp.Mesh.line(8, 4)])
@pytest.mark.parametrize(
    ("rule", "value"),
    [
        ("A / (km + A)", 0.75),
        ("A / km", 3),
        ("km / A", 1 / 3),
        ("hill(A, km, n)", 0.9),
        ("exp(-A / km)", np.exp(-3)),
        ("A > 4 uM", 0),
        ("k_on * A", 3),
    ],
)
def test_a_rule_on_concentrations(mesh, rule, value):
    model = with_a_level(mesh)
    model.add_rule("found", rule)
    result = rp.simulate(model, [0], method="pde")
    assert result.total("found") == pytest.approx(value) and result["found"] == pytest.approx(value)


def test_a_rule_on_counts_stays_one():
    model = with_a_level()
    model.add_rule("ratio", "A / size / km")
    model.add_event(when="A / size > km and A / (km * size) > 2.9 and A / size > 1800", set={"n": 5})
    model.add_rule("flag", "n")
    assert solved(model, 0, "ratio") == pytest.approx(3) and solved(model, 0, "flag") == 5


@pytest.mark.parametrize(
    "formula", ["A / km > 1", "km / A < 1", "hill(A, km, n) > 0.5", "exp(-A / km) < 0.1", "A > 1 uM"]
)
def test_counts_set_against_a_concentration_are_refused(formula):
    with pytest.raises(rp.InputError, match="mixes"):
        with_a_level().add_event(when=formula, add={"A": 1})
    with pytest.raises(rp.InputError, match="mixes"):
        with_a_level().add_reaction("A -> 0", propensity=f"3 * ({formula})")


@pytest.mark.parametrize("method", ["pde", "ssa", "nrm"])
@pytest.mark.parametrize(
    ("rate", "made"),
    [
        ("2e6 * (t > 5) * exp(-200 * (t - 5))", 1e4),
        ("sqrt(t - 5) * 15000 * (t >= 5)", 1e4),
        ("(t > 5 and t < 7) * 1e4 * log(t - 4) / (2 * log(2) - 1)", 1e4),
        ("(1 - (t < 5)) * 1e4 / (t - 4) / log(2)", 1e4),
    ],
)
def test_a_guard_protects_what_it_multiplies(rate, made, method):
    assert rp.simulate(source(rate), [6], 1, method).total("A")[0] == pytest.approx(made, abs=4 * np.sqrt(made))


@pytest.mark.parametrize(
    ("rate", "made"),
    [
        ("100 * (t > 10 ms)", 99),
        ("100 * (t > 10ms and t < 0.5 s)", 49),
        ("2 uM/s * t / 2 s", 301.107),
        ("1 µM / 500 ms", 1204.43),
        ("if(t < 0.01 min, 1e-6 M s^-1, 0)", 361.33),
        ("k * 1 uM * exp(-t * 60 /min)", 2 * 602.214 * (1 - np.exp(-1))),
        ("(1e6 /(M*s)) * (1 uM)^2", 602.214),
    ],
)
def test_quantities_inside_an_expression(rate, made):
    assert solved(source(rate, k="2 /s"), 1) == pytest.approx(made, rel=1e-4)


@pytest.mark.parametrize(
    ("rate", "words"),
    [("5 * (t > 1 um)", "mixes"), ("5 * (t > 2 h)", "before .h."), ("5 * (t > 2 furlong)", "before .furlong.")],
)
def test_bad_quantities_inside_an_expression(rate, words):
    with pytest.raises(rp.InputError, match=words):
        source(rate, h=1)


@pytest.mark.parametrize("form", ["piecewise({}0)|{}, t < {}, ", "{}0|{} if t < {} else ", "{}0|t < {1} ? {0} : "])
def test_a_protocol_of_many_steps(form):
    whole, piece = form.split("|")
    model = source(whole.format("".join(piece.format(step % 3, step + 1) for step in range(600))))
    model.add_rule("level", model.reactions[0].formula)
    result = rp.simulate(model, np.arange(602) + 0.5, 1)
    assert result.total("level").tolist() == [step % 3 for step in range(600)] + [0, 0]
    assert result.total("A")[-1] == pytest.approx(600, abs=4 * np.sqrt(600))


@pytest.mark.parametrize(
    "times",
    [
        pd.Series([1.5, 3.0], index=[7, 3]),
        pd.Index([1.5, 3.0]),
        pd.to_timedelta([1500, 3000], "ms"),
        pd.Series(pd.to_timedelta([1500, 3000], "ms")),
        np.array([1_500_000_000, 3_000_000_000], "timedelta64[ns]"),
        [datetime.timedelta(seconds=1.5), np.timedelta64(3, "s")],
        xarray.DataArray([1.5, 3.0]),
        pint.UnitRegistry().Quantity(np.array([1500.0, 3000.0]), "ms"),
    ],
    ids=lambda times: type(times).__name__,
)
def test_times_as_tables_hold_them(times):
    model = source(0)
    model.add_event(times, add={"A": 1})
    result = rp.simulate(model, times, 1, output="run.vtkhdf")
    assert result.times.tolist() == model.events[0].times == [1.5, 3] and result.total("A").tolist() == [1, 2]


@pytest.mark.parametrize("time", [np.timedelta64(1, "M"), np.timedelta64("NaT", "s"), np.datetime64("2020-01-01")])
def test_what_is_no_span_of_time_is_refused(time):
    with pytest.raises(rp.InputError):
        rp.simulate(source(0), np.array([time]))

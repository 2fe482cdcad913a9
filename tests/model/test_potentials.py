"""Electrical units, and what is refused."""

from pathlib import Path

import numpy as np
import pytest

import rdmepar as rp
from rdmepar import units
from rdmepar.cli import main
from tests.support import two_rooms


@pytest.mark.parametrize(
    ("text", "value", "dimension"),
    [
        ("-0.065 V", -65, units.POTENTIAL),
        ("−65mV", -65, units.POTENTIAL),
        ("0.1 nA", 100, units.CURRENT),
        ("20 pS", 0.02, units.CONDUCTANCE),
        ("0.12 S/cm2", 1.2, units.CONDUCTANCE_BY_AREA),
        ("1200 pS µm⁻²", 1.2, units.CONDUCTANCE_BY_AREA),
        ("0.01 F/m^2", 1e-5, units.CAPACITANCE_BY_AREA),
        ("1 μF/cm²", 1e-5, units.CAPACITANCE_BY_AREA),
        *((text, 1e-3, units.RESISTIVITY) for text in ("100 Ω·cm", "1 ohm m", "100 Ohm-cm", "0.1 kohm*cm", "1 MΩ um")),
        *((text, 307.15, units.TEMPERATURE) for text in ("34 degC", "34 °C", "34℃", "307.15 K", "34 celsius")),
    ],
)
def test_units(text, value, dimension):
    assert units.parse(text) == (pytest.approx(value), dimension)


@pytest.mark.parametrize("name", ["K", "A", "S", "F", "V", "kS", "pA", "mV"])
@pytest.mark.parametrize(
    ("formula", "value"), [("1/{}", 0.25), ("2*{}", 8), ("2 * {} / 4", 2), ("2 um * {}", 8), ("2 /s/{}", 0.5)]
)
def test_a_name_is_no_electrical_unit(name, formula, value):
    model = rp.Model()
    model.add_parameter(name, 4)
    model.add_parameter("found", formula.format(name))
    assert model.parameters["found"] == value


def cell(**options):
    model = rp.Model(volume=1, area=100)
    model.add_potential("V", **options)
    model.add_species("Open", initial=10, region="boundary")
    model.add_species("Ca")
    for gate in "mh":
        model.add_variable(gate, 0.5)
    return model


@pytest.mark.parametrize(
    ("conductance", "through", "nanosiemens"),
    [("8 S/m^2 * m^3 * h", None, 0.05), ("8 S/m^2", None, 0.8), ("20 pS * h", "Open", 0.1), ("g * m", None, 0.1)],
)
def test_gates_named_as_units(conductance, through, nanosiemens):
    model = cell()
    model.add_parameter("g", "0.2 mS/cm^2")
    model.add_current("I", conductance, "-0.075 V", through=through)
    assert rp.simulate(model, [0], 1).current("I") == pytest.approx(10 * nanosiemens)


def test_a_conductance_is_swept():
    model = cell()
    model.add_parameter("g", "1 S/m^2")
    model.add_current("I", "g", -75)
    found = rp.ensemble(model, [0], 1, sweep={"g": ["0.2 mS/cm^2", "3 S/m^2"]}, workers=1).current("I")
    assert found[:, 0] == pytest.approx([2, 3])


def test_a_gate_starts_at_its_steady_value_and_has_a_q10():
    model = cell(initial="-40 mV")
    model.add_parameter("T", "26.3 degC")
    model.add_variable("n", "(V + 40) / (1 - exp(-(V + 40) / 10)) / 20", rate="-3^((T - 6.3 degC) / 10 K) * n")
    assert rp.simulate(model, [0, 0.1], 1).total("n") == pytest.approx([0.5, 0.5 * np.exp(-0.9)], rel=1e-4)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda model: model.add_parameter("q", "3^((T - 6.3) / 10)"), "mixes K with a bare number"),
        (lambda model: model.add_parameter("q", "3^((T - 6.3 degC) / 10 degC)"), "write a difference in K"),
        (lambda model: model.set_parameter("T", 22), "give its new value one too"),
        (lambda model: model.add_current("I", "g + 0.1", 0), "with a bare number"),
        (lambda model: model.add_injection("1 uA/cm^2 + 1"), "with a bare number"),
        (lambda model: model.add_event(1, set={"g": 0.2}), "give its new value one too"),
        (lambda model: model.add_event(1, set={"bare": "1 uA/cm^2"}), "declared as a bare number"),
        (lambda model: model.add_event(1, add={"m": "1 nS"}), "declared as a bare number"),
        (lambda model: model.add_event(when="V > -0.06 V", set={"bare": 1}), "write the number in mV"),
        (lambda model: model.add_variable("w", "m"), "cannot depend on the variable m"),
    ],
)
def test_a_bare_number_is_not_guessed(mistake, words):
    model = cell()
    for name, value in {"T": "34 degC", "g": "1 mS/cm^2", "bare": 0}.items():
        model.add_parameter(name, value)
    with pytest.raises(rp.InputError, match=words):
        mistake(model)


GHK = {"ion": "Ca", "valence": 2, "permeability": 1, "outside": "2 mM"}


@pytest.mark.parametrize(
    ("method", "arguments", "words"),
    [
        ("add_current", {"conductance": 0.3, "reversal": 0}, "has no unit"),
        ("add_current", {"conductance": "3 * m", "reversal": 0}, "has no unit"),
        ("add_current", {"conductance": "20 pS", "reversal": 0}, "by area.*through="),
        ("add_current", {"conductance": "1 S/m^2", "reversal": 0, "through": "Open"}, "one channel.*leave out through"),
        ("add_current", {"conductance": "-1 S/m^2", "reversal": 0}, "zero or more"),
        ("add_current", {"conductance": "1 S/m^2", "reversal": "5 pA"}, "must be a potential"),
        ("add_current", {"conductance": "1 S/m^2"}, "needs reversal="),
        ("add_current", {"conductance": "1 pS", "reversal": 0, "through": "Opne"}, "'Opne'.*'Open'"),
        ("add_current", {"conductance": "1 pS", "reversal": 0, "ion": "Ca"}, "moves no ions"),
        ("add_current", GHK | {"valence": 0}, "valence must not be 0"),
        ("add_current", GHK | {"outside": None}, "needs outside="),
        ("add_current", GHK | {"through": "Open", "permeability": "1 cm/s"}, "of one channel"),
        ("add_potential", {"capacitance": "10 pF"}, "capacitance by area"),
        ("add_potential", {"capacitance": 1}, "has no unit"),
        ("add_potential", {"resistivity": 100}, "has no unit"),
        ("add_potential", {"temperature": 34}, "carry its unit"),
        ("add_potential", {"temperature": "34 K"}, "can live at"),
        ("add_potential", {"initial": "5 uM"}, "must be a potential"),
    ],
)
def test_what_is_refused(method, arguments, words):
    model = cell(temperature="20 degC")
    with pytest.raises(rp.InputError, match=f"'New'.*{words}"):
        getattr(model, method)("New", **arguments)
    assert "New" not in model.scope and not model.reactions


@pytest.mark.parametrize(
    ("place", "words"),
    [
        ({"membrane": "wall"}, "'wall' encloses nothing.*inside="),
        ({"membrane": "left"}, "'left' is a volume, and encloses nothing"),
        ({"membrane": "far end", "inside": "left"}, "'far end' encloses nothing"),
    ],
)
def test_a_membrane_that_encloses_nothing(place, words):
    mesh = two_rooms(2)
    mesh.add_region("far end", mesh.regions["boundary"].where(lambda x, y, z: x > 1.9))
    with pytest.raises(rp.InputError, match=words):
        rp.Model(mesh).add_potential("V", **place)


def test_more_mistakes():
    with pytest.raises(rp.InputError, match="area="):
        rp.Model().add_potential("V")
    with pytest.warns(rp.RdmeparWarning, match="only the cut ends"):
        rp.Model(rp.Mesh.line(10, 3)).add_potential("V", "boundary")
    with pytest.raises(rp.InputError, match="needs the temperature"):
        cell().add_current("I", **GHK)
    with pytest.raises(rp.InputError, match="membrane potential V.*'split'"):
        rp.simulate(cell(), [1], method="ssa")
    model = rp.Model(area=1)
    model.add_parameter("c", "1 uF/cm^2")
    model.add_potential("V", capacitance="c")
    model.add_event(1, set={"c": "2 uF/cm^2"})
    with pytest.raises(rp.InputError, match="changes c, but that is in a capacitance"):
        rp.simulate(model, [2])


@pytest.mark.parametrize("method", ["split", "pde"])
def test_a_potential_that_runs_away_keeps_its_outputs(method):
    model = rp.Model(area=100)
    model.add_potential("Vm", initial=0)
    model.add_injection("10 pA")
    with pytest.raises(rp.InputError, match="potential Vm runs away") as caught:
        rp.simulate(model, [0.05, 1], method=method)
    assert caught.value.result.total("Vm") == pytest.approx([500])


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda model: model.add_reaction("Open -> 0", "-V - 50"), "the rate of Open -> 0 is -.*V is -(49|50)"),
        (lambda model: model.add_current("I", "1e-6 S/m^2 * sqrt(-V - 50)", 0), "I is nan.*V is -(49|50)"),
        (lambda model: model.add_current("I", "1e-3 S/m^2 * (-V - 50)", 0), "conductance of I is negative"),
    ],
)
def test_a_formula_that_fails_at_some_potential(declare, words):
    model = cell()
    model.add_injection(1)
    declare(model)
    with pytest.raises(rp.InputError, match=words):
        rp.simulate(model, [0.1], 1)


def test_the_model_file_with_a_recorded_protocol():
    Path("steps.csv").write_text("t (ms),command (V)\n0,-0.08\n5,-0.03\n")
    Path("cell.toml").write_text("""
volume = 1
area = 100

[potentials.V]
capacitance = "1 µF/cm²"

[tables.command]
file = "steps.csv"
between = "step"

[variables.n]
rate = "((V > -50) - n) / 2 ms"

[currents.I_K]
conductance = "1 mS/cm^2 * n"
reversal = "-80 mV"

[[injections]]
current = "1 pA"

[[clamps]]
species = "V"
level = "command"

[run]
times = ["5 ms", "7 ms"]
""")
    assert main(["run", "cell.toml"]) == 0
    result = rp.load_result("cell.vtkhdf")
    assert result.total("V") == pytest.approx([-30, -30])
    assert result.current("I_K") == pytest.approx([0, 50 * (1 - np.exp(-1))], abs=1e-3)

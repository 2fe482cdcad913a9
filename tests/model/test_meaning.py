"""Compartments of their own, formulas that are 0/0, imported parameters, rules in regions and the names of sides."""

import libsbml
import numpy as np
import pytest
from scipy.integrate import quad

import rdmepar as rp
from rdmepar.model.expressions.scope import Scope
from rdmepar.model.expressions.singularities import with_limits
from tests.support import SIGMAS, two_rooms


@pytest.mark.parametrize(
    ("equation", "speed"),
    [
        ("A -> B", {"rate": 1}),
        ("0 -> A", {"rate": "1 uM/s"}),
        ("2 A -> B", {"rate": 1e-4}),
        ("A -> 0", {"law": "A^2 / 9000"}),
    ],
)
def test_a_species_in_its_own_volume_reacts_as_in_a_model_of_that_volume(equation, speed):
    def totals(of_the_model, **own):
        model = rp.Model(volume=of_the_model)
        model.add_species("A", initial=1000, **own)
        model.add_species("B")
        model.add_reaction(equation, **speed)
        model.add_flux("A", "0.5 uM/s", region=None)
        return rp.simulate(model, [1], method="pde").totals

    np.testing.assert_allclose(totals(1, volume=0.2), totals(0.2), 1e-6)


def test_partners_in_different_volumes_are_told_which_counts():
    model = rp.Model(volume=2)
    model.add_species("A", initial=1)
    model.add_species("B", initial=1, volume=0.5)
    with pytest.warns(rp.RdmeparWarning, match="taken for 2 um"):
        model.add_reaction("A + B -> 0", 1)


# Each is 0/0 at V = -40, with the function of u = V + 40 that it is elsewhere.
SINGULAR = {
    "100 * (V + 40) / (1 - exp(-(V + 40) / 10))": lambda u: 100 * u / -np.expm1(-u / 10),
    "1 / (exp((half - V) / 10) - 1) * (half - V) * 100": lambda u: 100 * u / -np.expm1(-u / 10),
    "(100 * V + 4000) / tanh(0.1 * V + 4)": lambda u: 100 * u / np.tanh(u / 10),
    "2e5 * (1 - cos((V + 40) / 10)) / (V + 40)^2": lambda u: 2e5 * (1 - np.cos(u / 10)) / u**2,
    "-10 * (V^2 - 1600) / (V + 40)": lambda u: 10 * (80 - u),
}


@pytest.mark.parametrize("method", ["ssa", "nrm", "split", "pde"])
@pytest.mark.parametrize("rate", SINGULAR)
@pytest.mark.parametrize("course", ["ramp", "step", "constant", "rule"])
def test_a_rate_through_its_removable_singularity(course, rate, method):
    model, function = rp.Model(), SINGULAR[rate]
    model.add_parameter("half", -40)
    model.add_species("Shut", initial=40_000)
    if course == "ramp":
        model.add_table("V", [0, 0.001], [-65, 5])
        hazard = quad(function, -25, 45, points=[0])[0] / 70_000
    elif course == "rule":
        model.add_rule("V", "-65 + 25 * (t > 0.0005)")
        hazard = 0.0005 * (function(-25) + function(1e-3))
    else:
        model.add_parameter("V", -40 if course == "constant" else -65)
        hazard = 0.001 * function(1e-3)
    if course == "step":
        model.add_event(0, set={"V": -40})
    model.add_reaction("Shut -> 0", rate)
    left = 40_000 * np.exp(-hazard)
    bound = 0.001 * left if method == "pde" else SIGMAS * np.sqrt(left)  # 5% of the rate is over 4 of these
    assert rp.simulate(model, [0.001], 1, method).total("Shut")[0] == pytest.approx(left, abs=bound)


def test_a_law_at_no_molecules_and_a_pole():
    model = rp.Model()
    model.add_species("A")
    model.add_species("P")
    model.add_reaction("0 -> P", law="1000 * (1 - exp(-A / 5)) / A")
    assert rp.simulate(model, [1], method="pde").total("P")[0] == pytest.approx(200, 1e-4)
    for pole in "1 / (1 - exp(-(t - 1)))", "t / (t - 1)^2", "2 * t / (3 + t)":
        formula = Scope().read(pole, ["time"]).node
        assert with_limits(formula, {}) is formula


@pytest.mark.parametrize("method", ["ssa", "split", "pde"])
@pytest.mark.parametrize(
    "voltage", ["50 * sin(6 * t) - 60", "-65 * exp(-t / 0.2)", "if(t > 0.5, 0, -65)", "min(140 * t - 65, 5)"]
)
def test_any_course_of_the_voltage(voltage, method):
    model = rp.Model()
    model.add_species("P")
    model.add_rule("V", voltage)
    model.add_reaction("0 -> P", "1000 * (V + 40) * (1 - exp(-(V + 40) / 10))^-1")
    above = model.scope.rules["V"].evaluate(lambda leaf: (np.arange(10_000) + 0.5) / 10_000) + 40
    made = 1000 * np.mean(above / -np.expm1(-above / 10))
    assert rp.simulate(model, [1], 1, method).total("P")[0] == pytest.approx(made, abs=SIGMAS * np.sqrt(made))


def test_a_quotient_with_no_limit_is_given_none():
    model = rp.Model()
    model.add_parameter("a", 0)
    model.add_parameter("b", 0)
    with pytest.raises(rp.InputError, match="nan"):
        model.add_parameter("share", "a / (a + b)")


def enzyme(unit_of_km=True):
    """S, at 100 nM, is used up in 1 fL by a constant E at 10 nM. The file counts in nmol."""
    document = libsbml.SBMLDocument(2, 4)
    sbml = document.createModel()
    for name, parts in {"substance": [("mole", -9, 1)], "nM": [("mole", -9, 1), ("litre", 0, -1)]}.items():
        definition = sbml.createUnitDefinition()
        definition.setId(name)
        for kind, scale, exponent in parts:
            unit = definition.createUnit()
            unit.setKind(libsbml.UnitKind_forName(kind)), unit.setScale(scale), unit.setExponent(exponent)
    cell = sbml.createCompartment()
    cell.setId("cell"), cell.setSize(1e-15)
    for name, level in ("S", 100), ("E", 10):
        species = sbml.createSpecies()
        species.setId(name), species.setCompartment("cell"), species.setInitialConcentration(level)
        species.setConstant(name == "E"), species.setBoundaryCondition(name == "E")
    km = sbml.createParameter()
    km.setId("Km"), km.setValue(50), km.setUnits("nM" * unit_of_km)
    reaction = sbml.createReaction()
    reaction.setId("use"), reaction.setReversible(False)
    reaction.createReactant().setSpecies("S"), reaction.createModifier().setSpecies("E")
    reaction.createKineticLaw().setMath(libsbml.parseL3Formula("cell * E * S / (Km + S)"))
    libsbml.writeSBMLToFile(document, "enzyme.xml")
    return rp.read_sbml("enzyme.xml")


def test_an_imported_parameter_is_set_in_any_unit_if_the_file_states_its_own():
    model = enzyme()
    assert model.copy(parameters={"Km": "0.2 uM"}).parameters["Km"] == pytest.approx(200)
    assert model.copy(parameters={"Km": 200}).parameters["Km"] == 200
    model.add_event(1, set={"Km": "0.2 uM"})
    assert rp.simulate(model, [2], method="pde").final.parameters["Km"] == pytest.approx(200)
    with pytest.raises(rp.InputError, match="needs those of"):
        model.set_parameter("Km", "1 /s")
    with pytest.raises(rp.InputError, match="mixes a unit"):
        model.add_event(1, set={"Km": "Km + 50 nM"})
    with pytest.warns(rp.RdmeparWarning, match=r"its value is Km \* 0.602"):
        model.add_event(when="concentration(S) < Km", add={"S": 1})
    with pytest.raises(rp.InputError, match="bare number in the file's own units, in which it is now 50"):
        enzyme(unit_of_km=False).set_parameter("Km", "50 nM")


def test_a_constant_imported_species_takes_another_dose():
    """Twice the enzyme for half the time uses up as much."""
    model = enzyme()
    expected = rp.simulate(model, [10], method="pde").total("S")
    model.add_event(0, remove={"E": 100})
    model.add_event(0, add={"E": "15 nM"})
    model.add_event(0, add={"E": "5 nM"})
    result = rp.simulate(model.copy(parameters={"Km": 50}), [5], method="pde")
    assert result.total("E") == pytest.approx(12.044, 1e-3) and result.total("S") == pytest.approx(expected, 1e-3)


def test_a_rule_has_its_value_on_the_totals_of_a_region():
    model = rp.Model(two_rooms(3))
    model.add_parameter("km", "0.5 uM")
    model.add_parameter("gain", 1)
    model.add_species("Free", initial="1 uM")
    model.add_species("Held", initial=400)
    model.add_rule("signal", "Free + 2 * Held")
    model.add_rule("saturation", "Free / (km + Free)")
    model.add_rule("scaled", "gain * signal")
    model.add_event(0.5, set={"gain": 2})
    rp.simulate(model, [0, 1], method="pde", record=[], regions=["left"]).save("a.vtkhdf")
    result = rp.load_result("a.vtkhdf")
    assert result.total("signal", "left") == pytest.approx(1002.214) and result.total(
        "saturation", "left"
    ) == pytest.approx(2 / 3)
    with pytest.raises(rp.InputError, match="reads gain"):
        result.total("scaled", "left")


def test_the_mean_at_a_membrane_as_the_manual_gives_it():
    model = rp.Model(rp.Mesh.box(2, 5))
    model.add_species("A", 1, 800)
    concentration = rp.simulate(model, [0], method="pde").concentration("A")
    assert np.average(concentration, axis=1, weights=model.mesh.regions["boundary"].sizes) == pytest.approx(100)


def nucleus_full():
    distance = 0.2 * np.linalg.norm(np.indices((44,) * 3) - 21.5, axis=0)
    mesh = rp.Mesh.from_image(1 * (distance < 4) + (distance < 2), 0.2, {1: "cytosol", 2: "nucleus"}, 0.7)
    model = rp.Model(mesh)
    model.add_species("A", 1, {"nucleus": "1 uM"})
    model.add_interface("A", ("cytosol", "nucleus"), 0)
    return model


def test_sides_take_the_names_of_labels_and_still_answer_to_their_numbers():
    model = nucleus_full()
    result, runs = rp.simulate(model, [0], 1, record=["A in 2"]), rp.ensemble(model, [0], 2, 1, 1)
    assert result.names == ["A", "A in cytosol", "A in nucleus"] and result.recorded == ["A in nucleus"]
    assert result["A in 2"].sum() == result.total("A in nucleus") == result.total("A") and "A in 1" in result
    np.testing.assert_array_equal(runs.total("A in 2"), runs.total("A"))


def test_a_kymograph_shows_the_mean_of_each_slab():
    """A slab at d from the centre has the share (4 - d^2) / (16 - d^2) in the nucleus."""
    model = nucleus_full()
    image = rp.simulate(model, [0, 1], method="pde").plot_kymograph("A", "x", path="a.png").collections[0]
    edges = image.get_coordinates()[:, 0, 1]
    distances = (edges[1:] + edges[:-1]) / 2 - np.average(model.mesh.points[:, 0], weights=model.mesh.volumes)
    is_inner = abs(distances) < 1.5
    expected = (4 - distances**2) / (16 - distances**2)
    np.testing.assert_allclose(image.get_array()[is_inner, 0], expected[is_inner], atol=0.025)

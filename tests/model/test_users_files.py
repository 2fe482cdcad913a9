"""Tables as people save them, SBML that is invalid or in parts, and drift under a tensor."""

import threading
from pathlib import Path

import numpy as np
import pytest

import rdmepar as rp
from rdmepar.model.io.table_file import read_columns

MICROMOLAR = 602.214076


def read(text, column=None):
    Path("a.csv").write_text(text, "utf-8")
    return [values for values, _ in read_columns(Path("a.csv"), column)]


@pytest.mark.parametrize(
    ("header", "seconds", "size"),
    [
        ("# t (ms),Ca (uM)", 1e-3, MICROMOLAR),
        ("# made by a script\n# t [ms]  Ca [µM]", 1e-3, MICROMOLAR),
        ("Minutes,rate", 60, 1),
        ("Time_min,Ca_nM", 60, MICROMOLAR / 1000),
        ("time.ms.,Ca.uM.", 1e-3, MICROMOLAR),
        ("TimeMs,Ca/uM", 1e-3, MICROMOLAR),
        ("Time in Hours,[Ca2+]i (cytosol) (uM)", 3600, MICROMOLAR),
        ("t (s),Mean(ROI1)", 1, 1),
        ("t (msec),340/380", 1e-3, 1),
        ("t,flux_uM_per_min", 1, MICROMOLAR / 60),
        ("time_d,response to 10 uM ATP", 86400, 1),
        ("Zeit_Minuten,rate_1/min", 60, 1 / 60),
        ("Timemin,rate_min-1", 60, 1 / 60),
        ("Stunden,Ca-uM", 3600, MICROMOLAR),
        ("times,Ca_microM", 1, MICROMOLAR),
        ("t,Ca (F/F0)", 1, 1),
        ("t,Ca(t)", 1, 1),
        ("t,Ca in ER", 1, 1),
        ("Time,Ca\n[ms],[uM]", 1e-3, MICROMOLAR),
        ("Time,Ca (uM)\nminutes,", 60, MICROMOLAR),
    ],
)
def test_units_in_any_header(header, seconds, size):
    times, values = read(f"{header}\n0,1\n2,3\n")
    assert times == pytest.approx([0, 2 * seconds]) and values == pytest.approx([size, 3 * size])


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (",t (ms),level\n0,0,5\n1,2,7\n", None),
        ("Unnamed: 0,t (ms),level\n4,0,5\n9,2,7\n", None),
        ('"t (ms)" "level"\n"1" 0 5\n"2" 2 7\n', None),
        ("t (ms),other,level (a.u.)\n0,1,5\n2,1,7\n", "level"),
        ("Frame,Time (ms),level\n1,0,5\n2,2,7\n", 2),
        ("level,Time (ms)\n5,0\n7,2\n", None),
    ],
)
def test_an_index_and_a_choice_of_column(text, column):
    assert np.array(read(text, column)) == pytest.approx(np.array([[0, 0.002], [5, 7]]))
    model = rp.Model()
    model.add_table("u", file="a.csv", column=column)
    assert model.copy().scope.inputs["u"].evaluate(lambda leaf: 1) == 7


def test_a_point_for_thousands_beside_decimal_commas():
    assert read("t;n\n0;100\n0,5;1.200\n1;12.345,5\n")[1].tolist() == [100, 1200, 12345.5]
    assert read("t;n\n0;1.250\n1;2.000\n")[1].tolist() == [1.25, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t (s),dose (mg)\n0,1\n", "cannot read the unit 'mg'"),
        ("t (frames),A\n0,1\n", "cannot read the unit 'frames'"),
        ("# the times are in ms\n0,1\n", "names a unit"),
        ("# time in ms\nt,c\n0,1\n", "names a unit"),
        ("Time unit: min\nt,c\n0,1\n", "names a unit"),
        ("t,Ca_umol_L\n0,1\n", "what divides what"),
        ("t\tn\n0\t950\n1\t1.200\n", "thousands"),
        ("T (MS),CA (UM)\n0,1\n", "cannot read the unit 'UM'"),
        ("t,A,B\n0,1,2\n", "column=, one of .'A', 'B'."),
        ("t;n\n0;800\n1;1.200\n", "thousands"),
    ],
)
def test_what_is_in_doubt_is_refused(text, message):
    with pytest.raises(rp.InputError, match=message):
        read(text)


@pytest.mark.parametrize("title", ["Ca_min", "cyclin_M", "conc_nm", "Ca_ng_ml"])
def test_a_word_that_may_be_a_unit_is_told(title):
    with pytest.warns(rp.RdmeparWarning, match="read as they are"):
        assert read(f"{title},time\n5,0\n7,1\n")[1].tolist() == [5, 7]


MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
DECAY = f"""<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
<model id="inner" substanceUnits="item" timeUnits="second" volumeUnits="litre"><!-- units -->
<listOfCompartments><compartment id="cell" size="1e-15" spatialDimensions="3" constant="true"/></listOfCompartments>
<listOfSpecies><species id="P" compartment="cell" initialAmount="100" hasOnlySubstanceUnits="true"
 boundaryCondition="false" constant="false"/></listOfSpecies>
<listOfParameters><parameter id="k" value="1" constant="false"/></listOfParameters><!-- more -->
<listOfReactions><reaction id="loss" reversible="false">
<listOfReactants><speciesReference species="P" stoichiometry="1" constant="true"/></listOfReactants>
<kineticLaw>{MATH.format("<apply><times/><ci>k</ci><ci>P</ci></apply>")}</kineticLaw></reaction></listOfReactions>
</model></sbml>"""


def listed(kind, attribute, *names):
    entries = "".join(f'<{kind} {attribute}="{name}">{MATH.format("<cn>5</cn>")}</{kind}>' for name in names)
    title = "listOfRules" if "Rule" in kind else "listOfInitialAssignments"
    return DECAY.replace("<!-- more -->", f"<{title}>{entries}</{title}>")


@pytest.mark.parametrize(
    "text",
    [
        listed("initialAssignment", "symbol", "p"),
        listed("initialAssignment", "symbol", "P", "P"),
        listed("assignmentRule", "variable", "k", "k"),
        listed("assignmentRule", "variable", "P"),
        DECAY.replace("</listOfParameters>", '<parameter id="k" value="2" constant="true"/></listOfParameters>'),
        DECAY.replace('"false" constant="false"', '"false" constant="true"'),
    ],
)
def test_sbml_whose_meaning_is_in_doubt_is_refused(text):
    Path("a.xml").write_text(text)
    with pytest.raises(rp.InputError, match="not valid SBML"):
        rp.read_sbml("a.xml")


def test_a_breach_that_changes_nothing_is_let_through():
    Path("a.xml").write_text(
        listed("assignmentRule", "variable", "k").replace('"1" constant="false"', '"1" constant="true"')
    )
    assert rp.simulate(rp.read_sbml("a.xml"), [0.2], method="pde").total("P") == pytest.approx(100 / np.e, 1e-3)


def with_a_submodel(attributes, own="", inner=DECAY):
    unit = """<unitDefinition id="{}"><listOfUnits>
<unit kind="{}" exponent="1" scale="0" multiplier="{}"/></listOfUnits></unitDefinition>"""
    units = unit.format("minute", "second", 60) + unit.format("dozen", "item", 12)
    units = f"<listOfUnitDefinitions>{units}</listOfUnitDefinitions>"
    Path("inner.xml").write_text(
        inner.replace('"second"', '"minute"').replace('"item"', '"dozen"').replace("<!-- units -->", units)
    )
    Path("outer.xml").write_text(f"""<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"
 xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true">
<model id="outer" {attributes}>{own}
<comp:listOfSubmodels><comp:submodel comp:id="s" comp:modelRef="part"/></comp:listOfSubmodels></model>
<comp:listOfExternalModelDefinitions><comp:externalModelDefinition comp:id="part" comp:source="inner.xml"
 comp:modelRef="inner"/></comp:listOfExternalModelDefinitions></sbml>""")
    return rp.read_sbml("outer.xml")


def test_a_submodel_keeps_its_units():
    result = rp.simulate(with_a_submodel('substanceUnits="item"'), [60], method="pde")
    assert result.total("s__P") == pytest.approx(1200 / np.e, 1e-3)
    with pytest.raises(rp.InputError, match="units of 60 s, and the rest of the model in 1 s"):
        with_a_submodel('timeUnits="second"')


def test_what_flattening_would_change_is_refused():
    with pytest.raises(rp.InputError, match="conversionFactor"):
        with_a_submodel("", inner=DECAY.replace('id="inner"', 'id="inner" conversionFactor="k"'))
    replacement = """<listOfCompartments><compartment id="all" size="1" spatialDimensions="1" units="metre"
 constant="true"><comp:listOfReplacedElements><comp:replacedElement comp:submodelRef="s" comp:idRef="cell"/>
</comp:listOfReplacedElements></compartment></listOfCompartments>"""
    with pytest.raises(rp.InputError, match="replaced by one with another unit"):
        with_a_submodel("", replacement, DECAY.replace("initialAmount", "initialConcentration"))


@pytest.mark.parametrize(
    ("shape", "tensor"),
    [
        (21, [[0.3, -0.02, 0], [-0.02, 0.2, 0], [0, 0, 0.2]]),
        (21, [[0.3, 0, 0.1], [0, 0.2, 0.1], [0.1, 0.1, 0.2]]),
        ((11, 11, 11), [[0.3, -0.03, 0.02], [-0.03, 0.2, 0], [0.02, 0, 0.2]]),
    ],
)
def test_drift_keeps_its_direction_under_a_tensor(shape, tensor, quietly):
    mesh = rp.Mesh.box((2, 2) if shape == 21 else 2, shape)
    model, middle = rp.Model(mesh), mesh.nearest(mesh.points.mean(axis=0))
    model.add_species("A", tensor, 1e4 * (np.arange(len(mesh.points)) == middle), velocity=(0.5, 1, 0))
    shares = rp.simulate(model, [0.03], method="pde")["A"][0] / 1e4
    assert shares @ (mesh.points - mesh.points[middle]) / 0.03 == pytest.approx([0.5, 1, 0], abs=0.02)


def test_a_second_thread_may_not_write_the_same_output():
    model, refusals = rp.Model(), []
    model.add_species("A", initial=10)

    def second():
        try:
            rp.simulate(model, [1], output="./a.vtkhdf", overwrite=True)
        except rp.SimulationError as error:
            refusals.append(str(error))

    def meanwhile(activity, share):
        thread = threading.Thread(target=second)
        thread.start()
        thread.join()

    rp.simulate(model, [1, 2], output="a.vtkhdf", progress=meanwhile)
    assert refusals and "another job" in refusals[0] and len(rp.load_result("a.vtkhdf").times) == 2
    assert len(rp.simulate(model, [1], output="a.vtkhdf", overwrite=True).times) == 1

import numpy as np
import pytest

import rdmepar as rp
from tests.support import assert_mean
from validation import encounters


@pytest.mark.parametrize("speeds", [(1, 3), (1, 0)])
def test_the_corrected_rate_holds_where_the_plain_one_is_lost(speeds, quietly):
    mesh = rp.Mesh.ball(1, 0.15)
    assert (
        abs(encounters.error(mesh, "corrected", speeds))
        < encounters.BOUND
        < -encounters.error(mesh, "plain", speeds, 2) / 3
    )


@pytest.mark.parametrize("equation", ["A + B <-> C", "A + B <-> C + D", "2 A <-> C"])
def test_the_equilibrium_stays(equation, quietly):
    model = rp.Model(rp.Mesh.box(1, 5), encounters="corrected")
    for name, diffusion, initial in ("A", 1, 500), ("B", 0.5, 500), ("C", 0.7, 0), ("D", 2, 0):
        model.add_species(name, diffusion, initial)
    model.add_reaction(equation, (0.05, 0.1 if "D" in equation else 20))
    exact = rp.simulate(model, [5], method="pde").total("C")[0]
    assert_mean(rp.simulate(model, 1 + 0.15 * np.arange(100), 1).total("C"), exact, power=0.03)


@pytest.mark.parametrize(("kind", "rate", "message"), [("plain", 0.3, "corrected"), ("corrected", 3, "no rate can")])
def test_warnings_name_the_mend_and_its_limit(kind, rate, message):
    model = rp.Model(rp.Mesh.box(1, 10), encounters=kind)
    model.add_species("A", 1, 10)
    model.add_reaction("2 A -> 0", rate)
    with pytest.warns(rp.RdmeparWarning, match=message):
        rp.simulate(model.copy(), [0.01], 1)

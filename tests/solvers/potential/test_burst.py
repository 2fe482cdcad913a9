"""The calcium burst of a Purkinje dendrite, against its rate equations and against STEPS."""

import pytest

from validation import burst

pytestmark = pytest.mark.usefixtures("quietly")


@pytest.mark.parametrize("start", ["-40 mV", "-60 mV"])
def test_well_mixed_it_follows_its_rate_equations(start):
    assert burst.well_mixed_error(start) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("continuous", [False, True])
def test_on_a_mesh_it_agrees_with_steps(gmsh, continuous):
    assert burst.agrees(burst.of_ours(burst.dendrite(), continuous, runs=8), burst.of_steps()).all()

"""A constant that is small in the user's units is not taken for the zero of a formula that is 0/0."""

import pytest

import rdmepar as rp


@pytest.mark.parametrize("half", [1e-12, 1e-6, 1e-4, 1.0])
@pytest.mark.parametrize(
    ("law", "share"),
    [
        ("A / (K + A)", 1 / 3),
        ("A^4 / (K^4 + A^4)", 1 / 17),
        ("1 - A^3 / (K^3 + A^3)", 8 / 9),
        ("A^2 / (K * A + A^2)", 1 / 3),
    ],
)
def test_a_saturating_law_has_no_scale_of_its_own(law, share, half):
    model = rp.Model()
    model.add_parameter("K", half)
    model.add_species("A")
    model.add_clamp("A", half / 2)
    model.add_species("B")
    model.add_reaction("0 -> B", law=f"1000 * ({law})")
    assert rp.simulate(model, [1], method="pde").total("B") == pytest.approx(1000 * share, rel=1e-4)

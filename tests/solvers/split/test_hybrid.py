"""Continuous quantities beside discrete molecules, against exact answers."""

from contextlib import suppress

import numpy as np
import pytest
from scipy import integrate, stats

import rdmepar as rp
from tests.support import SIGMAS, assert_mean, assert_same
from validation import hybrid

pytestmark = pytest.mark.usefixtures("quietly")


def assert_unbiased(errors):
    """The bound on each mean must be narrow enough to show an error of 5%."""
    for kind, (error, standard_error) in errors.items():
        assert abs(error) <= SIGMAS * standard_error, (kind, error, standard_error)
        assert SIGMAS * standard_error < (0.05 if kind.startswith("mean") else 0.15), kind


def test_a_gene_drives_a_protein_to_ten_times_a_beta():
    protein = rp.simulate(hybrid.gene(), 10 + 5 * np.arange(6000), 1).total("P")
    assert_mean(protein, 4)
    assert stats.kstest(protein / 10, stats.beta(2, 3).cdf).pvalue > 1e-4


def test_a_hazard_follows_the_protein():
    assert_unbiased(hybrid.a_gene_that_its_protein_turns_off(15_000))


@pytest.mark.slow
def test_sites_bind_a_dilute_ligand():
    assert_unbiased(hybrid.sites_bind_a_dilute_ligand(3000))


@pytest.mark.slow
def test_a_cluster_among_buffers_is_as_under_ssa():
    for kind, (error, standard_error) in hybrid.a_cluster_among_buffers(6000).items():
        assert hybrid.is_within(kind, error, standard_error), kind


def test_the_step_is_of_second_order():
    assert hybrid.fitted_order() > 1.8


@pytest.mark.parametrize("step", [None, 0.5])
def test_a_hazard_is_integrated_over_the_step(step):
    """Frozen at the start of steps of 0.5 s, it would leave 65% more."""
    model = rp.Model()
    model.add_variable("w", 0, rate=1)
    model.add_species("A", initial=200_000)
    model.add_reaction("A -> 0", "w")
    left = rp.simulate(model, [2], 1, rp.Split(step)).total("A")[0]
    assert left == pytest.approx(200_000 * np.exp(-2), abs=SIGMAS * np.sqrt(200_000 * np.exp(-2)))


def test_a_single_molecule_waits_as_its_rising_hazard_has_it():
    model = rp.Model()
    model.add_parameter("w", 0, rate=1)
    model.add_species("A", initial=1)
    model.add_reaction("A -> 0", "w")
    model.add_parameter("age", 0, rate="A")
    ages = rp.ensemble(model, [6], 1200, seed=1, workers=1).total("age")[:, 0]
    assert_mean(ages, np.sqrt(np.pi / 2), power=0.07)
    assert stats.kstest(ages, stats.rayleigh.cdf).pvalue > 1e-4


def buffered(mesh, continuous=("Ca", "B", "CaB")):
    model = rp.Model(mesh)
    species = {"Ca": (20, "200 * (x < 0.5)"), "B": (2, 5000), "CaB": (2, 0), "Site": (0.1, 30), "Held": (0, 0)}
    for name, (diffusion, initial) in species.items():
        model.add_species(name, diffusion, initial, continuous=name in continuous)
    model.add_reaction("Ca + B <-> CaB", (1, 5000))
    model.add_reaction("Ca + Site <-> Held", (0.2, 5))
    return model


MESHES = {"small": rp.Mesh.line(1, 4, cross_section=1), "line": rp.Mesh.line(1, 50), "box": rp.Mesh.box(1, 6)}


@pytest.mark.parametrize("mesh", MESHES)
def test_with_every_species_continuous_split_is_pde(mesh):
    model = buffered(MESHES[mesh], ("Ca", "B", "CaB", "Site", "Held"))
    ours, exact = (rp.simulate(model, [0.001, 0.02, 0.3], 1, method) for method in ("split", rp.Pde(rtol=1e-7)))
    for name in model.species:
        np.testing.assert_allclose(ours[name], exact[name], rtol=1e-3, atol=1e-4 * exact[name].max())


@pytest.mark.parametrize("mesh", MESHES)
def test_totals_are_conserved_to_rounding(mesh):
    result = rp.simulate(buffered(MESHES[mesh]), np.linspace(0, 0.3, 8), 1)
    calcium = result.total("Ca") + result.total("CaB") + result.total("Held")
    assert result.method == "split" and result.total("Held")[-1] > 0
    np.testing.assert_allclose(calcium, calcium[0], rtol=1e-11)
    np.testing.assert_allclose(result.total("B") + result.total("CaB"), 5000, rtol=1e-11)
    assert (result.total("Site") + result.total("Held")).tolist() == [30] * 8


def test_a_stiff_buffer_does_not_set_the_step():
    def steps(speed):
        model = rp.Model(rp.Mesh.line(1, 40))
        for name, initial in ("Ca", "2000 * x"), ("B", 5000), ("CaB", 0):
            model.add_species(name, 1, initial, continuous=True)
        model.add_reaction("Ca + B <-> CaB", (speed / 5000, speed))
        return rp.simulate(model, [1], 1).stats["steps"]

    assert steps(1e9) < 2 * steps(1e3) < 1000


@pytest.mark.parametrize("mesh", ["small", "box"])
def test_the_path_does_not_depend_on_the_outputs(mesh):
    few, many = (rp.simulate(buffered(MESHES[mesh]), np.linspace(0, 0.25, n), 1) for n in (3, 17))
    np.testing.assert_array_equal(many.totals[::8], few.totals)


@pytest.mark.parametrize("mesh", ["small", "box"])
def test_a_stopped_run_resumes_on_its_path(mesh):
    model = buffered(MESHES[mesh])
    model.add_parameter("load", 0, rate="Held - load")
    model.add_event(0.1, add={"Ca": 50, "load": 1})
    times = np.linspace(0, 0.25, 6)
    for moment in (0.1, 0.5, 0.7):

        def stop(activity, share, moment=moment):
            if share > moment:
                raise KeyboardInterrupt

        with suppress(KeyboardInterrupt):
            rp.simulate(model, times, 1, output="run.vtkhdf", resume=True, checkpoint_every=0, progress=stop)
        assert rp.load_result("run.vtkhdf").partial
    assert_same(rp.simulate(model, times, output="run.vtkhdf", resume=True), rp.simulate(model, times, 1))


def test_a_given_step_that_is_too_long_is_told():
    with pytest.warns(rp.RdmeparWarning, match="too long for this model"):
        rp.simulate(hybrid.gene(), [50], 1, rp.Split(step=5))


def test_a_site_that_takes_its_ligand_back_is_told():
    model = rp.Model(rp.Mesh.line(1, 10))
    model.add_species("L", 0.01, 2, continuous=True)
    model.add_species("Free", initial=5)
    model.add_species("Bound")
    model.add_reaction("L + Free <-> Bound", (1, 1))
    with pytest.warns(rp.RdmeparWarning, match="binds the continuous L.*% too fast"):
        rp.simulate(model, [0.1], 1)


def test_a_variable_that_reads_a_discrete_species_has_its_mean():
    model = rp.Model(rp.Mesh.line(1, 3, cross_section=1))
    model.add_species("A", 1, 100)
    model.add_reaction("A -> 0", 1)
    model.add_variable("w", 0, rate="(A - w) / 0.5")
    expected = integrate.quad(lambda s: 100 * np.exp(-s) * 2 * np.exp(-2 * (1 - s)), 0, 1)[0]
    assert_mean(rp.ensemble(model, [1], 150, seed=1, workers=1).total("w")[:, 0], expected)


def test_a_steep_flux_that_reads_a_fast_species_keeps_its_mean():
    """Calcium follows the open channels within 0.1 ms, so the product is the integral of a function of those."""
    model = rp.Model()
    model.add_species("C", initial=20)
    model.add_species("O")
    model.add_species("Ca", continuous=True)
    model.add_species("P", initial=1e4, continuous=True)
    model.add_reaction("C <-> O", (1, 9))
    model.add_reaction("O -> O + Ca", 1e7)
    model.add_reaction("Ca -> 0", 1e4)
    model.add_reaction("0 -> P", law="1000 * hill(Ca, 10000, 4)")
    model.add_parameter("expected", 0, rate="1000 * hill(O, 10, 4)")
    result = rp.simulate(model, [50], 1)
    assert result.total("P") - 1e4 == pytest.approx(result.total("expected"), rel=0.01)


def test_a_law_stops_when_its_continuous_reactant_is_gone():
    model = rp.Model()
    model.add_species("ATP", initial=1000, continuous=True)
    model.add_species("S", initial=5000)
    model.add_species("P")
    model.add_reaction("ATP + S -> P", law="S")
    assert rp.simulate(model, [5], 1).total("P") == pytest.approx([1000], rel=0.02)


@pytest.mark.parametrize("mesh", ["small", "line"])
def test_one_firing_does_not_put_an_oscillator_out_of_step(mesh):
    model = rp.Model(MESHES[mesh])
    model.add_species("X", 1, 2e6, continuous=True)
    model.add_species("Y", 1, 1e6, continuous=True)
    model.add_species("G", initial=1)
    model.add_reaction("X -> 2 X", 1)
    model.add_reaction("Y -> 0", 1)
    model.add_reaction("X + Y -> 2 Y", 1e-6 * MESHES[mesh].measure)
    model.add_reaction("G -> X", 1)
    ours, exact = (rp.simulate(model, [96, 98, 100], 1, method).total("X") for method in ("split", rp.Pde(rtol=1e-7)))
    assert ours == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("method", ["split", "pde"])
def test_a_threshold_under_the_top_of_a_parabola_is_met(method):
    model = rp.Model()
    model.add_parameter("u", 0, rate="1 - t")
    model.add_species("N")
    model.add_event(when="u > 0.49", add={"N": 1})
    assert rp.simulate(model, [10], 1, method).trigger_times == pytest.approx([1 - 0.02**0.5])


@pytest.mark.parametrize("method", ["split", "pde"])
@pytest.mark.parametrize(
    ("rate", "moment"), [("-1 / w", "0.5|0.4999"), ("tan(t)", "1.57"), ("-1 if w > 0 else 1", "1")]
)
def test_a_variable_that_cannot_go_on_stops_the_run(rate, moment, method):
    model = rp.Model()
    model.add_variable("w", 1, rate=rate)
    with pytest.raises(rp.InputError, match=rf"t = ({moment}).* w "):
        rp.simulate(model, [2], 1, method)


def test_an_event_that_halves_a_variable_keeps_its_profile():
    model = rp.Model(rp.Mesh.line(2, 3))
    model.add_variable("w", "x")
    model.add_event(1, set={"w": "w / 2 + average(w)"})
    assert rp.simulate(model, [2], 1)["w"][0] == pytest.approx([1, 1.5, 2])

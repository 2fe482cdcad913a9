import os
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import rdmepar as rp
from tests.support import binding


@pytest.fixture(scope="module")
def result():
    model = binding(rp.Mesh.box((3, 1, 1), (9, 4, 4)))
    model.add_species("Slope", initial="6022.14076 * x")
    return rp.simulate(model, [0, 0.1, 0.2], 1, rp.Parareal(2, 1, 0, reference=True))


def test_charts_show_the_numbers_with_units(result):
    axes = result.plot("C", path="totals.png")
    assert axes.lines[0].get_ydata().tolist() == result.total("C").tolist() and axes.get_xlabel() == "time (s)"
    axes = result.plot_kymograph("Slope", path="kymograph.svg")
    np.testing.assert_allclose(axes.collections[0].get_array()[:, 0], np.linspace(0, 30, 9), rtol=0.1)
    assert axes.get_ylabel() == "x (µm)"
    assert result.plot_convergence(path="convergence.png").lines[0].get_ydata().tolist() == result.convergence.errors
    runs = rp.ensemble(binding(), [0, 1], 20, 1, 1)
    assert runs.plot("C", path="band.png").lines[0].get_ydata().tolist() == runs.mean("C").tolist()
    assert sorted(os.listdir()) == ["band.png", "convergence.png", "kymograph.svg", "totals.png"]


def test_a_sweep_of_few_runs_shows_each_and_no_band():
    runs = rp.ensemble(binding(), [0, 1], 3, 1, 1, sweep={"k_on": [0.01, 0.1]})
    axes = runs.plot("C", path="sweep.png")
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["C, k_on = 0.01", "C, k_on = 0.1"]
    assert [line.get_ydata()[1] for line in axes.lines[5:]] == runs.select(k_on=0.1).total("C")[:, 1].tolist()
    assert not axes.collections


def test_a_single_output_is_seen():
    model = binding(rp.Mesh.line(1, 5))
    result, runs = rp.simulate(model, [0.1], 1), rp.ensemble(model, [0.1], 2, 1, 1)
    for draw in (result.plot, runs.plot, result.plot_kymograph):
        draw("A", path="one.png")
        picture = np.asarray(Image.open("one.png").convert("RGB"), int)
        centre = picture[150:350, 300:550]  # clear of the legend and the colour bar
        assert np.ptp(centre, axis=2).max() > 50


def test_a_view_and_an_animation_or_else_a_clear_message(result):
    try:
        result.render("Slope", "view.png", cut="y")
    except rp.InputError as error:
        assert "libosmesa6" in str(error) and not os.listdir()
        pytest.skip("no OpenGL here")
    assert len(Image.open("view.png").getcolors(10**6)) > 200
    row = np.asarray(Image.open("view.png").convert("RGB"), int)[320, :770]  # up to the colour bar
    green = row[np.ptp(row, axis=1) > 20, 1]
    assert green[-20] > green[20] + 50 and row[-1].min() == 255  # x runs to the right, and ends before the bar
    result.animate("C", "film.gif")
    assert Image.open("film.gif").n_frames == 3


def test_a_crash_in_drawing_is_a_message(result, monkeypatch):
    Path("crash").write_text("#!/bin/sh\nkill -SEGV $$\n")
    Path("crash").chmod(0o755)
    monkeypatch.setattr(sys, "executable", "./crash")
    with pytest.raises(rp.InputError, match="OpenGL"):
        result.render("A", "view.png")


def test_a_missing_extra_names_its_install_command(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    with pytest.raises(rp.InputError, match=r'pip install ".\[viz\]"'):
        result.to_pyvista()


def with_events():
    model = rp.Model(rp.Mesh.line(1, 3))
    model.add_species("A", 1)
    model.add_species("B")
    model.add_event([0.25, 2, 7], add={"A": 5})
    model.add_event(when="t > 0.5", add={"B": 1})
    model.add_event(when="t > 2.5", add={"B": 1})
    return model, np.linspace(0, 3, 31)


def marks(axes):
    return [segment[0, 0] for segment in axes.collections[-1].get_segments()]


@pytest.mark.parametrize("method", ["ssa", "nrm", "split", "pde"])
def test_charts_mark_events_across_a_checkpoint_and_a_file(method):
    def stop(_, share):
        if share > 0.5:
            raise KeyboardInterrupt

    run = {"method": method, "output": "a.vtkhdf"}
    with pytest.raises(KeyboardInterrupt):
        rp.simulate(*with_events(), 1, checkpoint_every=0, progress=stop, **run)
    result = rp.simulate(*with_events(), 1, resume=True, **run)
    for axes in result.plot(path="a.png"), result.plot_kymograph("A", path="a.png"):
        assert marks(axes) == pytest.approx([0.25, 2, 0.5, 2.5])


def test_an_ensemble_marks_the_events_that_its_runs_share():
    for runs in rp.ensemble(*with_events(), 2, 1, 1, output="batch"), rp.load_ensemble("batch"):
        assert marks(runs.plot(path="a.png")) == [0.25, 2]

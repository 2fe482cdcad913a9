"""What a notebook shows, from a real kernel."""

import os

from jupyter_client.manager import start_new_kernel

import rdmepar as rp
from tests.support import ROOT, binding

CELL = """
import time
import rdmepar as rp
from rdmepar.methods.serial import Serial
from tests.support import binding
model = binding(rp.Mesh.ball(1, 0.4))
solver = Serial.trajectory
Serial.trajectory = lambda *given: time.sleep(2.1) or solver(*given)  # long enough for a bar
display(model.mesh, model, rp.simulate(model, [0, 0.1], 1))
"""


def test_in_a_kernel():
    manager, client = start_new_kernel(env=os.environ | {"PYTHONPATH": str(ROOT)}, startup_timeout=200)
    messages = []
    try:
        assert client.execute_interactive(CELL, output_hook=messages.append, timeout=300)["content"]["status"] == "ok"
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    shown = [message["content"]["data"] for message in messages if "data" in message["content"]]
    mesh, model, result = (data["text/html"] for data in shown if "text/html" in data)
    assert "boundary" in mesh and "<img" in mesh and "A + B" in model and "seed 1" in result and "<img" in result
    assert any("% simulating" in data["text/plain"] for data in shown)


def test_names_stay_text_and_every_kind_of_mesh_shows():
    for mesh in rp.Mesh.line(1, 3), rp.Mesh.box((1, 1), 4, periodic=True), rp.Mesh.from_volumes([1, 2]):
        mesh.add_region("<script>", mesh.whole)
        page = mesh._repr_html_()
        assert "&lt;script&gt;" in page and "<script>" not in page and ("<img" in page) == (mesh.dimension > 0)
    assert "<img" in rp.ensemble(binding(), [0, 1], 2, 1, 1)._repr_html_()

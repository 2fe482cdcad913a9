"""What a membrane potential costs: python -m benchmarks.potential. It needs `pip install neuron`.

Beside NEURON, both sides run 100 ms of about as many compartments, on one thread. NEURON's time is that of its solver
alone, and ours that of the whole call. An error is the worst in the time of a spike, beside that side's own run with a
far shorter step.
"""

import benchmarks.workloads  # noqa: F401  isort: skip

import time
import warnings
from pathlib import Path

import numpy as np

import rdmepar as rp
from examples._purkinje import calcium_burst
from rdmepar.kernels.jit import as_kernel
from rdmepar.operators.potential.state import ADVANCE, PREDICT, SHOW
from rdmepar.run.job import prepare
from rdmepar.solvers.split.hybrid import electrical
from validation import potential
from validation.burst import dendrite

ROUNDS = 5
END = 0.1  # s
GRANULE_CELL = Path(__file__).parents[1] / "meshes/granule_cell.swc"
INTO_THE_SOMA = 400  # pA


class Neuron:
    """A cell in NEURON, with its own squid channels, which the Rallpacks' leak joins."""

    def __init__(self, swc=None, compartments=501):
        from neuron import h

        self._h = h
        h.load_file("stdrun.hoc")
        if swc:
            h.load_file("import3d.hoc")
            reader = h.Import3d_SWC_read()
            reader.input(str(swc))
            h.Import3d_GUI(reader, False).instantiate(self)
            self._sections = self.all
            self._watched = [self.soma[0](0.5)]
            # NEURON starts a neurite at its first sample, and we at the centre of the soma.
            centre = np.loadtxt(swc)[0, 2:5]
            for neurite in self.soma[0].children():
                neurite.pt3dinsert(0, *centre, neurite.diam3d(0))
        else:
            self._sections = [h.Section()]
            self._sections[0].L, self._sections[0].diam = 1000, 1
            self._watched = [self._sections[0](1e-6), self._sections[0](1 - 1e-6)]
        length = sum(section.L for section in self._sections)
        for section in self._sections:
            section.nseg = max(round(compartments * section.L / length), 1)
            section.Ra = 100
            section.insert("hh")
            section.ena, section.ek, section.gl_hh, section.el_hh = 50, -77, 2.5e-5, -65
        self._electrode = h.IClamp(self._watched[0])
        self._electrode.dur = 1e9
        self._electrode.amp = 1e-3 * (INTO_THE_SOMA if swc else potential.INJECTED)

    def seconds(self, step, has_tables):
        h = self._h
        h.usetable_hh, h.secondorder, h.dt, h.celsius = has_tables, 2, step, 6.3
        context = h.ParallelContext()
        context.set_maxstep(10)
        began = time.process_time()
        h.finitialize(-65)
        context.psolve(1e3 * END)
        return time.process_time() - began

    def spikes(self, step, has_tables=False):
        traces = [self._h.Vector().record(place._ref_v) for place in self._watched]
        self.seconds(step, has_tables)
        return np.concatenate([potential.spike_times(np.arange(len(v)) * step / 1e3, np.array(v)) for v in traces])

    def remove(self):
        for section in self._sections:
            self._h.delete_section(sec=section)


def active_tree():
    mesh = rp.read_mesh(GRANULE_CELL).refined().refined()
    soma = mesh.nearest((0, 0, 0))
    model = potential.passive(mesh, "membrane", mesh.subvolumes([soma]), INTO_THE_SOMA)
    return potential.add_squid_channels(model), [soma]


def seconds(model, times, method=None):
    began = time.process_time()
    rp.simulate(model, times, 1, method, record=[])
    return time.process_time() - began


def beside_neuron(name, model, watched, swc):
    """NEURON's error goes with the square of its step, which gives the step at which it is as right as we are.

    Its tables of rates make it faster, but add an error of their own. Ours does not count that against it.
    """
    ours = potential.spikes_at(model, watched, END)
    error = np.abs(ours - potential.spikes_at(model, watched, END, rp.Split(4e-6))).max()
    peer = Neuron(swc, len(model.mesh.points))
    converged = peer.spikes(0.004)
    step = 0.025 * np.sqrt(error / np.abs(peer.spikes(0.025) - converged).max())
    rounds = [(seconds(model, [END]), peer.seconds(step, False), peer.seconds(step, True)) for _ in range(ROUNDS)]
    own, plain, tabulated = np.median(rounds, axis=0)
    peer.remove()
    print(
        f"{name}, {len(model.mesh.points)} compartments, {len(ours)} spikes: error {error:.2g} ms in {own:.2g} s. "
        f"NEURON at {1e3 * step:.0f} us takes {plain / own:.2g} times as long, "
        f"and with its tables {tabulated / own:.2g}; "
        f"converged, it differs by {np.abs(converged - ours).max():.2g} ms",
        flush=True,
    )


def share_of_the_burst(name, mesh, continuous=False):
    """The potential's stages of a step are timed alone, every half millisecond of the first ten."""
    job = prepare(calcium_burst(mesh, continuous=continuous), np.array([1.0]), 1, None)
    method = rp.Split(threads=1)
    method.warm_up(job)
    path = method.trajectory(job)
    path.start(0.0, method.first_state(job))
    run = as_kernel(electrical.run)
    stepping = 0.0
    in_potential = 0.0
    for until in np.arange(1, 21) * 5e-4:
        steps = path.solver.facts()["steps"]
        began = time.process_time()
        path.advance(until)
        stepping += time.process_time() - began
        hybrid = path.solver._hybrid
        step = float(hybrid.clock["step"][0]) or float(hybrid.electrical.control["step"][0])
        path.solver._try(step)
        run(hybrid.electrical, hybrid.clock, ADVANCE, step)
        began = time.process_time()
        for stage in (ADVANCE, PREDICT, SHOW):
            run(hybrid.electrical, hybrid.clock, stage, step)
        in_potential += (time.process_time() - began) * (path.solver.facts()["steps"] - steps)
        hybrid.clock["step"] = 0.0  # The step that was planned is spoilt, and is planned anew.
    for_a_vertex = 1e9 * in_potential / path.solver.facts()["steps"] / len(mesh.points)
    print(
        f"{name}, {len(mesh.points)} vertices: the potential takes {in_potential / stepping:.0%} of the burst, "
        f"{for_a_vertex:.0f} ns for a vertex and step",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", rp.RdmeparWarning)
    beside_neuron("axon", potential.axon(), [0, -1], None)
    beside_neuron("granule cell", *active_tree(), GRANULE_CELL)
    share_of_the_burst("dendrite with continuous solutes", dendrite(), continuous=True)
    share_of_the_burst("dendrite", dendrite())
    share_of_the_burst("dendrite", dendrite(length=110))
    share_of_the_burst("ball", rp.Mesh.ball(2, 0.37))
    share_of_the_burst("ball", rp.Mesh.ball(4.6, 0.37))

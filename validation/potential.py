"""The membrane potential against cable theory, NEURON and formulas: python -m validation.potential

The three Rallpacks are those of Bhalla, Bilitch and Bower (1992).
"""

import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy import integrate
from scipy.stats import binom

import rdmepar as rp

REFERENCES = json.loads(Path(__file__).with_name("potential.json").read_text())
REST, INJECTED = -65, 100  # mV, pA
LEAK, CAPACITANCE, CONDUCTIVITY = 2.5e-4, 1e-5, 1e3  # of the Rallpacks, in nS/um^2, nF/um^2 and nS/um
# The steady value at rest, and the rates of opening and of closing, of Hodgkin and Huxley's gates.
SQUID = {
    "m": (0.052932, "100 * (V + 40) / (1 - exp(-(V + 40) / 10))", "4000 * exp(-(V + 65) / 18)"),
    "h": (0.596121, "70 * exp(-(V + 65) / 20)", "1000 / (1 + exp(-(V + 35) / 10))"),
    "n": (0.317677, "10 * (V + 55) / (1 - exp(-(V + 55) / 10))", "125 * exp(-(V + 65) / 80)"),
}


def passive(mesh, membrane, electrode, current=INJECTED):
    model = rp.Model(mesh)
    model.add_potential("V", membrane, "1 uF/cm^2", "100 ohm cm", initial=REST)
    model.add_current("I_leak", "0.25 S/m^2", REST)
    model.add_injection(current, electrode)
    return model


def add_squid_channels(model):
    membrane = model.potentials["V"].membrane
    for gate, (at_rest, opening, closing) in SQUID.items():
        model.add_variable(gate, at_rest, f"({opening}) * (1 - {gate}) - ({closing}) * {gate}", membrane)
    model.add_current("I_Na", "120 mS/cm^2 * m^3 * h", "50 mV")
    model.add_current("I_K", "36 mS/cm^2 * n^4", "-77 mV")
    return model


def cable(subvolumes=501):
    mesh = rp.Mesh.line(1000, subvolumes, cross_section=np.pi / 4)
    return passive(mesh, mesh.wall(), mesh.subvolumes([0]))


def axon(subvolumes=501):
    return add_squid_channels(cable(subvolumes))


def cable_theory(times, share, length, section, girth):
    """Return V at this share of the way along a sealed cable that is fed at its start, by its series of cosines."""
    waves = np.arange(20_000)[:, None]
    rates = (LEAK + CONDUCTIVITY * section / girth * (np.pi * waves / length) ** 2) / CAPACITANCE
    modes = np.where(waves > 0, 2, 1) * np.cos(np.pi * waves * share) * (1 - np.exp(-rates * times)) / rates
    return REST + INJECTED / (CAPACITANCE * girth * length) * modes.sum(axis=0)


def errors_at_the_ends(model, ends, length, section, girth, method):
    """Return the two root mean square errors in mV."""
    times = np.linspace(0, 0.25, 501)
    potentials = rp.simulate(model, times, method=method, record=["V"])["V"]
    exact = [cable_theory(times, share, length, section, girth) for share in (0, 1)]
    return np.sqrt(np.mean((potentials[:, ends].T - exact) ** 2, axis=1))


def rallpack_1(method="split"):
    return errors_at_the_ends(cable(), [0, -1], 1000, np.pi / 4, np.pi, method)


def rallpack_1_on_tetrahedra(mesh=None, method="split"):
    """The mesh is a rod along its longest axis. Its ends are no membrane."""
    mesh = mesh or rp.Mesh.box((1000, 0.87, 0.87), (301, 4, 4))
    axis = np.ptp(mesh.points, axis=0).argmax()
    along = mesh.points[:, axis]
    start, end = (
        mesh.regions["boundary"].where(lambda *xyz, at=at: abs(xyz[axis] - at) < 1e-6)
        for at in (along.min(), along.max())
    )
    membrane = mesh.regions["boundary"] - start - end
    length = np.ptp(along)
    ends = [along.argmin(), along.argmax()]
    shape = length, mesh.measure / length, membrane.measure / length
    return errors_at_the_ends(passive(mesh, membrane, start), ends, *shape, method)


def rallpack_2(method="split", generations=10):
    """A binary tree that keeps to Rall's rule of the power 3/2, and so acts as one cylinder."""
    length, radius = 32.0, 8.0
    random = np.random.default_rng(0)
    samples = [(1, 3, 0.0, 0.0, 0.0, radius, -1)]

    def grow(parent, generation):
        """A branch starts with a point of its own radius at the fork, which makes it a cylinder."""
        start = np.array(samples[parent - 1][2:5])
        direction = random.normal(size=3)
        direction *= length / 2 ** (generation / 3) / np.linalg.norm(direction)
        for share in (0, 0.5, 1):
            samples.append(
                (len(samples) + 1, 3, *(start + share * direction), radius / 2 ** (2 * generation / 3), parent)
            )
            parent = len(samples)
        for _ in range(2 if generation + 1 < generations else 0):
            grow(parent, generation + 1)

    grow(1, 0)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "tree.swc"), samples, "%d %d %.9f %.9f %.9f %.9f %d")
        mesh = rp.read_mesh(Path(folder, "tree.swc"))
    ends = [mesh.nearest(sample[2:5]) for sample in (samples[0], samples[-1])]
    model = passive(mesh, "membrane", mesh.subvolumes(ends[:1]))
    return errors_at_the_ends(model, ends, generations * length, np.pi * radius**2, 2 * np.pi * radius, method)


def spike_times(times, potentials):
    """Return the times in ms at which a trace rises through 0 mV."""
    before = np.flatnonzero((potentials[:-1] < 0) & (potentials[1:] >= 0))
    shares = potentials[before] / (potentials[before] - potentials[before + 1])
    return 1e3 * (times[before] + shares * (times[before + 1] - times[before]))


def spikes_at(model, subvolumes, end, method=None):
    times = np.linspace(0, end, round(end / 2.5e-5) + 1)
    potentials = rp.simulate(model, times, method=method, record=["V"])["V"]
    return np.concatenate([spike_times(times, potentials[:, subvolume]) for subvolume in subvolumes])


def rallpack_3(method="split"):
    """Return the error of each spike at both ends, in ms."""
    return spikes_at(axon(), [0, -1], 0.1, method) - REFERENCES["rallpack_3"]["spikes"]


def near_threshold(method="split", rtol=1e-10):
    """Morris and Lecar's cell of type I lingers for long between spikes. Return the error of each over its time.

    Its calcium conductance follows V at once.
    """
    model = rp.Model(volume=1000, area=1000)
    model.add_potential("V", capacitance="20 uF/cm^2", initial=-60)
    model.add_variable("w", 0, "1000 / 15 * ((1 + tanh((V - 12) / 17.4)) / 2 - w) * cosh((V - 12) / 34.8)")
    model.add_current("I_Ca", "2 mS/cm^2 * (1 + tanh((V + 1.2) / 18))", 120)
    model.add_current("I_K", "8 mS/cm^2 * w", -84)
    model.add_current("I_leak", "2 mS/cm^2", -60)
    model.add_injection("41 uA/cm^2")

    def slopes(_, state):
        v, w = state
        currents = 2 * (1 + np.tanh((v + 1.2) / 18)) * (v - 120) + 8 * w * (v + 84) + 2 * (v + 60)
        return (41 - currents) / 20, ((1 + np.tanh((v - 12) / 17.4)) / 2 - w) * np.cosh((v - 12) / 34.8) / 15

    def rises(_, state):
        return state[0]

    rises.direction = 1
    exact = integrate.solve_ivp(slopes, (0, 700), (-60, 0), "LSODA", events=rises, rtol=rtol, atol=rtol).t_events[0]
    times = np.linspace(0, 0.7, 3501)
    return spike_times(times, rp.simulate(model, times, method=method).total("V")) / exact - 1


def squid_patch(area, kind, current="10 uA/cm^2"):
    """Hodgkin and Huxley's membrane: with "gates", or with "channels" of 20 pS in 13 states."""
    model = rp.Model(volume=1, area=area)
    model.add_potential("V", initial=REST)
    model.add_current("I_leak", "0.3 mS/cm^2", -54.4)
    model.add_injection(current)
    if kind == "gates":
        return add_squid_channels(model)
    for channel, density, reversal, gates in ("Na", 60, 50, {"m": 3, "h": 1}), ("K", 18, -77, {"n": 4}):
        _add_channel(model, channel, density, gates)
        model.add_current(f"I_{channel}", "20 pS", reversal, through=channel + "".join(map(str, gates.values())))
    return model


def _add_channel(model, channel, density, gates):
    states = list(np.ndindex(*(count + 1 for count in gates.values())))
    names = {state: channel + "".join(map(str, state)) for state in states}
    for state in states:
        share = np.prod(
            [binom.pmf(n, count, SQUID[gate][0]) for n, (gate, count) in zip(state, gates.items(), strict=True)]
        )
        model.add_species(names[state], initial=f"{density * share} /um^2", region="boundary")
    for state in states:
        for k, (gate, count) in enumerate(gates.items()):
            if state[k] < count:
                opened = (*state[:k], state[k] + 1, *state[k + 1 :])
                rates = f"{count - state[k]} * {SQUID[gate][1]}", f"{state[k] + 1} * {SQUID[gate][2]}"
                model.add_reaction(f"{names[state]} <-> {names[opened]}", rates)


def channels_against_gates(method):
    """Return the errors in ms of the spikes of 50 ms, for so many channels that they have no noise to speak of."""
    exact = spikes_at(squid_patch(1e10, "gates"), [0], 0.05, rp.Pde(rtol=1e-7))
    times = np.linspace(0, 0.05, 2001)
    return spike_times(times, rp.simulate(squid_patch(1e10, "channels"), times, 1, method).total("V")) - exact


def random_cell(seed, mesh=None, has_channels=False):
    """Return a cell with a few random gated currents, and its equations. A channel of one gate has two states."""
    random = np.random.default_rng(seed)
    model = rp.Model(mesh) if mesh else rp.Model(volume=1e9, area=6e9)
    model.add_potential("V", resistivity="10 ohm cm", initial=-60)
    model.add_current("I_leak", "0.2 mS/cm^2", -60)
    swing, frequency = random.uniform(2, 10), random.uniform(100, 1000)
    model.add_injection(f"{swing} uA/cm^2 * sin({frequency} * t)")
    halves, widths = random.uniform(-60, -30, 3), random.uniform(5, 12, 3) * random.choice([-1, 1], 3)
    rates, sizes, reversals = 10 ** random.uniform(2, 4, 3), random.uniform(0.1, 2, 3), random.uniform(-90, 40, 3)
    for k in random.permutation(3):
        steady = f"1 / (1 + exp(({halves[k]} - V) / {widths[k]}))"
        if has_channels:
            model.add_species(f"Shut{k}", initial=f"{sizes[k]} /um^2", region="boundary")
            model.add_species(f"Open{k}", region="boundary")
            model.add_reaction(f"Shut{k} <-> Open{k}", (f"{rates[k]} * {steady}", f"{rates[k]} * (1 - {steady})"))
            model.add_current(f"I{k}", "10 pS", reversals[k], through=f"Open{k}")
        else:
            model.add_variable(f"x{k}", 0, f"{rates[k]} * ({steady} - x{k})", region="boundary")
            model.add_current(f"I{k}", f"{sizes[k]} mS/cm^2 * x{k}", reversals[k])

    def slopes(t, state):
        v, gates = state[0], state[1:]
        inflow = swing * np.sin(frequency * t) - 0.2 * (v + 60) - sizes * gates @ (v - reversals)
        return [1e3 * inflow, *(rates * (1 / (1 + np.exp((halves - v) / widths)) - gates))]

    return model, slopes


def random_cells(method, count=20):
    """Return the worst error in mV of each: with gates, with gates on a mesh, and with a great many channels."""
    times = np.linspace(0, 0.02, 21)
    errors = []
    for seed in range(count):
        slopes = random_cell(seed)[1]
        exact = integrate.solve_ivp(slopes, (0, 0.02), [-60, 0, 0, 0], "Radau", times, rtol=1e-8, atol=1e-10).y[0]
        for options in ({}, {"mesh": rp.Mesh.box(1, 4)}, {"has_channels": True}):
            found = rp.simulate(random_cell(seed, **options)[0], times, seed, method).total("V")
            errors.append(np.abs(found - exact).max())
    return np.array(errors)


CHECKS = {
    "Rallpack 1 on a line, mV rms": (rallpack_1, 0.1),
    "Rallpack 1 on tetrahedra, mV rms": (lambda method: rallpack_1_on_tetrahedra(method=method), 0.1),
    "Rallpack 2, mV rms": (rallpack_2, 0.1),
    "Rallpack 3, ms": (rallpack_3, 0.1),
    "a cell near its threshold, share of each spike's time": (near_threshold, 1e-3),
    "random cells with gates or channels, mV": (random_cells, 0.3),
    "channels against gates, ms": (channels_against_gates, 0.1),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", rp.RdmeparWarning)
    has_failed = False
    for name, (check, bound) in CHECKS.items():
        worst = {method: np.abs(check(method)).max() for method in ("split", "pde")}
        print(f"{name}:", *(f"{method} {error:.2g};" for method, error in worst.items()), flush=True)
        has_failed |= max(worst.values()) > bound
    raise SystemExit(bool(has_failed))

"""The calcium burst of a Purkinje dendrite at 34 C. Its constants: Anwar et al., J. Neurosci. 33:15848 (2013)."""

from itertools import product

import rdmepar as rp


def calcium_burst(mesh=None, start="-40 mV", continuous=False):
    """The solutes may be `continuous`. With no mesh, it is 10 um of a well-mixed dendrite that is 2 um across."""
    model = rp.Model(mesh) if mesh else rp.Model(volume=31.41592654, area=62.83185307)
    membrane = "membrane" if "membrane" in model.mesh.regions else "boundary"
    model.add_potential("V", membrane, "1.5 uF/cm^2", "235.7 ohm cm", initial=start, temperature="34 degC")
    model.add_parameter("from_23C", 3**1.1)  # Rates triple for every ten degrees.
    model.add_parameter("from_25C", 3**0.9)

    def on_membrane(density, shares):
        for state, share in shares.items():
            model.add_species(state, initial=f"{density * share} /um^2", region=membrane)

    add_buffers(model, continuous)
    on_membrane(6.022141, {"Pump": 1, "CaPump": 0})
    model.add_reaction("Ca + Pump <-> CaPump", ("3000 /uM/s", 17_500))
    model.add_reaction("CaPump -> Pump", 72_550)
    on_membrane(0.25, {"Leak": 1})
    model.add_current("I_leak", "0.04 pS", "-61 mV", through="Leak")
    add_calcium_channels(model, on_membrane)
    add_potassium_channels(model, on_membrane)
    return model


def add_buffers(model, continuous):
    """Parvalbumin, and calbindin with a fast and a slow site. A fifth of the calbindin is immobile."""
    model.add_species("Ca", 223, "45 nM", continuous=continuous)
    model.add_species("Mg", 0, "590 uM", continuous=continuous)
    for name, level in {"PV": "3.2066 uM", "PVCa": "16.252 uM", "PVMg": "60.541 uM"}.items():
        model.add_species(name, 43, level, continuous=continuous)
    model.add_reaction("Ca + PV <-> PVCa", ("107 /uM/s", 0.95))
    model.add_reaction("Mg + PV <-> PVMg", ("0.8 /uM/s", 25))
    for kind, diffusion, amount in ("CB", 28, 1), ("iCB", 0, 0.25):
        for sites, micromolar in {"00": 110.82, "10": 6.0595, "01": 10.549, "11": 0.57682}.items():
            model.add_species(kind + sites, diffusion, f"{amount * micromolar} uM", continuous=continuous)
        for other in "01":
            model.add_reaction(f"Ca + {kind}0{other} <-> {kind}1{other}", ("43.5 /uM/s", 35.8))
            model.add_reaction(f"Ca + {kind}{other}0 <-> {kind}{other}1", ("5.5 /uM/s", 2.6))


def add_gates(model, states, steady, per_second):
    """`states` have 0, 1, 2 ... of their gates open."""
    for n in range(len(states) - 1):
        opening = f"{len(states) - 1 - n} * {steady} * {per_second}"
        closing = f"{n + 1} * (1 - {steady}) * {per_second}"
        model.add_reaction(f"{states[n]} <-> {states[n + 1]}", (opening, closing))


def add_calcium_channels(model, on_membrane):
    p_type = {"P0": 0.92402, "P1": 0.073988, "P2": 0.0019748, "P3": 1.7569e-5}
    on_membrane(38, p_type)
    milliseconds = "(0.2702 + 1.1622 * exp(-(V + 26.798)^2 / 164.19) if V >= -40 else 0.6923 * exp(V / 1089.372))"
    add_gates(model, list(p_type), "1 / (1 + exp(-(V + 29.458) / 8.429))", f"1000 * from_23C / {milliseconds}")

    # A T-type channel has two gates that depolarisation opens, and one that it shuts.
    t_type = {"T00": 0.58661, "T10": 0.23687, "T20": 0.023912, "T01": 0.10564, "T11": 0.042658, "T21": 0.0043063}
    on_membrane(3.7576, t_type)
    milliseconds = "(1 + 1 / (exp((V + 40) / 9) + exp(-(V + 102) / 18)) if V > -90 else 1)"
    for h in "01":
        add_gates(model, [f"T{m}{h}" for m in "012"], "1 / (1 + exp(-(V + 52) / 5))", f"1000 / {milliseconds}")
    for m in "012":
        add_gates(model, [f"T{m}0", f"T{m}1"], "1 / (1 + exp((V + 72) / 7))", "1000 / (15 + exp(-(V + 32) / 7))")

    model.add_current("I_P", through="P3", ion="Ca", valence=2, permeability=0.025, outside="2 mM")
    model.add_current("I_T", through="T21", ion="Ca", valence=2, permeability=0.0165, outside="2 mM")


def add_potassium_channels(model, on_membrane):
    # A BK channel is shut or open, and holds up to four calcium ions.
    on_membrane(2.0238, {f"BK{gate}{n}": float(gate + n == "shut0") for gate, n in product(("shut", "open"), "01234")})
    for (gate, micromolar), n in product({"shut": 8.63, "open": 0.6563}.items(), range(4)):
        rates = f"{4 - n} * from_25C * 1000 /uM/s", f"{n + 1} * from_25C * {1000 * micromolar}"
        model.add_reaction(f"BK{gate}{n} + Ca <-> BK{gate}{n + 1}", rates)
    opening = 2.39, 5.4918, 24.6205, 142.4546, 211.022
    closing = 3936, 687.3251, 234.5875, 103.2204, 11.6581
    model.add_parameter("RT_over_F", "26.46815 mV")
    for n in range(5):
        there = f"{opening[n]} * from_25C * exp(0.73 * V / RT_over_F)"
        back = f"{closing[n]} * from_25C * exp(-0.67 * V / RT_over_F)"
        model.add_reaction(f"BKshut{n} <-> BKopen{n}", (there, back))
    model.add_current("I_BK", "210 pS", "-77 mV", through=[f"BKopen{n}" for n in range(5)])

    shut = {"SK1": 0.96256, "SK2": 0.036096, "SK3": 0.0010829, "SK4": 6.4973e-6}
    on_membrane(0.31, shut | {"SKopen3": 1.7326e-4, "SKopen4": 7.7967e-5})
    for n, binding, release in (1, 200, 80), (2, 160, 80), (3, 80, 200):
        model.add_reaction(f"SK{n} + Ca <-> SK{n + 1}", (f"from_23C / 3 * {binding} /uM/s", f"from_23C * {release}"))
    for n, there, back in (3, 160, 1000), (4, 1200, 100):
        model.add_reaction(f"SK{n} <-> SKopen{n}", (f"from_23C * {there}", f"from_23C * {back}"))
    model.add_current("I_SK", "10 pS", "-77 mV", through=["SKopen3", "SKopen4"])

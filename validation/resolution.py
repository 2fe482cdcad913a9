"""Do the warnings about a mesh give the right size? python -m validation.resolution

Each case gives the factor by which a rate is off, as the warning before the run has it and as measured against a
formula or against `pde`. They must agree within a factor of 1.5, and where there is no warning the error must be small.
"""

import re
import warnings
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import cg
from scipy.special import ive

import rdmepar as rp
from rdmepar.system.encounters import screening

AGREEMENT = 1.5
QUIET_ERROR = 0.25  # the largest of the bounds past which a warning comes, and the sampling error


def warnings_of(model, end, method="ssa"):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rp.RdmeparWarning)
        rp.simulate(model, [end], 1, method, record=[])
    return [str(one.message) for one in caught]


def factor_told(model, end, method="ssa"):
    """The rate over the true one, as the warnings say; None if they say nothing of it."""
    text = " ".join(warnings_of(model, end, method))
    forms = {
        r"about (\d+)% slower": lambda share: 1 - share / 100,
        r"some ([\d,]+) times slower": lambda factor: 1 / factor,
        r"about (\d+)% too fast": lambda share: 1 + share / 100,
        r"about ([\d.e+-]+) times its rate": lambda factor: factor,
    }
    for pattern, factor in forms.items():
        if found := re.search(pattern, text):
            return factor(float(found[1].replace(",", "")))
    return None


def made(model, end, runs=6):
    """The factor told, and the product of `ssa` over that of `pde`."""
    with warnings.catch_warnings(action="ignore", category=rp.RdmeparWarning):
        ours = np.mean([rp.simulate(model, [end], seed, record=[]).total("P")[0] for seed in range(runs)])
        return factor_told(model, end), ours / rp.simulate(model, [end], method="pde").total("P")[0]


def law(formula, vertices):
    """0.5 uM of a substrate, which is 300 molecules in all."""
    model = rp.Model(rp.Mesh.box(1, vertices))
    model.add_species("S", 1)
    model.add_species("P")
    model.add_reaction("0 <-> S", ("5 uM/s", 10))
    model.add_reaction("0 -> P", law=formula)
    return made(model, 2)


def partners(order, rate, vertices, molecules=500):
    """A fixed site is switched by so many molecules at once."""
    model = rp.Model(rp.Mesh.box(1, vertices, periodic=True))
    model.add_species("A", 1, molecules)
    model.add_species("Site", initial=200)
    model.add_species("P")
    model.add_reaction(f"{order} A + Site -> {order} A + P", rate / molecules**order)
    told = factor_told(model, 1 / rate)
    with warnings.catch_warnings(action="ignore", category=rp.RdmeparWarning):
        left = np.mean([rp.simulate(model, [1 / rate], seed, record=[]).total("Site")[0] for seed in range(24)])
        return told, np.log(200 / left) / np.log(200 / rp.simulate(model, [1 / rate], method="pde").total("Site")[0])


def mean_passage_time(mesh, target):
    is_free = target.sizes == 0
    stiffness = sp.csc_matrix(laplacian(mesh.whole.conductances()))[is_free][:, is_free]
    times = cg(stiffness, mesh.volumes[is_free], rtol=1e-8, M=sp.diags(1 / stiffness.diagonal()))[0]
    return times @ mesh.volumes[is_free] / mesh.volumes.sum()


def absorbed(mesh, target, true_time):
    model = rp.Model(mesh)
    model.add_species("A", 1, 100)
    model.add_clamp("A", 0, target)
    return factor_told(model, 1e-3, "pde"), true_time / mean_passage_time(mesh, target)


def with_a_pore(mesh, radius):
    mesh.add_region("pore", mesh.regions["boundary"].where(lambda x, y, z: (z > 0) & (x * x + y * y < radius**2)))
    return mesh


def pore(radius, spacing):
    return narrow_escape(with_a_pore(rp.Mesh.ball(1, spacing), radius))


def refined_pore():
    """The mesh is made fine enough to draw a round pore on, and then fine at that pore."""
    return narrow_escape(with_a_pore(rp.Mesh.ball(1, 0.2).refined((0, 0, 1), 0.012), 0.1).refined("pore", 0.012))


def narrow_escape(mesh):
    """From a unit ball (Cheviakov, Ward and Straube, Multiscale Model. Simul. 8:836, 2010)."""
    patch = mesh.regions["pore"]
    a = np.sqrt(patch.measure / np.pi)
    return absorbed(mesh, patch, mesh.measure / (4 * a) * (1 + a / np.pi * (np.log(1 / (2 * a)) - 0.3)))


def body(radius, spacing):
    """A ball in the middle of a ball."""
    mesh = rp.Mesh.ball(1, spacing)
    target = mesh.where(lambda x, y, z: x * x + y * y + z * z < radius**2)
    a, outer = (np.cbrt(3 * part.measure / (4 * np.pi)) for part in (target, mesh.whole))
    return absorbed(mesh, target, (outer**3 / a - 1.8 * outer**2 + a**2 - 0.2 * a**5 / outer**3) / 3)


def slit(half_width, vertices):
    """Against a mesh that is at least six times as fine."""
    meshes = rp.Mesh.box((2, 2), vertices), rp.Mesh.box((2, 2), 241)
    slits = [mesh.regions["boundary"].where(lambda x, y, z: (y < 1e-9) & (abs(x - 1) < half_width)) for mesh in meshes]
    return absorbed(meshes[0], slits[0], mean_passage_time(meshes[1], slits[1]))


def error_of_screening():
    """Against the Laplace transform of a walker's chance to be at its start, on a cubic lattice."""
    jumps = np.append(0, np.logspace(-6, 9, 20_000))
    there = ive(0, jumps / 3) ** 3
    visits = np.trapezoid(there, jumps)
    reactions = np.logspace(-3, 2, 30)
    exact = np.trapezoid(there * np.exp(-np.outer(reactions / visits, jumps)), jumps) / visits
    return np.abs(screening(reactions) / exact - 1).max()


SATURATING, COOPERATIVE = "10 uM/s * S / (0.1 uM + S)", "10 uM/s * hill(S, 1.5 uM, 4)"
CASES = {
    "a saturating law, 0.2 molecules to a subvolume": partial(law, SATURATING, 11),
    "the same, 11 to a subvolume": partial(law, SATURATING, 3),
    "Hill's law, 0.2 molecules to a subvolume": partial(law, COOPERATIVE, 11),
    "the same, 5 to a subvolume": partial(law, COOPERATIVE, 4),
    "second order, scarce": partial(partners, 1, 200, 10),
    "second order, 40 partners to a subvolume": partial(partners, 1, 5000, 8, 20_000),
    "third order": partial(partners, 2, 200, 12),
    "third order, slow": partial(partners, 2, 10, 6),
    "fourth order": partial(partners, 3, 100, 14),
    "a pore of 0.1 um, at a spacing of 0.2": partial(pore, 0.1, 0.2),
    "a pore of 0.2 um, at a spacing of 0.2": partial(pore, 0.2, 0.2),
    "a pore of 0.2 um, at a spacing of 0.1": partial(pore, 0.2, 0.1),
    "a pore of 0.35 um, at a spacing of 0.1": partial(pore, 0.35, 0.1),
    "a body of 0.2 um, at a spacing of 0.2": partial(body, 0.2, 0.2),
    "a body of 0.3 um, at a spacing of 0.1": partial(body, 0.3, 0.1),
    "a slit of 0.2 um, at a spacing of 0.2": partial(slit, 0.2, 11),
    "a slit of 0.4 um, at a spacing of 0.05": partial(slit, 0.4, 41),
}


def is_sound(told, measured):
    if told is None:
        return abs(measured - 1) < QUIET_ERROR
    return (told - 1) * (measured - 1) > 0 and 1 / AGREEMENT < told / measured < AGREEMENT


if __name__ == "__main__":
    failed = []
    print(f"screening by an abundant partner: within {error_of_screening():.1%}")
    for name, case in (CASES | {"the pore of 0.1 um, refined to 12 nm": refined_pore}).items():
        told, measured = case()
        print(f"| {name} | {'no warning' if told is None else f'{told:.2g}'} | {measured:.2f} |", flush=True)
        if not is_sound(told, measured):
            failed.append(name)
    raise SystemExit("; ".join(failed) or 0)

"""`split` on models with continuous quantities, against exact answers: python -m validation.hybrid

Each check gives pairs of a relative error and its standard error.
"""

import warnings

import multiprocess
import numpy as np
from scipy import integrate

import rdmepar as rp

MEAN, VARIANCE, SIGMAS = 0.02, 0.05, 4
_BATCHES = 40  # into which a long run is cut; each is far longer than the memory of its model


def error_of(samples, expected):
    """Return the relative error of the mean of a long run, and its standard error by batch means."""
    means = np.array([batch.mean() for batch in np.array_split(np.asarray(samples, float), _BATCHES)])
    return means.mean() / expected - 1, means.std(ddof=1) / np.sqrt(_BATCHES) / expected


def gene(copies=1, mesh=None):
    model = rp.Model(mesh)
    model.add_species("Off", initial=copies)
    model.add_species("On")
    model.add_species("P", diffusion=1, continuous=True)
    model.add_reaction("Off <-> On", (2, 3))
    model.add_reaction("On -> On + P", 10)
    model.add_reaction("P -> 0", 1)
    return model


def genes_drive_a_protein(copies=1, samples=40_000, step=None):
    """Each gene adds ten times a Beta(2, 3), whose mean and variance are both 4."""
    protein = rp.simulate(gene(copies), 10 + np.arange(samples), 1, rp.Split(step)).total("P")
    return {"mean": error_of(protein, 4 * copies), "variance": error_of((protein - 4 * copies) ** 2, 4 * copies)}


def a_gene_that_its_protein_turns_off(samples=40_000):
    """Its hazard follows the continuous value. The stationary density is p^(a-1) (10 - p)^(b-1) exp(k p)."""
    model = gene()
    model.add_reaction("On + P -> Off + P", 0.5)

    def density(p):
        return p * (10 - p) ** (3 + 10 * 0.5 - 1) * np.exp(0.5 * p)

    moments = [integrate.quad(lambda p, n=n: p**n * density(p), 0, 10)[0] for n in range(3)]
    mean = moments[1] / moments[0]
    protein = rp.simulate(model, 10 + np.arange(samples), 1).total("P")
    variance = moments[2] / moments[0] - mean**2
    return {"mean": error_of(protein, mean), "variance": error_of((protein - mean) ** 2, variance)}


def dilute_ligand(sites=20, ligands=200, subvolumes=400):
    """A subvolume holds half a molecule of the ligand, on average. Half of the sites are bound."""
    model = rp.Model(rp.Mesh.line(4, subvolumes, cross_section=1))
    model.add_species("L", diffusion=50, initial=ligands + sites / 2, continuous=True)
    model.add_species("Free", initial=sites)
    model.add_species("Bound")
    model.add_reaction("L + Free <-> Bound", (4 / ligands, 1))
    return model


def sites_bind_a_dilute_ligand(samples=2000):
    """The master equation is that of births and deaths, with whole molecules of the ligand."""
    bound = np.arange(21)
    ratios = (210 - bound[:-1]) / 200 * (20 - bound[:-1]) / bound[1:]
    chances = np.cumprod([1, *ratios])
    mean = np.average(bound, weights=chances)
    variance = np.average((bound - mean) ** 2, weights=chances)
    found = rp.simulate(dilute_ligand(), 3 + np.arange(samples) / 2, 1, record=[]).total("Bound")
    return {"mean": error_of(found, mean), "variance": error_of((found - mean) ** 2, variance)}


def cluster(continuous):
    """Ten channels at one end of a rod let calcium in among a buffer, and calcium opens them."""
    mesh = rp.Mesh.line(1, 8, cross_section=1)
    model = rp.Model(mesh)
    for name, diffusion, initial in ("Ca", 20, 0), ("B", 2, 4000), ("CaB", 2, 0):
        model.add_species(name, diffusion, initial, continuous=continuous)
    model.add_species("Shut", initial=[10] + [0] * 7)
    model.add_species("Open")
    model.add_reaction("Ca + B <-> CaB", (0.02, 80))
    model.add_reaction("Ca -> 0", 100)
    model.add_reaction("Shut <-> Open", (10, 50))
    model.add_reaction("Shut + Ca -> Open + Ca", 0.03)
    model.add_reaction("Open -> Open + Ca", 2e4)
    return model


def a_cluster_among_buffers(samples=20_000):
    """Against `ssa` with all species discrete, whose calcium has a Poisson variance besides."""
    times = 0.5 + 0.05 * np.arange(samples)
    ours, exact = (rp.simulate(cluster(continuous), times, 1, record=[]) for continuous in (True, False))
    found = {}
    for name in ("Open", "Ca"):
        mean = exact.total(name).mean()
        squares = [(result.total(name) - result.total(name).mean()) ** 2 for result in (ours, exact)]
        squares[1] -= mean * (name == "Ca")
        pairs = {"mean": (ours.total(name), exact.total(name)), "variance": squares}
        for kind, (first, second) in pairs.items():
            errors = [error_of(one, second.mean()) for one in (first, second)]
            found[f"{kind} of {name}"] = errors[0][0], np.hypot(errors[0][1], errors[1][1])
    return found


def huge_counts(continuous, diffusion):
    """Discrete enzymes diffuse, make a product, and are bound by it. So many have no noise to speak of."""
    model = rp.Model(rp.Mesh.line(2, 9, cross_section=1e13))
    model.add_species("E", diffusion, "(1 + x) * 1 /um^3")
    model.add_species("EP", diffusion / 2)
    model.add_species("P", 1, continuous=continuous)
    model.add_reaction("E -> E + P", 3)
    model.add_reaction("E + P <-> EP", (1, 0.5))
    model.add_reaction("P -> 0", 1)
    return model


def error_at(step, diffusion=0.2):
    exact = rp.simulate(huge_counts(False, diffusion), [2], method=rp.Pde(rtol=1e-9))
    found = rp.simulate(huge_counts(True, diffusion), [2], 1, rp.Split(step))
    return max(np.abs(found[name] / exact[name] - 1).max() for name in ("E", "EP", "P"))


def fitted_order(steps=(0.4, 0.2, 0.1, 0.05)):
    """The enzymes stay put, as their diffusion takes passes of its own, whose error of 0.1% would hide the step's."""
    return np.polyfit(np.log(steps), np.log([error_at(step, diffusion=0) for step in steps]), 1)[0]


CHECKS = {
    "one gene": lambda: genes_drive_a_protein(1, 200_000),
    "100 genes": lambda: genes_drive_a_protein(100, 100_000),
    "a gene that its protein turns off": lambda: a_gene_that_its_protein_turns_off(200_000),
    "sites and a dilute ligand": lambda: sites_bind_a_dilute_ligand(10_000),
    "a cluster among buffers": a_cluster_among_buffers,
    "huge counts": lambda: {"mean": (error_at(None), 0.0)},
}


def is_within(kind, error, standard_error):
    return abs(error) <= (MEAN if kind.startswith("mean") else VARIANCE) + SIGMAS * standard_error


def run(name):
    warnings.simplefilter("ignore", rp.RdmeparWarning)
    return CHECKS[name]()


if __name__ == "__main__":
    has_failed = False
    with multiprocess.Pool() as pool:
        for name, errors in zip(CHECKS, pool.imap(run, CHECKS), strict=True):
            print(name, *(f"{kind} {error:+.1%} ± {sigma:.1%};" for kind, (error, sigma) in errors.items()), flush=True)
            has_failed |= not all(is_within(kind, *pair) for kind, pair in errors.items())
    warnings.simplefilter("ignore", rp.RdmeparWarning)
    order = fitted_order()
    print(f"fitted order in the step: {order:.2f}")
    raise SystemExit(bool(has_failed or order < 1.8))

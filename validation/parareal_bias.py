"""Does stopping the paper's iteration by its mismatch bias a result? A 3-D binding model, against serial runs."""

import numpy as np

import rdmepar as rp

TIMES = [0.3, 0.9, 1.5, 2.1, 3.0]


def binding():
    """Far from rest throughout: A enters at one end, and binds to B."""
    mesh = rp.Mesh.box((3, 1, 1), (10, 4, 4))
    model = rp.Model(mesh)
    model.add_species("A", 1.0)
    model.add_species("B", 1.0, 300)
    model.add_species("C", 1.0)
    model.add_reaction("A + B <-> C", (0.05, 4.0))
    model.add_flux("A", "150 /s", mesh.regions["boundary"].where(lambda x, y, z: x < 1e-9))
    return model


def observables(method, runs):
    """(run, observable): at each time, the total of each species and its counts in three slabs."""
    model = binding()
    slabs = np.digitize(model.mesh.points[:, 0], [0.9, 1.9])[:, None] == np.arange(3)
    weights = np.column_stack([np.ones(len(slabs)), slabs])
    results = [rp.simulate(model, TIMES, seed, method) for seed in range(1, runs + 1)]
    iterations = [result.convergence.iterations for result in results if result.convergence]
    return np.array([[result[name] @ weights for name in "ABC"] for result in results]).reshape(runs, -1), iterations


def scores(runs):
    """For means and for variances: each observable's z-score, and its bias in standard deviations. Then the iterations.

    Runs of one seed share nearly all their noise, so comparing them in pairs sees a far smaller bias.
    """
    (sliced, iterations), (serial, _) = (
        observables(rp.Parareal(slices=6, workers=1, overlap=0), runs),
        observables("nrm", runs),
    )
    differs = (sliced != serial).sum(axis=0) >= 20

    def compare(statistic):
        a, b = statistic(sliced[:, differs]), statistic(serial[:, differs])
        bias = (a - b).mean(axis=0)
        return bias / (a - b).std(axis=0) * np.sqrt(runs), bias / b.std(axis=0)

    return compare(lambda x: x), compare(lambda x: np.square(x - serial[:, differs].mean(axis=0))), iterations


if __name__ == "__main__":
    means, variances, iterations = scores(600)
    print(f"iterations: mean {np.mean(iterations):.2f} of 6 slices; by count {np.bincount(iterations)}")
    for name, (z, size) in {"means": means, "variances": variances}.items():
        print(f"{len(z)} {name}: largest |z| {np.abs(z).max():.2f}, largest bias {np.abs(size).max():.3f} deviations")
    raise SystemExit(int(np.abs([means[0], variances[0]]).max() > 4))

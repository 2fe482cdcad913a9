"""Does parareal's default stopping rule bias a result? Ensembles of a 3-D binding model, against serial ones."""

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


def observables(method, runs, seed):
    """(run, observable): at each time, the total of each species and its counts in three slabs."""
    model = binding()
    slabs = np.digitize(model.mesh.points[:, 0], [0.9, 1.9])[:, None] == np.arange(3)
    weights = np.column_stack([np.ones(len(slabs)), slabs])
    results = [rp.simulate(model, TIMES, seed + run, method) for run in range(runs)]
    sweeps = [result.convergence.iterations for result in results if result.convergence]
    return np.array([[result[name] @ weights for name in "ABC"] for result in results]).reshape(runs, -1), sweeps


def scores(runs):
    """z-scores of the differences in means and in variances, and parareal's sweeps."""
    (sliced, sweeps), (serial, _) = (
        observables(rp.Parareal(slices=6, workers=1), runs, 1),
        observables("ssa", 4 * runs, 10**6),
    )
    varies = serial.mean(axis=0) > 1

    def z(statistic):
        a, b = statistic(sliced[:, varies]), statistic(serial[:, varies])
        return (a.mean(axis=0) - b.mean(axis=0)) / (b.std(axis=0) * np.sqrt(1 / len(a) + 1 / len(b)))

    return z(lambda x: x), z(lambda x: np.square(x - x.mean(axis=0))), sweeps


if __name__ == "__main__":
    means, variances, sweeps = scores(600)
    print(f"sweeps: mean {np.mean(sweeps):.2f} of 6 slices; by count {np.bincount(sweeps)}")
    for name, z in {"means": means, "variances": variances}.items():
        print(f"{len(z)} {name}: largest |z| {np.abs(z).max():.2f}, root mean square {np.sqrt(np.mean(z**2)):.2f}")
    raise SystemExit(int(max(np.abs(means).max(), np.abs(variances).max()) > 4))

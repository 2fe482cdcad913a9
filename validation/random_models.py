"""Random models, each answered in two ways: python -m validation.random_models [MODELS]. A few minutes for 100.

A recipe is plain data, so that it can be declared in any order, on any mesh, and written out as an ODE for scipy.
"""

import sys
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import integrate, stats

import rdmepar as rp
from rdmepar.model import equation

TIMES = np.array([0.4, 0.9, 1.5, 2.0])
ACCURATE = rp.Pde(rtol=1e-7, atol=1e-9)
# Each is a law for a reaction that uses up a, as text and as a function of the concentrations and the time.
LAWS = [
    ("{k} * 40 * {a} / (15 + {a})", lambda k, a, b, t: k * 40 * a / (15 + a)),
    ("{k} * {a} / (1 + ({b} / 20)^2)", lambda k, a, b, t: k * a / (1 + (b / 20) ** 2)),
    ("{k} * {a} * ({b} > 10) * ({b} < 14)", lambda k, a, b, t: k * a * (10 < b < 14)),
    ("{k} * 30 * {a} / (0.001 + {a})", lambda k, a, b, t: k * 30 * a / (0.001 + a)),
    ("{k} * {a} * (t > 500 ms) * sqrt(t - 0.5)", lambda k, a, b, t: k * a * np.sqrt(max(t - 0.5, 0))),
    ("{k} * {a} * (1 + sin(4 * t))", lambda k, a, b, t: k * a * (1 + np.sin(4 * t))),
]
LINEAR_LAWS = [4, 5]


@dataclass
class Recipe:
    initial: dict  # concentrations
    diffusion: dict
    clamps: dict
    reactions: list = field(default_factory=list)  # reactants, products, constant, law or None, the law's other species
    events: list = field(default_factory=list)  # time, verb, species, concentration
    barrier: tuple | None = None  # species, permeability
    continuous: tuple = ()  # species
    gate: tuple | None = None  # "variable" or "parameter", the species that opens it, and the one that it lets out


def random_recipe(seed, linear=False):
    random = np.random.default_rng(seed)
    names = list("ABCDE"[: random.integers(2, 6)])

    def pick(count=None):
        return random.choice(names, count, replace=False).tolist() if count else str(random.choice(names))

    recipe = Recipe(
        {name: round(random.uniform(5, 60), 1) * (random.random() < 0.65) for name in names},
        {name: float(random.choice([0, 0.1, 1, 3])) for name in names},
        {name: round(random.uniform(0, 20), 1) for name in names[1:] if random.random() < 0.2},
    )
    is_open = random.random() < 0.5
    for _ in range(random.integers(1, 6)):
        (a, b), c, k = pick(2), pick(), round(10 ** random.uniform(-0.7, 0.7), 3)
        shapes = [({a: 1}, {b: 1}, k)]
        shapes += [({}, {a: 1}, 10 * k), ({a: 1}, {}, k), ({a: 1}, {a: 1, b: 1}, k / 4)] * is_open
        shapes += [({a: 1, b: 1}, {c: 1}, k / 30), ({a: 2}, {b: 1}, k / 30), ({a: 1}, {b: 2}, k / 4)] * (not linear)
        reactants, products, k = shapes[random.integers(len(shapes))]
        law = int(random.choice(LINEAR_LAWS if linear else len(LAWS))) if random.random() < 0.4 else None
        recipe.reactions.append((reactants, products, k, law if reactants == {a: 1} and a not in products else None, b))
    free = [name for name in names if name not in recipe.clamps]
    for time in random.choice([0.25, 0.7, 0.9, 1.2], random.integers(3), replace=False).tolist():
        recipe.events.append((time, str(random.choice(["add", "set"])), str(random.choice(free)), 12.3))
    if random.random() < 0.4:
        recipe.barrier = pick(), float(random.choice([0, 0.5]))
    return recipe


def with_continuous_parts(recipe, seed):
    random = np.random.default_rng([seed, 1])
    names = list(recipe.initial)
    continuous = tuple(name for name in names if random.random() < 0.5)
    kind = str(random.choice(["variable", "parameter"]))
    return replace(recipe, continuous=continuous, gate=(kind, *random.choice(names, 2).tolist()))


def with_halves(mesh):
    middle = mesh.points[:, 0].mean() + 1e-6
    mesh.add_region("left", lambda x, y, z: x < middle)
    mesh.add_region("right", mesh.whole - mesh.regions["left"])
    return mesh


def declare(recipe, mesh=None, order=None, uneven=False):
    """With `order`, a generator, all is declared in a random one. `uneven` starts all molecules on the left."""

    def shuffled(items):
        items = list(items)
        return items if order is None else [items[i] for i in order.permutation(len(items))]

    model = rp.Model(mesh)
    for name in shuffled(recipe.initial):
        level = f"{recipe.initial[name]} /um^3"
        model.add_species(
            name, recipe.diffusion[name], {"left": level} if uneven else level, continuous=name in recipe.continuous
        )
    for name, level in shuffled(recipe.clamps.items()):
        model.add_clamp(name, level, "left" if uneven else None)
    if recipe.barrier and mesh:
        model.add_interface(recipe.barrier[0], shuffled(["left", "right"]), recipe.barrier[1])
    for reactants, products, k, law, other in shuffled(recipe.reactions):
        speed = {"rate": k} if law is None else {"law": LAWS[law][0].format(k=k, a=next(iter(reactants)), b=other)}
        model.add_reaction(equation.write(reactants, products), **speed)
    if recipe.gate:
        kind, opener, leaver = recipe.gate
        if kind == "variable":
            model.add_variable("w", 0.2, rate=f"{opener} / 20 - 2 * w", diffusion=0.3)
        else:
            model.add_parameter("w", 0.2, rate=f"concentration({opener}) / 20 - 2 * w")
        model.add_reaction(f"{leaver} -> 0", "w")
    for time, verb, name, level in shuffled(recipe.events):
        model.add_event(time, **{verb: {name: f"{level} /um^3"}})
    return model


def by_radau(recipe):
    """(time, species): concentrations, with nothing of rdmepar's."""
    names = list(recipe.initial)

    def rates(t, values):
        level, change = dict(zip(names, values[:-1].clip(0), strict=True)), dict.fromkeys(names, 0.0)
        for reactants, products, k, law, other in recipe.reactions:
            rate = k * np.prod([level[name] ** order for name, order in reactants.items()])
            if law is not None:
                rate = LAWS[law][1](k, level[next(iter(reactants))], level[other], t)
            for name in names:
                change[name] += rate * (products.get(name, 0) - reactants.get(name, 0)) * (name not in recipe.clamps)
        if not recipe.gate:
            return [*change.values(), 0]
        _, opener, leaver = recipe.gate
        change[leaver] -= values[-1] * level[leaver] * (leaver not in recipe.clamps)
        return [*change.values(), level[opener] / 20 - 2 * values[-1]]

    values, now, found = np.array([*(recipe.initial | recipe.clamps).values(), 0.2]), 0.0, []
    for stop in sorted({0.5, *TIMES, *(event[0] for event in recipe.events)}):
        path = integrate.solve_ivp(rates, (now, stop), values, "Radau", rtol=1e-8, atol=1e-10, max_step=0.01)
        values, now = path.y[:, -1].copy(), stop
        for time, verb, name, level in recipe.events:
            if time == stop:
                values[names.index(name)] = level + values[names.index(name)] * (verb == "add")
        found += [values[:-1]] * (stop in TIMES)
    return np.array(found)


def levels(recipe, model, times=TIMES):
    result = rp.simulate(model, times, method=ACCURATE)
    return np.column_stack([result.total(name) for name in recipe.initial]) / model.mesh.whole.measure


def assert_close(found, expected):
    """A switch in a law is placed to the solvers' tolerance, and what follows it may grow."""
    np.testing.assert_allclose(found, expected, rtol=2e-4, atol=2e-4)


def without_sticky_bands(recipe):
    """Where a band can push its own species back in, the rate equations slide along its edge and have no solution."""
    banded = [r for r in recipe.reactions if r[3] == 2]
    kept = [r for r in recipe.reactions if not any(b[4] in r[0] or (r is not b and r in banded) for b in banded)]
    return replace(recipe, reactions=kept)


def meshes(seed):
    """One for each linear solver of `pde`."""
    return with_halves([rp.Mesh.line(2, 5), rp.Mesh.line(1, 60), rp.Mesh.box(1, 7), rp.Mesh.box((1, 2), 6)][seed % 4])


def a_uniform_mesh_is_well_mixed_and_as_radau_has_it(seed):
    recipe = without_sticky_bands(random_recipe(seed))
    expected = by_radau(recipe)
    assert_close(levels(recipe, declare(recipe)), expected)
    assert_close(levels(recipe, declare(recipe, meshes(seed))), expected)


def the_mean_of_a_linear_network_is_its_pde(seed, runs=200, method="ssa", error=1.0):
    """Gives the chance of so large a difference. `error` multiplies the rates of the stochastic runs."""
    recipe = random_recipe(seed, linear=True)
    mesh = with_halves(rp.Mesh.line(2, 5, cross_section=4))
    expected = rp.simulate(declare(recipe, mesh, uneven=True), TIMES, method=ACCURATE)
    faulty = replace(recipe, reactions=[(a, b, error * k, *rest) for a, b, k, *rest in recipe.reactions])
    batch = rp.ensemble(declare(faulty, mesh, uneven=True), TIMES, runs, seed, 1, method)
    names = list(recipe.initial)
    gaps = np.array([batch.mean(name, by_subvolume=True) - expected[name] for name in names])
    spreads = np.array([batch.std(name, by_subvolume=True) for name in names])
    gaps = np.append(gaps, [batch.mean(name) - expected.total(name) for name in names])
    spreads = np.append(spreads, [batch.std(name) for name in names])
    # A count that is seldom above zero shows too little of its spread; one molecule in all the runs is allowed for.
    scores = np.abs(gaps) / (spreads / np.sqrt(runs) + 1 / runs)
    return min(1.0, 2 * stats.t.sf(scores.max(), runs - 1) * len(scores))


def split_follows_the_equations_where_counts_are_huge(seed):
    recipe, mesh = random_recipe(seed), with_halves(rp.Mesh.line(2, 9, cross_section=1e8))
    recipe.reactions = [r for r in recipe.reactions if r[3] != 2]
    ours, exact = (rp.simulate(declare(recipe, mesh, uneven=True), TIMES, seed, method) for method in ("split", "pde"))
    for name in recipe.initial:
        np.testing.assert_allclose(ours[name], exact[name], 0.02, 0.002 * exact[name].max() + 100)


def continuous_parts_are_as_radau_has_them(seed):
    recipe = with_continuous_parts(random_recipe(seed), seed)
    recipe.reactions = [r for r in recipe.reactions if r[3] != 2]
    expected = by_radau(recipe)
    assert_close(levels(recipe, declare(recipe)), expected)
    assert_close(levels(recipe, declare(recipe, meshes(seed), np.random.default_rng(seed))), expected)


def hybrids_follow_the_equations_where_counts_are_huge(seed):
    recipe = with_continuous_parts(random_recipe(seed), seed)
    # A saturated law leaves its reactant a life of microseconds, which steps must follow, and that takes minutes.
    recipe.reactions = [r for r in recipe.reactions if r[3] not in (2, 3)]
    mesh = with_halves(rp.Mesh.line(2, [5, 41][seed % 2], cross_section=1e8))
    ours, exact = (rp.simulate(declare(recipe, mesh, uneven=True), TIMES, seed, method) for method in ("split", "pde"))
    for name in recipe.initial:
        np.testing.assert_allclose(ours[name], exact[name], 0.02, 0.002 * exact[name].max() + 100)
    np.testing.assert_allclose(ours["w"], exact["w"], 0.02)


def order_units_and_outputs_change_nothing(seed):
    recipe, mesh = without_sticky_bands(random_recipe(seed)), with_halves(rp.Mesh.box((2, 1), (7, 3)))
    recipe.reactions = [r for r in recipe.reactions if r[3] != 2]  # diffusion too can hold a count on a band's edge
    model = declare(recipe, mesh, uneven=True)
    expected = levels(recipe, model)
    assert_close(levels(recipe, declare(recipe, mesh, np.random.default_rng(seed), uneven=True)), expected)
    in_metres = with_halves(rp.Mesh.from_arrays(mesh.points[:, :2] * 1e-6, mesh.cells, unit="m"))
    assert_close(levels(recipe, model.copy(mesh=in_metres)), expected)
    many = np.union1d(TIMES, np.random.default_rng(seed).uniform(0, 2, 20))
    assert_close(levels(recipe, model, many)[np.isin(many, TIMES)], expected)
    for method in ("ssa", "nrm", "split"):
        few, more = (rp.simulate(model, times, seed, method).totals for times in (TIMES, many))
        np.testing.assert_array_equal(more[np.isin(many, TIMES)], few)


CHECKS = [
    a_uniform_mesh_is_well_mixed_and_as_radau_has_it,
    order_units_and_outputs_change_nothing,
    split_follows_the_equations_where_counts_are_huge,
    continuous_parts_are_as_radau_has_them,
    hybrids_follow_the_equations_where_counts_are_huge,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", rp.RdmeparWarning)
    count, failures, chances = int(sys.argv[1]) if sys.argv[1:] else 100, 0, []
    for seed in range(count):
        for check in CHECKS:
            try:
                check(seed)
            except (AssertionError, rp.InputError) as fault:
                failures += 1
                print(f"{check.__name__}({seed}): {' '.join(str(fault).split())[:300]}", flush=True)
        chances += [the_mean_of_a_linear_network_is_its_pde(seed)] if seed % 5 == 0 else []
    chance = min(chances) * len(chances)
    print(f"{failures} differences in {count} models; the worst of {len(chances)} means has p = {min(chance, 1):.2g}")
    raise SystemExit(bool(failures or chance < 1e-4))

"""What a user should know of a model before it runs."""

import math

import numpy as np

from rdmepar.model.model import Model
from rdmepar.model.parts import Reaction
from rdmepar.solvers.trajectory import SAME_MOMENT

_WORST_LOSS = 0.2
_WORST_ROUNDING = 0.01


def diagnostics(model: Model, end: float, is_stochastic: bool) -> list[str]:
    found = [
        f"event {event.name} is first due at {event.times[0]:g} s, after the run ends at {end:g} s"
        for event in model.events
        if event.times and event.times[0] > end * (1 + SAME_MOMENT)
    ][:3]
    for species in model.species.values() if len(model.mesh.points) > 1 else []:
        if 0 < (constant := max(model.scope.constant(formula) for _, formula in species.diffusion)) < 1e-8:
            found.append(
                f"{species.name} diffuses at {constant:g} um^2/s; if that is in m^2/s, write '{constant:g} m^2/s'"
            )
    if not is_stochastic:
        return found
    rounded = [
        f"{species.name} starts with {math.floor(total)} or {math.ceil(total)} molecules, {total:.3g} on average"
        for species in model.species.values()
        if (total := sum(placed.expected.sum() for placed in species.initial))
        and abs(round(total) / total - 1) > _WORST_ROUNDING
    ]
    if rounded:
        found.append(f"{'; '.join(rounded[:5])}: molecules are whole; check the units and the volume")
    losses = [(_share_lost(model, reaction), reaction.name) for reaction in model.reactions if model.mesh.dimension > 1]
    loss, name = max(losses, default=(0.0, ""))
    if loss > _WORST_LOSS:
        found.append(
            f"the subvolumes are too small for {name}: partners must meet in one, so it will run about {loss:.0%} "
            "slower than its rate says; use a coarser mesh"
        )
    return found


def _share_lost(model: Model, reaction: Reaction) -> float:
    """On a lattice, 1/k_effective = 1/k + G/D, where G is the lattice's Green's function at the origin."""
    if reaction.kind != "rate" or sum(reaction.reactants.values()) != 2 or reaction.formula.leaves("time"):
        return 0.0
    pair = [model.species[name] for name, order in reaction.reactants.items() for _ in range(order)]
    speeds = [max(model.scope.constant(formula) for _, formula in species.diffusion) for species in pair]
    if sum(speeds) == 0 or any(species.clamps for species in pair):
        return 0.0
    rate = model.scope.constant(reaction.formula) * (2 if len(reaction.reactants) == 1 else 1)
    widest = max((species.region for species in pair), key=lambda region: region.dimension)
    sizes, breadth = widest.sizes[reaction.region.vertices], float(np.median(widest.layer.breadth))
    match widest.layer.simplices.shape[1] - 1:
        case 3:
            green = 0.2527 / np.cbrt(np.median(sizes))
        case 2:
            partners = max(1.0, *(sum(placed.expected.sum() for placed in species.initial) for species in pair))
            green = (math.log(max(len(sizes) / partners, 1)) / (4 * math.pi) + 0.05) / breadth
        case _:
            return 0.0
    return float(1 - 1 / (1 + rate * green / sum(speeds)))

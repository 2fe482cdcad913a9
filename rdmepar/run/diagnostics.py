"""What a user should know of a model before it runs."""

import math

import numpy as np

from rdmepar.errors import InputError, warn
from rdmepar.model.model import Model
from rdmepar.model.parts import Reaction
from rdmepar.run.job import Job
from rdmepar.solvers.chemistry import firing_rate
from rdmepar.solvers.trajectory import SAME_MOMENT
from rdmepar.system.encounters import MOST_LOST
from rdmepar.system.system import System

_WORST_LOSS, _WORST_REST = 0.2, 0.03
_WORST_ROUNDING = 0.01
_SUSPECT_MOLECULES, _HOPELESS_MOLECULES, _FIRINGS_IN_A_YEAR = 1e6, 1e12, 5e14


def diagnostics(model: Model, system: System, end: float, is_stochastic: bool) -> list[str]:
    found = [
        f"event {event.name} is first due at {event.times[0]:g} s, after the run ends at {end:g} s"
        for event in model.events
        if event.times and event.times[0] > end * (1 + SAME_MOMENT)
    ][:3]
    for species in model.species.values() if len(model.mesh.points) > 1 else []:
        if 0 < (constant := max(one.constant for one in species.diffusion)) < 1e-8:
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
    corrected = {system.reaction_names[r] for encounter in system.encounters for r in encounter.times_together}
    loss, name = max((one for one in losses if one[1] not in corrected), default=(0.0, ""))
    mend = "" if model.encounters == "corrected" else ', or in a volume Model(mesh, encounters="corrected")'
    if loss > _WORST_LOSS:
        found.append(
            f"the subvolumes are too small for {name}: partners must meet in one, so it will run about {loss:.0%} "
            f"slower than its rate says; use a coarser mesh{mend}"
        )
    return found + _beyond_correction(model, system)


def _beyond_correction(model: Model, system: System) -> list[str]:
    found, coefficients = [], system.geometry * system.rates if system.encounters else np.zeros(0)
    for encounter in system.encounters:
        first, lost = next(iter(encounter.times_together)), encounter.shares_lost(coefficients)
        weights = system.sizes.max(axis=1) * (system.geometry[:, first] > 0)
        if (
            weights.any()
            and (left := np.average(1 - 1 / (1 + np.maximum(lost - MOST_LOST, 0)), weights=weights)) > _WORST_REST
        ):
            found.append(
                f"no rate can make up for the small subvolumes in {system.reaction_names[first]}: it is near the "
                f"limit of diffusion, and will run about {left:.0%} too slowly; use a coarser mesh"
            )
    timed = [
        r.name
        for r in model.reactions
        if sum(r.reactants.values()) == 2 and (r.kind != "rate" or r.formula.leaves("time"))
    ]
    if timed and model.encounters == "corrected" and model.mesh.dimension == 3:
        found.append(f"only constant mass action is corrected for encounters, so {timed[0]} is not")
    return found


def _share_lost(model: Model, reaction: Reaction) -> float:
    """On a lattice, 1/k_effective = 1/k + G/D, where G is the lattice's Green's function at the origin."""
    if reaction.kind != "rate" or sum(reaction.reactants.values()) != 2 or reaction.formula.leaves("time"):
        return 0.0
    pair = [model.species[name] for name, order in reaction.reactants.items() for _ in range(order)]
    speeds = [max(one.constant for one in species.diffusion) for species in pair]
    if sum(speeds) == 0 or any(species.clamps for species in pair):
        return 0.0
    rate = model.scope.at_vertices(reaction.formula)[reaction.region.vertices].max() * (
        2 if len(reaction.reactants) == 1 else 1
    )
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


def check_work(job: Job, fires_each_event: bool) -> None:
    """With few molecules, the first rate may soon fall, so that is only a warning."""
    system = job.system
    if not fires_each_event or (molecules := system.counts(system.expected_start).sum()) < _SUSPECT_MOLECULES:
        return
    years = job.span * firing_rate(system, system.origin, system.expected_start.round()) / _FIRINGS_IN_A_YEAR
    if years > 1:
        message = (
            f"with {molecules:.2g} molecules, an exact run would need some {years:,.0f} years of events; give a "
            "smaller volume (for SBML, volume='1 fL' or --volume), or use method 'split' or 'pde'"
        )
        if molecules > _HOPELESS_MOLECULES:
            raise InputError(message)
        warn(message)

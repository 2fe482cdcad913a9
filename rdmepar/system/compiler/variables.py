"""Variables, and parameters with a rate, as continuous pools."""

from collections.abc import Iterator

import numpy as np

from rdmepar.errors import InputError, located, warn
from rdmepar.model import electrical
from rdmepar.model.expressions.tree import Node
from rdmepar.model.model import Model
from rdmepar.model.parts import Potential
from rdmepar.model.variables import read_rate
from rdmepar.system.compiler.events import EventBuilder
from rdmepar.system.compiler.parameters import Parameters
from rdmepar.system.compiler.reactions import TOTAL, PoolReaction, ReactionBuilder
from rdmepar.system.pools import Pool, span_of
from rdmepar.system.readout import firings_name
from rdmepar.system.state import COUNT
from rdmepar.system.system import Continuum, InitialCondition, Placing

# A variable that starts at zero gives no hint of its size. With the default `atol`, this resolves it down to 1e-12.
_SIZE_OF_THE_UNKNOWN = 1e-5


def variable_pools(model: Model, first_index: int) -> dict[str, Pool]:
    pools = {}
    for index, (name, variable) in enumerate(model.variables.items(), first_index):
        sizes = variable.sizes
        if variable.is_parameter or len(sizes) == 1:  # The amount is then the value itself, with no rounding.
            sizes = np.ones(len(sizes))
        pools[name] = Pool(index, variable, variable.region, sizes, clamp=np.full(len(sizes), -1))
    return pools


def initial_values(model: Model, pools: dict[str, Pool]) -> list[InitialCondition]:
    return [
        InitialCondition(span_of([pool]), (_first_values(model, name) * pool.sizes)[:, None], Placing.VALUES)
        for name, pool in pools.items()
    ]


def _first_values(model: Model, name: str) -> np.ndarray:
    """A cell with no resistivity has one potential, which holds all of its charge."""
    variable = model.variables[name]
    if not isinstance(variable, Potential) or variable.resistivity is not None:
        return variable.values
    if np.ptp(variable.values[variable.region.vertices]) == 0:
        return variable.values
    cells = electrical.cells_of(variable.region) + 1
    charges = np.bincount(cells, variable.capacitances * variable.values)
    return (charges / np.maximum(np.bincount(cells, variable.capacitances), 1e-300))[cells]


class RateBuilder:
    """Makes the rates into reactions, and collects the totals over the mesh that those of parameters read.

    Args:
        on_totals: A builder of its own, whose regional totals are not those of the events.
    """

    def __init__(self, model: Model, pools: list[Pool], reactions: ReactionBuilder, on_totals: EventBuilder) -> None:
        self._model = model
        self._pools = pools
        self._reactions = reactions
        self._on_totals = on_totals
        self._slots: dict[tuple[int, bytes], int] = {}
        self.totals: list[tuple[int, np.ndarray]] = []

    def rates(self, variables: dict[str, Pool], parameters: Parameters) -> Iterator[PoolReaction]:
        model = self._model
        for name, pool in variables.items():
            if name in model.potentials:  # The circuit has its equation.
                continue
            with located(f"{model.scope.kinds[name]} {name!r}"):
                rate = read_rate(model.mesh, model.scope, model.quantities, model.variables[name])
            if pool.is_parameter:
                formula = self._on_totals.on_totals(rate).replace(self._within_a_subvolume)
                yield PoolReaction(f"the rate of {name}", pool.sizes, formula, {}, {pool.index: 1}, "law", True)
            else:
                yield from self._reactions.for_variable(pool, parameters.with_limits(rate))

    def _within_a_subvolume(self, leaf: Node) -> Node:
        """Return a total as a reaction can read it: from its own subvolume where that will do."""
        if leaf.op != COUNT:
            return leaf
        if leaf.value < len(self._pools):
            pool = leaf.value
            weights = np.ones(len(self._pools[pool].sizes))
        else:
            pool, weights = self._on_totals.regional_totals[leaf.value - len(self._pools)]
        if self._pools[pool].is_parameter:
            return Node(COUNT, value=pool)
        if len(weights) == 1:
            return Node(COUNT, value=pool) * float(weights[0])
        slot = self._slots.setdefault((pool, weights.tobytes()), len(self.totals))
        if slot == len(self.totals):
            self.totals.append((pool, weights))
        return Node(TOTAL, value=slot)


def check_variables_are_there(reactions: list[PoolReaction], variables: dict[str, Pool]) -> None:
    """Refuse a flux, an interface or a clamp that reads a variable where that has no value."""
    local = {pool.index: pool for pool in variables.values() if not pool.is_parameter}
    if not local:
        return
    for reaction in reactions:
        for index in local.keys() & reaction.formula.leaves(COUNT):
            name = local[index].species.name
            if np.any((reaction.geometry > 0) & (local[index].sizes == 0)):
                raise InputError(
                    f"{reaction.name} reads {name} outside that variable's region; give {name} a wider one (for a "
                    "clamp, one that has the subvolumes next to it too)"
                )


def warn_of_clamps_on_variables(inflows: list[PoolReaction], variables: dict[str, Pool]) -> None:
    """A reaction reads only its own subvolume, which for the inflow from a clamp is the one beside it."""
    local = {pool.index: name for name, pool in variables.items() if not pool.is_parameter}
    for reaction in inflows:
        for index in local.keys() & reaction.formula.leaves(COUNT):
            warn(
                f"the {reaction.name} reads {local[index]} in the subvolumes beside the clamp, so it is off by as much "
                f"as {local[index]} differs over one spacing of the mesh; if it is the same everywhere, make it a "
                "parameter with a rate"
            )
            return


def describe_continuum(
    model: Model, pools: list[Pool], reactions: list[PoolReaction], counters: list[Pool], totals: list
) -> Continuum:
    is_continuous = np.array([pool.species.continuous for pool in pools])
    # A counter is continuous if it counts a flux.
    counter_pools = {pool.index for pool in counters}
    for reaction in reactions:
        changed = list(reaction.changes.keys() - counter_pools)
        if changed and is_continuous[changed].all():
            is_continuous[list(reaction.changes)] = True
    # Ions pass a whole channel one at a time, even if they are continuous on either side.
    for current in model.currents.values():
        passages = [one for one in model.reactions if current.valence and one.counter in current.counters]
        is_flux = all(model.species[name].continuous for one in passages for name in (*one.reactants, *one.products))
        for pool in counters if passages else []:
            if pool.species.name in map(firings_name, current.counters):
                is_continuous[pool.index] = is_flux

    floors = np.zeros(len(pools))
    tolerances = np.ones(len(pools))
    for pool in pools:
        name = pool.species.name
        if name in model.variables or name in model.scope.imported.signed_species:
            floors[pool.index] = -np.inf
        if name in model.variables:
            magnitude = np.abs(model.variables[name].values).max() or _SIZE_OF_THE_UNKNOWN
            tolerances[pool.index] = min(magnitude, 1.0) * pool.sizes[pool.sizes > 0].mean()
    return Continuum(is_continuous, np.array([pool.is_parameter for pool in pools]), floors, tolerances, totals)

"""What a run of a model records."""

import numpy as np

from rdmepar.model.expressions.tree import Node
from rdmepar.model.model import Model
from rdmepar.system.compiler.parameters import Parameters
from rdmepar.system.pools import Pool, sides_of
from rdmepar.system.readout import VARIABLE, Readout, Reservoir, Rule, VariablePool
from rdmepar.system.state import COUNT


def build_readout(
    model: Model,
    pools: dict[str, list[Pool]],
    variables: dict[str, Pool],
    counters: list[Pool],
    parameters: Parameters,
    is_continuous: np.ndarray,
) -> Readout:
    values = {name: Node(VARIABLE, value=index) for index, name in enumerate(variables)}
    reservoirs = [
        Reservoir(
            pool.index, pool.sizes * (pool.clamp == index), parameters.bind(clamp.concentration).substitute(values)
        )
        for its_pools in pools.values()
        for pool in its_pools
        for index, clamp in enumerate(pool.species.clamps)
    ]
    rules = [Rule(name, value) for name, value in values.items()]
    rules += [Rule(name, _rule_formula(model, name, parameters).substitute(values)) for name in model.scope.rules]
    species = list(model.species.values())
    firsts = [its_pools[0] for its_pools in pools.values()]
    return Readout(
        species=list(pools),
        first_pools=np.array([pool.index for pool in firsts], int),
        sides=sides_of(model.mesh, pools),
        variables=[VariablePool(name, pool.index, pool.sizes, pool.is_parameter) for name, pool in variables.items()],
        rules=rules,
        counters=[pool.species.name for pool in counters],
        continuous=[pool.species.name for pool in (*firsts, *counters) if is_continuous[pool.index]],
        reservoirs=reservoirs,
        sizes={index: species[index].sizes for rule in rules for index in rule.formula.leaves("size")},
        points=model.mesh.points,
    )


def _rule_formula(model: Model, name: str, parameters: Parameters) -> Node:
    """Return a rule's formula, whose "count" and "size" leaves are numbered by species, and not by pool."""
    formula = parameters.with_limits(model.scope.rules[name])
    read = set(formula.leaves("name"))
    quantities = {}
    for index, species in enumerate(model.species):
        if species in read:
            quantities[species] = Node(COUNT, value=index)
            if name in model.scope.on_concentrations:
                quantities[species] /= Node("size", value=index)
    return parameters.bind(formula.substitute(quantities))

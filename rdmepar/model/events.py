"""Checking what an event does, and when."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rdmepar import limits, units
from rdmepar.errors import InputError, quote, unknown
from rdmepar.mesh.mesh import Mesh
from rdmepar.model import electrical, placement
from rdmepar.model.expressions import tree
from rdmepar.model.expressions.functions import call
from rdmepar.model.expressions.parser import RegionalReader
from rdmepar.model.expressions.scope import Scope
from rdmepar.model.expressions.tree import ZERO, Node
from rdmepar.model.parts import Action, Conversion, Potential, RegionalTotal, Species, Variable


def event_times(scope: Scope, at: Any) -> list[float]:
    """A time that is listed twice fires twice."""
    given = at if units.is_sequence(at) else [at]
    if not 0 < len(given) <= limits.EVENT_TIMES:
        raise InputError(f"at must hold from 1 to {limits.EVENT_TIMES:,} times")
    nodes = (placement.non_negative(scope, scope.read(time), units.TIME, "the time") for time in given)
    return sorted(map(scope.constant, nodes))


def event_condition(scope: Scope, when: Any, regional: RegionalReader) -> Node:
    if not isinstance(when, str | Node):
        raise InputError(f"when must be a condition such as 'A > 10', not {quote(when)}")
    condition = _with_bare_time(scope, scope.read(when, allow=["species", "time"], regional=regional).node)
    scope.warn_of_file_units(condition, when)
    thresholds = time_thresholds(condition)
    mentions = sum(node.op == "time" for node in condition.walk())
    reads_counts = any(
        t.leaves("regional")
        or scope.changes_continuously(t)
        or any(n not in scope.parameters for n in t.leaves("name"))
        for t in thresholds
    )
    if len(thresholds) < mentions or reads_counts:
        raise InputError(
            f"the moment when {quote(when)} turns true cannot be found exactly; make it linear in t, with numbers "
            "and parameters only, as in 't - t0 >= 5', or list the times with at="
        )
    return condition


def _with_bare_time(scope: Scope, node: Node) -> Node:
    """A comparison that is linear in t, as one of t itself with the moment at which its sides are equal."""
    if not node.args:
        return node
    node = Node(node.op, *(_with_bare_time(scope, arg) for arg in node.args))
    if node.op not in tree.COMPARISONS or [arg.op for arg in node.args if arg.leaves("time")] == ["time"]:
        return node
    line = tree.as_line(node.args[0] - node.args[1], lambda part: part.op == "time")
    if line is None or line[0] is ZERO or any(name not in scope.parameters for name in node.leaves("name")):
        return node
    slope, offset = line
    moment = -offset / slope
    rising = Node(node.op, tree.TIME, moment)
    falling = Node(node.op, moment, tree.TIME)
    return call(
        "piecewise", rising, Node("<", ZERO, slope), falling, Node("<", slope, ZERO), Node(node.op, offset, ZERO)
    )


def time_thresholds(condition: Node) -> list[Node]:
    """What the bare time is compared with."""
    return [
        other
        for node in condition.walk()
        if node.op in tree.COMPARISONS
        for side, other in (node.args, node.args[::-1])
        if side.op == "time" and not other.leaves("time")
    ]


def event_actions(
    mesh: Mesh, scope: Scope, species: Mapping[str, Species], verb: str, changes: Any, region: Any
) -> list[Action]:
    if not isinstance(changes, Mapping):
        raise InputError(f"{verb} must map names to amounts, as in {{'A': 100}}, not {quote(changes)}")
    actions = []
    for target, given in changes.items():
        value = scope.read(given, allow=["species", "time"], regional=regional_reader(mesh, species))
        if target not in scope.imported.units:
            scope.warn_of_file_units(value.node, given)
        if scope.kinds.get(target) == "variable":
            actions.append(_variable_action(mesh, scope, species[target], verb, value, region))
        elif scope.kinds.get(target) == "species":
            actions.append(_species_action(mesh, species[target], verb, value, region))
        elif target in scope.parameters:
            value = scope.in_units_of(target, value, given)
            scope.check_electrical_units(target, scope.parameters[target].dimension, value)
            wanted = scope.parameters[target].dimension or value.dimension or units.COUNT
            actions.append(Action(verb, target, value.expect(wanted, f"the value for {target}"), None))
        else:
            raise unknown("species or parameter", target, [*species, *scope.parameters])
    return actions


def _variable_action(mesh: Mesh, scope: Scope, variable: Species, verb: str, value: Any, region: Any) -> Action:
    part = variable.region if region is None else placement.overlap(mesh, variable, mesh.region(region))
    wanted = scope.variables[variable.name] or value.dimension or units.COUNT
    if isinstance(variable, Potential):
        return Action(verb, variable.name, electrical.in_millivolts(value, f"the value for {variable.name}"), part)
    scope.check_electrical_units(variable.name, scope.variables[variable.name], value)
    return Action(verb, variable.name, value.expect(wanted, f"the value for {variable.name}"), part)


def _species_action(mesh: Mesh, species: Species, verb: str, value: Any, region: Any) -> Action:
    part = species.region if region is None else placement.overlap(mesh, species, mesh.region(region))
    amount = value.node
    is_concentration = value.dimension not in (None, units.COUNT)
    if is_concentration:
        amount = value.expect(placement.concentration_of(part), f"the amount of {species.name}")
    if amount.op == "number" and not species.continuous and not 0 <= amount.value <= limits.COUNT:
        raise InputError(f"the amount of {species.name} must be from 0 to 2^53; to take molecules away, use remove=")
    return Action(verb, species.name, amount, part, is_concentration)


def regional_reader(mesh: Mesh, species: Mapping[str, Species]) -> RegionalReader:
    def regional(function: str, name: str, region: str | None) -> Node:
        if name not in species:
            raise unknown("species", name, species)
        spaced = {known.replace(" ", ""): known for known in mesh.regions}
        place = mesh.region(region if region is None or region in mesh.regions else spaced.get(region, region))
        placement.overlap(mesh, species[name], place)
        if isinstance(species[name], Variable):
            if function != "average":
                raise InputError(f"{name} is a variable, and has no {function}; write average({name}, a region)")
            return Node("regional", value=RegionalTotal(name, place))
        total = Node("regional", value=RegionalTotal(name, place), dimension=units.COUNT)
        if function == "total":
            return tree.name(name) if region is None else total
        size = species[name].sizes @ species[name].region.shares_in(place)
        return total * tree.number(1 / size, placement.concentration_of(species[name].region))

    return regional


def conversions(
    mesh: Mesh, scope: Scope, species: Mapping[str, Species], convert: Any, share: Any, region: Any
) -> list[Conversion]:
    if convert is None and share is None:
        return []
    if not isinstance(convert, Mapping):
        raise InputError("convert must map species to what they become, as in {'Caged': 'Free'}; share goes with it")
    chance = scope.read(1 if share is None else share, ["time", "position"]).expect(units.COUNT, "share")
    found = []
    for source, given in convert.items():
        target = None if given in (None, 0, "0", "") else given
        for name in [source, target][: 1 + (target is not None)]:
            scope.check_is("species", name)
        part = (
            species[source].region if region is None else placement.overlap(mesh, species[source], mesh.region(region))
        )
        if target and not species[target].sizes[part.vertices].all():
            raise InputError(f"{target} cannot be everywhere that {source} is; give a region= where both live")
        is_fixed = not (chance.leaves("time") or scope.changes_continuously(chance))
        if is_fixed and not np.all(np.abs(scope.at_vertices(chance)[part.vertices] - 0.5) <= 0.5):
            raise InputError(f"share must be from 0 to 1, not {quote(share)}")
        found.append(Conversion(source, target, part, chance))
    return found

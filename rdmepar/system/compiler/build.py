"""From a Model to a System."""

import math
from collections.abc import Container, Iterable, Iterator
from dataclasses import replace

import numpy as np

from rdmepar import limits
from rdmepar.errors import InputError, quote
from rdmepar.model.events import time_thresholds
from rdmepar.model.expressions import tree
from rdmepar.model.expressions.singularities import with_limits
from rdmepar.model.expressions.tree import Node
from rdmepar.model.model import Model
from rdmepar.model.parts import Action, Conversion, Reaction, RegionalTotal, Species
from rdmepar.system.compiler.reactions import ReactionBuilder, separated
from rdmepar.system.encounters import find_encounters
from rdmepar.system.jumps import build_diffusion, diffusion_pieces
from rdmepar.system.network import build_network, needs_program
from rdmepar.system.pools import Pool, make_pools, named_sides, other_side_names
from rdmepar.system.readout import Readout, Reservoir, firings_name
from rdmepar.system.system import Change, InitialCondition, Placing, PoolConversion, System, Trigger

_BYTES_PER_CHANNEL = 100
_FINEST_SHARE = 2.0**-24  # of a subvolume in a region; sums of such shares have no rounding


def build_system(model: Model, carried: Iterable[str] = ()) -> System:
    """`carried` are parameters to keep in the state, though no event of this model changes them."""
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not {quote(model)}; for a file, use read_model")
    if not model.species:
        raise InputError("the model has no species; declare some with add_species, or under [species] in its file")
    channel_count = len(model.mesh.points) * (len(model.species) + len(model.reactions))
    if channel_count > min(limits.CHANNELS, limits.memory_bytes() / _BYTES_PER_CHANNEL):
        raise InputError(f"{channel_count:,} channels (species and reactions by subvolume) will not fit; use fewer")
    return _Builder(model, carried).system()


class _Builder:
    def __init__(self, model: Model, carried: Iterable[str]) -> None:
        self.model = model
        self.scope = model.scope
        targets = (action.target for event in model.events for action in event.actions if action.region is None)
        self.changing = {
            name: Node("parameter", value=index) for index, name in enumerate(dict.fromkeys([*targets, *carried]))
        }
        self.bound: dict[str, Node] = {}
        for name, value in self.scope.parameters.items():
            follows = any(self.bound[source].op != "number" for source in value.node.leaves("name"))
            fixed = tree.number(self.scope.values[name])
            self.bound[name] = self.changing.get(name) or (self.bind(value.node) if follows else fixed)
        self.pools = make_pools([self._species_with_limits(species) for species in model.species.values()])
        self.gauges: list[tuple[int, np.ndarray]] = []
        counters = [reaction.counter for reaction in model.reactions if reaction.counter]
        first = sum(map(len, self.pools.values()))
        self.counters = {name: first + index for index, name in enumerate(counters)}  # pools after those of the species

    def bind(self, formula: Node) -> Node:
        return self._with_parameters(self._with_limits(formula))

    def _with_parameters(self, formula: Node) -> Node:
        """Parameters become numbers, or places in the state if events change them."""
        return formula.substitute(self.bound)

    def _species_with_limits(self, species: Species) -> Species:
        clamps = [one._replace(concentration=self._with_limits(one.concentration)) for one in species.clamps]
        interfaces = []
        for interface in species.interfaces:
            there, back = map(self._with_limits, interface.permeabilities)
            interfaces.append(interface._replace(permeabilities=(there, back)))
        return replace(species, clamps=clamps, interfaces=interfaces)

    def _with_limits(self, formula: Node) -> Node:
        changing = [name for name in formula.leaves("name") if name in self.bound and self.bound[name].op != "number"]
        return with_limits(formula, self.scope.values, changing)

    def system(self) -> System:
        model = self.model
        self._check_diffusion_is_fixed()
        pools = [pool for its_pools in self.pools.values() for pool in its_pools]
        pools += [_counter(model, name, index) for name, index in self.counters.items()]
        pieces = [diffusion_pieces(pool) for pool in pools]
        builder = ReactionBuilder(self.pools, self._with_parameters, self.scope, self.counters)
        # Limits are taken while the species are still names, and so have their own scale.
        reactions = [replace(reaction, formula=self._with_limits(reaction.formula)) for reaction in model.reactions]
        forward, backward = _by_sign(reactions, self.scope.signed)
        channels = [channel for reaction in forward for channel in builder.for_reaction(reaction)]
        channels += builder.for_interfaces()
        channels += [channel for pool in pools for channel in builder.for_reservoirs(pool, pieces[pool.index])]
        declared = len(channels)
        channels += [channel for reaction in backward for channel in builder.for_reaction(reaction)]

        parameters = [self.scope.values[name] for name in self.changing]
        constant = {i: channel.formula for i, channel in enumerate(channels) if not needs_program(channel.formula)}
        rates = np.ones(len(channels))
        for index, formula in constant.items():
            rates[index] = formula.evaluate(lambda leaf: parameters[leaf.value])
            if not 0 <= rates[index] < math.inf:
                raise InputError(
                    f"reaction {channels[index].name} in subvolume {channels[index].geometry.argmax()} at t = 0 s: "
                    f"its propensity is {rates[index]:g}; it must be zero or more, and finite"
                )
        conditions = [self._on_totals(tree.truth(event.condition)) for event in model.events if event.condition]
        if any(len(time_thresholds(c)) < sum(node.op == "time" for node in c.walk()) for c in conditions):
            raise InputError("an event's condition reads a clamp that changes with t; list the times with at= instead")
        count = len(model.mesh.points)
        diffusion = build_diffusion(pools, pieces)
        events = self._events()
        network = build_network(
            channels, conditions, len(pools), parameters, _columns(builder.fields.values(), count), self.gauges
        )
        system = System(
            network=network,
            reaction_names=[channel.name for channel in channels],
            reaction_kinds=[channel.kind for channel in channels],
            pool_names=[pool.species.name for pool in pools],
            geometry=_columns((channel.geometry for channel in channels), count),
            rates=rates,
            varying_rates={index: formula for index, formula in constant.items() if formula.leaves("parameter")},
            diffusion=diffusion,
            sizes=_columns((pool.sizes * pool.free for pool in pools), count),
            points=model.mesh.points,
            dimension=model.mesh.dimension,
            initial_conditions=[
                initial for its_pools in self.pools.values() for initial in _initial_conditions(its_pools)
            ],
            parameters=np.array(parameters, float),
            parameter_names=list(self.changing),
            events=events,
            thresholds=[threshold for condition in conditions for threshold in time_thresholds(condition)],
            switches=[t for channel in channels for t in time_thresholds(channel.formula) if not needs_program(t)],
            equalities=[index for index, condition in enumerate(conditions) if _equates_totals(condition)],
            readout=self._readout(pools),
            declared_reactions=declared,
            least_amount=self.scope.least_amount,
            courses=list(dict.fromkeys(course for channel in channels for course in channel.formula.leaves("course"))),
            encounters=[],
        )
        if model.encounters == "corrected":
            start = system.counts(system.expected_start)
            return replace(system, encounters=find_encounters(network, diffusion, system.sizes, start))
        return system

    def _check_diffusion_is_fixed(self) -> None:
        for species in self.model.species.values():
            formulas = [*species.velocity_formulas, *(part for one in species.diffusion for part in one.formulas)]
            if any(self.bind(formula).leaves("parameter") for formula in formulas):
                raise InputError(
                    f"an event changes the diffusion constant or velocity of {species.name}, which must stay fixed; "
                    "convert the molecules to a second species instead"
                )

    def _on_totals(self, formula: Node) -> Node:
        def total(pools: list[Pool]) -> Node:
            held = self._held_by_clamps(pools, [pool.sizes for pool in pools])
            return tree.fold("+", [*(Node("count", value=pool.index) for pool in pools), *held])

        formula = formula.replace(lambda leaf: self._gauged(leaf.value) if leaf.op == "regional" else leaf)
        read = [name for name in formula.leaves("name") if name in self.pools]
        return self.bind(formula.substitute({name: total(self.pools[name]) for name in read}))

    def _gauged(self, gauge: RegionalTotal) -> Node:
        pools = self.pools[gauge.species]
        first = sum(map(len, self.pools.values())) + len(self.counters) + len(self.gauges)
        shares = [np.round(pool.region.shares_in(gauge.region) / _FINEST_SHARE) * _FINEST_SHARE for pool in pools]
        self.gauges += [(pool.index, share) for pool, share in zip(pools, shares, strict=True)]
        held = self._held_by_clamps(pools, [pool.sizes * share for pool, share in zip(pools, shares, strict=True)])
        return tree.fold("+", [*(Node("count", value=first + i) for i in range(len(pools))), *held])

    def _held_by_clamps(self, pools: list[Pool], sizes: list[np.ndarray]) -> list[Node]:
        """The molecules that each clamp holds within these sizes of the pools."""
        held = []
        for index, clamp in enumerate(pools[0].species.clamps):
            inside = sum(own * (pool.clamp == index) for pool, own in zip(pools, sizes, strict=True))
            profile, level = separated(
                self._with_parameters(clamp.concentration), self.scope, used := np.flatnonzero(inside)
            )
            if level.is_spatial and len(used):
                raise InputError(
                    f"an event reads the total of {pools[0].species.name}; make its clamp a product of place and t"
                )
            held += [level * float((inside * profile)[used].sum())] * bool(len(used))
        return held

    def _turnings(self, conversion: Conversion) -> Iterator[PoolConversion]:
        targets = self.pools[conversion.target] if conversion.target else []
        for source in self.pools[conversion.source]:
            sizes = _columns((target.sizes for target in targets), len(source.sizes))
            if len(targets) > 1:  # they stay on their side of a barrier
                shared = np.column_stack([(target.region & source.region).sizes for target in targets])
                sizes = np.where(shared.any(axis=1, keepdims=True), shared, sizes)
            weights = (
                sizes / (sizes.sum(axis=1, keepdims=True) + 1e-300) * _columns((t.free for t in targets), len(sizes))
            )
            span = _span(targets) if targets else slice(0, 0)
            inside = source.region.shares_in(conversion.region)
            yield PoolConversion(source.index, span, inside, weights, self.bind(conversion.share))

    def _events(self) -> list[Trigger]:
        triggers: list[Trigger] = []
        conditions = 0
        for event in self.model.events:
            changes = [self._change(action) for action in event.actions]
            flags = event.at_start, event.persistent, event.values_at_trigger
            turnings = [one for conversion in event.conversions for one in self._turnings(conversion)]
            triggers.append(
                Trigger(event.name, event.times, conditions if event.condition else None, changes, *flags, turnings)
            )
            conditions += event.condition is not None
        return triggers

    def _change(self, action: Action) -> Change:
        amount = self._on_totals(action.amount)
        if action.region is None:
            return Change(action.verb, self.changing[action.target].value, amount, None)
        pools = self.pools[action.target]
        inside = [(pool.region & action.region).sizes * pool.species.size_factor for pool in pools]
        parts = [sizes * pool.free for sizes, pool in zip(inside, pools, strict=True)]
        if not np.any(parts):
            raise InputError(
                f"an event changes {action.target} where it is clamped; give the clamp a parameter as its level, and "
                "let the event change that"
            )
        if action.is_concentration:
            amount = amount * float(np.sum(parts))
        elif action.verb == "set" and (held := self._held_by_clamps(pools, inside)):
            amount = amount - self.bind(tree.fold("+", held))
        reads_itself = action.verb == "set" and action.target in [
            *action.amount.leaves("name"),
            *(g.species for g in action.amount.leaves("regional")),
        ]
        return Change("adjust" if reads_itself else action.verb, _span(pools), amount, np.column_stack(parts))

    def _rule(self, name: str, counts: dict[str, Node]) -> Node:
        rule = self._with_limits(self.scope.rules[name])
        if name in self.scope.on_concentrations:
            counts = {species: count / Node("size", value=count.value) for species, count in counts.items()}
        return self._with_parameters(rule.substitute(counts))

    def _readout(self, pools: list[Pool]) -> Readout:
        reservoirs = [
            Reservoir(pool.index, pool.sizes * (pool.clamp == index), self._with_parameters(clamp.concentration))
            for pool in pools
            for index, clamp in enumerate(pool.species.clamps)
        ]
        counts = {name: Node("count", value=index) for index, name in enumerate(self.pools)}
        rules = [self._rule(name, counts) for name in self.scope.rules]
        sides = named_sides(self.model.mesh, self.pools)
        names = [*counts, *sides, *self.scope.rules]
        first_pools = np.array([its_pools[0].index for its_pools in self.pools.values()])
        shape = len(self.model.mesh.points), len(pools)
        species = list(self.model.species.values())
        sizes = {index: species[index].sizes for rule in rules for index in rule.leaves("size")}
        side_pools = [pool.index for pool in sides.values()]
        return Readout(
            [*names, *(pools[index].species.name for index in self.counters.values())],
            first_pools,
            side_pools,
            shape,
            reservoirs,
            rules,
            sizes,
            names,
            self.model.mesh.points,
            len(self.counters),
            other_names=other_side_names(self.model.mesh, self.pools),
        )


def _by_sign(reactions: list[Reaction], signed: Container[str]) -> tuple[list[Reaction], list[Reaction]]:
    """A signed law is two reactions, each of which rests while the other runs."""
    forward = []
    backward = []
    for one in reactions:
        if one.name.partition(" ")[0] in signed:
            formula = Node("max", -one.formula, tree.number(0))
            backward.append(replace(one, reactants=one.products, products=one.reactants, formula=formula))
            one = replace(one, formula=Node("max", one.formula, tree.number(0)))
        forward.append(one)
    return forward, backward


def _counter(model: Model, name: str, index: int) -> Pool:
    """Firings are counted as a product that nothing reads."""
    whole = model.mesh.whole
    return Pool(index, Species(firings_name(name), whole, [], []), whole, whole.sizes, np.full(len(whole.sizes), -1))


def _equates_totals(node: Node) -> bool:
    """`not` and `and` are written with == too, but on what is true or false."""
    is_truth = node.op == "==" and node.args[0].op in (*tree.COMPARISONS, "min", "max")
    return (node.op == "==" and not is_truth and bool(node.leaves("count"))) or any(map(_equates_totals, node.args))


def _columns(columns: Iterable[np.ndarray], rows: int) -> np.ndarray:
    return np.ascontiguousarray(np.array(list(columns), float).reshape(-1, rows).T)


def _span(pools: list[Pool]) -> slice:
    return slice(pools[0].index, pools[-1].index + 1)


def _initial_conditions(pools: list[Pool]) -> list[InitialCondition]:
    initial_conditions = []
    for expected, scattered, region in pools[0].species.initial:
        if expected.any():
            sizes = np.column_stack([(pool.region & region).sizes if len(pools) > 1 else pool.sizes for pool in pools])
            shares = sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300)
            free = np.column_stack([pool.free for pool in pools])
            placing = Placing.SCATTERED if scattered else Placing.EXACT
            initial_conditions.append(InitialCondition(_span(pools), expected[:, None] * shares * free, placing))
    return initial_conditions

"""From a Model to a System."""

import math
from collections.abc import Iterable

import numpy as np

from rdmepar import limits
from rdmepar.errors import InputError, quote
from rdmepar.model import tree
from rdmepar.model.events import time_thresholds
from rdmepar.model.model import Model
from rdmepar.model.parts import Action
from rdmepar.model.tree import Node
from rdmepar.system.channels import ChannelBuilder
from rdmepar.system.jumps import build_diffusion, diffusion_pieces
from rdmepar.system.network import build_network, needs_program
from rdmepar.system.pools import Pool, make_pools, named_sides
from rdmepar.system.readout import Readout, Reservoir
from rdmepar.system.system import Change, Deposit, Placing, System, Trigger

_BYTES_PER_CHANNEL = 100


def build_system(model: Model) -> System:
    if not isinstance(model, Model):
        raise InputError(f"expected a Model, not {quote(model)}; for a file, use read_model")
    if not model.species:
        raise InputError("the model has no species; declare some with add_species, or under [species] in its file")
    channel_count = len(model.mesh.points) * (len(model.species) + len(model.reactions))
    if channel_count > min(limits.CHANNELS, limits.memory_bytes() / _BYTES_PER_CHANNEL):
        raise InputError(f"{channel_count:,} channels (species and reactions by subvolume) will not fit; use fewer")
    return _Builder(model).system()


class _Builder:
    def __init__(self, model: Model) -> None:
        self.model, self.scope = model, model.scope
        self.pools = make_pools(list(model.species.values()))
        targets = (action.target for event in model.events for action in event.actions if action.region is None)
        self.changing = {name: Node("parameter", value=index) for index, name in enumerate(dict.fromkeys(targets))}
        self.bound: dict[str, Node] = {}
        for name, value in self.scope.parameters.items():
            follows = any(self.bound[source].op != "number" for source in value.node.leaves("name"))
            fixed = tree.number(self.scope.values[name])
            self.bound[name] = self.changing.get(name) or (self.bind(value.node) if follows else fixed)

    def bind(self, formula: Node) -> Node:
        """Parameters become numbers, or places in the state if events change them."""
        return formula.substitute(self.bound)

    def system(self) -> System:
        model = self.model
        self._check_diffusion_is_fixed()
        pools = [pool for its_pools in self.pools.values() for pool in its_pools]
        pieces = [diffusion_pieces(pool, self.scope) for pool in pools]
        builder = ChannelBuilder(self.pools, self.bind)
        channels = [channel for reaction in model.reactions for channel in builder.for_reaction(reaction)]
        channels += builder.for_interfaces()
        channels += [channel for pool in pools for channel in builder.for_reservoirs(pool, pieces[pool.index])]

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
        return System(
            network=build_network(
                channels, conditions, len(pools), parameters, _columns(builder.fields.values(), count)
            ),
            reaction_names=[channel.name for channel in channels],
            pool_names=[pool.species.name for pool in pools],
            geometry=_columns((channel.geometry for channel in channels), count),
            rates=rates,
            varying_rates={index: formula for index, formula in constant.items() if formula.leaves("parameter")},
            diffusion=build_diffusion(pools, pieces),
            sizes=_columns((pool.sizes * pool.free for pool in pools), count),
            points=model.mesh.points,
            dimension=model.mesh.dimension,
            deposits=[deposit for its_pools in self.pools.values() for deposit in _deposits(its_pools)],
            parameters=np.array(parameters, float),
            parameter_names=list(self.changing),
            events=self._events(),
            thresholds=[threshold for condition in conditions for threshold in time_thresholds(condition)],
            switches=[t for channel in channels for t in time_thresholds(channel.formula) if not needs_program(t)],
            equalities=[index for index, condition in enumerate(conditions) if _equates_totals(condition)],
            readout=self._readout(pools),
        )

    def _check_diffusion_is_fixed(self) -> None:
        for species in self.model.species.values():
            if any(self.bind(formula).leaves("parameter") for _, formula in species.diffusion):
                raise InputError(
                    f"an event changes the diffusion constant of {species.name}, which must stay fixed; "
                    "convert the molecules to a second species instead"
                )

    def _on_totals(self, formula: Node) -> Node:
        def total(pools: list[Pool]) -> Node:
            held = _held_by_clamps(pools, [pool.sizes for pool in pools])
            return tree.fold("+", [*(Node("count", value=pool.index) for pool in pools), *held])

        read = [name for name in formula.leaves("name") if name in self.pools]
        return self.bind(formula.substitute({name: total(self.pools[name]) for name in read}))

    def _events(self) -> list[Trigger]:
        triggers: list[Trigger] = []
        conditions = 0
        for event in self.model.events:
            changes = [self._change(action) for action in event.actions]
            flags = event.at_start, event.persistent, event.values_at_trigger
            triggers.append(Trigger(event.name, event.times, conditions if event.condition else None, changes, *flags))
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
            raise InputError(f"an event changes {action.target} where it is clamped; change the clamp's parameter")
        if action.is_concentration:
            amount = amount * float(np.sum(parts))
        elif action.verb == "set" and (held := _held_by_clamps(pools, inside)):
            amount = amount - self.bind(tree.fold("+", held))
        reads_itself = action.verb == "set" and action.target in action.amount.leaves("name")
        return Change("adjust" if reads_itself else action.verb, _span(pools), amount, np.column_stack(parts))

    def _rule(self, name: str, counts: dict[str, Node]) -> Node:
        if name in self.scope.on_concentrations:
            counts = {species: count / Node("size", value=count.value) for species, count in counts.items()}
        return self.bind(self.scope.rules[name].substitute(counts))

    def _readout(self, pools: list[Pool]) -> Readout:
        reservoirs = [
            Reservoir(pool.index, pool.sizes * (pool.clamp == index), self.bind(clamp.concentration))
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
        return Readout(names, first_pools, side_pools, shape, reservoirs, rules, sizes, names)


def _held_by_clamps(pools: list[Pool], sizes: list[np.ndarray]) -> list[Node]:
    """The molecules that each clamp holds within these sizes of the pools."""
    return [
        clamp.concentration * size
        for index, clamp in enumerate(pools[0].species.clamps)
        if (size := sum(own[pool.clamp == index].sum() for pool, own in zip(pools, sizes, strict=True)))
    ]


def _equates_totals(node: Node) -> bool:
    """`not` and `and` are written with == too, but on what is true or false."""
    is_truth = node.op == "==" and node.args[0].op in (*tree.COMPARISONS, "min", "max")
    return (node.op == "==" and not is_truth and bool(node.leaves("count"))) or any(map(_equates_totals, node.args))


def _columns(columns: Iterable[np.ndarray], rows: int) -> np.ndarray:
    return np.ascontiguousarray(np.array(list(columns), float).reshape(-1, rows).T)


def _span(pools: list[Pool]) -> slice:
    return slice(pools[0].index, pools[-1].index + 1)


def _deposits(pools: list[Pool]) -> list[Deposit]:
    deposits = []
    for expected, scattered, region in pools[0].species.initial:
        if expected.any():
            sizes = np.column_stack([(pool.region & region).sizes if len(pools) > 1 else pool.sizes for pool in pools])
            shares = sizes / np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300)
            free = np.column_stack([pool.free for pool in pools])
            placing = Placing.SCATTERED if scattered else Placing.EXACT
            deposits.append(Deposit(_span(pools), expected[:, None] * shares * free, placing))
    return deposits

"""Reactions in terms of pools. Barriers and clamps end here, as plain reactions, so no solver knows of them."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from rdmepar.errors import InputError
from rdmepar.model.expressions import tree
from rdmepar.model.expressions.scope import Scope
from rdmepar.model.expressions.tree import Node
from rdmepar.model.parts import Reaction
from rdmepar.system.jumps import DiffusionPiece
from rdmepar.system.pools import Pool, crossings


@dataclass
class PoolReaction:
    """Fires in subvolume v at ``geometry[v] * formula * (falling powers of the counts in orders)``."""

    name: str
    geometry: np.ndarray
    formula: Node
    orders: dict[int, int] = field(default_factory=dict)
    changes: dict[int, int] = field(default_factory=dict)
    kind: str = "rate"  # as it was declared: "rate", "law" or "propensity"


def _reads_only_the_place(node: Node) -> bool:
    return node.is_spatial and all(part.args or part.op in ("number", "position", "profile") for part in node.walk())


def separated(formula: Node, scope: Scope, used: np.ndarray) -> tuple[np.ndarray, Node]:
    """The product of the factors that read only the place, and are sound in the subvolumes `used`; and the rest."""
    profile = np.ones(len(scope.points))

    def without_them(node: Node, power: int) -> Node:
        if _reads_only_the_place(node):
            with np.errstate(all="ignore"):
                values = scope.at_vertices(node) ** power
            if np.all((values[used] >= 0) & (values[used] < np.inf)):
                profile[:] *= np.where(np.isfinite(values), values, 0)
                return tree.number(1)
        if node.op not in ("*", "/"):
            return node
        return Node(
            node.op, without_them(node.args[0], power), without_them(node.args[1], power if node.op == "*" else -power)
        )

    rest = without_them(formula, 1) if formula.is_spatial else formula
    return profile, rest


class ReactionBuilder:
    def __init__(
        self,
        pools: dict[str, list[Pool]],
        bind_parameters: Callable[[Node], Node],
        scope: Scope,
        counters: dict[str, int],
    ) -> None:
        self._pools = pools
        self._bind = bind_parameters
        self._scope = scope
        self._counters = counters
        self.fields: dict[object, np.ndarray] = {}  # what formulas read by subvolume: the sizes of pools, and fields

    def for_reaction(self, reaction: Reaction) -> Iterator[PoolReaction]:
        mentioned = [name for name in reaction.formula.leaves("name") if name in self._pools]
        choices: list[tuple] = [(reaction.region, {})]
        for name in dict.fromkeys([*reaction.reactants, *reaction.products, *mentioned]):
            pools = self._pools[name]
            side = reaction.sides.get(name)
            choices = [
                (part, {**chosen, name: pool})
                for place, chosen in choices
                for pool in pools
                if (part := place if len(pools) == 1 else place & (pool.region & side if side else pool.region))
            ]
        if reaction.kind == "propensity" and len(choices) > 1:
            raise InputError(
                f"a subvolume on an interface is two for reaction {reaction.name}, so its propensity is not defined "
                "there; give a law, or one side as its region"
            )
        for place, chosen in choices:
            carried = [name for name, side in reaction.targets.items() if len(self._pools[name]) > 1]
            for targets in itertools.product(*(self._pools[name] for name in carried)):
                sides = (pool.region & reaction.targets[pool.species.name] for pool in targets)
                if part := functools.reduce(operator.and_, sides, place):
                    yield from self._split_by_clamps(
                        reaction, part.sizes, chosen, chosen | dict(zip(carried, targets, strict=True))
                    )

    def for_interfaces(self) -> Iterator[PoolReaction]:
        for name, pools in self._pools.items():
            for reaction, source, target in crossings(pools):
                yield from self._split_by_clamps(reaction, reaction.region.sizes, {name: source}, {name: target})

    def for_reservoirs(self, pool: Pool, pieces: list[DiffusionPiece]) -> Iterator[PoolReaction]:
        """Jumps out of a clamp are a source in the subvolumes next to it, and jumps into it are a sink."""
        for index, clamp in enumerate(pool.species.clamps):
            for piece in pieces:
                is_held = (pool.clamp == index).astype(float)
                name = f"exchange of {pool.species.name} with its clamp"
                inwards = sp.csr_matrix(sp.diags(pool.free.astype(float)) @ piece.conductances.T @ sp.diags(is_held))
                inwards.eliminate_zeros()
                contact = (piece.conductances @ is_held) * pool.free
                if contact.any() or inwards.nnz:
                    yield from self._sources(name, pool, inwards, self._bind(clamp.concentration) * piece.constant)
                    leaving = contact / np.where(pool.free, pool.sizes, 1)
                    yield PoolReaction(name, leaving, tree.number(piece.constant), {pool.index: 1}, {pool.index: -1})

    def _sources(self, name: str, pool: Pool, inwards: sp.csr_matrix, level: Node) -> Iterator[PoolReaction]:
        """The level is that of the clamped neighbour. If it is no product of place and time, each needs a channel."""
        profile, rest = separated(level, self._scope, inwards.indices)
        if not rest.is_spatial:
            yield PoolReaction(name, inwards @ profile, rest, changes={pool.index: 1})
        counts = np.diff(inwards.indptr)
        for k in range(counts.max() if rest.is_spatial else 0):
            entries = np.minimum(inwards.indptr[:-1] + k, inwards.nnz - 1)
            source = PoolReaction(name, inwards.data[entries] * (k < counts), level, changes={pool.index: 1})
            yield self._localised(source, inwards.indices[entries])

    def _split_by_clamps(
        self, reaction: Reaction, sizes: np.ndarray, sources: dict[str, Pool], targets: dict[str, Pool]
    ) -> Iterator[PoolReaction]:
        clamps = [pool.clamp for pool in (*sources.values(), *targets.values()) if pool.species.clamps]
        pattern = np.unique(clamps, axis=1, return_inverse=True)[1].ravel() if clamps else np.zeros(len(sizes), int)
        for kind in np.unique(pattern[sizes > 0]) if clamps else [0]:
            channel = self._channel(reaction, np.where(pattern == kind, sizes, 0), sources, targets)
            if channel.changes:
                yield channel

    def _channel(
        self, reaction: Reaction, sizes: np.ndarray, sources: dict[str, Pool], targets: dict[str, Pool]
    ) -> PoolReaction:
        present = sizes > 0
        vertex = present.argmax()

        def level(pool: Pool) -> Node | None:
            return pool.species.clamps[pool.clamp[vertex]].concentration if pool.clamp[vertex] >= 0 else None

        def quantity(pool: Pool) -> Node:
            held = level(pool)
            count = Node("count", value=pool.index)
            if reaction.kind == "law":
                return held or count / self._size(pool)
            return held * self._size(pool) if held else count

        channel = PoolReaction(
            reaction.name, present * 1.0 if reaction.kind == "propensity" else sizes, reaction.formula
        )
        channel.kind = reaction.kind
        if reaction.kind == "rate":
            for name, order in reaction.reactants.items():
                if held := level(sources[name]):
                    channel.formula *= held if order == 1 else held**order
                else:
                    channel.orders[sources[name].index] = order
                    channel.geometry = channel.geometry / np.where(present, sources[name].sizes, 1) ** order
        else:
            read = [name for name in reaction.formula.leaves("name") if name in sources]
            channel.formula = reaction.formula.substitute({name: quantity(sources[name]) for name in read})
        if reaction.size_factor != 1:
            channel.formula *= reaction.size_factor
        channel.formula = self._bind(channel.formula)
        for sign, side, pools in ((-1, reaction.reactants, sources), (1, reaction.products, targets)):
            for name, amount in side.items():
                if level(pools[name]) is None:
                    channel.changes[pools[name].index] = channel.changes.get(pools[name].index, 0) + sign * amount
        channel.changes = {pool: amount for pool, amount in channel.changes.items() if amount}
        if reaction.counter:
            channel.changes[self._counters[reaction.counter]] = 1
        return self._localised(channel, np.arange(len(sizes)))

    def _localised(self, channel: PoolReaction, at: np.ndarray) -> PoolReaction:
        """With the place read at the subvolumes `at`. A factor that reads nothing else joins the geometry, which keeps
        mass action fast; other such parts become fields."""

        def with_fields(node: Node) -> Node:
            if _reads_only_the_place(node):
                self.fields[key := object()] = self._scope.at_vertices(node)[at]
                return Node("field", value=list(self.fields).index(key))
            return Node(node.op, *map(with_fields, node.args)) if node.args else node

        if channel.formula.is_spatial:
            profile, rest = separated(channel.formula, self._scope, at[channel.geometry > 0])
            channel.geometry = np.where(channel.geometry > 0, profile[at], 0) * channel.geometry
            channel.formula = with_fields(rest)
        return channel

    def _size(self, pool: Pool) -> Node:
        self.fields.setdefault(pool.index, pool.sizes)
        return Node("field", value=list(self.fields).index(pool.index))

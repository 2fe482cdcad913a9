"""Reactions in terms of pools. Barriers and clamps end here, as plain reactions, so no solver knows of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from rdmepar.errors import InputError
from rdmepar.model import tree
from rdmepar.model.parts import Reaction
from rdmepar.model.tree import Node
from rdmepar.system.jumps import DiffusionPiece
from rdmepar.system.pools import Pool, crossings


@dataclass
class Channel:
    """Fires in subvolume v at ``geometry[v] * formula * (falling powers of the counts in orders)``."""

    name: str
    geometry: np.ndarray
    formula: Node
    orders: dict[int, int] = field(default_factory=dict)
    changes: dict[int, int] = field(default_factory=dict)


class ChannelBuilder:
    def __init__(self, pools: dict[str, list[Pool]], bind_parameters: Callable[[Node], Node]) -> None:
        self._pools, self._bind = pools, bind_parameters
        self.fields: dict[int, np.ndarray] = {}  # the sizes of the pools that some formula reads

    def for_reaction(self, reaction: Reaction) -> Iterator[Channel]:
        mentioned = [name for name in reaction.formula.leaves("name") if name in self._pools]
        choices: list[tuple] = [(reaction.region, {})]
        for name in dict.fromkeys([*reaction.reactants, *reaction.products, *mentioned]):
            pools, side = self._pools[name], reaction.sides.get(name)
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
            yield from self._split_by_clamps(reaction, place.sizes, chosen, chosen)

    def for_interfaces(self) -> Iterator[Channel]:
        for name, pools in self._pools.items():
            for reaction, source, target in crossings(pools):
                yield from self._split_by_clamps(reaction, reaction.region.sizes, {name: source}, {name: target})

    def for_reservoirs(self, pool: Pool, pieces: list[DiffusionPiece]) -> Iterator[Channel]:
        """Jumps out of a clamp are a source in the subvolumes next to it, and jumps into it are a sink."""
        for index, clamp in enumerate(pool.species.clamps):
            for piece in pieces:
                contact = (piece.conductances @ (pool.clamp == index).astype(float)) * pool.free
                if contact.any():
                    name = f"exchange of {pool.species.name} with its clamp"
                    level = self._bind(clamp.concentration) * piece.constant
                    yield Channel(name, contact, level, changes={pool.index: 1})
                    leaving = contact / np.where(pool.free, pool.sizes, 1)
                    yield Channel(name, leaving, tree.number(piece.constant), {pool.index: 1}, {pool.index: -1})

    def _split_by_clamps(
        self, reaction: Reaction, sizes: np.ndarray, sources: dict[str, Pool], targets: dict[str, Pool]
    ) -> Iterator[Channel]:
        clamps = [pool.clamp for pool in (*sources.values(), *targets.values()) if pool.species.clamps]
        pattern = np.unique(clamps, axis=1, return_inverse=True)[1].ravel() if clamps else np.zeros(len(sizes), int)
        for kind in np.unique(pattern[sizes > 0]) if clamps else [0]:
            channel = self._channel(reaction, np.where(pattern == kind, sizes, 0), sources, targets)
            if channel.changes:
                yield channel

    def _channel(
        self, reaction: Reaction, sizes: np.ndarray, sources: dict[str, Pool], targets: dict[str, Pool]
    ) -> Channel:
        present = sizes > 0
        vertex = present.argmax()

        def level(pool: Pool) -> Node | None:
            return pool.species.clamps[pool.clamp[vertex]].concentration if pool.clamp[vertex] >= 0 else None

        def quantity(pool: Pool) -> Node:
            held, count = level(pool), Node("count", value=pool.index)
            if reaction.kind == "law":
                return held or count / self._size(pool)
            return held * self._size(pool) if held else count

        channel = Channel(reaction.name, present * 1.0 if reaction.kind == "propensity" else sizes, reaction.formula)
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
        channel.formula = self._bind(channel.formula)
        for sign, side, pools in ((-1, reaction.reactants, sources), (1, reaction.products, targets)):
            for name, amount in side.items():
                if level(pools[name]) is None:
                    channel.changes[pools[name].index] = channel.changes.get(pools[name].index, 0) + sign * amount
        channel.changes = {pool: amount for pool, amount in channel.changes.items() if amount}
        return channel

    def _size(self, pool: Pool) -> Node:
        self.fields.setdefault(pool.index, pool.sizes)
        return Node("field", value=list(self.fields).index(pool.index))

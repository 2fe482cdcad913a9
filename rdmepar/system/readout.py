"""From a solver's states to what is recorded: species, with their pools summed and their clamps added, and rules."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rdmepar.errors import InputError, quote, unknown
from rdmepar.model.expressions.tree import Node


class Frames(NamedTuple):
    """The outputs at some times."""

    fields: np.ndarray  # (time, recorded name, subvolume)
    totals: np.ndarray  # (time, name)


class Reservoir(NamedTuple):
    pool: int
    sizes: np.ndarray
    concentration: Node


def firings_name(reaction: str) -> str:
    return f"firings of {reaction}"


def regional_name(species: str, region: str) -> str:
    return f"{species} within {region}"


@dataclass
class Readout:
    # The species, the sides of those that a barrier splits, and the rules; then, as totals only, the counted firings
    # and the species within regions.
    names: list[str]
    first_pools: np.ndarray  # of each species
    side_pools: list[int]
    shape: tuple[int, int]  # subvolumes, pools
    reservoirs: list[Reservoir]
    rules: list[Node]  # whose "count" leaves are species
    sizes: dict[int, np.ndarray]  # of the species whose concentrations a rule reads
    recorded: list[str]
    points: np.ndarray
    counters: int  # the last pools
    regional: tuple[np.ndarray, ...] = ()  # for each region, (subvolumes, pools): the share that lies in it
    other_names: dict[str, str] = field(default_factory=dict)  # that sides answer to as well

    @property
    def spatial_names(self) -> list[str]:
        return self.names[: len(self.first_pools) + len(self.side_pools) + len(self.rules)]

    def recording(self, names: Sequence[str] | str | None) -> "Readout":
        """The same, keeping only these names by subvolume. Totals are always kept."""
        if names is None:
            return self
        if not isinstance(names, list | tuple | str):
            raise InputError(f"record must list species, or be empty for totals only; got {quote(names)}")
        meant = {other: name for name, other in self.other_names.items()}
        listed = [names] if isinstance(names, str) else names
        chosen = [meant.get(name, name) if isinstance(name, str) else name for name in listed]
        for name in chosen:
            if name not in self.spatial_names:
                raise unknown("species to record", name, self.spatial_names)
        return replace(
            self, recorded=[name for name in self.spatial_names if name in chosen or name.partition(" ")[0] in chosen]
        )

    @property
    def fractional(self) -> list[str]:
        """The names whose values need not be whole, even in a stochastic run."""
        pools = {reservoir.pool for reservoir in self.reservoirs}
        species = {self.names[np.searchsorted(self.first_pools, pool, "right") - 1] for pool in pools}
        spatial = self.spatial_names
        rules = spatial[len(spatial) - len(self.rules) :]
        regional = self.names[len(spatial) + self.counters :]
        return [name for name in spatial if name.partition(" ")[0] in species] + rules + regional

    @property
    def frame_bytes(self) -> int:
        return 8 * (len(self.recorded) * self.shape[0] + len(self.names))

    def empty(self, count: int) -> Frames:
        return Frames(np.empty((count, len(self.recorded), self.shape[0])), np.empty((count, len(self.names))))

    def blocks(self, count: int) -> list[slice]:
        """Runs of frames whose states are small enough to hold at once."""
        length = max(1, 2**19 // (self.shape[0] * self.shape[1]))
        return [slice(start, start + length) for start in range(0, count, length)]

    @cached_property
    def _recorded_rows(self) -> np.ndarray:
        return np.flatnonzero(np.isin(self.names, self.recorded))

    def frames(self, times: np.ndarray, states: np.ndarray) -> Frames:
        def with_rules(amounts: np.ndarray) -> np.ndarray:
            rules = [self._evaluate(rule, times, states, amounts) for rule in self.rules]
            return np.dstack([amounts, *rules]) if rules else amounts

        counts = self.with_clamps(times, states)
        counts, fired = counts[:, :, : self.shape[1] - self.counters], counts[:, :, self.shape[1] - self.counters :]
        tallies = [np.add.reduceat((counts * shares).sum(axis=1), self.first_pools, axis=1) for shares in self.regional]
        if self.side_pools:
            counts = np.dstack([np.add.reduceat(counts, self.first_pools, axis=2), counts[:, :, self.side_pools]])
        totals = with_rules(counts.sum(axis=1, keepdims=True))[:, 0]
        totals = np.hstack([totals, fired.sum(axis=1), *tallies]) if self.counters or tallies else totals
        return Frames(np.ascontiguousarray(with_rules(counts)[:, :, self._recorded_rows].transpose(0, 2, 1)), totals)

    def with_clamps(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """(time, subvolume, pool): the counts, and the molecules that clamps hold."""
        counts = states[:, : self.shape[0] * self.shape[1]].reshape(len(times), *self.shape)
        counts = counts.copy() if self.reservoirs else counts
        for pool, sizes, concentration in self.reservoirs:
            counts[:, :, pool] += np.where(sizes > 0, self._evaluate(concentration, times, states, counts), 0) * sizes
        return counts

    def _evaluate(self, formula: Node, times: np.ndarray, states: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """`amounts` is (time, subvolume, species), or has the totals as its one subvolume."""

        def leaf(node: Node) -> np.ndarray:
            if node.op == "count":
                return amounts[:, :, node.value]
            if node.op in ("position", "profile"):
                return self.points[:, node.value] if node.op == "position" else node.value.values
            if node.op == "size":
                sizes = self.sizes[node.value]
                return np.where(sizes > 0, sizes, np.inf) if amounts.shape[1] > 1 else sizes.sum()
            return times[:, None] if node.op == "time" else states[:, self.shape[0] * self.shape[1] + node.value, None]

        return np.broadcast_to(formula.evaluate(leaf), amounts.shape[:2])

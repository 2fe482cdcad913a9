"""From a solver's states to what is recorded: species, with their pools summed and their clamps added, and rules."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rdmepar.errors import InputError, quote, unknown
from rdmepar.model.tree import Node


class Frames(NamedTuple):
    """The outputs at some times."""

    fields: np.ndarray  # (time, recorded name, subvolume)
    totals: np.ndarray  # (time, name)


class Reservoir(NamedTuple):
    pool: int
    sizes: np.ndarray
    concentration: Node


@dataclass
class Readout:
    names: list[str]  # the species, then the sides of those that a barrier splits, then the rules
    first_pools: np.ndarray  # of each species
    side_pools: list[int]
    shape: tuple[int, int]  # subvolumes, pools
    reservoirs: list[Reservoir]
    rules: list[Node]  # whose "count" leaves are species
    recorded: list[str]

    def recording(self, names: Sequence[str] | str | None) -> "Readout":
        """The same, keeping only these names by subvolume. Totals are always kept."""
        if names is None:
            return self
        if not isinstance(names, list | tuple | str):
            raise InputError(f"record must list species, or be empty for totals only; got {quote(names)}")
        chosen = [names] if isinstance(names, str) else names
        for name in chosen:
            if name not in self.names:
                raise unknown("species to record", name, self.names)
        return replace(
            self, recorded=[name for name in self.names if name in chosen or name.partition(" ")[0] in chosen]
        )

    @property
    def fractional(self) -> list[str]:
        """The names whose values need not be whole, even in a stochastic run."""
        pools = {reservoir.pool for reservoir in self.reservoirs}
        species = {self.names[np.searchsorted(self.first_pools, pool, "right") - 1] for pool in pools}
        rules = self.names[len(self.names) - len(self.rules) :]
        return [name for name in self.names if name.partition(" ")[0] in species] + rules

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
        size = self.shape[0] * self.shape[1]
        counts = states[:, :size].reshape(len(times), *self.shape)

        def evaluate(formula: Node, amounts: np.ndarray) -> np.ndarray:
            def leaf(node: Node) -> np.ndarray:
                if node.op == "count":
                    return amounts[:, :, node.value]
                return times[:, None] if node.op == "time" else states[:, size + node.value, None]

            return np.broadcast_to(formula.evaluate(leaf), amounts.shape[:2])

        def with_rules(amounts: np.ndarray) -> np.ndarray:
            return np.dstack([amounts, *(evaluate(rule, amounts) for rule in self.rules)]) if self.rules else amounts

        counts = counts.copy() if self.reservoirs else counts
        for pool, sizes, concentration in self.reservoirs:
            counts[:, :, pool] += evaluate(concentration, counts) * sizes
        if self.side_pools:
            counts = np.dstack([np.add.reduceat(counts, self.first_pools, axis=2), counts[:, :, self.side_pools]])
        totals = with_rules(counts.sum(axis=1, keepdims=True))[:, 0]
        return Frames(np.ascontiguousarray(with_rules(counts)[:, :, self._recorded_rows].transpose(0, 2, 1)), totals)

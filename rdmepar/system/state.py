"""The state of a run, as named blocks. This is the only module that knows how they lie in a vector."""

import enum
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rdmepar.model.expressions.tree import Node

# A formula reads entry i of a block through a leaf that has the block's name as its operation, and i as its value.
COUNT = "count"
PARAMETER = "parameter"
CONSTANT = "constant"


class Kind(enum.Enum):
    """What changes a block, which decides how it is copied, stored and joined."""

    MOLECULES = enum.auto()  # jumps and reactions, which conserve totals
    CONTINUOUS = enum.auto()  # an equation, so that a difference of two values may be added to a third
    SETTING = enum.auto()  # events alone
    FIXED = enum.auto()  # nothing within a run


class Block(NamedTuple):
    """One kind of quantity. Its array is (subvolumes, entries) if it is by subvolume, and otherwise (entries,)."""

    name: str
    kind: Kind
    by_subvolume: bool


STANDARD_BLOCKS = (
    Block(COUNT, Kind.MOLECULES, by_subvolume=True),
    Block(PARAMETER, Kind.SETTING, by_subvolume=False),
    Block(CONSTANT, Kind.FIXED, by_subvolume=False),
)


class State:
    """An array of doubles for each block. A stack of states has one more axis in front, for time."""

    __slots__ = ("_arrays", "blocks")

    def __init__(self, blocks: tuple[Block, ...], arrays: dict[str, np.ndarray]) -> None:
        self.blocks = blocks
        self._arrays = arrays

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays[name]

    def __iter__(self) -> Iterator[tuple[Block, np.ndarray]]:
        return ((block, self._arrays[block.name]) for block in self.blocks)

    @property
    def counts(self) -> np.ndarray:
        """The molecules, as (subvolumes, pools)."""
        return self._arrays[COUNT]

    @property
    def parameters(self) -> np.ndarray:
        """The parameters that events change."""
        return self._arrays[PARAMETER]

    @property
    def constants(self) -> np.ndarray:
        """All other parameters."""
        return self._arrays[CONSTANT]

    @property
    def size(self) -> int:
        """The number of values that a run may change."""
        return sum(values.size for block, values in self if block.kind is not Kind.FIXED)

    def read(self, leaf: Node) -> Any:
        """Return the entry that a leaf of a formula stands for."""
        return self._arrays[leaf.op][..., leaf.value]

    def settings(self) -> bytes:
        """Return a key that differs between two states only if a solver must work out its rates anew."""
        return b"".join(values.tobytes() for block, values in self if block.kind in (Kind.SETTING, Kind.FIXED))

    def differs_only_in_counts(self, other: "State") -> bool:
        others = (block.name for block in self.blocks if block.kind is not Kind.MOLECULES)
        return all(np.array_equal(self[name], other[name]) for name in others)

    def copy(self) -> "State":
        return self.replaced({})

    def replaced(self, arrays: dict[str, np.ndarray]) -> "State":
        """Return a state with these arrays, and copies of the others.

        Fixed blocks are shared, as nothing writes them.
        """
        found = dict(arrays)
        for block in self.blocks:
            if block.name not in found:
                values = self._arrays[block.name]
                found[block.name] = values if block.kind is Kind.FIXED else values.copy()
        return State(self.blocks, found)

    def with_counts(self, counts: np.ndarray) -> "State":
        return self.replaced({COUNT: counts})

    def with_block(self, block: Block, values: np.ndarray) -> "State":
        """Return a state that has one more block."""
        return State((*self.blocks, block), {**self._arrays, block.name: values})

    def to_vector(self) -> np.ndarray:
        """Return all that a run may change, block after block. Checkpoints hold this, so new blocks go at the end."""
        return np.concatenate([values.ravel() for block, values in self if block.kind is not Kind.FIXED])

    def from_vector(self, vector: np.ndarray) -> "State":
        """Return a state with the shapes and the fixed blocks of this one, whose other blocks are views of `vector`."""
        arrays = {}
        start = 0
        for block, values in self:
            if block.kind is not Kind.FIXED:
                arrays[block.name] = vector[start : start + values.size].reshape(values.shape)
                start += values.size
        return self.replaced(arrays)

    def repeated(self, count: int) -> "State":
        """Return a stack of this state so many times over, which must not be written to."""
        return State(
            self.blocks, {block.name: np.broadcast_to(values, (count, *values.shape)) for block, values in self}
        )

    @staticmethod
    def stack(states: Sequence["State"]) -> "State":
        """Return the states of one run as one, with time as the first axis of each block."""
        arrays = {}
        for block, first in states[0]:
            if block.kind is Kind.FIXED:
                arrays[block.name] = np.broadcast_to(first, (len(states), *first.shape))
            else:
                arrays[block.name] = np.array([state[block.name] for state in states])
        return State(states[0].blocks, arrays)

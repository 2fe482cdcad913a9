"""The reactions of one subvolume, as the tables that kernels read."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from rdmepar.model.expressions.tree import Node
from rdmepar.system.compiler.reactions import PoolReaction
from rdmepar.system.programs.program import Assembler

# Ranges are [x, x_end), into `terms` or `code`.
REACTION = np.dtype(
    [
        (name, np.uint32)
        for name in ("factors", "factors_end", "changes", "changes_end", "code", "code_end", "timed", "unused")
    ]
)
# As a factor: the count of `pool` less `amount`. As a change: `amount` is added to that count.
TERM = np.dtype([("pool", np.uint64), ("amount", np.float64)])


class Network(NamedTuple):
    reactions: np.ndarray
    conditions: np.ndarray  # of events, as programs on the totals of pools
    terms: np.ndarray
    dependents: np.ndarray  # the reactions that read each pool, those with a program first
    dependents_at: np.ndarray  # (pools, 3): where they start, where those with a program end, and where all end
    code: np.ndarray
    values: np.ndarray  # the parameters that events change, then all other numbers
    fields: np.ndarray  # (subvolumes, fields)
    registers: np.ndarray  # working space: each solver has its own
    # Conditions read the total of each pool, and then each gauge: a weighted sum of one pool's counts.
    regional_pools: np.ndarray
    regional_weights: np.ndarray  # (gauges, subvolumes)


def totals_of(network: Network, counts: np.ndarray) -> np.ndarray:
    """What conditions read."""
    totals = counts.sum(axis=0)
    if not len(network.regional_pools):
        return totals
    return np.append(totals, (network.regional_weights * counts.T[network.regional_pools]).sum(axis=1))


def needs_program(formula: Node) -> bool:
    """Whether the formula can change between events, or from one subvolume to the next."""
    return any(node.op in ("count", "field", "time") for node in formula.walk())


def build_network(
    channels: list[PoolReaction],
    conditions: list[Node],
    pools: int,
    parameters: list[float],
    fields: np.ndarray,
    gauges: list[tuple[int, np.ndarray]],
) -> Network:
    assembler = Assembler(parameters)
    terms: list[tuple[int, float]] = []
    rows = []
    readers: list[tuple[list[int], list[int]]] = [([], []) for _ in range(pools)]
    for index, channel in enumerate(channels):
        start = len(terms)
        terms += [(pool, taken) for pool, order in channel.orders.items() for taken in range(order)]
        middle = len(terms)
        terms += sorted(channel.changes.items())
        has_program = needs_program(channel.formula)
        code = assembler.add(channel.formula) if has_program else (0, 0)
        rows.append((start, middle, middle, len(terms), *code, bool(channel.formula.leaves("time")), 0))
        consumed = [pool for pool, amount in channel.changes.items() if amount < 0]
        for pool in {*channel.orders, *channel.formula.leaves("count"), *consumed}:
            readers[pool][not has_program].append(index)
    triggers = [(0, 0, 0, 0, *assembler.add(condition), 0, 0) for condition in conditions]
    ends = np.cumsum([0, *(len(group) for groups in readers for group in groups)])
    return Network(
        np.array(rows, REACTION),
        np.array(triggers, REACTION),
        np.array(terms, TERM),
        np.array([index for groups in readers for group in groups for index in group], np.uint32),
        np.column_stack([ends[:-1:2], ends[1::2], ends[2::2]]).astype(np.uint32),
        assembler.code(),
        np.array(assembler.values, float),
        fields,
        np.zeros((2, assembler.longest)),
        np.array([pool for pool, _ in gauges], np.uint64),
        np.array([weights for _, weights in gauges], float).reshape(len(gauges), len(fields)),
    )


def factors_of(network: Network, r: int) -> list[int]:
    reaction = network.reactions[r]
    return sorted(network.terms["pool"][reaction["factors"] : reaction["factors_end"]].tolist())


def products_of(network: Network, r: int) -> list[int]:
    """With the catalysts, and at most two of each."""
    reaction = network.reactions[r]
    amounts = defaultdict[int, float](float)
    for pool in factors_of(network, r):
        amounts[pool] += 1
    for pool, amount in network.terms[reaction["changes"] : reaction["changes_end"]].tolist():
        amounts[pool] += amount
    return sorted(pool for pool, amount in amounts.items() for _ in range(int(min(amount, 2))))

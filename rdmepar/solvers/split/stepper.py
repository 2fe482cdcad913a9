"""The Python side of the kernel: its arrays, the choice between trading and walking, and the threads."""

import functools
import math
import threading
import time
from typing import NamedTuple

import numpy as np

from rdmepar.solvers import chemistry
from rdmepar.solvers.split import kernel, trade, walk
from rdmepar.solvers.split.blocks import Blocks, Lattices, make_blocks, make_lattices
from rdmepar.solvers.split.react import make_reactor
from rdmepar.system.network import Network
from rdmepar.system.system import System

# Nanoseconds, roughly. They choose between ways, and are fixed so that the path does not depend on the machine.
_PER_JUMP, _PER_TRADE, _PER_CHANNEL, _PER_FIRING, _PER_STEP = 6, 3, 1, 50, 300
_ALWAYS_WALKING, _ALWAYS_WALKING_PER_SUBVOLUME = 200, 2
_WORTH_A_THREAD = 4e5  # in one call
_NAP = 5e-5  # s


class Layout(NamedTuple):
    blocks: Blocks
    lattices: Lattices
    edges: trade.Edges
    paths: walk.Paths
    # For each pool:
    longest_sweeps: np.ndarray
    jump_rates: np.ndarray  # of a molecule, on average
    edge_counts: np.ndarray
    subvolume_counts: np.ndarray


@functools.lru_cache(maxsize=1)
def layout_of(system: System) -> Layout:
    blocks = make_blocks(system)
    lattices, sizes = make_lattices(system, blocks.order), system.sizes
    owners = [int(np.argmax(lattices.of_pool == index)) for index in range(len(lattices.rates))]
    sweeps = [
        trade.longest_sweep(rates, sizes[blocks.order, p]) for rates, p in zip(lattices.rates, owners, strict=True)
    ]
    return Layout(
        blocks,
        lattices,
        trade.make_edges(lattices.rates, blocks),
        walk.make_paths(lattices.rates, len(sizes)),
        np.array([*sweeps, math.inf])[lattices.of_pool] / np.maximum(lattices.speeds, 1e-300),
        np.einsum("vp,vp->p", system.diffusion.leaving, sizes) / np.maximum(sizes.sum(axis=0), 1e-300),
        np.array([*(rates.nnz / 2 for rates in lattices.rates), 0])[lattices.of_pool],
        np.count_nonzero(sizes, axis=0),
    )


def transport(layout: Layout, totals: np.ndarray, span: float) -> tuple[np.ndarray, np.ndarray, float]:
    """For diffusion over `span`: which pools walk, how many sweeps the others trade in, and what it costs."""
    sweeps = np.ceil(span / layout.longest_sweeps)
    trading, walking = _PER_TRADE * sweeps * layout.edge_counts, _PER_JUMP * totals * (1 + span * layout.jump_rates)
    is_scarce = totals <= _ALWAYS_WALKING + _ALWAYS_WALKING_PER_SUBVOLUME * layout.subvolume_counts
    walks = (sweeps > 0) & (is_scarce | (walking < trading)) & (totals < 2**29)
    return walks, sweeps * ~walks, float(np.where(walks, walking, trading).sum())


def step_cost(layout: Layout, totals: np.ndarray, step: float, reactions: int, firing_rate: float) -> float:
    """In nanoseconds."""
    subvolumes = len(layout.blocks.order)
    firings = min(firing_rate * step, subvolumes * (10 + reactions))
    channels = subvolumes * (reactions + len(totals))
    return transport(layout, totals, step)[2] + _PER_CHANNEL * channels + _PER_FIRING * firings + _PER_STEP


class State(NamedTuple):
    counts: np.ndarray  # (pools, subvolumes in the blocks' order)
    totals: np.ndarray
    held: np.ndarray

    def copy(self) -> "State":
        return State(*(part.copy() for part in self))


class Outcome(NamedTuple):
    steps: int
    firings: int
    is_triggered: bool
    fault: np.void | None


class Stepper:
    def __init__(self, system: System, threads: int) -> None:
        self.layout = layout = layout_of(system)
        self._threads, count = min(threads, len(layout.blocks.starts) - 1), system.shape[1]
        self._orders, self.pools = np.zeros(1, kernel.ORDER), np.zeros(count, kernel.POOL)
        self.order = self._orders[0]
        self.order["phases"], self.order["is_timed"] = len(layout.blocks.groups), system.is_timed
        self.pools["speed"], self.pools["lattice"] = layout.lattices.speeds, layout.lattices.of_pool
        self._tickets, self._arrivals = np.zeros(48, np.int64), np.zeros(system.shape[::-1], np.int32)
        self._changed = np.zeros((self._threads, count + 16))
        self._reports = np.zeros((self._threads, 4), chemistry.PROGRESS)
        self.scales = np.zeros(system.geometry.shape[::-1])
        self.cost = 0.0  # of a step

    def load(self, network: Network) -> None:
        self._own = [
            kernel.Own(make_reactor(network, changed[: len(self.pools)], report), walk.make_walkers(), scratch)
            for changed, report, scratch in zip(
                self._changed, self._reports, np.zeros((self._threads, 2, trade.BATCH)), strict=True
            )
        ]

    def run(
        self, state: State, key: int, first: int, steps: int, diffusion: float, reaction: float, totals: np.ndarray
    ) -> Outcome:
        """So many steps, or fewer if the audit says so. `totals` choose between trading and walking."""
        order, layout, tickets = self.order, self.layout, self._tickets
        if diffusion and layout.lattices.rates:
            self.pools["walks"], self.pools["sweeps"], _ = transport(layout, totals, diffusion)
        else:
            self.pools["walks"] = self.pools["sweeps"] = 0
        order["key"], order["first"], order["diffusion"], order["reaction"] = key, first, diffusion, reaction
        order["sweeps"], order["taken"], order["is_triggered"] = self.pools["sweeps"].max(), 0, False
        order["is_shared"] = self._threads > 1 and steps * self.cost > _WORTH_A_THREAD
        tickets[:] = 0
        tickets[kernel.LAST] = steps * (order["sweeps"] * order["phases"] + 3) * (len(layout.blocks.starts) - 1)
        self._reports["status"] = self._reports["firings"] = 0
        arrays = self._orders, self.pools, tickets, layout.blocks.starts, state.counts, self._arrivals, self.scales
        self._work_together(kernel.Shared(*arrays, state.totals, self._changed, state.held, layout.edges, layout.paths))
        reports = self._reports[:, 0]
        faults = reports[reports["status"] != chemistry.RUNNING]
        if len(faults):
            self._arrivals[:], self._changed[:] = 0, 0
        fault = faults[faults["time"].argmin()] if len(faults) else None
        return Outcome(int(order["taken"]), int(reports["firings"].sum()), bool(order["is_triggered"]), fault)

    def _work_together(self, shared: kernel.Shared) -> None:
        others = self._own[1:] if self.order["is_shared"] else []
        helpers = [threading.Thread(target=_work, args=(shared, own), daemon=True) for own in others]
        for helper in helpers:
            helper.start()
        _work(shared, self._own[0])
        for helper in helpers:
            helper.join()


def _work(shared: kernel.Shared, own: kernel.Own) -> None:
    while not kernel.work(shared, own):
        time.sleep(_NAP)

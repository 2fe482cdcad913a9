"""The Python side of the kernel: its arrays and its threads."""

import threading
import time
from typing import NamedTuple

import numpy as np

from rdmepar.operators.diffusion import exchange, walk
from rdmepar.operators.diffusion.layout import layout_of
from rdmepar.operators.reactions.react import make_reactor
from rdmepar.solvers.split import kernel
from rdmepar.system.firing import chemistry
from rdmepar.system.network import Network
from rdmepar.system.system import System

_WORTH_A_THREAD = 4e5  # in one call
_NAP = 5e-5  # s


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
    is_outdated: bool = False  # whether the totals call for a new plan


class Stepper:
    def __init__(self, system: System, threads: int) -> None:
        self.layout = layout = layout_of(system)
        self._threads = min(threads, len(layout.subdomains.starts) - 1)
        count = system.shape[1]
        self._orders = np.zeros(1, kernel.ORDER)
        self.pools = np.zeros(count, kernel.POOL)
        self.order = self._orders[0]
        self.order["phases"] = len(layout.subdomains.groups)
        self.order["is_timed"] = system.is_timed
        self.pools["speed"] = layout.jumps.speeds
        self.pools["lattice"] = layout.jumps.table_of
        self._tickets = np.zeros(48, np.int64)
        self._arrivals = np.zeros(system.shape[::-1], np.int32)
        self._changed = np.zeros((self._threads, count + 16))
        self._reports = np.zeros((self._threads, 4), chemistry.PROGRESS)
        self.scales = np.zeros(system.geometry.shape[::-1])
        self._no_edges = exchange.make_edges([], layout.subdomains)
        self._no_paths = walk.make_paths([], system.shape[0])
        self.age = 0.0  # of the path since its start or its last event, when the epoch began
        self.has_regional_totals = len(system.network.regional_pools) > 0
        self._watched = np.zeros(count + len(system.network.regional_pools))
        self._watched_bounds = np.zeros((2, len(self._watched)))
        self.cost = 0.0  # of a step

    def watch_within(self, bounds: np.ndarray | None) -> None:
        """Stop after a step in which a total or a gauge leaves these bounds."""
        self._watched_bounds[:] = [[-np.inf], [np.inf]] if bounds is None else bounds

    def load(self, network: Network) -> None:
        network = self.layout.reordered(network)
        largest = np.diff(self.layout.subdomains.starts).max()
        self._own = [
            kernel.Own(make_reactor(network, changed, report), walk.make_walkers(largest), exchange.make_scratch())
            for changed, report in zip(self._changed[:, : len(self.pools)], self._reports, strict=True)
        ]

    def run(
        self, state: State, key: int, first: int, steps: int, diffusion: float, reaction: float, totals: np.ndarray
    ) -> Outcome:
        """So many steps, or fewer if the audit says so. `totals` choose between trading and walking."""
        order = self.order
        layout = self.layout
        tickets = self._tickets
        if diffusion and layout.jumps.tables:
            self.pools["walks"], self.pools["sweeps"], _ = layout.transport(totals, diffusion, self.age)
        else:
            self.pools["walks"] = self.pools["sweeps"] = 0
        order["key"] = key
        order["first"] = first
        order["diffusion"] = diffusion
        order["reaction"] = reaction
        order["sweeps"] = self.pools["sweeps"].max()
        order["taken"] = 0
        order["is_triggered"] = False
        order["is_outdated"] = False
        order["is_shared"] = self._threads > 1 and steps * self.cost > _WORTH_A_THREAD
        tickets[:] = 0
        tickets[kernel.LAST] = steps * (order["sweeps"] * order["phases"] + 3) * (len(layout.subdomains.starts) - 1)
        self._reports["status"] = self._reports["firings"] = 0
        arrays = self._orders, self.pools, tickets, layout.subdomains.starts, state.counts, self._arrivals, self.scales
        edges = layout.edges if order["sweeps"] else self._no_edges
        paths = layout.paths if self.pools["walks"].any() else self._no_paths
        watched = self._watched, self._watched_bounds
        self._work_together(kernel.Shared(*arrays, state.totals, self._changed, state.held, edges, paths, *watched))
        reports = self._reports[:, 0]
        faults = reports[reports["status"] != chemistry.RUNNING]
        if len(faults):
            self._arrivals[:] = 0
            self._changed[:] = 0
        fault = faults[faults["time"].argmin()] if len(faults) else None
        firings = int(reports["firings"].sum())
        return Outcome(int(order["taken"]), firings, bool(order["is_triggered"]), fault, bool(order["is_outdated"]))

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

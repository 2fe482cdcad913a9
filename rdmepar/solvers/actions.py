"""What an event does to a state."""

import math
from typing import Any

import numpy as np

from rdmepar import limits
from rdmepar.errors import InputError
from rdmepar.model.expressions.tree import Node
from rdmepar.system import amounts
from rdmepar.system.events import Change, Trigger
from rdmepar.system.network import totals_of
from rdmepar.system.state import COUNT, State
from rdmepar.system.system import System

_ROUNDING = 1e-6  # molecules; an amount that is less negative than this is taken for none
_WHOLLY_INSIDE = 1 - 1e-9  # of a subvolume, since its parts add up to it only within rounding


class Actions:
    """Changes states in place.

    Args:
        seed: For the molecules that events place. None moves them by their expected numbers.
    """

    def __init__(self, system: System, seed: int | None) -> None:
        self._system = system
        self._seed = seed

    def act(self, event: Trigger, time: float, state: State, turn: int, values: list[float] | None) -> None:
        """Let the event act, as number `turn` of this moment. `values` are its amounts, if it has them from earlier."""
        self._convert(event, time, state, turn)
        for index, value in enumerate(values or self.amounts(event, time, state)):
            change = event.changes[index]
            if change.sizes is None:
                _change_parameter(change, value, state)
                continue
            counts = state.counts[:, change.target]
            if change.is_variable:
                self._change_variable(change, change.sizes, value, counts)
                continue
            if not self._may_be_negative(change):
                value = max(value, 0)
            purpose = None if self._is_deterministic(change.target) else (time.hex(), turn, index)
            self._change_counts(change, change.sizes, value, counts, purpose)
            if counts.max() > self._most(change):
                raise InputError(f"event {event.name!r} at t = {time:g} s: a count would pass 2^53")

    def amounts(self, event: Trigger, time: float, state: State) -> list[float]:
        """Return the amount of each of the event's changes, in this state."""
        totals = totals_of(self._system.network, state.counts)

        def read(leaf: Node) -> float:
            if leaf.op == "time":
                return time
            return totals[leaf.value] if leaf.op == COUNT else state.read(leaf)

        values = [float(change.amount.evaluate(read)) for change in event.changes]
        for change, value in zip(event.changes, values, strict=True):
            is_count = change.sizes is not None and not self._may_be_negative(change)
            is_no_count = is_count and not -_ROUNDING <= value <= self._most(change)
            if is_no_count or not math.isfinite(value):
                mend = "check its formula"
                if change.verb in ("set", "adjust") and value < 0 and self._system.readout.reservoirs:
                    mend += "; a total cannot be set below what its clamps hold"
                raise InputError(f"event {event.name!r} at t = {time:g} s: an amount is {value:g}; {mend}")
        return values

    def _is_deterministic(self, pools: Any) -> bool:
        return self._seed is None or bool(self._system.continuum.is_continuous[pools].any())

    def _may_be_negative(self, change: Change) -> bool:
        return bool(np.any(self._system.continuum.floors[change.target] < 0))

    def _most(self, change: Change) -> float:
        return limits.AMOUNT if self._system.continuum.is_continuous[change.target].any() else limits.COUNT

    def _change_variable(self, change: Change, sizes: np.ndarray, value: float, amounts: np.ndarray) -> None:
        """A subvolume on the edge of the event's region changes by the share of it that lies inside."""
        shares = sizes / np.maximum(self._system.sizes[:, change.target], 1e-300)
        shares[shares > _WHOLLY_INSIDE] = 1.0
        if change.verb == "scale":
            amounts *= 1 - shares + shares * value
            return
        if change.verb == "set":
            amounts *= 1 - shares
        amounts += -value * sizes if change.verb == "remove" else value * sizes

    def _convert(self, event: Trigger, time: float, state: State, turn: int) -> None:
        if not event.conversions:
            return

        def read(leaf: Node) -> Any:
            if leaf.op == "position":
                return self._system.points[:, leaf.value]
            if leaf.op == "profile":
                return leaf.value.values
            return time if leaf.op == "time" else state.read(leaf)

        before = state.counts.copy()  # So no molecule is converted twice.
        for index, (source, targets, inside, weights, share) in enumerate(event.conversions):
            shares = np.where(inside > 0, share.evaluate(read), 0)
            if not np.all((shares >= 0) & (shares <= 1)):
                raise InputError(
                    f"event {event.name!r} at t = {time:g} s: its share is not from 0 to 1; check its formula"
                )
            chances = np.minimum(shares * inside, 1)
            taken = before[:, source] * chances
            random = amounts.generator(self._seed or 0, "convert", time.hex(), turn, index)
            makes_discrete = weights.size > 0 and not self._is_deterministic(targets)
            if not self._is_deterministic(source):
                taken = random.binomial(before[:, source].astype(np.int64), chances)
            elif makes_discrete:  # Whole molecules are taken, so many on average.
                taken = np.floor(np.maximum(taken, 0) + random.random(len(taken))).astype(np.int64)
            made = taken[:, None] * weights
            if makes_discrete:
                # The last outcome is that the molecule vanishes.
                # numpy refuses chances that add up to a rounding over 1.
                outcomes = np.pad(weights * (1 - 1e-15), [(0, 0), (0, 1)])
                made = random.multinomial(taken, outcomes)[:, :-1]
            state.counts[:, source] -= taken
            state.counts[:, targets] += made

    def _change_counts(
        self, change: Change, sizes: np.ndarray, value: float, counts: np.ndarray, purpose: tuple | None
    ) -> None:
        """Set, add or remove molecules: at random for this `purpose`, or by their expected numbers for None."""
        if change.verb == "add":
            self._add(value, sizes, counts, purpose)
            return
        inside = self._inside(counts, sizes / np.maximum(self._system.sizes[:, change.target], 1e-300), purpose)
        if change.verb == "remove":
            self._remove(value, inside, counts, purpose)
        elif change.verb == "set":
            counts -= inside
            self._add(value, sizes, counts, purpose)
        elif value > inside.sum():
            self._add(value - inside.sum(), sizes, counts, purpose)
        else:
            self._remove(inside.sum() - value, inside, counts, purpose)

    def _add(self, number: float, sizes: np.ndarray, counts: np.ndarray, purpose: tuple | None) -> None:
        if self._seed is None or purpose is None:
            counts += number * sizes / sizes.sum()
        else:
            counts += amounts.scatter(number, sizes, self._seed, "add", *purpose)

    def _remove(self, number: float, inside: np.ndarray, counts: np.ndarray, purpose: tuple | None) -> None:
        if self._seed is None or purpose is None:
            counts -= inside * min(1.0, number / max(inside.sum(), 1e-300))
        else:
            counts -= amounts.take(number, inside, self._seed, "remove", *purpose)

    def _inside(self, counts: np.ndarray, shares: np.ndarray, purpose: tuple | None) -> np.ndarray:
        """Return the molecules in the event's region, which has these shares of the subvolumes."""
        shares = np.where(shares > _WHOLLY_INSIDE, 1.0, shares)
        if self._seed is None or purpose is None or np.all(shares % 1 == 0):
            return counts * shares
        random = amounts.generator(self._seed, "inside", *purpose)
        return random.binomial(counts.astype(np.int64), shares).astype(float)


def _change_parameter(change: Change, value: float, state: State) -> None:
    if change.verb == "set":
        state.parameters[change.target] = value + 0.0  # The sum turns -0 into 0.
    elif change.verb == "add":
        state.parameters[change.target] += value
    else:
        state.parameters[change.target] -= value

"""Events in terms of pools: their conditions on totals, and their actions on counts and parameters."""

from collections.abc import Iterator

import numpy as np

from rdmepar.errors import InputError
from rdmepar.model.events import time_thresholds
from rdmepar.model.expressions import tree
from rdmepar.model.expressions.scope import Scope
from rdmepar.model.expressions.tree import Node
from rdmepar.model.parts import Action, Conversion, Event, RegionalTotal
from rdmepar.system.compiler.parameters import Parameters
from rdmepar.system.compiler.places import as_columns, separated
from rdmepar.system.events import Change, PoolConversion, Trigger
from rdmepar.system.pools import Pool, span_of
from rdmepar.system.state import COUNT

# Shares of a subvolume in a region are multiples of this, so that sums of up to 2^29 molecules have no rounding.
_FINEST_SHARE = 2.0**-24


class EventBuilder:
    """Makes the conditions and the triggers, and collects the regional totals that they read.

    Args:
        pool_count: The number of all pools, after which the regional totals are numbered.
    """

    def __init__(self, pools: dict[str, list[Pool]], pool_count: int, parameters: Parameters, scope: Scope) -> None:
        self._pools = pools
        self._pool_count = pool_count
        self._parameters = parameters
        self._scope = scope
        self.regional_totals: list[tuple[int, np.ndarray]] = []  # each a pool, and the share of each subvolume

    def conditions(self, events: list[Event]) -> list[Node]:
        conditions = [self._on_totals(tree.truth(event.condition)) for event in events if event.condition]
        for condition in conditions:
            mentions_of_time = sum(node.op == "time" for node in condition.walk())
            if len(time_thresholds(condition)) < mentions_of_time:
                raise InputError(
                    "an event's condition reads a clamp that changes with t; list the times with at= instead"
                )
        return conditions

    def triggers(self, events: list[Event]) -> list[Trigger]:
        triggers = []
        conditions = 0
        for event in events:
            condition = None
            if event.condition is not None:
                condition = conditions
                conditions += 1
            trigger = Trigger(
                name=event.name,
                times=event.times,
                condition=condition,
                changes=[self._change(action) for action in event.actions],
                at_start=event.at_start,
                persistent=event.persistent,
                values_at_trigger=event.values_at_trigger,
                conversions=[one for conversion in event.conversions for one in self._conversions(conversion)],
            )
            triggers.append(trigger)
        return triggers

    def _bind(self, formula: Node) -> Node:
        return self._parameters.bind(self._parameters.with_limits(formula))

    def _on_totals(self, formula: Node) -> Node:
        """Return the formula with each species read as its total, in all or in a region."""
        formula = formula.replace(lambda leaf: self._regional_total(leaf.value) if leaf.op == "regional" else leaf)
        read = [name for name in formula.leaves("name") if name in self._pools]
        return self._bind(formula.substitute({name: self._total(self._pools[name]) for name in read}))

    def _total(self, pools: list[Pool]) -> Node:
        counts = [Node(COUNT, value=pool.index) for pool in pools]
        return tree.fold("+", counts + self._in_clamps(pools, [pool.sizes for pool in pools]))

    def _regional_total(self, total: RegionalTotal) -> Node:
        pools = self._pools[total.species]
        counts = []
        sizes = []
        for pool in pools:
            shares = np.round(pool.region.shares_in(total.region) / _FINEST_SHARE) * _FINEST_SHARE
            counts.append(Node(COUNT, value=self._pool_count + len(self.regional_totals)))
            sizes.append(pool.sizes * shares)
            self.regional_totals.append((pool.index, shares))
        return tree.fold("+", counts + self._in_clamps(pools, sizes))

    def _in_clamps(self, pools: list[Pool], sizes: list[np.ndarray]) -> list[Node]:
        """Return the molecules that each clamp holds within these sizes of the pools."""
        terms = []
        for index, clamp in enumerate(pools[0].species.clamps):
            inside = sum(own * (pool.clamp == index) for pool, own in zip(pools, sizes, strict=True))
            clamped = np.flatnonzero(inside)
            if not clamped.size:
                continue
            profile, level = separated(self._parameters.bind(clamp.concentration), self._scope, clamped)
            if level.is_spatial:
                raise InputError(
                    f"an event reads the total of {pools[0].species.name}; make its clamp a product of place and t"
                )
            terms.append(level * float((inside * profile)[clamped].sum()))
        return terms

    def _conversions(self, conversion: Conversion) -> Iterator[PoolConversion]:
        targets = self._pools[conversion.target] if conversion.target else []
        for source in self._pools[conversion.source]:
            subvolumes = len(source.sizes)
            sizes = as_columns((target.sizes for target in targets), subvolumes)
            if len(targets) > 1:  # The molecules stay on their side of a barrier.
                shared = np.column_stack([(target.region & source.region).sizes for target in targets])
                sizes = np.where(shared.any(axis=1, keepdims=True), shared, sizes)
            is_free = as_columns((target.free for target in targets), subvolumes)
            yield PoolConversion(
                source=source.index,
                targets=span_of(targets) if targets else slice(0, 0),
                inside=source.region.shares_in(conversion.region),
                weights=sizes / (sizes.sum(axis=1, keepdims=True) + 1e-300) * is_free,
                share=self._bind(conversion.share),
            )

    def _change(self, action: Action) -> Change:
        amount = self._on_totals(action.amount)
        if action.region is None:
            return Change(action.verb, self._parameters.changed_by_events.index(action.target), amount, None)
        pools = self._pools[action.target]
        inside = [(pool.region & action.region).sizes * pool.species.size_factor for pool in pools]
        free_parts = [sizes * pool.free for sizes, pool in zip(inside, pools, strict=True)]
        if not np.any(free_parts):
            raise InputError(
                f"an event changes {action.target} where it is clamped; give the clamp a parameter as its level, and "
                "let the event change that"
            )
        if action.is_concentration:
            amount = amount * float(np.sum(free_parts))
        elif action.verb == "set":
            in_clamps = self._in_clamps(pools, inside)
            if in_clamps:
                amount = amount - self._bind(tree.fold("+", in_clamps))
        read = [*action.amount.leaves("name"), *(total.species for total in action.amount.leaves("regional"))]
        verb = "adjust" if action.verb == "set" and action.target in read else action.verb
        return Change(verb, span_of(pools), amount, np.column_stack(free_parts))


def equates_totals(node: Node) -> bool:
    """Return True if a condition asks for a total to equal something."""
    if node.op == "==":
        # `not` and `and` are written with == too, but on what is true or false.
        compares_truths = node.args[0].op in (*tree.COMPARISONS, "min", "max")
        if not compares_truths and node.leaves(COUNT):
            return True
    return any(map(equates_totals, node.args))

"""The system that solvers run."""

import enum
import functools
import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from rdmepar.errors import InputError
from rdmepar.model.expressions.time_course import TimeCourse
from rdmepar.model.expressions.tree import Node
from rdmepar.system.encounters import Encounter
from rdmepar.system.jumps import Diffusion
from rdmepar.system.network import Network
from rdmepar.system.readout import Readout


class Placing(enum.Enum):
    SCATTERED = enum.auto()  # each molecule at random
    EXACT = enum.auto()  # as given, but for the fractions
    CARRIED = enum.auto()  # likewise, from an earlier result, whose conserved totals must stay


class InitialCondition(NamedTuple):
    """Molecules at the start."""

    pools: slice
    expected: np.ndarray  # (subvolumes, pools of the species)
    placing: Placing


class Change(NamedTuple):
    """One action of an event: on a parameter, by its index, or on the pools of a species."""

    verb: str  # "set", "add" or "remove"; or "adjust", which sets a total by adding or removing the difference
    target: int | slice
    amount: Node  # whose "count" leaves are totals
    sizes: np.ndarray | None  # (subvolumes, pools of the species): the part in the event's region


class PoolConversion(NamedTuple):
    """The conversion of one pool's molecules, each with the chance `share` times `inside`."""

    source: int
    targets: slice  # empty if they vanish
    inside: np.ndarray  # the part of each subvolume that is in the event's region
    weights: np.ndarray  # (subvolumes, targets), which sum to 1; or to 0, where a clamp takes the molecule
    share: Node


class Opening(NamedTuple):
    """Where a run takes up an earlier one."""

    time: float
    held: np.ndarray  # the conditions that are not to fire there
    new_events: list[int]  # only these have not acted yet, if they are due there
    declared_start: np.ndarray  # the model's own expected state


class Trigger(NamedTuple):
    name: str
    times: list[float]
    condition: int | None  # its row in the network's conditions
    changes: list[Change]
    at_start: bool
    persistent: bool
    values_at_trigger: bool
    conversions: list[PoolConversion]


@dataclass(eq=False)
class System:
    """Never changed once built.

    A state is one vector of doubles: the counts, by subvolume and then by pool, and after them the parameters that
    events change.
    """

    network: Network
    reaction_names: list[str]
    reaction_kinds: list[str]  # "rate", "law" or "propensity"
    pool_names: list[str]
    geometry: np.ndarray  # (subvolumes, reactions)
    rates: np.ndarray  # the constant factor of each reaction
    varying_rates: dict[int, Node]  # those of them that events change
    diffusion: Diffusion
    sizes: np.ndarray  # (subvolumes, pools); zero where the pool has no count
    points: np.ndarray
    dimension: int
    initial_conditions: list[InitialCondition]
    parameters: np.ndarray
    parameter_names: list[str]
    events: list[Trigger]
    thresholds: list[Node]  # the times at which a condition may turn true by itself
    switches: list[Node]  # and those at which a rate may jump
    equalities: list[int]  # the conditions that ask for a total to equal something
    readout: Readout
    declared_reactions: int  # those after them are the reverses of signed laws
    least_amount: float  # below which a count may be taken for none: 1, unless an imported model has smaller units
    courses: list[TimeCourse]  # that rates read
    encounters: list[Encounter]  # the rates that stochastic solvers correct
    opening: Opening | None = None

    @property
    def origin(self) -> float:
        """The time at which a run starts."""
        return self.opening.time if self.opening else 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.sizes.shape

    @cached_property
    def is_timed(self) -> bool:
        """Whether any rate depends on time."""
        return bool(self.network.reactions["timed"].any())

    def counts(self, state: np.ndarray) -> np.ndarray:
        return state[: self.sizes.size].reshape(self.shape)

    def parameters_in(self, state: np.ndarray) -> np.ndarray:
        return state[self.sizes.size :]

    @cached_property
    def expected_start(self) -> np.ndarray:
        state = np.concatenate([np.zeros(self.sizes.size), self.parameters])
        for initial in self.initial_conditions:
            self.counts(state)[:, initial.pools] += initial.expected
        return state

    @cached_property
    def absolute_tolerance_scale(self) -> float:
        """The least that any pool starts with, if that is under one molecule: the scale of what `pde` may neglect."""
        totals = [
            initial.expected.sum() for initial in self.initial_conditions if initial.placing is not Placing.CARRIED
        ]
        return max(min([self.least_amount, *(total for total in totals if total > 0)]), 1e-30)

    def kinetics(self, parameters: np.ndarray, is_mean_field: bool = False) -> tuple[Network, np.ndarray]:
        """A solver's own network, and the coefficient of each reaction in each subvolume."""
        rates = self.rates.copy()
        values = self.network.values.copy()
        values[: len(parameters)] = parameters
        for index, formula in self.varying_rates.items():
            rates[index] = formula.evaluate(lambda leaf: parameters[leaf.value])
            if not 0 <= rates[index] < math.inf:
                name = self.reaction_names[index]
                raise InputError(f"an event made the rate of {name} {rates[index]:g}; it must stay zero or more")
        coefficients = self.geometry * rates
        for encounter in [] if is_mean_field else self.encounters:
            coefficients[:, encounter.reactions] *= encounter.gains(coefficients)[:, None]
        return self.network._replace(values=values, registers=self.network.registers.copy()), coefficients

    @cached_property
    def stoichiometry(self) -> sp.csc_matrix:
        """(pools, reactions)"""
        reactions = self.network.reactions
        terms = self.network.terms
        rows = [
            np.arange(start, end) for start, end in zip(reactions["changes"], reactions["changes_end"], strict=True)
        ]
        changes = terms[np.concatenate([np.zeros(0, int), *rows])]
        starts = np.cumsum([0, *map(len, rows)])
        return sp.csc_matrix((changes["amount"], changes["pool"].astype(int), starts), (self.shape[1], len(reactions)))

    def fault(self, reaction: int, subvolume: int, time: float, what: str) -> InputError:
        """A negative `reaction` counts back through the pools, and means a jump."""
        name = (
            f"reaction {self.reaction_names[reaction]}"
            if reaction >= 0
            else f"diffusion of {self.pool_names[reaction]}"
        )
        return InputError(f"{name} in subvolume {subvolume} at t = {time:.6g} s: {what}")


_Found = TypeVar("_Found")


def per_system(function: Callable[[System], _Found]) -> Callable[[System], _Found]:
    """Keep what it gives for as long as the system lives, and no longer."""
    known: weakref.WeakKeyDictionary[System, _Found] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def remembering(system: System) -> _Found:
        if system not in known:
            known[system] = function(system)
        return known[system]

    return remembering

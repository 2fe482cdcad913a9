"""From reactions and conditions to the tables of a Network."""

import math

import numpy as np

from rdmepar.errors import InputError
from rdmepar.model.expressions.tree import Node
from rdmepar.system.compiler.reactions import TOTAL, PoolReaction
from rdmepar.system.network import END_OF_DEPENDENTS, END_OF_PROGRAMS, FIRST_DEPENDENT, REACTION, TERM, Network
from rdmepar.system.programs.program import Assembler
from rdmepar.system.state import CONSTANT, COUNT, PARAMETER, State


def build_network(
    reactions: list[PoolReaction],
    conditions: list[Node],
    blank: State,
    fields: np.ndarray,
    regional_totals: list[tuple[int, np.ndarray]],
    read_totals: int = 0,
) -> Network:
    """Lay out the tables. Each regional total is a pool, and the share of each subvolume that counts.

    The totals that the rates of parameters read come after the parameters among the values, where a solver sets them.
    """
    assembler = Assembler([*blank.parameters, *blank.constants, *np.zeros(read_totals)])

    def among_the_values(leaf: Node) -> Node:
        if leaf.op == CONSTANT:
            return Node(PARAMETER, value=len(blank.parameters) + leaf.value)
        if leaf.op == TOTAL:
            return Node(PARAMETER, value=len(blank.parameters) + len(blank.constants) + leaf.value)
        return leaf

    terms: list[tuple[int, float]] = []
    rows = []
    for reaction in reactions:
        first_factor = len(terms)
        terms += [(pool, taken) for pool, order in reaction.orders.items() for taken in range(order)]
        first_change = len(terms)
        terms += sorted(reaction.changes.items())
        code = (0, 0)
        if reaction.has_program:
            code = assembler.add(reaction.formula.replace(among_the_values))
        is_timed = bool(reaction.formula.leaves("time"))
        rows.append((first_factor, first_change, first_change, len(terms), *code, is_timed, reaction.is_signed))

    condition_rows = np.zeros(len(conditions), REACTION)
    for row, condition in zip(condition_rows, conditions, strict=True):
        row["code"], row["code_end"] = assembler.add(condition.replace(among_the_values))

    dependents, dependents_at = _dependents(reactions, blank.counts.shape[1])
    regional_weights = np.array([weights for _, weights in regional_totals], float)
    return Network(
        reactions=np.array(rows, REACTION),
        conditions=condition_rows,
        terms=np.array(terms, TERM),
        dependents=dependents,
        dependents_at=dependents_at,
        code=assembler.code(),
        values=np.array(assembler.values, float),
        fields=fields,
        registers=np.zeros((2, assembler.longest)),
        regional_pools=np.array([pool for pool, _ in regional_totals], np.uint64),
        regional_weights=regional_weights.reshape(len(regional_totals), len(fields)),
    )


def _dependents(reactions: list[PoolReaction], pools: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the reactions whose rates depend on each pool, and where those of each pool lie among them."""
    with_program: list[list[int]] = [[] for _ in range(pools)]
    without_program: list[list[int]] = [[] for _ in range(pools)]
    for r, reaction in enumerate(reactions):
        readers = with_program if reaction.has_program else without_program
        used_up = [pool for pool, amount in reaction.changes.items() if amount < 0]
        for pool in {*reaction.orders, *reaction.formula.leaves(COUNT), *used_up}:
            readers[pool].append(r)

    dependents: list[int] = []
    dependents_at = np.zeros((pools, 3), np.uint32)
    for pool in range(pools):
        dependents_at[pool, FIRST_DEPENDENT] = len(dependents)
        dependents += with_program[pool]
        dependents_at[pool, END_OF_PROGRAMS] = len(dependents)
        dependents += without_program[pool]
        dependents_at[pool, END_OF_DEPENDENTS] = len(dependents)
    return np.array(dependents, np.uint32), dependents_at


def constant_factors(reactions: list[PoolReaction], blank: State) -> tuple[np.ndarray, dict[int, Node]]:
    """Return the value of each formula that needs no program, or else 1; and those of them that read a parameter."""
    rates = np.ones(len(reactions))
    formulas = {}
    for r, reaction in enumerate(reactions):
        if reaction.has_program:
            continue
        rates[r] = reaction.formula.evaluate(blank.read)
        if not 0 <= rates[r] < math.inf:
            raise InputError(
                f"reaction {reaction.name} in subvolume {reaction.geometry.argmax()} at t = 0 s: "
                f"its propensity is {rates[r]:g}; it must be zero or more, and finite"
            )
        if any(node.op in (PARAMETER, CONSTANT) for node in reaction.formula.walk()):
            formulas[r] = reaction.formula
    return rates, formulas

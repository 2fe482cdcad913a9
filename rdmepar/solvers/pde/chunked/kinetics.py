"""The rates and the Jacobian of a chunk. Plain mass action runs in vector loops, and all else as in `reactions`."""

import numpy as np
from numba import int64

from rdmepar.kernels.jit import inlined, subroutine
from rdmepar.kernels.packed import Packed
from rdmepar.solvers.pde.chunked import CHUNK
from rdmepar.solvers.pde.reactions import Reactions, differentiate, load_counts, rate_of
from rdmepar.system.firing.chemistry import simple_forms


class Kinetics(Packed):
    reactions: Reactions  # whose targets are entries of a sparse block
    targets_at: np.ndarray  # (reactions,): where those of each reaction start
    forms: np.ndarray  # (reactions,): SIMPLE records
    others: np.ndarray  # the reactions to which no simple form applies
    has_others: np.ndarray  # (subvolumes,): whether any of those takes place there
    coefficients: np.ndarray  # (chunks, reactions, CHUNK)
    has_simple: np.ndarray  # (chunks, reactions): whether it has a simple form, and takes place there
    counts: np.ndarray  # (pools + 1, CHUNK): working space, with a last row of ones
    rates: np.ndarray  # (CHUNK,): working space


def in_chunks(values: np.ndarray) -> np.ndarray:
    """Return an array of (subvolumes, columns) as (chunks, columns, CHUNK), filled up with zeros."""
    padded = np.pad(values, [(0, -len(values) % CHUNK), (0, 0)])
    return padded.reshape(len(padded) // CHUNK, CHUNK, -1).transpose(0, 2, 1).copy()


def kinetics_of(reactions: Reactions) -> Kinetics:
    pools = len(reactions.floors)
    records = reactions.network.reactions
    forms = simple_forms(reactions.network, pools)
    others = np.flatnonzero(forms["applies"] == 0)
    targets = np.diff(reactions.inputs_at) * (records["changes_end"] - records["changes"])
    coefficients = in_chunks(reactions.coefficients)
    return Kinetics(
        reactions=reactions,
        targets_at=np.cumsum(targets) - targets,
        forms=forms,
        others=others,
        has_others=np.count_nonzero(reactions.coefficients[:, others], axis=1) > 0,
        coefficients=coefficients,
        has_simple=coefficients.any(axis=2) & (forms["applies"] != 0),
        counts=np.ones((pools + 1, CHUNK)),
        rates=np.zeros(CHUNK),
    )


@inlined
def subvolumes_in(chunk: int, subvolumes: int) -> int:
    return min(CHUNK, subvolumes - chunk * CHUNK)


@inlined
def to_rows(vector: np.ndarray, chunk: int, rows: np.ndarray) -> None:
    """Copy a chunk of a vector, which is (subvolumes, pools), to a row for each pool."""
    own = vector[chunk * CHUNK :]
    for pool in range(vector.shape[1]):
        for i in range(subvolumes_in(chunk, len(vector))):
            rows[pool, i] = own[i, pool]


@inlined
def from_rows(rows: np.ndarray, chunk: int, vector: np.ndarray) -> None:
    own = vector[chunk * CHUNK :]
    for pool in range(vector.shape[1]):
        for i in range(subvolumes_in(chunk, len(vector))):
            own[i, pool] = rows[pool, i]


@subroutine
def _load_chunk(kinetics: Kinetics, x: np.ndarray, chunk: int) -> None:
    to_rows(x, chunk, kinetics.counts)
    for pool, floor in enumerate(kinetics.reactions.floors):
        row = kinetics.counts[pool]
        for i in range(len(row)):
            row[i] = floor if row[i] < floor else row[i]


@inlined
def _fill_rates(kinetics: Kinetics, chunk: int, r: int, first_factor: np.ndarray, second_factor: np.ndarray) -> None:
    """Fill `rates` with a coefficient times two factors; but with zero where both reactants are in debt."""
    coefficients = kinetics.coefficients[chunk, r]
    first = kinetics.counts[kinetics.forms[r].first]
    second = kinetics.counts[kinetics.forms[r].second]
    rates = kinetics.rates
    for i in range(len(rates)):
        rate = coefficients[i] * first_factor[i] * second_factor[i]
        rates[i] = 0.0 if (first[i] < 0) & (second[i] < 0) else rate


@inlined
def _add(row: np.ndarray, amount: float, rates: np.ndarray) -> None:
    for i in range(len(rates)):
        row[i] += amount * rates[i]


@inlined
def add_rates(kinetics: Kinetics, t: float, x: np.ndarray, chunk: int, out: np.ndarray) -> None:
    """Add the reactions' part of dx/dt to the rows `out`. `x` is (subvolumes, pools)."""
    reactions = kinetics.reactions
    network = reactions.network
    _load_chunk(kinetics, x, chunk)
    for r, reaction in enumerate(network.reactions):
        if kinetics.has_simple[chunk, r]:
            form = kinetics.forms[r]
            _fill_rates(kinetics, chunk, r, kinetics.counts[form.first], kinetics.counts[form.second])
            for change in network.terms[reaction.changes : reaction.changes_end]:
                _add(out[change.pool], change.amount, kinetics.rates)

    for i in range(subvolumes_in(chunk, len(x))):
        v = chunk * CHUNK + i
        if kinetics.has_others[v]:
            load_counts(reactions, x.reshape(-1), v)
            for r in kinetics.others:
                rate = rate_of(reactions, r, v, t)
                for change in network.terms[network.reactions[r].changes : network.reactions[r].changes_end]:
                    out[change.pool, i] += change.amount * rate


@inlined
def _subtract_simple(kinetics: Kinetics, chunk: int, r: int, block: np.ndarray) -> None:
    """The derivative by one reactant is the rate with a one in its place."""
    reactions = kinetics.reactions
    reaction = reactions.network.reactions[r]
    form = kinetics.forms[r]
    ones = kinetics.counts[-1]
    target = kinetics.targets_at[r]
    for pool in reactions.inputs[reactions.inputs_at[r] : reactions.inputs_at[r + 1]]:
        partner = form.second if pool == form.first else form.first
        order = 2 if form.first == form.second else 1
        _fill_rates(kinetics, chunk, r, ones, kinetics.counts[partner])
        for change in reactions.network.terms[reaction.changes : reaction.changes_end]:
            _add(block[reactions.targets[target]], -order * change.amount, kinetics.rates)
            target += 1


@inlined
def _subtract_other(kinetics: Kinetics, t: float, v: int, r: int, block: np.ndarray, by_time: np.ndarray) -> None:
    reactions = kinetics.reactions
    reaction = reactions.network.reactions[r]
    changes = reactions.network.terms[reaction.changes : reaction.changes_end]
    rate_by_time = differentiate(reactions, reaction, v, t, reactions.coefficients[v, r])
    for change in changes:
        by_time[v, int64(change.pool)] += change.amount * rate_by_time
    target = kinetics.targets_at[r]
    for pool in reactions.inputs[reactions.inputs_at[r] : reactions.inputs_at[r + 1]]:
        for change in changes:
            block[reactions.targets[target], v % CHUNK] -= change.amount * reactions.gradient[pool]
            target += 1
        reactions.gradient[pool] = 0.0


@inlined
def subtract_jacobian(
    kinetics: Kinetics, t: float, x: np.ndarray, chunk: int, block: np.ndarray, by_time: np.ndarray
) -> None:
    """Take the reactions' Jacobian from a chunk's block, and add the derivative of dx/dt in time to `by_time`."""
    reactions = kinetics.reactions
    _load_chunk(kinetics, x, chunk)
    for r in range(len(kinetics.forms)):
        if kinetics.has_simple[chunk, r]:
            _subtract_simple(kinetics, chunk, r, block)
    for v in range(chunk * CHUNK, chunk * CHUNK + subvolumes_in(chunk, len(x))):
        if kinetics.has_others[v]:
            load_counts(reactions, x.reshape(-1), v)
            for r in kinetics.others:
                if reactions.coefficients[v, r] != 0:
                    _subtract_other(kinetics, t, v, r, block, by_time)

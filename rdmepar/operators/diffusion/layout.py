"""A system's diffusion as the kernels read it, and the choice between trading and walking."""

import math
import weakref
from functools import cached_property

import numpy as np

from rdmepar.operators.diffusion import exchange, walk
from rdmepar.operators.subdomains import make_blocks, make_jump_rates
from rdmepar.system.degrees import nonlinear_pools
from rdmepar.system.network import Network, factors_of
from rdmepar.system.system import System, per_system

# Nanoseconds, roughly. They choose between ways, and are fixed so that the path does not depend on the machine.
_PER_JUMP = 6
_PER_TRADE = 2
_PER_CHANNEL = 1
_PER_FIRING = 50
_PER_STEP = 300
# A young state may have steep edges, whose tails need more.
_SWEEPS_SINCE_THE_START = 24
_FINEST_SWEEP = 1 / 8
# Molecules.
_ALWAYS_WALKING = 200
_ALWAYS_WALKING_PER_SUBVOLUME = 1
# Trades have the right mean and variance, but not the higher moments that a steep rate reads. So its species walk up to
# so many molecules in a subvolume.
_WALKING_FOR_HIGH_ORDERS = 20
_WALKING_FOR_LAWS = 100
# The first adds 2% to a variance.
_RIPPLE_OVER_NOISE = 0.15
_LARGEST_RIPPLE = 0.005
_SMALLEST_RIPPLE = 1e-5


class Layout:
    """Its arrays have an entry for each pool."""

    def __init__(self, system: System) -> None:
        self.blocks = make_blocks(system)
        self._sizes = system.sizes
        self._diffusion = system.diffusion
        self.lattices = lattices = make_jump_rates(system, self.blocks.order)
        owners = [int(np.argmax(lattices.of_pool == index)) for index in range(len(lattices.rates))]
        sizes = system.sizes[:, owners][self.blocks.order].T
        sweeps = [
            exchange.longest_sweep(rates, its_sizes) for rates, its_sizes in zip(lattices.rates, sizes, strict=True)
        ]
        self.longest_sweeps = np.array([*sweeps, math.inf])[lattices.of_pool] / np.maximum(lattices.speeds, 1e-300)
        flows = np.einsum("vp,vp->p", system.diffusion.leaving, system.sizes)
        self.jump_rates = flows / np.maximum(system.sizes.sum(axis=0), 1e-300)  # of a molecule, on average
        self._edge_counts = np.array([*(rates.nnz / 2 for rates in lattices.rates), 0])[lattices.of_pool]
        self._subvolume_counts = np.maximum(np.count_nonzero(system.sizes, axis=0), 1)
        self._walkers_per_subvolume = _walkers_per_subvolume(system)
        self._scarce = _ALWAYS_WALKING + self._walkers_per_subvolume * self._subvolume_counts
        ripples = [exchange.ripple(rates, its_sizes) for rates, its_sizes in zip(lattices.rates, sizes, strict=True)]
        self._ripples = np.array([*ripples, 0])[lattices.of_pool] * lattices.speeds**2

    @cached_property
    def edges(self) -> exchange.Edges:
        return exchange.make_edges(self.lattices.rates, self.blocks)

    @cached_property
    def paths(self) -> walk.Paths:
        return walk.make_paths(self.lattices.rates, len(self._sizes))

    def fits(self, system: System) -> bool:
        ours, theirs = (
            [sizes, diffusion.leaving, diffusion.constants, diffusion.table_of, *(t.data for t in diffusion.tables)]
            for sizes, diffusion in ((self._sizes, self._diffusion), (system.sizes, system.diffusion))
        )
        ours.append(self._walkers_per_subvolume)
        theirs.append(_walkers_per_subvolume(system))
        return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))

    def reordered(self, network: Network) -> Network:
        order = self.blocks.order
        return network._replace(
            fields=network.fields[order], regional_weights=network.regional_weights[:, order].copy()
        )

    def transport(self, totals: np.ndarray, span: float, age: float = math.inf) -> tuple[np.ndarray, np.ndarray, float]:
        """For diffusion over `span`: which pools walk, how many sweeps the others trade in, and what it costs."""
        finest = np.maximum(_FINEST_SWEEP * self.longest_sweeps, (age + span) / _SWEEPS_SINCE_THE_START)
        sweeps = np.ceil(span / np.minimum(finest, self.longest_sweeps))
        if self._ripples.any():
            sweeps = np.where(self._ripples > 0, self._sweeps_under_drift(totals, span, sweeps), sweeps)
        trading = _PER_TRADE * sweeps * self._edge_counts
        walking = _PER_JUMP * totals * (1 + span * self.jump_rates)
        may_walk = (sweeps > 0) & (totals < 2**29) & (len(self._sizes) < walk.MOST_SUBVOLUMES)
        walks = may_walk & ((totals <= self._scarce) | (walking < trading))
        return walks, sweeps * ~walks, float(np.where(walks, walking, trading).sum())

    def _sweeps_under_drift(self, totals: np.ndarray, span: float, fewest: np.ndarray) -> np.ndarray:
        """Enough to hide their ripple in the noise; and an even number, as a sweep back undoes most of it."""
        noise = np.sqrt(self._subvolume_counts / np.maximum(totals, 1))
        allowed = np.clip(_RIPPLE_OVER_NOISE * noise, _SMALLEST_RIPPLE, _LARGEST_RIPPLE)
        return 2 * np.ceil(np.maximum(span * np.sqrt(self._ripples / allowed), fewest) / 2)

    def step_cost(self, totals: np.ndarray, step: float, reactions: int, firing_rate: float) -> float:
        """In nanoseconds."""
        firings = min(firing_rate * step, len(self._sizes) * (10 + reactions))
        channels = len(self._sizes) * (reactions + len(totals))
        return self.transport(totals, step)[2] + _PER_CHANNEL * channels + _PER_FIRING * firings + _PER_STEP


@per_system
def _walkers_per_subvolume(system: System) -> np.ndarray:
    """For each pool, the mean count up to which it walks, whatever that costs."""
    most = np.full(system.shape[1], _ALWAYS_WALKING_PER_SUBVOLUME)
    if not system.diffusion.leaving.any():
        return most
    for r in range(len(system.network.reactions)):
        factors = factors_of(system.network, r)
        cubed = [pool for pool in factors if factors.count(pool) > 2]
        most[cubed] = np.maximum(most[cubed], _WALKING_FOR_HIGH_ORDERS)
        most[nonlinear_pools(system.network, r)] = _WALKING_FOR_LAWS
    return most


_LATEST: dict[int, Layout] = {}  # for as long as its mesh lives, since one mesh is mostly run many times


def layout_of(system: System) -> Layout:
    key = id(system.points)
    layout = _LATEST.get(key)
    if layout is None:
        weakref.finalize(system.points, _LATEST.pop, key, None)
    if layout is None or not layout.fits(system):
        layout = _LATEST[key] = Layout(system)
    return layout

"""The error of splitting where molecules are born side by side, as at an open channel or from one complex.

They stay together until the step ends, where in the RDME they would part at once. So a reaction that reads two of them
fires too often. With P(t) their chance to be together, the RDME has them together for the integral of P, and splitting
for its trapezoidal sum over the steps. The difference, times the rate that they add by being together, is the error.

A newborn brings along what it makes meanwhile. That is how a source, fixed or moving, comes with its cloud.
"""

import itertools
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rdmepar.solvers.averages import AverageRates, evenly_by_weight
from rdmepar.solvers.split.accuracy import pairs
from rdmepar.system.degrees import changes_of, nonlinear_pools, read_by
from rdmepar.system.network import Network, factors_of
from rdmepar.system.system import System

_GENERATIONS = 2  # of what a newborn makes
_SAMPLES = 16  # subvolumes
_MOST_NEWBORNS = 4  # of a larger burst, so many are followed, and the error is scaled up by the number of pairs
_ORDER_OF_A_LAW = 4  # a nonlinear law is taken to be as steep as this
# Under the 2% and 5% that `split` aims at.
_MEAN_ERROR = 0.015
_VARIANCE_ERROR = 0.04


class Birth(NamedTuple):
    """A reaction that puts molecules side by side."""

    reaction: int
    products: list[int]  # the pool of each molecule, catalysts included
    kept: list[int]  # those that were side by side before it fired
    weight: float  # all new pairs over those among `products`
    undone_by: list[int]  # binding reactions, for which `pairs` has made up already
    readers: list[list[int]]  # the reactions that gain by it, grouped by where they take place
    makers: list[int]  # the reactions by which the products make others

    @property
    def apart(self) -> list[list[int]]:
        """The products as they would be without it: each newborn by itself."""
        return [self.kept, *([pool] for pool in self.products[len(self.kept) :])]


class Excess(NamedTuple):
    ratio: float  # of the error to what is allowed
    cause: str


class Newborns:
    """The products of one birth, in a sample of the subvolumes in which it takes place.

    Attributes:
        together: For each subvolume of the sample, its births per second times the time that the products of one
            spend together in the RDME.
        too_long: Likewise, with the time that splitting adds to that.
    """

    def __init__(
        self,
        birth: Birth,
        firings: np.ndarray,
        step: float,
        levels: np.ndarray,
        leaving: np.ndarray,
        changes: sp.csc_matrix,
        average: AverageRates,
    ) -> None:
        self._birth = birth
        self._average = average
        self._subvolumes, repeats = np.unique(evenly_by_weight(firings, _SAMPLES), return_counts=True)
        self._levels = levels[:, self._subvolumes]
        parting = np.sort(leaving[:, self._subvolumes][birth.products], axis=0)[-2:].sum(axis=0)
        together = pairs.VISITS / np.where(parting > 0, parting, np.inf)
        too_long = pairs.time_added(step, parting)
        births = birth.weight * firings.sum() * repeats / _SAMPLES
        self.together = births * together
        self.too_long = births * too_long
        made = changes[:, birth.makers].toarray()
        self._offspring = {pool: self._made_by(pool, made, together + too_long) for pool in set(birth.products)}

    def _made_by(self, pool: int, changes: np.ndarray, span: np.ndarray) -> np.ndarray:
        """(pools, sample): what one molecule makes within `span`, and what that makes."""
        offspring = np.zeros_like(self._levels)
        if not self._birth.makers:
            return offspring
        without = self._average(self._birth.makers, self._levels, self._subvolumes)
        parents = np.zeros_like(self._levels)
        parents[pool] = 1
        for _ in range(_GENERATIONS):
            faster = np.maximum(
                self._average(self._birth.makers, self._levels + parents, self._subvolumes) - without, 0
            )
            used_up = (np.maximum(-changes, 0) @ faster * (parents > 0)).sum(axis=0) / (parents.sum(axis=0) + 1e-300)
            parents = np.maximum(changes, 0) @ faster * span / (1 + used_up * span)
            offspring += parents
        return offspring

    def rates_added(self, readers: list[int]) -> np.ndarray:
        """(readers, sample): by how much the products of one birth raise these rates by being together."""

        def rates_beside(molecules: list[int]) -> np.ndarray:
            means = self._levels + sum(self._offspring[pool] for pool in molecules)
            return self._average(readers, means, self._subvolumes, molecules)

        apart = self._birth.apart
        return rates_beside(self._birth.products) - sum(map(rates_beside, apart)) + (len(apart) - 1) * rates_beside([])

    def pairs_of_a_kind(self) -> np.ndarray:
        """(pools, sample): the ordered pairs of one pool that a birth puts together, which add to its variance."""

        def of_one_pool(molecules: list[int]) -> np.ndarray:
            counts = np.zeros_like(self._levels)
            for pool in molecules:
                counts += self._offspring[pool]
                counts[pool] += 1
            return counts**2

        return of_one_pool(self._birth.products) - sum(map(of_one_pool, self._birth.apart))


class Births:
    """Arrays are by pool or by reaction, and then by subvolume in the blocks' order."""

    def __init__(self, system: System, leaving: np.ndarray, scales: np.ndarray, corrected: list[pairs.Pair]) -> None:
        network = system.network
        self._system = system
        self._leaving = leaving
        self._is_mobile = system.diffusion.is_mobile
        self._changes = sp.csc_matrix(system.stoichiometry)
        self._reads = [factors_of(network, r) + read_by(network, row) for r, row in enumerate(network.reactions)]
        self._readers_of: dict[int, set[int]] = defaultdict(set)
        for r, pools in enumerate(self._reads):
            for pool in pools:
                self._readers_of[pool].add(r)
        self._orders = np.array([len(pools) for pools in self._reads])
        for r in range(len(self._reads)):
            if nonlinear_pools(network, r):
                self._orders[r] = _ORDER_OF_A_LAW
        self._places = [np.packbits(row > 0).tobytes() for row in scales]
        self._takes_place = scales > 0
        binding = {r: pair.forward for pair in corrected for r in pair.reverse}
        found = (self._birth(network, r, binding.get(r, [])) for r in range(len(self._reads)))
        self._births = [birth for birth in found if birth]

    def __bool__(self) -> bool:
        return bool(self._births)

    def _birth(self, network: Network, r: int, binding: list[int]) -> Birth | None:
        changes = changes_of(network, r)
        before = Counter(factors_of(network, r)) | Counter(set(self._reads[r]))
        before |= Counter({pool: int(-amount) for pool, amount in changes.items() if amount < 0})
        after = before.copy()
        after.update({pool: int(amount) for pool, amount in changes.items()})
        kept = list((before & after).elements())
        is_noticed = [pool for pool in after - before if self._is_mobile[pool] or self._readers_of[pool]]
        newborns = Counter({pool: (after - before)[pool] for pool in is_noticed})
        followed = [pool for pool, count in newborns.items() for _ in range(min(count, _MOST_NEWBORNS))]
        products = kept + followed
        if not followed or len(products) < 2 or not self._is_mobile[products].any():
            return None
        weight = _new_pairs(len(kept), newborns.total()) / _new_pairs(len(kept), len(followed))
        reverse = {pool: -amount for pool, amount in changes.items()}
        undone_by = [other for other in binding if changes_of(network, other) == reverse]
        # The products of unbinding mostly bind again, so what they make is no new cloud.
        generations = 0 if undone_by else _GENERATIONS
        lineages = [self._lineage(pool, generations) for pool in products]
        makers = {maker for pool in products for maker in self._makers(pool, generations)}
        groups = defaultdict(list)
        for reader in sorted({other for lineage in lineages for pool in lineage for other in self._readers_of[pool]}):
            read_lineages = sum(not lineage.isdisjoint(self._reads[reader]) for lineage in lineages)
            if self._orders[reader] > 1 and read_lineages > 1 and reader not in undone_by:
                groups[self._places[reader]].append(reader)
        spreads = any(self._is_mobile[list(one & other)].any() for one, other in itertools.combinations(lineages, 2))
        if not groups and not spreads:
            return None
        return Birth(r, products, kept, weight, undone_by, list(groups.values()), sorted(makers))

    def _lineage(self, pool: int, generations: int) -> set[int]:
        """The pool, and those that it may make in so many generations."""
        made = (changes_of(self._system.network, r) for r in self._makers(pool, generations))
        return {pool} | {other for changes in made for other, amount in changes.items() if amount > 0}

    def _makers(self, pool: int, generations: int) -> set[int]:
        if generations == 0:
            return set()
        return {r for ancestor in self._lineage(pool, generations - 1) for r in self._readers_of[ancestor]}

    def excess(self, average: AverageRates, levels: np.ndarray, rates: np.ndarray, step: float) -> Excess:
        """The worst error at this step, in the rate of a reaction or in the variance of a count by subvolume."""
        errors = np.zeros(len(rates))
        true_rates = rates.sum(axis=1)
        variance_errors = np.zeros(len(levels))
        variances = levels.sum(axis=1)
        for birth in self._births:
            firings = rates[birth.reaction] * _net_share(rates, birth)
            if not firings.any():
                continue
            everywhere = Newborns(birth, firings, step, levels, self._leaving, self._changes, average)
            clustering = everywhere.pairs_of_a_kind() * self._is_mobile[:, None]
            # An output follows half a step of diffusion, so its error is the midpoint rule's, which is half as large.
            variance_errors += clustering @ np.minimum(everywhere.too_long / 2, everywhere.together)
            variances += clustering @ everywhere.together / 2
            for readers in birth.readers:
                there = firings * self._takes_place[readers[0]]
                if not there.any():
                    continue
                newborns = everywhere
                if not np.array_equal(there, firings):
                    newborns = Newborns(birth, there, step, levels, self._leaving, self._changes, average)
                added = np.abs(newborns.rates_added(readers))
                # The rise and fall of a cloud within a step adds an error that grows with the reader's order.
                errors[readers] += added @ newborns.too_long * np.maximum(self._orders[readers] / 2, 1)
                # A cloud is counted once for each of its molecules that a reader needs.
                true_rates[readers] += added @ newborns.together / self._orders[readers]
        in_rates = errors / (_MEAN_ERROR * true_rates + 1e-300)
        in_variances = variance_errors / (_VARIANCE_ERROR * variances + 1e-300)
        if in_rates.max() > in_variances.max():
            name = self._system.reaction_names[in_rates.argmax()]
            return Excess(float(in_rates.max()), f"the partners of {name} that are born side by side")
        name = self._system.pool_names[in_variances.argmax()]
        return Excess(float(in_variances.max()), f"the clusters in which {name} is born")


def _new_pairs(kept: int, newborns: int) -> float:
    return kept * newborns + newborns * (newborns - 1) / 2


def _net_share(rates: np.ndarray, birth: Birth) -> float:
    """Binding takes pairs away as unbinding makes them, so at rest it leaves none."""
    return max(1 - rates[birth.undone_by].sum() / (rates[birth.reaction].sum() + 1e-300), 0.0)

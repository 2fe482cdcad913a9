"""What an event's condition reads must change little in a step, and less near a threshold.

Conditions read the total of each pool, and regional totals. Arrays of totals have the regional ones last.
"""

import numpy as np

from rdmepar.solvers.split.accuracy import thresholds
from rdmepar.solvers.split.accuracy.survey import Structure, Survey
from rdmepar.solvers.split.accuracy.tolerances import TINY
from rdmepar.system.degrees import read_by
from rdmepar.system.network import Network, totals_of

# A total that a condition reads may turn over by this share in a step. It is the 2% that `split` aims at.
_WATCHED_CHANGE = 0.02
# A total that is tested for equality may change by so many molecules in a step, so that a step seldom passes over a
# value. It is a round number.
_CHANGE_AT_AN_EQUALITY = 0.05


class Conditions:
    """This limits the step by the conditions of a system's events.

    Attributes:
        comparisons: The comparisons whose thresholds a step might miss.
        pool_of: (totals,): the pool that each total counts.
    """

    def __init__(self, structure: Structure) -> None:
        system = structure.system
        network = system.network
        self._structure = structure
        self._reads = [read_by(network, row) for row in network.conditions]
        self.comparisons = thresholds.comparisons_of(system)
        self.pool_of = np.append(np.arange(len(structure.sizes)), network.regional_pools).astype(int)
        # This is the most that one firing changes each total, but at least 1.
        self._largest_changes = np.ones(len(self.pool_of))
        if self.comparisons and structure.changes.nnz > 0:
            by_pool = abs(structure.changes).max(axis=1).toarray().ravel()
            self._largest_changes = np.maximum(by_pool[self.pool_of], 1)
        # `limit` fills in the molecules that enter or leave each watched total in a second.
        self._turnovers = np.zeros(len(self.pool_of))

    def limit(self, survey: Survey) -> None:
        """Limit the step by the turnover of each total that a condition reads."""
        if not any(self._reads):
            return
        system = self._structure.system
        rates = survey.rates
        if not self._structure.mobile_pools:
            # A pool that is empty may fill and empty again within the step. With diffusion, the levels allow for that.
            rates = np.maximum(rates, survey.rates_at(np.maximum(survey.levels, 1)))
        for condition, totals in enumerate(self._reads):
            for total in totals:
                pool = int(self.pool_of[total])
                turnover = self._turnover(survey, rates, total)
                self._turnovers[total] = turnover
                if condition in system.equalities:
                    allowed = _CHANGE_AT_AN_EQUALITY
                else:
                    molecules = survey.levels[pool] @ _weights(survey, total)
                    allowed = _WATCHED_CHANGE * max(molecules, 1)
                survey.impose(float(allowed) / float(turnover), f"an event's condition on {system.pool_names[pool]}")

    def _turnover(self, survey: Survey, rates: np.ndarray, total: int) -> float:
        """Return the molecules that enter or leave a total in a second, by reactions and across a region's border."""
        structure = self._structure
        pool = int(self.pool_of[total])
        weights = _weights(survey, total)
        firings = rates @ weights
        turnover = (abs(structure.changes[pool]) @ firings).item() + TINY
        is_regional = total >= len(survey.levels)
        if is_regional and structure.is_mobile[pool]:
            jumps = structure.layout.jumps
            edges = jumps.tables[jumps.table_of[pool]].tocoo()
            crossing = edges.data * np.square(weights[edges.row] - weights[edges.col])
            turnover += (jumps.speeds[pool] * crossing) @ survey.levels[pool, edges.row]
        return turnover

    def clearance(self, network: Network, time: float, counts: np.ndarray, step: float) -> thresholds.Clearance:
        """Shorten `step` until no total can reach a threshold within it, at the turnovers of the last `limit`."""
        return thresholds.clearance(
            self.comparisons,
            network,
            time=time,
            totals=totals_of(network, counts.T),
            turnovers=self._turnovers,
            largest_changes=self._largest_changes,
            step=step,
        )


def _weights(survey: Survey, total: int) -> np.ndarray:
    """Return the weight that each subvolume has in a total."""
    pool_count, subvolume_count = survey.levels.shape
    if total < pool_count:
        return np.ones(subvolume_count)
    return survey.kinetics.network.regional_weights[total - pool_count]

"""The neighbourhoods of the polish: which variables each sub-MIP may change."""

import time
from collections.abc import Iterable, Iterator
from enum import Enum, auto

import numpy as np
from attrs import evolve

from steadyprice.protocols import Floats, Indices, Mask, Pull, Query, RecoveryProblem
from steadyprice.recovery import Sieve, presolve
from steadyprice_auglag.commitment_pool import CommitmentPool
from steadyprice_auglag.dispatch import Candidate
from steadyprice_auglag.scale import ProblemScale

PRICE_PERTURBATIONS = (0.03, 0.1, 0.3)
"""Amplitudes of the random price changes that reveal marginal units, relative to the price."""

PROBE_STRIDE = 48
"""Periods that are this far apart are probed in the same oracle call."""

PROBE_PRICE_FACTOR = 1e4
"""The price, as a multiple of the typical one, that forces a unit on or off."""

PROBE_OUTPUT_FRACTION = 2e-4
"""The output, as a fraction of the demand, for which a unit that is forced on gets that price."""

FREE_OUTPUTS_PER_PERIOD = 50
"""Output variables per period and scenario that stay free in units with a fixed commitment."""

PEAK_RADIUS_RANGE = (0.02, 0.07)
WINDOW_RADIUS_RANGE = (0.07, 0.2)
"""The radii of those neighbourhoods, as fractions of the horizon."""

RAMPING_PERIODS = 2
"""Outputs stay free for this many periods around those in which units may switch."""


class Neighbourhood(Enum):
    """The periods in which a sub-MIP may change commitments.

    Branch and bound multiplies the choices of unrelated periods, so it searches a window deeper
    than the whole horizon. A window's sub-MIP is also much smaller.
    """

    WINDOW = auto()
    """A window around a period in which the dispatch's prices deviate from the problem's."""

    PEAK = auto()
    """A short such window. A change of commitment that begins in it may extend beyond it.

    So a unit can stay on for a day, and replace the peakers of one hour.
    """

    UNIT = auto()
    """The periods near those in which a unit with a regret would change, extended likewise."""

    HORIZON = auto()

    CORE = auto()
    """The whole horizon, without randomization. It contains the commitments of the mixture."""


class NeighbourhoodSampler:
    """Samples sets of integer variables with a low flip regret, from a fixed seed."""

    def __init__(self, problem: RecoveryProblem, pool: CommitmentPool, scale: ProblemScale) -> None:
        self._problem = problem
        self._pool = pool
        self._scale = scale
        self._rng = np.random.default_rng(0)
        self._fixings: tuple[Candidate, Mask, Indices] | None = None
        self._unit_visits = np.zeros(len(problem.units))
        self._period_visits = np.zeros(problem.case.horizon.periods)

    def explore_prices(self, candidate: Candidate, deadline: float) -> None:
        """Fill the pool with best responses at prices near the problem's and the candidate's."""
        queries = (
            Query(prices=self._problem.pay(prices)) for prices in self._sample_prices(candidate)
        )
        self._fill_pool(queries, candidate, deadline)

    def probe_flips(self, candidate: Candidate, deadline: float) -> None:
        """Fill the pool with each unit's best schedules that are on, and off, in each period."""
        self._fill_pool(self._build_probes(), candidate, deadline)

    def sample_fixed_masks(
        self, candidate: Candidate, requests: Iterable[tuple[int, Neighbourhood]]
    ) -> Iterator[Mask]:
        """Yield a mask of the fixed variables for each pair of free integer count and kind."""
        flips = self._pool.find_flips(candidate.commitments)
        counts = np.array([len(commitment) for commitment in candidate.commitments])
        regrets = self._pool.get_regrets(candidate.commitments) * (counts > 0)
        units = np.repeat(np.arange(len(counts)), counts)
        period_count = self._problem.case.horizon.periods
        # Built-in formulations order their integers by period. For others, the choice is arbitrary.
        periods = (np.arange(len(units)) - (counts.cumsum() - counts)[units]) % period_count
        integers = np.flatnonzero(candidate.market.suppliers.integer)
        if self._fixings is None or self._fixings[0] is not candidate:
            is_sifted = find_sifted_columns(self._problem, candidate)
            self._fixings = candidate, is_sifted, self._find_non_marginal_columns(candidate)
        _, is_sifted, non_marginal = self._fixings
        part_indices = candidate.part_indices
        for size, kind in requests:
            if kind in (Neighbourhood.HORIZON, Neighbourhood.CORE):
                window = np.ones(period_count, bool)
            elif kind is Neighbourhood.UNIT and regrets.any():
                window = self._sample_unit_window(flips.regrets, regrets, units, periods)
            else:
                window = self._sample_peak_window(candidate, kind)
            order = self._rank_integers(flips.regrets, regrets, units, kind)
            selected = order[window[periods[order]]][:size]
            is_free = np.zeros(len(integers), bool)
            is_free[selected] = True
            if kind in (Neighbourhood.PEAK, Neighbourhood.UNIT):
                for index in selected:
                    is_free[flips.starts[index] : flips.stops[index]] = True
            window[periods[is_free]] = True
            free = integers[is_free]
            is_fixed = is_sifted | find_outputs_outside(candidate, window)
            is_fixed[non_marginal[~np.isin(part_indices[non_marginal], part_indices[free])]] = True
            is_fixed[integers] = True
            is_fixed[free] = False
            yield is_fixed

    def _fill_pool(self, queries: Iterable[Query], candidate: Candidate, deadline: float) -> None:
        for query in queries:
            if time.time() >= deadline:
                return
            self._pool.query_throttled(evolve(query, starts=candidate.commitments))

    def _sample_prices(self, candidate: Candidate) -> Iterator[Floats]:
        prices = self._problem.prices
        scale = self._scale
        for amplitude in PRICE_PERTURBATIONS:
            noise = self._rng.normal(size=prices.shape[1] + 3)
            smooth_noise = np.convolve(noise, np.ones(4) / 2, "valid") * scale.is_energy[:, None]
            for sign in (1, -1):
                yield prices + sign * amplitude * scale.price * smooth_noise
        max_change = self._rng.lognormal() * scale.price
        yield prices + np.clip(candidate.prices - prices, -max_change, max_change)
        # Where the candidate's prices are lower, it may run an oversized unit. The small units that
        # could replace it start only at still higher prices.
        yield prices + self._rng.lognormal() * np.maximum(prices - candidate.prices, 0.0)

    def _build_probes(self) -> Iterator[Query]:
        problem = self._problem
        scale = self._scale
        prices = problem.pay(problem.prices)
        energy_bonus = (
            PROBE_PRICE_FACTOR * scale.price * problem.pay(scale.is_energy[:, None].astype(float))
        )
        kinks = np.full((*prices.shape, 1), PROBE_OUTPUT_FRACTION * scale.power)
        periods = np.arange(problem.case.horizon.periods)
        for period in periods[:PROBE_STRIDE]:
            bonus = energy_bonus * (periods % PROBE_STRIDE == period)
            # Above the kink, the proximal term cancels the bonus.
            pull = Pull(kinks, problem.case.horizon.hours * bonus[..., None])
            yield Query(prices=prices + bonus, pull=pull)
            yield Query(prices=prices - bonus)

    def _sample_unit_window(
        self, flip_regrets: Floats, regrets: Floats, units: Indices, periods: Indices
    ) -> Mask:
        period_count = self._problem.case.horizon.periods
        unit = self._sample_index(regrets, self._unit_visits)
        self._unit_visits[unit] += 1
        unit_regrets = flip_regrets[units == unit]
        threshold = unit_regrets.min() + _compute_regret_floor(regrets)
        centres = np.zeros(period_count, bool)
        centres[periods[units == unit][unit_regrets <= threshold]] = True
        return dilate_mask(centres, max(int(self._rng.uniform(0.02, 0.09) * period_count), 1))

    def _sample_peak_window(self, candidate: Candidate, kind: Neighbourhood) -> Mask:
        periods = self._problem.case.horizon.periods
        deviations = np.abs(candidate.prices - self._problem.prices).max(axis=0) / self._scale.price
        weights = np.sqrt(np.minimum(deviations, 1.0)) + 0.05
        centres = np.arange(periods) == self._sample_index(weights, self._period_visits)
        radius_range = PEAK_RADIUS_RANGE if kind is Neighbourhood.PEAK else WINDOW_RADIUS_RANGE
        radius = max(int(self._rng.uniform(*radius_range) * periods), 1)
        self._period_visits += dilate_mask(centres, radius // 2)
        return dilate_mask(centres, radius)

    def _sample_index(self, weights: Floats, visits: Floats) -> int:
        """Sample in proportion to `weights`, but rarely an index with more `visits` than others."""
        discounted = weights / (1 + visits) ** 2
        return int(self._rng.choice(len(weights), p=discounted / discounted.sum()))

    def _rank_integers(
        self, flip_regrets: Floats, regrets: Floats, units: Indices, kind: Neighbourhood
    ) -> Indices:
        """Return the integer variables by increasing flip regret. `units` has the unit of each."""
        # One large unit may replace another, but only its regret per MW ranks it high.
        capacities = self._pool.capacities + 1e-6 * self._scale.power
        ranks = flip_regrets / np.sqrt(capacities[units])
        if kind is not Neighbourhood.CORE:
            weights = self._rng.lognormal(size=len(capacities)) / capacities ** self._rng.uniform()
            ranks = (flip_regrets + _compute_regret_floor(regrets)) * weights[units]
        # A unit that its oracle could not solve exactly makes the MILP much harder, so it comes
        # last.
        is_inexact = self._problem.values > self._problem.bounds
        return np.lexsort((ranks, is_inexact[units]))

    def _find_non_marginal_columns(self, candidate: Candidate) -> Indices:
        """Return the units' variables that are unlikely to move while their commitments stay.

        Those are outputs whose cost is far from the prices, and all of a unit with no free output.
        """
        case = self._problem.case
        suppliers = candidate.market.suppliers
        part_indices = candidate.part_indices
        is_energy = np.repeat(self._scale.is_energy, case.horizon.periods)
        power = is_energy @ abs(suppliers.outputs)
        free = presolve(suppliers.committed(candidate.integers)).columns
        free = free[part_indices[free] < len(case.units)]
        columns = free[power[free] > 0]
        auxiliary_columns = free[~np.isin(part_indices[free], part_indices[columns])]
        gradient = suppliers.cost + suppliers.quadratic * candidate.values
        reduced_costs = [
            np.abs(gradient - case.horizon.hours * (prices.ravel() @ suppliers.outputs))[columns]
            for prices in (self._problem.prices, candidate.prices)
        ]
        order = np.argsort(np.minimum(*reduced_costs) / power[columns], kind="stable")
        free_count = FREE_OUTPUTS_PER_PERIOD * case.horizon.periods * self._scale.scenario_count
        farthest = columns[order[free_count:]]
        return np.concatenate([farthest, auxiliary_columns])


def find_sifted_columns(problem: RecoveryProblem, candidate: Candidate) -> Mask:
    """Return a mask of the variables that both sets of prices keep firmly at a bound."""
    sieve = Sieve(candidate.market.suppliers, problem.case)
    values = candidate.values
    return sieve.idle(values, problem.prices) & sieve.idle(values, candidate.prices)


def find_outputs_outside(candidate: Candidate, window: Mask) -> Mask:
    """Return a mask of the units' output variables that supply no period in or near `window`."""
    case = candidate.market.case
    outputs = abs(candidate.market.suppliers.outputs)
    is_in_window = np.tile(dilate_mask(window, RAMPING_PERIODS), len(case.series))
    is_outside: Mask = (~is_in_window @ outputs > 0) & (is_in_window @ outputs == 0)
    return is_outside & (candidate.part_indices < len(case.units))


def _compute_regret_floor(regrets: Floats) -> float:
    """Return a regret that is small relative to the total, which randomizes near-ties."""
    return 1e-2 * float(regrets.sum()) + 1e-12


def dilate_mask(periods: Mask, radius: int) -> Mask:
    """Return a mask of the periods at most `radius` away from one in `periods`."""
    distances = np.abs(np.arange(len(periods))[:, None] - np.flatnonzero(periods))
    is_near: Mask = distances.min(axis=1) <= radius
    return is_near

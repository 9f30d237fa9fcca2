"""The last stage: sub-MIPs over the units that could reduce a penalized shortfall.

A shortfall that barely changes the objective still sets the dispatch's marginal prices to its
penalty. So this stage runs whatever the gap is, and also without the polish.
"""

import logging
import math
import time

import numpy as np

from steadyprice.protocols import Floats, Indices, Mask, Query, RecoveryProblem
from steadyprice.recovery import Pooling
from steadyprice_auglag.commitment_pool import CommitmentPool
from steadyprice_auglag.dispatch import IMBALANCE_TOL_MW, Candidate, Dispatcher
from steadyprice_auglag.neighbourhoods import dilate_mask, find_outputs_outside, find_sifted_columns
from steadyprice_auglag.progress import report_stage
from steadyprice_auglag.scale import ProblemScale
from steadyprice_auglag.sub_mips import apply_improvements, build_sub_mips, compute_work_factor

logger = logging.getLogger(__name__)

BATCH_INTEGER_COUNT = 300
"""The approximate number of integer variables of the units in one sub-MIP."""

MAX_BATCH_WORK = 4000
"""A batch whose sub-MIP needs more work is split."""

MAX_STALLED_WORK = 50_000
"""The search ends after this much `SubMip.work` without a cheaper schedule, times a factor."""

LOCAL_RADIUS_PERIODS = 2
"""A local sub-MIP changes commitments at most this many periods away from a shortfall."""

OBJECTIVE_REL_TOL = 1e-6
"""A smaller relative decrease of the objective is not searched for."""

PRICE_AMPLIFICATION = 1e3
"""At this multiple of the scarcity prices, a unit supplies all that it can, whatever its costs."""


class ShortfallRepair:
    """Changes commitments until no single unit can remove a shortfall at a lower objective.

    A *shortfall* is a mismatch or an overload that the case allows at a cost.
    """

    def __init__(
        self,
        problem: RecoveryProblem,
        dispatcher: Dispatcher,
        pool: CommitmentPool,
        scale: ProblemScale,
    ) -> None:
        self._problem = problem
        self._dispatcher = dispatcher
        self._pool = pool
        self._scale = scale
        self._stalled_work = 0.0

    @property
    def is_needed(self) -> bool:
        """Whether the incumbent is feasible, may be suboptimal, and has a shortfall."""
        incumbent = self._dispatcher.best
        return (
            incumbent is not None
            and OBJECTIVE_REL_TOL < self._dispatcher.gap < math.inf
            and len(incumbent.integers) > 0
            and bool(self._find_short_periods(incumbent).any())
        )

    def remove_shortfalls(self, deadline: float) -> None:
        """Improve the incumbent until it has no removable shortfall, or until `deadline`."""
        while time.time() < deadline and self.is_needed:
            incumbent = self._dispatcher.best
            assert incumbent is not None
            self._stalled_work = 0.0
            is_short = self._find_short_periods(incumbent)
            units = self._select_units(incumbent, is_short)
            # Most repairs are local, and sub-MIPs over a few periods are much faster.
            windows = [dilate_mask(is_short, LOCAL_RADIUS_PERIODS)]
            if not windows[0].all():
                windows.append(np.ones_like(is_short))
            if not len(units) or not any(
                self._improve_incumbent(incumbent, units, window, deadline) for window in windows
            ):
                return
            logger.info("Gap after a shortfall repair: %.3g", self._dispatcher.gap)

    def _improve_incumbent(
        self, incumbent: Candidate, units: Indices, window: Mask, deadline: float
    ) -> bool:
        """Free `units` in `window` in batches, and return True at the first cheaper schedule."""
        dispatcher = self._dispatcher
        integer_count = sum(len(incumbent.commitments[unit]) for unit in units)
        batch_count = min(math.ceil(integer_count / BATCH_INTEGER_COUNT), len(units))
        batches = np.array_split(units, batch_count)
        is_fixed = self._build_fixed_mask(incumbent, window)
        max_stalled_work = MAX_STALLED_WORK * compute_work_factor(incumbent)
        while batches:
            limit_keys = dispatcher.limit_keys
            masks = [is_fixed | _mask_other_integers(incumbent, batch) for batch in batches]
            sub_mips = build_sub_mips(self._problem, incumbent, masks, limit_keys)
            for _ in masks:
                if time.time() >= deadline or self._stalled_work > max_stalled_work:
                    return False
                report_stage("shortfall repair", dispatcher.gap)
                sub_mip = next(sub_mips)
                max_work = MAX_BATCH_WORK if len(batches[0]) > 1 else max_stalled_work
                sub_mip.search_by_diving(OBJECTIVE_REL_TOL, max_work, deadline, is_exact=True)
                self._stalled_work += sub_mip.work
                apply_improvements(dispatcher, incumbent, [sub_mip])
                if dispatcher.best is not incumbent:
                    return True
                if len(dispatcher.limit_keys) > len(limit_keys):
                    # The sub-MIP's schedule violated flow limits that it did not include.
                    break
                batch = batches.pop(0)
                if not sub_mip.result.is_complete and len(batch) > 1:
                    batches += np.array_split(batch, 2)
        return False

    def _find_short_periods(self, candidate: Candidate) -> Mask:
        """Return a mask of the periods with a penalized mismatch or an overload."""
        case = self._problem.case
        mismatch = candidate.compute_mismatch()
        # The surplus of an inequality is free, and has a price of zero.
        is_penalized = (np.abs(mismatch) > IMBALANCE_TOL_MW) & (mismatch * candidate.prices > 0)
        is_penalized &= (mismatch > 0) | [[not balance.is_at_least] for balance in case.balances]
        is_short: Mask = is_penalized.any(axis=0)
        if case.grid is not None and case.grid.max_overload_cost > 0:
            limits = Pooling(case, self._dispatcher.limit_keys).rows
            supply = (candidate.market.suppliers.outputs @ candidate.values).reshape(mismatch.shape)
            overloads = limits.compute_lhs(case.demand - supply) - limits.rhs
            is_overloaded = (overloads > IMBALANCE_TOL_MW) & (limits.overload_indices >= 0)
            is_short[limits.periods[is_overloaded]] = True
        return is_short

    def _select_units(self, candidate: Candidate, is_short: Mask) -> Indices:
        """Return the units that might reduce the shortfall at a lower objective, cheapest first.

        By weak duality, a unit's lost opportunity cost at the dispatch's prices bounds the saving
        from changing its commitment alone. The unit must also be able to supply more when it is
        scarce: in the short periods, and in those to which ramps or storage spread their prices.
        """
        problem = self._problem
        scale = self._scale
        outputs, costs = candidate.compute_unit_schedules(problem)

        def compute_changes(prices: Floats) -> tuple[Floats, Floats]:
            query = Query(prices=problem.pay(prices), starts=candidate.commitments)
            answers = self._pool.query_with_search(query, may_skip=True)
            return answers.outputs - outputs, answers.costs - costs

        def compute_revenues(prices: Floats, changes: Floats) -> Floats:
            revenues: Floats = (problem.pay(prices) * changes).sum(axis=(1, 2))
            return problem.case.horizon.hours * revenues

        # Oracles require nonnegative prices for inequalities, which the LP gives up to round-off.
        is_at_least = [[balance.is_at_least] for balance in problem.case.balances]
        prices = np.where(is_at_least, candidate.prices.clip(0.0), candidate.prices)
        output_changes, cost_changes = compute_changes(prices)
        lost_opportunities = compute_revenues(prices, output_changes) - cost_changes
        regrets = cost_changes - compute_revenues(problem.prices, output_changes)

        is_scarce = is_short | (np.abs(prices) > np.abs(problem.prices) + scale.price).any(axis=0)
        scarcity_prices = prices * is_scarce
        max_changes, _ = compute_changes(np.where(is_scarce, PRICE_AMPLIFICATION * prices, prices))
        min_revenue = IMBALANCE_TOL_MW * np.abs(scarcity_prices).max()

        integer_counts = np.array([len(commitment) for commitment in candidate.commitments])
        units = np.flatnonzero(
            (lost_opportunities > OBJECTIVE_REL_TOL * candidate.cost_scale)
            & (compute_revenues(scarcity_prices, max_changes) > min_revenue)
            & (integer_counts > 0)
            & ~self._find_intractable_units(candidate)
        )
        return units[np.argsort(regrets[units], kind="stable")]

    def _find_intractable_units(self, candidate: Candidate) -> Mask:
        """Return a mask of the valleys that their oracle cannot solve exactly, nor a sub-MIP."""
        problem = self._problem
        integer_counts = np.array([len(commitment) for commitment in candidate.commitments])
        return (problem.values > problem.bounds) & (integer_counts > problem.case.horizon.periods)

    def _build_fixed_mask(self, candidate: Candidate, window: Mask) -> Mask:
        """Return a mask of the variables that stay fixed while commitments change in `window`."""
        case = self._problem.case
        suppliers = candidate.market.suppliers
        is_fixed = find_sifted_columns(self._problem, candidate)
        is_fixed |= find_outputs_outside(candidate, window)
        is_in_window = [np.resize(window, len(commitment)) for commitment in candidate.commitments]
        is_fixed[suppliers.integer] = ~np.concatenate(is_in_window)
        unit_parts = np.flatnonzero([not unit.exact for unit in case.units])
        intractable_parts = unit_parts[self._find_intractable_units(candidate)]
        return is_fixed | np.isin(candidate.part_indices, intractable_parts)


def _mask_other_integers(candidate: Candidate, units: Indices) -> Mask:
    """Return a mask of the market's integer variables that belong to none of `units`."""
    integer_counts = [len(commitment) for commitment in candidate.commitments]
    integer_units = np.repeat(np.arange(len(integer_counts)), integer_counts)
    is_other = candidate.market.suppliers.integer.copy()
    is_other[is_other] = ~np.isin(integer_units, units)
    return is_other

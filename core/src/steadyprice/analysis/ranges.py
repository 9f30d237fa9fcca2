"""Price ranges: intervals that are proven to contain every optimal price."""

import math
from collections.abc import Sequence

import numpy as np

from steadyprice.analysis.post_optimal import PostOptimalAnalysis
from steadyprice.analysis.price_selectors import PriceSelector
from steadyprice.analysis.restricted_master import DirectionalBound
from steadyprice.arrays import Floats
from steadyprice.results.result import RangeStatus
from steadyprice.runtime.progress import track_items, track_phase

TIGHTNESS_REL_TOL = 1e-4
"""A bound is tight if optimal prices come within this fraction of the typical price of it."""

PROFIT_REL_TOL = 1e-11
"""The extra rounding error of F at extreme prices, relative to the units' profits there."""

MAX_PASSES = 30

MAX_INEXACT_PASSES = 4
"""The oracle error keeps every bound loose, so further passes cost much and narrow little."""

MAX_INEXACT_CUT_GROWTH = 2
MIN_INEXACT_CUT_LIMIT = 500
"""For the same reason, the oracles are called only until the number of cuts has grown this far."""


@track_phase("Computing price ranges")
def compute_price_ranges(
    analysis: PostOptimalAnalysis, selectors: Sequence[PriceSelector]
) -> tuple[Floats, Floats, RangeStatus]:
    """Return ranges that contain all optimal prices, and the prices that the solve returned.

    Returns:
        The lower and the upper bounds, of shape (selectors, periods) and possibly infinite, and
        `tight` or the reason why they may be wider than the true ranges.
    """
    ranges = _RangeBounds(analysis, selectors)
    if math.isfinite(analysis.upper_bound):
        analysis.polish_optimum()
        ranges.tighten_bounds()
    status: RangeStatus = "unconfirmed"
    if analysis.is_inexact:
        status = "inexact_oracle"
    elif ranges.is_tight.all() and analysis.gap <= analysis.solver_error:
        status = "tight"
    # Adding zero turns -0.0 into 0.0.
    return -ranges.bounds[0] + 0.0, ranges.bounds[1] + 0.0, status


class _RangeBounds:
    """Upper bounds on the negated prices and on the prices, of shape (2, selectors, periods).

    Attributes:
        bounds: The proven bounds.
        is_tight: Whether prices that are optimal up to the oracle error attain each bound.
    """

    def __init__(self, analysis: PostOptimalAnalysis, selectors: Sequence[PriceSelector]) -> None:
        self._analysis = analysis
        self._selectors = selectors
        self._typical_price = analysis.function.scale.price
        self._tolerance = TIGHTNESS_REL_TOL * self._typical_price
        self._returned = self._attained = self._select_signed_prices(analysis.prices)
        self.bounds = np.full(self._attained.shape, np.inf)
        self.is_tight = np.zeros(self.bounds.shape, bool)

    def tighten_bounds(self) -> None:
        """Alternate between bounding with the LP and calling the oracles at the LP's prices."""
        analysis = self._analysis
        self._record_optimal_prices(analysis.incumbent.prices)
        pass_count = MAX_PASSES
        max_cut_count = math.inf
        bundle = analysis.function.bundle
        if analysis.is_inexact:
            pass_count = MAX_INEXACT_PASSES
            max_cut_count = max(MAX_INEXACT_CUT_GROWTH * len(bundle.cuts), MIN_INEXACT_CUT_LIMIT)

        def can_add_cuts() -> bool:
            return analysis.can_call_oracles and len(bundle.cuts) < max_cut_count

        for pass_number in range(1, pass_count + 1):
            loose_indices = track_items(
                list(map(tuple, np.argwhere(~self.is_tight))),
                f"pass {pass_number}, bound",
            )
            candidates = {index: self._update_bound(index) for index in loose_indices}
            self._record_optimal_prices(analysis.incumbent.prices)
            if self.is_tight.all() or not can_add_cuts() or pass_number == pass_count:
                return
            by_width = sorted(candidates, key=lambda key: self._attained[key] - self.bounds[key])
            for index in track_items(by_width, f"pass {pass_number}, confirmation"):
                if can_add_cuts() and not self.is_tight[index]:
                    self._confirm_bound(index, candidates[index])
            if self.is_tight.all():
                return
            analysis.rebuild_master()

    def _update_bound(self, index: tuple[int, ...]) -> DirectionalBound:
        side, selector_index, period = index
        direction = (2 * side - 1) * self._selectors[selector_index].build_direction(period)
        while not self._analysis.is_timed_out:
            master = self._analysis.get_master()
            bound = master.bound_direction(
                direction,
                self._analysis.upper_bound,
                self._attained[index],
                self._tolerance / 2,
                self._estimate_bound(index) if self._analysis.is_inexact else None,
            )
            best_bound = min(self.bounds[index], bound.upper_bound)
            self.bounds[index] = max(best_bound, self._returned[index])
            if not master.is_outdated:
                return bound
        return DirectionalBound(math.inf, None)

    def _estimate_bound(self, index: tuple[int, ...]) -> float:
        """Guess a bound from its distance in the last pass, or else from the previous period's."""
        side, selector_index, period = index
        distances = (self.bounds - self._attained)[side, selector_index]
        candidates = [0.85 * distances[period], distances[period - 1], self._typical_price / 10]
        return float(self._attained[index] + next(filter(math.isfinite, candidates)))

    def _confirm_bound(self, index: tuple[int, ...], bound: DirectionalBound) -> None:
        analysis = self._analysis
        if (evaluation := analysis.evaluate_prices(bound.prices)) is None:
            return
        error = analysis.rounding_error + PROFIT_REL_TOL * float(np.abs(evaluation.profits).sum())
        if evaluation.value <= analysis.upper_bound + error:
            self._record_optimal_prices(evaluation.prices)
            self.is_tight[index] |= math.isinf(bound.upper_bound)

    def _record_optimal_prices(self, prices: Floats) -> None:
        self._attained = np.maximum(self._attained, self._select_signed_prices(prices))
        self.is_tight |= self.bounds <= self._attained + self._tolerance

    def _select_signed_prices(self, prices: Floats) -> Floats:
        values = np.array([selector.select_prices(prices) for selector in self._selectors])
        return np.array([-values, values])

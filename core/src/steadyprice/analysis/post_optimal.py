"""Column generation after the solve, on which explanations and price ranges are based."""

import math
import time
from collections.abc import Iterable

import numpy as np

from steadyprice.analysis.restricted_master import RestrictedMasterLp
from steadyprice.arrays import Floats
from steadyprice.dual.bundle_method import BundleMethod
from steadyprice.dual.function import Evaluation
from steadyprice.dual.problem import DualProblem
from steadyprice.runtime.progress import track_items

ROUNDING_REL_TOL = 2e-12
"""The floating-point error of F, relative to the sum of the magnitudes of its terms."""

SOLVER_ERROR_FACTOR = 1e3
"""LP solvers leave this multiple of the floating-point error, which hardly widens a range."""

SHIFT_REL_TOL = 1e-5
"""A demand shift below this fraction of the typical demand is solver error."""

MAX_POLISH_ITERATIONS = 40

INEXACT_GAP_FRACTION = 0.5
"""Polishing ends at a gap of this fraction of the oracle error."""


class PostOptimalAnalysis:
    """Adds cuts to the objective F of a finished solve, without changing the returned prices.

    Attributes:
        function: F, with all ports of all units.
        prices: The prices that the solve returned.
        incumbent: The evaluation with the least proven value of F so far.
        rounding_error: The floating-point error of F, in currency.
        solver_error: The error of F that LP solvers may leave, in currency.
        remaining_calls: The budget of oracle calls, which the caller sets.
    """

    def __init__(self, problem: DualProblem, method: BundleMethod, deadline: float) -> None:
        centre = method.centre
        self.function = problem.restore_all_ports(method.function, centre.prices)
        self.prices = centre.prices
        self.incumbent = self._centre = centre
        self.remaining_calls = 0
        magnitude = abs(centre.easy_value) + np.abs(centre.profits).sum()
        self.rounding_error = ROUNDING_REL_TOL * float(magnitude + self.function.scale.objective)
        self.solver_error = SOLVER_ERROR_FACTOR * self.rounding_error
        self._deadline = deadline
        self._primal = np.zeros(self.function.easy_components.formulation.size)
        if method.last_master is not None:
            self._primal = method.last_master[0].variables
        self._tolerance = method.absolute_tolerance
        self._returned_upper_bound = centre.value + centre.error
        self._lower_bound = -math.inf
        self._master: RestrictedMasterLp | None = None

    @property
    def has_optimal_prices(self) -> bool:
        """Whether the returned prices are proven optimal within ten times the tolerance."""
        return self._returned_upper_bound - self._lower_bound <= 10 * self._tolerance

    @property
    def has_active_cone(self) -> bool:
        """Whether a limit on squared differences shifts demand, which the LP then holds fixed."""
        cones = self.function.easy_components.formulation.cones
        max_shift = max((np.abs(self._primal[cone]).max() for cone in cones), default=0.0)
        return max_shift > SHIFT_REL_TOL * self.function.scale.energy

    @property
    def is_inexact(self) -> bool:
        """Whether the oracle error at the incumbent exceeds the solver error."""
        return self.incumbent.error > self.solver_error

    @property
    def gap(self) -> float:
        """The incumbent's value, without its oracle error, minus the lower bound on F."""
        return self.incumbent.value - self._lower_bound

    @property
    def upper_bound(self) -> float:
        """A proven upper bound on the minimum of F."""
        incumbent = self.incumbent
        return max(incumbent.value + incumbent.error, self._lower_bound) + self.rounding_error

    @property
    def is_timed_out(self) -> bool:
        """Whether the deadline has passed."""
        return time.time() >= self._deadline

    @property
    def can_call_oracles(self) -> bool:
        """Whether both oracle calls and time remain."""
        return self.remaining_calls > 0 and not self.is_timed_out

    def get_master(self) -> RestrictedMasterLp:
        """Return the current LP, rebuilding it if it lacks a violated flow limit."""
        if self._master is None or self._master.is_outdated:
            return self.rebuild_master()
        return self._master

    def rebuild_master(self) -> RestrictedMasterLp:
        """Build a new LP with all cuts and active flow limits so far."""
        self._master = RestrictedMasterLp(self.function, self._centre.prices, self._primal)
        return self._master

    def solve_master(self) -> Floats | None:
        """Rebuild and solve the LP until it violates no flow limit, and return its prices."""
        while True:
            master = self.rebuild_master()
            lower_bound, prices = master.solve_optimum()
            self._lower_bound = max(self._lower_bound, lower_bound)
            if not master.is_outdated or self.is_timed_out:
                return prices

    def polish_optimum(self) -> None:
        """Close the gap to rounding error, since prices within the tolerance can be far apart."""
        if 0 < self.incumbent.error <= self._tolerance and self.incumbent.oracle_gap > 0:
            self.evaluate_prices(self.incumbent.prices, exact=True)
        prices = self.solve_master()
        for _ in track_items(range(MAX_POLISH_ITERATIONS), "polishing step"):
            centre = self._centre
            max_gap = max(self.rounding_error, INEXACT_GAP_FRACTION * self.incumbent.error)
            is_polished = centre.value - self._lower_bound <= max_gap
            if is_polished or not self.can_call_oracles or prices is None:
                break
            cut_count = len(self.function.bundle.cuts)
            self.evaluate_prices(prices)
            if self._centre is centre and self.can_call_oracles:
                self.evaluate_prices(centre.prices + 0.2 * (prices - centre.prices))
            if self._centre is centre and len(self.function.bundle.cuts) == cut_count:
                break
            prices = self.solve_master()
        if self._centre.value < self.incumbent.value and not self.is_timed_out:
            self.evaluate_prices(self._centre.prices, exact=True)

    def confirm_prices(self, candidates: Iterable[Floats]) -> set[bytes]:
        """Query the oracles at optimal prices of the LP, and keep the new cuts.

        Returns:
            The bytes of the candidates that are optimal for F too. If the oracles had no new cut
            for any candidate, those are all the ones that were queried.
        """
        cut_count = len(self.function.bundle.cuts)
        is_optimal: dict[bytes, bool] = {}
        for prices in track_items(list(candidates), "confirmation"):
            if not self.is_timed_out and (key := prices.tobytes()) not in is_optimal:
                evaluation = self.evaluate_prices(prices)
                is_optimal[key] = (
                    evaluation is not None
                    and evaluation.value <= self.upper_bound + self.solver_error
                    and np.allclose(evaluation.prices, prices, atol=1e-6 * abs(prices).max())
                )
        has_new_cuts = len(self.function.bundle.cuts) > cut_count
        return {key for key, optimal in is_optimal.items() if optimal or not has_new_cuts}

    def evaluate_prices(self, prices: Floats | None, *, exact: bool = False) -> Evaluation | None:
        """Evaluate F at the projection of `prices` onto its domain, and keep the cuts.

        If the oracles are inexact, only their schedules help, and not their bounds, so they may
        leave any gap unless `exact` is set. The result is None if there is no such projection.
        """
        if prices is not None:
            prices = self.function.easy_components.project_prices(prices, use_master=False)
        if prices is None:
            return None
        self.remaining_calls -= 1
        oracle_gap = math.inf if self.is_inexact and not exact else 0.0
        evaluation = self.function.evaluate(prices, oracle_gap, self._deadline)
        if evaluation.value + evaluation.error < self.incumbent.value + self.incumbent.error:
            self.incumbent = evaluation
        if evaluation.value < self._centre.value:  # Unlike the incumbent, it needs no proof.
            self._centre = evaluation
        return evaluation

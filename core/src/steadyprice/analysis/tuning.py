"""Automatic choice of stabilizer weights.

A weight is measured by its *strength*: the value of its penalty at the unstabilized prices. No
penalty reduces the dual value by more than its strength.

`alpha=auto`, the default, is the largest weight whose loss stays within a budget. The loss grows
with the weight, so the search brackets the budget and then narrows the bracket. With an exact
oracle the budget is only the tolerance: a small enough penalty on a polyhedral dual function is
exact, and selects the optimal prices with the smallest penalty. Slow oracles make
each trial expensive, so the search then runs on the cutting-plane model first, and a trial only
tests its prediction and adds cuts. Only the last trial has its oracle error reduced.

`alpha=robust` is the weight whose prices, over the demand scenarios, are nearest to the mean
unstabilized prices. A larger weight lowers their variance and raises their bias, so weights double
until the distance rises. A weight is preferred to zero only if its gain exceeds its standard error,
because prices jump in few scenarios and a weight could overfit those.
"""

import copy
import logging
import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve, frozen

from steadyprice.analysis.tradeoff import (
    compute_price_distance,
    is_solved,
    minimize_cut_model,
    reoptimize,
)
from steadyprice.arrays import Floats
from steadyprice.case import Case
from steadyprice.dual.solution import DualSolution, WarmStart
from steadyprice.dual.solver import ABORT_EXCEPTIONS, ABORT_STATUSES, DualSolver, get_abort_status
from steadyprice.errors import CaseWarning
from steadyprice.penalties.builder import build_penalties
from steadyprice.penalties.weights import (
    compute_unit_weight_penalty,
    get_weight_rule,
    is_automatic,
    replace_weight,
    reset_auto_weights,
)
from steadyprice.protocols import Stabilizer, Tolerant
from steadyprice.results.result import Status
from steadyprice.runtime.progress import report_progress

if TYPE_CHECKING:
    from steadyprice.analysis.ensemble import Ensemble, ScenarioSolution

logger = logging.getLogger(__name__)

MAX_TRIALS = 25

MAX_MODEL_TRIALS = 12

MAX_REFINEMENTS = 3

MAX_STRENGTH_FACTOR = 10.0
"""The largest factor between two consecutive strengths before the budget is bracketed."""

BRACKET_RATIO = 1.1
"""The search ends once a weight this many times larger is known to exceed the budget."""

EXACT_BRACKET_RATIO = 3.0
"""The same for a budget of about the tolerance, in which the solver's accuracy hides the loss."""

NOISE_FRACTION = 0.5
"""Slow oracles measure a loss only to this fraction of their error, so that much may be unspent."""

PENALTY_REL_TOL = 1e-3
"""The search also ends once no prices within the budget reduce the penalty by this fraction."""

ZERO_PENALTY_REL_TOL = 1e-5
"""A penalty below this fraction of its value at the unstabilized prices counts as zero."""

MAX_ROBUST_TRIALS = 12

MAX_TRIALS_WITHOUT_IMPROVEMENT = 2

INITIAL_STRENGTH_FRACTION = 0.5
"""The first robust strength, as a fraction of the scenarios' mean `|Δdemand|·|Δprice|`."""

MIN_SPREAD = 1e-6
"""Below this relative spread, all scenarios have the same prices up to solver error."""


@frozen
class _Trial:
    """The solution with every automatic weight at one strength."""

    strength: float
    stabilizers: tuple[Stabilizer, ...]
    solution: DualSolution

    def with_status(self, status: Status) -> _Trial:
        return evolve(self, solution=evolve(self.solution, status=status))


class _TrialSolver:
    """Solves the dual at a sequence of strengths, each from the previous `state`.

    Strengths are measured as the mean penalty of `price_samples`, which are unstabilized prices.
    """

    def __init__(
        self,
        solver: DualSolver,
        baseline: DualSolution,
        stabilizers: Sequence[Stabilizer],
        price_samples: Sequence[Floats],
    ) -> None:
        self.state = baseline.final_state
        self._solver = solver
        self._case = solver.case
        self._baseline = baseline
        self._stabilizers = stabilizers
        self._baseline_penalties = self._compute_unit_weight_penalties(price_samples)

    @property
    def is_timed_out(self) -> bool:
        return time.time() >= self._solver.deadline

    @property
    def has_slow_oracles(self) -> bool:
        return self._solver.problem.has_adaptive_oracles

    def solve_trial(self, strength: float, noise_level: float | None = None) -> _Trial:
        """Solve the dual with every automatic weight at `strength`, rounded to three digits.

        `noise_level` is as in `DualSolver`.
        """
        stabilizers, weights = self._apply_strength(strength)
        penalties = build_penalties(stabilizers, self._case, self._solver.demand)
        if strength == 0 and len(weights) == len(stabilizers):
            return _Trial(strength, tuple(stabilizers), evolve(self._baseline, penalties=penalties))
        logger.info("Tuning: solving the dual with alpha=%s", weights)
        report_progress(f"tuning, alpha={weights}")
        solution = reoptimize(evolve(self._solver, noise_level=noise_level), self.state, penalties)
        self.state = solution.final_state
        return _Trial(strength, tuple(stabilizers), solution)

    def predict_solution(self, strength: float) -> tuple[Floats, float] | None:
        """Return the prices and the estimate that the cuts of `state` give at `strength`."""
        stabilizers, _ = self._apply_strength(strength)
        penalties = build_penalties(stabilizers, self._case, self._solver.demand)
        return minimize_cut_model(self._solver, self.state, penalties)

    def _apply_strength(self, strength: float) -> tuple[list[Stabilizer], list[float]]:
        """Return the stabilizers with their automatic weights at `strength`, and those weights."""
        stabilizers = list(self._stabilizers)
        weights = []
        for index, unit_penalty in enumerate(self._baseline_penalties):
            if is_automatic(stabilizers[index]):
                weights.append(float(f"{strength / unit_penalty:.3g}") if unit_penalty else 0.0)
                stabilizers[index] = replace_weight(stabilizers[index], weights[-1])
        return stabilizers, weights

    def build_final_solution(self, trial: _Trial) -> DualSolution:
        """Return the solution of `trial` with the iteration history of all trials."""
        solution = trial.solution
        state = evolve(self.state, prices=solution.prices, cuts=solution.final_state.cuts)
        return evolve(solution, final_state=state)

    def has_zero_penalty(self, price_samples: Sequence[Floats]) -> bool:
        """Return whether the automatic penalties vanish on `price_samples`."""
        penalties = self._compute_unit_weight_penalties(price_samples)
        return all(
            remaining <= ZERO_PENALTY_REL_TOL * initial or not initial
            for remaining, initial in zip(penalties, self._baseline_penalties, strict=True)
        )

    def compute_fixed_penalty(self, prices: Floats) -> float:
        """Return the total penalty of the stabilizers whose weights are not automatic."""
        fixed = [stabilizer for stabilizer in self._stabilizers if not is_automatic(stabilizer)]
        penalties = build_penalties(fixed, self._case, self._solver.demand)
        return sum(float(penalty.value(prices[row])) for row, penalty in penalties)

    def _compute_unit_weight_penalties(self, samples: Sequence[Floats]) -> list[float]:
        """Return each stabilizer's mean penalty at a weight of 1, or 0 if its weight is fixed."""
        return [
            sum(compute_unit_weight_penalty(stabilizer, prices, self._case) for prices in samples)
            / len(samples)
            if is_automatic(stabilizer)
            else 0.0
            for stabilizer in self._stabilizers
        ]


def solve_and_tune(
    solver: DualSolver, start: WarmStart, stabilizers: Sequence[Stabilizer]
) -> DualSolution:
    """Solve the dual for `solver.demand` under `stabilizers`, and tune any automatic weights."""
    if not any(map(is_automatic, stabilizers)):
        return solver.solve(start, build_penalties(stabilizers, solver.case, solver.demand))
    baseline = solver.solve(start)
    return tune_weights(solver, baseline, stabilizers)[0] if is_solved(baseline) else baseline


def tune_weights(
    solver: DualSolver, baseline: DualSolution, stabilizers: Sequence[Stabilizer]
) -> tuple[DualSolution, tuple[Stabilizer, ...]]:
    """Return the solution at the largest weights within the budget, and the stabilizers used.

    The budget is the smallest `max_loss` of the automatic stabilizers, or else the oracle error
    plus the tolerance. An oracle error without a proven bound counts as zero.

    Args:
        solver: Solves each trial.
        baseline: The unstabilized solution. The trials start from its `final_state`.
        stabilizers: The automatic ones, and any with fixed weights.
    """
    trials = _TrialSolver(solver, baseline, stabilizers, [baseline.prices])
    best = trials.solve_trial(0.0)
    if best.solution.status in ABORT_STATUSES:
        return best.solution, best.stabilizers
    budget = baseline.absolute_tolerance
    max_loss = _get_max_loss(stabilizers)
    if max_loss is not None:
        budget = max(max_loss * abs(baseline.estimate), budget)
    elif math.isfinite(baseline.oracle_error):
        budget += baseline.oracle_error
    if max_loss is not None and baseline.estimate - best.solution.estimate > budget:
        warnings.warn(
            f"the stabilizers with fixed weights already lose more than max_loss={max_loss:g}, "
            "so the automatic weight is 0",
            CaseWarning,
            stacklevel=2,
        )
    else:
        best = _StrengthSearch(trials, best, baseline, budget).find_strongest()
    return trials.build_final_solution(best), best.stabilizers


def _get_max_loss(stabilizers: Sequence[Stabilizer]) -> float | None:
    losses = [
        stabilizer.max_loss
        for stabilizer in stabilizers
        if is_automatic(stabilizer) and isinstance(stabilizer, Tolerant)
    ]
    return min((loss for loss in losses if loss is not None), default=None)


class _StrengthSearch:
    """Finds the strongest trial that loses at most a budget.

    The loss is the decrease from the trial of strength 0, of the estimate less the fixed penalties.
    If those leave some of the budget, the decrease from the baseline's estimate must fit in it too.
    """

    def __init__(
        self, trials: _TrialSolver, zero_trial: _Trial, baseline: DualSolution, budget: float
    ) -> None:
        """`budget` is in currency."""
        self._trials = trials
        self._zero_trial = zero_trial
        self._baseline = baseline
        self._budget = budget
        self._limits_total_loss = baseline.estimate - zero_trial.solution.estimate <= budget
        self._noise = 0.0
        if (
            trials.has_slow_oracles
            and baseline.absolute_tolerance < baseline.oracle_error < math.inf
        ):
            self._noise = NOISE_FRACTION * min(baseline.oracle_error, budget)

    def find_strongest(self) -> _Trial:
        """Return that trial. A time limit, a stall or Ctrl-C returns the best one so far."""
        budget = self._budget
        is_inexact = budget > 2 * self._baseline.absolute_tolerance
        ratio = BRACKET_RATIO if is_inexact else EXACT_BRACKET_RATIO
        dual_value = max(abs(self._baseline.estimate), budget)
        strength = max(budget, 0.1 * math.sqrt(budget * dual_value))
        bracket = _Bracket(budget, strength, ratio)
        for _ in range(MAX_REFINEMENTS):
            best = self._run_trials(copy.copy(bracket))
            if best is self._zero_trial or not self._noise or not is_solved(best.solution):
                break
            self._trials.state = evolve(self._trials.state, prices=best.solution.prices)
            try:
                refined = self._trials.solve_trial(best.strength)
            except ABORT_EXCEPTIONS as error:
                return best.with_status(get_abort_status(error))
            loss = self._compute_loss(refined.solution.prices, refined.solution.estimate)
            logger.debug("Tuning: the refined loss is %.3g", loss)
            if loss <= budget:
                return refined
            if not is_solved(refined.solution):
                return best.with_status(refined.solution.status)
            bracket.add_trial(best.strength, loss)
        return best

    def _run_trials(self, bracket: _Bracket) -> _Trial:
        trials = self._trials
        best = self._zero_trial
        for _ in range(MAX_TRIALS):
            if bracket.is_narrow or trials.has_zero_penalty([best.solution.prices]):
                break
            if trials.is_timed_out:
                return best.with_status("time_limit")
            trials.state = evolve(trials.state, prices=best.solution.prices)
            try:
                if trials.has_slow_oracles:
                    bracket.predict_strength(self._predict_loss, self._budget - self._noise / 2)
                trial = trials.solve_trial(bracket.propose_strength(), self._noise / 2 or None)
            except ABORT_EXCEPTIONS as error:
                return best.with_status(get_abort_status(error))
            solution = trial.solution
            loss = self._compute_loss(solution.prices, solution.estimate)
            logger.debug("Tuning: the loss is %.3g, and the budget %.3g", loss, self._budget)
            bracket.add_trial(trial.strength, loss)
            if loss <= self._budget:
                best = trial
            if solution.status in (*ABORT_STATUSES, "time_limit", "stalled"):
                return best.with_status(solution.status)
            if best is trial and (self._budget - loss < self._noise or self._is_final(solution)):
                break
        return best

    def _is_final(self, solution: DualSolution) -> bool:
        """A trial minimizes loss + penalty, so its unspent budget bounds any further reduction."""
        unspent = self._budget - self._compute_objective_loss(solution.prices, solution.estimate)
        penalty = solution.penalty - self._trials.compute_fixed_penalty(solution.prices)
        return unspent + self._baseline.absolute_tolerance <= PENALTY_REL_TOL * penalty

    def _predict_loss(self, strength: float) -> float | None:
        prediction = self._trials.predict_solution(strength)
        return None if prediction is None else self._compute_loss(*prediction)

    def _compute_loss(self, prices: Floats, estimate: float) -> float:
        total_loss = self._baseline.estimate - estimate if self._limits_total_loss else -math.inf
        return max(self._compute_objective_loss(prices, estimate), total_loss)

    def _compute_objective_loss(self, prices: Floats, estimate: float) -> float:
        initial = self._zero_trial.solution
        objective = estimate - self._trials.compute_fixed_penalty(prices)
        return initial.estimate - initial.penalty - objective


class _Bracket:
    """Brackets the strength at which the loss reaches a budget.

    Steps assume that the loss is quadratic in the strength, as it is near a smooth optimum. They
    are safeguarded, since the loss of a small case is a step function.
    """

    def __init__(self, budget: float, initial_strength: float, ratio: float) -> None:
        """`ratio` is that of the two ends at which the bracket is narrow."""
        self._budget = budget
        self._ratio = ratio
        self._lower = 0.0
        self._upper = math.inf
        self._prediction = initial_strength

    @property
    def is_narrow(self) -> bool:
        """Whether the search can end. Only solver error makes a loss exceed its strength."""
        return self._upper <= self._ratio * max(self._lower, self._budget / 4)

    def add_trial(self, strength: float, loss: float) -> None:
        """Move one end of the bracket to `strength`, and predict the strength of the budget."""
        if loss <= self._budget:
            self._lower = strength
        else:
            self._upper = strength
        factor = math.sqrt(self._budget / loss) if loss > 0 else math.inf
        factor = min(max(factor, 1 / MAX_STRENGTH_FACTOR), MAX_STRENGTH_FACTOR)
        self._prediction = factor * strength

    def predict_strength(
        self, predict_loss: Callable[[float], float | None], target: float
    ) -> None:
        """Search the bracket for the strength at which a model's loss reaches `target`.

        If `predict_loss` returns None, or never reaches `target`, the prediction is unchanged.
        """
        search = copy.copy(self)
        search._budget = target
        for _ in range(MAX_MODEL_TRIALS):
            strength = search.propose_strength()
            if search.is_narrow or (loss := predict_loss(strength)) is None:
                break
            search.add_trial(strength, loss)
        if search.is_narrow:
            self._prediction = search._lower or search._upper

    def propose_strength(self) -> float:
        """Return the prediction, kept far enough from both ends to shrink the bracket."""
        margin = 0.99 * self._ratio
        if self._lower > 0 and math.isfinite(self._upper):
            width = self._upper / self._lower
            margin = min(max(margin, width ** (1 / 3)), math.sqrt(width))
        return min(max(self._prediction, margin * self._lower), self._upper / margin)


def tune_robust_then_auto(
    solver: DualSolver,
    baseline: DualSolution,
    stabilizers: Sequence[Stabilizer],
    ensemble: Ensemble,
) -> tuple[DualSolution, tuple[Stabilizer, ...]]:
    """Tune the `robust` weights with the default ones at 0, and then tune the default ones."""
    without_auto = [
        replace_weight(stabilizer, 0.0) if get_weight_rule(stabilizer) == "auto" else stabilizer
        for stabilizer in stabilizers
    ]
    solution, weighted = _tune_robust_weights(solver, baseline, without_auto, ensemble)
    remaining = reset_auto_weights(weighted, stabilizers, solver.case)
    if not (is_solved(solution) and any(map(is_automatic, remaining))):
        return solution, weighted
    return tune_weights(solver, evolve(baseline, final_state=solution.final_state), remaining)


def _tune_robust_weights(
    solver: DualSolver,
    baseline: DualSolution,
    stabilizers: Sequence[Stabilizer],
    ensemble: Ensemble,
) -> tuple[DualSolution, tuple[Stabilizer, ...]]:
    case = solver.case
    baseline_members = ensemble.solve_scenarios(baseline, ())
    samples = [baseline.prices, *(member.prices for member in baseline_members)]
    trials = _TrialSolver(solver, baseline, stabilizers, samples)
    best = trial = trials.solve_trial(0.0)
    if trials.is_timed_out:  # Some scenarios are unsolved, so no weight can be evaluated.
        return trials.build_final_solution(best.with_status("time_limit")), best.stabilizers
    strength = INITIAL_STRENGTH_FRACTION * _compute_mean_exposure(baseline_members, baseline, case)
    best_gain = 0.0
    max_gain = -math.inf
    unimproved_count = 0
    try:
        for _ in range(MAX_ROBUST_TRIALS if _check_spread(baseline_members, ensemble) else 0):
            members = ensemble.solve_scenarios(trial.solution, trial.stabilizers)
            has_failed = trial.solution.status in (*ABORT_STATUSES, "stalled")
            if has_failed or trials.is_timed_out:
                best = best.with_status(trial.solution.status if has_failed else "time_limit")
                break
            gain, standard_error = _compute_robust_gain(members, baseline_members, case)
            logger.debug("Tuning: the gain is %.3g ± %.3g", gain, standard_error)
            if gain > max(best_gain, standard_error):
                best = trial
                best_gain = gain
            unimproved_count = 0 if gain > max_gain else unimproved_count + 1
            max_gain = max(max_gain, gain)
            if unimproved_count >= MAX_TRIALS_WITHOUT_IMPROVEMENT:
                break
            if trials.has_zero_penalty([member.prices for member in members or baseline_members]):
                break
            trial = trials.solve_trial(strength)
            strength *= 2
    except ABORT_EXCEPTIONS as error:
        best = best.with_status(get_abort_status(error))
    return trials.build_final_solution(best), best.stabilizers


def _check_spread(members: list[ScenarioSolution], ensemble: Ensemble) -> bool:
    """Return whether the prices of `members` vary, and warn if they do not."""
    if len(members) < 2:
        reason = "it takes two draws to estimate the spread of the prices"
    elif ensemble.compute_spread(members) < MIN_SPREAD:
        reason = "the unstabilized prices are the same for all draws"
    else:
        return True
    warnings.warn(f"alpha=robust: {reason}; the weight is 0.", CaseWarning, stacklevel=2)
    return False


def _compute_mean_exposure(
    members: list[ScenarioSolution], baseline: DualSolution, case: Case
) -> float:
    """Return the mean of `|Δdemand|·|Δprice|` relative to the forecast, in currency."""
    exposures = [
        np.abs((scenario.compute_demand(case) - case.demand) * (prices - baseline.prices)).sum()
        for scenario, _, prices, _ in members
    ]
    return case.horizon.hours * float(sum(exposures)) / max(len(exposures), 1)


def _compute_robust_gain(
    members: list[ScenarioSolution], baseline_members: list[ScenarioSolution], case: Case
) -> tuple[float, float]:
    """Return the mean reduction in distance from the mean baseline prices, and its standard error.

    Each scenario is compared with the leave-one-out mean, which is independent of its own noise.
    """
    baseline_prices = {member.scenario.name: member.prices for member in baseline_members}
    total = np.sum(list(baseline_prices.values()), axis=0)
    gains = []
    for member in members:
        if (unstabilized := baseline_prices.get(member.scenario.name)) is not None:
            mean = (total - unstabilized) / (len(baseline_members) - 1)
            distance = compute_price_distance(member.prices, mean, case)
            gains.append(compute_price_distance(unstabilized, mean, case) - distance)
    if len(gains) < 2:
        return -math.inf, 0.0
    return float(np.mean(gains)), float(np.std(gains, ddof=1)) / math.sqrt(len(gains))

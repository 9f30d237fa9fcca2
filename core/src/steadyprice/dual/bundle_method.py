"""The bundle method, with its descent and non-monotone variants. `docs/method.md` derives it.

It minimizes F, the negated Lagrangian dual function plus the stabilizers' penalties. The *noise
level* is the decrease of F that the oracle error at the stability centre makes insignificant.
"""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Literal, NamedTuple

import numpy as np

from steadyprice.arrays import Floats
from steadyprice.dual.cut_models.cuts import (
    PRUNE_CONSERVATIVE,
    PRUNE_NEVER,
    CutModel,
    Cuts,
    PruningPolicy,
)
from steadyprice.dual.function import DualFunction, Evaluation
from steadyprice.dual.master.problem import (
    DeadlineExceededError,
    MasterProblemError,
    compute_typical_weights,
)
from steadyprice.dual.model import DualModel
from steadyprice.dual.step_rule import FALLBACK_LOGGER, ValidatingStepRule, apply_fallbacks
from steadyprice.dual.stopping import StallDetector, StoppingTest
from steadyprice.protocols import Centre, Proposal, Step

logger = logging.getLogger(__name__)

SERIOUS_STEP_FRACTION = 0.05
"""A step is serious if it achieves this fraction of the predicted decrease."""

ORACLE_GAP_FRACTION = 0.5
"""The fraction of the predicted decrease that the oracles may use as their total optimality gap."""

MASTER_GAP_FRACTION = 1e-3
"""The master problem's absolute duality gap, as a fraction of the absolute tolerance."""

MAX_RELATIVE_NOISE = 1e-3
"""The maximum noise level, relative to |F|."""

MAX_NOISE_IN_TOLERANCES = 1e3
"""The maximum noise level in multiples of the tolerance, so that a tighter one takes effect."""

NOISE_REDUCTION = 0.05
"""Scales the noise level while recent serious steps decrease F by more than the scaled level."""

RELAXED_TOLERANCE = 1e-5
"""The minimum relative tolerance of the relaxed phase, which gives a bound and a warm start."""

MAX_CENTRE_CORRECTIONS = 200
"""After this many corrections the centre's value is fixed, so that noise attenuation terminates."""

MAX_STEP_ENLARGEMENTS = 12
"""The maximum number of step sizes that one search for a trial point tries."""

MAX_SCREENING_ROUNDS = 4
"""The maximum number of trial points that the fast oracles reject in one iteration."""

SCREENING_FRACTION = 0.1
"""A trial point is rejected if fast oracles remove this fraction of its predicted decrease."""

OPTIMALITY_CHECK_GROWTH = 0.1
"""A non-monotone method tests optimality whenever the evaluation count grows by this fraction."""

type StepKind = Literal["serious", "null"]


class IterationInfo(NamedTuple):
    """The step type of an iteration, its predicted decrease, and whether it detected noise."""

    step: Literal["start", "refine"] | StepKind
    predicted: float | None = None
    noisy: bool = False


class SolvedMaster(NamedTuple):
    """A master problem's solution, and the cut model whose columns `proposal.weights` index."""

    proposal: Proposal
    cut_model: CutModel


class BundleMethod:
    """The state of one minimization of F, its main loop, and the steps that both variants share.

    The constructor evaluates F at `initial_prices`. `tolerance` is relative to |F|, and `deadline`
    is a value of `time.time()`. `noise_level` is as in `DualSolver`.

    Attributes:
        centre: The evaluation at the stability centre.
        last_master: The master solution that gives the aggregate cut and the primal solution.
        master_seconds: The time spent on master problems.
    """

    def __init__(
        self,
        function: DualFunction,
        step_rule: ValidatingStepRule,
        initial_prices: Floats,
        tolerance: float,
        deadline: float,
        noise_level: float | None = None,
    ) -> None:
        self._fixed_noise_level = noise_level
        self.function = function
        self.step_rule = step_rule
        self._options = function.options
        self._relative_tolerance = tolerance
        self._deadline = deadline
        self._oracle_gap = self._options.initial_oracle_gap
        self._correction_count = 0
        self._last_step_was_serious = False
        self._recent_decrease = 0.0
        self.centre = self._last_trial = self._evaluate_prices(initial_prices)
        self.last_master: SolvedMaster | None = None
        self.stall_detector = StallDetector(self.centre.value)
        self.master_seconds = 0.0

    @property
    def absolute_tolerance(self) -> float:
        """The stopping tolerance, in currency."""
        min_tolerance = RELAXED_TOLERANCE if self.function.is_relaxed else 0.0
        return max(self._relative_tolerance, min_tolerance) * self._objective_scale

    @property
    def aggregate_error(self) -> float:
        """A bound on the true F minus the aggregate cut at the centre; zero without noise."""
        centre = self.centre
        if self.last_master is None or centre.error <= self.absolute_tolerance:
            return 0.0
        proposal = self.last_master.proposal
        cut_change = float(np.vdot(proposal.slope, centre.prices - proposal.prices))
        cut_value = proposal.value - proposal.gap + cut_change
        return centre.error + (centre.value - cut_value if math.isfinite(cut_value) else 0.0)

    def run_iterations(self) -> Iterator[IterationInfo]:
        """Iterate until the centre is optimal within the oracle error, or every fallback stalls.

        The caller may stop at any yield: `centre` then holds prices with a proven bound.
        """
        yield IterationInfo("start")
        variant: _Descent | _NonMonotone = _Descent(self._options.pruning_policy)
        if self._options.is_nonmonotone:
            variant = _NonMonotone()
        fallbacks = apply_fallbacks(self.step_rule, self.function.easy_components.solvers)
        while True:
            try:
                yield from self._iterate_until_stall(variant)
            except MasterProblemError as error:
                self.stall_detector.reason = str(error)
            # A relaxed phase only warm-starts the integer phase, so it needs no fallback.
            if self.stall_detector.reason is None or self.function.is_relaxed:
                return
            if (fallback := next(fallbacks, None)) is None:
                return
            FALLBACK_LOGGER.warning(
                "The bundle method stalled: %s. It continues from its cuts with %s",
                self.stall_detector.reason,
                fallback,
            )
            self.stall_detector = StallDetector(self.centre.value)
            variant = _Descent(PRUNE_CONSERVATIVE)

    def _iterate_until_stall(self, variant: _Descent | _NonMonotone) -> Iterator[IterationInfo]:
        while self.stall_detector.reason is None:
            if (iteration := variant.run_iteration(self)) is not None:
                yield iteration
                continue
            # The centre is optimal for the model. Only a smaller oracle error can change that.
            error = self.centre.error
            can_refine = self.centre.oracle_gap > 0 and self._fixed_noise_level is None
            if error <= self.absolute_tolerance or not can_refine:
                return
            self._refine_centre()
            yield IterationInfo("refine")
            if self.centre.oracle_gap == 0 and 0.5 * error < self.centre.error < math.inf:
                logger.info("The oracles cannot halve their error at the centre")
                return

    @contextmanager
    def open_master(self) -> Iterator[tuple[DualModel, StoppingTest]]:
        """Yield the model and the stopping test at the centre, timed in `master_seconds`."""
        centre = Centre(prices=self.centre.prices, value=self.centre.value, error=self.centre.error)
        test = StoppingTest(centre, self.function.scale, self.absolute_tolerance, self._noise_level)
        start_time = time.perf_counter()
        yield self._build_model(self.function.bundle.cuts, centre.prices), test
        self.master_seconds += time.perf_counter() - start_time

    def finish_step_rule(self) -> None:
        """Let the step rule raise its lower bound with the last model, if that can matter."""
        gap = self.centre.value - self.step_rule.lower_bound
        if self.step_rule.can_finish and gap > self.absolute_tolerance:
            with suppress(DeadlineExceededError), self.open_master() as (model, test):
                self.step_rule.finish(model, test.centre)

    def prune_bundle(self, policy: PruningPolicy) -> None:
        """Update the cut ages. After a serious step, delete inactive cuts and flow constraints."""
        assert self.last_master is not None
        proposal, cut_model = self.last_master
        if not self._last_step_was_serious:
            policy = PRUNE_NEVER
        weights = proposal.weights / compute_typical_weights(cut_model.slopes, self.function.scale)
        cut_model.prune_bundle(self.function.bundle, weights, policy)
        if self._last_step_was_serious:
            easy_components = self.function.easy_components
            easy_components.prune_flow_constraints(proposal.variables, self.centre.prices)

    def take_step(self, proposal: Proposal, min_decrease: float) -> StepKind:
        """Evaluate the trial point, and move the centre if its decrease exceeds `min_decrease`."""
        predicted = self.centre.value - proposal.value
        total_gap = ORACLE_GAP_FRACTION * max(predicted, self.absolute_tolerance)
        self._oracle_gap = min(self._oracle_gap, total_gap / self.function.inexact_unit_count)
        trial = self._last_trial = self._evaluate_prices(proposal.prices)
        self._correct_centre()
        achieved = self.centre.value - trial.value
        best = trial
        if self._options.line_search:
            best = self._run_line_search(trial, extrapolate=achieved > 0.6 * predicted)

        decrease = self.centre.value - best.value
        # An evaluation that the deadline interrupted overstates the decrease.
        is_truncated = time.time() > self._deadline and best.error > self.centre.error + achieved
        self._last_step_was_serious = decrease > min_decrease and not is_truncated
        self._recent_decrease *= 0.5
        kind: StepKind = "null"
        if self._last_step_was_serious:
            kind = "serious"
            self.centre = best
            self._recent_decrease = max(decrease, self._recent_decrease)
            if self._options.adaptive_metric:
                self.function.easy_components.metric.update_weights(proposal.slope)
        self._adapt_step_rule(trial, kind, predicted, achieved)
        return kind

    def recover_weighted_cuts(self) -> tuple[Cuts, Floats]:
        """Return the last master's convex combination, or else the cuts active at the centre."""
        if self.last_master is None:
            cuts = self.function.bundle.get_active_cuts(self.centre.prices)
            return self.function.disaggregate_cuts(cuts, np.ones(len(cuts)))
        proposal, cut_model = self.last_master
        return self.function.disaggregate_cuts(*cut_model.recover_schedules(proposal.weights))

    def _run_line_search(self, trial: Evaluation, *, extrapolate: bool) -> Evaluation:
        """Return the better of `trial` and a second point on its ray from the centre."""
        price_step = (2.0 if extrapolate else 0.4) * (trial.prices - self.centre.prices)
        easy_components = self.function.easy_components
        prices = easy_components.project_prices(self.centre.prices + price_step, use_master=False)
        if prices is None:
            return trial
        return min(trial, self._evaluate_prices(prices), key=lambda evaluation: evaluation.value)

    def _adapt_step_rule(
        self, trial: Evaluation, kind: StepKind, predicted: float, achieved: float
    ) -> None:
        def compute_subgradient() -> Floats:
            active_cuts = self.function.bundle.get_active_cuts(trial.prices)
            return self._build_model(active_cuts, trial.prices).proposal_at(trial.prices).slope

        start_time = time.perf_counter()
        step = Step(
            kind=kind,
            predicted=predicted,
            achieved=achieved,
            prices=trial.prices,
            value=trial.value,
            subgradient=compute_subgradient,
        )
        self.step_rule.adapt(step)
        self.master_seconds += time.perf_counter() - start_time

    def _refine_centre(self) -> None:
        """Re-evaluate the centre with a tenth of its error as the gap, or 0 if a gap was missed."""
        previous = self.centre
        self._oracle_gap = min(
            self._oracle_gap, 0.1 * previous.error / self.function.inexact_unit_count
        )
        oracle_gap = self._oracle_gap
        if (
            previous.misses_oracle_gap
            or self._last_trial.misses_oracle_gap
            or math.isinf(oracle_gap)
        ):
            oracle_gap = 0.0
        refined = self.function.evaluate(previous.prices, oracle_gap, self._deadline)
        self.centre = refined._replace(
            profits=np.maximum(previous.profits, refined.profits),
            upper_bounds=np.minimum(previous.upper_bounds, refined.upper_bounds),
        )

    def _correct_centre(self) -> None:
        """Raise the centre's inexact value to the model's, where newer cuts exceed it."""
        centre = self.centre
        may_correct = self._correction_count < MAX_CENTRE_CORRECTIONS
        if self._options.reuse_incumbents and centre.error > 0 and may_correct:
            model_values = self.function.bundle.compute_model_values(centre.prices)
            if (model_values > centre.profits).any():
                self._correction_count += 1
            self.centre = centre._replace(profits=np.maximum(centre.profits, model_values))

    def _build_model(self, cuts: Cuts, centre: Floats) -> DualModel:
        return DualModel(
            cuts,
            self.function.easy_components,
            centre,
            MASTER_GAP_FRACTION * self.absolute_tolerance,
            self._deadline,
            segment_cuts=self._options.segment_cuts,
            prefer_arc_flow=self._options.prefer_arc_flow,
        )

    def _evaluate_prices(self, prices: Floats) -> Evaluation:
        return self.function.evaluate(prices, self._oracle_gap, self._deadline)

    @property
    def _noise_level(self) -> float:
        """The decrease of F, in currency, that the oracle error makes insignificant."""
        if not self._options.stop_within_noise:
            return 0.0
        if self._fixed_noise_level is not None:
            return self._fixed_noise_level
        max_relative = min(MAX_RELATIVE_NOISE, MAX_NOISE_IN_TOLERANCES * self._relative_tolerance)
        noise = min(self.centre.error, max_relative * self._objective_scale)
        reduced_noise = NOISE_REDUCTION * noise
        return reduced_noise if self._recent_decrease > reduced_noise else noise

    @property
    def _objective_scale(self) -> float:
        """|F|, without the couplings' constant cost if that makes it smaller."""
        value = self.centre.value
        magnitude = min(abs(value), abs(value + self.function.coupling_constant_cost))
        return max(magnitude, self.function.scale.objective)


class _Descent:
    """Evaluates only trial points that predict a decrease, and applies the serious-step test."""

    def __init__(self, pruning_policy: PruningPolicy) -> None:
        self._pruning_policy = pruning_policy

    def run_iteration(self, method: BundleMethod) -> IterationInfo | None:
        """Take one serious or null step, or return None if the centre is optimal."""
        proposal, is_noisy = self._find_trial_point(method)
        if method.function.options.screen_with_fast_oracles:
            for _ in range(MAX_SCREENING_ROUNDS):
                if proposal is None or not self._screen_trial_point(method, proposal):
                    break
                proposal, is_noisy = self._find_trial_point(method)
        if proposal is None:
            return None
        predicted = method.centre.value - proposal.value
        method.prune_bundle(self._pruning_policy)
        kind = method.take_step(proposal, SERIOUS_STEP_FRACTION * max(predicted, 0.0))
        detector = method.stall_detector
        detector.record_iteration(method.centre.value, predicted, method.absolute_tolerance)
        return IterationInfo(kind, predicted, is_noisy)

    def _find_trial_point(self, method: BundleMethod) -> tuple[Proposal | None, bool]:
        """Solve the master problem, enlarging the step until it predicts a decrease.

        A short step may predict none, or an increase if the oracles understate the centre's value.
        A longer step either finds a decrease or reduces the aggregate subgradient.

        Returns:
            The trial point, or None if the centre is optimal, and whether noise was detected.
        """
        step_rule = method.step_rule
        was_noisy = False
        with method.open_master() as (model, test):
            for attempt in range(MAX_STEP_ENLARGEMENTS):
                proposal = step_rule.propose(model, test.centre)
                is_noisy = test.detects_noise(proposal)
                was_noisy |= is_noisy
                certificate: Proposal | None = proposal
                if not test.proves_optimality(proposal, step_rule.lower_bound):
                    certificate = test.prove_within_noise(model, proposal)
                if certificate or not (is_noisy or test.is_negligible(proposal)):
                    break
                if (
                    attempt == 0
                    and not is_noisy
                    and (certificate := test.prove_with_long_step(model))
                ):
                    break
                if is_noisy:
                    logger.info(
                        "Noise attenuation: the model exceeds the centre's value, so the step is "
                        "enlarged"
                    )
                else:
                    logger.debug("The predicted decrease is negligible, so the step is enlarged")
                predicted = test.centre.value - proposal.value
                step_rule.adapt(Step(kind="noisy" if is_noisy else "short", predicted=predicted))
            else:
                certificate = proposal if test.is_stationary(proposal) else None
            method.last_master = SolvedMaster(certificate or proposal, model.cut_model)
        return None if certificate else proposal, was_noisy

    def _screen_trial_point(self, method: BundleMethod, proposal: Proposal) -> bool:
        predicted = max(method.centre.value - proposal.value, method.absolute_tolerance)
        return method.function.screen_trial_point(proposal.prices, SCREENING_FRACTION * predicted)


class _NonMonotone:
    """Evaluates every trial point, as a subgradient method needs. Any decrease moves the centre."""

    def __init__(self) -> None:
        self._next_check_evaluation_count = 0.0

    def run_iteration(self, method: BundleMethod) -> IterationInfo | None:
        """Take one step, or return None if a periodic test proves the centre optimal."""
        evaluation_count = method.function.evaluation_count
        with method.open_master() as (model, test):
            if evaluation_count >= self._next_check_evaluation_count:
                proposal, is_optimal = test.check_optimality(model, method.step_rule.lower_bound)
                method.last_master = SolvedMaster(proposal, model.cut_model)
                if is_optimal:
                    return None
                self._next_check_evaluation_count = (1 + OPTIMALITY_CHECK_GROWTH) * evaluation_count
                method.prune_bundle(PRUNE_NEVER)
            proposal = method.step_rule.propose(model, test.centre)
        predicted = method.centre.value - proposal.value
        kind = method.take_step(proposal, min_decrease=0.0)
        # A small predicted decrease is normal here, and must not count toward a stall.
        detector = method.stall_detector
        detector.record_iteration(method.centre.value, math.inf, method.absolute_tolerance)
        return IterationInfo(kind, predicted)

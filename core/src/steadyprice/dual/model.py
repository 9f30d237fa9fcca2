"""The model of F that masters minimize: the cutting-plane model plus the easy components."""

import logging
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from attrs import evolve

from steadyprice.arrays import Floats
from steadyprice.dual.cut_models.arc_flow import ArcFlowCutModel, MasterSize, should_use_arc_flow
from steadyprice.dual.cut_models.cuts import CutModel, Cuts
from steadyprice.dual.cut_models.segmented import build_segmented_model
from steadyprice.dual.easy_components.components import EasyComponents
from steadyprice.dual.easy_components.terms import BoxTerm, EasyTerm
from steadyprice.dual.master.problem import (
    LARGE_CUT_FACTOR,
    MasterProblem,
    MasterProblemError,
    MasterSolution,
)
from steadyprice.formulation.problem import get_output_coo
from steadyprice.protocols import Proposal

logger = logging.getLogger(__name__)

MAX_STEP = 1e9
"""A proximal parameter, in scaled units, at which the proximal term is numerically zero."""

SUBGRADIENT_STEP = 1e-5
"""A proximal parameter, in scaled units, whose aggregate cut is tangent to the model."""

STEP_REDUCTIONS = (1.0, 1e-2, 1e-4, 1e-6)
"""The factors on the step after solver failures: shorter steps are better conditioned."""

MASTER_RELATIVE_GAP = 0.2
"""The default relative gap of a master problem. A smaller gap saves no iterations."""

ACCURATE_RELATIVE_GAP = 1e-7

MAX_SLOPES_FOR_ACCURATE_SOLVE = 5000
"""Up to this number of cuts times prices, `ACCURATE_RELATIVE_GAP` costs no measurable time."""

MAX_PROJECTION_TRIALS = 30

BRACKETING_FACTOR = 3.0
"""Trial k of a projection changes the step by this factor to the power k, until bracketed."""

MASTER_FAILURE_MESSAGE = (
    "the master problem could not be solved; check the case for extreme numbers"
)


def _build_cut_model(
    cuts: Cuts,
    centre: Floats,
    easy_components: EasyComponents,
    *,
    segment_cuts: bool,
    prefer_arc_flow: bool,
) -> CutModel:
    if cuts.seams is not None and cuts.seams.ndim == 4:
        from steadyprice.dual.cut_models.two_stage import build_two_stage_model

        return build_two_stage_model(cuts, centre)
    scale = easy_components.scale
    max_slope = LARGE_CUT_FACTOR * scale.peak_energy * float(np.max(scale.commodity_rates))
    segments = build_segmented_model(cuts, centre, segment_cuts=segment_cuts, max_slope=max_slope)
    size = _measure_master(easy_components)
    if segment_cuts and should_use_arc_flow(segments, size, is_preferred=prefer_arc_flow):
        return ArcFlowCutModel.from_segments(segments, size)
    return segments


def _measure_master(easy_components: EasyComponents) -> MasterSize:
    """Count the rows of the master problem. A network has one balance for each island."""
    balance_count, period_count = easy_components.demand.shape
    limit_count = 0
    if (constraints := easy_components.flow_constraints) is not None:
        balance_count = int(constraints.island_labels.max()) + 1
        limit_count = len(constraints.rows.keys)
    easy_row_count = len(easy_components.formulation.row_lower)
    return MasterSize(balance_count * period_count + easy_row_count + limit_count, limit_count)


class DualModel:
    """The implementation of `Model` for one iteration.

    Attributes:
        cut_model: The cuts as columns of the master problem, which `Proposal.weights` index.
        lower_bound: The lower bound on F that `minimum` has proven, or minus infinity.
    """

    def __init__(
        self,
        cuts: Cuts,
        easy_components: EasyComponents,
        centre: Floats,
        absolute_gap: float,
        deadline: float,
        *,
        segment_cuts: bool,
        prefer_arc_flow: bool = False,
    ) -> None:
        """`absolute_gap` is the duality gap, in currency, that suffices for any master problem."""
        self._easy_components = easy_components
        self._scale = scale = easy_components.scale
        self._centre = centre
        self._absolute_gap = absolute_gap
        self._deadline = deadline
        self._step_scale = scale.price / scale.energy
        self._proposed_prices: list[Floats] = []
        self.cut_model = _build_cut_model(
            cuts,
            centre,
            easy_components,
            segment_cuts=segment_cuts,
            prefer_arc_flow=prefer_arc_flow,
        )
        self.lower_bound = -math.inf

    def value(self, prices: Floats) -> float:
        """Return the model's value."""
        prices = self._validate_prices(prices)
        return self.cut_model.compute_value(prices) + self._easy_components.compute_value(prices)

    def proximal_point(self, centre: Floats, step: float) -> Proposal:
        """Minimize `model(u) + ‖u − centre‖² / (2 step)`."""
        return self._solve_proximal(self._validate_prices(centre), step, MASTER_RELATIVE_GAP)

    def minimum(self) -> Proposal | None:
        """Minimize the model, or return None if no combination of its cuts meets the demand."""
        return self._minimum

    def minimum_within(self, centre: Floats, radius: Floats | float) -> Proposal:
        """Minimize the model over the box `|u − centre| ≤ radius`."""
        centre = self._validate_prices(centre)
        try:
            radii = np.broadcast_to(np.asarray(radius, float), centre.shape)
        except ValueError:
            raise ValueError(
                f"radius of shape {np.shape(radius)} does not broadcast to {centre.shape}"
            ) from None
        if not ((radii > 0) & np.isfinite(radii)).all():
            raise ValueError(f"radius must be finite and positive, got {radius!r:.60}")
        if (flow_constraints := self._easy_components.flow_constraints) is not None:
            distances = abs(flow_constraints.project_prices(centre) - centre)
            if (distances > radii / 2).any():
                flow_constraints.add_required_constraints(centre)
        if (abs(self._project_onto_domain(centre) - centre) > radii).any():
            raise ValueError("F is infinite at and near the centre of the box")
        with_box = self._easy_components.with_term(BoxTerm(centre - radii, centre + radii))
        # With this step, the proximal term is below the absolute gap over the whole box.
        step = min(float(np.vdot(radii, radii)) / self._absolute_gap, MAX_STEP * self._step_scale)
        return self._solve_proximal(centre, step, MASTER_RELATIVE_GAP, with_box)

    def projection(
        self, centre: Floats, level: float, *, step: float | None = None, accuracy: float = 1e-3
    ) -> Proposal:
        """Return the prices nearest to `centre` at which the model is at most `level`."""
        centre = self._validate_prices(centre)
        if not math.isfinite(level):
            raise ValueError(f"level must be finite, got {level!r}")
        if not accuracy > 0:
            raise ValueError(f"accuracy must be positive, got {accuracy!r}")
        decrease = self.value(self._project_onto_domain(centre)) - level
        if decrease <= 0:
            return self.proposal_at(centre)
        relative_gap = min(MASTER_RELATIVE_GAP, accuracy / 3)
        projection = LevelProjection(
            partial(self._solve_proximal, centre, relative_gap=relative_gap),
            self.minimum,
            level,
            tolerance=max(accuracy * decrease, self._absolute_gap),
            max_step=MAX_STEP * self._step_scale,
        )
        return projection.find_projection(step or self._step_scale)

    def proposal_at(self, prices: Floats) -> Proposal:
        """Return a proposal at the projection of `prices` onto the domain of F.

        Its slope sums the active cuts and a subgradient of the easy components, which comes from a
        very short proximal step on those alone.
        """
        prices = self._project_onto_domain(self._validate_prices(prices))
        prices, value = self._zero_reserve_prices(prices, self._absolute_gap)
        weights = self.cut_model.compute_maximizing_weights(prices)
        supply, _ = self.cut_model.compute_aggregate_cut(weights)
        for step in self._step_scale * SUBGRADIENT_STEP * np.array([1.0, 1e1, 1e2, 1e3]):
            problem = self._build_problem(prices, step, 1e-9 * step * self._scale.energy**2, 0.0)
            without_cuts = problem._replace(
                group_indices=problem.group_indices[:0],
                slopes=problem.slopes.select_rows(np.zeros(len(weights), bool)),
                linearization_errors=problem.linearization_errors[:0],
                flow_conservation=None,
                group_parents=None,
                demand=self._easy_components.demand - supply,
            )
            if solution := self._easy_components.solve_master(without_cuts):
                return self._build_proposal(prices, value, solution._replace(weights=weights), 0.0)
        raise MasterProblemError(MASTER_FAILURE_MESSAGE)

    def validate_proposal(self, proposal: Proposal) -> Proposal:
        """Return a master's `proposal`, with its prices projected onto the domain of F.

        Raises:
            ValueError: The shapes of its arrays do not match this model.
        """
        variable_count = self._easy_components.formulation.size
        if self._easy_components.flow_constraints is not None:
            variable_count += self._centre.size
        for name, expected_shape in (
            ("slope", self._centre.shape),
            ("weights", self.cut_model.costs.shape),
            ("variables", (variable_count,)),
        ):
            if (shape := np.shape(getattr(proposal, name))) != expected_shape:
                raise ValueError(
                    f"its proposal has {name} of shape {shape}; expected {expected_shape}. To "
                    "evaluate arbitrary prices, return model.proposal_at(prices)"
                )
        if any(np.array_equal(proposal.prices, prices) for prices in self._proposed_prices):
            return proposal
        prices = self._project_onto_domain(self._validate_prices(proposal.prices))
        if abs(prices - proposal.prices).max() > 1e-9 * self._scale.price:
            return self.proposal_at(prices)
        return evolve(proposal, prices=prices)

    @cached_property
    def _minimum(self) -> Proposal | None:
        step = MAX_STEP * self._step_scale
        problem = self._build_problem(self._centre, step, 1e-2 * self._absolute_gap, 1e-9)
        proposal = self._solve_problem(problem)
        if proposal is None:
            return None
        if self._scale.convert_to_energy(proposal.slope).max() > 1e-8 * self._scale.energy:
            return None
        self.lower_bound = proposal.value - proposal.gap
        return proposal

    def _solve_proximal(
        self,
        centre: Floats,
        step: float,
        relative_gap: float,
        with_box: EasyComponents | None = None,
    ) -> Proposal:
        if not 0 < step < math.inf:
            raise ValueError(f"step must be finite and positive, got {step!r}")
        is_small = max(len(self.cut_model.cuts), 1) * centre.size <= MAX_SLOPES_FOR_ACCURATE_SOLVE
        # An inaccurate solution may violate a constraint on the prices.
        if is_small or self._easy_components.is_constrained:
            relative_gap = ACCURATE_RELATIVE_GAP
        for factor in STEP_REDUCTIONS:
            if factor < 1:
                logger.info("The master problem failed; retrying with the step times %g", factor)
            problem = self._build_problem(centre, step * factor, self._absolute_gap, relative_gap)
            if proposal := self._solve_problem(problem, with_box):
                return proposal
        raise MasterProblemError(MASTER_FAILURE_MESSAGE)

    def _build_problem(
        self, centre: Floats, step: float, absolute_gap: float, relative_gap: float
    ) -> MasterProblem:
        cut_model = self.cut_model
        easy_components = self._easy_components
        centre = easy_components.project_onto_active_limits(centre)
        easy_value = easy_components.compute_profit(centre)
        if not np.isfinite(easy_value):
            easy_value = relative_gap = 0.0
        return MasterProblem(
            group_indices=cut_model.group_indices,
            slopes=cut_model.slopes,
            linearization_errors=cut_model.compute_linearization_errors(centre),
            demand=easy_components.demand - cut_model.base_slope,
            centre=centre,
            easy_component_value=easy_value,
            step=step,
            proximal_weights=easy_components.metric.weights,
            absolute_gap=absolute_gap,
            relative_gap=relative_gap,
            deadline=self._deadline,
            flow_conservation=cut_model.flow_conservation,
            group_parents=cut_model.group_parents,
        )

    def _solve_problem(
        self, problem: MasterProblem, with_box: EasyComponents | None = None
    ) -> Proposal | None:
        """The last term of `with_box` confines the prices, but is no part of the aggregate cut."""
        solution = (with_box or self._easy_components).solve_master(problem)
        if solution is None:
            return None
        box = None if with_box is None else with_box.terms[-1]
        trial_prices = problem.centre + solution.price_step
        if box is not None:
            trial_prices = box.project_prices(trial_prices)
        if (prices := self._easy_components.project_prices(trial_prices)) is None:
            return None
        prices, value = self._zero_reserve_prices(prices, problem.absolute_gap, box)
        variables = solution.values[: self._easy_components.formulation.size]
        return self._build_proposal(
            prices, value, solution._replace(values=variables), problem.step
        )

    def _zero_reserve_prices(
        self, prices: Floats, absolute_gap: float, box: EasyTerm | None = None
    ) -> tuple[Floats, float]:
        """Zero the prices of reserves without demand, unless the model's value rises.

        If that fails for all reserves together, each is tried separately: a nested reserve has a
        positive price although its own demand is zero. Return the prices and the model's value.
        """
        candidates = self._easy_components.is_zero_reserve_demand & (prices != 0)
        rows = np.flatnonzero(candidates.any(axis=1))
        if not len(rows):
            return prices, self.value(prices)
        masks = [candidates]
        if len(rows) > 1:
            masks += [candidates & (np.arange(len(prices)) == row)[:, None] for row in rows]
        zeros = np.zeros(prices.shape)
        if box is not None:
            zeros = box.project_prices(zeros)

        def compute_profit(prices: Floats) -> float:
            """Omit the congestion rent and the demand's term, which no mask changes."""
            easy_profit = self._easy_components.compute_profit(prices)
            return self.cut_model.compute_value(prices) + easy_profit

        profit = compute_profit(prices)
        for mask in masks:
            trial_prices = np.where(mask, zeros, prices)
            if (trial_profit := compute_profit(trial_prices)) <= profit + 1e-3 * absolute_gap:
                prices = trial_prices
                profit = trial_profit
                if mask is candidates:
                    break
        return prices, self.value(prices)

    def _build_proposal(
        self, prices: Floats, value: float, solution: MasterSolution, step: float
    ) -> Proposal:
        """The aggregate cut comes from the primal solution, so it is valid at any solver gap."""
        formulation = self._easy_components.formulation
        variables = solution.values
        supply, cost = self.cut_model.compute_aggregate_cut(solution.weights)
        slope = supply + (get_output_coo(formulation) @ variables).reshape(prices.shape)
        slope -= self._easy_components.demand
        cost += formulation.cost_of(variables) + solution.overload_cost
        if solution.net_imports is not None:
            slope += solution.net_imports
            variables = np.append(variables, solution.net_imports)
        self._proposed_prices.append(prices.copy())
        return Proposal(
            prices=prices,
            value=value,
            slope=slope,
            gap=value - (float(np.vdot(slope, prices)) - cost),
            weights=solution.weights,
            variables=variables,
            step=step,
        )

    def _project_onto_domain(self, prices: Floats) -> Floats:
        if (projected := self._easy_components.project_prices(prices)) is None:
            raise MasterProblemError(MASTER_FAILURE_MESSAGE)
        return projected

    def _validate_prices(self, prices: Floats) -> Floats:
        prices = np.asarray(prices, float)
        if prices.shape != self._centre.shape:
            raise ValueError(
                f"the model got prices of shape {prices.shape}; expected {self._centre.shape}"
            )
        if not np.isfinite(prices).all():
            raise ValueError("the model got prices that are not finite")
        return prices


class LevelProjection(NamedTuple):
    """The projection of a centre onto a level set of the model, by root finding on the step.

    By its KKT conditions, the projection is the proximal point whose step is the multiplier of the
    level constraint. The model's value at the proximal point decreases with the step.

    Attributes:
        proximal_point: Returns the proximal point for a step.
        minimum: Returns the model's minimum, if it has one.
        level: The target value, in currency.
        tolerance: A value between `level − tolerance` and `level` is accepted.
        max_step: The step beyond which the value no longer decreases.
    """

    proximal_point: Callable[[float], Proposal]
    minimum: Callable[[], Proposal | None]
    level: float
    tolerance: float
    max_step: float

    def find_projection(self, step: float) -> Proposal:
        """Search from `step`. If the level set is empty, return the lowest point found."""
        above: Proposal | None = None
        below: Proposal | None = None
        for count in range(1, MAX_PROJECTION_TRIALS + 1):
            try:
                trial = self.proximal_point(step)
            except MasterProblemError:
                # An empty level set leads to steps that are too long for any solver.
                if (best := below or above) is None:
                    raise
                return best
            if self.level - self.tolerance <= trial.value <= self.level:
                return trial
            if trial.value > self.level and below is None:
                if step >= self.max_step:
                    return trial
                if above is not None and (minimum := self._detect_empty_level_set(above, trial)):
                    return minimum
            if trial.value > self.level:
                above = trial
            else:
                below = trial
            if above is None or below is None:
                step = min(step * BRACKETING_FACTOR ** (-count if below else count), self.max_step)
            elif below.step <= (1 + 1e-9) * above.step:
                break
            else:
                step = self._interpolate_step(above, below)
        return below or trial

    def _detect_empty_level_set(self, previous: Proposal, trial: Proposal) -> Proposal | None:
        """Return the model's minimum if the value has stagnated and the minimum exceeds `level`."""
        if previous.value - trial.value > 0.1 * (trial.value - self.level):
            return None
        minimum = self.minimum()
        return minimum if minimum is not None and minimum.value > self.level else None

    def _interpolate_step(self, above: Proposal, below: Proposal) -> float:
        """Take a safeguarded secant step, in log scale while the bracket is wide."""
        fraction = (above.value - self.level + 0.5 * self.tolerance) / (above.value - below.value)
        if below.step > 2 * above.step:
            return float(above.step * (below.step / above.step) ** min(max(fraction, 0.2), 0.8))
        return above.step + (below.step - above.step) * min(max(fraction, 0.05), 0.95)

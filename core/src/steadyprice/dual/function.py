"""The function F = Θ + S: its evaluation by the oracles, and the bundle of the resulting cuts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from steadyprice.arrays import Floats, Indices, Mask
from steadyprice.dual.cut_models.cuts import Bundle, Cuts
from steadyprice.dual.easy_components.components import EasyComponents
from steadyprice.dual.easy_components.terms import EasyTerm
from steadyprice.dual.master.flow_constraints import ActiveFlowConstraints
from steadyprice.dual.master.problem import Scale
from steadyprice.dual.options import BundleOptions
from steadyprice.errors import PluginError
from steadyprice.oracles.evaluator import SubproblemEvaluator
from steadyprice.oracles.identical_units import IdenticalUnitGroups
from steadyprice.protocols import Answers, Penalty, Query, values_of

CUT_VIOLATION_REL_TOL = 1e-12
"""A new cut must exceed the model by this fraction of its terms, which is floating-point error."""


class Evaluation(NamedTuple):
    """An inexact evaluation of F, in currency.

    Attributes:
        prices: The point of evaluation.
        profits: Each component's value, from its best known schedule.
        upper_bounds: A proven upper bound on each component's value.
        easy_value: The value of the easy components.
        oracle_gap: The absolute gap that each unit's oracle was allowed.
    """

    prices: Floats
    profits: Floats
    upper_bounds: Floats
    easy_value: float
    oracle_gap: float

    @property
    def value(self) -> float:
        """The lower estimate of F."""
        return float(self.profits.sum()) + self.easy_value

    @property
    def error(self) -> float:
        """The oracle error: the true F is at most `value + error`."""
        return float(np.maximum(self.upper_bounds - self.profits, 0.0).sum())

    @property
    def misses_oracle_gap(self) -> bool:
        """Whether components whose gap exceeds `oracle_gap` cause over half of the error."""
        errors = self.upper_bounds - self.profits
        return bool(errors[errors > self.oracle_gap].sum() > 0.5 * self.error)


class DualFunction:
    """Evaluates F and stores the cuts.

    The components with cuts are the groups of identical units, followed by the black-box penalties.
    With `options.aggregate_cuts` the bundle has a single component instead. Each of its cuts is the
    sum of one evaluation's cuts, which it holds as its origin.

    Attributes:
        is_relaxed: Whether an oracle has returned a fractional solution. F is then the dual
            function of the relaxation.
        best_bound: The highest proven dual bound, without penalties, at any evaluated prices.
        notes: The oracles' warm-start state, for each unit of `evaluator`.
    """

    def __init__(
        self,
        evaluator: SubproblemEvaluator,
        ports: Indices,
        unit_groups: IdenticalUnitGroups,
        black_box_penalties: Sequence[tuple[int, Penalty]],
        easy_components: EasyComponents,
        options: BundleOptions,
    ) -> None:
        """`ports` holds the series indices that the cuts cover, of shape (groups, ports)."""
        self.evaluator = evaluator
        self._ports = ports
        self.unit_groups = unit_groups
        self.black_box_penalties = black_box_penalties
        self.easy_components = easy_components
        self.options = options
        self.is_relaxed = False
        self.best_bound = -math.inf
        self.notes: Sequence[object] | None = None
        self.evaluation_count = 0
        self._bundle: Bundle | None = None
        self._partial_warm_cuts: Cuts | None = None
        self._last_disaggregated_cuts: Cuts | None = None
        self._unit_errors = np.full(len(evaluator.units), np.inf)

    @property
    def bundle(self) -> Bundle:
        """The stored cuts. It exists once every component has a cut."""
        assert self._bundle is not None
        return self._bundle

    @property
    def scale(self) -> Scale:
        """The typical magnitudes of the case."""
        return self.easy_components.scale

    @property
    def flow_constraints(self) -> ActiveFlowConstraints | None:
        """The active flow limits, or None without lines."""
        return self.easy_components.flow_constraints

    @property
    def separable_term(self) -> EasyTerm:
        """The term of the mismatch costs and the `exact` units, which sets the price caps."""
        return self.easy_components.terms[0]

    @property
    def linking_terms(self) -> list[EasyTerm]:
        """The terms that link several prices: those of couplings and penalties."""
        return [term for term in self.easy_components.terms if term.name or term.shifts_demand]

    @property
    def coupling_constant_cost(self) -> float:
        """The couplings' cost that no price affects, such as the future cost of initial stocks."""
        return sum(term.formulation.offset for term in self.easy_components.terms if term.name)

    @property
    def inexact_unit_count(self) -> int:
        """The number of units with a nonzero gap in the last evaluation, and at least one."""
        return max(1, int(self.unit_groups.sizes[self._unit_errors != 0].sum()))

    @property
    def unit_cuts(self) -> Cuts | None:
        """The cuts that are feasible schedules, or None if cuts are aggregated."""
        if self.options.aggregate_cuts:
            return None
        cuts = self.bundle.cuts
        if self.is_relaxed:
            return cuts[np.array([origin is not None for origin in cuts.origins], bool)]
        if self.black_box_penalties:
            return cuts[cuts.component_indices < len(self.unit_groups)]
        return cuts

    def load_warm_start(
        self, unit_cuts: Cuts | None, notes: Sequence[object] | None, prices: Floats
    ) -> None:
        """Load the cuts and oracle state of an earlier solve, in which some units may lack cuts."""
        self.notes = notes
        if unit_cuts is None or self.options.aggregate_cuts:
            return
        if unit_cuts.component_count < len(self.unit_groups):
            self._partial_warm_cuts = unit_cuts
        else:
            penalty_cuts = self._build_penalty_cuts(prices)
            self._create_bundle(unit_cuts if penalty_cuts is None else unit_cuts + penalty_cuts)

    def evaluate(self, prices: Floats, oracle_gap: float, deadline: float) -> Evaluation:
        """Call the oracles, and add the cuts that the model violates.

        Args:
            prices: Prices at which F is finite.
            oracle_gap: The absolute gap allowed for each unit, in currency.
            deadline: The `time.time()` at which the oracles return their incumbents.
        """
        answers, unit_values = self._call_oracles(prices, oracle_gap, deadline)
        self.evaluation_count += 1
        group_sizes = self.unit_groups.sizes
        group_count = len(group_sizes)
        profits = -group_sizes * unit_values
        errors = group_sizes * self._unit_errors
        costs = group_sizes * answers.costs
        penalty_cuts = self._build_penalty_cuts(prices)
        if penalty_cuts is not None:
            profits = np.append(profits, penalty_cuts.compute_values(prices))
            costs = np.append(costs, penalty_cuts.costs)
            errors = np.append(errors, np.zeros(len(penalty_cuts)))
        upper_bounds = profits + errors

        is_violated = np.ones(len(profits), bool)
        if self._bundle is not None and not self.options.aggregate_cuts:
            model_values = self._bundle.compute_model_values(prices)
            is_violated = _mark_violated_cuts(profits, model_values, costs)
            if self.options.reuse_incumbents:
                profits = np.maximum(profits, model_values)
        cuts = self._build_unit_cuts(answers, np.flatnonzero(is_violated[:group_count]))
        if penalty_cuts is not None:
            cuts += penalty_cuts[is_violated[group_count:]]
        self._add_cuts(cuts, prices)

        easy_value = self.easy_components.compute_value(prices)
        self._update_best_bound(prices, float(upper_bounds[:group_count].sum()) + easy_value)
        return Evaluation(prices, profits, upper_bounds, easy_value, oracle_gap)

    def screen_trial_point(self, prices: Floats, min_violation: float) -> bool:
        """Evaluate only the fast oracles at `prices`.

        If their cuts' total violation exceeds `min_violation`, in currency, add them and return
        True.
        """
        query = Query(prices=self._gather_unit_prices(prices))
        group_indices, answers = self.evaluator.evaluate_fast(query)
        cuts = self._build_unit_cuts(answers, group_indices)
        cut_values = cuts.compute_values(prices)
        model_values = self.bundle.compute_model_values(prices)[group_indices]
        if (cut_values - model_values).clip(0).sum() <= min_violation:
            return False
        self.bundle.add_cuts(cuts[_mark_violated_cuts(cut_values, model_values, cuts.costs)])
        return True

    def disaggregate_cuts(self, cuts: Cuts, weights: Floats) -> tuple[Cuts, Floats]:
        """Convert weighted cuts of the bundle to weighted cuts of unit groups and penalties."""
        if not self.options.aggregate_cuts:
            return cuts, weights
        support = np.flatnonzero(weights > 1e-9)
        # Addition keeps each component's cuts in the order of the evaluations.
        merged: Cuts = sum(cuts.origins[support[1:]], start=cuts.origins[support[0]])
        return merged, np.resize(weights[support] / weights[support].sum(), len(merged))

    def _create_bundle(self, cuts: Cuts) -> None:
        price_count = self.easy_components.demand.size
        if cuts.seams is not None:
            price_count //= math.prod(cuts.seams.shape[2:-1])  # A cut serves every scenario.
        capacity = 20 * cuts.component_count + 4 * price_count + 50
        if self._partial_warm_cuts is not None:
            cuts = self._partial_warm_cuts + cuts
        self._bundle = Bundle(cuts, capacity)

    def _update_best_bound(self, prices: Floats, upper_bound: float) -> None:
        """`upper_bound` covers the units and the easy components, formulated penalties included."""
        terms = self.easy_components.terms
        penalty = sum(term.compute_value(prices) for term in terms if term.shifts_demand)
        self.best_bound = max(self.best_bound, penalty - upper_bound)

    def _add_cuts(self, cuts: Cuts, prices: Floats) -> None:
        if self.options.aggregate_cuts:
            self._last_disaggregated_cuts = cuts
            cuts = _sum_cuts(cuts, len(prices))
            if self._bundle is not None:
                model_values = self._bundle.compute_model_values(prices)
                cuts = cuts[
                    _mark_violated_cuts(cuts.compute_values(prices), model_values, cuts.costs)
                ]
        if self._bundle is None:
            self._create_bundle(cuts)
        else:
            self._bundle.add_cuts(cuts)

    def _call_oracles(
        self, prices: Floats, oracle_gap: float, deadline: float
    ) -> tuple[Answers, Floats]:
        """Return the subproblems' solutions and objective values."""
        query = Query(
            prices=self._gather_unit_prices(prices),
            slack=oracle_gap,
            starts=self._get_mip_starts(prices),
            deadline=deadline,
            relaxed=self.options.relax_subproblems,
            notes=self.notes,
        )
        answers = self.evaluator.evaluate_all(query)
        self.notes = answers.notes
        if answers.fractional is not None and answers.fractional.any():
            self.is_relaxed = True
        values = values_of(answers.outputs, answers.costs, query, self.evaluator.horizon)
        self._unit_errors = self.evaluator.compute_errors(values, answers)
        return answers, values

    def _gather_unit_prices(self, prices: Floats) -> Floats:
        """Return prices of shape (units, ports, periods), with zeros where the port is -1."""
        padded_prices = np.concatenate([prices, np.zeros((1, prices.shape[1]))])
        return padded_prices.take(self.evaluator.ports, axis=0)

    def _build_unit_cuts(self, answers: Answers, group_indices: Indices) -> Cuts:
        horizon = self.evaluator.horizon
        sizes = self.unit_groups.sizes[group_indices]
        series_indices = self._ports[group_indices]
        energy_factors = horizon.hours * sizes[:, None, None] * (series_indices >= 0)[..., None]
        slopes = energy_factors * answers.outputs[group_indices, : series_indices.shape[1]]
        commitments = map(answers.commitments.__getitem__, group_indices.tolist())
        origins = np.fromiter(commitments, object, len(group_indices))
        if answers.fractional is not None:
            origins[answers.fractional[group_indices]] = None
        seams = None
        if answers.seams is not None and not self.options.aggregate_cuts:
            seams = np.empty((len(group_indices), 2, *answers.seams.states.shape[1:]))
            seams[:, 0] = answers.seams.states[group_indices]
            seams[:, 1] = (answers.seams.costs[group_indices].T * sizes).T
        costs = sizes * answers.costs[group_indices]
        return Cuts(group_indices, series_indices, slopes, costs, origins, seams)

    def _get_mip_starts(self, prices: Floats) -> list[np.ndarray | None] | None:
        """Return each unit's best known commitment at `prices`, if some oracle can use it."""
        if self._bundle is None or not self.options.send_mip_starts:
            return None
        cuts = self._last_disaggregated_cuts
        if not self.options.aggregate_cuts:
            cuts = self._bundle.get_active_cuts(prices)
        return None if cuts is None else list(cuts.origins[: len(self.unit_groups)])

    def _build_penalty_cuts(self, prices: Floats) -> Cuts | None:
        if not self.black_box_penalties:
            return None
        count = len(self.black_box_penalties)
        series_indices = np.full((count, self._ports.shape[1]), -1)
        slopes = np.zeros((*series_indices.shape, prices.shape[1]))
        costs = np.zeros(count)
        for index, (row, penalty) in enumerate(self.black_box_penalties):
            value = penalty.value(prices[row])
            slope = np.asarray(penalty.subgradient(prices[row]))
            if slope.shape != prices[row].shape or not math.isfinite(value + slope.sum()):
                raise PluginError(
                    f"the penalty {type(penalty).__module__}.{type(penalty).__name__} must give a "
                    f"finite value and a finite subgradient of shape {prices[row].shape}"
                )
            series_indices[index, 0] = row
            slopes[index, 0] = slope
            costs[index] = slope @ prices[row] - value
        component_indices = len(self.unit_groups) + np.arange(count)
        return Cuts(component_indices, series_indices, slopes, costs, np.full(count, None))


def _mark_violated_cuts(cut_values: Floats, model_values: Floats, costs: Floats) -> Mask:
    tolerances: Floats = CUT_VIOLATION_REL_TOL * (np.abs(cut_values) + np.abs(costs))
    return cut_values > model_values + tolerances


def _sum_cuts(cuts: Cuts, series_count: int) -> Cuts:
    origin = np.empty(1, object)
    origin[0] = cuts
    slope = cuts.sum_slopes(np.ones(len(cuts)), series_count)
    cost = cuts.costs.sum(keepdims=True)
    return Cuts(np.zeros(1, np.intp), np.arange(series_count)[None], slope[None], cost, origin)

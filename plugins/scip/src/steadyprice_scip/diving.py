"""A diving heuristic that rounds the LP relaxation in time order.

The LP is solved again after each rounding, so later periods compensate for the water or energy that
earlier ones used. On long cascades this finds better schedules in seconds than branch and bound
does in minutes. To improve an incumbent, it fixes the integer variables on which the incumbent and
the LP agree, as RINS does, and dives over the rest.
"""

import math
import time
from collections import Counter
from itertools import pairwise

import numpy as np
from attrs import evolve, frozen
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from steadyprice.formulation import Formulation
from steadyprice.protocols import Floats, Indices, Mask
from steadyprice.recovery import Presolved, presolve
from steadyprice_scip.relaxation import Relaxation, solve_dispatch

_INTEGRALITY_TOLERANCE = 1e-6
"""Values within this distance of an integer count as that integer, as in HiGHS and SCIP."""

_UNFIXED_PERIODS = 4
"""The number of periods before the first fractional one that stay free."""

_FREE_INTEGERS_PER_WINDOW = 150

_MIN_WINDOW_PERIODS = 12
"""The minimum average window length. A dive needs some periods to rejoin the incumbent."""

_WINDOW_MARGIN_PERIODS = 16
"""Periods around a window in which the continuous variables stay free."""

_FULL_DIVE_TOLERANCE_FACTOR = 10
"""Multiplies the tolerance of a dive over the full horizon, whose probing LPs are expensive."""

_GOLDEN_RATIO = 0.618
"""Successive multiples spread the window edges evenly."""


@frozen(kw_only=True, eq=False)
class DivingHeuristic:
    """The dives that start from one optimal solution of the relaxation.

    Attributes:
        relaxation: The LP, just solved.
        lp_solution: Its optimal solution.
        period_count: The length of the horizon.
        tolerance: The cost increase that a dive accepts in one step without probing.
        deadline: A `time.time()`.
    """

    relaxation: Relaxation
    lp_solution: Floats
    period_count: int
    tolerance: float
    deadline: float

    def find_initial_schedule(self) -> Floats | None:
        """Return a first feasible schedule, or None if the dive fails."""
        schedule = self._round_down()
        if schedule is None:
            return None
        return evolve(self, tolerance=math.inf).improve_over_horizon(schedule)

    def improve_over_horizon(self, schedule: Floats) -> Floats:
        """Return `schedule` or a better one, by one dive over the full horizon.

        Fixing the variables on which it agrees with the LP leaves about a third of a valley.
        """
        coarse = evolve(self, tolerance=_FULL_DIVE_TOLERANCE_FACTOR * self.tolerance)
        is_free = self._find_disagreements(schedule)
        return coarse._dive_in_windows(schedule, is_free, [0, self.period_count])

    def improve_by_windows(self, schedule: Floats, dive_count: int) -> Floats:
        """Return `schedule` or a better one, by a dive over each window of periods in turn.

        The LPs are smaller, and a failure in one window does not undo the gain in another. But
        water cannot move far in time, so `schedule` should roughly suit the prices.

        Args:
            schedule: The values of all variables.
            dive_count: The number of earlier dives for this unit, which shifts the window edges.
        """
        is_free = self._find_disagreements(schedule)
        if dive_count > 1:  # The disagreements are exhausted, so also free each switching time.
            integer = self.relaxation.problem.integer
            switches = np.diff(np.rint(schedule[integer]), prepend=0) != 0
            is_free[integer] |= switches | np.roll(switches, -1)
        edges = self._compute_window_edges(self._infer_periods()[is_free], dive_count)
        return self._dive_in_windows(schedule, is_free, edges)

    def _round_down(self) -> Floats | None:
        """Dive with the LP solution's floor as upper bounds, and if that fails, without them."""
        problem = self.relaxation.problem
        periods = self._infer_periods()
        floors = np.floor(self.lp_solution + _INTEGRALITY_TOLERANCE)
        presolved = presolve(
            evolve(problem, upper=np.where(problem.integer, floors, problem.upper))
        )
        relaxation = Relaxation(presolved.formulation)
        if (lp_solution := relaxation.solve()) is not None:
            integer_columns = presolved.columns[presolved.formulation.integer]
            dive = Dive(relaxation, periods[integer_columns], math.inf, deadline=0.0)
            if (values := dive.find_schedule(lp_solution, cutoff=math.inf)) is not None:
                schedule = presolved.expand(values)
                # The presolve ignores integrality, and may have fixed a variable at a fraction.
                if _is_integral(schedule[problem.integer]):
                    return schedule
        dive = Dive(self.relaxation, periods[problem.integer], math.inf, deadline=0.0)
        return dive.find_schedule(self.lp_solution, cutoff=math.inf)

    def _find_disagreements(self, schedule: Floats) -> Mask:
        differs = abs(self.lp_solution - schedule) > _INTEGRALITY_TOLERANCE
        return self.relaxation.problem.integer & differs

    def _compute_window_edges(self, free_periods: Indices, dive_count: int) -> list[int]:
        """Return the edges of windows with about equal numbers of `free_periods`."""
        window_count = min(
            math.ceil(len(free_periods) / _FREE_INTEGERS_PER_WINDOW),
            self.period_count // _MIN_WINDOW_PERIODS,
        )
        shift = (0.5 + dive_count * _GOLDEN_RATIO) % 1 - 0.5
        quantiles = (np.arange(1, window_count) + shift) / max(window_count, 1)
        inner_edges = np.sort(free_periods)[(quantiles * len(free_periods)).astype(int)]
        return [0, *inner_edges.tolist(), self.period_count]

    def _dive_in_windows(self, schedule: Floats, is_free: Mask, edges: list[int]) -> Floats:
        """Dive over the free variables of each window in turn, keeping each improvement."""
        problem = self.relaxation.problem
        periods = self._infer_periods()
        presolved = _fix_and_presolve(problem, schedule, problem.integer & ~is_free)
        values = start = schedule[presolved.columns]
        for first, end in pairwise(edges):
            if time.time() < self.deadline:
                is_fixed = _mark_outside_window(problem, periods, first, end)
                window = _fix_and_presolve(
                    presolved.formulation, values, is_fixed[presolved.columns]
                )
                columns = window.columns
                improved = self._run_guided_dive(
                    window.formulation, values[columns], periods[presolved.columns[columns]]
                )
                values = values if improved is None else window.expand(improved)
        if values is start:
            return schedule
        dispatched = solve_dispatch(problem, presolved.expand(values)[problem.integer])
        return schedule if dispatched is None else dispatched

    def _run_guided_dive(
        self, problem: Formulation, schedule: Floats, periods: Indices
    ) -> Floats | None:
        """Return a schedule that is better than `schedule`, which guides the dive, or None."""
        if not (integer := problem.integer).any():
            return None
        aggregated = aggregate_variables(problem, schedule)
        relaxation = Relaxation(aggregated.formulation)
        if (lp_solution := relaxation.solve(self.deadline)) is None:
            return None
        guide = np.rint(schedule[integer])
        dive = Dive(relaxation, periods[integer], self.tolerance, self.deadline, guide)
        improved = dive.find_schedule(lp_solution, cutoff=problem.cost_of(schedule))
        return None if improved is None else aggregated.expand_solution(improved)

    def _infer_periods(self) -> Indices:
        """Return a period for each variable, which is meaningful only for the integer ones.

        Those usually come in vectors over the horizon. If not, only the rounding order suffers.
        """
        return (np.cumsum(self.relaxation.problem.integer) - 1) % self.period_count


@frozen(eq=False)
class _Node:
    """Bounds on the integer variables, and their values and the cost in the LP optimum."""

    lower: Floats
    upper: Floats
    values: Floats
    cost: float


class Dive:
    """One depth-first search for a good schedule.

    Args:
        relaxation: The LP, just solved.
        periods: The period of each integer variable.
        tolerance: A rounding that costs more is done one variable at a time, probing both
            directions.
        deadline: After this `time.time()`, all remaining variables are rounded down at once.
        guide: The integer variables of a feasible schedule, used to escape an infeasible node.
    """

    def __init__(
        self,
        relaxation: Relaxation,
        periods: Indices,
        tolerance: float,
        deadline: float,
        guide: Floats | None = None,
    ) -> None:
        self._relaxation = relaxation
        self._tolerance = tolerance
        self._deadline = deadline
        self._problem = problem = relaxation.problem
        self._periods = periods
        self._guide = guide
        self._output_coefficients = abs(problem.outputs).sum(axis=0)[problem.integer]
        self._root_lower = problem.lower[problem.integer]
        self._root_upper = problem.upper[problem.integer]
        # About twice the typical step count. A dive that needs more keeps backtracking.
        self._max_normal_steps = 10 + 3 * int(periods.max(initial=0) + 1) + len(periods) // 8
        self._backtrack_counts = Counter[int]()

    def find_schedule(self, lp_solution: Floats, cutoff: float) -> Floats | None:
        """Return a schedule, or None if the dive fails or its cost reaches `cutoff`."""
        problem = self._problem
        values = lp_solution[problem.integer]
        node = _Node(self._root_lower, self._root_upper, values, problem.cost_of(lp_solution))
        for step_index in range(2 * self._max_normal_steps):
            if not _get_fractional_parts(node).any():
                return solve_dispatch(problem, node.values)
            is_within_limits = step_index < self._max_normal_steps and time.time() < self._deadline
            take_step = self._round_period if is_within_limits else self._round_all_down
            if (child := take_step(node)) is None or child.cost >= cutoff:
                break
            node = child
        return None

    def _round_period(self, node: _Node) -> _Node | None:
        """Round the earliest period with fractional variables, preserving their sum."""
        fractions = _get_fractional_parts(node)
        period = int(self._periods[fractions > 0].min())
        fractional = np.flatnonzero((fractions > 0) & (self._periods == period))
        fractional = fractional[np.argsort(-fractions[fractional].round(6), kind="stable")]
        up_count = round(fractions[fractional].sum() + _INTEGRALITY_TOLERANCE)
        up = fractional[:up_count]
        down = fractional[up_count:]
        child = self._solve_rounded(node, period, up, down, cutoff=node.cost + self._tolerance)
        child = child or self._round_variable(node, period, fractional)
        return child or self._backtrack_from(node, period, fractional)

    def _backtrack_from(self, node: _Node, period: int, fractional: Indices) -> _Node | None:
        """Round down, and free more and more earlier periods until the LP is feasible."""
        lower, upper = self._compute_bounds(node, period, up=fractional[:0], down=fractional)
        # After each failure in this period, the guide is followed over more periods.
        first_guided = period - _UNFIXED_PERIODS * self._backtrack_counts[period]
        is_guided = (first_guided <= self._periods) & (self._periods <= period)
        self._backtrack_counts[period] += 1
        child = None
        first_free_period = period
        while child is None and first_free_period >= 0:
            first_free_period -= max(_UNFIXED_PERIODS, 3 * (period - first_free_period))
            is_fixed = self._periods < first_free_period
            child = self._solve_node(np.where(is_fixed, lower, self._root_lower), upper)
            if child is None and self._guide is not None:
                fixed_values = np.where(is_guided, self._guide, np.rint(node.values))
                root_bounds = [self._root_lower, self._root_upper]
                child = self._solve_node(*np.where(is_guided | is_fixed, fixed_values, root_bounds))
        return child

    def _round_variable(self, node: _Node, period: int, fractional: Indices) -> _Node | None:
        """Round the variable with the most fractional MW, in the cheaper direction."""
        fractions = _get_fractional_parts(node)[fractional]
        distances = np.minimum(fractions, 1 - fractions)
        selected = np.argmax(distances * self._output_coefficients[fractional])
        selection = fractional[[selected]]
        empty = fractional[:0]
        up, down = (selection, empty) if fractions[selected] > 0.5 else (empty, selection)
        nearest_child = self._solve_rounded(node, period, up, down)
        if _get_cost(nearest_child) - node.cost < self._tolerance / 4:
            return nearest_child
        other_child = self._solve_rounded(node, period, down, up, cutoff=_get_cost(nearest_child))
        return other_child or nearest_child

    def _round_all_down(self, node: _Node) -> _Node | None:
        floors = np.floor(node.values + _INTEGRALITY_TOLERANCE)
        return self._solve_node(self._root_lower, floors) or self._round_period(node)

    def _solve_rounded(
        self, node: _Node, period: int, up: Indices, down: Indices, cutoff: float = math.inf
    ) -> _Node | None:
        return self._solve_node(*self._compute_bounds(node, period, up, down), cutoff)

    def _compute_bounds(
        self, node: _Node, period: int, up: Indices, down: Indices
    ) -> tuple[Floats, Floats]:
        is_past = self._periods < period - _UNFIXED_PERIODS
        lower, upper = np.where(is_past, np.rint(node.values), [node.lower, node.upper])
        lower[up] = np.ceil(node.values[up])
        upper[down] = np.floor(node.values[down])
        return lower, upper

    def _solve_node(self, lower: Floats, upper: Floats, cutoff: float = math.inf) -> _Node | None:
        """Return the LP optimum within the bounds, or None unless it costs less than `cutoff`."""
        self._relaxation.set_integer_bounds(lower, upper)
        values = self._relaxation.solve(cutoff=cutoff)
        if values is None or (cost := self._problem.cost_of(values)) >= cutoff:
            return None
        return _Node(lower, upper, values[self._problem.integer], cost)


def _get_fractional_parts(node: _Node) -> Floats:
    fractions = node.values - np.floor(node.values + _INTEGRALITY_TOLERANCE)
    return np.where(fractions > _INTEGRALITY_TOLERANCE, fractions, 0.0)


def _get_cost(node: _Node | None) -> float:
    return math.inf if node is None else node.cost


def _is_integral(values: Floats) -> bool:
    return bool((abs(values - values.round()) <= _INTEGRALITY_TOLERANCE).all())


def _mark_outside_window(problem: Formulation, periods: Indices, first: int, end: int) -> Mask:
    """Mark the integers outside `first:end`, and costed variables linked only to distant ones."""
    pattern = abs(problem.matrix)

    def find_neighbours(variables: Mask) -> Mask:
        is_neighbour: Mask = (pattern @ variables) @ pattern > 0
        return is_neighbour

    is_outside = problem.integer & ((periods < first) | (end <= periods))
    is_nearby = (
        problem.integer
        & (first - _WINDOW_MARGIN_PERIODS <= periods)
        & (periods < end + _WINDOW_MARGIN_PERIODS)
    )
    has_cost = ~problem.integer & (problem.cost != 0)
    is_fixed: Mask = is_outside | (
        has_cost & find_neighbours(is_outside) & ~find_neighbours(is_nearby)
    )
    return is_fixed


def _fix_and_presolve(problem: Formulation, schedule: Floats, is_fixed: Mask) -> Presolved:
    """Fix the variables in `is_fixed` at their values in `schedule`, and presolve."""
    fixed_values = np.where(problem.integer, np.rint(schedule), schedule)
    lower, upper = np.where(is_fixed, fixed_values, [problem.lower, problem.upper])
    return presolve(evolve(problem, lower=lower, upper=upper))


@frozen(eq=False)
class AggregatedProblem:
    """A problem with one variable for each aggregate. Integer variables keep their order.

    Attributes:
        formulation: The smaller problem.
        aggregate_indices: The aggregate of each original variable.
        offsets: The original variables when all aggregates are zero.
    """

    formulation: Formulation
    aggregate_indices: Indices
    offsets: Floats

    def expand_solution(self, values: Floats) -> Floats:
        """Return the original variables, given the `values` of the aggregates."""
        return self.offsets + values[self.aggregate_indices]


def aggregate_variables(problem: Formulation, schedule: Floats) -> AggregatedProblem:
    """Substitute out the rows `x − y = constant`, given a `schedule` that satisfies them.

    Outside a dive's window all flows are fixed, so a reservoir's volumes there differ by constants.
    Aggregating them leaves less than half of the LP.
    """
    if problem.cones or problem.quadratic.any():
        return AggregatedProblem(problem, np.arange(problem.size), np.zeros(problem.size))
    matrix = problem.matrix
    doubleton_rows = np.flatnonzero(
        (np.diff(matrix.indptr) == 2) & (problem.row_lower == problem.row_upper)
    )
    entry_indices = matrix.indptr[doubleton_rows] + np.array([[0], [1]])
    column_pairs = matrix.indices[entry_indices]
    is_difference_row = (matrix.data[entry_indices].sum(axis=0) == 0) & ~problem.integer[
        column_pairs
    ].any(axis=0)
    graph = csr_array(
        (np.ones(is_difference_row.sum()), tuple(column_pairs[:, is_difference_row])),
        (problem.size, problem.size),
    )
    aggregate_count, aggregate_indices = connected_components(graph, directed=False)

    offsets = np.where(np.bincount(aggregate_indices)[aggregate_indices] > 1, schedule, 0.0)
    membership = csr_array((np.ones(problem.size), (np.arange(problem.size), aggregate_indices)))
    lower = np.full(aggregate_count, -np.inf)
    upper = np.full(aggregate_count, np.inf)
    np.maximum.at(lower, aggregate_indices, problem.lower - offsets)
    np.minimum.at(upper, aggregate_indices, problem.upper - offsets)
    remaining_rows = np.setdiff1d(np.arange(matrix.shape[0]), doubleton_rows[is_difference_row])
    remaining_matrix = matrix[remaining_rows]
    aggregated = Formulation(
        cost=np.bincount(aggregate_indices, problem.cost).astype(float),
        quadratic=np.zeros(aggregate_count),
        offset=problem.cost_of(offsets),
        lower=lower,
        upper=np.maximum(lower, upper),  # The schedule may violate a bound within tolerance.
        integer=problem.integer @ membership > 0,
        matrix=remaining_matrix @ membership,
        row_lower=problem.row_lower[remaining_rows] - remaining_matrix @ offsets,
        row_upper=problem.row_upper[remaining_rows] - remaining_matrix @ offsets,
        outputs=problem.outputs @ membership,
    )
    return AggregatedProblem(aggregated, aggregate_indices.astype(np.intp), offsets)

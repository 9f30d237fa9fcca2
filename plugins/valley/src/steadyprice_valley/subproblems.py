"""Answering a query: a bound from a relaxation, and a verified schedule from the search.

The flow network gives the bound of most queries. The full LP gives it when a query allows no gap,
and in every query if the network lacks some of the valley's costs or outputs.
"""

import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from attrs import evolve

from steadyprice.case import Horizon, Valley
from steadyprice.formulation import Formulation
from steadyprice.protocols import Answers, Commitment, Floats, Mask, Pull, Query
from steadyprice_valley.linear_programs import LpSolution, PersistentLp, Verifier, solve_lp
from steadyprice_valley.network import FlowNetwork, Snapshot
from steadyprice_valley.search import Effort, ScheduleSearch

if TYPE_CHECKING:
    from steadyprice_valley.oracle import ValleyOracle

_ROUNDOFF_TOLERANCE = 1e-10
"""The gap that counts as zero, as a fraction of the magnitude of the objective's terms."""

_STALE_GAP_FACTOR = 1.5
"""If a query allows no gap, a MIP start within this multiple of the previous gap needs no dive.

Other queries use 1: a schedule that is worse than the centre's would look like a serious step."""

_WIDE_RELATIVE_GAP = 0.01
"""Above this fraction of the gross revenue, a query that allows no gap gets a second dive."""

_TIE_BIAS = 1e-6
"""An `Effort.spill_bias` that only breaks ties, so that two passes break them differently."""

_MAX_TINY_INTEGERS = 200
"""A batch with at most this many binaries defers every valley whose gap exceeds the query's."""

_MIN_DEFERRED_RELATIVE_GAP = 0.001
_MIN_DEFERRED_GAP_SHARE = 0.12
"""When a query allows no gap, a valley that suits branch and bound is deferred if its gap is at
least these fractions of its gross revenue and of the batch's gap."""

_MAX_SMALL_INTEGERS = 300
_MAX_RUN_OF_RIVER_INTEGERS = 1300
"""A valley suits branch and bound up to the first number of binaries. With a plant that has no
storage, it does up to the second: its relaxation is then weak, and presolve tightens it quickly."""


def has_valley_structure(valley: Valley, horizon: Horizon) -> bool:
    """Return whether the formulation is that of a `Valley`, extended at most by linear terms."""
    if type(valley).formulate is Valley.formulate:
        return True
    extended = valley.formulate(horizon)
    base = Valley.formulate(valley, horizon)
    if extended.cones or extended.quadratic.any() or extended.integer[base.size :].any():
        return False
    row_count = len(base.row_lower)
    if extended.size < base.size or len(extended.row_lower) < row_count:
        return False
    base_rows = extended.matrix[:row_count]
    return (
        base.series.keys() <= extended.series.keys()
        and base.named_rows.keys() <= extended.named_rows.keys()
        and np.array_equal(extended.integer[: base.size], base.integer)
        and np.array_equal(extended.row_lower[:row_count], base.row_lower)
        and np.array_equal(extended.row_upper[:row_count], base.row_upper)
        and not base_rows[:, base.size :].count_nonzero()
        and not (base_rows[:, : base.size] - base.matrix).count_nonzero()
    )


class ValleySolution(NamedTuple):
    """The variables of a schedule or of a relaxation, if there are any, and a proven bound.

    `gap` is the schedule's objective minus the bound.
    """

    values: Floats | None
    bound: float
    is_fractional: bool = False
    gap: float = 0.0


class ValleySubproblems:
    """The subproblems of a batch of valleys, which are solved on `Query.thread_count` threads."""

    def __init__(self, settings: ValleyOracle, valleys: Sequence[Valley], horizon: Horizon) -> None:
        self._subproblems = [ValleySubproblem(settings, valley, horizon) for valley in valleys]
        self._defer = settings.defer
        self._hours = horizon.hours
        sizes = [subproblem.formulation.size for subproblem in self._subproblems]
        self._largest_first = sorted(range(len(sizes)), key=lambda index: -sizes[index])

    def answer(self, query: Query) -> Answers:
        """Return a schedule and a proven bound for each valley, or defer it."""
        solutions = self._solve_all(query)
        outputs = np.zeros(query.prices.shape)
        costs = np.zeros(len(outputs))
        commitments: list[Commitment] = []
        for index, (subproblem, solution) in enumerate(
            zip(self._subproblems, solutions, strict=True)
        ):
            formulation = subproblem.formulation
            values = np.zeros(formulation.size) if solution.values is None else solution.values
            unit_outputs = (formulation.outputs @ values).reshape(-1, outputs.shape[-1])
            outputs[index, : len(unit_outputs)] = unit_outputs
            costs[index] = math.inf if solution.values is None else formulation.cost_of(values)
            commitments.append(np.rint(values[formulation.integer]).astype(np.int32))
        return Answers(
            outputs=outputs,
            costs=costs,
            bounds=np.array([solution.bound for solution in solutions]),
            commitments=commitments,
            fractional=np.array([solution.is_fractional for solution in solutions]),
            deferred=np.isinf(costs) | self._select_for_tightening(solutions, outputs, query),
        )

    def _select_for_tightening(
        self, solutions: Sequence[ValleySolution], outputs: Floats, query: Query
    ) -> Mask:
        """Mark the valleys whose gap branch and bound is likely to reduce at little cost."""
        gaps = np.array([solution.gap for solution in solutions])
        is_open: Mask = (gaps > query.slack) & (self._defer and time.time() < query.deadline)
        integer_counts = np.array([subproblem.integer_count for subproblem in self._subproblems])
        if integer_counts.sum() <= _MAX_TINY_INTEGERS:
            return is_open
        gross_revenues = self._hours * abs(query.prices * outputs).sum(axis=(1, 2))
        is_open &= query.slack == 0 and query.pull is None
        is_open &= gaps >= _MIN_DEFERRED_RELATIVE_GAP * gross_revenues
        is_open &= gaps >= _MIN_DEFERRED_GAP_SHARE * gaps.sum()
        for index in np.flatnonzero(is_open).tolist():
            is_open[index] = self._subproblems[index].suits_branch_and_bound()
        return is_open

    def _solve_all(self, query: Query) -> list[ValleySolution]:
        tasks = [
            partial(subproblem.solve, query, index)
            for index, subproblem in enumerate(self._subproblems)
        ]
        if min(query.thread_count, len(tasks)) <= 1:
            return [task() for task in tasks]
        executor = ThreadPoolExecutor(query.thread_count, "valley")
        try:
            futures = {index: executor.submit(tasks[index]) for index in self._largest_first}
            return [futures[index].result() for index in range(len(tasks))]
        finally:
            executor.shutdown(cancel_futures=True)


class Incumbent:
    """The best verified schedule for one query.

    Attributes:
        problem: The formulation, with the revenue subtracted from its cost.
        pull: The proximal term, for a batch of this one unit.
    """

    def __init__(self, problem: Formulation, pull: Pull | None) -> None:
        self.problem = problem
        self.pull = pull
        self.values: Floats | None = None
        self.objective = math.inf
        self._dispatched = set[bytes]()

    def update(self, values: Floats | None) -> None:
        """Keep the feasible `values` if they are better."""
        if values is None:
            return
        objective = self.problem.cost_of(values)
        if self.pull is not None:
            outputs = (self.problem.outputs @ values).reshape(self.pull.kinks.shape[:3])
            objective += float(self.pull.charge(outputs)[0])
        if objective < self.objective:
            self.values = values
            self.objective = objective

    def dispatch(self, commitment: Commitment) -> None:
        """Optimize the continuous variables for `commitment` in the full formulation, once."""
        if commitment.tobytes() not in self._dispatched:
            self._dispatched.add(commitment.tobytes())
            problem = self.problem if self.pull is None else self.pull.apply(self.problem, 0)
            values = solve_lp(problem.committed(commitment))
            self.update(None if values is None else values[: self.problem.size])

    def is_within(self, bound: float, allowed_gap: float) -> bool:
        """Return whether there is a schedule, and it is within `allowed_gap` of `bound`."""
        if self.values is None:
            return False
        roundoff = _ROUNDOFF_TOLERANCE * float(abs(self.problem.cost) @ abs(self.values))
        return self.objective - bound <= allowed_gap + roundoff


class ValleySubproblem:
    """One valley's models, which persist between queries.

    A *side column* is a variable outside the network that has a cost or an output.

    Attributes:
        integer_count: The number of binaries that their bounds do not fix.
    """

    def __init__(self, settings: ValleyOracle, valley: Valley, horizon: Horizon) -> None:
        self.formulation = formulation = valley.formulate(horizon)
        self._beam_width = settings.beam_width
        self._valley = valley
        self._port_count = len(valley.ports)
        self._revenue_matrix = (horizon.hours * formulation.outputs.T).tocsr()
        is_free = formulation.lower < formulation.upper
        self.integer_count = int((formulation.integer & is_free).sum())
        self._network = FlowNetwork(valley, formulation, horizon)
        self._relaxed_state: Snapshot | None = None
        self._previous_gap = 0.0
        has_value = (formulation.cost != 0) | (np.diff(self._revenue_matrix.indptr) > 0)
        self._is_side_column = has_value & ~self._network.is_network_column
        self._has_side_columns = bool(self._is_side_column.any())

    def solve(self, query: Query, index: int) -> ValleySolution:
        """Solve the valley at position `index` of `query`."""
        ports = slice(index, index + 1), slice(self._port_count)
        costs = self.formulation.cost - self._revenue_matrix @ query.prices[ports].ravel()
        pull = None
        if query.pull is not None and query.pull.weights[ports].any():
            pull = Pull(query.pull.kinks[ports], query.pull.weights[ports])
        incumbent = Incumbent(evolve(self.formulation, cost=costs), pull)
        if pull is not None and not self.integer_count:
            incumbent.dispatch(self.formulation.lower[self.formulation.integer].astype(np.int32))
            return ValleySolution(incumbent.values, _get_lp_bound(incumbent))
        may_relax = query.relaxed and pull is None
        if self._has_side_columns:
            if (lp_solution := self._lp.solve(costs, math.inf)) is None:
                return ValleySolution(None, -math.inf)
            bound = incumbent.problem.cost_of(lp_solution.values)
            binaries = lp_solution.values[self.formulation.integer]
            is_fractional = bool((abs(binaries - binaries.round()) > _ROUNDOFF_TOLERANCE).any())
            if may_relax or not (is_fractional or pull):
                return ValleySolution(lp_solution.values, bound, is_fractional)
            self._solve_network(self._linearize_side_rows(costs, lp_solution))
        else:
            if self._solve_network(costs) == math.inf:
                return ValleySolution(None, -math.inf)
            bound = self._network.get_bound()
            if may_relax:
                return ValleySolution(self._network.export_values(), bound, is_fractional=True)
            if not self.integer_count:
                return self._solve_linear(incumbent, bound)
        start = None if query.starts is None else query.starts[index]
        return self._solve_integer(incumbent, bound, start, query)

    def suits_branch_and_bound(self) -> bool:
        """Return whether a MILP solver is likely to tighten the bound within a second."""
        is_run_of_river = self._search.has_station_without_storage()
        max_count = _MAX_RUN_OF_RIVER_INTEGERS if is_run_of_river else _MAX_SMALL_INTEGERS
        return self.integer_count <= max_count

    def _solve_network(self, costs: Floats) -> float:
        """Solve the relaxed network, starting from its previous optimum."""
        if self._relaxed_state is not None:
            self._network.restore_snapshot(self._relaxed_state)
            self._relaxed_state = None
        self._network.set_costs(costs)
        return self._network.solve()

    def _solve_linear(self, incumbent: Incumbent, network_bound: float) -> ValleySolution:
        """Return the network's optimum if it satisfies all rows, and else that of the full LP."""
        incumbent.update(self._verifier.complete_values(self._network.export_values()))
        if not incumbent.is_within(network_bound, 0.0):
            lp_solution = self._lp.solve(incumbent.problem.cost, math.inf)
            incumbent.update(None if lp_solution is None else lp_solution.values)
        return ValleySolution(incumbent.values, _get_lp_bound(incumbent))

    def _solve_integer(
        self, incumbent: Incumbent, bound: float, start: Commitment | None, query: Query
    ) -> ValleySolution:
        """Search for a schedule. A proximal term is nonnegative, so `bound` holds with it too."""
        self._relaxed_state = self._network.take_snapshot()
        is_final = query.slack == 0
        self._search_schedules(incumbent, bound, start, query)
        if is_final and incumbent.pull is None and not incumbent.is_within(bound, 0.0):
            lp_solution = self._lp.solve(incumbent.problem.cost, query.deadline)
            if lp_solution is not None:
                bound = max(bound, incumbent.problem.cost_of(lp_solution.values))
        if incumbent.values is None:
            return ValleySolution(None, bound)
        if incumbent.is_within(bound, 0.0):
            bound = incumbent.objective
        return ValleySolution(incumbent.values, bound, gap=incumbent.objective - bound)

    def _search_schedules(
        self, incumbent: Incumbent, bound: float, start: Commitment | None, query: Query
    ) -> None:
        """Try the MIP start, a dive, and local searches from the better of them.

        The dive is skipped if the start is as near its bound as the previous schedule was.
        """
        search = self._search
        width = self._beam_width
        narrow_width = math.ceil(width / 3)
        # The first evaluation allows any gap, but its error decides when the solve stops.
        allowed_gap = query.slack if start is not None or query.slack < math.inf else 0.0

        def can_stop() -> bool:
            is_late = incumbent.values is not None and time.time() >= query.deadline
            return is_late or incumbent.is_within(bound, allowed_gap)

        def improve_schedule(*efforts: Effort) -> None:
            for effort in efforts:
                if not can_stop():
                    cost = search.run_local_search(effort, incumbent.pull, query.deadline)
                    self._record_flows(incumbent, cost)

        start_cost = dive_cost = math.inf
        if start is not None:
            start_cost = self._record_flows(incumbent, search.fix_commitment(start))
            if can_stop():
                return
        is_final = query.slack == 0 and incumbent.pull is None
        max_start_gap = (_STALE_GAP_FACTOR if is_final else 1.0) * self._previous_gap
        suits_prices = incumbent.is_within(bound, max_start_gap)
        if incumbent.values is None or not (incumbent.pull or suits_prices):
            dive_cost = self._record_flows(incumbent, self._run_dives(Effort(1, width)))
            if start is not None and start_cost < dive_cost:
                search.fix_commitment(start)
        if min(start_cost, dive_cost) == math.inf:
            return
        improve_schedule(Effort(2, width, _TIE_BIAS) if is_final else Effort(1, width))
        if incumbent.pull is not None:
            return
        if allowed_gap == 0:
            improve_schedule(Effort(2, narrow_width, is_confined=True))
        self._previous_gap = incumbent.objective - bound if incumbent.values is not None else 0.0
        if is_final and not (can_stop() or self._has_narrow_gap(incumbent, bound)):
            dive_cost = self._run_dives(Effort(2, width, _TIE_BIAS))
            if self._record_flows(incumbent, dive_cost) < math.inf:
                improve_schedule(Effort(2, width), Effort(3, narrow_width, _TIE_BIAS))

    def _has_narrow_gap(self, incumbent: Incumbent, bound: float) -> bool:
        if incumbent.values is None:
            return False
        revenues = (self.formulation.cost - incumbent.problem.cost) * incumbent.values
        return incumbent.is_within(bound, _WIDE_RELATIVE_GAP * float(abs(revenues).sum()))

    def _run_dives(self, effort: Effort) -> float:
        """Dive from the relaxed optimum. After a dead end, look further ahead, then stop pumps."""
        assert self._relaxed_state is not None
        lookahead = effort._replace(window_size=effort.window_size + 2)
        for attempt, allow_pumping in ((effort, True), (lookahead, True), (effort, False)):
            self._network.restore_snapshot(self._relaxed_state)
            if (cost := self._search.run_dive(attempt, allow_pumping=allow_pumping)) < math.inf:
                return cost
        return math.inf

    def _record_flows(self, incumbent: Incumbent, network_cost: float) -> float:
        """Verify the network's schedule, dispatch it in full if that helps, and return its cost."""
        if network_cost < math.inf:
            values = self._network.export_values()
            commitment = self._search.get_commitment()
            values[self.formulation.integer] = commitment
            verified = None if self._has_side_columns else self._verifier.complete_values(values)
            incumbent.update(verified)
            if verified is None or any(station.continuous for station in self._valley.stations):
                incumbent.dispatch(commitment)
        return network_cost

    def _linearize_side_rows(self, costs: Floats, lp_solution: LpSolution) -> Floats:
        """Return costs that include the rows of the variables outside the network, at their duals.

        Those are reserves, for example, or a terminal cost. The result only guides the search.
        """
        matrix = self.formulation.matrix
        is_side_row = abs(matrix) @ self._is_side_column > 0
        linearized: Floats = costs - (lp_solution.duals * is_side_row) @ matrix
        return linearized

    @cached_property
    def _lp(self) -> PersistentLp:
        return PersistentLp(self.formulation)

    @cached_property
    def _verifier(self) -> Verifier:
        return Verifier(self.formulation, self._network.is_network_column)

    @cached_property
    def _search(self) -> ScheduleSearch:
        return ScheduleSearch(self._valley, self.formulation, self._network)


def _get_lp_bound(incumbent: Incumbent) -> float:
    """Return the optimum of an LP as its bound, or minus infinity if it was not solved."""
    return -math.inf if incumbent.values is None else incumbent.objective

"""Sub-MIPs: the market with most variables fixed at those of a candidate schedule."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve

from steadyprice.formulation import Formulation, FormulationBuilder, load_highs
from steadyprice.protocols import Commitment, Floats, Indices, Mask, RecoveryProblem
from steadyprice.recovery import Pooling, Presolved, holding, presolve, run_highs
from steadyprice_auglag.branching import SearchResult, search_below_cutoff
from steadyprice_auglag.dispatch import Candidate, Dispatcher

if TYPE_CHECKING:
    from highspy import Highs

CHORD_BREAKPOINTS = 3.0 ** np.arange(-7, 3)
"""The chords' end points around the current point, relative to the variables' typical size."""

MIN_IMPROVEMENT = 1e-9
"""A smaller relative decrease of the objective is round-off."""

# Work is measured in simplex iterations of a dive. These convert other efforts, by their time.
CUT_ITERATION_WORK = 5
NONZEROS_PER_WORK = 20
SETUP_WORK = 1000

INTEGER_COUNTS = (1750, 3500, 35_000)
WORK_FACTORS = (0.5, 1.0, 3.0)
"""The breakpoints between which `compute_work_factor` interpolates."""

# Many small trees from a good start beat one large tree, and these features only slow them down.
# A little strong branching pays: it finds the few large units on which the rest depends.
HIGHS_OPTIONS = {
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_detect_symmetry": False,
    "mip_find_analytic_centre": False,
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 2,
}


def linearize_at(problem: Formulation, current: Floats) -> Formulation:
    """Return a linear inner approximation of `problem` that is exact at the feasible `current`.

    HiGHS solves only linear MILPs. The variables of `problem` come first. A square is replaced by
    chords that lengthen with the distance from `current`. A cone is replaced by the ray through
    `current` plus the 1-norm cone.
    """
    if not problem.cones and not problem.quadratic.any():
        return problem
    from scipy.sparse import csr_array, hstack, vstack

    builder = FormulationBuilder()
    variables = builder.variables(problem.size, lower=problem.lower, upper=problem.upper)
    builder.charge(problem.cost * variables)
    if len(quadratic_columns := np.flatnonzero(problem.quadratic)):
        point = current[quadratic_columns]
        curvature = problem.quadratic[quadratic_columns]
        edges = max(float(np.abs(point).max()), 1.0) * np.concatenate([[0.0], CHORD_BREAKPOINTS])
        deviation = variables[quadratic_columns] - point
        builder.charge(curvature * point * (deviation + point / 2))
        for start, end in pairwise(edges):
            for sign in (1, -1):
                chord = builder.variables(len(quadratic_columns), upper=end - start)
                builder.charge(curvature * (start + end) / 2 * chord)
                deviation -= sign * chord
        builder.require(deviation.equals(0.0))
    for cone in problem.cones:
        remainder = variables[cone] - current[cone] * builder.variables(1)
        absolute_values = builder.variables(len(cone) - 1)
        builder.require(
            remainder[1:] <= absolute_values,
            -remainder[1:] <= absolute_values,
            absolute_values.total() <= remainder[:1],
        )
    approximation = builder.build([])
    added_count = approximation.size - problem.size
    widened = hstack([problem.matrix, csr_array((len(problem.row_lower), added_count))])
    return evolve(
        approximation,
        offset=approximation.offset + problem.offset,
        integer=np.concatenate([problem.integer, np.zeros(added_count, bool)]),
        matrix=vstack([widened, approximation.matrix], format="csr"),
        row_lower=np.concatenate([problem.row_lower, approximation.row_lower]),
        row_upper=np.concatenate([problem.row_upper, approximation.row_upper]),
    )


class SubMip:
    """The MILP over a subset of a candidate's integer variables, with the candidate as start.

    Attributes:
        result: The outcome of `search_by_diving` or `solve_with_cuts`.
    """

    def __init__(
        self, candidate: Candidate, presolved: Presolved, values: Floats, pooled_row_count: int
    ) -> None:
        """Build the MILP.

        Args:
            candidate: The schedule to improve.
            presolved: Its market without the fixed variables.
            values: The candidate's variables, followed by the overloads of the MILP's limits.
            pooled_row_count: The number of balances and flow limits, which are its last rows.
        """
        self._candidate = candidate
        self._presolved = presolved
        self._pooled_rows = np.arange(-pooled_row_count, 0) + len(presolved.formulation.row_lower)
        self._start = values[presolved.columns]
        self._milp = linearize_at(presolved.formulation, self._start)
        self.result = SearchResult(None, candidate.objective, False, 0)

    @property
    def improvement(self) -> float:
        """The candidate's objective minus that of the MILP's incumbent."""
        return self._candidate.objective - self.result.objective

    @property
    def work(self) -> float:
        """The effort so far, in simplex iterations. Unlike time, it is the same in every run."""
        return SETUP_WORK + self._milp.matrix.nnz / NONZEROS_PER_WORK + self.result.work

    def search_by_diving(
        self, gap: float, max_work: float, deadline: float, *, is_exact: bool = False
    ) -> None:
        """Search for a solution that is better by the relative `gap`, within `max_work`."""
        objective = self._candidate.objective
        reduced = self._presolved.formulation
        self.result = search_below_cutoff(
            self._milp,
            self._start[reduced.integer],
            objective,
            coupling_rows=self._pooled_rows,
            sizes=abs(reduced.outputs).max(axis=0).toarray()[reduced.integer],
            min_improvement=max(gap, MIN_IMPROVEMENT) * self._candidate.cost_scale,
            is_exact=is_exact,
            max_work=max_work,
            deadline=deadline,
        )

    def load_solver(self, gap: float, max_nodes: int) -> Highs:
        """Return HiGHS's branch and cut, ready to run. Then pass it to `read_solver`."""
        solver = load_highs(self._milp)
        start = self._start
        solver.setSolution(len(start), np.arange(len(start), dtype=np.int32), start)
        options = HIGHS_OPTIONS | {
            "mip_max_nodes": max_nodes,
            "mip_rel_gap": 0.0,
            "mip_abs_gap": max(gap, MIN_IMPROVEMENT) * self._candidate.cost_scale,
        }
        for option, value in options.items():
            solver.setOptionValue(option, value)
        return solver

    def read_solver(self, solver: Highs) -> None:
        """Set `result` from a finished run of branch and cut."""
        if (solution := solver.getSolution()).value_valid:
            self.result = SearchResult(
                np.array(solution.col_value),
                solver.getObjectiveValue(),
                solver.getModelStatus().name == "kOptimal",
                CUT_ITERATION_WORK * solver.getInfo().simplex_iteration_count,
            )

    def get_changed_commitments(self) -> dict[int, Commitment]:
        """Return the incumbent's commitments that differ from the candidate's, by unit index."""
        assert self.result.values is not None
        reduced_values = self.result.values[: len(self._presolved.columns)]
        values = self._presolved.expand(reduced_values)[: len(self._candidate.values)]
        integers = np.rint(values[self._candidate.market.suppliers.integer]).astype(np.int32)
        before = self._candidate.commitments
        after = np.split(integers, np.cumsum([len(commitment) for commitment in before])[:-1])
        return {
            unit: new for unit, new in enumerate(after) if not np.array_equal(new, before[unit])
        }


def compute_work_factor(candidate: Candidate) -> float:
    """Return the factor of the limits on stalled work. A larger case has more neighbourhoods."""
    return float(np.interp(len(candidate.integers), INTEGER_COUNTS, WORK_FACTORS))


def solve_with_cuts(
    sub_mips: Sequence[SubMip], gap: float, max_nodes: int, deadline: float, workers: int = 1
) -> None:
    """Solve `sub_mips` to the relative `gap` by HiGHS's branch and cut, `workers` at a time."""
    solvers = [sub_mip.load_solver(gap, max_nodes) for sub_mip in sub_mips]
    run_highs(solvers, deadline, workers)
    for sub_mip, solver in zip(sub_mips, solvers, strict=True):
        sub_mip.read_solver(solver)


def build_sub_mips(
    problem: RecoveryProblem,
    candidate: Candidate,
    fixed_masks: Sequence[Mask],
    limits: Indices,
) -> Iterator[SubMip]:
    """Yield a sub-MIP for each mask of fixed variables, with only the flow `limits`.

    Variables that all masks fix are removed only once.
    """
    pooling = Pooling(problem.case, limits)
    shared = _formulate_restricted_market(
        problem, candidate, pooling, np.logical_and.reduce(fixed_masks)
    )
    supplied = (candidate.market.suppliers.outputs @ candidate.values).reshape(
        candidate.prices.shape
    )
    overloads = pooling.overloads(problem.case.demand - supplied)
    values = np.append(candidate.values, overloads)
    columns = shared.columns
    for mask in fixed_masks:
        is_fixed = np.append(mask, np.zeros(len(overloads), bool))
        reduced = shared.then(holding(shared.formulation, is_fixed[columns], values[columns]))
        yield SubMip(
            candidate,
            reduced.then(presolve(reduced.formulation, pooling.size)),
            values,
            pooling.size,
        )


def _formulate_restricted_market(
    problem: RecoveryProblem, candidate: Candidate, pooling: Pooling, is_fixed: Mask
) -> Presolved:
    """Return the market with its pooled rows. Its last variables are the limits' overloads."""
    suppliers = candidate.market.suppliers
    case = problem.case
    reduced = holding(suppliers, is_fixed, candidate.values)
    residual_demand = case.demand - (suppliers.outputs @ reduced.fixed).reshape(case.demand.shape)
    balanced = pooling.serving(pooling.supplying(reduced.formulation), residual_demand)
    # As in a dispatch, pricing out the balances keeps the objective and saves pivots.
    duals = case.horizon.hours * pooling.on_balances(problem.prices)
    priced_out = evolve(
        balanced,
        cost=balanced.cost - duals @ balanced.outputs,
        offset=balanced.offset + float(duals @ pooling.needs(residual_demand)),
    )
    overload_count = balanced.size - reduced.formulation.size
    columns = np.append(reduced.columns, suppliers.size + np.arange(overload_count))
    return Presolved(priced_out, columns, np.pad(reduced.fixed, (0, overload_count))).then(
        presolve(priced_out, pooling.size)
    )


def apply_improvements(
    dispatcher: Dispatcher, candidate: Candidate, sub_mips: Sequence[SubMip]
) -> None:
    """Dispatch the best sub-MIP's changes, then add those of others that change other units."""
    accepted: dict[int, Commitment] = {}
    for sub_mip in sorted(sub_mips, key=lambda sub_mip: -sub_mip.improvement):
        if sub_mip.improvement > MIN_IMPROVEMENT * candidate.cost_scale:
            changes = sub_mip.get_changed_commitments()
            if changes and not changes.keys() & accepted.keys():
                accepted |= changes
                dispatcher.dispatch_commitments(
                    [accepted.get(*pair) for pair in enumerate(candidate.commitments)]
                )

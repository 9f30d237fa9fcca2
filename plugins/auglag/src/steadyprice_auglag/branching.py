"""Best-estimate branch and bound with guided dives, for the sub-MIPs of the polish.

A sub-MIP needs a better solution, and no proof. HiGHS's MIP solver spends most of its time on cuts
at the root, whereas a few dives on its LP solver find the same solutions several times sooner.
"""

import math
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from attrs import frozen

from steadyprice.formulation import Formulation, load_highs
from steadyprice.protocols import Floats, Indices
from steadyprice.recovery import run_highs

if TYPE_CHECKING:
    from highspy import Highs, HighsBasis

INTEGRALITY_TOL = 1e-6

LP_SIZE_PER_NODE_WORK = 100
"""Setting up a node's LP takes as long as one simplex iteration for this many rows and columns."""

DECOUPLED_ITERATIONS_PER_WORK = 3
"""This many simplex iterations without the coupling rows take as long as one with them."""

MIN_ITERATION_LIMIT = 1000
"""A node whose LP cycles is dropped after this many iterations, or one for each row and column."""

GUIDANCE = 0.2
"""A dive leaves the incumbent's value only if the LP is more than 0.5 plus this away from it."""

SMALL_UNIT_FRACTION = 0.3
SMALL_UNIT_BIAS = 0.3
"""Below that fraction of the largest size, a dive adds this bias to a value before rounding it."""

DEVEX_PRICING = 1
"""The value of `simplex_dual_edge_weight_strategy` that needs no set-up in each re-solve."""


@frozen(eq=False)
class SearchResult:
    """The outcome of a search for a better solution of a MILP.

    Attributes:
        values: The best solution, or None if none was below the cutoff.
        objective: Its objective, or else the cutoff.
        is_complete: Whether the search ended within its limits. If it is exact, no solution is then
            better by more than the gap.
        work: Simplex iterations, plus the set-up of each node. Unlike time, it is reproducible.
    """

    values: Floats | None
    objective: float
    is_complete: bool
    work: int


class _Node(NamedTuple):
    """The bounds of the integer variables, and the branching that led to them."""

    lower: Floats
    upper: Floats
    parent_objective: float
    variable: int = 0
    is_up: bool = False
    distance: float = 0.0
    parent_basis: HighsBasis | None = None


class _Pseudocosts:
    """The mean increase of the LP's objective per unit change of each integer variable.

    A variable's prior is proportional to the MW that it switches, so large units come first.
    """

    def __init__(self, sizes: Floats) -> None:
        self._sizes = sizes
        self._sums = np.zeros((2, len(sizes)))
        self._counts = np.zeros((2, len(sizes)))

    def record_branching(self, node: _Node, objective: float) -> None:
        """Record the `objective` of the LP of `node`."""
        index = int(node.is_up), node.variable
        self._sums[index] += max(objective - node.parent_objective, 0.0) / node.distance
        self._counts[index] += 1

    def select_variable(self, fractions: Floats) -> int:
        """Return the index whose smaller expected increase in the two branches is the largest."""
        down, up = self._compute_means()
        return int(np.minimum(down * fractions, up * (1 - fractions)).argmax())

    def select_node(self, nodes: Sequence[_Node]) -> int:
        """Return the index of the node whose LP has the least expected objective."""
        means = self._compute_means()
        estimates = [
            node.parent_objective + node.distance * means[int(node.is_up), node.variable]
            for node in nodes
        ]
        return int(np.argmin(estimates))

    def _compute_means(self) -> Floats:
        prior = (self._sums / self._sizes).sum() / max(self._counts.sum(), 1.0) or 1.0
        means: Floats = (self._sums + prior * self._sizes) / (self._counts + 1)
        return means


def search_below_cutoff(
    problem: Formulation,
    incumbent: Floats,
    cutoff: float,
    *,
    coupling_rows: Indices,
    sizes: Floats,
    min_improvement: float,
    is_exact: bool,
    max_work: float,
    deadline: float,
) -> SearchResult:
    """Search a linear MILP for solutions whose objective is below `cutoff`.

    A dive ends at a solution, or once both children of a node are pruned. The next one starts at
    the open node with the best estimate, which usually reverses the choice for a large unit.

    Args:
        problem: The MILP.
        incumbent: The values of its integer variables in a solution whose objective is `cutoff`.
        cutoff: The objective to improve on.
        coupling_rows: The rows without which the LP is separable by unit.
        sizes: The MW that each integer variable switches, which orders the first branchings.
        min_improvement: A node is pruned unless it can improve on the best solution by this much.
        is_exact: Whether the branching may not exclude any solution. Otherwise dives are shorter.
        max_work: The limit on `SearchResult.work` after the root LP, and after each solution.
        deadline: The `time.time()` at which to stop.
    """
    integers = np.flatnonzero(problem.integer).astype(np.int32)
    if not len(integers):
        return SearchResult(None, cutoff, True, 0)
    solver = load_highs(problem.relaxed())
    solver.setOptionValue("presolve", "off")
    solver.setOptionValue("simplex_dual_edge_weight_strategy", DEVEX_PRICING)
    progress_work = work = _solve_root(solver, problem, coupling_rows, deadline)
    # Perturbing the costs, and cleaning up after that, takes a quarter of a node's time.
    solver.setOptionValue("dual_simplex_cost_perturbation_multiplier", 0.0)
    lp_size = problem.size + len(problem.row_lower)
    solver.setOptionValue("simplex_iteration_limit", max(lp_size, MIN_ITERATION_LIMIT))
    pseudocosts = _Pseudocosts(sizes + 0.01 * (sizes.max() or 1.0))
    best_values = None
    is_complete = True
    lower = np.ceil(problem.lower[integers] - INTEGRALITY_TOL)
    upper = np.floor(problem.upper[integers] + INTEGRALITY_TOL)
    open_nodes: list[_Node] = []
    dive_nodes = [_Node(lower, upper, -math.inf)]
    while work - progress_work < max_work and time.time() < deadline:
        threshold = cutoff - min_improvement
        if not dive_nodes:
            open_nodes = [node for node in open_nodes if node.parent_objective < threshold]
            if not open_nodes:
                break
            dive_nodes = [open_nodes.pop(pseudocosts.select_node(open_nodes))]
        node = dive_nodes.pop()
        # Only the first of two children follows its parent, whose basis the solver still has.
        if not dive_nodes and node.parent_basis is not None:
            solver.setBasis(node.parent_basis)
        solver.changeColsBounds(len(integers), integers, node.lower, node.upper)
        solver.setOptionValue("objective_bound", threshold)
        solver.run()
        work += 1 + lp_size // LP_SIZE_PER_NODE_WORK + solver.getInfo().simplex_iteration_count
        status = solver.getModelStatus().name
        is_complete &= status in ("kOptimal", "kObjectiveBound", "kInfeasible")
        objective = solver.getObjectiveValue() if status == "kOptimal" else cutoff
        if node.distance:
            pseudocosts.record_branching(node, objective)
        if objective >= threshold:
            continue
        open_nodes += dive_nodes
        dive_nodes = []
        solution = solver.getSolution()
        values = np.array(solution.col_value)
        relaxed = values[integers]
        is_integral = np.abs(relaxed - np.rint(relaxed)) <= INTEGRALITY_TOL
        if is_integral.all():
            best_values = values
            cutoff = objective
            incumbent = relaxed
            progress_work = work
            continue
        reduced_costs = np.array(solution.col_dual)[integers]
        lower = np.where(-reduced_costs > threshold - objective, node.upper, node.lower)
        upper = np.where(reduced_costs > threshold - objective, node.lower, node.upper)
        variable = pseudocosts.select_variable(np.where(is_integral, 0.0, relaxed % 1))
        parent = _Node(lower, upper, objective, variable, parent_basis=solver.getBasis())
        # Stopping a small unit only moves its fraction to the next one, so a dive starts it.
        bias = SMALL_UNIT_BIAS
        if sizes[variable] >= SMALL_UNIT_FRACTION * sizes.max():
            bias = math.copysign(GUIDANCE, incumbent[variable] - relaxed[variable])
        dive_nodes = _branch_on_variable(parent, relaxed, bias, is_exact)
    return SearchResult(best_values, cutoff, is_complete and not open_nodes + dive_nodes, work)


def _solve_root(
    solver: Highs, problem: Formulation, coupling_rows: Indices, deadline: float
) -> int:
    """Solve the LP from its optimal basis without `coupling_rows`, and return the work."""
    rows = coupling_rows.astype(np.int32)
    infinite = np.full(len(rows), np.inf)
    iteration_counts = []
    for bounds in ((-infinite, infinite), (problem.row_lower[rows], problem.row_upper[rows])):
        solver.changeRowsBounds(len(rows), rows, *bounds)  # type: ignore[attr-defined]
        # Only the root LP can take long enough to need a thread for Ctrl-C.
        run_highs([solver], deadline)
        iteration_counts.append(solver.getInfo().simplex_iteration_count)
    solver.setOptionValue("threads", 0)
    return iteration_counts[0] // DECOUPLED_ITERATIONS_PER_WORK + iteration_counts[1]


def _branch_on_variable(parent: _Node, relaxed: Floats, bias: float, is_exact: bool) -> list[_Node]:
    """Return the children for the LP's values `relaxed`, with the one to explore first at the end.

    Unless `is_exact`, that child also rounds the adjacent variables of equal value. They are
    usually one fractional run of a unit, which would otherwise take a node for each period.
    """
    value = relaxed[parent.variable]
    fraction = value % 1
    prefers_up = fraction + bias >= 0.5
    run = np.array([parent.variable])
    if not is_exact:
        is_equal = np.abs(relaxed - value) <= INTEGRALITY_TOL
        run_labels = np.cumsum(~is_equal)
        run = np.flatnonzero(is_equal & (run_labels == run_labels[parent.variable]))
    lower = parent.lower.copy()
    upper = parent.upper.copy()
    lower[run if prefers_up else parent.variable] = math.ceil(value)
    upper[parent.variable if prefers_up else run] = math.floor(value)
    down = parent._replace(upper=upper, is_up=False, distance=fraction)
    up = parent._replace(lower=lower, is_up=True, distance=1 - fraction)
    return [down, up] if prefers_up else [up, down]

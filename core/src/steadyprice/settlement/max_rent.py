"""The maximum rent of the network and the other couplings, at any prices."""

import math
import time

import numpy as np

from steadyprice.arrays import Floats, Indices
from steadyprice.case import Case
from steadyprice.case.network.ptdf import NO_LIMIT_KEYS, PtdfModel
from steadyprice.dual.easy_components.market import build_coupling_terms
from steadyprice.dual.master.flow_constraints import FlowMultiplierSolver
from steadyprice.dual.master.problem import Scale
from steadyprice.dual.merit_order import build_merit_order
from steadyprice.errors import SteadypriceError
from steadyprice.formulation import Formulation, load_highs
from steadyprice.formulation.coo import CooMatrix
from steadyprice.formulation.solvers import run_highs
from steadyprice.recovery.blocks import DEVEX_PRICING
from steadyprice.recovery.dispatch import FEASIBILITY_TOL_MW
from steadyprice.runtime.progress import track_items, track_phase

PRICE_RELATIVE_TOLERANCE = 1e-6
"""A price error below this fraction of a typical price is a solver's rounding."""

FLOW_BOUND_FACTOR = 1e3
"""An unlimited flow is bounded at this multiple of the peak demand or of the largest rating."""

AUTOMATIC_SIMPLEX_STRATEGY = 0
"""HiGHS then uses the primal simplex method from a feasible basis, and else the dual one."""


def compute_max_rent(
    case: Case, prices: Floats, flow_limit_keys: Indices, deadline: float = math.inf
) -> float:
    """Return the maximum rent of all couplings, net of their cost. It may be infinite.

    Args:
        case: The scaled case.
        prices: Currency per MWh, of shape (series, periods).
        flow_limit_keys: The flow limits that bind in the problem whose duals are `prices`. If
            their multipliers do not reproduce `prices`, LPs over all flows are solved.
        deadline: The `time.time()` at which those raise `TimeoutError`.
    """
    scale = build_merit_order(case).compute_scale(prices)
    max_rent = sum(term.compute_value(prices) for term in build_coupling_terms(case, scale))
    grid = case.grid
    if grid is None or max_rent == math.inf:
        return max_rent
    solver = FlowMultiplierSolver(grid.island_labels, case.horizon.hours, scale)
    fit = solver.fit_prices(prices, grid.build_constraints(flow_limit_keys))
    if np.abs(fit.prices - prices).max() <= compute_price_tolerance(prices, scale):
        return max_rent + fit.congestion_rent
    return max_rent + _maximize_line_rent(case, grid, prices, scale, deadline)


def compute_price_tolerance(prices: Floats, scale: Scale) -> float:
    """Return the rounding error of `prices`, in currency per MWh."""
    return PRICE_RELATIVE_TOLERANCE * (scale.price + 1e-3 * float(np.abs(prices).max()))


@track_phase("Computing the network's maximum rent")
def _maximize_line_rent(
    case: Case, grid: PtdfModel, prices: Floats, scale: Scale, deadline: float
) -> float:
    """Solve the LP over all line flows of each period. The periods are independent."""
    cycles = _build_cycle_matrix(grid)
    sources, targets = grid.power_flow.terminal_rows.T
    tolerance = compute_price_tolerance(prices, scale)
    peak_demand = scale.peak_energy / case.horizon.hours
    rent = 0.0
    binding_keys = NO_LIMIT_KEYS
    for period in track_items(range(case.horizon.periods), "period"):
        spreads = prices[targets, period] - prices[sources, period]
        lp = _LineRentLp(grid, cycles, period, spreads, peak_demand)
        # Prices change gradually, so the previous period's contingencies are likely to bind.
        rent += lp.maximize_rent(binding_keys + 1, tolerance, deadline)
        if rent == math.inf:
            break
        binding_keys = lp.list_binding_contingencies()
    return case.horizon.hours * rent


def _build_cycle_matrix(grid: PtdfModel) -> CooMatrix:
    """Return the rows of Kirchhoff's voltage law in the line flows, without phase shifts."""
    reactances = np.array([1 / line.susceptance for line in grid.network.lines])
    cycles = list(grid.power_flow.forest.iterate_cycles())
    rows = np.repeat(np.arange(len(cycles)), [len(cycle) for cycle in cycles])
    lines = np.array([line for cycle in cycles for line in cycle], np.intp)
    values = reactances[lines] * [sign for cycle in cycles for sign in cycle.values()]
    row_norms = np.zeros(len(cycles))
    np.maximum.at(row_norms, rows, np.abs(values))
    return CooMatrix(rows, lines, values / row_norms[rows], (len(cycles), len(reactances)))


class _LineRentLp:
    """The LP that minimizes minus the lines' hourly rent in one period, with lazy contingencies.

    Its variables are the forward flows and the reverse flows, both net of the flows that phase
    shifts cause, and then an overload for each limit. Limits that share an overload use that of
    the first. The simplex method starts at zero flows and changes only those that earn rent, so few
    contingency limits are ever violated.
    """

    def __init__(
        self, grid: PtdfModel, cycles: CooMatrix, period: int, spreads: Floats, peak_demand: float
    ) -> None:
        """`spreads` is the price at each line's target less that at its source."""
        self._grid = grid
        self._period = period
        self._shift_flows = grid.power_flow.phase_shift_flows[:, period]
        self._flow_count = size = 2 * len(spreads)
        self._cycle_count = cycles.shape[0]
        self._keys = NO_LIMIT_KEYS
        self._overload_columns = NO_LIMIT_KEYS
        base_keys = grid.list_base_case_keys(period)
        largest_flow = np.abs(grid.get_ratings(grid.decode_keys(base_keys))).max(
            initial=peak_demand
        )
        matrix = _split_directions(cycles)
        lp = Formulation(
            cost=np.concatenate([-spreads, spreads]),
            quadratic=np.zeros(size),
            offset=-float(spreads @ self._shift_flows),
            lower=np.zeros(size),
            upper=np.full(size, FLOW_BOUND_FACTOR * largest_flow),
            integer=np.zeros(size, bool),
            matrix=matrix,
            row_lower=np.zeros(self._cycle_count),
            row_upper=np.zeros(self._cycle_count),
            outputs=matrix,
        )
        self._solver = load_highs(lp)
        self._solver.setOptionValue("presolve", "off")
        self._solver.setOptionValue("simplex_strategy", AUTOMATIC_SIMPLEX_STRATEGY)
        self._solver.setOptionValue("simplex_dual_edge_weight_strategy", DEVEX_PRICING)
        self._add_limits(base_keys)
        self._base_count = len(base_keys)

    def maximize_rent(
        self, initial_keys: Indices, price_tolerance: float, deadline: float
    ) -> float:
        """Return the rent, which is infinite if an artificial flow bound has a shadow price."""
        keys = initial_keys
        while True:
            self._add_limits(keys)
            values = self._run_simplex(deadline)
            forward, reverse = values[: self._flow_count].reshape(2, -1)
            flows = self._shift_flows + forward - reverse
            tolerance = FEASIBILITY_TOL_MW + 1e-9 * float(np.abs(flows).max())
            keys = self._grid.find_violated_in_period(
                flows, self._period, self._keys, values[self._overload_columns], tolerance
            )
            if not len(keys):
                break
        reduced_costs = np.array(self._solver.getSolution().col_dual[: self._flow_count])
        if reduced_costs.min() < -price_tolerance:
            return math.inf
        artificial_cost = float(reduced_costs @ values[: self._flow_count])
        return artificial_cost - self._solver.getObjectiveValue()

    def list_binding_contingencies(self) -> Indices:
        """Return the keys of the contingency limits that have a shadow price."""
        duals = np.array(self._solver.getSolution().row_dual[self._cycle_count :])
        return self._keys[self._base_count :].compress(duals[self._base_count :] != 0)

    def _run_simplex(self, deadline: float) -> Floats:
        solver = self._solver
        run_highs([solver], deadline)
        if solver.getModelStatus().name not in ("kOptimal", "kTimeLimit"):
            solver.clearSolver()
            solver.setOptionValue("presolve", "on")
            run_highs([solver], deadline)
        status = solver.getModelStatus().name
        if status == "kTimeLimit" or time.time() >= deadline:
            raise TimeoutError
        if status != "kOptimal":
            raise SteadypriceError(f"the LP of the network's maximum rent ended as {status}")
        return np.array(solver.getSolution().col_value)

    def _add_limits(self, keys: Indices) -> None:
        """Add a row and an overload variable for each of `keys`."""
        grid = self._grid
        count = len(keys)
        if not count:
            return
        self._keys = np.append(self._keys, keys)
        groups, costs = grid.assign_overloads(grid.decode_keys(self._keys))
        _, first_indices, group_indices = np.unique(groups, return_index=True, return_inverse=True)
        self._overload_columns = self._flow_count + first_indices[group_indices]
        column_count = self._flow_count + len(self._keys)
        new_columns = np.arange(column_count - count, column_count, dtype=np.int32)
        # Hard limits form the group -1, whose overload is fixed at zero.
        self._solver.addVars(count, np.zeros(count), np.where(groups[-count:] < 0, 0.0, np.inf))
        self._solver.changeColsCost(count, new_columns, np.append(costs, 0.0)[groups[-count:]])

        limits = grid.decode_keys(keys)
        weights = grid.compute_line_weights(limits)
        overloads = CooMatrix(
            np.arange(count),
            self._overload_columns[-count:],
            -np.ones(count),
            (count, column_count),
        )
        rows = CooMatrix.stack(
            [_split_directions(weights), overloads], offset_rows=False, offset_columns=False
        ).csr
        upper = grid.get_ratings(limits) - weights @ self._shift_flows
        lower = np.full(count, -np.inf)
        self._solver.addRows(count, lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data)


def _split_directions(matrix: CooMatrix) -> CooMatrix:
    """Convert rows in the line flows to rows in the forward and the reverse flows."""
    return CooMatrix.stack([matrix, matrix * -1.0], offset_rows=False, offset_columns=True)
